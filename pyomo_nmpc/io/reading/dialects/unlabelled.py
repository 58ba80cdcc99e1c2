"""Files that lack a header or a column of times."""

import itertools
from collections.abc import Iterator, Sequence

from pyomo_nmpc.io.reading.header import label
from pyomo_nmpc.io.reading.numerals import is_censored, is_missing
from pyomo_nmpc.io.reading.rows import Row, is_value
from pyomo_nmpc.io.reading.text import Source, is_comment


def holds_data(cells: list[object]) -> bool:
    """A row of units may be all dashes."""
    filled = [cell for cell in cells if label(cell).strip("-")]
    has_readings = any(is_value(cell) or is_censored(cell) for cell in filled)
    return not is_comment(cells[0]) and bool(filled) and (has_readings or all(map(is_missing, filled)))


def with_names(source: Source, rows: Iterator[Row], names: Sequence[str]) -> Iterator[Row]:
    """They take the place of all that stands above the data."""
    rows = itertools.dropwhile(lambda row: not holds_data(row[1]), rows)
    if (first := next(rows, None)) is None:
        raise source.error(None, "it has no row of numbers.")
    line, cells = first
    if len(cells) < len(names) or any(map(label, cells[len(names) :])):
        raise source.error(line, f"there are {len(cells)} cells, but names has {len(names)}. Give one for each column.")
    return itertools.chain([(line, list(names)), first], rows)


def with_times(source: Source, rows: Iterator[Row], header: Row, step: float) -> Iterator[Row]:
    """The rows below the header, each after its time. An empty line would shift all later ones, if it were a sample."""
    count = 0
    last, names = header
    spacings = {1}
    for line, cells in rows:
        gap = line - last
        last = line
        if count and gap not in spacings:
            cause = "with sample_time, an empty row may or may not be a sample. Remove it, or write NaN into it."
            raise source.error(line - 1, cause)
        spacings = {gap} if count else {1, min(gap, 2)}  # some files have an empty line after every row
        if is_comment(cells[0]) or [label(cell) for cell in cells] == names or not (count or holds_data(cells)):
            yield line, ["#" if count or is_comment(cells[0]) else "", *cells]
        else:
            yield line, [round(count * step, 12), *cells]
            count += 1
