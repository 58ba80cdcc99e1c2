"""Whether a tag's rows are those of one run, and how to tell several runs apart."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.io.reading.header import RUN_WORD, label
from pyomo_nmpc.io.reading.text import Source, folded

_RUN_NAME = re.compile(rf"(({RUN_WORD}|id)(no|nr|id|num|number|name|#)?|(sample|unit)(id|name))\.?")
_FLAGS = {"", "0", "1", "true", "false", "on", "off"}  # a column "Run" may also say whether the plant runs
_MOST = 0.8  # of the times, at which each run has a row
_USUAL_ROWS = 3  # in a run. Rows in no order rise for two at a time, on average


class Labels(NamedTuple):
    """A column that may name each row's run."""

    codes: Indices  # the place of each row's name, or -1 if it has none
    names: list[str]


class Marks(NamedTuple):
    """What a table has besides times and values."""

    labels: dict[str, Labels]  # by column
    seams: list[int]  # the rows that follow a repeated header
    rival: str  # another column that may hold the times


class Track(NamedTuple):
    times: pd.Index
    values: Floats
    rows: Indices  # among those of its table
    lines: Indices
    unit: str
    time_unit: str
    marks: Marks

    def part(self, chosen: Indices) -> Track:
        return self._replace(
            times=self.times[chosen], values=self.values[chosen], rows=self.rows[chosen], lines=self.lines[chosen]
        )


def is_run_name(name: str) -> bool:
    return _RUN_NAME.fullmatch(folded(name)) is not None


def labels_of(cells: Sequence[object]) -> Labels:
    """A name that stands only in its run's first row, as in merged cells, holds for the rows below."""
    names: dict[str, str] = {}
    keys = {}
    for cell in dict.fromkeys(cells):
        text = re.sub(r"^(\d+)[.,]0+$", r"\1", label(cell))
        keys[cell] = folded(text).rstrip(".")
        if text:
            names.setdefault(keys[cell], text)
    places = {key: place for place, key in enumerate(names)}
    codes = np.fromiter((places.get(keys[cell], -1) for cell in cells), np.int64, len(cells))
    if not ((codes[1:] == codes[:-1]) & (codes[1:] >= 0)).any():
        codes = codes[np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))]
    return Labels(codes, list(names.values()))


def _ranks(times: pd.Index) -> Floats:
    """Numbers in place of the times, which rise in the file's usual direction."""
    values = np.asarray(times.asi8 - times.asi8[0] if hasattr(times, "asi8") else times, dtype=float)
    return values if np.sign(np.diff(values)).sum() >= 0 else -values


def _conflicts(track: Track) -> list[tuple[int, int]]:
    """The first pair of rows that have different values at one time, if there is one."""
    if track.times.is_unique:
        return []
    first = pd.Series(track.values, track.times).groupby(level=0).transform("first").to_numpy()
    rows = np.flatnonzero(np.abs(track.values - first) > 0)[:1]
    return [(np.flatnonzero((track.times == track.times[i]) & (track.values == first[i]))[0], i) for i in rows]


def restarts(track: Track) -> list[int]:
    """The places at which time starts anew. A few late rows, and exports that overlap, are no such places."""
    times = _ranks(track.times)
    back = np.flatnonzero(np.diff(times) < 0) + 1
    seams = np.searchsorted(track.rows, track.marks.seams)
    breaks = [place for place in np.union1d(back, seams).astype(int).tolist() if 0 < place < len(times)]
    least = _USUAL_ROWS if track.times.is_unique else _USUAL_ROWS - 1
    ordered = len(times) >= least * (len(back) + 1)
    found = [0]
    for start, end in zip(breaks, [*breaks[1:], len(times)], strict=False):
        if not (ordered or start in seams):
            continue
        before = times[found[-1] : start]
        after = times[start:end]
        inside = np.count_nonzero((before.min() <= after) & (after <= before.max()))
        if start in seams:
            anew = inside > min(len(before), len(after)) / 2 or (after[0] <= before.min() <= after[-1])
        else:
            early = after[0] < (before.min() + before.max()) / 2
            anew = len(after) > 1 and before.min() <= after[-1] and (after[0] <= before.min() or (early and inside > 1))
        if anew:
            found.append(start)
    return found[1:] if 2 * len(found[1:]) >= len(back) else [place for place in found[1:] if place in seams]


def _is_copy(track: Track) -> bool:
    """Whether rows that share a time also share their value, as in exports that overlap."""
    repeats = int(track.times.duplicated().sum())
    return not _conflicts(track) and repeats >= min(2, len(track.times) - repeats)


