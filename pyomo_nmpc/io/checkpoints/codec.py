"""Objects as the plain data of an archive. Only the classes that the reader lists can come back from a file."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.checkpoints.schema import Schema, checked


class Stored(NamedTuple):
    """A class in the format: its tag there, and the functions from an object to simpler data and back."""

    tag: str
    kind: type
    to_data: Callable[[Any], Any]
    from_data: Callable[[Any], Any]


def record(tag: str, kind: type, names: str = "", **renamed: str) -> Stored:
    """A dataclass or NamedTuple, stored by its fields.

    `names` lists the stored names that the fields have too, and `renamed` takes the others to their fields.
    A field that a file lacks gets its default.
    """
    fields = {name: name for name in names.split()} | renamed
    declared = {f.name: f.init for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else None
    in_constructor = dict.fromkeys(checks.signature_of(kind).parameters, True) if declared is None else declared
    if odd := in_constructor.keys() ^ set(fields.values()):
        raise TypeError(f"The record '{tag}' and the class {kind} differ in {listing(sorted(odd))}.")

    def to_data(item: object) -> dict[str, Any]:
        return {name: getattr(item, field) for name, field in fields.items() if hasattr(item, field)}

    def from_data(data: dict[str, Any]) -> object:
        values = {fields[name]: value for name, value in data.items()}
        item = kind(**{field: value for field, value in values.items() if in_constructor[field]})
        for field, value in values.items():
            if not in_constructor[field]:
                setattr(item, field, value)
        return item

    return Stored(tag, kind, to_data, from_data)


def checked_record(tag: str, kind: type, schema: Mapping[str, Schema]) -> Stored:
    """A `record` whose fields are those of this schema, against which it is checked both ways."""
    plain = record(tag, kind, " ".join(schema))
    return plain._replace(
        to_data=lambda item: checked(plain.to_data(item), schema),
        from_data=lambda data: plain.from_data(checked(data, schema)),
    )


def _columns(frame: pd.DataFrame) -> dict[str, Any]:
    values = [c.to_numpy() if c.dtype.kind in "fiub" else c.tolist() for _, c in frame.items()]
    return {"index": frame.index.tolist(), "name": frame.index.name, "columns": list(frame.columns), "values": values}


def _frame(data: dict[str, Any]) -> pd.DataFrame:
    counted = data["index"] == list(range(len(data["index"]))) and all(type(i) is int for i in data["index"])
    index = (
        pd.RangeIndex(len(data["index"]), name=data["name"]) if counted else pd.Index(data["index"], name=data["name"])
    )
    return pd.DataFrame(dict(zip(data["columns"], data["values"], strict=True)), index)


_CONTAINERS = (
    Stored("tuple", tuple, list, tuple),
    Stored("deque", deque, lambda items: [list(items), items.maxlen], lambda data: deque(*data)),
    Stored("DataFrame", pd.DataFrame, _columns, _frame),
)


class Codec:
    """An object is {"@": its tag, "data": ...}."""

    def __init__(self, classes: Iterable[Stored]) -> None:
        self._by_kind = {stored.kind: stored for stored in (*classes, *_CONTAINERS)}
        self._by_tag = {stored.tag: stored for stored in self._by_kind.values()}

    def encode(self, item: Any) -> Any:
        if (stored := self._by_kind.get(type(item))) is not None:
            return {"@": stored.tag, "data": self.encode(stored.to_data(item))}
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
            return self._by_tag[item["@"]].from_data(self.decode(item["data"]))
        return {key: self.decode(value) for key, value in item.items()}
