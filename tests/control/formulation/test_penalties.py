"""Zones, quadratic penalties and absolute values, against linear and quadratic programs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy.optimize import linprog, minimize

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.controller import problem_of
from tests.plants import first_order

N = 6
NODES, WEIGHTS = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10, np.tile(np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36, N)
STATES = np.clip((np.arange(N)[:, None] + NODES).reshape(-1, 1) - np.arange(N), 0, 1)  # at the nodes, from the inputs
MOVES = np.eye(N) - np.eye(N, k=-1)


def integrator():
    m = first_order(lambda m, t: m.u[t], x0=0.0)
    m.u.setlb(-0.4), m.u.setub(0.4)
    m.price = pyo.Param(initialize=2.0, mutable=True)
    m.miss = pyo.Expression(m.t, rule=lambda m, t: abs(m.x[t] - 1))
    return m, nmpc.System(m, inputs=[m.u], parameters=[m.price])


def controller(system, cost, **options):
    return nmpc.Controller(system, sample_time=1, horizon=N, cost=cost, **options)


def least_absolute(*terms):
    """Each term is (prices, matrix, target), for sum prices |matrix u - target|."""
    prices, matrix, target = (np.concatenate(part) for part in zip(*terms, strict=True))
    rows = np.block([[matrix, -np.eye(prices.size)], [-matrix, -np.eye(prices.size)]])
    bounds = [(-0.4, 0.4)] * N + [(0, None)] * prices.size
    return linprog(np.append(np.zeros(N), prices), rows, np.append(target, -target), bounds=bounds)


ERRORS, EFFORT = (2 * WEIGHTS, STATES, np.ones(3 * N)), (np.full(N, 0.7), np.eye(N), np.zeros(N))
SPELLINGS = {
    "plain": lambda m: 2 * abs(m.x[0] - 1) + 0.7 * abs(m.u[0]),
    "nested sums": lambda m: -(-abs(3 - 3 * m.x[0]) / 1.5 - abs(0.7 * m.u[0])),
    "named": lambda m: 2 * m.miss[0] + 0.7 * MaxExpression([m.u[0], -m.u[0]]),
    "min": lambda m: -2 * MinExpression([m.x[0] - 1, 1 - m.x[0]]) + 0.7 * abs(m.u[0]),
    "branches": lambda m: (
        pyo.Expr_if(m.x[0] >= 1, 2 * m.x[0] - 2, 2 - 2 * m.x[0])
        + pyo.Expr_if(m.u[0] <= 0, -1.4 * m.u[0], 0)
        + 0.7 * m.u[0]
    ),
    "priced": lambda m: m.price * abs(m.x[0] - 1) + 0.7 * abs(m.u[0]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_absolute_values_give_the_optimum_of_the_linear_program(strategy, spelling):
    m, system = integrator()
    own = controller(system, nmpc.Economic(SPELLINGS[spelling](m)), strategy=strategy)
    move, best = own.step([0.0]), least_absolute(ERRORS, EFFORT)
    assert move.ok
    assert move.objective == pytest.approx(best.fun, rel=1e-6)
    assert move.prediction["u"].tolist()[:-1] == pytest.approx(best.x[:N], abs=1e-5)
    assert spelling == "priced" or not problem_of(own).horizon.stage.has_kinks


def test_a_price_that_turns_negative_is_still_the_same_cost():
    m, system = integrator()
    own = controller(system, nmpc.Economic(m.price * abs(m.x[0] - 1)))
    own.update(parameters={"price": -1.0})
    move = own.step([0.0])
    assert move.u[0] == pytest.approx(-0.4)
    assert move.objective == pytest.approx(-(N + 0.4 * N**2 / 2))


def test_tracking_takes_absolute_errors_and_moves(strategy):
    _, system = integrator()
    cost = nmpc.Tracking(
        setpoints={"x": 1, "u": 0},
        weights={"x": 2, "u": {0: 0.0, 2: 0.7}},
        move_weights={"u": 0.5},
        norm=1,
        move_norm=1,
    )
    own = controller(system, cost, strategy=strategy)
    best = least_absolute(ERRORS, (0.7 * (np.arange(N) >= 2), *EFFORT[1:]), (np.full(N, 0.5), MOVES, np.zeros(N)))
    assert own.step([0.0]).objective == pytest.approx(best.fun, rel=1e-6)
    frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), own).run(10).frame
    assert (frame["status"] == "ok").all()
    assert frame["x"].iloc[-1] == pytest.approx(1, abs=1e-5)


def test_an_absolute_value_at_the_end_is_met_exactly(strategy):
    m, system = integrator()
    move = controller(system, nmpc.Tracking(move_weights={"u": 1.0}), terminal=abs(m.x[0] - 1), strategy=strategy).step(
        [0.0]
    )
    reach = np.arange(N, 0, -1.0)  # of each move
    assert MOVES @ move.prediction["u"].to_numpy()[:-1] == pytest.approx(reach / (reach @ reach), abs=1e-6)


def test_a_batch_needs_only_a_terminal_term_and_move_weights(strategy):
    m, system = integrator()
    own = controller(
        system, nmpc.Tracking(move_weights={"u": 100.0}), terminal=-m.x[0], shrinking=True, strategy=strategy
    )
    frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), own).run(N).frame
    assert MOVES @ frame["u"].to_numpy() == pytest.approx(np.arange(N, 0, -1) / 200, abs=1e-6)


@pytest.mark.parametrize(("soft", "quadratic"), [(None, 3.0), (0.2, 3.0), (0.5, None)])
def test_a_zone_with_no_setpoint_has_the_optimum_of_its_penalty(strategy, soft, quadratic):
    def cost(u):
        below = np.maximum(1 - STATES @ u, 0) + np.maximum(STATES @ u - 1.1, 0)
        return WEIGHTS @ ((soft or 0) * below + (quadratic or 0) * below**2) + 4 * ((MOVES @ u) ** 2).sum()

    _, system = integrator()
    zone = nmpc.Bound("x", lower=1, upper=1.1, soft=soft, quadratic=quadratic)
    move = controller(system, nmpc.Tracking(move_weights={"u": 4.0}), constraints=[zone], strategy=strategy).step([0.0])
    inputs = move.prediction["u"].to_numpy()[:-1]
    assert move.objective == pytest.approx(cost(inputs), rel=1e-6)
    best = minimize(
        cost,
        inputs.clip(-0.4, 0.4),
        method="Nelder-Mead",
        bounds=[(-0.4, 0.4)] * N,
        options={"fatol": 1e-12, "xatol": 1e-8},
    )
    assert move.objective <= best.fun + 1e-6
    assert move.violations["x"] == pytest.approx(1 - STATES[0] @ inputs, abs=1e-6)


def test_within_its_zone_a_plant_is_left_alone(strategy):
    m = first_order(x0=0.0)
    system, zone = nmpc.System(m, inputs=[m.u]), nmpc.Bound("x", lower=1, upper=2, soft=100)
    own = controller(system, nmpc.Tracking(move_weights={"u": 1.0}), constraints=[zone], strategy=strategy)
    own.reset(inputs=[1.5])
    assert own.step([1.2]).u[0] == pytest.approx(1.5, abs=1e-4)
    record = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), own).run(8)
    assert [axes.get_title("left") for axes in record.plot().axes] == ["x", "u"]


def test_the_gain_counts_a_quadratic_penalty():
    _, system = integrator()
    zone = nmpc.Bound("x", lower=1, quadratic=0.3)

    def move_at(x):
        return controller(
            system, nmpc.Tracking(move_weights={"u": 40.0}), constraints=[zone], strategy=nmpc.SQP()
        ).step([x])

    assert move_at(0.0).gain.loc["u", "x"] == pytest.approx((move_at(1e-3).u[0] - move_at(-1e-3).u[0]) / 2e-3, rel=1e-4)


def test_a_steady_state_has_the_same_penalties():
    m = first_order()
    system = nmpc.System(m, inputs=[m.u])

    def optimum(cost, *limits):
        return nmpc.SteadyStateOptimizer(system, cost=cost, constraints=limits).solve()["x"]

    assert optimum(nmpc.Economic(-m.x[0]), nmpc.Bound("x", upper=1, soft=0.5, quadratic=2)) == pytest.approx(
        1.125, abs=1e-5
    )
    assert optimum(nmpc.Economic(abs(m.x[0] - 3) + 0.5 * abs(m.u[0]))) == pytest.approx(3, abs=1e-6)
    assert optimum(nmpc.Tracking(setpoints={"x": 3, "u": 0}, weights={"u": 2}, norm=1)) == pytest.approx(0, abs=1e-6)
    ranked = nmpc.Bound("x", lower=2, rank=1), nmpc.Bound("u", upper=1, rank=2), nmpc.Bound("x", lower=1.5, rank=3)
    assert optimum(nmpc.Economic(m.x[0]), *ranked) == pytest.approx(1.5, abs=1e-4)


def test_penalties_survive_a_checkpoint(strategy, tmp_path):
    m, system = integrator()
    cost = [nmpc.Economic(abs(m.u[0])), nmpc.Tracking(setpoints={"x": 2}, move_weights={"u": 0.3}, move_norm=1)]
    own = controller(system, cost, constraints=[nmpc.Bound("x", upper=1, quadratic=5)], strategy=strategy)
    own.step([0.0])
    own.save(tmp_path / "own.nmpc")
    assert nmpc.load(tmp_path / "own.nmpc").step([0.4]).objective == pytest.approx(own.step([0.4]).objective)


def test_a_cost_of_nothing_is_refused():
    with pytest.raises(nmpc.DataError, match="all plans are as good"):
        controller(integrator()[1], nmpc.Tracking())
    with pytest.raises(nmpc.DataError, match="Give one of the two"):
        nmpc.Bound("x", upper=1, soft=1, rank=1)
    with pytest.raises(nmpc.DataError, match="norm must be"):
        nmpc.Tracking(norm=3)
