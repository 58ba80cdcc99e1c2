"""Which columns hold the times."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.header import Header, Names, is_time_name, is_unnamed, split_time_unit
from pyomo_nmpc.io.reading.numerals import readings
from pyomo_nmpc.io.reading.text import Source, folded

_DAY = 86400.0  # seconds
_DAY_ZERO = -24000 * _DAY  # in 1904; spreadsheets write a duration, or no date at all, as a date before that
_MOST = 0.9  # of the rows; a few repeated or late ones do not speak against a clock
_TIME_WORD = re.compile(r"date[/&-]?time|timestamp|time|zeit|^t(?=[._]?\d+$)")
_LIKE_A_TIME = re.compile(r"time|zeit|date|datum|duration|dauer|elapsed|hour|\bday|\bage\b|\beft\b", re.IGNORECASE)
_DURATION = re.compile(r"duration|dauer|elapsed|run ?time|laufzeit|relative", re.IGNORECASE)


class Clock(NamedTuple):
    """A column that may hold the times, or two with a date and a time of day, as the first rows show it."""

    columns: tuple[int, ...]
    name: str
    kind: str  # "number", "clock", "date" or "both"
    values: Floats  # NaN where it is empty
    plain: bool  # whether it is called just "Time" or the like, and not the time of something


class Clocks(NamedTuple):
    columns: list[tuple[int, ...]]  # several, if each tag has its own
    rival: str = ""  # a column that tells more rows apart, for the message if times turn out to be repeated


def _column(place: int, name: str, sample: list[list[object]]) -> Clock:
    numbers = [min(readings(row[place]).values(), key=abs, default=np.nan) for row in sample]
    stamps = [stamp(row[place]) if math.isnan(number) else None for row, number in zip(sample, numbers, strict=True)]
    found = [cell for cell in stamps if cell]
    plain = is_time_name(name, loosely=False)
    if len(found) <= np.isfinite(numbers).sum():
        return Clock((place,), name, "number", np.array(numbers), plain)
    kind = "clock" if not found[0].days else "both" if any(cell.seconds for cell in found) else "date"
    order = max(("DMY", "MDY", "YMD"), key=lambda order: sum(order in (cell.days or ()) for cell in found))
    values = [_DAY * (cell.days or {}).get(order, 0) + (cell.seconds or 0) if cell else np.nan for cell in stamps]
    return Clock((place,), name, kind, np.array(values), plain)


def _paired(stamps: list[Clock]) -> list[Clock]:
    """A date goes with the time of day beside it, or with the only one."""
    dates = [clock for clock in stamps if clock.kind == "date"]
    times = [clock for clock in stamps if clock.kind == "clock" and not _DURATION.search(clock.name)]
    dates = [clock for clock in dates if clock.plain] or dates
    times = [clock for clock in times if clock.plain] or times
    pairs = [(date, time) for date in dates for time in times]
    if len(pairs) > 1:
        pairs = [(date, time) for date, time in pairs if time.columns[0] == date.columns[0] + 1]
    joined = [
        Clock((*date.columns, *time.columns), time.name, "both", date.values + time.values, date.plain or time.plain)
        for date, time in pairs
    ]
    taken = {place for clock in joined for place in clock.columns}
    return [*joined, *(clock for clock in stamps if clock.columns[0] not in taken)]


def _filled(clock: Clock) -> Floats:
    return clock.values[np.isfinite(clock.values)]


def _rises(clock: Clock) -> bool:
    """Or falls, if the newest row is first. It may start anew with each run."""
    steps = np.sign(np.diff(_filled(clock)))
    return bool(steps.size) and bool(max((steps > 0).mean(), (steps < 0).mean()) >= 2 / 3)


def _agree(first: Clock, second: Clock) -> bool:
    """Whether they tell one time, to within a row's step; numbers in whatever unit and from whatever start."""
    both = np.isfinite(first.values + second.values)
    x = first.values[both]
    y = second.values[both]
    if x.size < 2 or not (np.ptp(x) and np.ptp(y)):
        return False
    if "number" in (first.kind, second.kind):
        y = x[0] + (y - y[0]) * np.ptp(x) / np.ptp(y)
        return bool(np.abs(x - y).max() <= 0.1 * np.median(np.abs(np.diff(x))))
    return bool(np.abs(x - y).max() < np.median(np.abs(np.diff(x))))


