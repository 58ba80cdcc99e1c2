"""An estimator's correction, once all that needs no reading is prepared."""

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.compiling import kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, opened


class AffineCorrection(Record):
    """estimate += gain' v, for the independent innovations v = whitening (readings - expected)."""

    readings: Floats = array(float)
    channels: Floats = array(float, 2)  # what is expected, or NaN for nothing; lower; upper; and a value to refuse
    whitening: Floats = array(float, 2)
    longest: Floats = array(float)  # the most that sum |v| and sum v^2 may be
    gain: Floats = array(float, 2)
    estimate: Floats = array(float)


@kernel
def correct(address: int) -> bool:
    """False if the readings are not as they may be. The estimate is then of no use."""
    c = opened(AffineCorrection, address)
    length = 0.0
    squares = 0.0
    readings = c.readings
    channels = c.channels
    estimate = c.estimate
    for i in range(readings.size):
        absent = channels[0, i] != channels[0, i] and readings[i] != readings[i]
        if not (absent or (channels[1, i] <= readings[i] <= channels[2, i] and readings[i] != channels[3, i])):
            return False
    for j in range(c.gain.shape[0]):
        innovation = 0.0
        for i in range(readings.size):
            innovation += c.whitening[j, i] * (readings[i] - channels[0, i]) if readings[i] == readings[i] else 0.0
        for i in range(estimate.size):
            estimate[i] += innovation * c.gain[j, i]
        length = length + abs(innovation)
        squares = squares + innovation * innovation
    return length <= c.longest[0] and squares <= c.longest[1]
