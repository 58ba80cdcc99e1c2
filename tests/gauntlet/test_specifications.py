"""Trees, margins, ranks, absolute values and steps on the gauntlet's plants, whose limits SciPy's twin judges."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from benchmarks.gauntlet.loop import weights
from benchmarks.gauntlet.plants import PLANTS
from pyomo_nmpc.solvers.qp.limits import Limits

BETWEEN_NODES = 0.006  # of the limited variable's size, by which the nominal controller passes some limits too
LEVELS = 8


class Driven:
    """A plant that presses on its limit. Its first input follows `command`, times an uncertain `gain`."""

    def __init__(self, name, whole=False):
        self.plant = plant = PLANTS[name]()
        m, first = plant.model.clone(), plant.inputs[0]
        (self.low, high), own = plant.bounds(first), m.component(first)
        self.unit = (high - self.low) / LEVELS
        start = (own[0].value - self.low) / self.unit
        domain, start = (pyo.Integers, round(start)) if whole else (pyo.Reals, start)
        m.command = pyo.Var(m.t, domain=domain, bounds=(0, LEVELS), initialize=start)
        m.gain = pyo.Param(initialize=1.0, mutable=True)
        m.link = pyo.Constraint(m.t, rule=lambda m, t: own[t] == m.gain * (self.low + self.unit * m.command[t]))
        own.setlb(None)
        own.setub(None)
        states = plant.states if len(plant.differential) > len(plant.states) else ()
        self.system = nmpc.System(m, inputs=["command", *plant.inputs[1:]], parameters=[m.gain], states=states)
        self.size = plant.sizes[plant.limit.name]
        self.high_price = 1e3 * plant.sizes[next(iter(plant.setpoints))] ** 2 / self.size

    def controller(self, strategy, *, norm=2, limit=None, more=(), robust=None):
        plant, (errors, moves) = self.plant, weights(self.plant)
        if norm == 1:
            errors = {name: weight * plant.sizes[name] for name, weight in errors.items()}
            moves = {name: 0.1 * weight * np.ptp(plant.bounds(name)) for name, weight in moves.items()}
        moves["command"] = moves.pop(plant.inputs[0]) * self.unit**norm
        setpoints = {name: row[2] for name, row in plant.setpoints.items()}
        side = {"upper" if plant.limit.sense == "<=" else "lower": plant.limit.value}
        return nmpc.Controller(
            self.system,
            sample_time=plant.sample_time,
            horizon=plant.horizon,
            cost=nmpc.Tracking(setpoints=setpoints, weights=errors, move_weights=moves, norm=norm, move_norm=norm),
            constraints=[nmpc.Bound(plant.limit.name, **side, **(limit or {})), *more],
            robust=robust,
            strategy=strategy,
        )

    def run(self, controller, gain=1.0):
        """The moves, and how far the true plant has passed its limit, as a share of the variable's size."""
        plant, moves, excess = self.plant, [], -np.inf
        state = plant.nominal(plant.states)
        for k in range(plant.hold):
            moves.append(controller.step(state))
            assert moves[-1].ok, moves[-1].status
            inputs = moves[-1].inputs.to_dict()
            inputs[plant.inputs[0]] = gain * (self.low + self.unit * inputs.pop("command"))
            path = plant.advance(k * plant.sample_time, state, inputs)
            state = {name: path[-1][name] for name in plant.states}
            excess = max(excess, *(plant.limit.excess(point[plant.limit.name]) / self.size for point in path[1:]))
        return moves, excess


def plants(quick, slow):
    return pytest.mark.parametrize("name", [quick, *(pytest.param(name, marks=pytest.mark.slow) for name in slow)])


@plants("blender", ["levitation", "cart_pole", "compressor", "water_turbine", "submarine", "battery", "reservoir"])
@pytest.mark.parametrize("strategy", [nmpc.SQP(), nmpc.RealTimeIteration()], ids=["sqp", "rti"])
def test_a_cost_of_absolute_values_alone_has_ipopts_optimum(name, strategy):
    driven = Driven(name)
    moves, excess = driven.run(driven.controller(strategy, norm=1))
    reference = driven.controller(nmpc.FullSolve(), norm=1).step(driven.plant.nominal(driven.plant.states))
    assert moves[0].objective == pytest.approx(reference.objective, rel=1e-3)
    assert excess < BETWEEN_NODES


def test_sqp_gives_ipopt_a_qp_that_it_cannot_prepare(monkeypatch):
    driven = Driven("kettle")
    state = driven.plant.nominal(driven.plant.states)
    expected = driven.controller(nmpc.FullSolve()).step(state)
    monkeypatch.setattr(Limits, "solve", lambda *_: False)
    move = driven.controller(nmpc.SQP()).step(state)
    assert move.ok
    assert move.u == pytest.approx(expected.u, abs=1e-4)


@plants("kettle", ["anaesthesia", "enzyme", "furnace", "steam_drum", "equilibrium", "boost_converter", "nuclear_core"])
def test_whole_values_keep_a_soft_limit_of_a_high_price(name):
    driven = Driven(name, whole=True)
    moves, excess = driven.run(driven.controller(nmpc.RealTimeIteration(), limit={"soft": driven.high_price}))
    assert all(move.u[0] == round(move.u[0]) for move in moves)
    assert excess < BETWEEN_NODES


@plants("split_range", ["furnace", "nuclear_core", "boost_converter"])
def test_a_smallest_move_is_made_when_a_soft_limit_needs_it(name):
    driven, least = Driven(name), 0.01 * LEVELS
    sticking = [nmpc.RateLimit("command", min_move=least)]
    moves, excess = driven.run(driven.controller(nmpc.SQP(), limit={"soft": driven.high_price}, more=sticking))
    assert all(a.u[0] == b.u[0] or abs(b.u[0] - a.u[0]) > 0.999 * least for a, b in itertools.pairwise(moves))
    assert excess < BETWEEN_NODES


@pytest.mark.slow
def test_a_rank_gives_way_where_the_solvers_get_stuck_on_the_conflict():
    driven = Driven("battery")
    name, (*_, beyond) = next(iter(driven.plant.setpoints.items()))
    wish = nmpc.Bound(name, lower=beyond, upper=beyond + 1e-3 * driven.plant.sizes[name], rank=1)
    moves, excess = driven.run(driven.controller(nmpc.SQP(), limit={"rank": 2}, more=[wish]))
    assert moves[-1].violations.index.tolist() == [name]
    assert -0.01 < excess < BETWEEN_NODES


@plants("furnace", ["kettle", "anaesthesia", "enzyme", "solar_panel", "boost_converter"])
@pytest.mark.parametrize(
    "robust", [nmpc.ScenarioTree({"gain": [1, 0.97, 1.03]}), nmpc.BackOff(std={"gain": 0.02})], ids=["tree", "back-off"]
)
def test_a_wrong_gain_breaks_the_limit_under_nominal_control_only(name, robust):
    driven, strategy = Driven(name), nmpc.RealTimeIteration()
    soft = {"soft": driven.high_price}
    nominal, safe = (
        max(driven.run(driven.controller(strategy, limit=soft, robust=own), gain)[1] for gain in (0.97, 1.03))
        for own in (None, robust)
    )
    assert safe < BETWEEN_NODES < nominal
