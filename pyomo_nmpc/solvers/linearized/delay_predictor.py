"""The stages before a horizon, whose controls are known: those of a dead time."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.stage_newton import NewtonOptions, solve_stages
from pyomo_nmpc.solvers.linearized.stages import StageLinearization, values_tape
from pyomo_nmpc.solvers.staged import Failure, Stage

NEWTON = NewtonOptions(
    tolerance=1e-7,
    max_iterations=8,
    safety=2.0,  # the sum of all later steps, up to the rate below
    max_rate=0.5,  # beyond it the factors are renewed at once
)
SLOW_RATE = 0.05  # the rate of convergence at which they are renewed for the next sample

type PredictorState = tuple[Floats, float, Floats, Floats]


class DelayPredictor:
    """Solves their equations sample after sample, by Newton's method with old factors.

    The last solution, shifted, is nearly the next. So an iteration takes only the residuals and one sweep.
    """

    def __init__(self, stage: Stage, length: int, states: int, share: float) -> None:
        """The first `states` entries of the entering state are unknown in all stages but the first.

        The error that is left may be this `share` of the change from the last solution.
        """
        self._stage = stage
        self._states = states
        self._options = NEWTON._replace(relative_tolerance=share)
        self._linearization = StageLinearization(stage, length)
        self._shooter = Shooter(self._linearization)
        self._tape = stage.shared(values_tape).sized(length)
        self._arguments = np.zeros((length, stage.size + stage.parameters.numel()))
        self._no_gain = np.zeros((length, stage.control_size, stage.state_size + 1))
        self._no_nodes = np.zeros((length, self._linearization.one))
        self.plan: Floats | None = None
        self._rate = 1.0  # by which the last iterations have shrunk the error
        self._factored: tuple[Floats, Floats] | None = None  # the plan and the parameters of the factors

    def memory(self) -> PredictorState | None:
        return None if self.plan is None or self._factored is None else (self.plan, self._rate, *self._factored)

    def recall(self, memory: PredictorState) -> None:
        plan, rate, *factored = memory
        self._factor(*factored)
        self.plan = plan
        self._rate = rate

    def advance(self, rows: Floats | None) -> None:
        """A sample has passed, and the stages `rows` have joined; None if they are not known."""
        if self.plan is not None:
            self.plan = None if rows is None else np.vstack([self.plan, rows])[len(rows) :]

    def prepare(self, parameters: Floats) -> None:
        if self.plan is not None and self._rate > SLOW_RATE:
            self._factor(self.plan, parameters)

    def _factor(self, plan: Floats, parameters: Floats) -> None:
        self.plan = plan if self._linearization.update(plan, parameters) is None else None
        self._factored = plan, parameters
        self._rate = SLOW_RATE

    def solve(self, known: Floats, parameters: Floats, guess: Floats | None = None) -> Floats | Failure | None:
        """The plan for `known`: each stage's entering state and controls. None if that needs a `guess`."""
        if (plan := self.plan if guess is None else guess) is None:
            return None
        plan = plan.copy()
        states = self._states
        first = known[0, : self._stage.state_size]
        plan[0, :states] = first[:states]
        plan[:, states : known.shape[1]] = known[:, states:]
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
        self._arguments[:, self._stage.size :] = parameters
        sizes = 1 + np.abs(plan).max(axis=0)
        result = solve_stages(self._step_at, plan, self._options, lambda _: sizes, self._rate)
        self._rate = min(result.rate, SLOW_RATE) if result.length < NEWTON.tolerance else result.rate
        return result.point if result.failure is None else None

    def _step_at(self, plan: Floats) -> Floats:
        size = self._stage.size
        self._arguments[:, :size] = plan
        return self._linearization.correction(self._tape(self._arguments), self._no_nodes, self._no_gain)[:, :size]


def slopes_through(stage: Stage, plan: Floats, parameters: Floats) -> Floats:
    """The derivative of the last stage's exit in the first one's entering state, with the controls as they are."""
    linearization = StageLinearization(stage, len(plan))
    size = stage.state_size
    length = len(plan)
    state = np.eye(size + 1, padded(size + 1))
    if linearization.update(plan, parameters) is not None:
        return np.full((size, size), np.nan)
    gain, feed = (np.zeros((length, stage.control_size, count)) for count in state.shape)
    linearization.forward(stage.exit[:0], gain, state, feed, np.full(length, state.shape[1]))
    return state[:size, :size]
