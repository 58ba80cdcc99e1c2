"""Tables over time: Params, fixed Vars, profiles and bounds."""

import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, UKF
from tests.plants import printed

SCHEMES = {
    "backward": ("dae.finite_difference", {}),
    "forward": ("dae.finite_difference", {"scheme": "FORWARD"}),
    "radau": ("dae.collocation", {"ncp": 3}),
    "legendre": ("dae.collocation", {"ncp": 2, "scheme": "LAGRANGE-LEGENDRE"}),
}
KINDS = ["fixed Var", "Param", "mutable Param", "dict", "list", "value of a Param", "disturbance", "input"]


def meshed(scheme, elements=10):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(11)) if scheme == "none" else ContinuousSet(bounds=(0, 10))
    m.x, m.u = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.dx = DerivativeVar(m.x)
    if scheme != "none":
        pyo.TransformationFactory(SCHEMES[scheme][0]).apply_to(m, nfe=elements, **SCHEMES[scheme][1])
    return m


def with_table(m, kind, function):
    """dx/dt = u + the table."""
    table = {t: function(t) for t in m.t}
    if "Param" in kind:
        m.d = pyo.Param(m.t, initialize=table, mutable=kind != "Param")
    elif kind not in ("dict", "list"):
        m.d = pyo.Var(m.t, initialize=table)
        m.d.fix()
    read = (
        table.__getitem__
        if kind in ("dict", "list")
        else (lambda t: pyo.value(m.d[t]))
        if "value" in kind
        else m.d.__getitem__
    )
    if kind == "list":
        m.ode = pyo.ConstraintList()
        for t in m.t:
            m.ode.add(m.dx[t] == m.u[t] + read(t))
    else:
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + (table[t] if kind == "dict" else read(t)))
    before = printed(m)
    system = nmpc.System(m, inputs=["u", *["d"] * (kind == "input")], disturbances=["d"] * (kind == "disturbance"))
    assert printed(m) == before
    return system


def pulse(scheme):
    """2 from the time 4 to 7, as a user of that scheme writes it."""
    return (lambda t: 2.0 * (4 < t <= 7)) if scheme in ("backward", "radau") else (lambda t: 2.0 * (4 <= t < 7))


@pytest.mark.parametrize("scheme", ["none", *SCHEMES])
@pytest.mark.parametrize("kind", KINDS)
def test_a_table_acts_as_in_the_discretized_model(kind, scheme):
    system = with_table(meshed(scheme), kind, pulse(scheme))
    plant = nmpc.Simulator(system, sample_time=2.5)
    assert [plant.step()["x"] for _ in range(5)] == pytest.approx([0, 2, 6, 6, 6], abs=1e-7)
    assert "table" in system.report()


@pytest.mark.parametrize("kind", ["fixed Var", "Param", "disturbance"])
def test_smooth_values_on_a_collocation_mesh_keep_its_order(kind):
    plant = nmpc.Simulator(with_table(meshed("radau"), kind, math.sin), sample_time=3.3)
    assert plant.step()["x"] == pytest.approx(1 - math.cos(3.3), abs=3e-3)
    assert plant.step()["x"] == pytest.approx(1 - math.cos(6.6), abs=3e-3)


def with_profile(kind, **declared):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.x, m.u = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.d = pyo.Var(m.t) if kind == "Var" else pyo.Param(m.t, default=0.5, mutable=kind == "mutable")
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.d[t])
    m.profiles = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.profiles[m.d] = {0: 0.0, 4: 2.0, 7: 0.0}
    return nmpc.System(m, inputs=[m.u], **declared)


@pytest.mark.parametrize(("kind", "role"), [("Var", None), ("Param", None), ("mutable", None), ("Var", "disturbances")])
def test_a_profile_in_a_suffix(kind, role):
    system = with_profile(kind, **({role: ["d"]} if role else {}))
    plant = nmpc.Simulator(system, sample_time=2.5)
    assert [plant.step()["x"] for _ in range(4)] == pytest.approx([0, 2, 6, 6], abs=1e-7)
    assert "Suffix 'profiles'" in system.report()


def test_a_value_that_is_given_ends_the_default_schedule():
    system = with_profile("Var", disturbances=["d"])
    plant = nmpc.Simulator(system, sample_time=2.5, state=system.nominal)
    assert plant.step()["d"] == 0 and plant.step()["d"] == 2
    assert plant.step(disturbances={"d": -1})["x"] == pytest.approx(-0.5)
    assert plant.step()[["x", "d"]].tolist() == pytest.approx([-3, -1])


