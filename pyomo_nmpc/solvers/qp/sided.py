"""A least-distance problem in the form that the interior-point method takes: one row of length 1 for each side."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.qp.interior_point import InteriorPoint, Sides, Unsolved

_TOLERANCE = 1e-9


class Blocks(NamedTuple):
    """How the scenarios share the entries of e, as `InteriorPoint` needs it."""

    owners: Indices  # the scenario of each row
    widths: list[int]
    branches: int = 1


def ranks_within(groups: Indices, keys: Indices) -> Indices:
    """The place of each entry within its group, by rising key."""
    order = np.lexsort((keys, groups))
    ranks = np.empty(groups.size, dtype=np.int64)
    ranks[order] = np.arange(groups.size) - np.searchsorted(groups[order], groups[order])
    return ranks


class Sided:
    """The arguments are those of a `LeastDistance`."""

    def __init__(self, normals: Floats, table: Floats, penalty: Floats, stiffness: Floats, blocks: Blocks) -> None:
        self._table = table
        self._penalty = penalty
        self._stiffness = stiffness
        self._is_soft = penalty + stiffness > 0
        owners, widths, branches = blocks
        lengths = np.linalg.norm(normals, axis=0)
        self._fixed = lengths <= 1e-13 * lengths.max()  # no control moves these
        ranks = ranks_within(owners, owners)
        matrices = np.zeros((branches ** (len(widths) - 1), ranks.max() + 1, len(normals)))
        matrices[owners, ranks] = (normals / np.where(self._fixed, np.inf, lengths)).T
        upper, rows = np.nonzero(np.isfinite(table[1:]) & ~self._fixed)
        linear = np.where(self._is_soft, penalty * lengths, np.inf)
        place = owners * matrices.shape[1] + ranks
        sides = Sides(place[rows], 2.0 * upper - 1, lengths[rows], linear[rows], (2 * stiffness * lengths**2)[rows])
        self._solver = InteriorPoint(matrices, sides, widths, branches)
        self._sides = sides
        self._rows = rows

    def solve(self, likely: Floats | None = None) -> tuple[Floats, Floats] | None:
        """e [scenario, entry] and the multipliers; None if the rows conflict. `likely` guesses the latter's signs."""
        solver = self._solver
        sides = self._sides
        rows = self._rows
        values, lower, upper = self._table
        excess = np.where(self._fixed, values - np.clip(values, lower, upper), 0.0)
        if (np.abs(excess) > _TOLERANCE)[~self._is_soft].any():
            return None
        if not np.isfinite(values).all() or not rows.size:
            raise Unsolved
        limits = sides.sign * (np.where(sides.sign > 0, upper[rows], lower[rows]) - values[rows]) / sides.length
        if not solver.solve(limits, None if likely is None else likely[rows] == sides.sign):
            return None
        duals = np.bincount(rows, sides.sign * solver.duals / sides.length, values.size)
        return solver.free, duals + np.sign(excess) * self._penalty + 2 * self._stiffness * excess
