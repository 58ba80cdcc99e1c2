"""Explicit time."""

import functools
import math
from math import exp

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import quad

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, UKF
from tests.model.reading.test_reading import discretize
from tests.plants import first_order, printed, skeleton


def schedule(t):
    if t < 2.5:
        return exp(-t)
    return 1 if 3 <= t < 4.25 else math.sqrt(t)


FORCINGS = {
    "pyomo": lambda t: pyo.sin(2 * t),
    "math": lambda t: math.cos(t) ** 2,
    "numpy": lambda t: np.arctan(t / 2),
    "zero at both ends": lambda t: (t - 2) * (3 - t),
    "branches": schedule,
    "a step beyond the model's horizon": lambda t: 5 if t > 3.5 else 0,
    "the sign of a sine": lambda t: 1 if math.sin(pyo.value(t)) > 0 else 0,
    "square wave": lambda t: 1 if t % 1 > 0.5 else 0,
    "sawtooth": lambda t: t % 0.75,
    "ramp": lambda t: min(t, 3.3),
    "Expr_if": lambda t: pyo.Expr_if(t <= 2.7, 1.0, t),
}


def assert_integrates(m, forcing):
    """dx/dt = u + forcing, from x = 1 at time 2."""
    before = printed(m)
    system = nmpc.System(m, inputs=[m.u])
    assert printed(m) == before
    plant = nmpc.Simulator(system, sample_time=0.5)
    for end in (2.5, 3, 3.5, 4, 4.5):
        exact = quad(
            lambda t: pyo.value(forcing(t)), 2, end, points=[2.25, 2.5, 2.7, 3, math.pi, 3.3, 3.5, 3.75, 4.25]
        )[0]
        assert plant.step()["x"] == pytest.approx(1 + exact, abs=1e-6)


@pytest.mark.parametrize("scheme", ["none", "radau"])
@pytest.mark.parametrize("name", FORCINGS)
def test_time_in_a_rule(name, scheme):
    m = first_order(lambda m, t: m.u[t] + FORCINGS[name](t), start=2, end=3)
    assert_integrates(discretize(m, scheme), FORCINGS[name])


@pytest.mark.parametrize("scheme", ["none", "backward"])
@pytest.mark.parametrize("place", ["Expression", "Param", "Block"])
def test_time_behind_another_component(place, scheme):
    def wave(t):
        return math.sin(math.pi * t) ** 2  # the same at both ends

    m = skeleton(start=2, end=3)
    if place == "Block":

        @m.Block(m.t)
        def source(b, t):
            b.flow = pyo.Var()
            b.law = pyo.Constraint(expr=b.flow == wave(t))

    elif place == "Param":
        m.source = pyo.Param(m.t, default=lambda m, t: wave(t))
    else:
        m.source = pyo.Expression(m.t, rule=lambda m, t: wave(t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + getattr(m.source[t], "flow", m.source[t]))
    assert_integrates(discretize(m, scheme), wave)


@pytest.mark.parametrize("scheme", ["none", "radau"])
@pytest.mark.parametrize("forcing", [math.sin, lambda t: 0], ids=["with time", "without"])
def test_slices_references_and_ordinals_in_a_rule(forcing, scheme):
    m = skeleton(start=2, end=3)
    m.part = pyo.Var(m.t, ["a", "b"])
    m.alias = pyo.Reference(m.part[:, "a"])
    m.half = pyo.Constraint(m.t, ["a", "b"], rule=lambda m, t, i: m.part[t, i] == forcing(t))

    @m.Constraint(m.t)
    def ode(m, t):
        if m.t.ord(t) == 1 or t not in m.t:
            return pyo.Constraint.Skip
        return m.dx[t] == m.u[t] + sum(m.part[t, :]) - m.alias[t] + forcing(t)

    assert_integrates(discretize(m, scheme), lambda t: 2 * forcing(t))


def test_time_as_a_variable():
    m = skeleton(start=2, end=3)
    m.now = pyo.Var(m.t)
    m.clock = pyo.Constraint(m.t, rule=lambda m, t: t == m.now[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.now[t])
    assert_integrates(m, lambda t: t)


def test_a_function_that_changes_only_beyond_the_models_time_is_not_overlooked():
    def late(m, t):
        return m.u[t] + math.erf(t - 20)

    with pytest.raises(nmpc.ModelError, match="'ode'.*changes with time"):
        nmpc.System(first_order(late), inputs=["u"])
    with pytest.warns(UserWarning, match="'ode' computes with time"):
        nmpc.System(discretize(first_order(late), "radau"), inputs=["u"])


def test_a_short_pulse_is_not_stepped_over():
    m = first_order(lambda m, t: m.u[t] + (100 if 7 < t < 7.01 else 0))
    assert nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=20).step()["x"] == pytest.approx(2, abs=1e-6)


def test_a_param_from_a_rule():
    m = skeleton(start=2, end=3)
    m.p = pyo.Param(m.t, initialize=lambda m, t: t**2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.p[t])
    assert_integrates(m, lambda t: t**2)


@pytest.mark.parametrize("scheme", ["none", "radau"])
def test_setting_the_ends_apart_is_no_explicit_time(scheme):
    m = skeleton()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] if t > 0 else pyo.Constraint.Skip)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 2 if t < m.t.last() else pyo.Constraint.Skip)
    report = nmpc.System(discretize(m, scheme), inputs=[m.u]).report()
    assert "explicit time" not in report
    assert "cap" in report


