"""Runs, and the figures by which they are judged."""

import contextlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from time import process_time
from typing import NamedTuple

import numpy as np
from scipy.integrate import simpson

import pyomo_nmpc as nmpc
from benchmarks.gauntlet import loop, mismatch
from benchmarks.gauntlet.plant import LOOKS, Plant, Runaway
from benchmarks.gauntlet.plants import PLANTS
from benchmarks.gauntlet.tasks import MISMATCH, Task, draw


class Case(NamedTuple):
    plant: str
    task: str
    estimator: str
    strategy: str
    seed: int = 0


@dataclass(frozen=True)
class Run:
    """Figures in sizes and samples, so that they mean the same for all plants."""

    case: Case
    samples: int
    not_ok: int = 0
    trouble: str = ""  # the last status that was not ok
    error: str = ""  # the exception that ended it
    raised: bool = False  # by the package, and not by the true plant
    inputs_kept: bool = True
    cost: float = 0.0  # an error of one size in each tracked variable, for one sample, costs 1
    excess: Sequence[float] = ()  # over the limit, at each look
    distance: float = 0.0  # the greatest from a setpoint that should have been met
    seconds: float = 0.0  # of CPU
    unforeseen: float = 0.0  # with a wrong model, its greatest error in the limited variable over one sample
    settled_excess: float = 0.0  # and the greatest over the limit when a setpoint's time is over
    doubted: int = 0  # samples whose estimate names a fault of a sensor, which leaves it ok


def quiet() -> None:
    """The statuses are in the results."""
    logging.getLogger("pyomo_nmpc").setLevel(logging.ERROR)


@cache
def _read(name: str) -> tuple[Plant, nmpc.System]:
    plant = PLANTS[name]()
    return plant, loop.system_for(plant)


@cache
def _read_wrong(name: str, seed: int) -> tuple[Plant, nmpc.System, nmpc.System]:
    """With the wrong model, and that with its offsets."""
    plant = mismatch.mismatched(PLANTS[name], seed)
    wrong = loop.system_for(plant)
    return plant, wrong, nmpc.with_offsets(wrong, mismatch.offsets(plant))


def play(case: Case) -> tuple[Run, list[loop.Sample]]:
    """One run, with a controller and an estimator of its own, so that it does not depend on the runs before it."""
    start = process_time()
    record = []
    try:
        if case.task == MISMATCH:
            plant, wrong, system = _read_wrong(case.plant, case.seed)
        else:
            plant, system = _read(case.plant)
        task = draw(plant, case.task, case.seed)
        controller = loop.controller_for(plant, system, case.strategy)
        estimator = loop.estimator_for(plant, system, case.estimator, task.prior)
        for sample in loop.samples(plant, task, controller, estimator):
            record.append(sample)
        figures = measure(plant, task, record)
        if case.task == MISMATCH:
            figures |= measure_as_known(plant, task, record) | {"unforeseen": unforeseen(plant, wrong, record)}
            figures["doubted"] = sum(len(sample.estimate.faults) > 0 for sample in record)
    except Exception as error:
        figures = {"error": f"{type(error).__name__} in sample {len(record)}: {error}"}
        figures["raised"] = not isinstance(error, Runaway)
    troubles = ["; ".join(sample.troubles) for sample in record if sample.troubles]
    last = troubles[-1] if troubles else ""
    return Run(case, len(record), len(troubles), last, seconds=process_time() - start, **figures), record


def measure(plant: Plant, task: Task, record: list[loop.Sample]) -> dict:
    """The fields of a `Run` that come from the true plant."""

    def true(name: str) -> np.ndarray:
        return np.array([[values[name] for values in sample.path] for sample in record])

    error_weights, move_weights = loop.weights(plant)
    errors = {name: true(name) - np.array([[now[name]] for now in task.setpoints]) for name in plant.setpoints}
    inputs = {name: [first, *true(name)[:, 0]] for name, first in plant.nominal(plant.inputs).items()}
    cost = sum(w * simpson(errors[name] ** 2, dx=plant.sample_time / LOOKS).sum() for name, w in error_weights.items())
    cost += sum(w * (np.diff(inputs[name]) ** 2).sum() for name, w in move_weights.items())
    unit = plant.sample_time * sum(w * plant.sizes[name] ** 2 for name, w in error_weights.items())
    excess = plant.limit.excess(true(plant.limit.name)[:, 1:].ravel()) / plant.sizes[plant.limit.name]
    distances = [abs(errors[name][k, -1]) / plant.sizes[name] for name in errors for k in task.arrivals]
    return {
        "inputs_kept": all(plant.bounds(n)[0] <= u <= plant.bounds(n)[1] for n in inputs for u in inputs[n]),
        "cost": float(cost / unit),
        "excess": excess.round(6).tolist(),
        "distance": float(max(distances, default=0.0)),
    }


def measure_as_known(plant: Plant, task: Task, record: list[loop.Sample]) -> dict:
    """With a wrong model, nothing can tell the loop the true value of what no sensor shows. Its estimate counts."""

    def known(name: str) -> np.ndarray:
        """[sample, look]"""
        if name in plant.sensors:
            return np.array([[values[name] for values in sample.path[1:]] for sample in record])
        return np.array([[sample.estimate.values[name]] * LOOKS for sample in record])

    excess = plant.limit.excess(known(plant.limit.name)) / plant.sizes[plant.limit.name]
    distances = [
        abs(known(name)[k, -1] - task.setpoints[k][name]) / plant.sizes[name]
        for name in plant.setpoints
        for k in task.arrivals
    ]
    return {
        "excess": excess.ravel().round(6).tolist(),
        "settled_excess": float(excess[task.arrivals, -1].max()),
        "distance": float(max(distances)),
    }


def unforeseen(plant: Plant, wrong: nmpc.System, record: list[loop.Sample]) -> float:
    """The model's greatest error in the limited variable, one sample after a true state. No feedback can prevent it."""
    name = plant.limit.name
    simulator = nmpc.Simulator(wrong, sample_time=plant.sample_time, tolerance=1e-6)
    errors = []
    for sample in record:
        with contextlib.suppress(nmpc.SolveError):  # a sample that the model cannot follow earns no allowance
            simulator.update({state: sample.path[0][state] for state in plant.states})
            errors.append(abs(simulator.step(sample.inputs)[name] - sample.path[-1][name]))
    return float(max(errors, default=0.0) / plant.sizes[name])


def cases(
    plants: Iterable[str], tasks: Iterable[str], estimators: Iterable[str], strategies: Iterable[str], seed: int = 0
) -> list[Case]:
    """All combinations, but that offsets need an estimator."""
    found = [Case(*choice, seed) for choice in product(plants, tasks, estimators, strategies)]
    return [case for case in found if (case.task, case.estimator) != (MISMATCH, loop.STATE_FEEDBACK)]


def cross(
    plant: str, tasks: Iterable[str], estimators: Iterable[str], strategies: Iterable[str], seed: int = 0
) -> list[Run]:
    """All combinations for one plant."""
    return [play(case)[0] for case in cases([plant], tasks, estimators, strategies, seed)]
