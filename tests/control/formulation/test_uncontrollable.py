"""A terminal equality on plants with modes that no input can move."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import linalg

import pyomo_nmpc as nmpc
from flowsheets import column
from mhe import EKF
from pyomo_nmpc.control.formulation.controllability import uncontrollable_modes
from pyomo_nmpc.model.system import core_of
from tests.plants import converged, first_order, linear

EQUALITY = nmpc.TerminalEquality()


def tank(dilution=1.0, **options):
    """A -> B. Whatever the rate constant k is, a + b - feed decays at the rate of dilution."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.a = pyo.Var(m.t, initialize=0.5)
    m.b = pyo.Var(m.t, initialize=0.5)
    m.k = pyo.Var(m.t, initialize=1, bounds=(0.1, 5))
    m.feed = pyo.Var(m.t, initialize=1)
    m.da = DerivativeVar(m.a)
    m.db = DerivativeVar(m.b)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == dilution * (m.feed[t] - m.a[t]) - m.k[t] * m.a[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k[t] * m.a[t] - dilution * m.b[t])
    return nmpc.System(m, inputs=[m.k], disturbances=[m.feed], **options)


def tank_controller(system=None, **options):
    cost = nmpc.Tracking(setpoints={"b": 0.6}, move_weights={"k": 0.01})
    return nmpc.Controller(system or tank(), sample_time=0.2, horizon=10, cost=cost, terminal=EQUALITY, **options)


def assert_only_the_invariant_is_left(end, target, left):
    misses = sorted([end["a"] - target[0], end["b"] - target[1]], key=abs)
    assert misses == pytest.approx([0, left], abs=1e-5)


def modes_of(system, sample_time=1.0):
    dae = core_of(system).dae
    return uncontrollable_modes(dae, dae.consistent(dae.nominal), (dae.lower, dae.upper), dae.report, sample_time)


def test_a_reaction_invariant_decays_by_itself_whatever_the_setpoint(strategy):
    controller = tank_controller(strategy=strategy)
    for setpoint in (0.6, 0.45):
        controller.update(setpoints={"b": setpoint})
        move = converged(controller, [0.55, 0.5], 6)
        assert move.ok, move.status
        assert_only_the_invariant_is_left(move.prediction.iloc[-1], (1 - setpoint, setpoint), 0.05 * math.exp(-2))


def test_below_a_tank_upstream_the_plan_is_that_of_least_energy(strategy):
    A = np.array([[-0.5, 0, 0], [1, -1, 0], [0, 1, -2]])
    B = np.array([[0.0], [1], [0]])
    start = np.array([1.0, 0.2, -0.3])
    sampled = linalg.expm(0.25 * np.block([[A, B], [np.zeros((1, 4))]]))
    powers = [np.linalg.matrix_power(sampled[:3, :3], k) for k in range(9)]
    effects = np.hstack([power @ sampled[:3, 3:] for power in powers[7::-1]])
    expected = linalg.lstsq(effects[1:], -(powers[8] @ start)[1:])[0]
    cost = nmpc.Tracking(setpoints={"u": 0})
    controller = nmpc.Controller(
        linear(A, B), sample_time=0.25, horizon=8, cost=cost, terminal=EQUALITY, strategy=strategy
    )
    move = converged(controller, start, 2)
    assert move.ok, move.status
    assert [move.u[0], move.objective] == pytest.approx([expected[0], 0.25 * expected @ expected], rel=1e-4)


@pytest.mark.parametrize("bound", [nmpc.Bound("a", lower=0.45), nmpc.Bound("b", upper=0.55)], ids=["a", "b"])
@pytest.mark.parametrize("excess", [-0.05, 0.05])
def test_a_state_whose_target_is_at_its_bound_is_not_the_one_left_free(bound, excess):
    move = tank_controller(constraints=[bound]).step([0.5 + excess, 0.5])
    assert move.ok, move.status
    assert_only_the_invariant_is_left(move.prediction.iloc[-1], (0.45, 0.55), excess * math.exp(-2))


