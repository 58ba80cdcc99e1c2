"""The C code does not search for pulses, so it gets a table of those that lie ahead."""

import warnings

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import listing
from pyomo_nmpc.model.timing.sampled import SampledModel

_NEAR = 4096  # samples that are searched one by one
_DOUBLINGS = 20  # of that time, which are searched for lone pulses
_MOST = 4000  # stops in the table
_AT_ONCE = 64  # steps in one search


def stop_times(sampled: SampledModel, point: Floats) -> Floats:
    """From the time of this point on. It warns if the table cannot have them all."""
    dae = sampled.dae
    signals = sampled.stops.signals
    if not signals:
        return dae.switches.times
    step = sampled.lines.sample_time
    start = float(point[dae.layout.clock].sum())
    found: list[float] = []
    reach = start
    while reach < start + _NEAR * step and len(found) < _MOST:
        found += sampled.stops.found(point, reach, reach + _AT_ONCE * step, step, start)
        reach += _AT_ONCE * step
    recurs = bool(found) and found[-1] > (start + reach) / 2
    for _ in range(0 if recurs else _DOUBLINGS):
        later = sampled.stops.found(point, reach, 2 * reach - start, (reach - start) / _AT_ONCE, start)
        if len(later) > _AT_ONCE:  # a wave, which looks like pulses only in such long steps
            break
        found += later
        reach = 2 * reach - start
    moving = [dae.names[i] for i in (*signals.timers, *signals.given) if i < dae.layout.clock.start]
    moving = [name for name in moving if not name.startswith("<")]  # hidden ones are no user's to change
    if found and (recurs or moving):
        how = f"after the time {reach:g}" if recurs else f"if {listing(moving)} changes"
        warnings.warn(
            f"The C code may step over a pulse or a jump of the model {how}. It knows all that are written as a "
            "comparison of time, or of its remainder as in t % 24 < 1, with a number.",
            stacklevel=2,
        )
    return np.union1d(dae.switches.times, found) if dae.layout.clock.stop > dae.layout.clock.start else np.zeros(0)
