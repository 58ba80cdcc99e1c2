"""One row for a limit that must hold for several values of a signal."""

import functools

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats

_FAR = 1e40  # stands for no limit
_ROUNDING = 1e-10  # of a row's scale; values that differ by less are equal


def worst_value(values: list[ca.SX], middle: ca.SX, reach: ca.SX, scale: float) -> ca.SX:
    """A value that lies within `middle` +- `reach` exactly if all `values` do.

    It is linear in their centre, equals the greatest of them at the upper limit and the least at the lower one. Equal
    values give themselves, with their own derivatives; a row for each would then be degenerate. If they are too far
    apart to fit, it lies above the upper limit, and least so where they are centred.
    """
    greatest = functools.reduce(ca.fmax, values)
    least = functools.reduce(ca.fmin, values)
    tiny = _ROUNDING * scale
    centre = (greatest + least) / 2
    spread = ca.fmax((greatest - least) / 2 - tiny, 0)
    offset = centre - middle
    room = ca.fmax(reach - spread, tiny)
    apart = middle + ca.sqrt(offset**2 + spread**2 + tiny**2)
    return ca.if_else(spread > reach, apart, centre + spread * (offset / room))


def middle_and_reach(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    lower = np.maximum(lower, -_FAR)
    upper = np.minimum(upper, _FAR)
    return (upper + lower) / 2, (upper - lower) / 2
