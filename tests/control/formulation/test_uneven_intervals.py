"""Prices, schedules and references where no interval lasts 1 and no scale is 1, against sums that are written out."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import pyomo_nmpc as nmpc
from tests.plants import first_order

H = 0.5
INTERVALS = [1, 1, 2, 4]
LENGTHS = H * np.array(INTERVALS)
STARTS = np.cumsum(LENGTHS) - LENGTHS
TIMES = (STARTS[:, None] + np.outer(LENGTHS, [4 - 6**0.5, 4 + 6**0.5, 10]) / 10).ravel()
DURATIONS = np.outer(LENGTHS, [16 - 6**0.5, 16 + 6**0.5, 4]).ravel() / 36
RISES = np.clip(TIMES[:, None] - STARTS, 0, LENGTHS)  # of x at the nodes, from the inputs
MOVES = np.eye(4) - np.eye(4, k=-1)
START = 8.0


def plan(cost, limits=(), horizon=INTERVALS, delays=None, **options):
    """For x' = u."""
    m = first_order(lambda m, t: m.u[t], x0=START)
    system = nmpc.System(m, inputs=[m.u], delays=delays)
    controller = nmpc.Controller(
        system, sample_time=H, horizon=horizon, cost=cost, constraints=limits, strategy=nmpc.SQP(), **options
    )
    move = controller.step([START])
    assert move.ok, move.status
    return move


def inputs_of(move):
    return move.prediction["u"].to_numpy()[:-1]


def test_penalties_are_integrals_over_time_in_the_variables_unit():
    def cost(inputs):
        below = np.maximum(60 - START - RISES @ inputs, 0)
        return DURATIONS @ (0.7 * below + 0.2 * below**2) + 3 * ((MOVES @ inputs) ** 2).sum()

    move = plan(nmpc.Tracking(move_weights={"u": 3}), [nmpc.Bound("x", lower=60, soft=0.7, quadratic=0.2)])
    best = minimize(cost, np.zeros(4), tol=1e-9)
    assert inputs_of(move) == pytest.approx(best.x, abs=1e-4)
    assert move.objective == pytest.approx(best.fun)


@pytest.mark.parametrize("setpoint", [12, 4])
def test_absolute_errors_are_integrals_and_absolute_moves_are_sums(setpoint):
    def cost(inputs):
        return 2 * DURATIONS @ np.abs(START + RISES @ inputs - setpoint) + 0.3 * np.abs(MOVES @ inputs).sum()

    tracking = nmpc.Tracking(setpoints={"x": setpoint}, weights={"x": 2}, move_weights={"u": 0.3}, norm=1, move_norm=1)
    move = plan(tracking)
    assert move.objective == pytest.approx(cost(inputs_of(move)), rel=1e-6)
    assert move.objective <= minimize(cost, inputs_of(move), method="Nelder-Mead").fun + 1e-5


def least_squares(weights, move_weights, errors):
    roots = np.sqrt(DURATIONS * np.repeat(weights, 3))
    matrix = np.vstack([roots[:, None] * RISES, np.sqrt(move_weights)[:, None] * MOVES])
    return lsq_linear(matrix, np.append(roots * errors, np.zeros(4))).x


def test_a_weight_that_changes_within_an_interval_counts_with_its_mean():
    cost = nmpc.Tracking(setpoints={"x": 12}, weights={"x": {0: 1, 1.25: 5, 3: 0}}, move_weights={"u": 2})
    assert inputs_of(plan(cost)) == pytest.approx(least_squares([1, 1, 4, 2.5], np.full(4, 2), 4), abs=1e-6)


def test_a_move_has_the_weight_of_the_time_at_which_it_is_sent():
    cost = nmpc.Tracking(setpoints={"x": 12}, move_weights={"u": {0: 1, 1: 9}})
    best = least_squares(np.ones(4), np.array([1, 1, 9, 9]), 4)
    assert plan(cost, delays={"u": 2 * H}).u[0] == pytest.approx(best[0], abs=1e-6)


def test_an_error_has_the_weight_of_the_time_at_which_it_is_seen():
    cost = nmpc.Tracking(setpoints={"x": 12}, weights={"x": {0: 0, 2: 4}}, move_weights={"u": 1})
    best = least_squares([0, 0, 4, 4], np.ones(4), 4)
    assert plan(cost, delays={"x": 2 * H}).u[0] == pytest.approx(best[0], abs=1e-6)


def test_a_reference_has_its_time_constant_in_the_models_time():
    cost = nmpc.Tracking(setpoints={"x": 12}, time_constants={"x": 1.5}, move_weights={"u": 0.1})
    best = least_squares(np.ones(4), np.full(4, 0.1), 4 * (1 - np.exp(-TIMES / 1.5)))
    assert inputs_of(plan(cost)) == pytest.approx(best, abs=1e-6)


def test_a_limit_follows_its_schedule_in_the_models_time():
    move = plan(nmpc.Tracking(setpoints={"x": 99}), [nmpc.Bound("x", upper=nmpc.Ramp({0: 8, 4: 12}))])
    assert move.prediction["x"].tolist() == pytest.approx([8, 8.5, 9, 10, 12], abs=1e-5)


def test_a_limit_at_the_end_is_that_of_the_horizons_end():
    limit = nmpc.Bound("x", at_end=True, upper=nmpc.Ramp({0: 8, 8: 16}))
    assert plan(nmpc.Tracking(setpoints={"x": 99}), [limit]).prediction["x"].iloc[-1] == pytest.approx(12, abs=1e-5)


def test_a_state_is_ready_for_a_limit_that_drops_as_the_horizon_ends():
    move = plan(nmpc.Tracking(setpoints={"x": 99}), [nmpc.Bound("x", upper={0: 12, 4: 9})])
    assert move.prediction["x"].iloc[-1] == pytest.approx(9, abs=1e-5)
