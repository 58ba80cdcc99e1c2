"""The dense QP that is left for the feedback phase."""

import daqp
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.dense import place_limits

_SOFT = 8  # DAQP's flag
_SETTINGS = {"primal_tol": 1e-9, "zero_tol": 1e-20, "eps_prox": 0.0}
_SLACK_RANGE = 1e7  # a violation this large would double its price: the penalty is linear to seven digits


class LeastDistance:
    """min |e|^2 / 2 + sum penalty violation,  lower <= values + slopes' (state - anchor) + normals' e <= upper.

    Rows without a penalty are hard. `table` has the rows values, lower and upper, and three for scratch.
    DAQP keeps its active set and its factors from one state to the next.
    """

    def __init__(self, normals: Floats, slopes: Floats, anchor: Floats, table: Floats, penalty: Floats) -> None:
        self.normals, self.slopes, self.anchor, self.table, self.penalty = (normals, slopes, anchor, table, penalty)
        self.zero = np.zeros(normals.shape[0])
        self.free, self.duals = self.zero, np.zeros(penalty.size)
        self.distance = 0.0
        self._unconstrained, self._lower, self._upper = table[3:]
        self._no_duals = self.duals
        self._solver: daqp.Model | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_solver": None}  # a copy finds the same solution from an empty active set

    def solve(self, state: Floats, sizes: Floats) -> bool:
        """Set `free` to the optimal e, and `distance` as `place_limits` gives it; False if the limits conflict."""
        inside, self.distance = place_limits(state, self.anchor, sizes, self.slopes, self.table)
        if inside or not self.distance < np.inf:
            self.free, self.duals = self.zero, self._no_duals
            return inside
        flag = self._set_up() if self._solver is None else self._solver.update(bupper=self._upper, blower=self._lower)
        if flag >= 0 and self._solver is not None:
            self.free, _, flag, info = self._solver.solve()
            self.duals = info["lam"]
        if flag <= 0:
            self._solver = None
        return bool(flag > 0)

    def _set_up(self) -> int:
        self._solver = daqp.Model()
        self._solver.settings = _SETTINGS
        soft = self.penalty > 0
        sense = np.where(soft, _SOFT, 0).astype(np.intc)
        matrix = np.ascontiguousarray(self.normals.T)
        flag, _ = self._solver.setup(np.eye(self.zero.size), self.zero, matrix, self._upper, self._lower, sense)
        if flag >= 0 and soft.any():
            reciprocal = _SLACK_RANGE / np.where(soft, self.penalty, 1.0)
            self._solver.soft_weights(rho_l=reciprocal, rho_u=reciprocal, w_l=self.penalty, w_u=self.penalty)
        return int(flag)

    def values(self, count: int) -> Floats:
        """The first rows at the solution."""
        if self.free is self.zero:
            return self._unconstrained[:count].copy()
        return self._unconstrained[:count] + self.free @ self.normals[:, :count]

    def violations(self) -> Floats:
        values = self.values(self.penalty.size)
        return np.maximum(self.table[1] - values, values - self.table[2])

    def gain(self, count: int) -> Floats:
        """The slope [row, state] of the first rows, for as long as the active set stays."""
        gain = self.slopes[:, :count].T
        # A soft row that has given way has a constant multiplier, and no longer holds the solution.
        active = (self.duals != 0) & ((self.penalty == 0) | (np.abs(self.duals) < self.penalty))
        if not active.any():
            return gain
        by_state = np.linalg.lstsq(self.normals[:, active].T, -self.slopes[:, active].T)[0]
        return gain + self.normals[:, :count].T @ by_state
