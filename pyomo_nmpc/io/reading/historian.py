"""`read_historian` and `read_schedule`."""

from collections.abc import Iterable, Mapping
from os import PathLike

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.rows import MOST_BYTES
from pyomo_nmpc.io.reading.table import Table, Track
from pyomo_nmpc.io.reading.text import Source
from pyomo_nmpc.io.time_units import elapsed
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
    checks.instance(units, (Mapping, type(None)), "units", 'a mapping, such as {"T": "K"}')
    tags = [tags] if isinstance(tags, str) else tags or ()
    table = read_table(path, dict(tags) if isinstance(tags, Mapping) else {tag: tag for tag in tags}, format)
    for name, unit in (units or {}).items():
        checks.instance(unit, str, f"In units: '{name}'", 'text, such as "K"')
        if name not in table.attrs["units"]:
            cause = "states no unit of" if name in table else "has no column"
            raise DataError(f"In units: '{path}' {cause} '{name}'. It has units of {listing(table.attrs['units'])}.")
        try:
            scale, offset = conversion(table.attrs["units"][name], unit)
        except DataError as error:
            raise DataError(f"In units: for '{name}', {error}.") from None
        table[name] = scale * table[name] + offset
        table.attrs["units"][name] = unit
    return table


def read_table(
    path: str | PathLike[str], tags: dict[str, str], format: TableFormat | None, *, optional: bool = False
) -> pd.DataFrame:
    """With `optional`, the file need not have all of the tags."""
    format = TableFormat() if format is None else format
    checks.instance(path, (str, PathLike), "path", "the path of a file")
    checks.instance(format, TableFormat, "format", "a TableFormat")
    for tag in tags.values():
        checks.instance(tag, str, "A tag", "text")
    source = Source(path, MOST_BYTES)
    table = Table(source, format, list(dict.fromkeys(tags.values())), optional)
    tracks = table.tracks()
    if not tracks:
        raise source.error(None, f"it has no {'column for ' + listing(tags, 20) if tags else 'column of numbers'}.")
    if len({str(track.times.dtype) for track in tracks.values()}) > 1:
        raise source.error(None, "the tags' times are of different kinds, such as with and without a zone.")
    named = {name: tracks[tag] for name, tag in tags.items() if tag in tracks} if tags else tracks
    columns = {name: _series(source, name, track, format.repeated) for name, track in named.items()}
    frame = pd.DataFrame(columns).sort_index().rename_axis("time")
    frame.attrs["units"] = {name: track.unit for name, track in named.items() if track.unit}
    frame.attrs["time_unit"] = table.time_unit
    return frame


def _series(source: Source, name: str, track: Track, repeated: str | None) -> pd.Series:
    series = pd.Series(track.values, track.times)
    if series.index.is_unique:
        return series
    groups = series.groupby(level=0)
    if repeated is None:
        first = groups.transform("first").to_numpy()
        if (differing := np.flatnonzero(np.abs(track.values - first) > 0)).size:
            i = differing[0]
            other = np.flatnonzero((track.times == track.times[i]) & (track.values == first[i]))[0]
            raise source.error(
                track.lines[i],
                f"'{name}' is {track.values[i]:.12g} at {track.times[i]}, but {first[i]:.12g} in {source.unit} "
                f'{track.lines[other]}. Set repeated = "first", "last" or "mean"; or the timezone, if a clock changed.',
            )
    return groups.agg(repeated or "first")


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
