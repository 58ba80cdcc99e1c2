"""Sparse LU of eight stages at once, with a fixed pattern and pivot order.

The factors are stored as a *program*: row r sets node[target[r]] to the sum over its entries e of
coefficient[e] node[source[e]]. Rows 0..n-1 are the forward substitution, rows n..2n-1 the backward one, and the rest
compute outputs from the solved nodes. Behind the coefficients stand the n values -1 / pivot.

While it is factored, a forward row has its entries in the pivots' order, and a backward row starts with the node
itself. For the sweeps they are rearranged, so that those which only the constant node reaches come last.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, integer, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, absolute, fma, load, store, transpose, zero8

_L = np.uint64(LANES)


class Factors(Record):
    """The stages of a horizon. The arrays from `target` to `essential` have a row for each pivot order."""

    row_start: np.ndarray = array(np.uint32)
    column: np.ndarray = array(np.uint32)
    place: np.ndarray = array(np.uint32)  # of each entry of the matrix in `values`
    target: np.ndarray = array(np.uint32, 2)
    start: np.ndarray = array(np.uint32, 2)
    source: np.ndarray = array(np.uint32, 2)
    driven_stop: np.ndarray = array(np.uint32, 2)  # the end of a row's entries if the constant is zero
    factored_source: np.ndarray = array(np.uint32, 2)
    arrangement: np.ndarray = array(np.uint32, 2)  # where each coefficient stands while it is factored
    pivot_rows: np.ndarray = array(np.uint32, 2)
    lower_stop: np.ndarray = array(np.uint32, 2)  # the end of L in each forward row
    back_row: np.ndarray = array(np.uint32, 2)  # by node
    essential: np.ndarray = array(np.uint32, 2)  # by node: whether the next state or an output needs it
    is_explicit: int = integer()  # if each equation has one unknown, as after explicit steps: nothing is factored
    leaving: Indices = array(int)  # the nodes of the next stage's state
    parent: Indices = array(int)  # the stage that each one follows; -1 for the first state
    leader: Indices = array(int)  # and the one whose entering state and controls it has, usually itself
    trial: Floats = array(float)  # a value for each node
    weights: Floats = array(float)  # scratch, likewise
    needed: np.ndarray = array(np.uint32)  # and whether a sweep needs it: 1 if it is essential, or else 2
    arguments: Floats = array(float, 2)  # [stage, variable or parameter]
    values: Floats = array(float, 3)  # a tape's results: the functions, and then their Jacobian
    coefficients: Floats = array(float, 2)  # [stage, entry], with one stage to spare
    choice: Indices = array(int)  # each stage's pivot order
    errors: Floats = array(float)
    work: Floats = array(float)  # 32 directions for each node


class Share(Record):
    """The blocks of eight stages that one thread factors."""

    factors: Factors = inner(Factors)
    first: int = integer()
    last: int = integer()
    lanes: Floats = array(float, 2)  # a vector for each coefficient: one row for all blocks, or one for each
    work: Floats = array(float)  # and for each node
    rows: Indices = array(int)  # for each lane, the offset of its coefficients


@helper
def _eliminate(f: Factors, order: int, values: Floats, factors: Floats, work: Floats) -> None:
    row_start = f.row_start
    column = f.column
    place = f.place
    back_row = f.back_row[order]
    target = f.target[order]
    start = f.start[order]
    source = f.factored_source[order]
    zero = zero8()
    size = f.pivot_rows.shape[1]
    for p in range(size):
        row = f.pivot_rows[order, p]
        for a in range(row_start[row], row_start[row + 1]):
            store(work, column[a] * _L, load(values, place[a] * _L, zero))
        for e in range(start[p], f.lower_stop[order, p]):
            multiplier = load(work, source[e] * _L, zero)
            back = back_row[source[e]]
            for g in range(start[back] + np.uint32(1), start[back + 1]):
                at = source[g] * _L
                store(work, at, fma(multiplier, load(factors, g * _L, zero), load(work, at, zero)))
        inverse = -1.0 / load(work, target[p] * _L, zero)
        store(factors, (start[-1] + p) * LANES, inverse)
        for r in (p, 2 * size - 1 - p):
            for e in range(start[r], start[r + 1]):
                store(factors, e * _L, load(work, source[e] * _L, zero) * inverse)
                store(work, source[e] * _L, zero)
        store(factors, start[2 * size - 1 - p] * _L, zero + 1.0)
    e = start[2 * size]
    for a in range(row_start[size], row_start[-1]):
        store(factors, (e + a - row_start[size]) * _L, load(values, place[a] * _L, zero))


@helper
def _divide(f: Factors, order: int, values: Floats, factors: Floats, work: Floats) -> None:
    """For equations that each give one unknown from what is known. They leave no error in work[:LANES], or NaN."""
    row_start = f.row_start
    start = f.start[order]
    zero = zero8()
    size = f.pivot_rows.shape[1]
    error = zero
    for p in range(size):
        row = f.pivot_rows[order, p]
        pivot = np.int64(row_start[row + 1]) - 2  # only the constant comes after it
        inverse = -1.0 / load(values, f.place[pivot] * _L, zero)
        store(factors, (start[-1] + p) * LANES, inverse)
        store(factors, start[2 * size - 1 - p] * _L, zero + 1.0)
        total = load(values, f.place[pivot] * _L, zero)
        a = np.int64(row_start[row])
        for e in range(start[p], start[p + 1]):
            a += a == pivot
            coefficient = load(values, f.place[np.uint64(a)] * _L, zero) * inverse
            store(factors, e * _L, coefficient)
            total = total + coefficient
            a += 1
        error = fma(0.0, total, error)
    for e in range(start[2 * size], start[-1]):
        entry = load(values, f.place[e - start[2 * size] + row_start[size]] * _L, zero)
        store(factors, e * _L, entry)
        error = error + entry * 0.0
    store(work, 0, error)


@helper
def _backward_error(f: Factors, order: int, values: Floats, factors: Floats, work: Floats) -> None:
    """Solve for a trial right-hand side; leave the sum of the rows' relative residuals in work[:LANES]."""
    row_start = f.row_start
    column = f.column
    place = f.place
    target = f.target[order]
    start = f.start[order]
    source = f.factored_source[order]
    zero = zero8()
    size = f.pivot_rows.shape[1]
    for node in range(f.trial.size):
        store(work, node * LANES, zero + f.trial[node])
    for r in range(target.size):
        total = zero
        for e in range(start[r], start[r + 1]):
            total = fma(load(factors, e * _L, zero), load(work, source[e] * _L, zero), total)
        store(work, target[r] * _L, total)
    error = zero
    for row in range(size):
        residual = zero
        terms = zero
        for a in range(row_start[row], row_start[row + 1]):
            entry = load(values, place[a] * _L, zero)
            value = load(work, column[a] * _L, zero)
            residual = fma(entry, value, residual)
            terms = fma(absolute(entry), absolute(value) + 1.0, terms)
        error = error + absolute(residual) / terms
    for r in range(2 * size, target.size):  # an output that is not a number spoils the error too
        error = fma(0.0, load(work, target[r] * _L, zero), error)
    store(work, 0, error)


