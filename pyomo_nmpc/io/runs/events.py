"""A run's troubles as events: a fault that lasts is one, however many samples it takes."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.io.runs.table import Kind, RunTable

AT_WORK = ("writing", "advising")  # the modes of a served loop in which nothing is amiss
_NUMBER = re.compile(r"(?<![\w\[.,@])-?\d[\d.]*(e[-+]?\d+)?")  # a value, and no part of a name
_LONG_GAP = 10  # times a sensor's usual interval between readings


class Event(NamedTuple):
    first: int  # the places of its rows in the table
    last: int
    samples: int
    part: str
    status: str


def _stretches(texts: pd.Series, keys: list[str]) -> Iterator[tuple[str, list[int]]]:
    """Each key, with the rows in which it stands without a break."""
    for key, pairs in itertools.groupby(zip(keys, texts.index.tolist(), strict=True), key=lambda pair: pair[0]):
        yield key, [row for _, row in pairs]


def of_status(table: RunTable, column: str, part: str) -> list[Event]:
    """Statuses that differ only in their numbers are one event, which has the words of the first."""
    texts = table.texts(column)
    causes = {text: _NUMBER.sub("#", text) for text in texts.unique()}
    return [
        Event(rows[0], rows[-1], len(rows), part, texts[rows[0]])
        for cause, rows in _stretches(texts, [causes[text] for text in texts])
        if cause not in ("ok", *AT_WORK)
    ]


def alarms(table: RunTable) -> list[Event]:
    """One for each sensor and fault, from when it is raised until it clears, whatever other sensors do."""
    found = []
    standing: dict[str, list[int]] = {}
    texts = table.texts("sensor_status")
    for row, text in [*texts.items(), (-1, "ok")]:
        faults = dict.fromkeys([] if text == "ok" else text.split("; "))
        for fault in [fault for fault in standing if fault not in faults]:
            rows = standing.pop(fault)
            found.append(Event(rows[0], rows[-1], len(rows), "sensors", fault))
        for fault in faults:
            standing.setdefault(fault, []).append(row)
    return sorted(found)


def gaps(table: RunTable) -> dict[str, list[Event]]:
    """For each sensor, where it is silent far longer than it usually is. A served loop has alarms for that."""
    found = {}
    rows = table.texts("estimator_status").index.to_numpy()
    for name in table.measured if rows.size and table.kind is not Kind.SERVED else ():
        read = np.flatnonzero(table.frame[f"{name}.measured"][rows].notna())
        # Of a single reading, nothing tells whether another was due.
        longest = 0 if not read.size else _LONG_GAP * np.median(np.diff(read)) if read.size > 1 else np.inf
        edges = itertools.pairwise([-1, *read.tolist(), rows.size])
        silent = [rows[before + 1 : after] for before, after in edges if after - before - 1 > longest]
        if silent:
            found[name] = [Event(int(s[0]), int(s[-1]), s.size, "sensors", f"{name}: no reading") for s in silent]
    return found


def skips(table: RunTable) -> list[Event]:
    """The samples that a served loop has left out, each between the two rows of its event."""
    if table.kind is not Kind.SERVED or len(table.frame) < 2:
        return []
    steps = np.diff(table.frame["time"].to_numpy(float))
    missed = np.round(steps / (table.context.sample_time or steps.min())).astype(int) - 1
    rows = np.flatnonzero(missed > 0).tolist()
    return [Event(row, row + 1, missed.item(row), "clock", "skipped, as the sample before was late") for row in rows]


def all_of(table: RunTable) -> list[Event]:
    """In the order of their beginnings."""
    parts = {"mode": "mode", "write_status": "writing", "status": "controller", "estimator_status": "estimator"}
    events = [event for column, part in parts.items() for event in of_status(table, column, part)]
    events += [*alarms(table), *itertools.chain(*gaps(table).values()), *skips(table)]
    return sorted(events, key=lambda event: event.first)
