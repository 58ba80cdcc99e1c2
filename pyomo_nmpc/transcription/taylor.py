"""Taylor coefficients of a function along a path, by automatic differentiation.

Each operation has a recurrence for its k-th coefficient, so order d costs d^2 evaluations (Cao 2005).
The coefficients are CasADi expressions, whose derivatives are then the integrator's sensitivities.
"""

from collections.abc import Callable

import casadi as ca

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.solvers.symbolic.instructions import instructions
from pyomo_nmpc.solvers.symbolic.lookups import ENTRY, LOCATE, pooled
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.routines import ORDER


class Series:
    """Coefficients, each computed when it is first asked for."""

    def __init__(self, rule: Callable[[int], ca.SX]) -> None:
        self._rule = rule
        self._known = list[ca.SX]()

    def __getitem__(self, order: int) -> ca.SX:
        while len(self._known) <= order:
            self._known.append(self._rule(len(self._known)))
        return self._known[order]

    def __add__(self, other: Series) -> Series:
        return Series(lambda k: self[k] + other[k])

    def __sub__(self, other: Series) -> Series:
        return Series(lambda k: self[k] - other[k])

    def __mul__(self, other: Series) -> Series:
        return Series(lambda k: sum((self[j] * other[k - j] for j in range(k + 1)), ca.SX(0)))

    def __truediv__(self, other: Series) -> Series:
        result: Series = Series(
            lambda k: (self[k] - sum((result[j] * other[k - j] for j in range(k)), ca.SX(0))) / other[0]
        )
        return result


def _constant(value: ca.SX | float) -> Series:
    return Series(lambda k: ca.SX(0 if k else value))


_ONE = _constant(1)
_ZERO = _constant(0)
# The derivative of v = f(u), from u and v.
_SLOPES: dict[int, Callable[[Series, Series], Series]] = {
    ca.OP_EXP: lambda u, v: v,
    ca.OP_LOG: lambda u, v: _ONE / u,
    ca.OP_SQRT: lambda u, v: _ONE / (v + v),
    ca.OP_SIN: lambda u, v: _apply(ca.OP_COS, u, u),
    ca.OP_COS: lambda u, v: _ZERO - _apply(ca.OP_SIN, u, u),
    ca.OP_TAN: lambda u, v: _ONE + v * v,
    ca.OP_ASIN: lambda u, v: _ONE / _root(_ONE - u * u),
    ca.OP_ACOS: lambda u, v: _constant(-1) / _root(_ONE - u * u),
    ca.OP_ATAN: lambda u, v: _ONE / (_ONE + u * u),
    ca.OP_SINH: lambda u, v: _apply(ca.OP_COSH, u, u),
    ca.OP_COSH: lambda u, v: _apply(ca.OP_SINH, u, u),
    ca.OP_TANH: lambda u, v: _ONE - v * v,
    ca.OP_ASINH: lambda u, v: _ONE / _root(u * u + _ONE),
    ca.OP_ACOSH: lambda u, v: _ONE / _root(u * u - _ONE),
    ca.OP_ATANH: lambda u, v: _ONE / (_ONE - u * u),
    ca.OP_FABS: lambda u, v: _constant(ca.sign(u[0])),
}
_ARITHMETIC = {
    ca.OP_ADD: Series.__add__,
    ca.OP_SUB: Series.__sub__,
    ca.OP_MUL: Series.__mul__,
    ca.OP_DIV: Series.__truediv__,
}


def _root(u: Series) -> Series:
    return _apply(ca.OP_SQRT, u, u)


def _chain(u: Series, value: ca.SX, slope: Callable[[Series, Series], Series]) -> Series:
    """v = f(u) from v' = f'(u) u'. The slope is built only when needed, as that of a sine is another."""
    slopes: list[Series] = []

    def rule(k: int) -> ca.SX:
        if k and not slopes:
            slopes.append(slope(u, v))
        return sum((j / k * u[j] * slopes[0][k - j] for j in range(1, k + 1)), ca.SX(0)) if k else value

    v = Series(rule)
    return v


def _apply(code: int, a: Series, b: Series) -> Series:
    if code in _ARITHMETIC:
        return _ARITHMETIC[code](a, b)
    if code in _SLOPES:
        return _chain(a, ca.SX.unary(code, a[0]), _SLOPES[code])
    if code == ca.OP_POW:
        by_base = _chain(a, a[0] ** b[0], lambda u, v: b * power / u)
        by_exponent = _chain(b, ca.SX(0), lambda u, v: power * _apply(ca.OP_LOG, a, a))  # zero if b is constant
        power: Series = by_base + by_exponent
        return power
    if code == ca.OP_IF_ELSE_ZERO:
        return Series(lambda k: ca.SX.binary(code, a[0], b[k]))
    if code in (ca.OP_FMIN, ca.OP_FMAX):
        return Series(lambda k: ca.if_else(ca.SX.binary(code, a[0], b[0]) == a[0], a[k], b[k]))
    stepwise = code in (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_NOT)
    return _constant(ca.SX.unary(code, a[0]) if stepwise else ca.SX.binary(code, a[0], b[0]))


class Expansion:
    """Takes the coefficients of a function's arguments order by order, and gives those of its result."""

    def __init__(self, function: ca.Function) -> None:
        symbols = function.sx_in()
        self._program = instructions(
            ca.Function("flat", [column(symbols)], [ca.densify(function(*symbols))]), inline=False
        )
        if self._program.routines:
            raise ModelError(
                f"The properties of fluids have only {ORDER} derivatives here, and Taylor needs more. Use Collocation, "
                "or another integrator."
            )
        self._given: list[list[ca.SX]] = []
        self._values: list[Series] = []
        self._outputs: list[Series] = []

    def next(self, *arguments: ca.SX | float) -> ca.SX:
        order = len(self._given)
        self._given.append(ca.vertsplit(column([ca.SX(argument) for argument in arguments])))
        if not order:
            codes, operands, constants, outputs, pool, _ = self._program
            values = [Series(lambda k, i=i: self._given[k][i]) for i in range(len(self._given[0]))]  # type: ignore[misc]
            fixed = [_constant(value) for value in constants]

            def series(number: int) -> Series:
                return values[number] if number >= 0 else fixed[-1 - number]

            for code, a, b in zip(codes, operands[::2], operands[1::2], strict=True):
                if code in (LOCATE, ENTRY):
                    values.append(_constant(pooled(pool, code, series(a)[0], series(b)[0])))
                else:
                    values.append(_apply(code, series(a), series(b)))
                values[-1][0]  # in program order, so that no recursion gets deep
            self._values = values
            self._outputs = list(map(series, outputs))
        for value in self._values:
            value[order]
        return column([output[order] for output in self._outputs])
