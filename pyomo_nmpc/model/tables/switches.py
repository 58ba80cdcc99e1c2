"""The times at which equations change their form, as far as a formula gives them."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats

_MOST_PERIODS = 2000  # in one step; what repeats more often is left to the error control


class Switches(NamedTuple):
    times: Floats = np.zeros(0)  # increasing
    periodic: Floats = np.zeros((0, 2))  # each row has one time, and the period with which it recurs

    def between(self, start: float, end: float, step: float) -> list[float]:
        if not (self.times.size or self.periodic.size):
            return []
        found = self.times[self.times.searchsorted(start) : self.times.searchsorted(end, side="right")].tolist()
        for time, period in self.periodic.tolist():
            if step <= _MOST_PERIODS * period:
                counts = range(math.ceil((start - time) / period), math.floor((end - time) / period) + 1)
                found += [time + count * period for count in counts]
        return sorted(found)


def rounding_margin(time: float, sample_time: float) -> float:
    """Far enough from a time to be on one side of it, whichever way that was rounded."""
    return 64 * float(np.spacing(abs(time) + sample_time))
