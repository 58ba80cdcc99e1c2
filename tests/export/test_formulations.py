"""Each way to write a problem that is exported, in closed loop beside Python."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from tests.export.compiled import Library
from tests.export.plants import tanks, tanks_controller, tanks_filter, tanks_system
from tests.export.twins import AGREEMENT, Twins, column
from tests.plants import first_order, skeleton

pytestmark = pytest.mark.slow
ESTIMATED = {"estimate": ["demand"], "process_noise": {"upper": 0.002, "demand": 0.01}}
OPTIONS = {
    "blocks": lambda m: {"blocks": [1, 2, 2]},
    "uneven intervals": lambda m: {"horizon": [1, 1, 1.5, 2, 4]},
    "one interval": lambda m: {"horizon": 1},
    "Riccati": lambda m: {"horizon": 70},
    "no shift": lambda m: {"strategy": nmpc.RealTimeIteration(shift=False)},
    "no safeguards": lambda m: {"strategy": nmpc.RealTimeIteration(safeguards=False)},
    "Legendre": lambda m: {"transcription": nmpc.Collocation(scheme="legendre", points=2, elements=2)},
    "implicit Euler": lambda m: {"transcription": nmpc.Collocation(points=1, elements=3)},
    "terminal weights": lambda m: {"terminal": pd.DataFrame([[9, 1], [1, 2]], ["lower", "b"], ["lower", "b"])},
    "terminal bounds": lambda m: {
        "more": [nmpc.Bound("lower", upper=1.7, at_end=True), nmpc.Bound("stock", upper=4.6, at_end=True, soft=0.3)]
    },
    "a zone and no setpoints": lambda m: {
        "cost": nmpc.Tracking(move_weights={"a": 0.1, "b": 1}),
        "more": [nmpc.Bound("lower", lower=2, upper=2.2, quadratic=1.0)],
    },
    "a shared supply": lambda m: {"more": [nmpc.PathConstraint(m.a[0] * (1 + m.b[0]) + m.demand[0] <= 1.25)]},
    "a supply through an algebraic": lambda m: {"more": [nmpc.Bound("power", upper=0.62)]},
    "a limit with a disturbance": lambda m: {"more": [nmpc.PathConstraint(m.lower[0] + m.demand[0] <= 1.9)]},
}
DELAYS = {
    "whole samples": {"a": 2, "b": 2},
    "parts of samples": {"a": 1.4, "b": 1.4},
    "on one input": {"a": 2},
    "all different": {"a": 0.6, "b": 2.25, "demand": 1.7},
    "on the sensors": {"stock": 2, "between": 0.5, "a": 1, "b": 1},
}


def through_changes(twins, samples=8):
    found = twins.agree(samples)
    (twins.unknown if twins.estimator and "demand" in twins.estimate.state else twins.known)["demand"] = 0.25
    found += twins.agree(samples)
    if "lower" in twins.controller.setpoints:
        twins.setpoint("lower", 1.2)
    return found + twins.agree(samples)


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option(name, tmp_path):
    controller = tanks_controller(tanks_system(m := tanks()), **OPTIONS[name](m))
    samples = through_changes(Twins(Library(controller, tmp_path), controller))
    assert np.abs(np.diff(column(samples, "a"), prepend=0.5)).max() > 0.1
    assert column(samples, "upper").max() < 1.65 and sum(bool(sample.status) for sample in samples) <= 3


@pytest.mark.parametrize("name", DELAYS)
@pytest.mark.parametrize("filtered", ["known state", "EKF", "EKF of the demand"])
def test_dead_times(name, filtered, tmp_path):
    system = tanks_system(**DELAYS[name])
    estimator = None if filtered == "known state" else tanks_filter(system, **ESTIMATED if "demand" in filtered else {})
    controller = tanks_controller(system, [nmpc.Bound("upper", upper=1.5, soft=20.0)])
    samples = through_changes(Twins(Library(controller, tmp_path, estimator), controller, estimator))
    assert column(samples, "upper").max() == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize(("tables", "timed", "delay"), [(True, False, 0), (False, True, 0), (True, True, 1.5)])
def test_tables_and_explicit_time(tables, timed, delay, tmp_path):
    system = tanks_system(tanks(tables, timed), a=delay, b=delay)
    controller = tanks_controller(system, [nmpc.Bound("upper", upper=1.5, soft=20.0)])
    estimator = tanks_filter(system, **ESTIMATED)
    samples = through_changes(Twins(Library(controller, tmp_path, estimator), controller, estimator))
    assert column(samples, "upper").max() == pytest.approx(1.5, abs=0.02)


def test_pivots_that_go_bad_are_replaced_and_singular_equations_get_pythons_fallback(tmp_path):
    """The disturbance swaps the two algebraics between their equations; halfway, those are dependent."""
    m = skeleton()
    m.d, m.y, m.z = (pyo.Var(m.t, initialize=1.0) for _ in range(3))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.y[t] ** 3 - m.z[t] / 4)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.d[t] * m.y[t] + (1 - m.d[t]) * m.z[t] == m.x[t])
    m.other = pyo.Constraint(m.t, rule=lambda m, t: (1 - m.d[t]) * m.y[t] + m.d[t] * m.z[t] == m.x[t])
    cost = nmpc.Tracking(setpoints={"x": 0.7}, move_weights={"u": 0.1})
    system = nmpc.System(m, inputs=[m.u], disturbances=[m.d])
    controller = nmpc.Controller(system, sample_time=0.2, horizon=9, cost=cost, strategy=nmpc.RealTimeIteration())
    twins = Twins(library := Library(controller, tmp_path), controller)
    twins.agree(3)
    twins.known["d"] = 0.0
    assert twins.c.set_disturbance(0, 0.0) == 0
    twins.controller.update(disturbances=twins.known)
    twins.plants = [nmpc.Simulator(system, sample_time=0.2, state={"x": 0.9, "d": 0.0}) for _ in twins.plants]
    assert twins.c_plant.set_disturbance(0, 0.0) == twins.c_plant.set_state(np.array([0.9])) == 0
    twins.agree(5)
    assert twins.c.set_disturbance(0, 0.5) == 0
    move, (status, inputs) = twins.controller.step([0.7], disturbances={"d": 0.5}), library.move(twins.c, {"x": 0.7})
    assert (status, twins.c.fallback(), move.fallback) == (library.SINGULAR, library.FALLBACK_PLAN, "plan")
    assert library.distance(inputs, move) < AGREEMENT


def test_offsets(tmp_path):
    system = nmpc.with_offsets(tanks_system(), {"stock": 0.01, "a": 0.01})
    controller = tanks_controller(system, constraints=[nmpc.Bound("upper", upper=1.5, soft=20.0)])
    estimator = tanks_filter(system)
    twins = Twins(Library(controller, tmp_path, estimator), controller, estimator)
    twins.unknown["a.offset"] = 0.04
    twins.agree(20)
    assert twins.estimate.state["a.offset"] == pytest.approx(0.04, abs=0.02)


def test_a_running_filter_on_a_system_of_its_own_goes_on_with_its_next_sample(tmp_path):
    (m := tanks(timed=True)).demand.fix()
    controller = tanks_controller(nmpc.System(m, inputs=["b", "a"]))
    estimator = tanks_filter(tanks_system(m), **ESTIMATED)
    for inputs in (None, [0.6, 0.2], [0.7, 0.1]):
        estimator.step({"stock": 3.02, "between": np.nan}, inputs)
    controller.reset(time=3)
    library = Library(controller, tmp_path, estimator)
    ekf, (estimate, deviations) = library.ekf(), np.zeros((2, library.ESTIMATES))
    for inputs in (None, {"b": 0.3, "a": 0.4}):
        assert inputs is None or ekf.predict(np.array([*inputs.values()])) == 0
        expected = estimator.step(readings := np.array([3.1, 0.55]), inputs)
        assert (ekf.correct(readings), expected.status) == (0, "ok")
        ekf.estimate(estimate, deviations)
        np.testing.assert_allclose([estimate, deviations], [expected.state, expected.std], rtol=1e-6)


@pytest.mark.parametrize("prepared", [False, True], ids=["after a move", "prepared"])
@pytest.mark.parametrize("delays", [{}, DELAYS["all different"]], ids=["at once", "late"])
def test_a_running_controller_goes_on_from_its_checkpoint(prepared, delays, tmp_path):
    system = tanks_system(tanks(timed=True), **delays)
    controller = tanks_controller(system, [nmpc.Bound("upper", upper=1.5, soft=20.0)])
    plant = nmpc.Simulator(system, sample_time=1)
    for _ in range(4):
        controller.prepare()
        plant.step(controller.feedback(plant.state).u)
    controller.save(tmp_path / "controller.npz")
    controller = nmpc.load(tmp_path / "controller.npz")
    controller.update(setpoints={"lower": 1.8}, move_weights={"a": 0.2})
    if prepared:
        controller.prepare()
    twins = Twins(Library(controller, tmp_path), controller, plant=plant)
    assert twins.c.time() == 4
    through_changes(twins, 4)


def test_a_reset_forgets_that_a_saddle_point_was_left(tmp_path):
    m = first_order(lambda m, t: m.u[t] ** 2 - m.x[t])
    controller = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]),
        sample_time=0.2,
        horizon=6,
        cost=nmpc.Tracking(setpoints={"x": 1}, move_weights={"u": 0.01}),
        constraints=[nmpc.Bound("u", lower=0, upper=0.4)],
        strategy=nmpc.RealTimeIteration(),
    )
    library = Library(controller, tmp_path)
    c = library.controller()
    for _ in range(3):
        assert c.reset(np.zeros(1), 0.0) == 0
        assert library.move(c, {"x": 0.0}) == (0, pytest.approx([0.4]))
