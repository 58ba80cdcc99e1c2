"""NumPy's functions of a symbolic time."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyomo_nmpc.model.expressions.graph import Operation
from pyomo_nmpc.model.expressions.translation import FUNCTIONS
from pyomo_nmpc.model.tables.curves import Curve


class Symbolic(Protocol):
    def apply(self, operation: Operation, *operands: Any, whole: bool = False) -> Any: ...


_IN_PYTHON: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.floor_divide: operator.floordiv,
    np.remainder: operator.mod,
    np.negative: operator.neg,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.rint: round,
    np.trunc: math.trunc,
    np.square: lambda x: x * x,
    np.heaviside: lambda x, middle: 1.0 if x > 0 else 0.0 if x < 0 else middle,
}
_OPERATIONS = {
    getattr(np, f"arc{name[1:]}" if name[0] == "a" and name != "abs" else name): code
    for name, code in FUNCTIONS.items()
}
_OPERATIONS |= {np.fabs: ca.OP_FABS, np.sign: ca.OP_SIGN}
_OPERATIONS |= {np.maximum: ca.OP_FMAX, np.fmax: ca.OP_FMAX, np.minimum: ca.OP_FMIN, np.fmin: ca.OP_FMIN}


def ufunc(time: Symbolic, function: np.ufunc, operands: Sequence[Any]) -> Any:
    for i, operand in enumerate(operands):
        if isinstance(operand, np.ndarray) and operand.ndim:
            results = [ufunc(time, function, [*operands[:i], item, *operands[i + 1 :]]) for item in operand]
            return np.array(results, dtype=bool if all(type(item) is bool for item in results) else object)
    plain = [item.item() if isinstance(item, np.generic | np.ndarray) else item for item in operands]
    if function in _IN_PYTHON:
        return _IN_PYTHON[function](*plain)
    return time.apply(_OPERATIONS[function], *plain) if function in _OPERATIONS else NotImplemented


def _interp(
    x: Symbolic,
    xp: ArrayLike,
    fp: ArrayLike,
    left: float | None = None,
    right: float | None = None,
    period: float | None = None,
) -> Any:
    times = np.asarray(xp, dtype=float)
    values = np.asarray(fp, dtype=float)
    if period is not None:
        order = np.argsort(times % period)
        times = times[order] % period
        values = values[order]
        around = np.hstack([times[-1] - period, times, times[0] + period]), np.hstack([values[-1], values, values[0]])
        return _interp(operator.mod(x, period), *around)
    if (np.diff(times) < 0).any():
        raise ValueError("the points of np.interp do not increase")
    if left is not None:
        times = np.append(times[0], times)
        values = np.append(left, values)
    if right is not None:
        times = np.append(times, [np.nextafter(times[-1], np.inf)] * 2)
        values = np.append(values, [values[-1], right])
    return x.apply(Curve.linear(times, values, extend=False), x)


def _searchsorted(a: ArrayLike, v: Symbolic, side: str = "left") -> Any:
    breaks = np.asarray(a, dtype=float) if side == "right" else np.nextafter(np.asarray(a, dtype=float), np.inf)
    return v.apply(Curve.of_steps(breaks, np.arange(breaks.size + 1)), v, whole=True)


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.interp: _interp,
    np.searchsorted: _searchsorted,
    np.digitize: lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    np.clip: _clip,
    np.where: lambda condition, x, y: x if condition else y,
    **dict.fromkeys((np.round, np.around), lambda a, decimals=0: round(a, decimals)),
}


def array_function(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    return _FUNCTIONS.get(function, function._implementation)(*arguments, **options)
