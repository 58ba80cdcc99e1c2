"""Curvature for a QP whose own is negative somewhere."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Indices, indices
from pyomo_nmpc.solvers.kernels.real_time.feedback import NEAR
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.staged import Horizon


class ConvexityRules(NamedTuple):
    """Curvatures are in units of the scaled cost."""

    least_damping: float = 1e-6  # of the controls
    least_stiffness: float = 10.0  # of the active rows
    stiffening: float = 100.0  # from one try to the next
    stiffenings: int = 3
    first_damping: float = 1e-4  # if those have not helped
    relaxation: float = 16.0  # of the damping that has helped last time
    growth: float = 4.0  # from one try to the next
    most_damping: float = 1e14


CONVEXITY = ConvexityRules()


class Convexifier:
    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        self._horizon = horizon
        self._linearization = linearization
        self.damping = 0.0  # the last that made the Hessian convex

    def damped(self, cost: Quadratic) -> Quadratic:
        """With the horizon's own damping. Where the iterations converge the step is zero, so it changes no solution."""
        horizon = self._horizon
        controls = indices(self._horizon.stage.controls)
        return cost.plus(controls, controls, np.full((horizon.length, controls.size), horizon.damping))

    def versions(self, cost: Quadratic, active_set_guess: Indices) -> Iterator[Quadratic]:
        """The cost with more and more curvature.

        Curvature along a limit that stays active does not change the solution, so that comes first.
        """
        horizon = self._horizon
        one = self._linearization.one
        controls = indices(horizon.stage.controls)
        weights = np.ones((horizon.length, controls.size))
        yield cost.plus(controls, controls, CONVEXITY.least_damping * weights)
        values = self._linearization.values()[1][:, : horizon.stage.row_size]
        slack = np.minimum(np.abs(values - horizon.lower), np.abs(values - horizon.upper))
        stages, rows = np.divmod(active_set_guess[slack.take(active_set_guess) < NEAR], horizon.stage.row_size)
        nodes, place = np.unique(rows, return_inverse=True)
        active = np.zeros((horizon.length, nodes.size))
        active[stages, place] = 1.0
        centre = np.where(nodes < horizon.stage.size, 0.0, values[:, nodes])  # the nodes of variables are steps
        stiffened = cost
        for level in range(CONVEXITY.stiffenings if nodes.size else 0):
            stiffness = CONVEXITY.least_stiffness * CONVEXITY.stiffening**level
            stiffened = cost.plus(nodes, nodes, stiffness * active).sloped(nodes, -stiffness * active * centre, one)
            yield stiffened.plus(controls, controls, CONVEXITY.least_damping * weights)
        damping = max(self.damping / CONVEXITY.relaxation, CONVEXITY.first_damping)
        while damping < CONVEXITY.most_damping:
            self.damping = damping
            yield stiffened.plus(controls, controls, damping * weights)
            damping *= CONVEXITY.growth
