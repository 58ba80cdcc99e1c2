import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats

import pyomo_nmpc as nmpc
from mhe import EKF, Reconciled, Reconciler
from tests.mhe.gaussian import RTI, build, label

# F[0] splits into F[1] and F[2]; F[1] goes through a tank and leaves as F[3]; F[2] and F[3] join to F[4].
BALANCES = np.array([[1, -1, -1, 0, 0], [0, 1, 0, -1, 0], [0, 0, 1, 1, -1]])
TRUE, NOISE = np.array([10.0, 6, 4, 6, 10]), np.array([0.2, 0.1, 0.05, 0.1, 0.3])
METERS = {f"F[{i}]": noise for i, noise in enumerate(NOISE)}


@pytest.fixture(scope="module")
def network():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.F = pyo.Var(m.t, range(5), initialize=lambda m, t, i: TRUE[i])
    m.level = pyo.Var(m.t, initialize=4.0)
    m.rise = DerivativeVar(m.level)
    m.split = pyo.Constraint(m.t, rule=lambda m, t: m.F[t, 0] == m.F[t, 1] + m.F[t, 2])
    m.tank = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.F[t, 1] - m.F[t, 3])
    m.outlet = pyo.Constraint(m.t, rule=lambda m, t: m.F[t, 3] == 3 * pyo.sqrt(m.level[t]))
    m.join = pyo.Constraint(m.t, rule=lambda m, t: m.F[t, 4] == m.F[t, 2] + m.F[t, 3])
    return nmpc.System(m, disturbances=["F[0]", "F[2]"])


@pytest.mark.parametrize(("steady", "balances"), [(True, BALANCES), (False, BALANCES[[0, 2]])])
def test_it_is_the_weighted_projection_onto_the_balances(network, steady, balances):
    measured, R = TRUE + NOISE * np.random.default_rng(0).standard_normal(5), np.diag(NOISE**2)
    gain = R @ balances.T @ np.linalg.inv(balances @ R @ balances.T)
    adjustments, spread = -gain @ balances @ measured, gain @ balances @ R
    result = Reconciler(network, measurements=METERS, steady=steady).reconcile(measured)
    assert (result.ok, result.gross_errors, result.redundancy) == (True, (), len(balances))
    np.testing.assert_allclose(result.sensors["reconciled"], measured + adjustments)
    np.testing.assert_allclose(result.sensors["std"] ** 2, np.diag(R - spread))
    np.testing.assert_allclose(result.sensors["test"], adjustments / np.sqrt(np.diag(spread)))
    assert result.p_value == pytest.approx(stats.chi2.sf(((adjustments / NOISE) ** 2).sum(), len(balances)))
    assert result.values["level"] == pytest.approx((result.values["F[3]"] / 3) ** 2)


@pytest.mark.parametrize("bad", range(5))
@pytest.mark.parametrize("error", [4.0, -500.0])
def test_a_gross_error_is_named_and_its_value_recovered(network, bad, error):
    measured = TRUE + NOISE * np.random.default_rng(bad).standard_normal(5) + error * np.eye(5)[bad]
    result = Reconciler(network, measurements=METERS).reconcile(measured)
    assert (result.ok, result.gross_errors) == (True, (f"F[{bad}]",))
    np.testing.assert_allclose(result.sensors["reconciled"], TRUE, atol=0.5)


def test_sound_sensors_are_blamed_no_more_often_than_the_significance(network):
    reconciler, random = Reconciler(network, measurements=METERS, significance=0.1), np.random.default_rng(0)
    alarms = sum(bool(reconciler.reconcile(TRUE + NOISE * random.standard_normal(5)).gross_errors) for _ in range(300))
    assert 10 < alarms < stats.binom.ppf(0.99, 300, 0.1)


def test_with_gaps_it_says_what_is_unchecked_undetermined_or_indistinguishable(network):
    reconciler = Reconciler(network, measurements=METERS)
    result = reconciler.reconcile({"F[1]": 6.1, "F[3]": 5.9})
    assert result.values["F[1]"] == pytest.approx(6)
    assert result.values[["F[0]", "F[2]", "F[4]"]].isna().all()
    result = reconciler.reconcile({"F[1]": 6.1, "F[3]": 9, "F[2]": 40})
    assert result.gross_errors == ("F[1]", "F[3]")
    assert result.sensors.loc["F[2]", "reconciled"] == pytest.approx(40)
    assert np.isnan(result.sensors.loc["F[2]", "test"])
    assert reconciler.reconcile({}).values.isna().all()


def test_it_finds_the_columns_bad_thermometer_and_its_feed(tower):
    truth, sensors = tower.steady_state({"xF": 0.318}), {f"T[{k}]": 0.02 for k in range(4, 41, 4)}
    measured = truth[list(sensors)] + 0.02 * np.random.default_rng(0).standard_normal(10)
    measured["T[28]"] += 1.0
    result = Reconciler(tower, measurements=sensors, estimate=["xF"]).reconcile(measured)
    assert (result.ok, result.gross_errors) == (True, ("T[28]",))
    assert result.values["xF"] == pytest.approx(0.318, abs=1e-4)


def test_balances_that_cannot_hold_leave_the_measurements(network):
    reconciler = Reconciler(network, measurements={"level": 0.1})
    result = reconciler.reconcile([4.1], disturbances={"F[0]": 1.0})  # the tank would have to run backwards
    assert "not reconciled" in result.status
    assert reconciler.reconcile([4.1], disturbances={"F[0]": 10.0}).values["level"] == pytest.approx(4)
    with pytest.raises(nmpc.DataError, match="significance is a probability"):
        Reconciler(network, measurements=METERS, significance=5)


@pytest.mark.parametrize("kind", ["ekf", "ukf", RTI], ids=label)
def test_in_front_of_an_estimator_it_keeps_a_biased_meter_out(network, kind):
    noise = {"F[0]": 0.05, "F[2]": 0.05}
    options = {"measurements": {"F[0]": 0.2, "F[2]": 0.05}, "estimate": list(noise), "process_noise": noise}
    bare, inner = (build(kind, network, sample_time=1, **options) for _ in range(2))
    guarded, random = Reconciled(inner, Reconciler(network, measurements=METERS)), np.random.default_rng(0)
    for _ in range(15):
        measured = dict(zip(METERS, TRUE + NOISE * random.standard_normal(5) + [3, 0, 0, 0, 0], strict=True))
        misled, estimate = bare.step({name: measured[name] for name in noise}), guarded.step(measured)
    assert misled.state["F[0]"] > 12.5
    assert estimate.state["F[0]"] == pytest.approx(10, abs=0.1)
    assert estimate.faults == {"F[0]": "gross error"}
    assert guarded.time == inner.time == 14


def test_balances_that_the_estimator_knows_too_do_not_count_twice(network):
    noise = {"F[0]": 0.3, "F[2]": 0.3}
    options = {"sample_time": 1, "measurements": METERS, "estimate": list(noise), "initial_std": noise}
    guarded = Reconciled(EKF(network, **options), Reconciler(network, measurements=METERS, steady=False))
    measured = TRUE + NOISE * np.random.default_rng(0).standard_normal(5)
    np.testing.assert_allclose(guarded.step(measured).state, EKF(network, **options).step(measured).state)
