"""SQP, the advanced step and the exact-Hessian iteration."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from benchmarks.problems import column_controller
from tests.control.formulation.test_terminal import unstable
from tests.plants import converged, first_order, linear

STATE = np.array([2.3, 1.0, 113.0, 112.0])
EXACT = nmpc.FullSolve(options={"tol": 1e-12, "bound_relax_factor": 0})


def controller(reactor, strategy, constraints=()):
    cost = nmpc.Tracking(setpoints={"cB": 0.9, "flow": 14, "QK": -1000}, weights={"flow": 1e-4, "QK": 1e-9})
    return nmpc.Controller(reactor, sample_time=20, horizon=15, cost=cost, constraints=constraints, strategy=strategy)


@pytest.mark.parametrize("initialization", ["embedding", "conventional"])
@pytest.mark.parametrize("hessian", ["gauss-newton", "exact", "bfgs"])
def test_every_hessian_finds_ipopts_solution(reactor, hessian, initialization):
    limits = [nmpc.Bound("T", lower=112), nmpc.Bound("r3", upper=11.5, soft=1e-3)]
    sqp = controller(reactor, nmpc.SQP(hessian=hessian, initialization=initialization, tolerance=1e-13), limits)
    ipopt = controller(reactor, EXACT, limits)
    for state in (STATE, STATE * [1.05, 0.9, 1.01, 1.0]):
        move, expected = sqp.step(state), ipopt.step(state)
        assert move.objective == pytest.approx(expected.objective, rel=1e-8)
        assert move.u == pytest.approx(expected.u, rel=1e-4)
        assert len(move.log) == len(move.iterates) == move.iterations
        assert move.log["kkt"].iloc[-1] <= 1e-13 < move.log["kkt"].iloc[-2]
    starts_at_the_state = move.iterates[0]["cA"].iloc[0] == pytest.approx(state[0])
    assert starts_at_the_state == (initialization == "conventional")


def test_the_exact_hessian_converges_quadratically_and_gauss_newton_linearly(reactor):
    exact, gauss = (
        controller(reactor, nmpc.SQP(hessian=h, tolerance=1e-12)).step(STATE).log["kkt"]
        for h in ("exact", "gauss-newton")
    )
    assert exact.iloc[3] < 10 * exact.iloc[2] ** 2
    assert len(exact) < len(gauss)


def test_the_line_search_tames_steps_that_would_diverge():
    """Newton's method on atan(x) = 0 diverges from beyond 1.39."""
    m = first_order(lambda m, t: 50 * (m.u[t] - m.x[t]), x0=3.0)
    m.u.set_values(dict.fromkeys(m.t, 3.0))
    m.y = pyo.Expression(m.t, rule=lambda m, t: pyo.atan(m.u[t]))
    options = {"sample_time": 1, "horizon": 2, "cost": nmpc.Tracking(setpoints={"y": 0})}
    system = nmpc.System(m, inputs=[m.u])
    move = nmpc.Controller(system, strategy=nmpc.SQP(), **options).step([3.0])
    assert move.u == pytest.approx([0], abs=1e-6)
    assert move.log["step"].iloc[0] < 1
    plain = nmpc.RealTimeIteration(safeguards=False)
    assert abs(nmpc.Controller(system, strategy=plain, **options).step([3.0]).u[0]) > 3


def test_conflicting_linearized_limits_are_got_over():
    """At u = 0.1 the tangent of u^2 >= 4 asks for u > 20."""
    m = first_order()
    m.u.set_values(dict.fromkeys(m.t, 0.1))
    limits = [nmpc.PathConstraint(m.u[0] ** 2 >= 4), nmpc.Bound("u", upper=3)]
    cost = nmpc.Tracking(setpoints={"x": 0})
    system = nmpc.System(m, inputs=[m.u])
    move = nmpc.Controller(system, sample_time=1, horizon=3, cost=cost, constraints=limits, strategy=nmpc.SQP()).step(
        [1.0]
    )
    assert move.u == pytest.approx([2])


def test_large_residuals_make_the_default_switch_to_the_exact_hessian():
    def iterations(hessian):
        cost, strategy = nmpc.Tracking(setpoints={"a": 0, "b": 0, "u": 0}), nmpc.SQP(hessian=hessian)
        move = nmpc.Controller(unstable(), sample_time=0.1, horizon=3, cost=cost, strategy=strategy).step([6.0, 5.0])
        assert move.ok
        return move.iterations

    assert iterations("auto") <= min(13, iterations("gauss-newton"))


def test_too_many_iterations_are_a_failure_with_a_log(reactor):
    move = controller(reactor, nmpc.SQP(max_iterations=2)).step(STATE)
    assert move.status == "SQP: no convergence in 2 iterations"
    assert len(move.log) == 2


def first_iteration(reactor, kind, limits, state):
    """The inputs for `state`, from the solution for STATE."""
    if kind == "advanced":
        fast = controller(reactor, nmpc.AdvancedStep(options=EXACT.options), limits)
    else:
        fast = controller(reactor, nmpc.RealTimeIteration(hessian="exact", shift=False), limits)
        converged(fast, STATE, 10)
    fast.prepare(STATE)
    return fast.feedback(state).prediction[["flow", "QK"]]


