"""Samples at uneven times, against the textbook's Kalman filter and the closed form of a lag with a dead time."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import mhe
import pyomo_nmpc as nmpc
from tests.mhe.fitting.plants import LAG, Plant
from tests.mhe.fitting.test_estimates import lag_response
from tests.mhe.gaussian import FINE, RTI, STRATEGIES, Gaussian, H, assert_same, build, label
from tests.plants import sampled

KINDS = ["ekf", "ukf", *STRATEGIES]
SHARES = [0.3, 1.2, 1, 0.01, 4.6, 1, 3, 0.7, 0.5, 1.02]
TIMES = H * np.cumsum([0, *SHARES])


def kalman(plant, measured, inputs):
    """With white noise on the rates, whose covariance over any time Van Loan's formula gives."""
    x, P, steps = plant.mean, np.diag(plant.p**2), []
    gain = np.linalg.lstsq(sampled(plant.A, np.eye(4), H)[1], plant.gain)[0]
    for y, u, length in zip(measured, inputs, [0, *np.diff(TIMES)], strict=True):
        if u is not None:
            F, G = sampled(plant.A, gain, length)
            loan = expm(length * np.block([[-plant.A, np.diag(plant.q**2)], [0 * plant.A, plant.A.T]]))
            x, P = F @ x + G @ u, F @ P @ F.T + F @ loan[:4, 4:]
        C, present = plant.C[~np.isnan(y)], ~np.isnan(y)
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(plant.r[present] ** 2))
        x, P = x + K @ (y[present] - C @ x), P - K @ C @ P
        steps.append((None, None, x, P))
    return steps


def continuous(plant, kind, **options):
    return plant.estimator(kind, process_noise=None, process_intensity=plant.q, screening=False, **options)


@pytest.mark.parametrize("kind", KINDS, ids=label)
def test_they_give_the_kalman_filters_estimates(kind, tmp_path):
    plant = Gaussian(1)
    _, measured, inputs = plant.data(len(TIMES), gaps=0.2)
    estimator = continuous(plant, kind)
    for k, (y, u, time, step) in enumerate(
        zip(measured, inputs, 100 + TIMES, kalman(plant, measured, inputs), strict=True)
    ):
        if k % 2:  # a revision, and then the two phases
            estimator.prepare([7.0], time=time + 2.4)
            estimator.prepare(u, time=time)
            if k == 5:
                estimator.save(tmp_path / "saved")
                estimator = nmpc.load(tmp_path / "saved")
            estimate = estimator.feedback(y)
        else:
            estimate = estimator.step(y, u, time=None if SHARES[k - 1] == 1 else time)
        assert estimator.time == pytest.approx(time, abs=1e-12)
        assert_same(estimate, step, 1e-5)
    if not isinstance(kind, str):
        np.testing.assert_allclose(estimator.trajectory.index, 100 + TIMES[-4:])


@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI, nmpc.SQP()], ids=label)
def test_late_values_find_their_samples(kind):
    plant = Gaussian(2)
    _, measured, inputs = plant.data(len(TIMES))
    estimator, late = continuous(plant, kind, max_delay=H * 2.6), {4: 1, 9: 7, 10: 8}
    for k, (y, u) in enumerate(zip(measured, inputs, strict=True)):
        if k - 1 in late:
            estimator.add_late({"x[2]": measured[late[k - 1], 1]}, time=TIMES[late[k - 1]])
        estimate = estimator.step([y[0], np.nan if k in (1, 7) else y[1]], u, time=TIMES[k])
    assert_same(estimate, kalman(plant, measured, inputs)[-1], 1e-5)


def test_the_variance_of_a_random_walk_grows_with_the_step():
    walk = Plant(lambda v, lib: [0 * v.x], {"x": 1.0}, {}).system()
    estimator = mhe.EKF(walk, sample_time=2, measurements={"x": 1.0}, process_noise={"x": 0.3})
    assert [estimator.step({}, {}, time=t).std["x"] ** 2 for t in (0.5, 11)] == pytest.approx([0.09 / 4, 0.09 * 5.5])


@pytest.mark.parametrize("delay", [0.3, 2.0, 3.4])
@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI], ids=label)
def test_each_input_arrives_after_its_dead_time(kind, delay):
    random, options = np.random.default_rng(0), {} if isinstance(kind, str) else {"transcription": FINE}
    times = np.cumsum([0, 1, 1, 2, *random.uniform(0.1, 2.5, 12), 1, 1, 1, 1, 1])
    u, system = random.normal(size=times.size), LAG.system(delays={"u": delay})
    estimator = build(kind, system, sample_time=1, measurements={"x": 1.0}, initial_std={"x": 0.1}, **options)
    for k, exact in enumerate(lag_response(times, u, 2, 5, delay)[1:], 1):
        estimate = (estimator := copy.deepcopy(estimator) if k == 9 else estimator).step({}, [u[k - 1]], time=times[k])
        assert estimate.ok and estimate.state["x"] == pytest.approx(exact, abs=1e-7)
        sent = np.append(0, u)[np.searchsorted(times, times[k] - (np.arange(20_000) + 0.5) / 5000, side="right")]
        means = sent.reshape(4, -1).mean(axis=1)[: int(np.ceil(delay))]
        np.testing.assert_allclose(estimate.state.iloc[1:], means[::-1], atol=1e-3)


@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI], ids=label)
def test_the_models_clock_follows(kind):
    system = Plant(lambda v, lib: [lib.cos(v.time)], {"x": 0.0}, {}).system()
    options = {} if isinstance(kind, str) else {"transcription": FINE}
    estimator = build(kind, system, sample_time=1, measurements={"x": 1.0}, initial_std={"x": 0.1}, **options)
    estimator.step({}, time=5)
    for time in (5.2, 8.9, 9.5):
        assert estimator.step({}, {}, time=time).state["x"] == pytest.approx(np.sin(time) - np.sin(5), abs=1e-7)


def test_a_replay_takes_each_row_at_its_time_also_behind_a_reconciler():
    plant = Gaussian(3)
    _, measured, inputs = plant.data(len(TIMES))
    data = pd.DataFrame(measured, TIMES, ["x[0]", "x[2]"]).assign(**{"u[0]": [*np.ravel(inputs[1:]), 0]})
    reconciler = mhe.Reconciler(plant.system, measurements={"x[0]": plant.r[0]}, estimate=["d"], steady=False)
    for estimator in (continuous(plant, "ekf"), mhe.Reconciled(continuous(plant, "ekf"), reconciler)):
        frame = nmpc.replay(estimator, data, uneven=True).frame
        np.testing.assert_allclose(frame["time"], TIMES)
        np.testing.assert_allclose(
            frame["d[0].estimate"], [s[2][3] for s in kalman(plant, measured, inputs)], atol=1e-5
        )
        assert estimator.time == TIMES[-1]


def test_times_that_cannot_serve_are_refused_and_change_nothing():
    estimator = mhe.EKF(LAG.system(delays={"x": 2}), sample_time=1, measurements={"x": 1.0}, initial_std={"x": 0.1})
    estimator.step({}, [1.0], time=3)
    for time, message in (
        (3, "not after the last estimate"),
        (1.7e9, "model's unit"),
        (4.5, "dead time of x.*add_late"),
    ):
        with pytest.raises(nmpc.DataError, match=message):
            estimator.step([0.0], [1.0], time=time)
    assert estimator.step({}, [1.0]).values["x"] == pytest.approx(2 * (1 - np.exp(-2 / 5)), abs=1e-7)
    assert estimator.time == 4
