"""The backward recursion for the cost to go, in the state extended by the constant 1.

A stage's *directions* are its state, the constant and its controls. With the slopes A of the next state in those, and
the Hessian H of the stage's own cost, each step minimizes A' P A + H over the controls, which leaves the next P.
"""

import math

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.solvers.kernels.algebra.dense import PIVOT_FLOOR, add_product, clear
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, integer, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import (
    LANES,
    Vector,
    fma,
    load,
    store,
    transpose_tile,
    zero8,
    zero16,
    zero32,
)


class Recursion(Record):
    recorded: Floats = array(float, 3)  # [stage; end state, constant, or node of the cost; direction]
    weighted: Floats = array(float, 3)  # the cost's Hessian times its last rows
    held: Flags = array(bool)
    leader: Indices = array(int)  # these two as a `Tree` has them
    level: Indices = array(int)
    gain: Floats = array(float, 3)
    roots: Floats = array(float, 3)  # L^-1, where L L' is the Hessian in a stage's controls
    to_go: Floats = array(float, 3)  # each stage's cost to go, if that is wanted
    squares: Floats = array(float, 3)  # [direction, direction]: three for scratch, and a sum for each level
    by_state: Floats = array(float, 2)  # the slopes [state or constant, row] of the first controls, or of all
    by_free: Floats = array(float, 2)  # likewise in e


@helper
def _subtract_row(matrix: Floats, target: int, factor: float, source: int) -> None:
    zero = zero8()
    size = matrix.shape[1]
    for c in range(0, size, LANES):
        at = target * size + c
        store(matrix, at, fma(-factor, load(matrix, source * size + c, zero), load(matrix, at, zero)))


@helper
def _minimize(r: Recursion, k: int, hessian: Floats, least: float) -> float:
    """Over the controls, in place on whole rows. Returns the least pivot so far, as a share of its diagonal entry.

    Pivots are kept above a floor. This damps only the directions that the cost does not determine.
    """
    zero = zero8()
    controls = r.gain.shape[1]
    states = r.gain.shape[2]
    size = hessian.shape[1]
    root = r.roots[k]
    gain = r.gain[k]
    largest = 0.0
    for i in range(controls):
        largest = max(largest, abs(hessian[states + i, states + i]))
    for i in range(controls):
        row = states + i
        reference = max(abs(hessian[row, row]), PIVOT_FLOOR * largest) if largest > 0 else 1.0
        for j in range(controls):
            root[i, j] = 1.0 if j == i else 0.0
        for earlier in range(i):
            multiplier = hessian[states + earlier, row]
            _subtract_row(hessian, row, multiplier, states + earlier)
            for j in range(earlier + 1):
                root[i, j] -= multiplier * root[earlier, j]
        pivot = hessian[row, row]
        if least > PIVOT_FLOOR:
            least = min(least, pivot / reference)
        factor = 1 / math.sqrt(max(abs(pivot), PIVOT_FLOOR * reference))
        for at in range(row * size, (row + 1) * size, LANES):
            store(hessian, at, load(hessian, at, zero) * factor)
        for j in range(i + 1):
            root[i, j] *= factor
    for i in range(states):
        for c in range(0, states, LANES):
            total = load(hessian, i * size + c, zero)
            for j in range(states, states + controls):
                total = fma(-hessian[np.uint64(j), np.uint64(i)], load(hessian, j * size + c, zero), total)
            store(hessian, i * size + c, total)
    for j in range(controls):
        for i in range(states):
            slope = 0.0
            for later in range(np.uint64(j), np.uint64(controls)):
                slope -= root[later, np.uint64(j)] * hessian[np.uint64(states) + later, np.uint64(i)]
            gain[j, i] = slope
    return least


@helper
def _note_first(r: Recursion) -> None:
    for j in range(r.gain.shape[1]):
        for i in range(r.gain.shape[2]):
            r.by_state[i, j] = r.gain[0, j, i]
        for i in range(r.gain.shape[1]):
            r.by_free[i, j] = r.roots[0, i, j]


