"""A staged problem as one sparse NLP."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.ipopt.nlp import Limits, Nlp
from pyomo_nmpc.solvers.staged import Duals, Horizon, Stage
from pyomo_nmpc.solvers.symbolic.exclusive import one_at_a_time
from pyomo_nmpc.solvers.symbolic.matrices import Scatter, column, entries, jacobian_of, nonzeros


def _assemble(
    values: ca.MX, rows: Indices, columns: Indices, shape: tuple[int, int], factors: Floats | float = 1.0
) -> ca.MX:
    """The sparse matrix that has the sums of `values` at their (row, column)."""
    scatter = Scatter(rows, columns, shape)
    weights = np.broadcast_to(factors, rows.shape).ravel()
    total = sparse.csc_matrix((weights, (scatter.places, np.arange(rows.size))), (scatter.sparsity.nnz(), rows.size))
    return ca.MX(scatter.sparsity, ca.densify(ca.mtimes(ca.DM(total), ca.vec(values))))


class _StageFunctions(NamedTuple):
    """Of one stage's variables and slacks, and of its parameters, penalties and the cost's scale."""

    values: ca.Function
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function
    jacobian_entries: tuple[Indices, Indices]
    hessian_entries: tuple[Indices, Indices]


def _stage_functions(stage: Stage, soft: tuple[int, ...]) -> _StageFunctions:
    below, above, penalty, stiffness = (ca.SX.sym(name, len(soft)) for name in ("below", "above", "w", "q"))
    cost_scale = ca.SX.sym("cost_scale")
    y = ca.vertcat(stage.variables, below, above)
    p = ca.vertcat(stage.parameters, penalty, stiffness, cost_scale)
    limited = ca.SX(stage.constraints)
    if soft:
        limited[[row - stage.size for row in soft]] += below - above
    violations = ca.dot(penalty, below + above) + ca.dot(stiffness, below**2 + above**2)
    f = ca.densify(cost_scale * (ca.sumsqr(stage.residuals) + ca.sum1(stage.cost) + violations))
    g = column([stage.equations, limited])
    sigma = ca.SX.sym("sigma")
    lam = ca.SX.sym("lam", g.numel())
    jacobian = jacobian_of(g, y)
    hessian = ca.triu(ca.hessian(sigma * f + ca.dot(lam, g), y)[0])
    return _StageFunctions(
        ca.Function("values", [y, p], [f, g], {"cse": True}),
        ca.Function("gradient", [y, p], [f, ca.densify(ca.gradient(f, y))], {"cse": True}),
        ca.Function("jacobian", [y, p], [g, nonzeros(jacobian)], {"cse": True}),
        ca.Function("hessian", [y, p, sigma, lam], [nonzeros(hessian)], {"cse": True}),
        entries(jacobian.sparsity()),
        entries(hessian.sparsity()),
    )


class StagedNlp:
    """The NLP of a horizon. Derivatives are taken of one stage, and evaluated for all.

    Its variables are the distinct stage variables, then two slacks per soft row and stage: a soft row is
    lower <= c + below - above <= upper, and costs penalty (below + above) + stiffness (below^2 + above^2).
    """

    @one_at_a_time
    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        stage = horizon.stage
        self._soft = np.flatnonzero(horizon.soft)
        self._equations = int(stage.equations.numel())
        slacks = horizon.layout.max() + 1 + np.arange(horizon.length * 2 * self._soft.size)
        self.layout = np.hstack([horizon.layout, slacks.reshape(horizon.length, -1)])
        self.size = int(self.layout.max()) + 1
        self.nlp = self._build()

    def _build(self) -> Nlp:
        length = self.horizon.length
        layout = self.layout
        stage = self.horizon.stage.shared(_stage_functions, tuple(self._soft.tolist()))
        count = stage.values.numel_out(1)
        x = ca.MX.sym("x", self.size)
        all_p = ca.MX.sym("p", length * stage.values.numel_in(1))
        all_sigma = ca.MX.sym("sigma")
        all_lam = ca.MX.sym("lam", length * count)
        at = [x[layout.ravel().tolist()].reshape((-1, length)), all_p.reshape((-1, length))]

        costs, rows = stage.values.map(length)(*at)
        values = ca.Function("values", [x, all_p], [ca.sum2(costs), ca.vec(rows)])
        costs, slopes = stage.gradient.map(length)(*at)
        gradient = ca.densify(_assemble(slopes, layout, 0 * layout, (self.size, 1)))
        rows, slopes = stage.jacobian.map(length)(*at)
        i, j = stage.jacobian_entries
        all_jacobian = _assemble(
            slopes, i + count * np.arange(length)[:, None], layout[:, j], (length * count, self.size)
        )
        curvatures = stage.hessian.map(length)(*at, all_sigma, all_lam.reshape((-1, length)))
        i, j = stage.hessian_entries
        # Two stage variables may be the same variable: both mirrored entries then land on the diagonal.
        mirrored = np.where((i != j) & (layout[:, i] == layout[:, j]), 2.0, 1.0)
        first = np.minimum(layout[:, i], layout[:, j])
        second = np.maximum(layout[:, i], layout[:, j])
        all_hessian = _assemble(curvatures, first, second, (self.size, self.size), mirrored)
        return Nlp(
            values,
            ca.Function("gradient", [x, all_p], [ca.sum2(costs), gradient]),
            ca.Function("jacobian", [x, all_p], [ca.vec(rows), all_jacobian]),
            ca.Function("hessian", [x, all_p, all_sigma, all_lam], [all_hessian]),
        )

    def parameters(self) -> Floats:
        horizon = self.horizon
        scale = np.full((horizon.length, 1), horizon.cost_scale)
        return np.hstack(
            [horizon.parameters, horizon.penalty[:, self._soft], horizon.stiffness[:, self._soft], scale]
        ).ravel()

    def limits(self, state: Floats) -> Limits:
        horizon = self.horizon
        size = self.horizon.stage.size
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        np.maximum.at(lower, horizon.layout, horizon.lower[:, :size])
        np.minimum.at(upper, horizon.layout, horizon.upper[:, :size])
        lower[self.layout[:, size:]] = 0.0
        upper[self.layout[:, size:]] = np.where(np.tile(horizon.is_soft[:, self._soft], 2), np.inf, 0.0)
        lower[: state.size] = upper[: state.size] = state
        zeros = np.zeros((horizon.length, self._equations))
        rows = [np.hstack([zeros, limit[:, size:]]).ravel() for limit in (horizon.lower, horizon.upper)]
        return Limits(lower, upper, *rows)

    def _values(self, plan: Floats) -> tuple[float, Floats]:
        """The scaled cost and the constraints [stage, row] of a plan, with no slack."""
        x = np.zeros(self.size)
        x[self.horizon.layout] = plan
        cost, rows = self.nlp.values(x, self.parameters())
        return float(cost), rows.full().reshape(len(plan), -1)[:, self._equations :]

    def rows(self, plan: Floats) -> Floats:
        """The values of all that can have limits."""
        return np.hstack([plan, self._values(plan)[1]])

    def cost(self, plan: Floats, penalty: Floats) -> float:
        """With these penalties on the violations."""
        horizon = self.horizon
        excess = self.horizon.violations(self.rows(plan))
        violations = float(((penalty + horizon.stiffness * excess) * excess).sum())
        return self._values(plan)[0] / horizon.cost_scale + violations

    def start(self, plan: Floats, duals: Duals | None, state: Floats) -> tuple[Floats, tuple[Floats, Floats] | None]:
        """IPOPT's variables and multipliers. In a warm start, the slacks have those that suit the plan."""
        horizon = self.horizon
        size = horizon.stage.size
        x = np.zeros(self.size)
        x[horizon.layout] = plan
        x[: state.size] = state
        if duals is None:
            return x, None
        x_duals = np.bincount(horizon.layout.ravel(), duals.rows[:, :size].ravel(), self.size).astype(float)
        if (soft := self._soft).size:
            values = self.rows(plan)[:, soft]
            slacks = np.fmax(np.hstack([horizon.lower[:, soft] - values, values - horizon.upper[:, soft]]), 0.0)
            prices = np.tile(horizon.penalty[:, soft], 2) + 2 * np.tile(horizon.stiffness[:, soft], 2) * slacks
            pull = np.hstack([duals.rows[:, soft], -duals.rows[:, soft]])
            x[self.layout[:, size:]] = slacks
            x_duals[self.layout[:, size:]] = np.minimum(-horizon.cost_scale * prices - pull, 0.0)
        return x, (x_duals, np.hstack([duals.equations, duals.rows[:, size:]]).ravel())


def stage_duals(horizon: Horizon, x_duals: Floats, g_duals: Floats) -> Duals:
    """From IPOPT's multipliers of the variables and of the constraints."""
    equations = int(horizon.stage.equations.numel())
    by_stage = g_duals.reshape(horizon.length, -1)
    rows = np.hstack([x_duals[horizon.layout], by_stage[:, equations:]])
    rows[np.isinf(horizon.lower) & np.isinf(horizon.upper)] = 0.0  # copies of a variable with limits
    return Duals(by_stage[:, :equations], rows)
