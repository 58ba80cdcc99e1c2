"""A proof that no limit outside the dense QP is reached, which spares feedback a sweep through the horizon.

Every row is linear in the prediction error d = state - expected, and in the change of e. Preparation sweeps every
direction of both, and keeps for each the largest |slope| / slack over all rows. The sum of those, each times the size
of its own direction's change, bounds the share of any row's slack that is used. Below 1, all limits hold.

That sum is far too large for a d in which many entries move together, as in an estimator's corrections. So the part
of d along the main directions of the recent errors is bounded apart. These make the bound tighter, and no less sure.

Where limits act, noise moves the controls far, all along the horizon. The sum then counts slopes that belong to
different stages. For as long as it proves nothing, preparation sweeps once more, and keeps a sum for each stage.
"""

import numpy as np
from scipy.linalg.lapack import dgesdd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.kernels.limits.slack import slack_used_with_limits
from pyomo_nmpc.solvers.kernels.real_time import feedback
from pyomo_nmpc.solvers.linearized.stages import Peaks
from pyomo_nmpc.solvers.qp.limits import Limits
from pyomo_nmpc.solvers.qp.reduction import Condensing, Reduction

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
        self._is_loose = False  # whether the sum has proved nothing in the last feedback, in which a limit has acted

    def learn(self, limits: Limits) -> None:
        """From the state of the last feedback."""
        if not self._posed.acting[0]:
            self._is_loose = False
        elif not np.isnan(used := slack_used_with_limits(limits.steepness.address, False)):
            self._is_loose = used > 1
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

    def establish(self, reduction: Reduction, limits: Limits) -> None:
        """Once the QP is solved for the expected state."""
        posed = self._posed
        self._expected = self._posed.anchor.copy()
        if posed.acting[0] and not isinstance(reduction, Condensing):  # without slopes in e it could prove nothing
            return
        growth = feedback.weigh_rows(posed.address, True, self.weights)
        by_state, by_free = reduction.steepness(self.weights, growth)
        by_stage = self._is_loose and isinstance(reduction, Condensing)
        self._has_basis = not by_state @ self._sizes < _AMPLE
        needs_rates = self._has_basis and not by_stage
        posed.rates[: len(posed.basis)] = reduction.peaks(posed.basis.T, self.weights) if needs_rates else -1.0
        if limits.have_acted:
            limits.steepness.replace(
                free=posed.acting[0] * limits.rows.free[: limits.size],
                by_free=np.full(limits.size, np.inf) if by_free is None else by_free,
                controls=limits.values()[: limits.size * by_stage].copy(),
            )
            if by_stage:
                table = self._steepness_by_stage(reduction)
                limits.steepness.replace(by_stage=table, sizes=aligned(table.shape[1]))
            posed.bounded_with_limits[0] = True
        posed.by_state[:] = by_state

    def _steepness_by_stage(self, reduction: Reduction) -> Floats:
        """As `Steepness` has it. The gain of condensing only holds the controls of a block."""
        length, controls, states = reduction.gain.shape
        basis = self._posed.basis
        first = LANES + padded(states - 1)
        width = first + padded(reduction.size)
        start = aligned(states, width)
        start[:-1, : len(basis)] = basis.T
        start[:-1, LANES : LANES + states - 1] = np.eye(states - 1)
        moves = ~reduction.horizon.held
        feed = aligned(length, controls, width)
        feed[moves] = np.eye(reduction.size, width, first).reshape(-1, controls, width)
        widths = first + -(-np.cumsum(moves) * controls // LANES) * LANES
        table = aligned(length, width)
        peaks = Peaks(self.weights, table.reshape(-1))
        reduction.linearization.forward(widths[:0], reduction.gain, start, feed, widths, peaks=peaks)
        return table

    def holds(self, limits: Limits) -> bool:
        """For the present state, and its e."""
        if limits.have_acted:
            return bool(slack_used_with_limits(limits.steepness.address, True) <= 1)
        return bool(feedback.slack_used(self._posed.address) <= 1)
