"""One table's cells, cut into one track of times and values for each tag."""

import bisect
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.reading.clocks import ClockFinder, Clocks
from pyomo_nmpc.io.reading.column_units import split_unit, unbracketed, unit_among
from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.dialects import unlabelled
from pyomo_nmpc.io.reading.format import TableFormat, step_of
from pyomo_nmpc.io.reading.header import Header, Names, find_header, is_time_name, is_unnamed, label, split_time_unit
from pyomo_nmpc.io.reading.numerals import Numbers, is_censored, is_missing, readings, uncalculated
from pyomo_nmpc.io.reading.quality import Qualities
from pyomo_nmpc.io.reading.rows import HEAD, Row, is_value
from pyomo_nmpc.io.reading.runs import Labels, Marks, Track, is_run_name, labels_of
from pyomo_nmpc.io.reading.text import Source, folded, is_comment, is_formula, is_spreadsheet_error
from pyomo_nmpc.io.reading.times import Times
from pyomo_nmpc.io.reading.workbook import Percentage
from pyomo_nmpc.io.time_units import stated_unit

_UNIT_COLUMNS = ("unit", "units", "uom", "engunits", "engineeringunits", "einheit")
_UNIT_ROW = re.compile(r"#? ?(units?|eng\w*\.?( ?units?)?|einheit(en)?|uom):?", re.IGNORECASE)
_SUMMARY = re.compile(r"[^\d]*|\D.*\s.*|\d+ (rows|records|lines|values)\b.*", re.IGNORECASE | re.DOTALL)
_TOTALS = frozenset(spelling for word in ("total", "sum", "summe") for spelling in (word, word.title(), word.upper()))
_MOST_LABELS = 6  # columns that are kept, beside the tags, in case that they name runs


class Request(NamedTuple):
    tags: Collection[str]  # none stands for all
    by: Sequence[str] | None  # the columns that name the runs; None if one run is expected
    optional: bool = False  # whether the file may lack some of the tags


