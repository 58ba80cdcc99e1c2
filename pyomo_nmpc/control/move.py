"""What a controller returns at each sample."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
lazy from matplotlib.figure import Figure
lazy from pyomo.contrib.mpc import TimeSeriesData

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.forecast import Forecast
from pyomo_nmpc.control.formulation.layout.dead_times import Past
from pyomo_nmpc.control.formulation.limits.limit import BOUNDS
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.copying import Copyable
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.io import notebook, pages, plans, plots
from pyomo_nmpc.model.components import write_back
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.vocabulary import Key, keys
from pyomo_nmpc.solvers.staged import KEPT, Iterate, Result, Solution
from pyomo_nmpc.solvers.supervision.solver import Solver
from pyomo_nmpc.status import Status


class Timing(NamedTuple):
    """Wall-clock seconds of the two phases of a sample."""

    prepare: float
    feedback: float


_NO_TIME = Timing(0.0, 0.0)


class Plan:
    """What stands behind a move.

    The rest of a solver's step waits until someone asks for it; the controller does before the solver moves on.
    """

    __slots__ = ("holder", "iterations", "log", "parameters", "past", "posed", "problem")

    def __init__(
        self, problem: ControlProblem, result: Result, holder: Solver | Solution | None, past: Past | None
    ) -> None:
        """`holder` has or is the solution, if there is one."""
        self.problem = problem
        self.parameters = problem.horizon.parameters
        self.past = past
        self.iterations = result.iterations
        self.log = result.log
        self.posed = problem.posed
        self.holder: Solver | Solution | None = holder

    def solution(self) -> Solution | None:
        if self.holder is not None and not isinstance(self.holder, Solution):
            self.holder = self.holder.take_step()
        return self.holder

    def forecast(self, plan: Floats, scenario: int = 0) -> Forecast:
        stages = slice(None) if self.posed.tree is None else self.posed.tree.paths[scenario]
        return Forecast(self.problem, plan[stages], self.parameters[stages], self.past)

    def cost(self, solution: Solution) -> float:
        """Without the price that makes ranked limits give way as little as they can."""
        if self.posed.ranked is None:
            return solution.objective
        rows, prices, (lower, upper) = self.posed.ranked
        values = self.problem.stage.rows_at(solution.plan, self.parameters)[:, rows]
        return solution.objective - float((prices * np.maximum(np.maximum(lower - values, values - upper), 0.0)).sum())

    def violations(self, plan: Floats) -> dict[str, float]:
        tree = self.posed.tree
        found = dict[str, float]()
        lower, upper = self.posed.declared if tree is None else self.posed.declared[:, tree.depth]
        values = self.problem.stage.rows_at(plan, self.parameters)
        excess = np.maximum(lower - values, values - upper).max(axis=0)
        for key, limit_rows in self.posed.named().items():
            if (worst := excess[limit_rows.rows].max()) > KEPT:
                found[key.name] = max(found.get(key.name, 0.0), worst * limit_rows.scale)
        return found


class Move(Copyable):
    """The inputs to apply now, and the plan behind them. Tables are built only when asked for.

    Attributes:
        u: The inputs, as an array in the system's order. Always within their bounds.
        profile: With polynomial inputs, their Bernstein coefficients over the sample, one row each; `u` is then
            their mean. Else None.
        ok: False if the solve has failed, or if the limits on the inputs conflict.
        code: A `Status` that says how it has ended.
        fallback: Then, what the inputs are: "softened", the best with the limits giving way; "unfinished", those at
            which the solver has stopped; "plan", the next of the last good plan; or "hold", the last ones. Else None.
        status: "ok", or what went wrong, in the model's own names.
        time: The controller's clock at this move.
        iterations: The solver's iterations for this move.
        timing: How long preparation and feedback took.
    """

    __slots__ = ("_dae", "_plan", "code", "fallback", "iterations", "ok", "profile", "status", "time", "timing", "u")

    def __init__(self, dae: Dae, time: float, u: Floats, plan: Plan | None) -> None:
        self._dae = dae
        self._plan = plan
        self.time = time
        self.u = u
        self.ok = True
        self.code = Status.OK
        self.status = "ok"
        self.fallback: str | None = None
        self.iterations = 0 if plan is None else plan.iterations
        self.profile: Floats | None = None
        self.timing = _NO_TIME

    def _solved(self, what: str) -> tuple[Plan, Solution]:
        if self._plan is None:
            raise SolveError(f"This move has no {what}, as it does not come from a Controller's optimization.")
        if (solution := self._plan.solution()) is None:
            raise SolveError(f"This move has no {what}, as its solve has failed: {self.status}.")
        return self._plan, solution

    def _trajectory(self) -> tuple[Floats, Floats]:
        """Times from `time` on, and the DAE's points there: the start, and then each node of the transcription."""
        plan, solution = self._solved("prediction")
        return plan.forecast(solution.plan).trajectory()

    @property
    def inputs(self) -> pd.Series:
        """The inputs by name."""
        return pd.Series(self.u, list(self._dae.inputs))

    @property
    def objective(self) -> float:
        """The cost of the plan, penalties included, and with a tree its expected value; NaN if there is none."""
        solution = None if self._plan is None else self._plan.solution()
        return math.nan if self._plan is None or solution is None else self._plan.cost(solution)

    @property
    def prediction(self) -> pd.DataFrame:
        """All variables at the start and at each interval's end, indexed by time; empty if there is no plan.

        A row has the inputs and disturbances held from its time on, and the other variables as they are
        just before those take effect. With dead times, inputs are as they are sent, and disturbances as they arrive.
        With a `ScenarioTree`, it is the first scenario.
        """
        plan = self._plan
        if plan is None or (solution := plan.solution()) is None:
            index = pd.Index([], name="time", dtype=float)
            return pd.DataFrame(index=index, columns=list(self._dae.reported), dtype=float)
        return plan.forecast(solution.plan).table(self.time)

    @property
    def scenarios(self) -> pd.DataFrame:
        """Like `prediction`, for each scenario of a `ScenarioTree`, indexed by its number and by time."""
        plan, solution = self._solved("scenarios")
        tables = [plan.forecast(solution.plan, number).table(self.time) for number in self.probabilities.index]
        return pd.concat(dict(enumerate(tables)), names=["scenario"])

    @property
    def probabilities(self) -> pd.Series:
        """Of the scenarios."""
        probabilities = None if self._plan is None else self._plan.posed.probabilities
        return pd.Series([1.0] if probabilities is None else probabilities.copy()).rename_axis("scenario")

    @property
    def margins(self) -> pd.DataFrame:
        """With a `BackOff`, how far inside each limit the plan stays at each interval's end, in that limit's unit."""
        plan = self._plan
        if plan is None or plan.posed.margins is None:
            return pd.DataFrame(index=pd.Index([], name="time", dtype=float))
        times = self.time + plan.problem.sample_time * np.cumsum(plan.parameters[:, 0])
        return pd.DataFrame(plan.posed.margins(), pd.Index(times, name="time"))

    @property
    def violations(self) -> pd.Series:
        """The limits that the plan breaks, such as soft and ranked ones, each with its furthest, in its own unit."""
        plan, solution = self._solved("violations")
        return pd.Series(plan.violations(solution.plan), dtype=float)

    def plot(self, names: Iterable[Key] | None = None) -> Figure:
        """Draw the plan with its limits, all of its scenarios, and its margins.

        Args:
            names: By default, the variables that have setpoints or a `Bound`, and the inputs.
        """
        return self._draw(plots.shown_figure, self._plotted(names))

    def _plotted(self, names: Iterable[Key] | None) -> list[str]:
        problem = self._solved("plot")[0].problem
        bounded = [key.name for key, limit in problem.limits.all.items() if key.kind in BOUNDS and not limit.of_model]
        chosen = [*problem.objective.setpoints.names, *bounded, *problem.dae.inputs] if names is None else keys(names)
        found = [name for key in chosen for name in problem.core.vocabulary.names(key, "names", problem.dae.reported)]
        return list(dict.fromkeys(found))

    def _draw(self, new_figure: Callable[[], Figure], names: list[str]) -> Figure:
        problem = self._solved("plot")[0].problem
        table = overview_of(self)
        given = problem.dae.names[problem.dae.layout.given]
        bounds = {time: problem.limits.declared(time) for time in table.index}
        for side, kind in enumerate(("lower", "upper")):
            for name in names:
                table[f"{name}.{kind}"] = [
                    by_name.get(name, (-math.inf, math.inf))[side] for by_name in bounds.values()
                ]
        return plans.drawn(new_figure(), table, names, given, problem.core.remarks.docs)

    @property
    def gain(self) -> pd.DataFrame:
        """du/dx: how the inputs would change with each state, disturbance and parameter, at this active set.

        It is exact with an exact Hessian, as `AdvancedStep` has.
        """
        plan, solution = self._solved("gain")
        if solution.gain is None:
            raise SolveError(
                "This move has no gain, as FullSolve keeps no factors, and neither does a last resort or a fallback. "
                "AdvancedStep, SQP and RealTimeIteration give one."
            )
        return plan.forecast(solution.plan).gain(solution.gain())

    @property
    def log(self) -> pd.DataFrame:
        """One row per SQP iteration: the `objective` and the scaled `infeasibility` where it started, its `kkt`
        measure, and the length of its `step`. Empty for other strategies.
        """
        rows = [entry[1:] for entry in (self._plan.log if self._plan else [])]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="iteration"), list(Iterate._fields[1:]))

    @property
    def iterates(self) -> list[pd.DataFrame]:
        """Like `prediction`, for the plan at which each row of `log` started."""
        plan = self._plan
        return [plan.forecast(entry.plan).table(self.time) for entry in plan.log] if plan else []

    def write_to(self, model: BlockData) -> None:
        """Give a Pyomo model's variables the predicted values, at each of its time points.

        Args:
            model: The System's model or one like it, discretized in any way over at most the horizon. Its
                first time point stands for `time`. Fixed Vars get values too, and stay fixed.
        """
        remarks = self._solved("prediction")[0].problem.core.remarks
        write_back.write_trajectory(self._dae, remarks, model, *self._trajectory())

    def to_time_series(self) -> TimeSeriesData:
        """The prediction at every node of the transcription, as `pyomo.contrib.mpc.TimeSeriesData`."""
        remarks = self._solved("prediction")[0].problem.core.remarks
        times, points = self._trajectory()
        return write_back.time_series(self._dae, remarks, self.time + times, points)

    def __repr__(self) -> str:
        inputs = ", ".join(f"{name}={value:g}" for name, value in self.inputs.items())
        return f"<Move at {self.time:g}: {inputs}; {self.status}>"

    def _repr_html_(self) -> str:
        plan = self._plan
        labels = {} if plan is None else plan.problem.core.remarks.docs
        parts = [notebook.verdict(self.status), notebook.variables("Inputs", self._dae.inputs, labels, value=self.u)]
        if plan is not None and plan.solution() is not None:
            broken = self.violations
            parts.append(notebook.variables("Limits that the plan breaks", list(broken.index), labels, by=broken))
            figure = self._draw(plots.file_figure, self._plotted(None)[: notebook.MOST_PANELS])
            parts.append(pages.picture(figure, "the plan", len(self.prediction)))
        fallback = f", with the fallback '{self.fallback}'" if self.fallback else ""
        return notebook.view(f"Move at time {self.time:g}{fallback}", *parts)


