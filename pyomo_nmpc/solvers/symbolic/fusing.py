"""A program's sums and products, rewritten as the one instruction a b + gain c.

Most of CasADi's instructions are products, and a third of those only apply a scale or a sign. Here a value is a
constant times what has been computed, so the constant costs nothing until a sum takes it up as its gain. A product that
only one sum uses joins that sum, and quotients share the reciprocal of their divisor. That about halves the work.

It also changes the rounding. So what leads to a kink, a switch or the edge of a domain is computed as it was written,
but for powers of two, which are exact: a difference that should be zero there still is.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels.evaluation.tape import ADD, COS, DIV, EXP, FUSED, MUL, RESULT, SIN, SUB, TANH
from pyomo_nmpc.solvers.symbolic.instructions import Program

_SMOOTH = frozenset({ADD, SUB, MUL, DIV, EXP, SIN, COS, TANH})
_WIDEST = 1e60  # a constant beyond this, or below its reciprocal, is applied at once, so that no gain overflows


class Fused(NamedTuple):
    """Values are numbered: the arguments, then the constants, then one for each instruction."""

    codes: Indices
    operands: Indices  # [instruction, 3]
    gains: Floats
    outputs: Indices  # the result that each instruction writes, or -1
    constants: list[float]


def fused(program: Program, size: int, places: Indices) -> Fused:
    """For `size` arguments. Each output is written to its place among the results as soon as it is known."""
    writer = _Writer(program, size)
    written_after: dict[int, list[tuple[int, int]]] = {}
    for value, place in zip(program.outputs, places.tolist(), strict=True):
        written_after.setdefault(max(value, size - 1), []).append((value, place))
    for value, place in written_after.get(size - 1, ()):
        writer.write_result(value, place)
    pairs = zip(program.operands[::2], program.operands[1::2], strict=True)
    for value, (code, (a, b)) in enumerate(zip(program.codes, pairs, strict=True), size):
        writer.rewrite(value, code, a, b)
        for output in written_after.get(value, ()):
            writer.write_result(*output)
    return writer.finished()


def _exact_values(program: Program, size: int) -> list[bool]:
    exact = [False] * (size + len(program.codes) + len(program.constants))
    operands = program.operands
    for i in reversed(range(len(program.codes))):
        if exact[size + i] or program.codes[i] not in _SMOOTH:
            exact[operands[2 * i]] = True
            exact[operands[2 * i + 1]] = True
    return exact


class _Writer:
    """The lists are indexed by the old numbers of the values, in which constant i is -1 - i. So are the new ones."""

    def __init__(self, program: Program, size: int) -> None:
        self._size = size
        self._constants = list(program.constants)
        count = size + len(program.codes) + len(program.constants)
        self._exact = _exact_values(program, size)
        self._uses = np.bincount(indices([*program.operands, *program.outputs]) % count, minlength=count).tolist()
        # An old value is its factor times a new one, or times the product of two that is still to be written.
        self._factor = [1.0] * count
        self._base: list[int | tuple[int, int]] = [*range(size + len(program.codes)), *range(-len(self._constants), 0)]
        self._zero = self._constant(0.0)
        self._one = self._constant(1.0)
        self._reciprocals: dict[int, int] = {}
        self._scaled: dict[tuple[int, float], int] = {}
        self._instructions: list[tuple[int, int, int, int, int]] = []
        self._gains: list[float] = []

    def _constant(self, value: float) -> int:
        self._constants.append(value)
        return -len(self._constants)

    def _write(self, code: int, a: int, b: int, c: int, gain: float, output: int = -1) -> int:
        self._instructions.append((code, a, b, c, output))
        self._gains.append(gain)
        return self._size + len(self._gains) - 1

    def _unscaled(self, value: int) -> int:
        """The new value of which this old one is a multiple."""
        base = self._base[value]
        if isinstance(base, tuple):
            base = self._base[value] = self._write(FUSED, *base, self._zero, 0.0)
        return base

    def _whole(self, value: int) -> int:
        """The new value that equals this old one."""
        key = (self._unscaled(value), self._factor[value])
        if key[1] == 1:
            return key[0]
        if key not in self._scaled:
            self._scaled[key] = self._write(FUSED, self._zero, self._zero, *key)
        return self._scaled[key]

    def write_result(self, value: int, place: int) -> None:
        self._write(RESULT, self._zero, self._zero, self._unscaled(value), self._factor[value], place)

    def rewrite(self, value: int, code: int, a: int, b: int) -> None:
        exact = self._exact[value]
        if code == MUL:
            base, factor = self._product(a, b, exact)
        elif code in (ADD, SUB):
            base, factor = self._sum(a, b, 1.0 if code == ADD else -1.0)
        elif code == DIV:
            base, factor = self._quotient(a, b, exact)
        else:
            base = self._write(code, self._whole(a), self._whole(b), self._zero, 0.0)
            factor = 1.0
        self._base[value] = base
        self._factor[value] = factor
        if not 1 / _WIDEST < abs(factor) < _WIDEST:
            self._base[value] = self._whole(value)
            self._factor[value] = 1.0
        elif exact or self._uses[value] > 1:
            self._unscaled(value)

    def _as_factor(self, value: int, exact: bool) -> float | None:
        """If it is a constant that may wait."""
        if value >= 0:
            return None
        constant = self._constants[-1 - value]
        may_wait = 1 / _WIDEST < abs(constant) < _WIDEST and (not exact or abs(math.frexp(constant)[0]) == 0.5)
        return constant if may_wait else None

    def _product(self, a: int, b: int, exact: bool) -> tuple[int | tuple[int, int], float]:
        for one, other in ((a, b), (b, a)):
            if (constant := self._as_factor(one, exact)) is not None:
                return self._base[other], constant * self._factor[other]
        return (self._unscaled(a), self._unscaled(b)), self._factor[a] * self._factor[b]

    def _sum(self, a: int, b: int, sign: float) -> tuple[int, float]:
        factor = self._factor[a]
        other_factor = sign * self._factor[b]
        if isinstance(self._base[b], tuple) and not isinstance(self._base[a], tuple):
            a, b = b, a
            factor, other_factor = other_factor, factor
        base = self._base[a]
        product = base if isinstance(base, tuple) else (base, self._one)
        return self._write(FUSED, *product, self._unscaled(b), other_factor / factor), factor

    def _quotient(self, a: int, b: int, exact: bool) -> tuple[int | tuple[int, int], float]:
        if (constant := self._as_factor(b, exact)) is not None:
            return self._base[a], self._factor[a] / constant
        factor = self._factor[a] / self._factor[b]
        divisor = self._unscaled(b)
        if exact or self._uses[b] == 1:
            return self._write(DIV, self._unscaled(a), divisor, self._zero, 0.0), factor
        if divisor not in self._reciprocals:
            self._reciprocals[divisor] = self._write(DIV, self._one, divisor, self._zero, 0.0)
        return (self._unscaled(a), self._reciprocals[divisor]), factor

    def finished(self) -> Fused:
        table = indices(self._instructions).reshape(-1, 5)
        old = table[:, 1:4]
        size = self._size
        used, places = np.unique(old[old < 0], return_inverse=True)
        operands = np.where(old >= size, old + used.size, old)
        operands[old < 0] = size + places
        constants = [self._constants[-1 - value] for value in used.tolist()]
        return Fused(table[:, 0], operands, np.array(self._gains), table[:, 4], constants)
