"""No simulation, estimate or fit steps over a pulse. The right values are closed forms."""

import copy
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe
import pyomo_nmpc as nmpc
from tests.model.pulses.doses import DOSES, K, bell, gaussian, left, vessel
from tests.plants import first_order, skeleton

QUICK = ("if abs", "Gaussian", "Expr_if of a timer")
KINDS = [kind if kind in QUICK else pytest.param(kind, marks=pytest.mark.slow) for kind in DOSES]
TIMES = np.arange(0, 14, 2.0)
UNKNOWN_SIZE = {"estimate": ["size"], "initial": {"size": 0.5}, "initial_std": {"size": 1, "c": 1e-3}}


@pytest.mark.parametrize("kind", DOSES)
@pytest.mark.parametrize(("centre", "width", "method"), [(9.37, 0.02, "idas"), (9.0, 1e-4, "radau")])
def test_a_simulation_gets_the_whole_dose(kind, centre, width, method):
    plant = nmpc.Simulator(vessel(kind, centre, width), sample_time=2, method=method)
    found = [plant.step()["c"] for _ in TIMES[1:]]
    assert found == pytest.approx(left(kind, centre, width, TIMES[1:]), abs=2e-6 if kind == "if cos" else 1e-7)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(["if square", "max abs", "Gaussian", "sech", "Gaussian of a timer"]),
    centre=st.floats(5, 15) | st.integers(5, 15),
    decades=st.floats(-5, -1),
    samples=st.sampled_from([1, 3, 20]),
)
def test_a_dose_may_come_at_any_time_and_be_of_any_width(kind, centre, decades, samples):
    plant = nmpc.Simulator(vessel(kind, centre, 10**decades), sample_time=20 / samples)
    found = [plant.step()["c"] for _ in range(samples)][-1]
    assert found == pytest.approx(left(kind, centre, 10**decades, 20), rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("estimator", "options"), [(mhe.EKF, {}), (mhe.UKF, {}), (mhe.MHE, {"horizon": 3})])
def test_an_estimator_finds_the_size_of_the_dose(kind, estimator, options):
    estimator = estimator(vessel(kind, 9.37, 0.01), sample_time=2, measurements={"c": 1e-4}, **UNKNOWN_SIZE, **options)
    estimates = [estimator.step({"c": reading}) for reading in left(kind, 9.37, 0.01, TIMES)]
    assert all(estimate.ok for estimate in estimates)
    assert estimates[-1].values["size"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_finds_the_rate_and_the_size(kind):
    data = pd.DataFrame({"c": left(kind, 9.37, 0.01, TIMES)}, TIMES)
    system = vessel(kind, 9.37, 0.01, k=0.2)
    fit = mhe.fit(system, data, estimate=["k", "size"], guess={"size": 0.5}, measurements={"c": 0.01})
    assert fit.ok
    assert fit.parameters.tolist() == pytest.approx([K, 1], rel=1e-5)


def test_a_fit_moves_its_mesh_with_the_time_of_the_dose():
    kind = "Gaussian at a parameter"
    data = pd.DataFrame({"c": left(kind, 9.37, 0.01, TIMES)}, TIMES)
    fit = mhe.fit(vessel(kind, 8.5, 0.01), data, estimate=["centre"], measurements={"c": 0.001})
    assert fit.ok
    assert fit.parameters["centre"] == pytest.approx(9.37, abs=1e-4)


def test_each_experiment_has_its_own_time_of_the_dose():
    tables = [pd.DataFrame({"c": left("Expr_if", at, 0.01, TIMES), "centre": at}, TIMES) for at in (3.3, 7.7)]
    fit = mhe.fit(vessel("Expr_if", 9.37, 0.01, k=0.2), tables, estimate=["k"], measurements={"c": 0.01})
    assert fit.parameters["k"] == pytest.approx(K, rel=1e-6)


def test_a_pulse_follows_its_parameter_from_sample_to_sample():
    plant = nmpc.Simulator(vessel("Expr_if", 9.37, 0.01), sample_time=2)
    found = [plant.step(parameters={"centre": at})["c"] for at in (0.7, 3.1)][-1]
    assert found == pytest.approx(left("Expr_if", 0.7, 0.01, 4) + left("Expr_if", 3.1, 0.01, 4), rel=1e-8)


def test_a_pulse_is_found_on_a_clock_that_counts_from_1970():
    start = 1.7e9
    m = first_order(lambda m, t: m.u[t] + gaussian(t - start - 20.3, 0.1), start=start, end=start + 600, x0=0)
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=60, tolerance=1e-6)
    assert plant.step()["x"] == pytest.approx(1, rel=1e-3)


