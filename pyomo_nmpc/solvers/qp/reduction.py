"""Two ways to solve the linearized problem without its limits.

Both write every step as an affine function of the initial state's step and of `size` free numbers e,
in which the cost is |e|^2 / 2 plus a constant. The QP that remains is to find the least e that keeps
the limits.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels import dense
from pyomo_nmpc.solvers.kernels.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.staged import Horizon

_ROWS_AT_ONCE = 64


class Reduction(ABC):
    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        self.horizon, self.linearization = horizon, linearization
        stage = horizon.stage
        self._free = np.flatnonzero(~horizon.held)
        self.size = self._free.size * stage.control_size
        self.gain = np.zeros((horizon.length, stage.control_size, stage.state_size + 1))
        self.gain[np.flatnonzero(horizon.held)[:, None], np.arange(stage.control_size), stage.memory] = 1.0
        self._control_rows = (self._free[:, None] * stage.row_size + indices(stage.controls)).ravel()

    @abstractmethod
    def factor(self, cost: Quadratic) -> float:
        """Take up the current linearization. Returns the Hessian's least pivot as a share of its diagonal."""

    @abstractmethod
    def feed(self, state: Floats, free: Floats) -> Floats:
        """What `StageLinearization.forward` adds to the controls, for columns of states and of e."""

    @abstractmethod
    def direct_rows(self) -> tuple[Indices, Floats, Floats]:
        """The rows that cost nothing to form, the first controls first, and what `rows` would give for them."""

    @abstractmethod
    def _transposed_feed(self, state: Floats, feed: Floats) -> tuple[Floats, Floats]:
        """From derivatives with respect to the state and the feed, to those with respect to e and the state."""

    def rows(self, rows: Indices) -> tuple[Floats, Floats]:
        """The derivatives [e, row] and [state and constant, row] of rows numbered stage * row_size + node."""
        horizon = self.horizon
        by_free, by_state = np.empty((self.size, rows.size)), np.empty((self.gain.shape[2], rows.size))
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
            by_free[:, batch], by_state[:, batch] = free[:, : batch.size], state[:, : batch.size]
        return by_free, by_state


class Condensing(Reduction):
    """Eliminates the states: u = optimal (state, 1) + L^-T e, where L L' is the Hessian in all controls u.

    Only the directions of the controls are swept, so the work is linear in the size of the model. It is
    quadratic in the number of moves, and an unstable plant makes the Hessian ill-conditioned.
    """

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        controls, width = horizon.stage.control_size, padded(self.size)
        self._units = np.zeros((horizon.length, controls, width))
        self._units[self._free] = np.eye(self.size, width).reshape(-1, controls, width)
        self._started = indices([padded(count) for count in np.cumsum(~horizon.held) * controls])
        self._all = np.full(horizon.length, width)

    def factor(self, cost: Quadratic) -> float:
        linearization, nodes = self.linearization, cost.nodes
        start = np.zeros((self.gain.shape[2], self._units.shape[2]))
        recorded = linearization.forward(nodes, self.gain, start, self._units, self._started)
        coupling, hessian = linearization.reverse(nodes, self.gain, cost.times(recorded), self._all)
        hessian = hessian[self._free, :, : self.size].reshape(self.size, self.size)
        self._root, least = dense.inverse_cholesky(np.ascontiguousarray(hessian))
        self._optimal = -self._root.T @ (self._root @ coupling[:, : self.size].T)
        return float(least)

    def feed(self, state: Floats, free: Floats) -> Floats:
        feed = np.zeros((*self.gain.shape[:2], state.shape[1]))
        feed[self._free] = (self._optimal @ state + self._root.T @ free).reshape(self._free.size, -1, state.shape[1])
        return feed

    def direct_rows(self) -> tuple[Indices, Floats, Floats]:
        return self._control_rows, self._root, self._optimal.T

    def _transposed_feed(self, state: Floats, feed: Floats) -> tuple[Floats, Floats]:
        by_controls = feed[self._free].reshape(self.size, -1)
        return self._root @ by_controls, state + self._optimal.T @ by_controls


class Riccati(Reduction):
    """Stage by stage: v_k = gain_k (s_k, 1) + L_k^-T e_k.

    The work is linear in the horizon and cubic in the states. Every sweep runs under the optimal
    feedback, so it is accurate for unstable plants too.
    """

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        _, controls, states = self.gain.shape
        width = padded(states + controls)
        self._holding = self.gain.copy()
        self._start = np.eye(states, width)
        self._units = np.zeros((horizon.length, controls, width))
        self._units[self._free] = np.eye(controls, width, states)
        self._all = np.full(horizon.length, width)
        self._dynamics = np.append(horizon.stage.exit, linearization.one)
        self._recorded = np.zeros((0, 0, 0))
        self._roots = np.zeros((horizon.length, controls, controls))

    def factor(self, cost: Quadratic) -> float:
        record = np.append(self._dynamics, cost.nodes)
        if self._recorded.shape[1] != record.size:
            shape = (self.horizon.length, record.size, self._start.shape[1])
            self._recorded = aligned(math.prod(shape)).reshape(shape)
        directions = (self._holding, self._start, self._units, self._all)
        recorded = self.linearization.forward(record, *directions, chain=False, out=self._recorded)
        weighted = cost.times(np.ascontiguousarray(recorded[:, self._dynamics.size :]))
        return float(dense.riccati(recorded, weighted, self.horizon.held, self.gain, self._roots))

    def feed(self, state: Floats, free: Floats) -> Floats:
        feed = np.zeros((*self.gain.shape[:2], state.shape[1]))
        feed[self._free] = self._roots[self._free].mT @ free.reshape(self._free.size, -1, state.shape[1])
        return feed

    def direct_rows(self) -> tuple[Indices, Floats, Floats]:
        controls = self.gain.shape[1]
        by_free = np.zeros((self.size, controls))
        by_free[:controls] = self._roots[0]
        return self._control_rows[:controls], by_free, self.gain[0].T

    def _transposed_feed(self, state: Floats, feed: Floats) -> tuple[Floats, Floats]:
        return (self._roots[self._free] @ feed[self._free]).reshape(self.size, -1), state


def cheaper_reduction(horizon: Horizon, linearization: StageLinearization) -> Reduction:
    """Choose by the number of multiplications."""
    stage = horizon.stage
    moves, directions = int((~horizon.held).sum()) * stage.control_size, stage.controls.stop + 1
    condensing = 1.5 * moves * linearization.entries + 4 * moves**3 / horizon.length
    riccati = directions * linearization.entries + 2 * directions**3
    # With few moves the limits of all controls come for free, which outweighs the count.
    method = Condensing if moves <= 64 or condensing <= riccati else Riccati
    return method(horizon, linearization)
