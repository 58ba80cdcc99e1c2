"""Real upsets are followed, and good readings bring an estimator back from any failure."""

import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import mhe
import pyomo_nmpc as nmpc
from benchmarks.soak import soak
from mhe import Hampel, Huber
from mhe.window.samples import Window
from pyomo_nmpc.solvers.supervision.solver import Solver
from tests.mhe.gaussian import RTI, STRATEGIES, Gaussian, build, label
from tests.mhe.heater import CHEAP, KINDS, NOISE, RECONCILED, course, estimator_of, noisy, not_ok, run, states
from tests.plants import cart, first_order, linear


def assert_follows(estimates, truth, since, noise=NOISE):
    """Never far off and ok, and from sample `since` on both near and ok."""
    errors = np.abs(states(estimates)[:, 0] - truth) / noise
    assert max(error for error, estimate in zip(errors, estimates, strict=True) if estimate.ok) < 50
    assert [estimate.status for estimate in estimates[since:] if not estimate.ok] == []
    assert errors[since:].max() < 5


@pytest.mark.parametrize("kind", [*KINDS, RECONCILED])
def test_an_upset_of_thousands_of_standard_deviations_is_followed(kind):
    estimator = estimator_of(kind)
    jump, step = np.append([320] * 6, course([320] * 11, 620)), course([320] * 6 + [1320] * 11)
    for truth, loss in ((jump, -10), (step, 990)):
        estimates = run(estimator, noisy(truth))
        assert_follows(estimates, truth, 14)
        assert estimates[-1].state["loss"] == pytest.approx(loss, abs=1)


@pytest.mark.parametrize("kind", CHEAP)
@pytest.mark.parametrize("loss", [Huber(), Hampel()], ids=label)
def test_a_robust_loss_only_delays_that(kind, loss):
    truth = course([320] * 6 + [200] * 15)
    assert_follows(run(estimator_of(kind, loss=loss), noisy(truth)), truth, 17)


@pytest.mark.parametrize("kind", KINDS)
def test_a_prior_that_is_wrong_and_certain_is_given_up(kind):
    """With no process noise the covariance stays collapsed. The readings are exact, and all the same."""
    estimator = estimator_of(kind, process_noise=None, initial_std={"loss": 1e-9})
    estimates = run(estimator, [400.0] * 12)
    assert_follows(estimates, 400, 9)
    assert estimates[-1].state["loss"] == pytest.approx(70, abs=0.5)


@pytest.mark.parametrize("kind", CHEAP)
def test_a_plant_beyond_its_bounds_is_followed_or_the_estimate_says_why_not(kind):
    truth = course([320] * 3 + [345] * 30)
    assert_follows(run(estimator_of(kind, (300, 330), bounded=False), noisy(truth)), truth, 20)
    estimates = run(estimator_of(kind, (300, 330), bounded=True), noisy(truth))
    assert states(estimates)[:, 0].max() <= 330
    assert set(np.flatnonzero(truth > 336)) <= set(not_ok(estimates))


@pytest.mark.parametrize("kind", CHEAP)
def test_of_two_sensors_on_one_state_the_one_that_jumps_is_left_out(kind):
    m = first_order(x0=1.0)
    m.twin = pyo.Expression(m.t, rule=lambda m, t: m.x[t])
    options = {"measurements": {"x": 0.01, "twin": 0.01}, "process_noise": {"x": 0.001}}
    estimator = build(kind, nmpc.System(m, inputs=[m.u]), sample_time=1, initial_std={"x": 0.001}, **options)
    for k in range(8):
        estimate = estimator.step([1.0, 2 + 0.01 * (-1) ** k], [1.0])
        assert (estimate.ok, list(estimate.faults), estimate.state["x"]) == (False, ["twin"], pytest.approx(1))


@pytest.mark.parametrize("kind", CHEAP)
def test_an_upset_that_only_late_values_show_is_followed(kind):
    estimator, estimates = estimator_of(kind, max_delay=3, initial_std={"loss": 0.01}), []
    truth = course([380] * 60)
    for k in range(61):
        if k % 6 == 0 and k:
            estimator.add_late([truth[k - 3]], time=k - 3)
        estimates.append(estimator.step({}))
    assert_follows(estimates[6:], truth[6:], 42)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lower", [0, None])
def test_a_tank_that_runs_empty_and_fills_again(kind, lower):
    m = first_order(lambda m, t: m.u[t] - pyo.sqrt(m.x[t]))
    m.x.setlb(lower)
    inflows, levels = [0.0] * 13 + [1.0] * 6, [1.0]
    for inflow in inflows:
        level = levels[-1]
        for _ in range(250):
            level = max(level + 1e-3 * (inflow - level**0.5), 0.0)
        levels.append(level)
    options = {"measurements": {"x": 0.02}, "process_noise": {"x": 0.01}, "initial_std": {"x": 0.1}}
    estimator = build(kind, nmpc.System(m, inputs=[m.u]), sample_time=0.25, **options)
    readings = levels + 0.02 * np.random.default_rng(0).standard_normal(len(levels))
    estimates = [estimator.step([y], u) for y, u in zip(readings, [None, *np.c_[inflows]], strict=True)]
    assert states(estimates).min() >= 0
    assert not_ok(estimates) == []
    assert_follows(estimates, levels, 18, 0.02)
    twins = (estimator, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator)))
    assert np.ptp([twin.step([0.5]).state["x"] for twin in twins]) < 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_a_correction_that_keeps_leaving_the_domain_ends_in_a_new_start(kind):
    """The tangent of the logarithm at 1 reaches log(0.1) at a negative x."""
    m = first_order(lambda m, t: m.u[t])
    m.z = pyo.Var(m.t, initialize=0.0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == pyo.log(m.x[t]))
    options = {"measurements": {"z": 0.01}, "process_noise": {"x": 1e-3}, "initial_std": {"x": 0.5}}
    estimator = build(kind, nmpc.System(m, inputs=[m.u]), sample_time=1, **options)
    assert_follows([estimator.step([np.log(0.1)]) for _ in range(9)], 0.1, 7, 1e-3)


