"""Interval arithmetic: bounds on each operation's result, for many ranges of its operands at once.

Samples of a function can miss a pulse between them. Its bounds cannot. Rounding is not directed, as only what is far
larger than that counts here.
"""

import functools
import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.solvers.symbolic.lookups import ENTRY, LOCATE

type Range = tuple[Floats, Floats]  # the least and the greatest values; NaN outside the operation's domain
type Operation = Callable[[Range, Range], Range]  # one of a single operand ignores the second


def exactly(value: float) -> Range:
    return np.array(value), np.array(value)


def _hull(*values: Floats) -> Range:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _unless(anything: Flags, result: Range) -> Range:
    return np.where(anything, -np.inf, result[0]), np.where(anything, np.inf, result[1])


def _monotone(function: Callable[[Floats], Floats], least: float = -np.inf, most: float = np.inf) -> Operation:
    return lambda a, _: _hull(function(np.maximum(a[0], least)), function(np.minimum(a[1], most)))


def _magnitude(a: Range, _: object = None) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _product(a: Range, b: Range) -> Range:
    if a is b:
        low, high = _magnitude(a)
        return low * low, high * high
    return _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def _reaches_zero(a: Range) -> Flags:
    return (a[0] < 0) & (a[1] >= 0)


def _quotient(a: Range, b: Range) -> Range:
    return _unless(_reaches_zero(b), _hull(a[0] / b[0], a[0] / b[1], a[1] / b[0], a[1] / b[1]))


def _power(a: Range, b: Range) -> Range:
    """The extremes are at the corners, or where the base passes through zero."""
    nearest_zero = np.clip(0.0, *a)
    corners = _hull(*(np.power(base, exponent) for base in (*a, nearest_zero) for exponent in b))
    return _unless(_reaches_zero(a) & (b[0] < 0), corners)


def _passes(a: Range, phase: float, period: float) -> Flags:
    return np.floor((a[0] - phase) / period) < np.floor((a[1] - phase) / period)


def _wave(function: Callable[[Floats], Floats], crest: float) -> Operation:
    def operation(a: Range, _: Range) -> Range:
        low, high = _hull(function(a[0]), function(a[1]))
        trough = crest + math.pi
        return np.where(_passes(a, trough, math.tau), -1.0, low), np.where(_passes(a, crest, math.tau), 1.0, high)

    return operation


def _truth(surely: Flags, possibly: Flags) -> Range:
    return surely.astype(float), possibly.astype(float)


def _is_true(a: Range) -> tuple[Flags, Flags]:
    return (a[0] > 0) | (a[1] < 0), (a[0] != 0) | (a[1] != 0)


def _negation(a: Range, _: object = None) -> Range:
    surely, possibly = _is_true(a)
    return _truth(~possibly, ~surely)


def _difference(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def _if_else_zero(a: Range, b: Range) -> Range:
    surely, possibly = _is_true(a)
    low, high = (np.where(possibly, side, 0.0) for side in b)
    return np.where(surely, low, np.fmin(low, 0.0)), np.where(surely, high, np.fmax(high, 0.0))


_INCREASING = ("exp", "sign", "floor", "ceil", "atan", "sinh", "tanh", "asinh")
OPERATIONS: dict[int, Operation] = {
    **{getattr(ca, f"OP_{name.upper()}"): _monotone(getattr(np, name)) for name in _INCREASING},
    ca.OP_ADD: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    ca.OP_SUB: _difference,
    ca.OP_MUL: _product,
    ca.OP_DIV: _quotient,
    ca.OP_POW: _power,
    ca.OP_SQRT: _monotone(np.sqrt, 0.0),
    ca.OP_LOG: _monotone(np.log, 0.0),
    ca.OP_ACOSH: _monotone(np.acosh, 1.0),
    ca.OP_ASIN: _monotone(np.asin, -1.0, 1.0),
    ca.OP_ACOS: _monotone(np.acos, -1.0, 1.0),
    ca.OP_ATANH: _monotone(np.atanh, -1.0, 1.0),
    ca.OP_FABS: _magnitude,
    ca.OP_COSH: lambda a, _: _hull(*map(np.cosh, _magnitude(a))),
    ca.OP_SIN: _wave(np.sin, math.pi / 2),
    ca.OP_COS: _wave(np.cos, 0.0),
    ca.OP_TAN: lambda a, _: _unless(_passes(a, math.pi / 2, math.pi), (np.tan(a[0]), np.tan(a[1]))),
    ca.OP_FMIN: lambda a, b: (np.fmin(a[0], b[0]), np.fmin(a[1], b[1])),
    ca.OP_FMAX: lambda a, b: (np.fmax(a[0], b[0]), np.fmax(a[1], b[1])),
    ca.OP_LT: lambda a, b: _truth(a[1] < b[0], a[0] < b[1]),
    ca.OP_LE: lambda a, b: _truth(a[1] <= b[0], a[0] <= b[1]),
    ca.OP_NE: lambda a, b: _truth(*_is_true(_difference(a, b))),
    ca.OP_EQ: lambda a, b: _negation(_difference(a, b)),
    ca.OP_NOT: _negation,
    ca.OP_AND: lambda a, b: _truth(*map(np.logical_and, _is_true(a), _is_true(b), strict=True)),
    ca.OP_OR: lambda a, b: _truth(*map(np.logical_or, _is_true(a), _is_true(b), strict=True)),
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
}
LOOKUPS = (LOCATE, ENTRY)


def looked_up(code: int, array: Floats, a: Range) -> Range:
    if code == LOCATE:
        low, high = (array.searchsorted(side, side="right").astype(float) for side in a)
        return low, high
    values = array.take(np.nan_to_num(a[0], posinf=0, neginf=0).astype(int), mode="clip")
    return np.where(a[0] == a[1], values, array.min()), np.where(a[0] == a[1], values, array.max())
