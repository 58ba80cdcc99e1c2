"""Values that no plausible state explains are left out, and nothing else is."""

import decimal

import numpy as np
import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from mhe import Huber, Reconciler
from tests.mhe.gaussian import RTI
from tests.mhe.heater import CHEAP, KINDS, NOISE, RECONCILED, course, estimator_of, noisy, not_ok, room, run, states

CODES = [1e30, -3.4028235e38, np.inf, -9999.0, 9999.0, 32767.0, 0.0]
SOUND = noisy(np.full(12, 320.0))


@pytest.mark.parametrize("kind", [*KINDS, RECONCILED])
def test_a_fault_code_is_like_a_missing_value_but_is_named(kind):
    estimator, bad = estimator_of(kind), [0, 3, 4, 5, 6, 7]
    gaps = states(run(estimator, np.where(np.isin(range(10), bad), np.nan, SOUND[:10])))
    for code in CODES if kind is RTI else CODES[::3]:
        estimates = run(estimator, np.where(np.isin(range(10), bad), code, SOUND[:10]))
        np.testing.assert_allclose(states(estimates), gaps, rtol=1e-9)
        assert not_ok(estimates) == bad
        assert list(estimates[7].faults) == ["T"]
        assert estimates[7].sensors.loc["T", ["measured", "weight"]].tolist() == [code, 0]


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"loss": Huber()}, 0.0),
        ({"loss": Huber()}, -8888.0),
        ({"bounds": (250, 450)}, 700.0),
        ({"bounds": (0, 1000), "initial_std": {"T": 1e4, "loss": 1}}, -9999.0),
        ({"process_noise": {"T": 30.0, "loss": 30.0}}, 0.0),  # the prediction soon covers it
    ],
    ids=str,
)
def test_a_lasting_code_is_never_believed(options, code):
    estimates = run(estimator_of(RTI, **options), [code] * 40 + [320.1])
    assert not_ok(estimates) == list(range(40))
    np.testing.assert_allclose(states(estimates)[:, 0], 320, atol=0.2)


def test_a_sensor_that_scattered_is_not_believed_at_the_end_of_its_range():
    estimates = run(estimator_of(RTI), [*noisy(np.full(25, 320.0)), *[400.0] * 12, 320.0])
    assert not_ok(estimates) == list(range(25, 37))
    np.testing.assert_allclose(states(estimates)[:, 0], 320, atol=0.5)


@pytest.mark.parametrize("kind", CHEAP)
def test_a_spike_is_left_out(kind):
    estimator, where = estimator_of(kind), np.arange(12) == 6
    estimates = run(estimator, SOUND + 20 * where)
    assert (not_ok(estimates), estimates[6].faults) == ([6], {"T": "outlier"})
    np.testing.assert_allclose(states(estimates), states(run(estimator, np.where(where, np.nan, SOUND))), rtol=1e-9)


@pytest.mark.parametrize("kind", [*KINDS, RECONCILED])
def test_a_wrong_known_value_gives_way_to_the_last_good_one(kind):
    estimator, bad = estimator_of(kind), np.isin(range(8), [3, 4, 5])
    clean = states(run(estimator, SOUND[:8]))
    for name, good, code in [("heat", 40, 1e30), ("heat", 40, -9999), ("outside", 290, 0), ("outside", 290, 27648)]:
        estimates = run(estimator, SOUND[:8], **{name: np.where(bad, code, good)})
        np.testing.assert_allclose(states(estimates), clean, rtol=1e-7)
        assert not_ok(estimates) == [3, 4, 5]
        assert f"{name} = {code:g} is implausible" in estimates[5].status


@pytest.mark.parametrize("heat", [0.0, 999.0, 2000.0])
def test_an_input_that_only_looks_wrong_is_used(heat):
    truth = course([320] * 3 + [280 + heat] * 4)
    estimates = run(estimator_of(RTI), noisy(truth), heat=[40] * 4 + [heat] * 4)
    assert not_ok(estimates) == []
    np.testing.assert_allclose(states(estimates)[:, 0], truth, atol=0.3)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_late_code_is_left_out_and_leaves_its_place_free(kind):
    estimator, found = estimator_of(kind, max_delay=5), []
    for late in ([], [(-9999.0, 2), (0.0, 2.3), (1e30, 1)]):
        run(estimator, [320.0] + [np.nan] * 4)
        for value, time in [*late, (320.2, 2)]:
            estimator.add_late({"T": value}, time=time)
        found.append(estimator.step({}))
    assert (found[0].ok, found[1].ok, found[1].faults) == (True, False, {"T": "implausible"})
    np.testing.assert_allclose(found[1].state, found[0].state, rtol=1e-9)


