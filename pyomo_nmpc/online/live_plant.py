"""A loop's plant and scenario, for a controller that is outside the process and keeps its own time."""

import math

import numpy as np

from pyomo_nmpc.control.controller import Controller, problem_of
from pyomo_nmpc.loop.closed_loop import ClosedLoop, surroundings_of
from pyomo_nmpc.loop.simulator import Simulator

TICKS = 5  # per sample, so that a move takes effect soon, whenever it is written


class LivePlant:
    """Sensors show their noise, bias and gaps at every tick. Their periods and delays are not simulated."""

    def __init__(self, loop: ClosedLoop) -> None:
        system = loop.plant.system
        scenario = loop.scenario
        values = loop.plant.values
        self.sample_time = loop.plant.sample_time
        self.moved = loop.controller.system.inputs
        self._plant = Simulator(system, sample_time=self.sample_time / TICKS, state=values)
        channels, known, self._exogenous, self._targets, self._sensors, upsets = surroundings_of(loop)
        self.sensors = [name for name in dict.fromkeys([*channels, *known]) if name not in system.inputs]
        self.inputs: dict[str, float] = values[list(system.inputs)].to_dict()
        controller = loop.controller
        optimized = isinstance(controller, Controller) and problem_of(controller).objective.source is not None
        tracked = {} if optimized else controller.setpoints
        self.setpoints: dict[str, float] = dict(tracked.items())
        self._random = np.random.default_rng(scenario.seed)
        self._upsets = upsets / math.sqrt(TICKS)

    def observe(self) -> dict[str, float]:
        """Nodes' new values. A setpoint is among them only when its schedule changes, so an operator's stays."""
        exogenous = self._exogenous.by_name(self._plant.time)
        true = self._plant.values.to_dict() | exogenous
        error = self._sensors.errors(self._random, self._plant.time)
        shown = {name: true[name] + error.get(name, 0.0) for name in self.sensors}
        shown |= {f"{name}.true": true[name] for name in self.sensors} | {"Plant.time": float(self._plant.time)}
        targets = self._targets.by_name(self._plant.time)
        changed = {name: value for name, value in targets.items() if value != self.setpoints[name]}
        self.setpoints |= changed
        return shown | {f"{name}.setpoint": value for name, value in changed.items()}

    def advance(self, inputs: dict[str, float]) -> None:
        plant = self._plant
        exogenous = self._exogenous.by_name(self._plant.time)
        self.inputs |= inputs
        disturbances = {name: exogenous.pop(name) for name in plant.system.disturbances}
        plant.step(self.inputs, disturbances, parameters=exogenous)
        if self._upsets.any():
            plant.update(
                plant.state.iloc[: self._upsets.size] + self._upsets * self._random.standard_normal(self._upsets.size)
            )
