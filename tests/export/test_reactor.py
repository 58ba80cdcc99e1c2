"""The exported reactor beside Python: through its limits, with what is set while it runs, and through faults."""

import copy

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from tests.export.compiled import Library
from tests.export.plants import FLOW_MOVE, JACKET, WARMEST, reactor_controller, reactor_filter
from tests.export.twins import AGREEMENT, FALLBACKS, Twins, column


@pytest.fixture(scope="module")
def exported(reactor, tmp_path_factory):
    controller, estimator = reactor_controller(reactor), reactor_filter(reactor)
    return Library(controller, tmp_path_factory.mktemp("reactor"), estimator), controller, estimator


@pytest.fixture
def twins(exported):
    return Twins(*exported[:2])


def test_the_moves_are_pythons_through_hard_soft_and_rate_limits(twins):
    twins.setpoint("cB", 0.8)
    samples = twins.agree(15)
    twins.setpoint("cB", 1.2)
    samples += twins.agree(15)
    assert np.isclose(np.abs(np.diff(column(samples, "flow"))), FLOW_MOVE).sum() >= 2
    assert np.isclose(column(samples, "T"), WARMEST, atol=0.03).sum() >= 3
    assert column(samples, "TK").min() < JACKET - 0.1


def test_behind_the_filter_too(exported):
    twins = Twins(*exported)
    twins.unknown["T0"] = 108.0
    twins.agree(15)
    estimate, deviations = np.zeros((2, twins.library.ESTIMATES))
    twins.c_ekf.estimate(estimate, deviations)
    np.testing.assert_allclose(estimate, twins.estimate.state, rtol=1e-8)
    np.testing.assert_allclose(deviations, twins.estimate.std, rtol=1e-5)
    assert estimate[twins.library.ESTIMATE_T0] == pytest.approx(108, abs=1)


CHANGES = {
    "weight": ({"weights": {"QK": 1e-7}}, "set_weight", "SETPOINT_QK", 1e-7),
    "move weight": ({"move_weights": {"flow": 0.1}}, "set_move_weight", "INPUT_FLOW", 0.1),
    "input bound": ({"constraints": [nmpc.Bound("flow", upper=18)]}, "set_limit", "BOUND_FLOW", -np.inf, 18.0),
    "new bound": ({"constraints": [nmpc.Bound("cA", upper=2.6)]}, "set_limit", "BOUND_CA", -np.inf, 2.6),
    "rate": ({"constraints": [nmpc.RateLimit("flow", max_move=(1, 0.5))]}, "set_limit", "RATE_LIMIT_FLOW", -1.0, 0.5),
    "penalty": ({"constraints": [nmpc.Bound("TK", lower=JACKET, soft=5.0)]}, "set_penalty", "SOFT_BOUND_TK", 5.0, 0.0),
    "disturbance": ({"disturbances": {"T0": 101.0}}, "set_disturbance", "DISTURBANCE_T0", 101.0),
    "parameter": ({"parameters": {"k10": 1.2e12}}, "set_parameter", "PARAMETER_K10", 1.2e12),
}


@pytest.mark.parametrize("name", CHANGES)
def test_what_is_set_while_it_runs_acts_as_in_python(twins, name):
    update, function, index, *values = CHANGES[name]
    twins.setpoint("cB", 0.8)
    twins.agree(1)
    unchanged = copy.deepcopy(twins.controller)
    twins.controller.update(**update)
    assert getattr(twins.c, function)(getattr(twins.library, index), *values) == 0
    unchanged.prepare()
    move = unchanged.feedback(twins.plants[0].state)
    assert twins.library.distance(twins.agree(4)[0].inputs, move) > 1e-3


def test_applied_inputs_and_a_reset(twins):
    twins.agree(3)
    twins.controller.applied({"flow": 10.0})
    assert twins.c.applied(np.array([10.0, np.nan])) == 0
    assert twins.agree(3)[0].inputs[0] == pytest.approx(10 + FLOW_MOVE)
    twins.controller.reset(inputs=[30.0, -500.0], time=700)
    assert twins.c.reset(np.array([30.0, -500.0]), 700.0) == 0
    assert twins.agree(3)[0].inputs[0] >= 30 - FLOW_MOVE and twins.c.time() == twins.controller.time


def test_a_rate_limit_that_conflicts_with_a_bound_fails_as_in_python(twins):
    twins.agree(2)
    twins.controller.applied({"flow": 60.0})
    assert twins.c.applied(np.array([60.0, np.nan])) == 0
    first, second = twins.agree(2)
    assert (first.status, second.status) == (nmpc.Status.INFEASIBLE, nmpc.Status.OK)
    assert first.inputs[0] == pytest.approx(35)


def test_the_prediction_is_pythons(twins):
    library, table = twins.library, twins.agree(2)[-1].move.prediction
    time, state, inputs = np.zeros(1), np.zeros(library.STATES), np.zeros(library.INPUTS)
    for k in range(library.INTERVALS):
        assert twins.c.prediction(k, time, state, inputs) == 0 and time == table.index[k + 1]
        np.testing.assert_allclose(state, table.iloc[k + 1][list(twins.system.states)], rtol=1e-9)
        np.testing.assert_allclose(inputs, table.iloc[k][list(twins.system.inputs)], rtol=1e-7)


