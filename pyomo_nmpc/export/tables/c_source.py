"""C definitions of numbers and arrays."""

import math
import textwrap
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

_PER_LINE = {"double": 4, "int": 18, "Index": 18}
_SHARED = 64  # an array that is longer is written only once


def literal(value: float) -> str:
    """The shortest that reads back as the same double."""
    if math.isfinite(value):
        return repr(float(value))
    return "(double)NAN" if math.isnan(value) else f"{'-' * (value < 0)}(double)INFINITY"


def number(value: float) -> str:
    """For a macro."""
    return f"({literal(value)})" if isinstance(value, float) else str(int(value))


class Source:
    """One translation unit: its sizes, which the runtime's types need, and then its tables."""

    def __init__(self) -> None:
        self.sizes: dict[str, float] = {}
        self._tables: list[str] = []
        self._written: dict[tuple[str, bytes], str] = {}
        self._largest_index = 0

    def define(self, **sizes: float) -> None:
        self.sizes |= sizes

    def at_least(self, **sizes: int) -> None:
        """For memory that several users share."""
        self.sizes |= {name: max(size, self.sizes.get(name, 0)) for name, size in sizes.items()}

    def heading(self, text: str) -> None:
        self._tables.append(f"\n/* {text} */\n")

    def macro(self, name: str, lines: Iterable[str]) -> None:
        self._tables.append(" \\\n    ".join([f"#define {name}", *lines]))

    def doubles(self, name: str, values: ArrayLike) -> str:
        return self._array("double", name, np.asarray(values, dtype=float))

    def ints(self, name: str, values: ArrayLike) -> str:
        return self._array("int", name, np.asarray(values, dtype=np.int64))

    def indices(self, name: str, values: ArrayLike) -> str:
        array = np.asarray(values, dtype=np.int64)
        self.needs_index(int(array.max(initial=0)))
        return self._array("Index", name, array)

    def needs_index(self, value: int) -> None:
        self._largest_index = max(self._largest_index, value)

    def _array(self, kind: str, name: str, values: np.ndarray) -> str:
        items = values.ravel().tolist() or [0]  # C has no empty arrays
        if len(items) > _SHARED and (first := self._written.setdefault((kind, values.tobytes()), name)) != name:
            self._tables.append(f"#define {name} {first}")
            return name
        words = list(map(literal if kind == "double" else str, items))
        count = _PER_LINE[kind]
        lines = [", ".join(words[i : i + count]) for i in range(0, len(words), count)]
        body = lines[0] if len(lines) == 1 else "\n    " + ",\n    ".join(lines) + "\n"
        self._tables.append(f"LOCAL const {kind} {name}[] = {{{body}}};")
        return name

    def struct(self, kind: str, name: str, fields: dict[str, object]) -> str:
        self._tables.append(f"LOCAL const {kind} {name} = {{\n{textwrap.indent(_members(fields), '    ')}\n}};")
        return name

    def function(self, name: str, arguments: str, statements: Iterable[str]) -> str:
        self._tables += [f"\nstatic void {name}({arguments})\n{{", *(f"    {line}" for line in statements), "}\n"]
        return name

    def text(self, name: str, types: str, functions: str) -> str:
        """With the runtime's headers that have the tables' `types`, and the public `functions`."""
        sizes = [f"#define {key} {number(value)}" for key, value in self.sizes.items()]
        return "\n".join(
            [
                f'#include "{name}.h"\n\n#include <stdint.h>\n',
                f"#define PUBLIC(function) {name}_##function",
                *sizes,
                f"\ntypedef uint{16 if self._largest_index < 2**16 else 32}_t Index;\n",
                f'#include "{types}"',
                *self._tables,
                f'\n#include "{functions}"\n',
            ]
        )


def _members(fields: dict[str, object]) -> str:
    def value(member: object) -> str:
        return f"{{\n{textwrap.indent(_members(member), '    ')}\n}}" if isinstance(member, dict) else str(member)

    return ",\n".join(f".{key} = {value(member)}" for key, member in fields.items())
