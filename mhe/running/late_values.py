"""Where a value belongs that was sampled before the latest estimate."""

from collections.abc import Sequence

import numpy as np

from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc import DataError
from pyomo_nmpc.toolkit.basics import Floats, listing


def place_late(
    problem: EstimationProblem,
    past: Sequence[tuple[Floats, Floats]],
    times: Floats,
    start: float,
    readings: Floats,
    time: float,
) -> tuple[int, Floats]:
    """The age of the nearest sample, and the estimated change of what the sensors show from `time` until then.

    `past` has the readings and the estimates of the samples at `times`. The estimator has begun at `start`.
    """
    rounding = 5e-7 * problem.sample_time
    if not past or time > times[-1] + rounding:
        raise DataError(f"There is no estimate yet for the time {time:g}. Add the values after the step for it.")
    if time < times[0] - rounding:
        remedy = f" Give the estimator max_delay={times[-1] - time:g} or more." if time >= start else ""
        raise DataError(f"The time {time:g} is before the oldest sample that is kept, at {times[0]:g}.{remedy}")
    exact = round(float(np.interp(-time, -times[::-1], np.arange(times.size))), 6)
    age = round(exact)
    earlier, shown = past[-1 - age]
    if (twice := ~np.isnan(earlier) & ~np.isnan(readings)).any():
        raise DataError(
            f"{listing(np.array(problem.channels)[twice])} already has a value at the time {times[-1 - age]:g}."
        )
    if exact == age:
        return age, 0 * shown
    return age, abs(exact - age) * (shown - past[-1 - age - (1 if exact > age else -1)][1])
