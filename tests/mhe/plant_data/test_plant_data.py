"""Outliers, late values and failing sensors."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pyomo_nmpc as nmpc
from mhe import Hampel, Huber
from tests.mhe.gaussian import RTI, STRATEGIES, Gaussian, H, build, label
from tests.plants import first_order

SENSORS = {"cB": 0.01, "T": 0.2}
NOISE = {"cA": 0.005, "cB": 0.002, "T": 0.03, "TK": 0.03, "T0": 0.1}


@pytest.fixture(scope="module")
def data(reactor):
    """The reactor's true values, the inputs that led to them, and sound measurements."""
    random, plant = np.random.default_rng(0), nmpc.Simulator(reactor, sample_time=20)
    truth, inputs = [plant.values], [None]
    for k in range(99):
        inputs.append({"flow": 14 + 3 * np.sin(k / 6)})
        plant.update(plant.step(inputs[-1])[list(NOISE)] + list(NOISE.values()) * random.standard_normal(5))
        truth.append(plant.values)
    truth = pd.DataFrame(truth)
    return truth, inputs, truth[list(SENSORS)].to_numpy() + list(SENSORS.values()) * random.standard_normal((100, 2))


def replay(reactor, kind, inputs, measured, **options):
    noise = {"measurements": SENSORS, "estimate": ["T0"], "process_noise": NOISE, "initial_std": NOISE}
    estimator = build(kind, reactor, 5, sample_time=20, **noise, **options)
    return [estimator.step(y, u) for y, u in zip(measured, inputs, strict=True)]


@pytest.mark.parametrize("kind", ["ekf", *STRATEGIES], ids=label)
@pytest.mark.slow
def test_with_gross_outliers_the_robust_error_is_at_most_one_and_a_half_times_the_clean(reactor, data, kind):
    truth, inputs, clean = data
    random, spoilt = np.random.default_rng(1), clean.copy()
    for channel, noise in zip(spoilt.T, SENSORS.values(), strict=True):
        channel[random.choice(100, 5, replace=False)] += noise * random.uniform(15, 50, 5) * random.choice([-1, 1], 5)

    def errors(measured, loss):
        estimates = replay(reactor, kind, inputs, measured, loss=loss)
        assert all(estimate.ok for estimate in estimates)
        return ((pd.DataFrame([estimate.state for estimate in estimates]) - truth[list(NOISE)]) ** 2).mean() ** 0.5

    sound = errors(clean, None)
    assert (errors(spoilt, None) / sound).max() > 3
    for loss in (Huber(), Hampel()):
        assert (errors(spoilt, loss) / sound).max() <= 1.5


@pytest.mark.parametrize("strategy", [nmpc.FullSolve(), nmpc.SQP()], ids=label)
def test_it_minimizes_hubers_loss(strategy):
    plant = Gaussian(6)
    _, measured, inputs = plant.data(5)
    measured[[1, 4], [0, 1]] += 5
    estimator = plant.estimator(strategy, horizon=4, loss=Huber(threshold=1.0))
    for y, u in zip(measured, inputs, strict=True):
        estimator.step(y, u)

    def cost(flat):
        x = flat.reshape(5, 4)
        noise = (x[1:] - x[:-1] @ plant.transition.T - inputs[1:] @ plant.gain.T) / plant.q
        r = np.abs(x @ plant.C.T - measured) / plant.r
        return (((x[0] - plant.mean) / plant.p) ** 2).sum() + (noise**2).sum() + np.where(r < 1, r**2, 2 * r - 1).sum()

    best = minimize(cost, np.zeros(20), jac="3-point", tol=1e-9).x.reshape(5, 4)
    np.testing.assert_allclose(estimator.trajectory[estimator.trajectory_std.columns], best, atol=1e-3)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("kind", ["ekf", nmpc.SQP(), RTI], ids=label)
