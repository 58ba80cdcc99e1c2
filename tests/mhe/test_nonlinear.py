"""Nonlinear plants, limits, and failures."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares, lsq_linear

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, UKF
from tests.mhe.filters.test_ekf import decay
from tests.mhe.gaussian import RTI, STRATEGIES, Gaussian, build, label
from tests.plants import first_order, linear

KINDS = ["ekf", "ukf", *STRATEGIES]


@pytest.fixture(scope="module")
def batch():
    """A gas-phase batch reactor, A <-> B + C and 2 B <-> C, of which only the pressure is measured."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, list("ABC"), bounds=(0, None), initialize=lambda m, t, i: {"A": 0.5, "B": 0.05, "C": 0.0}[i])
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.P = pyo.Expression(m.t, rule=lambda m, t: 32.84 * sum(m.c[t, :]))

    @m.Constraint(m.t, list("ABC"))
    def balance(m, t, i):
        first, second = (
            0.5 * m.c[t, "A"] - 0.05 * m.c[t, "B"] * m.c[t, "C"],
            0.2 * m.c[t, "B"] ** 2 - 0.01 * m.c[t, "C"],
        )
        return m.dc[t, i] == {"A": -first, "B": first - 2 * second, "C": first + second}[i]

    system = nmpc.System(m)
    plant = nmpc.Simulator(system, sample_time=0.25)
    truth = pd.DataFrame([plant.values, *(plant.step() for _ in range(59))])
    measured = truth["P"].to_numpy() + 0.25 * np.random.default_rng(0).standard_normal(len(truth))

    def run(kind, **options):
        prior = {"initial": [0, 0, 4], "initial_std": {"c": 0.5}, "process_noise": {"c": 1e-3}}
        estimator = build(kind, system, 10, sample_time=0.25, measurements={"P": 0.25}, **prior, **options)
        estimates = [estimator.step([value]) for value in measured]
        assert [estimate.status for estimate in estimates if not estimate.ok] == []
        states = np.array([estimate.state for estimate in estimates])
        return states.min(), np.abs(states - truth[list(system.states)].to_numpy())[-10:].max()

    return run


def test_from_a_poor_prior_the_ekf_reaches_negative_concentrations(batch):
    least, error = batch("ekf")
    assert least < -0.1
    assert error > 0.2


@pytest.mark.parametrize("strategy", STRATEGIES, ids=label)
def test_from_that_prior_mhe_finds_the_truth(batch, strategy):
    least, error = batch(strategy)
    assert least >= 0
    assert error < 0.02


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_bounded_filter_has_no_negative_concentration(batch, kind):
    assert batch(kind, bounded=True)[0] >= 0


SHOOTING = [nmpc.Radau(points=4), nmpc.BDF(), nmpc.RungeKutta(steps=8), nmpc.Taylor(order=6, steps=6)]
METHODS = [(nmpc.Collocation(points=4, elements=2), strategy) for strategy in STRATEGIES]
METHODS += [(nmpc.MultipleShooting(integrator=SHOOTING[0]), strategy) for strategy in STRATEGIES]
METHODS += [(nmpc.MultipleShooting(integrator=i), s) for i, s in zip(SHOOTING[1:], STRATEGIES, strict=False)]
METHODS += [
    (nmpc.MultipleShooting(integrator=nmpc.BDF()), RTI),
    (nmpc.Collocation(points=5), nmpc.RealTimeIteration(hessian="exact")),
    (nmpc.Collocation(points=5), nmpc.SQP(hessian="exact")),
]


