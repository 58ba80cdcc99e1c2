"""`prepare` and `feedback` give what `step` gives, which never takes the shortcut."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, UKF
from tests.calls import files_of_calls
from tests.plants import first_order

KINDS = {
    "ekf": EKF,
    "ukf": UKF,
    "mhe": lambda system, **options: MHE(system, horizon=4, strategy=nmpc.RealTimeIteration(), **options),
}
NOISE = {"T": 0.05, "cB": 0.005, "TK": 0.1}
each_kind = pytest.mark.parametrize("kind", KINDS)


def build(kind, reactor, **options):
    walks = {"T0": 0.1, "cA": 0.002, "cB": 0.002}
    return KINDS[kind](
        reactor, sample_time=20, measurements=NOISE, estimate=["T0"], process_noise=walks, initial_std=walks, **options
    )


def record(reactor, count):
    plant, random = nmpc.Simulator(reactor, sample_time=20), np.random.default_rng(0)
    for k in range(count):
        inputs = np.array([14.19 + np.sin(k / 4), -1113.5])
        yield inputs, plant.step(inputs)[list(NOISE)].to_numpy() + random.normal(0, list(NOISE.values()))


def assert_same(estimate, expected):
    assert estimate.status == expected.status
    pd.testing.assert_series_equal(estimate.state, expected.state, rtol=1e-10)
    pd.testing.assert_series_equal(estimate.values, expected.values, rtol=1e-9)
    pd.testing.assert_series_equal(estimate.std, expected.std, rtol=1e-8)
    pd.testing.assert_frame_equal(estimate.sensors, expected.sensors, rtol=1e-6)


@each_kind
def test_through_gaps_faults_late_values_and_a_limit(kind, reactor):
    limit = {"constraints": [nmpc.Bound("T0", upper=105.9)], "max_delay": 40}
    quick, slow, pairs, short = build(kind, reactor, **limit), build(kind, reactor, **limit), [], []
    for k, (inputs, readings) in enumerate(record(reactor, 90)):
        readings[1] = np.nan if 10 <= k < 16 else -9999 if k == 22 else readings[1]
        readings[0] += 30 * (k == 30) + 0.03 * max(k - 70, 0)
        readings[2] = 112.7 if 40 <= k < 52 else readings[2]
        quick.prepare(inputs)
        estimate, calls = files_of_calls(quick.feedback, readings)
        pairs.append((estimate, estimate.status, slow.step(readings, inputs)))
        assert quick.time == slow.time
        if k == 13:
            for estimator in (quick, slow):
                estimator.add_late({"cB": 1.09}, time=estimator.time - 20)
        short.append(len(calls) <= 3 and not any("pandas" in name for name in calls))
    for estimate, first_status, expected in pairs:  # long after the estimator has gone on
        assert first_status == expected.status
        assert_same(estimate, expected)
    assert sum(short) > 40 and short[12] and not any(short[k] for k in (10, 22, 30, 45, 89))


@each_kind
@pytest.mark.parametrize("way", ["deepcopy", "pickle", "save", "reset"])
def test_a_sample_that_is_still_to_be_finished_is_not_lost(kind, way, reactor, tmp_path):
    quick, slow = build(kind, reactor), build(kind, reactor)
    *first, (inputs, readings) = record(reactor, 5)
    for before, earlier in first:
        quick.prepare(before)
        estimate, expected = quick.feedback(dict(zip(NOISE, earlier, strict=True))), slow.step(earlier, before)
    assert quick._pending.owed is not None
    if way == "reset":
        quick.reset()
    else:
        twin = copy.deepcopy(quick) if way == "deepcopy" else pickle.loads(pickle.dumps(quick))
        if way == "save":
            quick.save(tmp_path / "saved")
            twin = nmpc.load(tmp_path / "saved")
        assert_same(twin.step(readings, inputs), slow.step(readings, inputs))
    assert_same(pickle.loads(pickle.dumps(estimate)), expected)


@pytest.mark.parametrize("kind", ["ekf", "mhe"])
def test_a_correction_that_could_leave_the_domain_goes_the_long_way(kind):
    m = first_order(lambda m, t: m.u[t] - 0.1 * pyo.sqrt(m.x[t]), x0=0.05)
    options = {"sample_time": 0.1, "measurements": {"x": 0.02}, "initial_std": {"x": 0.1}}
    estimator = KINDS[kind](nmpc.System(m, inputs=[m.u]), **options)
    estimator.prepare()
    assert estimator.feedback(np.array([-0.03])).state["x"] == pytest.approx(0, abs=1e-6)
