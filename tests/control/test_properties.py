"""What must hold for every plant and every combination of options."""

import copy

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from tests.control.random_problems import SAMPLES, Problem


def seeds(first, quick=8, slow=40):
    return pytest.mark.parametrize(
        "seed", [pytest.param(first + k, marks=[pytest.mark.slow] * (k >= quick)) for k in range(quick + slow)]
    )


def run(problem, controller, samples=range(SAMPLES), split=True):
    moves = []
    for k in samples:
        if split:
            controller.prepare()
        moves.append((controller.feedback if split else controller.step)(problem.state(k)))
    return moves


def assert_alike(problem, moves, expected, tolerance, other=None):
    assert [move.code for move in moves] == [move.code for move in expected], problem
    found = [problem.plain(move) for move in moves]
    np.testing.assert_allclose(
        found, list(map((other or problem).plain, expected)), atol=tolerance, err_msg=repr(problem)
    )


@seeds(0)
def test_a_reset_controller_equals_a_new_one(seed):
    problem = Problem(seed)
    used = problem.controller()
    run(problem, used, [7, 3, 5])
    used.step(problem.state(0) | {"y": 3.0})
    used.step(problem.state(0) | {"x": np.nan})
    used.update(disturbances={"d": 1.0})
    used.reset()
    assert_alike(problem, run(problem, used), run(problem, problem.controller()), 1e-7)


@seeds(100)
def test_a_checkpoint_and_a_copy_go_on_alike(seed, tmp_path):
    problem = Problem(seed)
    controller, stop = problem.controller(), 1 + seed // 4 % 4
    run(problem, controller, range(stop))
    if seed % 3 == 0:
        controller.prepare()
    controller.save(tmp_path / "controller")
    twins = nmpc.load(tmp_path / "controller"), copy.deepcopy(controller)
    expected = [controller.feedback(problem.state(stop)), *run(problem, controller, range(stop + 1, SAMPLES))]
    for twin in twins:
        moves = [twin.feedback(problem.state(stop)), *run(problem, twin, range(stop + 1, SAMPLES))]
        assert_alike(problem, moves, expected, 1e-6)


@seeds(200)
def test_preparation_and_feedback_pose_the_problem_of_a_step(seed):
    """On a linear plant every strategy solves its problem exactly. Margins are settled to a hundredth."""
    problem = Problem(seed, linear=True)
    split, whole = (run(problem, problem.controller(), split=split) for split in (True, False))
    assert_alike(problem, split, whole, 5e-3 if problem.extra == "back-off" else 1e-4)


@seeds(300)
def test_a_change_of_unit_or_of_zero_changes_nothing(seed):
    """The solvers' tolerances follow a variable's size, which its zero makes up to 300 times its range."""
    plain, other = (Problem(seed, linear=True, other_units=units) for units in (False, True))
    assert_alike(other, run(other, other.controller()), run(plain, plain.controller()), 5e-3, plain)


@seeds(400, quick=16, slow=80)
def test_every_move_keeps_the_limits_on_the_inputs(seed):
    """They can all be kept here, so fallbacks must keep them too."""
    problem, random = Problem(seed), np.random.default_rng(seed)
    controller, moves = problem.controller(), []
    for k in range(SAMPLES):
        fault = random.choice([0, 0, 0, np.nan, 2, -2])
        controller.prepare()
        moves.append(controller.feedback(problem.state(k) | {"x": problem.state(k)["x"] + fault}))
        assert moves[-1].ok == (moves[-1].code is nmpc.Status.OK) == (moves[-1].status == "ok")
    assert problem.broken_limits(map(problem.plain, moves)) == [[]] * SAMPLES, (problem, moves)
