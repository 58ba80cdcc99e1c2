"""Sparse nonlinear equations: damped Newton, and IPOPT where Newton has no answer."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.solvers.ipopt import Ipopt, Limits, Nlp
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import take

_TOLERANCE = 1e-10
_ROUNDING_FLOOR = 1e-6  # a step this small that cannot be improved is rounding noise
_MOST_DECADES = 15  # steps that are cut to a tenth of a variable that must stay positive
_MOST_STRIDES = 20  # of a continuation
_RESIDUAL_TOLERANCE = 1e-8
_DENSE = 50  # equations, up to which setting up a sparse matrix costs more than a dense factorization


def finite(matrix: sparse.csc_array) -> sparse.csc_array:
    """A copy with zeros for what is not finite."""
    matrix = matrix.copy()
    matrix.data[~np.isfinite(matrix.data)] = 0.0
    return matrix


def solver_of(matrix: sparse.csc_array, columns: Indices, scale: Floats) -> Callable[[Floats], Floats] | None:
    """b -> matrix[:, columns]^-1 b, for one b or several; None if that is singular or not finite.

    Each row is divided by its largest term at the unknowns' `scale`, so that no unit decides on the pivots.
    """
    if matrix.shape[0] <= _DENSE:
        dense = matrix.toarray()[:, columns]
        largest = (np.abs(dense) * scale).max(axis=1)
        if not (largest.all() and np.isfinite(largest).all()):
            return None
        factors, pivots, singular = dgetrf(dense / largest[:, None])
        return None if singular else lambda right: dgetrs(factors, pivots, (right.T / largest).T)[0]
    matrix, largest = matrix[:, columns], np.zeros(matrix.shape[0])
    if not np.isfinite(matrix.data).all():
        return None
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data) * np.repeat(scale, np.diff(matrix.indptr)))
    if not largest.all():
        return None
    matrix.data /= largest[matrix.indices]
    try:
        solve = splu(matrix).solve
    except RuntimeError:
        return None
    return lambda right: solve((right.T / largest).T)


def newton(
    equations: Differentiable, point: Floats, unknown: Indices, scale: Floats, positive: Flags | None = None
) -> Floats | None:
    """Solve a square system for the `unknown` entries of `point`; None if that fails.

    A step of length a is accepted when the next simplified step is shorter by 1 - a/4. This test
    (natural monotonicity) does not depend on how the equations are scaled. The unknowns that are to stay
    `positive` fall at most tenfold in a step.
    """
    guess = point
    point = point.copy()
    decades = 0
    residual = equations(point)
    for _ in range(60):
        if not residual.any():
            return point
        start = point[unknown]
        size = np.maximum(scale[unknown], np.abs(start))
        if not np.isfinite(residual).all() or (solve := solver_of(equations.jacobian(point), unknown, size)) is None:
            return None
        step = solve(-residual)
        length = np.abs(step / size).max()
        longest = 1.0 if positive is None else 0.9 / (-step[positive] / start[positive]).max(initial=0.9)
        if (decades := decades + (longest < 1)) > _MOST_DECADES:
            return None
        for damping in longest * 0.5 ** np.arange(20):
            point[unknown] = start + damping * step
            residual = equations(point)
            remaining = np.abs(solve(residual) / size).max()
            if remaining <= (1 - damping / 4) * length:
                break
            if length <= _ROUNDING_FLOOR and np.isfinite(remaining):
                return point if solves(equations, point, guess, scale) else None
        else:
            return None
        if remaining <= _TOLERANCE:
            point[unknown] -= solve(residual)
            return point
    return None


def continuation(
    equations: Differentiable, known: Floats, point: Floats, unknown: Indices, scale: Floats
) -> tuple[Floats, float]:
    """Follow the root `known` straight to the other entries of `point`: the last root, and its share of the way."""
    reached = 0.0
    stride = 0.25
    slope = point - known
    slope[unknown] = 0.0
    for _ in range(_MOST_STRIDES):
        stride = min(stride, 1 - reached)
        if (root := newton(equations, known + stride * slope, unknown, scale)) is None:
            stride /= 4
            continue
        known, slope, reached, stride = root, (root - known) / stride, reached + stride, 2 * stride
        if reached >= 1:
            result = point.copy()
            result[unknown] = root[unknown]
            return result, 1.0
    return known, reached


def relative_residuals(equations: Differentiable, point: Floats, scale: Floats) -> Floats:
    """Each |residual| over its largest term, |dF_i/dv_j| scale_j; infinite where it is not a number."""
    residual = np.abs(equations(point))
    return np.where(np.isfinite(residual), residual / _largest_terms(equations, point, scale), np.inf)


def _largest_terms(equations: Differentiable, point: Floats, scale: Floats) -> Floats:
    jacobian = equations.jacobian(point)
    slopes = np.nan_to_num(np.abs(jacobian.data), nan=0.0, posinf=0.0)
    largest = np.zeros(jacobian.shape[0])
    sizes = np.repeat(np.maximum(scale, np.abs(point)), np.diff(jacobian.indptr))
    np.fmax.at(largest, jacobian.indices, slopes * sizes)
    return np.where(largest > 0, largest, 1.0)


def solves(equations: Differentiable, root: Floats, guess: Floats, scale: Floats) -> bool:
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
    return root, solves(equations, root, point, scale)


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
