"""Many rows, in a time that is linear in the blocks.

    min |e|^2 / 2 + sum (w t + q t^2 / 2),      a' e - t <= b,   t >= 0,   and t = 0 in a hard row

There is a *side* for each finite limit, scaled so that |a| = 1. `exchange` tries a guess of the sides' pieces, and
mends it a few times. If that fails, `iterate` starts afresh with Mehrotra's (1992) predictor-corrector method.
"""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, opened
from pyomo_nmpc.solvers.kernels.limits.blocks import Blocks, factor, step, sweep_back
from pyomo_nmpc.solvers.kernels.limits.rows import AT_LIMIT, CONFLICT, OPTIMAL, PAST_LIMIT, STUCK, WITHIN
from pyomo_nmpc.solvers.kernels.limits.vectors import clear


class InteriorRules(NamedTuple):
    give: float = 1e-12  # of a side per change of its multiplier, so that dependent rows make no singular system
    rounding: float = 1e-14  # of a side, as a share of the largest entry of e
    most_refinements: int = 6  # of one linear solve
    settled: float = 100.0  # tolerances, by which the last of those may move a side
    most_iterations: int = 100
    to_boundary: float = 0.995  # the share of the way that a step may go
    exhausted: float = 1e-16  # a gap, as a share of the first, below which rounding errors rule
    leniency: float = 1e3  # times the tolerance, from then on
    conflict: float = 1e6  # times the largest violation: if e has to be longer, the rows count as conflicting


INTERIOR = InteriorRules()


class Sides(Record):
    blocks: Blocks = inner(Blocks)
    free: Floats = array(float, 2)  # e, as [block, own entry]
    # By row:
    values: Floats = array(float)  # what e adds to it
    moved: Floats = array(float)  # and what a step does
    forces: Floats = array(float)
    weights: Floats = array(float)  # in the factors; NaN if there are none
    # By side:
    row: Indices = array(int)
    sign: Floats = array(float)  # 1 for an upper limit, and -1 for a lower one
    limit: Floats = array(float)  # b
    tolerance: Floats = array(float)
    linear: Floats = array(float)  # w; infinite if the side has no t
    quadratic: Floats = array(float)  # q
    spring: Floats = array(float)  # with w = 0, t is just the multiplier times this, and needs no variable
    pieces: Indices = array(int)
    weight: Floats = array(float)  # by which the multiplier changes with the side
    miss: Floats = array(float)  # of its equation, as that change has it
    # [0, side] is for the limit, and [1, side] for t >= 0:
    slacks: Floats = array(float, 2)
    duals: Floats = array(float, 2)
    slack_steps: Floats = array(float, 2)
    dual_steps: Floats = array(float, 2)
    gaps: Floats = array(float, 2)  # what a step is to take off slack times dual


@helper
def _excess(s: Sides, i: int) -> float:
    return s.sign[i] * s.values[s.row[i]] - s.limit[i]


@helper
def _rounding(s: Sides) -> float:
    largest = 0.0
    for entry in s.free.flat:
        largest = max(largest, abs(entry))
    return INTERIOR.rounding * largest


@helper
def _newton(s: Sides) -> None:
    """The step to e + A' duals = 0, where the duals change by weight (a' step + miss). Factors are kept if they fit."""
    forces = s.forces
    weights = s.moved
    for row in range(forces.size):
        forces[row] = 0.0
        weights[row] = 0.0
    for i in range(s.row.size):
        forces[s.row[i]] += s.sign[i] * (s.duals[0, i] + s.weight[i] * s.miss[i])
        weights[s.row[i]] += s.weight[i]
    changed = False
    for row in range(forces.size):
        changed |= weights[row] != s.weights[row]
        s.weights[row] = weights[row]
    if changed:
        factor(s.blocks, weights)
    step(s.blocks, s.free, forces, s.moved)
    for i in range(s.row.size):
        s.dual_steps[0, i] = s.weight[i] * (s.sign[i] * s.moved[s.row[i]] + s.miss[i])


@helper
def _advance(s: Sides, length: float) -> None:
    for k in range(s.free.shape[0]):
        for j in range(s.free.shape[1]):
            s.free[k, j] += length * s.blocks.points[k, j]
    for row in range(s.values.size):
        s.values[row] += length * s.moved[row]
    for i in range(s.row.size):
        s.duals[0, i] += length * s.dual_steps[0, i]