class ClockFinder:
    """Names come first, and then how the columns behave."""

    def __init__(
        self, source: Source, header: Header, sample: list[list[object]], by: Sequence[int], tag: int | None
    ) -> None:
        """`by` and `tag` are the columns that name a row's run and tag. With each of those, a time may come again."""
        keys = [*by] if tag is None else [*by, tag]
        self._first = next(i for i in itertools.count() if i not in by)
        self._source = source
        self._header = header
        self._keys = [tuple(row[i] for i in keys) for row in sample]
        self._columns = [_column(i, name, sample) for i, name in enumerate(header.names)]
        self._others = [clock for clock in self._columns if clock.columns[0] not in keys]
        self._rows = int((np.isfinite([clock.values for clock in self._columns]).sum(axis=0) > 1).sum())
        stamps = [clock for clock in self._others if clock.kind != "number"]
        stamps = _paired([*stamps, *self._hours(stamps)])
        numbers = [clock for clock in self._others if clock.kind == "number" and is_time_name(clock.name)]
        self._candidates = sorted([*stamps, *numbers], key=lambda clock: clock.columns)

    def _hours(self, stamps: list[Clock]) -> list[Clock]:
        """The hour of the day as a number, after a date that is repeated."""
        places = [c.columns[0] + 1 for c in stamps if c.kind == "date" and self._distinct(c) < _filled(c).size]
        return [
            clock._replace(kind="clock", values=clock.values * _DAY / 24)
            for clock in self._others
            if clock.columns[0] in places
            and folded(clock.name) in ("hour", "hr", "hourending", "stunde")
            and np.isin(_filled(clock), range(25)).all()
        ]

    def given(self, name: str) -> Clocks:
        names = self._header.names
        place = names.index("") if not name and "" in names else self._header.find(name, Names(names))
        return Clocks([next((clock.columns for clock in self._candidates if place in clock.columns), (place,))])

    def found(self) -> Clocks:
        if own := self._own_clocks():
            return Clocks([clock.columns for clock in own])
        running = [clock for clock in self._candidates if not self._stands(clock)]
        if not running and self._has_unnamed_times():
            return Clocks([(0,)])
        clock = self._best(running or [clock for clock in self._candidates if clock.kind != "number"])
        rivals = [
            other.name
            for other in self._others
            if other.columns[0] not in clock.columns and self._is_like_a_time(other) and self._is_finer(other, clock)
        ]
        return Clocks([clock.columns], next(iter(rivals), ""))

    def _distinct(self, clock: Clock) -> int:
        return len({pair for pair in zip(self._keys, clock.values.tolist(), strict=True) if pair[1] == pair[1]})

    def _is_finer(self, clock: Clock, other: Clock) -> bool:
        return _MOST * self._distinct(clock) > self._distinct(other)

    def _stands(self, clock: Clock) -> bool:
        """Such as a sample time, the start of the batch, or a timer that has not been started."""
        if clock.kind in ("date", "both") and _filled(clock).min(initial=0) < _DAY_ZERO:
            return True
        tells_rows_apart = clock.plain and self._distinct(clock) > 1  # as the one time of many tags
        is_one_sample = clock.kind != "number" and _filled(clock).size == 1
        return self._rows > 2 and np.unique(_filled(clock)).size == 1 and not (tells_rows_apart or is_one_sample)

    def _is_like_a_time(self, clock: Clock) -> bool:
        return _rises(clock) and (clock.kind != "number" or _LIKE_A_TIME.search(clock.name) is not None)

    def _has_unnamed_times(self) -> bool:
        """pandas and R leave the first name empty, whether the column has times or counts the rows."""
        values = _filled(first := self._columns[0])
        counts = (values % 1 == 0).all() and (np.abs(np.diff(values)) == 1).any()
        return is_unnamed(first.name) and _rises(first) and not counts

    def _best(self, clocks: list[Clock]) -> Clock:
        if not clocks:
            raise self._none()
        pool = [clock for clock in clocks if clock.plain] or clocks
        if pool[0].columns == (self._first,) and pool[0].kind == "number":  # as in a run's own table
            return pool[0]
        if all(clock.kind == "number" for clock in pool):
            # Dates under another name are the time only if these numbers are not, or are the same time.
            pool = [clock for clock in pool if _rises(clock)] or pool
            dated = [clock for clock in clocks if clock.kind != "number" and not self._is_finer(pool[0], clock)]
            if dated and (not _rises(pool[0]) or _agree(dated[0], pool[0])):
                pool = dated
            elif rising := [clock for clock in dated if clock.kind == "both" and _rises(clock)]:
                raise self._several([*pool, *rising])
        finest = [
            clock
            for clock in pool
            if not any(
                self._is_finer(other, clock) and (other.kind != "number" or (clock.kind == "date" and _rises(other)))
                for other in pool
            )
        ]
        for kinds in (("both",), ("date", "clock")):
            finest = [clock for clock in finest if clock.kind in kinds] or finest
        if not all(_agree(finest[0], clock) for clock in finest[1:]):
            raise self._several(finest)
        return finest[0]

    def _own_clocks(self) -> list[Clock]:
        """Each tag may follow a column of its own times."""
        timed = [clock for clock in self._others if clock.kind == "number" and _stem(clock) is not None]
        stamps = [clock for clock in self._candidates if clock.kind != "number"]
        twins = [clock for clock in self._candidates if folded(clock.name) == folded(self._candidates[0].name)]
        numbered = [clock for clock in timed if re.fullmatch(r"\d*", _stem(clock) or "") and _rises(clock)]
        dated = [clock for clock in stamps if _stem(clock) is not None and not self._stands(clock)]
        counted = [clock for clock in self._candidates if clock.kind == "number" and clock.plain and _rises(clock)]
        if len(side_by_side := self._after_gaps()) > 1:
            return side_by_side
        for clocks in (twins, numbered, timed, dated, counted):
            starts = [clock.columns for clock in clocks] + [(len(self._columns),)]
            if len(clocks) < 2 or any(b[0] - a[-1] < 2 for a, b in itertools.pairwise(starts)):
                continue
            if clocks is twins or (clocks is numbered and clocks[0] is timed[0]) or all(map(self._owns, clocks)):
                return clocks
            if (clocks is dated or clocks is counted) and all(self._could_own(clock, clocks[0]) for clock in clocks):
                ragged = len({_filled(clock).size for clock in clocks}) > 1
                if ragged or not any(clock.plain for clock in clocks):
                    return clocks
                if clocks is dated and not all(_agree(clocks[0], clock) for clock in clocks[1:]):
                    raise self._several(clocks)
        return []

    def _after_gaps(self) -> list[Clock]:
        """Tables stand side by side, with an empty column between them. Each begins with its times."""
        gaps = [c.columns[0] for c in self._columns if not c.name and not _filled(c).size]
        numbers = [clock for clock in self._others if clock.kind == "number" and not is_time_name(clock.name)]
        clocks = [
            clock
            for clock in sorted([*self._candidates, *filter(self._is_like_a_time, numbers)], key=lambda c: c.columns)
            if min(clock.columns) in (0, *(gap + 1 for gap in gaps))
            and max(clock.columns) + 1 not in (*gaps, len(self._columns))
            and not self._stands(clock)
            and self._could_own(clock, clock)
        ]
        return clocks if clocks and any(clock.columns == clocks[0].columns for clock in self._candidates) else []

    def _owns(self, clock: Clock) -> bool:
        """As `Level Time` does `Level ValueY`."""
        stem = _stem(clock)
        return bool(stem) and str(stem) in folded(self._columns[clock.columns[-1] + 1].name)

    def _could_own(self, clock: Clock, first: Clock) -> bool:
        """Each value beside it has a time of its own."""
        values = self._columns[clock.columns[-1] + 1].values
        timed = np.isfinite(clock.values[np.isfinite(values)]).all()
        return bool(timed) and clock.kind == first.kind and self._distinct(clock) >= _MOST * _filled(clock).size

    def _several(self, clocks: list[Clock]) -> DataError:
        example = next((clock for clock in clocks if clock.plain), clocks[0]).name
        cause = f"{listing(clock.name for clock in clocks)} all hold times"
        return self._source.error(self._header.line, f'{cause}. Name the one of these tags, as in time = "{example}".')

    def _none(self) -> DataError:
        likely = [clock.name for clock in self._others if self._is_like_a_time(clock)]
        likely += [name for name in self._header.names[:1] if is_unnamed(name)]
        remedy = f'Name the one to use, as in time = "{likely[0] if likely else "its header"}"'
        other = 'or if there is none, give the time from row to row, as in sample_time = "4 s"'
        return self._source.error(self._header.line, f"no column is called time, or holds times. {remedy}; {other}.")


def _stem(clock: Clock) -> str | None:
    """What is left of a name such as `Level Time` or `Time.1`; None if it has no such word."""
    stem, count = _TIME_WORD.subn("", folded(split_time_unit(clock.name)[0]), count=1)
    return stem.strip(".:/-") if count else None
