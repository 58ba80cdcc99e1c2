"""A fallback is no worse than holding, and keeps every limit on the inputs alone."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from tests.plants import first_order, skeleton

STRATEGIES = [nmpc.FullSolve(), nmpc.SQP(), nmpc.RealTimeIteration(), nmpc.AdvancedStep()]
every_strategy = pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda item: type(item).__name__)


def two_feeds(strategy, spelling):
    """Both draw on one supply, which is a disturbance; no inputs can bring x to its limit at once."""
    m = skeleton(x0=0.0)
    m.v, m.supply = pyo.Var(m.t, initialize=0, bounds=(0, 4)), pyo.Var(m.t, initialize=4)
    m.u.setlb(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.v[t] - m.x[t])
    limits = [nmpc.Bound("x", lower=2)]
    if spelling == "sum":
        m.shared = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.v[t] <= m.supply[t])
    elif spelling == "circle":
        limits.append(nmpc.PathConstraint(2 * (m.u[0] ** 2 + m.v[0] ** 2) <= m.supply[0] ** 2))
    else:
        m.spare = pyo.Var(m.t, initialize=4, bounds=(0, None))
        m.shared = pyo.Constraint(m.t, rule=lambda m, t: m.spare[t] == m.supply[t] - m.u[t] - m.v[t])
    system = nmpc.System(m, inputs=[m.u, m.v], disturbances=[m.supply])
    cost = nmpc.Tracking(setpoints={"x": 3}, move_weights={"u": 0.01, "v": 0.01})
    return nmpc.Controller(system, sample_time=0.2, horizon=6, cost=cost, constraints=limits, strategy=strategy)


@every_strategy
@pytest.mark.parametrize("spelling", ["sum", "circle", "algebraic"])
def test_a_limit_on_inputs_alone_never_gives_way(strategy, spelling):
    controller = two_feeds(strategy, spelling)
    move = controller.step([0.0])
    assert (move.fallback, move.u) == ("softened", pytest.approx([2, 2], abs=1e-3))
    assert "the bound on 'x'" in move.status
    assert move.u.sum() <= 4 + 1e-6
    # With no state there is no solve, and neither the old plan nor the old inputs keep the new limit.
    assert controller.step([np.nan], disturbances={"supply": 1.0}).u == pytest.approx([0.5, 0.5], abs=1e-3)


def lag(strategy, rate=lambda m, t: m.u[t] - m.x[t]):
    m = first_order(rate, x0=0.0)
    cost = nmpc.Tracking(setpoints={"x": {0: 0.0, 0.7: 2.0}}, move_weights={"u": 0.01})
    return nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=0.2, horizon=10, cost=cost, strategy=strategy)


@every_strategy
def test_a_plan_for_a_setpoint_that_has_been_withdrawn_does_not_go_on(strategy):
    kept, withdrawn = lag(strategy), lag(strategy)
    for controller in (kept, withdrawn):
        first = controller.step([0.0])
    assert kept.step([np.nan]).fallback == "plan"
    move = withdrawn.step([np.nan], {"x": 0.0})
    assert (move.fallback, move.u) == ("hold", pytest.approx(first.u))


@pytest.mark.parametrize("strategy", [nmpc.SQP(max_iterations=2), nmpc.FullSolve(options={"max_iter": 3})], ids=repr)
def test_an_unfinished_plan_that_is_better_than_holding_is_used(strategy):
    def rate(m, t):
        return m.u[t] - m.x[t] - 0.2 * m.x[t] ** 3

    move, best = (lag(own, rate).step([0.0], {"x": 2.0}) for own in (strategy, nmpc.SQP()))
    assert (move.ok, move.fallback) == (False, "unfinished")
    assert best.objective <= move.objective < 1.2 * best.objective
    end = nmpc.Simulator(lag(strategy, rate).system, sample_time=0.2).step(move)["x"]
    assert move.prediction["x"].iloc[1] == pytest.approx(end, rel=1e-4)


def test_an_unfinished_plan_that_is_worse_than_holding_is_dropped():
    """Newton's first step on atan(u) = 0 from 3 ends beyond -9."""
    m = first_order()
    m.u.set_values(dict.fromkeys(m.t, 3.0))
    m.y = pyo.Expression(m.t, rule=lambda m, t: pyo.atan(m.u[t]))
    cost, strategy = nmpc.Tracking(setpoints={"y": 0}), nmpc.SQP(max_iterations=1)
    move = nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=1, horizon=2, cost=cost, strategy=strategy).step(
        [1.0]
    )
    assert (move.fallback, move.u.tolist()) == ("hold", [3.0])
