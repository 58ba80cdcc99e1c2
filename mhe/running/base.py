"""What users see of every estimator, and its checkpoint."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from mhe.formulation.problem import EstimationProblem
from mhe.observability import Observability, observability
from mhe.plant_data.noise_tuning import NoiseTuning
from mhe.running.checkpoint_schema import encoded, tag_of
from mhe.running.recursion import Pending, Recursion
from mhe.running.stopwatch import Stopwatch
from mhe.running.timeline import LONGEST, Timeline
from pyomo_nmpc import DataError, Estimate, System
from pyomo_nmpc.toolkit.basics import (
    Interruptible,
    Values,
    checks,
    interruptible,
    listing,
)
from pyomo_nmpc.toolkit.equations import core_of
from pyomo_nmpc.toolkit.optimization import correct
from pyomo_nmpc.toolkit.reporting import notebook
from pyomo_nmpc.toolkit.storage import write_archive


class BaseEstimator(Recursion):
    """A sample is `prepare`, which needs no measurement, and then `feedback`."""

    __slots__ = ("_has_readings", "_tuning")

    def __init__(
        self, problem: EstimationProblem, max_delay: float, time_limit: float | None, least_reach: int = 0
    ) -> None:
        delay = checks.non_negative(max_delay, "max_delay") / problem.sample_time
        if delay > LONGEST:
            raise DataError(
                f"max_delay={max_delay:g} is {delay:,.0f} samples, but at most {LONGEST:,} can be kept. "
                "Give it in the model's unit of time, like sample_time."
            )
        super().__init__(problem, max(math.ceil(delay - 1e-9), least_reach))
        problem.arguments |= {"max_delay": max_delay, "time_limit": time_limit}
        stopwatch = Stopwatch(time_limit)
        self._tuning: NoiseTuning | None = None
        self._has_readings = False  # within `step`, where a shortcut would save nothing
        if time_limit is not None:
            self._stopwatch = Stopwatch(1e6)  # IPOPT is built differently for a deadline
            self.reset()
            self._warm_up()
        self._stopwatch = stopwatch
        self.reset()
        if offsets := problem.offsets:
            found = self.observability()
            if any(name in offsets for name in found.undetectable):
                warnings.warn(f"{found} Until then an offset may remain.", stacklevel=5)

    @abstractmethod
    def _subclass_memory(self) -> dict[str, object]:
        """What a subclass remembers from sample to sample, as `checkpoint_schema` lists it."""

    @abstractmethod
    def _recall_subclass(self, memory: dict[str, Any]) -> None:
        """Take that up again."""

    def _warm_up(self) -> None:
        """Compile and analyse now what would otherwise eat the time of the first samples."""
        for _ in range(2):
            self.prepare()
            self.step(self._problem.shown(self._last))

    @property
    def system(self) -> System:
        """The model."""
        return self._problem.system

    @property
    def sample_time(self) -> float:
        """The time between steps."""
        return self._problem.sample_time

    @property
    def measurements(self) -> tuple[str, ...]:
        """The measured names, in the order of arrays of measurements."""
        return self._problem.channels

    @property
    def time(self) -> float:
        """The time of the latest estimate; at first that of the prior, which is the model's first time point."""
        if self._pending.owed is not None and self._pending.time is not None:
            return self._pending.time
        return self._timeline.time_of(max(self._count - (self._pending.owed is None), 0))

    @property
    def measurement_noise(self) -> dict[str, float]:
        """The standard deviation of each sensor."""
        return dict(zip(self._problem.channels, self._problem.noise.tolist(), strict=True))

    @property
    def process_noise(self) -> dict[str, float]:
        """That of what is added to each state or estimated value per sample, where there is any."""
        offsets = {name: offset.noise for name, offset in self._problem.offsets.items()}
        return {
            name: float(value) for name, value in (offsets | self._problem.arguments["process_noise"]).items() if value
        }

    @property
    def process_intensity(self) -> dict[str, float]:
        """Likewise of the continuous noise on their rates."""
        return {name: float(value) for name, value in self._problem.arguments["process_intensity"].items() if value}

    @property
    def tuning(self) -> NoiseTuning | None:
        """What `tune_noise` has found, if it has made this estimator. A checkpoint keeps only the tuned noise."""
        return self._tuning

    def reset(self, *, time: float | None = None, inputs: Values | None = None) -> None:
        """Forget all measurements, and go back to the prior.

        Args:
            time: The time of the prior; by default, the model's first time point.
            inputs: Those that have been in force until then, which also fill their dead times.
        """
        problem = self._problem
        dae = self._problem.dae
        clock = dae.start_time if time is None else checks.number(time, "time")
        prior = problem.prior.copy()
        prior[dae.layout.clock] = clock
        problem.sampled.assume(prior, problem.vocabulary.numbers(inputs, "inputs", self.system.inputs))
        self._forget(prior, clock)

    @interruptible
    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, atomically. `pyomo_nmpc.load` gives an estimator that goes on alike.

        Args:
            path: The file.
        """
        write_archive(path, "estimator", self._stored())

    def _stored(self) -> dict[str, object]:
        self._finish_owed_sample()
        memory = {
            "clock": self._clock,
            "count": self._count,
            "last": self._last,
            "past": self._past,
            "known": self._pending.known,
            "timeline": self._timeline.memory() | {"awaited": self._pending.time},
            "monitor": self._guard.monitor.memory(),
            "guard": self._guard.memory(),
        }
        return encoded(tag_of(self), self.system, self._problem.arguments, memory | self._subclass_memory())

    def _recall(self, memory: dict[str, Any]) -> None:
        self._clock = memory["clock"]
        self._count = memory["count"]
        self._last = memory["last"]
        self._past = memory["past"]
        self._pending = Pending(memory["known"])
        self._timeline = Timeline(self._problem, self._clock)
        self._reach = (self._past.maxlen or 1) - 1
        if memory["timeline"] is not None:
            self._timeline.recall(memory["timeline"])
            self._pending.time = memory["timeline"]["awaited"]
        self._guard.monitor.recall(memory["monitor"])
        if memory["guard"] is not None:
            self._guard.recall(memory["guard"])
        self._recall_subclass(memory)

    @interruptible
    def step(
        self,
        measurements: Values,
        inputs: Values | None = None,
        disturbances: Values | None = None,
        *,
        time: float | None = None,
    ) -> Estimate:
        """`prepare`, then `feedback`.

        Args:
            measurements: Taken now; NaN or an absent key is a missing value.
            inputs: Held over the sample that has just ended; what is not given keeps its last value. With
                None, the first call only corrects the prior.
            disturbances: Known ones, held over that sample.
            time: Of the measurements; by default, `sample_time` after the last. The process noise's variance grows in
                proportion to the step. In a first call with no inputs, it is the time of the prior.
        """
        readings = self._problem.readings(measurements)
        try:
            self._has_readings = True
            self.prepare(inputs, disturbances, **({} if time is None else {"time": time}))  # a subclass may lack it
        finally:
            self._has_readings = False
        return self._finish(readings)

    @interruptible
    def prepare(
        self, inputs: Values | None = None, disturbances: Values | None = None, *, time: float | None = None
    ) -> None:
        """Do all the work for the next estimate that does not need its measurements.

        Calling it again revises the values; only `feedback` moves on to the next sample.

        Args:
            inputs: Held over the sample that is running, up to those measurements.
            disturbances: Known ones, held over that sample.
            time: Of those measurements, as in `step`.
        """
        self._get_ready(inputs, disturbances, None if time is None else checks.number(time, "time"))
        if not (self._has_readings or self._pending.early or self._problem.loss or self._stopwatch.expired):
            with self._stopwatch, np.errstate(all="ignore"):
                self._pending.early = self._shortcut()

    def feedback(self, measurements: Values) -> Estimate:
        """The estimate for the measurements of now. Prepares first if that has not been done.

        Args:
            measurements: As in `step`.
        """
        pending = self._pending
        readings = self._problem.readings(measurements)
        if (early := pending.early) is not None and pending.owed is None:
            early.readings[...] = readings
            pending.early = None
            if correct(early.address) and (estimate := early.estimate) is not None:
                pending.early = early
                pending.owed = readings
                return estimate
        with Interruptible():
            self._finish_owed_sample()
            return self._finish(readings)

    def add_late(self, measurements: Values, *, time: float) -> None:
        """Take up values that were sampled earlier, such as a laboratory's. The next estimate includes them.

        Args:
            measurements: Of channels that had no value at that time.
            time: When they were sampled, on the clock of `time`. A value from between two samples goes to the
                nearer one, corrected by the estimated change in between.
        """
        self._add_late(self._problem.readings(measurements), checks.number(time, "time"))

    @interruptible
    def observability(self, point: Values | None = None) -> Observability:
        """Name what the sensors cannot estimate.

        Args:
            point: Where to linearize; what is missing is as in the latest estimate, or the prior.
        """
        self._finish_owed_sample()
        values = self._last.copy()
        dae = self._problem.dae
        self._problem.vocabulary.assign(values, point, "point", dae.layout.states, extra=True)
        return observability(self._problem, dae.consistent(values))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} from {listing(self.measurements)} at {self.time:g}>"

    def _repr_html_(self) -> str:
        self._finish_owed_sample()
        problem = self._problem
        labels = core_of(self.system).remarks.docs
        noise = self.process_noise
        intensity = self.process_intensity

        def unknowns(caption: str, names: Sequence[str]) -> str:
            return notebook.variables(
                caption,
                names,
                labels,
                estimate=[self._last[problem.dae.position[name]] for name in names],
                process_noise=[noise.get(name, math.nan) for name in names],
                process_intensity=[intensity.get(name, math.nan) for name in names],
            )

        return notebook.view(
            f"{type(self).__name__} at time {self.time:g}, with samples of {self.sample_time:g}",
            notebook.variables("Sensors", problem.channels, labels, noise=problem.noise),
            unknowns("Disturbances and parameters", problem.estimated),
            unknowns("States", self.system.states),
        )


def problem_of(estimator: BaseEstimator) -> EstimationProblem:
    return estimator._problem  # noqa: SLF001


def note_tuning(estimator: BaseEstimator, tuning: NoiseTuning) -> None:
    estimator._tuning = tuning  # noqa: SLF001


def stopwatch_of(estimator: object) -> Stopwatch:
    """One without a limit for an estimator of the user's own."""
    return estimator._stopwatch if isinstance(estimator, BaseEstimator) else Stopwatch(None)  # noqa: SLF001
