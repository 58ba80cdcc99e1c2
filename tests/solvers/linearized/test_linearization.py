"""The sparse kernels against dense linear algebra."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Stage

STATES, CONTROLS = 2, 1


def matrix_stage(mask):
    """The equations M (s, v, w, 1) = 0, whose entries under `mask` are the parameters."""
    y, entries = ca.SX.sym("y", mask.shape[1] - 1), ca.SX.sym("M", int(mask.sum()))
    matrix = ca.SX(*mask.shape)
    for n, (i, j) in enumerate(np.argwhere(mask).tolist()):
        matrix[i, j] = entries[n]
    first, nothing = STATES + CONTROLS, ca.SX(0, 1)
    equations = ca.mtimes(matrix, ca.vertcat(y, 1))
    return Stage(
        y, entries, slice(STATES, first), first + np.arange(STATES), np.zeros(1, int), equations, nothing, nothing
    )


def assert_sweeps_are_right(linearization, mask, matrices, random, width=8):
    length, first = len(matrices), STATES + CONTROLS
    assert linearization.update(np.zeros((length, mask.shape[1] - 1)), matrices[:, mask]) is None
    start, feed = random.normal(size=(STATES + 1, width)), random.normal(size=(length, CONTROLS, width))
    gain = random.normal(size=(length, CONTROLS, STATES + 1))
    nodes, widths = np.arange(first, mask.shape[1] - 1), np.full(length, width)
    found = linearization.forward(nodes, gain, start.copy(), feed, widths)
    state = start.copy()
    for k, matrix in enumerate(matrices):
        known = matrix[:, :STATES] @ state[:-1] + matrix[:, STATES:first] @ (gain[k] @ state + feed[k])
        expected = np.linalg.solve(matrix[:, first:-1], -known - matrix[:, -1:] * state[-1])
        np.testing.assert_allclose(found[k], expected, atol=1e-8 * np.abs(expected).max())
        state[:-1] = expected[:STATES]
    seeds = random.normal(size=found.shape)
    by_state, by_feed = linearization.reverse(nodes, gain, seeds, widths)
    transposed = (by_state * start).sum(axis=0) + (by_feed * feed).sum(axis=(0, 1))
    np.testing.assert_allclose(transposed, (seeds * found).sum(axis=(0, 1)), atol=1e-8 * np.abs(found).max())


@given(
    seed=st.integers(0, 10**6), size=st.integers(2, 25), length=st.integers(1, 11), width=st.sampled_from([8, 24, 56])
)
def test_random_sparse_stages(seed, size, length, width):
    random = np.random.default_rng(seed)
    mask = random.random((size, size + 4)) < 0.2
    mask[np.arange(size), 3 + random.permutation(size)] = True
    linearization = StageLinearization(matrix_stage(mask), length)
    for _ in range(2):
        matrices = mask * random.choice([-1, 1], (length, *mask.shape)) * random.uniform(0.5, 2, (length, *mask.shape))
        assert_sweeps_are_right(linearization, mask, matrices, random, width)


@pytest.mark.parametrize("small", [0.0, 1e-13])
def test_pivots_change_with_the_values_and_between_stages(small):
    random, mask = np.random.default_rng(0), np.ones((2, 6), dtype=bool)
    straight, crossed = random.normal(size=(2, 2, 6))
    straight[:, 3:5], crossed[:, 3:5] = [[1, small], [small, 1]], [[small, 1], [1, small]]
    linearization = StageLinearization(matrix_stage(mask), 10)
    for stages, orders in (([straight] * 10, 1), ([straight, crossed] * 5, 2), ([crossed] * 10, 1)):
        assert_sweeps_are_right(linearization, mask, np.array(stages), random)
        assert len(linearization.eliminations) == orders


@pytest.mark.parametrize(("entry", "reason"), [(1.0, "singular"), (np.nan, "not a number")])
def test_a_bad_stage_is_named_and_forgotten(entry, reason):
    random, mask = np.random.default_rng(0), np.ones((2, 6), dtype=bool)
    linearization = StageLinearization(matrix_stage(mask), 4)
    good = random.normal(size=(4, 2, 6))
    bad = good.copy()
    bad[2, :, 3:5] = [[1, 1], [1, entry]]
    failure = linearization.update(np.zeros((4, 5)), bad[:, mask])
    assert (failure.reason, failure.stage) == (reason, 2)
    assert_sweeps_are_right(linearization, mask, good, random)
