"""The times at which equations change their form. An integrator stops there, so that it steps over no pulse."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats

_MOST_PERIODS = 2000  # in one stretch; what repeats more often is left to the error control


class Switches(NamedTuple):
    times: Floats = np.zeros(0)  # increasing
    periodic: Floats = np.zeros((0, 2))  # each row has one time, and the period with which it recurs

    def between(self, start: float, end: float) -> list[float]:
        if not (self.times.size or self.periodic.size):
            return []
        found = self.times[self.times.searchsorted(start) : self.times.searchsorted(end, side="right")].tolist()
        for time, period in self.periodic.tolist():
            if end - start <= _MOST_PERIODS * period:
                counts = range(math.ceil((start - time) / period), math.floor((end - time) / period) + 1)
                found += [time + count * period for count in counts]
        return sorted(found)

    def stretches(self, start: float, length: float, margin: float) -> list[tuple[float, float]] | None:
        """The starts and lengths of the parts that keep `margin` from each switch; None if there is no switch."""
        if not (found := self.between(start - margin, start + length + margin)):
            return None
        cuts = sorted([start, *found, start + length])
        return [(a + margin, b - a - 2 * margin) for a, b in itertools.pairwise(cuts) if b - a > 4 * margin]


def rounding_margin(time: float, sample_time: float) -> float:
    """Far enough from a time to be on one side of it, whichever way that was rounded."""
    return 64 * float(np.spacing(abs(time) + sample_time))
