"""Where each table of a file begins and ends."""

import collections
import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.reading.column_units import split_unit
from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.dialects.unlabelled import holds_data
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.header import RUN_WORD, is_time_name, is_unnamed, label
from pyomo_nmpc.io.reading.numerals import is_censored, is_missing
from pyomo_nmpc.io.reading.rows import HEAD, Row, is_value
from pyomo_nmpc.io.reading.text import folded, is_comment
from pyomo_nmpc.io.time_units import stated_unit

_LONGEST_PREAMBLE = 20_000  # rows that are searched for the next table
_RUN = rf"({RUN_WORD})( ?(no|nr|id)\.?)?"
_NUMBERED_RUN = re.compile(rf"\W*{_RUN}([\s:=#_-]+[a-z]|[\s:=#_-]*\S*\d\S*|\s*[:=]\s*\S+)\W*", re.IGNORECASE)
_HEADING = re.compile(rf"{_NUMBERED_RUN.pattern}([:(,-].*)?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(av(era)?ge?|mean|min|max|total|sum|count|std)\w*:?\|[-+\d]|end\b|\d+ (rows|records|lines)", re.I
)
# What changes from one export of a table to the next.
_PASSING = re.compile(r"\b(page|seite) \d+.*|\d+[-/.]\w+[-/.]\d+|\d+:\d\d[\d:.]*( ?[ap]m)?", re.IGNORECASE)


class Section(NamedTuple):
    titles: list[str]  # the lines above its header
    heading: str  # the one of them that is like "[TrackData1]" or "Run 2"
    is_certain: bool  # that it is a table of its own, as it has a heading or names its times
    rows: Iterator[Row]  # from those lines on. They must be used before the next section is asked for


class _Opening(NamedTuple):
    """The rows above a table's data."""

    rows: list[Row]
    header: int  # its place among them
    clocks: list[int]  # the columns in which a row of data has a value
    width: int


def text_of(cells: list[Any]) -> str:
    return " ".join(filter(None, map(label, cells)))


def is_heading(cells: list[Any]) -> bool:
    filled = [cell for cell in cells if label(cell)]
    if len(filled) == 2 and stamp(filled[1]) is None and not is_value(filled[0]):  # as in "Run:,2"
        return re.fullmatch(rf"{_RUN}:?", label(filled[0]), re.IGNORECASE) is not None and (
            re.search(r"\d|^.$", label(filled[1])) is not None and not is_time_name(label(filled[1]))
        )
    if len(filled) == 1 and re.fullmatch(r"\[[\w .-]{4,}\]", label(cells[0])):
        return stated_unit(label(cells[0])) is None
    return len(filled) == 1 and _HEADING.fullmatch(label(filled[0])) is not None


