"""The slopes and the Gauss-Newton Hessian of every stage, as a list of products that runs for eight stages at once.

A sweep multiplies by many zeros where the next state or a residual depends on few directions, as after a step of an
explicit Runge-Kutta method. Here the program of the factors is carried out once, on the *places* of values, and only
the products that are no structural zeros are listed.
"""

import numpy as np

from pyomo_nmpc.arrays import Indices, indices
from pyomo_nmpc.solvers.kernels.algebra.riccati import Recursion, SparseStages
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Stage

_ZERO = -1  # the place of a structural zero
_MOST_DIRECTIONS = 72  # the three squares of the recursion then fit a second-level cache easily
_MOST_TERMS = 100_000
_TERM_COST = 2.5  # the time of one for each stage, in that of a dense product's multiplications


class _TooDense(Exception):
    pass


class _Products:
    """Places are numbered: the coefficients, then the number 1, then each sum."""

    def __init__(self, coefficients: int, most_terms: float) -> None:
        self.one = coefficients
        self.size = coefficients + 1
        self.counts = [indices([])]
        self.terms = [np.zeros((0, 2), int)]
        self._room = most_terms

    def sums(self, left: Indices, right: Indices) -> Indices:
        """The places of sum_e left[i, e] right[i, e]. One that is a single product with 1 needs no work."""
        left, right = np.broadcast_arrays(left, right)
        counted = (left != _ZERO) & (right != _ZERO)
        counts = counted.sum(axis=1)
        is_copy = (counts == 1) & (counted & (right == self.one)).any(axis=1)
        places = np.where(is_copy, np.where(counted, left, _ZERO).max(axis=1, initial=_ZERO), _ZERO)
        is_new = (counts > 0) & ~is_copy
        places[is_new] = self.size + np.arange(is_new.sum())
        counted &= is_new[:, None]
        self.size += int(is_new.sum())
        self.counts.append(counts[is_new])
        self.terms.append(np.column_stack([left[counted], right[counted]]))
        self.check_room(len(self.terms[-1]))
        self._room -= len(self.terms[-1])
        return places

    def check_room(self, terms: int) -> None:
        if terms > self._room:
            raise _TooDense


def _slopes(linearization: StageLinearization, products: _Products) -> Indices:
    """The places [node, direction]."""
    (order,) = linearization.eliminations
    stage = linearization.stage
    directions = np.concatenate([np.arange(stage.state_size), [linearization.one], indices(stage.controls)])
    places = np.full((linearization.one + 1, directions.size), _ZERO)
    places[directions, np.arange(directions.size)] = products.one
    equations = order.pivot_rows.size
    for row, node in enumerate(order.target.tolist()):
        entries = np.arange(order.start[row], order.start[row + 1])
        is_backward = equations <= row < 2 * equations
        if not (is_backward and (entries.size == 1 or not order.essential[node])):  # its one coefficient is 1
            places[node] = products.sums(entries, places[order.factored_source[entries]].T)
    return places


def is_small(stage: Stage) -> bool:
    return stage.controls.stop < _MOST_DIRECTIONS


def sparse_stages(linearization: StageLinearization, recursion: Recursion) -> SparseStages | None:
    """For the present pivot order. None if the stages have several, or if sweeps and dense products are quicker."""
    stage = linearization.stage
    directions = stage.controls.stop + 1
    size = padded(directions)
    dense = size * (2 * linearization.entries + directions * linearization.residual_nodes.size / 2)
    if len(linearization.eliminations) != 1 or not is_small(stage):
        return None
    products = _Products(linearization.entries, min(dense / _TERM_COST, _MOST_TERMS))
    rows, columns = np.triu_indices(directions)
    try:
        places = _slopes(linearization, products)
        residuals = places[linearization.residual_nodes].T
        products.check_room(int(((residuals != _ZERO).sum(axis=0) ** 2).sum()) // 2)
        curvatures = products.sums(residuals[rows], residuals[columns])
    except _TooDense:
        return None
    leaving = places[np.append(stage.exit, linearization.one)].T
    by_direction, states = np.nonzero(leaving != _ZERO)
    curved = curvatures != _ZERO
    lanes = linearization.keep_lanes(products.size)
    lanes[:, LANES * products.one : LANES * (products.one + 1)] = 1.0
    moves = recursion.by_free.shape[1]

    def table(*parts: Indices) -> np.ndarray:
        return np.column_stack(parts).astype(np.uint32)

    return SparseStages(
        recursion=recursion,
        lanes=lanes,
        first_sum=LANES * (products.one + 1),
        term_start=np.append(0, np.concatenate(products.counts).cumsum()).astype(np.uint32),
        terms=table(LANES * np.vstack(products.terms)),
        slope_start=np.searchsorted(by_direction, np.arange(directions + 1)).astype(np.uint32),
        slopes=table(size * states, LANES * leaving[by_direction, states], states),
        curvatures=table((size * rows + columns)[curved], LANES * curvatures[curved]),
        weights=np.where(rows == columns, 1.0, 2.0)[curved],
        weight=np.zeros(1),
        changes=aligned(2 * (moves > stage.control_size), directions, padded(stage.state_size + 1 + moves)),
        memory=indices(stage.memory).copy(),
    )
