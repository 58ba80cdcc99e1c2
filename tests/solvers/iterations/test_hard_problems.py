"""Kinks, roots of zero and stationary points, for every strategy, against closed forms."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.dae import DerivativeVar

import pyomo_nmpc as nmpc
from benchmarks.gauntlet import loop
from benchmarks.gauntlet.plants import PLANTS
from pyomo_nmpc.solvers.symbolic.kinks import rounded
from tests.plants import first_order, skeleton

STRATEGIES = [nmpc.FullSolve(), nmpc.SQP(), nmpc.RealTimeIteration(), nmpc.AdvancedStep()]
every_strategy = pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda item: type(item).__name__)

SATURATIONS = {
    "if": lambda u: pyo.Expr_if(u > 1, 1, u),
    "min": lambda u: MinExpression((u, 1.0)),
    "max": lambda u: -MaxExpression((-u, -1.0)),
    "abs": lambda u: (u + 1 - abs(u - 1)) / 2,
}


def controller(m, strategy, setpoint, lower, upper, **options):
    options = {"sample_time": 0.2, "horizon": 6} | options
    cost = nmpc.Tracking(setpoints={"x": setpoint}, move_weights={"u": 0.01})
    limits = [nmpc.Bound("u", lower=lower, upper=upper)]
    return nmpc.Controller(nmpc.System(m, inputs=[m.u]), cost=cost, constraints=limits, strategy=strategy, **options)


@pytest.mark.parametrize(("strategy", "kind"), list(zip(STRATEGIES, SATURATIONS, strict=True)))
def test_a_saturation_in_the_model_acts_like_a_bound(strategy, kind):
    kinked = controller(first_order(lambda m, t: SATURATIONS[kind](m.u[t]) - m.x[t]), strategy, 0.5, -3, 3)
    bounded, state = controller(first_order(), nmpc.SQP(), 0.5, -3, 1), 0.0
    for _ in range(5):
        kinked.prepare()
        move, expected = kinked.feedback([state]), bounded.step([state])
        assert (move.status, move.u) == ("ok", pytest.approx(expected.u, abs=2e-3))
        state = expected.prediction["x"].iloc[1]
    assert expected.u < 0.9


@every_strategy
def test_a_tank_fills_from_nothing_and_runs_empty(strategy):
    m = first_order(lambda m, t: m.u[t] - pyo.sqrt(m.x[t]))
    m.x.setlb(0)
    tank, level, levels = controller(m, strategy, {0: 0.25, 2: 0.0}, 0, 1), 0.0, []
    for _ in range(20):
        tank.prepare()
        move = tank.feedback([level])
        assert move.status == "ok"
        for _ in range(200):
            level = max(level + 1e-3 * (move.u[0] - level**0.5), 0.0)
        levels.append(level)
    assert [levels[5], levels[-1]] == pytest.approx([0.25, 0], abs=0.02)


@every_strategy
def test_a_plan_that_must_leave_the_domain_is_a_failure(strategy):
    m = first_order(lambda m, t: m.u[t] - 2)
    m.y = pyo.Var(m.t, initialize=1)
    m.outflow = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == pyo.sqrt(m.x[t]))
    assert "the root in the equation 'outflow'" in controller(m, strategy, 1, 0, 1).step([0.5]).status


@every_strategy
@pytest.mark.parametrize("lower", [0, -2])
def test_a_pump_starts_from_rest_and_again_after_it_has_stopped(strategy, lower):
    pump = controller(first_order(lambda m, t: m.u[t] ** 2 - m.x[t]), strategy, 0.0, lower, 2)
    for _ in range(3):
        assert pump.step([0.0]).u == pytest.approx([0], abs=0.05)
    plant = nmpc.Simulator(pump.system, sample_time=0.2, state=[0.0])
    for _ in range(10):
        plant.step(move := pump.step(plant.state, {"x": 1.0}))
    assert (plant.state["x"], abs(move.u[0]), move.ok) == (pytest.approx(1, abs=0.01), pytest.approx(1, abs=0.02), True)


@every_strategy
def test_a_pendulum_that_hangs_straight_down_is_lifted(strategy):
    """Its height has a maximum of the cost there."""
    m = skeleton(x0=0.0)
    m.speed = pyo.Var(m.t, initialize=0)
    m.push = DerivativeVar(m.speed)
    m.turns = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.speed[t])
    m.torque = pyo.Constraint(m.t, rule=lambda m, t: m.push[t] == m.u[t] - pyo.sin(m.x[t]) - m.speed[t])
    m.height = pyo.Expression(m.t, rule=lambda m, t: -pyo.cos(m.x[t]))
    cost = nmpc.Tracking(setpoints={"height": 0}, move_weights={"u": 0.01})
    move = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]), sample_time=0.5, horizon=12, cost=cost, strategy=strategy
    ).step([0, 0])
    assert move.ok
    assert abs(move.prediction["x"].iloc[-1]) == pytest.approx(np.pi / 2, abs=0.1)


@every_strategy
def test_a_limit_that_stays_broken_is_broken_least(strategy):
    """Wear only grows, at the rate x^2 + u^2. Least wear is the regulator u = -x, up to the horizon's end."""
    m = first_order(lambda m, t: m.u[t])
    m.wear = pyo.Var(m.t, initialize=1, bounds=(0, 1))
    m.rate = DerivativeVar(m.wear)
    m.wears = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.x[t] ** 2 + m.u[t] ** 2)
    worn = controller(m, strategy, 0.7, -10, 10, horizon=20)
    plant = nmpc.Simulator(worn.system, sample_time=0.2, state=[0.5, 1.02])
    for _ in range(10):
        plant.step(move := worn.step(plant.state))
        assert move.fallback == "softened"
    assert plant.state["wear"] == pytest.approx(1.02 + 0.5**2, abs=0.01)


