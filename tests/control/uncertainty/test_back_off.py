"""Margins against closed forms, and against how often a simulated plant passes its limit."""

import copy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.stats import binom, norm

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.plants import first_order, linear, sampled, skeleton

H, Z = 0.5, norm.ppf(0.95)
A, B = np.exp(-H), 1 - np.exp(-H)
RTI = nmpc.RealTimeIteration()


def lag(**options):
    """x' = u + d - x, and y = 2 x + 1."""
    m = skeleton(x0=0.5)
    m.d, m.y = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=2.0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.d[t] - m.x[t])
    m.reading = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t] + 1)
    return nmpc.System(m, inputs=[m.u], disturbances=[m.d], **options)


def pressing(robust, system=None, limit=None, horizon=6, **options):
    """The setpoint is beyond the limit."""
    options = {"cost": nmpc.Tracking(setpoints={"x": 2.0}, move_weights={"u": 1e-3}), "strategy": RTI} | options
    limits = [limit or nmpc.Bound("x", upper=1.0)]
    return nmpc.Controller(
        system or lag(), sample_time=H, horizon=horizon, constraints=limits, robust=robust, **options
    )


def test_an_unknown_disturbance_has_its_effect_over_one_sample_as_the_margin(strategy):
    move = pressing(nmpc.BackOff(std={"d": 0.2}), strategy=strategy).step([0.8])
    assert move.ok
    assert move.margins["x"].iloc[0] == pytest.approx(Z * 0.2 * B, rel=1e-4)
    assert move.prediction["x"].iloc[1] == pytest.approx(1 - Z * 0.2 * B, abs=1e-5)
    assert (move.prediction["x"].iloc[1:] + move.margins["x"].to_numpy()).max() <= 1 + 1e-6


def test_far_from_its_limit_the_margins_follow_the_controllers_own_gain():
    F, G = sampled(dynamics := [[0, 1], [-1, -0.2]], [[0], [1]], H)
    system, cost = linear(dynamics, [[0], [1]]), nmpc.Tracking(setpoints={"x[0]": 0, "u[0]": 0}, weights={"u[0]": 0.3})
    robust = nmpc.BackOff(process_noise={"x[0]": 0.01, "x[1]": 0.03}, std={"x[0]": 0.02})
    limit = nmpc.Bound("x[0]", upper=50)
    move = pressing(robust, system, limit, 60, cost=cost).step([0.0, 0.0])
    K, noise, reading = move.gain.to_numpy(), np.diag([0.01, 0.03]) ** 2, np.diag([0.02, 0.0]) ** 2
    covariance, expected = F @ reading @ F.T + noise, []
    for _ in range(30):
        expected.append(Z * np.sqrt(covariance[0, 0]))
        covariance = (F + G @ K) @ covariance @ (F + G @ K).T + G @ K @ reading @ (G @ K).T + noise
    np.testing.assert_allclose(move.margins["x[0]"].iloc[:30], expected, rtol=2e-4)


def test_an_input_at_its_bound_gives_no_feedback():
    limits = [nmpc.Bound("x", upper=50), nmpc.Bound("u", upper=0.5)]
    cost = nmpc.Tracking(setpoints={"x": 2.0})
    own = nmpc.Controller(
        lag(), sample_time=H, horizon=6, cost=cost, constraints=limits, robust=nmpc.BackOff(std={"d": 0.2})
    )
    np.testing.assert_allclose(own.step([0.5]).margins["x"], Z * 0.2 * (1 - A ** np.arange(1, 7)), rtol=1e-4)


def is_the_stated_rate(beyond, probability):
    return (
        binom.interval(0.999, len(beyond), 1 - probability)[0]
        <= beyond.sum()
        <= binom.interval(0.999, len(beyond), 1 - probability)[1]
    )


def noisy_run(own, estimator=None, steps=2500, **noise):
    scenario = nmpc.Scenario(seed=1, **noise)
    frame = (
        nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=H), own, estimator, scenario=scenario).run(steps).frame
    )
    assert (frame["status"] == "ok").all()
    return frame[20:]


