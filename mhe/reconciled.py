"""Data reconciliation in front of an estimator."""

import math
from os import PathLike
from time import perf_counter
from typing import Any

import pandas as pd

from mhe.formulation.instruments import by_name
from mhe.plant_data.reading_screen import GROSS
from mhe.reconciliation import Reconciler, Reconciliation, instruments_of
from mhe.running.base import stopwatch_of
from mhe.running.checkpoint_schema import MEMORY, stored, tag_of
from mhe.running.stopwatch import Stopwatch
from pyomo_nmpc import DataError, Estimate, Estimator, Status, System
from pyomo_nmpc.toolkit.basics import (
    Copyable,
    HasPhases,
    Resets,
    TakesLateValues,
    Values,
    at_time,
    checks,
    listing,
    restart,
    set_troubles,
    troubles_of,
    with_sensors,
)
from pyomo_nmpc.toolkit.equations import core_of
from pyomo_nmpc.toolkit.reporting import notebook
from pyomo_nmpc.toolkit.storage import checked, write_archive


class Reconciled(Copyable):
    """An estimator that gets reconciled measurements, and none from a sensor with a gross error.

    Args:
        estimator: Any estimator.
        reconciler: It may have more sensors than the estimator, or fewer; what it lacks is passed on as it is.
        time_limit: The seconds that both may take in one sample; at most the estimator's own limit. The
            reconciliation may take half of what the preparation has left.
    """

    __slots__ = (
        "_awaited",
        "_estimator",
        "_known",
        "_reconciler",
        "_reconciliation",
        "_started",
        "_time",
        "_time_limit",
    )
    _TAG = "Reconciled"

    def __init__(self, estimator: Estimator, reconciler: Reconciler, *, time_limit: float | None = None) -> None:
        checks.instance(estimator, Estimator, "estimator", "an estimator, such as EKF")
        checks.instance(reconciler, Reconciler, "reconciler", "a Reconciler")
        if not set(estimator.measurements) & set(reconciler.measurements):
            raise DataError(f"The reconciler has none of the estimator's sensors: {listing(estimator.measurements)}.")
        self._estimator = estimator
        self._time_limit = None if time_limit is None else checks.positive(time_limit, "time_limit")
        self._reconciler = reconciler
        self._time = getattr(estimator, "time", core_of(estimator.system).dae.start_time)
        self._known: tuple[Values | None, Values | None] = (None, None)
        self._reconciliation: Reconciliation | None = None
        self._started = False
        self._awaited: float | None = None  # the time of the next measurements, if it has been given

    @property
    def system(self) -> System:
        """The estimator's model."""
        return self._estimator.system

    @property
    def sample_time(self) -> float:
        """The time between steps."""
        return self._estimator.sample_time

    @property
    def measurements(self) -> tuple[str, ...]:
        """The estimator's sensors, and then the reconciler's others."""
        return tuple(dict.fromkeys([*self._estimator.measurements, *self._reconciler.measurements]))

    @property
    def time(self) -> float:
        """The time of the latest estimate."""
        return self._time

    @property
    def reconciliation(self) -> Reconciliation | None:
        """That of the latest measurements."""
        return self._reconciliation

    def _repr_html_(self) -> str:
        checked = notebook.variables("Sensors that are reconciled", self._reconciler.measurements, {})
        inner = getattr(self._estimator, "_repr_html_", str)()
        return notebook.view("Reconciled estimator", checked) + inner

    def reset(self, *, time: float | None = None, inputs: Values | None = None) -> None:
        """Reset the estimator, if it can be.

        Args:
            time: The time of its prior; by default, the model's first time point.
            inputs: Those that have been in force until then, for a model with dead times.
        """
        if isinstance(self._estimator, Resets):
            restart(self._estimator, time, inputs)
        self._time = core_of(self.system).dae.start_time if time is None else checks.number(time, "time")
        self._known = (None, None)
        self._reconciliation = None
        self._started = False
        self._awaited = None

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint of the estimator and the reconciler, atomically.

        Args:
            path: The file.
        """
        write_archive(path, "estimator", self._stored())

    def _stored(self) -> dict[str, object]:
        system = self.system
        vocabulary = core_of(self.system).vocabulary
        parts = zip(self._known, (system.inputs, system.disturbances), strict=True)
        inputs, disturbances = (
            None if values is None else by_name(vocabulary, values, "", names) for values, names in parts
        )
        memory = {"time": self._time, "started": self._started, "inputs": inputs, "disturbances": disturbances}
        memory |= {"time_limit": self._time_limit, "awaited": self._awaited}
        inner = {"estimator": stored(self._estimator), "reconciler": stored(self._reconciler)}
        return {"class": tag_of(self), "memory": checked(memory, MEMORY[self._TAG]), **inner}

    def _recall(self, memory: dict[str, Any]) -> None:
        self._time = memory["time"]
        self._started = memory["started"]
        self._time_limit = memory["time_limit"]
        self._known = (memory["inputs"], memory["disturbances"])
        self._awaited = memory["awaited"]

    def add_late(self, measurements: Values, *, time: float) -> None:
        """Pass late values on as they are.

        Args:
            measurements: Of the estimator's sensors.
            time: When they were sampled.
        """
        if not isinstance(self._estimator, TakesLateValues):
            raise DataError(f"A {type(self._estimator).__name__} has no add_late, so it cannot take late values.")
        self._estimator.add_late(measurements, time=time)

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
            inputs: Held over the sample that has just ended; None on the first call.
            disturbances: Known ones, held over that sample.
            time: Of the measurements; by default, `sample_time` after the last.
        """
        self.prepare(inputs, disturbances, **at_time(self, time))
        return self.feedback(measurements)

    def prepare(
        self, inputs: Values | None = None, disturbances: Values | None = None, *, time: float | None = None
    ) -> None:
        """Let the estimator prepare, if it can.

        Args:
            inputs: Held over the sample that is running.
            disturbances: Known ones, held over that sample.
            time: As in `step`.
        """
        awaited = self._awaited if time is None else checks.number(time, "time")
        if isinstance(self._estimator, HasPhases):
            with stopwatch_of(self._estimator).at_most(self._time_limit):
                self._estimator.prepare(inputs, disturbances, **at_time(self._estimator, awaited))
        self._awaited = awaited
        self._known = (
            self._known[0] if inputs is None else inputs,
            self._known[1] if disturbances is None else disturbances,
        )

    def feedback(self, measurements: Values) -> Estimate:
        """Reconcile, and estimate. A gross error is among the estimate's `faults`.

        Args:
            measurements: As in `step`.
        """
        with (stopwatch := stopwatch_of(self._estimator)).at_most(self._time_limit):
            return self._feedback(measurements, stopwatch)

    def _feedback(self, measurements: Values, stopwatch: Stopwatch) -> Estimate:
        estimator = self._estimator
        reconciler = self._reconciler
        system = self.system
        wider = reconciler.system if set(self.measurements) <= set(core_of(reconciler.system).dae.reported) else system
        raw = by_name(core_of(wider).vocabulary, measurements, "measurements", self.measurements)
        inputs = by_name(core_of(system).vocabulary, self._known[0], "inputs", system.inputs)
        disturbances = by_name(core_of(system).vocabulary, self._known[1], "disturbances", system.disturbances)
        moved = self._started or self._known[0] is not None
        time = self._time + moved * self.sample_time
        instruments = instruments_of(reconciler)
        time = time if self._awaited is None else self._awaited
        with stopwatch:
            left = max((stopwatch.deadline - perf_counter()) / 2, 1e-9)
            result = reconciler.reconcile(
                {name: value for name, value in raw.items() if name in reconciler.measurements},
                {name: value for name, value in inputs.items() if name in reconciler.system.inputs},
                {name: value for name, value in disturbances.items() if name in instruments.known_names},
                time=time,
                time_limit=left if math.isfinite(left) else None,
            )
        table = result.sensors
        trusted = table["measured"].notna() & ~table.index.isin(result.gross_errors)
        # What nothing checks goes on to the last digit, by which the estimator knows a dead or a frozen sensor.
        cleaned = raw | table["reconciled"].where(table["test"].notna(), table["measured"]).where(trusted).to_dict()
        passed = {name: cleaned.get(name, float("nan")) for name in estimator.measurements}
        estimate = (
            estimator.feedback(passed)
            if isinstance(estimator, HasPhases)
            else estimator.step(passed, *self._known, **at_time(estimator, self._awaited))
        )
        self._time = time
        self._known = (None, None)
        self._reconciliation = result
        self._started = True
        self._awaited = None

        def sensors() -> pd.DataFrame:
            both = estimate.sensors.reindex(list(self.measurements))
            both["measured"] = pd.Series(raw, dtype=float)
            both["fault"] = both["fault"].fillna("").mask(both.index.isin(result.gross_errors), "gross error")
            return both

        troubles = [*result.troubles, *troubles_of(estimate)]
        for name, noise in zip(instruments.channels, instruments.noise, strict=True):
            left_out = name in result.gross_errors and name in passed
            if left_out and abs(raw[name] - estimate.values.get(name, math.nan)) > GROSS * noise:
                troubles.append(f"the reading {name} = {raw[name]:g} is a gross error, so it was left out")
        code = Status.UNRELIABLE if not result.ok else Status.LEFT_OUT if estimate.ok else estimate.code
        return set_troubles(with_sensors(estimate, sensors), list(dict.fromkeys(troubles)), code)
