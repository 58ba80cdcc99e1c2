"""A plant and an estimator that are faster than their controller."""

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.plants import first_order

COST = nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 0.05})


def loop(plant, estimator=None, delays=None, strategy=None, **scenario):
    m = first_order(x0=0.0)
    system = nmpc.System(m, inputs=[m.u], delays=delays)
    own = nmpc.Controller(system, sample_time=0.4, horizon=8, cost=COST, strategy=strategy)
    filter = estimator and EKF(system, sample_time=estimator, measurements={"x": 0.1}, process_noise={"x": 1e-3})
    return nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=plant), own, filter, scenario=nmpc.Scenario(**scenario))


@pytest.mark.parametrize("delays", [None, {"u": 0.6}, {"u": 0.4, "x": 0.4}], ids=str)
@pytest.mark.parametrize("estimator", [None, 0.1, 0.2, 0.4])
def test_without_noise_the_moves_are_those_of_one_rate(estimator, delays):
    scenario = {"setpoints": {"x": {2: 0.5}}, "delays": delays, "strategy": nmpc.RealTimeIteration()}
    fast, even = loop(0.1, estimator, **scenario).run(48).frame, loop(0.4, estimator and 0.4, **scenario).run(12).frame
    np.testing.assert_allclose(fast["u"], even["u"].repeat(4), atol=2e-3 if delays and "x" in delays else 1e-6)
    np.testing.assert_allclose(fast["x"][::4], even["x"], atol=1e-3)
    assert fast["feedback_s"].notna().tolist() == [True, False, False, False] * 12


def test_a_faster_estimator_uses_all_of_its_readings(tmp_path):
    record = loop(0.05, 0.1, measurement_noise={"x": 0.1}).run(200)
    assert record.frame["x.measured"].count() == record.frame["x.estimate"].count() == 100
    assert (record.summary["failed_moves"], record.summary["failed_estimates"], record.summary["sensor_alarms"]) == (
        0,
        0,
        0,
    )
    record.save(tmp_path)
    assert "Every solve succeeded" in (tmp_path / "report.html").read_text()


def test_a_previewed_list_is_by_the_plants_samples():
    steps = [1.0] * 8 + [2.0]
    listed, timed = (loop(0.1, setpoints={"x": own}, preview=True).run(20).frame for own in (steps, {0: 1.0, 0.8: 2.0}))
    np.testing.assert_allclose(listed["u"], timed["u"], atol=1e-7)


def test_a_computing_delay_shows_within_the_controllers_sample():
    x = loop(0.1, computing_delay=0.2).run(5).frame["x"]
    assert x[2] == 0
    assert x[3] > 0


@pytest.mark.parametrize(("plant", "estimator"), [(0.3, None), (0.8, None), (0.1, 0.3), (0.2, 0.1), (0.1, 0.8)])
def test_other_ratios_are_refused(plant, estimator):
    with pytest.raises(nmpc.DataError, match="whole multiple"):
        loop(plant, estimator)
