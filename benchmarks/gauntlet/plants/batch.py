"""Plants that start with nothing in them."""

import math

import pyomo.environ as pyo

from benchmarks.gauntlet.plant import Limit, Plant, model


def fermenter() -> Plant:
    """A fed batch that starts without sugar, and must not gather too much of it."""

    def equations(X, S, V, feed, dX, dS, dV):
        growth = 0.4 * S / (0.5 + S)
        yield dX == growth * X - feed / V * X
        yield dS == -growth * X / 0.5 + feed / V * (100 - S)
        yield dV == feed

    def truth(X, S, V, feed):
        grown = 0.8 * X * S / (1 + 2 * S)
        return {"dX": grown - X * feed / V, "dS": (100 - S) * feed / V - 2 * grown, "dV": feed}

    m = model(equations, {"X": (1, 0), "S": (0, 0), "V": (1, 0.5)}, {"feed": (0, 0, 0.1)})
    return Plant(
        m,
        truth,
        sample_time=0.6,
        sizes={"X": 3, "S": 3, "V": 0.3},
        sensors=["X", "S", "V"],
        setpoints={"X": (3, 6, 30)},
        limit=Limit("S", "<=", 2),
        broken={"S": 3.5},
    )


def crystallizer() -> Plant:
    """A crystallizer started from a clear, saturated liquor, with fractional powers of the supersaturation."""

    def equations(s, crystals, feed, ds, dcrystals):
        yield ds == feed - s - s**1.5 * crystals
        yield dcrystals == 2 * s**2.5 - crystals

    def truth(s, crystals, feed):
        growth = s * math.sqrt(max(s, 0))
        return {"ds": feed - s - growth * crystals, "dcrystals": 2 * s * growth - crystals}

    m = model(equations, {"s": (0, 0), "crystals": (0, 0)}, {"feed": (0.5, 0, 4)})
    return Plant(
        m,
        truth,
        sample_time=0.4,
        sizes={"s": 1, "crystals": 1},
        sensors=["s", "crystals"],
        setpoints={"crystals": (1, 0.3, 5)},
        limit=Limit("s", "<=", 1),
        broken={"s": 2.5},
    )


def kettle() -> Plant:
    """An exothermic batch that is heated to start it, and quenched at the wanted conversion."""

    def equations(x, T, jacket, dx, dT):
        yield dx == 1.3e9 * pyo.exp(-8000 / T) * (1 - x)
        yield dT == (jacket - T) / 1.5 + 60 * dx

    def truth(x, T, jacket):
        rate = (1 - x) * 1.3e9 / math.exp(8000 / T)
        return {"dx": rate, "dT": 60 * rate + 2 * (jacket - T) / 3}

    m = model(equations, {"x": (0, 0, 1), "T": 295}, {"jacket": (295, 280, 380)})
    return Plant(
        m,
        truth,
        sample_time=1,
        sizes={"x": 0.6, "T": 50},
        sensors=["x", "T"],
        setpoints={"x": (0.45, 0.75, 1)},
        limit=Limit("T", "<=", 350),
        broken={"T": 365},
    )


def anaesthesia() -> Plant:
    """A drug's infusion with a sigmoid effect, which has no slope at the start."""

    def equations(blood, tissue, brain, dose, dblood, dtissue, dbrain):
        yield 10 * dblood == dose - 3 * blood - (blood - tissue)
        yield 20 * dtissue == blood - tissue
        yield dbrain == 0.5 * (blood - brain)

    def truth(blood, tissue, brain, dose):
        rates = {"dblood": (dose - 4 * blood + tissue) / 10, "dtissue": (blood - tissue) / 20}
        return {**rates, "dbrain": (blood - brain) / 2, "awake": 1600 / (16 + brain * brain)}

    m = model(
        equations,
        {"blood": (0, 0), "tissue": (0, 0), "brain": (0, 0)},
        {"dose": (0, 0, 60)},
        awake=lambda brain: 100 * (1 - brain**2 / (brain**2 + 4**2)),
    )
    return Plant(
        m,
        truth,
        sample_time=1,
        sizes={"blood": 6, "tissue": 2, "brain": 4, "awake": 50},
        sensors=["awake"],
        setpoints={"awake": (50, 70, 0)},
        limit=Limit("blood", "<=", 7),
        broken={"blood": 12, "brain": 4},
    )
