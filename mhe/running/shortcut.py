"""The estimate as an affine function of the readings, for those that are in no way out of the ordinary.

Neither a Kalman filter's gain nor the smoother's depends on the readings. So preparation finds the gain, and a region
of readings for which nothing else would happen: no screen objects to them, and at the region's corners the model has a
solution within its limits, whose sensors show what the gain has assumed. Feedback is then one product, and the rest of
the sample waits until something asks for it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe.filters.prediction import Forecast
from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc import Estimate
from pyomo_nmpc.toolkit.basics import Floats, Indices
from pyomo_nmpc.toolkit.optimization import AffineCorrection, correct
from pyomo_nmpc.toolkit.plant_data import root_of

_LONGEST = 30.0  # in standard deviations, of all innovations together
_CURVATURE = 10.0  # in standard deviations, of a sensor's distance from its linear model
_ACCURACY = 1e-4  # of the corners, as a share of their distance


class LinearizedUpdate(NamedTuple):
    """The unknowns are mean + root e, and the sensors show what is expected + noise (response e + v)."""

    mean: Floats
    response: Floats
    allows: Callable[[Floats], bool] | None = None  # for readings [corner, channel], if the estimator has more to check


def affine_correction(
    problem: EstimationProblem, forecast: Forecast, update: LinearizedUpdate, channels: Floats, entries: Indices
) -> AffineCorrection | None:
    """For these entries of a point. `channels` are as `AffineCorrection` has them."""
    present = ~np.isnan(channels[0])
    noise = problem.noise
    if not (present.any() and np.isfinite(update.response).all()):
        return None
    response = update.response[present]
    count = int(present.sum())
    squares, axes = np.linalg.eigh(response @ response.T)
    spreads = np.sqrt(1 + np.maximum(squares, 0))
    shifts = (axes / spreads).T @ response
    whitening = np.zeros((count, noise.size))
    whitening[:, present] = (axes / spreads).T / noise[present]
    gain = shifts @ forecast.root.T
    typical = 0.8 * count
    for radius in (typical + 3 * math.sqrt(count), typical + 0.6 * math.sqrt(count)):
        corners = radius * np.vstack([np.eye(count), -np.eye(count)])
        points = np.tile(forecast.point, (len(corners), 1))
        readings = np.tile(channels[0], (len(corners), 1))
        points[:, problem.unknowns] = update.mean + corners @ gain
        readings[:, present] += corners @ (axes * spreads).T * noise[present]
        shown, depths, limited = problem.gauges(problem.tuned.around(forecast.point, points, _ACCURACY))
        linear = forecast.expected + corners @ shifts @ update.response.T * noise
        if (
            (np.abs(shown - linear) <= _CURVATURE * noise).all()
            and (depths <= 0).all()
            and problem.restrictions.allow(limited)
            and (update.allows is None or update.allows(readings))
        ):
            table = np.vstack([forecast.point, np.zeros((count, forecast.point.size))])
            table[0, problem.unknowns] = update.mean
            table[1:, problem.unknowns] = gain
            table = table.take(entries, axis=1)
            return AffineCorrection(
                readings=np.full(noise.size, np.inf),
                channels=channels,
                whitening=whitening,
                longest=np.array([radius, _LONGEST**2]),
                gain=table[1:],
                estimate=table[0].copy(),
            )
    return None


class EarlyEstimate:
    """An estimate that is made before its readings come. All but its state is taken from the `whole` one."""

    __slots__ = ("address", "correction", "estimate", "finish_sample", "readings", "whole")

    def __init__(self, correction: AffineCorrection, index: pd.Index, finish_sample: Callable[[], None]) -> None:
        self.correction = correction
        self.address = correction.address
        self.readings = correction.readings
        self.finish_sample: Callable[[], None] | None = finish_sample
        self.estimate: Estimate | None = Estimate(
            pd.Series(correction.estimate, index, copy=False),
            root=lambda: root_of(self._finished()),
            values=lambda: self._finished().values,
            sensors=lambda: self._finished().sensors,
        )
        self.whole: Estimate
        correct(self.address)  # it refuses at once, and is now loaded

    def _finished(self) -> Estimate:
        if self.finish_sample is not None:
            self.finish_sample()
        return self.whole
