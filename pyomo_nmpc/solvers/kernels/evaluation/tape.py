"""An interpreter for CasADi's scalar instructions that runs eight evaluations at once.

It gives the speed of generated C with no compiler, and with no compile time per model.
"""

import math

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import (
    LANES,
    absolute,
    all_between,
    at_most,
    fma,
    load,
    maximum,
    square_root,
    store,
    zero8,
)
from pyomo_nmpc.solvers.kernels.evaluation.elementary import (
    LARGEST,
    SMALLEST,
    WIDEST,
    WIDEST_ANGLE,
    exponential,
    logarithm,
    sine,
)

ADD = ca.OP_ADD
SUB = ca.OP_SUB
MUL = ca.OP_MUL
DIV = ca.OP_DIV
SQRT = ca.OP_SQRT
FABS = ca.OP_FABS
EXP = ca.OP_EXP
LOG = ca.OP_LOG
POW = ca.OP_POW
IF_ELSE_ZERO = ca.OP_IF_ELSE_ZERO
SIN = ca.OP_SIN
COS = ca.OP_COS
TAN = ca.OP_TAN
ASIN = ca.OP_ASIN
ACOS = ca.OP_ACOS
ATAN = ca.OP_ATAN
SINH = ca.OP_SINH
COSH = ca.OP_COSH
TANH = ca.OP_TANH
ASINH = ca.OP_ASINH
ACOSH = ca.OP_ACOSH
ATANH = ca.OP_ATANH
FLOOR = ca.OP_FLOOR
CEIL = ca.OP_CEIL
SIGN = ca.OP_SIGN
FMIN = ca.OP_FMIN
FMAX = ca.OP_FMAX
LT = ca.OP_LT
LE = ca.OP_LE
EQ = ca.OP_EQ
NE = ca.OP_NE
NOT = ca.OP_NOT
AND = ca.OP_AND
OR = ca.OP_OR
FUSED = 122  # a b + gain c, which stands for all sums and products
RESULT = 125  # writes gain c to an output
LOCATE = 126  # as in `lookups`
ENTRY = 127  # likewise

SUPPORTED = frozenset(
    {ADD, SUB, MUL, DIV, SQRT, FABS, EXP, LOG, POW, IF_ELSE_ZERO}
    | {SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH, ASINH, ACOSH, ATANH}
    | {FLOOR, CEIL, SIGN, FMIN, FMAX, LT, LE, EQ, NE, NOT, AND, OR, LOCATE, ENTRY}
)


class Instructions(Record):
    runs: np.ndarray = array(np.uint32, 2)  # the operation, and where its run ends
    program: np.ndarray = array(np.uint32, 2)  # the target and the operands a, b and c, as offsets
    gains: Floats = array(float)
    pool: Floats = array(float)  # of the lookups
    work: Floats = array(float)  # a vector for each argument, then for each constant, then for what is computed


@helper
def _scalar(code: int, a: float, b: float) -> float:
    if code == EXP:
        return math.exp(a)
    if code == POW:
        return a**b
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
    low = 0
    high = size
    while low < high:
        middle = (low + high) // 2
        if pool[start + 1 + middle] <= argument:
            low = middle + 1
        else:
            high = middle
    return float(low)


@helper
def _lane_by_lane(code: int, work: Floats, target: int, a: int, b: int) -> None:
    for lane in range(LANES):
        work[target + lane] = _scalar(code, work[a + lane], work[b + lane])


@helper
def _transcendental(code: int, work: Floats, target: int, a: int, b: int) -> None:
    """Vectors with a lane that is out of the ordinary go to the C library."""
    zero = zero8()
    large = load(work, a, zero)
    small = zero
    ordinary = code == EXP
    if code in (SIN, COS) and all_between(-WIDEST_ANGLE, large, WIDEST_ANGLE):
        store(work, target, sine(large, 1.0 * (code == COS)))
        return
    if code in (LOG, POW) and all_between(SMALLEST, large, LARGEST):
        large, small = logarithm(large)
        if code == LOG:
            store(work, target, large + small)
            return
        power = load(work, b, zero)
        product = power * (large + small)
        large, small, ordinary = product, fma(power, small, fma(power, large, zero - product)), True
    if ordinary and all_between(-WIDEST, large, WIDEST):
        store(work, target, exponential(large, small))
    else:
        _lane_by_lane(code, work, target, a, b)


@helper
def run(tape: Instructions, results: Floats, block: int) -> None:
    """For the arguments that stand in `work`, into results[block, output, lane]."""
    zero = zero8()
    start = np.uint64(0)
    first = block * results.shape[1] * LANES
    runs = tape.runs
    program = tape.program
    gains = tape.gains
    work = tape.work
    for number in range(runs.shape[0]):
        code = np.int64(runs[number, 0])
        stop = np.uint64(runs[number, 1])
        if code == FUSED:
            for i in range(start, stop):
                added = load(work, program[i, 3], zero) * gains[i]
                store(work, program[i, 0], fma(load(work, program[i, 1], zero), load(work, program[i, 2], zero), added))
        elif code == DIV:
            for i in range(start, stop):
                store(work, program[i, 0], load(work, program[i, 1], zero) / load(work, program[i, 2], zero))
        elif code == RESULT:
            for i in range(start, stop):
                store(results, first + program[i, 0], load(work, program[i, 3], zero) * gains[i])
        else:
            for i in range(start, stop):
                _seldom(code, tape, np.int64(program[i, 0]), np.int64(program[i, 1]), np.int64(program[i, 2]))
        start = stop


@helper
def _seldom(code: int, tape: Instructions, target: int, a: int, b: int) -> None:
    zero = zero8()
    work = tape.work
    first = load(work, a, zero)
    second = load(work, b, zero)
    if code == SQRT:
        store(work, target, square_root(first))
    elif code == FABS:
        store(work, target, absolute(first))
    elif code == FMAX:  # it and its derivative stand in every root
        store(work, target, maximum(first, second))
    elif code == LE:
        store(work, target, at_most(first, second))
    elif code >= LOCATE:
        start = int(work[b])
        for lane in range(LANES):
            work[target + lane] = _look_up(code, tape.pool, work[a + lane], start)
    else:
        _transcendental(code, work, target, a, b)


@kernel
def evaluate(address: int, arguments: Floats, results: Floats) -> None:
    """For each row of `arguments`. Lanes past the last row repeat it."""
    tape = opened(Instructions, address)
    for block in range(results.shape[0]):
        for lane in range(LANES):
            row = min(block * LANES + lane, arguments.shape[0] - 1)
            for i in range(arguments.shape[1]):
                tape.work[i * LANES + lane] = arguments[row, i]
        run(tape, results, block)
