"""Terminal ingredients, checked with the simulator rather than with the controller's own discretization."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from tests.control.formulation.test_constraints import integrator
from tests.plants import cart, converged, linear

H = 0.1


def unstable(dae=False, lever=0.5):
    """The example of Chen and Allgöwer (1998), with a disturbance."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.a, m.b, m.u, m.d = (pyo.Var(m.t, initialize=0.0) for _ in range(4))
    m.u.setlb(-2), m.u.setub(2)
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    if dae:
        m.z = pyo.Var(m.t, initialize=0.5, bounds=(0.4, 1))
        m.law = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(2 * m.z[t] - 1) == pyo.exp(m.a[t]))
    m.one = pyo.Constraint(
        m.t, rule=lambda m, t: m.da[t] == m.b[t] + m.u[t] * (m.z[t] if dae else lever * (1 + m.a[t]))
    )
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.a[t] + m.u[t] * (0.5 - 2 * m.b[t]) + m.d[t])
    return nmpc.System(m, inputs=[m.u], disturbances=[m.d])


def sample(system, start, u, weights, target, sample_time=H):
    """The values within a sample, and its cost by Simpson's rule."""
    plant = nmpc.Simulator(system, sample_time=sample_time / 8, state={**start, **u})
    rows = pd.DataFrame([plant.values, *(plant.step() for _ in range(8))])
    running = sum(w * (rows[name] - target[name]) ** 2 for name, w in weights.items())
    return rows, float(running @ np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) * sample_time / 24)


def assert_region_is_sound(controller, weights, bounds, points):
    system, (target, P, K, level) = controller.system, controller.terminal_region
    names, random = list(P.index), np.random.default_rng(1)
    assert level > 0
    for _ in range(points):
        direction = np.linalg.solve(np.linalg.cholesky(P).T, random.normal(size=len(names)))
        e = direction * np.sqrt(level * random.choice([1, 1, 0.3]) / (direction @ P @ direction))
        start = (target[names] + e).combine_first(target[list(system.disturbances)])
        rows, cost = sample(system, start, target[K.index] + K @ e, weights, target, controller.sample_time)
        following = rows.iloc[-1][names] - target[names]
        assert following @ P @ following + cost <= e @ P @ e
        for name, (lower, upper) in bounds.items():
            assert rows[name][1:].between(lower, upper).all()


@pytest.mark.parametrize("dae", [False, True])
@pytest.mark.parametrize("weights", [{"a": 0.5, "b": 0.5, "u": 1.0}, {"a": 1.0}], ids=["definite", "semidefinite"])
def test_in_the_region_the_local_controller_keeps_the_limits_and_the_penalty_falls(dae, weights):
    cost = nmpc.Tracking(setpoints=dict.fromkeys(weights, 0.0), weights=weights)
    controller = nmpc.Controller(unstable(dae), sample_time=H, horizon=15, cost=cost, terminal=nmpc.QuasiInfinite())
    assert_region_is_sound(controller, weights, {"u": (-2, 2)} | ({"z": (0.4, 1)} if dae else {}), 40)


@pytest.mark.parametrize(
    "strategy", [nmpc.FullSolve(), nmpc.SQP(), nmpc.AdvancedStep()], ids=["ipopt", "sqp", "advanced"]
)
@pytest.mark.parametrize("terminal", [nmpc.QuasiInfinite(soft=None), nmpc.QuasiInfinite(), nmpc.TerminalEquality()])
def test_the_nominal_cost_falls_by_at_least_the_cost_of_each_sample(terminal, strategy):
    # Chen and Allgöwer's plant has a mode that no input moves at the origin, and that an equality would leave free.
    system = unstable(lever=0.0 if isinstance(terminal, nmpc.TerminalEquality) else 0.5)
    weights = {"a": 0.5, "b": 0.5, "u": 1.0}
    cost = nmpc.Tracking(setpoints=dict.fromkeys(weights, 0.0), weights=weights)
    controller = nmpc.Controller(system, sample_time=H, horizon=25, cost=cost, terminal=terminal, strategy=strategy)
    state, promised = pd.Series({"a": -0.3, "b": -0.2}), np.inf
    for _ in range(30):
        move = controller.step(state)
        assert move.ok, move.status
        assert move.objective <= promised + 1e-6
        rows, spent = sample(system, state, move.inputs, weights, system.nominal)
        state, promised = rows.iloc[-1][["a", "b"]], move.objective - spent
    assert state.abs().max() < 0.1


def test_a_short_horizon_is_stable_only_with_the_terminal_cost(strategy):
    def distance(terminal):
        system, cost = unstable(), nmpc.Tracking(setpoints={"a": 0, "b": 0, "u": 0})
        controller = nmpc.Controller(system, sample_time=H, horizon=3, cost=cost, terminal=terminal, strategy=strategy)
        plant = nmpc.Simulator(system, sample_time=H, state={"a": 0.2, "b": 0.1})
        run = nmpc.ClosedLoop(plant, controller).run(50)
        assert run.summary["failed_moves"] == 0
        return plant.state.abs().max()

    assert distance(nmpc.QuasiInfinite()) < 0.01 < 0.5 < distance(None)


def test_on_a_linear_plant_any_horizon_gives_the_infinite_one():
    def move(horizon, terminal):
        cost = nmpc.Tracking(setpoints={"x[0]": 1.0, "u": 0.0}, move_weights={"u": 0.2})
        return nmpc.Controller(cart(), sample_time=0.5, horizon=horizon, cost=cost, terminal=terminal).step([0.9, 0.1])

    short, long = move(1, nmpc.QuasiInfinite(margin=1e-9, regularization=1e-9)), move(80, None)
    assert [short.objective, *short.u] == pytest.approx([long.objective, *long.u], rel=1e-6)


