"""Plants whose numbers run from 1e-9 to 1e9, and whose samples last from microseconds to days."""

import math

import pyomo.environ as pyo

from benchmarks.gauntlet.plant import Limit, Plant, model


def boost_converter() -> Plant:
    """An averaged boost converter in seconds, sampled every 50 microseconds."""

    def equations(i, v, duty, di, dv):
        yield 100e-6 * di == 12 - (1 - duty) * v
        yield 47e-6 * dv == (1 - duty) * i - v / 10

    def truth(i, v, duty):
        return {"di": 1e4 * (12 - v + duty * v), "dv": (i - duty * i - 0.1 * v) / 4.7e-5}

    m = model(equations, {"i": 4.8, "v": 24}, {"duty": (0.5, 0.1, 0.85)})
    return Plant(
        m,
        truth,
        sample_time=50e-6,
        sizes={"i": 6, "v": 8},
        sensors=["i", "v"],
        setpoints={"v": (28, 22, 40)},
        limit=Limit("i", "<=", 9),
        broken={"i": 18},
        horizon=12,
    )


def gene() -> Plant:
    """An induced gene, with nanomolar concentrations in mol/L and time in seconds."""

    def equations(rna, protein, inducer, drna, dprotein):
        yield drna == 2e-11 * inducer / (5e-9 + inducer) - rna / 300
        yield dprotein == 0.01 * rna - protein / 1200

    def truth(rna, protein, inducer):
        return {"drna": (6e-9 * inducer / (inducer + 5e-9) - rna) / 300, "dprotein": (12 * rna - protein) / 1200}

    m = model(equations, {"rna": (1e-9, 0), "protein": (1.2e-8, 0)}, {"inducer": (1e-9, 0, 2e-8)})
    return Plant(
        m,
        truth,
        sample_time=240,
        sizes={"rna": 3e-9, "protein": 2e-8},
        sensors=["protein"],
        setpoints={"protein": (2.5e-8, 1.5e-8, 8e-8)},
        limit=Limit("rna", "<=", 3e-9),
        broken={"rna": 9e-9},
    )


def reservoir() -> Plant:
    """A lake of 1e9 cubic metres with a seasonal inflow, in seconds, sampled every five days."""

    def equations(release, t, dvolume):
        yield dvolume == 300 + 150 * pyo.sin(2 * math.pi * t / 3.15e7) - release

    def truth(volume, release, t):
        return {"dvolume": 150 * (2 + math.sin(math.tau * t / 3.15e7)) - release, "level": math.cbrt(volume) / 20}

    m = model(
        equations,
        {"volume": (1e9, 0)},
        {"release": (300, 50, 900)},
        level=lambda volume: 50 * (volume / 1e9) ** (1 / 3),
    )
    return Plant(
        m,
        truth,
        sample_time=432_000,
        sizes={"volume": 5e8, "level": 8},
        sensors=["level"],
        setpoints={"volume": (1.3e9, 8e8, 3e9)},
        limit=Limit("level", "<=", 58),
        broken={"volume": 2.1e9},
    )


def nuclear_core() -> Plant:
    """Point kinetics with one group of delayed neutrons and heat feedback: gigawatts from a reactivity of 1e-3."""

    def equations(power, delayed, T, rods, dpower, ddelayed, dT):
        yield dpower == (rods - 2e-5 * (T - 800) - 0.0065) / 1e-4 * power + 0.08 * delayed
        yield ddelayed == 0.0065 / 1e-4 * power - 0.08 * delayed
        yield 4e7 * dT == power - 1e7 * (T - 600)

    def truth(power, delayed, T, rods):
        net = 65 * power - delayed / 12.5
        return {
            "dpower": (1e4 * rods - (T - 800) / 5) * power - net,
            "ddelayed": net,
            "dT": power / 4e7 - (T - 600) / 4,
        }

    m = model(equations, {"power": (2e9, 0), "delayed": (1.625e12, 0), "T": 800}, {"rods": (0, -0.004, 0.003)})
    return Plant(
        m,
        truth,
        sample_time=2,
        sizes={"power": 1e9, "delayed": 8e11, "T": 100},
        sensors=["power", "T"],
        setpoints={"power": (2.3e9, 1.6e9, 4e9)},
        limit=Limit("T", "<=", 860),
        broken={"T": 1000},
    )