@pytest.mark.parametrize("kind", ["advanced", "exact iteration"])
@pytest.mark.parametrize("change", ["none", "bound comes", "bound goes"])
def test_the_error_falls_fourfold_when_the_state_error_halves(reactor, kind, change):
    direction = np.array([0.01, 0.01, 0.1, 0.0]) * (-1 if change == "bound goes" else 1)
    free = controller(reactor, EXACT).step(STATE).prediction["flow"].max()
    bound = {"none": 35, "bound comes": free + 1e-3, "bound goes": free - 1e-3}[change]
    limits, errors = [nmpc.Bound("flow", upper=bound)], []
    for size in (1.0, 0.5, 0.25):
        found = first_iteration(reactor, kind, limits, STATE + size * direction)
        exact = controller(reactor, EXACT, limits).step(STATE + size * direction).prediction[["flow", "QK"]]
        assert (exact["flow"].max() > bound - 1e-6) == (change == "bound comes")
        assert found["flow"].max() <= bound + 1e-9
        errors.append(np.abs((found.to_numpy() - exact.to_numpy()) / [16, 1024]).max())
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([4, 4], rel=0.15)


@pytest.mark.parametrize("strategy", [nmpc.AdvancedStep(), nmpc.SQP(hessian="exact")])
@pytest.mark.parametrize("upper", [35, 20])
def test_the_gain_is_the_slope_of_the_optimal_move(reactor, strategy, upper):
    limits, point = [nmpc.Bound("flow", upper=upper)], dict(zip(reactor.states, STATE, strict=True)) | {"T0": 104.9}
    gain = controller(reactor, strategy, limits).step(point).gain
    ipopt = controller(reactor, EXACT, limits)
    for name, step in {"cA": 1e-3, "cB": 1e-3, "T": 1e-2, "TK": 1e-2, "T0": 1e-2}.items():
        up, down = (ipopt.step(point | {name: point[name] + sign * step}).u for sign in (1, -1))
        assert gain[name].tolist() == pytest.approx((up - down) / (2 * step), rel=1e-3, abs=1e-5)
    with pytest.raises(nmpc.SolveError, match="FullSolve keeps no factors"):
        _ = ipopt.step(point).gain


@pytest.mark.slow
def test_the_advanced_step_on_the_column(tower):
    expected = tower.nominal[list(tower.states)]
    state = nmpc.Simulator(tower, sample_time=5).step(None, {"xF": 0.288})[expected.index]
    advanced = column_controller(tower, nmpc.AdvancedStep())
    advanced.prepare(expected)
    corrected, exact = advanced.feedback(state).u, column_controller(tower, nmpc.SQP())
    uncorrected, exact = exact.step(expected).u, exact.step(state).u
    assert np.abs(corrected / exact - 1).max() < 0.02 * np.abs(uncorrected / exact - 1).max()


@pytest.mark.parametrize("transcription", [nmpc.Collocation(), nmpc.MultipleShooting(integrator=nmpc.Radau(steps=1))])
@pytest.mark.parametrize("strategy", [nmpc.RealTimeIteration(), nmpc.SQP(), nmpc.SQP(hessian="exact")])
def test_an_unstable_plant_with_a_horizon_of_200(strategy, transcription):
    """An inverted pendulum, whose open-loop sensitivities grow by exp(60) over the horizon."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.angle, m.speed, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-6, 6))
    m.turning, m.push = DerivativeVar(m.angle), DerivativeVar(m.speed)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.turning[t] == m.speed[t])
    m.torque = pyo.Constraint(m.t, rule=lambda m, t: m.push[t] == 9 * pyo.sin(m.angle[t]) + m.u[t])
    cost = nmpc.Tracking(setpoints={"angle": 0, "speed": 0, "u": 0}, weights={"speed": 0.1, "u": 0.01})
    system, options = nmpc.System(m, inputs=[m.u]), {"sample_time": 0.1, "horizon": 200, "cost": cost}
    exact = nmpc.Controller(system, strategy=EXACT, **options).step([0.5, 0.2])
    assert exact.u == pytest.approx([-6])
    iterations = 12 if isinstance(strategy, nmpc.RealTimeIteration) else 1
    move = converged(
        nmpc.Controller(system, strategy=strategy, transcription=transcription, **options), [0.5, 0.2], iterations
    )
    assert move.objective == pytest.approx(exact.objective, rel=1e-8)
    np.testing.assert_allclose(move.prediction, exact.prediction, atol=2e-6)


def test_bfgs_learns_the_curvature_that_its_diagonal_start_lacks():
    """Two inputs that act almost alike. With the diagonal alone, each iteration would gain about 1 % of the rest."""
    system = linear([[-1, 0], [0, -1]], [[1, 1], [1, 0.8]])
    cost, strategy = nmpc.Tracking(setpoints={"x[0]": 1, "x[1]": 0}), nmpc.SQP(hessian="bfgs", max_iterations=25)
    move = nmpc.Controller(system, sample_time=1, horizon=1, cost=cost, strategy=strategy).step([0, 0])
    assert move.ok
    assert move.u[0] + 0.8 * move.u[1] == pytest.approx(0, abs=1e-4)
