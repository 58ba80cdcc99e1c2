"""A step, compared with what its linearization has promised."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compiling import kernel
from pyomo_nmpc.solvers.kernels.simd import LANES


@kernel
def is_short(before: Floats, after: Floats, share: float, least: float) -> bool:
    """Whether no variable has changed by more than `share` of its value, plus `least`."""
    for k in range(before.shape[0]):
        for j in range(before.shape[1]):
            if not abs(after[k, j] - before[k, j]) <= share * abs(before[k, j]) + least:
                return False
    return True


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
        longest = -1.0
        for k in range(lower.shape[0]):
            size = abs(change[k, i])
            if size > 1e-6 and not lower[k, i] + size < after[k, i] < upper[k, i] - size:
                longest = np.abs(step[:, i]).max() if longest < 0 else longest
                if size > share * longest + 1e-6:
                    return False
    return True
