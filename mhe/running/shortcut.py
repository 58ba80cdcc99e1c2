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

from mhe.filters.prediction import Forecast
from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc.toolkit.basics import Floats
from pyomo_nmpc.toolkit.optimization import AffineCorrection

# In standard deviations: of all innovations together, and of a sensor's distance from its linear model.
_LONGEST, _CURVATURE = 30.0, 10.0
_ACCURACY = 1e-4  # of the corners, as a share of their distance


class Prospect(NamedTuple):
    """The unknowns are mean + root e, and the sensors show what is expected + noise (response e + v)."""

    mean: Floats
    response: Floats
    allows: Callable[[Floats], bool] | None = None  # for readings [corner, channel], if the estimator has more to check


def affine_correction(
    problem: EstimationProblem, forecast: Forecast, prospect: Prospect, channels: Floats
) -> tuple[Floats, AffineCorrection] | None:
    """The unknowns' gain, and all the rest but the estimate. `channels` are as `AffineCorrection` has them."""
    present, noise = ~np.isnan(channels[0]), problem.noise
    response, count = prospect.response[present], int(present.sum())
    squares, axes = np.linalg.eigh(response @ response.T)
    spreads = np.sqrt(1 + np.maximum(squares, 0))
    shifts, whitening = (axes / spreads).T @ response, np.zeros((count, noise.size))
    whitening[:, present] = (axes / spreads).T / noise[present]
    gain, typical = shifts @ forecast.root.T, 0.8 * count
    for radius in (typical + 3 * math.sqrt(count), typical + 0.6 * math.sqrt(count)):
        corners = radius * np.vstack([np.eye(count), -np.eye(count)])
        points, readings = np.tile(forecast.point, (len(corners), 1)), np.tile(channels[0], (len(corners), 1))
        points[:, problem.unknowns] = prospect.mean + corners @ gain
        readings[:, present] += corners @ (axes * spreads).T * noise[present]
        shown, depths, limited = problem.gauges(problem.tuned.around(forecast.point, points, _ACCURACY))
        linear = forecast.expected + corners @ shifts @ prospect.response.T * noise
        if (
            (np.abs(shown - linear) <= _CURVATURE * noise).all()
            and (depths <= 0).all()
            and problem.restrictions.allow(limited)
            and (prospect.allows is None or prospect.allows(readings))
        ):
            longest = np.array([radius, _LONGEST**2])
            return gain, AffineCorrection(channels=channels, whitening=whitening, longest=longest)
    return None
