"""Checks of single arguments, with messages that name them."""

import math
import numbers
from typing import Any

from pyomo_nmpc.errors import DataError


def number(value: Any, what: str, *, finite: bool = True) -> float:
    """`value` as a float; text is not a number, and neither is NaN unless `finite` is off."""
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be a number, not {value!r}.") from None
    if finite and not math.isfinite(result):
        raise DataError(f"{what} must be finite, not {result}.")
    return result


def positive(value: Any, what: str) -> float:
    result = number(value, what)
    if result <= 0:
        raise DataError(f"{what} must be positive, not {value}.")
    return result


def non_negative(value: Any, what: str) -> float:
    result = number(value, what)
    if result < 0:
        raise DataError(f"{what} must not be negative, but is {value}.")
    return result


def count(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def instance(value: object, kind: type | tuple[type, ...], what: str, example: str) -> None:
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
        raise DataError(f"{what} must be {example}, not {given}.")


def choice(value: object, allowed: tuple[str, ...], what: str) -> str:
    if value not in allowed:
        raise DataError(f"{what} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return str(value)
