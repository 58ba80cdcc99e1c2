"""A step, compared with what its linearization has promised."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compiling import kernel
from pyomo_nmpc.solvers.kernels.simd import LANES


@kernel
def is_short(before: Floats, after: Floats, shares: tuple[float, float], least: float, proven: Floats) -> bool:
    """Whether each variable's change is within the first share of its value, or within the second and `proven`."""
    longer = 0
    for k in range(before.shape[0]):
        for j in range(before.shape[1]):
            size = abs(before[k, j])
            allowed = max(shares[0] * size, min(shares[1] * size, proven[j])) + least
            longer += not abs(after[k, j] - before[k, j]) <= allowed
    return longer == 0


@kernel
def correction(programs: tuple, links: tuple, gain: Floats, found: Floats, predicted: Floats) -> Floats:
    """The change of all nodes that makes up for what the linearization has missed, to first order.

    `found` is a tape's result for a stage's functions after the step, and `predicted` has the nodes there. The first
    state stays, and the controls follow the `gain`.
    """
    target, start, source, coefficients, choice = programs
    leaving, pivot_rows = links
    states, equations, nodes = leaving.size, pivot_rows.shape[1], predicted.shape[1]
    change = np.zeros((choice.size, nodes + 1))
    for k in range(choice.size):
        order, own, coefficient, values = choice[k], change[k], coefficients[k], found[k // LANES, :, k % LANES]
        for i in range(states if k else 0):
            own[i] = change[k - 1, leaving[i]]
            for j in range(gain.shape[1]):
                own[states + j] += gain[k, j, i] * own[i]
        starts, sources, targets = start[order], source[order], target[order]
        for r in range(targets.size):
            total = 0.0
            if r < equations:
                total = values[pivot_rows[order, r]] * coefficient[starts[-1] + r]
            elif r >= 2 * equations:
                total = values[r - equations] - predicted[k, targets[r]]
            for e in range(starts[r], starts[r + 1]):
                total += coefficient[e] * own[sources[e]]
            own[targets[r]] = total
    return change[:, :nodes]


@kernel
def keeps_limits(step: Floats, after: Floats, change: Floats, lower: Floats, upper: Floats, share: float) -> bool:
    """Whether `change` is below `share` of the longest step of its row, wherever it meets a limit."""
    for i in range(lower.shape[1]):
        worst, longest = 0.0, 0.0
        for k in range(lower.shape[0]):
            size, longest = abs(change[k, i]), max(longest, abs(step[k, i]))
            if not lower[k, i] + size < after[k, i] < upper[k, i] - size:
                worst = max(worst, size)
        if worst > share * longest + 1e-6:
            return False
    return True
