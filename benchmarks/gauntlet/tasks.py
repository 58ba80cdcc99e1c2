"""The tasks, with their seeded starts and noise."""

import zlib
from typing import NamedTuple

import numpy as np

from benchmarks.gauntlet.plant import Numbers, Plant

TASKS = ("steps", "unreachable", "broken")  # with an exact model
MISMATCH = "mismatch"
ALL_TASKS = (*TASKS, MISMATCH)

# Shares of a variable's size.
SENSOR_NOISE = 0.002
PROCESS_NOISE = 0.002  # that the estimators assume, per sample
START_SPREAD = 0.02  # the most that a start is off the prior, and the prior's standard deviation


class Task(NamedTuple):
    """What rivals share."""

    prior: Numbers
    start: Numbers
    setpoints: list[Numbers]  # for each sample
    noise: list[Numbers]  # likewise
    arrivals: list[int]  # the samples at whose end the setpoints must be met


def draw(plant: Plant, task: str, seed: int) -> Task:
    """A state that starts on a bound, as in an empty tank, does so exactly."""
    random = np.random.default_rng([seed, zlib.crc32(" ".join([task, *plant.states, *plant.inputs]).encode())])
    prior = plant.nominal(plant.states) | (plant.broken if task == "broken" else {})
    start = {}
    for name, value in prior.items():
        bounds, offset = plant.bounds(name), START_SPREAD * plant.sizes[name] * random.uniform(-1, 1)
        start[name] = float(value if value in bounds else np.clip(value + offset, *bounds))
    columns = {"steps": [0, 1], "unreachable": [2], "broken": [0], MISMATCH: [0, 1]}[task]
    hold = plant.hold * (2 if task == MISMATCH else 1)  # the offsets must be learnt first
    setpoints = [{name: row[i] for name, row in plant.setpoints.items()} for i in columns for _ in range(hold)]
    noise = [{name: SENSOR_NOISE * plant.sizes[name] * random.normal() for name in plant.sensors} for _ in setpoints]
    arrivals = [] if task == "unreachable" else list(range(hold - 1, len(setpoints), hold))
    return Task(prior, start, setpoints, noise, arrivals)
