"""Limits and weights over time, ramps and references, on an integrator, whose plans can be worked out by hand."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import lsq_linear

import pyomo_nmpc as nmpc
from mhe import MHE
from tests.plants import first_order

HIGH = nmpc.Tracking(setpoints={"x": 10.0})


def integrator(**options):
    m = first_order(lambda m, t: m.u[t], x0=0.0)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    return nmpc.System(m, inputs=[m.u], **options)


def controller(cost=HIGH, limits=(), system=None, horizon=6, **options):
    return nmpc.Controller(
        system or integrator(), sample_time=1, horizon=horizon, cost=cost, constraints=limits, **options
    )


def run(own, steps, **scenario):
    plant = nmpc.Simulator(own.system, sample_time=own.sample_time)
    return nmpc.ClosedLoop(plant, own, scenario=nmpc.Scenario(**scenario)).run(steps)


STEPS = {0: 1.0, 2: 0.5, 4: 2.0}
WAYS = {
    "mapping": nmpc.Bound("x", upper=STEPS),
    "list": nmpc.Bound("x", upper=[1, 1, 0.5, 0.5, 2]),
    "function": nmpc.Bound("x", upper=lambda t: 1 if t < 2 else 0.5 if t < 4 else 2),
    "output": nmpc.Bound("twice", upper={t: 2 * value for t, value in STEPS.items()}),
    "ranked": nmpc.Bound("x", upper=STEPS, rank=1),
}


@pytest.mark.parametrize("limit", WAYS.values(), ids=WAYS)
def test_a_state_meets_a_lower_ceiling_in_time_and_leaves_it_no_earlier(strategy, limit):
    own = controller(limits=[limit], strategy=strategy)
    assert own.step([0.0]).prediction["x"].tolist() == pytest.approx([0, 1, 0.5, 0.5, 0.5, 2, 2], abs=1e-5)
    assert run(own, 7).frame["x"].tolist() == pytest.approx([0, 1, 0.5, 0.5, 0.5, 2, 2], abs=1e-5)


def test_a_limit_ramps_and_is_lifted():
    limit = nmpc.Bound("x", upper=nmpc.Ramp({0: 0.0, 4: 2.0}), lower={2: 0.2, 3: None})
    assert controller(limits=[limit]).step([0.0]).prediction["x"].tolist() == pytest.approx(
        [0, 0.5, 1, 1.5, 2, 2, 2], abs=1e-5
    )
    plan = controller(nmpc.Tracking(setpoints={"x": -1}), [limit]).step([0.0]).prediction["x"]
    assert plan[[2, 3]].tolist() == pytest.approx([0.2, 0.2], abs=1e-5)
    assert plan[4] < -0.9


def test_a_dip_between_two_nodes_is_seen():
    plan = controller(limits=[nmpc.Bound("x", upper={0: 5, 2.3: 1, 2.4: 5})]).step([0.0]).prediction["x"]
    assert plan[2] + (plan[3] - plan[2]) * 0.645 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "expected"), [({}, [1, 1, 0.2, 1, 1, 1]), ({"blocks": [1, 2, 3]}, [1, 0.2, 0.2, 1, 1, 1])]
)
def test_a_held_input_keeps_its_limit_all_through(strategy, options, expected):
    move = controller(limits=[nmpc.Bound("u", upper={0: 1, 2.5: 0.2, 3: 1})], strategy=strategy, **options).step([0.0])
    assert move.prediction["u"].tolist()[:-1] == pytest.approx(expected, abs=1e-5)


def test_an_inputs_limit_counts_when_it_is_sent_and_a_states_when_that_is_there():
    limits = [nmpc.Bound("u", upper={0: 1, 2: 0.5}), nmpc.Bound("x", upper={0: 9, 6: 2.5})]
    frame = run(controller(limits=limits, system=integrator(delays={"u": 2})), 8).frame
    assert frame["u"].tolist()[:3] == pytest.approx([1, 1, 0.5], abs=1e-5)
    assert frame["x"].iloc[6] == pytest.approx(2.5, abs=1e-5)


def test_a_rate_limit_follows_its_schedule(strategy):
    own = controller(
        nmpc.Tracking(setpoints={"u": 9}), [nmpc.RateLimit("u", max_move=(1, {0: 1, 2: 0, 3: 2}))], strategy=strategy
    )
    assert run(own, 5).frame["u"].tolist() == pytest.approx([1, 2, 2, 4, 6], abs=1e-5)


def test_a_new_schedule_starts_from_the_limit_in_force_and_is_recorded(tmp_path):
    own = controller(limits=[nmpc.Bound("x", upper=1.0)])
    own.update(constraints=[nmpc.Bound("x", upper={3: 2.0})])
    record = run(own, 6)
    assert record.frame["x.upper"].tolist() == [1, 1, 1, 2, 2, 2]
    assert record.frame["x"].tolist() == pytest.approx([0, 1, 1, 1, 2, 2], abs=1e-5)
    record.save(tmp_path)
    assert "Past a bound" not in (tmp_path / "report.html").read_text()


def test_a_soft_zone_may_jump():
    zone = nmpc.Bound("x", lower={0: 0, 3: 2}, upper={0: 1, 3: 3}, soft=10)
    frame = run(controller(nmpc.Tracking(move_weights={"u": 1e-3}), [zone]), 7).frame
    assert (frame["status"] == "ok").all()
    assert frame["x"][2] <= 1 + 1e-6
    assert frame["x"][5:].between(2 - 1e-6, 3 + 1e-6).all()


def test_a_limits_function_that_fails_fails_the_sample_and_is_named():
    own = controller(limits=[nmpc.Bound("x", upper=lambda t: 1 if t < 7.5 else math.nan)])
    statuses = run(own, 3).frame["status"]
    assert statuses[0] == "ok"
    assert "the bound on 'x'" in statuses[2]


def least_squares(weights, move_weights, setpoint):
    """Exact, as x is linear in each interval."""
    count, (times, shares) = len(weights), np.polynomial.legendre.leggauss(3)
    times = (np.arange(count)[:, None] + (times + 1) / 2).ravel()
    roots = np.sqrt(np.outer(weights, shares / 2).ravel())
    moves = np.sqrt(move_weights)[:, None] * (np.eye(count) - np.eye(count, k=-1))
    matrix = np.vstack([roots[:, None] * np.clip(times[:, None] - np.arange(count), 0, 1), moves])
    return lsq_linear(matrix, np.append(roots * setpoint(times), np.zeros(count)))


def test_weights_follow_their_schedules(strategy):
    cost = nmpc.Tracking(setpoints={"x": 1}, weights={"x": {0: 0, 3: 4}}, move_weights={"u": lambda t: 1 + t})
    own = controller(cost, strategy=strategy)
    move, best = own.step([0.0]), least_squares([0, 0, 0, 4, 4, 4], np.arange(1.0, 7), np.ones_like)
    assert move.prediction["u"].tolist()[:-1] == pytest.approx(best.x, abs=1e-6)
    assert move.objective == pytest.approx(2 * best.cost)
    own.update(weights={"x": [1, 2]}, move_weights={"u": 0.5})
    own.reset(time=1)
    assert own.step([0.0]).u[0] == pytest.approx(least_squares([1, 2, 2, 2, 2, 2], np.full(6, 0.5), np.ones_like).x[0])


def test_a_setpoint_ramps_between_its_points(strategy):
    cost = nmpc.Tracking(setpoints={"x": nmpc.Ramp({1: 0, 3: 2, 4: 1})}, move_weights={"u": 0.1})
    best = least_squares(np.ones(6), np.full(6, 0.1), lambda t: np.interp(t, [1, 3, 4], [0, 2, 1]))
    assert controller(cost, strategy=strategy).step([0.0]).prediction["u"].tolist()[:-1] == pytest.approx(
        best.x, abs=1e-6
    )


def test_a_ramp_in_the_future_starts_at_the_present_value():
    own = controller(nmpc.Tracking(setpoints={"x": 0.0}))
    frame = run(own, 6, setpoints={"x": nmpc.Ramp({4: 2.0})}, preview=True).frame
    assert frame["x.setpoint"].tolist() == pytest.approx([0, 0.5, 1, 1.5, 2, 2])
    assert frame["x"].tolist() == pytest.approx(frame["x.setpoint"].tolist(), abs=1e-6)


@pytest.mark.parametrize(("name", "factor"), [("x", 1), ("twice", 2)])
def test_a_reference_is_of_first_order_from_the_present_value(strategy, name, factor):
    cost = nmpc.Tracking(setpoints={name: 3.0 * factor}, time_constants={name: 5.0})
    own = controller(cost, strategy=strategy, horizon=8)
    expected = 3 - 2 * np.exp(-np.arange(9) / 5)
    np.testing.assert_allclose(own.step([1.0]).prediction["x"], expected, atol=8e-3)
    frame = run(own, 12, setpoints={name: {4: 0.0}}).frame
    rising = 3 * (1 - np.exp(-np.arange(5) / 5))
    np.testing.assert_allclose(frame["x"], np.append(rising, rising[-1] * np.exp(-np.arange(1, 8) / 5)), atol=0.04)


def test_all_of_it_survives_a_checkpoint(strategy, tmp_path):
    cost = nmpc.Tracking(
        setpoints={"x": nmpc.Ramp({0: 0, 5: 5})},
        weights={"x": {3: 2}},
        move_weights={"u": nmpc.Ramp([1, 0.1])},
        time_constants={"x": 1},
    )
    limits = [
        nmpc.Bound("x", upper={0: 1, 4: 3}),
        nmpc.Bound("x", upper=2.5, lower=nmpc.Ramp({0: -1, 9: 2})),
        nmpc.RateLimit("u", max_move={2: 0.3}),
    ]
    own = controller(cost, limits, strategy=strategy)
    own.step([0.0])
    own.save(tmp_path / "own.nmpc")
    other = nmpc.load(tmp_path / "own.nmpc")
    for x in (0.4, 0.8, 0.9):
        np.testing.assert_allclose(other.step([x]).prediction, own.step([x]).prediction, atol=1e-6)


def test_schedules_that_cannot_serve_say_why(tmp_path):
    for limits, message in [
        ([nmpc.Bound("x", lower={0: 0, 50: 2}, upper=1)], "allows no value at time 50"),
        ([nmpc.Bound("x", upper={0: math.nan})], "must be finite"),
        ([nmpc.RateLimit("u", max_move={5: -1})], "must not be negative"),
        ([nmpc.Bound("x", lower=lambda t: t, upper=2)], "allows no value"),
    ]:
        with pytest.raises(nmpc.DataError, match=message):
            controller(limits=limits)
    with pytest.raises(nmpc.DataError, match="must not be negative"):
        controller(nmpc.Tracking(setpoints={"x": 1}, weights={"x": {9: -1}}))
    with pytest.raises(nmpc.DataError, match="follows a function"):
        controller(limits=[WAYS["function"]]).save(tmp_path / "own.nmpc")
    with pytest.raises(nmpc.DataError, match="needs points"):
        nmpc.Ramp(3)
    system, pairing = integrator(), nmpc.Pairing("x", "u", setpoint=1, gain=1, integral_time=1)
    for build in (
        lambda: MHE(system, sample_time=1, horizon=2, measurements={"x": 1}, constraints=[WAYS["mapping"]]),
        lambda: nmpc.SteadyStateOptimizer(system, cost=HIGH, constraints=[WAYS["mapping"]]),
        lambda: nmpc.PI(system, sample_time=1, pairings=[pairing], constraints=[nmpc.Bound("u", upper={0: 1})]),
    ):
        with pytest.raises(nmpc.DataError, match="Only a Controller follows a schedule"):
            build()
