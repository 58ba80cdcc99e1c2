"""`TableFormat`: what a file does not say about itself."""

import codecs
import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.time_units import stated_unit

_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("DMY", "MDY", "YMD"),
    "numeric_time": ("elapsed", "excel", "unix", "unix_ms"),
    "quality_codes": ("da", "ua"),
    "repeated": ("first", "last", "mean"),
}


@dataclass(frozen=True, slots=True, kw_only=True)
class TableFormat:
    """Answers for a file that is ambiguous. The reader's message says which one it needs.

    Args:
        encoding: The code page of a file that is not Unicode, such as "cp1251".
        delimiter: The character between cells.
        sheet: The name of the worksheet, if several hold data.
        section: The title or the number of the table, if several stand one below the other.
        time: The header of the column of times; "" if that is empty.
        decimal: The decimal mark, "." or ",".
        date_order: "DMY", "MDY" or "YMD", for dates such as 01/02/24.
        year: That of the first row, if the dates have none.
        timezone: The zone of times that state none, such as "Europe/Berlin"; "UTC" for a clock that never changes.
        numeric_time: What a number in the column of times is: "elapsed", "excel", "unix" or "unix_ms".
        repeated: Which of different values at one time counts: "first", "last" or their "mean".
        missing: More texts or numbers that stand for a missing value, such as -9999.
        tag: In a file with one row per value, the header of the column that names the tags.
        value: And that of the values.
        quality: And that of their quality. Among tags side by side, it holds for its whole row.
        quality_codes: Whether numbers there are those of OPC DA, "da", or of OPC UA, "ua".
        good: In place of that, the qualities that are good, such as [1]; all others are bad.
        names: A name for each column of a file that has no header, such as "time (s)"; "" leaves one out.
        sample_time: The time from row to row in a file that has no times: a number, or text such as "4 s".
    """

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    section: str | int | None = None
    time: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    year: int | None = None
    timezone: str | None = None
    numeric_time: str | None = None
    repeated: str | None = None
    missing: Sequence[str | float] = ()
    tag: str | None = None
    value: str | None = None
    quality: str | None = None
    quality_codes: str | None = None
    good: Sequence[str | float] = ()
    names: Sequence[str] = ()
    sample_time: float | str | None = None

    def __post_init__(self) -> None:
        for name in ("encoding", "delimiter", "sheet", "time", "timezone", "tag", "value", "quality"):
            checks.instance(getattr(self, name), (str, type(None)), name, "text")
        if not isinstance(self.section, str | None):
            checks.count(self.section, "section")
        if self.year is not None:
            checks.count(self.year, "year", least=1900, most=2200)
        for name, allowed in _CHOICES.items():
            if getattr(self, name) is not None:
                checks.choice(getattr(self, name), allowed, name)
        for name, example in (("missing", '["Stopped", -9999]'), ("good", '[1, "OK"]'), ("names", '["time", "T"]')):
            checks.instance(getattr(self, name), (list, tuple), name, f"a list, such as {example}")
            kinds, words = (str, "text") if name == "names" else ((str, int, float), "text or a number")
            for value in getattr(self, name):
                checks.instance(value, kinds, f"An entry of {name}", words)
        if self.sample_time is not None and step_of(self.sample_time) and self.time is not None:
            raise DataError("sample_time is for a file that has no times, so it cannot be given with time.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise DataError(f"delimiter must be one character, and no quote or line end, not {self.delimiter!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise DataError(f"There is no encoding '{self.encoding}'. Give one such as 'cp1252'.") from None
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except zoneinfo.ZoneInfoNotFoundError, ValueError, OSError:
            raise DataError(f"There is no timezone '{self.timezone}'. Give one such as 'Europe/Berlin'.") from None


def step_of(sample_time: float | str) -> tuple[float, str]:
    """The number, and its unit if it has one."""
    if not isinstance(sample_time, str):
        return checks.positive(sample_time, "sample_time"), ""
    parts = re.fullmatch(r"\s*(\d*\.?\d+(?:e-?\d+)?)\s*(\D*?)\s*", sample_time)
    if parts is None or (parts[2] and stated_unit(parts[2]) is None):
        raise DataError(f'sample_time must be a number, or text such as "4 s" or "0.5 min", not {sample_time!r}.')
    return checks.positive(float(parts[1]), "sample_time"), parts[2]
