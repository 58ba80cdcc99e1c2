"""A plant is the same plant in any units, and so are its margins and its moves."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc

NAMES = ("x", "y", "z", "u", "v", "d")


class Unit(NamedTuple):
    size: float = 1.0
    zero: float = 0.0

    def shown(self, value):
        return (value + self.zero) / self.size

    def plain(self, shown):
        return shown * self.size - self.zero


def plant(units, coupling, *, bounded):
    """Two states, an algebraic z, two inputs and a disturbance, with a product so that the plan matters."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name, unit in units.items():
        bounds = (unit.shown(0), unit.shown(1)) if bounded and name in "uv" else (None, None)
        m.add_component(name, pyo.Var(m.t, initialize=unit.shown(0.5), bounds=bounds))
    m.dx = DerivativeVar(m.x)
    m.dy = DerivativeVar(m.y)

    @m.Constraint(m.t, range(3))
    def equations(m, t, number):
        x, y, z, u, v, d = (unit.plain(m.component(name)[t]) - 0.5 for name, unit in units.items())
        a, b, c = coupling
        return [
            units["x"].size * m.dx[t] == -0.3 * x + 0.5 * a * u + 0.2 * v + 0.1 * d,
            units["y"].size * m.dy[t] == -0.2 * y + 0.35 * u + 0.35 * b * v + 0.17 * d * (1 + c * x),
            z == x + 0.5 * y,
        ][number]

    return m


def closed_loop(kind, units, coupling, strategy):
    """The margins and the moves of four samples, in the plain units."""
    x, y, z, u, v, d = units.values()
    m = plant(units, coupling, bounded=kind != "unbounded")
    system = nmpc.System(m, inputs=[m.u, m.v], disturbances=[m.d], delays={"v": 1} if kind == "dead time" else None)
    power = 1 if kind == "absolute" else 2
    cost = nmpc.Tracking(
        setpoints={"x": x.shown(1.3)},
        weights={"x": x.size**power},
        move_weights={"u": 0.2 * u.size**power, "v": 0.1 * v.size**power},
        norm=power,
        move_norm=power,
    )
    if kind == "economic":
        cost = nmpc.Economic((u.plain(m.u[0]) - 1.5) ** 2 + (v.plain(m.v[0]) - 0.5) ** 2)
    prices = {"soft": 3 * y.size, "quadratic": 20 * y.size**2} if kind == "soft" else {}
    limits = [nmpc.Bound("y", upper=y.shown(0.75), **prices)]
    if kind == "two limits":
        limits.append(nmpc.Bound("z", upper=z.shown(0.95)))
    if kind == "rate limit":
        limits.append(nmpc.RateLimit("u", max_move=0.1 / u.size))
    noise = {"process_noise": {"y": 0.01 / y.size}, "measurements": {"z": 0.01 / z.size}} if kind == "filter" else {}
    robust = nmpc.BackOff(std={"d": 0.1 / d.size}, **noise)
    controller = nmpc.Controller(
        system, sample_time=1, horizon=6, cost=cost, constraints=limits, robust=robust, strategy=strategy
    )
    simulator = nmpc.Simulator(system, sample_time=1)
    margins = []
    moves = []
    for _ in range(4):
        move = controller.step(simulator.state)
        assert move.ok, move.status
        simulator.step(move)
        margins.append([move.margins[name] * units[name].size for name in move.margins])
        moves.append([units[name].plain(move.inputs[name]) for name in "uv"])
    return np.array(margins), np.array(moves)


KINDS = ["plain", "unbounded", "absolute", "economic", "soft", "two limits", "rate limit", "filter", "dead time"]
QUICK = [(kind, seed) for seed, kind in enumerate(KINDS)]
WIDER = [(kind, 100 * turn + seed) for kind, seed in QUICK for turn in (1, 2, 3)]


@pytest.mark.parametrize(("kind", "seed"), [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in WIDER)])
def test_margins_and_moves_do_not_depend_on_the_units(kind, seed):
    random = np.random.default_rng(seed)
    coupling = random.uniform(0.7, 1.3, 3).tolist()
    strategy = nmpc.RealTimeIteration() if seed % 200 > 99 else nmpc.SQP()
    units = {name: Unit(10 ** random.uniform(-3, 3), float(random.choice([0, -40, 273.15]))) for name in NAMES}
    expected = closed_loop(kind, dict.fromkeys(NAMES, Unit()), coupling, strategy)
    margins, moves = closed_loop(kind, units, coupling, strategy)
    np.testing.assert_allclose(margins, expected[0], rtol=1e-3)
    np.testing.assert_allclose(moves, expected[1], atol=1e-3)
