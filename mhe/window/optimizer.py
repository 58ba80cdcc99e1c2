"""A window as the staged problem that the controller's solvers take."""

from dataclasses import replace
from typing import Any

import numpy as np

from mhe.filters import square_root
from mhe.formulation.problem import EstimationProblem
from mhe.window.samples import Window
from mhe.window.stages import WindowStages
from pyomo_nmpc import Status
from pyomo_nmpc.toolkit.basics import Floats, power_of_two
from pyomo_nmpc.toolkit.equations import expression_scale
from pyomo_nmpc.toolkit.optimization import Failure, Horizon, Result, SolverState, Strategy, estimation_solver, guarded
from pyomo_nmpc.toolkit.storage import solver_state_of_version_2

_CURVATURE = 1e6  # a precise sensor's is far greater, and rounding would then exceed IPOPT's tolerance


class Optimizer:
    """Writes the window's numbers into a `Horizon`, and reads the rows of its solution."""

    def __init__(self, problem: EstimationProblem, stages: WindowStages, window: Window, strategy: Strategy) -> None:
        self._problem = problem
        self._stages = stages
        self._window = window
        self._horizon = horizon = Horizon(stages.closed(), np.zeros(window.length, dtype=bool))
        self._columns = stages.columns(stages.open.row_size)
        self._limits = stages.limits()
        horizon.soft[self._columns] = self._limits[2] > 0
        scales = [expression_scale(problem.dae, problem.dae.expression(name)) for name in problem.channels]
        curvature = ((scales / problem.noise) ** 2).max()
        horizon.cost_scale = float(power_of_two(np.clip(_CURVATURE / curvature, 1e-6, 1)))
        self._solver = estimation_solver(strategy, horizon, self._cold_plan)
        self.forget()

    def forget(self) -> None:
        """The solver's own plan is of no use for the next window."""
        self._solver.restore(SolverState())
        self._behind = False
        self._prepared: tuple[Floats, Floats] | None = None  # the newest readings that it expects, and all weights

    def memory(self) -> dict[str, Any]:
        state = self._solver.state
        return {"behind": self._behind, "solver": state if state.had_solution else None}

    def recall(self, memory: dict[str, Any]) -> None:
        self._behind = memory["behind"]
        if isinstance(state := memory["solver"], dict):
            state = replace(solver_state_of_version_2(state, self._horizon), had_solution=True)
        self._solver.restore(state or SolverState())

    def advance_window(self) -> None:
        """The next window is one sample later."""
        self._behind = True
        self._prepared = None

    def _write(self, readings: Floats, weights: Floats) -> None:
        stages = self._stages
        horizon = self._horizon
        active = self._window.active
        parameters = []
        first = active[0]
        none = np.zeros((stages.size, stages.size))
        noise = None
        root = none
        for sample, sample_weights in zip(active, weights, strict=True):
            if sample is first:
                mean = sample.prior.mean
                root = square_root.triangular(sample.prior.root)
            elif sample.noise is not noise:
                mean = None
                noise = sample.noise
                root = square_root.triangular(sample.noise)
            shown = readings if sample is active[-1] else sample.readings
            parameters.append(stages.parameters(sample, mean, root, shown, sample_weights))
        parameters[-1][stages.newest_switch] = 1.0
        rest = first.row[stages.unknowns] * stages.scale
        idle = [stages.parameters(first, rest, none, readings, 0 * weights[0])] * (horizon.length - len(active))
        horizon.parameters = np.array(idle + parameters)
        for table, limits, off in zip(
            (horizon.lower, horizon.upper, horizon.penalty), self._limits, (-np.inf, np.inf, 0.0), strict=True
        ):
            table[:, self._columns] = limits
            table[[True] * len(idle) + [not sample.limited for sample in active]] = off

    def _weights(self) -> Floats:
        return np.array([sample.weights for sample in self._window.active])

    def _cold_plan(self, _entering: Floats) -> Floats:
        stages = self._stages
        plan = np.zeros((self._horizon.length, self._horizon.stage.size))
        plan[:, self._columns[: stages.open.size]] = [sample.row for sample in self._window.staged]
        plan[1:, : stages.size] = plan[:-1, self._horizon.stage.exit[: stages.size]]
        return plan

    def prepare(self, readings: Floats, newest_weights: Floats, deadline: float) -> Failure | None:
        """Prepare for the newest sample to have about these readings, and exactly these weights."""
        solver = self._solver
        weights = self._weights()
        weights[-1] = newest_weights
        self._horizon.deadline = deadline
        self._write(readings, weights)
        self._entering = np.append(self._window.staged[0].row[: self._stages.size], 0 * newest_weights)
        if not solver.state.had_solution:  # the window's own rows are then the better guess
            solver.state.forget_plan()
        elif self._behind:
            solver.advance(self._entering)
        self._behind = False
        self._prepared = (readings, weights)
        if (failure := _failure_of(guarded(solver.prepare, self._entering))) is not None:
            self.forget()
        return failure

    def solve(self, deadline: float) -> Floats | Failure:
        """The optimal rows for the window as it is now, or why there are none."""
        self._horizon.deadline = deadline
        newest = self._window.samples[-1]
        is_prepared = self._prepared is not None and np.array_equal(self._prepared[1], self._weights())
        failure = None if is_prepared else self.prepare(newest.readings, newest.weights, deadline)
        rows = guarded(self._feedback) if failure is None else failure
        if isinstance(rows, Failure):
            self.forget()
            return rows._replace(detail=self._describe(rows))
        self._solver.state.had_solution = True
        return rows

    def _feedback(self) -> Floats | Failure:
        assert self._prepared is not None
        newest = self._window.samples[-1]
        errors = (newest.readings - self._prepared[0]) / self._problem.noise
        entering = np.append(self._entering[: self._stages.size], np.where(newest.weights > 0, errors, 0.0))
        self._prepared = None
        if (failure := _failure_of(self._solver.feedback(entering))) is not None:
            return failure
        rows = self._solver.solution().plan[:, self._columns[: self._stages.open.size]]
        return rows if np.isfinite(rows).all() else Failure(Status.NOT_A_NUMBER)

    def _describe(self, failure: Failure) -> str:
        stages = self._stages
        restrictions = self._problem.restrictions
        age = self._horizon.length - 1 - failure.stage
        when = f"{age} samples ago" if age > 1 else "one sample ago" if age else "now"
        if failure.row is not None and failure.row in self._columns:
            row = int(np.searchsorted(self._columns, failure.row))
            extra = row - stages.open.size
            label = restrictions.rows[extra].label if extra >= 0 else restrictions.label(stages.origin[row])
            return f"{failure.reason}: {label} cannot be kept {when}"
        if failure.equation is not None and failure.equation < len(stages.equation_names):
            return f"{failure.reason}, at the equation '{stages.equation_names[failure.equation]}' {when}"
        return failure.reason


def _failure_of(result: Result | Failure) -> Failure | None:
    """An estimate has no use for limits that give way."""
    if isinstance(result, Failure):
        return result
    return None if result.status is Status.OK else result.failure or Failure(result.status)