def _parts_runs(track: Track, name: str, labels: Labels, conflicting: bool, restarting: bool) -> bool:
    """Whether the column has a label for each of several runs that go on at the same times."""
    codes = labels.codes[track.rows]
    count = np.unique(codes).size
    if count < 2 or 2 * count > len(codes):
        return False
    times = _ranks(track.times)
    blocks = np.count_nonzero(np.diff(codes)) + 1
    changes = np.count_nonzero(np.diff(codes[np.argsort(times, kind="stable")]))  # from one time to the next
    named = is_run_name(name)
    is_own_value = (pd.Series(track.values).groupby(codes).nunique() == 1).all()
    if (conflicting or restarting) and (named or not is_own_value):
        steps = pd.Series(times).groupby(codes).diff().dropna()
        pairs = len(pd.MultiIndex.from_arrays([codes, times]).unique())
        at_the_same_times = pairs >= max(_MOST * count * np.unique(times).size, 2 * count)
        start_together = np.unique(codes[times == times.min()]).size > 1
        each_rises = (steps > 0).all() and (start_together or (restarting and blocks == count))
        if (named and pairs == len(codes) and (restarting or changes >= count)) or each_rises or at_the_same_times:
            return True
    if not named or any(re.fullmatch(r"-?\d+[.,]\d+", text) for text in labels.names):
        return False
    # Between batches that follow each other, a label such as "idle" comes again and again.
    alternating = changes >= max(2 * count - 1, len(codes) / 3) and not {n.lower() for n in labels.names} <= _FLAGS
    return bool(alternating or (blocks == count and changes >= count))


def _several_runs(track: Track) -> tuple[int, str, list[str]] | None:
    """If the track holds several runs: a row of the second, the sign of it, and the column that names them."""
    conflicts = _conflicts(track)
    starts = [] if _is_copy(track) else restarts(track)
    for name, labels in sorted(track.marks.labels.items(), key=lambda item: not is_run_name(item[0])):
        if _parts_runs(track, name, labels, bool(conflicts), bool(starts)):
            codes = labels.codes[track.rows]
            return int(np.argmax(codes != codes[0])), f"'{name}' tells several runs apart", [name]
    return (starts[0], "time starts anew here, so there are several runs", []) if starts else None


def as_columns(
    tracks: Mapping[str, tuple[Source, Track]], repeated: str | None, by: Sequence[str]
) -> dict[str, pd.Series]:
    """With each time once. `by` has the columns by which runs have been split already."""
    suspects = {
        name: (source, track.part(np.flatnonzero(~np.isnan(track.values))))
        for name, (source, track) in tracks.items()
        if not _is_sorted(track.times) or any(map(is_run_name, track.marks.labels))
    }
    # A reading shows more than a run's condition does, and so gets the better advice.
    for name, (source, track) in sorted(suspects.items(), key=lambda item: -pd.unique(item[1][1].values).size):
        if len(track.rows) > 1:
            _check_one_run(source, name, track, repeated, list(by))
    columns = {name: pd.Series(track.values, track.times) for name, (_, track) in tracks.items()}
    return {
        name: series if series.index.is_unique else series.groupby(level=0).agg(repeated or "first")
        for name, series in columns.items()
    }


def _is_sorted(times: pd.Index) -> bool:
    return bool(times.is_unique and (times.is_monotonic_increasing or times.is_monotonic_decreasing))


def _check_one_run(source: Source, name: str, track: Track, repeated: str | None, by: list[str]) -> None:
    rival = f"if '{track.marks.rival}' has the times, set time = \"{track.marks.rival}\"" if track.marks.rival else ""
    if several := _several_runs(track):
        row, sign, columns = several
        quoted = ", ".join(f'"{column}"' for column in by + columns)
        argument = f", by=[{quoted}]" if by else f", by={quoted}"
        remedy = f"read_experiments(path{argument * bool(columns)}) gives a table for each experiment"
        if repeated is not None:
            source.warn(track.lines[row], f"{sign}, whose values of '{name}' are now one series. {remedy}.")
            return
        single = rival or f"if it is one run, {'remove that column' if columns else 'sort its rows by time'}"
        raise source.error(track.lines[row], f"{sign}. {remedy}; a command needs a file for each. Or {single}.")
    for first, second in [] if repeated else _conflicts(track):
        remedy = 'If both are of one run, set repeated = "first", "last" or "mean"; or the timezone, if a clock changed'
        raise source.error(
            track.lines[second],
            f"'{name}' is {track.values[second]:.12g} at {track.times[second]}, but {track.values[first]:.12g} in "
            f"{source.unit} {track.lines[first]}. {rival[:1].upper() + rival[1:] or remedy}.",
        )
