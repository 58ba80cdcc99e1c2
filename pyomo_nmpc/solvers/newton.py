"""Sparse nonlinear equations: damped Newton, and IPOPT where Newton has no answer."""

import casadi as ca
import numpy as np
from scipy.sparse.linalg import splu

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.ipopt import Ipopt, Limits, Nlp
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import take

_TOLERANCE = 1e-10
_ROUNDING_FLOOR = 1e-6  # a step this small that cannot be improved is rounding noise
_RESIDUAL_TOLERANCE = 1e-8


def newton(equations: Differentiable, point: Floats, unknown: Indices, scale: Floats) -> Floats | None:
    """Solve a square system for the `unknown` entries of `point`; None if that fails.

    A step of length a is accepted when the next simplified step is shorter by 1 - a/4. This test
    (natural monotonicity) does not depend on how the equations are scaled.
    """
    guess, point = point, point.copy()
    residual = equations(point)
    for _ in range(60):
        if not residual.any():
            return point
        jacobian = equations.jacobian(point)[:, unknown]
        if not (np.isfinite(residual).all() and np.isfinite(jacobian.data).all()):
            return None
        try:
            factors = splu(jacobian)
        except RuntimeError:
            return None
        start = point[unknown]
        size = np.maximum(scale[unknown], np.abs(start))
        step = factors.solve(-residual)
        length = np.abs(step / size).max()
        for damping in 0.5 ** np.arange(20):
            point[unknown] = start + damping * step
            residual = equations(point)
            remaining = np.abs(factors.solve(residual) / size).max()
            if remaining <= (1 - damping / 4) * length:
                break
            if length <= _ROUNDING_FLOOR and np.isfinite(remaining):
                return point if _solves(equations, point, guess, scale) else None
        else:
            return None
        if remaining <= _TOLERANCE:
            point[unknown] -= factors.solve(residual)
            return point
    return None


def relative_residuals(equations: Differentiable, point: Floats, scale: Floats) -> Floats:
    """Each |residual| over its largest term, |dF_i/dv_j| scale_j; infinite where it is not a number."""
    residual = np.abs(equations(point))
    return np.where(np.isfinite(residual), residual / _largest_terms(equations, point, scale), np.inf)


def _largest_terms(equations: Differentiable, point: Floats, scale: Floats) -> Floats:
    terms = abs(equations.jacobian(point))
    terms.data = np.nan_to_num(terms.data, nan=0.0, posinf=0.0)
    largest = (terms * np.maximum(scale, np.abs(point))).max(axis=1).toarray().ravel()
    return np.where(largest > 0, largest, 1.0)


def _solves(equations: Differentiable, root: Floats, guess: Floats, scale: Floats) -> bool:
    """The terms at the guess count too: at the edge of a square root's domain any residual looks small."""
    terms = np.minimum(_largest_terms(equations, root, scale), 1e3 * _largest_terms(equations, guess, scale))
    return bool((np.abs(equations(root)) <= _RESIDUAL_TOLERANCE * terms).all())


def nearest_root(
    equations: Differentiable,
    point: Floats,
    unknown: Indices,
    scale: Floats,
    bounds: tuple[Floats, Floats] | None = None,
    weights: Floats | float = 1.0,
) -> tuple[Floats, bool]:
    """The root with the least weighted, scaled distance from `point`, and whether IPOPT found one.

    The equations may be singular, or fewer than the unknowns. On failure the point is the last iterate.
    """
    size = scale[unknown]
    free = ca.SX.sym("free", unknown.size)
    variables = ca.SX(point)
    variables[unknown.tolist()] = free * size
    residual = ca.substitute(equations.expression, equations.variables, variables)
    residual = residual / _largest_terms(equations, point, scale)
    live = np.flatnonzero(ca.which_depends(residual, free, 1, True))
    start = point[unknown] / size
    nlp = Nlp.from_expressions(free, ca.SX(0, 1), ca.sum1(weights * (free - start) ** 2), take(residual, live))
    lower, upper = bounds or (np.full(point.size, -np.inf), np.full(point.size, np.inf))
    zeros = np.zeros(live.size)
    limits = Limits(lower[unknown] / size, upper[unknown] / size, zeros, zeros)
    solver = Ipopt(nlp, "embedded", {"tol": 1e-11, "bound_relax_factor": 0.0})
    # A start of exactly zero is often a singular point, such as the origin of z**2 = x.
    result = solver.solve(np.where(start == 0, 1e-2, start), np.zeros(0), limits)
    root = point.copy()
    root[unknown] = result.x * size
    return root, _solves(equations, root, point, scale)


def find_root(
    equations: Differentiable,
    point: Floats,
    unknown: Indices,
    scale: Floats,
    bounds: tuple[Floats, Floats],
    weights: Floats | float = 1.0,
) -> tuple[Floats, bool]:
    """A root near `point`, inside the bounds if one is found there, and whether any was found."""
    square = unknown.size == equations.expression.numel()
    root = newton(equations, point, unknown, scale) if square else None
    if root is not None and not outside(root, scale, bounds)[unknown].any():
        return root, True
    bounded, found = nearest_root(equations, point, unknown, scale, bounds, weights)
    if found:
        return bounded, True
    if root is not None:
        return root, True
    unbounded, found = nearest_root(equations, point, unknown, scale, None, weights)
    return (unbounded, True) if found else (bounded, False)


def outside(point: Floats, scale: Floats, bounds: tuple[Floats, Floats]) -> np.ndarray:
    """Which entries violate their bounds by more than rounding."""
    margin = _RESIDUAL_TOLERANCE * scale
    return (point < bounds[0] - margin) | (point > bounds[1] + margin)
