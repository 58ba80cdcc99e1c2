"""Between a model's unit of time and the clock's."""

import logging
import re

import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError

_SECONDS = {
    "ns|nsecs?|nanos(econds?)?": 1e-9,
    "[uµμ]s(ecs?)?|micros(econds?)?": 1e-6,
    "ms|msecs?|millis(ecs?|econds?|ekunden?)?": 1e-3,
    "s|se[ckg]s?|seconds?|secondes?|sekunden?|segundos?": 1.0,
    "mins?|minutes?|minuten|minutos?": 60.0,
    "h|hrs?|hours?|std|stunden?|heures?|horas?": 3600.0,
    "d|days?|tagen?|jours?|d[ií]as?": 86400.0,
    "weeks?|wk|wochen?": 604800.0,
}
UNIT_NAMES = "|".join(_SECONDS)


def stated_unit(label: str | None) -> float | None:
    """The seconds in the unit that a label ends with: "min", "time, min" or "time [min]"."""
    word = re.split(r"[,(\[/]| in ", (label or "").lower().strip(" )]"))[-1].strip(" .").removeprefix("in ")
    return next((seconds for names, seconds in _SECONDS.items() if re.fullmatch(names, word)), None)


def seconds_in(unit: str | float) -> float:
    if not isinstance(unit, str):
        return checks.positive(unit, "time_unit")
    if (seconds := stated_unit(unit)) is None:
        raise DataError(f"time_unit must be 'ms', 's', 'min', 'h', 'd' or a number of seconds, not {unit!r}.")
    return seconds


def elapsed(table: pd.DataFrame, unit: str | float | None, what: str) -> Floats:
    """A table's times in the model's `unit`. Dates count from the earliest."""
    index = table.index
    seconds = None if unit is None else seconds_in(unit)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if seconds is None:
            raise DataError(f'{what} has clock times, so the model\'s unit of time is needed, as in time_unit = "s".')
        spans = index - index.min() if isinstance(index, pd.DatetimeIndex) else index
        return spans.total_seconds().to_numpy() / seconds
    if not pd.api.types.is_numeric_dtype(index):
        raise DataError(f"{what} must be indexed by times: numbers, durations or dates.")
    unit_seconds = stated_unit(table.attrs.get("time_unit"))
    if table.attrs.get("time_unit", "") not in ("", "-") and not (unit_seconds and seconds):
        remark = (
            "%s has its times in '%s', which is taken for the model's unit. If it is not, give time_unit or convert."
        )
        logging.getLogger("pyomo_nmpc").warning(remark, what, table.attrs["time_unit"])
    return index.to_numpy(dtype=float) * (unit_seconds / seconds if unit_seconds and seconds else 1.0)
