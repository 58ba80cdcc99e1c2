"""The QP of a linearized horizon, solved for an expected initial state and then for the real one.

Models bound nearly every variable, and few of those bounds ever bind. So the dense QP holds only the
limits that were active or violated, and each step is checked against all the others.

That check is a sweep through the whole horizon, too slow for the feedback phase. Preparation therefore
sweeps random probes along with its step. They estimate how fast each row can change, which gives a
radius around the expected state in which no other limit can be reached; only outside it does feedback
check again. The probes are shaped like the recent differences between real and expected states, so the
radius is widest where it is needed. With 8 probes and a safety factor of 5, a row's slope is
underestimated with a probability of 2e-5, which matters only if the state also moves in that row's worst
direction.
"""

import functools
import math
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels import dense
from pyomo_nmpc.solvers.kernels.simd import LANES, aligned
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.least_distance import LeastDistance
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.qp.reduction import Condensing, Reduction, Riccati, cheaper_reduction
from pyomo_nmpc.solvers.staged import ELASTIC, FAR, IDLE, KEPT, TIMEOUT, Duals, Failure, Horizon, Solution

_TOLERANCE = 1e-8
_SAFETY = 5.0
_NEAR = 1e-4  # a row this close to its limit stays in the next QP
_FORGETTING = 0.95
_LEAST_PIVOT = 1e-7  # below this share of its diagonal, condensing has cancelled too many digits
_LEAST_DAMPING, _STIFFNESS = 1e-6, (1e1, 1e3, 1e5)  # curvatures, in units of the scaled cost
_YIELDING = (0.0, ELASTIC, 1e-3 * ELASTIC)  # the penalty of hard limits, at each level of `elastic`
_FIRST_BATCH = 16
_COLUMNS = 1 + dense.STATE_PROBES + dense.MOVE_PROBES


