import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.controller import planner_of
from tests.plants import cart, converged, first_order


def integrator(**options):
    return first_order(lambda m, t: m.u[t], x0=0.0, **options)


def to_five(m, strategy, constraints=(), horizon=6, parameters=()):
    cost = nmpc.Tracking(setpoints={"x": 5.0, "u": 0.0}, weights={"u": 1e-2})
    system = nmpc.System(m, inputs=[m.u], parameters=parameters)
    return nmpc.Controller(
        system, sample_time=1, horizon=horizon, cost=cost, constraints=constraints, strategy=strategy
    )


def test_the_models_bounds_and_inequalities_hold(strategy):
    m = integrator()
    for t in m.t:
        m.dx[t].setub(1.0)
    m.disc = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 <= 9)
    assert converged(to_five(m, strategy), [0.0]).prediction["x"].tolist() == pytest.approx(
        [0, 1, 2, 3, 3, 3, 3], abs=1e-4
    )
    m.x.setub(2.5)
    assert converged(to_five(m, strategy), [0.0]).prediction["x"].max() == pytest.approx(2.5)


def test_a_bound_that_is_a_parameter_follows_it(strategy):
    m = integrator()
    m.top = pyo.Param(initialize=2.0, mutable=True)
    m.x.setub(m.top)
    controller = to_five(m, strategy, parameters=[m.top])
    controller.update(parameters={"top": 3.0})
    assert controller.step([0.0]).prediction["x"].max() == pytest.approx(3.0)


def test_a_path_constraint_from_an_expression(strategy):
    m = integrator()
    m.x[0].fix()
    power = nmpc.PathConstraint(m.x[0] * m.u[0] <= 2, name="power")
    controller = to_five(m, strategy, [power, nmpc.Bound("u", upper=10)])
    controller.reset(inputs=[1.0])
    assert converged(controller, [1.0]).u == pytest.approx([1.0])  # (1 + u) u = 2
    controller.update(constraints=[nmpc.PathConstraint(m.x[0] * m.u[0] <= 6, name="power")])
    assert converged(controller, [1.0]).u == pytest.approx([2.0])


def test_rate_limits_hold_in_the_plan_and_between_samples(strategy):
    controller = to_five(integrator(), strategy, [nmpc.RateLimit("u", max_move=(0.5, 0.25))], horizon=12)
    first = controller.step([0.0])
    moves = np.diff(first.prediction["u"], prepend=0)
    assert (moves.min(), moves.max()) == pytest.approx((-0.5, 0.25))
    assert [first.u[0], controller.step([0.25]).u[0]] == pytest.approx([0.25, 0.5])


def test_a_bound_that_binds_only_at_the_last_node(strategy):
    move = to_five(integrator(), strategy, [nmpc.Bound("u", upper=0.5), nmpc.Bound("x", upper=2.9)]).step([0.0])
    assert move.prediction["x"].iloc[-2:].tolist() == pytest.approx([2.5, 2.9])


def test_a_soft_bound_is_exact_when_dear_and_gives_way_when_cheap(strategy):
    def level(soft):
        return (
            to_five(integrator(), strategy, [nmpc.Bound("x", upper=2, soft=soft)], 20)
            .step([2.0])
            .prediction["x"]
            .iloc[-1]
        )

    assert level(100) == pytest.approx(2, abs=1e-6)
    assert level(4) == pytest.approx(3, abs=1e-5)  # the least (x - 5)^2 + 4 (x - 2)


def test_a_soft_bound_can_start_violated(strategy):
    limits = [nmpc.Bound("x", upper=2, soft=100), nmpc.Bound("u", lower=-1)]
    move = to_five(integrator(), strategy, limits).step([4.0])
    assert move.prediction["x"].tolist() == pytest.approx([4, 3, 2, 2, 2, 2, 2], abs=1e-5)


def test_an_inequality_of_the_model_can_be_softened(strategy):
    m = integrator()
    m.top = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 2)
    move = to_five(m, strategy, [nmpc.PathConstraint(m.top, soft=4)], 20).step([2.0])
    assert move.prediction["x"].iloc[-1] == pytest.approx(3, abs=1e-5)


def test_online_changes_equal_a_new_controller(strategy):
    def build(setpoint, weight, move_weight, limits):
        cost = nmpc.Tracking(setpoints={"x[0]": setpoint}, weights={"x[0]": weight}, move_weights={"u": move_weight})
        return nmpc.Controller(cart(), sample_time=0.5, horizon=10, cost=cost, constraints=limits, strategy=strategy)

    limits = [nmpc.Bound("x[1]", upper=0.6), nmpc.RateLimit("u", max_move=0.7), nmpc.Bound("x[0]", upper=1.5, soft=2)]
    changed = build(0.0, 1, 1, [nmpc.RateLimit("u", max_move=9), nmpc.Bound("x[0]", upper=9, soft=1)])
    solver = planner_of(changed).solver
    changed.step([0.0, 0.0])
    changed.prepare()
    changed.update(setpoints={"x[0]": 2.0}, weights={"x[0]": 3}, move_weights={"u": 0.1}, constraints=limits)
    move, expected = changed.feedback([0.0, 0.1]), build(2.0, 3, 0.1, limits).step([0.0, 0.1])
    np.testing.assert_allclose(move.prediction, expected.prediction, atol=1e-5)
    assert move.prediction["x[1]"].max() > 0.55
    assert planner_of(changed).solver is solver


def test_feedback_keeps_a_bound_that_was_far_at_preparation():
    def build(strategy):
        cost = nmpc.Tracking(setpoints={"x[0]": 0.0, "u": 0.0}, weights={"u": 0.01})
        limits = [nmpc.Bound("x[1]", lower=-0.2, upper=0.2)]
        return nmpc.Controller(cart(), sample_time=0.5, horizon=10, cost=cost, constraints=limits, strategy=strategy)

    rti, ipopt = build(nmpc.RealTimeIteration()), build(nmpc.FullSolve())
    for position, rechecks in ((1e-4, 0), (0.45, 1)):
        rti.prepare([0.0, 0.0])
        assert rti.feedback([position, 0.0]).u == pytest.approx(ipopt.step([position, 0.0]).u, abs=1e-5)
        assert planner_of(rti).solver.qp.rechecks == rechecks