@pytest.mark.parametrize("strategy", STRATEGIES[1:3], ids=repr)
def test_the_first_plan_is_no_worse_than_ipopts(strategy):
    """The yield goes with u^2, and the store limits the mean of u. A steady u is a local optimum; pulses are better."""
    m = first_order(lambda m, t: m.u[t] ** 2 - m.x[t])
    m.u.set_values(dict.fromkeys(m.t, 1.0))
    m.store = pyo.Var(m.t, initialize=1, bounds=(None, 1.2))
    m.filling = DerivativeVar(m.store)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.filling[t] == m.u[t] - 1)
    ours, ipopts = (controller(m, own, 5, 0, 2, horizon=10).step([1, 1]) for own in (strategy, nmpc.FullSolve()))
    assert ours.objective <= ipopts.objective * (1 + 1e-4)


@pytest.mark.parametrize("options", [{"max_soc": 4}, {"max_iter": 3000}, {"max_cpu_time": 1e3}], ids=repr)
def test_options_of_ipopt_that_cut_nothing_short_leave_the_recoveries_on(options):
    saturating = first_order(lambda m, t: SATURATIONS["abs"](m.u[t]) - m.x[t])
    move = controller(saturating, nmpc.FullSolve(options=options), 0.5, -3, 3).step([0.0])
    assert (move.status, move.u[0]) == ("ok", pytest.approx(1, abs=2e-3))


@every_strategy
def test_a_reset_forgets_that_a_saddle_point_was_left(strategy):
    pump = controller(first_order(lambda m, t: m.u[t] ** 2 - m.x[t]), strategy, 1, 0, 0.4)
    for _ in range(2):
        assert pump.step([0.0]).u[0] == pytest.approx(0.4, abs=1e-5)
        pump.reset()


@every_strategy
def test_an_overflow_is_the_same_as_a_switch_and_as_a_maximum(strategy):
    def moves(overflow):
        tank = first_order(lambda m, t: m.u[t] - 0.1 * m.x[t] - 5 * overflow(m.x[t] - 1))
        own = controller(tank, strategy, 1.02, 0, 2, sample_time=0.5)
        frame = nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=0.5, state=[0.2]), own).run(8).frame[:8]
        assert set(frame["status"]) == {"ok"}
        return frame["u"].to_numpy()

    switched = moves(lambda d: pyo.Expr_if(d >= 0, d, 0))
    assert switched == pytest.approx(moves(lambda d: MaxExpression((d, 0.0))), abs=1e-2)
    assert switched[-1] == pytest.approx(0.1 * 1.02 + 5 * 0.02, abs=1e-2)


def test_a_rounded_overflow_never_flows_back():
    level = ca.SX.sym("level")
    smooth = rounded(level, ca.if_else(level >= 1, 3 * (level - 1), 0), level)
    levels = np.linspace(0.8, 1.2, 81)
    flows = ca.Function("flow", [level, smooth.widths], [smooth.expression])(levels[None], 0.1).full().ravel()
    assert np.diff(flows).min() >= 0 == flows[0]
    assert flows[-1] == pytest.approx(0.6)


@pytest.mark.parametrize("strategy", loop.STRATEGIES)
def test_limits_that_can_be_kept_are_not_blamed_for_a_kink(strategy):
    """Crystals grow with fractional powers of a supersaturation that starts at 0. Any small feed keeps all limits."""
    plant = PLANTS["crystallizer"]()
    own = loop.controller_for(plant, loop.system_for(plant), strategy)
    assert own.step([0.0, 0.0]).code is not nmpc.Status.INFEASIBLE
