"""The QP of a horizon that branches. Its e is [scenario, entry]: what scenarios share stands in each of them."""

import functools
from collections.abc import Callable

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.solvers.kernels.simd import LANES, padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.interior_point import InteriorPoint, Sides, Unsolved
from pyomo_nmpc.solvers.qp.least_distance import LeastDistance
from pyomo_nmpc.solvers.qp.reduction import Riccati
from pyomo_nmpc.solvers.staged import Horizon

_ROWS_AT_ONCE = 32  # in each scenario
_DENSE_WORK = 1e8  # entries of e times rows squared, up to which an active-set method on the dense matrix is faster
_TOLERANCE = 1e-9


class TreeRiccati(Riccati):
    """The costs to go of siblings are summed before their common controls are eliminated (Frison et al. 2017)."""

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        assert horizon.tree is not None
        self.tree = tree = horizon.tree
        self._depths, controls = np.flatnonzero(~horizon.chain.held), horizon.stage.control_size
        self._choosing = tree.paths[:, self._depths]
        owners = np.unique(tree.leader[self._choosing], return_inverse=True)[1].reshape(*self._choosing.shape, 1)
        self.places = (controls * owners + np.arange(controls)).reshape(len(owners), -1)  # among the distinct entries
        levels = np.searchsorted(tree.splits, self._depths)
        self.sides = np.zeros(horizon.lower.shape)  # at which each row was last held: -1, 0 or 1
        self.widths: list[int] = (controls * np.bincount(levels, minlength=tree.splits.size + 1)[::-1]).tolist()

    def pushed(self, free: Floats) -> Floats:
        pushed = np.zeros(self.gain.shape[:2])
        pushed[self._choosing] = (free.reshape(*self._choosing.shape, 1, -1) @ self._roots[self._choosing])[:, :, 0]
        return pushed

    def rows(self, rows: Indices) -> tuple[Floats, Floats]:
        """Each row is swept back along its own scenario, and all scenarios in one call."""
        tree, (stages, nodes) = self.tree, np.divmod(rows, self.horizon.stage.row_size)
        by_free, by_state = np.empty((self.size, rows.size)), np.empty((self.gain.shape[2], rows.size))
        owners, depths, length = tree.scenario[stages], tree.depth[stages], tree.paths.shape[1]
        batches, lanes = np.divmod(_ranks(owners, -depths), _ROWS_AT_ONCE)
        for number in range(batches.max() + 1):
            batch = np.flatnonzero(batches == number)
            (scenarios, path), own = np.unique(owners[batch], return_inverse=True), lanes[batch]
            record, place = np.unique(nodes[batch], return_inverse=True)
            seeds = np.zeros((scenarios.size, length, record.size, width := padded(own.max() + 1)))
            seeds[path, depths[batch], place, own] = 1.0
            ending = np.bincount(path * length + depths[batch], minlength=scenarios.size * length)
            started = ending.reshape(-1, length)[:, ::-1].cumsum(axis=1)[:, ::-1].ravel()
            state, feed = self.linearization.reverse(
                record, self.gain, seeds.reshape(-1, record.size, width), -(-started // LANES) * LANES, scenarios
            )
            feed = feed.reshape(scenarios.size, length, -1, width)[:, self._depths]
            by_free[:, batch] = (self._roots[self._choosing[scenarios]] @ feed)[path, ..., own].reshape(own.size, -1).T
            by_state[:, batch] = state.reshape(scenarios.size, -1, width)[path, :, own].T
        return by_free, by_state

    def least_distance(self, rows: Indices, normals: Floats, table: Floats, prices: Floats) -> LeastDistance:
        return _TreeLeastDistance(self, rows, normals, table, prices)


def _ranks(groups: Indices, keys: Indices) -> Indices:
    """The place of each entry within its group, by rising key."""
    order, ranks = np.lexsort((keys, groups)), np.empty(groups.size, dtype=np.int64)
    ranks[order] = np.arange(groups.size) - np.searchsorted(groups[order], groups[order])
    return ranks


class _TreeLeastDistance(LeastDistance):
    """A row's normal has the entries of the scenario that owns it."""

    def __init__(self, reduction: TreeRiccati, rows: Indices, normals: Floats, table: Floats, prices: Floats) -> None:
        super().__init__(normals, table, *prices)
        self._reduction, self._rows = reduction, rows
        self._owners = reduction.tree.scenario[rows // reduction.horizon.stage.row_size]
        self._by_active_set = reduction.places.item(-1) * rows.size**2 <= _DENSE_WORK

    @functools.cached_property
    def _dense(self) -> tuple[LeastDistance, Indices]:
        """In the entries that some row has."""
        entries, rows = np.nonzero(self.normals)
        used, place = np.unique(self._reduction.places[self._owners[rows], entries], return_inverse=True)
        matrix = np.zeros((max(used.size, 1), self._owners.size))
        matrix[place, rows] = self.normals[entries, rows]
        return LeastDistance(matrix, self.table, self.penalty, self.stiffness), used

    def solve(self) -> bool:
        if solved := self._solve():
            self._reduction.sides.fill(0.0)
            self._reduction.sides.flat[self._rows] = np.sign(self.duals)
        return solved

    def _solve(self) -> bool:
        if not self._by_active_set:
            try:
                return self._by_interior_point()
            except Unsolved:
                self._by_active_set = True
        (dense, used), places = self._dense, self._reduction.places
        if not dense.solve():
            return False
        free = np.zeros(places.max() + 1)
        free[used] = dense.free[: used.size]
        self.free, self.duals = free[places], dense.duals
        return True

    @functools.cached_property
    def _structured(self) -> tuple[InteriorPoint, Sides, Indices, Flags]:
        """With the row of each side, and the rows that no control moves."""
        reduction, lengths = self._reduction, np.linalg.norm(self.normals, axis=0)
        fixed, ranks = lengths <= 1e-13 * lengths.max(), _ranks(self._owners, self._owners)
        matrices = np.zeros((len(reduction.places), ranks.max() + 1, len(self.normals)))
        matrices[self._owners, ranks] = (self.normals / np.where(fixed, np.inf, lengths)).T
        upper, rows = np.nonzero(np.isfinite(self.table[1:]) & ~fixed)
        linear = np.where(self.is_soft, self.penalty * lengths, np.inf)
        place = self._owners * matrices.shape[1] + ranks
        sides = Sides(
            place[rows], 2.0 * upper - 1, lengths[rows], linear[rows], (2 * self.stiffness * lengths**2)[rows]
        )
        return InteriorPoint(matrices, sides, reduction.widths, reduction.tree.chances.size), sides, rows, fixed

    def _by_interior_point(self) -> bool:
        solver, sides, rows, fixed = self._structured
        values, lower, upper = self.table
        excess = np.where(fixed, values - np.clip(values, lower, upper), 0.0)
        if (np.abs(excess) > _TOLERANCE)[~self.is_soft].any():
            return False
        ends = np.where(sides.sign > 0, upper[rows], lower[rows])
        likely = self._reduction.sides.take(self._rows[rows]) == sides.sign
        if not np.isfinite(values).all() or not rows.size:
            raise Unsolved
        if not solver.solve(sides.sign * (ends - values[rows]) / sides.length, likely):
            return False
        self.free = solver.free
        self.duals = np.bincount(rows, sides.sign * solver.duals / sides.length, values.size).astype(float)
        self.duals += np.sign(excess) * self.penalty + 2 * self.stiffness * excess
        return True

    def moved(self, count: int | None = None) -> Floats:
        return np.einsum("ij,ji->j", self.normals[:, :count], self.free[self._owners[:count]])

    def columns(self, rows: Indices) -> Callable[[], Floats]:
        return functools.partial(_spread, self.normals[:, rows], self._reduction.places, self._owners[rows])


def _spread(normals: Floats, places: Indices, owners: Indices) -> Floats:
    """In the distinct entries of e."""
    matrix = np.zeros((places.max() + 1, owners.size))
    matrix[places[owners].T, np.arange(owners.size)] = normals
    return matrix
