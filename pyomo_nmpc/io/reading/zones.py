"""The zone that a header states for the times below it."""

import re
import zoneinfo
from collections.abc import Iterable

from pyomo_nmpc.io.reading.text import plain

# Where each abbreviation is at home. One that has other meanings too serves only as an example in a message.
_HOMES = {
    "CET CEST MEZ MESZ": "Europe/Berlin",
    "WET WEST": "Europe/Lisbon",
    "EET EEST": "Europe/Helsinki",
    "GMT BST": "Europe/London",
    "EST EDT ET": "America/New_York",
    "CST CDT CT": "America/Chicago",
    "MST MDT": "America/Denver",
    "PST PDT": "America/Los_Angeles",
    "AKST AKDT": "America/Anchorage",
    "AST ADT": "America/Halifax",
    "HST": "Pacific/Honolulu",
    "BRT": "America/Sao_Paulo",
    "SAST": "Africa/Johannesburg",
    "MSK": "Europe/Moscow",
    "IST": "Asia/Kolkata",
    "SGT": "Asia/Singapore",
    "HKT": "Asia/Hong_Kong",
    "JST": "Asia/Tokyo",
    "KST": "Asia/Seoul",
    "AWST": "Australia/Perth",
    "ACST ACDT": "Australia/Adelaide",
    "AEST AEDT": "Australia/Sydney",
    "NZST NZDT": "Pacific/Auckland",
}
HOMES = {name: home for names, home in _HOMES.items() for name in names.split()}
_ABBREVIATION = "|".join(HOMES)
_REGIONS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US"
_OFFSET = r"[+-]?\ ?\d\d?(?::?\d\d|[.,]\d+)?"
_ZONE = re.compile(
    rf"""(?<![A-Za-z])(?:(?:{_REGIONS})/[\w/+-]+
    |(?i:UTC|GMT)\ ?{_OFFSET}(?:\ ?h\b)?
    |(?<=[\s(\[])[+-]\d\d:?\d\d
    |(?:{_ABBREVIATION})(?:[/\ ](?:{_ABBREVIATION}))?(?=[)\]]|$)
    |(?i:UTC|GMT))(?![A-Za-z\d])""",
    re.VERBOSE,
)
_SETTING = re.compile(r"(?:time[ _]?zone|zeitzone|(?:utc|gmt)[ _]offset)[\s:=]+(.+)", re.IGNORECASE)


def split_zone(name: str) -> tuple[str, str]:
    """`Date Time, GMT-08:00` and `Time (CET)` have a zone."""
    text = plain(name)
    if (zone := _ZONE.search(text)) is None:
        return name, ""
    rest = re.sub(r"\(\s*\)|\[\s*\]", "", text[: zone.start()] + text[zone.end() :])
    return re.sub(r"[\s,_-]*(\bin\s*)?$", "", rest).strip(), zone[0]


def zone_setting(lines: Iterable[str]) -> str:
    """What the last line such as `Time zone: UTC+1` says."""
    values = [found[1] for line in lines if (found := _SETTING.search(plain(line)))]
    return values[-1] if values else ""


def as_zone(setting: str) -> str:
    """Empty unless it is nothing but a zone. The offset in `(UTC+01:00) Amsterdam` holds in winter only."""
    if offset_of(setting) is not None:
        return setting
    rest, zone = split_zone(setting)
    return zone if not rest or "/" in zone else ""


def offset_of(zone: str) -> float | None:
    """The seconds ahead of UTC, if the zone is written as such."""
    parts = re.fullmatch(
        r"(?:UTC|GMT)? ?(?:([+-]|(?=0+:?0*$)) ?(\d\d??(?:[.,]\d+)?):?(\d\d)?(?: ?h)?)?", zone, re.IGNORECASE
    )
    if parts is None:
        return None
    seconds = 3600 * float((parts[2] or "0").replace(",", ".")) + 60 * int(parts[3] or 0)
    return -seconds if parts[1] == "-" else seconds


def region_of(zone: str) -> str | None:
    """The timezone that `Europe/Berlin` or `CET/CEST` stands for."""
    names = re.split("[/ ]", zone)
    if len(names) == 2 and names[0] in HOMES and HOMES[names[0]] == HOMES.get(names[1]):
        return HOMES[names[0]]
    try:
        return zoneinfo.ZoneInfo(zone).key if "/" in zone else None
    except zoneinfo.ZoneInfoNotFoundError, ValueError, OSError:
        return None
