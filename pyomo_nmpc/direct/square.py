"""Square systems, as in the initialization of a flowsheet, on which IPOPT has failed."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.direct.nlp import BlockNlp, Sizes
from pyomo_nmpc.model.consistent_points.block_triangular import first_root
from pyomo_nmpc.solvers.ipopt import NlpResult
from pyomo_nmpc.solvers.ipopt.nlp import STATUS
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import take

_ROUNDING = 1e-13  # of the sum of an equation's terms
_FEW = 30  # iterations; whoever allows no more wants no further search


def rescued(problem: BlockNlp, result: NlpResult, sizes: Sizes, tolerance: float) -> NlpResult:
    """What is solved to rounding is solved. Otherwise Newton's method tries, which no poor scaling misleads."""
    own = problem.limits
    rows, unknown = np.flatnonzero(own.g_lower == own.g_upper), np.flatnonzero(own.x_lower < own.x_upper)
    if rows.size != unknown.size:
        return result
    x = ca.SX.sym("x", own.x_lower.size)
    constraints = Differentiable(x, problem.expressions(x)[1])

    def is_root(point: Floats) -> bool:
        values, terms = constraints(point), abs(constraints.jacobian(point)) @ np.abs(point)
        excess = np.maximum(own.g_lower - values, values - own.g_upper)
        return bool((excess <= np.fmax(_ROUNDING * np.where(terms < np.inf, terms, 0), tolerance * sizes.g)).all())

    if is_root(result.x):
        return NlpResult(**vars(result) | {"code": STATUS[1]})
    if problem.objectives or "Time" in result.code or (result.interrupted and result.iterations < _FEW):
        return result
    equations = Differentiable(x, take(constraints.expression, rows) - own.g_lower[rows].reshape(-1, 1))
    guess = np.clip(problem.guess(), own.x_lower, own.x_upper)
    with np.errstate(all="ignore"):
        root, _ = first_root(equations, guess, unknown, np.maximum(np.abs(guess), sizes.x), (own.x_lower, own.x_upper))
        root = np.clip(root, own.x_lower, own.x_upper)
        if not is_root(root):
            return result
    return NlpResult(root, constraints(root), 0.0, 0 * root, 0 * result.g, STATUS[6], result.iterations)
