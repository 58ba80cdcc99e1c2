"""Statistics of each sensor's recent values, which show when it has failed."""

import numpy as np

from pyomo_nmpc.toolkit.basics import Floats

MEMORY = 30  # values of each sensor
_CLIP = 3.0  # a few outliers are not a drift
_DRIFT = 4.0  # standard errors; a sound sensor is beyond them at 6 of 100,000 samples
_REPEATS = 10
_STILL = 0.1  # of the sensor's noise; ten sound values are this close about once in 10^8 times


class Monitor:
    """A sound sensor's normalized innovations have zero mean, and its readings scatter by at least its noise."""

    def __init__(self, noise: Floats) -> None:
        self._noise = noise
        self.innovations = np.full((noise.size, MEMORY), np.nan)
        self._readings = np.full((noise.size, _REPEATS), np.nan)

    def memory(self) -> dict[str, Floats]:
        return {"innovations": self.innovations, "readings": self._readings}

    def recall(self, memory: dict[str, Floats]) -> None:
        self.innovations, self._readings = memory["innovations"], memory["readings"]

    def record(self, readings: Floats, innovations: Floats) -> None:
        present = ~np.isnan(readings + innovations)
        for table, new in ((self._readings, readings), (self.innovations, innovations)):
            table[present, :-1] = table[present, 1:]
            table[present, -1] = new[present]

    def drift(self) -> Floats:
        """The mean of the recent innovations, in standard errors."""
        counts = (~np.isnan(self.innovations)).sum(axis=1)
        return np.nansum(np.clip(self.innovations, -_CLIP, _CLIP), axis=1) / np.sqrt(np.maximum(counts, 1))

    def faults(self, drift: Floats) -> list[str]:
        """For each sensor "frozen", "drifting" or nothing."""
        frozen = self._readings.std(axis=1) < _STILL * self._noise
        pairs = zip(frozen.tolist(), drift.tolist(), strict=True)
        return ["frozen" if still else "drifting" if abs(mean) > _DRIFT else "" for still, mean in pairs]
