"""The two steps in laying out a tape that NumPy cannot do at once."""

from pyomo_nmpc.arrays import Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import kernel


@kernel
def find_depths(operands: Indices, first: int, window: int, depths: Indices) -> None:
    """Value `first + i` is made of the values `operands[i]`. Only those in its own window count."""
    for i in range(depths.size):
        for side in range(operands.shape[1]):
            source = operands[i, side] - first
            if source >= i - i % window:
                depths[i] = max(depths[i], depths[source] + 1)


@kernel
def assign_slots(order: Indices, operands: Indices, last_use: Indices, slots: Indices, free: Indices) -> None:
    """Give each value a slot that is free when its instruction's turn comes; one that nothing uses needs none."""
    first = slots.size - order.size
    spare = 0
    unused = first
    for turn in range(order.size):
        for side in range(operands.shape[1]):
            value = operands[order[turn], side]
            if value >= first and last_use[value] == turn:
                free[spare] = slots[value]
                last_use[value] = -1
                spare += 1
        if not spare:
            free[0] = unused
            spare = 1
            unused = unused + 1
        slots[first + order[turn]] = free[spare - 1]
        spare -= last_use[first + order[turn]] > turn