@pytest.mark.parametrize(("transcription", "strategy"), METHODS, ids=label)
def test_on_a_dae_it_finds_the_least_squares_fit_of_the_exact_solution(transcription, strategy):
    times = 0.5 * np.arange(7)
    measured = (2.1 / (1 + 0.55 * 2.1 * times)) ** 2 + 0.02 * np.random.default_rng(1).standard_normal(7)
    fit = least_squares(
        lambda v: [*(((v[0] / (1 + v[1] * v[0] * times)) ** 2 - measured) / 0.02), *((v - [2, 0.5]) / [0.2, 0.1])],
        [2, 0.5],
        xtol=1e-14,
        ftol=1e-14,
    )
    options = {"measurements": {"z": 0.02}, "estimate": ["k"], "initial_std": {"x": 0.2, "k": 0.1}}
    estimator = MHE(decay(), sample_time=0.5, horizon=6, transcription=transcription, strategy=strategy, **options)
    for value in measured:
        estimate = estimator.step([value])
        assert estimate.ok, estimate.status
    converges = isinstance(strategy, nmpc.FullSolve | nmpc.SQP)
    np.testing.assert_allclose(estimator.trajectory.loc[0, ["x", "k"]], fit.x, rtol=1e-5 if converges else 2e-4)
    np.testing.assert_allclose(estimator.trajectory_covariance.loc[0], np.linalg.inv(fit.jac.T @ fit.jac), rtol=0.02)
    assert estimate.values["z"] == pytest.approx(estimate.state["x"] ** 2)


@pytest.mark.parametrize("strategy", STRATEGIES, ids=label)
def test_with_bounds_on_a_disturbance_it_solves_the_bounded_least_squares_problem(strategy):
    plant, count = Gaussian(5), 6
    _, measured, inputs = plant.data(count, gaps=0.2)
    lower, upper = plant.mean[3] - 0.1, plant.mean[3] + 0.1
    estimator = plant.estimator(strategy, horizon=count, constraints=[nmpc.Bound("d", lower=lower, upper=upper)])
    blocks = np.eye(4 * count).reshape(count, 4, -1)
    rows, sides = [blocks[0] / plant.p[:, None]], [plant.mean / plant.p]
    for k, (y, u) in enumerate(zip(measured, inputs, strict=True)):
        assert estimator.step(y, u).ok
        rows.append((plant.C @ blocks[k] / plant.r[:, None])[~np.isnan(y)])
        sides.append((y / plant.r)[~np.isnan(y)])
        if k:
            rows.append((blocks[k] - plant.transition @ blocks[k - 1]) / plant.q[:, None])
            sides.append(plant.gain @ u / plant.q)
    bounds = np.tile([[-np.inf] * 3 + [lower], [np.inf] * 3 + [upper]], count)
    best = lsq_linear(np.vstack(rows), np.concatenate(sides), bounds, method="bvls")
    assert best.active_mask.any()
    np.testing.assert_allclose(estimator.trajectory[estimator.trajectory_std.columns], best.x.reshape(-1, 4), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS, ids=label)
@pytest.mark.parametrize("soft", [None, 0.5])
def test_a_constraint_moves_the_estimate_where_it_is_least_certain(kind, soft):
    m = first_order(x0=0.0)
    m.y = pyo.Var(m.t, initialize=0.0)
    m.dy = DerivativeVar(m.y)
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == -m.y[t])
    limit = nmpc.PathConstraint(m.x[0] + m.y[0] <= 1, soft=soft)
    options = {"measurements": {"x": 2.0, "y": 1.0}, "initial_std": {"x": 2.0, "y": 1.0}, "constraints": [limit]}
    estimate = build(kind, nmpc.System(m, inputs=[m.u]), sample_time=1, **options).step([4.0, 2.0])
    # The free estimate is (2, 1), with variances 2 and 1/2; a price p moves each by p variance / 2.
    price = 1.6 if soft is None else soft
    np.testing.assert_allclose(estimate.state, [2 - price, 1 - price / 4], atol=1e-5)


def test_the_models_limits_hold_unless_switched_off():
    m = first_order(x0=0.0)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 3 + m.x[t] <= 2)
    m.gentle = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] >= 1)  # broken by the known input, which is a fact
    options = {"sample_time": 1, "measurements": {"x": 1.0}, "initial_std": {"x": 1.0}}
    system = nmpc.System(m, inputs=[m.u])
    for kind in ("ekf", "ukf", nmpc.FullSolve()):
        found = [build(kind, system, bounded=b, **options).step([6.0]).state["x"] for b in (True, False)]
        assert found == pytest.approx([1, 3], abs=1e-6)


