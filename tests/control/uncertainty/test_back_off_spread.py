"""Each source of a back-off's spread and each part of its gain, against covariance recursions and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

import pyomo_nmpc as nmpc
from tests.control.uncertainty.test_back_off import A, H, Z, lag, pressing
from tests.plants import cart, linear, sampled

SQP = nmpc.SQP()
NOISE = 0.05
RADAU = np.array([4 - 6**0.5, 4 + 6**0.5]) / 10  # the nodes within a sample

DYNAMICS = [[0, 1], [-1, -0.2]]
NAMES = ["x[0]", "x[1]", "d[0]"]
FAR = nmpc.Bound("x[0]", upper=50)
REGULATION = nmpc.Tracking(setpoints={"x[0]": 0, "u[0]": 0}, weights={"u[0]": 0.3})


def regulator(robust, **options):
    system = linear(DYNAMICS, [[0], [1]], E=[[0.3], [1]])
    return pressing(robust, system, FAR, **{"horizon": 60, "cost": REGULATION, "strategy": SQP} | options)


@pytest.fixture(scope="module")
def gain():
    """The plant is linear, so these are the moves of the nominal controller from unit states."""
    controller = regulator(None)
    return np.array([controller.step(dict(zip(NAMES, unit, strict=True))).u for unit in np.eye(3)]).T


def deviations_under_lqg(gain, true, assumed, process, sensor):
    """Of x[0], from the joint covariance of the state and its estimate. The filter starts from the `assumed` one."""
    F, G = sampled(np.block([[np.array(DYNAMICS), np.array([[0.3], [1]])], [np.zeros((1, 3))]]), [[0], [1], [0]], H)
    C = np.eye(1, 3)
    joint = block_diag(true, np.zeros((3, 3)))
    found = []
    for _ in range(25):
        motion = np.block([[F, G @ gain], [np.zeros((3, 3)), F + G @ gain]])
        joint = motion @ joint @ motion.T + block_diag(process, np.zeros((3, 3)))
        found.append(np.sqrt(joint[0, 0]))
        assumed = F @ assumed @ F.T + process
        L = assumed @ C.T / (C @ assumed @ C.T + sensor**2)
        assumed = assumed - L @ C @ assumed
        update = np.block([[np.eye(3), np.zeros((3, 3))], [L @ C, np.eye(3) - L @ C]])
        joint = update @ joint @ update.T + block_diag(np.zeros((3, 3)), sensor**2 * L @ L.T)
    return np.array(found)


@pytest.mark.parametrize("disturbance", ["unknown to the filter", "drifting", "estimated"])
def test_behind_a_kalman_filter_the_spread_is_that_of_lqg(gain, disturbance):
    std = np.array([0.02, 0.04, 0.1])
    process = np.array([0.01, 0.03, 0.02 * (disturbance == "drifting")])
    robust = nmpc.BackOff(
        std=dict(zip(NAMES, std, strict=True)),
        process_noise={name: size for name, size in zip(NAMES, process, strict=True) if size},
        measurements={"x[0]": 0.05},
        probability=0.99,
    )
    controller = regulator(robust)
    true = np.diag(std**2)
    if disturbance == "estimated":
        controller.step([0.0, 0.0])
        true = np.array([[4, 1, -2], [1, 9, 3], [-2, 3, 25]]) * 1e-3
        controller.update(covariance=pd.DataFrame(true, NAMES, NAMES))
    assumed = true * [1, 1, disturbance != "unknown to the filter"]
    expected = norm.ppf(0.99) * deviations_under_lqg(gain, true, assumed, np.diag(process**2), 0.05)
    np.testing.assert_allclose(controller.step([0.0, 0.0]).margins["x[0]"].iloc[:25], expected, rtol=1e-3)


def test_a_state_that_is_correlated_with_an_unknown_disturbance():
    covariance = np.array([[0.04, -0.015], [-0.015, 0.01]])
    robust = nmpc.BackOff(covariance=pd.DataFrame(covariance, ["x", "d"], ["x", "d"]))
    slopes = np.array([A, 1 - A])
    margin = pressing(robust, strategy=SQP).step([0.5]).margins["x"].iloc[0]
    assert margin == pytest.approx(Z * np.sqrt(slopes @ covariance @ slopes), rel=1e-4)


def test_blocks_do_not_take_the_feedback_away():
    robust = nmpc.BackOff(process_noise={"x[1]": 0.03})
    free = regulator(robust, horizon=8).step([0.0, 0.0]).margins
    pd.testing.assert_frame_equal(regulator(robust, horizon=8, blocks=[1, 7]).step([0.0, 0.0]).margins, free, rtol=1e-4)


def integrator(limits, horizon=6, **cost):
    """x' = u with process noise, whose setpoint is 2."""
    return nmpc.Controller(
        linear([[0]], [[1]]),
        sample_time=1,
        horizon=horizon,
        cost=nmpc.Tracking(setpoints={"x[0]": 2}, **cost),
        constraints=limits,
        robust=nmpc.BackOff(process_noise={"x[0]": NOISE}),
        strategy=SQP,
    )


