"""Which columns hold the times."""

import itertools
import re

from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.reading.dates import stamp
from pyomo_nmpc.io.reading.header import Header, Names, is_time_name, label
from pyomo_nmpc.io.reading.rows import is_value
from pyomo_nmpc.io.reading.text import Source, folded


def find_clocks(
    source: Source, header: Header, sample: list[list[object]], given: str | None, *, stacked: bool
) -> list[tuple[int, ...]]:
    """The columns of times; a date and a time of day in two columns are one."""
    names = header.names
    kinds = {}
    for i in range(len(names)):
        cells = [row[i] for row in sample if is_value(row[i])]
        stamps = [found for found in map(stamp, cells) if found]
        if 2 * len(stamps) > len(cells):
            kinds[i] = "clock" if not stamps[0].days else "both" if any(s.seconds for s in stamps) else "date"
    dates, clocks = ([i for i in kinds if kinds[i] == kind] for kind in ("date", "clock"))
    named = [i for i, name in enumerate(names) if is_time_name(name, loosely=False)]
    named = named or [i for i, name in enumerate(names) if is_time_name(name)]
    paired = len(dates) == len(clocks) == 1 and "both" not in kinds.values()
    if given is not None:
        column = header.find(given, Names(names))
        return [(*dates, *clocks)] if paired and column in kinds else [(column,)]
    if paired:
        return [(*dates, *clocks)]
    # A run's own table has its elapsed time first.
    twins = [i for i in named if folded(names[i]) == folded(names[named[0]])]
    found = twins if named and named[0] == 0 and 0 not in kinds else list(kinds) or named
    if len(found) > 1 and all(b - a > 1 for a, b in itertools.pairwise(found)) and found[-1] < len(names) - 1:
        spellings = {folded(names[i]) for i in found}
        if len(spellings) == 1 or all(re.search("time|zeit", name) for name in spellings):
            return [(i,) for i in found]
    found = [i for i in found if i in named] or found
    if not stacked and len(sample) > 2:  # such as a sample time, which is given once or in every row
        found = [i for i in found if i in kinds or _varies(sample, i)]
    if len(found) != 1:
        cause = (
            f"{listing(names[i] for i in found)} all hold times"
            if found
            else "no column is called time, or holds times"
        )
        example = names[found[0] if found else 0] or "its header"
        other = "" if found else '; or give the time from row to row, as in sample_time = "4 s"'
        raise source.error(header.line, f'{cause}. Name the one to use, as in time = "{example}"{other}.')
    return [(found[0],)]


def _varies(sample: list[list[object]], column: int) -> bool:
    values = {label(row[column]) for row in sample if is_value(row[column])}
    return len(values) != 1 or sum(sum(map(is_value, row)) > 1 for row in sample) < 3
