"""`Recipe`: the phases of a batch, one after another."""

import math
from collections.abc import Iterable
from time import perf_counter

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.controller import Controller, problem_of, samples_left
from pyomo_nmpc.control.move import Move, Timing, mark_conflicts, mark_failed
from pyomo_nmpc.control.phase import Phase, condition
from pyomo_nmpc.control.pi import PI, loops_of
from pyomo_nmpc.control.running.without_plan import ControllerWithoutPlan, code_of, present_of
from pyomo_nmpc.errors import DataError, SolveError, listing
from pyomo_nmpc.io import notebook
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import ByName, Values
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible

FINISHED = "finished"


class Recipe(ControllerWithoutPlan):
    """Runs phases in their order, each with its own controller or fixed inputs, until the last has ended.

    Conditions are tested at each sample, on the state that is given and with the inputs in force. The next phase
    makes that sample's move, unless it ends at once as well. A controller is reset to the present time and inputs
    when it takes over; one that goes on from the phase before keeps its plan and its shrinking horizon.

    It takes the place of a `Controller` in a `ClosedLoop`, which stops when the recipe has finished.

    Args:
        system: The model, which the phases' controllers share.
        sample_time: The time between moves, in the model's unit.
        phases: `Phase` objects. Only the last may go on for ever.
    """

    __slots__ = ("_conditions", "_ended", "_holds", "_phases", "_released", "_start", "_tracked")

    @interruptible
    def __init__(self, system: System, *, sample_time: float, phases: Iterable[Phase]) -> None:
        super().__init__(system, sample_time)
        self._set_limits(())
        self._phases = [phases] if isinstance(phases, Phase) else list(phases)
        if not self._phases:
            raise DataError("A Recipe needs at least one Phase.")
        for phase in self._phases:
            checks.instance(phase, Phase, "Each of phases", "a Phase")
        names = [FINISHED, *(phase.name for phase in self._phases)]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise DataError(f"The name '{twice[0]}' is taken. Each phase needs its own, other than '{FINISHED}'.")
        self._holds = [self._checked(phase) for phase in self._phases]
        self._conditions = [condition(phase, self._core) for phase in self._phases]
        self._released: tuple[Controller, list[str]] | None = None  # the inputs that a hold has taken out of service
        self.reset()

    def _checked(self, phase: Phase) -> dict[str, float]:
        """The held inputs by name. A mistake in a late phase must not wait for the batch to get there."""
        system = self._system
        controller = phase.controller
        what = f"the phase '{phase.name}'"
        hold = self._core.vocabulary.numbers(phase.hold, f"hold of {what}", system.inputs)
        for name, value in hold.items():
            lower, upper = self._limits.declared()[name]
            if not lower <= value <= upper:
                raise DataError(f"In {what}: '{name}' is held at {value:g}, outside its bounds {lower:g} to {upper:g}.")
        endless = phase.until is None and phase.duration is None and _samples_left(controller) == math.inf
        if endless and phase is not self._phases[-1]:
            raise DataError(f"The phase '{phase.name}' never ends, but another follows. Give it until= or duration=.")
        if controller is None:
            return hold
        if controller.system is not system or not math.isclose(controller.sample_time, self._sample_time):
            raise DataError(f"The controller of {what} must be built with the Recipe's System and sample time.")
        moved, signals = (
            loops_of(controller) if isinstance(controller, PI) else ([], problem_of(controller).objective.setpoints)
        )
        if both := [name for name in hold if system.inputs.index(name) in moved]:
            raise DataError(f"In {what}: {listing(both)} is held, but a loop of its PI controller moves it.")
        targets = self._core.vocabulary.ordered(phase.setpoints, f"setpoints of {what}", signals.names)
        signals.parse(targets, "The setpoint", controller.time)
        return hold

    @property
    def finished(self) -> bool:
        """Whether the last phase has ended. Further moves hold the inputs."""
        return len(self._ended) == len(self._phases)

    @property
    def phase(self) -> str:
        """The name of the phase of the latest move, or "finished"."""
        return FINISHED if self.finished else self._phases[len(self._ended)].name

    @property
    def setpoints(self) -> pd.Series:
        """The setpoints of the latest move; none before the first, or in a phase without a controller."""
        return self._tracked.copy()

    @property
    def history(self) -> pd.DataFrame:
        """The phases that have ended: their `start`, their `end`, and its `cause`: "until", "duration" or "horizon"."""
        return pd.DataFrame(self._ended, columns=["phase", "start", "end", "cause"]).set_index("phase")

    @property
    def _controller(self) -> Controller | PI | None:
        return None if self.finished else self._phases[len(self._ended)].controller

    def _repr_html_(self) -> str:
        phases = self._phases
        names = [phase.name for phase in phases]
        history = self.history.reindex(names)
        table = notebook.variables(
            "Phases",
            names,
            {},
            controller=["" if phase.controller is None else type(phase.controller).__name__ for phase in phases],
            holds=[", ".join(f"{name} = {value:g}" for name, value in hold.items()) for hold in self._holds],
            duration=[math.nan if phase.duration is None else float(phase.duration) for phase in phases],
            started=history["start"].astype(float),
            ended=history["end"].astype(float),
            ended_by=history["cause"].astype(object).fillna(""),
        )
        return notebook.view(f"Recipe at time {self.time:g}: {self.phase}", table)

    def reset(self, *, inputs: Values | None = None, time: float | None = None) -> None:
        """Go back to the first phase, for a new batch.

        Args:
            inputs: The inputs in force; by default, the nominal ones.
            time: The time of the next move; by default, the model's first time point.
        """
        self._restart(inputs, time)
        self._tracked = pd.Series(dtype=float)
        self._ended: list[tuple[str, float, float, str]] = []
        self._enter(None)

    def update(self, *, setpoints: ByName | None = None, disturbances: Values | None = None) -> None:
        """Tell the conditions and all controllers about disturbances.

        Args:
            setpoints: Must be empty, as each phase has its own.
            disturbances: Numbers, which persist. A NaN keeps the last value, and gives the next move `ok=False`.
        """
        if setpoints is not None and len(setpoints):
            raise DataError("A Recipe's setpoints belong to its phases. Give them as Phase(..., setpoints=).")
        self._present.set(disturbances)
        if disturbances is not None and len(disturbances):
            for controller in controllers_of(self):
                controller.update(disturbances=disturbances)

    def prepare(self) -> None:
        """Let the present phase's `Controller` prepare its next move."""
        if isinstance(controller := self._controller, Controller):
            controller.prepare()

    def step(self, state: Values) -> Move:
        """End the phases whose time has come, and return the move of the one that is then active.

        If the model cannot be evaluated at the state, no `until` holds and the move has `ok=False`.

        Args:
            state: All states. Disturbances and parameters among them, as in an estimate, are taken up too.
        """
        start = perf_counter()
        untested = None
        values = None
        try:
            values = self._present.at(state, self.time)
        except SolveError as error:
            untested = error
        point = self._present.point.copy()
        while not self.finished and (cause := self._cause(point, values)):
            before = self._controller
            self._ended.append((self.phase, self._start, self.time, cause))
            self._enter(before)

        controller = self._controller
        seconds = perf_counter() - start
        self._tracked = pd.Series(dtype=float) if controller is None else controller.setpoints
        if controller is None:
            held = self._present.inputs.copy()
            move, conflicts = self._move(held, np.ones(held.size, dtype=bool))
            mark_conflicts(move, conflicts)
        else:
            move = controller.feedback(state) if isinstance(controller, Controller) else controller.step(state)
        for name, value in ({} if self.finished else self._holds[len(self._ended)]).items():
            move.u[self._system.inputs.index(name)] = value  # whatever a PI controller's limits say
        if move.ok and untested is not None:
            cause = f"the phase's condition cannot be tested: {untested}"
            mark_failed(move, code_of(untested), cause, "hold" if controller is None else None)
        move.timing = Timing(move.timing.prepare, move.timing.feedback + seconds)
        self._present.inputs[:] = move.u
        self._next_sample()
        return move

    def _cause(self, point: Floats, values: pd.Series | None) -> str | None:
        index = len(self._ended)
        controller = self._controller
        duration = self._phases[index].duration
        if values is not None and self._conditions[index](point, values):
            return "until"
        if duration is not None and self.time - self._start > duration - 1e-6 * self._sample_time:
            return "duration"
        return "horizon" if _samples_left(controller) < 1 else None

    def _enter(self, before: Controller | PI | None) -> None:
        """Start the phase after those that have ended; `before` is the controller of the last."""
        if self._released is not None:
            self._released[0].update(in_service=dict.fromkeys(self._released[1], True))
        self._released = None
        self._start = self.time
        if self.finished:
            return
        system = self._system
        phase = self._phases[len(self._ended)]
        hold = self._holds[len(self._ended)]
        self._present.inputs[[system.inputs.index(name) for name in hold]] = list(hold.values())
        if (controller := phase.controller) is None:
            return
        if controller is not before:
            controller.reset(inputs=self._present.inputs, time=self.time)
        if phase.setpoints is not None:
            controller.update(setpoints=phase.setpoints)
        if isinstance(controller, PI):
            present_of(controller).inputs[:] = self._present.inputs
        elif hold:
            self._released = controller, [name for name in hold if name not in problem_of(controller).limits.pinned]
            controller.update(in_service=dict.fromkeys(hold, False))
            controller.applied(hold)


def _samples_left(controller: Controller | PI | None) -> float:
    return samples_left(controller) if isinstance(controller, Controller) else math.inf


def controllers_of(recipe: Recipe) -> list[Controller | PI]:
    return list(dict.fromkeys(phase.controller for phase in recipe._phases if phase.controller is not None))  # noqa: SLF001


def in_charge(controller: Controller | PI | Recipe) -> Controller | PI | Recipe:
    """The controller of a recipe's present phase, if it has one."""
    return (controller._controller if isinstance(controller, Recipe) else None) or controller  # noqa: SLF001
