"""The density and temperature of one phase, from its pressure and its enthalpy, entropy or internal energy."""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.fluids.energy import EquationOfState, Local
from pyomo_nmpc.fluids.saturation import Saturation
from pyomo_nmpc.fluids.solving import STEPS, at_no_step, doubling, guessed, inverted, newton_step
from pyomo_nmpc.solvers.symbolic.routines import ORDER, Routine

_NEWTON_STEPS = 3
_SETTLED = 1e-6
_SHARES = np.union1d(np.geomspace(1e-6, 0.05, 12), np.linspace(0.05, 1, 24))  # of an isobar, from the dome on


def flash_routine(
    label: str,
    state: EquationOfState,
    curve: Saturation,
    basis: str,
    saturated: Routine,
    density: Routine,
    hottest: float,
    most: float,
) -> Routine:
    """(y, p, 1 for vapour or 0 for liquid, and y, delta and tau of that phase at saturation) -> delta, tau.

    y must lie outside of the two-phase region. Unlike the equation for the density at a given temperature, these two
    are regular at the critical point. Above its pressure, its own values serve as those at saturation.
    """
    given: Callable[[Local], ca.SX] = getattr(Local, basis)
    y, pressure, side, y_sat, delta_sat, tau_sat = arguments = ca.vertsplit(ca.SX.sym("x", 6))
    depths = [math.sqrt(abs(math.log(curve.critical_pressure / end))) for end in (most, curve.least_pressure)]
    rows = np.append(-doubling(0.02, 0.1, depths[0])[:0:-1], doubling(0.02, 0.15, depths[1]))
    distances, tables = _tabulated(state, curve, given, saturated, density, hottest, rows)

    # Below the end of the saturation curve, the vapour is nearly ideal.
    depth = ca.log(curve.critical_pressure / pressure)
    thinner = ca.fmax(ca.log(curve.least_pressure / pressure), 0)
    distance = (2 * side - 1) * (y - y_sat - (basis == "s") * state.constants.gas_constant * thinner)
    changes = guessed((rows, distances), tables, ca.sign(depth) * ca.sqrt(ca.fabs(depth)), distance, side)
    root = ca.log(ca.vertcat(delta_sat, tau_sat)) + ca.vertcat(changes[0] - thinner, changes[1])
    wanted = ca.vertcat(y, pressure)
    for order in (*[1] * _NEWTON_STEPS, ORDER):
        local = state.near(root[0], root[1], order + 1, STEPS)
        series = at_no_step(ca.vertcat(given(local), local.p()), order)
        root += (step := newton_step(series, wanted))
    inside = (root[1] >= hottest) * (root[1] <= curve.last_b + 0.02) * (pressure <= most)
    return Routine(label, arguments, inverted(series, root, inside * (ca.norm_1(step) < _SETTLED)))


def _tabulated(
    state: EquationOfState,
    curve: Saturation,
    given: Callable[[Local], ca.SX],
    saturated: Routine,
    density: Routine,
    hottest: float,
    rows: Floats,
) -> tuple[Floats, Floats]:
    """Distances of y from saturation, and the changes of a and b [which, side, row, distance] along each isobar."""
    pressure = ca.SX.sym("p")
    b = ca.SX.sym("b")
    side = ca.SX.sym("side")
    a = ca.log(density(pressure, ca.exp(b), side)[0])
    along = ca.Function("isobar", [pressure, b, side], [ca.vertcat(given(state.near(a, b, 1)), a, b)])
    dome = ca.Function("dome", [pressure], [ca.vertcat(*saturated(pressure))])
    walks: list[list[Floats]] = [[], []]
    for depth in rows.tolist():
        isobar = curve.critical_pressure * math.exp(-math.copysign(depth**2, depth)) * (1 - 1e-12 * np.sign(-depth))
        tau, *deltas, y_liq, y_vap = dome(isobar).full().ravel().tolist()
        phases = [
            along(isobar, (math.log(tau) + (end - math.log(tau)) * _SHARES)[None], vapour).full()
            for vapour, end in enumerate((curve.last_b, hottest + 1e-12))
        ]
        for vapour, y_sat in enumerate((y_liq, y_vap)):
            start = np.array([[y_sat], [math.log(deltas[vapour])], [math.log(tau)]])
            walk = np.hstack(phases if depth < 0 else [start, phases[vapour]]) - start
            walk[0] *= 2 * vapour - 1
            walk = walk[:, np.isfinite(walk[0])]
            walks[vapour].append(walk[:, np.argsort(walk[0])])
    liquid = np.median([walk[0, -1] for walk in walks[0]])
    most = max(walk[0, -1] for of_phase in walks for walk in of_phase)
    distances = doubling(liquid / 200, liquid / 14, liquid)
    distances = np.append(distances[:-1], np.geomspace(liquid, most, 18))
    tables = [[[_continued(distances, walk[0], walk[k]) for walk in of_phase] for of_phase in walks] for k in (1, 2)]
    return distances, np.array(tables)


def _continued(x: Floats, points: Floats, values: Floats) -> Floats:
    """A cell of the table that is partly beyond the fluid's range must still be right within it."""
    slope = (values[-1] - values[-2]) / (points[-1] - points[-2]) if points[-1] > points[-2] else 0.0
    return np.interp(x, points, values) + slope * np.maximum(x - points[-1], 0)
