"""A window as the staged problem that the controller's solvers take."""

from time import perf_counter
from typing import Any

import numpy as np

from mhe.filters import square_root
from mhe.formulation.problem import EstimationProblem
from mhe.window.samples import Window
from mhe.window.stages import WindowStages
from pyomo_nmpc.toolkit.basics import Floats, power_of_two
from pyomo_nmpc.toolkit.equations import expression_scale
from pyomo_nmpc.toolkit.optimization import Failure, Horizon, Strategy, solver_of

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
        self._solver = solver_of(strategy, horizon)
        self.forget()

    def forget(self) -> None:
        """The solver's own plan is of no use for the next window."""
        self._warm = self._behind = False
        self._prepared: tuple[Floats, Floats] | None = None  # the newest readings that it expects, and all weights

    def memory(self) -> dict[str, Any]:
        return {"behind": self._behind, "solver": self._solver.memory() if self._warm else None}

    def recall(self, memory: dict[str, Any]) -> None:
        self._behind = memory["behind"]
        self._warm = memory["solver"] is not None
        if self._warm:
            self._solver.recall(memory["solver"])

    def move_on(self) -> None:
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
        for sample, own in zip(active, weights, strict=True):
            if sample is first:
                mean = sample.prior.mean
                root = square_root.triangular(sample.prior.root)
            elif sample.noise is not noise:
                mean = None
                noise = sample.noise
                root = square_root.triangular(sample.noise)
            shown = readings if sample is active[-1] else sample.readings
            parameters.append(stages.parameters(sample.known, sample.row, mean, root, shown, own))
        parameters[-1][stages.newest_switch] = 1.0
        known = first.known
        rest = first.row[stages.unknowns] * stages.scale
        idle = [stages.parameters(known, first.row, rest, none, readings, 0 * weights[0])] * (
            horizon.length - len(active)
        )
        horizon.parameters = np.array(idle + parameters)
        for table, limits, off in zip(
            (horizon.lower, horizon.upper, horizon.penalty), self._limits, (-np.inf, np.inf, 0.0), strict=True
        ):
            table[:, self._columns] = limits
            table[[True] * len(idle) + [not sample.limited for sample in active]] = off

    def _weights(self) -> Floats:
        return np.array([sample.weights for sample in self._window.active])

    def prepare(self, readings: Floats, newest_weights: Floats, deadline: float) -> Failure | None:
        """Prepare for the newest sample to have about these readings, and exactly these weights."""
        weights = self._weights()
        stages = self._stages
        weights[-1] = newest_weights
        self._horizon.deadline = deadline
        self._write(readings, weights)
        if not self._warm:
            plan = np.zeros((self._horizon.length, self._horizon.stage.size))
            plan[:, self._columns[: stages.open.size]] = [sample.row for sample in self._window.staged]
            plan[1:, : stages.size] = plan[:-1, self._horizon.stage.exit[: stages.size]]
            self._solver.start(plan)
        elif self._behind:
            self._solver.advance()
        self._behind = False
        self._entering = np.append(self._window.staged[0].row[: stages.size], 0 * newest_weights)
        failure = self._solver.prepare(self._entering)
        self._prepared = (readings, weights) if failure is None else None
        self._warm = self._warm and failure is None
        return failure

    def solve(self, deadline: float) -> Floats | str:
        """The optimal rows for the window as it is now, or why there are none."""
        self._horizon.deadline = deadline
        warm = self._warm
        outcome = self._attempt()
        if isinstance(outcome, Failure) and warm and perf_counter() <= deadline:
            self.forget()
            outcome = self._attempt()
        if isinstance(outcome, Failure):
            self.forget()
            return self._describe(outcome)
        self._warm = True
        return outcome

    def _attempt(self) -> Floats | Failure:
        newest = self._window.samples[-1]
        size = self._stages.size
        expected = self._prepared is not None and np.array_equal(self._prepared[1], self._weights())
        if (
            not expected
            and (failure := self.prepare(newest.readings, newest.weights, self._horizon.deadline)) is not None
        ):
            return failure
        assert self._prepared is not None
        entering = self._entering.copy()
        entering[size:] = np.where(newest.weights > 0, (newest.readings - self._prepared[0]) / self._problem.noise, 0.0)
        if isinstance(outcome := self._solver.feedback(entering), Failure):
            return outcome
        rows = self._solver.solution().plan[:, self._columns[: self._stages.open.size]]
        return rows if np.isfinite(rows).all() else Failure("not a number")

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
