"""The 40-tray methanol / n-propanol column of Nagy et al. (2000) and Diehl et al. (2002).

Stage 0 is the reboiler, 1..40 are trays and 41 is the total condenser. Units: s, mol, K, Pa, J, W, l.
The papers give the structure but no constants, so results compare with theirs in kind, not by digits.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from flowsheets._column import mixture, reduced
from flowsheets._column.data import CONDENSER_HOLDUP, DOCS, EFFICIENCIES, FEED, REBOILER_HOLDUP, TRAY_HOLDUP, TRAYS
from flowsheets._scalar import Scalar
from flowsheets._steady import assign

__all__ = ["build", "fit_wave"]

FEED_ENTHALPY = 9081.3
NOMINAL_TEMPERATURES = {14: 361.15, 28: 343.15}
INPUTS = {**dict.fromkeys((5, 42, 164), ("reflux", "boilup")), 204: ("reflux", "heat")}


def build(order: int = 204, *, trays: int = TRAYS) -> pyo.ConcreteModel:
    """The column at its nominal steady state, T[14] = 88 °C and T[28] = 70 °C.

    Variables `x`, `T`, `L`, `V` and `n` are indexed by time and stage. The disturbances are `feed` and `xF`.
    They and the inputs are fixed, so whichever a System does not declare stays constant.

    Args:
        order: 164 has constant tray holdups, and the inputs `reflux` and `boilup`. 204 adds the holdups as
            states, with flow over a weir; its inputs are `reflux` and `heat`. 42 and 5 are fitted to 164, have its
            inputs and no temperatures, and rest at its `x[14]` and `x[28]`. 42 has constant relative volatility
            and molar overflow. 5 is the wave model: its states are `x_reboiler`, `x_feed_tray`, `x_condenser`,
            `wave[stripping]` and `wave[rectifying]`, and `x` is an output.
        trays: A multiple of 40, for the orders 164 and 204. Each of the papers' trays is replaced by several that
            share its efficiency and pressure drop, so the model grows and the separation stays similar.
    """
    if order not in INPUTS:
        raise nmpc.DataError(f"The column's order must be 5, 42, 164 or 204, not {order!r}.")
    if not isinstance(trays, int) or trays < TRAYS or trays % TRAYS or (trays > TRAYS and order in reduced.PARAMETERS):
        raise nmpc.DataError(f"`trays` must be 40, or a multiple of it for the orders 164 and 204, not {trays!r}.")
    m = _model(order, trays)
    assign(m, _nominal_values(order, trays))
    return m


def fit_wave(profile: ArrayLike) -> pd.Series:
    """The states of the 5th-order model whose profile is nearest to a given one, by least squares.

    Args:
        profile: The mole fractions x[0] to x[41], in this order.
    """
    return reduced.wave_states(profile, reduced.PARAMETERS[5])


@functools.cache
def _nominal_values(order: int, trays: int) -> dict[str, float]:
    system = nmpc.System(_model(order, trays), inputs=INPUTS[order])
    if order in reduced.PARAMETERS:
        fix = {f"x[{k}]": _nominal_values(164, TRAYS)[f"x[{k}]"] for k in NOMINAL_TEMPERATURES}
    else:
        fix = {f"T[{k * trays // TRAYS}]": temperature for k, temperature in NOMINAL_TEMPERATURES.items()}
    return system.steady_state(fix=fix).to_dict()


def _variables(order: int, trays: int) -> pyo.ConcreteModel:
    """Initial values are a rough profile, from which the steady state is found."""
    m = pyo.ConcreteModel(f"column of order {order}")
    m.t = ContinuousSet(bounds=(0, 30), doc="time, s")
    m.stages = pyo.RangeSet(0, trays + 1)
    m.trays = pyo.RangeSet(1, trays)
    m.boiling = pyo.RangeSet(0, trays)

    def profile(*values: float) -> Any:
        return lambda _m, _t, k: float(np.interp(k * TRAYS / trays, [0, 7, 14, 20, 28, 34, 41], values))

    m.x = pyo.Var(m.t, m.stages, bounds=(0, 1), initialize=profile(0.001, 0.02, 0.17, 0.33, 0.69, 0.92, 0.99))
    m.T = pyo.Var(m.t, m.stages, bounds=(300, 400), initialize=profile(371, 369, 361, 354, 343, 338, 336))
    m.L = pyo.Var(m.t, m.trays, bounds=(0, None), initialize=lambda _m, _t, k: 0.087 if k <= trays // 2 else 0.028)
    m.V = pyo.Var(m.t, m.trays, bounds=(0, None), initialize=0.047)
    m.dx = DerivativeVar(m.x, wrt=m.t, initialize=0)
    m.reflux = pyo.Var(m.t, bounds=(0, None), initialize=0.028)
    m.feed = pyo.Var(m.t, initialize=FEED["feed"])
    m.xF = pyo.Var(m.t, initialize=FEED["xF"])
    if order == 164:
        m.boilup = pyo.Var(m.t, bounds=(0, None), initialize=0.049)
    else:
        m.heat = pyo.Var(m.t, bounds=(0, None), initialize=1970.0)
        m.n = pyo.Var(m.t, m.trays, bounds=(0, None), initialize=profile(3.2, 3.2, 3.6, 3.9, 3.6, 4.2, 4.5))
        m.dn = DerivativeVar(m.n, wrt=m.t, initialize=0)
    for name in (*INPUTS[order], "feed", "xF"):
        m.component(name).fix()
    for var in m.component_objects(pyo.Var):
        var.doc = DOCS[var.name]
    return m


def _model(order: int, trays: int) -> pyo.ConcreteModel:
    if order in reduced.PARAMETERS:
        return reduced.model(order)
    m = _variables(order, trays)
    feed_tray = trays // 2
    condenser = trays + 1
    split = trays // TRAYS

    def pressure(k: int) -> float:
        above = min(condenser - k, condenser - feed_tray)
        below = max(feed_tray - k, 0)
        return 93900 + (190 * above + 250 * below) / split

    @m.Expression(m.t, m.boiling)
    def y(m: pyo.Block, t: float, k: int) -> object:
        equilibrium = m.x[t, k] * mixture.METHANOL.vapour_pressure(m.T[t, k]) / pressure(k)
        if k == 0:
            return equilibrium
        efficiency = EFFICIENCIES[(k - 1) // split + 1] / split
        return efficiency * equilibrium + (1 - efficiency) * m.y[t, k - 1]

    def h(t: float, k: int) -> Scalar:
        return mixture.liquid_enthalpy(m.x[t, k], m.T[t, k])

    def H(t: float, k: int) -> Scalar:
        return mixture.vapour_enthalpy(m.y[t, k], m.T[t, k], pressure(k))

    def dh(t: float, k: int) -> Scalar:
        return mixture.enthalpy_slope(m.x[t, k], m.T[t, k]) * m.dx[t, k]

    if order == 204:

        @m.Expression(m.t)
        def boilup(m: pyo.Block, t: float) -> object:
            net_heat = m.heat[t] + m.L[t, 1] * (h(t, 1) - h(t, 0)) - REBOILER_HOLDUP * dh(t, 0)
            return net_heat / (H(t, 0) - h(t, 0))

        @m.Constraint(m.t, m.trays)
        def weir(m: pyo.Block, t: float, k: int) -> object:
            v = mixture.molar_volume(m.x[t, k], m.T[t, k])
            return m.L[t, k] * v == 0.166 * (m.n[t, k] * v - 0.155) ** 1.5

    def holdup(t: float, k: int) -> Scalar:
        return m.n[t, k] if order == 204 else TRAY_HOLDUP

    def inflows(t: float, k: int) -> tuple[Scalar, Scalar, Scalar]:
        """The vapour from below, the liquid from above, and the feed."""
        vapour = m.boilup[t] if k == 1 else m.V[t, k - 1]
        liquid = m.reflux[t] if k == trays else m.L[t, k + 1]
        return vapour, liquid, m.feed[t] if k == feed_tray else 0

    @m.Constraint(m.t, m.stages)
    def bubble_point(m: pyo.Block, t: float, k: int) -> object:
        return mixture.bubble_pressure(m.x[t, k], m.T[t, k]) == pressure(k)

    @m.Constraint(m.t, m.trays)
    def total_balance(m: pyo.Block, t: float, k: int) -> object:
        return (m.dn[t, k] if order == 204 else 0) == sum(inflows(t, k)) - m.V[t, k] - m.L[t, k]

    @m.Constraint(m.t, m.stages)
    def methanol_balance(m: pyo.Block, t: float, k: int) -> object:
        x = m.x[t, k]
        if k == 0:
            change = m.L[t, 1] * (m.x[t, 1] - x) - m.boilup[t] * (m.y[t, 0] - x)
            return REBOILER_HOLDUP * m.dx[t, 0] == change
        if k == condenser:
            return CONDENSER_HOLDUP * m.dx[t, k] == m.V[t, trays] * (m.y[t, trays] - x)
        vapour, liquid, feed = inflows(t, k)
        gain = vapour * (m.y[t, k - 1] - x) + liquid * (m.x[t, k + 1] - x) + feed * (m.xF[t] - x)
        return holdup(t, k) * m.dx[t, k] == gain - m.V[t, k] * (m.y[t, k] - x)

    @m.Constraint(m.t, m.trays)
    def energy_balance(m: pyo.Block, t: float, k: int) -> object:
        enthalpy = h(t, k)
        vapour, liquid, feed = inflows(t, k)
        gain = vapour * (H(t, k - 1) - enthalpy) + liquid * (h(t, k + 1) - enthalpy) + feed * (FEED_ENTHALPY - enthalpy)
        return holdup(t, k) * dh(t, k) == gain - m.V[t, k] * (H(t, k) - enthalpy)

    return m
