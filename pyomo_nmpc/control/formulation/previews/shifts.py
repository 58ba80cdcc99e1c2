"""Signals as they count in a horizon, if dead times lie between them and the equations."""

import copy
from collections.abc import Mapping

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.schedule import EARLY, Formula, Ramps, Schedule, Signals, Steps


def shifted(signals: Signals, now: float, delays: Mapping[int, float], past: Mapping[int, Floats]) -> Signals:
    """A copy in which some signals come so much later, or earlier. `past` has their last samples, if those count."""
    if not delays:
        return signals
    signals.advance(now)
    result = copy.copy(signals)
    length = signals.sample_time
    result.current = signals.current.copy()
    result.schedules = dict(signals.schedules)
    for i, delay in delays.items():
        if i in past or i in signals.schedules:
            values = np.append(past.get(i, []), signals.current[i])
            recent = Steps(now + length * (np.arange(2 - values.size, 1) - EARLY), values)
            result.schedules[i] = _joined(recent, signals.schedules.get(i), now, delay, length)
    return result


def _joined(recent: Steps, coming: Schedule | None, now: float, delay: float, length: float) -> Schedule:
    if coming is None:
        return Steps(recent.times + delay, recent.values)
    if isinstance(coming, Steps):
        first = np.searchsorted(coming.times, now, side="right")
        return Steps(
            np.append(recent.times, coming.times[first:]) + delay, np.append(recent.values, coming.values[first + 1 :])
        )

    if isinstance(coming, Ramps) and recent.values.size == 1:
        times = np.append(now, coming.times[coming.times > now])
        return Ramps(times + delay, coming(times))

    def value(time: float) -> float:
        return (recent if time - delay < now else coming)(np.array([time - delay])).item()

    return Formula(value, coming.what if isinstance(coming, Formula) else "", length)
