"""The benchmarks' mechanical plants obey the laws of conservation, which their equations do not state."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import pyomo_nmpc as nmpc
from benchmarks import mechanics, problems
from benchmarks.mechanics import GRAVITY


def motion(m, start, inputs):
    """The states at five times."""
    system = nmpc.System(m, inputs=[m.u])
    names = [f"x[{i}]" for i in range(len(system.states))]
    plant = nmpc.Simulator(system, sample_time=0.1, tolerance=1e-10)
    plant.update(system.nominal[names] + start)
    return np.array([plant.step(inputs)[names] for _ in range(5)])


def test_the_free_pendulum_keeps_its_energy_and_momentum():
    _, angle, speed, turn = motion(mechanics.pendulum(), [0, 0.5, 0.3, -0.2], [0.0]).T
    along = speed - 0.8 * np.cos(angle) * turn  # the ball's velocity
    down = 0.8 * np.sin(angle) * turn
    energy = speed**2 / 2 + 0.1 * (along**2 + down**2) / 2 + 0.1 * GRAVITY * 0.8 * np.cos(angle)
    assert np.ptp(angle) > 0.3
    assert np.ptp(energy) < 1e-7
    assert np.ptp(speed + 0.1 * along) < 1e-7


def test_the_falling_quadrotor_keeps_its_angular_momentum():
    states = motion(mechanics.quadrotor(), [0] * 9 + [1.0, -0.7, 2.0], [0.0] * 4)
    momentum = Rotation.from_euler("xyz", states[:, 6:9]).apply(states[:, 9:] * [0.01, 0.01, 0.02])
    assert np.ptp(momentum, axis=0).max() < 1e-8
    assert states[-1, :3] == pytest.approx([0, 0, -GRAVITY * 0.5**2 / 2], abs=1e-7)


def test_the_quadrotor_is_pushed_along_its_own_axis():
    angles = [0.3, -0.2, 0.8]
    states = motion(mechanics.quadrotor(), [0] * 6 + angles + [0] * 3, [mechanics.HOVER] * 4)
    acceleration = GRAVITY * (Rotation.from_euler("xyz", angles).apply([0, 0, 1]) - [0, 0, 1])
    assert states[-1, 3:6] == pytest.approx(0.5 * acceleration, abs=1e-7)


def test_the_chain_hangs_at_rest_and_keeps_its_energy():
    assert np.abs(motion(mechanics.chain(5), 0.0, [0.0] * 3)[:, 12:]).max() < 1e-8
    states = motion(mechanics.chain(5), [0] * 12 + [0.3, -0.2, 0.1] * 3, [0.0] * 3)
    points = np.pad(states[:, :12], ((0, 0), (3, 0))).reshape(-1, 5, 3)
    stretches = np.linalg.norm(np.diff(points, axis=1), axis=2) - 0.033
    kinetic = 0.033 * (states[:, 12:] ** 2).sum(axis=1) / 2
    potential = (stretches**2).sum(axis=1) / 2 + 0.033 * GRAVITY * points[:, :, 2].sum(axis=1)
    assert np.ptp(kinetic) > 1e-3
    assert np.ptp(kinetic + potential) < 1e-8


def test_a_push_sends_the_chain_to_its_wall_and_no_farther():
    problem = problems.chain_problem(5)
    state = problem.system.nominal[list(problem.system.states)]
    pushed = {name: value + problem.kicks.get(name, [0])[0] for name, value in state.items()}
    move = problem.controller(nmpc.SQP()).step(pushed)
    assert move.ok
    assert move.prediction[list(problem.state_bounds)].min(axis=None) == pytest.approx(-0.02, abs=1e-6)
