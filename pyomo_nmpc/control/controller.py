"""`Controller`: nonlinear model predictive control of a `System`."""

import math
from collections.abc import Iterable, Sequence
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.layout.size import MOST_DEGREE
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.stage import Formulation
from pyomo_nmpc.control.formulation.terminal_terms import Ellipsoid
from pyomo_nmpc.control.formulation.uncertainty.choice import revised
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.control.overview import controller_view
from pyomo_nmpc.control.robust import Robust
from pyomo_nmpc.control.running import checkpoint
from pyomo_nmpc.control.running.initial_condition import InitialCondition
from pyomo_nmpc.control.running.planner import Planner
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.receding_horizon import RecedingHorizon
from pyomo_nmpc.control.strategies import Strategy, default_strategy
from pyomo_nmpc.control.terminal import TerminalRegion
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.vocabulary import ByName, Values
from pyomo_nmpc.solvers.symbolic.exclusive import BUILDING
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.transcription.collocation import Collocation
from pyomo_nmpc.transcription.interval import Transcription
from pyomo_nmpc.waiting import shown_as


class Controller(Copyable):
    """At each sample, finds the piecewise constant inputs that minimize `cost` over the horizon, subject to

        F(dx/dt, x, z, u, d, p) = 0,   x(0) = the given state,

    the model's bounds and inequalities, and `constraints`. A failed solve does not raise: its `Move` is safe.

    Args:
        system: The model.
        sample_time: The time between moves, in the model's unit.
        horizon: The number of samples to predict; or the lengths of the intervals in samples, such as [1, 1, 2, 4].
            If the inputs have dead times, it counts from when they arrive.
        cost: What to minimize: `Tracking`, `Economic`, or a list of them.
        constraints: `Bound`, `RateLimit`, `MinimumTime` and `PathConstraint` objects.
        blocks: Hold the inputs over these numbers of intervals, and the last to the horizon's end.
        terminal: `QuasiInfinite()`, `TerminalEquality()`, or a penalty on the horizon's end: weights by name or a
            DataFrame for a quadratic one, or any Pyomo expression.
        shrinking: Keep the horizon's end fixed in time, as for a batch.
        input_degree: Let the inputs be polynomials of this degree within each interval.
        transcription: How the DAE is discretized; `Collocation()` by default.
        strategy: How the problem is solved. By default `FullSolve()`, or `SQP()` if it has over 4,000 variables.
        time_limit: The seconds that preparation and feedback may take together. Iterations stop there, the move
            falls back, and the next sample goes on from where they were.
        robust: A `ScenarioTree` or a `BackOff`, to keep the limits though the model or the state is uncertain.
    """

    __slots__ = ("_loop",)

    @shown_as("building the controller", holding=BUILDING)
    @interruptible
    def __init__(
        self,
        system: System,
        *,
        sample_time: float,
        horizon: int | Sequence[float],
        cost: Cost | Sequence[Cost],
        constraints: Iterable[Constraint] = (),
        blocks: Sequence[int] | None = None,
        terminal: object = None,
        shrinking: bool = False,
        input_degree: int = 0,
        transcription: Transcription | None = None,
        strategy: Strategy | None = None,
        time_limit: float | None = None,
        robust: Robust | None = None,
    ) -> None:
        transcription = Collocation() if transcription is None else transcription
        checks.instance(transcription, Transcription, "transcription", "a transcription, such as Collocation()")
        checks.instance(strategy, (Strategy, type(None)), "strategy", "a strategy, such as RealTimeIteration()")
        checks.instance(shrinking, bool, "shrinking", "True or False")
        if not core_of(system).dae.inputs:
            raise ModelError("The System has no inputs to control. Declare them with System(model, inputs=[...]).")
        sample_time = checks.positive(sample_time, "sample_time")
        grid = Grid.of(horizon, blocks)
        if shrinking and not grid.uniform:
            raise DataError("A shrinking horizon loses one sample at a time, so its intervals must be single samples.")
        degree = checks.count(input_degree, "input_degree", least=0, most=MOST_DEGREE)
        seconds = math.inf if time_limit is None else checks.positive(time_limit, "time_limit")
        formulation = Formulation(
            sample_time, grid, cost, constraints, terminal, degree, transcription, shrinking, robust
        )
        problem = ControlProblem(system, formulation)
        strategy = strategy or default_strategy(problem.horizon.stage, problem.horizon.length)
        self._loop = RecedingHorizon(Planner(problem, strategy, shrinking, seconds))

    @property
    def system(self) -> System:
        """The model."""
        return self._loop.problem.system

    @property
    def _limits(self) -> Limits:
        return self._loop.problem.limits

    @property
    def sample_time(self) -> float:
        """The time between moves."""
        return self._loop.problem.sample_time

    @property
    def time(self) -> float:
        """The time of the next move. It starts at the model's first time point, and schedules refer to it."""
        return self._loop.time

    @property
    def setpoints(self) -> pd.Series:
        """The setpoints at `time`."""
        problem = self._loop.problem
        problem.exogenous.advance(self.time)
        if problem.limits.pin(self._loop.initial.previous):
            self._loop.progress = self._loop.progress._replace(stale=True)
        problem.objective.follow(problem.exogenous, problem.limits.pinned)
        signals = problem.objective.setpoints
        signals.advance(self.time)
        return pd.Series(signals.current.copy(), list(signals.names), dtype=float)

    @property
    def terminal_region(self) -> TerminalRegion | None:
        """With `QuasiInfinite`: its target, penalty, local gain and level, as of the last preparation."""
        ending = self._loop.problem.ending
        return ending.region() if isinstance(ending, Ellipsoid) else None

    def reset(self, *, inputs: Values | None = None, time: float | None = None) -> None:
        """Forget all plans. Setpoints, weights, constraints and disturbances stay.

        Args:
            inputs: The inputs in force, from which the first move is counted, and which fill their dead times; by
                default, the nominal ones.
            time: The time of the next move; by default, the model's first time point.
        """
        self._loop.restart(inputs, time)
        self._loop.problem.ending.reset()
        self._loop.problem.forks.endings = []

    @interruptible
    def update(
        self,
        *,
        setpoints: ByName | None = None,
        weights: ByName | None = None,
        move_weights: ByName | None = None,
        constraints: Iterable[Constraint] = (),
        disturbances: Values | None = None,
        parameters: Values | None = None,
        in_service: ByName | None = None,
        robust: Robust | None = None,
        covariance: pd.DataFrame | None = None,
    ) -> None:
        """Change numbers of the problem, without a rebuild. They persist; after an error, none has changed.

        Args:
            setpoints: For variables that the cost tracks; each a number or a trajectory.
            weights: As in `Tracking`.
            move_weights: As in `Tracking`.
            constraints: Each replaces the one of its kind on the same variable, or with the same name. A hard
                `Bound` on a state, algebraic or input may be new; all others must have been declared.
            disturbances: Their values, or trajectories to preview. One that is or holds a NaN is not taken up, and
                makes this sample fail.
            parameters: Their values.
            in_service: False for an input that is to stay at its value in force, as `applied` last gave it, whatever
                its limits; True to put it back.
            robust: Another `BackOff`, or a `ScenarioTree` with as many branches and the same `branching`.
            covariance: That of the latest estimate, for a `BackOff` or a `ScenarioTree` with `std`.
        """
        problem = self._loop.problem
        system = self.system
        vocabulary = self._loop.problem.core.vocabulary
        objective = problem.objective
        targets = vocabulary.ordered(setpoints, "setpoints of this cost", objective.setpoints.names)
        measured = vocabulary.ordered(checks.with_nan(disturbances), "disturbances", system.disturbances)
        constants = vocabulary.ordered(parameters, "parameters", system.parameters)
        lost = list[str]()
        if targets and objective.source is not None:
            raise DataError("This controller takes its setpoints from an optimizer, so they cannot be given.")
        new_targets = objective.setpoints.parse(targets, "The setpoint", self.time)
        new_exogenous = problem.exogenous.parse(measured, "The value", self.time, lost)
        new_exogenous |= problem.exogenous.parse(constants, "The value", self.time)
        new_weights = objective.parse_weights(weights, move_weights, self.time)
        new_limits = problem.limits.resolve(constraints, self.time)
        problem.rows.check(new_limits)
        problem.check_inputs(new_limits.values())
        pinned = problem.limits.with_service(in_service)
        uncertainty, covariance = revised(
            problem.core, problem.uncertainty, robust, covariance, [*measured, *constants]
        )

        self._loop.finish_last_move()
        objective.setpoints.set(new_targets)
        objective.weighting.set(new_weights)
        problem.exogenous.set(new_exogenous)
        if new_limits:
            problem.limits.all = problem.limits.all | new_limits
        problem.limits.pinned = pinned
        problem.uncertainty = uncertainty
        problem.covariance = problem.covariance if covariance is None else covariance
        given = [*measured, *constants]
        self._loop.progress = (
            self._loop.progress.updated(map(problem.exogenous.names.index, given))
            .clear_missing(given)
            .mark_missing(lost)
        )

    @interruptible
    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, atomically. `load` gives a controller that goes on alike, and needs no model.

        Args:
            path: The file.
        """
        checkpoint.save(path, *running_state(self))

    def applied(self, inputs: Values) -> None:
        """Tell the controller which inputs have really been in force since its last move, as in manual mode.

        The next move is counted from them, so its move weights and rate limits make the return bumpless.

        Args:
            inputs: What is missing or NaN is taken to be as the controller has asked.
        """
        names = self.system.inputs
        previous = self._loop.initial.previous
        given = self._loop.problem.core.vocabulary.ordered(checks.with_nan(inputs), "inputs", names)
        values = np.array([checks.reading(given.get(n), f"The input '{n}'") for n in names])
        self._loop.overrule(np.where(np.isfinite(values), values, previous))

    def step(self, state: Values, setpoints: ByName | None = None, disturbances: Values | None = None) -> Move:
        """`prepare`, then `feedback`, for a state that is already known.

        Args:
            state: All states. Disturbances, parameters and the history of dead times among them, as in an estimate,
                are taken up too.
            setpoints: As in `update`.
            disturbances: As in `update`.
        """
        self.prepare(state, setpoints, disturbances)
        return self.feedback(state)

    def prepare(
        self, state: Values | None = None, setpoints: ByName | None = None, disturbances: Values | None = None
    ) -> None:
        """Do all the work for the next move that does not need its state.

        Args:
            state: The state that is expected; by default, the controller's own prediction.
            setpoints: As in `update`.
            disturbances: As in `update`.
        """
        start = perf_counter()
        given = None if state is None else self._loop.read(state)
        if setpoints is not None or disturbances is not None:
            self.update(setpoints=setpoints, disturbances=disturbances)
        self._loop.prepare(given, start)

    def feedback(self, state: Values) -> Move:
        """The move for the measured state. Prepares first if that has not been done.

        Args:
            state: As in `step`.
        """
        return self._loop.feedback(state, self.prepare)

    def __repr__(self) -> str:
        return f"<Controller of {listing(self.system.inputs)} at {self.time:g}>"

    def _repr_html_(self) -> str:
        return controller_view(self._loop, self.setpoints)


# The inner interface of a Controller, which users do not see.


def _loop_of(controller: Controller) -> RecedingHorizon:
    return controller._loop  # noqa: SLF001


def problem_of(controller: Controller) -> ControlProblem:
    return _loop_of(controller).problem


def planner_of(controller: Controller) -> Planner:
    return _loop_of(controller).planner


def running_state(controller: Controller) -> tuple[Planner, InitialCondition, Progress, float]:
    """Once its last move is finished. The last is the time of its first move."""
    loop = _loop_of(controller)
    loop.finish_last_move()
    return loop.planner, loop.initial, loop.progress, loop.clock


def samples_left(controller: Controller) -> float:
    """Until its horizon has shrunk to nothing, if it does."""
    loop = _loop_of(controller)
    return loop.problem.given_grid.lengths.size - loop.progress.sample if loop.planner.shrinking else math.inf


def skip(controller: Controller, samples: int, inputs: Values) -> None:
    """These samples have passed with `inputs` and no move. Plans are forgotten; a shrinking horizon keeps its end."""
    _loop_of(controller).skip(samples, inputs)


def controller_from(content: dict[str, Any], version: int) -> Controller:
    controller = object.__new__(Controller)
    saved = checkpoint.read(content, version)
    controller._loop = RecedingHorizon.resumed(saved)
    if saved.prepared:
        controller.prepare()
    return controller
