"""What each branch of a tree gets and how much it counts, on plants whose plans SciPy can find."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_nmpc as nmpc
from tests.plants import linear, skeleton

SQP = nmpc.SQP()
NODES = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
SHARES = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36


def lag(tree, **options):
    """x' = u + d[0] + d[1] - x"""
    options = {"horizon": 3, "cost": nmpc.Tracking(setpoints={"x[0]": 1}), "strategy": SQP} | options
    return nmpc.Controller(linear([[-1]], [[1]], E=[[1, 1]]), sample_time=1, robust=tree, **options)


def test_the_probabilities_of_independent_names_multiply():
    chances = {"d[0]": [0.9, 0.1], "d[1]": [0.5, 0.3, 0.2]}
    move = lag(nmpc.ScenarioTree({"d[0]": [0, 1], "d[1]": [0, 1, 2]}, probabilities=chances)).step([0.0])
    values = move.scenarios[["d[0]", "d[1]"]].groupby("scenario").first().round().astype(int).to_numpy()
    assert move.probabilities.tolist() == pytest.approx([chances["d[0]"][i] * chances["d[1]"][j] for i, j in values])


def test_offsets_are_added_to_a_preview_and_other_previews_stay():
    controller = lag(nmpc.ScenarioTree({"d[0]": [0, 0.5]}, offsets=True))
    controller.update(disturbances={"d[0]": {0: 1, 2: 3}, "d[1]": {0: 0, 1: -1}})
    scenarios = controller.step([0.0]).scenarios
    np.testing.assert_allclose(scenarios["d[0]"].unstack().iloc[:, :3], [[1, 1, 3], [1.5, 1.5, 3.5]])
    np.testing.assert_allclose(scenarios["d[1]"].unstack().iloc[:, :3], [[0, -1, -1]] * 2)


def test_a_scenario_ends_at_the_steady_state_of_its_last_branch():
    """The terminal cost stands for the rest of a long horizon, whose first moves differ by 0.3 between branches."""
    tree = nmpc.ScenarioTree({"d[0]": [0, 0.5]}, branching=2, probabilities=[0.7, 0.3])
    cost = nmpc.Tracking(setpoints={"x[0]": 1}, move_weights={"u[0]": 1})
    short = lag(tree, cost=cost, terminal=nmpc.QuasiInfinite()).step([0.0]).scenarios["u[0]"].unstack()
    long = lag(tree, cost=cost, horizon=20).step([0.0]).scenarios["u[0]"].unstack()
    np.testing.assert_allclose(short.iloc[:, :3], long.iloc[:, :3], atol=0.05)


def test_economic_costs_penalties_and_terminal_prices_count_with_their_probabilities():
    """x' = k u"""
    gains = np.array([1.0, 0.5])
    chances = np.array([0.8, 0.2])
    m = skeleton(x0=0.0)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u[t])
    move = nmpc.Controller(
        nmpc.System(m, inputs=[m.u], parameters=[m.k]),
        sample_time=1,
        horizon=2,
        cost=nmpc.Economic(m.u[0] ** 2),
        terminal=3 * abs(m.x[0] - 9),
        constraints=[nmpc.Bound("x", upper=0.3, quadratic=2)],
        robust=nmpc.ScenarioTree({"k": gains}, probabilities=chances),
        strategy=SQP,
    ).step([0.0])

    def cost(inputs):
        first = inputs[0]
        second = inputs[1:]
        states = gains[:, None] * np.hstack([np.tile(first * NODES, (2, 1)), first + np.outer(second, NODES)])
        penalties = 2 * np.maximum(states - 0.3, 0) ** 2 @ np.tile(SHARES, 2)
        return chances @ (first**2 + second**2 + penalties + 3 * np.abs(states[:, -1] - 9))

    best = minimize(cost, np.zeros(3), tol=1e-9)
    assert [move.u[0], *move.scenarios["u"].unstack().iloc[:, 1]] == pytest.approx(best.x, abs=1e-4)
    assert move.objective == pytest.approx(best.fun)
