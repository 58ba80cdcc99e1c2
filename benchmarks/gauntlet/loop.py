"""The closed loop, as a user writes it: public names, default options, and two phases in each sample."""

from collections.abc import Iterator
from typing import NamedTuple

import mhe
import pyomo_nmpc as nmpc
from benchmarks.gauntlet.plant import Numbers, Plant
from benchmarks.gauntlet.tasks import PROCESS_NOISE, SENSOR_NOISE, START_SPREAD, Task

STRATEGIES = {"full": nmpc.FullSolve, "sqp": nmpc.SQP, "rti": nmpc.RealTimeIteration, "advanced": nmpc.AdvancedStep}
ESTIMATORS = {"ekf": mhe.EKF, "ukf": mhe.UKF, "mhe": mhe.MHE}
STATE_FEEDBACK = "none"
WINDOW = 5  # of the MHE, in samples

Estimator = mhe.EKF | mhe.UKF | mhe.MHE


class Sample(NamedTuple):
    inputs: Numbers
    believed: Numbers  # the state that the controller got
    path: list[Numbers]  # the true values through the sample
    troubles: list[str]  # the statuses that were not ok
    estimate: nmpc.Estimate | None = None


def weights(plant: Plant) -> tuple[Numbers, Numbers]:
    """Of errors and of moves. The first tracked variable has the weight 1, so the cost is in the plant's own units."""
    unit = plant.sizes[next(iter(plant.setpoints))] ** 2
    ranges = {name: plant.bounds(name)[1] - plant.bounds(name)[0] for name in plant.inputs}
    return (
        {name: unit / plant.sizes[name] ** 2 for name in plant.setpoints},
        {name: plant.effort * unit * plant.sample_time / width**2 for name, width in ranges.items()},
    )


def system_for(plant: Plant) -> nmpc.System:
    high_index = len(plant.differential) > len(plant.states)
    return nmpc.System(plant.model, inputs=plant.inputs, states=plant.states if high_index else ())


def controller_for(plant: Plant, system: nmpc.System, strategy: str) -> nmpc.Controller:
    errors, moves = weights(plant)
    setpoints, (name, sense, value) = {name: row[0] for name, row in plant.setpoints.items()}, plant.limit
    return nmpc.Controller(
        system,
        sample_time=plant.sample_time,
        horizon=plant.horizon,
        cost=nmpc.Tracking(setpoints=setpoints, weights=errors, move_weights=moves),
        constraints=[nmpc.Bound(name, upper=value) if sense == "<=" else nmpc.Bound(name, lower=value)],
        strategy=STRATEGIES[strategy](),
    )


def estimator_for(plant: Plant, system: nmpc.System, estimator: str, prior: Numbers) -> Estimator | None:
    if estimator == STATE_FEEDBACK:
        return None
    return ESTIMATORS[estimator](
        system,
        sample_time=plant.sample_time,
        measurements={name: SENSOR_NOISE * plant.sizes[name] for name in plant.sensors},
        process_noise={name: PROCESS_NOISE * plant.sizes[name] for name in plant.states},
        initial=prior,
        initial_std={name: START_SPREAD * plant.sizes[name] for name in plant.states},
        **({"horizon": WINDOW} if estimator == "mhe" else {}),
    )


def samples(plant: Plant, task: Task, controller: nmpc.Controller, estimator: Estimator | None) -> Iterator[Sample]:
    state, inputs = task.start, plant.nominal(plant.inputs)
    for k, (setpoints, noise) in enumerate(zip(task.setpoints, task.noise, strict=True)):
        time = k * plant.sample_time
        believed = state
        troubles = []
        estimate = None
        controller.prepare(None if k else task.prior, setpoints)
        if estimator is not None:
            estimator.prepare(inputs if k else None)
            true = plant.values(time, state, inputs)
            estimate = estimator.feedback({name: true[name] + error for name, error in noise.items()})
            believed = estimate.state.to_dict()
            troubles += [] if estimate.ok else [f"estimate: {estimate.status}"]
        move = controller.feedback(believed)
        troubles += [] if move.ok else [f"move ({move.fallback}): {move.status}"]
        inputs = dict(zip(controller.system.inputs, move.u.tolist(), strict=True))
        path = plant.advance(time, state, inputs)
        state = {name: path[-1][name] for name in plant.states}
        yield Sample(inputs, believed, path, troubles, estimate)
