"""The real-time iteration of Diehl et al. (2002): one Newton-type step per sample."""

from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats, as_slice, indices
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.step_check import StepCheck
from pyomo_nmpc.solvers.qp.hessians import HESSIANS
from pyomo_nmpc.solvers.qp.staged_qp import StagedQp
from pyomo_nmpc.solvers.staged import FAR, Duals, Failure, Horizon, Iterate, Solution

_LARGE_STEP = 0.5
_HUGE_STEP = 100.0  # of the first controls, scaled
_PATIENCE = 4  # samples with large steps that do not shrink


class RealTimeSolver:
    """Linearizes at the last plan, whose initial state is left as it was (initial value embedding).

    If it is `guarded`, feedback answers at once only for a surprise like those over which the linearization has
    lately held. For a larger one it first tests the step on the nonlinear model, and gives `FAR` if that fails.
    """

    _QUICK = True  # whether feedback is one QP

    def __init__(self, horizon: Horizon, shift: bool, hessian: str = "gauss-newton", guarded: bool = False) -> None:
        self.horizon = horizon
        self._shift = shift
        self.iterations = 1
        self.log: list[Iterate] = []
        self.qp = StagedQp(horizon, self._QUICK)
        self._hessian = HESSIANS[hessian](horizon, self.qp.linearization)
        self._shooter = Shooter(self.qp.linearization)
        self._moving = horizon.stage.exit != np.arange(horizon.stage.state_size)
        self._constant = as_slice(np.flatnonzero(~self._moving))
        self._check = StepCheck(horizon, self.qp.posed) if guarded else None
        self.start(np.zeros((horizon.length, horizon.stage.size)))

    def start(self, plan: Floats, duals: Duals | None = None) -> None:
        self._plan = plan
        self._solution = Solution(plan, np.nan)
        equations = np.zeros((len(plan), self.horizon.stage.equations.numel()))
        self._duals = duals or Duals(equations, np.zeros(self.horizon.lower.shape))
        self._likely = indices([])
        self._stepped = False  # whether the step of a feedback is still to be taken
        self._last_step = 0.0
        self._growing = 0

    def advance(self) -> None:
        self._take_step()
        if self._shift:
            self._plan = self.horizon.shifted(self._plan)
            if self._hessian.needs_duals:
                self._duals = Duals(*(duals[self.horizon.later] for duals in self._duals))
        if self._likely.size:
            # A limit may bind at a fixed time, or at a fixed place in the horizon.
            stages, nodes = np.divmod(self._likely, self.horizon.stage.row_size)
            earlier = self.horizon.parent[stages] * self.horizon.stage.row_size + nodes
            self._likely = np.union1d(self._likely, earlier[earlier >= 0])

    def prepare(self, expected: Floats) -> Failure | None:
        self._take_step()
        reach = self.horizon.trust * np.maximum(1.0, np.abs(expected))
        if np.count_nonzero((np.abs(expected - self._plan[0, : expected.size]) > reach) & self._moving):
            return FAR
        if (failure := self._prepare(expected) or self._divergence()) is None:
            self._get_ready()
        return failure

    def _get_ready(self) -> None:
        """Feedback is going to answer the present QP."""
        qp = self.qp
        if self._check is None:
            np.multiply(self.horizon.trust, np.maximum(1.0, np.abs(qp.posed.anchor)), out=qp.reach)
        else:
            self._check.expect()
        qp.get_ready()

    def _holds(self, *, strictly: bool = False) -> bool:
        """Whether the nonlinear model bears out the QP's present step."""
        assert self._check is not None
        self.qp.values()
        return self._check.holds(strictly=strictly)

    def _divergence(self) -> Failure | None:
        """A converging iteration corrects its plan less and less."""
        step = self.qp.first_step()
        last = self._last_step
        self._last_step = step
        self._growing = self._growing + 1 if step > max(_LARGE_STEP, 0.9 * last) else 0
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
        integration = self.horizon.stage.integration
        parameters = self.horizon.parameters
        completed = plan if integration is None else self._shooter.complete(plan, parameters)
        if isinstance(completed, Failure):
            return completed
        self._plan = completed
        return self.qp.linearization.update(completed, parameters, integration.equations if integration else None)

    def _pose(self, state: Floats) -> Failure | None:
        return self.qp.prepare(self._plan, state, self._likely, self._hessian.cost(self._plan, self._duals))

    def _answer(self, state: Floats) -> Floats | Failure:
        controls = self.qp.feedback(state)
        if type(controls) is not Failure:
            self._stepped = True
            return controls
        if controls is FAR and self._check is not None:
            self.qp.reach[:] = np.inf
            controls = self.qp.feedback(state)
            if (type(controls) is not Failure or controls.softened is not None) and not self._holds():
                self._check.distrust()
                return FAR
        self._stepped = type(controls) is not Failure or controls.softened is not None
        return controls

    feedback = _answer

    def is_affine(self) -> bool:
        """Whether feedback is just the prepared QP, on which no limit acts. A kernel may then answer it."""
        return self._QUICK and self.qp.is_unlimited

    def foreseen(self) -> tuple[Floats, StagedQp | None]:
        """The plan that has been prepared for the expected state, and the QP whose solution it is, if any."""
        return self.qp.values()[:, : self.horizon.stage.size], self.qp

    def has_answered(self, unswept: bool) -> None:
        self._stepped = True
        self.qp.unswept = unswept

    def solution(self) -> Solution:
        self._take_step()
        return self._solution

    def memory(self) -> dict[str, Any]:
        self._take_step()
        progress = [self._last_step, self._growing, self.qp.convexifier.damping]
        own = {"plan": self._plan, "duals": list(self._duals), "likely": self._likely, "progress": progress}
        return own | {"safeguards": {} if self._check is None else self._check.memory()}

    def recall(self, memory: dict[str, Any]) -> None:
        self.start(memory["plan"], Duals(*memory["duals"]))
        self._likely = memory["likely"]
        (self._last_step, self._growing, self.qp.convexifier.damping) = memory["progress"]
        self._recall_safeguards(memory.get("safeguards", {}))

    def _recall_safeguards(self, memory: dict[str, Any]) -> None:
        if self._check is not None and memory.get("check") is not None:
            self._check.recall(memory)

    def _take_step(self) -> None:
        """The rest of the step waits until the move is out, or until someone asks for it."""
        if self._stepped:
            qp = self.qp
            if self._hessian.needs_duals:
                self._duals = qp.duals()[0]
            self._solution = qp.solution(self._duals)
            self._plan = self._solution.plan
            self._likely = qp.binding_rows()
            self._stepped = False
            if self._check is not None:
                self._check.learn()
            if qp.bound is not None:
                qp.bound.learn()
