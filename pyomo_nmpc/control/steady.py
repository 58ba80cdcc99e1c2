"""The best steady state: the economic layer above a tracking controller, and the target of terminal costs."""

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.limits import Limits
from pyomo_nmpc.control.formulation.objective import Objective, cost_scale
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.scaling import equation_scales, expression_scale
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import Values
from pyomo_nmpc.solvers import ipopt
from pyomo_nmpc.solvers.symbolic.matrices import column, take

# Of the distance from nominal, against a scaled cost of 100 or more: it decides only what the cost leaves open.
_INPUT_PULL, _STATE_PULL = 1e-6, 1e-8


class SteadyProblem:
    """min cost subject to F(0, x, z, u, d, p) = 0 and the limits that hold along a horizon."""

    def __init__(self, system: System, objective: Objective, limits: Limits) -> None:
        self._dae, self._objective, self._limits = system._dae, objective, limits
        dae, layout = self._dae, self._dae.layout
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
        self.last: tuple[Floats, Floats, Floats] | None = None  # the variables, and both kinds of multipliers

    def solve(self, outside: Floats, setpoints: Floats, sample_time: float = 1.0) -> Floats:
        """The optimal point, for the values `outside` of the disturbances, parameters and clock."""
        dae, objective, rows = self._dae, self._objective, self._limits.steady_rows()
        soft = np.array([row.soft or 0.0 for row in rows]) * self._row_scales
        factor = cost_scale(objective.curvature() / sample_time)
        parameters = np.concatenate([outside, setpoints, np.sqrt(objective.weights), soft, [factor]])
        lower, upper = ((bounds / dae.scale)[self._free] for bounds in self._limits.variable_bounds())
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
        self.last = (result.x, result.x_duals, result.g_duals)
        return point

    def _blame(self, result: ipopt.NlpResult, point: Floats) -> str:
        dae, rows = self._dae, self._limits.steady_rows()
        internal = indices(dae.layout.internal)
        names = [f"the bound on '{dae.names[i]}'" for i in internal] + [f"the {row.kind} '{row.name}'" for row in rows]
        duals = np.abs(np.append(result.x_duals[: internal.size], result.g_duals[dae.residual.numel() :]))
        blamed = result.infeasible and duals.max() > 1e-6
        return f"{names[np.argmax(duals)]} is most in the way" if blamed else dae.worst_equation(point)


class SteadyStateOptimizer:
    """Finds the steady state of least cost, by IPOPT from the last optimum.

    As `Tracking(setpoints=optimizer, weights=...)` it hands its optimum to a controller, whenever the
    controller's disturbances or parameters change.

    Args:
        system: The model; its inputs are the decisions.
        cost: Usually `Economic`. A `Tracking` cost finds the steady state nearest to its setpoints.
        constraints: As for a `Controller`, besides the model's own. Rate limits and those at the end play no part.
    """

    __slots__ = ("_limits", "_objective", "_point", "_problem", "_system")

    def __init__(self, system: System, *, cost: Cost | Sequence[Cost], constraints: Iterable[Constraint] = ()) -> None:
        checks.instance(system, System, "system", "a System, such as System(model, inputs=[...])")
        self._system, self._point = system, system._dae.nominal
        self._objective, self._limits = Objective(system, cost, 1.0), Limits(system, constraints)
        self._problem = SteadyProblem(system, self._objective, self._limits)

    @property
    def system(self) -> System:
        """The model."""
        return self._system

    def solve(self, disturbances: Values | None = None, *, parameters: Values | None = None) -> pd.Series:
        """All variables at the optimum. Raises `SolveError` if there is none.

        Args:
            disturbances: Their values; what is not given keeps its last one.
            parameters: Likewise.
        """
        dae, point, assign = self._system._dae, self._point.copy(), self._system._vocabulary.assign
        assign(point, disturbances, "disturbances", dae.layout.disturbances)
        assign(point, parameters, "parameters", dae.layout.parameters)
        setpoints = self._objective.setpoints.at(np.array([dae.start_time]))[0]
        self._point = self._problem.solve(point[dae.layout.inputs.stop :], setpoints)
        return pd.Series(dae.report(self._point), list(dae.reported))