@helper
def _settle(s: Sides) -> bool:
    """Solve with each side on its piece, by the method of multipliers."""
    last = np.inf
    moved = np.inf
    for _ in range(INTERIOR.most_refinements):
        for i in range(s.row.size):
            s.weight[i] = 0.0
            s.miss[i] = 0.0
            if s.pieces[i] == AT_LIMIT:
                s.weight[i] = 1 / (s.spring[i] + INTERIOR.give)
                s.miss[i] = _excess(s, i) - s.spring[i] * s.duals[0, i]
            elif s.pieces[i] == PAST_LIMIT:
                s.weight[i] = s.quadratic[i]
                s.duals[0, i] = s.linear[i] + s.quadratic[i] * _excess(s, i)
            else:
                s.duals[0, i] = 0.0
        _newton(s)
        _advance(s, 1.0)
        rounding = _rounding(s)
        moved = 0.0
        for i in range(s.row.size):
            share = abs(s.moved[s.row[i]]) / max(s.tolerance[i], rounding)
            moved = moved if share <= moved else share  # NaN stays
        if not 1 <= moved <= last / 2:
            break
        last = moved
    return moved < INTERIOR.settled


@kernel
def exchange(address: int, rounds: int) -> int:
    """Solve with the sides on their pieces, and move those for which that is wrong to the next one."""
    s = opened(Sides, address)
    for _ in range(rounds):
        if not _settle(s):
            return STUCK
        rounding = _rounding(s)
        wrong = 0
        missed = 0
        for i in range(s.row.size):
            tolerance = max(s.tolerance[i], rounding)
            excess = _excess(s, i)
            dual = s.duals[0, i]
            piece = s.pieces[i]
            if piece == AT_LIMIT:
                missed += not abs(excess - s.spring[i] * dual) <= tolerance
                piece = WITHIN if dual < -tolerance else PAST_LIMIT if dual > s.linear[i] + tolerance else piece
            elif (-excess if piece == PAST_LIMIT else excess) > tolerance:
                piece = AT_LIMIT
            wrong += piece != s.pieces[i]
            s.pieces[i] = piece
            s.duals[0, i] = min(max(dual, 0.0), s.linear[i] if piece == AT_LIMIT else np.inf)
        if not wrong:
            return STUCK if missed else OPTIMAL
    return STUCK


@helper
def _start(s: Sides) -> float:
    """With all products of slack and dual about alike, and each t paid for and large enough. From small products, a
    multiplier would only creep up to a large penalty. Returns the largest violation, which is the scale of e.
    """
    size = 1e-9
    for i in range(s.row.size):
        size = max(size, -s.limit[i])
    for k in range(s.free.shape[0]):
        for j in range(s.free.shape[1]):
            s.free[k, j] = 0.0
    for row in range(s.values.size):
        s.values[row] = 0.0
    product = size * size
    for i in range(s.row.size):
        if s.linear[i] < np.inf:
            product = max(product, size * (s.linear[i] + s.quadratic[i] * size))
    for i in range(s.row.size):
        room = size
        if s.linear[i] < np.inf:
            room = min(2 * product / s.linear[i], np.sqrt(2 * product / s.quadratic[i]))
        s.slacks[0, i] = max(s.limit[i], 0.0) + room
        s.duals[0, i] = product / s.slacks[0, i]
        s.slacks[1, i] = 0.0
        s.duals[1, i] = 0.0
        if s.linear[i] < np.inf:
            s.slacks[1, i] = max(-s.limit[i], 0.0) + room
            s.duals[1, i] = s.linear[i] + s.quadratic[i] * s.slacks[1, i] - s.duals[0, i]
        s.slack_steps[1, i] = 0.0
        s.dual_steps[1, i] = 0.0
    return size


@helper
def _residual(s: Sides, i: int) -> float:
    return _excess(s, i) + s.slacks[0, i] - s.slacks[1, i] - s.spring[i] * s.duals[0, i]


@helper
def _owed(s: Sides, i: int) -> float:
    """What is missing of the price of a side's t."""
    unpaid = s.linear[i] + s.quadratic[i] * s.slacks[1, i] - s.duals[0, i] - s.duals[1, i]
    return unpaid + s.gaps[1, i] / s.slacks[1, i]


