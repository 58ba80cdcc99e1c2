"""A staged problem solved by IPOPT."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.ipopt import Ipopt, NlpResult, choose_backend
from pyomo_nmpc.solvers.ipopt.nlp import STATUS
from pyomo_nmpc.solvers.ipopt.options import accepted
from pyomo_nmpc.solvers.ipopt.reduced_nlp import ReducedNlp
from pyomo_nmpc.solvers.ipopt.staged_nlp import StagedNlp, stage_duals
from pyomo_nmpc.solvers.iterations.options import IpoptOptions
from pyomo_nmpc.solvers.staged import IDLE, KEPT, Failure, Horizon, Integration, Result, Solution
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.status import Status
lazy from pyomo_nmpc.solvers.linearized.shooting import Shooter  # with it comes Numba
lazy from pyomo_nmpc.solvers.linearized.stages import StageLinearization

# An adaptive integrator's results are smooth only down to its tolerance.
_ADAPTIVE = {"tol": 1e-6, "acceptable_tol": 1e-4, "acceptable_iter": 3}


class IpoptSolver:
    def __init__(self, horizon: Horizon, chosen: IpoptOptions, warm: Mapping[str, object] | None = None) -> None:
        """In a warm start, the options `warm` win over those `chosen`."""
        self.horizon = horizon
        self.problem = StagedNlp(horizon)
        backend = choose_backend(chosen.backend)
        options = {"max_iter": chosen.max_iterations} | accepted(backend, chosen.options)
        self._is_cut_short = options["max_iter"] < chosen.max_iterations
        self._solve: Callable[..., NlpResult]
        if (integration := horizon.stage.integration) is None:
            self._solve = Ipopt(self.problem.nlp, backend, options, warm).solve
        else:
            reduced = self._reduced(integration)
            ipopt = Ipopt(reduced.nlp, backend, (_ADAPTIVE if integration.integrator else {}) | options)
            self._solve = functools.partial(reduced.solve, ipopt.solve)

    def _reduced(self, integration: Integration) -> ReducedNlp:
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

    def converge(self, state: SolverState, initial: Floats) -> Result:
        """From the state's plan, and its multipliers if it has any. It moves to where IPOPT ends or is stopped."""
        assert state.plan is not None
        horizon = self.horizon
        problem = self.problem
        parameters = problem.parameters()
        guess, duals = problem.start(state.plan, state.duals, initial)
        found = self._solve(guess, parameters, problem.limits(initial), duals, horizon.deadline)
        if not (found.ok or (found.interrupted and np.isfinite(found.x).all())):
            failure = self._diagnose(found)
            # Where IPOPT finds no feasible point, it has no plan of least violation either.
            status = Status.NO_SOLUTION if failure.status is Status.INFEASIBLE else failure.status
            return Result(status, None, failure, found.iterations)
        multipliers = stage_duals(horizon, found.x_duals, found.g_duals)
        solution = Solution(found.x[horizon.layout], math.nan, None, multipliers)
        state.move_to(solution, np.flatnonzero(np.abs(multipliers.rows) > IDLE))
        if not found.ok:
            failure = Failure(Status.OUT_OF_TIME) if horizon.is_late else self._diagnose(found)
            # The first iterate is little more than the guess, pushed away from the bounds.
            return Result(failure.status, solution if found.iterations > 1 else None, failure, found.iterations)
        if (outside := horizon.domain_failure(solution.plan)) is not None:
            return Result(outside.status, None, outside, found.iterations)
        # IPOPT's own value counts slacks that its relaxed bounds let go below zero.
        objective = float(problem.nlp.values(found.x, parameters)[0]) if horizon.soft.any() else found.objective
        return Result(Status.OK, solution._replace(objective=objective / horizon.cost_scale), None, found.iterations)

    def _diagnose(self, found: NlpResult) -> Failure:
        horizon = self.horizon
        if found.infeasible:
            # Where IPOPT gives up, the multipliers show which limit keeps it from the equations.
            blame = np.nan_to_num(np.abs(stage_duals(horizon, found.x_duals, found.g_duals).rows))
            blame[horizon.firm | horizon.is_soft] = 0
            if blame.max() > IDLE:
                k, row = np.unravel_index(np.argmax(blame), blame.shape)
                return Failure(Status.INFEASIBLE, stage=int(k), row=int(row))
        residuals = self.problem.nlp.values(found.x, self.problem.parameters())[1].full().reshape(horizon.length, -1)
        residuals = np.nan_to_num(np.abs(residuals[:, : horizon.stage.equations.numel()]), nan=np.inf)
        k, equation = np.unravel_index(np.argmax(residuals), residuals.shape)
        worst = int(equation) if residuals[k, equation] > KEPT else None
        return Failure(self._status_of(found), f"IPOPT: {found.status}", int(k), equation=worst)

    def _status_of(self, found: NlpResult) -> Status:
        """Only a limit that is tighter than ours says that the user wants no further attempt."""
        if found.code == STATUS[-1]:
            return Status.ITERATION_LIMIT if self._is_cut_short else Status.NO_CONVERGENCE
        if found.code == STATUS[-13]:
            return Status.NOT_A_NUMBER
        return Status.OUT_OF_TIME if found.interrupted else Status.NO_CONVERGENCE