def test_a_rejected_value_is_like_a_missing_one_also_after_it_has_left_the_window(kind, late):
    plant = Gaussian(7)
    _, measured, inputs = plant.data(9)
    measured[2, 1] = np.nan
    estimator = plant.estimator(kind, horizon=2, loss=Hampel(threshold=6, fade=7), max_delay=4)
    for k, (y, u) in enumerate(zip(measured, inputs, strict=True)):
        estimate = estimator.step(y if late else np.nan_to_num(y, nan=100.0), u)
        assert k != 2 or estimate.sensors["weight"].tolist() == [1, 0]
        if late and k == 6:
            estimator.add_late({"x[2]": 100.0}, time=2 * H)
    *_, mean, covariance = plant.kalman(measured, inputs)[-1]
    np.testing.assert_allclose(estimate.state, mean, atol=1e-6)
    np.testing.assert_allclose(estimate.covariance, covariance, atol=1e-6)


@pytest.mark.parametrize("kind", ["ekf", nmpc.FullSolve(), RTI], ids=label)
def test_a_sound_value_far_from_a_vague_prior_is_no_outlier(kind):
    options = {"measurements": {"x": 0.01}, "initial_std": {"x": 10}, "loss": Hampel()}
    estimator = build(kind, nmpc.System(first_order(), inputs=["u"]), sample_time=1, **options)
    assert estimator.step([12.0]).state["x"] == pytest.approx(12, abs=1e-3)


@pytest.mark.parametrize("kind", ["ekf", nmpc.SQP(), RTI], ids=label)
@pytest.mark.parametrize(("patience", "final"), [(5, 1.0), (None, 0.0)])
def test_a_real_upset_is_rejected_only_for_as_long_as_the_patience_lasts(kind, patience, final):
    system = nmpc.System(first_order(lambda m, t: m.u[t], x0=0.0), inputs=["u"])
    options = {"measurements": {"x": 0.01}, "process_noise": {"x": 0.01}, "loss": Hampel(patience=patience)}
    estimator = build(kind, system, sample_time=1, **options)
    found = [estimator.step([1.0]).state["x"] for _ in range(30)]
    assert found[:5] == pytest.approx([0] * 5, abs=1e-9)
    assert found[-1] == pytest.approx(final, abs=1e-3)


@pytest.mark.parametrize("kind", ["ekf", RTI], ids=label)
def test_drifting_and_frozen_sensors_are_flagged_and_sound_ones_are_not(reactor, data, kind):
    _, inputs, clean = data
    drifting, frozen = clean.copy(), clean.copy()
    drifting[50:, 0] += 0.001 * np.arange(50)
    frozen[50:, 1] = frozen[50, 1]
    assert not any(estimate.faults for estimate in replay(reactor, kind, inputs, clean))
    assert replay(reactor, kind, inputs, drifting)[-1].faults == {"cB": "drifting"}
    assert replay(reactor, kind, inputs[:60], frozen[:60])[-1].faults == {"T": "frozen"}


@pytest.fixture(params=["ekf", RTI], ids=label)
def on_a_ramp(request):
    """At the time 4 of x = t + 0.5, which it takes for x = t."""
    system = nmpc.System(first_order(lambda m, t: 1 + m.u[t], x0=0.0), inputs=["u"])
    options = {"measurements": {"x": 1e-3}, "initial_std": {"x": 1}, "max_delay": 3}
    estimator = build(request.param, system, 1, sample_time=1, **options)
    for _ in range(5):
        estimator.step({})
    return estimator


@pytest.mark.parametrize("time", [1, 1.3, 2.5, 3.8, 4])
def test_a_time_stamp_may_lie_between_samples(on_a_ramp, time):
    on_a_ramp.add_late({"x": time + 0.5}, time=time)
    assert on_a_ramp.step({}).state["x"] == pytest.approx(5.5, abs=1e-5)


def test_a_late_value_that_has_no_place_is_refused(on_a_ramp):
    on_a_ramp.add_late([2.5], time=2)
    for time, message in ((2, "x already has a value at the time 2"), (0, "max_delay=4"), (4.5, "no estimate yet")):
        with pytest.raises(nmpc.DataError, match=message):
            on_a_ramp.add_late([9.0], time=time)
    assert on_a_ramp.step({}).state["x"] == pytest.approx(5.5, abs=1e-5)


def test_losses_check_their_thresholds():
    with pytest.raises(nmpc.DataError, match="threshold must be positive"):
        Huber(threshold=0)
    with pytest.raises(nmpc.DataError, match="threshold <= fade < reject"):
        Hampel(reject=3)
