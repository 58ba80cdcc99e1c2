"""What controllers without a plan share: a clock, the present values of all variables, and their kind of move."""

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits import Limits
from pyomo_nmpc.control.move import Move
from pyomo_nmpc.control.running.state_reader import StateReader
from pyomo_nmpc.errors import SolveError, listing
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import Values


class Present:
    """The model's point at the latest state. Inputs, disturbances and parameters persist in it."""

    def __init__(self, system: System) -> None:
        self._system, self._read = system, StateReader(system)
        self.point = system._dae.nominal.copy()

    @property
    def inputs(self) -> Floats:
        """A view, to read and write."""
        return self.point[self._system._dae.layout.inputs]

    def reset(self, inputs: Values | None) -> None:
        dae, point = self._system._dae, self._system._dae.nominal.copy()
        self._system._vocabulary.assign(point, inputs, "inputs", dae.layout.inputs)
        self.inputs[:] = point[dae.layout.inputs]

    def set(self, disturbances: Values | None) -> None:
        point = self.point.copy()
        self._system._vocabulary.assign(point, disturbances, "disturbances", self._system._dae.layout.disturbances)
        self.point = point

    def at(self, state: Values, time: float) -> pd.Series:
        """All variables and outputs. After a `SolveError`, as for a state that is NaN, nothing has changed."""
        dae, point, (states, exogenous) = self._system._dae, self.point.copy(), self._read(state)
        point[dae.layout.states], point[dae.layout.clock] = states, time
        for i, value in exogenous:
            point[dae.layout.exogenous.start + i] = value
        if lost := [dae.names[i] for i in np.flatnonzero(~np.isfinite(point))]:
            raise SolveError(f"not a finite number: {listing(lost)}")
        self.point = dae.consistent(point)
        return pd.Series(dae.report(self.point), list(dae.reported))


class ControllerWithoutPlan:
    """The clock and the inputs of a `PI` or a `Recipe`."""

    __slots__ = ("_clock", "_limits", "_present", "_sample_time", "_samples", "_system")

    def __init__(self, system: System, sample_time: float) -> None:
        checks.instance(system, System, "system", "a System, such as System(model, inputs=[...])")
        self._system, self._sample_time = system, checks.positive(sample_time, "sample_time")
        self._limits, self._present = Limits(system, ()), Present(system)

    @property
    def system(self) -> System:
        """The model."""
        return self._system

    @property
    def sample_time(self) -> float:
        """The time between moves."""
        return self._sample_time

    @property
    def time(self) -> float:
        """The time of the next move."""
        return self._clock + self._samples * self._sample_time

    def _restart(self, inputs: Values | None, time: float | None) -> None:
        clock = self._system._dae.start_time if time is None else checks.number(time, "time")
        self._present.reset(inputs)
        self._clock, self._samples = clock, 0


class MoveWithoutPlan(Move):
    """Inputs that no optimization stands behind."""

    __slots__ = ("_system",)

    def __init__(self, system: System, time: float, u: Floats, seconds: float, status: str = "ok") -> None:
        self.u, self.ok, self.status, self.time = u.copy(), status == "ok", status, time
        self.fallback, self.profile, self.iterations = None if self.ok else "hold", None, 0
        self._system, self._log, self._result, self._seconds = system, [], None, (0.0, seconds)

    @property
    def inputs(self) -> pd.Series:
        return pd.Series(self.u, list(self._system.inputs))

    @property
    def prediction(self) -> pd.DataFrame:
        return pd.DataFrame(index=pd.Index([], name="time"), columns=list(self._system._dae.reported), dtype=float)

    @property
    def gain(self) -> pd.DataFrame:
        raise SolveError("This move has no gain, as it does not come from a Controller's optimization.")
