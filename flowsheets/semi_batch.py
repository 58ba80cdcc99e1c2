"""An exothermic semi-batch reactor: B is dosed into a charge of A, A + B -> C, and the product decays, C -> D.

Manenti et al. (2009) give no equations for their batch, so the model and its numbers are ours.
Units: min, kmol, m3, MJ, °C.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from flowsheets._scalar import Scalar

__all__ = ["CHARGE", "DOSE", "build"]

CHARGE = 10.0  # kmol of A at the start
DOSE = 9.5  # kmol of B in the recipe
START_VOLUME = 3.0  # m3
MOLAR_VOLUME = 0.1  # m3 of feed per kmol of B
HEAT_OF_REACTION = 110.0  # MJ/kmol; the decay gives no heat
HEAT_CAPACITY = 2.0  # MJ/(m3 K)
WALL = 0.1  # MJ/(min K) per m3 of liquid, as the wetted area grows with it
AMBIENT = 25.0


def _arrhenius(at_60: float, kelvins: float, T: Scalar) -> Scalar:
    return at_60 * pyo.exp(kelvins * (1 / 333.15 - 1 / (T + 273.15)))


def build() -> pyo.ConcreteModel:
    """The reactor, charged and cold.

    States `dosed`, `nB`, `nC` and `T`; inputs `feed` and `TJ`; disturbance `activity`; parameter `heat`. Outputs:
    `nA`, `nD`, `volume`, and `T_failure`, which the batch would reach if the feed stopped and the cooling failed now.
    Inputs and disturbances are fixed.
    """
    m = pyo.ConcreteModel("semi-batch reactor")
    m.t = ContinuousSet(bounds=(0, 5), doc="time, min")
    m.dosed = pyo.Var(m.t, initialize=0.0, doc="B that has been fed, kmol")
    m.nB = pyo.Var(m.t, initialize=0.0, doc="B that has not reacted, kmol")
    m.nC = pyo.Var(m.t, initialize=0.0, doc="product, kmol")
    m.T = pyo.Var(m.t, initialize=AMBIENT, doc="temperature, °C")
    m.feed = pyo.Var(m.t, initialize=0.0, bounds=(0, 0.25), doc="B, kmol/min")
    m.TJ = pyo.Var(m.t, initialize=AMBIENT, bounds=(15, 110), doc="jacket temperature, °C")
    m.activity = pyo.Var(m.t, initialize=1.0, doc="of the catalyst")
    m.heat = pyo.Param(initialize=HEAT_OF_REACTION, mutable=True, doc="of reaction, MJ/kmol")
    for given in (m.feed, m.TJ, m.activity):
        given.fix()
    m.ddosed, m.dnB, m.dnC, m.dT = (DerivativeVar(v, initialize=0) for v in (m.dosed, m.nB, m.nC, m.T))

    m.volume = pyo.Expression(m.t, rule=lambda m, t: START_VOLUME + MOLAR_VOLUME * m.dosed[t], doc="m3")
    m.nA = pyo.Expression(m.t, rule=lambda m, t: CHARGE - m.dosed[t] + m.nB[t], doc="A, kmol")
    m.nD = pyo.Expression(m.t, rule=lambda m, t: m.dosed[t] - m.nB[t] - m.nC[t], doc="by-product, kmol")

    @m.Expression(m.t, doc="after a cooling failure, °C")
    def T_failure(m: pyo.Block, t: float) -> object:
        return m.T[t] + m.heat * m.nB[t] / (HEAT_CAPACITY * m.volume[t])  # A is in excess

    @m.Expression(m.t, doc="kmol/min")
    def reaction(m: pyo.Block, t: float) -> object:
        return m.activity[t] * _arrhenius(0.03, 6000, m.T[t]) * m.nA[t] * m.nB[t] / m.volume[t]

    m.dosing = pyo.Constraint(m.t, rule=lambda m, t: m.ddosed[t] == m.feed[t])
    m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dnB[t] == m.feed[t] - m.reaction[t])

    @m.Constraint(m.t)
    def balance_C(m: pyo.Block, t: float) -> object:
        return m.dnC[t] == m.reaction[t] - _arrhenius(4e-5, 11000, m.T[t]) * m.nC[t]

    @m.Constraint(m.t)
    def energy(m: pyo.Block, t: float) -> object:
        cold_feed = HEAT_CAPACITY * MOLAR_VOLUME * m.feed[t] * (AMBIENT - m.T[t])
        gain = m.heat * m.reaction[t] + WALL * m.volume[t] * (m.TJ[t] - m.T[t]) + cold_feed
        return HEAT_CAPACITY * m.volume[t] * m.dT[t] == gain

    return m
