"""The dense QP that is left for the feedback phase."""

import daqp
import numpy as np

from pyomo_nmpc.arrays import Floats

_SOFT = 8  # DAQP's flag
_SETTINGS = {"primal_tol": 1e-9, "zero_tol": 1e-20, "eps_prox": 0.0}
_ROOM = 1e-7
_SLACK_RANGE = 1e7  # a violation this large would double its price: the penalty is linear to seven digits


class LeastDistance:
    """min |e|^2 / 2 + sum penalty violation,  lower <= values + normals' e <= upper.

    Rows without a penalty are hard. `table` has the rows values, lower and upper. Its values may change from one
    solve to the next, and DAQP keeps its active set and its factors.
    """

    def __init__(self, normals: Floats, table: Floats, penalty: Floats) -> None:
        self.normals, self.table, self.penalty = normals, table, penalty
        self.free, self.duals = np.zeros(normals.shape[0]), np.zeros(penalty.size)
        self._limits, self._has_soft_rows = np.zeros((2, penalty.size)), bool(np.count_nonzero(penalty))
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
            return warm and self.solve()
        return True

    def _pays_for_nothing(self) -> bool:
        """From a warm start, a soft row may keep its multiplier though it has come back within its limit."""
        moved = self.free @ self.normals
        room = np.where(self.duals > 0, self._limits[1] - moved, moved - self._limits[0])
        return bool(room[self.duals != 0].max(initial=0.0) > _ROOM)

    def _set_up(self, lower: Floats, upper: Floats) -> int:
        self._solver = daqp.Model()
        soft, size = self.penalty > 0, len(self.normals)
        # A soft row's slack is its multiplier less its penalty, times the range: the tolerance must resolve that.
        self._solver.settings = _SETTINGS | {"dual_tol": min(1e-12, 1e-15 * self.penalty[soft].min(initial=np.inf))}
        sense = np.where(soft, _SOFT, 0).astype(np.intc)
        matrix = np.ascontiguousarray(self.normals.T)
        flag, _ = self._solver.setup(np.eye(size), np.zeros(size), matrix, upper, lower, sense)
        if flag >= 0 and soft.any():
            reciprocal = _SLACK_RANGE / np.where(soft, self.penalty, 1.0)
            self._solver.soft_weights(rho_l=reciprocal, rho_u=reciprocal, w_l=self.penalty, w_u=self.penalty)
        return int(flag)

    def values(self) -> Floats:
        """The rows at the solution."""
        return self.table[0] + self.free @ self.normals

    def holding(self) -> np.ndarray:
        """The active rows, but for soft ones that have given way: their multipliers are constant."""
        return np.flatnonzero((self.duals != 0) & ((self.penalty == 0) | (np.abs(self.duals) < self.penalty)))