def test_a_schedules_pulse_comes_after_its_dead_time():
    plant = nmpc.Simulator(vessel("schedule", 3.37, 0.01, delays={"feed": 2.5}), sample_time=2)
    assert [plant.step()["c"] for _ in range(4)][-1] == pytest.approx(left("schedule", 5.87, 0.01, 8), rel=1e-7)


def test_thousands_of_pulses_in_one_sample_all_count():
    m = first_order(lambda m, t: m.u[t] + (1000 if t % 0.01 < 1e-5 else 0), x0=0)
    assert nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=15).step()["x"] == pytest.approx(15, rel=1e-6)


@pytest.mark.parametrize("strategy", [nmpc.FullSolve(), nmpc.RealTimeIteration(), nmpc.SQP()], ids=repr)
def test_a_window_with_a_pulse_and_a_dead_time_is_a_kalman_filter(strategy, tmp_path):
    system = vessel("Gaussian", 5.3, 0.01, delays={"c": 2.5})
    options = {"sample_time": 2, "measurements": {"c": 0.02}, "process_noise": {"c": 0.01}, **UNKNOWN_SIZE}
    window = mhe.MHE(system, horizon=3, strategy=strategy, **options)
    exact = mhe.EKF(system, **options)
    times = np.arange(0, 20, 2.0)
    readings = left("Gaussian", 5.3, 0.01, times - 2.5) + np.random.default_rng(0).normal(0, 0.02, times.size)
    for time, reading in zip(times, readings, strict=True):
        ours, theirs = (estimator.step({"c": reading}) for estimator in (window, exact))
        assert ours.values["size"] == pytest.approx(theirs.values["size"], abs=1e-5)
        assert ours.std["size"] == pytest.approx(theirs.std["size"], rel=1e-4)
        if time == 6:
            window.save(tmp_path / "window")
            window = copy.deepcopy(nmpc.load(tmp_path / "window"))
    assert ours.values["size"] == pytest.approx(1, abs=0.05)


def test_a_window_across_a_pulse_finds_the_optimum_of_a_nonlinear_plant():
    """dx/dt = -pulse x^2 adds the pulse's area to 1 / x, so one reading after it tells the start."""
    m = first_order(lambda m, t: m.u[t] - gaussian(t - 1.5, 1e-3) * m.x[t] ** 2)
    system = nmpc.System(m, inputs=[m.u])
    window = mhe.MHE(system, sample_time=1, horizon=3, measurements={"x": 1e-4}, initial_std={"x": 10})
    for reading in (math.nan, math.nan, 1 / (1 / 3 + 1)):
        assert window.step({"x": reading}).ok
    assert window.trajectory["x"].tolist() == pytest.approx([3, 3, 0.75], rel=1e-5)


def test_polynomial_inputs_go_on_through_a_pulse():
    m = first_order(lambda m, t: m.u[t] + gaussian(t - 1.4, 1e-3), x0=0)
    system = nmpc.System(m, inputs=[m.u])
    cost = nmpc.Tracking(setpoints={"x": 1, "u": 0})
    controller = nmpc.Controller(system, sample_time=1, horizon=3, cost=cost, input_degree=1)
    plant = nmpc.Simulator(system, sample_time=1)
    moves = [controller.step({"x": x}) for x in (0, 2)]
    assert all(np.ptp(move.profile) > 0.1 for move in moves)
    found = [plant.step(move)["x"] for move in moves][-1]
    assert found == pytest.approx(1 + sum(np.mean(move.profile) for move in moves), rel=1e-7)


def test_plain_functions_may_count_time_in_a_state():
    def equations(y, u):
        return [u[0] - K * y[0] + gaussian(y[1] - 9.37, 0.01, np.exp), 1]

    options = {"sample_time": 2, "horizon": 2, "y0": [0, 0], "u0": [0]}
    system = nmpc.from_functions(equations, lambda y, u, du: u[0] ** 2, **options).system
    plant = nmpc.Simulator(system, sample_time=2)
    assert [plant.step()["y[0]"] for _ in range(6)][-1] == pytest.approx(bell(K, 0.01) * math.exp(-K * 2.63), rel=1e-7)


def test_a_controller_sees_a_short_schedule_beside_another_table():
    m = skeleton(x0=0)
    m.feed = pyo.Var(m.t, initialize=lambda m, t: 2 if (t - 1.5) ** 2 < 0.25 else 0)
    m.feed.fix()
    m.fed = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.feed[t] + (1 if t > 50 else 0))
    system = nmpc.System(m, inputs=[m.u], disturbances=[m.feed])
    controller = nmpc.Controller(system, sample_time=1, horizon=3, cost=nmpc.Tracking(setpoints={"u": 0}))
    assert controller.step({"x": 0}).prediction["x"].iloc[-1] == pytest.approx(2, rel=1e-4)
