"""How much of any slack outside the QP a feedback uses at most, where limits act. `SlackBound` has the reasons."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.compiling import kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, address_of, array, inner, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES
from pyomo_nmpc.solvers.kernels.limits.acting import Limited
from pyomo_nmpc.solvers.kernels.limits.vectors import dot
from pyomo_nmpc.solvers.kernels.real_time.feedback import slack_used


class Steepness(Record):
    """The largest |slope| / slack of the rows outside the QP. It counts while the QP is `bounded_with_limits`."""

    limited: Limited = inner(Limited)
    free: Floats = array(float)  # e, for the expected state
    by_free: Floats = array(float)  # the steepness in each of its entries
    controls: Floats = array(float)  # all of them, for the expected state; empty if there is no table by stage
    # [stage, direction]. Eight directions of the basis come first and the state's next. The controls are the last ones,
    # but for padding, and all others leave them as they are.
    by_stage: Floats = array(float, 2)
    sizes: Floats = array(float)  # scratch: of the change in each direction


@kernel
def slack_used_with_limits(address: int, by_stage: bool) -> float:
    """By the sum over the state and e. If that proves nothing, and `by_stage`, by the largest of each stage's sums."""
    s = opened(Steepness, address)
    r = s.limited.rows
    q = s.limited.posed
    share = slack_used(address_of(q))
    if not q.bounded_with_limits[0]:
        return np.inf if q.acting[0] else share
    for j in range(s.free.size):
        change = abs((r.free[j] if q.acting[0] else 0.0) - s.free[j])
        if change > 0:
            share += change * s.by_free[j]
    if not (share > 1 and by_stage and s.controls.size):  # with NaN, the bound has been withdrawn
        return share
    sizes = s.sizes
    states = q.state.size
    rest = q.carried
    for j in range(states):
        rest[j] = q.state[j] - q.anchor[j]
    for i in range(q.basis.shape[0]):
        along = 0.0
        for j in range(states):
            along += q.basis[i, j] * rest[j]
        for j in range(states):
            rest[j] -= along * q.basis[i, j]
        sizes[i] = abs(along)
    for j in range(states):
        sizes[LANES + j] = abs(rest[j])
    first = sizes.size - r.free.size
    for j in range(s.controls.size):
        sizes[first + j] = abs((r.values[j] if q.acting[0] else q.table[0, j]) - s.controls[j])
    share = 0.0
    for k in range(s.by_stage.shape[0]):
        used = dot(s.by_stage, k * sizes.size, sizes, 0, sizes.size)
        share = max(share, used) if used < np.inf else np.inf
    return share