class Table:
    """Tags stand side by side, after one column of times or each after its own; or in rows of tag, time and value."""

    def __init__(
        self, source: Source, format: TableFormat, request: Request, rest: Iterator[Row], delimiter: str, zone: str
    ) -> None:
        self._source = source
        self._request = request
        self._tags = request.tags
        self._format = format
        if format.names:
            rest = unlabelled.with_names(source, rest, format.names)
        head = list(itertools.islice(rest, HEAD))
        start = 0 if format.names else find_header(source, head, request.tags, format)
        self._header = header = Header(source, head[start], keep=len(format.names))
        self.line = header.line
        # The rows that may hold units: one above the header that says so, and later those below it.
        self._captions = [["", *cells[1:]] for _, cells in head[:start] if _UNIT_ROW.fullmatch(label(cells[0]))]
        rest = itertools.chain(head[start + 1 :], rest)
        if format.sample_time is not None:
            self._captions = [["", *cells] for cells in self._captions]
            rest = self._with_times(rest, head[start + 1 :], *step_of(format.sample_time))
        head = list(itertools.islice(rest, HEAD))
        self._sample = [cells + [""] * (len(header.names) - len(cells)) for _, cells in head]
        self._numbers = Numbers(source, format, delimiter, (cell for cells in self._sample for cell in cells[:50]))
        self._stack = self._find_stack()
        self._times = Times(source, format, self._numbers, zone)
        self._by = [header.find(name, Names(header.names)) for name in request.by or ()]
        self._clocks, self._rival = self._find_clocks()
        self._lines: list[int] = []
        self._seams: list[int] = []
        self._ragged = not delimiter or len(self._clocks) > 1
        self._rows = self._body(itertools.chain(head, rest))
        self.is_empty = not any(is_value(cell) for cells in self._sample for cell in cells)
        # What `tracks` finds besides:
        self.offered: list[str] = []  # the names of all tags
        self.may_have_tags = True
        self.run_labels: list[Labels] = []  # for each column of `by`
        self.blocks: list[dict[str, Track]] = []  # the runs, if they stand side by side

    def _find_clocks(self) -> Clocks:
        if self._format.sample_time:
            return Clocks([(0,)])
        finder = ClockFinder(self._source, self._header, self._sample, self._by, self._stack and self._stack[0])
        return finder.found() if self._format.time is None else finder.given(self._format.time)

    def _captions_of(self, column: int) -> list[str]:
        return [text for cells in self._captions if column < len(cells) and (text := label(cells[column]))]

    def _time_unit(self, clock: int) -> str:
        """What the header or a row of units says of the times."""
        name = self._header.names[clock]
        texts = [split_unit(name)[1], *map(unbracketed, self._captions_of(clock)), split_time_unit(name)[1]]
        return next(filter(stated_unit, texts), next(filter(None, texts), ""))

    def _with_times(self, rows: Iterator[Row], head: list[Row], step: float, unit: str) -> Iterator[Row]:
        header = self._header
        names = list(self._header.names)
        for i, name in enumerate(names):
            values = [label(c[i]) for _, c in head if i < len(c) and is_value(c[i])]
            uneven = i == 0 and is_unnamed(name) and not all(map(str.isdigit, values))
            if (is_time_name(name) or uneven) and len(set(values)) > 1:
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
        clock = self._clocks[0][0]
        source = self._source
        width = len(self._header.names)
        aside = list[Row]()
        short = list[int]()
        for line, cells in rows:
            size = len(cells)
            cells += [""] * (width - size)
            time = cells[clock]
            if cells[0] in _TOTALS and clock and not self._stack:  # it may have summed the times too
                source.warn(line, f"the row '{cells[0]}' is a summary, and is left out.")
                continue
            usual = type(time) is str and time[:1].isdigit() and time[-1].isdigit() and self._lines
            if not usual and not any(is_value(cells[columns[0]]) for columns in self._clocks):
                if [label(cell) for cell in cells[:width]] == self._header.cells:
                    self._seams.append(len(self._lines))
                elif not is_comment(cells[0]):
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
                    remedy = "Write it like 2024-02-01 13:30:00, or as a number whose unit is in the header."
                    raise source.error(line, f"'{cells[clock]}' is no time. {remedy}")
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
            numbers = any(map(_is_reading, cells))
            worded = bool(time) and _SUMMARY.fullmatch(time) is not None and not is_missing(time)
            if not (worded and place != "between") and (numbers or (time[:1].isdigit() and not worded)):
                cause = f"'{time}' is no time" if time else "the row has values, but no time"
                raise self._source.error(line, f"{cause}. Correct it, or remove the row.")
            if numbers:
                self._source.warn(line, f"the row '{time}' has no time, and is left out.")
            elif place == "above" and not time.lower().startswith(("desc", "beschr")):
                if re.match("unit|eng|einheit", time, re.IGNORECASE):  # that names the row
                    cells[self._clocks[0][0]] = ""
                self._captions.append(cells)
            elif place == "between" and sum(bool(label(cell)) and not is_missing(cell) for cell in cells) > 1:
                self._seams.append(len(self._lines))
                self._source.warn(line, "this row is taken for a remark. If it is a header, put an empty row above it.")

    def tracks(self) -> dict[str, Track]:
        """By tag: those of the ones asked for that it has, or all."""
        return self._side_by_side() if self._stack is None else self._stacked(*self._stack)

    def _collect(self, columns: Collection[int | None], values: Collection[int]) -> dict[int, list[Any]]:
        """Only these columns are kept in memory, with the times and what may name the runs."""
        timed = list(itertools.chain(*self._clocks))
        labelling = self._labelling({*timed, *columns, *self._by}, values)
        kept: dict[int, list[Any]] = {
            i: [] for i in (*columns, *values, *timed, *labelling, *self._by) if i is not None
        }
        while chunk := list(itertools.islice(self._rows, 2000)):
            for i, cells in kept.items():
                cells += [row[i] for row in chunk]
        self.run_labels = [labels_of(kept[i]) for i in self._by]
        self._marks = Marks({self._header.names[i]: labels_of(kept[i]) for i in labelling}, self._seams, self._rival)
        named = [labels for name, labels in self._marks.labels.items() if is_run_name(name)]
        changes = [np.flatnonzero(np.diff(labels.codes)) + 1 for labels in (*self.run_labels, *named)]
        starts = [*self._seams, *(int(row) for rows in changes for row in rows)]
        self._starts = {self._lines[row] for row in starts if row < len(self._lines)}
        return kept

    def _labelling(self, used: Collection[int | None], values: Collection[int]) -> list[int]:
        """Columns that are named like runs, or repeat their cells; first those that change, and those of text."""
        ranks = {}
        for i, name in enumerate(self._header.names):
            cells = [row[i] for row in self._sample]
            named = is_run_name(name) and not (self._tags and i in values)
            distinct = len(set(cells))
            if name and name != self._rival and i not in used and (named or 2 * distinct <= len(cells) + 1):
                ranks[i] = (not named, distinct == 1, all(map(is_value, cells[-1:])), distinct)
        return sorted(ranks, key=ranks.__getitem__)[:_MOST_LABELS]

    def _chosen(self, names: list[str]) -> dict[str, int]:
        among = Names(names)
        tags = [tag for tag in self._tags if among.matches(tag)]
        if not self._tags:
            bare = [split_unit(name)[0] for name in names]
            uses = Counter(bare)
            tags = [short if uses[short] == 1 else name for name, short in zip(names, bare, strict=True) if name]
        self.offered = names
        self.may_have_tags = bool(tags)
        return {tag: self._header.find(tag, among) for tag in tags}

    def _blocks(self, names: list[str]) -> list[dict[str, int]]:
        """The columns of the tags; once for each run, if runs have the same names after times of their own."""
        starts = [clock[0] for clock in self._clocks]
        spans = list(itertools.pairwise([*starts, len(names)]))
        layouts = {tuple(folded(name) for name in names[start:end] if name) for start, end in spans}
        if self._request.by is None or self._by or len(layouts) == len(spans):
            return [self._chosen(names)]
        return [self._chosen([name * (start <= i < end) for i, name in enumerate(names)]) for start, end in spans]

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
            unused = judging | set(self._by)
            names = ["" if not name or i in unused or self._is_text(i) else name for i, name in enumerate(names)]
        blocks = [block for block in self._blocks(names) if block]
        self.may_have_tags = bool(blocks)
        if not blocks:
            return {}
        cells = self._collect(judging, {column for block in blocks for column in block.values()})
        self._judge(cells, judging)
        starts = [clock[0] for clock in self._clocks]
        times: dict[tuple[int, ...], Track] = {}

        def track(tag: str, column: int) -> Track:
            clock = self._clocks[max(bisect.bisect_left(starts, column) - 1, 0)]
            if clock not in times:
                times[clock] = self._timed(cells, clock, [i for i, cell in enumerate(cells[clock[0]]) if cell != ""])
            return self._track(cells, column, quality.get(column), times[clock], tag)

        runs = [{tag: track(tag, column) for tag, column in block.items()} for block in blocks]
        self.blocks = runs if len(runs) > 1 else []
        return {tag: found for run in runs for tag, found in run.items()}

    def _is_text(self, column: int) -> bool:
        cells = [row[column] for row in self._sample if is_value(row[self._clocks[0][0]])]
        if (
            any(map(readings, cells))
            or any(is_formula(cell) or is_censored(cell) for cell in cells)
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
        cells = self._collect([tag_column, quality, unit], [column])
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
            tracks[tag] = self._track(cells, column, quality, self._timed(cells, clock, tag_rows), tag)
            if unit is not None:
                tracks[tag] = tracks[tag]._replace(unit=self._one_unit(cells[unit], tag_rows, tag) or tracks[tag].unit)
        return tracks

    def _one_unit(self, cells: list[object], rows: list[int], tag: str) -> str:
        units = {label(cells[i]): i for i in reversed(rows) if cells[i] != ""}
        if len(units) > 1:
            cause = f"'{tag}' has several units: {listing(units)}. Export it in one."
            raise self._source.error(self._lines[max(units.values())], cause)
        return next(iter(units), "")

    def _timed(self, cells: dict[int, list[object]], clock: tuple[int, ...], rows: list[int]) -> Track:
        """A track that lacks only its values."""
        times = [cells[clock[0]][i] for i in rows]
        if len(clock) == 2:
            dates = (re.sub(r"[ T]0?0:00(:00)?$", "", str(date)) for date in times)
            hours = (re.sub(r"^(\d\d?)(\.0)?$", r"\1:00", str(cells[clock[1]][i]).strip()) for i in rows)
            times = [f"{date} {hour}" for date, hour in zip(dates, hours, strict=True)]
        captions = [f"({text})" for i in clock for text in self._captions_of(i)]
        title = " ".join([*(self._header.names[i] for i in clock), *captions])
        lines = [self._lines[i] for i in rows]
        unit = self._time_unit(clock[-1])
        if not rows:
            raise self._source.error(self.line, f"'{title}' holds no times.")
        index = self._times.column(times, lines, title, stated_unit(unit), self._starts)
        return Track(index, np.empty(0), np.array(rows), np.array(lines), "", unit, self._marks)

    def _track(self, cells: dict[int, list[Any]], column: int, quality: int | None, timed: Track, tag: str) -> Track:
        whole = len(timed.rows) == len(self._lines)
        lines = self._lines if whole else timed.lines.tolist()
        own = cells[column] if whole else [cells[column][i] for i in timed.rows]
        values = self._numbers.column(own, lines, tag)
        if quality is not None:
            values[~self._qualities.good(quality, [cells[quality][i] for i in timed.rows], lines)] = np.nan
        unit = unit_among(self._header.names[column], self._captions_of(column))
        if "%" in unit:
            values[[type(cell) is Percentage for cell in own]] *= 100
        return timed._replace(values=values, unit=unit)


def _is_reading(cell: object) -> bool:
    """In a row of units, 1 is a unit."""
    is_number = bool(readings(cell)) and label(cell) != "1"
    return is_number or is_censored(cell) or is_formula(cell) or is_spreadsheet_error(cell)
