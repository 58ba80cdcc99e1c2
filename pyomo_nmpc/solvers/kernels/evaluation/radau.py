"""Radau IIA with seven stages, of order 13, for F(dx/dt, x, z) = 0 (Hairer and Wanner 1999).

The lanes of a vector are the stages, and the last is the step's start. So one run of a tape gives all residuals, and
the defect at the start from which the error is estimated.

Newton's matrix splits into one real and three complex ones, (eigenvalue / h) F_r + F_w. For their factors the lanes are
four real parts and four imaginary ones. The real matrix has no use for the latter, so it solves for the error there.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import (
    LANES,
    Vector,
    absolute,
    all_between,
    fma,
    larger,
    load,
    shuffle,
    store,
    zero8,
)
from pyomo_nmpc.solvers.kernels.evaluation.tape import Instructions, run

STAGES = 7
SLOPES = 0  # the matrices of `method`, each with a row for each lane: from values to slopes
INTO_MODES = 1  # into the eigenvectors' coordinates
FROM_MODES = 2  # and back
VECTORS = 3  # the rows below
NODES = 0  # the stages' times
EIGENVALUES = 1  # real parts, and then imaginary ones
SIGNS = 2  # for a complex product
STAGE_LANES = 3  # 1 in all lanes but the start's
FINISHED = 0  # `advance` has reached the end
PAUSED = 1  # it has used up its attempts
UNSTABLE = 2  # it needs a new pivot order
STUCK = 3  # the step has become too short
TIME = 0  # the entries of `progress`: the time reached
STEP = 1  # the next step's length
OUTPUTS = 2  # how many have been written
CAUTIOUS = 3  # 1 after a rejected step

_CONVERGED = 0.03  # Newton's last step, in tolerances
_MOST_ITERATIONS = 16  # of Newton's method in one step
_LARGEST_FACTOR = 1e6  # an entry of U over its pivot
_swapped = shuffle(4, 5, 6, 7, 0, 1, 2, 3)
_real = shuffle(0, 1, 2, 3, 0, 1, 2, 3)
_imaginary = shuffle(4, 5, 6, 7, 4, 5, 6, 7)


class Integration(Record):
    """Variables are scaled, and times are shares of the whole. *Internal* are the states and then the algebraics."""

    method: Floats = array(float, 3)
    residuals: Instructions = inner(Instructions)
    slopes: Instructions = inner(Instructions)  # the residuals, and then their Jacobian
    results: Floats = array(float, 3)
    argument: Indices = array(int)  # where the tapes take the internal variables, the rates, and what is given

    pivot_row: Indices = array(int)
    pivot_column: Indices = array(int)
    entry_start: Indices = array(int)  # by pivot
    entries: Indices = array(int, 2)  # the pivot of its column, its place in `results`, and its rate or -1
    row_start: Indices = array(int)  # of L + U
    diagonal: Indices = array(int)
    column: np.ndarray = array(np.uint32)  # as offsets into `work`
    factors: Floats = array(float, 2)  # [entry, the real parts twice and then the signed imaginary ones]
    work: Floats = array(float, 2)

    given: Floats = array(float, 2)  # Bernstein coefficients, all but the first less that
    speeds: Floats = array(float)  # the rate of a state that changes by 1 over the whole time
    allowed: Floats = array(float, 2)  # the absolute and the relative error of each internal variable
    start: Floats = array(float)  # of the step
    change: Floats = array(float, 2)  # from there, [variable, lane]
    times: Floats = array(float)
    out: Floats = array(float, 2)  # [time, internal variable or rate]
    progress: Floats = array(float)
    lanes: Floats = array(float, 2)  # scratch


@helper
def _mixed(matrix: Floats, lanes: Floats, first: int) -> Vector:
    zero = total = zero8()
    for lane in range(LANES):
        total = fma(lanes[first, lane], load(matrix, lane * LANES, zero), total)
    return total


@helper
def _times_factor(factors: Floats, entry: int, value: Vector, total: Vector) -> Vector:
    real = load(factors, 2 * LANES * entry, total)
    imaginary = load(factors, 2 * LANES * entry + LANES, total)
    return fma(real, value, fma(imaginary, _swapped(value), total))


@helper
def _keep_factor(s: Integration, entry: int, value: Vector) -> None:
    store(s.factors, 2 * LANES * entry, _real(value))
    store(s.factors, 2 * LANES * entry + LANES, _imaginary(value) * load(s.method[VECTORS], SIGNS * LANES, value))


@helper
def _factor(s: Integration, step: float) -> bool:
    """With the Jacobian at the start. It keeps -L, 1 / pivot and -U / pivot. False if the pivots have gone bad."""
    zero = zero8()
    work = s.work
    factors = s.factors
    column = s.column
    modes = load(s.method[VECTORS], EIGENVALUES * LANES, zero)
    signs = load(s.method[VECTORS], SIGNS * LANES, zero)
    one = (1.0 - signs) * 0.5
    sound = True
    for p in range(s.diagonal.size):
        for e in range(s.row_start[p], s.row_start[p + 1]):
            store(work, column[e], zero)
        for a in range(s.entry_start[p], s.entry_start[p + 1]):
            at = s.entries[a, 0] * LANES
            rate = s.entries[a, 2]
            unit = one if rate < 0 else modes * (s.speeds[rate] / step)
            store(work, at, fma(s.results[0, s.entries[a, 1], STAGES], unit, load(work, at, zero)))
        for e in range(s.row_start[p], s.diagonal[p]):
            multiplier = load(work, column[e], zero)
            earlier = column[e] // LANES
            _keep_factor(s, e, zero - multiplier)
            for u in range(s.diagonal[earlier] + 1, s.row_start[earlier + 1]):
                store(work, column[u], _times_factor(factors, u, multiplier, load(work, column[u], zero)))
        pivot = load(work, p * LANES, zero)
        inverse = (zero - signs) * pivot / (pivot * pivot + _swapped(pivot * pivot))
        _keep_factor(s, s.diagonal[p], inverse)
        sound &= all_between(-1e300, inverse, 1e300)
        for e in range(s.diagonal[p] + 1, s.row_start[p + 1]):
            entry = _times_factor(factors, s.diagonal[p], zero - load(work, column[e], zero), zero)
            _keep_factor(s, e, entry)
            sound &= all_between(-_LARGEST_FACTOR, entry, _LARGEST_FACTOR)
    return sound


@helper
def _evaluate(s: Integration, tape: Instructions, time: float, step: float) -> None:
    zero = zero8()
    work = tape.work
    internal = s.start.size
    states = s.speeds.size
    for i in range(internal):
        store(work, s.argument[i], load(s.change, i * LANES, zero) + s.start[i])
    for i in range(states):
        store(work, s.argument[internal + i], _mixed(s.method[SLOPES], s.change, i) * (s.speeds[i] / step))
    degree = s.given.shape[0] - 1
    now = fma(step, load(s.method[VECTORS], NODES * LANES, zero), zero + time)
    for d in range(degree + 1):
        basis = zero + 1.0
        for i in range(degree if d else 0):
            basis = basis * (now * ((degree - i) / (i + 1)) if i < d else 1.0 - now)
        for i in range(s.given.shape[1]):
            at = s.argument[internal + states + i]
            store(work, at, fma(s.given[d, i], basis, load(work, at, zero) if d else zero))
    run(tape, s.results, 0)


@helper
def _newton_step(s: Integration) -> tuple[float, float]:
    """Its length and the error of the step in time, both in tolerances; infinite if there is no number."""
    zero = zero8()
    work = s.work
    factors = s.factors
    column = s.column
    size = s.diagonal.size
    for p in range(size):
        total = _mixed(s.method[INTO_MODES], s.results[0], s.pivot_row[p])
        for e in range(s.row_start[p], s.diagonal[p]):
            total = _times_factor(factors, e, load(work, column[e], zero), total)
        store(work, p * LANES, _times_factor(factors, s.diagonal[p], total, zero))
    for p in range(size - 1, -1, -1):
        total = load(work, p * LANES, zero)
        for e in range(s.diagonal[p] + 1, s.row_start[p + 1]):
            total = _times_factor(factors, e, load(work, column[e], zero), total)
        store(work, p * LANES, total)
    stages = load(s.method[VECTORS], STAGE_LANES * LANES, zero)
    of_states = zero
    of_all = zero
    numbers = zero
    for p in range(size):
        i = s.pivot_column[p]
        step = _mixed(s.method[FROM_MODES], work, p)
        store(s.change, i * LANES, load(s.change, i * LANES, zero) - stages * step)
        errors = absolute(step) * (1 / (s.allowed[0, i] + s.allowed[1, i] * abs(s.start[i])))
        of_states = larger(of_states, errors) if i < s.speeds.size else of_states
        of_all = larger(of_all, errors)
        numbers = numbers + errors
    store(s.lanes, 0, of_all)
    store(s.lanes, LANES, of_states)
    length = 0.0 if all_between(0.0, numbers, 1e300) else np.inf
    for lane in range(STAGES):
        length = max(length, s.lanes[0, lane])
    return length, s.lanes[1, STAGES]


@helper
def _put_out(s: Integration, number: int, share: float) -> None:
    nodes = s.method[VECTORS, NODES]
    basis = s.lanes[0]
    internal = s.start.size
    for i in range(LANES):
        basis[i] = 1.0
        for j in range(LANES):
            basis[i] *= (share - nodes[j]) / (nodes[i] - nodes[j]) if i != j else 1.0
    for i in range(s.out.shape[1]):
        total = 0.0
        for lane in range(LANES):
            total += basis[lane] * (s.change[i, lane] if i < internal else s.residuals.work[s.argument[i] + lane])
        s.out[number, i] = total + (s.start[i] if i < internal else 0.0)


@kernel
def advance(address: int, attempts: int) -> int:
    """Try at most so many steps."""
    s = opened(Integration, address)
    progress = s.progress
    for _ in range(attempts):
        time = progress[TIME]
        last = time + 1.05 * progress[STEP] >= 1
        step = progress[STEP] = 1 - time if last else min(progress[STEP], (1 - time) / 2)
        if step < max(1e-30, 1e-13 * time):
            return STUCK
        for at in range(0, s.change.size, LANES):
            store(s.change, at, zero8())
        error = np.inf
        length = np.inf
        iteration = 0
        for iteration in range(_MOST_ITERATIONS):
            _evaluate(s, s.residuals if iteration else s.slopes, time, step)
            if not iteration and not (s.diagonal.size and _factor(s, step)):
                return UNSTABLE
            before = length
            length, estimate = _newton_step(s)
            rate = length / before
            if iteration and (length <= _CONVERGED or (length <= 1 and rate > 0.5) or estimate > 2 + 30 * length):
                error = estimate  # it has converged, or met rounding; or the step is too long in any case
                break
            if not length < np.inf or (iteration > 1 and length * rate ** (_MOST_ITERATIONS - iteration) > 1):
                break
        factor = min(max(0.85 * max(error, 1e-30) ** (-1 / (STAGES + 1)), 0.1), 8.0) if error < np.inf else 0.3
        if not error <= 1:
            progress[STEP] = step * min(factor, 0.8)
            progress[CAUTIOUS] = 1.0
            continue
        while progress[OUTPUTS] < s.times.size and (last or s.times[int(progress[OUTPUTS])] <= time + step):
            _put_out(s, int(progress[OUTPUTS]), (s.times[int(progress[OUTPUTS])] - time) / step)
            progress[OUTPUTS] += 1
        if last:
            return FINISHED
        for i in range(s.start.size):
            s.start[i] += s.change[i, STAGES - 1]
        slow = progress[CAUTIOUS] or 3 * iteration > 2 * _MOST_ITERATIONS
        progress[TIME] = time + step
        progress[STEP] = step * (min(factor, 1.2) if slow else factor)
        progress[CAUTIOUS] = 0
    return PAUSED
