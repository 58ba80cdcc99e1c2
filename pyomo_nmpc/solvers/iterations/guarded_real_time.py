"""The real-time iteration, with each step judged by the nonlinear model."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.iterations.sqp import SqpSolver
from pyomo_nmpc.solvers.qp.staged_qp import StagedQp
from pyomo_nmpc.solvers.staged import FAR, Duals, Failure, Horizon

_TOLERANCE = 1e-8
_MOST_ITERATIONS = 200


class GuardedRealTimeSolver(SqpSolver):
    """Where the linearization holds over the step, this is the real-time iteration: one QP per sample.

    Where it does not, preparation goes on as SQP, with its line search and its last resort, until a step holds.
    A plan that starts from a guess is converged.
    """

    _QUICK = True

    def __init__(self, horizon: Horizon, shift: bool, hessian: str) -> None:
        own = "auto" if hessian == "gauss-newton" else hessian
        super().__init__(horizon, shift, own, _TOLERANCE, _MOST_ITERATIONS, embedding=True, guarded=True)

    def start(self, plan: Floats, duals: Duals | None = None) -> None:
        super().start(plan, duals)
        # If no QP can stand for the problem, as on a kink: the state that it was solved for, and the outcome.
        self._settled: tuple[Floats, Failure | None] | None = None

    def prepare(self, expected: Floats) -> Failure | None:
        self._settled = None
        self.iterations = 1
        if (failure := super().prepare(expected)) is not None:
            failure = failure if failure.resume else self._hand_over(expected, self._plan, failure)
        elif self._guessed or not self._holds() or self._may_be_at_a_saddle():
            failure = self._converge(expected, until_it_holds=not self._guessed)
        else:
            self._get_ready()
            return None
        self.log = []
        self._guessed = False
        if failure is not None and failure.softened is None:
            return failure
        if self._posed_at is not None:
            self._plan = self._posed_at
        elif self._linearize(self._plan) or self._pose(expected) or not self._stays(failure):
            self._settled = expected, failure
        if self._settled is None:
            self._get_ready()
        return None

    def _may_be_at_a_saddle(self) -> bool:
        saddles = self._saddles
        return saddles.is_due(self.qp.objective()) and self.qp.is_idle() and bool(saddles.rests(self._plan).any())

    def stays_behind(self, expected: Floats) -> bool:
        """Whether a fallback has kept the plant nearer to the start of an unfinished plan than to its next node.

        A shift would then undo each sample's progress, and an iteration with little time would never finish.
        """
        self._take_step()
        start = self._plan[0, : expected.size]
        following = self.horizon.following(self._plan)
        return bool(np.abs(expected - start).sum() < np.abs(expected - following).sum())

    def _stays(self, failure: Failure | None) -> bool:
        """Whether the QP at the last resort's solution agrees with it."""
        return (
            (failure is None) == (self.qp.worst_violation() is None) and self.qp.first_step() < 1e-3 and self._holds()
        )

    @property
    def is_settled(self) -> bool:
        """Whether the prepared plan answers only its own state, as no QP can stand for the problem."""
        return self._settled is not None

    def is_affine(self) -> bool:
        return self._settled is None and self.qp.is_unlimited

    def foreseen(self) -> tuple[Floats, StagedQp | None]:
        return super().foreseen() if self._settled is None else (self._solution.plan, None)

    def feedback(self, state: Floats) -> Floats | Failure:
        if self._settled is None:
            return self._answer(state)
        expected, failure = self._settled
        if not (np.abs(state - expected) <= 1e-6 * (1 + np.abs(expected))).all():
            return FAR
        return failure or self._solution.plan[0, self.horizon.stage.controls].copy()
