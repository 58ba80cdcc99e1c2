"""The initial state, where the model gives it by equations at its first time point."""

import casadi as ca
import numpy as np

from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.consistent_points.block_triangular import first_root
from pyomo_nmpc.model.expressions.graph import Emitter, Graph
from pyomo_nmpc.model.structure.degrees_of_freedom import defects
from pyomo_nmpc.solvers.newton import relative_residuals
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take


def solve_first_point(
    graph: Graph,
    equations: dict[str, int],
    values: dict[str, float],
    fixed: set[str],
    states: list[str],
    bounds: dict[str, tuple[float, float]],
) -> dict[str, float]:
    """The values of the variables that the first slice determines, if a state is among them.

    This honours `x[0] == 1`, a measured algebraic fixed in place of a state, and a steady start.
    """
    names = list(graph.names_in(equations.values()))
    symbols = ca.SX.sym("v", len(names))
    emit = Emitter(graph, dict(zip(names, ca.vertsplit(symbols), strict=False)).__getitem__)
    residual = column([emit(node) for node in equations.values()])
    free = np.flatnonzero([name not in fixed for name in names])
    incidence = pattern(ca.jacobian_sparsity(residual, symbols))[:, free]
    undetermined = defects(incidence).free_variables
    unknown = free[~undetermined]
    determined = sorted({names[i] for i in unknown}.intersection(states))
    if not determined:
        return {}
    uses_open = incidence[:, undetermined].sum(axis=1) > 0
    rows = np.flatnonzero(~uses_open & (incidence.sum(axis=1) > 0))
    system = Differentiable(symbols, take(residual, rows))
    point = np.array([values[name] for name in names])
    scale = np.maximum(np.abs(point), 1.0)
    lower, upper = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names]).T
    if relative_residuals(system, point, scale).max() < 1e-12:
        return {names[i]: float(point[i]) for i in unknown}
    root, found = first_root(system, point, unknown, scale, (lower, upper))
    if not found:
        worst = list(equations)[rows[np.argmax(relative_residuals(system, root, scale))]]
        raise ModelError(
            f"The initial conditions of {listing(determined)} have no solution near the model's values; "
            f"'{worst}' is violated most. Correct them, or fix these states at the first time point."
        )
    return {names[i]: float(root[i]) for i in unknown}
