"""Estimators of plants with dead times, against least squares on the closed form."""

import functools

import numpy as np
import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, UKF
from tests.model.timing.plants import lag, response

FINE = nmpc.Collocation(points=5)
KINDS = {
    "ekf": EKF,
    "ukf": UKF,
    "mhe": functools.partial(MHE, horizon=3, transcription=FINE),
    "mhe by rti": functools.partial(
        MHE, horizon=2, strategy=nmpc.RealTimeIteration(), transcription=nmpc.MultipleShooting(integrator=nmpc.BDF())
    ),
}
STEPS, NOISE, PROCESS, PRIOR = 8, 0.1, 0.2, 0.5


def posterior(inputs, readings, u, y):
    """The mean and the deviation of x at the last sample. The unknowns are x(0), and its jumps at the samples."""
    times = 0.5 * np.arange(len(readings))

    def model(time):
        return response(inputs, 0.5, u, time), np.where(times <= time + 1e-9, np.exp(times - time), 0)

    sizes = np.append(PRIOR, np.full(times.size - 1, PROCESS))
    known, slopes = (2 * np.array(part) for part in zip(*(model(time - y) for time in times), strict=True))
    covariance = np.linalg.inv(np.diag(sizes**-2) + slopes.T @ slopes / NOISE**2)
    mean, (last, row) = covariance @ slopes.T @ (readings - known) / NOISE**2, model(times[-1])
    return last + row @ mean, np.sqrt(row @ covariance @ row)


@pytest.mark.parametrize(("u", "y"), [(1.0, 0), (0, 1.0), (0.7, 0.85), (0.2, 0.3)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_the_exact_posterior(kind, u, y, tmp_path):
    random = np.random.default_rng(1)
    inputs = random.normal(size=STEPS)
    readings = [2 * response(inputs, 0.5, u, 0.5 * k - y) + 0.3 * random.normal() for k in range(STEPS + 1)]
    noise = {"measurements": {"y": NOISE}, "process_noise": {"x": PROCESS}, "initial_std": {"x": PRIOR}}
    estimator = KINDS[kind](lag(u=u, y=y), sample_time=0.5, **noise)
    estimator.step([readings[0]])
    for k in range(1, STEPS + 1):
        estimate = estimator.step([readings[k]], [inputs[k - 1]])
        assert estimate.ok, estimate.status
        exact = posterior(inputs, np.array(readings[: k + 1]), u, y)
        assert [estimate.state["x"], estimate.std["x"]] == pytest.approx(exact, abs=2e-6)
        if k == 3:
            estimator.save(tmp_path / "saved")
            estimator = nmpc.load(tmp_path / "saved")
    assert estimate.state.index.equals(nmpc.Simulator(estimator.system, sample_time=0.5).state.index)
    assert estimate.values["y"] == estimate.sensors.loc["y", "estimate"]
    assert estimator.observability().ok


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("kind", list(KINDS)[:3])
def test_the_loop_is_closed_through_all_three_kinds_of_dead_time(kind, measured):
    system = lag(u=0.7, d=0.8, x=0.6)
    sensors = {"x": 0.01} | ({"d": 0.01} if measured else {})
    estimator = KINDS[kind](system, sample_time=0.5, measurements=sensors, estimate=["d"], process_noise={"d": 0.3})
    cost = nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 0.01})
    controller = nmpc.Controller(system, sample_time=0.5, horizon=5, cost=cost, strategy=nmpc.RealTimeIteration())
    scenario = nmpc.Scenario(disturbances={"d": {3: 0.5}})
    frame = (
        nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.5), controller, estimator, scenario=scenario).run(20).frame
    )
    assert set(frame["status"]) | set(frame["estimator_status"]) == {"ok"}
    assert frame.iloc[-1][["x", "x@0.estimate", "u", "d.estimate"]].tolist() == pytest.approx(
        [1, 1, 0.5, 0.5], abs=5e-3
    )
    assert (frame["u"][7] < 0.9) == measured  # a sensor upstream tells of the upset before it arrives
    assert not [name for name in frame if "@-" in name]


def test_a_replay_and_a_late_value():
    inputs, times = np.random.default_rng(0).normal(size=12), 0.5 * np.arange(12)
    data = pd.DataFrame({"u": inputs, "y": [2 * response(inputs, 0.5, 1.3, t - 0.4) for t in times]}, times)
    options = {"measurements": {"y": NOISE}, "process_noise": {"x": PROCESS}, "initial_std": {"x": PRIOR}}
    estimator = EKF(lag(u=1.3, y=0.4), sample_time=0.5, max_delay=1, **options)
    frame = nmpc.replay(estimator, data).frame
    assert frame["x.estimate"].tolist() == pytest.approx([response(inputs, 0.5, 1.3, t) for t in times], abs=1e-7)
    readings = data["y"].to_numpy() + 0.2
    estimator.reset()
    for k in range(6):
        estimate = estimator.step({} if k == 3 else [readings[k]], inputs[k - 1 : k] if k else None)
        if k == 4:
            estimator.add_late({"y": readings[3]}, time=1.5)
    assert estimate.state["x"] == pytest.approx(posterior(inputs, readings[:6], 1.3, 0.4)[0], abs=1e-6)


def test_an_estimator_starts_from_an_earlier_estimate_or_from_the_inputs_in_force():
    options = {"sample_time": 0.5, "measurements": {"y": NOISE}}
    first = EKF(lag(u=1.0, y=0.3), initial_std={"x": PRIOR}, **options)
    estimate = first.step({}, [2.0])
    second = EKF(first.system, initial=estimate.state, initial_covariance=estimate.covariance, **options)
    for _ in range(2):
        ours, theirs = (own.step({}, [0.0]) for own in (second, first))
    assert [*ours.state, ours.std["x"]] == pytest.approx([*theirs.state, theirs.std["x"]])
    first.reset(inputs=[3.0])
    assert first.step({}, [0.0]).state["x"] == pytest.approx(3 - 3 * np.exp(-0.5))
