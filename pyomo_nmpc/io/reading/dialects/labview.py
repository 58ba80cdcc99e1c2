"""LabVIEW's measurement files (.lvm): a header, then segments, each of which may have a header of its own."""

import itertools
from collections.abc import Iterator
from typing import Any

from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.numerals import readings
from pyomo_nmpc.io.reading.rows import Row
from pyomo_nmpc.io.reading.text import Source, plain

_X = "X_Value"


def is_labview(head: list[Row]) -> bool:
    return bool(head) and plain(str(head[0][1][0])).casefold().startswith("labview measurement")


def decimal_mark(head: list[Row]) -> str | None:
    stated = (str(cells[1]).strip() for _, cells in head if cells[0] == "Decimal_Separator" and len(cells) > 1)
    return next((mark for mark in stated if mark in (".", ",")), None)


def plain_rows(source: Source, rows: Iterator[Row]) -> Iterator[Row]:
    """Each channel after a column of its own times, without the comments."""
    fields: dict[str, list[Any]] = {}
    segment = None
    first = None
    special = False
    for line, cells in rows:
        key = plain(str(cells[0]))
        if special or key == "***Start_Special***":
            special = key != "***End_Special***"
        elif key.casefold() == _X.casefold():
            segment = _Segment(source, line, cells, fields, segment)
            if first is None:
                first = segment
                yield from ((line, title) for title in segment.titles())
            elif segment.channels != first.channels:
                raise source.error(line, "this segment has other channels than the first. Split the file here.")
        elif segment is not None and (not key or readings(cells[0])):
            yield line, segment.row(line, cells)
        elif segment is not None and key[0] in "#=0123456789":
            raise source.error(line, f"'{key}' is no time.")
        else:
            fields[key] = cells
    if first is None:
        raise source.error(None, f"this LabVIEW file has no row that starts with {_X}. Is it cut off?")


class _Segment:
    def __init__(
        self, source: Source, line: int, names: list[Any], fields: dict[str, list[Any]], before: _Segment | None
    ) -> None:
        self._source = source
        self._line = line
        self._fields = dict(fields)
        self._count = 0
        names = [plain(str(name)) for name in names]
        places = [i for i, name in enumerate(names) if name.casefold() not in ("", _X.casefold(), "comment")]
        clocks = itertools.accumulate((i * (name.casefold() == _X.casefold()) for i, name in enumerate(names)), max)
        self._places = places
        self._clocks = list(clocks)
        self._width = len(names) - (names[-1] in ("Comment", ""))
        self.channels = [names[i] for i in places]
        self.origin: float | None = self._moment() if before is None else before.origin
        self.last: float = -float("inf") if before is None else before.last
        self._shift: float | None = None

    def _field(self, name: str, place: int) -> Any:
        """With a column of times for each channel, its fields stand above either of the two."""
        cells = [*self._fields.get(name, []), *[""] * (place + 1)]
        return cells[place] if cells[place] != "" or place < 2 or self._clocks[place] != place - 1 else cells[place - 1]

    def _moment(self) -> float | None:
        found = stamp(f"{self._field('Date', 1)} {self._field('Time', 1)}")
        return None if found is None or not found.days else 86400.0 * found.days["YMD"] + (found.seconds or 0.0)

    def titles(self) -> list[list[object]]:
        units = []
        for place in self._places:
            timed = self._field("X_Dimension", place) in ("Time", "")
            units += ["s" if timed else self._field("X_Dimension", place), self._field("Y_Unit_Label", place)]
        return [[title for name in self.channels for title in (_X, name)], units]

    def _number(self, cell: object, line: int, what: str) -> float:
        """LabVIEW groups no digits, so either mark is the decimal one."""
        try:
            return float(plain(str(cell)).replace(",", "."))
        except ValueError:
            raise self._source.error(line, f"{what} is '{cell}', which is no time.") from None

    def _time(self, line: int, cells: list[object], place: int) -> float:
        if (cell := cells[self._clocks[place]]) != "" or self._field("X_Columns", 1) != "No":
            return self._number(cell, line, _X)
        first, step = (self._number(self._field(key, place), self._line, key) for key in ("X0", "Delta_X"))
        return first + self._count * step

    def row(self, line: int, cells: list[object]) -> list[object]:
        if len(cells) < self._width and self._field("X_Columns", 1) == "One":
            self._source.warn(line, "this row has fewer cells than the header; is the file cut off?")
        cells = cells + [""] * (len(self._clocks) - len(cells))
        times = [
            self._time(line, cells, i) if cells[i] != "" or cells[self._clocks[i]] != "" else None for i in self._places
        ]
        self._count += 1
        if (known := [time for time in times if time is not None]) and self._shift is None:
            self._shift = 0.0 if min(known) > self.last else self._since_the_first(line)
        shifted = ["" if time is None else round(time + (self._shift or 0.0), 9) for time in times]
        self.last = max([self.last, *(time for time in shifted if isinstance(time, float))])
        return [cell for time, i in zip(shifted, self._places, strict=True) for cell in (time, cells[i])]

    def _since_the_first(self, line: int) -> float:
        """Its times start anew."""
        if (moment := self._moment()) is None or self.origin is None or moment <= self.origin:
            raise self._source.error(line, "the times start anew here, and no header says when. Split the file here.")
        return moment - self.origin
