"""Sequential quadratic programming to convergence, on the tuned path."""

import functools
from collections import deque
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.iterations.real_time import RealTimeSolver
from pyomo_nmpc.solvers.qp.hessians import BlockBfgs, Exact
from pyomo_nmpc.solvers.staged import TIMEOUT, Duals, Failure, Horizon, Iterate

_MEMORY = 4  # while progress is good, a step need only improve on the worst of this many iterates (Maratos)
_ADAPTIVE = 1e-8  # the least tolerance with an adaptive integrator, whose results are not smooth
_PATIENCE = 8  # iterations, before slow progress makes "auto" take the exact Hessian
_LEAST_STEP = 1e-6
_ROUNDING = 1e-11  # a step this short cannot improve on the plan, whatever the tolerance


class _Merit(NamedTuple):
    """The parts of the l1 merit function: the scaled cost, and all violations in one vector."""

    cost: float
    violations: Floats


class SqpSolver(RealTimeSolver):
    """The first QP is prepared like a real-time iteration; feedback iterates on from there.

    It stops when the KKT measure |gradient' step| + sum |multiplier violation|, which estimates what the cost
    can still change by, is below `tolerance` times the scaled cost or 1, and all violations are below the
    root of `tolerance`. The last step is still taken. Where the linearized limits conflict, they are softened.
    """

    def __init__(
        self, horizon: Horizon, shift: bool, hessian: str, tolerance: float, max_iterations: int, embedding: bool
    ) -> None:
        super().__init__(horizon, shift, "gauss-newton" if hessian == "auto" else hessian)
        self._first_hessian, self._may_switch = self._hessian, hessian == "auto"
        integration = horizon.stage.integration
        self._tolerance = max(tolerance, _ADAPTIVE) if integration and integration.integrator else tolerance
        self._max_iterations, self._embedding = max_iterations, embedding

    @functools.cached_property
    def _exact(self) -> Exact:
        return Exact(self.horizon, self.qp.linearization)

    def start(self, plan: Floats, duals: Duals | None = None) -> None:
        super().start(plan, duals)
        if isinstance(self._hessian, BlockBfgs):
            self._hessian.blocks = None

    def advance(self) -> None:
        super().advance()
        if self._shift and isinstance(self._hessian, BlockBfgs) and self._hessian.blocks is not None:
            self._hessian.blocks = self._hessian.blocks[self.horizon.later]

    def prepare(self, expected: Floats) -> Failure | None:
        self._hessian = self._first_hessian
        return self._prepare(expected) if self._embedding else None

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"blocks": getattr(self._first_hessian, "blocks", None)}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        if isinstance(self._first_hessian, BlockBfgs):
            self._first_hessian.blocks = memory["blocks"]

    def feedback(self, state: Floats) -> Floats | Failure:
        self.log, self.iterations = [], 0
        if not np.isfinite(state).all():
            return Failure("not a number")
        if self._embedding:
            first = self.qp.feedback(state)
            failure = first if isinstance(first, Failure) and first.softened is None else None
        else:
            plan = self._shooter.simulate(self._plan, self.horizon.parameters, state)
            failure = plan if isinstance(plan, Failure) else self._linearize(plan) or self._pose(state)
        failure = failure or self._iterate(state)
        return failure or self._solution.plan[0, self.horizon.stage.controls].copy()

    def _merit(self, state: Floats, equations: Floats, nodes: Floats) -> _Merit:
        horizon, rows = self.horizon, nodes[:, : self.horizon.stage.row_size]
        cost = horizon.cost_scale * (self.qp.linearization.objective(nodes) + horizon.violation_cost(rows))
        hard = np.where(horizon.penalty > 0, 0.0, horizon.violations(rows))
        return _Merit(cost, np.abs(np.concatenate([equations.ravel(), hard.ravel(), nodes[0, : state.size] - state])))

    def _iterate(self, state: Floats) -> Failure | None:
        horizon, linearization = self.horizon, self.qp.linearization
        history: deque[_Merit] = deque(maxlen=_MEMORY)
        weights: Floats | float = 0.0
        while True:
            self.iterations += 1
            equations, nodes = linearization.values()
            history.append(now := self._merit(state, equations, nodes))
            after, solution = self.qp.values(), self.qp.solution()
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
            if stationary or np.abs(solution.plan - self._plan).max() <= _ROUNDING:
                self._solution, self._plan = solution._replace(duals=self._duals), solution.plan
                return self.qp.unkept()
            if self.iterations >= self._max_iterations:
                return self._give_up(Failure(f"SQP: no convergence in {self.iterations} iterations", resume=True))

            weights = np.maximum(1.1 * sizes, (weights + sizes) / 2) + 1e-8  # Powell's rule
            slow = len(self.log) > 1 and kkt > self.log[-2].kkt / 2
            worst = max(merit.cost + weights @ merit.violations for merit in ([now] if slow else history))
            bfgs, start = self._hessian if isinstance(self._hessian, BlockBfgs) else None, self._plan
            before = 0.0 if bfgs is None else bfgs.gradients(self._duals, costates)
            self._solution, unkept = solution, self.qp.unkept()
            length = self._line_search(state, solution.plan - start, weights, worst, slope - weights @ mended)
            if length is None:
                return unkept or Failure("SQP: the line search has failed")
            self.log[-1] = entry._replace(step=length)
            if perf_counter() > horizon.deadline:
                return unkept or TIMEOUT
            if bfgs is not None:
                bfgs.update(self._plan - start, bfgs.gradients(self._duals, costates) - before)
            if self._may_switch and slow and self.iterations >= _PATIENCE:
                self._hessian = self._exact
            if (failure := self._pose(state)) is not None:
                return failure

    def _line_search(self, state: Floats, step: Floats, weights: Floats, worst: float, slope: float) -> float | None:
        """Move the plan and the linearization along `step`, by Armijo's rule."""
        start, length = self._plan, 1.0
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
        return self.qp.unkept() or failure
