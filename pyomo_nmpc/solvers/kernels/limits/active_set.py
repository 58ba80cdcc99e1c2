"""A dual active-set method on the dense normals, for few rows. The exported C has its twin.

The dual is convex, and piecewise quadratic in the multipliers. The rows at or past their limits are *held*. A Newton
step in their multipliers goes as far as the first end of a piece, where that row is let go. Rows come back one at a
time, and only if that gains something, so the method cannot cycle. The held rows' matrix N'N + diag(give) = L D L'
is updated, and kept from one solve to the next, so a solve for new values costs only its exchanges.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, opened
from pyomo_nmpc.solvers.kernels.limits.rows import (
    AT_LIMIT,
    CONFLICT,
    OPTIMAL,
    PAST_LIMIT,
    ROW_TOLERANCE,
    STUCK,
    WITHIN,
    Rows,
)
from pyomo_nmpc.solvers.kernels.limits.vectors import add_multiple, clear, dot

HELD = 0  # the places in `counts`: of the held rows; -1 if they are still to be taken from the pieces
FACTORED = 1  # and of the first ones that the factors have
_AT_PENALTY = 3  # between two pieces: a row that is not held, but has its penalty for a multiplier
_DEPENDENT = 1e-12  # a pivot below this share of its diagonal entry
_LEAST_PIVOT = 1e-20
_NEGLIGIBLE_RATE = 1e-10  # of a multiplier along a flat direction, in which one of them changes by 1
_LEVEL = 0.1 * ROW_TOLERANCE  # a slope of the dual that is none
_SETTLED = 0.01 * ROW_TOLERANCE  # the error of a held row that needs no refinement
_LONGEST = 1e30  # of |e|^2
_MOST_REFINEMENTS = 8
_USABLE = 1e-7  # the error of the held rows after those, as a share of the largest value
_TURNS_FOR_A_ROW = 15
_MORE_TURNS = 200


class ActiveSet(Record):
    """The arrays from `held` to `residual` are by held row, with padding."""

    rows: Rows = inner(Rows)
    normals: Floats = array(float, 2)  # [row, entry of e], with padding
    counts: Indices = array(int)
    held: Indices = array(int)
    amounts: Floats = array(float)  # the multiplier's size, less the penalty if the row is past its limit
    triangle: Floats = array(float, 2)  # L, with zeros from its diagonal on
    pivots: Floats = array(float)  # D
    step: Floats = array(float)  # of the multipliers
    residual: Floats = array(float)
    direction: Floats = array(float)  # the normals, weighted by the step


@helper
def _side(q: ActiveSet, j: int) -> float:
    return 1.0 if q.rows.pieces[q.held[j]] > 0 else -1.0


@helper
def _give(q: ActiveSet, j: int) -> float:
    row = q.held[j]
    return q.rows.give[row] if abs(q.rows.pieces[row]) == PAST_LIMIT else 0.0


@helper
def _multiplier(q: ActiveSet, j: int) -> float:
    return _side(q, j) * (q.amounts[j] + (q.rows.penalty[q.held[j]] if _give(q, j) else 0.0))


@helper
def _hold(q: ActiveSet, row: int, piece: int, amount: float) -> None:
    j = q.counts[HELD]
    q.counts[HELD] = j + 1
    q.held[j] = row
    q.amounts[j] = amount
    q.rows.pieces[row] = piece


@helper
def _solve_factored(q: ActiveSet) -> None:
    """step <- (L D L')^-1 step. What stands between the two substitutions goes to `residual`."""
    count = q.counts[FACTORED]
    width = q.triangle.shape[1]
    step = q.step
    for i in range(count):
        step[i] -= dot(q.triangle, i * width, step, 0, i)
        q.residual[i] = step[i] / q.pivots[i]
    for i in range(count):
        step[i] = q.residual[i]
    for i in range(count - 1, 0, -1):
        add_multiple(step, 0, -step[i], q.triangle, i * width, i)


@helper
def _combine_normals(q: ActiveSet, count: int) -> None:
    size = q.direction.size
    clear(q.direction, 0, size)
    for j in range(count):
        add_multiple(q.direction, 0, q.step[j], q.normals, q.held[j] * size, size)


@helper
def _miss(q: ActiveSet, table: Floats, j: int) -> float:
    """How far a held row is from where its piece puts it."""
    row = q.held[j]
    size = q.direction.size
    side = _side(q, j)
    value = table[0, row] + dot(q.normals, row * size, q.rows.free, 0, size)
    return value - table[2 if side > 0 else 1, row] - side * q.amounts[j] * _give(q, j)


@helper
def _release(q: ActiveSet, j: int) -> None:
    """The factors of the rows after it get an update of rank one (Gill et al. 1974)."""
    factored = q.counts[FACTORED]
    triangle = q.triangle
    pivots = q.pivots
    carried = q.step
    gain = q.residual
    weight = pivots[j]
    for i in range(j + 1, factored):
        rest = triangle[i, j]
        for t in range(j):
            triangle[i - 1, t] = triangle[i, t]
        for t in range(j + 1, i):
            rest -= carried[t] * triangle[i, t]
            triangle[i - 1, t - 1] = triangle[i, t] + gain[t] * rest
        pivots[i - 1] = pivots[i] + weight * rest * rest
        carried[i] = rest
        gain[i] = weight * rest / pivots[i - 1]
        weight *= pivots[i] / pivots[i - 1]
    q.counts[FACTORED] = factored - (j < factored)
    q.counts[HELD] -= 1
    for i in range(j, q.counts[HELD]):
        q.held[i] = q.held[i + 1]
        q.amounts[i] = q.amounts[i + 1]


@helper
def _first_to_end(q: ActiveSet, count: int, negligible: float, length: float) -> tuple[int, float]:
    """The held row whose piece ends first along `step`, or -1 if none does within `length`; and the way to there."""
    first = -1
    for j in range(count):
        rate = _side(q, j) * q.step[j]
        way = np.inf
        if rate < -negligible:
            way = q.amounts[j] / -rate
        elif rate > negligible and q.rows.give[q.held[j]] > _give(q, j):
            way = max(q.rows.penalty[q.held[j]] - q.amounts[j], 0.0) / rate
        if way < length:
            length = way
            first = j
    return first, length


@helper
def _go_along(q: ActiveSet, count: int, length: float, ended: int) -> None:
    """And let go of the row whose piece has ended."""
    _combine_normals(q, count)
    add_multiple(q.rows.free, 0, -length, q.direction, 0, q.direction.size)
    for j in range(count):
        q.amounts[j] = max(q.amounts[j] + length * _side(q, j) * q.step[j], 0.0)
    if ended >= 0:
        row = q.held[ended]
        side = int(_side(q, ended))
        is_at_penalty = side * q.step[ended] > 0 or (_give(q, ended) > 0 and q.rows.penalty[row] > 0)
        _release(q, ended)
        q.rows.pieces[row] = side * _AT_PENALTY if is_at_penalty else WITHIN


@helper
def _take_in_next(q: ActiveSet, table: Floats) -> bool:
    """Factor the next held row. If it depends on the others, the dual is flat along `step`: go down to the end of a
    piece. False if there is none, as the limits conflict.

    The pivot is the curvature along the change of the multipliers that moves no factored row. That is a sum of squares,
    where the usual difference would cancel for rows that are nearly dependent, as at neighbouring collocation points.
    """
    new = q.counts[FACTORED]
    size = q.direction.size
    step = q.step
    for j in range(new + 1):
        step[j] = dot(q.normals, q.held[j] * size, q.normals, q.held[new] * size, size)
    diagonal = step[new]
    _solve_factored(q)
    step[new] = -1.0
    _combine_normals(q, new + 1)
    pivot = dot(q.direction, 0, q.direction, 0, size) + _give(q, new)
    for j in range(new):
        q.triangle[new, j] = q.residual[j]
        pivot += _give(q, j) * step[j] * step[j]
    if not pivot > max(_DEPENDENT * diagonal, _LEAST_PIVOT):
        slope = 0.0
        for j in range(new + 1):
            slope += _miss(q, table, j) * step[j]
        is_level = abs(slope) <= _LEVEL
        sign = _side(q, new) if is_level else 1.0 if slope > 0 else -1.0
        for j in range(new + 1):
            step[j] *= sign
        ended, length = _first_to_end(q, new + 1, _NEGLIGIBLE_RATE, np.inf)
        if ended < 0 and not _give(q, new):
            return False
        if ended >= 0 and (is_level or not length * pivot > abs(slope)):
            _go_along(q, new + 1, length, ended)
            return True
    q.pivots[new] = pivot
    q.counts[FACTORED] = new + 1
    return True


@helper
def _hold_worst(q: ActiveSet, table: Floats) -> bool:
    """Fill the rows' values, and hold the one that is farthest from where its multiplier would have it, if any is."""
    r = q.rows
    size = q.direction.size
    most = ROW_TOLERANCE
    worst = -1
    for i in range(r.count[0]):
        value = r.values[i] = table[0, i] + dot(q.normals, i * size, r.free, 0, size)
        miss = max(table[1, i] - value, value - table[2, i]) if r.pieces[i] == WITHIN else 0.0
        if abs(r.pieces[i]) == _AT_PENALTY:
            miss = abs(value - table[2 if r.pieces[i] > 0 else 1, i])
        if miss > most:
            most = miss
            worst = i
    if worst >= 0:
        value = r.values[worst]
        is_priced = r.pieces[worst] != WITHIN
        side = 1 if (r.pieces[worst] > 0 if is_priced else value > table[2, worst]) else -1
        is_past = value > table[2, worst] if side > 0 else value < table[1, worst]
        if is_past and r.give[worst] > 0 and (is_priced or not r.penalty[worst]):
            _hold(q, worst, side * PAST_LIMIT, 0.0)
        else:
            _hold(q, worst, side * AT_LIMIT, is_priced * r.penalty[worst])
    return worst >= 0


@helper
def _fill_duals(q: ActiveSet) -> None:
    r = q.rows
    for i in range(r.count[0]):
        r.duals[i] = r.penalty[i] * r.pieces[i] / _AT_PENALTY if abs(r.pieces[i]) == _AT_PENALTY else 0.0
    for j in range(q.counts[HELD]):
        r.duals[q.held[j]] = _multiplier(q, j)


@helper
def _start(q: ActiveSet) -> None:
    r = q.rows
    size = q.direction.size
    if q.counts[HELD] < 0:
        q.counts[HELD] = 0
        q.counts[FACTORED] = 0
        clear(q.step, 0, q.step.size)  # its padding meets the triangle's zeros, and must be a number
        for i in range(r.count[0]):
            if abs(r.pieces[i]) == _AT_PENALTY:
                r.pieces[i] //= _AT_PENALTY
            if r.pieces[i] != WITHIN:
                _hold(q, i, r.pieces[i], 0.0)
    clear(r.free, 0, size)
    _fill_duals(q)
    for i in range(r.count[0]):
        if r.duals[i]:
            add_multiple(r.free, 0, -r.duals[i], q.normals, i * size, size)


@kernel
def solve(address: int, table: Floats) -> int:
    """From the rows that are held. Between two solves, the values and the finite limits may change."""
    q = opened(ActiveSet, address)
    r = q.rows
    _start(q)
    refinements = 0
    for _ in range(_MORE_TURNS + _TURNS_FOR_A_ROW * r.count[0]):
        count = q.counts[HELD]
        if q.counts[FACTORED] < count:
            if not _take_in_next(q, table):
                return CONFLICT
            continue
        error = 0.0
        for j in range(count):
            q.step[j] = _miss(q, table, j)
            error = max(error, abs(q.step[j]))
        if refinements and (error <= _SETTLED or refinements > _MOST_REFINEMENTS):
            largest = 0.0
            for i in range(r.count[0]):
                largest = max(largest, abs(r.values[i]))
            _fill_duals(q)
            return OPTIMAL if error <= _USABLE * (1 + largest) else STUCK
        _solve_factored(q)
        ended, length = _first_to_end(q, count, 0.0, 1.0)
        _go_along(q, count, length, ended)
        if not dot(r.free, 0, r.free, 0, r.free.size) < _LONGEST:
            break
        refinements = 0 if ended >= 0 or _hold_worst(q, table) else refinements + 1
    return STUCK
