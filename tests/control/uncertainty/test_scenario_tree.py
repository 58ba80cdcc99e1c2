"""Trees against the same problem, written out whole in Pyomo."""

import copy
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_nmpc as nmpc
from mhe import EKF
from pyomo_nmpc.solvers.qp.limits import Form, Limits
from tests.plants import converged, first_order, skeleton

H, START = 0.4, {"x": 0.2, "y": 0.1}
NODES = np.array([4 - math.sqrt(6), 4 + math.sqrt(6), 10]) / 10
BUTCHER = np.vander(NODES, 4, increasing=True)[:, 1:] / [1, 2, 3] @ np.linalg.inv(np.vander(NODES, increasing=True))
COST = nmpc.Tracking(setpoints={"y": 1.0}, move_weights={"u": 0.05})
LIMIT = nmpc.Bound("x", upper=1.15)


def rates(x, y, u, k, d):
    return u - k * x - 0.3 * x**2 + d, x - y


def plant(**options):
    m = skeleton(x0=START["x"])
    m.y, m.d = pyo.Var(m.t, initialize=START["y"]), pyo.Var(m.t, initialize=0.0)
    m.dy, m.k = DerivativeVar(m.y), pyo.Var(initialize=1.0, bounds=(0, None))
    m.u.setlb(0), m.u.setub(3), m.k.fix()
    m.ode = pyo.Constraint(
        m.t, [0, 1], rule=lambda m, t, i: (m.dx, m.dy)[i][t] == rates(m.x[t], m.y[t], m.u[t], m.k, m.d[t])[i]
    )
    return nmpc.System(m, inputs=[m.u], disturbances=[m.d], parameters=[m.k], **options)


def written_out(branches, chances, branching, horizon, *, moves=None, soft=None, terminal=0.0, late=0):
    """Each scenario has all variables of its own, and equations say which inputs are shared. `branches` are (k, d)."""
    scenarios = list(itertools.product(range(len(branches)), repeat=branching))
    length, moves = horizon + late, moves or range(horizon)
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(len(scenarios)), range(length), bounds=(0, 3), initialize=1)
    m.z = pyo.Var(range(len(scenarios)), range(length), range(3), range(2), initialize=0.5)
    m.over = pyo.Var(range(len(scenarios)), range(length), range(3), bounds=(0, None if soft else 0))
    m.rows, cost = pyo.ConstraintList(), 0
    for s, choices in enumerate(scenarios):
        state, own = list(START.values()), 0
        for n in range(length):
            leader = next(r for r, other in enumerate(scenarios) if other[:n] == choices[:n])
            if n not in moves:
                m.rows.add(m.u[s, n] == m.u[s, n - 1])
            elif leader != s:
                m.rows.add(m.u[s, n] == m.u[leader, n])
            values, u = branches[choices[min(n, branching - 1)]], m.u[s, n - late] if n >= late else 0.0
            slopes = [rates(m.z[s, n, j, 0], m.z[s, n, j, 1], u, *values) for j in range(3)]
            for j, i in itertools.product(range(3), range(2)):
                m.rows.add(m.z[s, n, j, i] == state[i] + H * sum(BUTCHER[j, o] * slopes[o][i] for o in range(3)))
            for j in range(3):
                m.rows.add(m.z[s, n, j, 0] <= 1.15 + m.over[s, n, j])
                own += H * BUTCHER[2, j] * ((m.z[s, n, j, 1] - 1) ** 2 + (soft or 0) * m.over[s, n, j])
            own += 0.05 * (m.u[s, n] - (m.u[s, n - 1] if n else 0)) ** 2
            state = [m.z[s, n, 2, i] for i in range(2)]
        cost += math.prod(chances[i] for i in choices) * (own + terminal * (state[1] - 1) ** 2)
    m.cost = pyo.Objective(expr=1e3 * cost)
    pyo.assert_optimal_termination(pyo.SolverFactory("nmpc.ipopt").solve(m, options={"tol": 1e-10}))
    return np.array([[m.u[s, n].value for n in range(length)] for s in range(len(scenarios))]), m.cost() / 1e3


