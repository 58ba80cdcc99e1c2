"""Numerical rank: equations that look independent may not be."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.structure.degrees_of_freedom import defects
from pyomo_nmpc.solvers.newton import nearest_root

SINGULAR = 1e-11  # the least singular value, after equilibration, below which equations are dependent
ILL_CONDITIONED = 1e-8  # and below which they nearly are


def dependent_rows(matrix: sparse.sparray, threshold: float) -> Indices:
    """The rows of a square matrix that nearly cancel, most involved first; none if it is regular.

    Only the diagonal blocks of its block triangular form count: a long chain may amplify, and still be regular.
    """
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    matching = maximum_bipartite_matching(matrix, perm_type="column")
    if (matching < 0).any():
        return np.flatnonzero(defects(matrix).surplus_equations)
    entries = matrix[:, matching].tocoo()
    block = connected_components(entries, connection="strong")[1]
    inside = block[entries.row] == block[entries.col]
    rows = entries.row[inside]
    columns = entries.col[inside]
    values = entries.data[inside]
    for _ in range(20):
        for side in (rows, columns):
            values = values / np.sqrt(np.bincount(side, values**2))[side]
    random = np.random.default_rng(0)
    values = values * (1 + 1e-14 * random.standard_normal(values.size))  # SuperLU stops at an exact zero
    factors = splu(sparse.csc_array((values, (rows, columns)), shape=matrix.shape))
    left = random.standard_normal(matching.size)
    for _ in range(3):
        right = factors.solve(left)
        left = factors.solve(right / np.linalg.norm(right), "T")
        growth = np.linalg.norm(left)
        left /= growth
    if growth * threshold < 1:
        return indices([])
    order = np.argsort(-np.abs(left), kind="stable")
    return order[np.abs(left[order]) > 1e-3 * np.abs(left).max()]


def dependent_equations(dae: Dae, point: Floats, threshold: float = SINGULAR) -> list[str]:
    """The equations that fail to determine the rates and algebraics at `point`."""
    unknown = dae.layout.dependent
    jacobian = dae.equations.jacobian(point)[:, unknown]
    # Equilibration may stall from a bad start, and any scaling that shows the matrix regular is proof.
    if not np.isfinite(jacobian.data).all() or not dependent_rows(jacobian, threshold).size:
        return []
    return [dae.equation_names[i] for i in dependent_rows(jacobian * dae.scale[unknown], threshold)]


def nudged(dae: Dae, point: Floats) -> Floats:
    """A point nearby at which nothing is special. Values move away from the nearer bound."""
    step = 1e-3 * dae.scale * np.random.default_rng(0).uniform(0.5, 1, point.size)
    return point + np.where(point + step > dae.upper, -step, step)


def check_rank(dae: Dae, *, consistent: bool) -> list[str]:
    """Raise if the equations are singular all around the nominal point; else name those that are so just there."""
    if not (weak := dependent_equations(dae, dae.nominal, ILL_CONDITIONED)):
        return []
    at_start = dependent_equations(dae, dae.nominal)
    near = nudged(dae, dae.nominal)
    if at_start and (everywhere := dependent_equations(dae, near)):
        raise singular(everywhere)
    # They may still be singular wherever they hold. If they tie the states, those must move to get there.
    for unknown in (dae.layout.dependent, np.arange(dae.layout.inputs.start)) if consistent else ():
        root, found = nearest_root(dae.equations, near, unknown, dae.scale)
        if found and dependent_equations(dae, root):
            raise singular(at_start or weak)
    return at_start


def singular(equations: list[str]) -> ModelError:
    return ModelError(
        f"The model is numerically singular: {listing(equations)} depend on each other, though their pattern does "
        "not show it. Replace a redundant one, or write the constraint that they hide as an equation of its own. "
        "If the index was reduced, other states= may help."
    )
