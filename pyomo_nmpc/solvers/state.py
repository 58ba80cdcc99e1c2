"""All that a solver remembers from one solve to the next."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.staged import Duals, Horizon, Solution

NO_ROWS = indices([])


class StepHistory(NamedTuple):
    """What the tests of earlier steps vouch for. The kernels write into these arrays."""

    proven: Floats  # in each stage variable, the steps that need no test
    skipped: Indices  # the count of tests that were left out since the last
    errors: Floats  # the prediction errors of the entering state over which the linearization has lately held
    # What the latest prediction errors have changed: the cost's residuals, squared, and each row of the first stage.
    effects: Floats  # [1 + row, prediction error]


@dataclass(slots=True, eq=False)
class SolverState:
    """A new one is a reset. A checkpoint, a copy and the export hold its fields, and nothing else of a solver."""

    plan: Floats | None = None  # where the next solve starts; None for a cold start
    duals: Duals | None = None
    is_guess: bool = True  # no solve has worked on the plan
    active_set_guess: Indices = field(default_factory=lambda: NO_ROWS)  # as stage * row_size + row
    hessian: str | None = None  # of the QP at the plan, once one has been posed there
    bfgs_blocks: Floats | None = None
    damping: float = 0.0  # the last that made an exact Hessian convex
    last_step: float = 0.0  # of the first controls, in a real-time iteration without safeguards
    growing_steps: int = 0  # in a row
    step_history: StepHistory | None = None
    saddle_free_cost: float = -math.inf  # the least scaled cost since a stationary point was found to be a minimum
    limits_conflict: bool = False  # at the last solve
    needs_rounding: bool = False  # the last solve fell to IPOPT with rounded kinks
    had_solution: bool = False  # the last sample ended with one

    def start(self, plan: Floats, duals: Duals | None = None, *, is_guess: bool) -> None:
        """Go on from a plan that does not follow from the last."""
        self.plan = plan
        self.duals = duals
        self.is_guess = is_guess
        self.active_set_guess = NO_ROWS
        self.hessian = None
        self.bfgs_blocks = None
        self.last_step = 0.0
        self.growing_steps = 0

    def move_to(self, solution: Solution, active_set: Indices) -> None:
        self.plan = solution.plan
        self.duals = solution.duals
        self.active_set_guess = active_set
        self.hessian = None

    def forget_plan(self) -> None:
        self.plan = None
        self.limits_conflict = False
        self.needs_rounding = False

    def shift(self, horizon: Horizon) -> None:
        """Move the plan on by one sample."""
        assert self.plan is not None
        self.plan = horizon.shifted(self.plan)
        if self.duals is not None:
            self.duals = Duals(self.duals.equations[horizon.later], self.duals.rows[horizon.later])
        if self.bfgs_blocks is not None:
            self.bfgs_blocks = self.bfgs_blocks[horizon.later]