def test_a_region_out_of_reach_is_named_when_hard_and_approached_when_soft(strategy):
    def move(soft):
        cost, terminal = nmpc.Tracking(setpoints={"x": 5.0}), nmpc.QuasiInfinite(soft=soft)
        system, limits = nmpc.System(integrator(), inputs=["u"]), [nmpc.Bound("u", lower=-0.1, upper=0.1)]
        return nmpc.Controller(
            system, sample_time=1, horizon=2, cost=cost, constraints=limits, terminal=terminal, strategy=strategy
        ).step([0.0])

    assert "infeasible: the terminal region cannot be kept" in move(None).status
    assert move(100).u == pytest.approx([0.1])


def test_the_columns_region_follows_a_measured_disturbance(tower):
    nominal, weights = tower.nominal, {"x[14]": 1.0, "x[28]": 1.0}
    bounds = {name: (0.7 * nominal[name], 1.3 * nominal[name]) for name in tower.inputs}
    controller = nmpc.Controller(
        tower,
        sample_time=30,
        horizon=5,
        cost=nmpc.Tracking(setpoints=nominal[list(weights)]),
        constraints=[nmpc.Bound(name, lower=lower, upper=upper) for name, (lower, upper) in bounds.items()],
        terminal=nmpc.QuasiInfinite(),
        strategy=nmpc.SQP(),
    )
    assert controller.step(nominal, disturbances={"xF": 0.288}).ok
    expected = tower.steady_state(fix={**nominal[list(weights)], "xF": 0.288})
    np.testing.assert_allclose(controller.terminal_region.target, expected, rtol=1e-4)
    assert_region_is_sound(controller, weights, bounds, 3)


def test_a_terminal_equality_follows_the_target_and_is_named_when_out_of_reach(strategy):
    system, cost = linear([[-1, 0], [1, -1]], [[1], [0]], E=[[0], [1]]), nmpc.Tracking(setpoints={"x[1]": 1.0})
    options = {"constraints": [nmpc.Bound("u", lower=-3, upper=3)], "terminal": nmpc.TerminalEquality()}
    controller = nmpc.Controller(system, sample_time=0.5, horizon=5, cost=cost, strategy=strategy, **options)
    end = controller.step([0.0, 0.0], disturbances=[0.4]).prediction.iloc[-1]
    assert end[["x[0]", "x[1]"]].tolist() == pytest.approx([0.6, 1.0], abs=1e-6)
    assert "the terminal equality of 'x[" in controller.step([0.0, 90.0]).status


@pytest.mark.parametrize("form", ["weights", "matrix", "expression"])
def test_a_users_penalty(strategy, form):
    """min u^2 + 3 (x + u - 5)^2 in one sample, from x = 1."""
    m = integrator()
    terminal = {"weights": {"x": 3}, "matrix": pd.DataFrame([[3.0]], ["x"], ["x"]), "expression": 3 * (m.x[1] - 5) ** 2}
    cost = nmpc.Tracking(setpoints={"x": 5.0, "u": 0.0}, weights={"x": 0})
    controller = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]), sample_time=0.5, horizon=2, cost=cost, terminal=terminal[form], strategy=strategy
    )
    move = converged(controller, [1.0], 2)
    assert [move.u[0], move.objective] == pytest.approx([3, 12])


def test_a_penalty_on_an_untracked_state_is_about_the_target():
    system, cost = linear([[-1, 0], [2, -1]], [[1], [0]]), nmpc.Tracking(setpoints={"x[1]": 1.0})
    controller = nmpc.Controller(system, sample_time=0.5, horizon=2, cost=cost, terminal={"x[0]": 1e6})
    assert controller.step([0.0, 0.0]).prediction["x[0]"].iloc[-1] == pytest.approx(0.5, abs=1e-4)


def test_a_users_terminal_constraint(strategy):
    m = integrator()
    limits = [nmpc.PathConstraint(m.x[0] ** 2 <= 1, at_end=True), nmpc.Bound("u", lower=-1, upper=1)]
    cost, system = nmpc.Tracking(setpoints={"x": 5.0}), nmpc.System(m, inputs=[m.u])
    controller = nmpc.Controller(system, sample_time=1, horizon=4, cost=cost, constraints=limits, strategy=strategy)
    assert converged(controller, [1.0], 8).prediction["x"].tolist() == pytest.approx([1, 2, 3, 2, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("system", "changes", "message"),
    [
        (cart(), {"cost": nmpc.Economic("x[0]")}, "does not suit an economic cost"),
        (cart(), {"terminal": nmpc.QuasiInfinite}, r"Write QuasiInfinite\(\)"),
        (cart(), {"terminal": pd.DataFrame([[-1.0]], ["x[0]"], ["x[0]"])}, "positive semidefinite"),
        (cart(), {"terminal": {"y": 1}}, "In terminal: The model has no variable named 'y'"),
        (cart(), {"constraints": [nmpc.Bound("x[1]", lower=1)]}, r"No steady state.*the bound on 'x\[1\]'"),
        (linear([[-1, 0], [0, 1]], [[1], [0]]), {}, "cannot stabilize"),
    ],
)
def test_what_has_no_terminal_region_is_refused(system, changes, message):
    options = {"cost": nmpc.Tracking(setpoints={"x[0]": 1.0}), "terminal": nmpc.QuasiInfinite()}
    with pytest.raises(nmpc.NmpcError, match=message):
        nmpc.Controller(system, sample_time=1, horizon=3, **(options | changes))