def test_with_a_dead_time():
    move = tank_controller(tank(delays={"k": 0.5})).step([0.55, 0.5])
    assert move.ok, move.status
    assert_only_the_invariant_is_left(move.prediction.iloc[-1], (0.4, 0.6), 0.05 * math.exp(-2.5))


def test_each_scenario_has_its_own_invariant():
    feeds = [1.0, 0.95, 1.1]
    move = tank_controller(robust=nmpc.ScenarioTree({"feed": feeds}), strategy=nmpc.SQP()).step([0.55, 0.5])
    assert move.ok, move.status
    for feed, (_, end) in zip(feeds, move.scenarios.groupby("scenario").last().iterrows(), strict=True):
        assert_only_the_invariant_is_left(end, (feed - 0.6, 0.6), (1.05 - feed) * math.exp(-2))


def test_a_checkpoint_goes_on_alike(tmp_path):
    controller = tank_controller(strategy=nmpc.RealTimeIteration())
    controller.step([0.55, 0.5])
    controller.save(tmp_path / "tank.nmpc")
    move = nmpc.load(tmp_path / "tank.nmpc").step([0.52, 0.53])
    assert move.ok, move.status
    assert move.u == pytest.approx(controller.step([0.52, 0.53]).u, abs=1e-10)


def test_an_input_out_of_service_leaves_its_state_free():
    cost = nmpc.Tracking(setpoints={"x[0]": 1, "x[1]": 0})
    controller = nmpc.Controller(
        linear(-np.eye(2), np.eye(2)), sample_time=0.2, horizon=5, cost=cost, terminal=EQUALITY
    )
    controller.update(in_service={"u[1]": False})
    move = controller.step([0.0, 1.0])
    assert move.ok, move.status
    assert move.prediction[["x[0]", "x[1]"]].iloc[-1].tolist() == pytest.approx([1, math.exp(-1)], abs=1e-5)


def test_with_no_input_in_service_and_nothing_tracked_all_states_are_free():
    cost = nmpc.Tracking(move_weights={"k": 1})
    controller = nmpc.Controller(tank(), sample_time=0.2, horizon=5, cost=cost, terminal=EQUALITY)
    assert controller.step([0.55, 0.5]).ok
    controller.update(in_service={"k": False})
    assert controller.step([0.7, 0.1]).ok


def test_a_conserved_total_that_the_setpoints_fix_must_be_met(strategy):
    def move(state, tolerance=0.0):
        system = linear([[-1, 1], [1, -1]], [[1], [-1]])
        cost = nmpc.Tracking(setpoints={"x[0]": 0.7, "x[1]": 0.3})
        terminal = nmpc.TerminalEquality(tolerance=tolerance)
        options = {"cost": cost, "terminal": terminal, "strategy": strategy}
        return nmpc.Controller(system, sample_time=0.2, horizon=5, **options).step(state)

    assert move([0.5, 0.5]).ok
    status = move([0.51, 0.5]).status
    assert "no input can move a combination of x[0], x[1]" in status
    assert "tolerance=" in status
    assert move([0.51, 0.5], tolerance=0.02).ok


@pytest.mark.parametrize("total", [0.9, 1.2])
def test_a_conserved_total_that_the_cost_leaves_open_stays_as_it_is(strategy, total):
    system = linear([[-1, 1], [1, -1]], [[1], [-1]])
    cost = nmpc.Tracking(setpoints={"x[0]": 0.7})
    controller = nmpc.Controller(system, sample_time=0.2, horizon=5, cost=cost, terminal=EQUALITY, strategy=strategy)
    move = controller.step([0.5, total - 0.5])
    assert move.ok, move.status
    assert move.prediction[["x[0]", "x[1]"]].iloc[-1].tolist() == pytest.approx([0.7, total - 0.7], abs=1e-6)


def test_an_unstable_mode_is_named_and_a_decaying_one_is_not():
    system = linear(np.diag([-1, -1, 0.1]), [[1], [0], [0]])
    cost = nmpc.Tracking(setpoints={"x[0]": 1})
    controller = nmpc.Controller(system, sample_time=0.2, horizon=5, cost=cost, terminal=EQUALITY)
    assert "no input can move 'x[2]', and it does not decay" in controller.step([0, 1, 1]).status


