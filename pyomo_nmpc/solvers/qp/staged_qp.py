"""The QP of a linearized horizon, solved for an expected initial state and then for the real one.

Models bound nearly every variable, and few of those bounds ever bind. So the dense QP holds only the
limits that were active or violated, and each step is checked against all the others.

That check is a sweep through the whole horizon. Feedback does it too, unless a `SlackBound` proves that it would find
nothing. A small model has no need of one, and for a tree or for very many states it would cost too much.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels.algebra import dense, reducing, riccati
from pyomo_nmpc.solvers.kernels.compilation.simd import aligned, padded
from pyomo_nmpc.solvers.kernels.real_time import feedback, preparation
from pyomo_nmpc.solvers.kernels.real_time.feedback import BEYOND, CLEAR, NEAR
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.convexity import Convexifier
from pyomo_nmpc.solvers.qp.limits import Form, Limits
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.qp.reduction import Condensing, Reduction, Riccati, cheaper_reduction
from pyomo_nmpc.solvers.qp.slack_bound import SlackBound
from pyomo_nmpc.solvers.qp.tree_reduction import TreeRiccati
from pyomo_nmpc.solvers.staged import ELASTIC, IDLE, KEPT, Duals, Failure, Horizon, Solution
from pyomo_nmpc.solvers.state import NO_ROWS
from pyomo_nmpc.status import Status


class QpRules(NamedTuple):
    least_pivot: float = 1e-7  # below this share of its diagonal, condensing has cancelled too many digits
    second_rank: float = 1e-3  # the share of their penalty that other hard limits keep, once firm ones give way too
    first_batch: int = 16  # violated rows that join the dense QP at once, until it has more
    most_yielding: int = 500  # rows of a large problem whose limits conflict
    short_sweep: int = 20_000  # multiplications, which take about ten microseconds
    most_states: int = 128  # for a bound, unless the reduction sweeps all of their directions anyway


QP = QpRules()
_NO_NUMBER = Failure(Status.NOT_A_NUMBER)
# For each value of `elastic`, those of the hard limits that are not firm, and of those that are. With 0 they hold.
_HARD_PENALTIES = ((0.0, 0.0), (ELASTIC, 0.0), (QP.second_rank * ELASTIC, ELASTIC))


class StagedQp:
    def __init__(self, horizon: Horizon, quick: bool = False) -> None:
        """If feedback is to be `quick`, preparation takes longer."""
        self.horizon = horizon
        self._quick = quick
        stage = horizon.stage
        self.linearization = StageLinearization(stage, horizon.length, tree=horizon.tree)
        self.reduction: Reduction | None = None
        # 1 if the hard limits conflict, so all that are not firm give way. 2 if the firm ones conflict too, as
        # linearized: then only the controls' bounds hold, and the other firm limits come before all the rest.
        self.elastic = 0
        self.convexifier = Convexifier(horizon, self.linearization)
        self.rechecks = 0  # feedback phases in which the QP has had to be posed again
        self._controls = stage.control_size
        states = stage.state_size
        self.reach = np.full(states, np.inf)  # how far the state may be from the expected one
        self.posed = feedback.FeedbackQp(
            factors=self.linearization.factors,
            lower=horizon.lower,
            upper=horizon.upper,
            in_qp=np.zeros(horizon.lower.shape, bool),
            first_term=stage.row_size + stage.residuals.numel(),
            pushed=np.zeros((horizon.length, stage.control_size)),
            state=np.zeros(states),
            anchor=np.zeros(states),
            reach=self.reach,
            standing=indices([CLEAR]),
            taken_up=np.zeros(1, bool),
            acting=np.zeros(1, bool),
            bounded_with_limits=np.zeros(1, bool),
            values=np.zeros((horizon.length, self.linearization.one)),
            cost=np.zeros(1),
            change=np.ones(states + 1),
            carried=np.ones(states + 1),
        )
        self.bound: SlackBound | None = None
        self.unswept = False  # whether `values` is still to follow the last feedback

    def _reduce_by(self, reduction: Reduction) -> Reduction:
        posed = self.posed
        product = aligned(reduction.optimal.shape[1])
        posed.replace(gain=reduction.gain, optimal=reduction.optimal, moving=reduction.moving, product=product)
        self.limits = Limits(reduction, posed)
        self._use_direct_rows(reduction)
        affordable = posed.state.size <= QP.most_states or isinstance(reduction, Riccati)
        affordable = affordable and self.horizon.tree is None and not reduction.is_sparse
        if self._quick and affordable and self.horizon.length * self.linearization.entries > QP.short_sweep:
            self.bound = self.bound or SlackBound(posed)
        self.reduction = reduction
        return reduction

    def _use_direct_rows(self, reduction: Reduction) -> None:
        self.limits.use_normals(reduction.direct.size, reduction.by_free, Form.DENSE)
        self._use(reduction.direct, reduction.by_state)

    def _use(self, rows: Indices, by_state: Floats) -> None:
        """These rows make up the QP."""
        table = aligned(4, by_state.shape[1])
        posed = self.posed
        posed.in_qp.fill(False)
        posed.in_qp.flat[rows] = True
        self._rows = rows
        self._table = table[:3, : rows.size]
        self.first_slopes = by_state[: posed.state.size, : self._controls].T
        posed.replace(rows=rows, slopes=by_state, table=table)

    def prepare(self, plan: Floats, expected: Floats, active_set_guess: Indices, cost: Quadratic) -> Failure | None:
        """Solve for the `expected` state, once the linearization is at `plan`. The guessed rows start in the QP."""
        horizon = self.horizon
        posed = self.posed
        reduction = self.reduction or self._reduce_by(
            TreeRiccati(horizon, self.linearization)
            if horizon.tree
            else cheaper_reduction(horizon, self.linearization, cost)
        )
        if posed.lower is not horizon.lower or posed.upper is not horizon.upper:
            posed.replace(lower=horizon.lower, upper=horizon.upper)
        if posed.rows is not reduction.direct:
            self._use_direct_rows(reduction)
        if active_set_guess.size:
            active_set_guess = np.unique(active_set_guess)
            if self.bound is not None:
                active_set_guess = self._with_neighbours(active_set_guess)
            new = active_set_guess[~posed.in_qp.take(active_set_guess)]
            posed.in_qp.flat[new] = True
        weights = None if self.bound is None else self.bound.weights_in_plan()
        cost = self.convexifier.damped(cost) if horizon.damping else cost
        try:
            if cost.convex:
                self._factor(cost, weights)
            elif not any(
                self._factor(version, weights) for version in self.convexifier.versions(cost, active_set_guess)
            ):
                return Failure(Status.NOT_A_NUMBER, "the Hessian is not a number")
        finally:
            if active_set_guess.size:
                posed.in_qp.flat[new] = False
        self.plan = plan
        self.elastic = 0
        self.limits.known = 0
        if active_set_guess.size:
            self._add(active_set_guess[~posed.in_qp.take(active_set_guess)])
        return self._solve_and_check(expected)

    @property
    def has_only_direct_rows(self) -> bool:
        return self.reduction is not None and self.posed.rows is self.reduction.direct and self.is_unlimited

    def note_posed(self, plan: Floats) -> None:
        """Kernels have done what `prepare` does, and no limit acts."""
        self.plan = plan
        self.unswept = False
        self.limits.known = 0

    def _with_neighbours(self, rows: Indices) -> Indices:
        """A limit that acts in most stages is near in the rest too, where it would spoil the bound on the slack."""
        horizon = self.horizon
        wanted = np.zeros(horizon.lower.shape, bool)
        wanted[:, 2 * np.bincount(rows % wanted.shape[1], minlength=wanted.shape[1]) > horizon.length] = True
        wanted.flat[rows] = True
        return np.flatnonzero(wanted)

    def warm_up(self) -> None:
        """Load or compile the kernels that only some samples need."""
        for kernel in (riccati.riccati, feedback.answer, reducing.by_sweep):
            kernel.compile("(int64,)")
        preparation.prepare.compile(f"(int64, {3 * 'float64[:, ::1], '}float64[::1], boolean, boolean)")
        preparation.advance.compile("(int64, float64[:, ::1], float64[:, ::1], float64[::1])")
        if self.reduction is not None and self.linearization.eliminations:
            (TreeRiccati if self.horizon.tree else Reduction).rows(self.reduction, self.reduction.direct)
            self.limits.warm_up()

    def get_ready(self) -> None:
        """The QP that has just been prepared is the one that feedback will answer."""
        if self.bound is not None and self.reduction is not None:
            self.bound.establish(self.reduction, self.limits)

    @property
    def is_unlimited(self) -> bool:
        """Whether no limit acts on the present solution."""
        return not self.posed.acting[0] and not self.elastic

    @property
    def has_dense_limits(self) -> bool:
        """Whether a kernel can solve for the limits that act in feedback. None is compiled before one has acted."""
        return self.limits.have_acted and self.limits.form is Form.DENSE and not self.elastic

    def _factor(self, cost: Quadratic, weights: Floats | None) -> bool:
        assert self.reduction is not None
        self.cost = cost
        least = self.reduction.factor(cost, weights)
        if (
            least < QP.least_pivot
            and isinstance(self.reduction, Condensing)
            and (cost.convex or least > -QP.least_pivot)
        ):
            least = self._reduce_by(Riccati(self.horizon, self.linearization)).factor(cost)
        return bool(least > dense.PIVOT_FLOOR) or cost.convex

    def _add(self, rows: Indices) -> None:
        assert self.reduction is not None
        if not rows.size:
            return
        limits = self.limits
        old = self._rows.size
        form = Form.STAGES if limits.form is Form.STAGES else limits.cheapest_form(old + rows.size)
        if form is Form.STAGES:
            self._add_at_all_stages(rows)
            return
        by_free, by_state = self.reduction.rows(rows)
        slopes = aligned(len(by_state), padded(old + rows.size))
        slopes[:, :old] = self.posed.slopes[: len(slopes), :old]
        slopes[:, old : old + rows.size] = by_state
        limits.use_normals(old + rows.size, np.ascontiguousarray(np.hstack([limits.by_free, by_free])), form)
        self._use(np.append(self._rows, rows), slopes)

    def _add_at_all_stages(self, rows: Indices) -> None:
        """A row then costs little, and another solve much. So the controls' bounds come along too."""
        horizon = self.horizon
        wanted = np.zeros(horizon.stage.row_size, bool)
        wanted[np.append(self._rows, rows) % wanted.size] = True
        if isinstance(self.reduction, Condensing):
            self._reduce_by(Riccati(horizon, self.linearization)).factor(self.cost)
        new = wanted & (np.isfinite(horizon.lower) | np.isfinite(horizon.upper)) & ~self.posed.in_qp
        rows = np.append(self._rows, np.flatnonzero(new))
        by_state = self.limits.use_stages(rows)
        slopes = aligned(len(by_state), padded(rows.size))
        slopes[:, : rows.size] = by_state
        self._use(rows, slopes)

    def _solve(self, standing: int) -> bool:
        """For e, once the rows are placed; False if they conflict."""
        if standing == BEYOND:
            return self.limits.solve(*_HARD_PENALTIES[self.elastic])
        self.limits.release()
        return True

    def _solve_and_check(self, state: Floats) -> Failure | None:
        """Add violated rows until there are none."""
        horizon = self.horizon
        posed = self.posed
        posed.state[...] = state
        self.unswept = False
        while True:
            feedback.pose(posed.address)
            if (standing := feedback.place(posed.address)) > BEYOND:
                return _NO_NUMBER
            if not self._solve(standing):
                if self.elastic > 1:
                    numbers = np.isfinite(posed.slopes).all() and np.isfinite(self._table[0]).all()
                    return Failure(Status.QP_FAILED) if numbers else _NO_NUMBER
                self.elastic += 1
                continue
            if (violated := feedback.follow(posed.address)) <= 0:
                return _NO_NUMBER if violated else None
            if horizon.is_late:
                return Failure(Status.OUT_OF_TIME)
            violation = np.where(
                posed.in_qp, 0.0, horizon.violations(posed.values[:, : horizon.stage.row_size])
            ).ravel()
            has_dense_rows = self.limits.form is not Form.STAGES
            if self.elastic and horizon.is_large and has_dense_rows and self._rows.size > QP.most_yielding:
                # The least violation is then all but a linear program, whose step is far too long to be right anyway.
                violation *= np.tile(horizon.firm, horizon.length)
                if not (violated := np.count_nonzero(violation > feedback.TOLERANCE)):
                    return None
            worst = np.argsort(-violation[(rows := np.flatnonzero(violation))])
            self._add(rows[worst[: min(violated, max(QP.first_batch, self._rows.size))]])

    def feedback(self, state: Floats) -> Failure | None:
        """Solve for the real initial state. If that is `INFEASIBLE`, the solution breaks the limits least."""
        posed = self.posed
        posed.state[...] = state
        if (standing := feedback.place(posed.address)) > BEYOND:
            return Failure(Status.TOO_FAR) if np.isfinite(state).all() else _NO_NUMBER
        solved = self._solve(standing)
        self.unswept = solved and self.bound is not None and self.bound.holds(self.limits)
        if not self.unswept and (not solved or feedback.follow(posed.address)):
            self.rechecks += 1
            if self.bound is not None:
                self.bound.withdraw()
            if (failure := self._solve_and_check(state)) is not None:
                return failure
        return self.worst_violation()

    def first_controls(self) -> Floats:
        return self.limits.values()[: self._controls].copy()

    def _violations(self) -> Floats:
        """Of the rows in the QP; negative within their limits."""
        values = self.limits.values()
        return np.maximum(self._table[1] - values, values - self._table[2])

    def worst_violation(self) -> Failure | None:
        """The hard limit that has given way most, if any has."""
        if not self.elastic:
            return None
        violations = np.where(self.horizon.is_soft.take(self._rows), 0.0, self._violations())
        if violations.max() <= KEPT:
            return None
        stage, row = divmod(int(self._rows[np.argmax(violations)]), self.horizon.stage.row_size)
        return Failure(Status.INFEASIBLE, stage=stage, row=row)

    def first_step(self) -> float:
        """How far the first controls move from the plan's."""
        return float(np.abs(self.first_controls() - self.plan[0, self.horizon.stage.controls]).max())

    def is_idle(self) -> bool:
        """Whether one of the first controls stays as it is in the plan, though no limit holds it."""
        steps = (self.first_controls() - self.plan[0, self.horizon.stage.controls]).tolist()
        return any(abs(step) <= IDLE and not self.limits.multipliers()[i] for i, step in enumerate(steps))

    def objective(self) -> float:
        values = self.values()
        horizon = self.horizon
        penalties = horizon.violation_cost(values[:, : horizon.stage.row_size]) if self.posed.acting[0] else 0.0
        return self.posed.cost.item() + penalties

    def values(self) -> Floats:
        """The nodes after the step, [stage, node]: the new plan, then the linearized constraints and residuals.

        The next solve overwrites them.
        """
        if self.unswept:
            feedback.follow(self.posed.address)
            self.unswept = False
        return self.posed.values

    def binding_rows(self) -> Indices:
        """The rows of the QP that are at or beyond their limits."""
        return NO_ROWS if self.posed.standing.item() == CLEAR else self._rows[self._violations() > -NEAR]

    def duals(self) -> tuple[Duals, Floats]:
        """The QP's multipliers, and those of each stage's entering state."""
        assert self.reduction is not None
        horizon = self.horizon
        size = self.horizon.stage.size
        nodes = np.hstack([self.values(), np.ones((horizon.length, 1))])
        nodes[:, :size] -= self.plan
        rows = np.zeros(horizon.lower.shape)
        rows.flat[self._rows] = self.limits.multipliers()
        weights = self.cost.gradient(nodes)
        weights[:, : rows.shape[1]] += rows
        # At the solution the gain adds nothing, but it keeps rounding errors from growing on an unstable plant.
        equations, entering = self.linearization.multipliers(weights, self.reduction.gain)
        return Duals(equations, rows), entering[:, : horizon.stage.state_size]

    def solution(self, duals: Duals | None = None) -> Solution:
        plan = self.values()[:, : self.horizon.stage.size].copy()
        return Solution(plan, self.objective(), self._gain(), duals)

    def _gain(self) -> Callable[[], Floats]:
        """The slope of the first controls in the state, for as long as the active set stays."""
        unlimited = self.first_slopes.copy()
        if not self.posed.acting[0]:
            return unlimited.copy
        return functools.partial(_limited_gain, unlimited, self.limits.response(self._controls))


def _limited_gain(unlimited: Floats, response: Callable[[], Floats]) -> Floats:
    return unlimited + response()