def controller(tree, horizon=6, system=None, **options):
    options = {"cost": COST, "constraints": [LIMIT]} | options
    return nmpc.Controller(system or plant(), sample_time=H, horizon=horizon, robust=tree, **options)


def assert_equal(move, optimum):
    assert move.ok, move.status
    inputs = move.scenarios["u"].unstack().to_numpy()[:, :-1]
    np.testing.assert_allclose(inputs, optimum[0], atol=2e-4)
    assert move.u[0] == pytest.approx(optimum[0][0, 0], abs=2e-5)
    assert move.objective == pytest.approx(optimum[1], rel=1e-5)


@pytest.mark.parametrize("branching", [1, 2])
def test_a_tree_is_the_problem_written_out_whole(strategy, branching):
    tree = nmpc.ScenarioTree({"k": [1.0, 0.5, 2.0]}, branching=branching, probabilities={"k": [0.5, 0.2, 0.3]})
    move = controller(tree, strategy=strategy).step(START)
    assert_equal(move, written_out([(1.0, 0), (0.5, 0), (2.0, 0)], [0.5, 0.2, 0.3], branching, 6))
    assert move.scenarios["x"].max() == pytest.approx(1.15, abs=0.02)
    assert move.probabilities.iloc[-1] == pytest.approx(0.3**branching)


@pytest.mark.parametrize(
    "hessian", ["gauss-newton", *(pytest.param(h, marks=pytest.mark.slow) for h in ("exact", "bfgs"))]
)
@pytest.mark.parametrize("form", Form)
def test_all_combinations_with_blocks_a_soft_limit_and_a_terminal_cost(hessian, form, monkeypatch):
    monkeypatch.setattr(Limits, "cheapest_form", lambda _limits, _count: form)
    tree = nmpc.ScenarioTree({"k": [1.0, 0.6], "d": [0.0, 0.3]}, branching=3)
    options = {"blocks": [1, 2, 1, 3], "terminal": {"y": 2.0}, "constraints": [nmpc.Bound("x", upper=1.15, soft=0.4)]}
    move = controller(tree, 7, strategy=nmpc.SQP(hessian=hessian, tolerance=1e-13), **options).step(START)
    branches = list(itertools.product([1.0, 0.6], [0.0, 0.3]))
    assert_equal(move, written_out(branches, [0.25] * 4, 3, 7, moves=[0, 1, 3, 4], soft=0.4, terminal=2.0))
    assert move.violations["x"] > 0.01


@pytest.mark.parametrize(
    "method",
    [nmpc.MultipleShooting(integrator=nmpc.Radau(steps=1)), nmpc.SingleShooting(integrator=nmpc.Radau(steps=1))],
)
def test_shooting_branches_too(strategy, method):
    move = controller(
        nmpc.ScenarioTree({"k": [1.0, 2.0]}, branching=2), strategy=strategy, transcription=method, constraints=[]
    ).step(START)
    collocated = controller(nmpc.ScenarioTree({"k": [1.0, 2.0]}, branching=2), constraints=[]).step(START)
    np.testing.assert_allclose(move.scenarios["u"], collocated.scenarios["u"], atol=2e-4)


def test_scenarios_part_while_a_move_is_still_on_its_way(strategy):
    tree, system = nmpc.ScenarioTree({"d": [0.0, 0.4]}, branching=2), plant(delays={"u": 2 * H})
    move = controller(tree, system=system, strategy=strategy).step(START)
    assert_equal(move, written_out([(1.0, 0.0), (1.0, 0.4)], [0.5, 0.5], 2, 6, late=2))


def test_with_one_scenario_it_is_the_nominal_controller(strategy):
    tree, nominal = (
        controller(nmpc.ScenarioTree({"k": [1.7]}, branching=2), strategy=strategy),
        controller(None, strategy=strategy),
    )
    nominal.update(parameters={"k": 1.7})
    ours, theirs = (
        nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=H), own).run(8).frame for own in (tree, nominal)
    )
    np.testing.assert_allclose(ours["u"], theirs["u"], atol=1e-7)


