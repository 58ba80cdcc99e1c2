"""`ClosedLoop`: a plant, a controller and an estimator, run together."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.controller import Controller, problem_of
from pyomo_nmpc.control.pi import PI
from pyomo_nmpc.control.recipe import Recipe
from pyomo_nmpc.control.schedule import Formula, Signals
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.io.progress import progress_bar
from pyomo_nmpc.loop.estimator import Estimate, Estimator, HasPhases, Resets, TakesLateValues
from pyomo_nmpc.loop.instruments.actuators import Actuators
from pyomo_nmpc.loop.instruments.sensors import Sensors, figures
from pyomo_nmpc.loop.predictions import Predictions
from pyomo_nmpc.loop.rates import mean_of, samples_in
from pyomo_nmpc.loop.recorder import Recorder, why_stopped
from pyomo_nmpc.loop.robustness import limit_columns, tell_of_estimate, tell_of_estimator
from pyomo_nmpc.loop.run import Run
from pyomo_nmpc.loop.scenario import Scenario
from pyomo_nmpc.loop.simulator import Simulator, schedules_of
from pyomo_nmpc.model.components.history_names import past_name, split_past
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.vocabulary import keys
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible

_OWN = ("time", "prepare_s", "feedback_s")  # columns of every run


class Surroundings(NamedTuple):
    """A `Scenario`, resolved for one plant and one controller."""

    channels: list[str]  # what is measured
    known: list[str]  # the disturbances that the controller and the estimator are told
    exogenous: Signals
    setpoints: Signals
    sensors: Sensors
    upsets: Floats  # the deviations of the noise on the states


class ClosedLoop(Copyable):
    """While a sample runs, the estimator and the controller prepare. At its end the plant is measured, and only
    their two feedback phases stand between that and the next move. The three are connected by names, so each may
    have its own model.

    The controller starts from the plant's time and inputs. An estimator at another time is reset to the plant's.
    The controller's sample time may be a multiple of the estimator's, and that of the plant's. A run has a row for each
    of the plant's samples, and counts its steps in those.

    Args:
        plant: The simulated plant.
        controller: Its `Controller`, `PI` or `Recipe`.
        estimator: Such as `mhe.EKF`. With none, the controller gets the plant's true states; a `PI`,
            its controlled variables.
        scenario: Schedules and noise; by default, none.
    """

    __slots__ = (
        *("_actuators", "_applied", "_channels", "_controller", "_estimator", "_exogenous", "_known", "_plant"),
        *("_predictions", "_preview", "_random", "_rows", "_scenario", "_sensors", "_setpoints", "_tabled", "_upsets"),
        *("_estimating", "_in_force", "_moving", "_recorder"),
    )

    @interruptible
    def __init__(
        self,
        plant: Simulator,
        controller: Controller | PI | Recipe,
        estimator: Estimator | None = None,
        *,
        scenario: Scenario | None = None,
    ) -> None:
        scenario = Scenario() if scenario is None else scenario
        checks.instance(plant, Simulator, "plant", "a Simulator")
        checks.instance(controller, (Controller, PI, Recipe), "controller", "a Controller, a PI or a Recipe")
        checks.instance(estimator, (Estimator, type(None)), "estimator", "an estimator, such as mhe.EKF")
        checks.instance(scenario, Scenario, "scenario", "a Scenario")
        self._plant = plant
        self._controller = controller
        self._estimator = estimator
        self._scenario = scenario
        direct = controller.setpoints.index if isinstance(controller, PI) else controller.system.states
        self._channels = list(direct if estimator is None else estimator.measurements)
        system = plant.system
        vocabulary = core_of(plant.system).vocabulary
        values = plant.values
        self._known = [
            name for key in keys(scenario.measured) for name in vocabulary.names(key, "measured", system.disturbances)
        ]
        self._check_connections()

        changes = vocabulary.mapping(scenario.disturbances, "the Scenario's disturbances", system.disturbances)
        changes |= vocabulary.mapping(scenario.parameters, "the Scenario's parameters", system.parameters)
        self._exogenous = self._signals(values[[*system.disturbances, *system.parameters]], changes)
        core = core_of(system)
        self._tabled = [name for name in schedules_of(plant) if name in self._exogenous.names and name not in changes]
        self._exogenous.follow_model(core.dae, self._tabled)
        if core.initial is not None and plant.time == core.dae.start_time:
            plant.update(
                among(
                    self._exogenous.by_name(plant.time),
                    [n for n in core.initial.follows if n in changes and n in system.parameters],
                )
            )
        if isinstance(controller, Recipe):
            controller.update(setpoints=scenario.setpoints)  # refuses any
        tracked = controller.setpoints
        targets = core_of(controller.system).vocabulary.mapping(
            scenario.setpoints, "the Scenario's setpoints", list(tracked.index)
        )
        self._setpoints = self._signals(tracked[list(targets)], targets)
        noise, self._random, gaps = np.random.default_rng(scenario.seed).spawn(3)
        self._sensors = Sensors(plant, (estimator or controller).sample_time, self._channels, scenario, noise, gaps)
        self._sensors.check(estimator)
        self._actuators = Actuators(plant, controller.system.inputs, scenario, controller.sample_time)
        self._upsets = figures(vocabulary, scenario.process_noise, "process_noise", system.states)
        self._rows: list[dict[str, Any]] = []
        self._predictions = Predictions()
        self._recorder = Recorder(controller, estimator, system)
        self._applied: list[tuple[dict[str, float], dict[str, float]]] = []  # since the last estimate
        self._in_force: tuple[dict[str, Any], ...] = {}, {}, {}  # the last inputs, notes and outcome of a move
        if estimator is not None:
            tell_of_estimator(controller, estimator)

        controller.reset(inputs=values[list(controller.system.inputs)], time=plant.time)
        if abs(getattr(estimator, "time", plant.time) - plant.time) > 1e-6 * plant.sample_time:
            cast(Resets, estimator).reset(time=plant.time)
        self._preview = scenario.preview and isinstance(controller, Controller)
        if self._preview:
            # The plant holds a disturbance over each sample, so that is what the controller must expect.
            foreseen = {name: self._exogenous.sampled(name, core_of(system).dae.start_time) for name in self._known}
            for i, setpoint in (
                self._setpoints.schedules.items() if self._moving > 1 else ()
            ):  # a list is by the plant's samples
                targets |= {} if isinstance(setpoint, Formula) else {self._setpoints.names[i]: setpoint}
            controller.update(setpoints=targets, disturbances=self._news(foreseen, controller.system))

    def _signals(self, start: pd.Series, schedules: dict[str, Any]) -> Signals:
        signals = Signals(start.to_dict(), self._plant.sample_time)
        signals.set(signals.parse(schedules, "The schedule", self._plant.time))
        return signals

    def _news(self, known: dict[str, Any], system: System) -> dict[str, Any]:
        """What a model must be told. It knows a table that it shares with the plant, and its future too."""
        shared = core_of(system).dae.schedules.keys() & self._tabled
        return among(known, [name for name in system.disturbances if name not in shared])

    def _surroundings(self) -> Surroundings:
        return Surroundings(self._channels, self._known, self._exogenous, self._setpoints, self._sensors, self._upsets)

    def _check_connections(self) -> None:
        plant = self._plant
        controller = self._controller
        estimator = self._estimator
        self._moving = self._estimating = samples_in(controller, plant, "controller", "plant")
        if estimator is not None:
            self._estimating = samples_in(estimator, plant, "estimator", "plant")
            samples_in(controller, estimator, "controller", "estimator")
        if self._moving > 1 and isinstance(controller, Controller) and problem_of(controller).degree:
            raise DataError("Inputs that are polynomials need a plant with the controller's sample time.")
        models = [controller.system] if estimator is None else [controller.system, estimator.system]
        needs = [
            (
                controller.system.inputs,
                plant.system.inputs,
                "The controller moves {}, but that is no input of the plant",
            ),
            (self._channels, plant.values.index, "The loop measures {}, but the plant has no such variable"),
            (self._known, [d for m in models for d in m.disturbances], "{} is measured, but only the plant has it"),
        ]
        if estimator is None and (offsets := core_of(controller.system).offsets):
            raise ModelError(f"The controller's model has {listing(offsets)}, but the loop has no estimator for that.")
        if estimator is not None:
            ours = core_of(controller.system).offsets
            theirs = core_of(estimator.system).offsets
            if unshared := sorted(ours.keys() ^ theirs.keys()):
                raise ModelError(
                    f"Only one of the controller and the estimator has {listing(unshared)}. "
                    "Build both on the System that with_offsets returns."
                )
            needs += [
                (controller.system.states, estimator.system.states, "The controller needs {}, which is not estimated"),
                (controller.system.inputs, estimator.system.inputs, "The estimator's System lacks the input {}"),
            ]
        for needed, present, problem in needs:
            if missing := [name for name in needed if name not in present]:
                raise ModelError(problem.format(listing(missing)) + ". Declare it under one name in both Systems.")

    @property
    def plant(self) -> Simulator:
        """The plant."""
        return self._plant

    @property
    def controller(self) -> Controller | PI | Recipe:
        """Its controller."""
        return self._controller

    @property
    def estimator(self) -> Estimator | None:
        """The estimator, if there is one."""
        return self._estimator

    @property
    def scenario(self) -> Scenario:
        """The schedules and the noise."""
        return self._scenario

    def run(self, steps: int, *, progress: bool | None = None) -> Run:
        """Simulate more samples, and return the record of all so far.

        Args:
            steps: The number of the plant's samples; fewer if a `Recipe` finishes.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        """
        steps = checks.count(steps, "steps")
        planned = len(self._rows) + steps
        self._recorder.stopped = ""
        try:
            with progress_bar("Closed loop", steps, progress) as advance:
                for _ in range(steps):
                    if isinstance(self._controller, Recipe) and self._controller.finished:
                        break
                    self._sample()
                    advance()
        except BaseException as error:
            self._recorder.stopped = why_stopped(error, len(self._rows), planned)
            raise
        return self.record

    @property
    def record(self) -> Run:
        """The samples so far, also after an error or an interruption."""
        predictions = self._predictions.so_far()
        return self._recorder.run(pd.DataFrame(self._rows), self._exogenous.names, predictions)

    def _sample(self) -> None:
        plant = self._plant
        controller = self._controller
        now = self._plant.time
        exogenous = self._exogenous.by_name(now)
        values = plant.values
        count = len(self._rows)
        known = {name: exogenous[name] for name in self._known}
        moving = count % self._moving == 0
        if moving and not self._preview:
            targets = self._setpoints.by_name(now)
            controller.update(setpoints=targets, disturbances=self._news(known, controller.system))
        setpoints = controller.setpoints if moving else None
        if (
            moving and count and not isinstance(controller, PI)
        ):  # before the first measurement there is nothing to expect
            controller.prepare()

        state, seen, estimate = self._observe(values) if count % self._estimating == 0 else (None, {}, None)
        if estimate is not None and not count:
            tell_of_estimate(controller, estimate)
        times = {} if setpoints is None or state is None else self._move(state, setpoints, seen)
        if estimate is not None and (count + self._estimating) % self._moving == 0:
            tell_of_estimate(controller, estimate)
        inputs, notes, outcome = self._in_force
        notes = notes | limit_columns(controller, now, None)
        outcome = outcome | times
        # A variable may be called "time" or "status" too.
        before = values.to_dict()
        variables = before | inputs | exogenous
        variables = {
            f"{name}.value" if name in (*_OWN, *outcome, *["delay"] * self._actuators.delayed) else name: v
            for name, v in variables.items()
        }
        notes |= self._recorder.constraints(before, inputs | exogenous, now)
        self._rows.append({"time": now, **variables, **notes, **seen, **outcome})
        if isinstance(controller, Recipe) and controller.finished:
            self._rows[-1] |= self._recorder.profit([], now) if self._recorder.is_economic else {}
            return

        system = plant.system
        told = {name: value for name, value in exogenous.items() if name not in self._tabled}
        held = self._actuators.advance(among(told, system.disturbances), among(told, system.parameters))
        self._account(before, held | told, now)
        if self._upsets.any():
            plant.update(
                plant.state.iloc[: self._upsets.size] + self._upsets * self._random.standard_normal(self._upsets.size)
            )
        if self._estimator is not None:
            self._applied.append((held, known))

    def _account(self, before: dict[str, float], held: dict[str, float], start: float) -> None:
        """The sample that has just been simulated. The model's own tables count with their values in its middle."""
        plant = self._plant
        recorder = self._recorder
        if recorder.is_economic:
            middle = (start + plant.time) / 2
            held = among(self._exogenous.by_name(middle), self._tabled) | held if self._tabled else held
            self._rows[-1] |= recorder.profit([before | held, plant.values.to_dict() | held], middle)
        if len(self._rows) % self._moving == 0 and recorder.is_batch_over:
            recorder.end_batch(plant.values.to_dict(), plant.time)

    def _observe(self, values: pd.Series) -> tuple[pd.Series, dict[str, Any], Estimate | None]:
        """The state for the controller, what the row gets of it, and the estimate if there is one."""
        plant = self._plant
        controller = self._controller
        estimator = self._estimator
        if estimator is None and not isinstance(controller, PI) and plant.system.delays:
            state = plant.state  # the true states, though their names stand for older values
            measured, arrived, late = self._sensors.read(state.combine_first(values))
            past = [name for name in state.index if is_history(name, controller.system, whole=self._moving == 1)]
            arrived = pd.concat([arrived, state[past]])
        else:
            measured, arrived, late = self._sensors.read(values)
        notes = _columns(measured, "measured") if estimator is not None or self._sensors.imperfect else {}
        if estimator is None:
            return arrived, notes, None
        estimate = self._estimate(estimator, arrived, late, notes)
        return for_controller(estimate, controller.system, whole=self._moving == self._estimating), notes, estimate

    def _move(self, state: pd.Series, setpoints: pd.Series, seen: dict[str, Any]) -> dict[str, float]:
        """Put the controller's move in force, and return its times."""
        controller = self._controller
        now = self._plant.time
        self._recorder.take_state(state)
        move = controller.feedback(state) if isinstance(controller, Controller) else controller.step(state)
        self._predictions.add(move)
        inputs = move.inputs.to_dict()
        outcome = {"status": move.status}
        if isinstance(controller, Recipe):  # only now is the phase known
            setpoints = controller.setpoints
            outcome["phase"] = controller.phase
        self._in_force = inputs, _columns(setpoints, "setpoint") | limit_columns(controller, now, move), outcome
        preparation = move.timing.prepare + seen.get("estimator_prepare_s", 0.0)
        delay = self._actuators.send(
            inputs if move.profile is None else move, preparation, move.timing.feedback + seen.get("estimate_s", 0.0)
        )
        times = {"prepare_s": move.timing.prepare, "feedback_s": move.timing.feedback}
        return times | ({"delay": delay} if self._actuators.delayed else {})

    def _estimate(
        self,
        estimator: Estimator,
        arrived: pd.Series,
        late: list[tuple[float, dict[str, float]]],
        notes: dict[str, Any],
    ) -> Estimate:
        inputs, known = (mean_of([applied[part] for applied in self._applied]) for part in (0, 1))
        known = known and self._news(known, estimator.system)
        start = perf_counter()
        phased = estimator if isinstance(estimator, HasPhases) else None
        for time, values in late:
            cast(TakesLateValues, estimator).add_late(values, time=time)
        if phased is not None:
            phased.prepare(inputs, known)
        prepared = perf_counter()
        estimate = phased.feedback(arrived) if phased is not None else estimator.step(arrived, inputs, known)
        seconds = {"estimator_prepare_s": prepared - start, "estimate_s": perf_counter() - prepared}
        notes |= estimate_columns(estimate, self._channels, self._sensors.exact) | seconds
        self._applied = []
        return estimate


