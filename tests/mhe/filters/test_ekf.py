import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.plants import first_order, linear, sampled, skeleton


@given(seed=st.integers(0, 10**6))
def test_on_a_linear_plant_it_is_the_kalman_filter_with_gaps(seed):
    random = np.random.default_rng(seed)
    A, B, E = random.normal(size=(3, 3)) - np.eye(3), random.normal(size=(3, 1)), random.normal(size=(3, 1))
    q, r, p, x = (
        random.uniform(0.05, 0.5, 4),
        random.uniform(0.05, 0.5, 2),
        random.uniform(0.1, 2, 4),
        random.normal(size=4),
    )
    sensors = {"x[0]": r[0], "x[2]": r[1]}
    ekf = EKF(
        linear(A, B, E=E),
        sample_time=0.5,
        measurements=sensors,
        estimate=["d"],
        process_noise=q,
        initial=x,
        initial_std=p,
    )
    transition, gain = sampled(np.block([[A, E], [np.zeros((1, 4))]]), np.vstack([B, [0]]), 0.5)
    P, u = np.diag(p**2), None
    for _ in range(8):
        y = np.where(random.random(2) < 0.3, np.nan, random.normal(size=2))
        if u is not None:
            x, P = transition @ x + gain @ u, transition @ P @ transition.T + np.diag(q**2)
        C, R = np.eye(4)[[0, 2]][~np.isnan(y)], np.diag(r[~np.isnan(y)] ** 2)
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        x, P = x + K @ (y[~np.isnan(y)] - C @ x), P - K @ C @ P
        estimate = ekf.step(y, u)
        assert estimate.ok
        np.testing.assert_allclose(estimate.state, x, atol=1e-6 * max(1, np.abs(x).max()))
        np.testing.assert_allclose(estimate.covariance, P, atol=1e-7 * max(1, P.max()))
        u = random.normal(size=1)


def decay():
    """dx = -k z + u with z = x^2: x(t) = x0 / (1 + k x0 t)."""
    m = skeleton(x0=2.0)
    m.z, m.k = pyo.Var(m.t, initialize=1.0), pyo.Param(initialize=0.5, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] + m.k * m.z[t] == m.u[t])
    m.square = pyo.Constraint(m.t, rule=lambda m, t: pyo.sqrt(m.z[t]) == m.x[t])
    return nmpc.System(m, inputs=[m.u], parameters=[m.k])


def test_one_step_on_a_dae_with_a_parameter_and_an_algebraic_sensor():
    ekf = EKF(decay(), sample_time=1, measurements={"z": 0.1}, estimate=["k"], initial_std={"x": 0.2, "k": 0.1})
    estimate = ekf.step({"z": 1.3}, [0.0])
    transition = np.array([[0.25, -1.0], [0.0, 1.0]])
    P = transition @ np.diag([0.04, 0.01]) @ transition.T
    gain = P @ [2, 0] / (4 * P[0, 0] + 0.01)
    np.testing.assert_allclose(estimate.state, [1, 0.5] + 0.3 * gain, rtol=1e-7)
    np.testing.assert_allclose(estimate.covariance, P - np.outer(gain, [2, 0] @ P), rtol=1e-6)
    assert estimate.values["z"] == pytest.approx(estimate.state["x"] ** 2)


def test_it_finds_the_reactors_feed_temperature_and_rate_constant(reactor):
    plant = nmpc.Simulator(reactor, sample_time=20, state={"T0": 108, "k10": 1.35e12})
    ekf = EKF(
        reactor,
        sample_time=20,
        measurements={"cB": 1e-3, "T": 1e-2},
        estimate=["T0", "k10"],
        process_noise={"T0": 0.1, "k10": 1e10},
        initial_std={"T0": 5, "k10": 1e11},
    )
    for _ in range(60):
        estimate = ekf.step(plant.step()[["cB", "T"]], {})
    np.testing.assert_allclose(estimate.state, plant.values[estimate.state.index], rtol=1e-4)


def test_a_ramp_gives_no_residual():
    m = first_order(lambda m, t: m.u[t], x0=0.0)
    ekf = EKF(nmpc.System(m, inputs=[m.u]), sample_time=1, measurements={"x": 1.0}, initial_std={"x": 0.1})
    assert [ekf.step({"x": k}, [1.0] if k else None).state["x"] for k in range(5)] == pytest.approx(range(5), abs=1e-8)


def test_failures_are_reported_and_pass():
    ekf = EKF(decay(), sample_time=1, measurements={"x": 0.01}, process_noise={"x": 0.5}, initial_std={"x": 1})
    estimate = ekf.step({"x": -3.0})
    assert "the correction failed" in estimate.status
    assert (estimate.ok, estimate.state["x"]) == (False, 2.0)
    assert "the prediction failed" in ekf.step({"x": 1.0}, [-50.0]).status
    assert "u is not a finite number" in ekf.step({"x": 0.7}, [np.nan]).status
    estimate = ekf.step({"x": 0.5}, [0.0])
    assert estimate.ok
    assert estimate.state["x"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurements": {"cB": 0}}, "noise of the measurement 'cB' must be positive"),
        ({"measurements": {"cb": 1}}, "Did you mean 'cB'"),
        ({"measurements": ["cB"]}, "must be a mapping"),
        ({"estimate": ["flow"]}, "'flow' is an input. Allowed here: T0, k10"),
        ({"estimate": ["k10"]}, "estimate of k10 could never move"),
        ({"process_noise": {"T0": 1}}, "In process_noise: 'T0' is a disturbance"),
        ({"initial_std": {"cA": -1}}, "initial_std of 'cA' must not be negative"),
        ({"initial_std": [1, 2]}, "initial_std has 2 values, but needs 4"),
        ({"initial_std": None}, "Nothing is uncertain"),
    ],
)
def test_wrong_arguments_are_named(reactor, changes, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        EKF(reactor, **({"sample_time": 20, "measurements": {"cB": 0.1}, "initial_std": {"cA": 1}} | changes))


def test_a_variable_without_a_sensor_is_refused(reactor):
    with pytest.raises(nmpc.ModelError, match="'T' is a state. Allowed here: cB"):
        EKF(reactor, sample_time=20, measurements={"cB": 0.1}, initial_std={"cA": 1}).step({"T": 100})
