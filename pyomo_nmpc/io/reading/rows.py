"""The rows of a delimited text or of a workbook, each with its line."""

import contextlib
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.reading.column_units import split_unit
from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.numerals import readings
from pyomo_nmpc.io.reading.text import Source, folded
from pyomo_nmpc.io.reading.workbook import Workbook

MOST_BYTES = 250_000_000
MOST_UNPACKED_BYTES = 1_000_000_000
HEAD = 200  # rows, among which the header must be

Row = tuple[int, list[Any]]


class Sheet(NamedTuple):
    name: str  # only if several are read
    rows: Iterator[Row]  # those that are not empty
    delimiter: str


def is_value(cell: object) -> bool:
    """Whether it is a number, a date or a time."""
    return bool(readings(cell)) or stamp(cell) is not None


def read_sheets(source: Source, format: TableFormat, expected: Collection[str], *, several: bool) -> list[Sheet]:
    """The sheet with the data, or all `several` of them. The content tells the kind of file; its name may lie."""
    data = source.content()
    if data.startswith(b"PK\x03\x04"):
        source.unit = "row"
        return _workbook(source, data, format.sheet, expected, several)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error(None, "this is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    text = source.decode(data, format.encoding, expected)
    delimiter = format.delimiter
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        text = text[hint.end() - 1 :]
        delimiter = delimiter or hint[1]
    delimiter = delimiter or _delimiter(_some_lines(text))
    return [Sheet("", _delimited(source, text, delimiter), delimiter)]


def _some_lines(text: str) -> list[str]:
    """The first ones, and a few from the middle and the end, as the data may follow a long list of something else."""
    head = text[:100_000].split("\n")[:HEAD]
    rest = text[sum(map(len, head)) + len(head) :]
    return head + rest[len(rest) // 2 :][:20_000].split("\n")[1:21] + rest[-20_000:].split("\n")[1:][-20:]


def _delimiter(lines: list[str]) -> str:
    """The one that cuts out the most numbers and times."""

    def values(delimiter: str) -> int:
        rows = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines)
        return sum(is_value(cell) for row in rows if len(row) > 1 for cell in row[:20])

    scores = {delimiter: values(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " " if values(" ") else max(",;\t|", key="".join(lines).count)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _delimited(source: Source, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    unclosed = "a quotation mark opens here and is not closed. Remove it."
    try:
        for cells in reader:
            if reader.line_num > line and any(delimiter in cell and re.search(r"\n\s*\d", cell) for cell in cells):
                raise source.error(line, unclosed)
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise source.error(line, f"a cell is far too long, or {unclosed}") from None


@contextlib.contextmanager
def _as_workbook(source: Source) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its zip or XML parser does
        raise source.error(None, f"this is no .xlsx workbook, or it is damaged ({error}). Save it again.") from None


def _workbook(source: Source, data: bytes, name: str | None, expected: Collection[str], several: bool) -> list[Sheet]:
    def rows(sheet: Any) -> Iterator[Row]:
        with _as_workbook(source):
            yield from _filled(book.rows(sheet, checked=True))

    with _as_workbook(source):
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MOST_UNPACKED_BYTES:
            raise source.error(None, f"unpacked, it is over the limit of {MOST_UNPACKED_BYTES / 1e6:g} MB. Split it.")
        book = Workbook(source, data)
        sheets = _sheets(source, book, name, expected, several)
    return [Sheet(sheet.title * (len(sheets) > 1), rows(sheet), "") for sheet in sheets]


def _filled(rows: Iterable[list[Any]]) -> Iterator[Row]:
    for line, cells in enumerate(rows, 1):
        if any(not isinstance(cell, str) or cell.strip() for cell in cells):
            yield line, cells


def _sheets(source: Source, book: Workbook, name: str | None, expected: Collection[str], several: bool) -> list[Any]:
    sheets = book.sheets
    if name is not None:
        for sheet in sheets:
            if folded(sheet.title) == folded(name):
                return [sheet]
        raise source.error(None, f"there is no sheet '{name}', only {listing(sheet.title for sheet in sheets)}.")
    wanted = {folded(tag) for tag in expected}

    def merit(rows: Iterable[Row]) -> tuple[bool, int, bool]:
        head = [cells for _, cells in itertools.islice(rows, HEAD)]
        counts = [sum(map(is_value, cells)) for cells in head]
        names = {folded(name) for row in head for c in row if type(c) is str for name in (c, split_unit(c.strip())[0])}
        return max(counts, default=0) > 1, 0 if several else len(wanted & names), bool(head)

    merits = [(*merit(_filled(book.rows(sheet, checked=False))), sheet.sheet_state == "visible") for sheet in sheets]
    best = [sheet for sheet, sheet_merit in zip(sheets, merits, strict=True) if sheet_merit == max(merits)]
    if not max(merits)[0]:
        return best[:1]
    if len(best) > 1 and not several:
        raise source.error(
            None,
            f"the sheets {listing(sheet.title for sheet in best)} all hold data. Choose one, as in "
            f'sheet = "{best[0].title}"; or if they are several runs, read_experiments(path) gives a table for each.',
        )
    return best