@pytest.mark.parametrize(
    ("name", "limit", "probability"), [("x", 1.0, 0.95), pytest.param("y", 3.0, 0.8, marks=pytest.mark.slow)]
)
def test_with_process_noise_the_limit_is_passed_as_often_as_stated(name, limit, probability):
    own = pressing(
        nmpc.BackOff(process_noise={"x": 0.05}, probability=probability), limit=nmpc.Bound(name, upper=limit)
    )
    assert is_the_stated_rate(noisy_run(own, steps=1500, process_noise={"x": 0.05})[name] > limit, probability)


@pytest.mark.slow
def test_behind_a_kalman_filter_it_is_passed_as_often_as_stated():
    own = pressing(nmpc.BackOff(probability=0.9))
    filter = EKF(own.system, sample_time=H, measurements={"y": 0.1}, process_noise={"x": 0.05}, initial_std={"x": 0.1})
    frame = noisy_run(own, filter, 1500, process_noise={"x": 0.05}, measurement_noise={"y": 0.1})
    assert is_the_stated_rate(frame["x"] > 1, 0.9)
    assert frame["x.margin"].iloc[-1] == pytest.approx(
        norm.ppf(0.9) * np.hypot(A * frame["x.std"].iloc[-1], 0.05), rel=1e-3
    )


def test_through_a_dead_time_the_margin_is_that_of_the_whole_delay():
    own = pressing(nmpc.BackOff(process_noise={"x": 0.05}, probability=0.9), lag(delays={"u": 2 * H}))
    frame = noisy_run(own, steps=600, process_noise={"x": 0.05})
    assert frame["x"].mean() == pytest.approx(1 - norm.ppf(0.9) * 0.05 * np.sqrt(1 + A**2 + A**4), abs=0.012)


def test_over_many_plants_the_stated_share_keeps_the_limit(strategy):
    """The plant whose disturbance is just at the quantile settles on the limit."""
    own = pressing(nmpc.BackOff(std={"d": 0.2}), strategy=strategy)
    scenario = nmpc.Scenario(disturbances={"d": Z * 0.2})
    frame = nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=H), own, scenario=scenario).run(12).frame
    assert frame["x"].iloc[-1] == pytest.approx(1.0, abs=2e-3)


def test_a_margin_that_grows_with_the_move_is_found_with_it(strategy):
    """x' = k u, so that x + H u (1 + z std) is the limit."""
    m = skeleton(x0=0.0)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u[t])
    own = pressing(
        nmpc.BackOff(std={"k": 0.2}), nmpc.System(m, inputs=[m.u], parameters=[m.k]), horizon=1, strategy=strategy
    )
    assert own.step([0.0]).u[0] == pytest.approx(1 / H / (1 + Z * 0.2), rel=5e-3)


def test_the_models_own_limits_are_tightened_but_not_its_signs():
    m = first_order(lambda m, t: m.k * m.u[t] - m.x[t] if hasattr(m, "k") else m.u[t] - m.x[t], x0=0.0)
    m.x.setlb(0), m.x.setub(1.5)
    system, robust = nmpc.System(m, inputs=[m.u]), nmpc.BackOff(process_noise={"x": 0.1})

    def settled(setpoint, limits=()):
        cost = nmpc.Tracking(setpoints={"x": setpoint})
        own = nmpc.Controller(system, sample_time=H, horizon=4, cost=cost, constraints=limits, robust=robust)
        return own.step([0.7]).prediction["x"].iloc[1]

    assert settled(3) == pytest.approx(1.5 - 0.1 * Z, abs=1e-5)
    assert settled(-1) == pytest.approx(0, abs=1e-5)
    assert settled(-1, [nmpc.Bound("x", lower=0)]) == pytest.approx(0.1 * Z, abs=1e-5)


