"""Piecewise polynomials of two arguments, on a rectangular grid."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.model.tables.corners import with_kinks
from pyomo_nmpc.model.tables.curves import Table, cubic_pieces, horner, origins_of, shape_preserving_slopes
from pyomo_nmpc.solvers.symbolic.lookups import entry, locate

_CHECKED = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2  # places along each side of a cell, dense near its edges
_POWERS = np.vander(_CHECKED, 4, increasing=True)
_SLOPES = ((_POWERS[:, :3] * [1, 2, 3]) @ np.linalg.pinv(_POWERS)[1:]).T  # from a cubic's values there to its slopes
_DAMPING = 0.7  # the factor by which a round shrinks the damped terms around a bad cell
_MOST_ROUNDS = 60  # of such damping


class Surface(Table):
    """`coefficients` is [power of x, piece of x, power of y, piece of y], with pieces as a `Curve` has them."""

    def __init__(self, x: Floats, y: Floats, coefficients: Floats) -> None:
        self._grids = (x, y)
        self._coefficients = coefficients
        super().__init__(x, y, coefficients)

    @classmethod
    def linear(cls, x: Floats, y: Floats, values: Floats, *, extend: bool) -> Surface:
        along_y = _straight_pieces(y, values.T, extend)
        return cls(x, y, _straight_pieces(x, np.moveaxis(along_y, 2, 0), extend))

    @classmethod
    def smooth(cls, x: Floats, y: Floats, values: Floats, *, extend: bool) -> Surface:
        """Hermite's bicubics, which have continuous slopes.

        The slopes at the points are those of the curves along the grid's lines. They are damped around each cell in
        which the surface would leave the range of the corners, or turn back where both edges rise or fall.
        """
        by_x = shape_preserving_slopes(x, values)
        by_y = shape_preserving_slopes(y, values.T).T
        twists = (shape_preserving_slopes(x, by_y) + shape_preserving_slopes(y, by_x.T).T) / 2
        damping = np.ones(values.shape)
        for _ in range(_MOST_ROUNDS):
            levels = cubic_pieces(y, values.T, (damping * by_y).T, extend)
            slopes = cubic_pieces(y, (damping * by_x).T, (damping * twists).T, extend)
            coefficients = cubic_pieces(x, np.moveaxis(levels, 2, 0), np.moveaxis(slopes, 2, 0), extend)
            if not (bad := np.pad(_misshapen(x, y, values, coefficients), 1)).any():
                break
            damping[bad[1:, 1:] | bad[1:, :-1] | bad[:-1, 1:] | bad[:-1, :-1]] *= _DAMPING
        return cls(x, y, coefficients)

    def __call__(self, *arguments: ArrayLike) -> Floats:
        points = np.broadcast_arrays(*(np.asarray(argument, dtype=float) for argument in arguments))
        i, j = (np.searchsorted(grid, point, side="right") for grid, point in zip(self._grids, points, strict=True))
        x = points[0] - origins_of(self._grids[0])[i]
        y = points[1] - origins_of(self._grids[1])[j]
        return np.asarray(horner([horner([c[i, j] for c in row.swapaxes(0, 1)], y) for row in self._coefficients], x))

    def _expression(self, *arguments: ca.SX) -> ca.SX:
        if len(self._coefficients) == 2:
            return with_kinks(self._grids, self._coefficients, arguments)
        i, j = (locate(grid, argument) for grid, argument in zip(self._grids, arguments, strict=True))
        x = arguments[0] - entry(origins_of(self._grids[0]), i)
        y = arguments[1] - entry(origins_of(self._grids[1]), j)
        cell = i * self._coefficients.shape[3] + j
        rows = [[entry(c.ravel(), cell) for c in row.swapaxes(0, 1)] for row in self._coefficients]
        return horner([horner(row, y) for row in rows], x)


def _straight_pieces(x: Floats, values: Floats, extend: bool) -> Floats:
    slopes = np.diff(values, axis=0) / np.diff(x).reshape(-1, *[1] * (values.ndim - 1))
    return np.array([[values[0], *values], [extend * slopes[0], *slopes, extend * slopes[-1]]])


def _misshapen(x: Floats, y: Floats, values: Floats, coefficients: Floats) -> Flags:
    """For each cell."""
    first, second = ((np.diff(grid)[:, None] * _CHECKED)[..., None] ** np.arange(4) for grid in (x, y))
    inside = np.einsum("aibj,ipa,jqb->ijpq", coefficients[:, 1:-1, :, 1:-1], first, second, optimize=True)
    corners = inside[..., :: _CHECKED.size - 1, :: _CHECKED.size - 1]
    slack = 1e-12 * np.abs(values).max()
    bad = inside.max(axis=(2, 3)) > corners.max(axis=(2, 3)) + slack
    bad |= inside.min(axis=(2, 3)) < corners.min(axis=(2, 3)) - slack
    for axis in (2, 3):
        # The slope shows a turn that lies between two of the places, as near a flat edge.
        slopes = np.moveaxis(np.moveaxis(inside, axis, -1) @ _SLOPES, -1, axis)
        for sign in (1, -1):
            edges_agree = (sign * np.diff(corners, axis=axis) >= -slack).all(axis=(2, 3))
            bad |= edges_agree & (sign * slopes < -100 * slack).any(axis=(2, 3))
    return np.asarray(bad)
