"""The task with wrong parameters: its models, its offsets, its figures and its verdict."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from benchmarks.gauntlet import __main__ as command
from benchmarks.gauntlet import mismatch
from benchmarks.gauntlet.loop import Sample, system_for
from benchmarks.gauntlet.plant import LOOKS
from benchmarks.gauntlet.plants import PLANTS
from benchmarks.gauntlet.runs import cases, cross, measure_as_known, unforeseen
from benchmarks.gauntlet.tasks import MISMATCH, Task
from benchmarks.gauntlet.verdict import judge
from tests.gauntlet.test_verdict import passes, run


def equations(plant):
    return [str(equation[0].expr) for equation in plant.model.component_objects(pyo.Constraint)]


@pytest.mark.parametrize("name", PLANTS)
def test_each_model_is_wrong_while_its_true_plant_is_the_same(name):
    exact = PLANTS[name]()
    wrong = mismatch.mismatched(PLANTS[name], 0)
    point = 0.0, exact.nominal(exact.states) | exact.broken, exact.nominal(exact.inputs)
    assert equations(wrong) != equations(exact)
    assert wrong.values(*point) == exact.values(*point)
    assert (wrong.setpoints, wrong.limit, wrong.sizes) == (exact.setpoints, exact.limit, exact.sizes)
    assert len(mismatch.offsets(wrong)) == len(exact.sensors)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("kettle", [1.5, 60, 1.3e9]),  # and not the 8000 in the exponential, nor the 1 of `1 - x`
        ("furnace", [1e-9, 0.01, 2, 400]),  # and neither the fourth power nor the ambient 300
        ("battery", [0.02, 0.85, 200, 7200]),  # within a branch too, and not the output's
    ],
)
def test_the_parameters_are_the_coefficients_and_are_a_tenth_off(name, parameters):
    values = mismatch.wrong_values(PLANTS[name], 0)
    assert list(values) == parameters
    assert [abs(wrong / true - 1) for true, wrong in values.items()] == pytest.approx([0.1] * len(parameters))


def test_a_seed_fixes_the_signs():
    first, again, other = (mismatch.wrong_values(PLANTS["buffered"], seed) for seed in (0, 0, 1))
    assert first == again != other


def test_what_leaves_one_balance_of_the_model_enters_the_other():
    plant = mismatch.mismatched(PLANTS["furnace"], 0)
    wrong = mismatch.wrong_values(PLANTS["furnace"], 0)
    assert all(f"{wrong[1e-9]}*" in equation for equation in equations(plant))


def test_an_integrator_has_no_offset_on_its_sensor():
    assert mismatch.offsets(PLANTS["sphere"]()) == pytest.approx({"pump": 0.009})
    assert list(mismatch.offsets(PLANTS["cart_pole"]())) == ["force", "angle"]


def test_a_variable_counts_as_it_is_if_it_has_a_sensor_and_else_as_it_is_estimated():
    plant = PLANTS["wind_turbine"]()  # the generator has a sensor, a size of 30 and a limit of 135
    path = [{"rotor": 9.0, "generator": 138 - 3 * look / LOOKS} for look in range(LOOKS + 1)]
    values = pd.Series({"rotor": 1.23, "generator": 0.0})
    sample = Sample({}, {}, path, [], nmpc.Estimate(values[:1], root=np.eye(1), values=values))
    figures = measure_as_known(plant, Task({}, {}, [{"rotor": 1.2}], [{}], [0]), [sample])
    assert (figures["distance"], figures["settled_excess"]) == pytest.approx((0.1, 0))
    assert max(figures["excess"]) == pytest.approx(0.1 * (1 - 1 / LOOKS))


def test_the_allowance_is_the_models_error_over_one_sample():
    plant = mismatch.mismatched(PLANTS["sump"], 0)
    outflow = mismatch.wrong_values(PLANTS["sump"], 0)[0.5]
    record = [Sample({"feed": 0}, {}, plant.advance(0, {"level": level}, {"feed": 0}), []) for level in (1.0, 0.5)]
    error = math.pow(1 - outflow * 0.3, 2) - math.pow(1 - 0.5 * 0.3, 2)  # by Torricelli's law, from the higher level
    assert unforeseen(plant, system_for(plant), record) == pytest.approx(abs(error), rel=1e-3)


@pytest.mark.parametrize(
    ("figures", "passed"),
    [
        ({"excess": [0.069]}, True),
        ({"excess": [0.071]}, False),
        ({"excess": [0.03], "settled_excess": 0.03}, False),
        ({"distance": 0.06}, False),
    ],
)
def test_the_limit_allows_for_the_models_error_until_the_loop_has_settled(figures, passed):
    assert passes(run("sqp", MISMATCH, unforeseen=0.05, **figures)) == [passed]


def test_offsets_need_an_estimator(capsys):
    found = cases(["sump"], ["steps", MISMATCH], ["none", "ekf"], ["sqp"])
    assert [case[1:3] for case in found] == [("steps", "none"), ("steps", "ekf"), (MISMATCH, "ekf")]
    with pytest.raises(SystemExit):
        command.main(["--tasks", MISMATCH, "--estimators", "none"])
    assert "needs an estimator" in capsys.readouterr().err


def test_a_loop_passes_and_its_offset_removes_the_error():
    """The model's inflow is a tenth off, which leaves the level 4 % off without an offset."""
    verdicts = judge(cross("sphere", [MISMATCH], ["ekf"], ["sqp", "rti"]))
    assert [verdict.cause for verdict in verdicts] == ["", ""]
    assert max(verdict.run.distance for verdict in verdicts) < 0.01
