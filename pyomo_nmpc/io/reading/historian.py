"""`read_historian`, `read_experiments` and `read_schedule`."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike

import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.reading.experiments import Part, split
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.rows import MOST_BYTES
from pyomo_nmpc.io.reading.runs import as_columns
from pyomo_nmpc.io.reading.table import Request
from pyomo_nmpc.io.reading.tables import accept, one_run, read_tables
from pyomo_nmpc.io.reading.text import Source
from pyomo_nmpc.io.time_units import elapsed, stated_unit
from pyomo_nmpc.io.units import conversion


def read_historian(
    path: str | PathLike[str],
    *,
    tags: Mapping[str, str] | Iterable[str] | None = None,
    format: TableFormat | None = None,
    units: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """A table of numbers against time, from a CSV or xlsx file of up to 250 MB.

    The index is sorted, and has each time once: dates, durations or plain numbers, as in the file. A missing value
    is NaN. `attrs` holds the `units` and the `time_unit` that the file states.
    An ambiguous file raises a `DataError` with its line and the option that settles it.

    Args:
        path: The file.
        tags: The tag of each variable, such as {"T": "TI-101.PV"}, or a list of tags; by default, all. Letter
            case and spaces do not count.
        format: What the file does not say about itself.
        units: Units to convert some columns to, such as {"T": "K"}, from those that the file states.
    """
    _check_units(units)
    return _converted(read_table(path, _by_name(tags), format), path, units or {})


def read_experiments(
    path: str | PathLike[str],
    *,
    by: str | Sequence[str] | None = None,
    tags: Mapping[str, str] | Iterable[str] | None = None,
    format: TableFormat | None = None,
    units: Mapping[str, str] | None = None,
) -> list[pd.DataFrame]:
    """A table for each run in a file, as `mhe.fit` takes them.

    They are in the file's order, and each is like one of `read_historian`. `attrs["run"]` is its run's name.

    Args:
        path: The file.
        by: The column that names each row's run, or several. The tables have it only if it is among the `tags`.
            By default, a run is a sheet, a section, a block of columns, or the rows until time starts anew.
        tags: As in `read_historian`. A run need not have all of them.
        format: What the file does not say about itself.
        units: As in `read_historian`.
    """
    _check_units(units)
    columns = [by] if isinstance(by, str) else [] if by is None else by
    checks.instance(columns, (list, tuple), "by", 'the name of a column, such as "Run", or a list of them')
    for column in columns:
        checks.instance(column, str, "An entry of by", "the name of a column")
    names = _by_name(tags)
    source, format, wanted = _checked(path, names, format)
    tables = read_tables(source, format, Request(wanted, columns))
    accept(tables)
    frames = []
    for name, parts in split(tables, wanted, columns):
        frames.append(_frame(parts, names, format, columns))
        frames[-1].attrs["run"] = name
        if format.sample_time is not None:
            frames[-1].index = (frames[-1].index - frames[-1].index[0]).round(12)
    known = {name for frame in frames for name in frame}
    for frame in frames:
        own = {name: unit for name, unit in (units or {}).items() if name in frame or name not in known}
        _converted(frame, path, own)
    return frames


def read_table(
    path: str | PathLike[str], tags: dict[str, str], format: TableFormat | None, *, optional: bool = False
) -> pd.DataFrame:
    """With `optional`, the file need not have all of the tags."""
    source, format, wanted = _checked(path, tags, format)
    tables = one_run(source, read_tables(source, format, Request(wanted, None, optional)), wanted)
    accept(tables)
    return _frame([(found, found.tracks) for found in tables], tags, format, ())


def _by_name(tags: Mapping[str, str] | Iterable[str] | None) -> dict[str, str]:
    tags = [tags] if isinstance(tags, str) else tags or ()
    return dict(tags) if isinstance(tags, Mapping) else {tag: tag for tag in tags}


def _checked(
    path: str | PathLike[str], tags: dict[str, str], format: TableFormat | None
) -> tuple[Source, TableFormat, list[str]]:
    format = TableFormat() if format is None else format
    checks.instance(path, (str, PathLike), "path", "the path of a file")
    checks.instance(format, TableFormat, "format", "a TableFormat")
    for tag in tags.values():
        checks.instance(tag, str, "A tag", "text")
    return Source(path, MOST_BYTES), format, list(dict.fromkeys(tags.values()))


def _frame(parts: list[Part], tags: dict[str, str], format: TableFormat, by: Sequence[str]) -> pd.DataFrame:
    source = parts[0][0].source
    tracks = {tag: (found.source, track) for found, own in parts for tag, track in own.items()}
    if not tracks:
        raise source.error(None, f"it has no {'column for ' + listing(tags, 20) if tags else 'column of numbers'}.")
    if len({str(track.times.dtype) for _, track in tracks.values()}) > 1:
        raise source.error(None, "the tags' times are of different kinds, such as with and without a zone.")
    time_units = list(dict.fromkeys(track.time_unit for _, track in tracks.values()))
    are_numbers = all(pd.api.types.is_numeric_dtype(track.times) for _, track in tracks.values())
    if are_numbers and len(set(map(stated_unit, filter(None, time_units)))) > 1:
        raise source.error(None, f"the tags' times are in different units: {listing(time_units)}. Read them apart.")
    named = {name: tracks[tag] for name, tag in tags.items() if tag in tracks} if tags else tracks
    frame = pd.DataFrame(as_columns(named, format.repeated, by)).sort_index().rename_axis("time")
    frame.attrs["units"] = {name: track.unit for name, (_, track) in named.items() if track.unit}
    frame.attrs["time_unit"] = next(filter(None, time_units), "")
    return frame


def _check_units(units: Mapping[str, str] | None) -> None:
    checks.instance(units, (Mapping, type(None)), "units", 'a mapping, such as {"T": "K"}')
    for name, unit in (units or {}).items():
        checks.instance(unit, str, f"In units: '{name}'", 'text, such as "K"')


def _converted(table: pd.DataFrame, path: str | PathLike[str], units: Mapping[str, str]) -> pd.DataFrame:
    for name, unit in units.items():
        if name not in table.attrs["units"]:
            cause = "states no unit of" if name in table else "has no column"
            raise DataError(f"In units: '{path}' {cause} '{name}'. It has units of {listing(table.attrs['units'])}.")
        try:
            scale, offset = conversion(table.attrs["units"][name], unit)
        except DataError as error:
            raise DataError(f"In units: for '{name}', {error}. Leave it out, and scale the column yourself.") from None
        table[name] = scale * table[name] + offset
        table.attrs["units"][name] = unit
    return table


def read_schedule(
    path: str | PathLike[str],
    *,
    tags: Mapping[str, str] | Iterable[str] | None = None,
    time_unit: str | float | None = None,
    format: TableFormat | None = None,
) -> dict[str, pd.Series]:
    """Schedules by name, for a `Scenario` or a preview, from a file like those of `read_historian`.

    Each value holds until the next; an empty cell changes nothing. Dates count from the file's first.

    Args:
        path: The file.
        tags: As in `read_historian`.
        time_unit: The model's unit of time, such as "min", or its length in seconds. Dates and durations need it,
            and times in another unit are converted to it.
        format: What the file does not say about itself.
    """
    frame = read_historian(path, tags=tags, format=format)
    frame.index = pd.Index(elapsed(frame, time_unit, f"'{path}'"), name="time")
    schedules = {name: values.dropna() for name, values in frame.items() if values.notna().any()}
    if not schedules:
        raise DataError(f"'{path}' has times, but no values.")
    return schedules
