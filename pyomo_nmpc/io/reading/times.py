"""A column of times: elapsed, or dates with their order, zone and clock changes."""

import datetime
import re
import zoneinfo
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.io.reading.dates import ZONES, Days, Stamp, stamp
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.numerals import Numbers, readings
from pyomo_nmpc.io.reading.text import Source
from pyomo_nmpc.io.reading.zones import HOMES, as_zone, offset_of, region_of, split_zone

_DAY = 86400.0  # seconds
_HOUR = 3600.0  # seconds
_UNIX = datetime.datetime(1970, 1, 1)
_MINUTES_AND_SECONDS = re.compile(r"(?<![:\w])(mm?|min):(ss?|sec)\b", re.IGNORECASE)
_DATE_PATTERNS = {
    "DMY": r"\b(dd|tt|jj)[./-]mm[./-](yy|jj|aa)",
    "MDY": r"\bmm[./-]dd[./-]yy",
    "YMD": r"\byy(yy)?[./-]mm[./-]dd",
}


class Times:
    """Reads columns of times into an index of numbers, durations or dates."""

    def __init__(self, source: Source, format: TableFormat, numbers: Numbers, zone_setting: str) -> None:
        """`zone_setting` is what a line above the table says of the zone."""
        self._source = source
        self._format = format
        self._numbers = numbers
        self._zone_setting = zone_setting

    def column(
        self, cells: Sequence[object], lines: Sequence[int], header: str, unit: float | None, starts: Collection[int]
    ) -> pd.Index:
        """`unit` is that of the header, in seconds. `starts` are the lines in which a run may begin."""
        if stamp(cells[0]) is None and readings(cells[0]):
            return self._numeric(cells, lines, header, unit)
        stamps = []
        for cell, line in zip(cells, lines, strict=True):
            found = stamp(cell)
            if found is None:
                raise self._source.error(line, f"'{cell}' is no date or time. Write it like 2024-02-01 13:30:00.")
            stamps.append(found)
            first = stamps[0]
            if (not found.days, found.zone is None, found.has_year) != (
                not first.days,
                first.zone is None,
                first.has_year,
            ):
                cause = f"only one of '{cell}' and the first time, '{cells[0]}', has a date, a year or a zone"
                raise self._source.error(line, f"{cause}. Write all alike.")
        self._check_swapped(cells, stamps, lines)
        seconds = np.array([found.seconds or 0.0 for found in stamps])
        if stamps[0].days is None:
            if unit == 60 or _MINUTES_AND_SECONDS.search(header):
                seconds /= [60 if isinstance(cell, str) and cell.count(":") == 1 else 1 for cell in cells]
            return self._durations(seconds, lines, starts)
        days = self._days(stamps, cells, lines, header)
        seconds += _DAY * (days if stamps[0].has_year else self._with_years(days, cells, lines))
        if stamps[0].zone is None:
            return self._local(seconds, cells, lines, header, stamps[0].has_year or self._format.year is not None)
        offsets = [self._offset(*row) for row in zip(stamps, seconds.tolist(), lines, strict=True)]
        return self._universal(seconds - offsets)

    def _durations(self, seconds: Floats, lines: Sequence[int], starts: Collection[int]) -> pd.TimedeltaIndex:
        jumps = np.flatnonzero(np.abs(np.diff(seconds)) > _DAY / 2) + 1
        for i in jumps.tolist() if seconds.max() < _DAY else ():
            is_anew = seconds[i] == seconds[0] == 0 and seconds[i - 1] < _DAY - _HOUR
            if lines[i] not in starts and not is_anew:
                raise self._source.error(lines[i], "the time may have passed midnight. Add the dates.")
        return pd.to_timedelta(_microseconds(seconds), unit="us")

    def _with_years(self, days: Floats, cells: Sequence[object], lines: Sequence[int]) -> Floats:
        """They come as days of a leap year. A new year begins where January follows December."""
        dates = _dates(days * _DAY)
        steps = np.diff(dates.month, prepend=dates.month[0])
        passed = np.cumsum((steps == -11).astype(int) - (steps == 11))
        leap_days = np.flatnonzero((dates.month == 2) & (dates.day == 29))
        year = self._format.year or (2000 - int(passed[leap_days[0]]) if leap_days.size else 2001)
        if self._format.year is None:
            self._source.warn(lines[0], f"the dates have no year, so they start in {year}. year = sets another.")
        dated = pd.to_datetime({"year": year + passed, "month": dates.month, "day": dates.day}, errors="coerce")
        if (lost := np.flatnonzero(dated.isna())).size:
            cause = (
                f"'{cells[lost[0]]}' does not exist in {year + passed[lost[0]]}. Set year = to that of the first row."
            )
            raise self._source.error(lines[lost[0]], cause)
        return dated.to_numpy().astype("datetime64[D]").astype(float)

    def _check_swapped(self, cells: Sequence[object], stamps: list[Stamp], lines: Sequence[int]) -> None:
        """A spreadsheet with the other order of day and month converts 01/02 wrongly, and leaves 13/02 as text."""
        typed = [cell for cell in cells if isinstance(cell, datetime.date)]
        if self._source.unit != "row" or not typed or len(typed) == len(cells) or any(cell.day > 12 for cell in typed):
            return
        texts = [i for i, cell in enumerate(cells) if isinstance(cell, str) and len(stamps[i].days or ()) == 1]
        if texts and any(cell.day != cell.month for cell in typed):
            cause = f"'{cells[texts[0]]}' is text, while other rows hold dates, whose day and month the spreadsheet may"
            raise self._source.error(lines[texts[0]], f"{cause} have swapped. Read the original export instead.")

    def _numeric(self, cells: Sequence[object], lines: Sequence[int], header: str, unit: float | None) -> pd.Index:
        values = self._numbers.column(cells, lines, header)
        kind = self._format.numeric_time
        if (lost := np.flatnonzero(np.isnan(values))).size:
            raise self._source.error(lines[lost[0]], f"'{cells[lost[0]]}' is no time.")
        low = values.min()
        high = values.max()
        if kind is None:
            kind = "unix" if 6e8 < low <= high < 4e9 else "unix_ms" if 6e11 < low <= high < 4e12 else "elapsed"
            kind = kind if unit in (None, {"unix": 1.0, "unix_ms": 1e-3}.get(kind)) else "elapsed"
            dated = re.search("date|datum|stamp", header, re.IGNORECASE)
            serial = 30000 < low <= high < 62000 and unit in (None, _DAY)  # as days, from 1982 to 2069
            fine = serial and (np.diff(np.unique(values)) < 0.05).any()
            if fine and dated:
                kind = "excel"
            elif fine or (serial and dated):
                cause = f'\'{cells[0]}\' may be a spreadsheet\'s date. Set numeric_time = "excel" or "elapsed".'
                raise self._source.error(lines[0], cause)
        if kind == "elapsed":
            return pd.Index(values)
        if kind == "excel":
            return self._local(np.round((values - (_UNIX - self._source.epoch).days) * _DAY, 2), cells, lines, header)
        return self._universal(values / (1000 if kind == "unix_ms" else 1))

    def _days(self, stamps: list[Stamp], cells: Sequence[object], lines: Sequence[int], header: str) -> Floats:
        """One order of day, month and year must fit the whole column."""
        given = self._format.date_order
        orders = [given] if given else ["DMY", "MDY", "YMD"]
        spellings = dict[int, tuple[int, Days]]()
        for i, found in enumerate(stamps):
            spellings.setdefault(id(found.days), (i, found.days or {}))
        for i, days in spellings.values():
            if not (fitting := [order for order in orders if order in days]):
                origin = "date_order" if given else "the dates above it"
                raise self._source.error(lines[i], f"'{cells[i]}' is not in the order {orders[0]} of {origin}.")
            orders = fitting
        stated = [order for order in orders if re.search(_DATE_PATTERNS[order], header, re.IGNORECASE)]
        orders = stated or orders
        for i, days in spellings.values():
            if len({days[order] for order in orders}) > 1:
                meanings = " or ".join(str(np.datetime64(days[order], "D")) for order in orders)
                choices = " or ".join(f'"{order}"' for order in orders)
                raise self._source.error(lines[i], f"'{cells[i]}' may be on {meanings}. Set date_order = {choices}.")
        return np.array([(found.days or {})[orders[0]] for found in stamps], dtype=float)

    def _offset(self, found: Stamp, seconds: float, line: int) -> float:
        if not isinstance(found.zone, str):
            return found.zone or 0.0
        if self._format.timezone:
            local = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
            for fold in (0, 1):
                moment = local.replace(tzinfo=zoneinfo.ZoneInfo(self._format.timezone), fold=fold)
                if moment.tzname() == found.zone:
                    return (moment.utcoffset() or datetime.timedelta()).total_seconds()
        cause = f"the zone '{found.zone}' has no single meaning. Set the timezone that uses it, as in"
        raise self._source.error(line, f'{cause} timezone = "America/Chicago".')

    def _universal(self, seconds: Floats) -> pd.DatetimeIndex:
        return _dates(seconds).tz_localize("UTC").tz_convert(self._format.timezone or "UTC")

    def _local(
        self, seconds: Floats, cells: Sequence[object], lines: Sequence[int], header: str, has_year: bool = True
    ) -> pd.DatetimeIndex:
        """Times that state no zone themselves. The header's counts if it has one meaning, and else the option."""
        given = self._format.timezone
        local = _dates(seconds)
        stated = split_zone(header)[1] or as_zone(self._zone_setting)
        if stated and (offset := _fixed_offset(stated, local)) is not None:
            return self._universal(seconds - offset)
        if zone := region_of(stated) or given:
            return self._in_zone(zone, seconds, cells, lines).tz_convert(given or zone)
        if stated:
            cause = f"the header's zone '{stated}' has no single meaning at these dates. Set the timezone, as in"
            fixed = f', or "Etc/GMT{-ZONES[stated]:+d}" if this clock never changes' if stated in ZONES else ""
            raise self._source.error(lines[0], f'{cause} timezone = "{HOMES.get(stated, "Europe/Berlin")}"{fixed}.')
        if has_year and (i := _clock_change(seconds, local)) is not None:
            cause = f"the clock seems to change at '{cells[i]}'. Set the timezone, such as timezone = "
            raise self._source.error(lines[i], f'{cause}"Europe/Berlin", or "UTC" if this clock never changes.')
        if self._zone_setting:
            remark = f"the zone '{self._zone_setting}' is not known, so the times have none. timezone = gives them one."
            self._source.warn(None, remark)
        return local

    def _in_zone(self, zone: str, seconds: Floats, cells: Sequence[object], lines: Sequence[int]) -> pd.DatetimeIndex:
        """Times on a wall clock. In the hour that comes twice, the order of the rows tells which is meant."""
        local = _dates(seconds)
        summer, winter = (
            local.tz_localize(zone, ambiguous=np.full(len(local), first), nonexistent="NaT") for first in (True, False)
        )
        if (skipped := np.flatnonzero(summer.isna())).size:
            cause = f"'{cells[skipped[0]]}' does not exist in {zone}, whose clocks skip it. Check the timezone."
            raise self._source.error(lines[skipped[0]], cause)
        twice = np.flatnonzero(summer != winter)
        second = np.zeros(len(local), bool)
        direction = 1 if np.sign(np.diff(seconds)).sum() >= 0 else -1
        for night in np.unique(seconds[twice] // _DAY):
            rows = twice[seconds[twice] // _DAY == night][::direction]
            steps = np.diff(seconds[rows])
            turns = np.flatnonzero(steps < 0) if (steps < 0).any() else np.flatnonzero(steps == 0)
            if turns.size != 1:
                cause = f"'{cells[rows[0]]}' comes twice in {zone}, and the order of the rows does not tell which is"
                raise self._source.error(lines[rows[0]], f"{cause} meant. Export the times in UTC, or with offsets.")
            second[rows[turns[0] + 1 :]] = True
        return summer.where(~second, winter)


def _fixed_offset(zone: str, local: pd.DatetimeIndex) -> float | None:
    """`CET` above dates in summer may be a clock that never changes, or a loose word for the local time."""
    if (offset := offset_of(zone)) is not None or zone not in ZONES:
        return offset
    universal = (local - pd.Timedelta(hours=ZONES[zone])).tz_localize("UTC")
    return _HOUR * ZONES[zone] if (universal.tz_convert(HOMES[zone]).tz_localize(None) == local).all() else None


def _microseconds(seconds: Floats) -> Indices:
    return np.round(seconds * 1e6).astype(np.int64)


def _dates(seconds: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(_microseconds(seconds).astype("datetime64[us]"))


def _clock_change(seconds: Floats, local: pd.DatetimeIndex) -> int | None:
    """A row at which an hour is lost or repeated, on a Sunday night in spring or autumn."""
    night = np.asarray((local.day_of_week == 6) & (local.hour <= 4) & local.month.isin([3, 4, 9, 10, 11]))
    if not night.any() or (distinct := np.unique(seconds)).size < 3:
        return None
    usual = float(np.median(np.diff(distinct)))
    if usual > _HOUR:
        return None
    lost = distinct[1:][(np.diff(distinct) > _HOUR) & (np.diff(distinct) <= _HOUR + 3 * usual)]
    suspect = np.isin(seconds, lost) & (seconds % _HOUR <= 3 * usual)
    steps = np.diff(seconds)
    steps *= 1 if np.sign(steps).sum() >= 0 else -1
    if (steps < 0).sum() <= 1 + np.ptp(seconds) / (300 * _DAY):  # else the rows are in no order
        suspect[1:] |= (
            (steps < 0) & (np.abs(steps + _HOUR) <= 3 * usual) & (seconds[1:] // _HOUR == seconds[:-1] // _HOUR)
        )
    return int(rows[0]) if (rows := np.flatnonzero(suspect & night)).size else None
