"""Schemas say what a checkpoint holds, under names that belong to the format and not to the code.

A schema is a type, `None`, `Either` of several schemas, or a dict from each key to the schema of its value.
Content is checked when it is written, so the format cannot change by accident, and when it is read.
"""

import numbers
from collections.abc import Mapping

import numpy as np

type Schema = type | Either | Mapping[str, Schema] | None


class Either:
    def __init__(self, *choices: Schema) -> None:
        self.choices = choices


ARRAY = np.ndarray
NUMBER = numbers.Real
FLAG = Either(bool, np.bool_)


class Mismatch(ValueError):
    """Content that its schema does not allow."""


def checked[Content](content: Content, schema: Schema) -> Content:
    if (fault := _fault(content, schema, "content")) is not None:
        raise Mismatch(fault)
    return content


def _fault(content: object, schema: Schema, path: str) -> str | None:
    if isinstance(schema, Either):
        faults = [_fault(content, choice, path) for choice in schema.choices]
        return None if None in faults else max(map(str, faults), key=lambda fault: fault.count("."))
    if not isinstance(schema, Mapping):
        fits = content is None if schema is None else isinstance(content, schema)
        return None if fits else f"{path} is a {type(content).__name__}"
    if not isinstance(content, Mapping):
        return f"{path} is a {type(content).__name__}"
    if odd := sorted(schema.keys() ^ content.keys()):
        return f"{path} {'lacks' if odd[0] in schema else 'has the unknown entry'} '{odd[0]}'"
    return next(filter(None, (_fault(content[key], part, f"{path}.{key}") for key, part in schema.items())), None)
