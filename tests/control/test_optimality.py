"""Moves against problems solved another way."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.controller import planner_of
from pyomo_nmpc.solvers.qp.reduction import Condensing, Riccati
from tests.plants import cart, converged, linear, sampled, skeleton

H, N = 0.5, 8


def cart_optimum(x0, setpoints, forces=0.0, blocks=None, limit=np.inf, previous=0.0):
    """Inputs and cost for 2 (x - r)^2 + 0.1 (u - 0.2)^2 and a move weight of 0.3, from the exact parabolas."""
    times, weights = np.polynomial.legendre.leggauss(4)
    times, weights = (times + 1) * H / 2, weights * H / 2
    spread = np.eye(N)[:, :N] if blocks is None else np.eye(len(blocks))[np.repeat(range(len(blocks)), blocks)]

    def residuals(free):
        u, (position, speed), rows = spread @ free, x0, []
        for force, setpoint in zip(u + forces, np.broadcast_to(setpoints, N), strict=True):
            rows += list(np.sqrt(2 * weights) * (position + speed * times + force * times**2 / 2 - setpoint))
            position, speed = position + speed * H + force * H**2 / 2, speed + force * H
        return np.concatenate([rows, np.sqrt(0.1 * H) * (u - 0.2), np.sqrt(0.3) * np.diff(u, prepend=previous)])

    offset = residuals(np.zeros(spread.shape[1]))
    matrix = np.array([residuals(unit) - offset for unit in np.eye(spread.shape[1])]).T
    result = lsq_linear(matrix, -offset, bounds=(-limit, limit), method="bvls", tol=1e-14)
    return spread @ result.x, 2 * result.cost


def cart_controller(strategy, **options):
    cost = nmpc.Tracking(
        setpoints={"x[0]": 1.0, "u[0]": 0.2}, weights={"x[0]": 2, "u[0]": 0.1}, move_weights={"u[0]": 0.3}
    )
    return nmpc.Controller(cart(), sample_time=H, horizon=N, cost=cost, strategy=strategy, **options)


def assert_optimal(move, optimum):
    assert move.ok
    np.testing.assert_allclose(move.prediction["u[0]"].iloc[:-1], optimum[0], atol=2e-6)
    assert move.u == pytest.approx(optimum[0][:1], abs=2e-6)
    assert move.objective == pytest.approx(optimum[1], rel=1e-6)


def test_on_a_linear_plant_the_first_step_is_the_solution(strategy):
    assert_optimal(cart_controller(strategy).step([0.3, -1.0]), cart_optimum([0.3, -1.0], 1.0))


def test_the_move_weight_counts_from_the_last_inputs(strategy):
    controller = cart_controller(strategy)
    controller.reset(inputs=[2.0])
    first = controller.step([0.0, 0.0])
    second = controller.step([0.1, 0.4])
    assert_optimal(first, cart_optimum([0.0, 0.0], 1.0, previous=2.0))
    assert_optimal(second, cart_optimum([0.1, 0.4], 1.0, previous=first.u[0]))


def test_input_bounds(strategy):
    move = cart_controller(strategy, constraints=[nmpc.Bound("u", lower=-0.4, upper=0.4)]).step([-1.0, 0.0])
    assert_optimal(move, cart_optimum([-1.0, 0.0], 1.0, limit=0.4))


def test_blocks_hold_the_last_move_to_the_end(strategy):
    controller = cart_controller(strategy, blocks=[1, 2, 2])
    first = controller.step([0.0, 0.0])
    assert_optimal(first, cart_optimum([0.0, 0.0], 1.0, blocks=[1, 2, 5]))
    assert_optimal(controller.step([0.1, 0.3]), cart_optimum([0.1, 0.3], 1.0, blocks=[1, 2, 5], previous=first.u[0]))


@pytest.mark.parametrize(
    "setpoint", [{0: 0.0, 1.5: 2.0}, [0, 0, 0, 2], lambda t: 2.0 * (t >= 1.5)], ids=["times", "samples", "function"]
)
def test_previews_move_with_the_clock(strategy, setpoint):
    controller = cart_controller(strategy)
    first = controller.step([0.0, 0.0], {"x[0]": setpoint}, {"d[0]": {1.0: -0.5}})
    second = controller.step([0.1, 0.0])
    k = np.arange(N)
    assert_optimal(first, cart_optimum([0.0, 0.0], 2.0 * (k >= 3), -0.5 * (k >= 2)))
    assert_optimal(second, cart_optimum([0.1, 0.0], 2.0 * (k >= 2), -0.5 * (k >= 1), previous=first.u[0]))
    assert second.prediction.index[[0, -1]].tolist() == [H, H + N * H]
    assert second.prediction["d[0]"].tolist()[:3] == [0, -0.5, -0.5]


def test_feedback_answers_a_state_and_a_disturbance_that_were_not_expected(strategy):
    controller = cart_controller(strategy, constraints=[nmpc.Bound("u", lower=-0.9, upper=0.9)])
    controller.prepare([1.0, 0.0])
    move = controller.feedback({"x[0]": -1.0, "x[1]": 0.2, "d[0]": 0.3})
    assert_optimal(move, cart_optimum([-1.0, 0.2], 1.0, 0.3, limit=0.9))


def test_rti_at_a_fixed_state_converges_to_ipopts_solution(reactor):
    def controller(strategy):
        return nmpc.Controller(
            reactor,
            sample_time=20,
            horizon=15,
            cost=nmpc.Tracking(setpoints={"cB": 0.9, "flow": 14, "QK": -1000}, weights={"flow": 1e-4, "QK": 1e-9}),
            constraints=[nmpc.Bound("T", lower=112), nmpc.Bound("r3", upper=11.5, soft=1e-3)],
            strategy=strategy,
        )

    state = [2.3, 1.0, 113.0, 112.0]
    exact = controller(nmpc.FullSolve(options={"tol": 1e-11})).step(state)
    assert exact.prediction["T"].min() == pytest.approx(112, abs=5e-3)  # it binds between two samples
    for shift in (False, True):
        rti = controller(nmpc.RealTimeIteration(shift=shift, safeguards=False))
        assert abs(rti.step(state).objective / exact.objective - 1) > 1e-3
        move = converged(rti, state, 60)
        np.testing.assert_allclose(move.prediction, exact.prediction, rtol=1e-5, atol=1e-3)
        assert move.objective == pytest.approx(exact.objective, rel=1e-6)


@given(seed=st.integers(0, 10**6), horizon=st.sampled_from([1, 6, 45]), blocked=st.booleans())
def test_rti_equals_ipopt_on_random_linear_plants_with_limits(seed, horizon, blocked):
    random = np.random.default_rng(seed)
    system = linear(random.normal(size=(3, 3)) - 1.5 * np.eye(3), random.normal(size=(3, 2)))
    options = {
        "sample_time": 0.2,
        "horizon": horizon,
        "blocks": [1, 2] if blocked and horizon > 3 else None,
        "cost": nmpc.Tracking(setpoints={"x": 1.0, "u": 0.0}, weights={"u": 0.05}, move_weights={"u[0]": 0.1}),
        "constraints": [
            nmpc.Bound("u", lower=-3, upper=3),
            nmpc.RateLimit("u[1]", max_move=(0.5, 0.2)),
            nmpc.Bound("x[0]", upper=0.3, soft=random.choice([0.1, 100])),
            nmpc.Bound("x[1]", lower=-0.5, upper=0.4),
        ],
    }
    rti = nmpc.Controller(system, strategy=nmpc.RealTimeIteration(), **options)
    ipopt = nmpc.Controller(system, strategy=nmpc.FullSolve(options={"tol": 1e-11}), **options)
    for _ in range(3):
        state = random.normal(scale=0.1, size=3)
        rti.prepare()
        move, exact = rti.feedback(state), ipopt.step(state)
        assert move.ok == exact.ok
        assert move.u == pytest.approx(exact.u, abs=1e-4)
        assert move.objective == pytest.approx(exact.objective, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize(("horizon", "method"), [(5, Condensing), (60, Riccati), (200, Riccati)])
def test_an_unstable_plant_switches_to_the_riccati_recursion(horizon, method, by_sweeps):
    A, B, h = np.array([[1.0, 1.0], [0.0, 0.5]]), np.array([[0.0], [1.0]]), 0.25
    cost = nmpc.Tracking(setpoints={"x": 0.0, "u": 0.0})
    controller = nmpc.Controller(
        linear(A, B), sample_time=h, horizon=horizon, cost=cost, strategy=nmpc.RealTimeIteration()
    )
    move = controller.step([1.0, -0.5])
    assert type(planner_of(controller).solver.qp.reduction) is method
    if method is Riccati:
        times, weights = np.polynomial.legendre.leggauss(8)
        flows = [np.vstack([np.hstack(sampled(A, B, h * (t + 1) / 2)), [0, 0, 1]]) for t in times]
        W = sum(w * h / 2 * flow.T @ flow for w, flow in zip(weights, flows, strict=True))
        P = solve_discrete_are(*sampled(A, B, h), W[:2, :2], W[2:, 2:], s=W[:2, 2:])
        assert move.objective == pytest.approx([1.0, -0.5] @ P @ [1.0, -0.5], rel=1e-5)


def test_units_do_not_change_the_moves(strategy):
    def moves(pressure, energy):
        m = skeleton(x0=2.0 * pressure)
        m.u.set_values(dict.fromkeys(m.t, 0.5 * energy))
        m.z = pyo.Var(m.t, initialize=energy)
        m.loss = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == energy**2 * m.x[t] / pressure)
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] * energy / pressure == 3 * m.u[t] - m.z[t])
        cost = nmpc.Tracking(setpoints={"x": 3 * pressure}, weights={"x": pressure**-2}, move_weights={"u": energy**-2})
        limits = [nmpc.Bound("z", upper=1.7 * energy)]
        controller = nmpc.Controller(
            nmpc.System(m, inputs=[m.u]), sample_time=0.5, horizon=6, cost=cost, constraints=limits, strategy=strategy
        )
        return controller.step([2.0 * pressure]).prediction["u"] / energy

    np.testing.assert_allclose(moves(1e5, 1e6), moves(1, 1), rtol=1e-6)
    np.testing.assert_allclose(moves(1e-5, 1e-4), moves(1, 1), rtol=1e-6)


def test_warm_starts_save_iterations(reactor):
    cost = nmpc.Tracking(setpoints={"cB": 0.9}, move_weights={"flow": 1e-3, "QK": 1e-7})
    controller = nmpc.Controller(reactor, sample_time=20, horizon=30, cost=cost)
    plant, iterations = nmpc.Simulator(reactor, sample_time=20), []
    for _ in range(8):
        move = controller.step(plant.state)
        plant.step(move.u)
        iterations.append(move.iterations)
    assert max(iterations[1:]) <= 4
    assert iterations[0] >= 8
