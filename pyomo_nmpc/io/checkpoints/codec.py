"""Objects as the plain data of an archive. Only the classes that the reader lists can come back from a file."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_nmpc.errors import DataError

Conversion = tuple[Callable[[Any], Any], Callable[[Any], Any]]  # to simpler data, and back


def _columns(frame: pd.DataFrame) -> dict[str, Any]:
    values = [c.to_numpy() if c.dtype.kind in "fiub" else c.tolist() for _, c in frame.items()]
    return {"index": frame.index.tolist(), "name": frame.index.name, "columns": list(frame.columns), "values": values}


def _frame(data: dict[str, Any]) -> pd.DataFrame:
    counted = data["index"] == list(range(len(data["index"]))) and all(type(i) is int for i in data["index"])
    index = (
        pd.RangeIndex(len(data["index"]), name=data["name"]) if counted else pd.Index(data["index"], name=data["name"])
    )
    return pd.DataFrame(dict(zip(data["columns"], data["values"], strict=True)), index)


_CONTAINERS: dict[type, Conversion] = {
    tuple: (list, tuple),
    deque: (lambda items: [list(items), items.maxlen], lambda data: deque(*data)),
    pd.DataFrame: (_columns, _frame),
}


class Codec:
    """An object is {"@": its class's name, "data": ...}. `records` are dataclasses, NamedTuples or slotted,
    and stored by their fields' names, so that a later release may add fields with defaults.
    """

    def __init__(self, records: Iterable[type], conversions: Mapping[type, Conversion] | None = None) -> None:
        self._conversions = {kind: _by_fields(kind) for kind in records} | _CONTAINERS | dict(conversions or {})
        self._by_name = {kind.__name__: conversion for kind, conversion in self._conversions.items()}

    def encode(self, item: Any) -> Any:
        if (conversion := self._conversions.get(type(item))) is not None:
            return {"@": type(item).__name__, "data": self.encode(conversion[0](item))}
        if isinstance(item, Mapping):
            return {key: self.encode(value) for key, value in item.items()}
        if isinstance(item, list):
            return [self.encode(value) for value in item]
        if item is None or isinstance(item, str | int | float | np.generic | np.ndarray):
            return item
        raise DataError(f"A {type(item).__name__} cannot be saved: a checkpoint holds data, and no code of your own.")

    def decode(self, item: Any) -> Any:
        if isinstance(item, list):
            return [self.decode(value) for value in item]
        if not isinstance(item, dict):
            return item
        if "@" in item:
            return self._by_name[item["@"]][1](self.decode(item["data"]))
        return {key: self.decode(value) for key, value in item.items()}


def _by_fields(kind: Any) -> Conversion:
    is_tuple = issubclass(kind, tuple)
    if not is_tuple and not dataclasses.is_dataclass(kind):
        return lambda item: memory_of(item, kind.__slots__), lambda data: recall(
            object.__new__(kind), kind.__slots__, data
        )
    in_constructor = (
        dict.fromkeys(kind._fields, True) if is_tuple else {f.name: f.init for f in dataclasses.fields(kind)}
    )

    def build(data: dict[str, Any]) -> Any:
        item = kind(**{name: value for name, value in data.items() if in_constructor[name]})
        for name, value in data.items():
            if not in_constructor[name]:
                setattr(item, name, value)
        return item

    return (lambda item: {name: getattr(item, name) for name in in_constructor if hasattr(item, name)}), build


def memory_of(item: object, names: Iterable[str]) -> dict[str, Any]:
    """These attributes, by their names without the underscore."""
    return {name.lstrip("_"): getattr(item, name) for name in names}


def recall(item: object, names: Iterable[str], memory: Mapping[str, Any]) -> object:
    for name in names:
        setattr(item, name, memory[name.lstrip("_")])
    return item
