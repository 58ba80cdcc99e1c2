"""Ways of writing a model that are common in courses and public examples."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.model.reading.test_reading import discretize
from tests.plants import first_order, printed, skeleton


def after(m, time, inputs=None, **declared):
    before = printed(m)
    system = nmpc.System(m, **({"inputs": [m.u]} | declared))
    assert printed(m) == before
    return nmpc.Simulator(system, sample_time=time).step(inputs)


@pytest.mark.parametrize("scheme", ["none", "radau"])
@pytest.mark.parametrize("points", [np.linspace(0, 2, 3), np.arange(3)], ids=["floats", "integers"])
def test_time_points_from_numpy(points, scheme):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t, ["a"], initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t, "a"] == np.cos(t) + m.u[t] if t > points[0] else pyo.Constraint.Skip
    )
    assert after(discretize(m, scheme), 3)["x[a]"] == pytest.approx(math.sin(3), abs=1e-7)


@pytest.mark.parametrize("scheme", ["none", "backward", "radau"])
@pytest.mark.parametrize("how", ["list", "later points", "Set", "with another index", "ConstraintList", "one by one"])
def test_constraints_that_the_time_set_does_not_index(how, scheme):
    m = discretize(skeleton(x0=None), scheme)
    m.z = pyo.Var(m.t)
    rules = [lambda m, t: m.dx[t] == m.u[t] - m.z[t], lambda m, t: m.z[t] == 2 * m.x[t], lambda m, t: m.x[t] <= 5]
    m.start = pyo.ConstraintList()
    m.start.add(m.x[0] == 3)
    m.points = pyo.Set(initialize=list(m.t))
    for i, rule in enumerate(rules):
        if how == "ConstraintList":
            for t in m.t:
                m.start.add(rule(m, t))
        elif how == "one by one":
            for k, t in enumerate(m.t):
                m.add_component(f"c{i}_{k}", pyo.Constraint(expr=rule(m, t)))
        elif how == "with another index":
            m.add_component(f"c{i}", pyo.Constraint(["a"], list(m.t), rule=lambda m, _, t, rule=rule: rule(m, t)))
        else:
            times = m.points if how == "Set" else list(m.t)[how == "later points" and (scheme != "none" or i == 0) :]
            m.add_component(f"c{i}", pyo.Constraint(times, rule=rule))
    assert after(m, 0.5)["x"] == pytest.approx(3 / math.e)
    assert len(nmpc.System(m, inputs=[m.u])._dae.inequalities) == 1


def test_a_rule_over_a_list_of_times_may_use_time():
    m = discretize(skeleton(), "backward")
    m.ode = pyo.Constraint(list(m.t)[1:], rule=lambda m, t: m.dx[t] == m.u[t] + math.cos(t))
    assert after(m, 2)["x"] == pytest.approx(1 + math.sin(2))


@pytest.mark.parametrize("how", ["subsets", "Skip"])
def test_equations_that_take_turns(how):
    m = skeleton(end=4)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=8)
    for name, slope, holds in (("fill", 1, lambda t: t <= 1.5), ("drain", -2, lambda t: t > 1.5)):
        times = [t for t in m.t if holds(t)] if how == "subsets" else m.t

        def rule(m, t, slope=slope, holds=holds):
            return m.dx[t] == m.u[t] + slope if holds(t) else pyo.Constraint.Skip

        m.add_component(name, pyo.Constraint(times, rule=rule))
    assert after(m, 5)["x"] == pytest.approx(1 + 1.5 - 2 * 3.5)


def test_a_limit_at_the_ends_of_the_elements_holds_throughout():
    m = discretize(first_order(lambda m, t: m.u[t]), "radau")
    m.cap = pyo.Constraint(m.t.get_finite_elements(), rule=lambda m, t: m.x[t] <= 2)
    controller = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]), sample_time=0.3, horizon=5, cost=nmpc.Tracking(setpoints={"x": 9})
    )
    assert controller.step([1.0]).prediction["x"].iloc[1:].tolist() == pytest.approx([2] * 5, abs=1e-5)


@pytest.mark.parametrize("scheme", ["none", "radau"])
@pytest.mark.parametrize("how", ["fixed", "constraint"])
def test_an_initial_value_in_a_balance(how, scheme):
    m = first_order(x0=None)
    m.b = pyo.Var(m.t)
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + m.b[t] == m.x[0])
    if how == "fixed":
        m.x[0].fix(5)
    else:
        m.start = pyo.Constraint(expr=2 * m.x[0] == 10)
    assert after(discretize(m, scheme), 1)["b"] == pytest.approx(5 - 5 / math.e)


@pytest.mark.parametrize("how", ["constant", "linear", "by hand"])
def test_constraints_that_hold_an_input_over_an_element(how):
    m, scheme = first_order(), pyo.TransformationFactory("dae.collocation")
    scheme.apply_to(m, nfe=3, ncp=3)
    if how == "by hand":
        inner = [t for t in m.t if t not in m.t.get_finite_elements()]
        m.held = pyo.Constraint(inner, rule=lambda m, t: m.u[t] == m.u[m.t.next(t)])
    else:
        scheme.reduce_collocation_points(m, var=m.u, ncp=1 if how == "constant" else 2, contset=m.t)
    assert after(m, 1, [2.0])["x"] == pytest.approx(2 - 1 / math.e)


@pytest.mark.parametrize("scheme", ["none", "radau"])
@pytest.mark.parametrize("with_speed", [False, True])
def test_a_second_derivative(with_speed, scheme):
    m = skeleton()
    m.ddx = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == m.u[t] - 4 * m.x[t])
    m.dx[0].fix(3) if with_speed else m.del_component(m.dx)
    system = nmpc.System(discretize(m, scheme), inputs=[m.u])
    assert system.states == ("x", "dx" if with_speed else "x.rate")
    values = nmpc.Simulator(system, sample_time=1).step()
    assert values["x"] == pytest.approx(math.cos(2) + 1.5 * with_speed * math.sin(2), abs=1e-7)
    system.write_to(m, values)
    assert m.ddx[1].value == pytest.approx(-4 * values["x"])


def with_immutable_params():
    m = skeleton()
    m.k, m.feed = pyo.Param(initialize=2.0), pyo.Param(m.t, default=0.0)
    m.loss = pyo.Expression(m.t, rule=lambda m, t: m.k * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.k * m.feed[t] - m.loss[t])
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    return m


@pytest.mark.parametrize("scheme", ["none", "radau"])
def test_an_immutable_param_is_recovered(scheme):
    m = discretize(with_immutable_params(), scheme)
    before = printed(m)
    with pytest.warns(UserWarning, match="recovered from the rules of ode, loss"):
        system = nmpc.System(m, inputs=[m.u, m.feed], parameters=["k"])
    assert printed(m) == before and not m.k.mutable
    end = nmpc.Simulator(system, sample_time=1).step({m.feed: 4.0}, parameters={"k": 3.0})
    assert end["x"] == pytest.approx(4 - 3 * math.exp(-3))
    system.write_to(m, system.nominal)


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda m: pyo.Param(initialize=lambda m: 1 / m.k), "'extra' was computed from it"),
        (lambda m: pyo.Expression(m.t, rule=lambda m, t: math.exp(pyo.value(m.k)) * m.x[t]), "takes its value"),
        (lambda m: pyo.Constraint(expr=m.x[0] <= m.k), "'extra' has no rule"),
    ],
)
def test_an_immutable_param_that_may_hide_elsewhere_is_refused(spoil, why):
    m = with_immutable_params()
    m.extra = spoil(m)
    before = printed(m)
    with pytest.raises(nmpc.ModelError, match=f"'k' is an immutable Param.*{why}.*mutable=True"):
        nmpc.System(m, inputs=[m.u], parameters=[m.k])
    assert printed(m) == before and not m.k.mutable


@pytest.mark.parametrize("how", ["moves", "rate", "integral", "terminal", "by sample"])
def test_a_cost_that_is_written_as_an_equation(how):
    m = discretize(first_order(), "radau")
    m.du, m.total = DerivativeVar(m.u), pyo.Var(within=pyo.NonNegativeReals)
    m.cost = pyo.Var(m.t.get_finite_elements() if how == "by sample" else m.t)
    terms = {
        "moves": lambda t: (m.u[t] - m.u[m.t.prev(t)]) ** 2 if t else 0,
        "rate": lambda t: m.du[t] ** 2,
    }.get(how, lambda t: m.u[t] ** 2)
    m.stage = pyo.Constraint(m.cost.index_set(), rule=lambda m, t: m.cost[t] == m.x[t] ** 2 + terms(t))
    if how == "integral":
        m.integral = Integral(m.t, wrt=m.t, rule=lambda m, t: m.cost[t])
    m.sum = pyo.Constraint(
        expr=m.total
        == (m.integral if how == "integral" else m.x[1] ** 2 if how == "terminal" else sum(m.cost.values()))
    )
    system = nmpc.System(m, inputs=[m.u])
    assert system.inputs == ("u",) and "'sum' is left out" in system.report()
    assert ("cost" in system.algebraics) == (how in ("integral", "terminal"))
    assert nmpc.Simulator(system, sample_time=1).step([2.0])["x"] == pytest.approx(2 - 1 / math.e)
    with pytest.raises(nmpc.ModelError, match="'total' is left out with 'sum'"):
        system.steady_state({"total": 1})


@pytest.mark.parametrize("key", [lambda m: m.feed, lambda m: "feed", lambda m: m.c[:, 0], lambda m: "c[*,0]"])
def test_time_is_what_a_declared_variable_runs_along(key):
    m = pyo.ConcreteModel()
    m.z, m.t = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.c, m.feed = pyo.Var(m.t, m.z, initialize=1), pyo.Var(m.t, initialize=1)
    m.dt, m.dz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.z)
    m.flow = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.dt[t, z] == -m.dz[t, z] if z else m.c[t, z] == m.feed[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=2)
    np.testing.assert_allclose(nmpc.System(m, disturbances=[key(m)]).linearize().A, [[-2, 0], [2, -2]])


@pytest.mark.parametrize("how", ["derivative", "declared rate", "index", "index, twice"])
def test_an_input_whose_derivative_is_needed_is_moved_by_its_rate(how):
    """dx/dt = u + du/dt, or its second derivative."""
    m = skeleton(x0=0.0)
    m.u.setub(10)
    if "index" in how:
        m.w, m.v = pyo.Var(m.t), pyo.Var(m.t)
        m.dw, m.dv = DerivativeVar(m.w), DerivativeVar(m.v)
        m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == m.u[t])
        m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] == m.dw[t])
    else:
        m.du = DerivativeVar(m.u)
    rate = m.dv if "twice" in how else m.v if "index" in how else m.du
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + rate[t])
    system = nmpc.System(m, inputs=[m.du if how == "declared rate" else m.u])
    assert system.inputs == ({"index": "u.rate", "index, twice": "u.rate.rate"}.get(how, "du"),)
    assert how == "declared rate" or "the input is its rate" in system.report()
    assert nmpc.Simulator(system, sample_time=2).step([3.0])["x"] == pytest.approx(10 if "twice" in how else 12)
    controller = nmpc.Controller(system, sample_time=1, horizon=6, cost=nmpc.Tracking(setpoints={"u": 20}))
    assert controller.step(system.nominal).prediction["u"].max() == pytest.approx(10, abs=0.3)


def charged():
    m = first_order(x0=None)
    m.charge = pyo.Param(initialize=1.0, mutable=True)
    m.start = pyo.Constraint(expr=m.x[0] == m.charge**2)
    return nmpc.System(m, inputs=[m.u], parameters=[m.charge])


def test_an_initial_condition_follows_its_parameter(tmp_path):
    system = charged()
    assert nmpc.Simulator(system, sample_time=1, state={"charge": 3}).state["x"] == pytest.approx(9)
    assert nmpc.Simulator(system, sample_time=1, state={"charge": 3, "x": 2}).state["x"] == 2
    controller = nmpc.Controller(system, sample_time=1, horizon=2, cost=nmpc.Tracking(setpoints={"x": 0}))
    controller.save(tmp_path / "saved")
    plant = nmpc.Simulator(nmpc.load(tmp_path / "saved").system, sample_time=1)
    loop = nmpc.ClosedLoop(plant, controller, scenario=nmpc.Scenario(parameters={"charge": 2}))
    assert loop.run(1).frame["x"][0] == pytest.approx(4)
    before = plant.state["x"]
    plant.update({"charge": 5})
    assert plant.state["x"] == before


def test_a_reading_of_the_start_tells_the_parameter_in_it():
    options = {"estimate": ["charge"], "initial": {"charge": 2.0}, "initial_std": {"charge": 0.1}}
    estimate = EKF(charged(), sample_time=1, measurements={"x": 1e-6}, **options).step({"x": 4.04})
    assert estimate.state.tolist() == pytest.approx([4.04, 2.01], abs=1e-6)


def test_a_steady_start_does_not_follow_a_step_in_a_parameter():
    m = skeleton()
    m.k = pyo.Param(initialize=2.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k + m.u[t] - m.x[t])
    m.dx[0].fix(0)
    assert nmpc.Simulator(nmpc.System(m, inputs=[m.u], parameters=[m.k]), sample_time=1, state={"k": 3}).state["x"] == 2
