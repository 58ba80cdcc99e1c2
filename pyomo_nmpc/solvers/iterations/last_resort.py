"""IPOPT for the problems that the other iterations cannot finish.

Newton-type methods jam where the solution lies on a kink. So the kinks are rounded off, and made sharper from one
solve to the next. If the hard limits conflict, those that may give way get a large penalty on their violation.
"""

import dataclasses
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.solvers.iterations.full_solve import IpoptSolver
from pyomo_nmpc.solvers.staged import ELASTIC, KEPT, TIMEOUT, Duals, Failure, Horizon, Solution, Stage
from pyomo_nmpc.solvers.symbolic.kinks import rounded
from pyomo_nmpc.solvers.symbolic.matrices import column, take

# Widths, as shares of the largest term in a kink's argument. From `_SHARP` down, a solution is the problem's own.
_FIRST = 1e-1
_LAST = 1e-4
_SHARP = 4e-3
_NARROWING = 0.2
_SETBACKS = 3
_COLD = {"max_iter": 300}
_WARM = {"max_iter": 30}


class Outcome(NamedTuple):
    solution: Solution | None
    failure: Failure | None  # with a solution: the limit that has given way most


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
    equations, residuals, constraints, cost = (take(smooth.expression, own) for own in map(slice, ends, ends[1:]))
    terms = ca.jacobian(smooth.distances, moving)
    sizes = column(
        [ca.fmin(ca.norm_inf(row), most / _FIRST) for row, most in zip(ca.vertsplit(terms), smooth.widest, strict=True)]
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


class LastResort:
    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self.iterations = 0
        self._feasible = False  # whether a solve has succeeded, at some width
        self._solvers: dict[bool, tuple[tuple[int, ...], IpoptSolver]] = {}

    def solve(self, guess: Floats, state: Floats, conflict: bool = False) -> Outcome:
        """From the plan `guess`. With `conflict`, the limits are known to have no solution together."""
        self.iterations = 0
        self._feasible = False
        if not conflict:
            outcome = self.attempt(guess, state, elastic=False)
            if outcome.failure is None or outcome.failure.reason == TIMEOUT.reason or self._feasible:
                return outcome
        return self.attempt(guess, state, elastic=True)

    def attempt(self, guess: Floats, state: Floats, *, elastic: bool) -> Outcome:
        horizon = self._horizon
        stage = self._horizon.stage
        limited = (np.isfinite(horizon.lower) | np.isfinite(horizon.upper)).any(axis=0) & ~horizon.firm
        repeated = np.flatnonzero(limited[: stage.size] & elastic)
        eased, solver = self._solver(elastic, tuple(repeated.tolist()))
        own = solver.horizon
        rows = np.append(np.arange(stage.row_size), repeated)
        own.lower = horizon.lower[:, rows]
        own.upper = horizon.upper[:, rows]
        own.penalty = horizon.penalty[:, rows]
        own.stiffness = horizon.stiffness[:, rows]
        own.firm = horizon.firm[rows]
        own.cost_scale = horizon.cost_scale
        own.deadline = horizon.deadline
        own.lower[:, repeated] = -np.inf
        own.upper[:, repeated] = np.inf
        yielding = ~own.is_soft & ~own.firm & own.soft & elastic
        own.penalty[yielding] = ELASTIC / horizon.cost_scale

        sizes = eased.sizes.map(horizon.length)(guess.T, horizon.parameters.T).full().T
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        solution = self._sharpened(solver, guess, state, sizes)
        if isinstance(solution, Failure):
            return Outcome(None, solution._replace(row=None if solution.row is None else int(rows[solution.row])))
        assert solution.duals is not None

        duals = np.zeros(horizon.lower.shape)
        np.add.at(duals.T, rows, solution.duals.rows.T)
        excess = np.where(yielding, own.violations(solver.problem.rows(solution.plan)), 0.0)
        cost = solver.problem.cost(solution.plan, np.where(yielding, 0.0, own.penalty))
        solution = Solution(solution.plan, cost, None, Duals(solution.duals.equations, duals))
        if excess.max() <= KEPT:
            return Outcome(solution, None)
        k, worst = np.unravel_index(np.argmax(excess), excess.shape)
        return Outcome(
            solution, Failure("infeasible", int(k), int(rows[worst]), softened=solution.plan[0, stage.controls])
        )

    def _sharpened(self, solver: IpoptSolver, guess: Floats, state: Floats, sizes: Floats) -> Solution | Failure:
        """Follow the solution as the kinks' widths fall. It is found only from within the new width."""
        path = list[tuple[float, Solution]]()
        width = _FIRST
        setbacks = 0
        solver.start(guess)
        while True:
            solver.horizon.parameters = np.hstack([self._horizon.parameters, width * sizes])
            result = solver.feedback(state)
            self.iterations += solver.iterations
            if not isinstance(result, Failure):
                path.append((width, solver.solution()))
                self._feasible = True
                if not sizes.size or width <= _LAST:
                    return path[-1][1]
                width = max(width * (_NARROWING if len(path) > 1 else 0.5) ** (0.5**setbacks), _LAST)
            elif not path:
                return result
            elif path[-1][0] <= _SHARP:
                return path[-1][1]
            elif (setbacks := setbacks + 1) > _SETBACKS or result.reason == TIMEOUT.reason:
                return result._replace(unfinished=path[-1][1].plan)
            else:
                width = math.sqrt(width * path[-1][0])
            # A solution keeps about a fixed share of the width from its kink, so it moves along a line.
            (wider, before) = path[max(len(path) - 2, 0)]
            (last, now) = path[-1]
            solver.start(now.plan + (now.plan - before.plan) * (last - width) / (wider - last or 1.0), now.duals)

    def _solver(self, elastic: bool, repeated: tuple[int, ...]) -> tuple[_Eased, IpoptSolver]:
        horizon = self._horizon
        eased = horizon.stage.shared(_eased, repeated)
        if self._solvers.get(elastic, (None,))[0] != repeated:
            own = horizon.with_stage(eased.stage)
            own.soft[: horizon.soft.size] = horizon.soft
            own.soft[eased.stage.size :] |= elastic
            self._solvers[elastic] = repeated, IpoptSolver(own, "embedded", _COLD, _WARM)
        return eased, self._solvers[elastic][1]
