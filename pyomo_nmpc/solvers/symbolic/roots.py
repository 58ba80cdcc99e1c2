"""Square roots and fractional powers whose argument may reach zero, or by rounding go just below."""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.rewriting import has_operation, rewritten

SLACK = 1e-7  # how far below zero an argument may be, as a share of its size
_TINY = 1e-100
_POWERS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)


def with_roots(symbols: ca.SX, expression: ca.SX, root: Callable[[ca.SX, float], ca.SX | None]) -> ca.SX:
    """The column with `root(x, p)` in the place of each x^p, for a positive p that is no whole number.

    An x that cannot reach zero, such as d^2 + e^2 in a smoothed kink, is left as it is.
    """

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        power = 0.5 if node.is_op(ca.OP_SQRT) else float(node.dep(1)) if node.dep(1).is_constant() else 0.0
        return root(operands[0], power) if power > 0 and power % 1 and _sign(node.dep(0)) < 1 else None

    return rewritten(symbols, expression, _POWERS, rule) if has_operation(symbols, expression, _POWERS) else expression


def arguments_of_roots(symbols: ca.SX, expression: ca.SX) -> list[ca.SX]:
    """In the order in which `with_roots` meets them."""
    found: list[ca.SX] = []
    with_roots(symbols, expression, lambda argument, _: found.append(argument))
    return found


def _sign(node: ca.SX, depth: int = 6) -> int:
    """1 if the expression is evidently positive, 0 if it is evidently not negative, and else -1."""
    if node.is_constant():
        return int(np.sign(float(node)))
    code = node.op()
    if code in (ca.OP_SQ, ca.OP_FABS) or (
        code in _POWERS[1:] and node.dep(1).is_constant() and float(node.dep(1)) == 2
    ):
        return 0
    if code not in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV) or not depth:
        return -1
    low, high = sorted(_sign(node.dep(k), depth - 1) for k in (0, 1))
    return high if code == ca.OP_ADD and low >= 0 else low


def floored(function: Differentiable, point: Floats, scale: Floats) -> Differentiable:
    """`function`, with each root 0 and flat from `SLACK` below zero up to zero. Further down it is still no number.

    `point` and `scale` tell the arguments' sizes. Without a root, the result is `function` itself.
    """
    found = arguments_of_roots(function.variables, function.expression)
    if not found:
        return function
    arguments = Differentiable(function.variables, column(found))
    slopes = abs(arguments.jacobian(point + scale * np.random.default_rng(0).uniform(0.5, 1, scale.size)))
    slopes.data[~np.isfinite(slopes.data)] = 0.0
    slacks = iter((SLACK * (slopes @ scale)).tolist())

    def root(argument: ca.SX, power: float) -> ca.SX:
        return (argument > 0) * ca.fmax(argument, _TINY) ** power + ca.if_else(argument >= -next(slacks), 0, math.nan)

    return Differentiable(function.variables, with_roots(function.variables, function.expression, root))


class FlooredFallback(Differentiable):
    """Evaluates exactly; entries that are then no number are taken from the `floored` function."""

    def __init__(self, variables: ca.SX, expression: ca.SX, point: Floats, scale: Floats) -> None:
        super().__init__(variables, expression)
        self._point = point
        self._scale = scale
        self._floored: Differentiable | None = None

    def __call__(self, point: Floats) -> Floats:
        values = super().__call__(point)
        if np.isnan(values).any():
            if self._floored is None:
                self._floored = floored(Differentiable(self.variables, self.expression), self._point, self._scale)
            values = np.where(np.isnan(values), self._floored(point), values)
        return values
