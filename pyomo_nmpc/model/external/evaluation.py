"""Pyomo's own evaluation of external functions whose library is not installed, as in `pyo.value`.

It is changed once and for good, so that a model which was built with these stand-ins keeps working. Only what would
otherwise fail is changed.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.external import AMPLExternalFunction, ExternalFunction
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.components.internals import library_of
from pyomo_nmpc.model.external.formulas import applied
from pyomo_nmpc.model.external.known import (
    FORMULAS,
    STAND_IN,
    FluidFunction,
    built_in,
    compiled,
    identity_of,
    out_of_range,
    text_of,
)


class OutOfRange(DataError, ValueError):
    """It is also what Pyomo and IDAES expect of a function outside of its domain."""

    def __init__(self, function: FluidFunction, values: Sequence[float], arguments: Sequence[Any] = ()) -> None:
        text = out_of_range(function, values, arguments)
        super().__init__(f"{text[0].upper()}{text[1:]}.")
        self.function = function
        self.values = values

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return DataError, self.args


def register_function(function: ExternalFunction | str, formula: Callable[..., Any]) -> None:
    """Give an ExternalFunction a formula, which `System`, `optimize` and `nmpc.ipopt` read in its place.

    It counts for all models in this process. If the function's library is not installed, `pyo.value` uses it too.

    Args:
        function: The ExternalFunction, or its name in its compiled library.
        formula: Takes the function's arguments, and returns a Pyomo expression of them.
    """
    checks.instance(function, (ExternalFunction, str), "function", "an ExternalFunction, or its name in its library")
    if not callable(formula):
        raise DataError(f"formula must be a function that returns a Pyomo expression, not {formula!r}.")
    FORMULAS[function if isinstance(function, str) else identity_of(function)] = formula
    evaluate_without_libraries()


@functools.cache
def evaluate_without_libraries() -> None:
    by_library = AMPLExternalFunction._evaluate
    apply = ExternalFunctionExpression._apply_operation

    def evaluate(function: AMPLExternalFunction, arguments: list[Any], fixed: object, order: int) -> Any:
        if (library := library_of(function)) in (None, STAND_IN) or not os.path.exists(library):
            numbers = [i for i, argument in enumerate(arguments) if text_of(argument) is None]
            if identity_of(function) in FORMULAS:
                return _spread(_by_formula(function, arguments, numbers, order), numbers, len(arguments))
            if (implementation := built_in(function, arguments)) is not None:
                return _spread(
                    _by_built_in(implementation, [arguments[i] for i in numbers], order), numbers, len(arguments)
                )
        return by_library(function, arguments, fixed, order)

    def apply_and_name(call: ExternalFunctionExpression, arguments: list[Any]) -> Any:
        try:
            return apply(call, arguments)
        except OutOfRange as error:
            raise OutOfRange(error.function, error.values, call.args) from None

    AMPLExternalFunction._evaluate = evaluate
    ExternalFunctionExpression._apply_operation = apply_and_name


def _spread(results: Sequence[Any], numbers: list[int], count: int) -> tuple[float, list[float], list[float]]:
    """The value, the gradient and the Hessian's triangle, with zeros for the arguments that are text."""
    if len(results) == 1:
        return float(results[0]), [], []
    gradient = np.zeros(count)
    hessian = np.zeros((count, count))
    gradient[numbers] = results[1]
    hessian[np.ix_(numbers, numbers)] = np.reshape(results[2], (len(numbers),) * 2)
    return float(results[0]), gradient.tolist(), hessian[np.tril_indices(count)].tolist()


def _by_built_in(function: FluidFunction | Callable[..., ca.SX], values: list[float], order: int) -> list[Any]:
    value, *derivatives = compiled(function, len(values), bool(order))(np.array(values, dtype=float))
    if isinstance(function, FluidFunction) and math.isnan(value.item()):
        raise OutOfRange(function, values)
    return [value.item(), *derivatives]


def _by_formula(function: ExternalFunction, arguments: list[Any], numbers: list[int], order: int) -> list[Any]:
    if not order:
        return [pyo.value(applied(function, arguments))]
    scratch = pyo.ConcreteModel()
    scratch.x = pyo.Var(numbers, initialize={i: arguments[i] for i in numbers})
    value = applied(function, [scratch.x[i] if i in numbers else argument for i, argument in enumerate(arguments)])
    variables = list(scratch.x.values())
    gradient = differentiate(value, wrt_list=variables, mode=Modes.reverse_symbolic)
    hessian = [differentiate(slope, wrt_list=variables, mode=Modes.reverse_numeric) for slope in gradient]
    return [pyo.value(value), [pyo.value(slope) for slope in gradient], hessian]
