"""All that a fit is told, checked."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe.fitting.formulation.experiments import experiment_of
from mhe.fitting.formulation.initial_states import InitialStates
from mhe.fitting.formulation.stops import ExperimentStops
from mhe.fitting.formulation.unknowns import DELAY, Unknowns
from mhe.losses import Loss
from mhe.plant_data.tables import lacking, recording, refuse_fault_codes
from pyomo_nmpc import DataError, SolveError, System
from pyomo_nmpc.toolkit.basics import ByName, Copyable, Floats, Indices, Key, checks, listing
from pyomo_nmpc.toolkit.equations import Dae, Stops, arriving, core_of, with_values


class Task(NamedTuple):
    """The arguments of `fit` that say what is to be found."""

    estimate: Iterable[Key]
    measurements: ByName
    guess: ByName | None = None
    bounds: ByName | None = None
    priors: ByName | None = None
    separate: Iterable[Key] | None = None
    initial: Any = None
    start: float | Sequence[float] | None = None
    loss: Loss | None = None
    time_unit: str | float | None = None


class FitProblem(Copyable):
    """The *readings* of all experiments are numbered through, row by row."""

    def __init__(self, system: System, tables: Mapping[str, pd.DataFrame], task: Task, *, whole: bool = True) -> None:
        """Unless it is `whole`, the data need not have all sensors, nor determine the unknowns."""
        self._whole = whole
        self.system = system
        self.task = task
        self.core = core_of(system)
        core = self.core
        count = len(tables)
        checks.instance(task.loss, (Loss, type(None)), "loss", "a loss, such as Huber() or Hampel()")
        self.unknowns = unknowns = Unknowns(core, count, task.estimate, task.separate, *task[2:5])
        given = (*system.inputs, *system.disturbances, *system.parameters)
        known = [name for name in given if name not in unknowns.bases]
        self.channels, self.noise = self._sensors(task.measurements, known)
        self.notes: list[str] = []  # what was taken in a way that it could have been taken otherwise
        self.experiments = []
        settings = _each(task.initial, count, "initial"), _each(task.start, count, "start")
        for (label, table), initial, start in zip(tables.items(), *settings, strict=True):
            found = recording(core, table, label, {*self.channels, *given}, task.time_unit)
            refuse_fault_codes(core, found, known if task.loss else [*known, *self.channels])
            self.experiments.append(
                experiment_of(core, found, self.channels, unknowns.bases, initial, start, self.notes)
            )
        self._check_columns()
        self.dae = self._with_schedules(known)
        self.initial = [InitialStates(core, self.dae, unknowns, *pair) for pair in enumerate(self.experiments)]
        stops = Stops(self.dae)
        self.stops = [ExperimentStops(self.dae, stops, unknowns, *pair) for pair in enumerate(self.experiments)]
        self._improve_guess()
        self._leave_out_first_readings()
        self._number_readings()

    def _sensors(self, measurements: ByName, known: list[str]) -> tuple[tuple[str, ...], Floats]:
        sensors = self.core.vocabulary.mapping(measurements, "measurements")
        if not sensors:
            raise DataError("measurements is empty. Give each sensor's variable and its standard deviation.")
        if told := [name for name in sensors if name in known]:
            raise DataError(
                f"In measurements: '{told[0]}' is given to the model, which cannot explain it. Leave it out there; "
                "its column is used anyway."
            )
        noise = [checks.positive(value, f"The noise of the measurement '{name}'") for name, value in sensors.items()]
        return tuple(sensors), np.array(noise)

    def _check_columns(self) -> None:
        dae = self.core.dae
        recordings = [experiment.recording for experiment in self.experiments]
        unread = [name for name in self.channels if not any(name in found.columns for found in recordings)]
        if unread and self._whole:
            raise lacking(recordings[0], "the measurement", unread, "Add its column, or leave it out of measurements.")
        for name in (*dae.inputs, *dae.disturbances, *dae.parameters):
            without = [found for found in recordings if name not in found.columns]
            if name in self.unknowns.bases or not without:
                continue
            if len(without) < len(recordings):
                raise lacking(without[0], "the variable", [name], "Other experiments have it, so add its column.")
            strangers = [key for key in recordings[0].unknown if key.partition(".")[0] not in dae.reported]
            if name in dae.disturbances and name not in dae.schedules and strangers:
                self.notes.append(
                    f"The data have no values of '{name}', so it stays at {dae.nominal[dae.position[name]]:g}. The "
                    f"model has no name for their columns {listing(strangers)}."
                )
        if idle := [n for n in self.unknowns.delayed if n not in (*self.channels, *self.experiments[0].signals)]:
            raise DataError(f"'{idle[0]}{DELAY}' cannot be fitted: '{idle[0]}' is neither measured nor in the data.")

    def _with_schedules(self, known: list[str]) -> Dae:
        dae = self.core.dae
        delays = self.core.delays
        followed = [name for name in dae.schedules if name in known and name not in self.experiments[0].signals]
        values = {name: arriving(dae, name, delays.get(name, 0.0)) for name in followed}
        return with_values(dae, values, [delays.get(name, 0.0) for name in followed]) if followed else dae

    def _improve_guess(self) -> None:
        """A state's guess is what `initial` says of it, or else its first reading. A dead time is sized by the rows."""
        unknowns = self.unknowns
        for number, experiment in enumerate(self.experiments):
            for name, i in zip(unknowns.states, unknowns.of(number, unknowns.states), strict=True):
                value = experiment.before[self.dae.position[name]]
                if name not in experiment.stated and name in self.channels and name in experiment.recording.columns:
                    column = experiment.recording.columns[name]
                    value = column[~np.isnan(column)][0] if self.task.loss is None else value
                if not unknowns.guessed[i]:
                    unknowns.guess[i] = np.clip(value, unknowns.lower[i], unknowns.upper[i])
        spans = [
            (experiment.recording.times[-1] - experiment.start, experiment.recording.times.size)
            for experiment in self.experiments
        ]
        unknowns.scale[unknowns.is_delay] = max(span / min(rows, 50) for span, rows in spans) or 1.0

    def _leave_out_first_readings(self) -> None:
        """A reading is taken before its row's inputs act. Before the first row, those are not known."""
        dae = self.dae
        for experiment, initial in zip(self.experiments, self.initial, strict=True):
            new = {
                dae.position[name]: signal.values[0]
                for name, signal in experiment.signals.items()
                if name not in (*experiment.stated, *self.core.delays)
                and signal.values[0] != experiment.before[dae.position[name]]
            }
            if not new or experiment.start < experiment.recording.times[0] or set(self.channels) <= set(dae.states):
                continue
            with contextlib.suppress(SolveError):
                before = dae.consistent(initial(self.unknowns.guess)[0])
                after = before.copy()
                after[list(new)] = list(new.values())
                change = (dae.report(dae.consistent(after)) - dae.report(before))[self._shown]
                if (unsure := (np.abs(change) > 0.01 * self.noise) & ~np.isnan(experiment.readings[0])).any():
                    experiment.readings[0, unsure] = np.nan
                    label = experiment.recording.label
                    self.notes.append(
                        f"The first reading of {listing(np.array(self.channels)[unsure])} in {label} is "
                        "left out, as it depends on the inputs before that row. To use it, give those in initial."
                    )

    @functools.cached_property
    def _shown(self) -> list[int]:
        return [self.dae.reported.index(name) for name in self.channels]

    def _number_readings(self) -> None:
        self.numbers: list[Indices] = []  # for each experiment, [row, channel]; -1 where there is no reading
        count = 0
        for experiment in self.experiments:
            present = ~np.isnan(experiment.readings)
            self.numbers.append(np.where(present, count + present.cumsum().reshape(present.shape) - 1, -1))
            count += int(present.sum())
        self.readings = np.concatenate(
            [experiment.readings[~np.isnan(experiment.readings)] for experiment in self.experiments]
        )
        self.channel_of = np.concatenate([np.nonzero(numbers >= 0)[1] for numbers in self.numbers])
        if count < (needed := max(int(np.isinf(self.unknowns.prior_std).sum()) * self._whole, 1)):
            raise DataError(
                f"The data have {count} readings of {listing(self.channels)}, but at least {needed} are needed for "
                f"{listing(self.unknowns.names)}. Give more rows, or priors."
            )

    def delays(self, number: int, values: Floats) -> dict[str, float]:
        """The dead times of an experiment."""
        names = self.unknowns.delayed
        places = self.unknowns.of(number, [name + DELAY for name in names])
        return {**self.core.delays, **dict(zip(names, values[places].tolist(), strict=True))}

    def by_row(self, values: Floats) -> list[Floats]:
        """Values for the readings, as each experiment's [row, channel]."""
        return [np.append(values, np.nan)[numbers] for numbers in self.numbers]


def _each(given: object, count: int, what: str) -> list[Any]:
    """A list has an entry for each experiment, unless it is the array of one's states."""
    if not isinstance(given, list | tuple) or (what == "initial" and all(isinstance(v, int | float) for v in given)):
        return [given] * count
    if len(given) != count:
        raise DataError(f"{what} has {len(given)} entries, but there are {count} experiments.")
    return list(given)
