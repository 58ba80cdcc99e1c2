"""Kinks and switches, rounded off over a width w that is a parameter.

    |d|        ->  w (3 + 6 s^2 - s^4) / 8  with s = d / w, while |d| < w
    max(a, b)  ->  (a + b + |a - b|) / 2,  and min likewise
    a < b      ->  a smooth step from 0 to 1 while b - a goes from -w to w
    f if d > 0 ->  step(d) f + (max(d, 0) - step(d) d) df/dd,  so that `d if d > 0` is rounded as a max, with no dip

Each has two continuous derivatives, and is exact beyond the width. A branch of weight 0 may still be undefined.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.solvers.symbolic.lookups import zero_of
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.solvers.symbolic.rewriting import has_operation, rewritten

KINKS = (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE)
_LOGIC = (ca.OP_NOT, ca.OP_AND, ca.OP_IF_ELSE_ZERO)
_SINGULAR = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG)  # their slopes may be infinite at a switch


class Rounded(NamedTuple):
    expression: ca.SX
    widths: ca.SX  # one symbol for each kink
    distances: ca.SX  # the d of each, with no rounding
    widest: list[float]  # what each width may be at most


def narrow_absolute(d: ca.SX, reach: ca.SX) -> ca.SX:
    """|d|, which is rounded only within `reach` of its kink. A table needs that, as its next kink takes over there."""
    marked = reach + zero_of(d)
    return marked * ca.fabs(d / marked)


def _is_narrow(argument: ca.SX) -> bool:
    return bool(argument.is_op(ca.OP_DIV) and (by := argument.dep(1)).is_op(ca.OP_ADD)) and any(
        by.dep(i).is_op(ca.OP_FLOOR) for i in (0, 1)
    )


def _absolute(d: ca.SX, width: ca.SX) -> ca.SX:
    square = (d / width) ** 2
    return ca.if_else(square < 1, width * (3 + 6 * square - square**2) / 8, ca.fabs(d))


def _dip(branch: ca.SX, d: ca.SX, width: ca.SX, symbols: ca.SX, moving: ca.SX) -> ca.SX | float:
    """By how much a blend falls short of the rounded kink, for a branch that holds where d > 0.

    An optimizer would make use of that: a tank would be fed by its own overflow.
    """
    normal = ca.gradient(d, moving)
    slope = ca.dot(ca.gradient(branch, moving), normal) / ca.sumsqr(normal)
    crossing = take(moving, np.flatnonzero(ca.which_depends(d, moving, 1, False)))
    if slope.is_zero() or (ca.depends_on(slope, crossing) and has_operation(symbols, branch, _SINGULAR)):
        return 0.0
    return ca.if_else(ca.fabs(d) < width, ((d + _absolute(d, width)) / 2 - _step(d, width) * d) * slope, 0)


def _step(d: ca.SX, width: ca.SX) -> ca.SX:
    s = ca.fmin(ca.fmax((1 + d / width) / 2, 0), 1)
    return s**3 * (10 - 15 * s + 6 * s**2)


def rounded(symbols: ca.SX, expression: ca.SX, moving: ca.SX) -> Rounded:
    """Only what depends on the `moving` symbols is rounded; a switch at a given time stays sharp."""
    widths: list[ca.SX] = []
    distances: list[ca.SX] = []
    # The smooth conditions by their hashes; each with the d and w of the comparison that it is, if it is only one.
    weights: dict[int, tuple[ca.SX, tuple[ca.SX, ca.SX] | None]] = {}

    def weight(value: ca.SX, switch: tuple[ca.SX, ca.SX] | None) -> ca.SX:
        weights[value.element_hash()] = value, switch
        return value

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        code = node.op()
        a = operands[0]
        b = operands[-1]
        if code in _LOGIC:
            if not any(operand.element_hash() in weights for operand in operands[: 1 + (code == ca.OP_AND)]):
                return None
            if code == ca.OP_AND:
                return weight(a * b, None)
            _, switch = weights[a.element_hash()]
            if code == ca.OP_NOT:
                return weight(1 - a, switch and (-switch[0], switch[1]))
            dip = 0.0 if switch is None else _dip(b, *switch, column([symbols, *widths]), moving)
            return ca.SX.binary(code, a, a * b) + dip
        distance = node.dep(0) if code == ca.OP_FABS else node.dep(1) - node.dep(0)
        if not ca.depends_on(distance, moving):
            return None
        distances.append(distance)
        widths.append(width := ca.SX.sym("width"))
        if code == ca.OP_FABS:
            return _absolute(a, width)
        if code in (ca.OP_FMAX, ca.OP_FMIN):
            return (a + b + (1 if code == ca.OP_FMAX else -1) * _absolute(b - a, width)) / 2
        return weight(_step(b - a, width), (b - a, width))

    if has_operation(symbols, expression, KINKS):
        expression = rewritten(symbols, expression, (*KINKS, *_LOGIC), rule)
    return Rounded(
        expression, column(widths), column(distances), [1.0 if _is_narrow(d) else math.inf for d in distances]
    )