def test_a_controller_cancels_a_forcing_and_keeps_a_moving_limit(strategy):
    m = first_order(lambda m, t: m.u[t] + math.cos(t), start=2, end=3)
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= (2 if t < 3.01 else 0.5))
    system = nmpc.System(m, inputs=[m.u])
    controller = nmpc.Controller(
        system, sample_time=0.1, horizon=3, cost=nmpc.Tracking(setpoints={"x": 1}), strategy=strategy
    )
    frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.1), controller).run(16).frame
    early = frame[:6]
    assert early["u"].tolist() == pytest.approx(-np.cos(early["time"] + 0.05), abs=0.02)
    assert frame["x"][11:].max() < 0.5 + 1e-6
    assert frame["x"].iloc[-1] > 0.49


@pytest.mark.parametrize("kind", [EKF, UKF, functools.partial(MHE, horizon=2)], ids=["ekf", "ukf", "mhe"])
def test_an_estimator_keeps_time(kind):
    m = first_order(lambda m, t: m.u[t] + math.cos(t), start=2, end=3)
    estimator = kind(nmpc.System(m, inputs=[m.u]), sample_time=0.5, measurements={"x": 1}, initial_std={"x": 1})
    estimator.step({"x": 1.0})
    for time in (2.5, 3, 3.5):
        assert estimator.step({}, [0.0]).state["x"] == pytest.approx(1 + math.sin(time) - math.sin(2), abs=2e-6)


@pytest.mark.parametrize(("start", "end"), [(0, 1), (-1, 0), (0, 2)])
@pytest.mark.parametrize(
    "rate",
    [
        lambda w, u, t, lib: w * t,
        lambda w, u, t, lib: u * t,
        lambda w, u, t, lib: (u + w) * t,
        lambda w, u, t, lib: lib.cos(w * t),
        lambda w, u, t, lib: u + t,
        lambda w, u, t, lib: w - t,
        lambda w, u, t, lib: u**t,
        lambda w, u, t, lib: w**t,
        lambda w, u, t, lib: lib.exp(u) * t,
    ],
)
def test_time_is_seen_where_its_last_point_is_one_or_zero(rate, start, end):
    """Pyomo drops a factor or a power of 1, and a term of 0."""
    m = skeleton(start, end, x0=0.0)
    m.w = pyo.Param(initialize=1.5, mutable=True)
    m.u[:] = 2.0
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] + m.u[t] == rate(m.w, m.u[t], t, pyo))
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u], parameters=[m.w]), sample_time=3)
    assert plant.step([2.0])["x"] == pytest.approx(
        quad(lambda t: rate(1.5, 2.0, t, np) - 2, start, start + 3)[0], abs=1e-7
    )
