"""The steps of an estimator's sample: predict, screen the readings, correct, and review the result."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass, field
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe.filters.prediction import Forecast
from mhe.filters.span import Span
from mhe.formulation.problem import EstimationProblem
from mhe.plant_data.known_screen import SuspectInputs
from mhe.running.guard import Guard
from mhe.running.late_values import place_late
from mhe.running.restart import RestartSearch
from mhe.running.shortcut import EarlyEstimate, LinearizedUpdate, affine_correction
from mhe.running.stopwatch import Stopwatch
from mhe.running.timeline import LONGEST, Timeline
from pyomo_nmpc import Estimate, SolveError, Status
from pyomo_nmpc.toolkit.basics import (
    Copyable,
    Flags,
    Floats,
    Interruptible,
    Values,
    listing,
    set_troubles,
    troubles_of,
)

_MISFIT = 10.0  # a normalized innovation that puts suspect inputs on trial
_DECISIVE = 4.0  # how many times smaller another choice of them must make it


class RawEstimate(NamedTuple):
    """An estimate as arrays."""

    point: Floats
    root: Floats
    weights: Floats
    spread: Floats  # the standard deviation of each channel's estimate
    troubles: list[str]
    code: Status = Status.NO_SOLUTION  # of the first of those


@dataclass(slots=True)
class Pending:
    """The sample whose measurements are awaited."""

    known: dict[str, float] = field(default_factory=dict)  # as given
    suspect_inputs: SuspectInputs | None = None  # once it is prepared
    early: EarlyEstimate | None = None  # and if it has a shortcut
    owed: Floats | None = None  # the readings that have taken it, while the sample is still to be finished
    time: float | None = None  # if it is not one `sample_time` after the last

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Pending, (self.known, self.suspect_inputs, None, self.owed, self.time)


class Recursion(Copyable, ABC):
    """What each estimator does from sample to sample, around its own prediction and correction."""

    __slots__ = (
        "_clock",
        "_count",
        "_entries",
        "_guard",
        "_index",
        "_last",
        "_past",
        "_pending",
        "_problem",
        "_reach",
        "_rows",
        "_search",
        "_stopwatch",
        "_timeline",
    )
    _stopwatch: Stopwatch

    def __init__(self, problem: EstimationProblem, reach: int) -> None:
        self._problem = problem
        self._index = pd.Index([*problem.declared, *problem.sampled.lines.names])
        self._entries = np.append(problem.unknowns[: len(problem.declared)], problem.sampled.history)
        rows = np.full(len(problem.dae.names), len(problem.names))  # what is known gets a row of zeros
        rows[problem.unknowns] = np.arange(len(problem.names))
        self._rows = rows[self._entries] if problem.sampled.lines else None
        self._reach = reach  # of late values, in samples before the latest
        self._search = RestartSearch(problem)
        self._pending = Pending()

    @abstractmethod
    def _start(self, prior: Floats) -> None:
        """Forget all samples."""

    @abstractmethod
    def _prepare(self, known: dict[str, float], span: Span) -> None:
        """Get ready for sample number `_count`; it may be asked for again, with other values. The first has no span."""

    @abstractmethod
    def _forecast(self, age: int | None = None) -> Forecast:
        """Of that sample, or of the one `age` before the latest."""

    @abstractmethod
    def _linearized_update(self) -> LinearizedUpdate | None:
        """Of that sample, if its estimate is a Kalman filter's."""

    @abstractmethod
    def _restart(self, point: Floats, root: Floats) -> None:
        """Give that sample this prior in the place of its prediction."""

    @abstractmethod
    def _widen(self, age: int, root: Floats) -> None:
        """Add noise with this root to the sample `age` before the latest."""

    @abstractmethod
    def _feedback(self, readings: Floats, insistent: Flags) -> RawEstimate:
        """Finish the sample that is prepared."""

    @abstractmethod
    def _insert(self, age: int, readings: Floats, insistent: Flags) -> None:
        """Add readings to the sample `age` before the latest."""

    def _forget(self, prior: Floats, clock: float) -> None:
        problem = self._problem
        self._finish_owed_sample()
        self._last = problem.dae.consistent(prior)
        self._clock = clock
        self._count = 0
        self._pending = Pending()
        self._guard = Guard(problem, self._search)
        self._timeline = Timeline(problem, clock)
        self._stopwatch.next_sample()
        self._past: deque[tuple[Floats, Floats]] = deque(maxlen=self._reach + 1)  # readings, and their estimates
        self._start(self._last)

    def _shortcut(self) -> EarlyEstimate | None:
        problem = self._problem
        forecast = self._forecast()
        suspect_inputs = self._pending.suspect_inputs
        assert suspect_inputs is not None
        ordinary = self._guard.ordinary(forecast, suspect_inputs)
        prospect = self._linearized_update()
        if ordinary is None or prospect is None:
            return None
        channels = np.vstack([forecast.expected, ordinary])
        if self._past:  # the same sensors as last time
            channels[:, np.isnan(self._past[-1][0])] = np.nan
        correction = affine_correction(problem, forecast, prospect, channels, self._entries)
        return None if correction is None else EarlyEstimate(correction, self._index, self._finish_owed_sample)

    def _finish_owed_sample(self) -> None:
        """Finish the sample whose estimate has taken the shortcut."""
        early = self._pending.early
        owed = self._pending.owed
        start = perf_counter()
        if owed is None:
            return
        with Interruptible():
            whole = self._finish(owed, None if early is None else early.estimate)
        self._stopwatch.next_sample(perf_counter() - start)
        if not whole.ok:
            self._guard.note_afterwards(whole.status)
        if early is not None and early.estimate is not None:
            early.whole = whole
            set_troubles(early.estimate, troubles_of(whole), whole.code)
            early.finish_sample = early.estimate = None

    def _get_ready(self, inputs: Values | None, disturbances: Values | None, time: float | None) -> None:
        given = self._problem.known(inputs, disturbances)
        self._finish_owed_sample()
        known = self._pending.known | given
        time = self._pending.time if time is None else time
        if self._count == 0 and inputs is None and time is not None:
            self._begin_at(time)
            time = None
        self._timeline.share_until(time, max(self._count - 1, 0))  # it refuses before anything has changed
        if self._count == 0 and inputs is not None:  # the prior's own sample has passed unmeasured
            self._pending = Pending(known)
            self._finish(np.full(len(self._problem.channels), np.nan))
        if self._pending.suspect_inputs is None or known != self._pending.known or time != self._pending.time:
            self._pending = Pending(known, time=time)
            self._predict_pending()

    def _begin_at(self, time: float) -> None:
        dae = self._problem.dae
        prior = self._last.copy()
        prior[dae.layout.clock] = time
        self._last = dae.consistent(prior)
        self._clock = time
        self._timeline = Timeline(self._problem, time)
        self._pending = Pending(self._pending.known)
        self._start(self._last)

    def _prepare_for(self, known: dict[str, float]) -> None:
        share = self._timeline.share_until(self._pending.time, self._count - 1)
        self._prepare(known, self._timeline.span(share, self._last, known) if self._count else ())

    def _advance_timeline(self, known: dict[str, float]) -> None:
        """Steps that are shorter than a sample take more of them to cover `max_delay`."""
        timeline = self._timeline
        wanted = self._problem.arguments["max_delay"] / self._problem.sample_time
        if self._count:
            timeline.advance_to(self._pending.time, self._count, self._last, known, self._reach + 2)
        if (
            self._pending.time is not None
            and self._reach < LONGEST
            and timeline.ages(self._reach + 1)[-1] < wanted - 1e-9
        ):
            self._reach += 1
            self._past = deque(self._past, self._reach + 1)

    def _predict_pending(self) -> SuspectInputs:
        with self._stopwatch, np.errstate(all="ignore"):
            suspect_inputs = self._guard.screen_known(self._pending.known, self._last)
            self._prepare_for(suspect_inputs.values())
            self._pending.suspect_inputs = suspect_inputs
        return suspect_inputs

    def _add_late(self, readings: Floats, time: float) -> None:
        self._finish_owed_sample()
        self._pending.early = None
        times = self._timeline.times_before(self._count - 1, self._timeline.ages(len(self._past)))
        age, change = place_late(self._problem, self._past, times, self._clock, readings, time)
        earlier, shown = self._past[-1 - age]
        with self._stopwatch, np.errstate(all="ignore"):
            forecast = self._forecast(age)
            # A fault code is known by its exact value, so the prediction moves to the reading's time.
            forecast = forecast._replace(expected=forecast.expected - change)
            admission = self._guard.admit(readings, forecast, self._count, self._stopwatch.deadline, late=True)
            if admission.restart is not None:
                self._widen(age, admission.restart.root)
            readings = admission.readings + change
            self._insert(age, readings, self._guard.insistent(readings))
            self._guard.note_late(admission, forecast)
        self._past[-1 - age] = (np.fmax(earlier, readings), shown)
        self._pending.suspect_inputs = None

    def _try_suspects(self, suspect_inputs: SuspectInputs, readings: Floats) -> None:
        """Let the readings decide on suspect inputs and known disturbances, and leave the sample prepared for that."""
        prediction_error = self._guard.prediction_error(readings, self._forecast())
        prepared = suspect_inputs.refused
        if not prediction_error > _MISFIT:
            return
        least = prediction_error / _DECISIVE
        for refused in list(suspect_inputs.alternatives()):
            if self._stopwatch.expired:
                break
            self._prepare_for(suspect_inputs.values(prepared := refused))
            if (prediction_error := self._guard.prediction_error(readings, self._forecast())) < least:
                least = prediction_error
                suspect_inputs.refused = refused
        if prepared != suspect_inputs.refused:
            self._prepare_for(suspect_inputs.values())

    def _finish(self, given: Floats, given_out: Estimate | None = None) -> Estimate:
        suspect_inputs = self._pending.suspect_inputs or self._predict_pending()
        problem = self._problem
        guard = self._guard
        stopwatch = self._stopwatch
        self._pending.suspect_inputs = None  # if this is interrupted, the sample is prepared again
        if self._pending.owed is None:
            self._pending.early = None
        with stopwatch, np.errstate(all="ignore"):
            if suspect_inputs.suspects:
                self._try_suspects(suspect_inputs, given)
            forecast = self._forecast()
            admission = guard.admit(given, forecast, self._count, stopwatch.deadline)
            if admission.restart is not None:
                self._restart(admission.restart.point, admission.restart.root)
            outcome = self._feedback(admission.readings, guard.insistent(admission.readings))
            guard.note_outcome(forecast, failed=bool(outcome.troubles) and not stopwatch.expired)
            shown = problem.shown(outcome.point)
            remarks, diagnosis = guard.review(admission, forecast, suspect_inputs, shown, outcome.weights, self._count)
        stopwatch.next_sample()
        lost = [name for name, value in suspect_inputs.given.items() if not math.isfinite(value)]
        troubles = [f"{listing(lost)} is not a finite number, so its last value was used"] if lost else []
        self._advance_timeline(suspect_inputs.values())
        self._pending = Pending()  # first, as Ctrl-C may come in any call
        self._last = outcome.point
        self._count += 1
        self._past.append((admission.readings, shown))
        sensors = {
            "measured": given,
            "estimate": shown,
            "std": outcome.spread,
            "innovation": admission.innovations,
            "weight": outcome.weights,
        }
        estimate = Estimate(
            pd.Series(outcome.point[self._entries], self._index, copy=False) if given_out is None else given_out.state,
            root=outcome.root if self._rows is None else np.pad(outcome.root, ((0, 1), (0, 0)))[self._rows],
            values=lambda: report(problem, outcome.point),
            sensors=lambda: pd.DataFrame(sensors | diagnosis.columns(), list(problem.channels)),
        )
        code = Status.NOT_A_NUMBER if lost else outcome.code if outcome.troubles else diagnosis.code
        return set_troubles(estimate, troubles + outcome.troubles + remarks, code)


def report(problem: EstimationProblem, point: Floats) -> pd.Series:
    """All variables. After a single Gauss-Newton step the algebraics are right only to first order."""
    with contextlib.suppress(SolveError):
        point = problem.dae.consistent(point)
    return pd.Series(problem.sampled.report(point), list(problem.sampled.lines.reported))