def margins_at_the_limit(controller):
    """As multiples of the margin for one sample's noise."""
    move = controller.step([1 - Z * NOISE])
    assert move.ok
    return move.margins["x[0]"].to_numpy() / (Z * NOISE)


def test_without_feedback_the_noise_is_a_random_walk_over_intervals_of_any_length():
    controller = integrator([FAR, nmpc.Bound("u[0]", upper=0.01)], horizon=[1, 1, 3, 4])
    np.testing.assert_allclose(margins_at_the_limit(controller), np.sqrt([1, 2, 5, 9]), rtol=1e-4)


def test_an_input_at_its_bound_gives_no_feedback_through_a_dead_time_either():
    limits = [nmpc.Bound("x", upper=50), nmpc.Bound("u", upper=0.5)]
    controller = nmpc.Controller(
        lag(delays={"u": 2 * H}),
        sample_time=H,
        horizon=6,
        cost=nmpc.Tracking(setpoints={"x": 2.0}),
        constraints=limits,
        robust=nmpc.BackOff(process_noise={"x": NOISE}),
        strategy=SQP,
    )
    margins = controller.step([0.5]).margins["x"]
    samples = margins.index.to_numpy() / H
    np.testing.assert_allclose(margins, Z * NOISE * np.sqrt((1 - A ** (2 * samples)) / (1 - A**2)), rtol=1e-4)


SLUGGISH = {"move_weights": {"u[0]": 1e3}}


def test_a_sluggish_controller_still_undoes_each_error_at_a_hard_limit():
    margins = margins_at_the_limit(integrator([nmpc.Bound("x[0]", upper=1)], **SLUGGISH))
    np.testing.assert_allclose(margins, 1, rtol=0.1)


def test_a_limit_that_costs_next_to_nothing_is_not_defended():
    cheap = margins_at_the_limit(integrator([nmpc.Bound("x[0]", upper=1, soft=1e-6)], **SLUGGISH))
    np.testing.assert_allclose(cheap, margins_at_the_limit(integrator([FAR], **SLUGGISH)), rtol=1e-3)
    assert cheap[-1] > 2


def test_an_input_with_little_room_cannot_defend_a_limit():
    """The input can undo a fiftieth of a sample's noise. The limit is only near, so the plan need not use it."""
    limits = [nmpc.Bound("x[0]", upper=1 + 1.5 * Z * NOISE), nmpc.Bound("u[0]", lower=-1e-3, upper=1e-3)]
    margins = margins_at_the_limit(integrator(limits, weights={"x[0]": 1e-6}, **SLUGGISH))
    np.testing.assert_allclose(margins, np.sqrt(np.arange(1, 7)), rtol=0.02)


def test_a_cost_of_absolute_errors_undoes_each_error_too():
    np.testing.assert_allclose(margins_at_the_limit(integrator([FAR], norm=1))[:-1], 1, rtol=0.1)


@pytest.mark.parametrize("beyond", [3, 6])
def test_a_plant_beyond_its_limit_has_four_deviations_that_fall_to_none_within_the_sample(beyond):
    move = integrator([nmpc.Bound("x[0]", upper=1)], horizon=1).step([1 + beyond * NOISE])
    steepest = min(*((4 * (1 - RADAU) - beyond) / RADAU), -Z - beyond)
    assert move.ok
    assert move.u[0] == pytest.approx(steepest * NOISE, rel=1e-5)


def test_a_plant_that_starts_far_from_its_limit_gets_no_leeway():
    """The cart turns within the sample, so its limit binds at the second node."""
    robust = nmpc.BackOff(process_noise={"x[0]": NOISE})
    cost = nmpc.Tracking(setpoints={"x[0]": 9})
    controller = nmpc.Controller(
        cart(), sample_time=1, horizon=1, cost=cost, constraints=[nmpc.Bound("x[0]", upper=1)], robust=robust
    )
    assert controller.step([-1.0, 8.0]).u[0] == pytest.approx(2 * (2 - 8 * RADAU[1]) / RADAU[1] ** 2, rel=1e-5)
