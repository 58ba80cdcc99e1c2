"""The steady state of least cost, as an NLP."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.formulation.cost.objective import Objective, cost_scale
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import equation_scales, expression_scale
from pyomo_nmpc.solvers import ipopt
from pyomo_nmpc.solvers.staged import ELASTIC, KEPT
from pyomo_nmpc.solvers.symbolic.matrices import column, take

# Of the distance from nominal, against a scaled cost of 100 or more: it decides only what the cost leaves open.
# An input's distance is a share of its range, if it has one, so that its unit plays no part.
_INPUT_PULL = 1e-6
_STATE_PULL = 1e-8


class SteadyProblem:
    """min cost subject to F(0, x, z, u, d, p) = 0 and the limits that hold along a horizon."""

    def __init__(self, dae: Dae, objective: Objective, limits: Limits) -> None:
        self._dae = dae
        self.objective = objective
        self.limits = limits
        layout = dae.layout
        self._free = np.arange(layout.states.start, layout.inputs.stop)
        scale = dae.scale[self._free]
        rows = limits.steady_rows()
        count = len(objective.tracked)
        squared = objective.norms[0] == 2
        # Absolute values are rows too, as their own limits are 0.
        self._row_scales = np.concatenate(
            [
                [expression_scale(dae, row.expression) for row in rows],
                [scale for _, scale in objective.absolute],
                objective.scales[: 0 if squared else count],
            ]
        )
        free = ca.SX.sym("free", self._free.size)
        outside = ca.SX.sym("outside", len(dae.names) - layout.inputs.stop)
        below, above, penalty, stiffness = (
            ca.SX.sym(name, self._row_scales.size) for name in ("below", "above", "w", "q")
        )
        factor = ca.SX.sym("cost_scale")
        point = ca.vertcat(ca.SX.zeros(layout.rates.stop), free * scale, outside)

        def at(expressions: list[ca.SX]) -> ca.SX:
            return dae.function(expressions)(point)

        errors = at(objective.tracked) - objective.targets
        cost = ca.sumsqr(take(objective.roots, slice(0, count)) * errors) * squared + ca.sum1(at(objective.smooth))
        cost += ca.dot(penalty, below + above) + ca.dot(stiffness, below**2 + above**2)
        pull = ca.SX.sym("pull", self._free.size)
        cost = factor * cost + ca.sum1(pull * (free - dae.nominal[self._free] / scale) ** 2)
        limited = at([*(row.expression for row in rows), *(term for term, _ in objective.absolute)])
        limited = column([limited, *[errors] * (not squared)]) / self._row_scales + below - above
        constraints = column([at([dae.residual]) / equation_scales(dae, np.inf), limited])
        parameters = ca.vertcat(outside, objective.symbols, penalty, stiffness, factor, pull)
        nlp = ipopt.Nlp.from_expressions(ca.vertcat(free, below, above), parameters, cost, constraints)
        self._ipopt = ipopt.Ipopt(nlp, "embedded", {"tol": 1e-10})
        self._start = np.append(dae.nominal[self._free] / scale, np.zeros(2 * self._row_scales.size))
        self.point = dae.nominal  # the last optimum
        self.last: tuple[Floats, Floats, Floats] | None = None  # the variables, and both kinds of multipliers

    def solve(self, outside: Floats, setpoints: Floats, sample_time: float = 1.0) -> Floats:
        """The optimal point, for the values `outside` of the disturbances, parameters and clock."""
        dae = self._dae
        objective = self.objective
        rows = self.limits.steady_rows()
        weights = objective.weights
        factor = cost_scale(objective.curvature(objective.weights) / sample_time)
        prices, sides = np.zeros((2, 2, self._row_scales.size))
        prices[0, len(rows) :] = np.append(np.ones(len(objective.absolute)), weights)[: prices.shape[1] - len(rows)]
        for i, row in enumerate(rows):
            prices[:, i] = (row.soft or 0.0, row.quadratic or 0.0)
            sides[:, i] = self.limits.steady_sides(row)
        prices = prices * self._row_scales ** np.array([[1], [2]])
        sides = sides / self._row_scales
        given = np.concatenate([outside, setpoints, np.sqrt(weights)])
        result = self._solved(given, prices, sides, factor)
        ranks = np.pad([row.rank or 0 for row in rows], (0, sides.shape[1] - len(rows)))
        for rank in np.unique(ranks[ranks > 0])[::-1] if not result.ok else ():
            of_rank = ranks == rank
            below = (ranks > 0) & (ranks < rank)
            lifted = np.where(below, [[-np.inf], [np.inf]], sides)
            if not (result := self._solved(given, prices + [[ELASTIC / factor], [0]] * of_rank, lifted, factor)).ok:
                break
            sides[:, of_rank] += (np.array([[-1], [1]]) * (result.x[self._free.size :].reshape(2, -1) + KEPT))[
                :, of_rank
            ]
        point = np.concatenate(
            [np.zeros(dae.layout.rates.stop), result.x[: self._free.size] * dae.scale[self._free], outside]
        )
        if not result.ok:
            raise SolveError(f"No steady state keeps the constraints ({result.status}): {self._blame(result, point)}.")
        self.point = point
        self.last = (result.x, result.x_duals, result.g_duals)
        return point

    def _solved(self, given: Floats, prices: Floats, sides: Floats, factor: float) -> ipopt.NlpResult:
        """`prices` has the rows' penalties and stiffnesses, and `sides` their limits."""
        lower, upper = ((bounds / self._dae.scale)[self._free] for bounds in self.limits.variable_bounds())
        ranges = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
        pull = np.where(self._free < self._dae.layout.inputs.start, _STATE_PULL, _INPUT_PULL / ranges**2)
        parameters = np.concatenate([given, *prices, [factor], pull])
        zeros = np.zeros((2, self._dae.residual.numel()))
        slacks = np.tile(np.where(prices.any(axis=0), np.inf, 0.0), 2)
        limits = ipopt.Limits(
            np.append(lower, np.zeros(slacks.size)), np.append(upper, slacks), *np.hstack([zeros, sides])
        )
        result = None if self.last is None else self._ipopt.solve(self.last[0], parameters, limits, self.last[1:])
        return result if result is not None and result.ok else self._ipopt.solve(self._start, parameters, limits)

    def _blame(self, result: ipopt.NlpResult, point: Floats) -> str:
        dae = self._dae
        rows = self.limits.steady_rows()
        internal = indices(dae.layout.internal)
        names = [f"the bound on '{dae.names[i]}'" for i in internal] + [f"the {row.key}" for row in rows]
        duals = np.abs(np.append(result.x_duals[: internal.size], result.g_duals[dae.residual.numel() :]))[: len(names)]
        blamed = result.infeasible and duals.max() > 1e-6
        return f"{names[np.argmax(duals)]} is most in the way" if blamed else dae.worst_equation(point)
