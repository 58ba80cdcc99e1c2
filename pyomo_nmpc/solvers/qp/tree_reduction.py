"""The QP of a horizon that branches. A row's normal has only the entries of e along the scenario that owns it."""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.reduction import Riccati
from pyomo_nmpc.solvers.staged import Horizon

_ROWS_AT_ONCE = 32  # in each scenario


def ranks_within(groups: Indices, keys: Indices) -> Indices:
    """The place of each entry within its group, by rising key."""
    order = np.lexsort((keys, groups))
    ranks = np.empty(groups.size, dtype=np.int64)
    ranks[order] = np.arange(groups.size) - np.searchsorted(groups[order], groups[order])
    return ranks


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
                (self.roots[self._choosing[scenarios]] @ feed)[path, ..., batch_lanes].reshape(batch_lanes.size, -1).T
            )
            by_state[:, batch] = state.reshape(scenarios.size, -1, width)[path, :, batch_lanes].T
        return by_free, by_state