def surroundings_of(loop: ClosedLoop) -> Surroundings:
    return loop._surroundings()  # noqa: SLF001


def is_history(name: object, system: System, *, whole: bool) -> bool:
    """Whether it names a past value of one of the system's dead times.

    A history at another sample time is not taken `whole`: only its present values are. The controller keeps its own.
    """
    return (past := split_past(name)) is not None and past[0] in core_of(system).delays and (whole or past[1])


def for_controller(estimate: Estimate, model: System, *, whole: bool = True) -> pd.Series:
    """That part of an estimate which a controller's model has."""
    known = estimate.state.index.isin([*model.states, *model.disturbances, *model.parameters])
    if core_of(model).delays:
        known |= [is_history(name, model, whole=whole) for name in estimate.state.index]
    return estimate.state if known.all() else estimate.state[known]


def estimate_columns(estimate: Estimate, others: Sequence[str], exact: Sequence[str] = ()) -> dict[str, Any]:
    """An estimate in a row of a run: its state, these other variables, and the statuses.

    Sensors that are simulated without noise are `exact`: they may repeat a value and be sound.
    """
    # A state with a dead time has its present value under another name, and the history is left out.
    names = {
        name: past_name(name, 0) if past_name(name, 0) in estimate.values.index else name
        for name in estimate.state.index
        if split_past(name) is None
    }
    state, std = (
        {names[name]: value for name, value in series.items() if name in names}
        for series in (estimate.state, estimate.std)
    )
    notes = _columns(state, "estimate") | _columns(estimate.sensors["std"].dropna(), "std") | _columns(std, "std")
    notes |= _columns(estimate.values[estimate.values.index.isin(others)], "estimate")
    faults = "; ".join(
        f"{name}: {fault}" for name, fault in estimate.faults.items() if (fault, name in exact) != ("frozen", True)
    )
    return notes | {"estimator_status": estimate.status, "sensor_status": faults or "ok"}


def among(values: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in names}


def _columns(values: pd.Series | dict[str, Any], kind: str) -> dict[str, Any]:
    return {f"{name}.{kind}": value for name, value in values.items()}
