"""Between numbers and OPC UA's typed values, with their qualities and time stamps."""

import datetime
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_nmpc.online.client.requests import content, is_good
from pyomo_nmpc.online.settings import Settings

if TYPE_CHECKING:
    from asyncua import ua

ANALOG = ("Double", "Float")
WHOLE = ("Int32", "SByte", "Byte", "Int16", "UInt16", "UInt32", "Int64", "UInt64")
_REAL_YEARS = range(1971, 9999)  # a clock that was never set gives 1601 or 1970, and "never" is 9999
_AHEAD = 2.0  # seconds; a server's own time may be that old


class Reading(NamedTuple):
    """Ages are in seconds by the server's own clock, and None where there is no real time stamp."""

    value: float  # NaN unless its quality is good
    fault: str = ""
    unconfirmed: float | None = None  # since the server last knew the value to be right
    unchanged: float | None = None  # since the source last stamped it
    locked: str = ""  # why a move cannot be written to it


def reading_of(data: ua.DataValue, clock: Any) -> Reading:
    """From the DataValues of a node and of the server's time."""
    if not is_good(data):
        return Reading(math.nan, data.StatusCode.name)
    if not isinstance(value := content(data), int | float) or not math.isfinite(value):
        return Reading(math.nan, "not a number")
    now = content(clock) if _is_real(content(clock)) else datetime.datetime.now(datetime.UTC)
    server, source = (
        (now - stamp).total_seconds() if _is_real(stamp) else None
        for stamp in (data.ServerTimestamp, data.SourceTimestamp)
    )
    if server is not None and source is not None and source > -_AHEAD:  # some servers stamp a value only once
        server = min(server, source)
    return Reading(float(value), "", server, source)


def _is_real(stamp: object) -> bool:
    return isinstance(stamp, datetime.datetime) and stamp.year in _REAL_YEARS


def representable(kind: str, value: float, lower: float = -math.inf, upper: float = math.inf) -> float:
    """The nearest number that a node of this type holds, within the limits if one is; NaN if it is too large."""
    if not math.isfinite(value):
        return math.nan
    if kind == "Float":
        if abs(value) >= float(np.finfo(np.float32).max):
            return math.nan
        near = np.float32(value)
        inner = float(np.nextafter(near, np.float32(math.inf if float(near) < lower else -math.inf)))
        return inner if lower <= inner <= upper and not lower <= float(near) <= upper else float(near)
    if kind == "Double":
        return value
    span = None if kind == "Boolean" else np.iinfo({"SByte": "int8", "Byte": "uint8"}.get(kind, kind.lower()))
    least, most = (0, 1) if span is None else (span.min, span.max)
    return float(round(value)) if least <= round(value) <= most else math.nan


def data_value(kind: str, value: float | str, settings: Settings) -> ua.DataValue:
    """By default the value alone: many controllers refuse a write that has a status code or a time stamp."""
    from asyncua import ua

    convert: Any = {"String": str, "LocalizedText": ua.LocalizedText, "Boolean": bool}.get(kind)
    variant = ua.Variant((convert or (float if kind in ANALOG else int))(value), ua.VariantType[kind])
    stamp = datetime.datetime.now(datetime.UTC) if settings.write_timestamp else None
    return ua.DataValue(variant, ua.StatusCode() if settings.write_status else None, stamp)


def heartbeat(kind: str, count: int) -> int:
    """It counts in a number, and toggles a Boolean."""
    return count % (2 if kind == "Boolean" else 100 if kind.endswith("Byte") else 10_000)
