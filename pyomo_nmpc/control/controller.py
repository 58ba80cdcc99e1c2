"""`Controller`: nonlinear model predictive control of a `System`."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.layout.size import MOST_DEGREE
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.stage import Formulation
from pyomo_nmpc.control.formulation.terminal_terms import Ellipsoid
from pyomo_nmpc.control.formulation.uncertainty.choice import revised
from pyomo_nmpc.control.move import Move, Plan, Timing, mark_conflicts, mark_failed
from pyomo_nmpc.control.robust import Robust
from pyomo_nmpc.control.running import checkpoint
from pyomo_nmpc.control.running.fallbacks import WORDS, Fallback
from pyomo_nmpc.control.running.initial_condition import InitialCondition
from pyomo_nmpc.control.running.planner import Planner
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.state_reader import StateReader
from pyomo_nmpc.control.strategies import Strategy, default_strategy
from pyomo_nmpc.control.terminal import TerminalRegion
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.model.vocabulary import ByName, Values
from pyomo_nmpc.solvers.staged import Failure, Result
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.solvers.supervision.recoveries import FAILED
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.status import Status
from pyomo_nmpc.transcription.collocation import Collocation
from pyomo_nmpc.transcription.interval import Transcription
from pyomo_nmpc.waiting import shown_as
lazy from pyomo_nmpc.control.running.shortcut import Ready, Shortcut

_LOG = logging.getLogger("pyomo_nmpc")
OVERRULED = 0.01  # scaled; actuators round
LARGEST = 1e150  # of a scaled state that is a number
_new_tuple = tuple.__new__  # a NamedTuple's own constructor is written in Python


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

    __slots__ = (
        "_clock",
        "_initial",
        "_last",
        "_logged",
        "_planner",
        "_problem",
        "_progress",
        "_read",
        "_ready",
        "_shortcut",
        "_state_layout",
    )

    @shown_as("building the controller")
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
        self._assemble(Planner(problem, strategy, shrinking, seconds), None)

    def _assemble(self, planner: Planner, now: float | None) -> None:
        self._planner = planner
        self._problem = planner.problem
        self._read = StateReader(self._problem.core, self._problem.dead_times.lines)
        self._initial = InitialCondition(self._problem, planner.strategy)
        self._last: tuple[Move, Plan] | None = None  # until its solution has been taken from the solver
        self._ready: Ready | None = None
        self._shortcut: Shortcut | None = None
        self._state_layout = self._read.state_layout  # of the last feedback's state
        self._restart(None, now)
        self._refresh()  # a target or a terminal region that does not exist is an error now
        if now is None and self._progress.failed_signals:
            raise DataError(
                f"Within the first horizon, this is not a finite number: {listing(self._progress.failed_signals)}."
            )
        if math.isfinite(planner.time_limit):
            planner.warm_up()
            self._initial.place(self._problem.dae.nominal[self._problem.dae.layout.states])

    def _resume(self, saved: checkpoint.Saved) -> None:
        self._assemble(saved.planner, saved.time)
        saved.restore(self._initial)
        self._clock = saved.clock
        self._progress = saved.progress
        if saved.prepared:
            self.prepare()

    @property
    def system(self) -> System:
        """The model."""
        return self._problem.system

    @property
    def _limits(self) -> Limits:
        return self._problem.limits

    @property
    def sample_time(self) -> float:
        """The time between moves."""
        return self._problem.sample_time

    @property
    def time(self) -> float:
        """The time of the next move. It starts at the model's first time point, and schedules refer to it."""
        return self._clock + self._progress.sample * self._problem.sample_time

    @property
    def setpoints(self) -> pd.Series:
        """The setpoints at `time`."""
        problem = self._problem
        problem.exogenous.advance(self.time)
        if problem.limits.pin(self._initial.previous):
            self._progress = self._progress._replace(stale=True)
        problem.objective.follow(problem.exogenous, problem.limits.pinned)
        signals = problem.objective.setpoints
        signals.advance(self.time)
        return pd.Series(signals.current.copy(), list(signals.names), dtype=float)

    @property
    def terminal_region(self) -> TerminalRegion | None:
        """With `QuasiInfinite`: its target, penalty, local gain and level, as of the last preparation."""
        ending = self._problem.ending
        return ending.region() if isinstance(ending, Ellipsoid) else None

    def reset(self, *, inputs: Values | None = None, time: float | None = None) -> None:
        """Forget all plans. Setpoints, weights, constraints and disturbances stay.

        Args:
            inputs: The inputs in force, from which the first move is counted, and which fill their dead times; by
                default, the nominal ones.
            time: The time of the next move; by default, the model's first time point.
        """
        self._restart(inputs, time)
        self._problem.ending.reset()
        self._problem.forks.endings = []

    def _restart(self, inputs: Values | None, time: float | None) -> None:
        dae = self._problem.dae
        point = dae.nominal.copy()
        self._problem.core.vocabulary.assign(point, inputs, "inputs", dae.layout.inputs)
        self._clock = dae.start_time if time is None else checks.number(time, "time")
        self._finish_last_move()
        self._initial.reset(point)
        self._planner.reset()
        self._progress = Progress()
        self._logged = ""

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
        problem = self._problem
        system = self.system
        vocabulary = self._problem.core.vocabulary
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

        self._finish_last_move()
        objective.setpoints.set(new_targets)
        objective.weighting.set(new_weights)
        problem.exogenous.set(new_exogenous)
        if new_limits:
            problem.limits.all = problem.limits.all | new_limits
        problem.limits.pinned = pinned
        problem.uncertainty = uncertainty
        problem.covariance = problem.covariance if covariance is None else covariance
        given = [*measured, *constants]
        self._progress = (
            self._progress.updated(map(problem.exogenous.names.index, given)).clear_missing(given).mark_missing(lost)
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
        previous = self._initial.previous
        given = self._problem.core.vocabulary.ordered(checks.with_nan(inputs), "inputs", names)
        values = np.array([checks.reading(given.get(n), f"The input '{n}'") for n in names])
        values = np.where(np.isfinite(values), values, previous)
        self._finish_last_move()
        if (np.abs(values - previous) > OVERRULED * self._problem.entering.input_scale).any():
            self._planner.note_overruled()
        self._initial.overrule(values)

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

    @interruptible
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
        problem = self._problem
        given = None if state is None else self._read(state)
        if setpoints is not None or disturbances is not None:
            self.update(setpoints=setpoints, disturbances=disturbances)
        self._finish_last_move()
        states = given.states if given is not None and math.isfinite(given.states.dot(given.states)) else None
        if given is not None and states is not None:
            self._progress = self._initial.take(given, self._progress, self.time)
        self._refresh()
        progress = self._progress
        expected = self._initial.expected(states)
        problem.start_references(expected)
        # The very same state again is the same problem, and the last plan is the best guess as it is.
        moved = progress.last_state is not None and problem.entering.differ(expected, progress.last_state)
        self._planner.start_clock(progress.seconds + perf_counter() - start)
        self._planner.prepare(expected, self._progress.sample, advance=moved)
        ready = self._get_ready(progress)
        self._progress = progress.prepared(expected, perf_counter() - start)
        self._ready = ready

    def _get_ready(self, progress: Progress) -> Ready | None:
        problem = self._problem
        planner = self._planner
        if problem.degree or problem.dead_times.lines or not planner.is_affine:
            return None
        if self._shortcut is None:
            self._shortcut = Shortcut(problem, self._initial)
        return self._shortcut.ready(planner.solver, self._state_layout, progress, self.time)

    def _refresh(self) -> None:
        problem = self._problem
        moved = bool(problem.limits.pinned) and problem.limits.pin(self._initial.previous)
        if self._planner.lay_out(self._progress.sample) or moved or self._progress.stale or problem.varies:
            failed_signals = problem.refresh(self.time, self._initial.previous)
            if failed_signals or self._progress.failed_signals:
                self._progress = self._progress.set_failed_signals(failed_signals)
        self._initial.entering[problem.entering.present] = problem.exogenous.current

    def feedback(self, state: Values) -> Move:
        """The move for the measured state. Prepares first if that has not been done.

        Args:
            state: As in `step`.
        """
        # Every line here is delay: the cache is cold, and each distinct call costs microseconds.
        start = perf_counter()
        if (ready := self._ready) is not None:
            self._ready = None
            if ready.shortcut.answers(state):
                move = ready.last[0]
                seconds = self._progress.seconds
                self._last = ready.last
                self._progress = ready.finished
                move.u = move.u.copy()
                move.timing = _new_tuple(Timing, (seconds, perf_counter() - start))
                return move
        start = self._take_up(state, start)
        initial = self._initial.entering / self._problem.entering.scale
        result = self._missing_values(initial) or self._solve(initial, start)
        fallback = None if result.status is Status.OK else self._fall_back(result, initial)
        move = self._send(result, fallback)
        move.timing = Timing(self._progress.seconds, perf_counter() - start)
        self._progress = self._progress.finished(initial)
        return move

    def _take_up(self, state: Values, start: float) -> float:
        """See that the problem is the one for this state. Returns when feedback counts as started."""
        given = self._read(state)
        self._state_layout = self._read.state_layout
        was_prepared = self._progress.expected is not None
        seconds = self._progress.seconds
        self._progress = self._initial.take(given, self._progress, self.time)
        if self._progress.expected is not None:
            self._initial.place(given.states)
            if not self._changes_problem(self._progress.expected):
                return start
        self.prepare(state)
        self._ready = None
        self._initial.place(given.states)
        if was_prepared:  # so all of this has delayed the move
            self._progress = self._progress._replace(seconds=seconds)
        return start if was_prepared else perf_counter()

    def _changes_problem(self, expected: Floats) -> bool:
        """Whether references, targets or limits have been found from values that have turned out otherwise."""
        if not (entries := self._problem.depends_on).size:
            return False
        real = self._initial.entering / self._problem.entering.scale
        return bool(np.isfinite(real).all() and (real != expected)[entries].any())

    def _missing_values(self, initial: Floats) -> Result | None:
        """With any of those there is nothing to solve, and the solver stays as it is."""
        if not self._progress.missing and np.abs(initial).max() < LARGEST:
            return None
        unusable = [name for name, value in zip(self.system.states, initial, strict=False) if not abs(value) < LARGEST]
        names = listing(dict.fromkeys([*unusable, *self._progress.missing]))
        return Result.of(self._initial.failure or Failure(Status.NOT_A_NUMBER, f"not a finite number: {names}"))

    def _solve(self, initial: Floats, start: float) -> Result:
        self._problem.horizon.deadline = start + self._planner.budget - self._progress.seconds
        return self._planner.feedback(initial)

    def _fall_back(self, result: Result, initial: Floats) -> Fallback:
        """It also decides which state the next sample expects, unless the move has a plan."""
        expected = self._progress.expected
        assert expected is not None
        is_unknown = self._missing_values(initial) is not None
        if is_unknown:
            initial = initial.copy()
            initial[self._problem.entering.states] = expected[self._problem.entering.states]
        fallback = self._planner.fall_back(result, initial)
        # A state for which there is no solution is more likely a fault than what comes next.
        is_suspect = result.status in FAILED | {Status.INFEASIBLE} and not is_unknown
        following = expected if is_suspect else fallback.following
        self._initial.expect(initial if following is None else following)
        return fallback

    def _send(self, result: Result, fallback: Fallback | None) -> Move:
        """The move, once it has passed the last check. Its inputs are then in force."""
        problem = self._problem
        planner = self._planner
        initial = self._initial
        previous = initial.previous
        controls = planner.solver.controls() if fallback is None else fallback.controls
        wanted = controls.reshape(-1, previous.size) * problem.entering.input_scale
        outside = initial.entering[problem.entering.present]
        profile, conflicts = problem.inputs.check_profile(wanted, previous, outside, planner.locks(previous))
        plan = Plan(problem, result, planner.solver if fallback is None else fallback.solution, initial.past)
        move = Move(problem.dae, self.time, profile.mean(axis=0) if problem.degree else profile[0], plan)
        move.profile = profile if problem.degree else None
        if fallback is not None and result.failure is not None:
            mark_failed(move, result.failure.status, problem.describe(result.failure), fallback.kind)
        mark_conflicts(move, conflicts)
        if not move.ok:
            self._log(move)
        planner.note_sent(move.u, previous)
        previous[:] = profile[-1]
        if problem.dead_times.lines:
            initial.advance_history(1)
        self._last = (move, plan)
        return move

    def _log(self, move: Move) -> None:
        """Each new cause once, and the recovery."""
        message = f"{move.status}; {WORDS[move.fallback]}" if move.fallback else ""
        if message != self._logged:
            _LOG.log(logging.WARNING if message else logging.INFO, "At time %g: %s", move.time, message or "ok again")
            self._logged = message

    def _finish_last_move(self) -> None:
        """Take its solution, while the solver still has it."""
        self._ready = None
        if self._last is None:
            return
        move, plan = self._last
        self._last = None
        if self._logged:
            self._log(move)
        solution = plan.solution()
        self._planner.note_followed(solution, is_finished=move.fallback != "unfinished")
        self._initial.follow(solution and solution.plan)

    def _skip(self, samples: int, inputs: Values) -> None:
        self._finish_last_move()
        sample = self._progress.sample + samples
        history = self._problem.history
        state = self._planner.state
        self._restart(inputs, self._clock)
        self._planner.restore(replace(state, solver=SolverState(), last_solution=None))
        self._problem.history = history
        self._initial.overrule(self._initial.previous.copy())
        self._initial.advance_history(samples)
        self._progress = Progress(sample)


# The inner interface of a Controller, which users do not see.


def problem_of(controller: Controller) -> ControlProblem:
    return controller._problem  # noqa: SLF001


def planner_of(controller: Controller) -> Planner:
    return controller._planner  # noqa: SLF001


def running_state(controller: Controller) -> tuple[Planner, InitialCondition, Progress, float]:
    """Once its last move is finished. The last is the time of its first move."""
    controller._finish_last_move()  # noqa: SLF001
    return controller._planner, controller._initial, controller._progress, controller._clock  # noqa: SLF001


def samples_left(controller: Controller) -> float:
    """Until its horizon has shrunk to nothing, if it does."""
    planner = controller._planner  # noqa: SLF001
    progress = controller._progress  # noqa: SLF001
    return planner.problem.given_grid.lengths.size - progress.sample if planner.shrinking else math.inf


def skip(controller: Controller, samples: int, inputs: Values) -> None:
    """These samples have passed with `inputs` and no move. Plans are forgotten; a shrinking horizon keeps its end."""
    controller._skip(samples, inputs)  # noqa: SLF001


def controller_from(content: dict[str, Any], version: int) -> Controller:
    controller = object.__new__(Controller)
    controller._resume(checkpoint.read(content, version))
    return controller
