"""Sensors that are slow, late or biased, and moves that take time to compute."""

import time

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, Reconciled, Reconciler
from tests.loop.test_closed_loop import H, lag, loop

OPTIONS = {"sample_time": H, "measurements": {"x[0]": 0.01}, "estimate": ["d"], "process_noise": {"d": 0.1}}


def closed(estimator, plant=None, **scenario):
    cost = nmpc.Tracking(setpoints={"x[0]": 1.0}, move_weights={"u": 0.01})
    controller = nmpc.Controller(lag(), sample_time=H, horizon=8, cost=cost, strategy=nmpc.RealTimeIteration())
    plant = plant or nmpc.Simulator(lag(), sample_time=H)
    return nmpc.ClosedLoop(plant, controller, estimator, scenario=nmpc.Scenario(**scenario))


@pytest.mark.parametrize(("samples", "share"), [(0, 0.3), (1, 0.0), (1, 0.6)])
def test_the_plant_keeps_the_last_move_until_the_next_is_computed(samples, share):
    frame = loop(nmpc.Scenario(computing_delay=(samples + share) * H)).run(8).frame
    old, new = frame["u[0]"].shift(samples + 1, fill_value=0), frame["u[0]"].shift(samples, fill_value=0)
    midway = old + (frame["x[0]"] - old) * np.exp(-share * H)
    np.testing.assert_allclose(frame["x[0]"][1:], (new + (midway - new) * np.exp((share - 1) * H))[:-1], atol=1e-8)
    np.testing.assert_allclose(frame["delay"], (samples + share) * H)


class Slow(EKF):
    def prepare(self, inputs=None, disturbances=None):
        time.sleep(0.02)
        super().prepare(inputs, disturbances)


class Plain:
    """An estimator with nothing but the protocol."""

    def __init__(self, inner):
        self.system, self.sample_time, self.measurements = inner.system, inner.sample_time, inner.measurements
        self.step = inner.step


@pytest.mark.parametrize("pace", [2.0, 40.0])
def test_feedback_delays_a_move_and_preparation_only_where_it_overruns(pace):
    frame = closed(Slow(lag(), **OPTIONS), time_per_second=pace).run(2).frame
    last = frame.iloc[-1]
    overrun = max(pace * (last["prepare_s"] + last["estimator_prepare_s"]) - H, 0)
    assert last["estimator_prepare_s"] >= 0.02
    assert frame["delay"].tolist() == pytest.approx(
        [0, overrun + pace * (last["feedback_s"] + last["estimate_s"])], abs=H / 1000
    )


def test_an_estimator_without_phases_does_all_its_work_in_the_delay():
    plain, phased = (closed(e).run(4).frame for e in (Plain(Slow(lag(), **OPTIONS)), EKF(lag(), **OPTIONS)))
    assert (plain["estimate_s"] >= 0.02).all()
    assert plain["u[0]"].tolist() == phased["u[0]"].tolist()


def test_a_delay_costs_performance():
    errors = [loop(nmpc.Scenario(computing_delay=d * H)).run(30).summary["tracking_error"] for d in (0, 0.9)]
    assert errors[1]["x[0]"]["rms"] > 1.3 * errors[0]["x[0]"]["rms"]


@pytest.mark.parametrize("kind", ["ekf", "mhe", "reconciled"])
def test_a_slow_and_late_analyser_closes_the_loop(kind):
    estimator = MHE(lag(), horizon=2, max_delay=2, **OPTIONS) if kind == "mhe" else EKF(lag(), max_delay=2, **OPTIONS)
    if kind == "reconciled":
        estimator = Reconciled(estimator, Reconciler(lag(), measurements={"x": 0.01}, steady=False))
    plant = nmpc.Simulator(lag(), sample_time=H)
    plant.step()  # time stamps are on the plant's clock
    scenario = {"disturbances": {"d": 0.5}, "measurement_period": {"x": 3 * H}, "measurement_delay": {"x": 3.5 * H}}
    frame = closed(estimator, plant, **scenario).run(50).frame
    assert frame["x[0].measured"].notna().tolist() == [k % 3 == 0 for k in range(50)]
    assert (frame["d[0].estimate"].abs() > 0.1).idxmax() == 3 + 4  # the first value that shows it, and its delay
    assert frame["x[0]"].iloc[-1] == pytest.approx(1, abs=1e-4)


def test_gaps_and_biases_reach_the_estimator_and_its_alarms_the_table():
    options = {"sample_time": H, "measurements": {"x": 0.01}, "initial_std": {"x": 0.01}}
    noise = {"measurement_noise": {"x": 0.01}, "measurement_gaps": {"x": 0.3}, "measurement_bias": {"x": {20: 0.1}}}
    run = closed(EKF(lag(), **options), **noise).run(100)
    errors = run.frame["x[0].measured"] - run.frame["x[0]"]
    assert errors.isna().mean() == pytest.approx(0.3, abs=0.1)
    assert [errors[:40].mean(), errors[40:].mean()] == pytest.approx([0, 0.1], abs=0.005)
    assert run.frame["sensor_status"][[39, 99]].tolist() == ["ok", "x[0]: drifting"]
    assert 40 < run.summary["sensor_alarms"] < 60
    assert {"plant", "measured", "estimate", "± 2 std"} <= {text.get_text() for text in run.plot().legends[0].texts}


@pytest.mark.parametrize(
    ("scenario", "estimate", "message"),
    [
        ({"measurement_gaps": {"x": 0.1}}, False, "add an estimator"),
        ({"measurement_gaps": {"x": 2}}, True, "is a probability"),
        ({"measurement_period": {"x": 0.7}}, True, "multiple of the sample time"),
        ({"measurement_delay": {"x": 2}}, True, "max_delay=1.5"),
        ({"computing_delay": -1}, True, "must not be negative"),
    ],
)
def test_wrong_imperfections_are_named(scenario, estimate, message):
    with pytest.raises(nmpc.DataError, match=message):
        loop(nmpc.Scenario(**scenario), estimate=estimate).run(6)
