"""Plants that are written once, and then read by the package through Pyomo and integrated by SciPy."""

import itertools
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_nmpc as nmpc


@dataclass
class Plant:
    """`rates(v, lib)` has the variables as attributes of v, and `exp` and the like in lib."""

    rates: object
    states: dict
    truth: dict
    inputs: dict = field(default_factory=dict)
    outputs: dict = field(default_factory=dict)

    def model(self, **values):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        for name, value in (self.states | self.inputs).items():
            m.add_component(name, pyo.Var(m.t, initialize=values.get(name, value)))
        for name, value in self.truth.items():
            m.add_component(name, pyo.Param(initialize=values.get(name, value), mutable=True))

        def at(t):
            timed = {name: m.component(name)[t] for name in self.states | self.inputs}
            return SimpleNamespace(time=t, **timed, **{name: m.component(name) for name in self.truth})

        for i, name in enumerate(self.states):
            m.add_component(f"d{name}", rate := DerivativeVar(m.component(name)))
            rule = lambda m, t, i=i, rate=rate: rate[t] == self.rates(at(t), pyo)[i]  # noqa: E731
            m.add_component(f"ode_{name}", pyo.Constraint(m.t, rule=rule))
        for name, output in self.outputs.items():
            m.add_component(name, pyo.Expression(m.t, rule=lambda m, t, output=output: output(at(t), pyo)))
        return m

    def system(self, delays=None, **values):
        return nmpc.System(self.model(**values), inputs=list(self.inputs), parameters=list(self.truth), delays=delays)

    def data(self, times, noise=None, seed=0, policy=None, method="LSODA", tolerance=1e-11, **values):
        """`values` may have an input's column. `policy(v, row)` gives the inputs instead."""
        times, random = np.asarray(times, dtype=float), np.random.default_rng(seed)
        v = SimpleNamespace(**(self.truth | self.states | self.inputs | values), time=times[0])
        given = {name: np.broadcast_to(getattr(v, name), times.shape).copy() for name in self.inputs}
        vars(v).update(self.inputs)
        rows = []

        def rates(t, x):
            vars(v).update(zip(self.states, x, strict=True), time=t)
            return self.rates(v, np)

        for k, (start, end) in enumerate(itertools.pairwise([*times, None])):
            row = {name: getattr(v, name) for name in self.states} | {n: f(v, np) for n, f in self.outputs.items()}
            vars(v).update(policy(v, k) if policy else {name: column[k] for name, column in given.items()})
            rows.append(row | {name: getattr(v, name) for name in self.inputs})
            if end is not None:
                x = [row[name] for name in self.states]
                rates(end, solve_ivp(rates, (start, end), x, method, rtol=tolerance, atol=1e-3 * tolerance).y[:, -1])
        table = pd.DataFrame(rows, pd.Index(times, name="time"))
        for name, size in (noise or {}).items():
            table[name] += size * random.standard_normal(len(table))
        return table if noise is None else table[[*self.inputs, *noise]]


