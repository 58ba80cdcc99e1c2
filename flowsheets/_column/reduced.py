"""Nagy's two simple models of the column: constant relative volatility and molar overflow, and the wave model.

`python -m flowsheets.fit_column` fits their parameters to the 164th-order model, and prints the tables below.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares

import pyomo_nmpc as nmpc
from flowsheets._column.data import CONDENSER, DOCS, EFFICIENCIES, FEED, FEED_TRAY, HOLDUPS
from flowsheets._scalar import Scalar

# The vapour flow is `vapour_share` of the boilup, and the feed adds `feed_quality` times its flow to the liquid.
# Order 42 keeps the plant's tray efficiencies; the wave model's volatilities stand for those too.
PARAMETERS = {
    42: {
        "alpha_reboiler": 2.65639,
        "alpha_stripping": 3.30905,
        "alpha_rectifying": 3.63963,
        "vapour_share": 1.01799,
        "feed_quality": 1.04708,
    },
    5: {
        "alpha_reboiler": 5.18642,
        "alpha_stripping": 3.17896,
        "alpha_rectifying": 1.90096,
        "vapour_share": 0.99525,
        "feed_quality": 1.03315,
        "plateau_stripping": 0.37117,
        "plateau_rectifying": 0.22147,
        "steepness_stripping": 0.37464,
        "steepness_rectifying": 0.27609,
    },
}
SECTIONS = {"stripping": range(1, FEED_TRAY), "rectifying": range(FEED_TRAY + 1, CONDENSER)}
_VESSELS = {0: "x_reboiler", FEED_TRAY: "x_feed_tray", CONDENSER: "x_condenser"}
_POSITIONS = {"stripping": 14.0, "rectifying": 28.0}


def _section(k: int) -> str:
    return "reboiler" if k == 0 else "stripping" if k <= FEED_TRAY else "rectifying"


def _wave(section: str, distance: Any, parameters: Mapping[str, Any], exp: Any) -> tuple[Any, Any]:
    """The mole fraction at a distance above the wave's inflection point, and its slope.

    The wave is a logistic curve of constant form, between a pure product and the section's plateau.
    """
    plateau = parameters[f"plateau_{section}"]
    steepness = parameters[f"steepness_{section}"]
    low, high = (0, plateau) if section == "stripping" else (plateau, 1)
    share = 1 / (1 + exp(-steepness * distance))
    return low + (high - low) * share, (high - low) * steepness * share * (1 - share)


def wave_states(profile: ArrayLike, parameters: Mapping[str, float]) -> pd.Series:
    """The least-squares fit of the wave model's five states to the 42 mole fractions."""
    try:
        x = np.asarray(profile, dtype=float)
    except TypeError, ValueError:
        raise nmpc.DataError("The profile must be the numbers x[0] to x[41], in this order.") from None
    if x.shape != (CONDENSER + 1,):
        raise nmpc.DataError(f"The profile must be the 42 numbers x[0] to x[41], but has the shape {x.shape}.")
    if (lost := np.flatnonzero(~np.isfinite(x))).size:
        raise nmpc.DataError(f"In the profile: x[{lost[0]}] is {x[lost[0]]}.")

    def position(section: str) -> float:
        trays = np.array(SECTIONS[section])
        fit = least_squares(
            lambda s: _wave(section, trays - s, parameters, np.exp)[0] - x[trays],
            _POSITIONS[section],
            lambda s: -_wave(section, trays - s, parameters, np.exp)[1][:, None],
            bounds=(-CONDENSER, 2 * CONDENSER),  # a flat profile has its wave at infinity
            gtol=1e-14,
            ftol=1e-14,
        )
        return fit.x[0]

    return pd.Series({name: x[k] for k, name in _VESSELS.items()} | {f"wave[{s}]": position(s) for s in SECTIONS})


