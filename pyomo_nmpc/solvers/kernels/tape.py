"""An interpreter for CasADi's scalar instructions that runs eight evaluations at once.

It gives the speed of generated C with no compiler, and with no compile time per model.
"""

import math

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.simd import LANES, absolute, at_most, load, maximum, square_root, store, zero8

ADD, SUB, MUL, DIV, SQRT, FABS = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_SQRT, ca.OP_FABS
EXP, LOG, POW, IF_ELSE_ZERO = ca.OP_EXP, ca.OP_LOG, ca.OP_POW, ca.OP_IF_ELSE_ZERO
SIN, COS, TAN, ASIN, ACOS, ATAN = ca.OP_SIN, ca.OP_COS, ca.OP_TAN, ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATAN
SINH, COSH, TANH = ca.OP_SINH, ca.OP_COSH, ca.OP_TANH
ASINH, ACOSH, ATANH = ca.OP_ASINH, ca.OP_ACOSH, ca.OP_ATANH
FLOOR, CEIL, SIGN, FMIN, FMAX = ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_FMIN, ca.OP_FMAX
LT, LE, EQ, NE, NOT, AND, OR = ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR
LOCATE, ENTRY = 126, 127  # as in `lookups`

SUPPORTED = frozenset(
    {ADD, SUB, MUL, DIV, SQRT, FABS, EXP, LOG, POW, IF_ELSE_ZERO}
    | {SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH, ASINH, ACOSH, ATANH}
    | {FLOOR, CEIL, SIGN, FMIN, FMAX, LT, LE, EQ, NE, NOT, AND, OR, LOCATE, ENTRY}
)


@helper
def _scalar(code: int, a: float, b: float) -> float:
    if code == LOG:
        return math.log(a)
    if code == IF_ELSE_ZERO:
        return b if a != 0 else 0.0
    if code == SIN:
        return math.sin(a)
    if code == COS:
        return math.cos(a)
    if code == TAN:
        return math.tan(a)
    if code == ASIN:
        return math.asin(a)
    if code == ACOS:
        return math.acos(a)
    if code == ATAN:
        return math.atan(a)
    if code == SINH:
        return math.sinh(a)
    if code == COSH:
        return math.cosh(a)
    if code == TANH:
        return math.tanh(a)
    if code == ASINH:
        return math.asinh(a)
    if code == ACOSH:
        return math.acosh(a)
    if code == ATANH:
        return math.atanh(a)
    if code == FLOOR:
        return np.floor(a)
    if code == CEIL:
        return np.ceil(a)
    if code == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if code == FMIN:
        return a if a < b or b != b else b
    if code == LT:
        return 1.0 if a < b else 0.0
    if code == EQ:
        return 1.0 if a == b else 0.0
    if code == NE:
        return 1.0 if a != b else 0.0
    if code == NOT:
        return 1.0 if a == 0 else 0.0
    if code == AND:
        return 1.0 if a != 0 and b != 0 else 0.0
    return 1.0 if a != 0 or b != 0 else 0.0


@helper
def _look_up(code: int, pool: Floats, argument: float, start: int) -> float:
    size = int(pool[start])
    if code == ENTRY:
        return pool[start + 1 + int(argument)] if 0 <= argument < size else math.nan
    low, high = 0, size
    while low < high:
        middle = (low + high) // 2
        if pool[start + 1 + middle] <= argument:
            low = middle + 1
        else:
            high = middle
    return float(low)