@kernel
def riccati(address: int) -> float:
    """From dense slopes. Returns the least pivot, up to the first bad one."""
    r = opened(Recursion, address)
    states = r.gain.shape[2]
    directions = states + r.gain.shape[1]
    least = 1.0
    to_go = r.squares[0]
    carried = r.squares[2]
    clear(r.squares)
    for k in range(r.held.size - 1, -1, -1):
        hessian = r.squares[2 + r.level[k]] if r.level[k] else r.squares[1]
        clear(carried)
        add_product(to_go, 0, r.recorded[k], states, carried, states, 1.0, False)
        add_product(r.recorded[k], 0, carried, states, hessian, directions, 1.0, True)
        add_product(r.recorded[k, states:], 0, r.weighted[k], r.weighted.shape[1], hessian, directions, 1.0, True)
        if r.leader[k] != k:  # the stage before it is a leaf
            clear(to_go)
            continue
        for i in range(np.uint64(directions)):
            for j in range(i):
                hessian[i, j] = hessian[j, i]
        if not r.held[k]:
            least = _minimize(r, k, hessian, least)
        for at in range(0, states * to_go.shape[1], LANES):
            store(to_go, at, load(hessian, at, zero8()))
        for i in range(states if r.to_go.size else 0):
            for j in range(states):
                r.to_go[k, i, j] = to_go[i, j]
        clear(hessian)
    _note_first(r)
    return least


class SparseStages(Record):
    """A chain's slopes and Hessians, as products of the factors' coefficients. Places are offsets in a block."""

    recursion: Recursion = inner(Recursion)
    lanes: Floats = array(float, 2)  # [block]: a vector for each coefficient, then the number 1, then for each sum
    first_sum: int = integer()
    term_start: np.ndarray = array(np.uint32)  # by sum
    terms: np.ndarray = array(np.uint32, 2)  # the places of two factors
    slope_start: np.ndarray = array(np.uint32)  # by direction
    slopes: np.ndarray = array(np.uint32, 2)  # where the next state's row starts in a square, the place, and the row
    curvatures: np.ndarray = array(np.uint32, 2)  # where an entry of H's upper half is in a square, and the place
    weights: Floats = array(float)  # of those: 2 off the diagonal, as the lower half gets its share by averaging
    weight: Floats = array(float)  # of all squares in the cost
    memory: Indices = array(int)  # the state that each control equals in a stage that is held
    changes: Floats = array(float, 3)  # two of [direction, state or constant or e], if all controls' slopes are wanted


@helper
def _sum_products(s: SparseStages, lanes: Floats) -> None:
    zero = zero8()
    start = s.term_start
    terms = s.terms
    for i in range(start.size - 1):
        total = zero
        for e in range(start[i], start[i + 1]):
            total = fma(load(lanes, terms[e, 0], zero), load(lanes, terms[e, 1], zero), total)
        store(lanes, s.first_sum + LANES * i, total)


@helper
def _combine_rows(s: SparseStages, values: Floats, matrix: Floats, out: Floats, column: int, zero: Vector) -> None:
    start = s.slope_start
    slopes = s.slopes
    for j in range(start.size - 1):
        total = zero
        for e in range(start[j], start[j + 1]):
            total = fma(values[slopes[e, 1]], load(matrix, np.int64(slopes[e, 0]) + column, zero), total)
        store(out, j * out.shape[1] + column, total)


@helper
def _transposed_slopes_times(s: SparseStages, values: Floats, matrix: Floats, out: Floats, columns: int) -> None:
    """out = A' matrix, in at least so many columns."""
    column = 0
    while column < columns:
        if columns - column > 24:
            _combine_rows(s, values, matrix, out, column, zero32())
            column += 32
        elif columns - column > LANES:
            _combine_rows(s, values, matrix, out, column, zero16())
            column += 16
        else:
            _combine_rows(s, values, matrix, out, column, zero8())
            column += LANES


