"""A file's cells, cut into one track of times and values for each tag."""

import bisect
import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.reading.clocks import find_clocks
from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.dialects import labview, unlabelled, wincc
from pyomo_nmpc.io.reading.format import TableFormat, step_of
from pyomo_nmpc.io.reading.header import Header, Names, find_header, is_time_name, label, split_time_unit, split_unit
from pyomo_nmpc.io.reading.numerals import Numbers, is_missing, readings, uncalculated
from pyomo_nmpc.io.reading.quality import Qualities
from pyomo_nmpc.io.reading.rows import HEAD, Row, is_value, read_rows
from pyomo_nmpc.io.reading.text import Source, folded, is_comment, is_formula, is_spreadsheet_error
from pyomo_nmpc.io.reading.times import Times
from pyomo_nmpc.io.time_units import stated_unit

_UNIT_COLUMNS = ("unit", "units", "uom", "engunits", "engineeringunits", "einheit")
_SUMMARY = re.compile(r"[^\d]*|\D.*\s.*|\d+ (rows|records|lines|values)\b.*", re.IGNORECASE | re.DOTALL)


class Track(NamedTuple):
    times: pd.Index
    values: Floats
    lines: list[int]
    unit: str


class Table:
    """Tags stand side by side, after one column of times or each after its own; or in rows of tag, time and value."""

    def __init__(self, source: Source, format: TableFormat, tags: Collection[str], optional: bool) -> None:
        self._source = source
        self._tags = tags
        self._optional = optional
        self._format = format
        rest, delimiter = read_rows(source, format, tags)
        head = list(itertools.islice(rest, HEAD))
        rest = itertools.chain(head, rest)
        if labview.is_labview(head):
            format = dataclasses.replace(format, decimal=format.decimal or labview.decimal_mark(head), time=None)
            rest = labview.plain_rows(source, rest)
        elif wincc.is_wincc(head):
            format = dataclasses.replace(format, time=None)
            rest = wincc.plain_rows(rest)
        if format.names:
            rest = unlabelled.with_names(source, rest, format.names)
        head = list(itertools.islice(rest, HEAD))
        start = 0 if format.names else find_header(source, head, tags, format)
        self._header = header = Header(source, head[start], keep=len(format.names))
        rest = itertools.chain(head[start + 1 :], rest)
        if format.sample_time is not None:
            rest = self._with_times(rest, head[start + 1 :], *step_of(format.sample_time))
        head = list(itertools.islice(rest, HEAD))
        self._sample = [cells + [""] * (len(header.names) - len(cells)) for _, cells in head]
        self._numbers = Numbers(source, format, delimiter, (cell for cells in self._sample for cell in cells[:50]))
        self._stack = self._find_stack()
        self._times = Times(source, format, self._numbers)
        self._clocks: list[tuple[int, ...]] = (
            [(0,)]
            if format.sample_time
            else find_clocks(source, header, self._sample, format.time, stacked=bool(self._stack))
        )
        self._units = [split_unit(name)[1] for name in header.names]
        self._lines: list[int] = []
        self._ragged = not delimiter or len(self._clocks) > 1
        self._rows = self._body(itertools.chain(head, rest))

    @property
    def time_unit(self) -> str:
        """What the header or a row of units says of the times."""
        return self._unit_of(self._clocks[0][0])

    def _unit_of(self, clock: int) -> str:
        return self._units[clock] or split_time_unit(self._header.names[clock])[1]

    def _with_times(self, rows: Iterator[Row], head: list[Row], step: float, unit: str) -> Iterator[Row]:
        header = self._header
        names = list(self._header.names)
        for i, name in enumerate(names):
            if is_time_name(name) and len({label(c[i]) for _, c in head if i < len(c) and is_value(c[i])}) > 1:
                raise self._source.error(header.line, f"'{name}' holds times, so sample_time is not needed.")
        header.names.insert(0, f"time ({unit})" if unit else "time")
        return unlabelled.with_times(self._source, rows, (header.line, names), step)

    def _find_stack(self) -> tuple[int, int] | None:
        """The columns of the tags and of the values, if there is one row per value."""
        format = self._format
        tag = self._header.role("tag", format.tag)
        value = self._header.role("value", format.value)
        if tag is not None and value is not None:
            return tag, value
        if format.tag is not None or format.value is not None:
            lacking = "tag" if tag is None else "value"
            raise self._source.error(self._header.line, f"no column is called {lacking}. Name it with {lacking} = too.")
        return None

    def _body(self, rows: Iterator[Row]) -> Iterator[list[object]]:
        """The rows of data, without units, comments, repeated headers and a closing summary."""
        names = self._header.names
        clock = self._clocks[0][0]
        source = self._source
        width = len(names)
        aside = list[Row]()
        short = list[int]()
        for line, cells in rows:
            size = len(cells)
            cells += [""] * (width - size)
            time = cells[clock]
            usual = type(time) is str and time[:1].isdigit() and time[-1].isdigit() and self._lines
            if not usual and not any(is_value(cells[columns[0]]) for columns in self._clocks):
                if not is_comment(cells[0]) and [label(cell) for cell in cells[:width]] != names:
                    aside.append((line, cells))
                continue
            if aside:
                self._set_aside(aside, "between" if self._lines else "above")
            if size > width and any(label(cell) for cell in cells[width:]):
                cause = f"there are {size} cells, but the header has {width}. Is the delimiter also used in numbers?"
                raise source.error(line, cause)
            if size < width and not self._ragged:
                short.append(line)
            self._lines.append(line)
            yield cells
        if not self._lines:
            self._set_aside([row for row in aside if is_formula(row[1][clock])], "below")
            for line, cells in aside:
                if re.search(r"\d", str(cells[clock])):
                    raise source.error(line, f"'{cells[clock]}' is no time. Write it like 2024-02-01 13:30:00.")
            raise source.error(self._header.line, "no rows of data follow the header.")
        self._set_aside(aside, "below")
        if short:
            source.warn(
                short[0],
                f"{len(short)} rows have fewer cells than the header; is the file cut off? The rest count as empty.",
            )

    def _set_aside(self, rows: list[Row], place: str) -> None:
        """Rows with no time may be dropped only where they cannot be data."""
        while rows:
            line, cells = rows.pop(0)
            time = label(cells[self._clocks[0][0]])
            if broken := [
                c for c in (cells[clock[0]] for clock in self._clocks) if is_formula(c) or is_spreadsheet_error(c)
            ]:
                cause = f"the time is the spreadsheet's error '{broken[0]}'. Correct it, or remove the row."
                raise self._source.error(line, uncalculated(broken[0]) if is_formula(broken[0]) else cause)
            numbers = any((readings(c) and label(c) != "1") or is_formula(c) or is_spreadsheet_error(c) for c in cells)
            worded = bool(time) and _SUMMARY.fullmatch(time) is not None and not is_missing(time)
            if not (worded and place != "between") and (numbers or (time[:1].isdigit() and not worded)):
                cause = f"'{time}' is no time" if time else "the row has values, but no time"
                raise self._source.error(line, f"{cause}. Correct it, or remove the row.")
            if numbers:
                self._source.warn(line, f"the row '{time}' has no time, and is left out.")
            elif place == "above" and not time.lower().startswith(("desc", "beschr")):
                if re.match("unit|eng|einheit", time, re.IGNORECASE):  # that names the row
                    cells[self._clocks[0][0]] = ""
                self._units = [old or label(cell).strip("[]()") for old, cell in zip(self._units, cells, strict=False)]

    def tracks(self) -> dict[str, Track]:
        """By tag: the ones asked for, or all."""
        return self._side_by_side() if self._stack is None else self._stacked(*self._stack)

    def _collect(self, columns: Collection[int | None]) -> dict[int, list[Any]]:
        """Only these columns are kept in memory."""
        kept: dict[int, list[Any]] = {i: [] for i in (*columns, *itertools.chain(*self._clocks)) if i is not None}
        while chunk := list(itertools.islice(self._rows, 2000)):
            for i, cells in kept.items():
                cells += [row[i] for row in chunk]
        return kept

    def _chosen(self, names: list[str]) -> dict[str, int]:
        among = Names(names)
        tags = [tag for tag in self._tags if not self._optional or among.matches(tag)]
        if not self._tags:
            bare = [split_unit(name)[0] for name in names]
            uses = Counter(bare)
            tags = [short if uses[short] == 1 else name for name, short in zip(names, bare, strict=True) if name]
        return {tag: self._header.find(tag, among) for tag in tags}

    def _judge(self, cells: dict[int, list[object]], columns: Collection[int]) -> None:
        named = {i: (self._header.names[i], cells[i]) for i in columns}
        self._qualities = Qualities(self._source, self._format, self._numbers, named)

    def _side_by_side(self) -> dict[str, Track]:
        header = self._header
        timed = set(itertools.chain(*self._clocks))
        quality = self._header.qualities()
        names = ["" if i in timed else name for i, name in enumerate(header.names)]
        if (shared := header.role("quality", self._format.quality)) is not None and self._format.quality:
            quality = {i: shared for i in range(len(names)) if i != shared}
        quality = {i: place for i, place in quality.items() if names[i]}
        judging = set(quality.values())
        if not self._tags:
            names = ["" if not name or i in judging or self._is_text(i) else name for i, name in enumerate(names)]
        chosen = self._chosen(names)
        starts = [clock[0] for clock in self._clocks]
        cells = self._collect([*chosen.values(), *judging])
        tracks = {}
        self._judge(cells, judging)
        times: dict[tuple[int, ...], tuple[pd.Index, list[int]]] = {}
        for tag, column in chosen.items():
            clock = self._clocks[max(bisect.bisect_left(starts, column) - 1, 0)]
            if clock not in times:
                rows = [i for i, cell in enumerate(cells[clock[0]]) if cell != ""]
                times[clock] = self._index(cells, clock, rows), rows
            tracks[tag] = self._track(cells, column, quality.get(column), *times[clock], tag)
        return tracks

    def _is_text(self, column: int) -> bool:
        cells = [row[column] for row in self._sample if is_value(row[self._clocks[0][0]])]
        if (
            any(map(readings, cells))
            or any(map(is_formula, cells))
            or all(map(is_missing, cells))
            or any(re.match(r"\W?\d", str(c)) and not stamp(c) for c in cells)
        ):
            return False
        self._source.warn(self._header.line, f"'{self._header.names[column]}' holds no numbers, and is left out.")
        return True

    def _stacked(self, tag_column: int, column: int) -> dict[str, Track]:
        header = self._header
        clock = self._clocks[0]
        quality = header.role("quality", self._format.quality)
        unit = next((i for i, name in enumerate(header.names) if folded(name) in _UNIT_COLUMNS), None)
        cells = self._collect([tag_column, column, quality, unit])
        self._judge(cells, [] if quality is None else [quality])
        exact = {label(tag) for tag in self._tags}
        spelled = {}
        first = dict[str, str]()
        for cell in dict.fromkeys(cells[tag_column]):
            if is_formula(cell) or is_spreadsheet_error(cell):
                cause = uncalculated(cell) if is_formula(cell) else f"the tag is the spreadsheet's error '{cell}'."
                raise self._source.error(self._lines[cells[tag_column].index(cell)], cause)
            usual = first.setdefault(folded(name := label(cell)), name)
            spelled[cell] = name if name in exact or not exact else usual
        rows: dict[str, list[int]] = {}
        for i, cell in enumerate(cells[tag_column]):
            rows.setdefault(spelled[cell], []).append(i)
        if nameless := [i for i in rows.get("", []) if not is_missing(cells[column][i])]:
            raise self._source.error(self._lines[nameless[0]], "the row has a value, but no tag. Add it.")
        names = list(rows)
        tracks = {}
        for tag, place in self._chosen(names).items():
            usual = first[folded(names[place])]
            others = rows.get(usual, []) if exact and usual != names[place] and usual not in exact else []
            tag_rows = sorted(rows[names[place]] + others)
            tracks[tag] = self._track(cells, column, quality, self._index(cells, clock, tag_rows), tag_rows, tag)
            if unit is not None:
                tracks[tag] = tracks[tag]._replace(unit=self._one_unit(cells[unit], tag_rows, tag) or tracks[tag].unit)
        return tracks

    def _one_unit(self, cells: list[object], rows: list[int], tag: str) -> str:
        units = {label(cells[i]): i for i in reversed(rows) if cells[i] != ""}
        if len(units) > 1:
            cause = f"'{tag}' has several units: {listing(units)}. Export it in one."
            raise self._source.error(self._lines[max(units.values())], cause)
        return next(iter(units), "")

    def _index(self, cells: dict[int, list[object]], clock: tuple[int, ...], rows: list[int]) -> pd.Index:
        times = [cells[clock[0]][i] for i in rows]
        if len(clock) == 2:
            dates = (re.sub(r"[ T]0?0:00(:00)?$", "", str(date)) for date in times)
            times = [f"{date} {cells[clock[1]][i]}" for date, i in zip(dates, rows, strict=True)]
        title = f"{self._header.names[clock[-1]]} {self._units[clock[-1]]}".strip()
        return self._times.column(times, [self._lines[i] for i in rows], title, stated_unit(self._unit_of(clock[-1])))

    def _track(
        self,
        cells: dict[int, list[object]],
        column: int,
        quality: int | None,
        times: pd.Index,
        rows: list[int],
        tag: str,
    ) -> Track:
        whole = len(rows) == len(self._lines)
        lines = self._lines if whole else [self._lines[i] for i in rows]
        values = self._numbers.column(cells[column] if whole else [cells[column][i] for i in rows], lines, tag)
        if quality is not None:
            values[~self._qualities.good(quality, [cells[quality][i] for i in rows], lines)] = np.nan
        return Track(times, values, lines, self._units[column])
