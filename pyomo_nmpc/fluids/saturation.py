"""The saturation curve of an equation of state, solved once and kept as polynomials that are exact to about 1e-12.

Its variable is t = sqrt(b - bc), with b = ln(tau) and its critical value bc. Both densities are analytic in t, up to
the critical point.
"""

import itertools
import math
from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import CubicSpline

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.fluids.energy import EquationOfState
from pyomo_nmpc.solvers.symbolic.functions import Buffered
from pyomo_nmpc.solvers.symbolic.lookups import entries, locate
from pyomo_nmpc.solvers.symbolic.routines import polynomial

COLUMNS = ("a_liq", "a_vap", "log_p", "h_liq", "h_vap", "s_liq", "s_vap", "superheat", "supersaturation")
_DEGREE = 10  # of each piece's polynomial
_TOLERANCE = 1e-12  # the error above which a piece is halved
_NARROWEST = 0.03  # change of a over a piece; nearer to the critical point, rounding would show
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_STRIDE = 0.004  # of t, along the curve
_NEAREST = 1e-12  # to the critical point, where slopes are infinite


class Pieces:
    """Polynomials through the values [column, point] of a function, on pieces that are halved until they fit."""

    def __init__(self, function: Callable[[Floats], Floats], end: float, judged: int, narrowest: float) -> None:
        todo = list(itertools.pairwise(np.linspace(0, end, 5).tolist()))
        done = {}
        while todo:
            low, high = todo.pop()
            values = function((low + high) / 2 + (high - low) / 2 * _NODES)
            fitted = chebyshev.chebfit(_NODES, values.T, _DEGREE)
            errors = np.abs(fitted[-1]) / (1 + np.abs(values).max(axis=1))
            if errors[:judged].max() > _TOLERANCE and high - low > 2 * narrowest:
                todo += [(low, (low + high) / 2), ((low + high) / 2, high)]
            else:
                done[low] = [
                    np.resize(np.append(chebyshev.cheb2poly(series), 0 * _NODES), _NODES.size) for series in fitted.T
                ]
        self.end = end
        self._edges = np.array([*sorted(done), end])
        self._coefficients = np.array([done[low] for low in sorted(done)]).transpose(1, 2, 0)  # column, power, piece

    def __call__(self, x: ca.SX) -> list[ca.SX]:
        piece = locate(self._edges[1:-1], x)
        halves = np.diff(self._edges) / 2
        middle, half, *coefficients = entries(
            np.vstack([self._edges[:-1] + halves, halves, *self._coefficients]), piece
        )
        series: dict[tuple[int, ...], ca.SX] = {
            (power,): ca.vertcat(*coefficients[power :: _DEGREE + 1]) for power in range(_DEGREE + 1)
        }
        return ca.vertsplit(polynomial(series, [(x - middle) / half]))


