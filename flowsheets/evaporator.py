"""The forced-circulation evaporator of Newell and Lee, as given by Cao (2005).

Time is in minutes. Everything else keeps the paper's names and units: kg/min, %, °C, kPa, kW, m.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from flowsheets._steady import assign

__all__ = ["build", "equations"]

CIRCULATION = 50.0  # F3, kg/min
ACTUATOR_LAG = 0.5  # min
DISTURBANCE_LAG = 0.2  # min
STATES = {
    "L2": (1.0, "separator level, m"),
    "X2": (25.0, "product composition, %"),
    "P2": (50.5, "operating pressure, kPa"),
}
INPUTS = {
    "F2": (2.0, "product flow, kg/min"),
    "P100": (194.7, "steam pressure, kPa"),
    "F200": (208.0, "cooling water flow, kg/min"),
}
DISTURBANCES = {
    "F1": (10.0, "feed flow, kg/min"),
    "X1": (5.0, "feed composition, %"),
    "T1": (40.0, "feed temperature, °C"),
    "T200": (25.0, "cooling water temperature, °C"),
}
LIMITS = {"F2": (0, 4), "P100": (0, 400), "F200": (0, 400)}


def equations(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The paper's Appendix A: the rates of the states, and the other variables.

    Args:
        values: The states, inputs and disturbances by name, as numbers or as symbols of any kind.
    """
    X2, P2, F2, P100, F200 = (values[name] for name in ("X2", "P2", *INPUTS))
    F1, X1, T1, T200 = (values[name] for name in DISTURBANCES)
    T2 = 0.5616 * P2 + 0.3126 * X2 + 48.43
    T3 = 0.507 * P2 + 55.0
    T100 = 0.1538 * P100 + 90.0
    Q100 = 0.16 * (F1 + CIRCULATION) * (T100 - T2)
    F4 = (Q100 - 0.07 * F1 * (T2 - T1)) / 38.5
    warming = 13.68 * (T3 - T200) / (0.14 * F200 + 6.84)
    Q200 = 0.07 * F200 * warming
    F5 = Q200 / 38.5
    rates = {"L2": (F1 - F4 - F2) / 20, "X2": (F1 * X1 - F2 * X2) / 20, "P2": (F4 - F5) / 4}
    temperatures = {"T2": T2, "T3": T3, "T100": T100, "T201": T200 + warming}
    return rates, temperatures | {"Q100": Q100, "Q200": Q200, "F4": F4, "F5": F5, "F100": Q100 / 36.6}


def build(*, lags: bool = False) -> pyo.ConcreteModel:
    """The evaporator at its steady state with L2 = 1 m, X2 = 25 % and P2 = 50.5 kPa.

    States `L2`, `X2`, `P2`; inputs `F2`, `P100`, `F200`; disturbances `F1`, `X1`, `T1`, `T200`. The inputs and
    disturbances are fixed, so whichever a System does not declare stays constant.

    Args:
        lags: Let each input and disturbance act through a first-order lag, the state `actual[NAME]`, as in the
            paper's simulated plant.
    """
    point = nmpc.System(_model(lags=False), inputs=list(INPUTS)).steady_state(
        fix={name: value for name, (value, _) in STATES.items()}
    )
    m = _model(lags)
    assign(m, point.to_dict() | {f"actual[{name}]": value for name, value in point.items()})
    return m


def _model(lags: bool) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("evaporator")
    m.t = ContinuousSet(bounds=(0, 1), doc="time, min")
    given = INPUTS | DISTURBANCES
    for name, (value, doc) in (STATES | given).items():
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=LIMITS.get(name), doc=doc))
    for name in given:
        m.component(name).fix()
    m.dL2, m.dX2, m.dP2 = (DerivativeVar(m.component(name), initialize=0) for name in STATES)

    if lags:
        m.lagged = pyo.Set(initialize=list(given))
        m.actual = pyo.Var(m.t, m.lagged, initialize=lambda _m, _t, name: given[name][0], doc="after its lag")
        m.dactual = DerivativeVar(m.actual, wrt=m.t, initialize=0)

        @m.Constraint(m.t, m.lagged)
        def lag(m: pyo.Block, t: float, name: str) -> object:
            constant = ACTUATOR_LAG if name in INPUTS else DISTURBANCE_LAG
            return constant * m.dactual[t, name] == m.component(name)[t] - m.actual[t, name]

    def at(t: float) -> tuple[dict[str, Any], dict[str, Any]]:
        values = {name: m.component(name)[t] for name in STATES | given}
        return equations(values | {name: m.actual[t, name] for name in given if lags})

    for name in at(0)[1]:
        m.add_component(name, pyo.Expression(m.t, rule=lambda _m, t, name=name: at(t)[1][name]))
    m.balance = pyo.Constraint(m.t, list(STATES), rule=lambda m, t, x: m.component(f"d{x}")[t] == at(t)[0][x])
    return m
