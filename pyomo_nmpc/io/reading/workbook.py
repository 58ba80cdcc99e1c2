"""The cells of an xlsx workbook, as far as they can be believed."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from pyomo_nmpc.io.reading.text import Source

_FORMULA = re.compile(rb"<(\w+:)?f[ />]")
_MEANINGFUL_FORMAT = re.compile(rb'<(\w+:)?xf [^>]*numFmtId="(9|10)"|formatCode="[^"]*(%|&lt;|&gt;)')
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^]]*\]')
_LIMIT = re.compile(r'(?:"|\\)?([<>]=?)')


class Percentage(float):
    """A number that the sheet shows in per cent: 0.45 for 45 %."""


class Workbook:
    """A formula's stored value is only a cache. Programs that cannot calculate store none, or 0 with a flag."""

    def __init__(self, source: Source, data: bytes) -> None:
        self._data = data
        self._book = _opened(data, data_only=True)
        self.sheets = self._book.worksheets
        source.epoch = self._book.epoch
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            self._has_formulas = any(_has_formulas(archive, n) for n in archive.namelist() if "worksheets/" in n)
            styles = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("styles.xml"))
        self._has_formats = _MEANINGFUL_FORMAT.search(styles) is not None
        self._uncalculated = re.search(rb"fullCalcOnLoad=[\"'](1|true)", settings) is not None
        if self._has_formulas and re.search(rb"calcOnSave=[\"'](0|false)", settings):
            source.warn(None, "its formulas are calculated only on request, so their stored values may be out of date.")

    def rows(self, sheet: Any, *, checked: bool) -> Iterator[list[object]]:
        """If it is `checked`, a formula that has not been calculated is given as its text."""
        sheet.reset_dimensions()  # many programs state them wrongly
        if checked and self._has_formats and not self._has_formulas:
            return ([self._shown(cell) for cell in row] for row in sheet.iter_rows())
        if not (checked and self._has_formulas):
            return ([self._value(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
        written = _opened(self._data, data_only=False)[sheet.title]
        written.reset_dimensions()
        pairs = zip(sheet.iter_rows(), written.iter_rows(), strict=True)
        return ([self._checked(*cells) for cells in zip(*rows, strict=True)] for rows in pairs)

    def _checked(self, stored: Any, written: Any) -> Any:
        value = self._shown(stored)
        empty = stored.value is None and stored.data_type != "str"
        zero = self._uncalculated and (not value or value == datetime.time())
        if written.data_type == "f" and (empty or zero):
            return written.value if isinstance(written.value, str) else "=(a formula)"
        return value

    def _shown(self, cell: Any) -> Any:
        """A number's format may change what it says: 45 % or <0.1."""
        if not self._has_formats or type(cell.value) not in (int, float):
            return self._value(cell.value)
        if limit := _LIMIT.match(cell.number_format):
            return f"{limit[1]}{cell.value}"
        return Percentage(cell.value) if "%" in _LITERAL.sub("", cell.number_format) else cell.value

    def _value(self, cell: object) -> Any:
        """A time of more than a day that is formatted as h:mm comes as a date just after the workbook's first."""
        if type(cell) is datetime.datetime and cell.year <= max(self._book.epoch.year, 1900):
            from openpyxl.utils.datetime import to_excel

            return datetime.timedelta(days=to_excel(cell, self._book.epoch))
        return "" if cell is None else cell


def _opened(data: bytes, *, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)


def _has_formulas(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(name) as part:
        end = b""
        while chunk := part.read(1 << 20):
            if _FORMULA.search(end + chunk):
                return True
            end = chunk[-32:]
    return False
