"""Whether residuals are independent from one reading to the next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from pyomo_nmpc.toolkit.basics import Floats

SIGNIFICANCE = 1e-3
_MOST_LAGS = 30


class Whiteness(NamedTuple):
    readings: int
    correlations: Floats  # at the lags 1, 2, ... in readings
    p_value: float  # of the test of Ljung and Box (1978)

    @property
    def is_white(self) -> bool:
        return not self.p_value < SIGNIFICANCE

    @property
    def inflation(self) -> float:
        """About how many times larger the standard error of a mean is than for white noise of this size."""
        leading = np.logical_and.accumulate(self.correlations > 0)
        return math.sqrt(1 + 2 * self.correlations[leading].sum())


def whiteness(runs: Sequence[Floats]) -> Whiteness:
    """Of one sensor's residuals in several experiments. Their mean should be zero, so it is not taken off."""
    runs = [run[~np.isnan(run)] for run in runs]
    count, square = sum(run.size for run in runs), sum(float(run @ run) for run in runs)
    lags = np.arange(1, min(_MOST_LAGS, max((run.size for run in runs), default=0) // 4) + 1)
    if not (lags.size and square):
        return Whiteness(count, np.zeros(0), math.nan)
    correlations = np.array([sum(run[lag:] @ run[:-lag] for run in runs) for lag in lags]) / square
    pairs = np.array([sum(max(run.size - lag, 0) for run in runs) for lag in lags.tolist()])
    statistic = count * (count + 2) * (correlations**2 / pairs).sum()
    return Whiteness(count, correlations, float(chdtrc(lags.size, statistic)))
