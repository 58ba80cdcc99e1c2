"""One cell's date, time of day and zone, in any usual spelling."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

from pyomo_nmpc.io.reading.text import plain

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLERS = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|de|at|t|[年月日]")
# Only abbreviations with one meaning; CST, IST and BST need the option `timezone`.
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
ZONES |= {"EEST": 3, "EST": -5, "EDT": -4, "MDT": -6, "PDT": -7, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_CLOCK = re.compile(r"(?<![\d:])(\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?![\d:])(?: ?[AaPp]\.? ?[Mm]\b\.?)?)(.*)")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _-]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)(Z|[+-]\d{4})?")
_DOTTED = re.compile(r"(\S+[ T])(\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?)")
_LONG_DURATION = re.compile(r"(\d+)(?: days?,? |\.| ?d )(\d\d?:\d\d:\d\d(?:[.,]\d+)?)")  # of pandas, Python and .NET
_LEAP_YEAR = 2000  # stands in where a date has none
_EPOCH = datetime.date(1970, 1, 1).toordinal()

Days = dict[str, int]  # since 1970, under each order of day, month and year that the spelling allows


class Stamp(NamedTuple):
    days: Days | None  # None for a time with no date
    seconds: float | None  # None for a date with no time
    zone: float | str | None  # seconds ahead of UTC, or a name that only a timezone explains
    has_year: bool = True


def stamp(cell: object) -> Stamp | None:
    """None if the cell is no date or time."""
    if isinstance(cell, datetime.timedelta):
        return Stamp(None, round(cell.total_seconds(), 3), None)
    if isinstance(cell, datetime.date | datetime.time):
        cell = cell.isoformat()
    if not isinstance(cell, str) or len(cell) > 80:
        return None
    text = plain(cell).removeprefix("'")
    if ":" not in text:
        if parts := _COMPACT.fullmatch(text):
            text = f"{parts[1]} {parts[2]}:{parts[3]}:{parts[4]}{parts[5] or ''}"
        elif parts := _DOTTED.fullmatch(text):
            text = f"{parts[1]}{parts[2]}:{parts[3]}:{parts[4]}"
    if (parts := _LONG_DURATION.fullmatch(text)) and (seconds := _seconds(parts[2])) is not None:
        return Stamp(None, 86400 * int(parts[1]) + seconds, None)
    clock = _CLOCK.search(text)
    if clock is None:
        return Stamp(_days(text), None, None) if not text.isdigit() and _days(text) else None
    date = text[: clock.start()]
    rest = clock[2].strip()
    if rest and (year := re.fullmatch(r"([A-Z]*) ?(\d{4})", rest)):  # Mon Feb 5 12:00:00 CET 2024
        date = f"{date} {year[2]}"
        rest = year[1]
    elif rest and not date and _days(rest):
        date = rest
        rest = ""
    seconds = _seconds(clock[1])
    days = _days(date) if date else None
    has_year = not date or bool(days)
    if not has_year:
        days = _days(f"{date.strip()} {_LEAP_YEAR}")
    zone = _zone(rest) if rest else None
    if seconds is None or (date and (not days or seconds > 86400)) or (rest and zone is None):
        return None
    return Stamp(days, seconds, zone, has_year)


@functools.lru_cache(100_000)
def _seconds(clock: str) -> float | None:
    hours, minutes, seconds = (*map(float, re.findall(r"\d+(?:\.\d+)?", clock.replace(",", "."))), 0.0)[:3]
    if half := re.search("[ap]", clock.lower()):
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (half[0] == "p")
    return 3600 * hours + 60 * minutes + seconds if minutes < 60 and seconds < 61 else None


@functools.lru_cache(256)
def _zone(text: str) -> float | str | None:
    if parts := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(\d\d?):?([0-5]\d)?(?: ?[\[(]?[A-Za-z][\w/ ]*[\])]?)?", text):
        offset = 3600.0 * int(parts[2]) + 60 * int(parts[3] or 0)
        return None if offset > 14 * 3600 else offset if parts[1] == "+" else -offset
    name = text.strip("()").upper()
    return 3600.0 * ZONES[name] if name in ZONES else name if re.fullmatch("[A-Z]{3,5}", name) else None


def _month(word: str) -> int | None:
    found = [i for i, names in enumerate(_MONTH_NAMES, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


@functools.lru_cache(10_000)
def _days(text: str) -> Days:
    letters = "".join(c for c in unicodedata.normalize("NFD", text.lower()) if not unicodedata.combining(c))
    if parts := re.fullmatch(r"(\d{4})(\d\d)(\d\d)[ t]?", letters):
        letters = "-".join(parts.groups())
    words = [word for word in re.findall(r"[0-9]+|[^\W\d_]+|[^\s\w./,-]", letters) if not _FILLERS.fullmatch(word)]
    if len(words) != 3 or re.search(r"\d,\d{3}\.|\.\d{3},|^-", letters):
        return {}
    orders = ["DMY", "MDY", "YMD"]
    named = not all(word.isdecimal() for word in words)
    if len(words[0]) <= 2 and (named or re.search(r"\d\. ?\d+\.", letters)):
        orders = ["DMY"]  # 01-Feb-24 and 01.02.24 are written that way only
        orders += ["MDY"] * (not named and int(words[1]) > 12)
    found = {}
    for order in orders:
        day, month, year = (words[order.index(part)] for part in "DMY")
        number = int(month) if month.isdecimal() and len(month) <= 2 else _month(month)
        if number and day.isdecimal() and year.isdecimal() and len(day) <= 2 and len(year) in (2, 4):
            century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
            try:
                found[order] = datetime.date(century + int(year), number, int(day)).toordinal() - _EPOCH
            except ValueError:
                continue
    if found and (named or len(words[0]) == 4):  # these mean the same in a file of any order
        return dict.fromkeys(("DMY", "MDY", "YMD"), next(iter(found.values())))
    return found
