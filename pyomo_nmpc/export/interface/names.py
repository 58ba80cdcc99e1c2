"""A model's names, made safe for identifiers, comments and strings in C, C++ and Fortran."""

import os
import re
import sys
import unicodedata
from collections.abc import Iterable

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError

_LONGEST_IDENTIFIER = 63  # in Fortran; and C need not tell longer ones apart
_LONGEST_PREFIX = 24
_LONGEST_TEXT = 300
# NAME.h would be found in the place of these.
_HEADERS = (
    "alloca assert complex ctype endian errno features fenv float inttypes iso646 libintl limits locale malloc math "
    "memory pthread sched setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath threads time "
    "unistd wchar wctype windows"
)


def checked_prefix(name: str) -> str:
    checks.instance(name, str, "name", 'a text, such as "nmpc"')
    if not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name) or len(name) > _LONGEST_PREFIX:
        raise DataError(
            f"name={name!r} starts all C identifiers. It must be a letter, and then letters, digits and single "
            f"underscores between them: at most {_LONGEST_PREFIX} in all."
        )
    if name.lower() in _HEADERS.split() or name.lower().startswith("runtime"):
        raise DataError(f"name={name!r} would give a header the name of one of C's or of the runtime's. Take another.")
    if sys.platform == "win32" and os.path.isreserved(name):
        raise DataError(f"name={name!r} is that of a device on Windows, which no file may have. Take another.")
    return name


def comment(text: str) -> str:
    """One line that ends no comment and continues none, also through a trigraph."""
    text = "".join(c if c.isprintable() and c != "\\" else " " for c in text[:_LONGEST_TEXT])
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", " ".join(text.split()))


def string(text: str) -> str:
    """A C literal of its UTF-8."""
    data = text[:_LONGEST_TEXT].encode(errors="replace")
    return '"' + "".join(chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in data) + '"'


class Identifiers:
    """All different, also for Fortran, which ignores case."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = {name.upper() for name in taken}

    def new(self, prefix: str, name: str) -> str:
        """A long name keeps its end, which is what tells it from its neighbours."""
        letters = [c if c.isascii() else _spelled(c) for c in unicodedata.normalize("NFKD", name)]
        body = "_".join(re.findall(r"[A-Z0-9]+", "".join(letters).upper())) or "X"
        count = 1
        while True:
            ending = f"_{count}" * (count > 1)
            found = f"{prefix}_{(body + ending)[len(prefix) + 1 - _LONGEST_IDENTIFIER :].lstrip('_')}"
            if found not in self._taken:
                self._taken.add(found)
                return found
            count += 1


def _spelled(character: str) -> str:
    """Greek letters by their names; accents are dropped."""
    words = unicodedata.name(character, "").split()
    return "" if unicodedata.combining(character) else f"_{words[-1]}_" if words[:1] == ["GREEK"] else "_"
