"""Two ways to solve the linearized problem without its limits.

Both write every step as an affine function of the initial state's step and of `size` free numbers e,
in which the cost is |e|^2 / 2 plus a constant. The QP that remains is to find the least e that keeps
the limits.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels.algebra import dense, reducing, riccati, sweeps
from pyomo_nmpc.solvers.kernels.compilation.records import Record
from pyomo_nmpc.solvers.kernels.compilation.routines import Routine
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.linearized.stages import Peaks, StageLinearization
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.qp.sparse_stages import is_small, sparse_stages
from pyomo_nmpc.solvers.staged import Horizon

_ROWS_AT_ONCE = 64  # in one reverse sweep
_MOST_WATCHED = 32  # nodes that are recorded along with the cost's
_FEW_MOVES = 64  # whose limits come for next to nothing
_BACKWARD = 3.0  # the time of a direction in reverse, in those of one forward


class Compiled(NamedTuple):
    """`kernel(record.address)` does what the last `factor` has done."""

    kernel: Routine
    record: Record
    cancels: bool  # whether a small pivot means that digits are lost


class Reduction(ABC):
    """The *direct* rows cost nothing to form. The first controls come first among them."""

    direct: Indices
    by_free: Floats  # what `rows` would give for them; `factor` writes into both arrays
    by_state: Floats  # with padding

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        self.horizon = horizon
        self.linearization = linearization
        stage = horizon.stage
        self._free = np.flatnonzero(~horizon.held)
        self.size = int((~horizon.chain.held).sum()) * stage.control_size
        self.gain = np.zeros((horizon.length, stage.control_size, stage.state_size + 1))
        self.gain[np.flatnonzero(horizon.held)[:, None], np.arange(stage.control_size), stage.memory] = 1.0
        self._control_rows = (self._free[:, None] * stage.row_size + indices(stage.controls)).ravel()
        # The step that the first state gives the controls, beside the gain: as `FeedbackQp` has it.
        self.optimal = np.zeros((0, 0))
        self.moving = np.full(horizon.length, -1)

    @abstractmethod
    def factor(self, cost: Quadratic, weights: Floats | None = None) -> float:
        """Take up the current linearization. Returns the Hessian's least pivot as a share of its diagonal.

        `weights` are those of the rows, if `steepness` is going to be asked for.
        """

    @property
    def is_sparse(self) -> bool:
        """Whether it needs no sweep, so that one of every direction would take longer than all of it."""
        return False

    @property
    @abstractmethod
    def compiled(self) -> Compiled | None:
        """If that is a matter of kernels alone."""

    def _swept(self, cost: Quadratic, factor: Routine, system: Record, **sweep: object) -> Compiled:
        record = reducing.Swept(
            factors=self.linearization.factors.address,
            forward=sweeps.forward,
            multiply=sweeps.multiply,
            factor=factor,
            system=system.address,
            **sweep,
            **cost.as_fields(),
        )
        return Compiled(reducing.by_sweep, record, factor is dense.condense)

    @abstractmethod
    def steepness(self, weights: Floats, growth: float) -> tuple[Floats, Floats | None]:
        """Bounds on weights[k, node] |d node / d y| over all nodes, for each y of the state, and of e if there are any.

        These weights are at most `growth` times those that `factor` had.
        """

    @abstractmethod
    def _transposed_feed(self, state: Floats, feed: Floats) -> tuple[Floats, Floats]:
        """From derivatives with respect to the state and the feed, to those with respect to e and the state."""

    def peaks(self, directions: Floats, weights: Floats, *, roughly: bool = False) -> Floats:
        """max weights[k, node] |node| for each column of changes of the state, if no limit acts."""
        states, count = directions.shape
        length, controls, _ = self.gain.shape
        start = np.zeros((states + 1, width := padded(count)))
        feed = np.zeros((length, controls, width))
        start[:states, :count] = directions
        peaks = np.zeros(width)
        if self.optimal.size:
            feed[self._free] = (self.optimal[: states + 1, : self.size].T @ start).reshape(-1, controls, width)
        self.linearization.forward(
            self._free[:0], self.gain, start, feed, np.full(length, width), peaks=Peaks(weights, peaks, roughly)
        )
        return peaks[:count]

    def rows(self, rows: Indices) -> tuple[Floats, Floats]:
        """The derivatives [e, row] and [state and constant, row] of rows numbered stage * row_size + node."""
        horizon = self.horizon
        by_free = np.empty((self.size, rows.size))
        by_state = np.empty((self.gain.shape[2], rows.size))
        order = np.argsort(-rows)  # a row is zero in the sweep until its own stage is reached
        for first in range(0, rows.size, _ROWS_AT_ONCE):
            batch = order[first : first + _ROWS_AT_ONCE]
            stages, nodes = np.divmod(rows[batch], horizon.stage.row_size)
            record, place = np.unique(nodes, return_inverse=True)
            seeds = np.zeros((horizon.length, record.size, padded(batch.size)))
            seeds[stages, place, np.arange(batch.size)] = 1.0
            started = (stages >= np.arange(horizon.length)[:, None]).sum(axis=1)
            widths = -(-started // LANES) * LANES
            free, state = self._transposed_feed(*self.linearization.reverse(record, self.gain, seeds, widths))
            by_free[:, batch] = free[:, : batch.size]
            by_state[:, batch] = state[:, : batch.size]
        return by_free, by_state


class Condensing(Reduction):
    """Eliminates the states: u = optimal' (state, 1) + L^-T e, where L L' is the Hessian in all controls u.

    The directions of the controls are swept forward. Then either those of the state are too, and the Hessian is a
    product of what the cost sees of them. Or they are swept back, so that the work is linear in the size of the model.
    It is quadratic in the number of moves, and an unstable plant makes the Hessian ill-conditioned.
    """

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        _, controls, states = self.gain.shape
        width = padded(self.size)
        self._first = first = padded(states)  # the direction of the first control
        self._started = indices([padded(count) for count in (np.cumsum(~horizon.held) * controls).tolist()])
        self.moving[self._free] = controls * np.arange(self._free.size)
        self.direct = self._control_rows
        self.optimal = aligned(first, width)
        self._condensed = dense.Condensed(system=aligned(width, padded(first + 2 * width, 32)), optimal=self.optimal)
        self.by_free = self._condensed.system[: self.size, first + width : first + width + self.size]
        self.by_state = self.optimal
        self._laid_out: tuple[int, bool] | None = None
        self._watched = self._nodes = indices([])  # the nodes whose rows have been asked for, and all that are recorded

    def _lay_out(self, nodes: int, bounded: bool) -> None:
        length, controls, states = self.gain.shape
        first = self._first
        entries = self.linearization.entries
        self._laid_out = None
        product = nodes * self.size / 2 * (first + self.size / 3)
        self._by_product = product + (0 if bounded else first * entries) < _BACKWARD * self.size * entries
        skipped = first if self._by_product or bounded else 0
        self._widths = skipped + self._started
        width = skipped + padded(self.size)
        self._units = aligned(length, controls, width)
        self._start = aligned(states, width)
        self._peaks = np.zeros(width)
        self._units[self._free] = np.eye(self.size, width, skipped).reshape(-1, controls, width)
        self._identity = np.eye(states, width) * (skipped > 0)
        self._recorded = aligned(length, nodes, width)
        self._weighted = aligned(length, nodes, width)
        self._condensed.replace(
            recorded=self._recorded.reshape(-1, width),
            weighted=self._weighted.reshape(-1, width),
            first_term=nodes * self._free.repeat(controls),
            summed=not self._by_product,
        )
        self._laid_out = nodes, bounded

    def factor(self, cost: Quadratic, weights: Floats | None = None) -> float:
        if self._watched.size:  # their slopes come with those of the cost's nodes
            cost = cost.plus(self._watched, self._watched, np.zeros((self.horizon.length, self._watched.size)))
        linearization = self.linearization
        nodes = cost.nodes
        self._nodes = nodes
        self._cost = cost
        self._weights = weights
        if (nodes.size, weights is not None) != self._laid_out:
            self._lay_out(nodes.size, weights is not None)
        self._start[...] = self._identity
        directions = nodes, self.gain, self._start, self._units, self._widths, True, self._recorded
        if weights is None:
            linearization.forward(*directions)
        else:
            self._peaks.fill(0.0)
            linearization.forward(*directions, Peaks(weights, self._peaks, roughly=True))
        cost.times(self._recorded, self._weighted)
        if not self._by_product:
            size = self.size
            width = padded(self.size)
            system = self._condensed.system
            seeds = np.ascontiguousarray(self._weighted[:, :, -width:])
            coupling, hessian = linearization.reverse(nodes, self.gain, seeds, np.full(len(seeds), width))
            system.fill(0.0)
            system[:, : len(coupling)] = coupling.T
            system[:size, self._first : self._first + width] = hessian[self._free].reshape(size, width)
        least: float = dense.condense(self._condensed.address)
        return least

    @property
    def compiled(self) -> Compiled | None:
        if not self._by_product:
            return None
        return self._swept(
            self._cost,
            dense.condense,
            self._condensed,
            nodes=self._nodes,
            gain=self.gain,
            start=self._identity,
            state=self._start,
            feed=self._units,
            recorded=self._recorded,
            widths=self._widths,
            chained=True,
            weighted=self._weighted,
            **({} if self._weights is None else {"weights": self._weights, "peaks": self._peaks}),
        )

    def rows(self, rows: Indices) -> tuple[Floats, Floats]:
        if self._recorded.shape[2] == padded(self.size):  # the state's directions are not swept
            return super().rows(rows)
        stages, nodes = np.divmod(rows, self.horizon.stage.row_size)
        places = np.minimum(np.searchsorted(self._nodes, nodes), self._nodes.size - 1)
        if (self._nodes[places] != nodes).any():
            watched = np.union1d(self._watched, nodes)
            self._watched = watched if watched.size <= _MOST_WATCHED else self._watched[:0]
            return super().rows(rows)
        slopes = self._recorded[stages, places].T
        return self._by_free_and_state(slopes[: self.gain.shape[2]], slopes[self._first : self._first + self.size])

    def steepness(self, weights: Floats, growth: float) -> tuple[Floats, Floats | None]:
        states = self.gain.shape[2] - 1
        peaks = growth * self._peaks
        by_control = peaks[self._first : self._first + self.size]
        return peaks[:states] + np.abs(self.optimal[:states, : self.size]) @ by_control, np.abs(
            self.by_free
        ) @ by_control

    def _transposed_feed(self, state: Floats, feed: Floats) -> tuple[Floats, Floats]:
        return self._by_free_and_state(state, feed[self._free].reshape(self.size, -1))

    def _by_free_and_state(self, state: Floats, by_controls: Floats) -> tuple[Floats, Floats]:
        return self.by_free @ by_controls, state + self.optimal[: len(state), : self.size] @ by_controls


class Riccati(Reduction):
    """Stage by stage: v_k = gain_k (s_k, 1) + L_k^-T e_k.

    The work is linear in the horizon and cubic in the states. Every sweep runs under the optimal
    feedback, so it is accurate for unstable plants too.
    """

    def __init__(self, horizon: Horizon, linearization: StageLinearization, *, all_controls: bool = False) -> None:
        """The direct rows are those of `all_controls`, or only of the first."""
        super().__init__(horizon, linearization)
        length, controls, states = self.gain.shape
        width = padded(states + controls)
        self._holding = self.gain.copy()
        self._start = np.eye(states, width)
        self._all = np.full(length, width)
        self._units = np.zeros((length, controls, width))
        self.roots = np.zeros((length, controls, controls))
        self._units[self._free] = np.eye(controls, width, states)
        level = np.zeros(length, int) if horizon.tree is None else horizon.tree.level
        self._siblings = np.flatnonzero(horizon.leader != np.arange(length))
        self.direct = self._control_rows if all_controls else self._control_rows[:controls]
        self.by_free = np.zeros((self.size, self.direct.size))
        self.by_state = aligned(states, padded(self.direct.size))
        self._recursion = riccati.Recursion(
            held=np.array(horizon.held),
            leader=horizon.leader,
            level=level,
            gain=self.gain,
            roots=self.roots,
            squares=aligned(3 + int(level.max()), width, width),
            by_state=self.by_state,
            by_free=self.by_free,
        )
        self._count = -1  # of the cost's nodes
        self._keeps_costs = False
        self._sparse: riccati.SparseStages | None = None
        self._sparse_orders: object = None  # the pivot orders for which that was made

    def sparse(self) -> riccati.SparseStages | None:
        """If it is the quicker way for a cost of squares."""
        orders = self.linearization.eliminations
        if orders is not self._sparse_orders and self.horizon.tree is None and not self._keeps_costs:
            self._sparse = sparse_stages(self.linearization, self._recursion)
            self._sparse_orders = orders
        return self._sparse

    def factor(self, cost: Quadratic, weights: Floats | None = None) -> float:
        self._cost = cost
        if cost.is_squares and (sparse := self.sparse()) is not None:
            sparse.weight[0] = cost.weight
            least: float = riccati.sparse_riccati(sparse.address)
            return least
        self.slopes(self.linearization, self._recorded_nodes(), self._room_for(cost))
        least = self._recur(cost)
        if self._has_all_controls:
            self.by_free[...], self.by_state[:, : self.size] = self.rows(self.direct)
        return least

    @property
    def is_sparse(self) -> bool:
        return self._sparse is not None

    @property
    def _has_all_controls(self) -> bool:
        return self.direct.size > self.gain.shape[1]

    def _recorded_nodes(self) -> Indices:
        return np.concatenate([self.horizon.stage.exit, [self.linearization.one], self._cost.nodes])

    @property
    def compiled(self) -> Compiled | None:
        if self._cost.is_squares and self._sparse is not None:
            return Compiled(riccati.sparse_riccati, self._sparse, cancels=False)
        if self._has_all_controls:
            return None
        return self._swept(
            self._cost,
            riccati.riccati,
            self._recursion,
            nodes=self._recorded_nodes(),
            gain=self._holding,
            start=self._start,
            state=self._start,
            feed=self._units,
            recorded=self._recursion.recorded,
            widths=self._all,
            weighted=self._recursion.weighted,
        )

    def slopes(self, linearization: StageLinearization, nodes: Indices, out: Floats) -> None:
        """Of these nodes within each stage, as [stage, node, state or constant or control], padded."""
        linearization.forward(nodes, self._holding, self._start, self._units, self._all, False, out)

    def factor_from(self, cost: Quadratic, slopes: Floats, places: Indices) -> float:
        """With no sweep. The exit, the constant and the cost's nodes are at these `places` in the `slopes`."""
        np.take(slopes, places, axis=1, out=self._room_for(cost), mode="clip")
        return self._recur(cost)

    def _room_for(self, cost: Quadratic) -> Floats:
        recursion = self._recursion
        length, _, width = self._units.shape
        count = cost.nodes.size
        if self._count != count:
            recursion.replace(
                recorded=aligned(length, self.gain.shape[2] + count, width), weighted=aligned(length, count, width)
            )
            self._count = count
        return recursion.recorded

    def keep_costs_to_go(self) -> Floats:
        """An array that each `factor` fills with the Hessians [stage, state, state] of the cost from that stage on."""
        self._keeps_costs = True
        self._recursion.to_go = np.zeros((len(self.gain), self.gain.shape[2], self.gain.shape[2]))
        return self._recursion.to_go

    def _recur(self, cost: Quadratic) -> float:
        recursion = self._recursion
        cost.times(recursion.recorded, recursion.weighted)
        least: float = riccati.riccati(recursion.address)
        if (siblings := self._siblings).size:
            leaders = self.horizon.leader[siblings]
            self.gain[siblings] = self.gain[leaders]
            self.roots[siblings] = self.roots[leaders]
        return least

    def steepness(self, weights: Floats, growth: float) -> tuple[Floats, Floats | None]:
        return self.peaks(np.eye(self.gain.shape[2] - 1), weights, roughly=True), None

    def _transposed_feed(self, state: Floats, feed: Floats) -> tuple[Floats, Floats]:
        return (self.roots[self._free] @ feed[self._free]).reshape(self.size, -1), state


