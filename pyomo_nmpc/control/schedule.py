"""Values that change with time."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.checks import NotFinite, number
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.timing.schedules import ModelSchedule

Schedule = Callable[[Floats], Floats]
_MODEL = "model"  # stands for a model's own schedule in a checkpoint
_MOST_SAMPLED = 1_000_000
EARLY = 1e-6  # samples; a change at 0.3 belongs to the sample that starts at 3 * 0.1, whichever way that rounds


@dataclass(frozen=True, eq=False)
class Steps:
    times: Floats  # each `EARLY`
    values: Floats  # one more than times: first that before them

    def __call__(self, asked: Floats) -> Floats:
        return self.values[np.searchsorted(self.times, asked, side="right")]


@dataclass(frozen=True, slots=True, eq=False)
class Ramp:
    """A schedule that goes in straight lines from point to point, and holds the last.

    If its first time is still to come, it goes there from the present value.

    Args:
        points: A mapping or Series from time to value, or a list with one value per sample.
    """

    points: object

    def __post_init__(self) -> None:
        if not is_trajectory(self.points) or callable(self.points) or isinstance(self.points, Ramp):
            raise DataError(f"A Ramp needs points, such as {{0: 1.0, 60: 2.0}}, not {self.points!r}.")


@dataclass(frozen=True, eq=False)
class Ramps:
    times: Floats
    values: Floats

    def __call__(self, asked: Floats) -> Floats:
        return np.interp(asked, self.times, self.values)


@dataclass(frozen=True, eq=False)
class Formula:
    """A user's function of time. With an `origin`, it is read only at the samples counted from there, and held."""

    function: Callable[[float], object]
    what: str
    sample_time: float
    origin: float | None = None
    none: float | None = None  # what None stands for, if it is allowed

    def __call__(self, asked: Floats) -> Floats:
        if self.origin is not None:
            asked = self.origin + np.floor((asked - self.origin) / self.sample_time + 1e-3) * self.sample_time
        times = asked.tolist()
        values = [self.function(time) for time in times]
        if set(map(type, values)) <= {float, np.float64} and np.isfinite(result := np.array(values)).all():
            return result
        return np.array(
            [_value(v, f"{self.what} at time {t:g}", self.none) for t, v in zip(times, values, strict=True)]
        )


def _value(value: object, what: str, none: float | None) -> float:
    """A limit may be lifted, by None or by that infinity."""
    if none is not None and (value is None or (isinstance(value, float) and value == none)):
        return none
    return number(value, what)


