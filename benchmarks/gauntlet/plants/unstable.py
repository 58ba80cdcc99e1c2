"""Plants that run away by themselves, and plants with several steady states."""

import math

import pyomo.environ as pyo

from benchmarks.gauntlet.plant import Limit, Plant, model


def levitation() -> Plant:
    """A steel ball that hangs below an electromagnet."""

    def equations(gap, v, current, dgap, dv):
        yield dgap == v
        yield 0.05 * dv == 0.05 * 9.81 - 4.905e-5 * current**2 / gap**2

    def truth(gap, v, current):
        return {"dgap": v, "dv": 9.81 * (1 - (0.01 * current / gap) ** 2)}

    m = model(equations, {"gap": (0.01, 0.001), "v": 0}, {"current": (1, 0, 2.5)})
    return Plant(
        m,
        truth,
        sample_time=0.01,
        sizes={"gap": 0.004, "v": 0.1},
        sensors=["gap"],
        setpoints={"gap": (0.012, 0.009, 0.003)},
        limit=Limit("gap", ">=", 0.007),
        broken={"gap": 0.005},
    )


def cart_pole() -> Plant:
    """An inverted pendulum on a cart that must not lean too far, written with its mass matrix."""

    def equations(v, angle, w, force, dx, dv, dangle, dw):
        yield dx == v
        yield dangle == w
        yield 1.2 * dv + 0.06 * pyo.cos(angle) * dw == force + 0.06 * w**2 * pyo.sin(angle)
        yield pyo.cos(angle) * dv + 0.3 * dw == 9.81 * pyo.sin(angle)

    def truth(x, v, angle, w, force):
        sin, cos = math.sin(angle), math.cos(angle)
        dv = (force + 0.2 * sin * (0.3 * w * w - 9.81 * cos)) / (1 + 0.2 * sin * sin)
        return {"dx": v, "dv": dv, "dangle": w, "dw": (9.81 * sin - cos * dv) / 0.3}

    m = model(equations, {"x": 0, "v": 0, "angle": 0, "w": 0}, {"force": (0, -10, 10)})
    return Plant(
        m,
        truth,
        sample_time=0.1,
        sizes={"x": 0.5, "v": 1, "angle": 0.5, "w": 2},
        sensors=["x", "angle"],
        setpoints={"x": (0.2, -0.1, 3), "angle": (0, 0, 0)},
        limit=Limit("angle", "<=", 0.15),
        broken={"angle": 0.25},
        horizon=12,
        hold=14,
    )


def compressor() -> Plant:
    """A compressor and its plenum, run on the side of the characteristic where it surges."""

    def equations(flow, rise, throttle, dflow, drise):
        yield dflow == 0.3 + 0.18 * (1 + 1.5 * (flow / 0.25 - 1) - 0.5 * (flow / 0.25 - 1) ** 3) - rise
        yield drise == flow - throttle * pyo.sqrt(rise)

    def truth(flow, rise, throttle):
        return {"dflow": 0.3 + 4.32 * flow**2 - 5.76 * flow**3 - rise, "drise": flow - throttle * math.sqrt(rise)}

    m = model(equations, {"flow": 0.6, "rise": (0.611, 0)}, {"throttle": (0.768, 0.2, 1.2)})
    return Plant(
        m,
        truth,
        sample_time=0.5,
        sizes={"flow": 0.25, "rise": 0.2},
        sensors=["flow", "rise"],
        setpoints={"flow": (0.42, 0.55, 0.1)},
        limit=Limit("flow", ">=", 0.35),
        broken={"flow": 0.28, "rise": 0.55},
    )


def swing_up() -> Plant:
    """A robot arm that is swung from hanging to upright, with a limit on its speed."""

    def equations(angle, w, torque, dangle, dw):
        yield dangle == w
        yield dw + 0.1 * w + 9.81 * pyo.sin(angle) == torque

    def truth(angle, w, torque):
        return {"dangle": w, "dw": torque - w / 10 - 9.81 * math.sin(angle)}

    m = model(equations, {"angle": 0, "w": 0}, {"torque": (0, -12, 12)})
    return Plant(
        m,
        truth,
        sample_time=0.2,
        sizes={"angle": 2, "w": 5},
        sensors=["angle"],
        setpoints={"angle": (math.pi, 2, 30)},
        limit=Limit("w", "<=", 4),
        broken={"w": 8},
    )


def exothermic() -> Plant:
    """A cooled exothermic reactor, held near the unstable one of its three steady states."""

    def equations(c, T, coolant, rate, dc, dT):
        yield rate == 7.2e10 * pyo.exp(-8750 / T) * c
        yield 100 * dc == 100 * (1 - c) - 100 * rate
        yield 23900 * dT == 23900 * (350 - T) + 5e6 * rate + 5e4 * (coolant - T)

    def truth(c, T, coolant):
        rate = c * 7.2e10 / math.exp(8750 / T)
        return {"dc": 1 - c - rate, "dT": 350 - T + (100 * rate + coolant - T) / 0.478, "rate": rate}

    m = model(equations, {"c": (0.5, 0), "T": 350}, {"coolant": (300, 240, 340)}, {"rate": 0.5})
    return Plant(
        m,
        truth,
        sample_time=0.05,
        sizes={"c": 0.3, "T": 20},
        sensors=["T"],
        setpoints={"T": (356, 344, 400)},
        limit=Limit("T", "<=", 360),
        broken={"c": 0.3, "T": 368},
    )


def chemostat() -> Plant:
    """A culture that its substrate inhibits, on the unstable branch next to washout."""

    def equations(X, S, D, growth, dX, dS):
        yield growth * (0.12 + S + 0.45 * S**2) == 0.53 * S
        yield dX == (growth - D) * X
        yield dS == D * (4 - S) - growth * X / 0.4

    def truth(X, S, D):
        growth = 0.53 * S / (0.12 + S * (1 + 0.45 * S))
        return {"dX": growth * X - D * X, "dS": 4 * D - D * S - 2.5 * growth * X, "growth": growth}

    m = model(equations, {"X": (1, 0), "S": (1.5, 0)}, {"D": (0.3, 0, 0.8)}, {"growth": 0.3})
    return Plant(
        m,
        truth,
        sample_time=0.7,
        sizes={"X": 0.6, "S": 1.5},
        sensors=["X", "S"],
        setpoints={"X": (1.25, 0.8, 0)},
        limit=Limit("S", "<=", 2.6),
        broken={"X": 0.4, "S": 3},
    )


def toggle_switch() -> Plant:
    """Two genes that repress each other, flipped from one stable state to the other and to the saddle between."""

    def equations(a, b, p, q, da, db):
        yield da == 3 / (1 + b**2) - (1 + p) * a
        yield db == 3 / (1 + a**2) - (1 + q) * b

    def truth(a, b, p, q):
        return {"da": 3 / (b * b + 1) - a - p * a, "db": 3 / (a * a + 1) - b - q * b}

    m = model(equations, {"a": (2.618, 0), "b": (0.382, 0)}, {"p": (0, 0, 2), "q": (0, 0, 2)})
    return Plant(
        m,
        truth,
        sample_time=0.5,
        sizes={"a": 2, "b": 2},
        sensors=["a", "b"],
        setpoints={"b": (2, 1.2, 4)},
        limit=Limit("a", ">=", 0.5),
        broken={"a": 0.1, "b": 2.9},
    )
