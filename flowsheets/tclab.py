"""A lab of two heaters side by side, each with a thermometer on it, as on the Temperature Control Lab's board.

A heater warms by its own power, and loses heat to the other heater and to its surroundings, which slowly warm up.
Its thermometer follows it with a lag. Time is in seconds, temperatures in °C, and power in per cent.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from flowsheets._scalar import Scalar

__all__ = ["build"]

BOARD_TIME = 600.0  # s; a test of ten minutes cannot tell it from `warming`
PARAMETERS = {
    "gain1": (0.5, "heater 1's rise per unit of its power, K/%"),
    "gain2": (0.5, "heater 2's rise per unit of its power, K/%"),
    "cooling": (100.0, "time constant of the loss to the surroundings, s"),
    "coupling": (0.5, "conductance between the heaters, over that to the surroundings"),
    "lag": (10.0, "time constant of the thermometers, s"),
    "warming": (0.3, "the surroundings' final rise, over the heaters' mean one"),
}


def build(room: float = 21.0) -> pyo.ConcreteModel:
    """The lab, cold, with rough guesses of its parameters.

    States `H1`, `H2` (the heaters), `T1`, `T2` (their thermometers) and `board`; inputs `Q1`, `Q2`; disturbances
    `room1`, `room2`; parameters `gain1`, `gain2`, `cooling`, `coupling`, `lag`, `warming`.

    Args:
        room: What the thermometers show with the heaters off. Each has a value of its own, which takes up its bias.
    """
    m = pyo.ConcreteModel("two heaters")
    m.t = ContinuousSet(bounds=(0, 1), doc="time, s")
    for name, (value, doc) in PARAMETERS.items():
        m.add_component(name, pyo.Var(initialize=value, bounds=(0, None), doc=doc))
        m.component(name).fix()
    for i in (1, 2):
        m.add_component(f"Q{i}", pyo.Var(m.t, initialize=0, bounds=(0, 100), doc=f"power of heater {i}, %"))
        for name, doc in (
            (f"H{i}", f"heater {i}"),
            (f"T{i}", f"thermometer {i}"),
            (f"room{i}", f"room, by thermometer {i}"),
        ):
            m.add_component(name, pyo.Var(m.t, initialize=room, doc=f"{doc}, °C"))
        for name in (f"Q{i}", f"room{i}"):
            m.component(name).fix()
    m.board = pyo.Var(m.t, initialize=0, doc="rise of the surroundings, K")
    m.dH1, m.dH2, m.dT1, m.dT2, m.dboard = (DerivativeVar(state) for state in (m.H1, m.H2, m.T1, m.T2, m.board))

    def rise(i: int, t: float) -> Scalar:
        return m.component(f"H{i}")[t] - m.component(f"room{i}")[t]

    @m.Constraint(m.t, [1, 2])
    def heater(m: pyo.Block, t: float, i: int) -> object:
        power = m.component(f"gain{i}") * m.component(f"Q{i}")[t]
        loss = rise(i, t) - m.board[t] + m.coupling * (rise(i, t) - rise(3 - i, t))
        return m.cooling * m.component(f"dH{i}")[t] == power - loss

    @m.Constraint(m.t)
    def surroundings(m: pyo.Block, t: float) -> object:
        return BOARD_TIME * m.dboard[t] == m.warming * (rise(1, t) + rise(2, t)) / 2 - m.board[t]

    @m.Constraint(m.t, [1, 2])
    def thermometer(m: pyo.Block, t: float, i: int) -> object:
        return m.lag * m.component(f"dT{i}")[t] == m.component(f"H{i}")[t] - m.component(f"T{i}")[t]

    @m.Constraint([1, 2], ["H", "T"])
    def starts_cold(m: pyo.Block, i: int, part: str) -> object:
        return m.component(f"{part}{i}")[0] == m.component(f"room{i}")[0]

    return m
