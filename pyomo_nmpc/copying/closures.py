"""The package's own local functions, bound methods and caches, which must come to refer to the twin's parts."""

import functools
import importlib
import marshal
import sys
from collections.abc import Callable
from types import CellType, FunctionType, MethodType
from typing import Any

from pyomo_nmpc.copying.stand_ins import Reduction, StandIn, is_library_module, single, stand_in, stand_ins
from pyomo_nmpc.errors import DataError


@stand_in.register
def _function(function: FunctionType) -> object:
    found: object = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    local = found is not function and is_library_module(function.__globals__.get("__name__"))
    return single(function, _reduce_function) if local else function


def _reduce_function(function: FunctionType) -> Reduction:
    code = (sys.implementation.cache_tag, marshal.dumps(function.__code__))
    cells = tuple(single(cell, _reduce_cell) for cell in function.__closure__ or ())
    attributes = {name: getattr(function, name) for name in ("__name__", "__defaults__", "__kwdefaults__")}
    return _local_function, (function.__globals__["__name__"], *code, cells), (None, stand_in(attributes))


def _local_function(module: str, python: str, code: bytes, cells: tuple[CellType, ...]) -> FunctionType:
    if python != sys.implementation.cache_tag:
        raise DataError(f"This pickle is from {python}, another Python. Use save() and load() between installations.")
    return FunctionType(marshal.loads(code), vars(importlib.import_module(module)), closure=cells)


def _reduce_cell(cell: CellType) -> Reduction:
    try:
        return _cell, (), (None, {"cell_contents": stand_ins([cell.cell_contents])[0]})
    except ValueError:  # a name that was never assigned
        return _cell, ()


def _cell() -> CellType:
    return CellType()


@stand_in.register
def _method(method: MethodType) -> object:
    owner = stand_in(method.__self__)
    return method if owner is method.__self__ else StandIn(method, lambda _: (getattr, (owner, method.__name__)))


@stand_in.register(type(functools.cache(abs)))
def _cache(cache: Any) -> object:
    """One that an object has made for itself starts empty."""
    function = cache.__wrapped__
    local = isinstance(function, MethodType) or stand_in(function) is not function
    return single(cache, _reduce_cache) if local else cache


def _reduce_cache(cache: Any) -> Reduction:
    return _cached, (stand_in(cache.__wrapped__), cache.cache_parameters())


def _cached(function: Callable[..., object], options: dict[str, Any]) -> Callable[..., object]:
    return functools.lru_cache(**options)(function)
