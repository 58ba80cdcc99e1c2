"""A root from poor guesses, such as those of a flowsheet that was never initialized."""

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.model.structure.blocks import blocks_by_level
from pyomo_nmpc.solvers.newton import find_root, newton, outside, solves
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import pattern, take

_MOST_STEPS = 300  # each takes time in proportion to the whole model


def first_root(
    equations: Differentiable, point: Floats, unknown: Indices, scale: Floats, bounds: tuple[Floats, Floats]
) -> tuple[Floats, bool]:
    """Like `find_root`; but if that finds none within the bounds, the equations are solved unit after unit."""
    if (
        equations.expression.numel() > unknown.size
        and (root := _redundant(equations, point, unknown, scale, bounds)) is not None
    ):
        return root, True
    root, found = find_root(equations, point, unknown, scale, bounds)
    if (found and not outside(root, scale, bounds)[unknown].any()) or unknown.size != equations.expression.numel():
        return root, found
    incidence = pattern(ca.jacobian_sparsity(equations.expression, equations.variables))[:, unknown]
    steps = list(_in_order(incidence))
    guess = point
    if not 1 < len(steps) <= _MOST_STEPS:
        return root, found
    for rows, columns in steps:
        part = Differentiable(equations.variables, take(equations.expression, rows))
        guess, solved = find_root(part, guess, unknown[columns], np.maximum(scale, np.abs(guess)), bounds)
        if not solved:
            return root, found
    if found and outside(guess, scale, bounds)[unknown].any():
        return root, True
    polished = newton(equations, guess, unknown, scale)
    return guess if polished is None else polished, True


def _redundant(
    equations: Differentiable, point: Floats, unknown: Indices, scale: Floats, bounds: tuple[Floats, Floats]
) -> Floats | None:
    """A root of more equations than unknowns, as where a flowsheet fixes both a level and a controller's output."""
    if solves(equations, point, point, scale):
        return point
    incidence = pattern(ca.jacobian_sparsity(equations.expression, equations.variables))[:, unknown]
    if ((rows := maximum_bipartite_matching(incidence, perm_type="row")) < 0).any():
        return None
    square = Differentiable(equations.variables, take(equations.expression, np.sort(rows)))
    root, found = first_root(square, point, unknown, scale, bounds)
    return root if found and solves(equations, root, point, scale) else None


def _in_order(incidence: sparse.csr_array) -> Iterator[tuple[Indices, Indices]]:
    """Rows and columns of the block triangular form; blocks that do not need each other come together."""
    for level in blocks_by_level(incidence):
        rows, columns = (np.concatenate(parts) for parts in zip(*level, strict=True))
        order = np.argsort(rows)
        yield rows[order], columns[order]