def test_the_unscented_transform_is_exact_for_a_square():
    m = first_order(x0=1.0)
    m.square = pyo.Expression(m.t, rule=lambda m, t: m.x[t] ** 2)
    ukf = UKF(nmpc.System(m, inputs=[m.u]), sample_time=1, measurements={"square": 0.1}, initial_std={"x": 0.5})
    mean, variance, covariance = 1 + 0.25, 4 * 0.25 + 2 * 0.25**2 + 0.01, 2 * 0.25
    estimate = ukf.step([2.0])
    assert estimate.state["x"] == pytest.approx(1 + covariance / variance * (2 - mean))
    assert estimate.std["x"] ** 2 == pytest.approx(0.25 - covariance**2 / variance)


def test_the_ukf_predicts_the_mean_of_a_curved_flow():
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    starts = 2 + 0.2 * nodes
    exact = weights @ (starts / (1 + 0.5 * starts)) / weights.sum()
    options = {"sample_time": 1, "measurements": {"x": 1.0}, "initial_std": {"x": 0.2}}
    errors = [abs(kind(decay(), **options).step({}, [0.0]).state["x"] - exact) for kind in (UKF, EKF)]
    assert errors[0] < 0.01 * errors[1]


@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI], ids=label)
def test_the_covariance_stays_positive_definite_with_a_precise_sensor_and_a_vague_prior(kind):
    system = linear([[0, 1], [0, 0]], [[0], [1]])
    estimator = build(kind, system, sample_time=1, measurements={"x[0]": 1e-5}, initial_std={"x": 1e4})
    for k in range(count := 300):
        estimate = estimator.step([1e-3 * k])
        assert k < 1 or np.linalg.eigvalsh(estimate.covariance).min() > 0
    design = np.column_stack([np.ones(count), np.arange(1 - count, 1)])  # a straight line through all values
    np.testing.assert_allclose(estimate.covariance, 1e-10 * np.linalg.inv(design.T @ design), rtol=1e-4)


@pytest.mark.parametrize("kind", ["ekf", RTI], ids=label)
def test_an_intensity_on_a_stiff_plant(kind):
    options = {"sample_time": 1, "measurements": {"x": 1.0}, "process_intensity": {"x": 3.0}}
    assert build(kind, linear([[-1e5]], [[1]]), **options).step({}, [0.0]).std.item() ** 2 == pytest.approx(9 / 2e5)


@pytest.mark.parametrize("kind", KINDS, ids=label)
def test_a_ramp_gives_no_residual(kind):
    m = first_order(lambda m, t: m.u[t], x0=0.0)
    options = {"measurements": {"x": 1.0}, "initial_std": {"x": 0.1}, "process_noise": {"x": 0.1}}
    estimator = build(kind, nmpc.System(m, inputs=[m.u]), 2, sample_time=1, **options)
    for k in range(6):
        estimate = estimator.step({"x": k}, [1.0] if k else None)
        assert estimate.sensors.loc["x", ["estimate", "innovation"]].tolist() == pytest.approx([k, 0], abs=1e-7)
    assert pickle.loads(pickle.dumps(estimate)).values["x"] == pytest.approx(5)


@pytest.mark.parametrize("strategy", STRATEGIES, ids=label)
def test_a_failed_solve_falls_back_to_the_prediction_and_says_so(strategy):
    m = first_order(x0=1.0)
    m.y = pyo.Var(m.t, initialize=0.0)
    m.more = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.u[t])
    options = {"measurements": {"x": 0.1}, "process_noise": {"x": 0.1}, "constraints": [nmpc.Bound("y", upper=1)]}
    estimator = MHE(nmpc.System(m, inputs=[m.u]), sample_time=1, horizon=1, strategy=strategy, **options)
    last = estimator.step([0.5], [0.0])
    estimate = estimator.step([9.0], [2.0])
    assert last.ok
    assert not estimate.ok
    assert "the solve failed, so the prediction was kept: infeasible: the bound on 'y'" in estimate.status
    assert estimate.state["x"] == pytest.approx(2 + (last.state["x"] - 2) / np.e, abs=1e-3)
    assert estimate.std["x"] ** 2 == pytest.approx((last.std["x"] / np.e) ** 2 + 0.01, rel=1e-3)
    assert estimator.step([0.5], [0.0]).ok


