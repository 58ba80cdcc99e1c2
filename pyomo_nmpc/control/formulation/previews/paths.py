"""One schedule over one horizon. Times are in samples from the horizon's start."""

import contextlib
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.schedule import EARLY, Formula, Ramps, Schedule, Steps
from pyomo_nmpc.transcription.course import margin

NEAR = 1e-9  # times that differ by less are the same instant
_MOST_SAMPLES = 10_000  # at which a function is read one by one; in a longer horizon they are spread out
# Lobatto's rule of five points, and its difference from Simpson's, which is not zero wherever a single jump lies.
_TIMES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_ERROR = _WEIGHTS - np.array([1, 0, 4, 0, 1]) / 6
_INWARD = np.array([1.0, 0, 0, 0, -1])


class Summary(NamedTuple):
    """Of a signal over consecutive stretches of time."""

    mean: Floats
    least: Floats
    greatest: Floats


class Path(ABC):
    end: float  # the value at the horizon's end
    breaks: Floats  # where the signal may jump
    error: Exception | None = None

    @abstractmethod
    def at(self, times: Floats, sides: Floats) -> Floats:
        """The values just before or after these times."""

    @abstractmethod
    def _between(self, cuts: Floats) -> Summary:
        """For cuts that include the breaks."""

    def over(self, cuts: Floats) -> Summary:
        """From each cut to the next. They cover the horizon."""
        fine = np.union1d(cuts, self.breaks[self.breaks < cuts[-1]])
        parts = self._between(fine)
        first = np.searchsorted(fine, cuts[:-1])
        mean = np.add.reduceat(parts.mean * np.diff(fine), first) / np.diff(cuts)
        least = np.minimum.reduceat(parts.least, first)
        greatest = np.maximum.reduceat(parts.greatest, first)
        return Summary(np.clip(mean, least, greatest), least, greatest)


class StepPath(Path):
    def __init__(self, breaks: Floats, values: Floats) -> None:
        self.breaks = breaks
        self._values = values
        self.end = values.item(-1)

    @classmethod
    def of(cls, steps: Steps, now: float, sample_time: float, span: float) -> StepPath:
        first, last = np.searchsorted(steps.times, [now, now + span * sample_time], side="right")
        breaks = (steps.times[first:last] - now) / sample_time + EARLY
        whole = np.round(breaks)
        breaks = np.where((np.abs(breaks - whole) <= EARLY) & (whole > 0), whole, breaks)
        return cls(np.minimum(breaks, span), steps.values[first : last + 1])

    def at(self, times: Floats, sides: Floats) -> Floats:
        return self._values[np.searchsorted(self.breaks, times + NEAR * sides)]

    def _between(self, cuts: Floats) -> Summary:
        values = self._values[np.searchsorted(self.breaks, cuts[:-1], side="right")]
        return Summary(values, values, values)


class RampPath(Path):
    def __init__(self, ramps: Ramps, now: float, sample_time: float, span: float) -> None:
        self._line = Ramps((ramps.times - now) / sample_time, ramps.values)
        self.breaks = self._line.times[(self._line.times > 0) & (self._line.times < span)]
        self.end = self._line(np.array([span])).item()

    def at(self, times: Floats, sides: Floats) -> Floats:
        return self._line(times)

    def _between(self, cuts: Floats) -> Summary:
        starts = self._line(cuts[:-1])
        ends = self._line(cuts[1:])
        return Summary((starts + ends) / 2, np.minimum(starts, ends), np.maximum(starts, ends))


class FormulaPath(Path):
    """If the function fails, `error` has the cause, and the path goes on with the value `last`."""

    def __init__(self, formula: Formula, now: float, span: float, last: float) -> None:
        self._formula = formula
        self._now = now
        self._span = span
        self._last = last
        self.breaks = _samples(span)[1:]
        self.end = last
        self.end = _at_end(formula, now, span, self.at(np.array([span]), np.array([-1.0])).item())

    def at(self, times: Floats, sides: Floats) -> Floats:
        length = self._formula.sample_time
        beyond = (times > self._span - NEAR) & (sides > 0)
        asked = self._now + length * times
        asked += sides * margin(np.abs(asked), length)
        values = np.where(beyond, self.end, self._last)
        if self.error is None:
            try:
                values[~beyond] = self._formula(asked[~beyond])
            except Exception as error:
                self.error = error
        return values

    def _between(self, cuts: Floats) -> Summary:
        """Adaptive quadrature, which halves a stretch until it is smooth, or so short that its jump does not count."""
        count = cuts.size - 1
        integral = np.zeros(count)
        least = np.full(count, np.inf)
        greatest = np.full(count, -np.inf)
        owner = np.arange(count)
        start = cuts[:-1]
        width = np.diff(cuts)
        for halvings in range(41):
            times = start[:, None] + width[:, None] * _TIMES
            values = self.at(np.minimum(times, self._span - NEAR * (_INWARD > 0)), _INWARD)
            low = values.min(axis=1)
            high = values.max(axis=1)
            np.minimum.at(least, owner, low)
            np.maximum.at(greatest, owner, high)
            error = np.abs((values - values[:, :1]) @ _ERROR)
            smooth = error <= 1e-4 * (high - low) + 1e-14 * np.abs(high)
            done = smooth | (error * width <= 1e-10 * (greatest.max() - least.min()))
            if halvings == 40 or (~done).sum() > 2 * count + 50:  # noise never gets smooth
                done[:] = True
            np.add.at(integral, owner[done], (values @ _WEIGHTS * width)[done])
            if done.all():
                break
            owner = np.tile(owner[~done], 2)
            start = start[~done]
            half = width[~done] / 2
            start = np.append(start, start + half)
            width = np.tile(half, 2)
        return Summary(integral / np.diff(cuts), least, greatest)


def _samples(span: float) -> Floats:
    """The starts of the horizon's samples."""
    return np.arange(0.0, span - NEAR, math.ceil(span / _MOST_SAMPLES))


def end_time(now: float, duration: float) -> float:
    """Without the sum's rounding error, so that `t < 0.3` and `t <= 0.3` mean there what they say."""
    return float(f"{now + duration:.14g}")


def _at_end(formula: Formula, now: float, span: float, before: float) -> float:
    """A function need not be defined beyond the end of a batch."""
    with contextlib.suppress(Exception):
        return formula(np.array([end_time(now, span * formula.sample_time)])).item()
    return before


def path_of(schedule: Schedule, now: float, sample_time: float, span: float, last: float) -> Path:
    """`last` stands in for a function that fails."""
    if isinstance(schedule, Steps):
        return StepPath.of(schedule, now, sample_time, span)
    if isinstance(schedule, Ramps):
        return RampPath(schedule, now, sample_time, span)
    assert isinstance(schedule, Formula)
    return _formula_path(schedule, now, span, last)


def _formula_path(formula: Formula, now: float, span: float, last: float) -> Path:
    """A function is held over each sample if a plant reads it so, or if it is a lookup that knows no other times."""
    try:
        if formula.origin is not None or not _knows_all_times(formula, now):
            starts = _samples(span)
            values = formula(now + formula.sample_time * starts)
            return StepPath(np.append(starts[1:], span), np.append(values, _at_end(formula, now, span, values[-1])))
    except Exception as error:
        path = StepPath(np.zeros(0), np.array([last]))
        path.error = error
        return path
    return FormulaPath(formula, now, span, last)


def _knows_all_times(formula: Formula, now: float) -> bool:
    try:
        formula(np.array([now + 0.381966 * formula.sample_time]))
    except LookupError:
        return False
    return True
