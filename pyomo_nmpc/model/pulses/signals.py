"""The parts of some expressions that are functions of time alone, and in which a pulse could hide."""

import enum
from collections.abc import Collection, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.pulses.enclosures import LOOKUPS, OPERATIONS, Range, exactly, looked_up
from pyomo_nmpc.solvers.symbolic.instructions import instructions
from pyomo_nmpc.solvers.symbolic.lookups import LOCATE

_STAIRS = (ca.OP_FLOOR, ca.OP_CEIL)  # they may have more steps than `Switches` gives
_JUMPING = (ca.OP_LT, ca.OP_LE, ca.OP_SIGN, LOCATE, *_STAIRS)
_BENDING = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_GENTLE = (ca.OP_SIN, ca.OP_COS, ca.OP_LOG, ca.OP_SQRT, ca.OP_POW, ca.OP_DIV)  # of a line, they make no pulse


class Shape(enum.IntEnum):
    """Of a value over a sample. Up to `GENTLE`, its jumps and kinks are among the model's `Switches`."""

    STEADY = 0
    STEPS = 1
    LINES = 2
    GENTLE = 3  # an integrator's error control sees all of it
    SUSPECT = 4
    UNKNOWN = 5  # it depends on what the equations determine


class _Value(NamedTuple):
    shape: Shape
    is_given: bool = False  # whether it depends on an input, a disturbance or a parameter
    is_on_clock: bool = False  # whether it is a number, or one straight line in the clock
    is_from_break: bool = False  # whether it is the clock less steps, as the distance from a table's nearest break is
    code: int | None = None
    operands: tuple[int, ...] = ()


class Bounds(NamedTuple):
    """Each is [which, value, stretch of time], with the least, the greatest, and the size of the terms that cancel."""

    signals: Floats
    parts: Floats  # the results of the nonlinear operations in them
    branches: Floats  # whole numbers that change at each jump and kink


class Signals:
    """`timers` are the entries of `symbols` that run with time. Those that are `given` stay as they are."""

    def __init__(
        self, symbols: ca.SX, expressions: ca.SX, timers: Collection[int], given: slice, clock: int | None
    ) -> None:
        program = instructions(ca.Function("f", [symbols], [ca.densify(expressions)]), inline=False)
        values = {-1 - i: _Value(Shape.STEADY, is_on_clock=True) for i in range(len(program.constants))}
        values |= dict.fromkeys(range(symbols.numel()), _Value(Shape.UNKNOWN))
        values |= dict.fromkeys(range(given.start, given.stop), _Value(Shape.STEADY, is_given=True))
        values |= {entry: _Value(Shape.LINES, is_on_clock=entry == clock) for entry in timers}
        outermost = set(program.outputs)
        pairs = zip(program.operands[::2], program.operands[1::2], strict=True)
        for number, (code, operands) in enumerate(zip(program.codes, pairs, strict=True), symbols.numel()):
            values[number] = _result(code, operands, *(values[i] for i in operands))
            if values[number].shape is Shape.UNKNOWN:
                outermost.update(operands)
        self.shape = max((values[i].shape for i in program.outputs), default=Shape.STEADY)
        self._signals = _suspects(values, outermost)
        needed = _below(values, self._signals)
        self._steps = {i: values[i] for i in needed if values[i].code is not None}
        # A sum is as smooth as its terms, and where those cancel its bounds are far too wide.
        self._curved = {
            i for i, step in self._steps.items() if step.shape is Shape.SUSPECT and not _is_sum(step, values)
        }
        self._constants = {i: program.constants[-1 - i] for i in needed if i < 0}
        self._pool = program.pool
        entries = [i for i in needed if 0 <= i < symbols.numel()]
        self.timers = [i for i in timers if i in entries]
        self.given = [i for i in entries if i not in timers]

    def __bool__(self) -> bool:
        return bool(self._signals)

    def bounds(self, arguments: Mapping[int, Range]) -> Bounds:
        """From those of the `timers` and of what is `given`."""
        known = {i: exactly(value) for i, value in self._constants.items()} | dict(arguments)
        terms = {i: np.abs(value[0]) for i, value in known.items()}
        parts = []
        branches = []
        with np.errstate(all="ignore"):
            for number, step in self._steps.items():
                assert step.code is not None
                a, b = (known[i] for i in step.operands)
                if step.code in LOOKUPS:
                    first = int(b[0]) + 1
                    known[number] = looked_up(step.code, self._pool[first : first + int(self._pool[first - 1])], a)
                else:
                    known[number] = OPERATIONS[step.code](a, b)
                terms[number] = _terms(step.code, a[0], b[0], known[number][0], *(terms[i] for i in step.operands))
                if step.shape is Shape.STEADY:
                    continue
                if step.code in _JUMPING:
                    branches.append((*known[number], terms[number]))
                elif step.code in _BENDING:
                    other = exactly(0.0) if step.code == ca.OP_FABS else b
                    branches.append((*OPERATIONS[ca.OP_LT](a, other), terms[number]))
                if number in self._curved:
                    parts.append((*known[number], terms[number]))
        count = arguments[self.timers[0]][0].size
        groups = [(*known[i], terms[i]) for i in self._signals], parts, branches
        return Bounds(*(np.reshape(group, (len(group), 3, count)).transpose(1, 0, 2) for group in groups))