@helper
def _transpose(matrix: Floats, out: Floats) -> None:
    size = matrix.shape[1]
    for row in range(0, size, LANES):
        for column in range(0, size, LANES):
            transpose_tile(matrix, row * size + column, out, column * size + row, size)


@helper
def _hold(s: SparseStages, hessian: Floats, states: int) -> None:
    for j in range(s.memory.size):
        _subtract_row(hessian, s.memory[j], -1.0, states + j)
    for i in range(states):
        for j in range(s.memory.size):
            hessian[i, s.memory[j]] += hessian[i, states + j]


@helper
def _note_all(s: SparseStages) -> None:
    """Sweep each direction of the first state and of e forward, under the optimal feedback."""
    r = s.recursion
    zero = zero8()
    controls = r.gain.shape[1]
    states = r.gain.shape[2]
    width = s.changes.shape[2]
    clear(s.changes)
    for i in range(states):
        s.changes[0, i, i] = 1.0
    moves = 0
    for k in range(r.held.size):
        now = s.changes[k % 2]
        later = s.changes[1 - k % 2]
        values = s.lanes[k // LANES, k % LANES :]
        started = states + moves + controls * (not r.held[k])
        for c in range(0, started, LANES):
            for j in range(controls):
                total = zero
                for i in range(np.uint64(states)):
                    total = fma(r.gain[k, j, i], load(now, np.int64(i) * width + c, zero), total)
                store(now, (states + j) * width + c, total)
            for i in range(states):
                store(later, i * width + c, zero)
        for j in range(0 if r.held[k] else controls):
            for i in range(controls):
                now[states + j, states + moves + i] = r.roots[k, i, j]
            for i in range(np.uint64(states)):
                r.by_state[i, np.uint64(moves + j)] = now[np.uint64(states + j), i]
            for i in range(np.uint64(moves + controls)):
                r.by_free[i, np.uint64(moves + j)] = now[np.uint64(states + j), np.uint64(states) + i]
        moves = started - states
        for j in range(states + controls):
            for e in range(s.slope_start[j], s.slope_start[j + 1]):
                slope = values[s.slopes[e, 1]]
                row = np.int64(s.slopes[e, 2]) * width
                for c in range(0, started, LANES):
                    store(later, row + c, fma(slope, load(now, j * width + c, zero), load(later, row + c, zero)))


@kernel
def sparse_riccati(address: int) -> float:
    """The same for a cost of squares, with no sweep and no product with a structural zero."""
    s = opened(SparseStages, address)
    r = s.recursion
    zero = zero8()
    states = r.gain.shape[2]
    hessian = r.squares[0]
    one = r.squares[1]
    other = r.squares[2]
    least = 1.0
    clear(r.squares)
    for k in range(r.held.size - 1, -1, -1):
        lanes = s.lanes[k // LANES]
        if k + 1 == r.held.size or k % LANES == LANES - 1:
            _sum_products(s, lanes)
        values = lanes[k % LANES :]
        _transposed_slopes_times(s, values, hessian, one, states)
        _transpose(one, other)
        _transposed_slopes_times(s, values, other, hessian, hessian.shape[1])
        weight = s.weight[0]
        for e in range(s.weights.size):  # the offsets run on past the first row
            hessian[0, s.curvatures[e, 0]] += weight * s.weights[e] * values[s.curvatures[e, 1]]
        _transpose(hessian, other)
        for at in range(0, hessian.size, LANES):
            store(hessian, at, (load(hessian, at, zero) + load(other, at, zero)) * 0.5)
        if r.held[k]:
            _hold(s, hessian, states)
        else:
            least = _minimize(r, k, hessian, least)
    if s.changes.size:
        _note_all(s)
    else:
        _note_first(r)
    return least
