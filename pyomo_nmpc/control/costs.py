"""What a controller minimizes."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import pandas as pd

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import ByName, Values


@runtime_checkable
class Targets(Protocol):
    """A source of setpoints, such as `SteadyStateOptimizer`."""

    @property
    def system(self) -> System: ...

    def solve(self, disturbances: Values | None = None, *, parameters: Values | None = None) -> pd.Series: ...


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Tracking:
    """The integral over the horizon of sum w (v - setpoint)^2, plus sum w_move (u_k - u_{k-1})^2.

    There is no factor 1/2, and the integral is over the model's time. The first move is counted from the
    inputs of the last sample.

    Args:
        setpoints: For states, algebraics, outputs or inputs; each a number or a trajectory. Or a
            `SteadyStateOptimizer`, whose optimum gives the setpoints of the variables in `weights`.
        weights: The w of each setpoint, a number or a trajectory; 1 where none is given.
        move_weights: The w_move of each input, likewise; 0 where none is given.
        time_constants: For some setpoints, that of a first-order reference. It leads from the variable's present value
            to the setpoint, and is tracked in its place.
        norm: With 1, the setpoints' terms are w |v - setpoint|.
        move_norm: With 1, the moves' terms are w_move |u_k - u_{k-1}|.
    """

    setpoints: ByName | Targets | None = None
    weights: ByName | None = None
    move_weights: ByName | None = None
    time_constants: ByName | None = None
    norm: int = 2
    move_norm: int = 2

    def __post_init__(self) -> None:
        for name, norm in (("norm", self.norm), ("move_norm", self.move_norm)):
            if isinstance(norm, bool) or norm not in (1, 2):
                raise DataError(f"{name} must be 2 for squares, or 1 for absolute values, not {norm!r}.")


@dataclass(frozen=True, slots=True, eq=False)
class Economic:
    """The integral over the horizon of any expression. To maximize a profit, give its negative.

    Prices that change belong into the System's disturbances or parameters. Terms such as `abs(m.x[0] - 1)` are
    reformulated exactly, so that no solver meets their kinks.

    Args:
        expression: A Pyomo expression written at any one time point, such as `-m.flow[0] * m.cB[0]`; or a
            variable or named Expression.
    """

    expression: object


Cost = Tracking | Economic
