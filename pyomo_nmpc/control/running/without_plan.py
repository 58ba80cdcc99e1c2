"""What controllers without a plan share: a clock, the present values of all variables, and their kind of move."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Flags, Floats, indices
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.formulation.limits.couplings import Couplings, InputDependence
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.inputs import InputLimits
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.control.running.state_reader import StateReader
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import SolveError, listing
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.timing.lines import Lines
from pyomo_nmpc.model.timing.schedules import ModelSchedule
from pyomo_nmpc.model.vocabulary import Values
from pyomo_nmpc.status import Status


class _Missing(SolveError):
    """A value that was given is no number."""


def code_of(error: SolveError) -> Status:
    """For an error of `Present.at`."""
    return Status.NOT_A_NUMBER if isinstance(error, _Missing) else Status.NO_SOLUTION


class Present:
    """The model's point at the latest state. Inputs, disturbances and parameters persist in it."""

    def __init__(self, core: Core, lines: Lines) -> None:
        self._core = core
        self._read = StateReader(core, lines)
        dae = core.dae
        self._following = {
            dae.position[name]: ModelSchedule(dae, name) for name in dae.schedules if name not in dae.inputs
        }
        self.point = core.dae.nominal.copy()
        self.lost: list[str] = []  # the disturbances that were given as NaN for this sample

    @property
    def inputs(self) -> Floats:
        """A view, to read and write."""
        return self.point[self._core.dae.layout.inputs]

    def reset(self, inputs: Values | None) -> None:
        dae = self._core.dae
        point = self._core.dae.nominal.copy()
        self._core.vocabulary.assign(point, inputs, "inputs", dae.layout.inputs)
        self.inputs[:] = point[dae.layout.inputs]
        self.lost = []

    def set(self, disturbances: Values | None) -> None:
        """One that is NaN keeps its last value, and is `lost`."""
        dae = self._core.dae
        given = self._core.vocabulary.ordered(checks.with_nan(disturbances), "disturbances", dae.disturbances)
        values = {name: checks.reading(value, f"In disturbances: '{name}'") for name, value in given.items()}
        good = {dae.position[name]: value for name, value in values.items() if math.isfinite(value)}
        self.point = self.point.copy()
        self.point[list(good)] = list(good.values())
        self._following = {place: schedule for place, schedule in self._following.items() if place not in good}
        self.lost = [name for name in {**dict.fromkeys(self.lost), **values} if dae.position[name] not in good]

    def move_to(self, point: Floats, time: float) -> None:
        """Set the clock of a point, and what follows the model's schedules."""
        point[self._core.dae.layout.clock] = time
        for place, schedule in self._following.items():
            point[place] = schedule(time)

    def at(self, state: Values, time: float) -> pd.Series:
        """All variables and outputs. After a `SolveError`, as for a state that is NaN, nothing has changed."""
        dae = self._core.dae
        point = self.point.copy()
        states, exogenous, _ = self._read(state)
        point[dae.layout.states] = states
        self.move_to(point, time)
        for i, value in exogenous:
            point[dae.layout.exogenous.start + i] = value
        if lost := dict.fromkeys([*(dae.names[i] for i in np.flatnonzero(~np.isfinite(point))), *self.lost]):
            raise _Missing(f"not a finite number: {listing(lost)}")
        self.point = dae.consistent(point)
        return pd.Series(dae.report(self.point), list(dae.reported))


class ControllerWithoutPlan(Copyable):
    """The clock and the inputs of a `PI` or a `Recipe`."""

    __slots__ = ("_clock", "_core", "_inputs", "_limits", "_lines", "_present", "_sample_time", "_samples", "_system")

    def __init__(self, system: System, sample_time: float) -> None:
        self._core = core = core_of(system)
        self._system = system
        self._sample_time = checks.positive(sample_time, "sample_time")
        self._lines = Lines(core, self._sample_time)
        self._present = Present(core, self._lines)

    def _set_limits(self, constraints: Iterable[Constraint]) -> None:
        dae = self._core.dae
        self._limits = limits = Limits(self._core, constraints)
        couplings = Couplings(dae, InputDependence(dae, indices([])), limits.all, delayed=bool(self._lines.given))
        self._inputs = InputLimits(dae, limits, couplings, self._sample_time)
        sides = {key: limits.steady_sides(limit) for key, limit in limits.all.items()}
        self._inputs.set(np.array(limits.variable_bounds()), sides, {})

    @property
    def system(self) -> System:
        """The model."""
        return self._system

    @property
    def sample_time(self) -> float:
        """The time between moves."""
        return self._sample_time

    @property
    def time(self) -> float:
        """The time of the next move."""
        return self._clock + self._samples * self._sample_time

    def _restart(self, inputs: Values | None, time: float | None) -> None:
        clock = self._core.dae.start_time if time is None else checks.number(time, "time")
        self._present.reset(inputs)
        self._clock = clock
        self._samples = 0

    def _next_sample(self) -> None:
        self._samples += 1
        self._present.lost = []

    def _move(self, wanted: Floats, fixed: Flags) -> tuple[Move, list[str]]:
        """It has passed the last check, and is in force. Inputs that are `fixed` move only if nothing else will do."""
        present = self._present
        present.move_to(present.point, self.time)
        outside = present.point[self._core.dae.layout.inputs.stop :]
        arguments = wanted, present.inputs, outside, 0 * self._inputs.dwell
        inputs, conflicts = self._inputs.check(*arguments, fixed)
        if conflicts:
            inputs, conflicts = self._inputs.check(*arguments)
        present.inputs[:] = inputs
        return Move(self._core.dae, self.time, inputs, None), conflicts


def present_of(controller: ControllerWithoutPlan) -> Present:
    return controller._present  # noqa: SLF001
