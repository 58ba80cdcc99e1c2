"""Copies of a user's functions in which `math.sin`, `float` and their like take a symbolic time."""

import contextlib
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nmpc.model.components.internals import called_in
from pyomo_nmpc.model.explicit_time import interpolators
from pyomo_nmpc.model.explicit_time.symbolic_time import SymbolicTime, is_library
from pyomo_nmpc.model.expressions.translation import FUNCTIONS
from pyomo_nmpc.model.tables.interpolate import TableFunction, interpolate


def _elementary(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if len(arguments) != 1 or not isinstance(argument := arguments[0], NumericValue):
            return original(*arguments)
        if isinstance(argument, SymbolicTime):
            return argument.apply(FUNCTIONS[name], argument)
        return abs(argument) if name == "abs" else getattr(pyo, name)(argument)

    return function


def _interpolate(*arguments: Any, **options: Any) -> Any:
    """A table of time alone stays a function of time, which a rule may compare or convert."""
    result = interpolate(*arguments, **options)
    if isinstance(time := arguments[0] if arguments else None, SymbolicTime):
        function: TableFunction = called_in(result)
        return time.apply(function.table, time)
    return result


def _conversion(kind: type, symbolic: Callable[[SymbolicTime], SymbolicTime]) -> type:
    """A stand-in for `float` or `int` that is still one to `isinstance` and to NumPy."""

    class Like(type):
        dtype = np.dtype(kind)

        def __call__(cls, *arguments: Any, **options: Any) -> Any:
            given = arguments[0] if arguments else None
            return symbolic(given) if isinstance(given, SymbolicTime) else kind(*arguments, **options)

        def __instancecheck__(cls, item: object) -> bool:
            return isinstance(item, kind) or (kind is float and isinstance(item, SymbolicTime))

    return Like(kind.__name__, (kind,), {})


_SPELLINGS = [(name, text) for name in FUNCTIONS for text in (name, f"arc{name[1:]}" * (name[0] == "a"), f"f{name}")]
_STAND_INS = {
    id(original): _elementary(name, original)
    for module in (math, np, pyo)
    for name, text in _SPELLINGS
    if (original := vars(module).get(text)) is not None
}
_STAND_INS[id(interpolate)] = _interpolate
_STAND_INS[id(pyo.value)] = lambda item, exception=True: (
    item if isinstance(item, SymbolicTime) else pyo.value(item, exception)
)
_BUILT_IN = {"float": _conversion(float, lambda time: time), "int": _conversion(int, math.trunc)}


def _type(*arguments: Any, **options: Any) -> Any:
    """As a rebound function sees types: time is a float, and `float` and `int` are their stand-ins."""
    kind = type(*arguments, **options)
    return {SymbolicTime: _BUILT_IN["float"], float: _BUILT_IN["float"], int: _BUILT_IN["int"]}.get(kind, kind)


def _isinstance(item: object, kinds: Any) -> bool:
    kinds = type if kinds is _type else kinds
    return isinstance(item, kinds) or (isinstance(item, SymbolicTime) and isinstance(0.5, kinds))


_STAND_INS[id(np.isscalar)] = lambda item: isinstance(item, SymbolicTime) or np.isscalar(item)
_ASKING_FOR_TYPES = {"type": _type, "isinstance": _isinstance}
_STAND_INS |= {id(function): function for function in _ASKING_FOR_TYPES.values()}  # they need the originals


def _interpolator(original: Any) -> Callable[..., Any]:
    curve = functools.cache(lambda: interpolators.curve_of(original))

    class Interpolator:
        def __call__(self, *arguments: Any, **options: Any) -> Any:
            if len(arguments) == 1 and not options and isinstance(time := arguments[0], SymbolicTime):
                return time.apply(curve(), time)
            return original(*arguments, **options)

        def __getattr__(self, name: str) -> Any:
            return getattr(original, name)

    return Interpolator()


class _Module:
    """`math`, `numpy` or a module of the user's, as a rebound function sees it."""

    def __init__(self, module: types.ModuleType, done: dict[int, Any]) -> None:
        self.__module = module
        self.__done = done

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self.__module, name), self.__done)


def from_library(function: object) -> bool:
    return is_library(getattr(function, "__module__", None))


def rebound(item: Any, done: dict[int, Any] | None = None) -> Any:
    """A copy of a function, and of all that it calls, with the stand-ins. The original stays."""
    done = {} if done is None else done
    if id(item) in _STAND_INS or id(item) in done:
        return _STAND_INS.get(id(item)) or done[id(item)]
    if isinstance(item, types.ModuleType):
        return _Module(item, done)
    if isinstance(item, interpolators.KINDS):
        return done.setdefault(id(item), _interpolator(item))
    if type(item) is dict and any(callable(value) for value in item.values()):
        done[id(item)] = table = dict(item)
        table.update({key: rebound(value, done) for key, value in item.items()})
        return table
    if type(item) in (list, tuple) and any(callable(value) for value in item):
        return type(item)(rebound(value, done) for value in item)
    if isinstance(item, types.MethodType):
        return types.MethodType(rebound(item.__func__, done), item.__self__)
    if isinstance(item, functools.partial):
        return functools.partial(rebound(item.func, done), *rebound(item.args, done), **rebound(item.keywords, done))
    if not isinstance(item, types.FunctionType) or from_library(item):
        return item
    scope = _BUILT_IN | _ASKING_FOR_TYPES | item.__globals__
    cells = tuple(types.CellType() for _ in item.__closure__ or ())
    done[id(item)] = copy = types.FunctionType(item.__code__, scope, item.__name__, None, cells)
    copy.__defaults__ = tuple(rebound(value, done) for value in item.__defaults__ or ())
    copy.__kwdefaults__ = item.__kwdefaults__
    for cell, original in zip(cells, item.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a name that was never assigned
            cell.cell_contents = rebound(original.cell_contents, done)
    scope.update({name: rebound(scope[name], done) for name in _names(item.__code__) if name in scope})
    return copy


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)
