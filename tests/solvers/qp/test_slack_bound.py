"""Feedback keeps every limit, however the state is off: also in the one direction that a limit is most sensitive to."""

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.controller import planner_of, problem_of
from pyomo_nmpc.solvers.kernels.limits.slack import slack_used_with_limits
from pyomo_nmpc.solvers.kernels.real_time import feedback
from pyomo_nmpc.solvers.qp.reduction import Condensing, Riccati
from tests.plants import linear, sampled

SIZE, STEP, LIMIT = 40, 0.2, 0.05


def chain(seed):
    """Tanks in series with back-mixing and a few bypasses."""
    random = np.random.default_rng(seed)
    A = -2.5 * np.eye(SIZE) + np.diag(random.uniform(1, 2, SIZE - 1), -1) + np.diag(random.uniform(0, 0.5, SIZE - 1), 1)
    A[random.integers(SIZE, size=6), random.integers(SIZE, size=6)] += random.uniform(-1, 1, 6)
    return A, np.eye(SIZE)[:, [0, 16]]


def controller(A, B, horizon, strategy):
    return nmpc.Controller(
        linear(A, B),
        sample_time=STEP,
        horizon=horizon,
        cost=nmpc.Tracking(setpoints={"x[3]": 0.0, "x[18]": 0.0, "u": 0.0}, weights={"u": 0.1}),
        constraints=[nmpc.Bound("x[20]", upper=LIMIT), nmpc.Bound("x", lower=-5)],
        strategy=strategy,
    )


@pytest.mark.parametrize(("horizon", "method"), [(20, Condensing), (90, Riccati)])
@pytest.mark.parametrize("seed", range(2))
def test_the_bound_is_above_the_slack_that_is_really_used(horizon, method, seed, by_sweeps):
    control, random = controller(*chain(seed), horizon, nmpc.RealTimeIteration()), np.random.default_rng(seed)
    qp, usual, shares = planner_of(control).solver.qp, random.normal(size=SIZE), []
    limits = problem_of(control).horizon
    for k in range(36):
        control.prepare(np.zeros(SIZE))
        slack = np.minimum(
            limits.upper - (before := qp.values()[:, : limits.stage.row_size].copy()), before - limits.lower
        )
        direction = usual if k % 3 else np.eye(SIZE)[random.integers(12, 24)] if k % 2 else random.normal(size=SIZE)
        assert control.feedback((1e-5 if k < 8 else 3e-3) * direction).ok
        bound = feedback.slack_used(qp.posed.address)
        used = (np.abs(qp.values()[:, : limits.stage.row_size] - before) / (slack + feedback.TOLERANCE)).max()
        assert used <= bound * (1 + 1e-6)
        shares.append(bound / used)
    assert type(qp.reduction) is method
    assert shares[-1] < 10  # along the usual errors it is tight, once they are large enough to matter


@pytest.mark.parametrize("horizon", [4, 20, 90], ids=["swept", "condensed", "riccati"])
def test_the_worst_direction_after_many_harmless_ones(horizon):
    A, B = chain(0)
    rti, random = controller(A, B, horizon, nmpc.RealTimeIteration(safeguards=False)), np.random.default_rng(0)
    for _ in range(12):  # far downstream of the limit
        rti.prepare(np.zeros(SIZE))
        rti.feedback(np.append(np.zeros(30), 0.1 * random.normal(size=10)))
    worst = np.linalg.matrix_power(sampled(A, B, STEP)[0], 4)[20] * (np.arange(SIZE) < 19)
    exact = controller(A, B, horizon, nmpc.FullSolve(options={"tol": 1e-11}))
    free = exact.step(1e-3 * worst)
    size = 1.03 * 1e-3 * LIMIT / free.prediction["x[20]"].max()  # just beyond the limit, if nothing is done
    rti.prepare(np.zeros(SIZE))
    move, expected = rti.feedback(size * worst), exact.step(size * worst)
    assert move.ok and move.prediction["x[20]"].max() <= LIMIT + 1e-7
    assert move.u == pytest.approx(expected.u, rel=1e-3, abs=1e-5)
    assert move.u != pytest.approx(free.u * size / 1e-3, rel=1e-2)


def test_where_a_limit_acts_the_sums_by_stage_are_tighter_and_still_a_bound(by_sweeps):
    control, random = controller(*chain(0), 20, nmpc.RealTimeIteration()), np.random.default_rng(0)
    control.update(setpoints={"x[18]": 1.0})
    qp, limits, tighter = planner_of(control).solver.qp, problem_of(control).horizon, 0
    usual, size = random.normal(size=SIZE) * (np.arange(SIZE) < 18), limits.stage.row_size
    for _ in range(25):
        control.prepare(np.zeros(SIZE))
        before, rechecks = qp.values()[:, :size].copy(), qp.rechecks
        slack = np.where(qp.posed.in_qp, np.inf, np.minimum(limits.upper - before, before - limits.lower))
        assert control.feedback(0.3 * random.normal() * usual + 1e-4 * random.normal(size=SIZE)).ok
        plain, by_stage = (slack_used_with_limits(qp.limits.steepness.address, flag) for flag in (False, True))
        if qp.rechecks == rechecks:
            used = (np.abs(qp.values()[:, :size] - before) / (slack + feedback.TOLERANCE)).max()
            assert not qp.is_unlimited and used <= by_stage * (1 + 1e-6)
            tighter += by_stage < plain / 2
    assert tighter > 3
