"""Moving-horizon estimation."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mhe import losses
from mhe.filters import square_root
from mhe.filters.prediction import Forecast, spread_of
from mhe.filters.span import EVEN, Span
from mhe.formulation.problem import EstimationProblem
from mhe.losses import Loss
from mhe.running.base import BaseEstimator
from mhe.running.recursion import RawEstimate, report
from mhe.running.shortcut import LinearizedUpdate
from mhe.window import smoother
from mhe.window.optimizer import Optimizer
from mhe.window.samples import Window
from mhe.window.smoother import Sample
from mhe.window.stages import WindowStages
from pyomo_nmpc import (
    AdvancedStep,
    Bound,
    Collocation,
    DataError,
    PathConstraint,
    RealTimeIteration,
    SingleShooting,
    SolveError,
    Status,
    System,
)
from pyomo_nmpc.toolkit.basics import BUILDING, ByName, Flags, Floats, Key, Values, checks, interruptible, shown_as
from pyomo_nmpc.toolkit.optimization import (
    Failure,
    Recovery,
    Result,
    Strategy,
    Transcription,
    default_strategy,
    supervise,
)

_LONGEST_WINDOW = 10_000  # intervals
_LARGEST_WINDOW = 5_000_000  # variables
_NOT_OK = frozenset(Status) - {Status.OK}


class MHE(BaseEstimator):
    """At each sample, finds the most likely trajectory over the last `horizon` intervals. It minimizes

        |x_first - mean|^2 in P^-1  +  sum |w_k|^2 in Q^-1  +  sum 2 loss((y_k - h(x_k)) / sigma),

    where x_{k+1} is the end of the DAE's interval from x_k, plus w_k. Bounds and constraints hold at the samples.
    The arrival cost (mean, P) is what the measurements before the window say of its first sample, by a Kalman
    filter on the model as linearized along the smoothed trajectory. On a linear plant the estimate is therefore
    the Kalman filter's for every horizon. Covariances are those of the linearized window without its limits.

    All noise figures are standard deviations. A failed solve does not raise: the estimate is then the prediction.

    Args:
        system: The model.
        sample_time: The time between steps, in the model's unit.
        measurements: Each measured variable or output, with the noise of its sensor.
        estimate: Disturbances and parameters to estimate, as random walks.
        process_noise: What is added to each state or estimated value per sample; 0 where none is given.
        process_intensity: Continuous white noise on their rates, as the deviation it gathers in one unit of time.
        initial: The prior mean; nominal where none is given.
        initial_std: The prior's uncertainty; 0 where none is given.
        initial_covariance: In its place, a covariance matrix, such as that of an earlier estimate.
        bounded: Whether the estimate keeps the model's bounds and inequalities.
        constraints: `Bound` and `PathConstraint` objects that it keeps in any case.
        loss: `Huber()` or `Hampel()` against outliers; by default, least squares.
        horizon: The number of intervals in the full window, which has one measurement more.
        max_delay: How old a value for `add_late` may be, if it may be older than the window.
        transcription: How the DAE is discretized; `Collocation()` by default.
        strategy: How the problem is solved. By default `FullSolve()`, or `SQP()` if it has over 4,000 variables.
        screening: Whether to leave out values that no plausible state explains, and to start anew after an upset.
        time_limit: The seconds that preparation and feedback may take together. The solver stops there, and
            the estimate is a Kalman filter's.
    """

    __slots__ = (
        *("_awaiting", "_converges", "_limited", "_optimizer", "_by_smoother", "_solved", "_stages", "_stale"),
        *("_trouble", "_window"),
    )
    _TAG = "MHE"
    _solved: list[Sample]

    @shown_as("building the estimator", holding=BUILDING)
    @interruptible
    def __init__(
        self,
        system: System,
        *,
        sample_time: float,
        horizon: int,
        measurements: ByName,
        estimate: Iterable[Key] = (),
        process_noise: Values | None = None,
        process_intensity: Values | None = None,
        initial: Values | None = None,
        initial_std: Values | None = None,
        initial_covariance: pd.DataFrame | ArrayLike | None = None,
        bounded: bool = True,
        constraints: Iterable[Bound | PathConstraint] = (),
        loss: Loss | None = None,
        max_delay: float = 0.0,
        transcription: Transcription | None = None,
        strategy: Strategy | None = None,
        screening: bool = True,
        time_limit: float | None = None,
    ) -> None:
        transcription = Collocation() if transcription is None else transcription
        checks.instance(transcription, Transcription, "transcription", "a transcription, such as Collocation()")
        checks.instance(strategy, (Strategy, type(None)), "strategy", "a strategy, such as RealTimeIteration()")
        _check_combination(transcription, strategy)
        if (horizon := checks.count(horizon, "horizon")) > _LONGEST_WINDOW:
            raise DataError(
                f"horizon={horizon:,} is too long: a window has at most {_LONGEST_WINDOW:,} intervals. It counts "
                "samples, not time; older measurements still count through the arrival cost."
            )
        problem = EstimationProblem(
            system,
            sample_time=sample_time,
            measurements=measurements,
            estimate=estimate,
            process_noise=process_noise,
            process_intensity=process_intensity,
            initial=initial,
            initial_std=initial_std,
            initial_covariance=initial_covariance,
            bounded=bounded,
            constraints=constraints,
            loss=loss,
            screening=screening,
        )
        self._stages = WindowStages(problem, transcription)
        strategy = strategy or default_strategy(self._stages.open, horizon + 1)
        problem.arguments |= {"horizon": horizon, "transcription": transcription, "strategy": strategy}
        if (size := self._stages.open.size) * horizon > _LARGEST_WINDOW:
            raise DataError(
                f"horizon={horizon:,} is too long for this model: each interval has {size:,} variables, and a window "
                f"at most {_LARGEST_WINDOW:,}. Give at most horizon={_LARGEST_WINDOW // size:,}."
            )
        self._window = Window(problem, self._stages, horizon + 1)
        self._optimizer = Optimizer(problem, self._stages, self._window, strategy)
        self._by_smoother = isinstance(strategy, RealTimeIteration) and strategy.hessian != "exact"
        self._converges = not isinstance(strategy, RealTimeIteration | AdvancedStep)
        super().__init__(problem, max_delay, time_limit, horizon)

    @property
    def trajectory(self) -> pd.DataFrame:
        """All variables at the samples of the latest estimate's window, smoothed, and indexed by time."""
        self._finish_owed_sample()
        points = [self._stages.point(sample.row, sample.given) for sample in self._solved]
        return self._by_time(
            [report(self._problem, point).to_numpy() for point in points], self._problem.sampled.lines.reported
        )

    @property
    def trajectory_std(self) -> pd.DataFrame:
        """The standard deviations of the states and estimated values in `trajectory`."""
        return self._by_time([np.linalg.norm(root, axis=1) for root in self._smoothed_roots()], self._problem.declared)

    @property
    def trajectory_covariance(self) -> pd.DataFrame:
        """Their covariance at each sample; `.loc[time]` is one matrix."""
        rows = [row for root in self._smoothed_roots() for row in root @ root.T]
        names = list(self._problem.declared)
        return pd.DataFrame(rows, pd.MultiIndex.from_product([self._times(), names]), names)

    def _smoothed_roots(self) -> list[Floats]:
        self._finish_owed_sample()
        return [root[: len(self._problem.declared)] for root in smoother.smoothed_roots(self._problem, self._solved)]

    def _times(self) -> pd.Index:
        shares = [sample.share for sample in self._solved[:0:-1]]
        return pd.Index(
            self._timeline.times_before(self._count - 1, np.cumsum([0, *shares])[: len(self._solved)]), name="time"
        )

    def _by_time(self, rows: list[Floats], names: tuple[str, ...]) -> pd.DataFrame:
        return pd.DataFrame(rows, self._times(), list(names))

    def _subclass_memory(self) -> dict[str, object]:
        return {
            "awaiting": self._awaiting,
            "limited": self._limited,
            "solved": self._solved,
            "stale": self._stale,
            "trouble": self._trouble,
            "window": self._window.memory(),
            "optimizer": self._optimizer.memory(),
        }

    def _recall_subclass(self, memory: dict[str, Any]) -> None:
        self._awaiting = memory["awaiting"]
        self._limited = memory["limited"]
        self._solved = memory["solved"]
        self._stale = memory["stale"]
        self._trouble = memory["trouble"]
        self._window.recall(memory["window"])
        self._optimizer.recall(memory["optimizer"])

    def _start(self, prior: Floats) -> None:
        self._window.samples = []
        self._optimizer.forget()
        self._solved = []  # the window as it was at the latest estimate
        self._awaiting = self._limited = False
        self._stale = 0
        self._trouble = ""

    def _warm_up(self) -> None:
        super()._warm_up()
        self._optimizer.solve(self._stopwatch.deadline)  # a real-time iteration needs it only once a limit binds

    def _prepare(self, known: dict[str, float], span: Span) -> None:
        window = self._window
        if self._awaiting:
            del window.samples[([-1, *window.steps])[-2] + 1 :]
        self._awaiting = False
        before = list(window.samples)
        point = self._last
        troubles = []
        try:
            for number, piece in enumerate(span or EVEN):
                if number:
                    window.samples[-1].row = window.prediction
                    window.samples[-1].between = True
                    point = self._stages.point(window.prediction, window.samples[-1].given)
                troubles.append(window.extend(point, known, piece, self._stopwatch.deadline))
                window.filter(0 if number else self._stale + 1)
            self._trouble = next(filter(None, troubles), "")
        except BaseException:  # such as Ctrl-C; half a sample would spoil every later step
            window.samples = before
            self._optimizer.forget()
            raise
        self._awaiting = True
        self._stale = 0
        newest = window.samples[-1]
        if self._by_smoother or self._trouble or len(span) > 1:
            self._optimizer.forget()
        if (self._limited or not self._by_smoother) and not self._stopwatch.expired:
            present = ~np.isnan(self._sample(0).readings) if self._count else True
            expected = self._problem.shown(self._stages.point(window.prediction, newest.given))
            self._optimizer.prepare(expected, present * np.ones(expected.size), self._stopwatch.deadline)

    def _sample(self, age: int | None) -> Sample:
        return self._window.samples[-1 if age is None else self._window.steps[-1 - age - self._awaiting]]

    def _forecast(self, age: int | None = None) -> Forecast:
        sample = self._sample(age)
        noise = self._problem.noise
        point = self._stages.point(self._window.prediction if age is None else sample.row, sample.given)
        spread = spread_of(noise, sample.sensors.slopes @ sample.prior.root / noise[:, None])
        return Forecast(
            point, sample.prior.root, sample.sensors(sample.prior.mean), spread, age is None and bool(self._trouble)
        )

    def _linearized_update(self) -> LinearizedUpdate | None:
        if not self._by_smoother or self._limited:
            return None
        newest = self._window.samples[-1]
        return LinearizedUpdate(
            newest.prior.mean, newest.prediction_error(self._problem, newest.readings)[0], self._window.keeps_limits
        )

    def _restart(self, point: Floats, root: Floats) -> None:
        self._window.restart(point, root)
        self._optimizer.forget()

    def _widen(self, age: int, root: Floats) -> None:
        sample = self._sample(age)
        sample.noise = square_root.with_noise(sample.noise, root)
        sample.prior = sample.prior._replace(root=square_root.with_noise(sample.prior.root, root))

    def _feedback(self, readings: Floats, insistent: Flags) -> RawEstimate:
        problem = self._problem
        window = self._window
        newest = window.samples[-1]
        troubles = [self._trouble] if self._trouble else []
        newest.readings = readings
        newest.weights = np.where(np.isnan(readings), 0.0, np.nan)
        newest.insistent = insistent
        newest.correct(problem)
        code = Status.NO_SOLUTION if troubles else Status.OUTSIDE_DOMAIN
        if failure := supervise(self._RECOVERIES, self, Result.of(self._solve())).failure:
            code = code if troubles else failure.status
            troubles.append(failure.reason)
        self._solved = [copy.copy(sample) for sample in window.active]
        weights = newest.weights
        root = newest.posterior.root
        if not self._converges and not failure:
            window.reweight()
        self._awaiting = False
        self._optimizer.advance_window()
        window.forget_before(self._reach + 2)
        point = self._stages.point(newest.row, newest.given)
        if not failure:  # solvers keep bounds only to their tolerance
            point = np.clip(point, problem.restrictions.lower, problem.restrictions.upper)
        try:
            point = problem.domain.enter(point, root)
        except SolveError as error:
            troubles.append(f"the estimate is outside the equations' domain: {error}")
        return RawEstimate(point, root, weights, np.linalg.norm(newest.sensors.slopes @ root, axis=1), troubles, code)

    def _cut_window(self, result: Result) -> Result:
        """Start the window anew at this sample, as an earlier one may be the cause"""
        self._start_from_prediction()
        self._window.cut()
        return result if self._solve() else _recovered(result, "the window starts anew at this sample")

    def _use_kalman_filter(self, result: Result) -> Result:
        """Take a Kalman filter's estimate, within the limits"""
        newest = self._start_from_prediction()
        near = self._stages.point(newest.row, newest.given)
        try:
            point = self._problem.restrictions.project(near, *newest.posterior, self.sample_time)
        except SolveError:
            return result
        newest.row = self._stages.with_point(newest.row, point)
        return _recovered(result, "the estimate is a Kalman filter's")

    def _keep_prediction(self, result: Result) -> Result:
        """Keep the prediction, as the readings may be the cause"""
        newest = self._start_from_prediction()
        newest.readings = newest.readings * np.nan
        newest.weights = 0 * newest.weights
        newest.limited = False
        newest.correct(self._problem)
        return _recovered(result, "the prediction was kept")

    def _start_from_prediction(self) -> Sample:
        self._optimizer.forget()
        newest = self._window.samples[-1]
        newest.row = self._window.prediction
        return newest

    def _can_cut(self, _: Result) -> bool:
        """time is left, and the window has earlier samples"""
        return len(self._window.active) > 1 and not self._stopwatch.expired

    def _is_late(self, _: Result) -> bool:
        """no time is left"""
        return self._stopwatch.expired

    # These follow each strategy's own.
    _RECOVERIES = (
        Recovery(_cut_window, _NOT_OK, (_can_cut,)),
        Recovery(_use_kalman_filter, _NOT_OK, (_is_late,)),
        Recovery(_keep_prediction, _NOT_OK),
    )

    def _solve(self) -> Failure | None:
        """Move the window to its solution, or say why that has failed."""
        window = self._window
        if self._by_smoother:
            # The smoother solves the iteration's QP unless a limit binds, and needs no new factors for a gap.
            step, inside = window.free_step()
            self._limited = not inside
            if inside:
                return window.accept(step)
        for attempt in range(losses.REWEIGHTINGS):
            rows = (
                Failure(Status.OUT_OF_TIME)
                if self._stopwatch.expired
                else self._optimizer.solve(self._stopwatch.deadline)
            )
            if failure := rows if isinstance(rows, Failure) else window.accept(rows):
                if not attempt:
                    return failure
                break
            if not self._converges or all([window.reweight(), window.follow_bridges(self._stopwatch.deadline)]):
                break
        if self._converges:
            window.relinearize()
            window.filter()
        return None

    def _insert(self, age: int, readings: Floats, insistent: Flags) -> None:
        sample = self._sample(age)
        sample.readings = np.fmax(sample.readings, readings)
        sample.insistent = sample.insistent | insistent
        sample.weights = np.where(np.isnan(readings), sample.weights, np.nan)
        ends = self._window.steps[: -1 if self._awaiting else None]
        self._stale = max(self._stale, ends[-1] - ends[-1 - age] + 1)


RECOVERIES = MHE._RECOVERIES  # noqa: SLF001


def _recovered(result: Result, remedy: str) -> Result:
    """There is an estimate, and the failure says what it is."""
    assert result.failure is not None
    return Result(Status.OK, None, Failure(result.status, f"the solve failed, so {remedy}: {result.failure.reason}"))


def _check_combination(transcription: Transcription, strategy: Strategy | None) -> None:
    if isinstance(transcription, SingleShooting):
        raise DataError(
            "SingleShooting has no states among its unknowns, but in estimation the noise moves the state at every "
            "sample. Use MultipleShooting with the same integrator."
        )
    if isinstance(strategy, RealTimeIteration) and not strategy.shift:
        raise DataError("The measurements move through the window, so its plan must move with them. Leave shift=True.")
