"""A failed solve gives a safe move, and the next good sample recovers."""

import gc
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import expm

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.controller import planner_of
from tests.control.formulation.test_constraints import integrator, to_five
from tests.plants import converged, first_order, linear

LIMITS = [nmpc.Bound("u", lower=-1, upper=1), nmpc.Bound("x", lower=-50, upper=4), nmpc.RateLimit("u", max_move=0.6)]


def test_an_unreachable_bound_is_named_and_softened(strategy, caplog):
    controller = to_five(integrator(), strategy, LIMITS)
    controller.step([0.0])
    for expected in (0.0, -0.6, -1.0, -1.0):  # back toward the bound, as fast as the input may
        move = controller.step([9.0])
        assert (move.ok, move.fallback) == (False, "softened")
        assert move.code is nmpc.Status.INFEASIBLE
        assert "infeasible: the bound on 'x' cannot be kept" in move.status
        assert move.u[0] == pytest.approx(expected, abs=1e-6)
        assert move.prediction["x"].iloc[-1] < 6
    assert caplog.messages[0].startswith("At time 1: infeasible")
    assert caplog.messages[0].endswith("the limits are softened")
    fresh = to_five(integrator(), strategy, LIMITS)
    fresh.reset(inputs=move.u)
    assert controller.step([1.0]).objective == pytest.approx(fresh.step([1.0]).objective)


def test_without_a_solution_the_last_plan_goes_on_and_then_the_inputs_hold(strategy, caplog):
    controller = to_five(integrator(), strategy, LIMITS)
    plan = controller.step([0.0]).prediction["u"].tolist()
    for k in range(1, 9):
        move = controller.step([np.nan])
        assert (move.u[0], move.fallback) == (pytest.approx(plan[min(k, 5)], abs=1e-6), "plan" if k < 6 else "hold")
        assert move.code is nmpc.Status.NOT_A_NUMBER
        assert np.isnan(move.objective)
        assert move.prediction.empty
    assert len(caplog.messages) == 2


@pytest.mark.parametrize("phase", ["prepare", "feedback"])
def test_an_error_inside_the_solver_is_a_failure(strategy, phase, monkeypatch, caplog):
    controller = to_five(integrator(), strategy, LIMITS)
    controller.step([0.0])
    with monkeypatch.context() as patch:
        patch.setattr(planner_of(controller).solver, phase, lambda state: 1 / 0)
        move = controller.step([0.6])
    assert (move.status, move.fallback) == ("solver error: ZeroDivisionError: division by zero", "plan")
    assert move.code is nmpc.Status.SOLVER_ERROR
    (error,) = [record for record in caplog.records if record.levelname == "ERROR"]
    assert error.exc_info[0] is ZeroDivisionError
    assert controller.step([1.6]).ok


@pytest.mark.parametrize(
    "slow", [nmpc.FullSolve(), nmpc.FullSolve(backend="embedded"), nmpc.SQP(), nmpc.AdvancedStep()], ids=repr
)
def test_out_of_time_the_inputs_hold_and_the_iterations_go_on_next_sample(reactor, slow):
    def build(**options):
        cost = nmpc.Tracking(setpoints={"cB": 0.9, "flow": 14, "QK": -1000}, weights={"flow": 1e-4, "QK": 1e-9})
        return nmpc.Controller(reactor, sample_time=20, horizon=10, cost=cost, strategy=slow, **options)

    controller = build(time_limit=1e-9)  # every solve gets its one iteration
    moves = [controller.step(reactor.nominal) for _ in range(30)]
    assert (moves[0].status, moves[0].fallback, moves[0].iterations) == ("out of time", "hold", 1)
    assert moves[0].u.tolist() == [14.19, -1113.5]
    assert next(move for move in moves if move.ok).u == pytest.approx(build().step(reactor.nominal).u, rel=1e-4)
    assert build(time_limit=1e3).step(reactor.nominal).ok


@pytest.mark.parametrize("limit", [None, 4.0])
def test_a_diverging_real_time_iteration_starts_anew(limit, caplog):
    """Newton's method on atan(u) = 0 diverges from 3, or with bounds jumps between them."""
    m = first_order(lambda m, t: 1e-3 * m.u[t] - m.x[t] / 100)
    m.u.set_values(dict.fromkeys(m.t, 3.0))
    m.y = pyo.Expression(m.t, rule=lambda m, t: pyo.atan(m.u[t]))
    limits = [nmpc.Bound("u", lower=-limit, upper=limit)] if limit else []
    controller = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]),
        sample_time=1,
        horizon=2,
        cost=nmpc.Tracking(setpoints={"y": 0}),
        constraints=limits,
        strategy=nmpc.RealTimeIteration(safeguards=False),
    )
    with caplog.at_level("INFO"):
        inputs = [controller.step([1 - 0.01 * k]).u[0] for k in range(7)]
    assert abs(inputs[0]) > 3
    assert inputs[-1] == pytest.approx(0, abs=1e-6)
    assert "the real-time iteration diverges" in caplog.text


def test_the_return_from_manual_mode_is_bumpless(strategy):
    controller = to_five(integrator(), strategy, LIMITS)
    for state in (0.0, -0.8, -1.6):
        assert controller.step([state]).ok
        controller.applied({"u": -0.8})
    assert controller.step([np.nan]).fallback == "hold"
    controller.applied([np.nan])
    controller.prepare()
    controller.applied([-0.9])
    assert controller.feedback([-2.4]).u == pytest.approx([-0.3])


