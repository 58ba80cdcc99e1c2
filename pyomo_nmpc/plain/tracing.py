"""Call a function that was written for NumPy arrays, and get Pyomo expressions."""

import contextlib
import contextvars
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as pe
from pyomo.core.expr.compare import compare_expressions

from pyomo_nmpc.errors import ModelError

_REFUSALS = contextvars.ContextVar[list[ModelError]]("refusals")


@contextlib.contextmanager
def refusals_kept() -> Iterator[None]:
    """What a symbol refuses within the block is raised at its end, even if an `except` has swallowed it."""
    with _REFUSALS.set(refusals := list[ModelError]()):
        try:
            yield
        except Exception:
            if not refusals:
                raise
    if refusals:
        raise refusals[0]


class Traced:
    """A Pyomo expression with the methods that NumPy's functions look for on the members of an object array."""

    __slots__ = ("expression",)

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def _refuse(self, *_: object) -> NoReturn:
        refusal = ModelError(
            "The functions are called with symbols, so they cannot compare a variable or turn it into a float. "
            "Use NumPy's functions in place of math's and CasADi's, np.zeros_like(y) in place of np.zeros(n), and abs "
            "or np.tanh in place of if, min and max."
        )
        _REFUSALS.get([]).append(refusal)
        raise refusal

    __float__ = __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse


def untraced(value: object) -> Any:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(value, Traced | numbers.Real):
        raise ModelError(f"A function has returned {value!r} where one number is needed.")
    return value.expression if isinstance(value, Traced) else float(value)


def traced(items: Iterable[Any]) -> np.ndarray:
    return np.array([Traced(item) for item in items], dtype=object)


def _binary(operation: Callable[[Any, Any], Any], reflected: bool) -> Callable[[Traced, Any], Any]:
    def method(self: Traced, other: object) -> Any:
        if not isinstance(other, Traced | numbers.Real):
            return NotImplemented
        if operation is operator.mul and not isinstance(other, Traced) and other == 0:
            return 0.0  # keeps a product with a sparse matrix sparse
        pair = self.expression, untraced(other)
        return Traced(operation(*(pair[::-1] if reflected else pair)))

    return method


def _unary(function: Callable[[Any], Any]) -> Callable[[Traced], Traced]:
    return lambda self: Traced(function(self.expression))


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(Traced, f"__{_name}__", _binary(getattr(operator, _name), reflected=False))
    setattr(Traced, f"__r{_name}__", _binary(getattr(operator, _name), reflected=True))
for _name in ("neg", "pos", "abs"):
    setattr(Traced, f"__{_name}__", _unary(getattr(operator, _name)))
for _name in ("exp", "log", "log10", "sqrt"):
    setattr(Traced, _name, _unary(getattr(pyo, _name)))
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    setattr(Traced, _name, _unary(getattr(pyo, _name)))
    setattr(Traced, f"arc{_name}", _unary(getattr(pyo, f"a{_name}")))


def terms(expression: Any, weight: float = 1.0) -> Iterator[tuple[float, Any, bool]]:
    """The terms of a sum but its constant: (w, r, True) for w r^2 with w > 0, and (w, e, False) for any other w e."""
    factor, factors = linear_factors(expression)
    weight *= factor
    if not factors or weight == 0:
        return
    first = factors[0]
    power = isinstance(first, pe.PowExpression) and isinstance(first.args[1], float) and first.args[1] == 2
    if len(factors) == 1 and isinstance(first, pe.SumExpression):
        for term in first.args:
            yield from terms(term, weight)
    elif weight > 0 and len(factors) == 1 and power:
        yield weight, first.args[0], True
    elif weight > 0 and len(factors) == 2 and compare_expressions(*factors):
        yield weight, first, True
    else:
        yield weight, pyo.prod(factors), False


def linear_factors(expression: Any) -> tuple[float, list[Any]]:
    """A product as its number and its other factors."""
    if isinstance(expression, numbers.Real):
        return float(expression), []
    if isinstance(expression, pe.NegationExpression):
        return linear_factors(pe.ProductExpression((-1.0, expression.args[0])))
    if isinstance(expression, pe.DivisionExpression) and isinstance(expression.args[1], float):
        return linear_factors(pe.ProductExpression((1 / expression.args[1], expression.args[0])))
    if isinstance(expression, pe.ProductExpression):
        (a, left), (b, right) = map(linear_factors, expression.args)
        return a * b, left + right
    return 1.0, [expression]
