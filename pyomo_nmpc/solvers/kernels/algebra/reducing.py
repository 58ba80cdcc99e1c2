"""A reduction by a sweep, as one call."""

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, integer, opened, routine
from pyomo_nmpc.solvers.kernels.compilation.routines import Routine, call

_VECTOR = "float64[::1]"
_MATRIX = "float64[:, ::1]"
_MATRICES = "float64[:, :, ::1]"
_INDICES = "int64[::1]"


class Swept(Record):
    """The arguments of `forward` and of `multiply`, and the address for the kernel that takes up their results."""

    factors: int = integer()
    nodes: Indices = array(int)
    gain: Floats = array(float, 3)
    start: Floats = array(float, 2)
    state: Floats = array(float, 2)
    feed: Floats = array(float, 3)
    recorded: Floats = array(float, 3)
    widths: Indices = array(int)
    chained: int = integer()
    weights: Floats = array(float, 2)
    peaks: Floats = array(float)

    rows: Indices = array(int)
    columns: Indices = array(int)
    values: Floats = array(float, 2)
    weighted: Floats = array(float, 3)

    system: int = integer()

    forward: Routine = routine(
        f"none(int64, {_INDICES}, {_MATRICES}, {_MATRIX}, {_MATRICES}, {_MATRICES}, {_INDICES}, boolean, {_MATRIX}, "
        f"{_VECTOR}, boolean)"
    )
    multiply: Routine = routine(f"none({_INDICES}, {_INDICES}, {_MATRIX}, {_MATRICES}, {_MATRICES})")
    factor: Routine = routine("float64(int64)")


@kernel
def by_sweep(address: int) -> float:
    s = opened(Swept, address)
    for i in range(s.start.shape[0]):
        for j in range(s.start.shape[1]):
            s.state[i, j] = s.start[i, j]
    for j in range(s.peaks.size):
        s.peaks[j] = 0.0
    bounded = s.weights.size > 0
    call(
        s.forward,
        s.factors,
        s.nodes,
        s.gain,
        s.state,
        s.feed,
        s.recorded,
        s.widths,
        s.chained,
        s.weights,
        s.peaks,
        bounded,
    )
    call(s.multiply, s.rows, s.columns, s.values, s.recorded, s.weighted)
    return call(s.factor, s.system)