def test_values_and_probabilities_change_without_a_rebuild(strategy):
    own = controller(nmpc.ScenarioTree({"k": [1.0, 1.5]}), strategy=strategy)
    own.step(START)
    own.update(robust=nmpc.ScenarioTree(pd.DataFrame({"k": [0.7, 2.0], "d": [0.2, -0.1]}), probabilities=[0.9, 0.1]))
    own.reset()
    assert_equal(own.step(START), written_out([(0.7, 0.2), (2.0, -0.1)], [0.9, 0.1], 1, 6))


def test_values_are_the_trees_own_whatever_the_state_brings(strategy):
    own = controller(nmpc.ScenarioTree({"k": [1.0, 0.5]}), strategy=strategy)
    own.prepare(START)
    move = own.feedback(pd.Series(START | {"k": 3.0, "d": 0.0}))
    assert move.scenarios["k"].groupby("scenario").unique().map(list).tolist() == [[1.0], [0.5]]
    assert_equal(move, written_out([(1.0, 0), (0.5, 0)], [0.5, 0.5], 1, 6))


def test_offsets_follow_the_present_value_within_its_bounds():
    own = controller(nmpc.ScenarioTree({"k": [0.0, -1.0, 0.5]}, offsets=True))
    assert_equal(own.step(START | {"k": 0.8}), written_out([(0.8, 0), (0.0, 0), (1.3, 0)], [1 / 3] * 3, 1, 6))


def test_values_in_standard_deviations_have_the_covariance_that_was_given():
    own = controller(nmpc.ScenarioTree({"k": [-1, 1], "d": [-1, 1]}, std={"k": 0.1, "d": 0.05}))
    first = own.step(START).scenarios[["k", "d"]].groupby("scenario").first()
    np.testing.assert_allclose(first.cov(ddof=0), np.diag([0.01, 0.0025]), atol=1e-12)
    covariance = pd.DataFrame([[0.04, -0.01, 0], [-0.01, 0.01, 0], [0, 0, 1]], ["k", "d", "x"], ["k", "d", "x"])
    own.update(covariance=covariance)
    second = own.step(START).scenarios[["k", "d"]].groupby("scenario").first()
    np.testing.assert_allclose(second.cov(ddof=0), covariance.iloc[:2, :2], atol=1e-12)
    np.testing.assert_allclose(second.mean(), [1, 0], atol=1e-12)


def test_in_a_loop_the_tree_narrows_as_the_estimator_learns():
    system = plant()
    own = controller(
        nmpc.ScenarioTree({"k": [0, -2, 2]}, std={"k": 0.1}), system=system, strategy=nmpc.RealTimeIteration()
    )
    filter = EKF(system, sample_time=H, measurements={"x": 0.01}, estimate=["k"], initial_std={"k": 0.3})
    scenario = nmpc.Scenario(parameters={"k": 0.7}, measurement_noise={"x": 0.01})
    frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=H), own, filter, scenario=scenario).run(20).frame
    values = own.step(START).scenarios["k"].groupby("scenario").first()
    assert values.to_numpy() == pytest.approx(
        frame["k.estimate"].iloc[-1] + frame["k.std"].iloc[-1] * np.array([0, -2, 2])
    )
    assert frame["x"].max() < 1.16
    assert (frame["status"] == "ok").all()


@pytest.mark.parametrize("k", [0.4, 1.0, 2.0])
def test_the_limit_holds_on_each_plant_of_the_tree_and_not_under_nominal_control(strategy, k):
    def highest(tree):
        own = controller(tree, 10, strategy=strategy)
        loop = nmpc.ClosedLoop(
            nmpc.Simulator(own.system, sample_time=H), own, scenario=nmpc.Scenario(parameters={"k": k})
        )
        return loop.run(15).frame["x"].max()

    assert highest(nmpc.ScenarioTree({"k": [1.0, 0.4, 2.0]})) <= 1.15 + 1e-3
    assert (highest(None) > 1.2) == (k < 1)


