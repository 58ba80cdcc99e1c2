"""The steps of a controller's sample: prepare, take up the state, solve, fall back if it must, and send the move."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Self

import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.move import Move, Plan, Timing, mark_conflicts, mark_failed
from pyomo_nmpc.control.running import checkpoint
from pyomo_nmpc.control.running.fallbacks import WORDS, Fallback
from pyomo_nmpc.control.running.initial_condition import InitialCondition
from pyomo_nmpc.control.running.planner import Planner
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.state_reader import Given, StateReader
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.model.vocabulary import Values
from pyomo_nmpc.solvers.staged import Failure, Result
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.solvers.supervision.recoveries import FAILED
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible, interruptible
from pyomo_nmpc.status import Status
lazy from pyomo_nmpc.control.running.quiet_sample import QuietSample
lazy from pyomo_nmpc.control.running.shortcut import Ready, Shortcut

_LOG = logging.getLogger("pyomo_nmpc")
OVERRULED = 0.01  # scaled; actuators round
LARGEST = 1e150  # of a scaled state that is a number
_new_tuple = tuple.__new__  # a NamedTuple's own constructor is written in Python


class RecedingHorizon:
    """A `Controller` from sample to sample. What it is given has been checked."""

    __slots__ = (
        "_answered",
        "_last",
        "_logged",
        "_quiet",
        "_ready",
        "_shortcut",
        "_state_layout",
        "clock",
        "initial",
        "planner",
        "problem",
        "progress",
        "read",
    )

    def __init__(self, planner: Planner, now: float | None = None) -> None:
        self.planner = planner
        self.problem = planner.problem
        self.read = StateReader(self.problem.core, self.problem.dead_times.lines)
        self.initial = InitialCondition(self.problem, planner.strategy)
        self._last: tuple[Move, Plan] | None = None  # until its solution has been taken from the solver
        self._ready: Ready | None = None
        self._answered: Ready | None = None  # the last that the shortcut has used
        self._quiet: QuietSample | None = None
        self._shortcut: Shortcut | None = None
        self._state_layout = self.read.state_layout  # of the last feedback's state
        self.restart(None, now)
        self._refresh()  # a target or a terminal region that does not exist is an error now
        if now is None and self.progress.failed_signals:
            raise DataError(
                f"Within the first horizon, this is not a finite number: {listing(self.progress.failed_signals)}."
            )
        if math.isfinite(planner.time_limit):
            planner.warm_up()
            self.initial.place(self.problem.dae.nominal[self.problem.dae.layout.states])

    @classmethod
    def resumed(cls, saved: checkpoint.Saved) -> Self:
        loop = cls(saved.planner, saved.time)
        saved.restore(loop.initial)
        loop.clock = saved.clock
        loop.progress = saved.progress
        return loop

    @property
    def time(self) -> float:
        """Of the next move."""
        return self.clock + self.progress.sample * self.problem.sample_time

    def restart(self, inputs: Values | None, time: float | None) -> None:
        dae = self.problem.dae
        point = dae.nominal.copy()
        self.problem.core.vocabulary.assign(point, inputs, "inputs", dae.layout.inputs)
        self.clock = dae.start_time if time is None else checks.number(time, "time")
        self.finish_last_move()
        self.initial.reset(point)
        self.planner.reset()
        self.progress = Progress()
        self._logged = ""

    def overrule(self, inputs: Floats) -> None:
        """These have been in force since the last move."""
        self.finish_last_move()
        if (np.abs(inputs - self.initial.previous) > OVERRULED * self.problem.entering.input_scale).any():
            self.planner.note_overruled()
        self.initial.overrule(inputs)

    def prepare(self, given: Given | None, start: float) -> None:
        """`start` is when the work on it has begun."""
        problem = self.problem
        if given is None and self._prepares_quietly(start):
            return
        self._quiet = None
        self._follow_last_move()
        states = given.states if given is not None and math.isfinite(given.states.dot(given.states)) else None
        if given is not None and states is not None:
            self.progress = self.initial.take(given, self.progress, self.time)
        self._refresh()
        progress = self.progress
        expected = self.initial.expected(states)
        problem.start_references(expected)
        # The very same state again is the same problem, and the last plan is the best guess as it is.
        moved = progress.last_state is not None and problem.entering.differ(expected, progress.last_state)
        self.planner.start_clock(progress.seconds + perf_counter() - start)
        self.planner.prepare(expected, self.progress.sample, advance=moved)
        ready = self._get_ready(progress)
        self.progress = progress.prepared(expected, perf_counter() - start)
        self._ready = ready

    def _prepares_quietly(self, start: float) -> bool:
        answered = self._answered
        self._answered = None
        if answered is None or self.progress is not answered.finished or self._last is not answered.last:
            return False
        if self._quiet is None and self._stays_the_same():
            with Interruptible():
                self._quiet = QuietSample(self.planner, self.initial.entering)
        if (quiet := self._quiet) is None or (solution := quiet.take(answered)) is None:
            return False
        self._last = None
        if (ready := quiet.prepare(solution.plan, answered, self.time)) is None:
            return False
        self.progress = self.progress.prepared(self.planner.solver.initial, perf_counter() - start)
        self._ready = ready
        return True

    def _stays_the_same(self) -> bool:
        """Whether the solver's one call was all the work of the last preparation, and will be of the next."""
        problem = self.problem
        solver = self.planner.solver
        if not solver.was_quiet or solver.qp.bound is not None or self._logged:
            return False
        changes = problem.varies or problem.limits.pinned or self.planner.shrinking
        return not (changes or problem.inputs.couplings.any_limited)

    def _get_ready(self, progress: Progress) -> Ready | None:
        problem = self.problem
        planner = self.planner
        with_limits = planner.needs_only_its_qp
        if problem.degree or problem.dead_times.lines or not (with_limits or planner.is_affine):
            return None
        if self._shortcut is None:
            self._shortcut = Shortcut(problem, self.initial)
        return self._shortcut.ready(
            planner.solver, self._state_layout, progress, self.time, with_limits=with_limits, softens=not planner.ranks
        )

    def _refresh(self) -> None:
        problem = self.problem
        if self.progress.stale or problem.varies or problem.limits.pinned or self.planner.shrinking:
            self._write_numbers()
        self.initial.entering[problem.entering.present] = problem.exogenous.current

    @interruptible
    def _write_numbers(self) -> None:
        problem = self.problem
        self.planner.solver.learn()
        moved = bool(problem.limits.pinned) and problem.limits.pin(self.initial.previous)
        if self.planner.lay_out(self.progress.sample) or moved or self.progress.stale or problem.varies:
            failed_signals = problem.refresh(self.time, self.initial.previous)
            if failed_signals or self.progress.failed_signals:
                self.progress = self.progress.set_failed_signals(failed_signals)

    def feedback(self, state: Values, prepare: Callable[[Values], None]) -> Move:
        """`prepare` is the Controller's, which users may override."""
        # Every line here is delay: the cache is cold, and each distinct call costs microseconds.
        start = perf_counter()
        if (ready := self._ready) is not None:
            self._ready = None
            if ready.shortcut.answers(state):
                move = ready.last[0]
                seconds = self.progress.seconds
                self._answered = ready
                self._last = ready.last
                self.progress = ready.finished
                move.u = move.u.copy()
                move.timing = _new_tuple(Timing, (seconds, perf_counter() - start))
                return move
        start = self._take_up(state, start, prepare)
        initial = self.initial.entering / self.problem.entering.scale
        result = self._missing_values(initial) or self._solve(initial, start)
        fallback = None if result.status is Status.OK else self._fall_back(result, initial)
        move = self._send(result, fallback)
        move.timing = Timing(self.progress.seconds, perf_counter() - start)
        self.progress = self.progress.finished(initial)
        return move

    def _take_up(self, state: Values, start: float, prepare: Callable[[Values], None]) -> float:
        """See that the problem is the one for this state. Returns when feedback counts as started."""
        given = self.read(state)
        self._state_layout = self.read.state_layout
        was_prepared = self.progress.expected is not None
        seconds = self.progress.seconds
        self.progress = self.initial.take(given, self.progress, self.time)
        if self.progress.expected is not None:
            self.initial.place(given.states)
            if not self._changes_problem(self.progress.expected):
                return start
        prepare(state)
        self._ready = None
        self.initial.place(given.states)
        if was_prepared:  # so all of this has delayed the move
            self.progress = self.progress._replace(seconds=seconds)
        return start if was_prepared else perf_counter()

    def _changes_problem(self, expected: Floats) -> bool:
        """Whether references, targets or limits have been found from values that have turned out otherwise."""
        if not (entries := self.problem.depends_on).size:
            return False
        real = self.initial.entering / self.problem.entering.scale
        return bool(np.isfinite(real).all() and (real != expected)[entries].any())

    def _missing_values(self, initial: Floats) -> Result | None:
        """With any of those there is nothing to solve, and the solver stays as it is."""
        if not self.progress.missing and np.abs(initial).max() < LARGEST:
            return None
        unusable = [
            name for name, value in zip(self.problem.system.states, initial, strict=False) if not abs(value) < LARGEST
        ]
        names = listing(dict.fromkeys([*unusable, *self.progress.missing]))
        return Result.of(self.initial.failure or Failure(Status.NOT_A_NUMBER, f"not a finite number: {names}"))

    def _solve(self, initial: Floats, start: float) -> Result:
        self.problem.horizon.deadline = start + self.planner.budget - self.progress.seconds
        return self.planner.feedback(initial)

    def _fall_back(self, result: Result, initial: Floats) -> Fallback:
        """It also decides which state the next sample expects, unless the move has a plan."""
        expected = self.progress.expected
        assert expected is not None
        is_unknown = self._missing_values(initial) is not None
        if is_unknown:
            initial = initial.copy()
            initial[self.problem.entering.states] = expected[self.problem.entering.states]
        fallback = self.planner.fall_back(result, initial)
        # A state for which there is no solution is more likely a fault than what comes next.
        is_suspect = result.status in FAILED | {Status.INFEASIBLE} and not is_unknown
        following = expected if is_suspect else fallback.following
        self.initial.expect(initial if following is None else following)
        return fallback

    def _send(self, result: Result, fallback: Fallback | None) -> Move:
        """The move, once it has passed the last check. Its inputs are then in force."""
        problem = self.problem
        planner = self.planner
        initial = self.initial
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

    def finish_last_move(self) -> None:
        self._follow_last_move()
        self.planner.solver.learn()

    def _follow_last_move(self) -> None:
        """Take its solution, while the solver still has it."""
        self._ready = None
        if self._last is None:
            return
        move, plan = self._last
        self._last = None
        if self._logged or not move.ok:  # the shortcut has had no time for it
            self._log(move)
        solution = plan.solution()
        self.planner.note_followed(solution, is_finished=move.fallback != "unfinished")
        self.initial.follow(solution and solution.plan)

    def skip(self, samples: int, inputs: Values) -> None:
        self.finish_last_move()
        sample = self.progress.sample + samples
        history = self.problem.history
        state = self.planner.state
        self.restart(inputs, self.clock)
        self.planner.restore(replace(state, solver=SolverState(), last_solution=None))
        self.problem.history = history
        self.initial.overrule(self.initial.previous.copy())
        self.initial.advance_history(samples)
        self.progress = Progress(sample)