def steps(count, hold, low, high, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(low, high, -(-count // hold)), hold)[:count]


def root(level, lib):
    return lib.sqrt(max(level, 0.0) if lib is np else level)


DECAY = Plant(lambda v, lib: [-v.k * v.x], {"x": 2.0}, {"k": 0.5})
LAG = Plant(lambda v, lib: [(v.gain * v.u - v.x) / v.tau], {"x": 0.0}, {"gain": 2.0, "tau": 5.0}, {"u": 0.0})
SERIES = Plant(lambda v, lib: [-v.k1 * v.a, v.k1 * v.a - v.k2 * v.b], {"a": 1.0, "b": 0.0}, {"k1": 0.9, "k2": 0.3})
PREDATORS = Plant(
    lambda v, lib: [v.a * v.x - v.b * v.x * v.y, v.d * v.x * v.y - v.c * v.y],
    {"x": 1.0, "y": 1.0},
    {"a": 1.5, "b": 1.0, "c": 3.0, "d": 1.0},
)
LORENZ = Plant(
    lambda v, lib: [v.s * (v.y - v.x), v.x * (v.r - v.z) - v.y, v.x * v.y - v.b * v.z],
    {"x": 1.0, "y": 2.0, "z": 20.0},
    {"s": 10.0, "r": 28.0, "b": 8 / 3},
)
UPRIGHT = Plant(
    lambda v, lib: [v.w, v.g * lib.sin(v.angle) - v.friction * v.w + v.gain * v.u],
    {"angle": 0.1, "w": 0.0},
    {"g": 9.0, "friction": 0.5, "gain": 2.0},
    {"u": 0.0},
)
ROBERTSON = Plant(
    lambda v, lib: [-v.k1 * v.a + v.k3 * v.b * v.c, v.k1 * v.a - v.k3 * v.b * v.c - v.k2 * v.b**2, v.k2 * v.b**2],
    {"a": 1.0, "b": 0.0, "c": 0.0},
    {"k1": 0.04, "k2": 3e7, "k3": 1e4},
)
REACTOR = Plant(
    lambda v, lib: [
        1 - v.c - v.k0 * lib.exp(-v.E / v.T) * v.c,
        350 - v.T + 209 * v.k0 * lib.exp(-v.E / v.T) * v.c + v.UA * (v.Tc - v.T),
    ],
    {"c": 0.877, "T": 324.5},
    {"k0": 7.2e10, "E": 8750.0, "UA": 2.09},
    {"Tc": 300.0},
)
NEURON = Plant(
    lambda v, lib: [v.c * (v.V - v.V**3 / 3 + v.R), -(v.V - v.a + v.b * v.R) / v.c],
    {"V": -1.0, "R": 1.0},
    {"a": 0.2, "b": 0.2, "c": 3.0},
)
TANKS = Plant(
    lambda v, lib: [
        v.u - v.k1 * root(v.h1, lib),
        v.k1 * root(v.h1, lib) - v.k2 * root(v.h2, lib),
    ],
    {"h1": 0.0, "h2": 0.0},
    {"k1": 0.5, "k2": 0.3},
    {"u": 0.0},
)
FERMENTER = Plant(
    lambda v, lib: [v.mu * v.S / (v.K + v.S) * v.X, -v.mu * v.S / (v.K + v.S) * v.X / v.Y],
    {"X": 0.05, "S": 10.0},
    {"mu": 0.4, "K": 1.5, "Y": 0.5},
)


def balanced(v, row):
    return {"u": -10 * v.angle - 3 * v.w + 2 * np.sin(row / 7) + 1.5 * np.sin(row / 2.3)}


# A plant, the arguments of its `data`, and the factor by which a poor guess may be off.
HARD = {
    "predators": (PREDATORS, {"times": np.linspace(0, 20, 101), "noise": {"x": 0.1, "y": 0.1}}, 10),
    "prey alone": (PREDATORS, {"times": np.linspace(0, 20, 101), "noise": {"x": 0.05}}, 3),
    "few readings": (PREDATORS, {"times": np.linspace(0, 15, 21), "noise": {"x": 0.1, "y": 0.1}}, 3),
    "chaos": (LORENZ, {"times": np.linspace(0, 20, 401), "noise": {"x": 0.3, "y": 0.3, "z": 0.3}}, 10),
    "unstable": (UPRIGHT, {"times": 0.05 * np.arange(400), "noise": {"angle": 0.005}, "policy": balanced}, 10),
    "stiff": (
        ROBERTSON,
        {
            "times": [0, *np.logspace(-4, 4, 40)],
            "noise": {"a": 0.005, "b": 5e-7, "c": 0.005},
            "method": "BDF",
            "tolerance": 1e-8,
        },
        100,
    ),
    "ignition": (
        REACTOR,
        {"times": 0.1 * np.arange(200), "noise": {"c": 0.01, "T": 0.5}, "Tc": steps(200, 25, 295, 308)},
        1.2,
    ),
    "neuron": (NEURON, {"times": np.linspace(0, 40, 201), "noise": {"V": 0.1}}, 3),
    "empty tanks": (TANKS, {"times": np.arange(120), "noise": {"h2": 0.02}, "u": 0.4 * (np.arange(120) % 60 < 25)}, 5),
    "fermenter": (FERMENTER, {"times": np.linspace(0, 20, 21), "noise": {"X": 0.05, "S": 0.1}}, 10),
    "lag": (LAG, {"times": np.arange(300), "noise": {"x": 0.05}, "u": steps(300, 20, -1, 1)}, 1000),
}
