"""The gauntlet's plants are what they claim to be. Nothing here goes through the package."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables

from benchmarks.gauntlet.plants import PLANTS
from benchmarks.gauntlet.tasks import TASKS, draw
from benchmarks.gauntlet.verdict import NEAR, TOLERANCE


def with_all_rates(plant, time, state, inputs):
    """The true values. The rates of variables that a high index ties to the states are central differences."""
    values, step = plant.values(time, state, inputs), 1e-4 * plant.sample_time
    for name in set(plant.differential) - set(plant.states):
        ahead, behind = ({x: state[x] + h * values[f"d{x}"] for x in state} for h in (step, -step))
        change = plant.values(time, ahead, inputs)[name] - plant.values(time, behind, inputs)[name]
        values[f"d{name}"] = change / (2 * step)
    return values


def relative_residual(equation):
    """The residual, as a share of what its variables contribute to it."""
    residual, scale = equation.body() - equation.ub, 0.0
    for variable in identify_variables(equation.body):
        value = variable.value
        variable.set_value(value * (1 + 1e-6), skip_validation=True)
        scale += abs(equation.body() - equation.ub - residual) / 1e-6
        variable.set_value(value, skip_validation=True)
    return abs(residual) / scale if residual else 0.0


@pytest.mark.parametrize("name", PLANTS)
def test_the_pyomo_model_and_the_truth_agree(name):
    plant, random = PLANTS[name](), np.random.default_rng(0)
    m, ends = plant.model, [draw(plant, task, 0).start for task in ("steps", "broken")]
    for time in [0, 1] * 4:
        share = random.uniform()
        state = {x: share * ends[0][x] + (1 - share) * ends[1][x] for x in plant.states}
        state = {x: value + random.uniform(0, 0.04) * plant.sizes[x] for x, value in state.items()}
        values = with_all_rates(plant, time, state, {u: random.uniform(*plant.bounds(u)) for u in plant.inputs})
        for key in values.keys() - {"t"}:
            if m.component(key).ctype is not pyo.Expression:
                m.component(key)[time].set_value(values[key], skip_validation=True)
        for output in m.component_objects(pyo.Expression):
            assert output[time]() == pytest.approx(values[output.name], rel=1e-9)
        for equation in m.component_objects(pyo.Constraint):
            assert relative_residual(equation[time]) < 1e-6, equation.name


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("task", TASKS)
def test_only_the_broken_task_starts_beyond_the_limit(name, task):
    plant = PLANTS[name]()
    values = plant.values(0, draw(plant, task, 0).start, plant.nominal(plant.inputs))
    excess = plant.limit.excess(values[plant.limit.name]) / plant.sizes[plant.limit.name]
    assert excess > 2 * TOLERANCE if task == "broken" else excess < -NEAR


@pytest.mark.parametrize("level", [1.0, 0.01])
def test_the_true_tank_drains_as_torricelli_says(level):
    plant = PLANTS["sump"]()
    levels = [values["level"] for values in plant.advance(0, {"level": level}, {"feed": 0})]
    times = np.linspace(0, plant.sample_time, len(levels))
    assert levels == pytest.approx(np.maximum(math.sqrt(level) - times / 4, 0) ** 2, abs=1e-6)


def test_a_seed_fixes_the_start_and_the_noise():
    plant = PLANTS["lorenz"]()
    first, again, other = (draw(plant, "steps", seed) for seed in (0, 0, 1))
    assert first == again
    assert first.start != other.start and first.noise != other.noise


def test_a_batch_starts_at_exactly_zero():
    assert draw(PLANTS["cascade"](), "steps", 3).start == {"upper": 0, "lower": 0}
