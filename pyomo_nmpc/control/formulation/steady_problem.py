"""The steady state of least cost, as an NLP."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.formulation.limits import Limits
from pyomo_nmpc.control.formulation.objective import Objective, cost_scale
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import equation_scales, expression_scale
from pyomo_nmpc.solvers import ipopt
from pyomo_nmpc.solvers.symbolic.matrices import column, take

# Of the distance from nominal, against a scaled cost of 100 or more: it decides only what the cost leaves open.
_INPUT_PULL, _STATE_PULL = 1e-6, 1e-8


class SteadyProblem:
    """min cost subject to F(0, x, z, u, d, p) = 0 and the limits that hold along a horizon."""

    def __init__(self, dae: Dae, objective: Objective, limits: Limits) -> None:
        self._dae, self.objective, self.limits = dae, objective, limits
        layout = dae.layout
        self._free = np.arange(layout.states.start, layout.inputs.stop)
        scale, rows = dae.scale[self._free], limits.steady_rows()
        self._row_scales = np.array([expression_scale(dae, row.expression) for row in rows])
        free, outside = ca.SX.sym("free", self._free.size), ca.SX.sym("outside", len(dae.names) - layout.inputs.stop)
        below, above, penalty = (ca.SX.sym(name, len(rows)) for name in ("below", "above", "penalty"))
        factor = ca.SX.sym("cost_scale")
        point = ca.vertcat(ca.SX.zeros(layout.rates.stop), free * scale, outside)

        def at(expressions: list[ca.SX]) -> ca.SX:
            return dae.function(expressions)(point)

        residuals = take(objective.roots, slice(0, len(objective.tracked))) * (
            at(objective.tracked) - objective.targets
        )
        cost = ca.sumsqr(residuals) + ca.sum1(at(objective.economic)) + ca.dot(penalty, below + above)
        pull = np.where(self._free < layout.inputs.start, _STATE_PULL, _INPUT_PULL)
        cost = factor * cost + ca.sum1(pull * (free - dae.nominal[self._free] / scale) ** 2)
        limited = at([row.expression for row in rows]) / self._row_scales + below - above
        constraints = column([at([dae.residual]) / equation_scales(dae, np.inf), limited])
        parameters = ca.vertcat(outside, objective.symbols, penalty, factor)
        nlp = ipopt.Nlp.from_expressions(ca.vertcat(free, below, above), parameters, cost, constraints)
        self._ipopt = ipopt.Ipopt(nlp, "embedded", {"tol": 1e-10})
        self._start = np.append(dae.nominal[self._free] / scale, np.zeros(2 * len(rows)))
        self.point = dae.nominal  # the last optimum
        self.last: tuple[Floats, Floats, Floats] | None = None  # the variables, and both kinds of multipliers

    def solve(self, outside: Floats, setpoints: Floats, sample_time: float = 1.0) -> Floats:
        """The optimal point, for the values `outside` of the disturbances, parameters and clock."""
        dae, objective, rows = self._dae, self.objective, self.limits.steady_rows()
        soft = np.array([row.soft or 0.0 for row in rows]) * self._row_scales
        factor = cost_scale(objective.curvature() / sample_time)
        parameters = np.concatenate([outside, setpoints, np.sqrt(objective.weights), soft, [factor]])
        lower, upper = ((bounds / dae.scale)[self._free] for bounds in self.limits.variable_bounds())
        zeros = np.zeros(dae.residual.numel())
        limits = ipopt.Limits(
            np.append(lower, np.zeros(2 * len(rows))),
            np.append(upper, np.tile(np.where(soft > 0, np.inf, 0.0), 2)),
            np.append(zeros, np.array([row.lower for row in rows]) / self._row_scales),
            np.append(zeros, np.array([row.upper for row in rows]) / self._row_scales),
        )
        result, last = None, self.last
        if last is not None:
            result = self._ipopt.solve(last[0], parameters, limits, last[1:])
        if result is None or not result.ok:
            result = self._ipopt.solve(self._start, parameters, limits)
        point = np.concatenate(
            [np.zeros(dae.layout.rates.stop), result.x[: self._free.size] * dae.scale[self._free], outside]
        )
        if not result.ok:
            raise SolveError(f"No steady state keeps the constraints ({result.status}): {self._blame(result, point)}.")
        self.point, self.last = point, (result.x, result.x_duals, result.g_duals)
        return point

    def _blame(self, result: ipopt.NlpResult, point: Floats) -> str:
        dae, rows = self._dae, self.limits.steady_rows()
        internal = indices(dae.layout.internal)
        names = [f"the bound on '{dae.names[i]}'" for i in internal] + [f"the {row.kind} '{row.name}'" for row in rows]
        duals = np.abs(np.append(result.x_duals[: internal.size], result.g_duals[dae.residual.numel() :]))
        blamed = result.infeasible and duals.max() > 1e-6
        return f"{names[np.argmax(duals)]} is most in the way" if blamed else dae.worst_equation(point)