@pytest.mark.parametrize("kind", CHEAP)
@pytest.mark.parametrize("gap", [25, pytest.param(200, marks=pytest.mark.slow)])
def test_an_estimate_that_has_run_away_in_a_gap_comes_back(kind, gap):
    options = {"measurements": {"x": 0.01}, "process_noise": {"x": 0.01}, "initial": [1.0]}
    estimator = build(kind, linear([[2.0]], [[1.0]]), sample_time=1, **options)
    for _ in range(gap):
        estimator.step({})
    random = np.random.default_rng(0)
    assert_follows([estimator.step(0.01 * random.standard_normal(1)) for _ in range(10)], 0, 8, 0.01)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "reconciled"])
def test_out_of_time_a_filter_corrects_its_last_estimate(kind):
    estimates = run(estimator_of(kind, time_limit=1e-9, process_noise={"T": 1.0}), [320.0, 321.0, 322.0])
    assert "the prediction failed" in estimates[-1].status
    assert estimates[-1].state["T"] == pytest.approx(322, abs=0.02)


@pytest.mark.parametrize("strategy", STRATEGIES[:2], ids=label)
def test_out_of_time_mhe_gives_the_kalman_filters_estimate(strategy):
    plant = Gaussian(1)
    _, measured, inputs = plant.data(6)
    hurried, easy = (plant.estimator(strategy, time_limit=limit) for limit in (1e-9, 1e3))
    for y, u, step in zip(measured, inputs, plant.kalman(measured, inputs), strict=True):
        late, timely = hurried.step(y, u), easy.step(y, u)
        assert ("out of time" in late.status, timely.ok) == (True, True)
        np.testing.assert_allclose([late.state, timely.state], [step[2]] * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (RTI, {"horizon": 10**7}, "horizon=10,000,000 is too long: .* at most 10,000 intervals"),
        ("ekf", {"max_delay": 1e300}, "at most 100,000 can be kept"),
        (RTI, {"max_delay": 1e6}, "1,000,000 samples, but at most 100,000"),
        ("ekf", {"time_limit": 0}, "time_limit must be positive"),
    ],
    ids=["horizon", "delay", "window-delay", "limit"],
)
def test_absurd_sizes_are_refused(kind, changes, message):
    with pytest.raises(nmpc.DataError, match=message):
        estimator_of(kind, **changes)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ekf", "mhe"])
def test_a_short_soak(kind):
    tally = soak(kind, 600, seed=1)
    assert tally.misses(timed=False) == []
    assert tally.not_ok >= 10


@pytest.mark.parametrize("method", ["_read_slopes", "filter", "accept"])
def test_an_interrupted_step_can_be_repeated(method, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    options = {"sample_time": 1, "horizon": 2, "measurements": {"x[0]": 1.0}, "initial_std": {"x[0]": 1.0}}
    estimator = mhe.MHE(cart(), **options)
    for value in (1.0, 2.0, 3.0):
        estimator.step([value])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Window, method, interrupt)
        estimator.step([4.0])
    assert estimator.step([4.0]).state["x[0]"] == pytest.approx(np.mean([0, 1, 2, 3, 4]))


def test_the_window_follows_a_ph_across_the_neutral_point_within_one_sample():
    m = first_order(lambda m, t: m.u[t], x0=-7e-5)
    m.pH = pyo.Var(m.t, initialize=4.15)
    m.charge = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + 10 ** -m.pH[t] == 10 ** (m.pH[t] - 14))
    options = {"sample_time": 1, "horizon": 3, "measurements": {"pH": 0.01}, "process_noise": {"x": 1e-6}}
    estimator = mhe.MHE(nmpc.System(m, inputs=[m.u]), **options)
    for k in range(3):
        excess = -7e-5 + 4e-4 * k
        estimate = estimator.step([7 + np.arcsinh(excess / 2e-7) / np.log(10)], [4e-4] if k else None)
        assert (estimate.status, estimate.state["x"]) == ("ok", pytest.approx(excess, rel=1e-4))


@pytest.mark.parametrize("kind", KINDS)
def test_the_code_says_that_a_reading_was_left_out(kind):
    estimates = run(estimator_of(kind), [*noisy([320] * 5), 9999.0, 320.0])
    assert [estimate.code for estimate in estimates[4:]] == [nmpc.Status.OK, nmpc.Status.LEFT_OUT, nmpc.Status.OK]


def test_an_error_inside_the_solver_is_logged_and_the_prediction_is_kept(monkeypatch, caplog):
    estimator = mhe.MHE(cart(), sample_time=1, horizon=3, measurements={"x[0]": 1.0}, initial_std={"x[0]": 1.0})
    before = estimator.step([1.0])
    monkeypatch.setattr(Solver, "feedback", lambda *_: 1 / 0)
    estimate = estimator.step([2.0])
    assert (estimate.ok, estimate.code) == (False, nmpc.Status.SOLVER_ERROR)
    assert estimate.state["x[0]"] == pytest.approx(before.state["x[0]"])
    assert {record.exc_info[0] for record in caplog.records if record.levelname == "ERROR"} == {ZeroDivisionError}
