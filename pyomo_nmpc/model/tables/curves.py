"""Piecewise polynomials of one argument."""

import hashlib
from abc import ABC, abstractmethod
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.tables.corners import with_kinks
from pyomo_nmpc.solvers.symbolic.lookups import entry, locate, zero_of

_FEW_KINKS = 24  # up to so many are all written out, with no lookup


class Table(ABC):
    """A function of numbers or of CasADi's symbols. Tables with the same numbers are equal."""

    def __init__(self, *arrays: Floats) -> None:
        self.digest = hashlib.sha256(b"".join(f"{a.shape}".encode() + a.tobytes() for a in arrays)).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.digest == other.digest

    @abstractmethod
    def __call__(self, *arguments: ArrayLike) -> Floats:
        """The values at numbers."""

    @abstractmethod
    def _expression(self, *arguments: ca.SX) -> ca.SX: ...

    def of(self, *arguments: ca.SX) -> ca.SX:
        if all(argument.is_constant() for argument in arguments):
            return ca.SX(float(self(*map(float, arguments))))
        return self._expression(*arguments)


def horner(coefficients: Any, x: Any) -> Any:
    """c0 + c1 x + c2 x^2 + ..."""
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def origins_of(breaks: Floats) -> Floats:
    """Each piece counts its argument from its left end; the first, which has none, from its right."""
    return np.append(breaks[:1], breaks)


class Curve(Table):
    """There is one more piece than `breaks`, and a break belongs to the piece after it.

    `coefficients` is [power, piece].
    """

    def __init__(self, breaks: Floats, coefficients: Floats) -> None:
        self.breaks = breaks
        self._origins = origins_of(breaks)
        self.coefficients = coefficients[: 1 + max(np.flatnonzero(coefficients.any(axis=1)), default=0)]
        super().__init__(breaks, self.coefficients)

    @classmethod
    def of_steps(cls, breaks: ArrayLike, values: ArrayLike) -> Curve:
        """`values` starts with that before the first break."""
        breaks = np.asarray(breaks, dtype=float)
        values = np.asarray(values, dtype=float)
        changes = values[1:] != values[:-1]
        if not changes.any():
            return cls(np.zeros(1), np.full((1, 2), values[0]))
        return cls(breaks[changes], values[None, np.append(True, changes)])

    @classmethod
    def linear(cls, x: Floats, y: Floats, *, extend: bool) -> Curve:
        """An x that is repeated is a jump."""
        wide = np.flatnonzero(np.diff(x) > 0)
        if not wide.size:
            return cls.of_steps(x[:1], y[[0, -1]])
        slopes = np.diff(y)[wide] / np.diff(x)[wide]
        values = np.hstack([y[0], y[wide], y[-1]])
        slopes = np.hstack([extend * slopes[0], slopes, extend * slopes[-1]])
        return cls(np.append(x[wide], x[-1]), np.array([values, slopes]))

    @classmethod
    def smooth(cls, x: Floats, y: Floats, *, extend: bool) -> Curve:
        return cls(x, cubic_pieces(x, y, shape_preserving_slopes(x, y), extend))

    @property
    def is_stepwise(self) -> bool:
        return len(self.coefficients) == 1

    @property
    def jumps(self) -> bool:
        before = horner(self.coefficients[:, :-1], self.breaks - self._origins[:-1])
        return bool((np.abs(before - self.coefficients[0, 1:]) > 1e-9 * np.abs(self.coefficients[0]).max()).any())

    def __call__(self, *arguments: ArrayLike) -> Floats:
        x = np.asarray(arguments[0], dtype=float)
        piece = np.searchsorted(self.breaks, x, side="right")
        return np.where(np.isnan(x), np.nan, horner(self.coefficients[:, piece], x - self._origins[piece]))

    def _expression(self, *arguments: ca.SX) -> ca.SX:
        (x,) = arguments
        if len(self.coefficients) == 2 and not self.jumps:
            few = self.breaks.size <= _FEW_KINKS
            return self._written_out(x) if few else with_kinks([self.breaks], self.coefficients, arguments)
        piece = locate(self.breaks, x)
        if self.is_stepwise:
            return entry(self.coefficients[0], piece) + zero_of(x)
        return horner([entry(row, piece) for row in self.coefficients], x - entry(self._origins, piece))

    def _written_out(self, x: ca.SX) -> ca.SX:
        values, slopes = self.coefficients.tolist()
        kinks = list(zip(self.breaks.tolist(), np.diff(slopes).tolist(), strict=True))
        if not slopes[-1]:  # ramps that cancel would leave their rounding, which an integrator at rest would chase
            x = ca.fmin(x, kinks.pop()[0])
        result = values[0] + slopes[0] * (x - self.breaks[0])
        for at, bend in kinks:
            result += bend * ca.fmax(x - at, 0)
        return result


def shape_preserving_slopes(x: Floats, y: Floats) -> Floats:
    """Those of Fritsch and Butland (1984), along the first axis of y: the cubics are monotone where the data are."""
    return np.asarray(PchipInterpolator(x, y)(x, 1))


def cubic_pieces(x: Floats, values: Floats, slopes: Floats, extend: bool) -> Floats:
    """Hermite's cubics [power, piece, ...], between two straight pieces. The result is linear in the data."""
    widths = np.diff(x).reshape(-1, *[1] * (values.ndim - 1))
    secants = np.diff(values, axis=0) / widths
    left = slopes[:-1]
    right = slopes[1:]
    pieces = np.zeros((4, len(x) + 1, *values.shape[1:]))
    pieces[0, 0] = values[0]
    pieces[0, 1:] = values
    pieces[1, 0] = extend * slopes[0]
    pieces[1, 1:-1] = left
    pieces[1, -1] = extend * slopes[-1]
    pieces[2, 1:-1] = (3 * secants - 2 * left - right) / widths
    pieces[3, 1:-1] = (left + right - 2 * secants) / widths**2
    return pieces
