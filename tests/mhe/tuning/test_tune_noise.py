"""Tuned noise, against the noise that made the data and against SciPy's minimum of the textbook's likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import mhe
import pyomo_nmpc as nmpc
from tests.mhe.fitting.plants import LAG, Plant, steps
from tests.mhe.gaussian import RTI, Gaussian, label

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lag_data(count, q=0.05, r=0.1, seed=0, times=None, delay=0, continuous=False):
    random, times = np.random.default_rng(seed), np.arange(float(count)) if times is None else times
    u, x = steps(count, 25, -1, 1), [0.0]
    for k, length in enumerate(np.diff(times)):
        kept = np.exp(-length / 5)
        spread = np.sqrt(2.5 * (1 - kept**2)) if continuous else 1.0
        x.append(kept * x[-1] + 2 * (1 - kept) * u[k] + q * spread * random.standard_normal())
    return pd.DataFrame({"u": u, "x": np.append([0] * delay, x)[:count] + r * random.standard_normal(count)}, times)


def lag_filter(q, r, system=None, **options):
    options = {"process_noise": {"x": q}} | options
    return mhe.EKF(system or LAG.system(), sample_time=1, measurements={"x": r}, initial_std={"x": 0.1}, **options)


@pytest.mark.parametrize(("q", "r"), [(1.0, 1e-3), (1e-6, 10.0)])
def test_known_noise_comes_back_from_2000_samples(q, r):
    data = lag_data(2000)
    tuning = (tuned := mhe.tune_noise(lag_filter(q, r), data)).tuning
    assert tuned.process_noise["x"] == pytest.approx(0.05, rel=0.2)
    assert tuned.measurement_noise["x"] == pytest.approx(0.1, rel=0.2)

    def cost(logs):
        (Q, R), x, P, total, kept = np.exp(2 * logs), 0.0, 0.01, 0.0, np.exp(-0.2)
        for u, y in data.to_numpy().tolist():
            total += np.log(P + R) + (y - x) ** 2 / (P + R)
            x, P = kept * (x + P / (P + R) * (y - x)) + 2 * (1 - kept) * u, kept**2 * P * R / (P + R) + Q
        return total / 2

    best = minimize(cost, np.log([0.05, 0.1]), method="BFGS")
    np.testing.assert_allclose(tuning.noise["after"], np.exp(best.x)[::-1], rtol=3e-3)
    assert 0.01 < (tuning.noise["std"] / tuning.noise["after"]).min() < 0.03
    before, after = (tuning.innovations.loc["x", when] for when in ("before", "after"))
    assert before["p_value"] < 1e-6 < 0.01 < after["p_value"] and after["error"] < before["error"]
    assert after["rms"] == pytest.approx(1, abs=0.01) and abs(before["rms"] - 1) > 0.5
    assert "process_noise" in str(tuning) and "autocorrelation" in str(tuning)


@pytest.mark.parametrize("kind", ["ukf", RTI], ids=label)
def test_the_result_is_of_the_same_kind_and_a_kalman_filter_for_the_tuned_noise(kind, tmp_path):
    plant = Gaussian(0)
    plant.q[1] = 0.0
    _, measured, inputs = plant.data(500, gaps=0.1)
    data = pd.DataFrame(measured, 0.5 * np.arange(500), ["x[0]", "x[2]"]).assign(**{"u[0]": [*np.ravel(inputs[1:]), 0]})
    rough = plant.estimator(kind, process_noise=[1, 0, 1, 1], measurements={"x[0]": 0.01, "x[2]": plant.r[1]})
    tuned = mhe.tune_noise(rough, data, keep=["x[2]"])
    noise = tuned.tuning.noise
    assert (
        type(tuned) is type(rough) and rough.tuning is None and noise.loc["measurements", "x[2]"]["after"] == plant.r[1]
    )
    assert (np.abs(noise["after"] - [*plant.r, *plant.q[[0, 2, 3]]]) <= 3 * noise["std"]).all()
    plant.r, plant.q = noise["after"].to_numpy()[:2], np.insert(noise["after"].to_numpy()[2:], 1, 0)
    tuned.save(tmp_path / "tuned")
    loaded = nmpc.load(tmp_path / "tuned")
    for y, u, step in zip(measured[:6], inputs, plant.kalman(measured[:6], inputs[:6]), strict=False):
        np.testing.assert_allclose(loaded.step(y, u).state, step[2], atol=1e-6)


@pytest.mark.slow
def test_an_intensity_from_two_tables_with_uneven_times():
    times = np.cumsum(np.random.default_rng(1).uniform(0.1, 3, 500))
    data = [lag_data(500, times=times, continuous=True, seed=seed) for seed in (1, 2)]
    noise = mhe.tune_noise(lag_filter(0, 1.0, process_intensity={"x": 1.0}), data).tuning.noise
    np.testing.assert_allclose(noise["after"], [0.1, 0.05], rtol=0.15)


@pytest.mark.slow
def test_outliers_a_wrong_prior_and_a_sensors_dead_time_do_not_mislead_it():
    data = lag_data(1000, delay=3)
    data.iloc[[100, 400, 401, 700], 1] = [-9999, 30, 30, data["x"].iloc[700] + 1.1]
    estimator = lag_filter(0.5, 0.01, LAG.system(delays={"x": 3}))
    with pytest.warns(UserWarning, match="4 readings were left out"):
        np.testing.assert_allclose(mhe.tune_noise(estimator, data).tuning.noise["after"], [0.1, 0.05], rtol=0.15)
    estimator = lag_filter(0.5, 0.01, initial={"x": 20})
    np.testing.assert_allclose(mhe.tune_noise(estimator, lag_data(1000)).tuning.noise["after"], [0.1, 0.05], rtol=0.15)


@pytest.mark.slow
def test_a_drifting_parameter_of_a_nonlinear_plant():
    system = Plant(lambda v, lib: [v.u - v.k * v.x**2], {"x": 1.0}, {"k": 1.0}, {"u": 1.0}).system()
    random, plant, u = np.random.default_rng(0), nmpc.Simulator(system, sample_time=0.3), steps(2000, 20, 0.5, 3)
    drift = 1 + np.cumsum(0.004 * random.standard_normal(2000))
    x = [1.0, *(plant.step([a], parameters=[k])["x"] for a, k in zip(u[:-1], drift, strict=False))]
    data = pd.DataFrame({"u": u, "x": x + 0.01 * random.standard_normal(2000)}, 0.3 * np.arange(2000))
    rough = mhe.EKF(
        system, sample_time=0.3, measurements={"x": 0.2}, estimate=["k"], process_noise={"k": 1e-5, "x": 0.1}
    )
    tuning = (tuned := mhe.tune_noise(rough, data)).tuning
    assert tuned.measurement_noise["x"] == pytest.approx(0.01, rel=0.2)
    assert tuned.process_noise["k"] == pytest.approx(0.004, rel=0.2)
    assert tuned.process_noise["x"] < 3 * tuning.noise.loc["process_noise", "x"]["std"]  # it is 0


def test_it_says_when_no_noise_makes_the_innovations_white():
    data = lag_data(400)
    data["x"] += 0.3 * np.sin(np.arange(400) / 1.5)
    with pytest.warns(UserWarning) as caught:
        mhe.tune_noise(lag_filter(0.1, 0.1), data)
    assert any("x are still not white" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.iloc[:5], "5 readings of 'x'"),
        (lambda data: data.rename(columns={"u": "valve"}), "no values of the input u.*valve"),
        (lambda data: data.assign(u=data["u"].where(data.index != 7, -9999)), "column 'u', row 7.0, is -9999"),
    ],
)
def test_data_that_cannot_serve(change, message):
    with pytest.raises(nmpc.DataError, match=message):
        mhe.tune_noise(lag_filter(0.1, 0.1), change(lag_data(100)))