def test_an_inequality_that_cannot_be_kept_is_named(strategy):
    m = integrator()
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.x[t] <= 1)
    assert "the constraint 'ceiling'" in to_five(m, strategy, LIMITS).step([3.0]).status


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("prepared", [False, True])
def test_a_state_that_is_no_number(strategy, bad, prepared):
    controller, undisturbed = (to_five(integrator(), strategy, LIMITS) for _ in range(2))
    for state in (0.0, 0.6, 1.6):
        if prepared:
            controller.prepare()
        move = controller.feedback([bad if state == 0.6 else state])
        assert move.status == ("not a finite number: x" if state == 0.6 else "ok")
        assert move.u == pytest.approx(undisturbed.step([state]).u, abs=1e-6)


def test_a_disturbance_that_is_no_number(reactor, strategy):
    controller = nmpc.Controller(
        reactor, sample_time=20, horizon=5, cost=nmpc.Tracking(setpoints={"cB": 1}), strategy=strategy
    )
    move = controller.step(reactor.nominal, disturbances={"T0": np.nan})
    assert move.status == "not a finite number: T0"
    assert move.u.tolist() == [14.19, -1113.5]
    assert controller.step(reactor.nominal.mask(reactor.nominal.index == "T0")).status == "not a finite number: T0"
    assert controller.step(reactor.nominal).ok


def test_a_state_outside_the_equations_domain(strategy):
    m = first_order(lambda m, t: m.u[t] - pyo.sqrt(m.x[t]))
    controller = to_five(m, strategy, [nmpc.Bound("u", lower=0.5, upper=3)])
    move = controller.step([-1.0])
    assert not move.ok
    assert "'ode'" in move.status
    assert move.u.tolist() == [0.5]
    assert converged(controller, [5.0]).u[0] == pytest.approx(np.sqrt(5), rel=2e-2)


def test_an_expected_state_that_fails_does_not_spoil_the_real_one(strategy):
    controller = to_five(integrator(), strategy, LIMITS)
    controller.prepare([9.0])
    assert controller.feedback([0.0]).u == pytest.approx([0.6])


def test_an_iteration_limit_is_a_failure():
    move = to_five(integrator(), nmpc.FullSolve(options={"max_iter": 1}), LIMITS).step([0.0])
    assert move.status.startswith("IPOPT: maximum iterations exceeded")
    assert move.u.tolist() == [0.0]


def test_a_cost_that_does_not_determine_the_inputs(strategy):
    cost = nmpc.Tracking(setpoints={"x": 1.0})
    move = nmpc.Controller(linear([[-1]], [[1, 1]]), sample_time=1, horizon=5, cost=cost, strategy=strategy).step([1.0])
    assert move.ok
    assert move.u.sum() == pytest.approx(1, abs=1e-6)
    assert np.abs(move.u).max() < 1.5


@pytest.mark.slow
def test_ten_thousand_samples_with_faults(reactor, caplog):
    """No exception, no input outside its limits, recovery after each fault, and flat memory."""
    caplog.set_level("ERROR", "pyomo_nmpc")  # pytest keeps the records
    cost = nmpc.Tracking(setpoints={"cB": 1.0}, move_weights={"flow": 1e-3, "QK": 1e-8})
    limits = [nmpc.Bound("T", upper=120), nmpc.RateLimit("flow", max_move=2), nmpc.RateLimit("QK", max_move=500)]
    controller = nmpc.Controller(
        reactor, sample_time=20, horizon=8, cost=cost, constraints=limits, strategy=nmpc.RealTimeIteration()
    )
    random, solver = np.random.default_rng(0), planner_of(controller).solver
    transition = expm(20 * np.block([[reactor.linearize().A, reactor.linearize().B], [np.zeros((2, 6))]]))[:4]
    nominal = reactor.nominal[[*reactor.states, *reactor.inputs]].to_numpy()
    state, last, healthy, fallbacks, blocks = nominal[:4], nominal[4:], 0, set(), []
    faults = [np.nan, np.inf, 1e9, -1e3, 0.0, 140.0, "error", "manual", "disturbance", "setpoint"]
    for sample in range(10_000):
        fault = faults[random.integers(len(faults))] if random.random() < 0.03 else None
        if 500 <= sample % 1000 < 512:  # a sensor that stays out for longer than the horizon
            fault = np.nan
        seen = state * (1 + 1e-3 * random.standard_normal(4))
        if isinstance(fault, float):
            seen[random.integers(4)] = fault
        if fault == "error":
            solver.feedback = lambda state: [][0]
        setpoints = {"cB": random.uniform(0.9, 1.1)} if fault == "setpoint" else None
        controller.prepare(None, setpoints, [np.nan if fault == "disturbance" else 104.9])
        move = controller.feedback(seen)
        solver.__dict__.pop("feedback", None)
        assert (np.abs(move.u - last) <= np.array([2, 500]) * (1 + 1e-12)).all()
        assert (move.u >= [3, -9000]).all()
        assert (move.u <= [35, 0]).all()
        healthy = 0 if fault is not None else healthy + 1
        assert move.ok or healthy < 2 or state[2] > 119, move.status
        last = random.uniform([10, -3000], [20, -500]) if fault == "manual" else move.u
        controller.applied(last)
        state = nominal[:4] + transition @ (np.append(state, last) - nominal)
        fallbacks.add(move.fallback)
        if sample in (3_000, 9_999):
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    assert fallbacks == {None, "softened", "plan", "hold"}
    assert blocks[1] - blocks[0] < 3_000  # one object kept per sample would be 7,000