def is_trajectory(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    kinds = Ramp, Mapping, Sequence, pd.Series, pd.Index, pd.api.extensions.ExtensionArray
    several = isinstance(value, kinds) and not isinstance(value, str)
    return several or (callable(value) and not hasattr(value, "is_expression_type"))


def schedule(
    value: object, what: str, now: float, sample_time: float, before: float, none: float | None = None
) -> Schedule:
    """times -> values, from any way of writing a trajectory.

    A mapping or Series from time to value holds each value until the next, and `before` until the first.
    A sequence has one value per sample from `now`, and holds the last. A callable is asked for each time.
    """
    if isinstance(value, Steps | Ramps | Formula):
        return value
    if callable(value):
        return Formula(value, what, sample_time, none=none)
    if not isinstance(value, Ramp):
        times, values = _points(value, what, now, sample_time, none)
        return Steps(times - EARLY * sample_time, np.append(before, values))
    times, values = _points(value.points, what, now, sample_time, None)
    leads_up = times[0] > now and math.isfinite(before)
    return Ramps(np.append(now, times), np.append(before, values)) if leads_up else Ramps(times, values)


def _points(value: Any, what: str, now: float, sample_time: float, none: float | None) -> tuple[Floats, Floats]:
    timed = value.items() if isinstance(value, Mapping | pd.Series) else None
    pairs = [(number(t, f"A time of {what}"), v) for t, v in timed] if timed is not None else None
    pairs = [(now + k * sample_time, v) for k, v in enumerate(value)] if pairs is None else pairs
    pairs = sorted((t, _value(v, what, none)) for t, v in pairs)
    if not pairs:
        raise DataError(f"{what} is an empty trajectory.")
    times, values = np.array(pairs).T
    if (np.diff(times) == 0).any():
        raise DataError(f"{what} has two values at time {times[np.argmin(np.diff(times))]:g}.")
    return times, values


def storable(trajectory: Schedule, what: str) -> Schedule:
    if not isinstance(trajectory, Steps | Ramps):
        raise DataError(
            f"{what} follows a function, and a checkpoint holds no code of your own. "
            "Give its trajectory as a mapping from time to value, or as a Ramp."
        )
    return trajectory


def fault_of(name: str, error: Exception) -> str:
    """For a move's status: a signal whose function has given no number."""
    return name if isinstance(error, NotFinite) else f"{name} (its function failed: {type(error).__name__}: {error})"


class SignalsMemory(TypedDict):
    current: Floats
    schedules: dict[str, Schedule | str]


class Signals:
    """Named values, each constant or following a schedule."""

    def __init__(self, values: Mapping[str, float], sample_time: float) -> None:
        self.names = tuple(values)
        self.current = np.array(list(values.values()), dtype=float)
        self.schedules: dict[int, Schedule] = {}
        self.sample_time = sample_time
        self._defaults: dict[int, Schedule] = {}

    def follow_model(self, dae: Dae, names: Iterable[str]) -> None:
        """Give these signals the model's own schedules, until they get other values."""
        for name in names:
            model_schedule = ModelSchedule(dae, name)
            times = dae.switches.times
            schedule: Schedule = Formula(model_schedule, f"The model's '{name}'", self.sample_time)
            if model_schedule.is_stepwise and times.size:
                inside = np.hstack(
                    [times[0] - self.sample_time, (times[1:] + times[:-1]) / 2, times[-1] + self.sample_time]
                )
                values = np.array([model_schedule(time) for time in inside.tolist()])
                changes = np.diff(values) != 0
                schedule = Steps(times[changes] - EARLY * self.sample_time, values[np.append(True, changes)])
            self.schedules[self.names.index(name)] = self._defaults[self.names.index(name)] = schedule

    def follows_model(self, i: int) -> bool:
        return i in self._defaults and self.schedules.get(i) is self._defaults[i]

    def parse(
        self, values: Mapping[str, object], what: str, now: float, lost: list[str] | None = None
    ) -> dict[int, float | Schedule]:
        """Check new values without taking them up, so that an error changes nothing.

        A value or a trajectory with a NaN is an error, unless there is a list `lost` for its name.
        """
        parsed: dict[int, float | Schedule] = {}
        for name, value in values.items():
            i = self.names.index(name)
            try:
                parsed[i] = self.parsed(i, value, f"{what} of '{name}'", now)
            except NotFinite:
                if lost is None:
                    raise
                lost.append(name)
        return parsed

    def parsed(self, i: int, value: object, what: str, now: float) -> float | Schedule:
        if is_trajectory(value):
            return schedule(value, what, now, self.sample_time, self._present(i, now))
        return number(value, what)

    def _present(self, i: int, now: float) -> float:
        if i in self.schedules:
            with contextlib.suppress(Exception):  # a function that fails can be replaced
                return self.schedules[i](np.array([now])).item()
        return self.current.item(i)

    def set(self, parsed: dict[int, float | Schedule]) -> None:
        for i, value in parsed.items():
            if callable(value):
                self.schedules[i] = value
            else:
                self.schedules.pop(i, None)
                self.current[i] = value

    def sampled(self, name: str, origin: float) -> float | Schedule:
        """The signal as a plant gets it that reads it at each sample from `origin` on, and holds it."""
        i = self.names.index(name)
        length = self.sample_time
        trajectory = self.schedules.get(i)
        if trajectory is not None and self.follows_model(i):  # which a plant follows within a sample too
            return trajectory
        if isinstance(trajectory, Steps):
            return Steps(origin + (np.ceil((trajectory.times - origin) / length) - EARLY) * length, trajectory.values)
        if isinstance(trajectory, Ramps):
            first, last = np.floor((trajectory.times[[0, -1]] - origin) / length).tolist()
            if last - first > _MOST_SAMPLED:
                return Formula(lambda time: trajectory(np.array([time])).item(), name, length, origin)
            times = origin + length * np.arange(first, last + 2)
            return Steps(times[1:] - EARLY * length, trajectory(times))
        return (
            Formula(trajectory.function, trajectory.what, length, origin)
            if isinstance(trajectory, Formula)
            else self.current.item(i)
        )

    def memory(self) -> SignalsMemory:
        """A clock, which is its own schedule, is left out."""
        by_name = {self.names[i]: (i, steps) for i, steps in self.schedules.items() if steps is not np.asarray}
        schedules = {
            n: _MODEL if self.follows_model(i) else storable(steps, f"'{n}'") for n, (i, steps) in by_name.items()
        }
        return {"current": self.current, "schedules": schedules}

    def recall(self, memory: SignalsMemory) -> None:
        self.current[:] = memory["current"]
        self.schedules = {i: steps for i, steps in self.schedules.items() if i not in self._defaults}
        for name, steps in memory["schedules"].items():
            i = self.names.index(name)
            self.schedules[i] = self._defaults[i] if isinstance(steps, str) else steps

    def advance(self, now: float) -> dict[str, Exception]:
        """Make `current` the values at `now`. One whose function fails keeps its last, and is returned."""
        failed = {}
        for i, function in self.schedules.items():
            try:
                self.current[i] = function(np.array([now]))[0]
            except Exception as error:
                failed[self.names[i]] = error
        return failed

    def at(self, times: Floats) -> Floats:
        """The values [time, name]. `current` becomes their first row."""
        values = np.tile(self.current, (times.size, 1))
        for i, function in self.schedules.items():
            values[:, i] = function(times)
        self.current[:] = values[0]
        return values

    def over(self, now: float, samples: int) -> Floats:
        """`at` the starts of the next samples."""
        return self.at(now + self.sample_time * np.arange(samples))

    def by_name(self, now: float) -> dict[str, float]:
        return dict(zip(self.names, self.over(now, 1)[0].tolist(), strict=True))
