"""Linear tables, written so that the solvers see their kinks and can round them off.

Around the break b that is nearest to x, a linear table is a + s d + h |d| with d = x - b, and a lookup gives a, s and
h. That kink can be rounded only until the next one takes over, which is too little for a solver to find a sharp corner
from afar. So the few sharpest are terms of their own. A table of two arguments is a sum of products of such terms.
"""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.symbolic.kinks import narrow_absolute
from pyomo_nmpc.solvers.symbolic.lookups import entry, locate

_MOST_CORNERS = 6  # for each argument
_SHARP = 0.05  # h, as a share of the steepest slope


def with_kinks(grids: Sequence[Floats], pieces: Floats, arguments: Sequence[ca.SX]) -> ca.SX:
    """`pieces` is [power, piece] for each argument in turn: straight pieces that meet at the points of its grid."""
    place = ca.SX(0)
    terms = []
    for breaks, x in zip(grids, arguments, strict=True):
        nearest, axis_terms, pieces = _along(breaks, pieces, x)
        place = place * breaks.size + nearest
        pieces = np.moveaxis(pieces, (0, 1), (-2, -1))
        terms.append(axis_terms)
    factors = np.moveaxis(pieces, range(0, pieces.ndim, 2), range(len(grids)))  # the terms' axes first
    return sum(
        math.prod(axis_terms[k] for axis_terms, k in zip(terms, which, strict=True))
        * entry(factors[which].ravel(), place)
        for which in np.ndindex(*map(len, terms))
    )


def _along(breaks: Floats, pieces: Floats, x: ca.SX) -> tuple[ca.SX, list[ca.SX], Floats]:
    """The nearest break's place, the terms in x, and their factors [term, break, ...]."""
    values, slopes = pieces
    level = values[1:].copy()
    slope = (slopes[1:] + slopes[:-1]) / 2
    bend = (slopes[1:] - slopes[:-1]) / 2
    # Of another argument, only the values show how sharp a kink is; its slopes have other units.
    sharpness, steepest = (np.abs(a if a.ndim == 1 else a[:, 0]).reshape(len(a), -1) for a in (bend, slopes))
    sharpest = np.argsort(-sharpness.max(axis=1), kind="stable")[:_MOST_CORNERS]
    corners = [k for k in sharpest.tolist() if sharpness[k].max() > _SHARP * steepest.max()]
    kink_factors = [np.broadcast_to(bend[k].copy(), bend.shape) for k in corners]
    for k, factor in zip(corners, kink_factors, strict=True):
        away = (breaks - breaks[k]).reshape(-1, *[1] * (bend.ndim - 1))
        level = level - np.abs(away) * factor
        slope = slope - np.sign(away) * factor
        bend[k] = 0
    halves = np.diff(breaks) / 2
    place = locate(breaks[:-1] + halves, x)
    distance = x - entry(breaks, place)
    reach = np.minimum(np.append(halves, np.inf), np.append(np.inf, halves))
    terms = [ca.SX(1), distance, narrow_absolute(distance, entry(reach, place))]
    return place, [*terms, *(ca.fabs(x - breaks[k]) for k in corners)], np.array([level, slope, bend, *kink_factors])
