"""Checks of single arguments, with messages that name them."""

import inspect
import math
import numbers
import sys
from annotationlib import Format
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyomo_nmpc.errors import DataError


class NotFinite(DataError):
    """A value is NaN, infinite or missing. From a plant that is a fault of one sample, and no mistake in a program."""


def _is_missing(value: object) -> bool:
    """Whether it is one of the ways to say "no value" that `float` does not turn into NaN."""
    if isinstance(value, np.ndarray):
        return value.size == 1 and (np.ma.is_masked(value) or _is_missing(value.item()))
    if isinstance(value, int):
        return abs(value) > sys.float_info.max
    return value is None or value is pd.NA or value is pd.NaT or (isinstance(value, Decimal) and value.is_snan())


def number(value: Any, what: str, *, finite: bool = True) -> float:
    """`value` as a float; text is not a number, and neither is NaN unless `finite` is off."""
    if type(value) is not float and _is_missing(value):
        if finite or not np.ma.is_masked(value):
            raise NotFinite(f"{what} must be a number, not {value!r}.")
        return math.nan
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        result = float(value)
    except TypeError, ValueError:
        raise DataError(f"{what} must be a number, not {value!r}.") from None
    if finite and not math.isfinite(result):
        raise NotFinite(f"{what} must be finite, not {result}.")
    return result


def reading(value: object, what: str) -> float:
    """A value from a plant: NaN for any kind of missing value."""
    try:
        return number(value, what, finite=False)
    except NotFinite:
        return math.nan


def with_nan(values: Any) -> Any:
    """An array or a list with NaN for any kind of missing value. Anything else stays as it is."""
    if isinstance(values, np.ndarray) and values.dtype != object and not np.ma.is_masked(values):
        return values
    if isinstance(values, np.ndarray):
        values = values.tolist()  # None where it is masked
    elif values is None:
        return None
    if isinstance(values, list | tuple | pd.api.extensions.ExtensionArray):
        return [math.nan if _is_missing(value) else value for value in values]
    return math.nan if _is_missing(values) else values


def positive(value: object, what: str) -> float:
    result = number(value, what)
    if result <= 0:
        raise DataError(f"{what} must be positive, not {value}.")
    return result


def non_negative(value: object, what: str) -> float:
    result = number(value, what)
    if result < 0:
        raise DataError(f"{what} must not be negative, but is {value}.")
    return result


def count(value: object, what: str, least: int = 1, *, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise DataError(f"{what} is {value}, but the limit is {most:,}.")
    return int(value)


def instance(value: object, kind: type | tuple[type, ...], what: str, example: str) -> None:
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
        raise DataError(f"{what} must be {example}, not {given}.")


def choice(value: object, allowed: tuple[str, ...], what: str) -> str:
    if value not in allowed:
        raise DataError(f"{what} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return str(value)


def signature_of(function: Callable[..., object]) -> inspect.Signature:
    """Its annotations may have names that are imported only for a type checker."""
    return inspect.signature(function, annotation_format=Format.FORWARDREF)