def model(order: int) -> pyo.ConcreteModel:
    """Initial values are a rough profile, from which the steady state is found."""
    m = pyo.ConcreteModel(f"column of order {order}")
    m.t = ContinuousSet(bounds=(0, 30), doc="time, s")
    m.stages = pyo.RangeSet(0, CONDENSER)
    for name, value in PARAMETERS[order].items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name, value in {"reflux": 0.0283, "boilup": 0.049, **FEED}.items():
        bounds = None if name in FEED else (0, None)
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=bounds, doc=DOCS[name]))
        m.component(name).fix()

    def y(t: float, k: int) -> Scalar:
        alpha = m.component(f"alpha_{_section(k)}")
        x = m.x[t, k]
        equilibrium = alpha * x / (1 + (alpha - 1) * x)
        efficiency = EFFICIENCIES[k]
        return equilibrium if order == 5 or k == 0 else efficiency * equilibrium + (1 - efficiency) * y(t, k - 1)

    def rising(t: float, k: int) -> Scalar:
        """The net flow of methanol from stage k to the one above."""
        added = m.feed[t] * (m.feed_quality if k < FEED_TRAY else 0)
        return vapour(t, k) * y(t, k) - (m.reflux[t] + added) * m.x[t, k + 1]

    def vapour(t: float, k: int) -> Scalar:
        return m.vapour_share * m.boilup[t] + (0 if k < FEED_TRAY else (1 - m.feed_quality) * m.feed[t])

    def gain(t: float, first: int, last: int) -> Scalar:
        """The methanol that accumulates on the stages from `first` to `last`."""
        distillate = vapour(t, CONDENSER) - m.reflux[t]
        below = -(m.feed[t] - distillate) * m.x[t, 0] if first == 0 else rising(t, first - 1)
        above = distillate * m.x[t, CONDENSER] if last == CONDENSER else rising(t, last)
        return below - above + (m.feed[t] * m.xF[t] if first <= FEED_TRAY <= last else 0)

    rough = np.interp(range(CONDENSER + 1), [0, 7, 14, 20, 28, 34, 41], [0.001, 0.02, 0.17, 0.33, 0.69, 0.92, 0.99])
    if order == 42:
        m.x = pyo.Var(m.t, m.stages, bounds=(0, 1), initialize=lambda _m, _t, k: rough[k], doc=DOCS["x"])
        m.dx = DerivativeVar(m.x, wrt=m.t, initialize=0)
        m.methanol_balance = pyo.Constraint(
            m.t, m.stages, rule=lambda m, t, k: HOLDUPS[k] * m.dx[t, k] == gain(t, k, k)
        )
        return m

    for k, name in _VESSELS.items():
        m.add_component(name, pyo.Var(m.t, initialize=rough[k], doc=DOCS["x"]))
        m.add_component(f"d{name}", DerivativeVar(m.component(name), initialize=0))
    m.sections = pyo.Set(initialize=list(SECTIONS))
    m.wave = pyo.Var(m.t, m.sections, initialize=lambda _m, _t, s: _POSITIONS[s], doc="inflection point, tray")
    m.dwave = DerivativeVar(m.wave, wrt=m.t, initialize=0)

    def shape(t: float, k: int) -> tuple[Scalar, Scalar]:
        parameters = {name: m.component(name) for name in PARAMETERS[order]}
        return _wave(_section(k), k - m.wave[t, _section(k)], parameters, pyo.exp)

    @m.Expression(m.t, m.stages, doc=DOCS["x"])
    def x(m: pyo.Block, t: float, k: int) -> object:
        return m.component(_VESSELS[k])[t] if k in _VESSELS else shape(t, k)[0]

    @m.Constraint(m.t, list(_VESSELS))
    def vessel_balance(m: pyo.Block, t: float, k: int) -> object:
        return HOLDUPS[k] * m.component(f"d{_VESSELS[k]}")[t] == gain(t, k, k)

    @m.Constraint(m.t, m.sections)
    def section_balance(m: pyo.Block, t: float, section: str) -> object:
        trays = SECTIONS[section]  # methanol that gathers pushes the wave down
        return -sum(HOLDUPS[k] * shape(t, k)[1] for k in trays) * m.dwave[t, section] == gain(t, trays[0], trays[-1])

    return m
