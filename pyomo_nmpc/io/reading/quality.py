"""Which values a file's columns of quality call good. The kind of their codes is decided for the whole file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Flags
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.numerals import Numbers, readings
from pyomo_nmpc.io.reading.text import Source, folded, plain

_GOOD = re.compile(r"|good.*|ok|gut|true|valid|normal")
_BAD = re.compile(r"(bad|uncertain).*|false")


def _code(cell: object) -> int | None:
    text = folded(str(cell))
    if re.fullmatch("0x[0-9a-f]+", text):
        return int(text, 16)
    number = None if text in ("true", "false") else next(iter(sorted(readings(cell).values(), key=abs)[-1:]), None)
    return int(number) % 2**32 if number is not None and number.is_integer() else None  # some programs sign them


def _is_good_in_da(code: int) -> bool:
    """The bits above the lowest eight are the vendor's."""
    return 192 <= code & 0xFF <= 219 and code < 2**30


def _is_of_ua(code: int) -> bool:
    """A severity, a subcode, or the bits that tell a calculated or an interpolated value."""
    return not _is_good_in_da(code) and (code >= 2**16 or code & 0xFC60 == 0x400)


class Qualities:
    """OPC DA has 192 to 219 for good and 0 for bad. In OPC UA a code is good if its top two bits are 0."""

    def __init__(
        self, source: Source, format: TableFormat, numbers: Numbers, columns: Mapping[int, tuple[str, list[object]]]
    ) -> None:
        """`columns` has the name and the cells of each one in the file, also of the tags that are not asked for."""
        self._source = source
        self._numbers = numbers
        self._names = {i: name for i, (name, _) in columns.items()}
        self._good = {plain(str(cell)).casefold() for cell in format.good} | set(map(_code, format.good)) - {None}
        codes = {i: {_code(cell) for cell in dict.fromkeys(cells)} - {None} for i, (_, cells) in columns.items()}
        self._kinds = {
            i: format.quality_codes or self._by_name(self._names[i], column_codes) for i, column_codes in codes.items()
        }
        self._pooled = {code or 0 for i, column_codes in codes.items() if not self._kinds[i] for code in column_codes}
        da = any(map(_is_good_in_da, self._pooled))
        ua = any(map(_is_of_ua, self._pooled))
        self._mixed = da and any(code >= 2**30 for code in self._pooled)
        self._kinds = {i: kind or ("da" if da else "ua" if ua else "") for i, kind in self._kinds.items()}
        self._warned = False

    @staticmethod
    def _by_name(name: str, codes: set[Any]) -> str:
        if folded(name).endswith("statuscode") and not any(map(_is_good_in_da, codes)):
            return "ua"
        return "flag" if folded(name).endswith("validity") else ""

    def good(self, column: int, cells: Sequence[object], lines: Sequence[int]) -> Flags:
        verdicts = {cell: self._verdict(column, cell) for cell in dict.fromkeys(cells)}
        for cell, verdict in verdicts.items():
            if verdict is None:
                cause = f"the quality '{cell}' is not known. List those that are good, as in good = [1, \"OK\"]"
                raise self._source.error(lines[cells.index(cell)], f'{cause}; or set quality_codes = "da" or "ua".')
        if not (self._good or self._kinds[column] or self._warned) and self._pooled == {0}:
            self._warned = True
            remark = "every quality is 0, which is taken for OPC UA's good. If it is OPC DA's bad, set quality_codes"
            self._source.warn(lines[0], f'{remark} = "da"; "ua" ends this warning.')
        self._numbers.warn_of_errors(verdicts, cells, lines, self._names[column])
        return np.array([verdicts[cell] for cell in cells], dtype=bool)

    def _verdict(self, column: int, cell: object) -> bool | None:
        code = _code(cell)
        word = plain(str(cell)).casefold()
        kind = self._kinds[column]
        if self._good:
            return not word or word in self._good or code in self._good
        if code is None:
            known = _GOOD.fullmatch(word) or _BAD.fullmatch(word) or self._numbers.means_missing(word)
            return _GOOD.fullmatch(word) is not None if known else None
        if self._numbers.is_missing_code(code):
            return False
        if kind == "da":
            return None if self._mixed and not code else _is_good_in_da(code)
        if kind == "flag":
            return code == 1
        return code < 2**30 if not code or (kind == "ua" and _is_of_ua(code)) else None