@pytest.mark.parametrize("declared", [{}, {"disturbances": ["d"]}], ids=["in the equations", "declared"])
def test_a_controller_previews_a_table(strategy, declared, tmp_path):
    system = with_profile("Var", **declared)
    controller = nmpc.Controller(
        system, sample_time=1, horizon=3, cost=nmpc.Tracking(setpoints={"x": 0}), strategy=strategy
    )
    controller.save(tmp_path / "saved")
    scenario = nmpc.Scenario(measured=declared.get("disturbances", ()))
    frame = (
        nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), nmpc.load(tmp_path / "saved"), scenario=scenario)
        .run(9)
        .frame
    )
    assert frame["u"].tolist() == pytest.approx([0, 0, 0, 0, -2, -2, -2, 0, 0], abs=1e-4)
    assert frame["d"].tolist() == pytest.approx((-frame["u"]).tolist(), abs=1e-4)


def test_a_reading_that_comes_with_the_state_ends_a_controllers_schedule(tmp_path):
    system = with_profile("Var", disturbances=["d"])
    controller = nmpc.Controller(system, sample_time=2, horizon=4, cost=nmpc.Tracking(setpoints={"x": 0}))
    assert controller.step(system.nominal).prediction["d"].tolist() == [0, 0, 2, 2, 0]
    controller.prepare()
    assert controller.feedback({"x": 0.0, "d": 0.7}).prediction["d"].tolist() == pytest.approx([0.7] * 5)
    controller.save(tmp_path / "saved")
    assert nmpc.load(tmp_path / "saved").step([0.0]).u == pytest.approx([-0.7], abs=1e-6)


@pytest.mark.parametrize("declared", [{}, {"disturbances": ["d"]}], ids=["in the equations", "declared"])
@pytest.mark.parametrize("kind", [EKF, UKF, functools.partial(MHE, horizon=2)], ids=["ekf", "ukf", "mhe"])
def test_an_estimator_knows_a_table(kind, declared):
    length = 1.0 if isinstance(kind, functools.partial) else 2.5  # collocation sees a step only at its nodes
    estimator = kind(with_profile("Var", **declared), sample_time=length, measurements={"x": 1}, initial_std={"x": 1})
    for k in range(1, int(8 / length) + 1):
        estimate = estimator.step({}, [0.0])
        assert estimate.state["x"] == pytest.approx(2 * np.clip(k * length - 4, 0, 3), abs=1e-6)
        assert estimate.values["d"] == 2 * (4 <= k * length < 7)


def test_an_estimated_disturbance_says_that_it_ignores_its_table():
    with pytest.warns(UserWarning, match="d is estimated"):
        EKF(
            with_profile("Var", disturbances=["d"]),
            sample_time=1,
            measurements={"x": 1},
            estimate=["d"],
            initial_std={"d": 1},
        )


def limited(how, name):
    """The bound is 2, but 1 from the time 3 to 6."""

    def cap(t):
        return 1.0 if 3 <= t <= 6 else 2.0

    m = meshed("none" if how in ("rule", "Param") else "forward")
    variable = m.component(name)
    if how in ("rule", "Param"):
        m.cap = pyo.Param(m.t, initialize={t: cap(t + 0.5 * (t > 3)) for t in m.t})
        m.y = pyo.Var(m.t, bounds=lambda m, t: (None, cap(t) if how == "rule" else m.cap[t]))
        m.same = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == variable[t])
    elif how == "points":
        for t in m.t:
            variable[t].setub(cap(t))
    else:
        variable.setub(2)
        if how == "subset":
            m.low = pyo.Constraint([3, 4, 5, 6], rule=lambda m, t: variable[t] <= 1)
        else:
            m.low = pyo.Constraint(m.t, rule=lambda m, t: variable[t] <= 1 if 3 <= t <= 6 else pyo.Constraint.Skip)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    return nmpc.System(m, inputs=[m.u])


@pytest.mark.parametrize("how", ["rule", "Param", "points", "subset", "Skip"])
def test_a_bound_that_varies_with_time(how):
    system, options = limited(how, "x"), {"transcription": nmpc.Collocation(points=1), "strategy": nmpc.SQP()}
    controller = nmpc.Controller(system, sample_time=1, horizon=9, cost=nmpc.Tracking(setpoints={"x": 5}), **options)
    assert controller.step([0.0]).prediction["x"].tolist() == pytest.approx([0, 2, 2, 1, 1, 1, 1, 2, 2, 2], abs=1e-5)


@pytest.mark.parametrize("delay", [0, 2])
def test_an_inputs_bound_holds_when_it_is_sent(delay):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, bounds=lambda m, t: (0, 1 if t < 3 else 0.5))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    system = nmpc.System(m, inputs=[m.u], delays={"u": delay})
    predictive = nmpc.Controller(system, sample_time=1, horizon=4, cost=nmpc.Tracking(setpoints={"x": 50}))
    for controller in (
        predictive,
        nmpc.PI(system, sample_time=1, pairings=[nmpc.Pairing("x", "u", gain=1, integral_time=9, setpoint=50)]),
    ):
        frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), controller).run(5).frame
        assert frame["u"].tolist() == pytest.approx([1, 1, 1, 0.5, 0.5], abs=1e-5)
