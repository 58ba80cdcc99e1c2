"""Plants that are not smooth: tanks that run empty, and abs, min, max and Expr_if."""

import math

import pyomo.environ as pyo

from benchmarks.gauntlet.plant import Limit, Plant, model


def _root(level: float) -> float:
    return math.sqrt(max(level, 0))


def cascade() -> Plant:
    """Two tanks that start empty. The upper one runs empty again when the lower one is to fall."""

    def equations(upper, lower, feed, dupper, dlower):
        yield dupper == feed - pyo.sqrt(upper)
        yield dlower == pyo.sqrt(upper) - 0.6 * pyo.sqrt(lower)

    def truth(upper, lower, feed):
        return {"dupper": feed - _root(upper), "dlower": _root(upper) - 0.6 * _root(lower)}

    m = model(equations, {"upper": (0, 0), "lower": (0, 0)}, {"feed": (0, 0, 1.5)})
    return Plant(
        m,
        truth,
        sample_time=0.5,
        sizes={"upper": 1, "lower": 1},
        sensors=["upper", "lower"],
        setpoints={"lower": (1, 0.2, 3)},
        limit=Limit("upper", "<=", 0.8),
        broken={"upper": 1.6},
    )


def sump() -> Plant:
    """A tank that is drained to the bottom and filled again, with its outflow as a variable of its own."""

    def equations(level, feed, outflow, dlevel):
        yield outflow == 0.5 * level**0.5
        yield dlevel == feed - outflow

    def truth(level, feed):
        return {"dlevel": feed - _root(level) / 2, "outflow": _root(level) / 2}

    m = model(equations, {"level": (0.64, 0)}, {"feed": (0.4, 0, 1)}, {"outflow": 0.4})
    return Plant(
        m,
        truth,
        sample_time=0.6,
        sizes={"level": 1},
        sensors=["level"],
        setpoints={"level": (0, 0.5, 2)},
        limit=Limit("level", "<=", 1),
        broken={"level": 1.5},
    )


def reversing_flow() -> Plant:
    """Two tanks joined by a pipe, whose turbulent flow changes its direction."""

    def equations(a, b, feed_a, feed_b, q, da, db):
        yield 10 * q * abs(q) + 0.1 * q == a - b
        yield da == feed_a - q - 0.5 * a
        yield db == feed_b + q - 0.5 * b

    def truth(a, b, feed_a, feed_b):
        q = math.copysign(math.sqrt(0.01 + 40 * abs(a - b)) - 0.1, a - b) / 20
        return {"da": feed_a - q - a / 2, "db": feed_b + q - b / 2, "q": q}

    m = model(equations, {"a": (1, 0), "b": (1, 0)}, {"feed_a": (0.5, 0, 1.5), "feed_b": (0.5, 0, 1.5)}, {"q": 0})
    return Plant(
        m,
        truth,
        sample_time=0.4,
        sizes={"a": 0.6, "b": 0.6},
        sensors=["a", "b"],
        setpoints={"a": (1.2, 0.8, 2.5), "b": (0.8, 1.2, 1)},
        limit=Limit("a", "<=", 1.5),
        broken={"a": 2.4},
    )


def submarine() -> Plant:
    """An underwater vehicle with quadratic drag, whose thruster is weaker in reverse."""

    def equations(v, thrust, dx, dv):
        yield dx == v
        yield 100 * dv == 0.8 * thrust + 0.2 * abs(thrust) - 30 * v * abs(v)

    def truth(x, v, thrust):
        return {"dx": v, "dv": (thrust if thrust > 0 else 0.6 * thrust) / 100 - math.copysign(0.3 * v * v, v)}

    m = model(equations, {"x": 0, "v": 0}, {"thrust": (0, -80, 80)})
    return Plant(
        m,
        truth,
        sample_time=0.7,
        sizes={"x": 2, "v": 1.5},
        sensors=["x", "v"],
        setpoints={"x": (2.5, 1, 30)},
        limit=Limit("v", "<=", 1),
        broken={"v": 2},
    )


def split_range() -> Plant:
    """A vessel in which one signal opens the steam above zero and the cooling water below."""

    def equations(jacket, T, signal, djacket, dT):
        steam, water = pyo.Expr_if(signal >= 0, signal, 0), pyo.Expr_if(signal <= 0, -signal, 0)
        yield 2 * djacket == 80 * steam - 3 * water * (jacket - 5) - (jacket - T)
        yield 5 * dT == (jacket - T) - 0.3 * (T - 20)

    def truth(jacket, T, signal):
        duty = 80 * max(signal, 0) + 3 * min(signal, 0) * (jacket - 5)
        return {"djacket": (duty + T - jacket) / 2, "dT": (jacket - 1.3 * T + 6) / 5}

    m = model(equations, {"jacket": 20, "T": 20}, {"signal": (0, -1, 1)})
    return Plant(
        m,
        truth,
        sample_time=2,
        sizes={"jacket": 50, "T": 25},
        sensors=["T"],
        setpoints={"T": (40, 16, 100)},
        limit=Limit("jacket", "<=", 70),
        broken={"jacket": 95, "T": 90},
    )


def battery() -> Plant:
    """A cell that loses charge only while it is charged, with a limit on a voltage that jumps with the current."""

    def equations(lag, current, dcharge, dlag):
        yield 7200 * dcharge == pyo.Expr_if(current >= 0, 0.85 * current, current)
        yield 200 * dlag == 0.02 * current - lag

    def truth(charge, lag, current):
        voltage = 3.3 + charge * (0.5 + 0.4 * charge) + lag + current / 100
        return {"dcharge": min(0.85 * current, current) / 7200, "dlag": current / 1e4 - lag / 200, "voltage": voltage}

    m = model(
        equations,
        {"charge": (0.5, 0, 1), "lag": 0},
        {"current": (0, -6, 6)},
        voltage=lambda charge, lag, current: 3.3 + 0.5 * charge + 0.4 * charge**2 + lag + 0.01 * current,
    )
    return Plant(
        m,
        truth,
        sample_time=90,
        sizes={"charge": 0.3, "lag": 0.1, "voltage": 0.4},
        sensors=["voltage"],
        setpoints={"charge": (0.65, 0.4, 1)},
        limit=Limit("voltage", "<=", 4),
        broken={"charge": 0.95, "lag": 0.1},
    )


def motorway() -> Plant:
    """A metered ramp into a road whose flow is the lesser of two lines, so that it jams beyond their crossing."""

    def equations(density, ramp, flow, ddensity):
        free, jammed = 100 * density, 25 * (125 - density)
        yield flow == pyo.Expr_if(free <= jammed, free, jammed)
        yield ddensity == 1200 + ramp - flow

    def truth(density, ramp):
        flow = min(100 * density, 3125 - 25 * density)
        return {"ddensity": 1200 + ramp - flow, "flow": flow}

    m = model(equations, {"density": (18, 0)}, {"ramp": (600, 0, 1800)}, {"flow": 1800})
    return Plant(
        m,
        truth,
        sample_time=0.008,
        sizes={"density": 20},
        sensors=["density"],
        setpoints={"density": (35, 22, 100)},
        limit=Limit("density", "<=", 45),
        broken={"density": 55},
    )
