"""Whether saved work belongs to the study as it is now."""

import functools
import hashlib
import inspect
import linecache
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from types import CodeType
from typing import Any

from pyomo_nmpc import checks


def fingerprint(function: Callable[..., Any]) -> str:
    """Changes with the text of the file or the notebook's cell that defines the function, but with no other."""
    bound = ""
    while isinstance(function, functools.partial):
        bound = f"{bound}{function.args}{function.keywords}"
        function = function.func
    code = getattr(inspect.unwrap(function), "__code__", None)
    text = _source(code) if code else b""
    name = getattr(function, "__qualname__", type(function).__qualname__)
    return hashlib.sha256(text + f"{name}{bound}".encode()).hexdigest()[:16]


def _source(code: CodeType) -> bytes:
    if (file := Path(code.co_filename)).is_file():
        return b"\n".join(file.read_bytes().splitlines())
    return "".join(linecache.getlines(code.co_filename)).encode() or code.co_code


def identity(
    function: Callable[..., Any], options: Mapping[str, Any], varied: Collection[str] = ()
) -> tuple[str, dict[str, Any]]:
    """The fingerprint and the options by which saved work is known.

    A study that only hands on to another for some values of its options says so, as `same_as = other, those values`.
    """
    other, values = getattr(function, "same_as", (function, {}))
    defaults = (
        {name: parameter.default for name, parameter in checks.signature_of(function).parameters.items()}
        if values
        else {}
    )
    if values and all(
        name not in varied and (defaults | dict(options))[name] == wanted for name, wanted in values.items()
    ):
        return fingerprint(other), {name: value for name, value in options.items() if name not in values}
    return fingerprint(function), dict(options)
