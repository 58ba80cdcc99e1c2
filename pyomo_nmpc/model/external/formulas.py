"""Users' formulas for their external functions."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

from pyomo.core.base.external import ExternalFunction, PythonCallbackFunction
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.internals import called_in
from pyomo_nmpc.model.external.known import FORMULAS, identity_of, text_of

_SAME = 1e-6


def applied(function: ExternalFunction, arguments: Sequence[Any]) -> Any:
    """None if there is no formula."""
    if (formula := FORMULAS.get(identity_of(function))) is None:
        return None
    passed = arguments[:-1] if isinstance(function, PythonCallbackFunction) else arguments  # Pyomo appends its number
    try:
        result = formula(*(text_of(argument) or argument for argument in passed))
    except Exception as error:
        raise ModelError(
            f"The formula for '{function.name}' fails. It must take {len(passed)} arguments, and use Pyomo's "
            "functions, such as pyo.exp and Expr_if, in the place of math, NumPy and if. "
            f"{type(error).__name__}: {error}"
        ) from error
    if not (isinstance(result, int | float) or getattr(result, "is_numeric_type", bool)()):
        raise ModelError(f"The formula for '{function.name}' gives {result!r}, and no number or Pyomo expression.")
    return result


def expanded(call: ExternalFunctionExpression) -> Any:
    """Likewise for an expression. Where the function has values of its own, the formula is checked against them."""
    if (result := applied(function := called_in(call), call.args)) is not None:
        values = None
        with contextlib.suppress(Exception):  # at initial values, there may be none
            values = float(call()), float(result() if callable(result) else result)
        if values and not math.isclose(*values, rel_tol=_SAME, abs_tol=1e-12):
            warnings.warn(
                f"The formula for '{function.name}' gives {values[1]:.6g} where the function gives {values[0]:.6g}. "
                "The formula is used.",
                stacklevel=2,
            )
    return result
