"""The shortest e that keeps some rows, whose normals are dense."""

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.solvers.kernels.compilation.simd import aligned, padded
from pyomo_nmpc.solvers.kernels.limits import active_set
from pyomo_nmpc.solvers.kernels.limits.rows import CONFLICT, OPTIMAL, SLACK_RANGE, STUCK, WITHIN, Rows
from pyomo_nmpc.solvers.qp.interior_point import InteriorPoint
from pyomo_nmpc.solvers.qp.structure import by_scenarios


def room_for_rows(count: int, size: int) -> Rows:
    penalty, give, values, duals = np.zeros((4, count))
    pieces = np.zeros(count, np.int64)
    free = aligned(padded(size))
    return Rows(count=indices([0]), penalty=penalty, give=give, pieces=pieces, values=values, duals=duals, free=free)


def room_for_active_set(rows: Rows, count: int) -> active_set.ActiveSet:
    amounts, pivots, step, residual = aligned(4, padded(count))
    return active_set.ActiveSet(
        rows=rows,
        normals=aligned(count, rows.free.size),
        counts=indices([-1, 0]),
        held=np.zeros(count, np.int64),
        amounts=amounts,
        triangle=aligned(count, padded(count)),
        pivots=pivots,
        step=step,
        residual=residual,
        direction=aligned(rows.free.size),
    )


def by_active_set(dense: active_set.ActiveSet, table: Floats) -> int:
    """From the rows' pieces. If rounding errors defeat it, the way leads through the interior."""
    rows = dense.rows
    outcome: int = active_set.solve(dense.address, table)
    if outcome == CONFLICT:  # among rows that a poor guess has held, that may be a rounding error
        rows.pieces.fill(WITHIN)
        dense.counts[active_set.HELD] = -1
        outcome = active_set.solve(dense.address, table)
    if outcome != OPTIMAL:
        dense.counts[active_set.HELD] = -1
    if outcome == STUCK:
        normals = dense.normals[: rows.count.item()].T
        structure = by_scenarios(normals, np.zeros(normals.shape[1], np.int64), np.arange(len(normals))[None])
        outcome = InteriorPoint(structure, rows.penalty, rows.give, table).solve(rows, table)
    return outcome


class LeastDistance:
    """min |e|^2 / 2 + sum (penalty violation + stiffness violation^2),  lower <= values + normals' e <= upper.

    Rows with neither are hard. `table` has the rows values, lower and upper. Its values may change from one
    solve to the next, which starts from the last active set and its factors.
    """

    def __init__(self, normals: Floats, table: Floats, penalty: Floats, stiffness: Floats | None = None) -> None:
        size, count = normals.shape
        self.table = table
        self._rows = rows = room_for_rows(count, size)
        self._dense = room_for_active_set(rows, count)
        self._dense.normals[:, :size] = normals.T
        curvature = np.maximum(penalty / SLACK_RANGE, 0.0 if stiffness is None else 2 * stiffness)
        rows.count[0] = count
        rows.penalty[:] = penalty
        np.divide(1.0, curvature, out=rows.give, where=curvature > 0)
        self.free: Floats = np.zeros(size)
        self.duals: Floats = np.zeros(count)

    def solve(self) -> bool:
        """Set `free` to the optimal e; False if the limits conflict."""
        if by_active_set(self._dense, np.ascontiguousarray(self.table, float)) != OPTIMAL:
            return False
        self.free = self._rows.free[: self.free.size].copy()
        self.duals = self._rows.duals.copy()
        return True

    def values(self) -> Floats:
        """The rows at the solution."""
        return self.table[0] + self._dense.normals[:, : self.free.size] @ self.free
