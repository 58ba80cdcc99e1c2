"""The QP of a horizon that branches. Its e is [scenario, entry]: what scenarios share stands in each of them."""

import functools
from collections.abc import Callable

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.interior_point import Unsolved
from pyomo_nmpc.solvers.qp.least_distance import LeastDistance
from pyomo_nmpc.solvers.qp.reduction import Riccati
from pyomo_nmpc.solvers.qp.sided import Blocks, Sided, ranks_within
from pyomo_nmpc.solvers.staged import Horizon

_ROWS_AT_ONCE = 32  # in each scenario
_DENSE_WORK = 1e8  # entries of e times rows squared, up to which an active-set method on the dense matrix is faster


class TreeRiccati(Riccati):
    """The costs to go of siblings are summed before their common controls are eliminated (Frison et al. 2017)."""

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        assert horizon.tree is not None
        self.tree = tree = horizon.tree
        self._depths = np.flatnonzero(~horizon.chain.held)
        controls = horizon.stage.control_size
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
        tree = self.tree
        stages, nodes = np.divmod(rows, self.horizon.stage.row_size)
        by_free = np.empty((self.size, rows.size))
        by_state = np.empty((self.gain.shape[2], rows.size))
        owners = tree.scenario[stages]
        depths = tree.depth[stages]
        length = tree.paths.shape[1]
        batches, lanes = np.divmod(ranks_within(owners, -depths), _ROWS_AT_ONCE)
        for number in range(batches.max() + 1):
            batch = np.flatnonzero(batches == number)
            scenarios, path = np.unique(owners[batch], return_inverse=True)
            batch_lanes = lanes[batch]
            record, place = np.unique(nodes[batch], return_inverse=True)
            seeds = np.zeros((scenarios.size, length, record.size, width := padded(batch_lanes.max() + 1)))
            seeds[path, depths[batch], place, batch_lanes] = 1.0
            ending = np.bincount(path * length + depths[batch], minlength=scenarios.size * length)
            started = ending.reshape(-1, length)[:, ::-1].cumsum(axis=1)[:, ::-1].ravel()
            state, feed = self.linearization.reverse(
                record, self.gain, seeds.reshape(-1, record.size, width), -(-started // LANES) * LANES, scenarios
            )
            feed = feed.reshape(scenarios.size, length, -1, width)[:, self._depths]
            by_free[:, batch] = (
                (self._roots[self._choosing[scenarios]] @ feed)[path, ..., batch_lanes].reshape(batch_lanes.size, -1).T
            )
            by_state[:, batch] = state.reshape(scenarios.size, -1, width)[path, :, batch_lanes].T
        return by_free, by_state

    def least_distance(self, rows: Indices, normals: Floats, table: Floats, prices: Floats) -> LeastDistance:
        return _TreeLeastDistance(self, rows, normals, table, prices)


class _TreeLeastDistance(LeastDistance):
    """A row's normal has the entries of the scenario that owns it."""

    def __init__(self, reduction: TreeRiccati, rows: Indices, normals: Floats, table: Floats, prices: Floats) -> None:
        super().__init__(normals, table, *prices)
        self._reduction = reduction
        self._rows = rows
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
        dense, used = self._dense
        places = self._reduction.places
        if not dense.solve():
            return False
        free = np.zeros(places.max() + 1)
        free[used] = dense.free[: used.size]
        self.free = free[places]
        self.duals = dense.duals
        return True

    @functools.cached_property
    def _structured(self) -> Sided:
        blocks = Blocks(self._owners, self._reduction.widths, self._reduction.tree.chances.size)
        return Sided(self.normals, self.table, self.penalty, self.stiffness, blocks)

    def _by_interior_point(self) -> bool:
        if (found := self._structured.solve(self._reduction.sides.take(self._rows))) is not None:
            self.free, self.duals = found
        return found is not None

    def moved(self, count: int | None = None) -> Floats:
        return np.einsum("ij,ji->j", self.normals[:, :count], self.free[self._owners[:count]])

    def columns(self, rows: Indices) -> Callable[[], Floats]:
        return functools.partial(_spread, self.normals[:, rows], self._reduction.places, self._owners[rows])


def _spread(normals: Floats, places: Indices, owners: Indices) -> Floats:
    """In the distinct entries of e."""
    matrix = np.zeros((places.max() + 1, owners.size))
    matrix[places[owners].T, np.arange(owners.size)] = normals
    return matrix
