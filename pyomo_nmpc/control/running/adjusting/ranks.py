"""Ranked limits: hard ones, which give way in their order when they conflict.

One rank after another, from the highest, is kept as well as it can be with the lower ones lifted. Its limits are then
widened to what it has reached, and are hard again. So no weights trade one rank against another.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.running.state import PlannerState
from pyomo_nmpc.solvers.staged import ELASTIC, KEPT, Result
from pyomo_nmpc.solvers.supervision.solver import Solver
from pyomo_nmpc.status import Status

_ROOM = 2e-6  # scaled; a limit that could only just be kept would leave the solvers no interior


class Ranks:
    """While only the lowest rank gives way, it stays soft from sample to sample, and any strategy needs one solve."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        limits = problem.limits.all
        ranked = [
            (limits[key].rank or 0, limit_rows) for key, limit_rows in problem.rows.of_limit.items() if limits[key].rank
        ]
        self._rows, self._shares = (
            [
                np.concatenate([limit_rows[field] for rank, limit_rows in ranked if rank == level])
                for level in sorted({r for r, _ in ranked})
            ]
            for field in (0, 2)
        )
        self._is_deep = False  # whether more than the lowest rank gives way in this sample

    def __bool__(self) -> bool:
        return bool(self._rows)

    def _soften(self, level: int, soft: bool = True) -> None:
        problem = self._problem
        horizon = self._problem.horizon
        rows = indices(self._rows[level])
        weights = (
            problem.grid.lengths
            if horizon.tree is None
            else problem.grid.lengths[horizon.tree.depth] * horizon.tree.weight
        )
        prices = np.outer(weights, self._shares[level]) * (soft * ELASTIC / horizon.cost_scale)
        horizon.penalty[:, rows] = prices
        paid = rows, prices, np.array([horizon.lower[:, rows], horizon.upper[:, rows]])
        problem.posed = problem.posed._replace(ranked=paid if soft else None)

    def pose(self, state: PlannerState) -> None:
        """For a new sample, or after the limits have moved."""
        self._is_deep = False
        if state.ranks_conflict:
            self._soften(0)

    def still_conflict(self, plan: Floats) -> bool:
        """By the solution of a sample in which they have been allowed to."""
        return self._is_deep or bool(self._excess(0, plan).max() > KEPT)

    def _excess(self, level: int, plan: Floats) -> Floats:
        """[side, stage, row]"""
        horizon = self._problem.horizon
        rows = self._rows[level]
        values = self._problem.stage.rows_at(plan, horizon.parameters)[:, rows]
        return np.maximum([horizon.lower[:, rows] - values, values - horizon.upper[:, rows]], 0.0)

    def resolve(self, state: PlannerState, solver: Solver, guess: Floats) -> Result | None:
        """Once the limits, as they are posed, have had no solution; None if no rank is left to give way."""
        horizon = self._problem.horizon

        def solve() -> Result:
            nonlocal guess
            result = solver.converge(solver.initial, guess)
            guess = solver.solution().plan if result.is_solved else guess
            return result

        result = None
        if not state.ranks_conflict:
            state.ranks_conflict = True
            self._soften(0)
            result = solve()
        if len(self._rows) == 1 or (result is not None and result.status is Status.OK):
            return result
        lower = horizon.lower.copy()
        upper = horizon.upper.copy()
        self._is_deep = True
        for rows in self._rows:
            horizon.lower[:, rows] = -np.inf
            horizon.upper[:, rows] = np.inf
        for level, rows in reversed(list(enumerate(self._rows))):
            horizon.lower[:, rows] = lower[:, rows]
            horizon.upper[:, rows] = upper[:, rows]
            if not level or solve().status is not Status.OK:
                self._soften(level)
                result = solve()
                if not level or not result.is_solved:
                    break
            below, above = self._excess(level, guess)
            horizon.lower[:, rows] -= below + _ROOM
            horizon.upper[:, rows] += above + _ROOM
            self._soften(level, soft=False)
        state.solver.limits_conflict = True  # as the next sample will find them
        return result
