"""An equation of state solved in a routine: a guess from a table, a fixed number of Newton steps, and the series."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.symbolic.lookups import entries, locate
from pyomo_nmpc.solvers.symbolic.routines import ORDER, Powers, Series, polynomial, series_of

STEPS = (ca.SX.sym("da"), ca.SX.sym("db"))


def doubling(first: float, stride: float, last: float) -> Floats:
    """From 0 to `last`, with gaps that double from `first` on until they are `stride`."""
    points = [0.0, first]
    while points[-1] < last:
        points.append(points[-1] + min(points[-1], stride))
    return np.append(points[:-1], last)


def guessed(grids: Sequence[Floats], tables: Floats, x: ca.SX, y: ca.SX, side: ca.SX) -> list[ca.SX]:
    """Bilinear in `tables` [result, side, x, y], and constant beyond them. `side` is 0 or 1."""
    place = side
    shares = []
    for grid, value in zip(grids, (x, y), strict=True):
        cell = locate(grid[1:-1], value)
        start, width = entries(np.array([grid[:-1], np.diff(grid)]), cell)
        shares.append(ca.fmin(ca.fmax((value - start) / width, 0), 1))
        place = place * grid.size + cell
    return ca.vertsplit(
        sum(
            (shares[0] if i else 1 - shares[0])
            * (shares[1] if j else 1 - shares[1])
            * ca.vertcat(*entries(tables.reshape(len(tables), -1), place + i * grids[1].size + j))
            for i, j in np.ndindex(2, 2)
        )
    )


def at_no_step(expression: ca.SX, order: int) -> dict[Powers, ca.SX]:
    """The series of a column in `STEPS`, around zero."""
    series = series_of(expression, STEPS, order)
    values = ca.substitute(list(series.values()), list(STEPS), [ca.SX(0), ca.SX(0)])
    return dict(zip(series, values, strict=True))


def _inverse_slopes(series: Series) -> ca.SX:
    a, c = ca.vertsplit(series[1, 0])
    b, d = ca.vertsplit(series[0, 1])
    return ca.blockcat([[d, -b], [-c, a]]) / (a * d - b * c)


def newton_step(series: Series, wanted: ca.SX) -> ca.SX:
    """For two functions of (a, b)."""
    return ca.mtimes(_inverse_slopes(series), wanted - series[0, 0])


def inverted(series: Series, root: ca.SX, is_valid: ca.SX) -> dict[Powers, ca.SX]:
    """The series of (delta, tau) in two functions of (a, b), from theirs at the `root`. Each round gains one order."""
    slopes = _inverse_slopes(series)
    rest = {powers: value for powers, value in series.items() if sum(powers) > 1}
    steps = ca.mtimes(slopes, ca.vertcat(*STEPS))
    for _ in range(ORDER - 1):
        steps = ca.mtimes(slopes, ca.vertcat(*STEPS) - polynomial(rest, ca.vertsplit(steps)))
    return at_no_step((ca.exp(root) + ca.if_else(is_valid, 0, math.nan)) * ca.exp(steps), ORDER)
