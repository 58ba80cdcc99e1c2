"""The runs in a file's tables."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.reading.runs import Track, restarts
from pyomo_nmpc.io.reading.tables import Found, names_of

Part = tuple[Found, dict[str, Track]]  # what one table has of a run


def split(tables: Sequence[Found], tags: Collection[str], by: Sequence[str]) -> list[tuple[str, list[Part]]]:
    """Each run with its name, in the file's order. Tables with different tags, such as a laboratory's, share runs."""
    columns = [tag for found in tables for tag in found.tracks]
    shared = len(set(columns)) == len(columns) and bool(tags or by)
    pieces = [list(_by_columns(found, by) if by else _by_layout(found)) for found in tables]
    if shared and not by and len({len(runs) for runs in pieces}) > 1:
        cause = "these tables have different numbers of runs. Give each a column that names the runs, for by=."
        raise tables[1].source.error(tables[1].line, cause)
    labels = [label for runs in pieces for label, _ in runs]
    runs: dict[tuple[int, str], tuple[str, list[Part]]] = {}
    for number, (found, title, table_runs) in enumerate(zip(tables, names_of(tables), pieces, strict=True)):
        for label, tracks in table_runs:
            suffices = label and (shared or len(tables) == 1 or (by and labels.count(label) == 1))
            name = label if suffices else ", ".join(filter(None, (title, label)))
            runs.setdefault((0 if shared else number, label.casefold()), (name, []))[1].append((found, tracks))
    return list(runs.values())


def _by_columns(found: Found, by: Sequence[str]) -> Iterator[tuple[str, dict[str, Track]]]:
    assert found.table is not None
    labels = found.table.run_labels
    codes = np.column_stack([column.codes for column in labels])
    keys, first, run_of, sizes = np.unique(codes, axis=0, return_index=True, return_inverse=True, return_counts=True)
    groups = {}
    for tag, track in found.tracks.items():
        order = np.argsort(run_of[track.rows], kind="stable")
        groups[tag] = np.split(order, np.searchsorted(run_of[track.rows][order], np.arange(1, len(keys))))
    if (keys < 0).any(axis=1).all():
        raise found.source.error(found.line, f"no row names its run under {listing(by)}.")
    for run in np.argsort(first):
        tracks = {tag: found.tracks[tag].part(rows[run]) for tag, rows in groups.items() if rows[run].size}
        if tracks and (keys[run] < 0).any():
            lines = np.unique(np.concatenate([track.lines for track in tracks.values()]))
            found.source.warn(lines[0], f"{len(lines)} rows name no run under {listing(by)}, and are left out.")
        elif tracks:
            name = ", ".join(column.names[code] for column, code in zip(labels, keys[run], strict=True))
            if sizes[run] == 1 < np.median(sizes):
                line = next(iter(tracks.values())).lines[0]
                found.source.warn(line, f"the run '{name}' has only this row. Is its name misspelled?")
            yield name, tracks


def _by_layout(found: Found) -> Iterator[tuple[str, dict[str, Track]]]:
    """Runs stand side by side under the same names, or begin where time starts anew."""
    assert found.table is not None
    if found.table.blocks:
        yield from ((str(number), tracks) for number, tracks in enumerate(found.table.blocks, 1))
        return
    starts = {tag: restarts(track) for tag, track in found.tracks.items()}
    if len(counts := {len(places) for places in starts.values()}) > 1:
        cause = "time starts anew more often for some tags than for others. Name the column of the runs, with by=."
        raise found.source.error(found.line, cause)
    count = max(counts, default=0) + 1
    rows = {tag: np.split(np.arange(len(found.tracks[tag].rows)), places) for tag, places in starts.items()}
    for run in range(count):
        yield str(run + 1) * (count > 1), {tag: track.part(rows[tag][run]) for tag, track in found.tracks.items()}
