"""What a controller returns at each sample."""

import math
from typing import Any, NamedTuple

import pandas as pd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model import write_back
from pyomo_nmpc.solvers.staged import Iterate, Solution, StagedSolver


class Timing(NamedTuple):
    """Wall-clock seconds of the two phases of a sample."""

    prepare: float
    feedback: float


class Move:
    """The inputs to apply now, and the plan behind them. Tables are built only when asked for.

    Attributes:
        u: The inputs, as an array in the system's order. Always within their bounds.
        profile: With polynomial inputs, their Bernstein coefficients over the sample, one row each; `u` is then
            their mean. Else None.
        ok: False if the solve has failed.
        fallback: Then, what the inputs are: "softened", the best with the limits giving way; "plan", the next of
            the last good plan; or "hold", the last ones. Else None.
        status: "ok", or what went wrong, in the model's own names.
        time: The controller's clock at this move.
        iterations: The solver's iterations for this move.
    """

    __slots__ = (
        "_log",
        "_parameters",
        "_problem",
        "_result",
        "_seconds",
        "fallback",
        "iterations",
        "ok",
        "profile",
        "status",
        "time",
        "u",
    )

    def __init__(self, problem: ControlProblem, solver: StagedSolver, time: float, u: Floats) -> None:
        self.u, self.ok, self.status, self.time = u, True, "ok", time
        self.fallback: str | None = None
        self.iterations, self._log = solver.iterations, solver.log
        self._problem, self._parameters = problem, problem.horizon.parameters
        self._result: StagedSolver | Solution | None = solver
        self._seconds = (0.0, 0.0)
        self.profile: Floats | None = None

    def _solution(self) -> Solution | None:
        """The controller calls this before its solver moves on."""
        if self._result is not None and not isinstance(self._result, Solution):
            self._result = self._result.solution()
        return self._result

    def _trajectory(self) -> tuple[Floats, Floats]:
        """Times from `time` on, and the DAE's points there: the start, and then each node of the transcription."""
        solution = self._solution()
        if solution is None:
            raise SolveError(f"This move has no prediction, as its solve has failed: {self.status}.")
        return self._problem.trajectory(solution.plan, self._parameters)

    @property
    def inputs(self) -> pd.Series:
        """The inputs by name."""
        return pd.Series(self.u, list(self._problem.system.inputs))

    @property
    def timing(self) -> Timing:
        """How long preparation and feedback took."""
        return Timing(*self._seconds)

    @property
    def objective(self) -> float:
        """The cost of the plan, penalties included; NaN if there is none."""
        solution = self._solution()
        return math.nan if solution is None else solution.objective

    @property
    def prediction(self) -> pd.DataFrame:
        """All variables at the start and at each interval's end, indexed by time; empty if there is no plan.

        A row has the inputs and disturbances held from its time on, and the other variables as they are
        just before those take effect.
        """
        solution = self._solution()
        if solution is None:
            columns = list(self._problem.system._dae.reported)
            return pd.DataFrame(index=pd.Index([], name="time", dtype=float), columns=columns, dtype=float)
        return self._problem.prediction(solution.plan, self._parameters, self.time)

    @property
    def gain(self) -> pd.DataFrame:
        """du/dx: how the inputs would change with each state, disturbance and parameter, at this active set.

        It is exact with an exact Hessian, as `AdvancedStep` has.
        """
        solution = self._solution()
        if solution is None or solution.gain is None:
            reason = f"its solve has failed: {self.status}" if solution is None else "FullSolve keeps no factors"
            raise SolveError(f"This move has no gain, as {reason}. AdvancedStep, SQP and RealTimeIteration give one.")
        return self._problem.gain(solution.gain())

    @property
    def log(self) -> pd.DataFrame:
        """One row per SQP iteration: the `objective` and the scaled `infeasibility` where it started, its `kkt`
        measure, and the length of its `step`. Empty for other strategies.
        """
        rows = [entry[1:] for entry in self._log]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="iteration"), list(Iterate._fields[1:]))

    @property
    def iterates(self) -> list[pd.DataFrame]:
        """Like `prediction`, for the plan at which each row of `log` started."""
        return [self._problem.prediction(entry.plan, self._parameters, self.time) for entry in self._log]

    def write_to(self, model: Any) -> None:
        """Give a Pyomo model's variables the predicted values, at each of its time points.

        Args:
            model: The System's model or one like it, discretized in any way over at most the horizon. Its
                first time point stands for `time`. Fixed Vars get values too, and stay fixed.
        """
        system = self._problem.system
        write_back.write_trajectory(system._dae, system._remarks, model, *self._trajectory())

    def to_time_series(self) -> Any:
        """The prediction at every node of the transcription, as `pyomo.contrib.mpc.TimeSeriesData`."""
        system, (times, points) = self._problem.system, self._trajectory()
        return write_back.time_series(system._dae, system._remarks, self.time + times, points)

    def __repr__(self) -> str:
        inputs = ", ".join(f"{name}={value:g}" for name, value in self.inputs.items())
        return f"<Move at {self.time:g}: {inputs}; {self.status}>"
