"""What controls really achieve: their plan by the nonlinear model, its cost, and how far it breaks the limits."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import KEPT, Failure, Horizon

EQUAL = 1e-4  # the share by which two violations or costs may differ and still count as the same


class Appraisal(NamedTuple):
    plan: Floats
    violation: float  # of the hard limits that may give way, scaled and summed
    cost: float

    def is_worse_than(self, other: Appraisal) -> bool:
        """Limits come first, and the cost decides between equal violations."""
        if abs(self.violation - other.violation) > KEPT * len(self.plan) + EQUAL * other.violation:
            return self.violation > other.violation
        return self.cost > other.cost + EQUAL * abs(other.cost)


class Appraiser:
    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._linearization = StageLinearization(horizon.stage, horizon.length, tree=horizon.tree)
        self._shooter = Shooter(self._linearization)

    def simulated(self, guess: Floats, state: Floats) -> Appraisal | None:
        """The controls of `guess`, from `state`; None if the model has no solution for them."""
        plan = self._shooter.simulate(guess, self._horizon.parameters, state)
        return None if isinstance(plan, Failure) else self.as_it_is(plan, np.inf)

    def as_it_is(self, plan: Floats, tolerance: float) -> Appraisal | None:
        """A plan that satisfies the equations to this tolerance. An unstable plant's cannot be simulated."""
        horizon = self._horizon
        linearization = self._linearization
        if linearization.update(plan, horizon.parameters) is not None or horizon.domain_failure(plan) is not None:
            return None
        equations, nodes = linearization.values()
        if not np.abs(equations).max() <= tolerance:
            return None
        rows = nodes[:, : horizon.stage.row_size]
        violation = np.where(horizon.is_soft | horizon.firm, 0.0, horizon.violations(rows)).sum()
        return Appraisal(plan, float(violation), linearization.objective(nodes) + horizon.violation_cost(rows))
