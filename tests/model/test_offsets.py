"""An offset reaches all that is built on its variable, once, and leaves the rates alone."""

import copy
import math

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, UKF
from pyomo_nmpc.model.system import core_of
from tests.plants import first_order, pendulum, skeleton


def tank(gain=0.1):
    """Its level x is read by two sensors, and sets an outflow that the balance needs."""
    m = skeleton(x0=0.05)
    m.u.setlb(0)
    m.u.setub(4)
    m.outflow, m.gauge, m.alarm = (pyo.Var(m.t, initialize=0.05) for _ in range(3))
    m.first = pyo.Expression(m.t, rule=lambda m, t: m.x[t])
    m.second = pyo.Expression(m.t, rule=lambda m, t: m.x[t])
    m.apart = pyo.Expression(m.t, rule=lambda m, t: m.second[t] - m.first[t])
    m.percent = pyo.Expression(m.t, rule=lambda m, t: 100 * m.x[t])
    m.inline = pyo.Expression(m.t, rule=lambda m, t: 100 * m.x[t] + 1)
    m.nested = pyo.Expression(m.t, rule=lambda m, t: m.percent[t] + 1)
    m.later = pyo.Expression(m.t, rule=lambda m, t: m.percent[t] * (2 + math.sin(t)))
    m.loss = pyo.Expression(m.t, rule=lambda m, t: 3 * m.outflow[t] + m.u[t])
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.outflow[t] == m.x[t] + m.x[t] ** 2)
    m.reads = pyo.Constraint(m.t, rule=lambda m, t: m.gauge[t] == m.nested[t] - 1)
    m.rings = pyo.Constraint(m.t, rule=lambda m, t: m.alarm[t] == 2 * m.gauge[t] + m.outflow[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == gain * m.u[t] - m.outflow[t])
    return m


def values_at(model, offsets, **state):
    point = state | {f"{name}.offset": value for name, value in offsets.items()}
    return nmpc.Simulator(model, sample_time=1, state=point).values


def rate_at(model, offsets, **state):
    dae = core_of(model).dae
    point = dae.nominal.copy()
    for name, value in (state | {f"{name}.offset": value for name, value in offsets.items()}).items():
        point[dae.position[name]] = value
    return dae.consistent(point)[0]


NAMES = ["u", "x", "outflow", "gauge", "second", "percent", "nested"]


@pytest.fixture(scope="module")
def plain():
    m = tank()
    return nmpc.System(m, inputs=[m.u])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(order=st.permutations(NAMES), count=st.integers(1, len(NAMES)), first=st.integers(0, len(NAMES)))
def test_each_name_is_its_formula_of_the_shown_values_plus_its_own_offset(plain, order, count, first):
    chosen = order[:count]
    model = plain
    for group in filter(None, (chosen[:first], chosen[first:])):
        model = nmpc.with_offsets(model, dict.fromkeys(group, 1.0))
    offsets = {name: 0.01 * (2 + NAMES.index(name)) ** 1.5 for name in chosen}
    d = dict.fromkeys(NAMES, 0.0) | offsets
    x, u = 0.7, 1.5
    outflow = x + x**2 + d["outflow"]
    percent = 100 * x + d["percent"]
    gauge = percent + d["nested"] + d["gauge"]
    expected = {
        "u": u,
        "first": x,
        "apart": d["second"],
        "inline": 100 * x + 1,
        "nested": percent + 1 + d["nested"],
        "later": 2 * percent,
        "outflow": outflow,
        "loss": 3 * outflow + u + d["u"],
        "gauge": gauge,
        "alarm": 2 * gauge + outflow,
    }
    assert values_at(model, offsets, x=x, u=u)[list(expected)].to_dict() == pytest.approx(expected, abs=1e-9)
    level = x - d["x"]
    assert rate_at(model, offsets, x=x, u=u) == pytest.approx(0.1 * (u + d["u"]) - level - level**2)


def test_an_equation_that_is_solved_through_an_output_does_not_undo_its_offset():
    m = first_order(lambda m, t: m.u[t] - m.x[t])
    m.z = pyo.Var(m.t, initialize=1.0)
    m.h = pyo.Expression(m.t, rule=lambda m, t: 2 * m.z[t])
    m.holdup = pyo.Constraint(m.t, rule=lambda m, t: m.h[t] == m.x[t])
    model = nmpc.with_offsets(nmpc.System(m, inputs=[m.u]), {"x": 1, "z": 1, "h": 1})
    found = values_at(model, {"x": 0.5, "z": 0.1, "h": 0.03}, x=3)
    assert found[["z", "h"]].tolist() == pytest.approx([1.6, 3.23])


def test_an_offset_reaches_through_a_hidden_subexpression():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.n = pyo.Var(m.t, range(8), initialize=1.0)
    m.share = pyo.Var(m.t, range(8), initialize=0.1)
    m.dn = DerivativeVar(m.n, wrt=m.t)
    m.total = pyo.Expression(m.t, rule=lambda m, t: sum(m.n[t, :]))
    m.split = pyo.Constraint(m.t, range(8), rule=lambda m, t, i: m.share[t, i] * m.total[t] == m.n[t, i])
    m.ode = pyo.Constraint(m.t, range(8), rule=lambda m, t, i: m.dn[t, i] == -m.share[t, i])
    system = nmpc.System(m)
    assert "1 widely shared" in system.report()
    model = nmpc.with_offsets(system, {"n[0]": 1, "total": 1})
    assert "1 widely shared" in model.report()
    offsets = {"n[0]": 2, "total": 5}
    found = values_at(model, offsets, **{"n[0]": 3})
    assert found[["total", "share[0]", "share[1]"]].tolist() == pytest.approx([15, 3 / 15, 1 / 15])
    assert rate_at(model, offsets, **{"n[0]": 3}) == pytest.approx(-1 / 8)


def test_a_model_whose_states_change_on_the_way_swings_as_it_does_without_offsets():
    m = pendulum(angle=1.2)
    m.strain = pyo.Expression(m.t, rule=lambda m, t: 2 * m.tension[t])
    system = nmpc.System(m, inputs=[m.push])
    model = nmpc.with_offsets(system, {"tension": 1})
    expected = nmpc.Simulator(system, sample_time=1).step()
    found = nmpc.Simulator(model, sample_time=1, state={"tension.offset": 0.5}).step()
    assert found[["x", "y", "strain"]].tolist() == pytest.approx([expected["x"], expected["y"], expected["strain"] + 1])


def test_offsets_on_a_loaded_or_copied_system_reach_as_far(plain, tmp_path):
    EKF(plain, sample_time=1, measurements={"x": 1}, initial_std={"x": 1}).save(tmp_path / "filter")
    for system in (nmpc.load(tmp_path / "filter").system, copy.deepcopy(plain)):
        found = values_at(nmpc.with_offsets(system, {"percent": 1}), {"percent": 2}, x=0.5)
        assert found[["inline", "nested", "gauge"]].tolist() == pytest.approx([51, 53, 52])


def settled(sensor, build, estimator=EKF, change=lambda m: None, **options):
    """The plant has a quarter more gain than the model."""
    m = tank()
    change(m)
    size = 100 if sensor == "percent" else 1
    model = nmpc.with_offsets(nmpc.System(m, inputs=[m.u]), {sensor: 5e-5 * size})
    actual = tank(0.125)
    arguments = {"cost": nmpc.Tracking(setpoints={"u": 2}, move_weights={"u": 1})} | build(m)
    controller = nmpc.Controller(model, sample_time=1, horizon=5, **arguments)
    plant = nmpc.Simulator(nmpc.System(actual, inputs=[actual.u]), sample_time=1)
    estimator = estimator(model, sample_time=1, measurements={sensor: 1e-4 * size}, **options)
    run = nmpc.ClosedLoop(plant, controller, estimator).run(40)
    assert run.summary["failed_moves"] == 0
    return run.frame.iloc[-1], estimator


LIMITS = {
    "an Expression": ("x", lambda m: {"constraints": [nmpc.Bound("percent", upper=8, soft=1e3)]}),
    "an algebraic": ("percent", lambda m: {"constraints": [nmpc.Bound("gauge", upper=8, soft=1e3)]}),
    "one that the rates need": ("x", lambda m: {"constraints": [nmpc.Bound("outflow", upper=0.0864, soft=1e5)]}),
    "a comparison": ("percent", lambda m: {"constraints": [nmpc.PathConstraint(m.nested[0] <= 9, soft=1e3)]}),
    "a cost": ("x", lambda m: {"cost": nmpc.Economic((m.nested[0] - 9) ** 2 + 10 * m.dx[0] ** 2)}),
    "a setpoint": ("x", lambda m: {"cost": nmpc.Tracking(setpoints={"gauge": 8}, move_weights={"u": 10})}),
}


@pytest.mark.parametrize("kind", LIMITS)
def test_a_loop_with_a_wrong_gain_holds_the_plant_at_8_percent(kind):
    last, _ = settled(*LIMITS[kind])
    assert last["percent"] == pytest.approx(8, abs=1e-3)


def test_the_models_own_inequality_sees_the_offset_of_an_expression():
    def change(m):
        m.brim = pyo.Constraint(m.t, rule=lambda m, t: m.nested[t] <= 9)

    last, _ = settled("percent", lambda m: {"constraints": [nmpc.PathConstraint("brim", soft=1e3)]}, change=change)
    assert last["percent"] == pytest.approx(8, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "options"), [(UKF, {}), (MHE, {"horizon": 4})])
def test_estimates_of_what_is_built_on_the_variable_meet_the_plant(estimator, options):
    last, estimator = settled(*LIMITS["an Expression"], estimator, **options)
    names = ["percent", "gauge", "outflow", "alarm"]
    assert last["percent"] == pytest.approx(8, abs=1e-3)
    estimate = estimator.step({"x": last["x"]}, {"u": last["u"]})
    assert estimate.values[names].tolist() == pytest.approx(last[names].tolist(), rel=1e-4)
