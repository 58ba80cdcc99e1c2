"""IPOPT for the problems that the other iterations cannot finish.

Newton-type methods jam where the solution lies on a kink. So the kinks are rounded off, and made sharper from one
solve to the next. If the hard limits conflict, those that may give way get a large penalty on their violation.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.solvers.iterations.full_solve import IpoptSolver
from pyomo_nmpc.solvers.iterations.options import IpoptOptions
from pyomo_nmpc.solvers.staged import ELASTIC, KEPT, Duals, Failure, Horizon, Result, Solution, Stage
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.solvers.symbolic.kinks import rounded
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.status import Status


class Widths(NamedTuple):
    """As shares of the largest term in a kink's argument."""

    first: float = 1e-1
    sharp: float = 4e-3  # from here down, a solution is the problem's own
    last: float = 1e-4
    first_narrowing: float = 0.5
    narrowing: float = 0.2  # once two solutions give a line to follow
    setbacks: int = 3  # failed solves, after each of which the narrowing is gentler


_WIDTHS = Widths()
_COLD = IpoptOptions("embedded", {}, max_iterations=300)
_WARM = {"max_iter": 30}


class _Eased(NamedTuple):
    """A stage with its kinks rounded, and some of its variables repeated as constraints, which may have penalties."""

    stage: Stage
    sizes: ca.Function  # (variables, parameters) -> the largest term in each kink's argument


def _eased(stage: Stage, repeated: tuple[int, ...]) -> _Eased:
    parts = [stage.equations, stage.residuals, stage.constraints, stage.cost]
    constant = np.flatnonzero(stage.exit == np.arange(stage.state_size))
    moving = take(stage.variables, np.setdiff1d(np.arange(stage.size), constant))
    smooth = rounded(stage.arguments, column(parts), moving)
    ends = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
    parts_at = itertools.starmap(slice, itertools.pairwise(ends))
    equations, residuals, constraints, cost = (take(smooth.expression, part) for part in parts_at)
    terms = ca.jacobian(smooth.distances, moving)
    sizes = column(
        [
            ca.fmin(ca.norm_inf(row), most / _WIDTHS.first)
            for row, most in zip(ca.vertsplit(terms), smooth.widest, strict=True)
        ]
    )
    eased = dataclasses.replace(
        stage,
        parameters=ca.vertcat(stage.parameters, smooth.widths),
        equations=equations,
        residuals=residuals,
        constraints=column([constraints, take(stage.variables, indices(repeated))]),
        cost=cost,
        integration=None,  # an integrator's equations are solved along with all others
    )
    return _Eased(eased, ca.Function("sizes", [stage.variables, stage.parameters], [sizes]))


class RoundedKinks:
    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._solvers: dict[bool, tuple[tuple[int, ...], IpoptSolver]] = {}

    def solve(self, guess: Floats, initial: Floats, *, relaxed: bool) -> Result:
        """From the plan `guess`. If the limits are `relaxed`, a failure may name the one that has given way most."""
        horizon = self._horizon
        stage = horizon.stage
        limited = (np.isfinite(horizon.lower) | np.isfinite(horizon.upper)).any(axis=0) & ~horizon.firm
        repeated = np.flatnonzero(limited[: stage.size] & relaxed)
        eased, solver = self._solver(relaxed, tuple(repeated.tolist()))
        smooth = solver.horizon
        rows = np.append(np.arange(stage.row_size), repeated)
        smooth.lower = horizon.lower[:, rows]
        smooth.upper = horizon.upper[:, rows]
        smooth.penalty = horizon.penalty[:, rows]
        smooth.stiffness = horizon.stiffness[:, rows]
        smooth.firm = horizon.firm[rows]
        smooth.cost_scale = horizon.cost_scale
        smooth.deadline = horizon.deadline
        smooth.lower[:, repeated] = -np.inf
        smooth.upper[:, repeated] = np.inf
        yielding = ~smooth.is_soft & ~smooth.firm & smooth.soft & relaxed
        smooth.penalty[yielding] = ELASTIC / horizon.cost_scale

        sizes = eased.sizes.map(horizon.length)(guess.T, horizon.parameters.T).full().T
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        result = self._sharpened(solver, guess, initial, sizes)
        if (failure := result.failure) is not None:
            return result._replace(
                iterate=result.iterate and Solution(result.iterate.plan, math.nan),
                failure=failure._replace(row=None if failure.row is None else int(rows[failure.row])),
            )
        assert result.iterate is not None and result.iterate.duals is not None
        plan = result.iterate.plan
        multipliers = result.iterate.duals
        if (outside := horizon.domain_failure(plan)) is not None:
            return Result(outside.status, None, outside, result.iterations)

        row_duals = np.zeros(horizon.lower.shape)
        np.add.at(row_duals.T, rows, multipliers.rows.T)
        excess = np.where(yielding, smooth.violations(solver.problem.rows(plan)), 0.0)
        cost = solver.problem.cost(plan, np.where(yielding, 0.0, smooth.penalty))
        k, worst = np.unravel_index(np.argmax(excess), excess.shape)
        failure = Failure(Status.INFEASIBLE, stage=int(k), row=int(rows[worst])) if excess.max() > KEPT else None
        solution = Solution(plan, cost, None, Duals(multipliers.equations, row_duals))
        return Result.of(failure, solution)._replace(iterations=result.iterations)

    def _sharpened(self, solver: IpoptSolver, guess: Floats, initial: Floats, sizes: Floats) -> Result:
        """Follow the solution as the kinks' widths fall. It is found only from within the new width."""
        path: list[tuple[float, Solution]] = []
        state = SolverState(guess)
        width = _WIDTHS.first
        setbacks = 0
        iterations = 0
        while True:
            solver.horizon.parameters = np.hstack([self._horizon.parameters, width * sizes])
            result = solver.converge(state, initial)
            iterations += result.iterations
            if result.is_solved and result.iterate is not None:
                path.append((width, result.iterate))
                if not sizes.size or width <= _WIDTHS.last:
                    return result._replace(iterations=iterations)
                narrowing = _WIDTHS.narrowing if len(path) > 1 else _WIDTHS.first_narrowing
                width = max(width * narrowing ** (0.5**setbacks), _WIDTHS.last)
            elif not path:
                return result._replace(iterations=iterations)
            elif path[-1][0] <= _WIDTHS.sharp:
                return Result(Status.OK, path[-1][1], None, iterations)
            elif result.status is Status.OUT_OF_TIME:
                return result._replace(iterate=path[-1][1], iterations=iterations)
            elif (setbacks := setbacks + 1) > _WIDTHS.setbacks:
                return Result(Status.ON_KINK, path[-1][1], Failure(Status.ON_KINK), iterations)
            else:
                width = math.sqrt(width * path[-1][0])
            # A solution keeps about a fixed share of the width from its kink, so it moves along a line.
            wider, before = path[max(len(path) - 2, 0)]
            last, now = path[-1]
            state = SolverState(now.plan + (now.plan - before.plan) * (last - width) / (wider - last or 1.0), now.duals)

    def _solver(self, relaxed: bool, repeated: tuple[int, ...]) -> tuple[_Eased, IpoptSolver]:
        horizon = self._horizon
        eased = horizon.stage.shared(_eased, repeated)
        if self._solvers.get(relaxed, (None,))[0] != repeated:
            smooth = horizon.with_stage(eased.stage)
            smooth.soft[: horizon.soft.size] = horizon.soft
            smooth.soft[eased.stage.size :] |= relaxed
            self._solvers[relaxed] = repeated, IpoptSolver(smooth, _COLD, _WARM)
        return eased, self._solvers[relaxed][1]
