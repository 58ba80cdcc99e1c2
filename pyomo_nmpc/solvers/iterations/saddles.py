"""Starts at a stationary point that is no minimum: a pump at rest whose effect is its speed squared, or a pendulum
that hangs straight down. The gradient is zero there, so no Newton-type step leaves it.

A control that neither moves nor presses on a limit may be at such a point; or simply at the optimum. To tell, the
problem is solved again from a plan in which it is nudged. Nothing is looked into again until the cost rises.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.solvers.staged import IDLE, Horizon, Solution
from pyomo_nmpc.solvers.state import SolverState
lazy from pyomo_nmpc.solvers.qp.staged_qp import StagedQp  # with it comes Numba


class SaddleRules(NamedTuple):
    nudge: float = 0.1  # of a control's range
    widest_range: float = 4.0  # times the control's size, if its bounds are wider
    rise: float = 0.2  # of the cost, before the same signs are looked into again
    negligible: float = 1e-4  # a change of the scaled cost, and also a share of it


SADDLE = SaddleRules()


def is_due(horizon: Horizon, state: SolverState, cost: float) -> bool:
    scaled = cost * horizon.cost_scale
    least = state.saddle_free_cost = min(state.saddle_free_cost, scaled)
    if not horizon.stage.has_cost_terms:
        least = max(least, 0.0)
    return math.isinf(least) or scaled > least + SADDLE.rise * abs(least) + SADDLE.negligible


def rests(horizon: Horizon, plan: Floats) -> Flags:
    """The first controls that the next move leaves as they are. One that is on its way is at no such point."""
    moves = plan[~horizon.held, horizon.stage.controls][:2]
    return np.abs(moves[-1] - moves[0]) <= IDLE


def may_be_at_one(horizon: Horizon, state: SolverState, qp: StagedQp) -> bool:
    """After a single step from the state's plan."""
    assert state.plan is not None
    return is_due(horizon, state, qp.objective()) and qp.is_idle() and bool(rests(horizon, state.plan).any())


def nudged(horizon: Horizon, guess: Floats, solution: Solution) -> Floats | None:
    """If some controls are idle in this `solution`, which was found from the plan `guess`."""
    assert solution.duals is not None
    controls = horizon.stage.controls
    lower = horizon.lower[0, controls]
    upper = horizon.upper[0, controls]
    plan = solution.plan.copy()
    now = plan[0, controls]
    idle = (np.abs(now - guess[0, controls]) <= IDLE) & (np.abs(solution.duals.rows[0, controls]) <= IDLE)
    idle &= (lower < upper) & rests(horizon, plan)
    if not idle.any():
        return None
    size = SADDLE.nudge * np.minimum(upper - lower, SADDLE.widest_range * np.maximum(np.abs(now), 1.0))
    plan[:, controls] = np.clip(plan[:, controls] + idle * np.where(now + size <= upper, size, -size), lower, upper)
    return horizon.linked(plan)


def is_better(horizon: Horizon, cost: float, than: float) -> bool:
    return (than - cost) * horizon.cost_scale > SADDLE.negligible * (1 + abs(than) * horizon.cost_scale)
