"""What a closed loop needs of an estimator."""

import functools
from collections.abc import Callable
from os import PathLike
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io import notebook
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import Values
from pyomo_nmpc.status import Status


class Estimate:
    """The result of an estimator's step.

    Args:
        state: The states, then the estimated disturbances and parameters. A controller takes it as it is.
        root: A square root of their covariance, `root @ root.T`; or a function that gives it when asked.
        values: All variables and outputs that follow from `state`, or a function that gives them when asked.
        status: "ok", or what went wrong and what was done about it.
        code: The `Status` of an estimate that is not ok.
        sensors: A function that gives the table `sensors` when asked.
    """

    __slots__ = ("_code", "_lazy_root", "_sensors", "_troubles", "_values", "state", "status")

    def __init__(
        self,
        state: pd.Series,
        *,
        root: Floats | Callable[[], Floats],
        values: pd.Series | Callable[[], pd.Series],
        status: str = "ok",
        code: Status = Status.UNRELIABLE,
        sensors: Callable[[], pd.DataFrame] | None = None,
    ) -> None:
        self.state = state
        self._lazy_root = root
        self._values = values
        self.status = status
        self._code = code
        self._troubles: list[str] | None = None  # the parts of the status
        self._sensors = sensors or (lambda: pd.DataFrame(columns=["std", "fault"]))

    @property
    def _root(self) -> Floats:
        if callable(self._lazy_root):
            self._lazy_root = self._lazy_root()
        return self._lazy_root

    @_root.setter
    def _root(self, root: Floats) -> None:  # as older pickles have it
        self._lazy_root = root

    @property
    def values(self) -> pd.Series:
        """All variables and outputs."""
        if callable(self._values):
            self._values = self._values()
        return self._values

    @property
    def sensors(self) -> pd.DataFrame:
        """One row per sensor.

        The columns are the value `measured`; its `estimate`, and the `std` of that; the `innovation`, which is
        the prediction error in its own standard deviations; the `weight` that the value got; the `drift`, which is
        the mean of the recent innovations in standard errors; and the `fault`, if any.
        """
        if callable(self._sensors):
            self._sensors = self._sensors()
        return self._sensors

    @property
    def faults(self) -> dict[str, str]:
        """The sensors that seem to have failed: "implausible", "outlier", "frozen", "drifting" or "gross error"."""
        return {name: fault for name, fault in self.sensors["fault"].items() if fault}

    def __getstate__(self) -> tuple[None, dict[str, object]]:
        # A copy holds the tables, and not the estimator that would make them.
        slots = {
            "state": self.state,
            "status": self.status,
            "_code": self._code,
            "_troubles": self._troubles,
            "_lazy_root": self._root,
        }
        return None, slots | {"_values": self.values, "_sensors": self.sensors}

    @property
    def ok(self) -> bool:
        """False if the step fell back on a lesser estimate, or left out a value; `status` says which."""
        return self.status == "ok"

    @property
    def code(self) -> Status:
        """How the step has ended; of several troubles, that which `status` gives first."""
        return Status.OK if self.ok else getattr(self, "_code", Status.UNRELIABLE)  # older pickles have none

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `state`."""
        return pd.DataFrame(self._root @ self._root.T, self.state.index, self.state.index)

    @property
    def std(self) -> pd.Series:
        """The standard deviations of `state`."""
        return pd.Series(np.linalg.norm(self._root, axis=1), self.state.index)

    def __repr__(self) -> str:
        return f"<Estimate of {len(self.state)} variables; {self.status}>"

    def _repr_html_(self) -> str:
        return notebook.view("Estimate", notebook.verdict(self.status), self._sensors_table(), self._state_table())

    def _sensors_table(self) -> str:
        sensors = self.sensors.sort_values("fault", key=lambda faults: faults == "", kind="stable")
        columns = [column for column in ("measured", "estimate", "innovation", "fault") if column in sensors]
        return notebook.variables("Sensors", list(sensors.index), {}, **{column: sensors[column] for column in columns})

    def _state_table(self) -> str:
        """Estimated disturbances and parameters follow the states, so a long table is cut in its middle."""
        table = pd.DataFrame({"value": self.state, "std": self.std})
        half = notebook.MOST_ROWS // 2
        caption = "Estimated"
        if len(table) > notebook.MOST_ROWS:
            caption += f": the first and last {half} of {len(table):,}"
            table = pd.concat([table.head(half), table.tail(half)])
        return notebook.variables(caption, list(table.index), {}, value=table["value"], std=table["std"])


@runtime_checkable
class Estimator(Protocol):
    """Anything with these members can close the loop.

    The loop also uses what it finds of `prepare(inputs, disturbances)` with `feedback(measurements)`, which take
    the place of `step`, and of `time` with `reset(time=)` and `add_late(measurements, time=)`.
    """

    @property
    def system(self) -> System:
        """The estimator's model."""

    @property
    def sample_time(self) -> float:
        """The time between steps."""

    @property
    def measurements(self) -> tuple[str, ...]:
        """The names of the measured variables and outputs."""

    def step(self, measurements: Values, inputs: Values | None = None, disturbances: Values | None = None) -> Estimate:
        """The estimate now.

        Args:
            measurements: Taken now; NaN or an absent key is a missing value.
            inputs: Held over the sample that has just ended; None on the first call.
            disturbances: Known ones, held over that sample.
        """


@runtime_checkable
class Prepares(Protocol):
    """An estimator that can work ahead of its measurements."""

    def prepare(self, inputs: Values | None = None, disturbances: Values | None = None) -> None: ...


@runtime_checkable
class HasPhases(Prepares, Protocol):
    """One whose `feedback` then finishes the sample."""

    def feedback(self, measurements: Values) -> Estimate: ...


@runtime_checkable
class Resets(Protocol):
    def reset(self, *, time: float | None = None) -> None: ...


@runtime_checkable
class TakesLateValues(Protocol):
    def add_late(self, measurements: Values, *, time: float) -> None: ...


@runtime_checkable
class Saves(Protocol):
    def save(self, path: str | PathLike[str]) -> None: ...


def restart(estimator: Resets, time: float | None, inputs: Values | None) -> None:
    """An estimator of the user's own need not take the inputs that have been in force."""
    takes_inputs = inputs is not None and "inputs" in checks.signature_of(estimator.reset).parameters
    estimator.reset(time=time, **({"inputs": inputs} if takes_inputs else {}))


def at_time(estimator: Estimator, time: float | None) -> dict[str, Any]:
    """The argument for a step that may be uneven, which an estimator of the user's own need not take."""
    if time is not None and "time" not in checks.signature_of(estimator.step).parameters:
        raise DataError(
            f"The step of a {type(estimator).__name__} has no argument time, so it takes only even samples."
        )
    return {} if time is None else {"time": time}


def root_of(estimate: Estimate) -> Floats:
    return estimate._root  # noqa: SLF001


def troubles_of(estimate: Estimate) -> list[str]:
    """The parts of its status."""
    return estimate._troubles or [estimate.status] * (not estimate.ok)  # noqa: SLF001


def set_troubles(estimate: Estimate, troubles: list[str], code: Status) -> Estimate:
    estimate.status = "; ".join(troubles) or "ok"
    estimate._troubles = troubles  # noqa: SLF001
    estimate._code = code  # noqa: SLF001
    return estimate


def with_sensors(estimate: Estimate, sensors: Callable[[], pd.DataFrame]) -> Estimate:
    """The same values, with another table of sensors."""
    root = functools.partial(root_of, estimate)
    return Estimate(estimate.state, root=root, values=lambda: estimate.values, sensors=sensors)
