"""The last two reactors of a PET plant: the intermediate polymerizer `IP` and the high polymerizer `HP`.

This is not the model of Manenti et al. (2009), whose paper gives no equations. The two rate constants are those of
Yoon and Park (1994). All other numbers are ours, of a plausible size and fitted to no plant.

Each reactor is a row of mixed cells. Two chain ends join and give off glycol, reversibly; a link breaks into two ends.
All ends react alike. Glycol leaves the melt much faster than the melt moves, so it is algebraic.
Units: min, kg, mol/kg, Pa, K, dl/g.
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from flowsheets._scalar import Scalar
from flowsheets._steady import assign

__all__ = ["build"]

CELLS = {"IP": (1, 2), "HP": (3, 4, 5, 6)}
REACTOR = {k: reactor for reactor, cells in CELLS.items() for k in cells}
HOLDUP = {"IP": 1500.0, "HP": 2000.0}  # kg per cell
TEMPERATURE = {"IP": 545.0, "HP": 550.0}
HENRY = {"IP": 5e5, "HP": 6e5}  # Pa of glycol per mol/kg in the melt
PRESSURE = {"IP": (450.0, 150, 1200), "HP": (100.0, 20, 300)}  # nominal, least, most
TRANSFER = 10.0  # kLa, 1/min
EQUILIBRIUM = 0.5  # the constant of polycondensation
LINKS = 5.2  # mol/kg of diester groups
DENSITY = 1.18  # kg/l
GLYCOL_MASS = 0.062  # kg/mol
LEAK = 0.05  # kg/min of air into each reactor


def _arrhenius(factor: float, calories: float, k: int) -> float:
    return factor * math.exp(-calories / (1.987 * TEMPERATURE[REACTOR[k]]))


def build() -> pyo.ConcreteModel:
    """The train at its steady state for an intrinsic viscosity of 0.60 dl/g.

    States `ends[1..6]`; inputs `P[IP]` and `P[HP]`; disturbances `feed`, `feed_ends`, the catalyst's `activity`, and
    the `grade` that is ordered. Outputs: `IV`, `vapour` and `outflow` of each reactor, the `deviation` of the product
    from the grade, and the `steam` of the vacuum ejectors. Inputs and disturbances are fixed.
    """
    m = pyo.ConcreteModel("PET polymerizers")
    m.t = ContinuousSet(bounds=(0, 5), doc="time, min")
    m.reactors = pyo.Set(initialize=list(CELLS))
    m.cells = pyo.Set(initialize=list(REACTOR))
    m.ends = pyo.Var(m.t, m.cells, initialize=0.15, bounds=(0.01, None), doc="chain ends, mol/kg")
    m.glycol = pyo.Var(m.t, m.cells, initialize=5e-4, doc="free glycol, mol/kg")
    m.melt = pyo.Var(m.t, m.cells, initialize=100.0, doc="flow out of the cell, kg/min")
    m.dends = DerivativeVar(m.ends, wrt=m.t, initialize=0)
    m.P = pyo.Var(
        m.t,
        m.reactors,
        initialize=lambda _m, _t, r: PRESSURE[r][0],
        bounds=lambda _m, _t, r: PRESSURE[r][1:],
        doc="pressure, Pa",
    )
    m.feed = pyo.Var(m.t, initialize=100.0, doc="prepolymer flow, kg/min")
    m.feed_ends = pyo.Var(m.t, initialize=0.35, doc="chain ends in the prepolymer, mol/kg")
    m.activity = pyo.Var(m.t, initialize=1.0, doc="of the catalyst")
    m.grade = pyo.Var(m.t, initialize=0.60, doc="ordered intrinsic viscosity, dl/g")
    for given in (m.P, m.feed, m.feed_ends, m.activity, m.grade):
        given.fix()

    def joining(t: float, k: int) -> Scalar:
        drive = m.ends[t, k] ** 2 - 4 * LINKS * m.glycol[t, k] / EQUILIBRIUM
        return m.activity[t] * _arrhenius(3.4e6, 18500, k) * DENSITY * drive

    def boiling(t: float, k: int) -> Scalar:
        """kg/min of glycol."""
        return GLYCOL_MASS * HOLDUP[REACTOR[k]] * joining(t, k)

    def inflow(t: float, k: int) -> tuple[Scalar, Scalar]:
        return (m.feed[t], m.feed_ends[t]) if k == 1 else (m.melt[t, k - 1], m.ends[t, k - 1])

    @m.Constraint(m.t, m.cells)
    def mass_transfer(m: pyo.Block, t: float, k: int) -> object:
        return joining(t, k) == TRANSFER * (m.glycol[t, k] - m.P[t, REACTOR[k]] / HENRY[REACTOR[k]])

    @m.Constraint(m.t, m.cells)
    def mass_balance(m: pyo.Block, t: float, k: int) -> object:
        return m.melt[t, k] == inflow(t, k)[0] - boiling(t, k)

    @m.Constraint(m.t, m.cells)
    def end_balance(m: pyo.Block, t: float, k: int) -> object:
        flow, ends = inflow(t, k)
        carried = (flow * ends - m.melt[t, k] * m.ends[t, k]) / HOLDUP[REACTOR[k]]
        return m.dends[t, k] == carried - 2 * joining(t, k) + 2 * _arrhenius(1.3e11, 37800, k) * LINKS

    @m.Expression(m.t, m.reactors, doc="intrinsic viscosity, dl/g")
    def IV(m: pyo.Block, t: float, r: str) -> object:
        return 2.1e-4 * (2000 / m.ends[t, CELLS[r][-1]]) ** 0.82  # of the number-average molar mass in g/mol

    m.vapour = pyo.Expression(m.t, m.reactors, rule=lambda m, t, r: sum(boiling(t, k) for k in CELLS[r]), doc="kg/min")
    m.outflow = pyo.Expression(m.t, m.reactors, rule=lambda m, t, r: 1.0 * m.melt[t, CELLS[r][-1]], doc="kg/min")
    m.deviation = pyo.Expression(m.t, rule=lambda m, t: m.IV[t, "HP"] - m.grade[t], doc="dl/g")

    @m.Expression(m.t, doc="ejector steam, kg/min")
    def steam(m: pyo.Block, t: float) -> object:
        return sum(0.5 * (m.vapour[t, r] + LEAK) * (1e5 / m.P[t, r]) ** 0.4 for r in CELLS)

    assign(m, nmpc.System(m, inputs=["P[HP]"]).steady_state(fix={"deviation": 0}).to_dict())
    return m