def _terms(code: int, a: Floats, b: Floats, result: Floats, of_a: Floats, of_b: Floats) -> Floats:
    """The result's rounding error is in proportion to this."""
    if code in (ca.OP_ADD, ca.OP_SUB):
        return of_a + of_b
    if code == ca.OP_MUL:
        return of_a * np.abs(b) + of_b * np.abs(a)
    if code == ca.OP_DIV:
        return of_a / np.abs(b)
    return np.where(a != 0, of_b, 0.0) if code == ca.OP_IF_ELSE_ZERO else np.abs(result)


def _is_linear(code: int | None, a: _Value, b: _Value, most: Shape = Shape.STEADY) -> bool:
    """Whether it adds, or multiplies by something of this shape at most."""
    if code == ca.OP_MUL:
        return min(a.shape, b.shape) <= most
    factor = {ca.OP_DIV: b, ca.OP_IF_ELSE_ZERO: a}.get(code)
    return code in (ca.OP_ADD, ca.OP_SUB) or (factor is not None and factor.shape <= most)


def _is_sum(value: _Value, values: Mapping[int, _Value]) -> bool:
    """Or a multiple."""
    a, b = (values[i] for i in value.operands)
    return _is_linear(value.code, a, b)


def _result(code: int, operands: tuple[int, int], a: _Value, b: _Value) -> _Value:
    shape = max(a.shape, b.shape)
    on_clock = a.is_on_clock and b.is_on_clock
    if shape is Shape.UNKNOWN or (code not in OPERATIONS and code not in LOOKUPS):
        return _Value(Shape.UNKNOWN)
    if shape > Shape.STEPS and not _is_linear(code, a, b, Shape.STEPS):
        shape = _curved(code, a, b, on_clock)
    on_clock &= _is_linear(code, a, b)
    from_break = b.shape is Shape.STEPS and {ca.OP_SUB: a.is_on_clock, ca.OP_DIV: a.is_from_break}.get(code, False)
    return _Value(shape, a.is_given or b.is_given, on_clock, from_break, code, operands)


def _curved(code: int, a: _Value, b: _Value, on_clock: bool) -> Shape:
    """The shape of an operation that is not linear in something that changes all the time."""
    simpler, harder = sorted((a.shape, b.shape))
    if on_clock and code in (*_JUMPING, *_BENDING) and code not in _STAIRS:
        return Shape.STEPS if code in _JUMPING else Shape.LINES
    if code == ca.OP_MUL and simpler is Shape.LINES:
        return max(harder, Shape.GENTLE)
    if a.is_from_break and code in (ca.OP_FABS, ca.OP_SIGN):  # the table's own kink
        return Shape.LINES if code == ca.OP_FABS else Shape.STEPS
    return Shape.GENTLE if harder is Shape.LINES and code in _GENTLE else Shape.SUSPECT


def _suspects(values: Mapping[int, _Value], outermost: set[int]) -> list[int]:
    """What is given is taken off where it only scales or shifts a signal, so that a new value needs no new search."""
    found = set()
    waiting = list(outermost)
    while waiting:
        value = values[number := waiting.pop()]
        if value.shape is not Shape.SUSPECT:
            continue
        if value.is_given and _is_sum(value, values):
            waiting += set(value.operands) - outermost
            outermost.update(value.operands)
        else:
            found.add(number)
    return sorted(found)


def _below(values: Mapping[int, _Value], roots: list[int]) -> list[int]:
    found = set(roots)
    for number in sorted(values, reverse=True):
        if number in found:
            found.update(values[number].operands)
    return sorted(found)
