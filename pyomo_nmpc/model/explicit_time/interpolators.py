"""SciPy's interpolating functions of one argument, as curves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.tables.curves import Curve, horner, origins_of

KINDS = (interpolate.interp1d, interpolate.PPoly, interpolate.BSpline, interpolate.UnivariateSpline)


def curve_of(function: Any) -> Curve:
    """Each piece is found from values inside it. Where the function has none beyond its ends, the last ones hold."""
    if getattr(function, "extrapolate", None) == "periodic":
        raise ValueError("a periodic spline cannot be read; give it the time modulo its period")
    breaks, degree = _pieces(function)
    breaks = np.unique(breaks)
    origins = origins_of(breaks)
    span = np.ptp(breaks)
    widths = np.hstack([-span, np.diff(breaks), span])
    shares = (np.arange(degree + 1) + 0.5) / (degree + 1)
    times = origins + shares[:, None] * widths
    values = np.column_stack(
        [
            _beyond(function, times[:, 0], breaks[0]),
            function(times[:, 1:-1]),
            _beyond(function, times[:, -1], breaks[-1]),
        ]
    )
    coefficients = np.linalg.solve(np.vander(shares, increasing=True), values - values[0])
    coefficients[0] += values[0]
    coefficients /= widths ** np.arange(degree + 1)[:, None]
    # At a jump, the break itself may belong to the piece before it.
    at_breaks = function(breaks)
    before = horner(coefficients[:, :-1], breaks - origins[:-1])
    early = np.abs(at_breaks - before) + 1e-9 * np.abs(values).max() < np.abs(at_breaks - coefficients[0, 1:])
    return Curve(np.where(early, np.nextafter(breaks, np.inf), breaks), coefficients)


def _pieces(function: Any) -> tuple[Floats, int]:
    """The breaks, and the degree."""
    if isinstance(function, interpolate.interp1d):
        kind = function._kind
        x = function.x
        if kind == "spline":
            return _pieces(function._spline)
        return (np.hstack([x[0], (x[1:] + x[:-1]) / 2, x[-1]]) if "nearest" in kind else x), int(kind == "linear")
    if isinstance(function, interpolate.PPoly):
        return function.x, len(function.c) - 1
    if isinstance(function, interpolate.BSpline):
        return function.t[function.k : function.t.size - function.k], function.k
    return function.get_knots(), function.get_coeffs().size - function.get_knots().size + 1


def _beyond(function: Callable[[Any], Any], times: Floats, end: float) -> Floats:
    try:
        values = np.asarray(function(times), dtype=float)
    except ValueError:  # it is not to be used there
        values = np.full(times.size, np.nan)
    return np.where(np.isnan(values), float(function(end)), values)
