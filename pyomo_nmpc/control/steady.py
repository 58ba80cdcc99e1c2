"""The best steady state: the economic layer above a tracking controller, and the target of terminal costs."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.cost.objective import Objective
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.steady_problem import SteadyProblem
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.vocabulary import ByName, Values
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible


class SteadyStateOptimizer(Copyable):
    """Finds the steady state of least cost, by IPOPT from the last optimum.

    As `Tracking(setpoints=optimizer, weights=...)` it hands its optimum to a controller, whenever the
    controller's disturbances, parameters or inputs out of service change.

    Args:
        system: The model; its inputs are the decisions. For an on/off input, that is the share of the time.
        cost: Usually `Economic`. A `Tracking` cost finds the steady state nearest to its setpoints.
        constraints: As for a `Controller`, besides the model's own. Rate limits and those at the end play no part.
    """

    __slots__ = ("_problem", "_system")

    @interruptible
    def __init__(self, system: System, *, cost: Cost | Sequence[Cost], constraints: Iterable[Constraint] = ()) -> None:
        self._system = system
        core = core_of(system)
        objective = Objective(core, cost, 1.0)
        if not (objective.tracked or objective.economic):
            raise DataError("The cost has no setpoints and no Economic term, so all steady states are as good.")
        self._problem = SteadyProblem(core.dae, objective, Limits(core, constraints))

    @property
    def system(self) -> System:
        """The model."""
        return self._system

    @interruptible
    def solve(
        self,
        disturbances: Values | None = None,
        *,
        parameters: Values | None = None,
        out_of_service: ByName | None = None,
    ) -> pd.Series:
        """All variables at the optimum. Raises `SolveError` if there is none.

        Args:
            disturbances: Their values; what is not given keeps its last one.
            parameters: Likewise.
            out_of_service: Inputs that stay at these values in this solve, whatever their limits.
        """
        core = core_of(self._system)
        problem = self._problem
        dae = core.dae
        point = problem.point.copy()
        core.vocabulary.assign(point, disturbances, "disturbances", dae.layout.disturbances)
        core.vocabulary.assign(point, parameters, "parameters", dae.layout.parameters)
        problem.limits.pinned = core.vocabulary.numbers(out_of_service, "out_of_service", dae.inputs)
        setpoints = problem.objective.setpoints.at(np.array([dae.start_time]))[0]
        return pd.Series(dae.report(problem.solve(point[dae.layout.inputs.stop :], setpoints)), list(dae.reported))


def steady_problem_of(optimizer: SteadyStateOptimizer) -> SteadyProblem:
    return optimizer._problem  # noqa: SLF001