class StagedQp:
    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.linearization = StageLinearization(horizon.stage, horizon.length)
        self.reduction: Reduction | None = None
        # 1 if the hard limits conflict, so all that are not firm give way. 2 if the firm ones conflict too, as
        # linearized: then only the controls' bounds hold, and the other firm limits come before all the rest.
        self.elastic = 0
        self.damping = 0.0  # the last that made the Hessian convex
        self.rechecks = 0  # feedback phases that had to sweep the horizon
        self._nodes = np.arange(self.linearization.one)
        self._widths = {width: np.full(horizon.length, width) for width in (LANES, _COLUMNS)}
        self._swept = {
            width: aligned(horizon.length * self._nodes.size * width).reshape(horizon.length, -1, width)
            for width in self._widths
        }
        self._controls = horizon.stage.control_size
        # Of the entering state: how far it has lately been from the expected one, and how far it may be.
        self._sizes = np.full((2, horizon.stage.state_size), [[1e-12], [np.inf]])
        self._spread, self.reach = self._sizes
        self._surprise: tuple[Floats, Floats] | None = None  # the last real and expected state

    def prepare(self, plan: Floats, expected: Floats, likely: Indices, cost: Quadratic) -> Failure | None:
        """Solve for the `expected` state, once the linearization is at `plan`. The rows `likely` start in the QP."""
        if self.reduction is None:
            self.reduction = cheaper_reduction(self.horizon, self.linearization)
            self._make_probes(self.reduction.size)
        if not any(map(self._factor, self._convexified(cost, likely))):
            return Failure("the Hessian is not a number")
        self._plan, self.elastic = plan, 0
        if self._surprise is not None:
            recent = np.maximum(np.abs(np.subtract(*self._surprise)), _FORGETTING * self._spread)
            self._spread[:], self._surprise = np.maximum(recent, max(1e-3 * recent.max(), 1e-12)), None
        self._rows, self._by_free, self._by_state = self.reduction.direct_rows()
        if likely.size:
            self._add(np.setdiff1d(likely, self._rows))
        return self._solve_and_check(expected)

    def _factor(self, cost: Quadratic) -> bool:
        assert self.reduction is not None
        self._cost, least = cost, self.reduction.factor(cost)
        if isinstance(self.reduction, Condensing) and least < _LEAST_PIVOT and (cost.convex or least > -_LEAST_PIVOT):
            self.reduction = Riccati(self.horizon, self.linearization)
            least = self.reduction.factor(cost)
        return cost.convex or least > dense.PIVOT_FLOOR

    def _convexified(self, cost: Quadratic, likely: Indices) -> Iterator[Quadratic]:
        """The cost, and then versions with more and more curvature.

        Curvature along a limit that stays active does not change the solution, so that comes first.
        """
        if cost.convex:
            yield cost
            return
        horizon, one = self.horizon, self.linearization.one
        controls = indices(horizon.stage.controls)
        weights = np.ones((horizon.length, controls.size))
        yield cost.plus(controls, controls, _LEAST_DAMPING * weights)
        values = self.linearization.values()[1][:, : horizon.stage.row_size]
        slack = np.minimum(np.abs(values - horizon.lower), np.abs(values - horizon.upper))
        stages, rows = np.divmod(likely[slack.take(likely) < _NEAR], horizon.stage.row_size)
        nodes, place = np.unique(rows, return_inverse=True)
        active = np.zeros((horizon.length, nodes.size))
        active[stages, place] = 1.0
        centre = np.where(nodes < horizon.stage.size, 0.0, values[:, nodes])  # the nodes of variables are steps
        stiffened = cost
        for stiffness in _STIFFNESS if nodes.size else ():
            stiffened = cost.plus(nodes, nodes, stiffness * active).sloped(nodes, -stiffness * active * centre, one)
            yield stiffened.plus(controls, controls, _LEAST_DAMPING * weights)
        damping = max(self.damping / 16, 100 * _LEAST_DAMPING)
        while damping < 1e14:
            self.damping = damping
            yield stiffened.plus(controls, controls, damping * weights)
            damping *= 4

    def _make_probes(self, size: int) -> None:
        random, split = np.random.default_rng(0), 1 + dense.STATE_PROBES
        states = self.horizon.stage.state_size
        self._state_columns, self._free_columns = np.zeros((states + 1, _COLUMNS)), np.zeros((size, _COLUMNS))
        self._state_columns[:states, 1:split] = random.standard_normal((states, dense.STATE_PROBES))
        self._state_columns[states, 0] = 1.0
        self._free_columns[:, split:] = random.standard_normal((size, dense.MOVE_PROBES))

    def _add(self, rows: Indices) -> None:
        assert self.reduction is not None
        if rows.size:
            by_free, by_state = self.reduction.rows(rows)
            self._rows = np.append(self._rows, rows)
            self._by_free, self._by_state = (np.hstack([self._by_free, by_free]), np.hstack([self._by_state, by_state]))

    def _dense_qp(self, anchor: Floats) -> LeastDistance:
        horizon, rows, plan = self.horizon, self._rows, self._plan
        stages, nodes = np.divmod(rows, horizon.stage.row_size)
        slopes = np.ascontiguousarray(self._by_state[:-1])
        base = np.where(nodes < plan.shape[1], plan[stages, np.minimum(nodes, plan.shape[1] - 1)], 0.0)
        table = np.empty((6, rows.size))
        table[0] = base + self._by_state[-1] + (anchor - plan[0, : anchor.size]) @ slopes
        table[1], table[2] = horizon.lower.take(rows), horizon.upper.take(rows)
        penalty = horizon.cost_scale * horizon.penalty.take(rows)
        if self.elastic:
            penalty[(penalty == 0) & ~horizon.firm[nodes]] = _YIELDING[self.elastic]
        if self.elastic > 1:
            penalty[(penalty == 0) & (nodes >= horizon.stage.controls.stop)] = ELASTIC
        return LeastDistance(self._by_free, slopes, anchor.copy(), table, penalty)

    def _solve_and_check(self, state: Floats) -> Failure | None:
        """Add violated rows until there are none."""
        while True:
            self._qp = self._dense_qp(state)
            if not self._qp.solve(state, self._sizes):
                if self.elastic > 1:
                    numbers = np.isfinite(self._qp.normals).all() and np.isfinite(self._qp.table[0]).all()
                    return Failure("the QP could not be solved" if numbers else "not a number")
                self.elastic += 1
                continue
            violation = self._sweep(state)
            if not (math.isfinite(self._state_rate + self._move_rate) and np.isfinite(self._values).all()):
                return Failure("not a number")
            violated = np.flatnonzero(violation > 0)
            if not violated.size:
                self._checked_free = self._qp.free
                return None
            if perf_counter() > self.horizon.deadline:
                return TIMEOUT
            batch = max(_FIRST_BATCH, self._rows.size)
            self._add(violated[np.argsort(-violation[violated])[:batch]])

    def _nodes_for(self, state: Floats, width: int) -> Floats:
        """The current solution through the horizon, and beside it as many probes as fit."""
        assert self.reduction is not None
        start = self._state_columns[:, :width].copy()
        start[:-1] *= self._spread[:, None]
        start[:-1, 0] = state - self._plan[0, : state.size]
        self._free_columns[:, 0] = self._qp.free
        feed, gain = self.reduction.feed(start, self._free_columns[:, :width]), self.reduction.gain
        return self.linearization.forward(self._nodes, gain, start, feed, self._widths[width], out=self._swept[width])

    def _sweep(self, state: Floats) -> Floats:
        """Check the current solution, and return the violations of rows outside the QP."""
        horizon, nodes = self.horizon, self._nodes_for(state, _COLUMNS)
        self._values, violation, self._state_rate, self._move_rate = dense.survey(
            nodes, self._plan, horizon.lower, horizon.upper, self._rows, _TOLERANCE
        )
        self._unswept: Floats | None = None
        return violation

    def feedback(self, state: Floats) -> Floats | Failure:
        """The first controls for the real initial state."""
        qp = self._qp
        solved = qp.solve(state, self._sizes)
        if not qp.distance < math.inf:
            return FAR if np.isfinite(state).all() else Failure("not a number")
        self._surprise = (state, qp.anchor)
        reach = qp.distance * self._state_rate
        if qp.free is not self._checked_free:
            change = qp.free - self._checked_free
            reach += math.sqrt(change @ change) * self._move_rate
        if not solved or _SAFETY * reach > 1:
            self.rechecks += 1
            if (failure := self._solve_and_check(state)) is not None:
                return failure
        elif qp.distance:
            self._unswept = state
        return self._qp.values(self._controls) if not self.elastic else self.unkept() or self._qp.values(self._controls)

    def unkept(self) -> Failure | None:
        """The hard limit that has given way most, if any has."""
        violations = np.where(self.horizon.penalty.take(self._rows) > 0, 0.0, self._qp.violations())
        if not self.elastic or violations.max() <= KEPT:
            return None
        stage, row = divmod(int(self._rows[np.argmax(violations)]), self.horizon.stage.row_size)
        return Failure("infeasible", stage, row, softened=self._qp.values(self._controls))

    def first_step(self) -> float:
        """How far the first controls move from the plan's."""
        return float(np.abs(self._qp.values(self._controls) - self._plan[0, self.horizon.stage.controls]).max())

    def is_idle(self) -> bool:
        """Whether one of the first controls stays as it is in the plan, though no limit holds it."""
        steps = (self._qp.values(self._controls) - self._plan[0, self.horizon.stage.controls]).tolist()
        return any(abs(step) <= IDLE and not self._qp.duals[i] for i, step in enumerate(steps))

    def objective(self) -> float:
        values = self.values()
        return self.linearization.objective(values) + self.horizon.violation_cost(
            values[:, : self.horizon.stage.row_size]
        )

    def values(self) -> Floats:
        """The nodes after the step, [stage, node]: the new plan, then the linearized constraints and residuals."""
        if self._unswept is not None:
            self._values = self._nodes_for(self._unswept, LANES)[:, :, 0].copy()
            self._values[:, : self._plan.shape[1]] += self._plan
            self._unswept = None
        return self._values

    def binding_rows(self) -> Indices:
        """The rows of the QP that are at or beyond their limits."""
        return self._rows[self._qp.violations() > -_NEAR]

    def duals(self) -> tuple[Duals, Floats]:
        """The QP's multipliers, and those of each stage's entering state."""
        assert self.reduction is not None
        horizon, size = self.horizon, self.horizon.stage.size
        nodes = np.hstack([self.values(), np.ones((horizon.length, 1))])
        nodes[:, :size] -= self._plan
        rows = np.zeros(horizon.lower.shape)
        rows.flat[self._rows] = self._qp.duals
        weights = self._cost.gradient(nodes)
        weights[:, : rows.shape[1]] += rows
        # At the solution the gain adds nothing, but it keeps rounding errors from growing on an unstable plant.
        equations, entering = self.linearization.multipliers(weights, self.reduction.gain)
        return Duals(equations, rows), entering[:, : horizon.stage.state_size]

    def solution(self) -> Solution:
        plan = np.ascontiguousarray(self.values()[:, : self.horizon.stage.size])
        return Solution(plan, self.objective(), functools.partial(self._qp.gain, self._controls))
