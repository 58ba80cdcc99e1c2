"""The recursion on sparse products, against sweeps and against IPOPT."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.controller import planner_of
from pyomo_nmpc.solvers.qp.reduction import Reduction, Riccati
from tests.plants import linear

METHODS = [None, nmpc.MultipleShooting(integrator=nmpc.RungeKutta(steps=1))]


def controller_for(seed, states, inputs, strategy, **options):
    random = np.random.default_rng(seed)
    A = np.diag(random.uniform(-1, 0.3, states)) + np.diag(random.uniform(0.5, 1, states - 1), -1)
    B = np.eye(states, inputs) + np.eye(states, inputs, 1)
    system = linear(A, B, x0=np.ones(states))
    cost = nmpc.Tracking(setpoints={"x": 0.5}, move_weights={"u": 0.3})
    limits = [nmpc.Bound("u", lower=-0.6, upper=0.6)]
    return nmpc.Controller(
        system, sample_time=0.3, cost=cost, constraints=limits, terminal={"x": 2.0}, strategy=strategy, **options
    )


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    states=st.sampled_from([2, 5, 11]),
    inputs=st.integers(1, 2),
    horizon=st.sampled_from([1, 8, 9, 40]),
    held=st.booleans(),
    transcription=st.sampled_from(METHODS),
)
def test_one_step_solves_a_linear_problem(seed, states, inputs, horizon, held, transcription):
    options = {
        "horizon": horizon,
        "transcription": transcription,
        "blocks": [1, 3, 2] if held and horizon > 1 else None,
    }
    controller = controller_for(seed, states, inputs, nmpc.RealTimeIteration(safeguards=False), **options)
    state = np.random.default_rng(seed).uniform(-1, 1, states)
    move = controller.step(state)
    exact = controller_for(seed, states, inputs, nmpc.FullSolve(options={"tol": 1e-11}), **options).step(state)
    assert move.ok
    np.testing.assert_allclose(move.prediction, exact.prediction, atol=1e-5)
    qp = planner_of(controller).solver.qp
    assert qp.reduction.is_sparse or transcription is None
    if isinstance(qp.reduction, Riccati):
        by_free, by_state = Reduction.rows(qp.reduction, qp.reduction.direct)
        np.testing.assert_allclose(qp.reduction.by_free, by_free, atol=1e-12)
        np.testing.assert_allclose(qp.reduction.by_state[:, : by_state.shape[1]], by_state, atol=1e-11)


@pytest.mark.parametrize(("transcription", "is_explicit"), list(zip(METHODS, [False, True], strict=True)))
def test_explicit_steps_are_not_factored(transcription, is_explicit):
    controller = controller_for(0, 3, 1, nmpc.RealTimeIteration(), horizon=5, transcription=transcription)
    assert controller.step(np.zeros(3)).ok
    assert planner_of(controller).solver.qp.linearization.factors.is_explicit == is_explicit