def test_an_input_with_no_slope_at_the_target_still_counts():
    m = first_order(lambda m, t: m.u[t] ** 3 - m.x[t])
    m.u[:].set_value(0)
    assert not modes_of(nmpc.System(m, inputs=[m.u])).free.any()


@pytest.mark.parametrize("order", [5, 42, 164])
def test_a_weakly_controllable_column_has_no_free_state(order):
    modes = modes_of(nmpc.System(column.build(order), inputs=["reflux", "boilup"]), 10)
    assert not modes.free.any()
    assert not modes.persistent.any()


@pytest.mark.parametrize("stiffness", [1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_the_modes_are_found_in_any_coordinates(stiffness, seed):
    random = np.random.default_rng(seed)
    A = np.triu(random.normal(size=(7, 7)), 1) - np.diag([stiffness, 0.5, 1, 2, 0.3, 3 * stiffness, 0])
    B = np.append(random.uniform(1, 2, 4), np.zeros(3))[:, None]
    rotation = np.linalg.qr(random.normal(size=(7, 7))).Q
    modes = modes_of(linear(rotation @ A @ rotation.T, rotation @ B))
    assert modes.free.sum() == 2
    assert modes.persistent.any()


def williams_otto():
    """The reactor of Williams and Otto (1960), in seconds and mass fractions, and its profit."""
    holdup = 2105
    feed = 1.8275
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    start = {"A": 0.087, "B": 0.39, "C": 0.015, "E": 0.29, "P": 0.11, "G": 0.108}
    m.x = pyo.Var(m.t, list(start), initialize=lambda m, t, name: start[name])
    m.FB = pyo.Var(m.t, initialize=4.8, bounds=(3, 7))
    m.T = pyo.Var(m.t, initialize=89, bounds=(70, 100))
    m.dx = DerivativeVar(m.x, wrt=m.t)

    @m.Constraint(m.t, list(start))
    def balance(m, t, name):
        kelvin = m.T[t] + 273.15
        r1 = 1.6599e6 * pyo.exp(-6666.7 / kelvin) * m.x[t, "A"] * m.x[t, "B"]
        r2 = 7.2117e8 * pyo.exp(-8333.3 / kelvin) * m.x[t, "B"] * m.x[t, "C"]
        r3 = 2.6745e12 * pyo.exp(-11111 / kelvin) * m.x[t, "C"] * m.x[t, "P"]
        gains = {
            "A": feed / holdup - r1,
            "B": m.FB[t] / holdup - r1 - r2,
            "C": 2 * r1 - 2 * r2 - r3,
            "E": 2 * r2,
            "P": r2 - r3 / 2,
            "G": 1.5 * r3,
        }
        return m.dx[t, name] == gains[name] - (feed + m.FB[t]) * m.x[t, name] / holdup

    profit = (1143.38 * m.x[0, "P"] + 25.92 * m.x[0, "E"]) * (feed + m.FB[0]) - 76.23 * feed - 114.34 * m.FB[0]
    return nmpc.System(m, inputs=[m.FB, m.T]), profit


def test_behind_a_noisy_filter_the_williams_otto_reactor_stays_at_its_optimum(strategy):
    system, profit = williams_otto()
    cost = [nmpc.Economic(-profit), nmpc.Tracking(move_weights={"FB": 2e4, "T": 1e3})]
    controller = nmpc.Controller(system, sample_time=60, horizon=20, cost=cost, terminal=EQUALITY, strategy=strategy)
    noise = {"x[A]": 1e-3, "x[E]": 2e-3, "x[P]": 1e-3}
    estimator = EKF(system, sample_time=60, measurements=noise, process_noise=dict.fromkeys(system.states, 1e-4))
    plant = nmpc.Simulator(system, sample_time=60)
    run = nmpc.ClosedLoop(plant, controller, estimator, scenario=nmpc.Scenario(measurement_noise=noise)).run(30)
    assert run.summary["failed_moves"] == 0
    # SciPy finds the best steady state there.
    assert run.frame[["FB", "T"]].iloc[-15:].mean().tolist() == pytest.approx([4.78742, 89.7039], rel=0.02)
