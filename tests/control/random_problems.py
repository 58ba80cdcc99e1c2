"""Seeded random plants and combinations of options, each of which can be written in other units."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc

STRATEGIES = [nmpc.FullSolve(), nmpc.SQP(), nmpc.RealTimeIteration(), nmpc.AdvancedStep()]
SAMPLES = 8
NAMES = ("x", "y", "u", "v", "d")


class Unit(NamedTuple):
    size: float = 1.0
    zero: float = 0.0

    def of(self, value):
        return self.zero + self.size * value

    def back(self, value):
        return (value - self.zero) / self.size


class Problem:
    """Two states, the inputs u in 0..1 and v in 0..2, and a disturbance. All numbers are drawn in plain units."""

    def __init__(self, seed, *, linear=False, other_units=False):
        random = np.random.default_rng(seed)

        def sometimes(chance):
            return bool(random.random() < chance)

        self.strategy = STRATEGIES[seed % 4]
        self.decay = random.uniform(0.15, 0.6, 2)
        self.gains = random.uniform([0.5, 0.1, 0.1, -0.3], [1.0, 0.4, 0.3, 0.3])
        self.bend = random.uniform(0.0, 0.3) * sometimes(0.7) * (not linear)
        self.is_integer = sometimes(0.35)
        self.dwell = random.integers(1, 4, 2).tolist() if self.is_integer and sometimes(0.7) else None
        self.rate = random.uniform(0.1, 0.3) if sometimes(0.6) else None
        self.least_move = 0.4 * self.rate if self.rate and sometimes(0.3) else 0.0
        self.schedules = {"u": {0: 1.0, 6: 0.2}} if sometimes(0.3) else {}
        self.schedules |= {"v": {0: 2.0, 5: 0.0}} if sometimes(0.3) else {}
        self.supply = random.uniform(1.3, 2.0) if sometimes(0.4) else None
        self.is_supply_algebraic = sometimes(0.5)
        self.limit = random.choice(["none", "hard", "soft", "ranked"])
        self.setpoint = random.uniform(0.6, 1.5)
        self.time_constant = random.uniform(1, 4) * sometimes(0.3)
        self.delay = random.choice([0, 0, 0, 1, 1.5])
        self.horizon = random.choice(["plain", "plain", "blocks", "lengths", "shrinking"])
        self.extra = random.choice(["none", "none", "terminal", "optimizer", "tree", "back-off"])
        self.upsets = random.normal(0, 0.05, (SAMPLES, 3))
        sizes = 10 ** random.uniform(-2, 3, len(NAMES))
        zeros = sizes * random.choice([0, 5, -3, 273.15], len(NAMES))
        self.units = {
            name: Unit(*pair) if other_units else Unit() for name, *pair in zip(NAMES, sizes, zeros, strict=True)
        }
        self.units["v"] = Unit() if self.is_integer else self.units["v"]
        self.system = self._system()

    def __repr__(self):
        return repr({name: value for name, value in vars(self).items() if name not in ("system", "upsets")})

    def _system(self):
        m, units = pyo.ConcreteModel(), self.units
        m.t = ContinuousSet(bounds=(0, 1))
        for name, value, top in (("x", 1, None), ("y", 1, None), ("u", 0.5, 1), ("v", 0, 2), ("d", 1, None)):
            bounds = (units[name].of(0), units[name].of(top)) if top else (None, None)
            domain = pyo.Integers if name == "v" and self.is_integer else pyo.Reals
            m.add_component(name, pyo.Var(m.t, initialize=units[name].of(value), bounds=bounds, domain=domain))
        m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)

        def rates(t):
            x, y, u, v, d = (units[name].back(m.component(name)[t]) for name in NAMES)
            a, b, c, e = self.gains.tolist()
            slow, fast = self.decay.tolist()
            first = -slow * (x - 1) - self.bend * (x - 1) ** 3 + a * (u - 0.5) + b * v + c * (d - 1)
            return units["x"].size * first, units["y"].size * (fast * (x - y) + e * v)

        def drawn(t):
            return units["u"].back(m.u[t]) + 0.6 * units["v"].back(m.v[t])

        m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rates(t)[0])
        m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == rates(t)[1])
        if self.supply and self.is_supply_algebraic:
            m.spare = pyo.Var(m.t, initialize=1, bounds=(0, None))
            m.shared = pyo.Constraint(m.t, rule=lambda m, t: m.spare[t] == self.supply - drawn(t))
        elif self.supply:
            m.shared = pyo.Constraint(m.t, rule=lambda m, t: drawn(t) <= self.supply)
        delays = dict.fromkeys("uv", float(self.delay)) if self.delay else None
        return nmpc.System(m, inputs=[m.u, m.v], disturbances=[m.d], delays=delays)

    def _constraints(self):
        units, found = self.units, []
        if self.rate:
            size = units["u"].size
            found.append(nmpc.RateLimit("u", max_move=self.rate * size, min_move=self.least_move * size))
        if self.dwell:
            found.append(nmpc.MinimumTime("v", on=self.dwell[0], off=self.dwell[1]))
        for name, schedule in self.schedules.items():
            found.append(nmpc.Bound(name, upper={time: units[name].of(top) for time, top in schedule.items()}))
        if self.limit != "none":
            kind = {"soft": {"soft": 5 / units["y"].size}, "ranked": {"rank": 1}}.get(self.limit, {})
            found.append(nmpc.Bound("y", upper=units["y"].of(1.2), **kind))
        return found

    def controller(self):
        units, system = self.units, self.system
        weights = {name: 1 / units[name].size ** 2 for name in NAMES}
        setpoints = {"x": units["x"].of(self.setpoint)}
        if self.extra == "optimizer":
            rest = {name: units[name].of(0.3) for name in "uv"}
            goal = nmpc.Tracking(setpoints=setpoints | rest, weights={name: weights[name] for name in "xuv"})
            setpoints = nmpc.SteadyStateOptimizer(system, cost=goal)
        cost = nmpc.Tracking(
            setpoints=setpoints,
            weights={"x": weights["x"]},
            move_weights={name: 0.2 * weights[name] for name in "uv"},
            time_constants={"x": self.time_constant},
        )
        options = {
            "blocks": {"horizon": 5, "blocks": [1, 2]},
            "lengths": {"horizon": [1, 1, 3]},
            "shrinking": {"horizon": SAMPLES + 3, "shrinking": True},
        }.get(self.horizon, {"horizon": 5})
        spread = 0.1 * units["d"].size
        options |= {
            "terminal": {"terminal": {"y": 2 * weights["y"]}},
            "tree": {"robust": nmpc.ScenarioTree({"d": [0, spread, -spread]}, offsets=True)},
            "back-off": {"robust": nmpc.BackOff(std={"d": spread})},
        }.get(self.extra, {})
        return nmpc.Controller(
            system, sample_time=1, cost=cost, constraints=self._constraints(), strategy=self.strategy, **options
        )

    def state(self, sample):
        """It wanders in a way that no controller expects."""
        values = 1 + self.upsets[: sample + 1].sum(axis=0)
        return {name: self.units[name].of(value) for name, value in zip("xyd", values.tolist(), strict=True)}

    def plain(self, move):
        return np.array([self.units[name].back(move.inputs[name]) for name in "uv"])

    def broken_limits(self, moves):
        """For each sample, the names of the limits on the inputs that its move breaks."""
        inputs, found, changed = np.array([[0.5, 0], *moves]), [], {1: -np.inf, -1: -np.inf}
        for k, ((u, v), (du, dv)) in enumerate(zip(inputs[1:], np.diff(inputs, axis=0), strict=True)):
            tops = {
                name: [top for time, top in steps.items() if time <= k][-1] for name, steps in self.schedules.items()
            }
            kept = {
                "bounds": -1e-9 <= u <= tops.get("u", 1) + 1e-9 and -1e-9 <= v <= tops.get("v", 2) + 1e-9,
                "rate": abs(du) <= (self.rate or np.inf) + 1e-9,
                "smallest move": abs(du) < 1e-9 or abs(du) >= self.least_move - 1e-9,
                "whole": not self.is_integer or v == round(v),
                "supply": u + 0.6 * v <= (self.supply or np.inf) + 1e-6,
                "least times": not (self.dwell and dv) or k - changed[-np.sign(dv)] >= self.dwell[int(dv > 0)],
            }
            changed[np.sign(dv)] = k
            found.append([name for name, holds in kept.items() if not holds])
        return found