def test_a_shrinking_horizon_is_the_shorter_tree_at_each_sample(strategy):
    tree = nmpc.ScenarioTree({"k": [1.0, 0.5]}, branching=3)
    own, state = controller(tree, 5, strategy=strategy, shrinking=True), pd.Series(START)
    simulated = nmpc.Simulator(own.system, sample_time=H)
    previous = [0.0]
    for left in range(5, 0, -1):
        move = own.step(state)
        fresh = controller(nmpc.ScenarioTree({"k": [1.0, 0.5]}, branching=min(left, 3)), left, system=own.system)
        fresh.reset(inputs=previous)
        assert move.ok
        assert move.u == pytest.approx(
            fresh.step(state).u, abs=2e-2 if isinstance(strategy, nmpc.RealTimeIteration) else 1e-4
        )
        state, previous = simulated.step(move.inputs)[["x", "y"]], move.u


def test_an_economic_cost_has_the_optimum_of_its_closed_form(strategy):
    """x' = k u. All profit is in x, which must stay below 1 and is sold at the end."""
    m = skeleton(x0=0.0)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u[t])
    system = nmpc.System(m, inputs=[m.u], parameters=[m.k])
    options = {"cost": nmpc.Economic(0.1 * m.u[0] ** 2), "terminal": -m.x[0], "constraints": [nmpc.Bound("x", upper=1)]}
    move = controller(nmpc.ScenarioTree({"k": [1.0, 0.5]}), 2, system, strategy=strategy, **options).step([0.0])
    # The fast plant ends at the limit, u0 + u1 = 2.5. For the slow one more than u1 = 2.5 does not pay.
    u0 = move.u[0]
    assert move.scenarios["u"].unstack().iloc[:, 1].tolist() == pytest.approx([2.5 - u0, 2.5], abs=1e-5)
    assert u0 == pytest.approx(5 / 3, abs=1e-5)


def test_each_scenario_ends_at_its_own_steady_state():
    tree = nmpc.ScenarioTree({"k": [1.0, 0.5, 1.5]})
    move = controller(tree, 12, terminal=nmpc.TerminalEquality(), strategy=nmpc.SQP()).step(START)
    assert move.ok
    np.testing.assert_allclose(move.scenarios[["x", "y"]].groupby("scenario").last(), 1.0, atol=1e-3)
    region = controller(tree, 12, terminal=nmpc.QuasiInfinite(), strategy=nmpc.SQP()).step(START)
    assert region.scenarios["u"].groupby("scenario").last().tolist() == pytest.approx([1.3, 0.8, 1.8], abs=0.05)


def test_the_gain_is_the_slope_of_the_move():
    tree = nmpc.ScenarioTree({"k": [1.0, 0.5, 2.0]}, branching=2)
    own = controller(tree, strategy=nmpc.SQP(hessian="exact", tolerance=1e-14))

    def move_at(y):
        own.reset()
        return own.step({"x": 0.6, "y": y})

    slope = (move_at(0.6001).u[0] - move_at(0.5999).u[0]) / 2e-4
    assert move_at(0.6).gain.loc["u", "y"] == pytest.approx(slope, rel=1e-3)


def test_a_limit_that_one_scenario_cannot_keep_is_named_with_it(strategy):
    move = controller(nmpc.ScenarioTree({"d": [0.0, 3.0]}), strategy=strategy).step(START)
    assert not move.ok
    assert "the bound on 'x'" in move.status
    assert "in scenario 1" in move.status
    assert move.u[0] == pytest.approx(0, abs=1e-6)


def test_a_lost_state_goes_on_with_the_first_scenario(strategy):
    own = controller(nmpc.ScenarioTree({"k": [1.0, 0.5]}), strategy=strategy)
    first = own.step(START)
    move = own.step({"x": np.nan, "y": 0.1})
    assert (move.ok, move.fallback in ("plan", "hold")) == (False, True)
    assert move.u[0] in (pytest.approx(first.prediction["u"].iloc[1]), first.u[0])
    assert converged(own, START, 3).ok


