"""Plants whose algebraic equations are the hard part: pH, a high index, and loops."""

import math

import pyomo.environ as pyo
from scipy.optimize import brentq
from scipy.special import lambertw

from benchmarks.gauntlet.plant import Limit, Plant, model


def strong_acid() -> Plant:
    """A strong acid and a strong base with no buffer, taken across the neutral point."""

    def equations(excess, base, pH, dexcess):
        yield 100 * dexcess == 1.0 * (-0.002 - excess) + base * (0.02 - excess)
        yield excess + 10**-pH == 10 ** (pH - 14)

    def truth(excess, base):
        pH = 7 + math.asinh(excess / 2e-7) / math.log(10)
        return {"dexcess": (0.02 * base - 0.002 - (1 + base) * excess) / 100, "pH": pH}

    m = model(equations, {"excess": -1e-3}, {"base": (0.0476, 0, 0.3)}, {"pH": (3, 0, 14)})
    return Plant(
        m,
        truth,
        sample_time=10,
        sizes={"excess": 1e-3, "pH": 5},
        sensors=["pH"],
        setpoints={"pH": (4, 10, 13)},
        limit=Limit("pH", "<=", 10.8),
        broken={"excess": 1.3e-3},
    )


def buffered() -> Plant:
    """A neutralization with a carbonate buffer, in reaction invariants and the concentration of hydrogen ions."""

    def equations(wa, wb, base, H, dwa, dwb):
        yield 2900 * dwa == 16.6 * (3e-3 - wa) + 0.55 * (-3e-2 - wa) + base * (-3e-3 - wa)
        yield 2900 * dwb == -16.6 * wb + 0.55 * (3e-2 - wb) - base * wb
        yield wa == H - 1e-14 / H - wb * (4.5e-7 * H + 2 * 4.5e-7 * 5.6e-11) / (H**2 + 4.5e-7 * H + 4.5e-7 * 5.6e-11)

    def truth(wa, wb, base):
        def charge(pH):
            first, second = 4.5e-7 * 10**pH, 5.6e-11 * 10**pH
            return wa + 10 ** (pH - 14) - 10**-pH + wb * first * (1 + 2 * second) / (1 + first + first * second)

        pH, flow = brentq(charge, 0, 14), 17.15 + base
        rates = {"dwa": (0.0333 - 3e-3 * base - flow * wa) / 2900, "dwb": (0.0165 - flow * wb) / 2900}
        return {**rates, "H": 10**-pH, "pH": pH}

    m = model(
        equations,
        {"wa": -4.1e-4, "wb": (5e-4, 0)},
        {"base": (15.6, 5, 25)},
        {"H": (1e-7, 0)},
        pH=lambda H: -pyo.log10(H),
    )
    return Plant(
        m,
        truth,
        sample_time=10,
        sizes={"wa": 4e-4, "wb": 1e-4, "pH": 3},
        sensors=["pH"],
        setpoints={"pH": (8, 6.3, 12)},
        limit=Limit("pH", "<=", 9.5),
        broken={"wa": -1e-3},
    )


def crane() -> Plant:
    """A load on a rope below a trolley, in Cartesian coordinates: index 3."""

    def equations(s, w, x, y, vx, vy, speed, pull, ds, dw, dx, dy, dvx, dvy):
        yield from (ds == w, 0.3 * dw == speed - w, dx == vx, dy == vy)
        yield dvx == -pull * (x - s)
        yield dvy == -pull * y - 9.81
        yield (x - s) ** 2 + y**2 == 2**2

    def truth(s, w, x, vx, speed):
        angle, dw = math.asin((x - s) / 2), (speed - w) / 0.3
        sin, cos = math.sin(angle), math.cos(angle)
        turn = (vx - w) / (2 * cos)
        pull = turn**2 + (9.81 * cos - dw * sin) / 2
        return {"ds": w, "dw": dw, "dx": vx, "dvx": -2 * pull * sin, "y": -2 * cos, "vy": 2 * sin * turn, "pull": pull}

    m = model(equations, {"s": 0, "w": 0, "x": 0, "y": -2, "vx": 0, "vy": 0}, {"speed": (0, -1, 1)}, {"pull": 4.9})
    return Plant(
        m,
        truth,
        sample_time=0.35,
        sizes={"s": 1, "w": 1, "x": 1, "vx": 1},
        sensors=["s", "x"],
        setpoints={"x": (0.8, 0.2, 2)},
        limit=Limit("x", "<=", 1.2),
        broken={"s": 1.5, "x": 1.5},
        hold=14,
    )


