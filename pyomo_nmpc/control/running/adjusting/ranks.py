"""Ranked limits: hard ones, which give way in their order when they conflict.

One rank after another, from the highest, is kept as well as it can be with the lower ones lifted. Its limits are then
widened to what it has reached, and are hard again. So no weights trade one rank against another.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.solvers.staged import ELASTIC, KEPT, Failure

_ROOM = 2e-6  # scaled; a limit that could only just be kept would leave the solvers no interior
Solve = Callable[[], tuple[Floats | Failure, Floats | None]]  # with the limits as they are: the outcome, and its plan


class Ranks:
    """While only the lowest rank gives way, it stays soft from sample to sample, and any strategy needs one solve."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        limits = problem.limits.all
        ranked = [(limits[key].rank or 0, own) for key, own in problem.rows.own.items() if limits[key].rank]
        self._rows, self._shares = (
            [
                np.concatenate([own[field] for rank, own in ranked if rank == level])
                for level in sorted({r for r, _ in ranked})
            ]
            for field in (0, 2)
        )
        self.conflict = False  # whether the last sample had one
        self.is_deep = False  # and more than the lowest rank had to give way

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

    def pose(self) -> None:
        """For a new sample, or after the limits have moved."""
        if self.conflict:
            self._soften(0)

    def learn(self, plan: Floats) -> None:
        """From the last sample's solution."""
        if self.conflict and not self.is_deep:
            self.conflict = bool(self._excess(0, plan).max() > KEPT)

    def _excess(self, level: int, plan: Floats) -> Floats:
        """[side, stage, row]"""
        horizon = self._problem.horizon
        rows = self._rows[level]
        values = self._problem.stage.rows_at(plan, horizon.parameters)[:, rows]
        return np.maximum([horizon.lower[:, rows] - values, values - horizon.upper[:, rows]], 0.0)

    def resolve(self, conflict: Failure, solve: Solve) -> Floats | Failure:
        """Once the limits, as they are posed, have had this conflict."""
        horizon = self._problem.horizon
        outcome = cast(Floats | Failure, conflict)
        if not self.conflict:
            self.conflict = True
            self._soften(0)
            outcome = solve()[0]
        if len(self._rows) == 1 or not isinstance(outcome, Failure):
            return outcome
        lower = horizon.lower.copy()
        upper = horizon.upper.copy()
        self.is_deep = True
        for rows in self._rows:
            horizon.lower[:, rows] = -np.inf
            horizon.upper[:, rows] = np.inf
        for level, rows in reversed(list(enumerate(self._rows))):
            horizon.lower[:, rows] = lower[:, rows]
            horizon.upper[:, rows] = upper[:, rows]
            if level and not isinstance(solve()[0], Failure):
                continue
            self._soften(level)
            outcome, plan = solve()
            if plan is None or not level:
                break
            below, above = self._excess(level, plan)
            horizon.lower[:, rows] -= (below + _ROOM) * (below.max() > KEPT)
            horizon.upper[:, rows] += (above + _ROOM) * (above.max() > KEPT)
            self._soften(level, soft=False)
        return outcome
