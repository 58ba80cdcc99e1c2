"""WinCC's tag logs: rows of VarName, TimeString, VarValue, Validity and Time_ms."""

import datetime
import re
from collections.abc import Iterator

from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.numerals import readings
from pyomo_nmpc.io.reading.rows import Row
from pyomo_nmpc.io.reading.text import folded

_HEADER = ["varname", "timestring", "varvalue", "validity", "timems"]
_MARKER = re.compile(r'"?\$RT_[A-Z]+\$"?')  # the runtime's own rows, such as $RT_OFF$ and $RT_COUNT$
_EPOCH = datetime.datetime(1899, 12, 30)


def _is_header(cells: list[object]) -> bool:
    return {folded(str(cell)) for cell in cells} >= set(_HEADER)


def is_wincc(head: list[Row]) -> bool:
    return any(_is_header(cells) for _, cells in head[:20])


def plain_rows(rows: Iterator[Row]) -> Iterator[Row]:
    """Time_ms, in millionths of a spreadsheet's days, has the milliseconds and no doubt about the order of the date."""
    places: list[int] = []
    for line, row in rows:
        if not places and not _is_header(row):
            continue
        places = places or [[folded(str(cell)) for cell in row].index(name) for name in _HEADER]
        cells = [row[i] for i in places if i < len(row)]
        if not cells or any(_MARKER.fullmatch(str(cell).strip()) for cell in row):
            continue
        if len(cells) > 4 and (shown := stamp(cells[1])) is not None and shown.days:
            for days in (value / 1e6 for value in readings(cells[4]).values()):
                agrees = (
                    abs(86400 * (days - 25569 - day) - (shown.seconds or 0)) < 1.01 for day in shown.days.values()
                )
                if any(agrees):  # a spreadsheet may have cut its digits
                    cells[1] = _EPOCH + datetime.timedelta(milliseconds=round(86_400_000 * days))
        yield line, cells[:4]
