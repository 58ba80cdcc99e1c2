"""A proof that no limit outside the dense QP is reached, which spares feedback a sweep through the horizon.

Every row is linear in the prediction error d = state - expected, and in the change of e. Preparation sweeps every
direction of both, and keeps for each the largest |slope| / slack over all rows. The sum of those, each times the size
of its own direction's change, bounds the share of any row's slack that is used. Below 1, all limits hold.

That sum is far too large for a d in which many entries move together, as in an estimator's corrections. So the part
of d along the main directions of the recent errors is bounded apart. These make the bound tighter, and no less sure.
"""

import numpy as np
from scipy.linalg.lapack import dgesdd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES
from pyomo_nmpc.solvers.kernels.real_time import feedback
from pyomo_nmpc.solvers.qp.reduction import Reduction

_FORGETTING = 0.8
_AMPLE = 0.01  # if the recent prediction errors use less by the plain sum, their directions are not needed


class SlackBound:
    def __init__(self, posed: feedback.FeedbackQp) -> None:
        self._posed = posed
        states = posed.state.size
        self.weights = np.zeros(posed.lower.shape)
        self._recent = np.zeros((min(LANES, states) + 1, states))
        posed.replace(basis=np.eye(min(LANES, states), states), rates=np.zeros(LANES), by_state=np.full(states, np.nan))
        self._expected = np.zeros(states)
        self._sizes = np.zeros(states)
        self._has_basis = False
        self._by_free: Floats | None = None
        self._free: Floats | float = 0.0  # the e of the expected state

    def learn(self) -> None:
        """From the state of the last feedback."""
        self._recent[-1] = prediction_error = self._posed.state - self._expected
        sizes = np.abs(prediction_error)
        if sizes.max() < 1e100:
            self._sizes = np.maximum(_FORGETTING * self._sizes, sizes)
            if self._has_basis:
                _, values, directions, _ = dgesdd(self._recent, full_matrices=False)
                self._posed.basis[:] = directions[: len(self._posed.basis)]
                self._recent[:-1] = _FORGETTING * values[: len(self._posed.basis), None] * self._posed.basis
        self.withdraw()

    def withdraw(self) -> None:
        self._posed.by_state[0] = np.nan

    def weights_in_plan(self) -> Floats:
        """For the reduction of a new QP."""
        self.withdraw()
        feedback.weigh_rows(self._posed.address, False, self.weights)
        return self.weights

    def establish(self, reduction: Reduction, free: Floats | None) -> None:
        """Once the QP is solved for the expected state, with this e."""
        posed = self._posed
        self._expected = self._posed.anchor.copy()
        growth = feedback.weigh_rows(posed.address, True, self.weights)
        by_state, self._by_free = reduction.steepness(self.weights, growth)
        self._has_basis = not by_state @ self._sizes < _AMPLE
        posed.rates[: len(posed.basis)] = reduction.peaks(posed.basis.T, self.weights) if self._has_basis else -1.0
        self._free = 0.0 if free is None else free
        posed.by_state[:] = by_state

    def holds(self, free: Floats | None) -> bool:
        """For the present state, and this e."""
        used: float = feedback.slack_used(self._posed.address)
        if free is not None or not isinstance(self._free, float):
            change = np.abs((0.0 if free is None else free) - self._free)
            used += np.inf if self._by_free is None else float(change @ self._by_free)
        return used <= 1
