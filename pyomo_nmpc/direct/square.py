"""Square systems, as in the initialization of a flowsheet, on which IPOPT stalls or fails."""

import dataclasses
import functools
from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.direct.nlp import BlockNlp, Sizes
from pyomo_nmpc.direct.scaled_solver import Duals, ScaledSolver
from pyomo_nmpc.model.consistent_points.block_triangular import first_root
from pyomo_nmpc.solvers.ipopt import NlpResult
from pyomo_nmpc.solvers.ipopt.nlp import STATUS
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import take

_ROUNDING = 1e-13  # of the sum of an equation's terms
_MOST = 3000  # iterations, by default
_FEW = 30  # iterations; whoever allows no more wants no further search


def solved(problem: BlockNlp, solver: ScaledSolver, sizes: Sizes, duals: Duals, options: dict[str, Any]) -> NlpResult:
    """What is solved to rounding is solved. Otherwise Newton's method tries, which no poor scaling misleads."""
    square = _Square(problem, sizes, options.get("tol", 1e-8))
    guess = problem.guess()
    if square.rows.size != square.unknown.size:
        result = _restarted(solver, solver.solve(guess, sizes, duals), sizes, options)
        return _with_adaptive_barrier(solver, result, guess, sizes, options)
    # Where rounding keeps IPOPT from its tolerance, it would go on for thousands of iterations.
    cut_short = options.get("max_iter", np.inf) > _FEW
    result = solver.solve(guess, sizes, duals, _FEW if cut_short else None)
    if cut_short and result.code == STATUS[-1] and not square.is_root(result.x):
        result = solver.solve(guess, sizes, duals)
    if result.ok:
        return result
    if square.is_root(result.x):
        return dataclasses.replace(result, code=STATUS[1])
    if problem.objectives or "Time" in result.code or (result.interrupted and result.iterations < _FEW):
        return result
    if (root := square.root(guess)) is None:
        return result
    return NlpResult(root, square.constraints(root), 0.0, 0 * root, 0 * result.g, STATUS[6], result.iterations)


def _restarted(solver: ScaledSolver, result: NlpResult, sizes: Sizes, options: dict[str, Any]) -> NlpResult:
    """Across a barely smoothed kink, as at a dew point, the multipliers may blow up though the point is good."""
    left = options.get("max_iter", _MOST) - result.iterations
    if result.code != STATUS[-3] or left < 1 or not np.isfinite(result.x).all():
        return result
    again = solver.solve(result.x, sizes, None, left)
    return again if again.ok else result


def _with_adaptive_barrier(
    solver: ScaledSolver, result: NlpResult, guess: Floats, sizes: Sizes, options: dict[str, Any]
) -> NlpResult:
    """Complementarity conditions leave next to no interior, in which the default barrier may get stuck."""
    left = options.get("max_iter", _MOST) - result.iterations
    if result.code != STATUS[-2] or left < 1 or "mu_strategy" in options:
        return result
    solver.add_options({"mu_strategy": "adaptive"})
    again = solver.solve(guess, sizes, None, left)
    return again if again.ok else result


class _Square:
    def __init__(self, problem: BlockNlp, sizes: Sizes, tolerance: float) -> None:
        self._problem = problem
        self._sizes = sizes
        self._tolerance = tolerance
        limits = problem.limits
        self.rows = np.flatnonzero(limits.g_lower == limits.g_upper)
        self.unknown = np.flatnonzero(limits.x_lower < limits.x_upper)
        self._x = ca.SX.sym("x", limits.x_lower.size)

    @functools.cached_property
    def constraints(self) -> Differentiable:
        return Differentiable(self._x, self._problem.expressions(self._x)[1])

    def is_root(self, point: Floats) -> bool:
        limits = self._problem.limits
        values = self.constraints(point)
        terms = abs(self.constraints.jacobian(point)) @ np.abs(point)
        allowed = np.fmax(_ROUNDING * np.where(terms < np.inf, terms, 0), self._tolerance * self._sizes.g)
        return bool((np.maximum(limits.g_lower - values, values - limits.g_upper) <= allowed).all())

    def root(self, guess: Floats) -> Floats | None:
        limits = self._problem.limits
        residual = take(self.constraints.expression, self.rows) - limits.g_lower[self.rows].reshape(-1, 1)
        equations = Differentiable(self._x, residual)
        bounds = (limits.x_lower, limits.x_upper)
        guess = np.clip(guess, *bounds)
        with np.errstate(all="ignore"):
            root, _ = first_root(equations, guess, self.unknown, np.maximum(np.abs(guess), self._sizes.x), bounds)
            root = np.clip(root, *bounds)
            return root if self.is_root(root) else None