def mark_failed(move: Move, code: Status, cause: str, fallback: str | None) -> None:
    """The first cause gives the code and the fallback, and further ones join the status."""
    if move.ok:
        move.ok = False
        move.code = code
        move.status = cause
        move.fallback = fallback
    else:
        move.status += f"; {cause}"


def mark_conflicts(move: Move, conflicts: list[str]) -> None:
    """As the last check has found them."""
    for conflict in conflicts:
        mark_failed(move, Status.INFEASIBLE, f"infeasible: {conflict}", "softened")


def overview_of(move: Move) -> pd.DataFrame:
    """Its `prediction`, with the other scenarios as `NAME#1`, `NAME#2` and so on, and with `NAME.margin`."""
    if (table := move.prediction).empty:
        return table
    others = (
        [scenario.droplevel(0).add_suffix(f"#{i}") for i, scenario in move.scenarios.groupby(level=0) if i]
        if scenarios_in(move) > 1
        else []
    )
    margins = move.margins.add_suffix(".margin")
    margins.index = table.index[len(table) - len(margins) :]
    return pd.concat([table, *others, margins], axis=1) if others or margins.size else table


def plan_of(move: Move) -> Plan | None:
    return move._plan  # noqa: SLF001


def scenarios_in(move: Move) -> int:
    plan = plan_of(move)
    return 1 if plan is None or plan.posed.tree is None else len(plan.posed.tree.paths)
