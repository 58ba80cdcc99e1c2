"""Every way of saying "no value" fails one sample, and nothing else."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from tests.plants import linear

MISSING = [
    *(math.nan, -math.inf, np.float32("nan"), np.float16("inf"), np.array(np.nan), Decimal("NaN"), Decimal("sNaN")),
    *(None, pd.NA, pd.NaT, np.ma.masked, np.ma.array(1.0, mask=True), np.array(None), 10**400),
]
pytestmark = pytest.mark.filterwarnings("error")


def containers(name):
    """All kinds of values of one variable, by name and by position."""
    for value in MISSING:
        yield {name: value}
        yield pd.Series({name: value}, dtype=object)
        yield [value]
    yield from (pd.Series([None], [name], dtype=kind) for kind in ("Float64", "Int64", "float32"))
    yield from (np.ma.array([1.0], mask=True), np.array([np.nan], dtype=np.float16), np.array([pd.NA]))
    yield pd.array([None], dtype="Float64")


def previews():
    for value in MISSING:
        yield from ([5.0, value, 6.0], {0: 5.0, 1e6: value}, lambda t, value=value: value)
    yield from (np.ma.array([5.0, 6.0], mask=[0, 1]), pd.Series([5, None], dtype="Float64"))
    yield from (np.array([5, np.nan], dtype=np.float32), pd.array([5, None], dtype="Int64"))


@pytest.fixture(scope="module")
def system():
    return linear([[-1]], [[1]], E=[[1]])


def optimal(system, **options):
    cost = nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 0.1})
    return nmpc.Controller(system, sample_time=1, horizon=3, cost=cost, strategy=nmpc.SQP(), **options)


def pi(system):
    return nmpc.PI(system, sample_time=1, pairings=[nmpc.Pairing("x", "u", setpoint=1.0, gain=1, integral_time=2)])


def recipe(system):
    return nmpc.Recipe(system, sample_time=1, phases=[nmpc.Phase("run", controller=optimal(system))])


def assert_fails(move, name):
    assert not move.ok
    assert move.status.endswith(f"not a finite number: {name}")
    assert np.isfinite(move.u).all()


@pytest.mark.parametrize("kind", [optimal, pi, recipe])
def test_in_a_state_or_a_disturbance(system, kind):
    controller = kind(system)
    for state, disturbances in zip(containers("x[0]"), containers("d[0]"), strict=True):
        assert_fails(controller.step(state), "x[0]")
        assert controller.step([0.5]).ok
        controller.update(disturbances=disturbances)
        assert_fails(controller.step([0.5]), "d[0]")
        assert controller.step([0.5]).ok


def test_in_a_preview_or_an_applied_input(system):
    controller, twin = optimal(system), optimal(system)
    expected = twin.step([0.5], disturbances=[0.25]).u
    for preview in previews():
        controller.reset()
        controller.update(disturbances=[0.25])
        assert_fails(move := controller.step([0.5], disturbances={"d": preview}), "d[0]")
        assert (move.fallback, move.u[0]) == ("hold", 0)
        assert controller.step([0.5], disturbances=[0.25] if callable(preview) else None).u == pytest.approx(expected)
    for inputs in containers("u[0]"):
        controller.applied(inputs)
    assert controller.step([math.nan]).fallback == "plan"


def test_a_good_value_later_in_the_sample_mends_it(system):
    controller = optimal(system)
    controller.prepare(disturbances=[math.nan])
    controller.update(disturbances=[0.5])
    assert controller.feedback([0.5]).ok
    controller.prepare({"x": 0.5, "d": None})
    assert controller.feedback({"x": 0.5, "d": 0.5}).ok


@pytest.mark.parametrize("kind", [optimal, pi])
@pytest.mark.parametrize("fault", [lambda: math.nan, lambda: 1 / 0])
def test_a_function_that_fails_for_a_while(system, kind, fault):
    controller, broken = kind(system), []
    controller.update(setpoints={"x": lambda t: fault() if broken else 2.0})
    assert controller.step([0.5]).ok
    broken.append(True)
    move = controller.step([0.5])
    assert move.status.startswith("not a finite number: the setpoint of x[0]")
    assert controller.setpoints.tolist() == [2]
    broken.clear()
    assert controller.step([0.5]).ok
    assert controller.time == 3


def test_a_function_that_fails_from_the_start_is_an_error(system):
    with pytest.raises(nmpc.DataError, match=r"setpoint of x\[0\] \(its function failed: ValueError"):
        nmpc.Controller(
            system, sample_time=1, horizon=3, cost=nmpc.Tracking(setpoints={"x": lambda t: math.sqrt(2 - t)})
        )