@kernel
def factor(address: int, first_order: int, tolerance: float) -> float:
    """Try each pivot order from this one on for the stages whose `errors` are above the tolerance.

    Where an order is more accurate, it becomes the stage's `choice`. Returns the largest error that is left.
    """
    share = opened(Share, address)
    f = share.factors
    work = share.work
    worst = 0.0
    for block in range(share.first, share.last):
        lanes = share.lanes[block % share.lanes.shape[0]]
        stages = range(block * LANES, min(f.choice.size, (block + 1) * LANES))
        for k in stages:
            f.errors[k] = f.errors[k] if first_order else np.inf
        for order in range(first_order, f.target.shape[0]):
            needed = False
            for k in stages:
                needed = needed or f.errors[k] > tolerance
            if not needed:
                break
            if f.is_explicit:
                _divide(f, order, f.values[block], lanes, work)
            else:
                for node in range(f.trial.size):
                    store(work, node * LANES, zero8())
                _eliminate(f, order, f.values[block], lanes, work)
                _backward_error(f, order, f.values[block], lanes, work)
            for lane in range(LANES):
                k = block * LANES + lane
                row = f.choice.size
                if k < row and f.errors[k] > tolerance and work[lane] < f.errors[k]:
                    f.errors[k] = work[lane]
                    f.choice[k] = order
                    row = k
                share.rows[lane] = row * f.coefficients.shape[1]
            for e in range(0, f.start[order, -1] + f.pivot_rows.shape[1], LANES):
                transpose(lanes, f.arrangement[order], e, f.coefficients, share.rows)
        for k in stages:
            worst = max(worst, f.errors[k])
    return worst
