"""A staged problem solved by IPOPT, sample after sample."""

import functools
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.ipopt import Ipopt, NlpResult
from pyomo_nmpc.solvers.ipopt.reduced_nlp import ReducedNlp
from pyomo_nmpc.solvers.ipopt.staged_nlp import StagedNlp
from pyomo_nmpc.solvers.iterations.saddles import SaddleWatch
from pyomo_nmpc.solvers.staged import TIMEOUT, Duals, Failure, Horizon, Integration, Iterate, Solution

# An adaptive integrator's results are smooth only down to its tolerance.
_KINKED = {"max_iter": 100}  # IPOPT jams on a kink, and a controller has better ways to go on
_ADAPTIVE = {"tol": 1e-6, "acceptable_tol": 1e-4, "acceptable_iter": 3}


class IpoptSolver:
    """Solves each problem to convergence, from the last primal and dual solution."""

    def __init__(
        self, horizon: Horizon, backend: str, options: Mapping[str, Any], warm: Mapping[str, Any] | None = None
    ) -> None:
        self.horizon = horizon
        self.problem = StagedNlp(horizon)
        self.iterations = 0
        self._limited = any(name.startswith("max_") for name in options)  # by the user
        self.log: list[Iterate] = []
        if horizon.safeguarded and horizon.stage.has_kinks:
            options = _KINKED | dict(options)
        self._solve: Callable[..., NlpResult]
        if (integration := horizon.stage.integration) is None:
            self._solve = Ipopt(self.problem.nlp, backend, options, warm).solve
        else:
            reduced = self._reduced(integration)
            ipopt = Ipopt(reduced.nlp, backend, (_ADAPTIVE if integration.integrator else {}) | dict(options))
            self._solve = functools.partial(reduced.solve, ipopt.solve)
        self._x = np.zeros(self.problem.size)
        self._duals: tuple[Floats, Floats] | None = None
        self._objective = np.nan
        self._saddles = SaddleWatch(horizon)
        self._source = np.empty(self.problem.size, dtype=np.int64)
        self._source[self.problem.layout] = self.problem.layout[horizon.later]
        self._source[horizon.layout] = horizon.layout.ravel()[horizon.shift_map]

    def _reduced(self, integration: Integration) -> ReducedNlp:
        # Importing Numba takes half a second, which collocation can do without.
        from pyomo_nmpc.solvers.linearized.shooting import Shooter
        from pyomo_nmpc.solvers.linearized.stages import StageLinearization

        horizon = self.horizon
        stage = self.horizon.stage
        layout = self.horizon.layout
        shooter = Shooter(StageLinearization(stage, horizon.length, tree=horizon.tree))

        def complete(x: Floats) -> Floats:
            plan = shooter.complete(x[layout], horizon.parameters)
            if isinstance(plan, Failure):
                raise RuntimeError(plan.reason)
            x[layout[:, integration.variables]] = plan[:, integration.variables]
            return x

        rows = stage.equations.numel() + stage.constraints.numel()
        variables = layout[:, integration.variables]
        equations = integration.equations + rows * np.arange(horizon.length)[:, None]
        blocks = (
            [(variables.ravel(), equations.ravel())] if integration.chained else zip(variables, equations, strict=True)
        )
        limited = layout[:, integration.limited].ravel()
        return ReducedNlp(self.problem.nlp, list(blocks), limited, np.arange(stage.state_size), complete)

    def start(self, plan: Floats, duals: Duals | None = None) -> None:
        self._x = np.zeros(self.problem.size)
        self._x[self.horizon.layout] = plan
        self._duals = duals and self.problem.flat_duals(duals)

    def advance(self) -> None:
        plan = self._x[self.horizon.layout]
        self._x = self._x[self._source]
        self._x[self.horizon.layout] = self.horizon.shifted(plan)
        if self._duals is not None:
            x_duals, g_duals = self._duals
            self._duals = (x_duals[self._source], g_duals.reshape(self.horizon.length, -1)[self.horizon.later].ravel())

    def prepare(self, expected: Floats) -> Failure | None:
        return None

    def is_affine(self) -> bool:
        return False

    def feedback(self, state: Floats) -> Floats | Failure:
        if not np.isfinite(state).all():
            return Failure("not a number")
        horizon = self.horizon
        self.iterations = 0
        first = horizon.layout[0, horizon.stage.controls]
        start = self._x[first]
        if (failure := self._converge(state)) is None and horizon.safeguarded and self._saddles.is_due(self._objective):
            self._leave_saddle(start, state)
        return failure or horizon.objection(self._x[horizon.layout]) or self._x[first]

    def _leave_saddle(self, start: Floats, state: Floats) -> None:
        plan, cost, _, duals = self.solution()
        assert duals is not None
        if (nudged := self._saddles.nudged(start, plan, duals.rows[0, self.horizon.stage.controls], cost)) is not None:
            found = self._x, self._duals, cost, self.iterations
            self.start(nudged)
            if self._converge(state) is not None or not self._saddles.is_better(self._objective, cost):
                self._x, self._duals, self._objective, self.iterations = found

    def _converge(self, state: Floats) -> Failure | None:
        self._x[: state.size] = state
        arguments = (self._x, self.problem.parameters(), self.problem.limits(state))
        result = self._solve(*arguments, self._duals, self.horizon.deadline)
        self.iterations += result.iterations
        if not result.ok and self._duals is not None and not result.interrupted:
            # A warm start keeps so close to the old active set that a large change can trap it.
            result = self._solve(*arguments, None, self.horizon.deadline)
            self.iterations += result.iterations
        if result.interrupted and np.isfinite(result.x).all():
            self._x = result.x
            self._duals = (result.x_duals, result.g_duals)
            failure = TIMEOUT if perf_counter() > self.horizon.deadline else self._diagnose(result)
            # The first iterate is little more than the guess, pushed away from the bounds.
            unfinished = result.x[self.horizon.layout] if result.iterations > 1 else None
            wanted = failure is TIMEOUT or self._limited or not self.horizon.safeguarded
            return failure._replace(resume=wanted, unfinished=unfinished)
        if not result.ok:
            return self._diagnose(result)
        self._x = result.x
        self._duals = (result.x_duals, result.g_duals)
        # IPOPT's own value counts slacks that its relaxed bounds let go below zero.
        objective = (
            float(self.problem.nlp.values(result.x, arguments[1])[0]) if self.horizon.soft.any() else result.objective
        )
        self._objective = objective / self.horizon.cost_scale
        return None

    def solution(self) -> Solution:
        duals = self._duals and self.problem.duals(*self._duals)
        return Solution(self._x[self.horizon.layout], self._objective, None, duals)

    def memory(self) -> dict[str, Any]:
        return {
            "x": self._x,
            "duals": self._duals and list(self._duals),
            "safeguards": {"cleared": self._saddles.cleared},
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self._x = memory["x"]
        self._duals = memory["duals"] and tuple(memory["duals"])
        self._saddles.cleared = memory.get("safeguards", {}).get("cleared", -np.inf)

    def _diagnose(self, result: NlpResult) -> Failure:
        horizon = self.horizon
        stage = self.horizon.stage
        if result.infeasible:
            # Where IPOPT gives up, the multipliers show which limit keeps it from the equations.
            blame = np.nan_to_num(np.abs(self.problem.duals(result.x_duals, result.g_duals).rows))
            blame[horizon.firm | horizon.is_soft] = 0
            if blame.max() > 1e-6:
                k, row = np.unravel_index(np.argmax(blame), blame.shape)
                return Failure("infeasible", int(k), row=int(row))
        residuals = self.problem.nlp.values(result.x, self.problem.parameters())[1].full().reshape(horizon.length, -1)
        residuals = np.nan_to_num(np.abs(residuals[:, : stage.equations.numel()]), nan=np.inf)
        k, equation = np.unravel_index(np.argmax(residuals), residuals.shape)
        worst = int(equation) if residuals[k, equation] > 1e-6 else None
        return Failure(f"IPOPT: {result.status}", int(k), equation=worst)
