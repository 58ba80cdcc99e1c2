"""Which unknowns of a square system of equations are computed from which others."""

import graphlib
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from pyomo_nmpc.arrays import Indices


class Block(NamedTuple):
    """Equations that must be solved together, and the unknowns that they determine."""

    rows: Indices
    columns: Indices


def blocks_by_level(incidence: sparse.csr_array) -> list[list[Block]]:
    """The block triangular form: each block needs only those of earlier levels. Empty if there is no such form."""
    matching = maximum_bipartite_matching(incidence, perm_type="column")
    if (matching < 0).any():
        return []
    needs = incidence[:, matching].tocoo()
    count, block = connected_components(needs, connection="strong")
    order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter(dict.fromkeys(range(count), ()))
    for later, earlier in zip(block[needs.row].tolist(), block[needs.col].tolist(), strict=True):
        if later != earlier:
            order.add(later, earlier)
    rows = np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1])
    levels = []
    order.prepare()
    while ready := order.get_ready():
        levels.append([Block(rows[i], matching[rows[i]]) for i in ready])
        order.done(*ready)
    return levels