def test_a_bad_argument_changes_nothing(twins):
    c, library = twins.c, twins.library
    statuses = [
        c.set_setpoint(-1, 1.0),
        c.set_setpoint(library.SETPOINTS, 1.0),
        c.set_setpoint(0, np.nan),
        c.set_weight(0, -1.0),
        c.set_move_weight(0, np.inf),
        c.set_limit(library.BOUND_T, 2.0, 1.0),
        c.set_limit(library.BOUND_FLOW, 40.0, 50.0),
        c.set_limit(library.RATE_LIMIT_FLOW, 1.0, 2.0),
        c.set_penalty(library.BOUND_T, 1.0, 0.0),
        c.set_disturbance(1, 100.0),
        c.set_past_value(0, 1.0),
        c.set_most_iterations(0),
        c.reset(np.array([np.nan, 0.0]), 0.0),
    ]
    assert set(statuses) == {library.BAD_ARGUMENT}
    twins.agree(2)


def faulty(twins, **changes):
    """One sample in which both get a wrong state. Returns the status and the fallback, which is Python's too."""
    twins.controller.prepare()
    twins.c.prepare()
    state = twins.plants[0].state.to_dict() | changes
    move, (status, inputs) = twins.controller.feedback(state), twins.library.move(twins.c, state)
    assert FALLBACKS[twins.c.fallback()] == move.fallback and twins.library.distance(inputs, move) < AGREEMENT
    for plant, own in zip((*twins.plants, twins.c_plant), (move.u, inputs, inputs), strict=True):
        plant.step(own)
    return status, move.fallback


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_without_a_state_the_last_plan_goes_on_and_then_the_inputs_hold(twins, value):
    twins.agree(1)
    found = [faulty(twins, cB=value) for _ in range(13)]
    assert found[0] == (twins.library.NOT_A_NUMBER, "plan") and found[-1] == (twins.library.NOT_A_NUMBER, "hold")
    twins.agree(3)


def test_a_disturbance_that_is_no_number_fails_one_sample(twins):
    twins.agree(2)
    twins.controller.update(disturbances={"T0": np.nan})
    assert twins.c.set_disturbance(0, np.nan) == twins.library.NOT_A_NUMBER
    assert faulty(twins) == (twins.library.NOT_A_NUMBER, "plan")
    twins.agree(2)


def test_a_limit_out_of_reach_is_softened_and_blamed(twins):
    twins.agree(2)
    assert faulty(twins, T=WARMEST + 6) == (twins.library.INFEASIBLE, "softened")
    assert twins.c.blamed_limit() == twins.library.BOUND_T
    twins.agree(3)
    assert twins.c.blamed_limit() == -1


def test_a_state_at_which_the_model_overflows_gets_a_fallback(twins):
    twins.agree(2)
    status, fallback = faulty(twins, cA=1e140)
    assert status != 0 and fallback in ("plan", "hold")
    twins.agree(3)


def test_few_iterations_give_an_unfinished_plan_that_later_samples_finish(twins):
    c, plant, statuses = twins.c, twins.plants[1], []
    assert c.set_most_iterations(1) == c.reset(np.array([14.19, -1113.5]), 0.0) == 0
    for _ in range(12):
        c.prepare()
        statuses.append((outcome := twins.library.move(c, plant.state))[0])
        plant.step(outcome[1])
        assert c.iterations() <= 2
    assert statuses[0] == twins.library.NO_CONVERGENCE and statuses[-3:] == [0, 0, 0]


def test_the_filter_leaves_out_what_python_does(exported):
    twins = Twins(*exported)
    inputs, ekf, library = twins.agree(3)[-1].inputs, twins.c_ekf, twins.library
    estimate, deviations = np.zeros((2, library.ESTIMATES))
    for spoiled, status in [
        (np.nan, 0),
        (9999.0, library.LEFT_OUT),
        (np.inf, library.LEFT_OUT),
        (150.0, library.LEFT_OUT),
    ]:
        readings = np.array([twins.plants[1].values["cB"], spoiled])
        expected = twins.estimator.step(readings, inputs)
        assert (ekf.predict(inputs), ekf.correct(readings), expected.ok) == (0, status, not status)
        ekf.estimate(estimate, deviations)
        np.testing.assert_allclose(estimate, expected.state, rtol=1e-7)
        twins.plants[1].step(inputs)


def test_a_copy_of_the_bytes_goes_on_alike(twins):
    twins.agree(3)
    old, twins.c.memory = twins.c.memory, twins.c.memory.copy()
    old[:] = 0xFF
    twins.agree(3)


def test_a_plant_that_cannot_step_stays_as_it_was(twins):
    before, after = np.zeros((2, twins.library.VALUES))
    twins.c_plant.values(before)
    assert twins.c_plant.step(np.array([20.0, np.nan])) == twins.library.NOT_A_NUMBER
    twins.c_plant.values(after)
    np.testing.assert_array_equal(after, before)
    np.testing.assert_allclose(before, twins.system.nominal, rtol=1e-9)
