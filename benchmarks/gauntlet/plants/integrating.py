"""Plants that integrate, that first answer the wrong way, or that have several inputs."""

import math

import pyomo.environ as pyo

from benchmarks.gauntlet.plant import Limit, Plant, model


def sphere() -> Plant:
    """A spherical tank with a pumped outflow, whose level races near the top."""

    def equations(level, pump, dlevel):
        yield math.pi * level * (2 - level) * dlevel == 0.5 - pump

    def truth(level, pump):
        return {"dlevel": (0.5 - pump) / (math.pi * (1 - (level - 1) ** 2))}

    m = model(equations, {"level": (0.6, 0.05, 1.99)}, {"pump": (0.5, 0, 0.9)})
    return Plant(
        m,
        truth,
        sample_time=1,
        sizes={"level": 1},
        sensors=["level"],
        setpoints={"level": (1.4, 0.7, 2.5)},
        limit=Limit("level", "<=", 1.7),
        broken={"level": 1.95},
    )


def ship() -> Plant:
    """A ship's heading, with cubic damping and a limit on the unmeasured rate of turn."""

    def equations(r, rudder, dheading, dr):
        yield dheading == r
        yield 20 * dr + r + 500 * r**3 == 0.08 * rudder

    def truth(heading, r, rudder):
        return {"dheading": r, "dr": 0.004 * rudder - r / 20 - 25 * r**3}

    m = model(equations, {"heading": 0, "r": 0}, {"rudder": (0, -0.6, 0.6)})
    return Plant(
        m,
        truth,
        sample_time=5,
        sizes={"heading": 0.4, "r": 0.03},
        sensors=["heading"],
        setpoints={"heading": (0.3, 0, 3)},
        limit=Limit("r", "<=", 0.02),
        broken={"r": 0.045},
    )


def steam_drum() -> Plant:
    """A boiler's drum, whose level shrinks at first when more cold water is fed."""
    # The limit is on the water: from a limit on the level, no move leads down without first breaking it.

    def equations(bubbles, feed, dwater, dbubbles):
        yield 50 * dwater == feed - 10
        yield 8 * dbubbles == 25 / feed - bubbles

    def truth(water, bubbles, feed):
        return {"dwater": feed / 50 - 0.2, "dbubbles": 3.125 / feed - bubbles / 8, "level": water + bubbles - 7.5}

    m = model(
        equations,
        {"water": 5, "bubbles": 2.5},
        {"feed": (10, 6, 16)},
        level=lambda water, bubbles: water + bubbles - 7.5,
    )
    return Plant(
        m,
        truth,
        sample_time=4,
        sizes={"water": 1, "bubbles": 1, "level": 1},
        sensors=["level"],
        setpoints={"level": (0.3, -0.2, 1.5)},
        limit=Limit("water", "<=", 5.6),
        broken={"water": 6.2},
        horizon=12,
    )


def water_turbine() -> Plant:
    """A turbine behind a penstock, whose power drops at first when its gate opens."""

    def equations(flow, gate, demand, head, dflow, dgate):
        yield flow == gate * pyo.sqrt(head)
        yield dflow == 1 - head
        yield 0.3 * dgate == demand - gate

    def truth(flow, gate, demand):
        head = (flow / gate) ** 2
        return {"dflow": 1 - head, "dgate": (demand - gate) / 0.3, "head": head, "power": flow**3 / gate**2}

    m = model(
        equations,
        {"flow": 0.7, "gate": 0.7},
        {"demand": (0.7, 0.2, 1.3)},
        {"head": (1, 0)},
        power=lambda flow, head: flow * head,
    )
    return Plant(
        m,
        truth,
        sample_time=0.4,
        sizes={"flow": 0.4, "gate": 0.4, "power": 0.4},
        sensors=["power", "gate"],
        setpoints={"power": (0.9, 0.6, 1.3)},
        limit=Limit("flow", "<=", 1),
        broken={"flow": 1.25, "gate": 1.25},
        horizon=12,
    )


def blender() -> Plant:
    """A tank in which hot water, cold water and brine set the level, the temperature and the salt."""

    def equations(V, T, c, hot, cold, brine, dV, dT, dc):
        yield dV == hot + cold + brine - 1
        yield V * dT + T * dV == 80 * hot + 10 * cold + 20 * brine - T
        yield V * dc + c * dV == 200 * brine - c

    def truth(V, T, c, hot, cold, brine):
        fed = hot + cold + brine
        return {
            "dV": fed - 1,
            "dT": (hot * (80 - T) + cold * (10 - T) + brine * (20 - T)) / V,
            "dc": (200 * brine - fed * c) / V,
        }

    m = model(
        equations,
        {"V": (2, 0.1), "T": 39, "c": (20, 0)},
        {"hot": (0.4, 0, 1), "cold": (0.5, 0, 1), "brine": (0.1, 0, 0.3)},
    )
    return Plant(
        m,
        truth,
        sample_time=0.5,
        sizes={"V": 1, "T": 20, "c": 20},
        sensors=["V", "T", "c"],
        setpoints={"V": (2.5, 1.8, 4), "T": (50, 30, 90), "c": (10, 30, 20)},
        limit=Limit("V", "<=", 3),
        broken={"V": 4},
    )


def drone() -> Plant:
    """A drone with two rotors in a plane, which must tilt to move sideways, below a ceiling."""

    def equations(vx, vz, tilt, w, left, right, dx, dz, dvx, dvz, dtilt, dw):
        yield from (dx == vx, dz == vz, dtilt == w)
        yield 0.5 * dvx == (left + right) * pyo.sin(tilt)
        yield 0.5 * dvz == (left + right) * pyo.cos(tilt) - 0.5 * 9.81
        yield 0.01 * dw == 0.1 * (left - right)

    def truth(x, z, vx, vz, tilt, w, left, right):
        lift = 2 * (left + right)
        rates = {"dvx": lift * math.sin(tilt), "dvz": lift * math.cos(tilt) - 9.81, "dw": 10 * (left - right)}
        return {"dx": vx, "dz": vz, "dtilt": w, **rates}

    m = model(
        equations,
        {"x": 0, "z": 1, "vx": 0, "vz": 0, "tilt": 0, "w": 0},
        {"left": (2.45, 0.5, 4), "right": (2.45, 0.5, 4)},
    )
    return Plant(
        m,
        truth,
        sample_time=0.15,
        sizes={"x": 1, "z": 1, "vx": 2, "vz": 2, "tilt": 0.5, "w": 3},
        sensors=["x", "z", "tilt"],
        setpoints={"x": (0.6, 0, 0.5), "z": (1.5, 1, 3)},
        limit=Limit("z", "<=", 2),
        broken={"z": 2.4},
    )