@kernel
def schedule(
    codes: np.ndarray, operands: np.ndarray, first: int, is_result: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order instructions into runs of one operation, and give their values slots that are used again.

    Value `first + i` is computed by instruction i from the earlier values `operands[i]`. Each window of
    instructions is sorted by depth and operation: a run needs no dispatch and its members are independent,
    while the window keeps the live values in cache. Returns the runs (operation, end), the instructions
    (target, a, b as flat offsets) and each value's slot.
    """
    count = codes.size
    depth = np.zeros(first + count, np.int64)
    keys = np.empty(count, np.int64)
    for i in range(count):
        start = first + i - i % window
        for side in range(2):
            if operands[i, side] >= start:
                depth[first + i] = max(depth[first + i], depth[operands[i, side]] + 1)
        keys[i] = depth[first + i] * 128 + codes[i]
    order = np.empty(count, np.int64)
    for start in range(0, count, window):  # a counting sort
        stop = min(start + window, count)
        places = np.zeros((depth[first + start : first + stop].max() + 1) * 128 + 1, np.int64)
        for i in range(start, stop):
            places[keys[i] + 1] += 1
        for key in range(1, places.size):
            places[key] += places[key - 1]
        for i in range(start, stop):
            order[start + places[keys[i]]] = i
            places[keys[i]] += 1

    last_use = np.zeros(first + count, np.int64)
    for position in range(count):
        for side in range(2):
            last_use[operands[order[position], side]] = position
    slots = np.arange(first + count)
    free, free_count, next_slot = np.empty(count, np.int64), 0, first
    program = np.empty((count, 3), np.uint32)
    runs, run_count = np.empty((count, 2), np.int64), 0
    for position in range(count):
        i = order[position]
        for side in range(2):
            value = operands[i, side]
            program[position, 1 + side] = slots[value] * LANES
            if value >= first and last_use[value] == position and not is_result[value]:
                free[free_count] = slots[value]
                free_count += 1
                last_use[value] = -1
        if free_count:
            free_count -= 1
            slots[first + i] = free[free_count]
        else:
            slots[first + i] = next_slot
            next_slot += 1
        program[position, 0] = slots[first + i] * LANES
        if run_count == 0 or runs[run_count - 1, 0] != codes[i]:
            runs[run_count, 0] = codes[i]
            run_count += 1
        runs[run_count - 1, 1] = position + 1
    return runs[:run_count].copy(), program, slots


@helper
def _run(runs: np.ndarray, program: np.ndarray, pool: Floats, work: Floats) -> None:
    zero = zero8()
    start = np.uint64(0)
    for run in range(runs.shape[0]):
        code, stop = runs[run, 0], np.uint64(runs[run, 1])
        if code == MUL:
            for i in range(start, stop):
                store(work, program[i, 0], load(work, program[i, 1], zero) * load(work, program[i, 2], zero))
        elif code == ADD:
            for i in range(start, stop):
                store(work, program[i, 0], load(work, program[i, 1], zero) + load(work, program[i, 2], zero))
        elif code == SUB:
            for i in range(start, stop):
                store(work, program[i, 0], load(work, program[i, 1], zero) - load(work, program[i, 2], zero))
        elif code == DIV:
            for i in range(start, stop):
                store(work, program[i, 0], load(work, program[i, 1], zero) / load(work, program[i, 2], zero))
        elif code == SQRT:
            for i in range(start, stop):
                store(work, program[i, 0], square_root(load(work, program[i, 1], zero)))
        elif code == FABS:
            for i in range(start, stop):
                store(work, program[i, 0], absolute(load(work, program[i, 1], zero)))
        elif code == FMAX:  # it and its derivative stand in every root
            for i in range(start, stop):
                store(work, program[i, 0], maximum(load(work, program[i, 1], zero), load(work, program[i, 2], zero)))
        elif code == LE:
            for i in range(start, stop):
                store(work, program[i, 0], at_most(load(work, program[i, 1], zero), load(work, program[i, 2], zero)))
        elif code == EXP:
            for i in range(start, stop):
                for lane in range(np.uint64(LANES)):
                    work[program[i, 0] + lane] = math.exp(work[program[i, 1] + lane])
        elif code == POW:
            for i in range(start, stop):
                for lane in range(np.uint64(LANES)):
                    work[program[i, 0] + lane] = work[program[i, 1] + lane] ** work[program[i, 2] + lane]
        elif code >= LOCATE:
            for i in range(start, stop):
                target, a, first = program[i, 0], program[i, 1], int(work[program[i, 2]])
                for lane in range(LANES):
                    work[target + lane] = _look_up(code, pool, work[a + lane], first)
        else:
            for i in range(start, stop):
                target, a, b = program[i, 0], program[i, 1], program[i, 2]
                for lane in range(LANES):
                    work[target + lane] = _scalar(code, work[a + lane], work[b + lane])
        start = stop


@kernel
def evaluate(
    runs: np.ndarray,
    program: np.ndarray,
    sources: np.ndarray,
    pool: Floats,
    work: Floats,
    arguments: Floats,
    results: Floats,
) -> None:
    """Evaluate the tape for each row of `arguments`, into results[block, output, lane].

    Lanes past the last row repeat it.
    """
    count, size = arguments.shape
    zero = zero8()
    for block in range(results.shape[0]):
        for lane in range(LANES):
            row = min(block * LANES + lane, count - 1)
            for i in range(size):
                work[i * LANES + lane] = arguments[row, i]
        _run(runs, program, pool, work)
        for i in range(sources.size):
            store(results, (block * sources.size + i) * LANES, load(work, sources[i], zero))