def is_condensing_cheaper(horizon: Horizon, entries: int) -> bool:
    """By the number of multiplications, of which one direction takes `entries` through a stage."""
    stage = horizon.stage
    moves = int((~horizon.held).sum()) * stage.control_size
    directions = stage.controls.stop + 1
    condensing = 1.5 * moves * entries + 4 * moves**3 / horizon.length
    riccati = directions * entries + 2 * directions**3
    # With few moves the limits of all controls come for free, which outweighs the count.
    return moves <= _FEW_MOVES or condensing <= riccati


def sparse_recursion(horizon: Horizon, linearization: StageLinearization) -> Riccati | None:
    """Where a stage's slopes are few or sparse, this is far ahead of all else for a cost of squares."""
    if not is_small(horizon.stage):
        return None
    few_moves = int((~horizon.held).sum()) * horizon.stage.control_size <= _FEW_MOVES
    recursion = Riccati(horizon, linearization, all_controls=few_moves)
    return None if recursion.sparse() is None else recursion


def cheaper_reduction(horizon: Horizon, linearization: StageLinearization, cost: Quadratic) -> Reduction:
    if cost.is_squares and (recursion := sparse_recursion(horizon, linearization)) is not None:
        return recursion
    method = Condensing if is_condensing_cheaper(horizon, linearization.entries) else Riccati
    return method(horizon, linearization)
