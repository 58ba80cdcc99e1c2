"""The real-time iteration of Diehl et al. (2002): one Newton-type step per sample."""

from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.step_check import SHORT, TINY, StepCheck
from pyomo_nmpc.solvers.qp.hessians import HESSIANS
from pyomo_nmpc.solvers.qp.staged_qp import StagedQp
from pyomo_nmpc.solvers.staged import FAR, Duals, Failure, Horizon, Iterate, Solution

_LARGE_STEP, _HUGE_STEP = 0.5, 100.0  # of the first controls, scaled
_PATIENCE = 4  # samples with large steps that do not shrink
_MARGIN, _FORGETTING = 3.0, 0.98  # for the surprises over which the linearization has held


class RealTimeSolver:
    """Linearizes at the last plan, whose initial state is left as it was (initial value embedding).

    If it is `guarded`, feedback answers at once only for a surprise like those over which the linearization has
    lately held. For a larger one it first tests the step on the nonlinear model, and gives `FAR` if that fails.
    """

    def __init__(self, horizon: Horizon, shift: bool, hessian: str = "gauss-newton", guarded: bool = False) -> None:
        self.horizon, self._shift = horizon, shift
        self.iterations = 1
        self.log: list[Iterate] = []
        self.qp = StagedQp(horizon)
        self._hessian = HESSIANS[hessian](horizon, self.qp.linearization)
        self._shooter = Shooter(self.qp.linearization)
        self._shift_map = horizon.shift_map()
        self._moving = horizon.stage.exit != np.arange(horizon.stage.state_size)
        self._constant = np.flatnonzero(~self._moving)
        self._check = StepCheck(horizon, self.qp.linearization) if guarded else None
        self._proven = np.zeros(horizon.stage.state_size)  # those surprises, in each entry of the state
        self._unlimited = np.where(np.isinf(horizon.trust), np.inf, TINY)
        self.start(np.zeros((horizon.length, horizon.stage.size)))

    def start(self, plan: Floats, duals: Duals | None = None) -> None:
        self._plan, self._solution = plan, Solution(plan, np.nan)
        equations = np.zeros((len(plan), self.horizon.stage.equations.numel()))
        self._duals = duals or Duals(equations, np.zeros(self.horizon.lower.shape))
        self._likely = indices([])
        self._stepped: Floats | None = None  # the state of a feedback whose step is still to be taken
        self._last_step, self._growing = 0.0, 0

    def advance(self) -> None:
        self._take_step()
        if self._shift:
            self._plan = self._plan.take(self._shift_map)
            if self._hessian.needs_duals:
                self._duals = Duals(*(duals[self.horizon.later] for duals in self._duals))
        if self._likely.size:
            # A limit may bind at a fixed time, or at a fixed place in the horizon.
            earlier = self._likely - self.horizon.stage.row_size
            self._likely = np.union1d(self._likely, earlier[earlier >= 0])

    def prepare(self, expected: Floats) -> Failure | None:
        self._take_step()
        self._trust(expected)
        if (np.abs(expected - self._plan[0, : expected.size]) > self.qp.reach)[self._moving].any():
            return FAR
        return self._prepare(expected) or self._divergence()

    def _trust(self, expected: Floats) -> None:
        self._expected, self._parameters = expected, self.horizon.parameters
        if self._check is None:
            self.qp.reach[:] = self.horizon.trust * np.maximum(1.0, np.abs(expected))
        else:
            self._short = SHORT * np.abs(expected) + self._unlimited
            np.maximum(self._short, _MARGIN * self._proven, out=self.qp.reach)

    def _holds(self) -> bool:
        """Whether the nonlinear model bears out the QP's present step."""
        assert self._check is not None and self.qp.reduction is not None
        return self._check.holds(self._plan, self.qp.values(), self._parameters, self.qp.reduction.gain)

    def _divergence(self) -> Failure | None:
        """A converging iteration corrects its plan less and less."""
        step, last = self.qp.first_step(), self._last_step
        self._last_step, self._growing = step, self._growing + 1 if step > max(_LARGE_STEP, 0.9 * last) else 0
        if self._growing >= _PATIENCE or (self._growing > 1 and step > _HUGE_STEP):
            return Failure("the real-time iteration diverges")
        return None

    def _prepare(self, expected: Floats) -> Failure | None:
        self._take_step()
        plan = self._plan.copy()
        plan[:, self._constant] = expected[self._constant]  # what no stage changes is known all along
        return self._linearize(plan) or self._pose(expected)

    def _linearize(self, plan: Floats) -> Failure | None:
        """Integrate if the stages are shooting intervals, linearize, and make that the present plan."""
        integration, parameters = self.horizon.stage.integration, self.horizon.parameters
        completed = self._shooter.complete(plan, parameters)
        if isinstance(completed, Failure):
            return completed
        self._plan = completed
        return self.qp.linearization.update(completed, parameters, integration.equations if integration else None)

    def _pose(self, state: Floats) -> Failure | None:
        failure = self.qp.prepare(self._plan, state, self._likely, self._hessian.cost(self._plan, self._duals))
        if failure is None and self._check is not None and not self._check.rehearsed:
            assert self.qp.reduction is not None
            self._check.rehearse(self._plan, self.qp.values(), self._parameters, self.qp.reduction.gain)
        return failure

    def _answer(self, state: Floats) -> Floats | Failure:
        controls = self.qp.feedback(state)
        if type(controls) is not Failure:
            self._stepped = state
            return controls
        if controls is FAR and self._check is not None:
            self.qp.reach[:] = np.inf
            controls = self.qp.feedback(state)
            if (type(controls) is not Failure or controls.softened is not None) and not self._holds():
                self._proven[:] = 0.0
                return FAR
        self._stepped = state if type(controls) is not Failure or controls.softened is not None else None
        return controls

    feedback = _answer

    def solution(self) -> Solution:
        self._take_step()
        return self._solution

    def memory(self) -> dict[str, Any]:
        self._take_step()
        progress = [self._last_step, self._growing, self.qp.damping]
        own = {"plan": self._plan, "duals": list(self._duals), "likely": self._likely, "progress": progress}
        check = self._check and [self._check.proven, self._check.skipped]
        return own | {"safeguards": {"proven": self._proven, "check": check}}

    def recall(self, memory: dict[str, Any]) -> None:
        self.start(memory["plan"], Duals(*memory["duals"]))
        self._likely, (self._last_step, self._growing, self.qp.damping) = memory["likely"], memory["progress"]
        self._recall_safeguards(memory.get("safeguards", {}))

    def _recall_safeguards(self, memory: dict[str, Any]) -> None:
        if self._check is not None and memory:
            self._proven, (self._check.proven, self._check.skipped) = memory["proven"], memory["check"]

    def _take_step(self) -> None:
        """The rest of the step waits until the move is out, or until someone asks for it."""
        if self._stepped is not None:
            if self._check is not None:
                self._learn(np.abs(self._stepped - self._expected))
            self._solution = self.qp.solution()
            self._plan, self._likely, self._stepped = self._solution.plan, self.qp.binding_rows(), None
            if self._hessian.needs_duals:
                self._duals = self.qp.duals()[0]
            self._solution = self._solution._replace(duals=self._duals)

    def _learn(self, surprise: Floats) -> None:
        if (surprise > self._short).any() and not self._holds():
            self._proven[:] = 0.0
        else:
            self._proven = np.maximum(_FORGETTING * self._proven, surprise)
