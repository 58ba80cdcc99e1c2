"""Statistics of each sensor's recent values, which show when it has failed."""

import numpy as np

from pyomo_nmpc.toolkit.basics import Flags, Floats

MEMORY = 30  # values of each sensor
_CLIP = 3.0  # a few outliers are not a drift
_DRIFT = 4.0  # standard errors; a sound sensor is beyond them at 6 of 100,000 samples
_SYSTEMATIC = 1.0  # of an innovation's variance; white ones exceed it in both halves of the memory once in 10^7
_REPEATS = 10
_STILL = 0.1  # of the sensor's noise; ten sound values are this close about once in 10^8 times
_ABRUPT = 1e-6  # of the noise; the last change of a simulation that comes to rest is far smaller
_MOVED = 4.0  # standard deviations
_FADING = 0.9


def _shifted(table: Floats, new: Floats) -> Floats:
    return np.concatenate([table[:, 1:], new[:, None]], axis=1)


class Monitor:
    """A sound sensor's normalized innovations have zero mean, and its readings move when the plant does.

    Equal readings alone prove nothing, as a coarse sensor gives them too. They come from a frozen one if it was
    *lively* before, that is, it scattered by more than its own steps; or if the predictions have since moved away
    from them by more than a step. A step is the least change that the sensor has ever shown.

    Its arrays are replaced, never changed, so a shallow copy keeps the present state.
    """

    def __init__(self, noise: Floats, lower: Floats, upper: Floats) -> None:
        self._noise = noise
        self._ends = np.array([lower, upper, 0 * noise])
        self.innovations = np.full((noise.size, MEMORY), np.nan)
        self._readings = np.full((noise.size, _REPEATS), np.nan)
        self._step = self._change = np.full(noise.size, np.inf)  # the least change, and the latest
        self._error = np.full(noise.size, np.nan)  # the latest reading less its prediction
        self._scatter = np.zeros(noise.size)  # the share of the recent readings that scattered
        self.lively = np.zeros(noise.size, dtype=bool)
        self._closest = np.zeros(noise.size)  # the least distance of a prediction since the readings stand still
        self._resisted = np.zeros(noise.size)  # the predicted movement that their corrections have undone

    def memory(self) -> dict[str, Floats]:
        movement = [self._step, self._change, self._error, self._scatter, 1.0 * self.lively]
        movement += [self._closest, self._resisted]
        return {"innovations": self.innovations, "readings": self._readings, "movement": np.array(movement)}

    def recall(self, memory: dict[str, Floats]) -> None:
        self.innovations = memory["innovations"]
        self._readings = memory["readings"]
        if (movement := memory["movement"]) is not None:
            self._step, self._change, self._error, self._scatter, lively, self._closest, self._resisted = movement
            self.lively = lively > 0

    def record(self, readings: Floats, expected: Floats, innovations: Floats, estimated: Floats) -> None:
        """Take up readings, with their predictions, their normalized innovations and their estimates."""
        present = ~np.isnan(readings + innovations)
        error = readings - expected
        everywhere = present.all()

        def updated(new: Floats, old: Floats) -> Floats:
            return new if everywhere else np.where(present, new.T, old.T).T

        change = np.abs(readings - self._readings[:, -1])
        distance = np.abs(error)
        changed = present & (change > 0)
        self._change = np.where(changed, change, self._change)
        self._step = np.minimum(self._step, self._change)
        scattered = changed & (np.abs(error - self._error) > np.maximum(self._noise / 4, 2 * self._step))
        counts = changed | (present & ~self.lively)  # a sensor that has been frozen can be found so again at once
        self._scatter = np.where(counts, _FADING * self._scatter + (1 - _FADING) * scattered, self._scatter)
        self.lively = np.where(changed, (self._scatter > 0.5) & (self._step < self._noise / 2), self.lively)
        self._error = updated(error, self._error)
        self._readings = updated(_shifted(self._readings, readings), self._readings)
        self.innovations = updated(_shifted(self.innovations, innovations), self.innovations)

        closest = distance
        resisted = 0 * self._noise
        if (still := change < 3 * _STILL * self._noise).any():
            closest = np.where(still, np.minimum(self._closest, distance), distance)
            undone = np.fmin(np.abs(estimated - expected), distance - closest) - self._likely_step() / 2
            resisted = still * (_FADING * self._resisted + np.fmax(undone, 0))
        self._closest = updated(closest, self._closest)
        self._resisted = updated(resisted, self._resisted)

    def _likely_step(self) -> Floats:
        """Until a sensor has moved: the step whose rounding makes all its noise, or 1 % of the reading."""
        guess = np.fmax(12**0.5 * self._noise, 0.01 * np.abs(self._readings[:, -1]))
        return np.where(np.isinf(self._step), guess, self._step)

    def _should_have_moved(self) -> Flags:
        return np.abs(self._error) - self._closest + self._resisted > self._likely_step() + _MOVED * self._noise

    def _held(self, readings: Floats, before: int = _REPEATS - 1) -> Flags:
        """Equal to so many `before`, and not because the plant has come to rest or to the end of a range."""
        equal = (self._readings[:, -before:] == readings[:, None]).all(axis=1)
        if not equal.any():
            return np.asarray(equal)
        return equal & (self._change > _ABRUPT * self._noise) & (readings != self._ends).all(axis=0)

    def repeated(self) -> Floats:
        """The value that each sensor has given twice in a row, if any. No other can be found frozen."""
        return np.where(self._readings[:, -1] == self._readings[:, -2], self._readings[:, -1], np.nan)

    def stuck(self, readings: Floats, innovations: Floats) -> Flags:
        """Those of the next readings that surely say nothing of the plant. Three will do if it is moving away."""
        if not (thrice := self.lively & self._held(readings, 2)).any():
            return thrice
        return thrice & (self._held(readings) | (np.abs(innovations) > _MOVED))

    def contradicted(self, readings: Floats) -> Flags:
        """Those of the latest readings that are held although the predictions move."""
        held = self._held(readings)
        return held & (readings == self._readings[:, 0]) & self._should_have_moved() if held.any() else held

    def drift(self) -> Floats:
        """The mean of the recent innovations, in standard errors."""
        counts = (~np.isnan(self.innovations)).sum(axis=1)
        return np.nansum(np.clip(self.innovations, -_CLIP, _CLIP), axis=1) / np.sqrt(np.maximum(counts, 1))

    def systematic(self) -> Flags:
        """The sensors whose innovations e have stayed predictable: the mean of e[k] e[k-1] exceeds their variance.

        A right model makes them white (Mehra 1970). That must fail in both halves of the memory, so an upset that
        passes does not count.
        """
        clipped = np.clip(np.nan_to_num(self.innovations), -_CLIP, _CLIP)
        products = clipped[:, 1:] * clipped[:, :-1]
        earlier = products[:, : MEMORY // 2].mean(axis=1)
        later = products[:, MEMORY // 2 :].mean(axis=1)
        return np.asarray(np.minimum(earlier, later) > _SYSTEMATIC)

    def faults(self, drift: Floats) -> list[str]:
        """For each sensor "frozen", "drifting" or nothing."""
        frozen = self._readings.std(axis=1) < _STILL * self._noise
        if frozen.any():
            frozen &= self.stuck(self._readings[:, 0], 0 * drift) | self._should_have_moved()
        pairs = zip(frozen.tolist(), drift.tolist(), strict=True)
        return ["frozen" if still else "drifting" if abs(mean) > _DRIFT else "" for still, mean in pairs]
