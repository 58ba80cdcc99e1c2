"""Long computations that an expression calls and does not contain, such as the solution of an equation of state.

A *routine* is a CasADi function that is never differentiated. It gives the Taylor coefficients of its result at the
arguments x0, and the expression is that polynomial in x - x0. There x0 is x itself, but `frozen`: it has no slope. So
the value is the constant term, and the derivatives up to `ORDER` are exact, at the cost of one call for all of them.
"""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence

import casadi as ca

from pyomo_nmpc.solvers.symbolic.lookups import opaque
from pyomo_nmpc.solvers.symbolic.matrices import column

ORDER = 3  # one for index reduction, and two for a Hessian
Powers = tuple[int, ...]
Series = Mapping[Powers, ca.SX]  # Taylor coefficients

_WHOLE = 2.0**400  # any float that matters is a whole number times its reciprocal
_PREFIX = "routine"
_BUILT: dict[str, tuple[ca.Function, ...]] = {}


def frozen(x: ca.SX) -> ca.SX:
    return ca.floor(x * _WHOLE) / _WHOLE


def powers_up_to(order: int, count: int) -> list[Powers]:
    return sorted((p for p in itertools.product(range(order + 1), repeat=count) if sum(p) <= order), key=sum)


def series_of(expression: ca.SX, variables: Sequence[ca.SX], order: int = ORDER) -> dict[Powers, ca.SX]:
    """The Taylor coefficients of a column, as expressions."""
    found = {(0,) * len(variables): expression}
    for powers in powers_up_to(order, len(variables))[1:]:
        i = next(i for i, power in enumerate(powers) if power)
        lower = found[tuple(power - (k == i) for k, power in enumerate(powers))]
        found[powers] = ca.densify(ca.jtimes(lower, variables[i], ca.SX(1))) / powers[i]
    return found


def polynomial(series: Series, steps: Sequence[ca.SX]) -> ca.SX:
    """By Horner's rule in each variable."""
    if not steps:
        return series[()]
    result = ca.SX(0)
    for power in range(max(powers[0] for powers in series), -1, -1):
        factor = {powers[1:]: value for powers, value in series.items() if powers[0] == power}
        result = result * steps[0] + (polynomial(factor, steps[1:]) if factor else 0)
    return result


def derived(series: Series, orders: Powers, order: int = ORDER) -> dict[Powers, ca.SX]:
    """The series of a derivative."""
    return {
        powers: math.prod(map(math.perm, higher, orders, strict=True)) * series[higher]
        for powers in powers_up_to(order, len(orders))
        if (higher := tuple(map(sum, zip(powers, orders, strict=True)))) in series
    }


def routine_function(label: str, arguments: ca.SX, results: ca.SX) -> ca.Function:
    """Its name tells it from all others, as CasADi merges the calls of functions that have the same."""
    content = ca.Function("f", [arguments], [results]).serialize()
    name = f"{_PREFIX}_{label}_{hashlib.sha256(content.encode()).hexdigest()[:16]}"
    return _BUILT[name][0] if name in _BUILT else _BUILT.setdefault(name, opaque(name, arguments, results))[0]


def label_of(function: ca.Function) -> str | None:
    """None if it is no routine."""
    prefix, _, rest = function.name().partition("_")
    return str(rest.rpartition("_")[0]) if prefix == _PREFIX else None


class Routine:
    """`series` holds columns that depend on `arguments`. Its variables are the first of those; the rest are hints."""

    def __init__(self, label: str, arguments: Sequence[ca.SX], series: Series) -> None:
        self._powers = list(series)
        results = ca.cse(column([ca.densify(values) for values in series.values()]))
        self._function = routine_function(label, column(list(arguments)), results * _WHOLE)

    def series(self, *arguments: ca.SX) -> dict[Powers, ca.SX]:
        """CasADi leaves the slope of a call undefined, so each result stands inside a `floor`."""
        given = column([ca.SX(argument) for argument in arguments])
        results = ca.SX(self._function(ca.DM(given))) if given.is_constant() else self._function(frozen(given))
        parts = ca.vertsplit(ca.floor(results) / _WHOLE, results.numel() // len(self._powers))
        return dict(zip(self._powers, parts, strict=True))

    def __call__(self, *arguments: ca.SX) -> list[ca.SX]:
        steps = [ca.SX(x) - frozen(ca.SX(x)) for x in arguments[: len(self._powers[0])]]
        return list(ca.vertsplit(polynomial(self.series(*arguments), steps)))
