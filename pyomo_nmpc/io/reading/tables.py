"""The tables of a file that have the tags, and which of them is meant."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Sequence

from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.reading.dialects import labview, wincc
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.header import no_such_tag
from pyomo_nmpc.io.reading.numerals import is_missing
from pyomo_nmpc.io.reading.rows import HEAD, Row, is_value, read_sheets
from pyomo_nmpc.io.reading.runs import Track
from pyomo_nmpc.io.reading.sections import Sections
from pyomo_nmpc.io.reading.table import Request, Table
from pyomo_nmpc.io.reading.text import Source, folded
from pyomo_nmpc.io.reading.zones import zone_setting

_JUDGED_ROWS = 20
_JUDGED_COLUMNS = 50


@dataclasses.dataclass(eq=False)
class Found:
    """One table's tracks, by tag; or its error, which matters only if this is the table that is meant."""

    source: Source  # which holds back the warnings, for the same reason
    sheet: str
    number: int  # among the tables of its sheet
    titles: list[str]  # its heading comes first
    is_certain: bool  # that its first row is a header, and no remark in the table above
    line: int = 0
    is_long: bool = False  # whether it has several rows of values
    is_trend: bool = False  # and is no list of events or of settings
    table: Table | None = None
    tracks: dict[str, Track] = dataclasses.field(default_factory=dict)
    error: DataError | None = None


def read_tables(source: Source, format: TableFormat, request: Request) -> list[Found]:
    """Those that have some of the tags; or with no tags, those that are trends."""
    every = []
    joins = request.by is None or format.sample_time is None  # with no times, only a header shows a new run
    for sheet in read_sheets(source, format, request.tags, several=request.by is not None):
        rows, sheet_format = _plain_rows(source, sheet.rows, format)
        zone = ""
        for number, section in enumerate(Sections(rows, sheet_format, request.tags, joins=joins), 1):
            zone = zone_setting(section.titles) or zone
            titles = [*filter(None, [section.heading]), *reversed(section.titles)]
            every.append(found := Found(source.deferring(sheet.name), sheet.name, number, titles, section.is_certain))
            if format.section in (None, number) or _bare(str(format.section)) in map(_bare, titles):
                _read(found, section.rows, sheet_format, request, sheet.delimiter, zone)
    read = [found for found in every if found.table or found.error]
    if not read:
        raise source.error(None, f"there is no section {format.section!r}, only {listing(names_of(every), 20)}.")
    chosen = _relevant(read, request)
    _warn_of_the_others(source, [found for found in read if found not in chosen], request)
    lacking = [tag for tag in request.tags if not any(tag in found.tracks for found in chosen)]
    if lacking and not request.optional and not any(found.error for found in chosen):
        first = sorted(read, key=lambda found: found not in chosen)
        names = [name for found in first if found.table for name in found.table.offered]
        raise chosen[0].source.error(chosen[0].line, no_such_tag(lacking[0], list(dict.fromkeys(names))))
    return chosen


def _bare(title: str) -> str:
    return folded(title).strip("[]#")


def _plain_rows(source: Source, rows: Iterator[Row], format: TableFormat) -> tuple[Iterator[Row], TableFormat]:
    head = list(itertools.islice(rows, HEAD))
    rows = itertools.chain(head, rows)
    if labview.is_labview(head):
        decimal = format.decimal or labview.decimal_mark(head)
        return labview.plain_rows(source, rows), dataclasses.replace(format, decimal=decimal, time=None)
    if wincc.is_wincc(head):
        return wincc.plain_rows(rows), dataclasses.replace(format, time=None)
    return rows, format


def _read(found: Found, rows: Iterator[Row], format: TableFormat, request: Request, delimiter: str, zone: str) -> None:
    head = list(itertools.islice(rows, HEAD))
    found.line = head[0][0] if head else 0
    counts = []
    for _, cells in head[-_JUDGED_ROWS:]:
        filled = [cell for cell in cells[:_JUDGED_COLUMNS] if cell != ""]
        values = sum(is_value(cell) or is_missing(cell) for cell in filled)
        counts += [(values, len(filled) - values)] * (values > (format.sample_time is None))
    found.is_long = len(counts) > 1
    # A trend may have a word or two in each row, such as a run's name, or a quality for each value.
    found.is_trend = sum(words <= min(values, 2) or 3 * words <= values for values, words in counts) > 1
    try:
        found.table = Table(found.source, format, request, itertools.chain(head, rows), delimiter, zone)
        found.line = found.table.line
        found.tracks = found.table.tracks()
    except DataError as error:
        found.error = error


def _relevant(read: list[Found], request: Request) -> list[Found]:
    chosen = [found for found in read if found.table and (found.tracks or (found.error and found.table.may_have_tags))]
    if not request.tags:
        trends = [found for found in chosen if found.is_trend] or [found for found in chosen if found.is_long] or chosen
        columns = {name for found in trends for name in found.tracks}
        chosen = [found for found in chosen if found in trends or not columns.isdisjoint(found.tracks)]
    chosen = [found for found in chosen if found.table and not found.table.is_empty] or chosen
    return chosen or [max(read, key=lambda found: (found.is_trend, found.is_long, found.table is not None))]


def _warn_of_the_others(source: Source, others: list[Found], request: Request) -> None:
    for found in others:
        where = f"on sheet '{found.sheet}', " * bool(found.sheet)
        if found.table is None and found.is_trend:
            source.warn(found.line, f"{where}this table is left out, as its header or its times are not found.")
        elif (
            found.table and not found.table.is_empty and ((found.is_long and not request.tags) or not found.is_certain)
        ):
            source.warn(found.line, f"{where}this table is left out. To read it, set section = {found.number}.")


def names_of(tables: Sequence[Found]) -> list[str]:
    """For each, the sheet or the title that tells it from the others, or else its number."""
    names = []
    for found in tables:
        neighbours = [other for other in tables if other.sheet == found.sheet and other is not found]
        own = (title for title in found.titles if not any(title in other.titles for other in neighbours))
        title = next(own, str(found.number)).strip("[]# ")
        several_sheets = any(other.sheet != found.sheet for other in tables)
        names.append(found.sheet + f", {title}" * bool(neighbours) if several_sheets else title)
    return names


def accept(tables: Sequence[Found]) -> None:
    """Now their errors and warnings count."""
    for found in tables:
        found.source.release()
        if found.error is not None:
            raise found.error


def one_run(source: Source, tables: list[Found], tags: Collection[str]) -> list[Found]:
    """The one table that is meant; or several, if each has other tags."""
    if len(tables) == 1:
        return tables
    held = [set(found.tracks) if found.error is None else set(tags) for found in tables]
    every = set().union(*held)
    if tags and sum(map(len, held)) == len(every):
        return tables
    whole = [found for found, own in zip(tables, held, strict=True) if own == every]
    if tags and len(whole) == 1:
        for found in tables:
            if found is not whole[0]:
                remark = f"this table has {listing(found.tracks)} too, but not the other tags, and is left out."
                source.warn(found.line, remark)
        return whole
    names = names_of(tables)
    example = names[0] if names[0] == str(tables[0].number) else '"' + names[0].replace('"', '\\"') + '"'
    listed = listing(f"{name} in {source.unit} {found.line}" for name, found in zip(names, tables, strict=True))
    raise source.error(
        tables[1].line,
        f"a second table begins here. The sections are {listed}. Choose one, as in section = {example}; "
        "or if they are several runs, read_experiments(path) gives a table for each experiment.",
    )
