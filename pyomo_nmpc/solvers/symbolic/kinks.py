"""Kinks and switches, rounded off over a width w that is a parameter.

    |d|        ->  w (3 + 6 s^2 - s^4) / 8  with s = d / w, while |d| < w
    max(a, b)  ->  (a + b + |a - b|) / 2,  and min likewise
    a < b      ->  a smooth step from 0 to 1 while b - a goes from -w to w

Each has two continuous derivatives, and is exact beyond the width. A branch of weight 0 may still be undefined.
"""

import math
from typing import NamedTuple

import casadi as ca

from pyomo_nmpc.solvers.symbolic.lookups import zero_of
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.rewriting import has_operation, rewritten

KINKS = (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE)
_LOGIC = (ca.OP_NOT, ca.OP_AND, ca.OP_IF_ELSE_ZERO)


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


def rounded(symbols: ca.SX, expression: ca.SX, moving: ca.SX) -> Rounded:
    """Only what depends on the `moving` symbols is rounded; a switch at a given time stays sharp."""
    widths, distances, weights = list[ca.SX](), list[ca.SX](), dict[int, ca.SX]()

    def weight(value: ca.SX) -> ca.SX:
        weights[value.element_hash()] = value
        return value

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        code, a, b = node.op(), operands[0], operands[-1]
        if code in _LOGIC:
            if not any(operand.element_hash() in weights for operand in operands[: 1 + (code == ca.OP_AND)]):
                return None
            if code == ca.OP_IF_ELSE_ZERO:
                return ca.SX.binary(code, a, a * b)
            return weight(1 - a if code == ca.OP_NOT else a * b)
        distance = node.dep(0) if code == ca.OP_FABS else node.dep(1) - node.dep(0)
        if not ca.depends_on(distance, moving):
            return None
        distances.append(distance)
        widths.append(width := ca.SX.sym("width"))
        if code == ca.OP_FABS:
            return _absolute(a, width)
        if code in (ca.OP_FMAX, ca.OP_FMIN):
            return (a + b + (1 if code == ca.OP_FMAX else -1) * _absolute(b - a, width)) / 2
        s = ca.fmin(ca.fmax((1 + (b - a) / width) / 2, 0), 1)
        return weight(s**3 * (10 - 15 * s + 6 * s**2))

    if has_operation(symbols, expression, KINKS):
        expression = rewritten(symbols, expression, (*KINKS, *_LOGIC), rule)
    return Rounded(
        expression, column(widths), column(distances), [1.0 if _is_narrow(d) else math.inf for d in distances]
    )
