"""Starts at a stationary point that is no minimum: a pump at rest whose effect is its speed squared, or a pendulum
that hangs straight down. The gradient is zero there, so no Newton-type step leaves it.
"""

import math

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.solvers.staged import IDLE, Horizon

_NUDGE = 0.1  # of a control's range, or of its scale
_RISE = 0.2  # of the cost, before the same signs are looked into again
_NEGLIGIBLE = 1e-4  # of the scaled cost


class SaddleWatch:
    """A control that neither moves nor presses on a limit may be at such a point; or simply at the optimum.

    To tell, the problem is solved again from a plan in which it is nudged. A point that all controls have moved to is
    a minimum without that. Nothing is looked into again until the cost rises.
    """

    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._is_economic = bool(horizon.stage.cost.numel())
        self.cleared = -math.inf  # the least scaled cost since a point was last found to be a minimum

    def is_due(self, cost: float) -> bool:
        scaled = cost * self._horizon.cost_scale
        if scaled < self.cleared:
            self.cleared = scaled
        least = self.cleared if self._is_economic else max(self.cleared, 0.0)
        return math.isinf(least) or scaled > least + _RISE * abs(least) + _NEGLIGIBLE

    def rests(self, plan: Floats) -> Flags:
        """The first controls that the next move leaves as they are. One that is on its way is at no such point."""
        moves = plan[~self._horizon.held, self._horizon.stage.controls][:2]
        return np.abs(moves[-1] - moves[0]) <= IDLE

    def nudged(self, start: Floats, plan: Floats, duals: Floats, cost: float) -> Floats | None:
        """`plan` is the solution from the first controls `start`; `duals` are those of its first controls' limits."""
        horizon = self._horizon
        controls = self._horizon.stage.controls
        lower = horizon.lower[0, controls]
        upper = horizon.upper[0, controls]
        now = plan[0, controls]
        idle = (np.abs(now - start) <= IDLE) & (np.abs(duals) <= IDLE) & (lower < upper) & self.rests(plan)
        self.cleared = cost * horizon.cost_scale
        if not idle.any():
            return None
        size = _NUDGE * np.minimum(upper - lower, 4 * np.maximum(np.abs(now), 1.0))
        plan = plan.copy()
        plan[:, controls] += idle * np.where(now + size <= upper, size, -size)
        plan[:, controls] = np.clip(plan[:, controls], lower, upper)
        return horizon.linked(plan)

    def is_better(self, cost: float, than: float) -> bool:
        return (than - cost) * self._horizon.cost_scale > _NEGLIGIBLE + 1e-4 * abs(than) * self._horizon.cost_scale
