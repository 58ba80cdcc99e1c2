"""The stages before a horizon, whose controls are known: those of a dead time."""

import math

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.stages import StageLinearization, values_tape
from pyomo_nmpc.solvers.staged import Failure, Stage

_TOLERANCE = 1e-7  # scaled, of the error that is left
_SLOW, _DIVERGING = 0.05, 0.5  # rates of convergence at which the factors are renewed: for the next sample, and at once
_MOST_ITERATIONS = 8


class RunUp:
    """Solves their equations sample after sample, by Newton's method with old factors.

    The last solution, shifted, is nearly the next. So an iteration takes only the residuals and one sweep.
    """

    def __init__(self, stage: Stage, length: int, states: int, share: float) -> None:
        """The first `states` entries of the entering state are unknown in all stages but the first.

        The error that is left may be this `share` of the change from the last solution.
        """
        self._stage, self._states, self._share = stage, states, share
        self._linearization = StageLinearization(stage, length)
        self._shooter, self._tape = Shooter(self._linearization), stage.shared(values_tape).sized(length)
        self._arguments = np.zeros((length, stage.size + stage.parameters.numel()))
        self._no_gain = np.zeros((length, stage.control_size, stage.state_size + 1))
        self._no_nodes = np.zeros((length, self._linearization.one))
        self.plan: Floats | None = None
        self._rate = 1.0  # by which the last iterations have shrunk the error

    def advance(self, rows: Floats | None) -> None:
        """A sample has passed, and the stages `rows` have joined; None if they are not known."""
        if self.plan is not None:
            self.plan = None if rows is None else np.vstack([self.plan, rows])[len(rows) :]

    def prepare(self, parameters: Floats) -> None:
        if self.plan is not None and self._rate > _SLOW:
            self._factor(self.plan, parameters)

    def _factor(self, plan: Floats, parameters: Floats) -> None:
        self.plan, self._rate = plan if self._linearization.update(plan, parameters) is None else None, _SLOW

    def solve(self, known: Floats, parameters: Floats, guess: Floats | None = None) -> Floats | Failure | None:
        """The plan for `known`: each stage's entering state and controls. None if that needs a `guess`."""
        if (plan := self.plan if guess is None else guess) is None:
            return None
        plan, states, first = plan.copy(), self._states, known[0, : self._stage.state_size]
        plan[0, :states], plan[:, states : known.shape[1]] = first[:states], known[:, states:]
        plan[1:, :states] = plan[:-1, self._stage.exit[:states]]
        if guess is None and (found := self._iterate(plan, parameters)) is not None:
            self.plan = found
            return found
        if isinstance(result := self._shooter.simulate(plan, parameters, first), Failure):
            self.plan = None
            return None if guess is None else result
        self._factor(result, parameters)
        return result

    def _iterate(self, plan: Floats, parameters: Floats) -> Floats | None:
        arguments, size, last = self._arguments, self._stage.size, math.inf
        arguments[:, :size], arguments[:, size:] = plan, parameters
        sizes, allowed = 1 + np.abs(plan).max(axis=0), _TOLERANCE
        for _ in range(_MOST_ITERATIONS):
            change = self._linearization.correction(self._tape(arguments), self._no_nodes, self._no_gain)[:, :size]
            arguments[:, :size] += change
            length = float((np.maximum(change.max(axis=0), -change.min(axis=0)) / sizes).max())
            # Without a second step to measure it by, the rate is taken to grow, so that it is measured now and then.
            self._rate = 1.5 * max(self._rate, length, 1e-4) if math.isinf(last) else length / last
            if not (math.isfinite(length) and (self._rate < _DIVERGING or math.isinf(last) or length < _TOLERANCE)):
                return None
            allowed = max(allowed, self._share * length) if math.isinf(last) else allowed
            if 2 * min(self._rate, 0.5) * length <= allowed:
                self._rate = min(self._rate, _SLOW) if length < _TOLERANCE else self._rate
                return arguments[:, :size].copy()
            last = length
        return None


def slopes_through(stage: Stage, plan: Floats, parameters: Floats) -> Floats:
    """The derivative of the last stage's exit in the first one's entering state, with the controls as they are."""
    linearization, size, length = StageLinearization(stage, len(plan)), stage.state_size, len(plan)
    state = np.eye(size + 1, padded(size + 1))
    if linearization.update(plan, parameters) is not None:
        return np.full((size, size), np.nan)
    gain, feed = (np.zeros((length, stage.control_size, count)) for count in state.shape)
    linearization.forward(stage.exit[:0], gain, state, feed, np.full(length, state.shape[1]))
    return state[:size, :size]
