"""Sequential quadratic programming to convergence, on the tuned path."""

import functools
import math
from collections import deque
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.iterations.last_resort import LastResort
from pyomo_nmpc.solvers.iterations.real_time import RealTimeSolver
from pyomo_nmpc.solvers.iterations.saddles import SaddleWatch
from pyomo_nmpc.solvers.qp.hessians import BlockBfgs, Exact
from pyomo_nmpc.solvers.qp.staged_qp import UNSOLVED
from pyomo_nmpc.solvers.staged import IDLE, TIMEOUT, Duals, Failure, Horizon, Iterate, Solution
from pyomo_nmpc.waiting import now_at, shown_as

_MEMORY = 4  # while progress is good, a step need only improve on the worst of this many iterates (Maratos)
_ADAPTIVE = 1e-8  # the least tolerance with an adaptive integrator, whose results are not smooth
_PATIENCE = 8  # iterations, before slow progress makes "auto" take the exact Hessian
_LEAST_STEP = 1e-6
_ROUNDING = 1e-11  # a step this short cannot improve on the plan, whatever the tolerance
_JAMMED = 0.02
_MOST_JAMMED = 4  # so many steps in a row of this length or less, and the last resort takes over
_SMALL = 2000  # variables, which IPOPT solves for in a tenth of a second
_ENOUGH = 40
_ENOUGH_FOR_BFGS = 200  # iterations, before the last resort; a large problem gets the second number too
_FEW_CONFLICTS = 3
_MOST_CONFLICTS = 6
_RELIEF = 0.7
_NEARLY = 1e-3  # feasible


class _Merit(NamedTuple):
    """The parts of the l1 merit function: the scaled cost, and all violations in one vector."""

    cost: float
    violations: Floats


class ExactPosing(NamedTuple):
    """What a QP with the exact Hessian depends on, besides the plan."""

    duals: Duals
    likely: Indices
    damping: float


def _stay_in_conflict(violations: list[float], equations: Floats) -> bool:
    """For a large problem, whose least violation would take dozens of iterations to find. The next sample goes on.

    `violations` are those of the latest QPs in a row whose limits conflict.
    """
    enough = _FEW_CONFLICTS if np.abs(equations).max() < _NEARLY else _MOST_CONFLICTS
    return len(violations) >= enough and violations[-1] > _RELIEF * violations[-2]


