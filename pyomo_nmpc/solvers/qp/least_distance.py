"""The dense QP that is left for the feedback phase."""

from collections.abc import Callable

import daqp
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.qp.interior_point import Unsolved
from pyomo_nmpc.solvers.qp.sided import Blocks, Sided

_SOFT = 8  # DAQP's flag for a soft row
_STUCK = (-2, -4)  # its exit flags for a cycle and for too many iterations
_SETTINGS = {"primal_tol": 1e-9, "zero_tol": 1e-20, "eps_prox": 0.0}
_ROOM = 1e-7
SLACK_RANGE = 1e7  # a violation this large would double its price: the penalty is linear to seven digits


class LeastDistance:
    """min |e|^2 / 2 + sum (penalty violation + stiffness violation^2),  lower <= values + normals' e <= upper.

    Rows with neither are hard. `table` has the rows values, lower and upper. Its values may change from one
    solve to the next, and DAQP keeps its active set and its factors.
    """

    def __init__(self, normals: Floats, table: Floats, penalty: Floats, stiffness: Floats | None = None) -> None:
        self.normals = normals
        self.table = table
        self.penalty = penalty
        self.stiffness = np.zeros(penalty.size) if stiffness is None else stiffness
        self.is_soft = penalty + self.stiffness > 0
        self.free: Floats = np.zeros(normals.shape[0])
        self.duals: Floats = np.zeros(penalty.size)
        self._limits = np.zeros((2, penalty.size))
        self._has_soft_rows = bool(np.count_nonzero(self.is_soft))
        self._solver: daqp.Model | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_solver": None}  # a copy finds the same solution from an empty active set

    def solve(self) -> bool:
        """Set `free` to the optimal e; False if the limits conflict."""
        lower, upper = np.subtract(self.table[1:], self.table[0], out=self._limits)
        warm = self._solver is not None
        flag = self._set_up(lower, upper) if self._solver is None else self._solver.update(bupper=upper, blower=lower)
        if flag >= 0 and self._solver is not None:
            self.free, _, flag, info = self._solver.solve()
            self.duals = info["lam"]
        if flag <= 0 or (warm and self._has_soft_rows and self._pays_for_nothing()):
            self._solver = None
            return self.solve() if warm else flag in _STUCK and self._through_the_interior()
        return True

    def _through_the_interior(self) -> bool:
        """An active-set method may cycle where many soft rows meet, as they do with absolute values in the cost."""
        blocks = Blocks(np.zeros(self.penalty.size, dtype=np.int64), [len(self.normals)])
        try:
            found = Sided(self.normals, self.table, self.penalty, self.stiffness, blocks).solve()
        except Unsolved:
            return False
        if found is not None:
            (self.free,), self.duals = found
        return found is not None

    def _pays_for_nothing(self) -> bool:
        """From a warm start, a soft row may keep its multiplier though it has come back within its limit."""
        moved = self.moved()
        room = np.where(self.duals > 0, self._limits[1] - moved, moved - self._limits[0])
        return bool(room[self.duals != 0].max(initial=0.0) > _ROOM)

    def _set_up(self, lower: Floats, upper: Floats) -> int:
        self._solver = daqp.Model()
        soft = self.is_soft
        size = len(self.normals)
        curvature = np.maximum(self.penalty / SLACK_RANGE, 2 * self.stiffness)
        # A soft row's slack is its multiplier less its penalty, times the range: the tolerance must resolve that.
        self._solver.settings = _SETTINGS | {"dual_tol": min(1e-12, 1e-8 * curvature[soft].min(initial=np.inf))}
        sense = np.where(soft, _SOFT, 0).astype(np.intc)
        matrix = np.ascontiguousarray(self.normals.T)
        flag, _ = self._solver.setup(np.eye(size), np.zeros(size), matrix, upper, lower, sense)
        if flag >= 0 and soft.any():
            reciprocal = 1 / np.where(soft, curvature, 1.0)
            self._solver.soft_weights(rho_l=reciprocal, rho_u=reciprocal, w_l=self.penalty, w_u=self.penalty)
        return int(flag)

    def values(self) -> Floats:
        """The rows at the solution."""
        return self.table[0] + self.moved()

    def moved(self, count: int | None = None) -> Floats:
        """What the solution adds to the rows, or to the first of them."""
        return self.free @ self.normals[:, :count]

    def columns(self, rows: Indices) -> Callable[[], Floats]:
        """What gives the normals of these rows, also after the QP has gone."""
        return self.normals[:, rows].copy

    def holding(self) -> tuple[Indices, Floats]:
        """The rows whose multipliers change with their values, and how far each gives way per unit of its own."""
        beyond = self.is_soft & (np.abs(self.duals) >= self.penalty)
        rows = np.flatnonzero((self.duals != 0) & (~beyond | (self.stiffness > 0)))
        return rows, np.divide(0.5, self.stiffness[rows], out=np.zeros(rows.size), where=beyond[rows])
