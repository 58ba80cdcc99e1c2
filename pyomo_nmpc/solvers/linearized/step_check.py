"""Whether the nonlinear model bears out a step that was found on its linearization.

After the step d the equations have residuals, and the other functions miss their predictions. One more solve with the
same factors carries these errors through the horizon, and gives the correction c that would make up for them: a
simplified Newton step. The step holds if c is small beside d

- in all variables together, so that Newton's method contracts;
- in the residuals of the cost, and in each row that meets a limit;
- in the cost, which must not rise by much of what the step was to gain.

Behind a noisy estimate, each prediction error moves the residuals anyway. An error within the median of the latest
such changes is not held against a step. Likewise for a row at its limit, and a share of the median of its changes.
"""

import numpy as np

from pyomo_nmpc.solvers.kernels.real_time import judging
from pyomo_nmpc.solvers.kernels.real_time.feedback import FeedbackQp
from pyomo_nmpc.solvers.linearized.stages import values_tape
from pyomo_nmpc.solvers.staged import Horizon, Stage
from pyomo_nmpc.solvers.state import StepHistory


def whole_history(stage: Stage, history: StepHistory | None) -> StepHistory:
    """With None, a new one. That of an older checkpoint has the effects on the cost alone."""
    effects = np.zeros((1 + stage.row_size, judging.STEP_TEST.latest))
    if history is None:
        return StepHistory(np.zeros(stage.size), np.zeros(1, int), np.zeros(stage.state_size), effects)
    effects[: len(np.atleast_2d(history.effects))] = history.effects
    return history._replace(effects=effects)


class StepCheck:
    """For the step that stands in `posed.values`. It keeps the QP's reach to prediction errors like those that held."""

    def __init__(self, horizon: Horizon, posed: FeedbackQp) -> None:
        self._horizon = horizon
        stage = horizon.stage
        self._tape = stage.shared(values_tape).sized(horizon.length)
        self._loaded = False
        self._is_noted = False  # this sample's prediction error, as its step was rejected
        self.trial = judging.TrialStep(
            posed=posed,
            depth=np.arange(horizon.length) if horizon.tree is None else horizon.tree.depth,
            arguments=np.zeros(posed.factors.arguments.shape),
            found=self._tape.results,
            change=np.zeros((horizon.length, posed.values.shape[1] + 1)),
            steps=np.zeros(stage.size),
            expected=np.zeros(stage.state_size),
            unlimited=np.where(np.isinf(horizon.trust), np.inf, judging.STEP_TEST.tiny),
            residuals=np.zeros((horizon.length, stage.residuals.numel())),
        )

    @property
    def tape_address(self) -> int:
        return self._tape.instructions.address

    def use(self, history: StepHistory | None) -> StepHistory:
        """Returns the history that is read and written from now on."""
        history = whole_history(self._horizon.stage, history)
        self._is_noted = False
        self.trial.replace(
            proven=history.proven, skipped=history.skipped, prediction_errors=history.errors, effects=history.effects
        )
        return history

    def expect(self) -> None:
        """The QP is solved for the expected state."""
        judging.expect(self.trial.address)
        if not self._loaded:  # now, and not at the first large step of a running loop
            judging.holds.compile("(int64, float64, boolean)")
            judging.needs_test.compile("(int64,)")
            judging.note_prediction_error.compile("(int64,)")
            self._loaded = True

    def holds(self, *, strictly: bool = False) -> bool:
        """`strictly` counts the errors of late stages in full."""
        trial = self.trial
        if not judging.needs_test(trial.address):
            return True
        self._tape(trial.arguments)
        held: bool = judging.holds(trial.address, float(self._horizon.cost_scale), strictly)
        return held

    def learn(self) -> None:
        """From the step of a feedback."""
        if self.takes_note() and judging.note_prediction_error(self.trial.address) and not self.holds():
            self._distrust()

    def takes_note(self) -> bool:
        """Whether this sample's prediction error is still to be noted, which the caller must then do."""
        is_noted = self._is_noted
        self._is_noted = False
        return not is_noted

    def reject(self) -> None:
        """The step of a feedback has not held. The QP that takes its place will show no prediction error, and so the
        noise that would excuse the next step has to be noted now.
        """
        judging.note_prediction_error(self.trial.address)
        self._is_noted = True
        self._distrust()

    def _distrust(self) -> None:
        self.trial.prediction_errors[:] = 0.0
