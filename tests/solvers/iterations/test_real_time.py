"""The real-time iteration's shift and its safeguards, against IPOPT and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_nmpc as nmpc
from tests.plants import first_order, skeleton

EXACT = nmpc.FullSolve(options={"tol": 1e-11})
FAST = [nmpc.RealTimeIteration(), nmpc.AdvancedStep()]


def cubic(strategy, setpoint=1.0, **options):
    """dx/dt = u - x^3, whose gain falls ninefold from x = 0.5 to 1.5."""
    m = first_order(lambda m, t: m.u[t] - m.x[t] ** 3)
    m.u.set_values(dict.fromkeys(m.t, 1.0))
    cost = nmpc.Tracking(setpoints={"x": setpoint}, move_weights={"u": 0.01})
    options = {"sample_time": 0.2, "horizon": 25} | options
    return nmpc.Controller(nmpc.System(m, inputs=[m.u]), cost=cost, strategy=strategy, **options)


@pytest.mark.parametrize("hessian", ["gauss-newton", "exact"])
def test_the_shifted_plan_is_the_next_solution(hessian):
    """By the principle of optimality, once the plan ends at rest. Without the shift the step only comes near it."""

    def error(shift):
        exact, setpoint = cubic(EXACT, {0: 1.0, 0.6: 2.0}), {0: 1.0, 0.6: 2.0}
        fast = cubic(nmpc.RealTimeIteration(shift=shift, hessian=hessian), setpoint)
        first, _ = exact.step([1.0]), fast.step([1.0])
        state = [first.prediction["x"].iloc[1]]
        move = fast.step(state)
        return np.abs(move.prediction - exact.step(state).prediction).max().max(), move.iterations

    assert error(shift=True) == (pytest.approx(0, abs=1e-4), 1)
    assert error(shift=False)[0] > 1e-3


def test_the_shift_saves_sqp_its_iterations():
    def iterations(shift):
        controller = cubic(nmpc.SQP(shift=shift, tolerance=1e-6), {0: 1.0, 0.6: 2.0})
        return controller.step([controller.step([1.0]).prediction["x"].iloc[1]]).iterations

    assert iterations(shift=True) == 1 < iterations(shift=False)


def test_the_first_plan_is_converged():
    move, exact = (cubic(strategy, 2.0).step([0.5]) for strategy in (nmpc.RealTimeIteration(), EXACT))
    np.testing.assert_allclose(move.prediction, exact.prediction, atol=1e-3)
    assert abs(cubic(nmpc.RealTimeIteration(safeguards=False), 2.0).step([0.5]).u - exact.u) > 0.1


def test_a_step_that_holds_is_the_plain_iterations():
    guarded, plain = cubic(nmpc.RealTimeIteration()), cubic(nmpc.RealTimeIteration(safeguards=False))
    for state in 1 + 0.003 * np.random.default_rng(0).standard_normal(20).cumsum() * (np.arange(20) > 0):
        guarded.prepare()
        plain.prepare()
        move = guarded.feedback([state])
        assert (move.u, move.iterations) == (pytest.approx(plain.feedback([state]).u, rel=1e-7), 1)


def test_a_step_that_does_not_hold_is_redone():
    def error(strategy):
        controller = cubic(strategy)
        controller.step([1.0])
        move = controller.step([1.0], {"x": 3.0})
        return abs(move.objective / cubic(EXACT, 3.0).step([1.0]).objective - 1), move.ok

    assert error(nmpc.RealTimeIteration()) == (pytest.approx(0, abs=0.02), True)
    assert error(nmpc.RealTimeIteration(safeguards=False))[0] > 0.2


@pytest.mark.parametrize("strategy", FAST, ids=repr)
@pytest.mark.parametrize("offset", [0.0, 300.0])
def test_a_prediction_error_that_the_linearization_does_not_cover(strategy, offset):
    """The heat of reaction grows 20-fold over it. That is so however small the error is beside the state's value."""
    m = first_order(lambda m, t: m.u[t] + 0.1 * pyo.exp(3 * (m.x[t] - offset)), x0=offset)
    m.u.set_values(dict.fromkeys(m.t, -0.1))
    system, cost = nmpc.System(m, inputs=[m.u]), nmpc.Tracking(setpoints={"x": offset}, move_weights={"u": 1.0})
    fast, exact = (
        nmpc.Controller(system, sample_time=0.1, horizon=10, cost=cost, strategy=s) for s in (strategy, EXACT)
    )
    fast.prepare([offset])
    assert fast.feedback([offset + 1]).u == pytest.approx(exact.step([offset + 1]).u, rel=0.03)


def test_stiff_kinetics_whose_intermediate_starts_at_zero():
    """Robertson's reactions. At b = 0 the linearization has none of the fast ones."""
    m = skeleton()
    m.b = pyo.Var(m.t, initialize=0)
    m.db = DerivativeVar(m.b)
    m.net = pyo.Expression(m.t, rule=lambda m, t: 0.04 * m.u[t] * m.x[t] - 1e4 * m.b[t] * (1 - m.x[t] - m.b[t]))
    m.slow = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.net[t])
    m.fast = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.net[t] - 3e7 * m.b[t] ** 2)
    m.u.set_values(dict.fromkeys(m.t, 1.0))
    system, cost = nmpc.System(m, inputs=[m.u]), nmpc.Tracking(setpoints={"x": 0.7}, move_weights={"u": 1e-3})
    options = {"sample_time": 3, "horizon": 8, "cost": cost, "constraints": [nmpc.Bound("u", lower=0, upper=6)]}
    frames = [
        nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=3), nmpc.Controller(system, strategy=s, **options))
        .run(10)
        .frame
        for s in (nmpc.RealTimeIteration(), nmpc.FullSolve())
    ]
    assert set(frames[0]["status"]) == {"ok"}
    np.testing.assert_allclose(frames[0]["x"], frames[1]["x"], atol=5e-3)


def test_with_time_for_one_step_only_the_iteration_still_gets_going():
    """The first sample holds the input, so the plant stays where it is, and the unfinished plan must stay too."""
    controller = cubic(nmpc.RealTimeIteration(), 1.5, time_limit=1e-9)
    first, second = controller.step([1.0]), controller.step([1.001])
    assert (first.status, first.fallback) == ("out of time", "hold")
    assert second.ok
    assert second.u == pytest.approx(cubic(EXACT, 1.5).step([1.001]).u, rel=0.05)


def test_with_time_for_one_step_only_the_loop_follows_setpoint_steps():
    controller = cubic(nmpc.RealTimeIteration(), time_limit=1e-9)
    plant, scenario = nmpc.Simulator(controller.system, sample_time=0.2), {"x": {1: 1.5, 7: 0.6}}
    frame = nmpc.ClosedLoop(plant, controller, scenario=nmpc.Scenario(setpoints=scenario)).run(65).frame
    assert frame["x"].iloc[[34, 64]].tolist() == pytest.approx([1.5, 0.6], abs=1e-3)


@pytest.mark.parametrize("strategy", [nmpc.FullSolve(), nmpc.AdvancedStep()], ids=repr)
def test_the_shift_leaves_ipopt_next_to_nothing_to_do(strategy):
    """Without it, the step of the setpoint and the bound that it meets would both be one interval off."""
    controller = cubic(strategy, {0: 1.0, 1.0: 2.0}, constraints=[nmpc.Bound("u", lower=0, upper=7)])
    move = controller.step([controller.step([1.0]).prediction["x"].iloc[1]])
    assert move.prediction["u"].max() == pytest.approx(7)
    assert move.iterations <= 3
