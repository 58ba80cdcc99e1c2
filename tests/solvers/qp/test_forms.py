"""However the rows' normals are kept, the QP has the same solution, and that is IPOPT's."""

import copy

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.controller import planner_of
from pyomo_nmpc.solvers.qp.limits import Form, Limits
from tests.plants import linear

PRICES = [{}, {"soft": 0.3}, {"quadratic": 4.0}, {"soft": 0.2, "quadratic": 2.0}]


class Problem:
    """A linear plant, unstable as often as not, whose setpoint lies beyond its limits."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        states, inputs = random.integers(2, 5), random.integers(1, 3)
        A = random.normal(size=(states, states))
        A += (random.uniform(-0.8, 0.5) - np.linalg.eigvals(A).real.max()) * np.eye(states)
        self.system = linear(A, random.normal(size=(states, inputs)), E=random.normal(size=(states, 1)))
        self.states = 0.02 * random.normal(size=(3, states))
        limits = [
            nmpc.Bound("x[0]", upper=0.3, **PRICES[seed % 4]),
            nmpc.Bound("x[1]", lower=-0.4, upper=0.4, **PRICES[random.integers(4)]),
            nmpc.Bound("u", lower=-2, upper=2),
        ]
        if random.random() < 0.3:
            limits.append(nmpc.RateLimit("u", max_move=1.0))
        if seed % 5 == 0:  # which the plant cannot reach at once
            limits[1] = nmpc.Bound("x[1]", lower=0.8, rank=1 if seed % 2 else None)
        horizon = int(random.integers(6, 25))
        self.options = {
            "horizon": horizon,
            "blocks": [1, 2, 1, horizon - 4] if random.random() < 0.25 else None,
            "constraints": limits,
            "cost": nmpc.Tracking(setpoints={"x": 0.0, "x[0]": 1.0, "u": 0.0}, weights={"u": 0.05}),
        }
        if seed % 3 == 0:
            self.options["robust"] = nmpc.ScenarioTree({"d[0]": [0, 0.03]}, branching=int(random.integers(1, 4)))

    def controller(self, strategy):
        return nmpc.Controller(self.system, sample_time=0.3, strategy=strategy, **self.options)

    def moves(self, strategy):
        """Each with its multipliers. All but the first are prepared for another state."""
        controller, found = self.controller(strategy), []
        for k, state in enumerate(self.states):
            controller = copy.deepcopy(controller) if k == 2 else controller
            controller.prepare(self.states[0])
            move = controller.feedback(state)
            found.append((move, planner_of(controller).solver.solution().duals))
        return found, planner_of(controller).solver


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(s, marks=pytest.mark.slow) for s in range(12, 80))])
def test_each_form_has_the_moves_gains_and_statuses_of_the_dense_one(seed, monkeypatch):
    problem, found = Problem(seed), {}
    for form in Form:
        monkeypatch.setattr(Limits, "cheapest_form", lambda _limits, _count, form=form: form)
        found[form], _ = problem.moves(nmpc.SQP(tolerance=1e-10))
    for form in (Form.SCENARIOS, Form.STAGES):
        for (move, duals), (expected, dense_duals) in zip(found[form], found[Form.DENSE], strict=True):
            assert (move.status, move.fallback) == (expected.status, expected.fallback)
            assert move.u == pytest.approx(expected.u, abs=1e-5)
            assert move.objective == pytest.approx(expected.objective, rel=1e-5, nan_ok=True)
            if move.ok and seed % 5:
                size = np.abs(dense_duals.rows).max()
                np.testing.assert_allclose(duals.equations, dense_duals.equations, rtol=1e-4, atol=1e-4 * size + 1e-7)
                # A bound and a rate limit that meet can share their multiplier in any way, as with this seed.
                rows, dense_rows = (each.rows.sum(axis=1) if seed == 47 else each.rows for each in (duals, dense_duals))
                np.testing.assert_allclose(rows, dense_rows, atol=1e-4 * size + 1e-7)
                np.testing.assert_allclose(
                    move.gain, expected.gain, atol=1e-4 * (1 + expected.gain.abs().max(axis=None))
                )


@pytest.mark.parametrize(
    "seed", [*range(1, 5), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 40) if s % 5)]
)
@pytest.mark.parametrize("form", [Form.DENSE, Form.STAGES])
def test_a_real_time_iteration_has_the_moves_of_ipopt(seed, form, monkeypatch):
    monkeypatch.setattr(Limits, "cheapest_form", lambda _limits, _count: form)
    problem = Problem(seed)
    found, _ = problem.moves(nmpc.RealTimeIteration())
    reference, _ = problem.moves(nmpc.FullSolve(options={"tol": 1e-10}))
    for (move, _), (expected, _) in zip(found, reference, strict=True):
        assert move.code == expected.code
        assert move.u == pytest.approx(expected.u, abs=1e-4)
        assert move.objective == pytest.approx(expected.objective, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("price", PRICES[:2], ids=["hard", "soft"])
def test_a_limit_that_binds_all_along_a_long_horizon_forms_no_dense_normals(price):
    """dx/dt = u - x, whose optimal x stays at its limit."""
    controller = nmpc.Controller(
        linear(-1, 1),
        sample_time=0.5,
        horizon=500,
        cost=nmpc.Tracking(setpoints={"x": 0.6}, move_weights={"u": 0.1}),
        constraints=[nmpc.Bound("x", upper=0.5, **price)],
        strategy=nmpc.RealTimeIteration(),
    )
    move = controller.step([0.5])
    assert move.ok and planner_of(controller).solver.qp.limits.form is Form.STAGES
    assert move.prediction["x[0]"].iloc[10:].to_numpy() == pytest.approx(0.5, abs=1e-7)