@pytest.mark.parametrize("options", [{}, {"shrinking": True}, {"terminal": nmpc.QuasiInfinite(soft=10)}], ids=str)
def test_a_tree_survives_a_checkpoint_and_a_copy(strategy, options, tmp_path):
    tree = nmpc.ScenarioTree({"k": [0, -1, 1], "d": [0, 1]}, std={"k": 0.1, "d": 0.1}, probabilities={"d": [0.8, 0.2]})
    own = controller(tree, 8, strategy=strategy, **options)
    own.update(covariance=pd.DataFrame([[0.04]], ["k"], ["k"]))
    own.step(START), own.step({"x": 0.5, "y": 0.2})
    own.save(tmp_path / "tree.nmpc")
    others = [nmpc.load(tmp_path / "tree.nmpc"), copy.deepcopy(own), pickle.loads(pickle.dumps(own))]
    expected = own.step({"x": 0.8, "y": 0.4})
    for other in others:
        pd.testing.assert_frame_equal(other.step({"x": 0.8, "y": 0.4}).scenarios, expected.scenarios, atol=1e-6)


def test_the_plots_have_every_branch(tmp_path):
    own = controller(nmpc.ScenarioTree({"k": [1.0, 0.5, 2.0]}, branching=2))
    figure = own.step(START).plot()
    assert [len([line for line in axes.lines if line.get_label() != "bound"]) for axes in figure.axes] == [9, 9, 9]
    nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=H), own).run(3).save(tmp_path)
    assert "y#8" in nmpc.load(tmp_path / "run.nmpc")._predictions[0]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"k": range(10), "d": range(10)}, {"branching": 3}, "1,000,000 scenarios.* 4,010,100 intervals"),
        ({"k": range(1000), "d": range(1000)}, {}, "too large: 1,000,000 scenarios"),
        ({"k": range(1000)}, {"branching": 6}, r"1,000\^6 scenarios"),
        ({"k": [1, 2]}, {"branching": 7}, "branching=7, but the horizon has 6"),
        ({"k": []}, {}, "empty"),
        ({}, {}, "no values"),
        ({"k": 1.0}, {}, "list of numbers"),
        ({"k": [1, np.nan]}, {}, "finite"),
        ({"k": [1, -1]}, {}, "outside that Var's bounds"),
        ({"x": [1, 2]}, {}, "'x'"),
        ({"k": [1, 2]}, {"probabilities": [0.5, 0.6]}, "sum to 1"),
        ({"k": [1, 2]}, {"probabilities": [1.0, 0.0]}, "positive"),
        ({"k": [1, 2]}, {"probabilities": {"k": [1.0]}}, "1 probabilities for the 2 values of 'k'"),
        ({"k": [0, 1], "d": [0, 1]}, {"std": {"k": 1}}, "std lacks"),
    ],
)
def test_a_tree_that_cannot_be_built_says_why(arguments, options, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        controller(nmpc.ScenarioTree(arguments, **options))


def test_updates_that_would_have_no_effect_or_need_a_rebuild_are_refused():
    own = controller(nmpc.ScenarioTree({"k": [1.0, 2.0]}))
    for news, message in [
        ({"parameters": {"k": 2}}, "offsets=True"),
        ({"robust": nmpc.ScenarioTree({"k": [1, 2, 3]})}, "2 branches"),
        ({"robust": nmpc.BackOff()}, "cannot take a BackOff"),
        ({"covariance": pd.DataFrame([[1.0]], ["k"], ["k"])}, "no effect"),
    ]:
        with pytest.raises(nmpc.DataError, match=message):
            own.update(**news)
    system = nmpc.System(m := first_order(), inputs=[m.u])
    with pytest.raises(nmpc.DataError, match="a ScenarioTree or a BackOff"):
        controller({"k": [1, 2]}, system=system)
