"""A sensor's values in sequence: whether residuals are independent, and which readings are spikes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc

from pyomo_nmpc.toolkit.basics import Flags, Floats

SIGNIFICANCE = 1e-3
_MOST_LAGS = 30
_SPIKE = 10.0  # typical steps from one reading to the next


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
    count = sum(run.size for run in runs)
    square = sum(float(run @ run) for run in runs)
    lags = np.arange(1, min(_MOST_LAGS, max((run.size for run in runs), default=0) // 4) + 1)
    if not (lags.size and square):
        return Whiteness(count, np.zeros(0), math.nan)
    correlations = np.array([sum(run[lag:] @ run[:-lag] for run in runs) for lag in lags]) / square
    pairs = np.array([sum(max(run.size - lag, 0) for run in runs) for lag in lags.tolist()])
    statistic = count * (count + 2) * (correlations**2 / pairs).sum()
    return Whiteness(count, correlations, float(chdtrc(lags.size, statistic)))


def are_spikes(readings: Floats, noise: float) -> Flags:
    """Those that stand far apart from their neighbours. There are no gaps among them."""
    if readings.size < 5:
        return np.zeros(readings.size, dtype=bool)
    typical = max(np.quantile(np.abs(np.diff(readings)), 0.7), noise)
    # Not SciPy's median_filter, which aborts the process in version 1.15.0.
    medians = np.median(sliding_window_view(np.pad(readings, 3, mode="reflect"), 7), axis=1)
    return np.asarray(np.abs(readings - medians) > _SPIKE * typical)
