"""The density of one phase at a given pressure and temperature."""

import math

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.fluids.energy import EquationOfState
from pyomo_nmpc.fluids.saturation import Saturation
from pyomo_nmpc.fluids.solving import STEPS, at_no_step, doubling, guessed, inverted
from pyomo_nmpc.solvers.symbolic.routines import ORDER, Routine

_NEWTON_STEPS = 4
_LONGEST_STEP = 0.2  # of Newton's method, in the density's logarithm
_SETTLED = 1e-6  # the last step, if it has converged


def density_routine(label: str, state: EquationOfState, curve: Saturation, hottest: float, most: float) -> Routine:
    """(p, tau, 1 for vapour or 0 for liquid) -> delta; NaN beyond the pressure `most` or the log of tau `hottest`.

    Above the critical temperature there is one phase. The guess is tabulated over the distance from the saturation
    curve, which the critical isochore continues.
    """
    pressure, tau, vapour = arguments = [ca.SX.sym(name) for name in ("p", "tau", "vapour")]
    b = ca.log(tau)
    logs = ca.SX.sym("b")
    saturated = curve.at_temperature(logs)
    hot = logs < curve.critical_b
    isochore = state.near(ca.SX(curve.critical_a), logs, 1).p()
    sides = ca.if_else(hot, curve.critical_a, ca.vertcat(saturated["a_liq"], saturated["a_vap"]))
    border = ca.Function("border", [logs], [ca.if_else(hot, isochore, ca.exp(saturated["log_p"])), sides])
    temperatures = [doubling(1e-6, 0.05, abs(end - curve.critical_b)) for end in (hottest, curve.last_b)]
    grids = curve.critical_b + np.append(-temperatures[0][:0:-1], temperatures[1]), doubling(1e-7, math.inf, 3e4)
    table = _tabulated(state, curve, border, grids)

    between, sides = border(b)
    side = ca.if_else(b < curve.critical_b, pressure < between, vapour)
    distance = ca.if_else(side, ca.log(between / pressure), (pressure - between) / curve.critical_pressure)
    a = ca.if_else(side, sides[1], sides[0]) + guessed(grids, table[None], b, distance, side)[0]
    for _ in range(_NEWTON_STEPS):
        a += _step(at_no_step(state.near(a, b, 2, STEPS).p(), 1), pressure)
    series = at_no_step(ca.vertcat(state.near(a, b, ORDER + 1, STEPS).p(), tau * ca.exp(STEPS[1])), ORDER)
    last = _step({powers: values[0] for powers, values in series.items()}, pressure)
    settled = ca.logic_or(ca.fabs(last) < _SETTLED, ca.fabs(series[0, 0][0] / pressure - 1) < _SETTLED / 10)
    inside = (b >= hottest) * (b <= curve.last_b + 1e-12) * (pressure > 0) * (pressure <= most)
    found = inverted(series, ca.vertcat(a + last, b), settled * inside)
    return Routine(label, arguments, {powers: values[0] for powers, values in found.items()})


def _step(series: dict[tuple[int, ...], ca.SX], pressure: ca.SX) -> ca.SX:
    """The slope vanishes at the critical point."""
    step = (pressure - series[0, 0]) / ca.fmax(series[1, 0], 1e-9 * pressure)
    return ca.fmin(ca.fmax(step, -_LONGEST_STEP), _LONGEST_STEP)


def _tabulated(state: EquationOfState, curve: Saturation, border: ca.Function, grids: tuple[Floats, Floats]) -> Floats:
    """The change of a from the border [side, b, distance], by walking along each isotherm."""
    a = ca.SX.sym("a")
    b = ca.SX.sym("b")
    walks = np.geomspace(1e-9, 2.5, 30), -np.geomspace(1e-9, 60, 30)
    walks = np.union1d(walks[0], np.arange(0.02, 2.5, 0.02)), -np.union1d(-walks[1], np.arange(0.04, 4, 0.04))
    pressure = ca.Function("p", [a, b], [state.near(a, b, 1).p()])
    table = np.zeros((2, *map(len, grids)))
    for i, log_tau in enumerate(grids[0].tolist()):
        between, sides = (part.full().ravel() for part in border(log_tau))
        for side, walk in enumerate(walks):
            values = pressure((sides[side] + walk)[None], log_tau).full().ravel()
            with np.errstate(all="ignore"):
                distances = np.log(between / values) if side else (values - between) / curve.critical_pressure
            # Rounding blurs the first steps, and an equation may turn back where no fluid is.
            useful = distances > grids[1][1] / 4
            useful &= np.cumsum(useful & (distances < np.fmax.accumulate(distances))) == 0
            table[side, i] = np.interp(grids[1], np.append(0, distances[useful]), np.append(0, walk[useful]))
    return table