class Saturation:
    """From the critical point, which is sought near `critical` (a, b), to the first of the `ends` (b) that it has."""

    def __init__(self, name: str, state: EquationOfState, critical: tuple[float, float], ends: list[float]) -> None:
        a = ca.SX.sym("a")
        b = ca.SX.sym("b")
        local = state.near(a, b, 2)
        self._name = name
        self._state = state
        results = ca.vertcat(
            local.p(), local.h(), local.s(), local.phi(1), local.phi() + local.phi(1), local.stiffness()
        )
        self._phase = Buffered(ca.Function("phase", [a, b], [results]))
        self.critical_a, self.critical_b, width = self._critical_point(np.array(critical))
        self.critical_pressure = float(self._phase(self.critical_a, self.critical_b)[0][0])
        self._guess, self.last_b = self._follow(width, ends)
        self._by_t = Pieces(
            self._solved, math.sqrt(self.last_b - self.critical_b), COLUMNS.index("superheat"), _NARROWEST / width
        )
        self.least_pressure = math.exp(self._solved(np.array([self._by_t.end]))[COLUMNS.index("log_p"), 0])
        self._t_by_depth = Pieces(
            self._inverse(), math.sqrt(math.log(self.critical_pressure / self.least_pressure)), 1, 0.01
        )

    def at_temperature(self, b: ca.SX) -> dict[str, ca.SX]:
        """Beyond the curve's ends, all is as at those."""
        return self._at(_clipped_root(b - self.critical_b, self._by_t.end))

    def at_pressure(self, pressure: ca.SX) -> dict[str, ca.SX]:
        (t,) = self._t_by_depth(_clipped_root(ca.log(self.critical_pressure / pressure), self._t_by_depth.end))
        return self._at(t)

    def _at(self, t: ca.SX) -> dict[str, ca.SX]:
        return dict(zip(COLUMNS, self._by_t(t), strict=True)) | {"b": self.critical_b + t**2}

    def _critical_point(self, point: Floats) -> tuple[float, float, float]:
        """Where dp/drho and its slope vanish, and the factor k of a = ac +- k t."""
        x = ca.SX.sym("x", 2)
        stiffness = self._state.near(x[0], x[1], 2).stiffness()
        conditions = ca.vertcat(stiffness, ca.gradient(stiffness, x)[0])
        function = ca.Function("critical", [x], [conditions, ca.jacobian(conditions, x)])
        for _ in range(50):
            values, slopes = (part.full() for part in function(point))
            point = point - (step := np.clip(np.linalg.solve(slopes, values).ravel(), -0.02, 0.02))
            if np.abs(step).max() < 1e-10 and slopes[0, 1] * slopes[1, 0] < 0:
                return point.item(0), point.item(1), math.sqrt(-6 * slopes[0, 1] / slopes[1, 0])
        raise ModelError(f"The equation of state of {self._name} has no critical point near Tc and rhoc.")

    def _equilibrium(self, t: float, logs: Floats) -> Floats | None:
        """Newton's method for equal pressures and Gibbs energies, as by Akasaka (2008)."""
        b = self.critical_b + t**2
        before = math.inf
        for _ in range(30):
            (*_, z_liq, g_liq, k_liq), (*_, z_vap, g_vap, k_vap) = (self._phase(a, b)[0].tolist() for a in logs)
            if not (k_liq > 0 and k_vap > 0 and logs[0] > logs[1]):
                return None
            liquid, vapour = np.exp(logs).tolist()
            shift = (vapour * (g_liq - g_vap) - liquid * z_liq + vapour * z_vap) / (liquid - vapour)
            step = np.array([shift / k_liq, (shift + g_liq - g_vap) / k_vap])
            if (size := np.abs(step).max()) >= before / 2 and size < 1e-12 + 1e-12 / (
                k_liq * min(logs[0] - logs[1], 1)
            ):  # rounding
                return logs
            logs = logs + step
            before = size
        return None

    def _follow(self, width: float, ends: list[float]) -> tuple[CubicSpline, float]:
        times = [0.0]
        points = [np.full(2, self.critical_a)]
        slope = np.array([width, -width])
        stride = _STRIDE / 16
        while self.critical_b + times[-1] ** 2 < max(ends) and stride > _STRIDE / 100:
            if (found := self._equilibrium(t := times[-1] + stride, points[-1] + slope * stride)) is None:
                stride /= 2
            else:
                slope = (found - points[-1]) / stride
                stride = min(1.5 * stride, _STRIDE)
                times = [*times, t]
                points = [*points, found]
        if not (reached := [end for end in ends if end <= self.critical_b + times[-1] ** 2]):
            coldest = self._state.constants.temperature / math.exp(self.critical_b + times[-1] ** 2)
            raise ModelError(f"The equation of state of {self._name} has no saturation curve below {coldest:.5g} K.")
        return CubicSpline(times, points), max(reached)

    def _solved(self, times: Floats) -> Floats:
        rows = []
        for t in times.tolist():
            logs = self._guess(t)
            logs = found if t > 0 and (found := self._equilibrium(t, logs)) is not None else logs
            (_, h_liq, s_liq, *_, k_liq), (p, h_vap, s_vap, z, _, k_vap) = (
                self._phase(a, self.critical_b + t**2)[0].tolist() for a in logs
            )
            # How far the pressure of a metastable phase may go: about a third of the way to its spinodal.
            liquid, vapour = np.exp(logs).tolist()
            superheat = 0.03 * k_liq * (liquid - vapour) * p / (vapour * z)
            supersaturation = 0.06 * k_vap / z * (liquid - vapour) / (liquid + vapour)
            rows.append([*logs, math.log(p), h_liq, h_vap, s_liq, s_vap, superheat, supersaturation])
        return np.array(rows).T

    def _inverse(self) -> Callable[[Floats], Floats]:
        """t as a function of sqrt(ln(pc / p))."""
        t = ca.SX.sym("t")
        depth = math.log(self.critical_pressure) - self._at(t)["log_p"]
        function = ca.Function("depth", [t], [depth, ca.gradient(depth, t)]).map(_NODES.size)
        known = np.linspace(0, self._by_t.end, _NODES.size)
        depths = np.sqrt(np.abs(function(known[None])[0].full().ravel()))

        def inverse(wanted: Floats) -> Floats:
            times = np.interp(wanted, depths, known)
            for _ in range(8):
                values, slopes = (part.full().ravel() for part in function(times[None]))
                times -= np.divide(values - wanted**2, slopes, out=0 * times, where=wanted > 0)
            return np.where(wanted > 0, times, 0.0)[None]

        return inverse


def _clipped_root(x: ca.SX, most: float) -> ca.SX:
    return ca.sqrt(ca.fmin(ca.fmax(x, _NEAREST), most**2))
