"""Integrators and shootings against closed forms, finite differences and collocation."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.special import factorial

import pyomo_nmpc as nmpc
from benchmarks.problems import column_controller
from pyomo_nmpc.control.controller import planner_of, problem_of
from pyomo_nmpc.solvers.kernels.evaluation.tape import SUPPORTED
from pyomo_nmpc.transcription.taylor import Expansion
from tests.plants import cart, converged, first_order, linear, skeleton
from tests.solvers.symbolic.test_tape import BINARY

INTEGRATORS = [nmpc.Radau(), nmpc.BDF(), nmpc.RungeKutta(), nmpc.Taylor(order=6, steps=2)]
each_integrator = pytest.mark.parametrize("integrator", INTEGRATORS, ids=lambda item: type(item).__name__)


def growth(implicit):
    """dx = exp(-x) + u, so x = log(1 + t) from 0 with u = 0; or the same as a fully implicit DAE."""
    if not implicit:
        m = first_order(lambda m, t: pyo.exp(-m.x[t]) + m.u[t], x0=0.0)
    else:
        m = skeleton(x0=0.0)
        m.z = pyo.Var(m.t, initialize=1.0)
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: pyo.sinh(m.dx[t] - m.u[t]) == pyo.sinh(m.z[t]))
        m.law = pyo.Constraint(m.t, rule=lambda m, t: pyo.log(m.z[t]) == -m.x[t])
    return nmpc.System(m, inputs=[m.u])


def errors(system, transcription):
    """Of the end state and of the integral of x^2, after one interval with u = 0."""
    controller = nmpc.Controller(
        system,
        sample_time=2,
        horizon=1,
        cost=nmpc.Tracking(setpoints={"x": 0}),
        constraints=[nmpc.Bound("u", lower=0, upper=0)],
        transcription=transcription,
        strategy=nmpc.SQP(tolerance=1e-14),
    )
    move, end = controller.step([0.0]), np.log(3)
    return np.abs([move.prediction["x"].iloc[-1] - end, move.objective - (3 * (end**2 - 2 * end + 2) - 2)])


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    ("kind", "options", "order"),
    [
        *((nmpc.Radau, {"points": points}, 2 * points - 1) for points in (1, 2, 3)),
        *((nmpc.RungeKutta, {"order": order}, order) for order in (1, 2, 3, 4)),
        *((nmpc.Taylor, {"order": order}, order) for order in (1, 2, 3, 5)),
    ],
)
def test_each_integrator_has_its_order(kind, options, order, implicit):
    coarse, fine = (
        errors(growth(implicit), nmpc.MultipleShooting(integrator=kind(steps=n, **options))) for n in (20, 40)
    )
    state, cost = np.log2(coarse / fine)
    assert state == pytest.approx(order, abs=0.3)
    assert cost > order - 0.3


@pytest.mark.parametrize("points", [1, 2, 3])
def test_legendre_collocation_has_twice_as_high_an_order_as_points(points):
    coarse, fine = (
        errors(growth(True), nmpc.Collocation(points=points, elements=n, scheme="legendre")) for n in (12, 24)
    )
    assert np.log2(coarse / fine)[0] == pytest.approx(2 * points, abs=0.3)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-11])
def test_the_error_of_bdf_follows_its_tolerance(tolerance):
    assert (
        errors(growth(True), nmpc.MultipleShooting(integrator=nmpc.BDF(tolerance=tolerance)))[0] < 100 * tolerance
    )  # the sum of some tens of local errors


@each_integrator
@pytest.mark.parametrize("implicit", [False, True])
def test_sensitivities_match_finite_differences(integrator, implicit):
    cost, shooting = nmpc.Tracking(setpoints={"x": 1}), nmpc.MultipleShooting(integrator=integrator)
    controller = nmpc.Controller(
        growth(implicit), sample_time=0.3, horizon=1, cost=cost, transcription=shooting, strategy=nmpc.SQP()
    )
    solver, horizon = planner_of(controller).solver, problem_of(controller).horizon
    stage, linearization = horizon.stage, solver.qp.linearization
    plan = problem_of(controller).resting_plan(np.array([0.3, 0.2]))
    direction = np.zeros(stage.size)
    direction[: stage.controls.stop] = [1.0, 0.0, -0.7]

    def step_to_exit(plan):
        """The exit state that the linearized equations ask for."""
        assert solver.step.linearize(plan) is None
        return (solver.state.plan + linearization.newton_step(None))[0, stage.exit[0]]

    for _ in range(4):  # make the start values consistent
        step_to_exit(plan)
        plan = solver.state.plan + linearization.newton_step(None)
    difference = (step_to_exit(plan + 1e-3 * direction) - step_to_exit(plan - 1e-3 * direction)) / 2e-3
    step_to_exit(plan)
    weights = np.zeros((1, linearization.one + 1))
    weights[0, stage.exit[0]] = 1
    slopes = linearization.multipliers(weights, np.zeros((1, 1, 3)))[1]
    assert slopes[0] @ direction[:3] == pytest.approx(difference, rel=2e-5)


@each_integrator
def test_the_relaxed_dae_starts_from_inconsistent_values_and_forgets_them(integrator):
    """With the start value z0, log z + x decays from log z0 as exp(-5 t / h)."""
    cost, shooting = nmpc.Tracking(setpoints={"x": 1}), nmpc.MultipleShooting(integrator=integrator)
    controller = nmpc.Controller(
        growth(True), sample_time=0.1, horizon=1, cost=cost, transcription=shooting, strategy=nmpc.SQP()
    )
    problem, solver = problem_of(controller), planner_of(controller).solver
    plan = problem.resting_plan(np.zeros(2))
    plan[0, 3] = 1.2
    assert solver.step.linearize(plan) is None
    continuity = solver.qp.linearization.values()[0][0, -2:]
    x, z = (solver.state.plan[0, -2:] - continuity) * problem.stage.interval.scale[-2:]
    assert np.log(z) + x == pytest.approx(np.log(1.2) * np.exp(-5), rel=1e-4)


def test_taylor_coefficients_of_every_operation():
    x, t = ca.SX.sym("x", 2), ca.SX.sym("t")
    shifted = {ca.OP_ACOSH: x[0] + 1}
    results = ca.vertcat(
        *(ca.SX.binary(op, x[0], x[1]) if op in BINARY else ca.SX.unary(op, shifted.get(op, x[0])) for op in SUPPORTED)
    )
    function = ca.Function("f", [x], [ca.vertcat(results, x[0] ** 2.5, x[0] ** -2, -x[1])])
    path = np.array([[0.4, 0.7], [0.3, -0.2], [-0.1, 0.5], [0.2, 0.1], [0.0, 0.3]])
    expansion, derivative = Expansion(function), function(sum(ca.DM(c) * t**k for k, c in enumerate(path)))
    for order, coefficients in enumerate(path):
        expected = ca.Function("d", [t], [derivative])(0).full() / factorial(order)
        np.testing.assert_allclose(
            ca.evalf(expansion.next(ca.DM(coefficients))).full(), expected, rtol=1e-10, atol=1e-12
        )
        derivative = ca.jacobian(derivative, t)


def reactor_move(reactor, transcription, strategy, horizon=15):
    controller = nmpc.Controller(
        reactor,
        sample_time=20,
        horizon=horizon,
        cost=nmpc.Tracking(setpoints={"cB": 0.9, "flow": 14, "QK": -1000}, weights={"flow": 1e-4, "QK": 1e-9}),
        constraints=[nmpc.Bound("flow", upper=20)],
        transcription=transcription,
        strategy=strategy,
    )
    return converged(controller, [2.3, 1.0, 113.0, 112.0], 15 if isinstance(strategy, nmpc.RealTimeIteration) else 1)


@each_integrator
@pytest.mark.parametrize("shooting", [nmpc.MultipleShooting, nmpc.SingleShooting])
def test_on_the_reactor_every_combination_agrees_with_collocation(reactor, shooting, integrator):
    expected = reactor_move(reactor, nmpc.Collocation(elements=4), nmpc.FullSolve())
    strategies = [nmpc.FullSolve(), nmpc.FullSolve(backend="embedded"), nmpc.AdvancedStep()]
    for strategy in (*strategies, nmpc.SQP(), nmpc.RealTimeIteration()):
        move = reactor_move(reactor, shooting(integrator=integrator), strategy)
        assert move.objective == pytest.approx(expected.objective, rel=2e-6), strategy
        np.testing.assert_allclose(
            move.prediction[["cB", "T", "flow"]], expected.prediction[["cB", "T", "flow"]], rtol=1e-4
        )


@pytest.mark.parametrize(
    ("transcription", "strategy"),
    [
        (nmpc.MultipleShooting(integrator=nmpc.Radau(steps=1), threads=2), nmpc.SQP()),
        (nmpc.SingleShooting(integrator=nmpc.Radau(steps=1)), nmpc.FullSolve()),
        (nmpc.MultipleShooting(integrator=nmpc.BDF(elements=2), threads=2), nmpc.SQP(tolerance=1e-7)),
    ],
    ids=["multiple", "single", "bdf"],
)
@pytest.mark.slow
def test_on_the_column_the_shootings_agree_with_collocation(tower, transcription, strategy):
    state = tower.nominal[list(tower.states)]
    expected = column_controller(tower, nmpc.SQP()).step(state)
    move = column_controller(tower, strategy, transcription=transcription).step(state)
    # One Radau step is the same discretization; BDF shows that discretization's error.
    tolerance = 1e-3 if isinstance(transcription.integrator, nmpc.BDF) else 1e-6
    assert move.objective == pytest.approx(expected.objective, rel=tolerance)
    assert move.u == pytest.approx(expected.u, rel=tolerance / 10)


@pytest.mark.parametrize("shooting", [nmpc.MultipleShooting, nmpc.SingleShooting])
def test_ipopt_converges_as_fast_on_a_shot_dae_as_exact_derivatives_allow(shooting):
    def move(transcription):
        cost = nmpc.Tracking(setpoints={"z": 0.3, "u": 0}, weights={"u": 0.1})
        return nmpc.Controller(growth(True), sample_time=0.3, horizon=5, cost=cost, transcription=transcription).step(
            [0.0]
        )

    expected, shot = move(nmpc.Collocation(elements=2)), move(shooting())
    assert shot.objective == pytest.approx(expected.objective, rel=1e-8)
    assert shot.iterations <= expected.iterations + 1


@pytest.mark.parametrize(
    "transcription", [nmpc.Collocation(), *(nmpc.MultipleShooting(integrator=i) for i in INTEGRATORS)]
)
def test_intervals_of_different_lengths_equal_blocks(transcription):
    def move(**options):
        cost = nmpc.Tracking(setpoints={"x[0]": 1.0, "u": 0.0}, move_weights={"u": 0.3})
        return nmpc.Controller(cart(), sample_time=0.25, cost=cost, strategy=nmpc.SQP(), **options).step([0.0, 0.5])

    expected, uneven = move(horizon=8, blocks=[1, 1, 2, 4]), move(horizon=[1, 1, 2, 4], transcription=transcription)
    assert uneven.objective == pytest.approx(expected.objective, rel=1e-6)
    np.testing.assert_allclose(uneven.prediction, expected.prediction.loc[[0, 0.25, 0.5, 1, 2]], atol=1e-6)


@pytest.mark.parametrize(
    "transcription", [nmpc.Collocation(), *(nmpc.MultipleShooting(integrator=i) for i in INTEGRATORS)]
)
def test_linear_inputs_find_the_continuous_optimum(transcription):
    """The least integral of u^2 that moves the cart by 1 in the time 1 is 12, with u = 6 - 12 t."""
    controller = nmpc.Controller(
        cart(),
        sample_time=0.5,
        horizon=2,
        input_degree=1,
        cost=nmpc.Tracking(setpoints={"u": 0.0}),
        constraints=[
            nmpc.Bound("x[0]", lower=1, upper=1, at_end=True),
            nmpc.Bound("x[1]", lower=0, upper=0, at_end=True),
        ],
        transcription=transcription,
        strategy=nmpc.SQP(),
    )
    move = controller.step([0.0, 0.0])
    assert move.objective == pytest.approx(12, rel=1e-6)
    assert [*move.profile[:, 0], *move.u] == pytest.approx([6, 0, 3], abs=1e-5)


def test_what_makes_no_sense_is_refused():
    def build(integrator):
        cost, shooting = nmpc.Tracking(setpoints={"x": 1}), nmpc.MultipleShooting(integrator=integrator)
        return nmpc.Controller(linear([[-100]], [[1]]), sample_time=1, horizon=2, cost=cost, transcription=shooting)

    with pytest.raises(nmpc.DataError, match=r"unstable on this model, whose fastest time constant is 0.01.*steps=3\d"):
        build(nmpc.RungeKutta())
    with pytest.raises(nmpc.DataError, match="integrator must be an integrator"):
        build("bdf")
    with pytest.raises(nmpc.DataError, match="at most 4"):
        nmpc.RungeKutta(order=5)
    with pytest.raises(nmpc.DataError, match="BFGS learns curvature from several steps"):
        nmpc.RealTimeIteration(hessian="bfgs")