def test_a_solver_that_gives_up_leaves_the_prediction():
    options = {
        "measurements": {"z": 0.01},
        "initial_std": {"x": 1},
        "strategy": nmpc.FullSolve(options={"max_iter": 1}),
    }
    estimate = MHE(decay(), sample_time=1, horizon=3, **options).step([0.2], [0.0])
    assert "maximum iterations exceeded" in estimate.status
    assert estimate.state["x"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", ["ukf", *STRATEGIES], ids=label)
def test_bad_data_passes_without_a_trace(kind):
    options = {"measurements": {"x": 0.01}, "process_noise": {"x": 0.5}, "initial_std": {"x": 1}}
    estimator = build(kind, decay(), sample_time=1, **options)
    assert estimator.step([2.0]).ok
    assert "the prediction failed" in estimator.step([1.0], [-50.0]).status
    assert "u is not a finite number" in estimator.step([0.7], [np.nan]).status
    for wild in (-3.0, 1e30, 1e300, np.inf):  # x < 0 is outside the model's domain
        assert np.isfinite(estimator.step([wild], [0.1]).state).all()
    for _ in range(8):
        estimate = estimator.step([0.5], [0.125])
    assert estimate.ok, estimate.status
    assert estimate.state["x"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI], ids=label)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurements": {"cB": -0.1}}, "noise of the measurement 'cB' must be positive"),
        ({"process_noise": {"T": -1}}, "process_noise of 'T' must not be negative"),
        ({"process_noise": np.eye(4)}, r"process_noise has the shape \(4, 4\), but needs 4 values: cA, cB, T, TK"),
        ({"process_intensity": {"Tk": 1}}, "In process_intensity: .* Did you mean 'TK'"),
        ({"initial_std": pd.DataFrame(np.eye(4))}, "initial_std takes one standard deviation per name"),
        ({"initial_covariance": np.eye(4)}, "not both"),
        ({"constraints": [nmpc.Bound("flow", upper=9)]}, "the bound on 'flow' concerns nothing that is estimated"),
        ({"constraints": [nmpc.Bound("cA", upper=-1)], "bounded": True}, "bounds on 'cA' allow no value"),
        ({"constraints": ["cA >= 0"]}, "must be a Bound or a PathConstraint"),
        ({"constraints": [nmpc.Bound("cA", upper=9, at_end=True)]}, "hold at every sample"),
        ({"loss": "huber"}, "loss must be a loss, such as Huber"),
        ({"max_delay": -1}, "max_delay must not be negative"),
    ],
)
def test_wrong_arguments_are_named(reactor, kind, changes, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        build(kind, reactor, **{"sample_time": 20, "measurements": {"cB": 0.1}, "initial_std": {"cA": 1}} | changes)


@pytest.mark.parametrize(
    ("matrix", "labels", "message"),
    [
        (np.eye(3), None, r"initial_covariance has the shape \(3, 3\), but needs \(4, 4\): cA, cB, T, TK"),
        (np.diag([1, 1, -1, 1]), None, "the variance of 'T' must not be negative"),
        ([[1, 2], [2, 1]], ["cB", "TK"], "a combination of cB, TK a negative variance"),
        ([[1, 0.5], [0, 1]], ["cB", "TK"], "not symmetric in 'cB' and 'TK'"),
        ([[1, np.nan], [np.nan, 1]], ["cB", "TK"], "the row of 'cB' must be finite"),
        (np.eye(2), ["cB", "cC"], "In initial_covariance: The model has no variable named 'cC'"),
    ],
)
def test_a_wrong_covariance_is_refused_by_name(reactor, matrix, labels, message):
    given = matrix if labels is None else pd.DataFrame(matrix, labels, labels)
    with pytest.raises(nmpc.NmpcError, match=message):
        MHE(reactor, sample_time=20, horizon=2, measurements={"cB": 0.1}, initial_covariance=given)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number of at least 1"),
        ({"transcription": nmpc.SingleShooting()}, "the noise moves the state at every sample"),
        ({"strategy": nmpc.RealTimeIteration(shift=False)}, "must move with them"),
        ({"strategy": nmpc.SQP}, "not the class SQP"),
    ],
)
def test_senseless_methods_are_refused(reactor, changes, message):
    with pytest.raises(nmpc.DataError, match=message):
        MHE(reactor, **{"sample_time": 20, "horizon": 2, "measurements": {"cB": 1}, "initial_std": {"T": 1}} | changes)
