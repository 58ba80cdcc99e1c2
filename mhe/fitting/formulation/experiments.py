"""One recorded experiment: when it starts, from what, what was done to the plant, and what was read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mhe.plant_data.tables import Recording, lacking
from pyomo_nmpc import DataError
from pyomo_nmpc.toolkit.basics import Floats, checks
from pyomo_nmpc.toolkit.equations import Core

STEADY = "steady"


class Signal(NamedTuple):
    """It has each value from that time on."""

    times: Floats
    values: Floats


@dataclass(frozen=True, slots=True, eq=False)
class Experiment:
    recording: Recording
    start: float
    readings: Floats  # [row, channel]
    signals: dict[str, Signal]
    before: Floats  # a point with the initial states, and with what was given until the start
    stated: frozenset[str]  # those of its entries that are not merely nominal
    steady: bool


def experiment_of(
    core: Core,
    found: Recording,
    channels: Sequence[str],
    estimated: Collection[str],
    initial: Any,
    start: float | None,
    notes: list[str],
) -> Experiment:
    dae = core.dae
    columns = found.columns
    known = [name for name in (*dae.inputs, *dae.disturbances, *dae.parameters) if name not in estimated]
    if absent := [name for name in dae.inputs if name not in columns and name not in dae.schedules]:
        raise lacking(found, "the input", absent, "Add its column; if it never changed, fill that with its value.")
    if columns.keys().isdisjoint(channels):
        raise lacking(found, "any measurement:", channels, "Name the columns like the model's variables.")
    if both := [name for name in estimated if name in columns and name not in (*channels, *dae.states)]:
        raise DataError(
            f"{found.label} has values of '{both[0]}', which is to be estimated. Drop that column, or add it to "
            "measurements."
        )
    signals = {name: _changes(found.times, columns[name]) for name in known if name in columns}
    before = dae.nominal.copy()
    steady = isinstance(initial, str) and bool(checks.choice(initial, (STEADY,), "initial"))
    stated = {name: signal.values.item(0) for name, signal in signals.items() if steady or name in dae.parameters}
    stated |= {} if steady else core.vocabulary.numbers(initial, "initial", dae.states, extra=True)
    stated = {name: value for name, value in stated.items() if name in dae.position}
    before[[dae.position[name] for name in stated]] = list(stated.values())
    start = _start(core, found, bool(signals.keys() - set(dae.parameters)), start, notes)
    before[dae.layout.clock] = start
    for signal in signals.values():
        signal.times[0] = start
    readings = np.column_stack([columns.get(name, np.full(found.times.size, np.nan)) for name in channels])
    return Experiment(found, start, readings, signals, before, frozenset(stated), steady)


def _changes(times: Floats, values: Floats) -> Signal:
    """A value holds through a gap."""
    times = times[~np.isnan(values)]
    values = values[~np.isnan(values)]
    new = np.append(True, np.diff(values) != 0)
    return Signal(times[new], values[new])


def _start(core: Core, found: Recording, driven: bool, given: float | None, notes: list[str]) -> float:
    """The first reading of a batch comes some time after its start, but a log may begin at any time."""
    first = found.times.item(0)
    model_start = core.dae.start_time
    if given is not None:
        if checks.number(given, "start") > first:
            raise DataError(
                f"start={given:g} is after the first row of {found.label}, at {first:g}. Drop earlier rows."
            )
        return float(given)
    if first <= model_start:
        return first
    reach = 2 * np.diff(found.times).max(initial=0) if driven else np.ptp(found.times)
    start, other = (
        (model_start, first) if first - model_start <= reach or found.times.size == 1 else (first, model_start)
    )
    notes.append(
        f"The first row of {found.label} is at {first:g}, and the model begins at {model_start:g}. The initial states "
        f"are taken to be those at {start:g}; if they are not, give start={other:g}."
    )
    return start