def equilibrium() -> Plant:
    """A reactor with a dimerization at equilibrium, whose rate is in no equation of its own: index 2."""

    def equations(A, B, C, feed, rate, dA, dB, dC):
        yield dA == feed - 0.5 * A - 2 * rate
        yield dB == rate - 0.5 * B - 0.4 * B
        yield dC == 0.4 * B - 0.5 * C
        yield 2 * A**2 == B

    def truth(A, C, feed):
        B = 2 * A * A
        dA = (feed - A / 2 - 1.8 * B) / (1 + 8 * A)
        return {"dA": dA, "dC": 0.4 * B - C / 2, "B": B, "rate": 4 * A * dA + 0.9 * B}

    m = model(equations, {"A": (0.5, 0), "B": (0.5, 0), "C": (0.4, 0)}, {"feed": (1.15, 0, 5)}, {"rate": 0.45})
    return Plant(
        m,
        truth,
        sample_time=0.7,
        sizes={"A": 0.4, "B": 1, "C": 0.5},
        sensors=["B", "C"],
        setpoints={"C": (0.7, 0.3, 2)},
        limit=Limit("B", "<=", 1.3),
        broken={"A": 1.2},
    )


def wind_turbine() -> Plant:
    """A rotor and a generator joined by a rigid gear: index 2, with meganewton metres."""

    def equations(rotor, generator, brake, shaft, drotor, dgenerator):
        yield 3.5e7 * drotor == 3e6 * rotor * (2.2 - rotor) - 100 * shaft
        yield 500 * dgenerator == shaft - brake
        yield generator == 100 * rotor

    def truth(rotor, brake):
        drotor = (3 * rotor * (2.2 - rotor) - brake / 1e4) / 40
        return {"drotor": drotor, "generator": 100 * rotor, "shaft": brake + 5e4 * drotor}

    m = model(equations, {"rotor": 1, "generator": 100}, {"brake": (3.6e4, 0, 6e4)}, {"shaft": 3.6e4})
    return Plant(
        m,
        truth,
        sample_time=1,
        sizes={"rotor": 0.3, "generator": 30},
        sensors=["generator"],
        setpoints={"rotor": (1.2, 0.95, 2)},
        limit=Limit("generator", "<=", 135),
        broken={"rotor": 1.5},
    )


def solar_panel() -> Plant:
    """A solar panel on a capacitor, whose current stands on both sides of the diode's exponential."""

    def equations(V, drawn, current, dV):
        yield current == 8 - 1e-9 * (pyo.exp((V + 0.3 * current) / 1.6) - 1)
        yield 2e-3 * dV == current - drawn

    def truth(V, drawn):
        light = 8 + 1e-9
        current = light - lambertw(1e-9 * 0.1875 * math.exp((V + 0.3 * light) / 1.6)).real / 0.1875
        return {"dV": 500 * (current - drawn), "current": current}

    m = model(equations, {"V": 34}, {"drawn": (4, 0, 11)}, {"current": 4})
    return Plant(
        m,
        truth,
        sample_time=1.5e-3,
        sizes={"V": 10},
        sensors=["V"],
        setpoints={"V": (28, 35, 5)},
        limit=Limit("V", ">=", 22),
        broken={"V": 10},
    )


def heating_coil() -> Plant:
    """A tank with a hot-water coil, whose duty and outlet are tied by the logarithmic mean temperature difference."""

    def equations(T, flow, duty, outlet, dT):
        yield duty == 4.2 * flow * (90 - outlet)
        yield duty == 2 * ((90 - T) - (outlet - T)) / pyo.log((90 - T) / (outlet - T))
        yield 200 * dT == duty - (T - 15)

    def truth(T, flow):
        duty = -4.2 * flow * (90 - T) * math.expm1(-2 / (4.2 * flow))
        return {"dT": (duty + 15 - T) / 200, "duty": duty, "outlet": 90 - duty / (4.2 * flow)}

    m = model(equations, {"T": 55}, {"flow": (0.5, 0.15, 3)}, {"duty": 45, "outlet": 68.5})
    return Plant(
        m,
        truth,
        sample_time=30,
        sizes={"T": 15, "outlet": 30},
        sensors=["T"],
        setpoints={"T": (59, 50, 85)},
        limit=Limit("outlet", "<=", 78),
        broken={"T": 86},
    )