class SqpSolver(RealTimeSolver):
    """The first QP is prepared like a real-time iteration; feedback iterates on from there.

    It stops when the KKT measure |gradient' step| + sum |multiplier violation|, which estimates what the cost
    can still change by, is below `tolerance` times the scaled cost or 1, and all violations are below the
    root of `tolerance`. The last step is still taken. Where the linearized limits conflict, they are softened.
    If the iterations jam or crawl, the `LastResort` takes over.
    """

    _QUICK = False

    def __init__(
        self,
        horizon: Horizon,
        shift: bool,
        hessian: str,
        tolerance: float,
        max_iterations: int,
        embedding: bool,
        guarded: bool = False,
    ) -> None:
        super().__init__(horizon, shift, "gauss-newton" if hessian == "auto" else hessian, guarded)
        self._saddles = SaddleWatch(horizon)
        self._last_resort = LastResort(horizon)
        self._posed_at: Floats | None = None
        self.exact_posing: ExactPosing | None = None  # of the present QP, if the Hessian has been switched for it
        self._handed_over = self._is_unsolved = False
        self._conflicted = False  # whether the limits conflicted at the last solve
        self._first_hessian = self._hessian
        self._may_switch = hessian == "auto"
        integration = horizon.stage.integration
        self._tolerance = max(tolerance, _ADAPTIVE) if integration and integration.integrator else tolerance
        self._max_iterations = max_iterations
        self._embedding = embedding

    @functools.cached_property
    def _exact(self) -> Exact:
        return Exact(self.horizon, self.qp.linearization)

    @property
    def struggled(self) -> bool:
        """Whether the last solve took the last resort, or found the limits in conflict."""
        return self._conflicted or self._handed_over

    def start(self, plan: Floats, duals: Duals | None = None) -> None:
        super().start(plan, duals)
        self._guessed = duals is None
        if isinstance(self._hessian, BlockBfgs):
            self._hessian.blocks = None

    def advance(self) -> None:
        super().advance()
        if self._shift and isinstance(self._hessian, BlockBfgs) and self._hessian.blocks is not None:
            self._hessian.blocks = self._hessian.blocks[self.horizon.later]

    def prepare(self, expected: Floats) -> Failure | None:
        self._hessian = self._first_hessian
        self._handed_over = False
        failure = self._prepare(expected) if self._embedding else None
        self._is_unsolved = failure is UNSOLVED and not self._QUICK  # feedback gives that to the last resort
        return None if self._is_unsolved else failure

    def _pose(self, state: Floats) -> Failure | None:
        switched = self._hessian is not self._first_hessian
        self.exact_posing = ExactPosing(self._duals, self._likely, self.qp.convexifier.damping) if switched else None
        return super()._pose(state)

    def memory(self) -> dict[str, Any]:
        memory = super().memory()
        own = {"cleared": self._saddles.cleared, "conflicted": self._conflicted, "guessed": self._guessed}
        blocks = getattr(self._first_hessian, "blocks", None)
        return memory | {"blocks": blocks, "safeguards": memory["safeguards"] | own}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        if isinstance(self._first_hessian, BlockBfgs):
            self._first_hessian.blocks = memory["blocks"]
        own = memory.get("safeguards", {})
        self._saddles.cleared = own.get("cleared", -np.inf)
        self._conflicted = own.get("conflicted", False)
        self._guessed = own.get("guessed", False)

    def feedback(self, state: Floats) -> Floats | Failure:
        self.log = []
        self.iterations = 0
        if not np.isfinite(state).all():
            return Failure("not a number")
        if self._embedding:
            first = UNSOLVED if self._is_unsolved else self.qp.feedback(state)
            failure = first if isinstance(first, Failure) and first.softened is None else None
        else:
            plan = self._shooter.simulate(self._plan, self.horizon.parameters, state)
            failure = plan if isinstance(plan, Failure) else self._linearize(plan) or self._pose(state)
        if failure is None:
            failure = self._converge(state)
        elif not failure.resume:
            failure = self._hand_over(state, self._plan, failure)
        return failure or self._solution.plan[0, self.horizon.stage.controls].copy()

    def _merit(self, state: Floats, equations: Floats, nodes: Floats) -> _Merit:
        horizon = self.horizon
        rows = nodes[:, : self.horizon.stage.row_size]
        cost = horizon.cost_scale * (self.qp.linearization.objective(nodes) + horizon.violation_cost(rows))
        hard = np.where(horizon.is_soft, 0.0, horizon.violations(rows))
        return _Merit(cost, np.abs(np.concatenate([equations.ravel(), hard.ravel(), nodes[0, : state.size] - state])))

    def _converge(self, state: Floats, until_it_holds: bool = False) -> Failure | None:
        """Go on from the QP that is posed. Afterwards `_posed_at` is the plan of the last QP, if that stands."""
        start = self._plan
        self.log = []
        self.iterations = 0
        failure = self._finish(state, until_it_holds)
        newly_conflicted = failure is not None and failure.softened is not None and not self._conflicted
        if newly_conflicted and self.horizon.safeguarded and self._check is None and not self._handed_over:
            failure = None if self._finds_a_way(state, start) else failure
        guessed = self._guessed
        self._guessed = False  # if time has run out, the next step that holds must do
        if failure is None and guessed and self.horizon.safeguarded and not self._handed_over:
            self._compare_with_ipopt(state, start)
        if failure is None and self.horizon.safeguarded and self._saddles.is_due(self._solution.objective):
            self._leave_saddle(state, start[0, self.horizon.stage.controls])
        self._conflicted = failure is not None and failure.softened is not None
        return failure if failure and not self._conflicted else self.horizon.objection(self._plan) or failure

    def _finish(self, state: Floats, until_it_holds: bool) -> Failure | None:
        failure = self._iterate(state, until_it_holds)
        stuck = failure is not None and failure.softened is None and not failure.resume
        return self._hand_over(state, self._plan, failure) if failure is not None and stuck else failure

    def _hand_over(self, state: Floats, guess: Floats, failure: Failure) -> Failure | None:
        self._posed_at = None
        self._handed_over = True
        if perf_counter() > self.horizon.deadline or (self.horizon.hurried and not self.horizon.stage.has_kinks):
            return failure
        solution, last = self._last_resort.solve(guess, state, self._conflicted)
        self.iterations += self._last_resort.iterations
        if solution is None:
            assert last is not None
            unfinished = failure.unfinished if last.unfinished is None else last.unfinished
            return (TIMEOUT if last.reason == TIMEOUT.reason else failure)._replace(unfinished=unfinished)
        self._adopt(solution)
        return last

    def _finds_a_way(self, state: Floats, guess: Floats) -> bool:
        """The limits conflict here, but IPOPT may take another way to a place where they do not."""
        if perf_counter() > self.horizon.deadline or self.horizon.is_large:
            return False
        solution, _ = self._last_resort.attempt(guess, state, elastic=False)
        if solution is not None:
            self._adopt(solution)
        return solution is not None

    def _compare_with_ipopt(self, state: Floats, guess: Floats) -> None:
        """From a guess, SQP runs into the nearest limit, where IPOPT's way through the interior may end lower.

        Later plans stay near the first, so both ways are tried, if that is cheap.
        """
        horizon = self.horizon
        found = self._solution
        assert found.duals is not None
        pressed = (np.abs(found.duals.rows[:, ~horizon.firm]) > IDLE).any()
        nonlinear = self.iterations > 2
        if pressed and nonlinear and found.plan.size <= _SMALL and math.isinf(horizon.deadline):
            other, _ = self._last_resort.attempt(guess, state, elastic=False)
            if other is not None and self._saddles.is_better(other.objective, found.objective):
                self._posed_at = None
                self._adopt(other)

    def _adopt(self, solution: Solution) -> None:
        assert solution.duals is not None
        self._solution = solution
        self._plan = solution.plan
        self._duals = solution.duals
        self._likely = np.flatnonzero(np.abs(solution.duals.rows) > IDLE)

    def _leave_saddle(self, state: Floats, start: Floats) -> None:
        found = self._solution
        log = self.log
        iterations = self.iterations
        assert found.duals is not None
        duals = found.duals.rows[0, self.horizon.stage.controls]
        if (nudged := self._saddles.nudged(start, found.plan, duals, found.objective)) is None:
            return
        self.log = []
        self.iterations = 0
        self._posed_at = None
        failure = self._follow(found.plan, nudged) or self._pose(state) or self._finish(state, False)
        if failure is not None or not self._saddles.is_better(self._solution.objective, found.objective):
            self._adopt(found)
            self.log = log
            self.iterations = iterations
            self._posed_at = None

    def _follow(self, plan: Floats, nudged: Floats) -> Failure | None:
        """Linearize where the states have followed the nudge; an unstable plant's only go a part of the way."""
        if (failure := self._linearize(nudged)) is not None:
            return failure
        step = self._plan + self.qp.linearization.newton_step(np.zeros(self.horizon.stage.state_size)) - plan
        return self._linearize(plan + step / max(1.0, np.abs(step).max()))

    @shown_as("SQP is solving")
    def _iterate(self, state: Floats, until_it_holds: bool) -> Failure | None:
        horizon = self.horizon
        linearization = self.qp.linearization
        history: deque[_Merit] = deque(maxlen=_MEMORY)
        weights: Floats | float = 0.0
        jammed = 0
        large = horizon.is_large
        conflicts = list[float]()
        enough = _ENOUGH_FOR_BFGS if isinstance(self._hessian, BlockBfgs) or large else _ENOUGH
        while True:
            self.iterations += 1
            now_at(f"SQP is at iteration {self.iterations}")
            equations, nodes = linearization.values()
            history.append(now := self._merit(state, equations, nodes))
            after = self.qp.values()
            solution = self.qp.solution()
            promised = self._merit(state, 0 * equations, after)
            self._duals, costates = self.qp.duals()
            self._likely = self.qp.binding_rows()
            sizes = np.abs(np.concatenate([*map(np.ravel, self._duals), costates[0]]))
            change = (after - nodes)[:, linearization.residual_nodes]
            slope = promised.cost - now.cost - horizon.cost_scale * np.vdot(change, change)
            mended = now.violations - promised.violations
            kkt = float(abs(slope) + sizes @ np.abs(mended)) / max(1.0, abs(now.cost))
            entry = Iterate(self._plan, now.cost / horizon.cost_scale, float(now.violations.max()), kkt, 1.0)
            self.log.append(entry)
            stationary = kkt <= self._tolerance and mended.max() <= np.sqrt(self._tolerance)
            conflicts = [*conflicts, promised.violations.sum()] if large and self.qp.worst_violation() else []
            if (
                stationary
                or _stay_in_conflict(conflicts, equations)
                or np.abs(solution.plan - self._plan).max() <= _ROUNDING
                or (until_it_holds and self._holds(strictly=True))
            ):
                self._posed_at = self._plan
                self._solution = solution._replace(duals=self._duals)
                self._plan = solution.plan
                return self.qp.worst_violation()
            if self.iterations >= self._max_iterations < enough:
                return self._give_up(Failure(f"SQP: no convergence in {self.iterations} iterations", resume=True))
            if self.iterations >= min(enough, self._max_iterations) or jammed >= _MOST_JAMMED:
                return Failure(f"SQP: no convergence in {self.iterations} iterations", unfinished=self._plan)

            weights = np.maximum(1.1 * sizes, (weights + sizes) / 2) + 1e-8  # Powell's rule
            slow = len(self.log) > 1 and kkt > self.log[-2].kkt / 2
            worst = max(merit.cost + weights @ merit.violations for merit in ([now] if slow else history))
            bfgs = self._hessian if isinstance(self._hessian, BlockBfgs) else None
            start = self._plan
            before = 0.0 if bfgs is None else bfgs.gradients(self._duals, costates)
            length = self._line_search(state, solution.plan - start, weights, worst, slope - weights @ mended)
            if length is None:
                self._plan = start
                return Failure("SQP: the line search has failed", unfinished=start)
            self.log[-1] = entry._replace(step=length)
            jammed = jammed + 1 if length <= _JAMMED else 0
            if perf_counter() > horizon.deadline:
                return TIMEOUT._replace(unfinished=self._plan)
            if bfgs is not None:
                bfgs.update(self._plan - start, bfgs.gradients(self._duals, costates) - before)
            # A large model's exact Hessian takes many times as long, and only pays near the solution.
            worthwhile = not large or (entry.infeasibility < _NEARLY and not self.qp.elastic)
            if (
                self._may_switch
                and slow
                and worthwhile
                and (self.iterations >= _PATIENCE or length < 1 <= self.qp.elastic)
            ):
                self._hessian = self._exact
            if (failure := self._pose(state)) is not None:
                return failure

    def _line_search(self, state: Floats, step: Floats, weights: Floats, worst: float, slope: float) -> float | None:
        """Move the plan and the linearization along `step`, by Armijo's rule."""
        start = self._plan
        length = 1.0
        while length >= _LEAST_STEP:
            if self._linearize(start + length * step) is None:
                cost, violations = self._merit(state, *self.qp.linearization.values())
                if cost + weights @ violations <= worst + 0.1 * length * min(slope, 0.0) + 1e-13 * abs(worst):
                    return length
            length /= 2
        return None

    def _give_up(self, failure: Failure) -> Failure:
        """The last step is the best that there is."""
        self._solution = self.qp.solution()
        self._plan = self._solution.plan
        return failure._replace(unfinished=self._plan)