def test_margins_that_leave_no_room_are_no_success(strategy):
    own = pressing(
        nmpc.BackOff(process_noise={"x": 0.1}), limit=nmpc.Bound("x", lower=0.4, upper=0.6), strategy=strategy
    )
    move = own.step([0.5])
    assert (move.ok, move.fallback) == (False, "softened")
    assert "the bound on 'x'" in move.status
    assert move.prediction["x"].iloc[1] == pytest.approx(0.5, abs=1e-3)
    own.update(robust=nmpc.BackOff(process_noise={"x": 0.01}))
    assert own.step([0.5]).ok


def test_a_limit_on_the_integral_of_an_input_needs_no_margin():
    system = linear([[-1, 0], [0, 0]], [[1], [1]], E=[[1], [0]])
    cost = nmpc.Tracking(setpoints={"x[0]": 1.0})
    move = pressing(nmpc.BackOff(std={"d[0]": 0.2}), system, nmpc.Bound("x[1]", upper=1.5), cost=cost).step([0.0, 0.0])
    assert move.prediction["x[1]"].max() == pytest.approx(1.5, abs=1e-6)


def test_correlations_count():
    system = linear([[-1]], [[1]], E=[[1, 1]])
    names, cost = ["d[0]", "d[1]"], nmpc.Tracking(setpoints={"x[0]": 2})
    covariance = pd.DataFrame([[0.04, -0.03], [-0.03, 0.04]], names, names)
    move = pressing(nmpc.BackOff(covariance=covariance), system, nmpc.Bound("x[0]", upper=1), cost=cost).step([0.0])
    assert move.margins["x[0]"].iloc[0] == pytest.approx(Z * np.sqrt(0.02) * B, rel=1e-4)


def test_it_survives_a_checkpoint_and_a_copy(strategy, tmp_path):
    own = pressing(nmpc.BackOff(std={"d": 0.1}, process_noise={"x": 0.02}, measurements={"y": 0.05}), strategy=strategy)
    own.update(covariance=pd.DataFrame([[0.001]], ["x"], ["x"]))
    own.step([0.5]), own.prepare()
    own.save(tmp_path / "own.nmpc")
    others = [nmpc.load(tmp_path / "own.nmpc"), copy.deepcopy(own)]
    expected = own.feedback([0.85])
    for other in others:
        move = other.feedback([0.85])
        pd.testing.assert_frame_equal(move.margins, expected.margins, rtol=1e-3)
        assert move.u == pytest.approx(expected.u, abs=1e-6)


def test_the_margins_are_in_the_plots_and_the_report(tmp_path):
    own = pressing(nmpc.BackOff(process_noise={"x": 0.05}))
    assert "margin" in [text.get_text() for text in own.step([0.5]).plot().legends[0].get_texts()]
    nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=H), own).run(5).save(tmp_path)
    assert "Margins from the limits" in (tmp_path / "report.html").read_text()
    assert pd.read_csv(tmp_path / "run.csv")["x.margin"].to_numpy() == pytest.approx(0.05 * Z)


@pytest.mark.parametrize(("upper", "drawn"), [(3.0, True), (30.0, False)])
def test_a_plot_has_a_variable_with_a_margin_only_if_it_comes_near_its_limit(upper, drawn):
    own = pressing(nmpc.BackOff(process_noise={"x": 0.05}), limit=nmpc.Bound("y", upper=upper))
    figure = nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=H), own).run(5).plot()
    assert ("y" in [axes.get_title("left") for axes in figure.axes]) == drawn


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": 95}, "such as 0.95"),
        ({"std": {"u": 1}}, "'u'"),
        ({"std": {"d": -1}}, "must not be negative"),
        ({"measurements": {"z": 1}}, "'z'"),
        ({"covariance": pd.DataFrame([[1, 2], [2, 1]], ["x", "d"], ["x", "d"])}, "positive semidefinite"),
        ({"covariance": pd.DataFrame([[np.inf, 0], [0, 1]], ["x", "d"], ["x", "d"])}, "of x is not finite"),
        ({"covariance": np.eye(2)}, "a DataFrame"),
    ],
)
def test_what_cannot_be_a_covariance_says_why(options, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        pressing(nmpc.BackOff(**options))
