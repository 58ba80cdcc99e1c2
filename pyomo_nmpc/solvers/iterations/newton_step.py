"""One Newton-type step: linearize at the plan, pose the QP, and solve it for an initial state."""

import numpy as np

from pyomo_nmpc.arrays import Floats, as_slice
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.step_check import StepCheck
from pyomo_nmpc.solvers.qp.hessians import HESSIANS, Hessian
from pyomo_nmpc.solvers.qp.staged_qp import StagedQp
from pyomo_nmpc.solvers.staged import SOLVED, Failure, Horizon, Solution
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.status import Status


class NewtonStep:
    """The plan keeps its old initial state, and the step brings in the new one (Diehl et al. 2002).

    The QP follows from the `state` and the horizon's numbers alone, until `take` moves the state on.
    """

    def __init__(self, horizon: Horizon, state: SolverState, *, quick: bool, tested: bool) -> None:
        """If feedback is to be `quick`, preparation takes longer. A `tested` step is judged by the nonlinear model."""
        self.horizon = horizon
        self.qp = StagedQp(horizon, quick)
        self.shooter = Shooter(self.qp.linearization)
        self.check = StepCheck(horizon, self.qp.posed) if tested else None
        self._hessians: dict[str, Hessian] = {}
        self.moving = horizon.stage.exit != np.arange(horizon.stage.state_size)
        self._constant = as_slice(np.flatnonzero(~self.moving))
        self.restore(state)

    def restore(self, state: SolverState) -> None:
        self.state = state
        self.posed_solution: Solution | None = None  # SQP's, for as long as its last QP stands
        if self.check is not None:
            state.step_history = self.check.use(state.step_history)

    @property
    def hessian(self) -> Hessian:
        name = self.state.hessian
        assert name is not None
        if name not in self._hessians:
            self._hessians[name] = HESSIANS[name](self.horizon, self.qp.linearization)
        return self._hessians[name]

    def linearize(self, plan: Floats) -> Failure | None:
        """Integrate if the stages are shooting intervals, linearize, and make that the state's plan."""
        integration = self.horizon.stage.integration
        parameters = self.horizon.parameters
        self.posed_solution = None
        completed = plan if integration is None else self.shooter.complete(plan, parameters)
        if isinstance(completed, Failure):
            return completed
        self.state.plan = completed
        return self.qp.linearization.update(completed, parameters, integration.equations if integration else None)

    def pose(self, initial: Floats) -> Failure | None:
        """Build the QP of the present linearization, and solve it for this initial state."""
        state = self.state
        assert state.plan is not None
        self.qp.convexifier.damping = state.damping
        return self.qp.prepare(state.plan, initial, state.active_set_guess, self.hessian.cost(state))

    def embed(self, initial: Floats) -> Failure | None:
        """Linearize at the plan, and pose the QP."""
        assert self.state.plan is not None
        plan = self.state.plan.copy()
        plan[:, self._constant] = initial[self._constant]  # what no stage changes is known all along
        return self.linearize(plan) or self.pose(initial)

    def holds(self, *, strictly: bool = False) -> bool:
        """Whether the nonlinear model bears out the QP's present step. One that is not tested does."""
        if self.check is None:
            return True
        self.qp.values()
        return self.check.holds(strictly=strictly)

    def get_ready(self) -> None:
        """`answer` is going to solve the present QP for another initial state."""
        qp = self.qp
        if self.check is None:
            np.multiply(self.horizon.trust, np.maximum(1.0, np.abs(qp.posed.anchor)), out=qp.reach)
        else:
            self.check.expect()
        qp.get_ready()

    def answer(self, initial: Floats) -> Failure | None:
        """At once, for a prediction error like those over which steps have lately held. A larger one is tested."""
        failure = self.qp.feedback(initial)
        if failure is None or failure.status is not Status.TOO_FAR or self.check is None:
            return failure
        too_far = failure
        self.qp.reach[:] = np.inf
        failure = self.qp.feedback(initial)
        if (failure is None or failure.status in SOLVED) and not self.holds():
            self.check.reject()
            return too_far
        return failure

    def take(self, *, moves_on: bool) -> Solution:
        """The solution of the QP that has been answered, to which the state `moves_on` unless it has a better start."""
        qp = self.qp
        if moves_on:
            solution = qp.solution(qp.duals()[0] if self.hessian.needs_duals else None)
            self.move_to(solution)
        else:
            solution = qp.solution(self.state.duals)
            self.state.hessian = None
        if qp.bound is not None:
            qp.bound.learn(qp.limits)
        return solution

    def learn(self) -> None:
        """From the step that has last been taken, while the QP still has it."""
        if self.check is not None:
            self.check.learn()

    def move_to(self, solution: Solution) -> None:
        """That of the present QP."""
        self.state.move_to(solution, self.qp.binding_rows())
        self.state.damping = self.qp.convexifier.damping