class Sections:
    """Goes once through the rows. A header that is merely repeated, as in joined exports, begins no new table."""

    def __init__(self, rows: Iterator[Row], format: TableFormat, tags: Collection[str], *, joins: bool) -> None:
        self._joins = joins
        self._stream = rows
        self._returned = collections.deque[Row]()
        self._failure: DataError | None = None
        self._format = format
        self._wanted = {folded(tag) for tag in tags}
        self._least = 1 if format.sample_time else 2  # cells in a header
        self._following: tuple[list[Row], _Opening | None] = ([], None)

    def __iter__(self) -> Iterator[Section]:
        above, opening = self._search(None)
        while opening is not None:
            body = self._body(opening)
            yield self._section(opening.rows, opening.header, body, is_table=True)
            collections.deque(body, maxlen=0)
            if self._failure is not None:  # whoever read the section may have taken it for that section's own
                raise self._failure
            above, opening = self._following
            if opening is None and not above:
                return
        yield self._section(above, 0, self._rows(), is_table=False)

    def _section(self, above: list[Row], header: int, body: Iterator[Row], *, is_table: bool) -> Section:
        headings = [i for i, (_, cells) in enumerate(above) if is_table and i != header and is_heading(cells)]
        is_named = is_table and header < len(above) and bool(self._named_clocks(above[header][1]))
        start = max([header - HEAD // 2, 0, *(i + 1 for i in headings if i < header)])
        for i in range(start, header * is_named):
            if self._named_clocks(above[i][1]) and not self._has_a_tag(above[i][1]):  # a header with no data
                start = i + 1
        titles = [text_of(cells) for _, cells in above[max(header - HEAD, 0) : header]]
        heading = text_of(above[headings[-1]][1]) if headings else ""
        rows = (row for i, row in enumerate(above) if i >= start and i not in headings)
        return Section(titles, heading, is_named or bool(heading), itertools.chain(rows, body))

    def _rows(self) -> Iterator[Row]:
        while True:
            try:
                row = self._returned.popleft() if self._returned else next(self._stream, None)
            except DataError as error:
                self._failure = error
                raise
            if row is None:
                return
            yield row

    def _named_clocks(self, cells: list[Any]) -> list[int]:
        """If the row is a header, its columns that are named like times."""
        names = [label(cell).removeprefix("#").strip() if isinstance(cell, str) else "" for cell in cells]
        given = folded(self._format.time or "")
        places = [
            i
            for i, name in enumerate(names)
            if name and (is_time_name(name) or given in (folded(name), folded(split_unit(name)[0])))
        ]
        is_header = places and _filled(cells) >= 2 and not any(map(stamp, cells))
        if not is_header or (len(cells) == 2 and is_value(cells[1]) and folded(str(cells[1])) not in self._wanted):
            return []
        return places

    def _is_wordy(self, cells: list[Any]) -> bool:
        """Whether it could be a header, or a row of units."""
        filled = [cell for cell in cells if label(cell) and folded(str(cell)) not in self._wanted]
        count = sum(bool(label(cell)) and not (is_missing(cell) or is_censored(cell)) for cell in cells)
        return count >= self._least and not any(map(is_value, filled)) and not is_heading(cells)

    def _has_a_tag(self, cells: list[Any]) -> bool:
        return any(folded(name) in self._wanted for cell in cells for name in (str(cell), split_unit(label(cell))[0]))

    def _search(self, previous: _Opening | None) -> tuple[list[Row], _Opening | None]:
        """Up to the next table's first row of data, which is left to be read.

        The header is the last row that names a time; or if none does, the last row of words that is no row of units.
        """
        above: list[Row] = []
        header = None
        named: list[int] = []
        rows = self._rows()
        for row in itertools.islice(rows, _LONGEST_PREAMBLE):
            cells = row[1]
            clocks = self._first_clocks(cells, None if header is None else above[header][1], named)
            if not clocks and previous is not None and not named and _is_like(cells, previous):
                clocks = previous.clocks
                if header is None:  # a heading such as "Run 2", under the header of the first table
                    header = len(above)
                    above += [row for row in previous.rows[previous.header :] if not is_heading(row[1])]
            if clocks:
                self._returned.appendleft(row)
                return above, _Opening(above, len(above) if header is None else header, clocks, len(cells))
            if is_heading(cells) and header is not None and len(above) - header > 3:
                header = None  # that of a list, which has ended
                named = []
            elif (places := self._named_clocks(cells)) and not (named and _is_units(above[header or 0][1], cells)):
                header = len(above)
                named = places
            elif not named and self._is_wordy(cells) and not _is_next(above, header, row):
                header = len(above)
            above.append(row)
        return above, None

    def _first_clocks(self, cells: list[Any], header: list[Any] | None, named: list[int]) -> list[int]:
        """If this is the first row of data below that header, the columns by which such rows are known."""
        valued = (i for i, cell in enumerate(cells) if is_value(cell) or is_censored(cell))
        if self._format.names or (self._format.sample_time and header is not None):
            is_data = holds_data(cells) and (self._format.names or not cells[0] or next(valued, None) == 0)
            return list(range(len(cells))) if is_data and not is_heading(cells) else []
        if header is None or is_comment(cells[0]):
            return []
        timed = [i for i in named if i < len(cells) and is_value(cells[i])]
        dated = [i for i, cell in enumerate(cells[: len(header)]) if stamp(cell)]
        if timed or (dated and (dated[0] == 0 or len(list(valued)) > 1)):
            return sorted({*named, *dated})
        return [0] if not named and is_unnamed(label(header[0])) and is_value(cells[0]) else []

    def _body(self, opening: _Opening) -> Iterator[Row]:
        """The rows up to the next table. What has no time is held back until it is clear to which table it belongs."""
        self._following = ([], None)
        held: list[Row] = []
        last = 0  # the line of the latest data
        for row in self._rows():
            cells = row[1]
            is_data = _has_time(cells, opening.clocks) and not (len(cells) < 3 and is_heading(cells))
            if is_data and not held:
                last = row[0]
                yield row
                continue
            held.append(row)
            due = is_data or len(held) > HEAD
            if (not is_data and self._named_clocks(cells)) or (due and self._interrupts(held, last, opening)):
                self._returned.extendleft(reversed(held))
                closing = _closing(held, last)
                above, following = self._search(opening)
                if following is None or not (self._joins and _continues(opening, following)):
                    yield from closing
                    self._following = above, following
                    return
                # Each line between the two comes as the header: that marks the seam, and leaves no gap in the lines.
                seam = opening.rows[opening.header][1] if opening.header < len(opening.rows) else ["#"]
                yield from closing
                yield from ((line, list(seam)) for line, _ in above[len(closing) :])
                held = []
            elif due:
                last = row[0]
                yield from held
                held = []
        yield from itertools.takewhile(lambda row: not is_heading(row[1]), held)

    def _interrupts(self, held: list[Row], last: int, opening: _Opening) -> bool:
        """Whether these rows begin something else, though none of them names a time."""
        header = opening.rows[opening.header][1] if opening.header < len(opening.rows) else []
        has_heading = any(is_heading(cells) for _, cells in opening.rows)
        for count, (line, cells) in enumerate(held, 1):
            if is_heading(cells) and (has_heading or len(held) > HEAD or _NUMBERED_RUN.fullmatch(text_of(cells))):
                return True
            if self._is_wordy(cells) and not is_comment(cells[0]):
                is_set_off = line > last + count or bool(self._format.sample_time or self._format.names)
                apart = is_set_off and _filled(cells) >= _filled(held[-1][1])
                alike = bool(header) and all(_cell(cells, k) == _cell(header, k) for k in opening.clocks)
                wider = _filled(cells) > max(opening.width, len(header))
                if apart or alike or wider or self._has_a_tag(cells) or any(is_heading(row[1]) for row in held):
                    return True
        return False


def _filled(cells: list[Any]) -> int:
    return sum(bool(label(cell)) for cell in cells)


def _cell(cells: list[Any], place: int) -> str:
    return folded(str(cells[place])) if place < len(cells) else ""


def _has_time(cells: list[Any], clocks: list[int]) -> bool:
    for place in clocks:
        cell = cells[place] if place < len(cells) else ""
        if (type(cell) is str and cell[:1].isdigit() and cell[-1].isdigit()) or is_value(cell):
            return True
    return False


def _is_like(cells: list[Any], opening: _Opening) -> bool:
    """Whether it could be a row of that table."""
    return _has_time(cells, opening.clocks) and not is_heading(cells) and len(cells) >= min(opening.width, 2)


def _is_units(header: list[Any], cells: list[Any]) -> bool:
    """Units such as `TS` and `Seconds` look like the name of a time."""
    return len(cells) == len(header) and not any(is_time_name(label(c), loosely=False) for c in cells if c != "TS")


def _is_next(above: list[Row], header: int | None, row: Row) -> bool:
    """Whether the row is as wide as the header right above it, and so holds units."""
    return header == len(above) - 1 and above[-1][0] + 1 == row[0] and len(above[-1][1]) == len(row[1])


def _closing(held: list[Row], last: int) -> list[Row]:
    """The rows with numbers that follow the data directly. They may be a summary, or data that lack their time."""
    rows: list[Row] = []
    for line, cells in held[:-1]:
        if line != last + len(rows) + 1 or not any(map(is_value, cells)) or is_heading(cells):
            break
        rows.append((line, list(cells)))
    return rows


def _continues(first: _Opening, second: _Opening) -> bool:
    """Whether the second says nothing, in its header, units and titles, that the first has not said."""
    commented = any(is_comment(cells[0]) for _, cells in first.rows)

    def said(rows: list[Row]) -> set[str]:
        kept = (cells for _, cells in rows if commented or not is_comment(cells[0]))
        texts = ("|".join(map(label, cells)).rstrip("|") for cells in kept)
        return {folded(_PASSING.sub("", text)) for text in texts if not _SUMMARY.match(text)} - {""}

    def header(opening: _Opening) -> str:
        return "|".join(folded(str(c)) for _, cells in opening.rows[opening.header :][:1] for c in cells).rstrip("|")

    def headings(opening: _Opening) -> list[str]:
        return [text_of(cells) for _, cells in opening.rows if is_heading(cells)]

    named_alike = headings(second)[-1:] in ([], headings(first)[-1:])
    return header(first) == header(second) and named_alike and said(second.rows) <= said(first.rows)
