"""Whether the nonlinear model bears out a step that was found on its linearization.

After the step d the equations have residuals, and the other functions miss their predictions. One more solve with the
same factors carries these errors through the horizon, and gives the correction c that would make up for them: a
simplified Newton step. The step holds if c is small beside d

- in all variables together, so that Newton's method contracts;
- in the residuals of the cost, and in each row that meets a limit;
- in the cost, which must not rise by much of what the step was to gain.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels import judging
from pyomo_nmpc.solvers.linearized.stages import StageLinearization, values_tape
from pyomo_nmpc.solvers.staged import Horizon

SHORT, TINY = 1e-3, 1e-7  # a change by this share of a value, plus this much, needs no test
_FAMILIAR, _MARGIN, _RENEWAL = 0.05, 2.0, 8  # see `holds`
_CONTRACTION, _SHARE, _GAIN = 0.25, 0.05, 0.25  # for those three
_OF_COST = 1e-4  # a share of the cost that does not matter
_NEGLIGIBLE = 1e-8  # of the scaled cost, which is 100 or more when a variable is off by its scale


class StepCheck:
    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        self._horizon, self._linearization, stage = horizon, linearization, horizon.stage
        self._tape = stage.shared(values_tape).sized(horizon.length)
        self._arguments = np.zeros((horizon.length, stage.size + stage.parameters.numel()))
        self._residuals = slice(stage.row_size, stage.row_size + stage.residuals.numel())
        self._terms = slice(self._residuals.stop, None)
        self.proven, self.skipped, self.rehearsed = np.zeros(stage.size), 0, False

    def rehearse(self, plan: Floats, after: Floats, parameters: Floats, gain: Floats) -> None:
        """Load or compile the kernels with the first plan, and not at the first large step of a running loop."""
        judging.is_short(plan, after, (SHORT, _FAMILIAR), TINY, self.proven)
        change = self._correction(plan, after, parameters, gain)
        judging.keeps_limits(change, after, change, self._horizon.lower, self._horizon.upper, _SHARE)
        self.rehearsed = True

    def _correction(self, plan: Floats, after: Floats, parameters: Floats, gain: Floats) -> Floats:
        arguments, size = self._arguments, plan.shape[1]
        arguments[:, :size], arguments[:, size:] = after[:, :size], parameters
        return self._linearization.correction(self._tape(arguments), after, gain)

    def holds(self, plan: Floats, after: Floats, parameters: Floats, gain: Floats) -> bool:
        """For the step from `plan`, where the linearization is, to the nodes `after` that it predicts.

        A step that has held with room to spare vouches for the next few, if they are at most twice as long in
        every variable, and within 5 % of its value.
        """
        if self.skipped >= _RENEWAL:
            self.proven, self.skipped = 0 * self.proven, 0
        if judging.is_short(plan, after, (SHORT, _FAMILIAR), TINY, self.proven):
            self.skipped += 1
            return True
        change, size = self._correction(plan, after, parameters, gain), plan.shape[1]
        step = after - self._linearization.values()[1]
        spare = self._is_small(step, after, _MARGIN * change)
        self.proven, self.skipped = _MARGIN * np.abs(step[:, :size]).max(axis=0) if spare else 0 * self.proven, 0
        return spare or self._is_small(step, after, change)

    def _is_small(self, step: Floats, after: Floats, change: Floats) -> bool:
        horizon, size = self._horizon, self._horizon.stage.size
        if not np.abs(change[:, :size]).max() <= _CONTRACTION * np.abs(step[:, :size]).max() + 1e-6:
            return False
        residuals, moved, missed = (nodes[:, self._residuals].ravel() for nodes in (after, step, change))
        cost, gained, error = residuals @ residuals, moved @ moved, missed @ missed
        rise = 2 * residuals @ missed + error
        slack = _OF_COST * cost + _NEGLIGIBLE / horizon.cost_scale
        if not error <= _SHARE**2 * gained + _OF_COST * slack + _NEGLIGIBLE / horizon.cost_scale:
            return False
        if horizon.stage.cost.numel():
            rise += change[:, self._terms].sum()
            gained += abs(step[:, self._terms].sum())
        return bool(rise <= _GAIN * gained + slack) and bool(
            judging.keeps_limits(step, after, change, horizon.lower, horizon.upper, _SHARE)
        )