def test_without_screening_a_dead_sensor_is_believed():
    estimate = estimator_of("ekf", screening=False).step([0.0])
    assert (estimate.ok, estimate.state["T"]) == (True, pytest.approx(320 * NOISE**2 / (1 + NOISE**2)))


def test_a_reconciler_leaves_out_codes_that_no_balance_checks():
    reconciler = Reconciler(room(), measurements={"T": NOISE}, steady=False)
    for code in (1e30, -9999.0):
        assert reconciler.reconcile([code]).gross_errors == ("T",)
    assert reconciler.reconcile([321.0]).values["T"] == pytest.approx(321)
    steady = Reconciler(room(), measurements={"T": NOISE})
    for code in (1e30, 0.0):
        result = steady.reconcile([320.1], disturbances={"outside": code})
        assert (result.gross_errors, result.values["outside"], result.ok) == ((), 290, False)


@pytest.mark.parametrize("kind", ["ekf", "reconciled"])
def test_every_spelling_of_a_missing_value_is_nan(kind, tmp_path):
    estimator = estimator_of(kind)
    spellings = [None, pd.NA, np.float32("nan"), decimal.Decimal("nan"), np.ma.masked]
    forms = [form for nan in spellings for form in ({0: nan}, [nan])]
    for form in [*forms, pd.array([None], dtype="Float64"), np.ma.array([5.0], mask=True)]:
        reading, heat = ({name: form[0]} if isinstance(form, dict) else form for name in ("T", "heat"))
        estimator.reset()
        estimate = estimator.step(reading, heat)
        assert estimate.status == "heat is not a finite number, so its last value was used"
        assert estimate.state["T"] == pytest.approx(320)
    estimator.prepare({"heat": pd.NA})
    estimator.save(tmp_path / "file")
    assert "heat is not a finite number" in nmpc.load(tmp_path / "file").feedback([320.0]).status


@pytest.mark.parametrize(("step", "noise"), [(0.32, 0.1), pytest.param(1.0, 0.3, marks=pytest.mark.slow)])
def test_a_coarse_sensor_is_frozen_only_once_it_should_have_moved(step, noise):
    heat = np.repeat([40, 45, 55], [21, 60, 20])
    readings = step * np.round(course(280 + heat[1:]) / step)
    estimator = estimator_of(RTI, measurements={"T": noise})
    assert not any(e.faults.get("T") == "frozen" or not e.ok for e in run(estimator, readings, heat))
    readings[81:] = readings[80]
    estimate = run(estimator, readings[:90], heat[:90])[-1]
    assert (estimate.faults, estimate.ok) == ({"T": "frozen"}, False)


def test_a_sensor_that_scattered_is_frozen_even_at_rest():
    readings = noisy(np.full(45, 320.0))
    readings[30:42] = readings[30]
    estimates = run(estimator_of(RTI), readings)
    assert not_ok(estimates) == [39, 40, 41]
    assert (estimates[41].faults, estimates[41].sensors.loc["T", "weight"]) == ({"T": "frozen"}, 0)


def test_it_is_left_out_before_it_can_pass_for_an_upset():
    heat = np.repeat([40, 60], [26, 8])
    truth = course(280 + heat[1:])
    readings = noisy(truth)
    readings[25:] = readings[25]
    estimates = run(estimator_of(RTI), readings, heat)
    assert not_ok(estimates) == list(range(27, 34))
    np.testing.assert_allclose(states(estimates)[:, 0], truth, atol=1)


@pytest.mark.parametrize("kind", CHEAP)
def test_a_checkpoint_keeps_what_has_been_judged(kind, tmp_path):
    readings = [*SOUND[:3], 0.0, 0.0, 350.1, 347.0, 344.6, 342.2, 340.0, 338.3, 336.5]
    outside = np.where(np.isin(range(12), [1, 2]), 0.0, 290.0)
    estimator = estimator_of(kind, time_limit=1e3)
    whole, stops = run(estimator, readings, outside=outside), (2, 6, 9)
    run(estimator, readings[:1])
    for k in range(1, 12):
        if k in stops:
            estimator.save(tmp_path / "file")
            estimator = nmpc.load(tmp_path / "file")
        estimate = estimator.step([readings[k]], [40.0], {"outside": outside[k]})
        assert estimate.status == whole[k].status
        np.testing.assert_allclose(estimate.state, whole[k].state, rtol=1e-8)
