"""Tells the readings of a failed sensor from those of an upset plant.

One reading cannot tell a spike from an upset, so one that is grossly off waits for the next ones. If they go on from
it, the plant has really moved. But a failed sensor can be just as steady, so some values are never believed.
"""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.toolkit.basics import Flags, Floats
from pyomo_nmpc.toolkit.plant_data import FAR, Ranges, is_fault_code, spans_a_code

# In standard deviations of the innovation.
GROSS = 50.0  # one such reading is left out
LARGE = 20.0  # several in a row are no noise
UNLIKELY = 3.0  # a reading that looks like a fault is believed up to here

NOISE = 10.0  # what a sensor's noise can never be, in its standard deviations
FASTER = 1.5  # a reading this many times the predicted change ahead of it shows a wrong rate, and no spike
WAIT = 2  # readings that an upset has to last before it is followed
_ERRATIC_WAIT = 8  # if they do not lie on a smooth curve
_SLOW = 5  # samples between the readings of a sensor for which one is enough


class Verdict(NamedTuple):
    """On each of one sample's readings."""

    implausible: Flags  # never to be believed
    gross: Flags  # not to be believed, unless confirmed
    confirmed: Flags  # far off for long enough to be an upset
    lasting: Flags  # far off, and not for the first time


class ReadingScreen:
    def __init__(self, ranges: Ranges, noise: Floats, patience: float | None) -> None:
        """`patience` is how many readings an upset has to last, if a loss says so."""
        self._ranges = ranges
        self._noise = noise
        self._patience = patience
        nothing = np.full(noise.size, np.nan)
        self._previous = nothing  # the latest reading
        self._believed = ranges.nominal  # and the latest that was used
        self._errors = np.array([nothing, nothing])  # of the latest two that were plausible
        self._run = np.zeros(noise.size)  # how many in a row were LARGE
        self._waiting = self._refused = np.zeros(noise.size, dtype=bool)  # the latest was gross, or implausible
        self._arrival = self._gap = np.zeros(noise.size)  # its sample, and the samples since the one before

    def memory(self) -> Floats:
        flags = [self._waiting, self._refused]
        return np.array([self._previous, self._believed, *self._errors, self._run, *flags, self._arrival, self._gap])

    def recall(self, memory: Floats) -> None:
        self._previous, self._believed, *errors, self._run, waiting, refused, self._arrival, self._gap = memory
        self._errors = np.array(errors)
        self._waiting = waiting > 0
        self._refused = refused > 0

    def impossible(self, readings: Floats, expected: Floats) -> Flags:
        """Wrong, however wrong the prediction may be."""
        ranges = self._ranges
        return ranges.impossible(readings, expected, NOISE * self._noise) | ranges.coded(readings, self._believed)

    def unremarkable(self, expected: Floats, spread: Floats) -> tuple[Floats, Floats] | None:
        """The least and the greatest readings against which `judge` has nothing; None if that depends on more."""
        if np.count_nonzero(self._waiting | self._refused):
            return None
        noise = NOISE * self._noise
        wide = 0.99 * LARGE * spread
        lower, upper = self._ranges.limits(expected, noise)
        wide = np.where(spans_a_code(expected - wide, expected + wide), 0.99 * noise, wide)
        return np.maximum(expected - wide, np.maximum(lower, -1e100)), np.minimum(
            expected + wide, np.minimum(upper, 1e100)
        )

    def _implausible(self, readings: Floats, expected: Floats, innovation: Floats, lively: Flags) -> Flags:
        ranges = self._ranges
        noise = NOISE * self._noise
        magnitude = np.abs(readings)
        distance = np.abs(readings - expected)
        repeated = readings == self._previous
        if not (apart := ~((distance <= noise) | np.isnan(readings))).any():
            return apart
        implausible = ranges.impossible(readings, expected, noise)
        if not (jumped := apart & (np.abs(readings - self._believed) > noise)).any():
            return implausible
        # While a reading is left out its prediction gets vaguer, which makes it no better.
        unlikely = ~(innovation <= UNLIKELY) | (repeated & self._refused)
        dead = (readings == 0) & unlikely & ~(distance <= np.abs(ranges.nominal) / 4)
        coded = is_fault_code(readings) & (unlikely | (distance > magnitude / 2))
        sizes = np.where(ranges.declared(readings), np.inf, ranges.sizes(expected))
        absurd = (magnitude > FAR**3 * sizes) & (innovation > 1e5)
        # A nominal value of zero says nothing of a variable's size.
        far = (magnitude > FAR * sizes) & ((np.abs(ranges.nominal) > noise) | (innovation > 1e4))
        pinned = repeated & (self._refused | (self._waiting & (far | lively)))
        pinned &= ~((innovation <= UNLIKELY) & (distance <= np.abs(ranges.nominal) / 10))
        return implausible | (jumped & (dead | coded | absurd | pinned))

    def judge(self, readings: Floats, expected: Floats, spread: Floats, lively: Flags, sample: int) -> Verdict:
        """`spread` is the standard deviation of `readings - expected`, and `lively` sensors never repeat a value."""
        arrived = ~np.isnan(readings)
        error = readings - expected
        innovation = np.abs(error) / spread
        implausible = self._implausible(readings, expected, innovation, lively)
        self._gap = np.where(arrived, np.fmax(sample - self._arrival, 1), self._gap)
        self._arrival = np.where(arrived, sample, self._arrival)
        previous = self._previous
        self._previous = np.where(arrived, readings, self._previous)
        self._refused = np.where(arrived, implausible, self._refused)

        present = arrived & ~implausible
        large = present & (innovation > LARGE)
        self._run = np.where(present, large * (self._run + 1), self._run)
        earlier, last = self._errors
        self._errors = np.where(present, [last, error], self._errors)
        if not large.any():
            return Verdict(implausible, large, large, large)
        slow = self._gap >= _SLOW
        wait = np.where(slow, 1, WAIT) if self._patience is None else self._patience
        steady = np.abs(readings - previous) < np.abs(error) / 10  # it may be the estimate that runs away
        same_side = error * last > 0
        bend = np.abs(error - 2 * last + earlier)
        smooth = same_side & (slow | steady | (self._run < 3) | (bend < np.maximum(np.abs(error), np.abs(earlier)) / 2))
        confirmed = large & (self._run > np.where(smooth, wait, np.maximum(wait, _ERRATIC_WAIT)))
        motion = expected - self._believed
        faster = (error * motion > 0) & (np.abs(error) <= FASTER * np.abs(motion)) & (self._run == 1)
        gross = large & (((innovation > GROSS) & ~faster) | self._waiting)
        return Verdict(implausible, gross, confirmed, large & (self._run > np.where(same_side, 1, 2)))

    def note(self, readings: Floats, used: Flags, waiting: Flags) -> None:
        """What has become of the readings."""
        self._believed = np.where(used, readings, self._believed)
        self._waiting = waiting | (self._waiting & np.isnan(readings))

    def unanswered(self, sample: int) -> Flags:
        """The sensors whose latest reading was gross, for as long as their next one can be expected."""
        if not self._waiting.any():
            return self._waiting
        return self._waiting & (sample - self._arrival <= np.maximum(2 * self._gap, _SLOW))
