"""`Phase`: one step of a recipe, and the condition that ends it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.control.pi import PI
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.vocabulary import ByName

Condition = Callable[[Floats, pd.Series], bool]  # of the model's point, and of the same by name


@dataclass(frozen=True, slots=True, eq=False)
class Phase:
    """One step of a `Recipe`. It ends by `until`, by `duration` or with a shrinking horizon, whichever is first.

    Args:
        name: For the run's column `phase`.
        controller: A `Controller` or `PI` on the recipe's System. With none, the inputs stay as they are.
        hold: Inputs that have these values throughout, such as a shut valve. A `Controller` plans with them.
        setpoints: Given to the controller when the phase starts.
        until: A Pyomo inequality written at any one time point, such as `m.T[0] >= 60`. Or, for any other logic, a
            function that gets all variables as a Series and returns True or False.
        duration: The longest time that the phase may take.
    """

    name: str
    _: KW_ONLY
    controller: Controller | PI | None = None
    hold: ByName | None = None
    setpoints: ByName | None = None
    until: object = None
    duration: float | None = None

    def __post_init__(self) -> None:
        checks.instance(self.name, str, "A phase's name", "text")
        what = f"of the phase '{self.name}'"
        checks.instance(self.controller, (Controller, PI, type(None)), f"The controller {what}", "a Controller or a PI")
        if self.duration is not None:
            checks.positive(self.duration, f"The duration {what}")
        if self.setpoints is not None and self.controller is None:
            raise DataError(f"The phase '{self.name}' has setpoints, but no controller.")


def condition(phase: Phase, core: Core) -> Condition:
    until = phase.until
    what = f"The condition of the phase '{phase.name}'"
    if until is None:
        return lambda point, values: False
    if callable(until) and not hasattr(until, "is_expression_type"):

        def asked(point: Floats, values: pd.Series) -> bool:
            answer = until(values.copy())
            checks.instance(answer, (bool, np.bool_), f"{what} gives an answer that", "True or False")
            return bool(answer)

        return asked
    expression, lower, upper = core.vocabulary.relation(until, what)
    if lower == upper:
        raise DataError(f"{what} is an equality, which a sampled plant would step over. Use >= or <=.")
    function = core.dae.function([expression])
    return lambda point, values: lower <= float(function(point)) <= upper