@helper
def _direction(s: Sides) -> float:
    """Newton's, for the `gaps`. Returns the share of it that keeps all slacks and duals positive, up to 2."""
    slacks = s.slacks
    duals = s.duals
    for i in range(s.row.size):
        compliance = slacks[0, i] / duals[0, i] + s.spring[i] + INTERIOR.give
        s.miss[i] = _residual(s, i) - s.gaps[0, i] / duals[0, i]
        if s.linear[i] < np.inf:
            give = 1 / (s.quadratic[i] + duals[1, i] / slacks[1, i])
            compliance += give
            s.miss[i] += give * _owed(s, i)
        s.weight[i] = 1 / compliance
    _newton(s)
    steepest = 0.5
    for i in range(s.row.size):
        change = s.dual_steps[0, i]
        s.slack_steps[0, i] = -(s.gaps[0, i] + slacks[0, i] * change) / duals[0, i]
        steepest = max(steepest, -s.slack_steps[0, i] / slacks[0, i], -change / duals[0, i])
        if s.linear[i] < np.inf:
            s.slack_steps[1, i] = (change - _owed(s, i)) / (s.quadratic[i] + duals[1, i] / slacks[1, i])
            s.dual_steps[1, i] = -(s.gaps[1, i] + duals[1, i] * s.slack_steps[1, i]) / slacks[1, i]
            steepest = max(steepest, -s.slack_steps[1, i] / slacks[1, i], -s.dual_steps[1, i] / duals[1, i])
    return 1 / steepest


@helper
def _conflict(s: Sides, size: float) -> bool:
    """By Farkas's lemma, an e that keeps the hard sides is at least -b' duals / |A' duals| long."""
    gain = 0.0
    for row in range(s.forces.size):
        s.forces[row] = 0.0
    for i in range(s.row.size):
        if s.linear[i] == np.inf and not s.spring[i]:
            gain -= s.limit[i] * s.duals[0, i]
            s.forces[s.row[i]] += s.sign[i] * s.duals[0, i]
    if gain <= 0:
        return False
    points = s.blocks.points
    clear(points, 0, points.size)
    sweep_back(s.blocks, s.forces, False)
    squares = 0.0
    for k in range(s.free.shape[0]):
        for j in range(s.free.shape[1]):
            squares += points[k, j] * points[k, j]
    return gain > INTERIOR.conflict * size * np.sqrt(squares)


@helper
def _has_converged(s: Sides, leniency: float) -> bool:
    rounding = _rounding(s)
    for i in range(s.row.size):
        tolerance = leniency * max(s.tolerance[i], rounding)
        undecided = max(min(s.slacks[0, i], s.duals[0, i]), min(s.slacks[1, i], s.duals[1, i]))
        if not (abs(_residual(s, i)) <= tolerance and undecided <= 10 * tolerance):
            return False
    return True


@helper
def _gap(s: Sides, length: float) -> float:
    """After this share of the step."""
    gap = 0.0
    for part in range(2):
        for i in range(s.row.size):
            slack = s.slacks[part, i] + length * s.slack_steps[part, i]
            gap += slack * (s.duals[part, i] + length * s.dual_steps[part, i])
    return gap


@kernel
def iterate(address: int) -> int:
    """Through the interior, from e = 0."""
    s = opened(Sides, address)
    size = _start(s)
    count = s.row.size
    for i in range(s.row.size):
        count += s.linear[i] < np.inf
    for _ in range(INTERIOR.most_iterations):
        gap = 0.0
        for part in range(2):
            for i in range(s.row.size):
                s.gaps[part, i] = s.slacks[part, i] * s.duals[part, i]
                gap += s.gaps[part, i]
        if not gap < np.inf:
            break
        if _has_converged(s, INTERIOR.leniency if gap < INTERIOR.exhausted * size * size else 1.0):
            for i in range(s.row.size):
                binds = s.slacks[0, i] < s.duals[0, i]
                s.pieces[i] = PAST_LIMIT if s.slacks[1, i] > s.duals[1, i] else AT_LIMIT if binds else WITHIN
                s.duals[0, i] = 0.0 if s.pieces[i] == WITHIN else s.duals[0, i]
            return OPTIMAL
        if _conflict(s, size):
            return CONFLICT
        length = min(_direction(s), 1.0)
        centre = (_gap(s, length) / gap) ** 3 * gap / count
        for part in range(2):
            for i in range(s.row.size):
                s.gaps[part, i] += length * s.slack_steps[part, i] * s.dual_steps[part, i] - centre
        length = min(INTERIOR.to_boundary * _direction(s), 1.0)
        _advance(s, length)
        for i in range(s.row.size):
            s.slacks[0, i] += length * s.slack_steps[0, i]
            s.slacks[1, i] += length * s.slack_steps[1, i]
            s.duals[1, i] += length * s.dual_steps[1, i]
    return STUCK
