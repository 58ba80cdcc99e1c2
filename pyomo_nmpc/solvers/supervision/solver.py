"""A strategy at work on one horizon, for one initial state after another."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.iterations import saddles
from pyomo_nmpc.solvers.iterations.full_solve import IpoptSolver
from pyomo_nmpc.solvers.iterations.options import IpoptOptions, SqpOptions
from pyomo_nmpc.solvers.iterations.rounded_kinks import RoundedKinks
from pyomo_nmpc.solvers.staged import IDLE, INTERRUPTED, SOLVED, Horizon, Result, Solution
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.solvers.supervision.supervisor import Recovery, supervise
from pyomo_nmpc.status import Status
lazy from pyomo_nmpc.solvers.iterations.newton_step import NewtonStep  # with it comes Numba
lazy from pyomo_nmpc.solvers.iterations.quiet_step import QuietStep
lazy from pyomo_nmpc.solvers.qp.staged_qp import StagedQp

SAME_STATE = 1e-6  # scaled; a solution for one initial state serves another that is so near
AGREEING_STEP = 1e-3  # of the first controls, scaled; a QP that moves them further does not stand for a solution
_NOTHING_YET = Result(Status.OK)
_QUIET_STEP = Result(Status.OK, iterations=1)


class Method(NamedTuple):
    """The parts that a strategy puts together."""

    name: str  # of its table
    attempt: Callable[[Solver], Result]  # the usual solve
    recoveries: tuple[Recovery[Solver], ...]
    hessian: str  # of a QP that the attempt poses, or that feedback solves
    sqp: SqpOptions
    ipopt: IpoptOptions | None = None
    shifts: bool = True
    anticipates: bool = False  # it solves for the expected state, and feedback corrects that by one QP
    tests_steps: bool = False

    @property
    def is_real_time(self) -> bool:
        return self.anticipates and self.ipopt is None


class Solver:
    """A sample is `advance`, `prepare` and `feedback`. All that outlasts it is in `state`."""

    def __init__(
        self, horizon: Horizon, usual: Method, cold_plan: Callable[[Floats], Floats], by_sqp: Method | None = None
    ) -> None:
        """`cold_plan` guesses a plan from an initial state.

        `by_sqp` takes IPOPT's place while the limits conflict or kinks need rounding, as IPOPT takes long to fail.
        """
        self.horizon = horizon
        self.usual = usual
        self.cold_plan = cold_plan
        self._by_sqp = by_sqp
        self._ipopt = None if usual.ipopt is None else IpoptSolver(horizon, usual.ipopt)
        self.rounded_kinks = RoundedKinks(horizon)
        self.restore(SolverState())

    def restore(self, state: SolverState) -> None:
        self.state = state
        self.method = self.usual  # of the present solve
        self.initial = np.zeros(0)  # the state that it is for
        self.guess = np.zeros((0, 0))  # the plan from which its iterations have started
        self.prepared = _NOTHING_YET
        self.is_posed = False  # whether a QP waits for feedback
        self.has_stepped = False  # whether the solution is still in the QP
        self._owes_learning = False
        self.last_solution: Solution | None = None
        if "step" in vars(self):
            self.step.restore(state)

    @functools.cached_property
    def step(self) -> NewtonStep:
        return NewtonStep(self.horizon, self.state, quick=self.usual.anticipates, tested=self.usual.tests_steps)

    @functools.cached_property
    def quiet_step(self) -> QuietStep:
        return QuietStep(self.step)

    @property
    def qp(self) -> StagedQp:
        return self.step.qp

    @property
    def ipopt(self) -> IpoptSolver:
        assert self._ipopt is not None
        return self._ipopt

    @property
    def suspects_state(self) -> bool:
        """A real-time iteration takes the first state that defeats it for a sensor's fault, which must not stall it."""
        return self.method.is_real_time and self.state.had_solution

    def advance(self, expected: Floats) -> None:
        """A sample has passed."""
        state = self.state
        state.hessian = None
        if state.plan is None or self._stays_behind(state.plan, expected):
            return
        if self.usual.shifts:
            state.shift(self.horizon)
        if state.active_set_guess.size:
            # A limit may bind at a fixed time, or at a fixed place in the horizon.
            size = self.horizon.stage.row_size
            stages, rows = np.divmod(state.active_set_guess, size)
            earlier = self.horizon.parent[stages] * size + rows
            state.active_set_guess = np.union1d(state.active_set_guess, earlier[earlier >= 0])

    def _stays_behind(self, plan: Floats, expected: Floats) -> bool:
        """Whether a fallback has kept the plant nearer to the start of an unfinished plan than to its next node.

        A shift would then undo each sample's progress, and an iteration with little time would never finish.
        """
        if self.state.had_solution or not self.usual.is_real_time:
            return False
        from_start = np.abs(expected - plan[0, : expected.size]).sum()
        return bool(from_start < np.abs(expected - self.horizon.following(plan)).sum())

    def prepare(self, expected: Floats) -> Result:
        """Do all that can be done before the initial state is known."""
        if self.has_stepped:
            self.take_step()
        self.learn()
        state = self.state
        struggles = self._ipopt is not None and (state.limits_conflict or state.needs_rounding)
        self.method = method = self._by_sqp if struggles and self._by_sqp is not None else self.usual
        self.initial = expected
        self.is_posed = False
        self.prepared = _NOTHING_YET
        if method.anticipates:
            self.prepared = self._anticipate(self.attempt())
        elif method.ipopt is None and method.sqp.embeds:
            self._plan_to_start_from()
            self.is_posed = self.step.embed(expected) is None
        return self.prepared

    def prepares_quietly(self, expected: Floats, *, advances: bool) -> bool:
        """`advance` and `prepare` in one compiled call, if the last sample was quiet and this one turns out so too."""
        state = self.state
        method = self.usual
        is_usual = method.tests_steps and self.method is method and state.had_solution and not self.has_stepped
        if not (is_usual and self.quiet_step.is_possible()):
            return False
        step = self.step
        last = state.plan
        learns = self._owes_learning
        self._owes_learning = False
        self.is_posed = False
        if not self.quiet_step.prepare(expected, learns=learns, shifts=advances and method.shifts):
            return False
        if saddles.may_be_at_one(self.horizon, state, step.qp):
            state.plan = last
            return False
        state.hessian = method.hessian
        self.initial = expected
        self.prepared = _QUIET_STEP
        self.is_posed = True
        step.qp.get_ready()
        return True

    @property
    def was_quiet(self) -> bool:
        return self.is_posed and self.prepared is _QUIET_STEP

    def feedback(self, initial: Floats) -> Result:
        """Solve for the real initial state."""
        if not self.method.anticipates:
            self.initial = initial
            return self._supervised(self.attempt())
        result = self._correct(initial)
        if result.is_solved or result is self.prepared:
            return result
        self.initial = initial
        self.prepared = self._anticipate(result)
        return self._correct(initial)

    def solve(self, initial: Floats) -> Result:
        self.prepare(initial)
        return self.feedback(initial)

    def converge(self, initial: Floats, guess: Floats) -> Result:
        """By SQP, whatever the strategy."""
        assert self._by_sqp is not None
        self.state.start(guess, is_guess=False)
        self.method = self._by_sqp
        self.is_posed = False
        self.has_stepped = False
        return self.feedback(initial)

    def attempt(self) -> Result:
        """The method's usual solve, for the `initial` state."""
        self.guess = self._plan_to_start_from()
        self.state.needs_rounding = False
        return self.method.attempt(self)

    def _plan_to_start_from(self) -> Floats:
        state = self.state
        if (plan := state.plan) is None:
            plan = self.cold_plan(self.initial)
            state.start(plan, is_guess=True)
        state.hessian = state.hessian or self.method.hessian
        return plan

    def _supervised(self, first: Result) -> Result:
        """The result after all recoveries, with the state as it then has to be."""
        result = supervise(self.method.recoveries, self, first)
        state = self.state
        state.is_guess = False
        self.is_posed = False
        if result.status in INTERRUPTED:
            state.hessian = None
        elif not result.is_solved:
            state.forget_plan()
        elif result.iterate is not None and not self._answers_by_its_qp(result):
            self.adopt(result)
        elif result.iterate is not None:
            state.limits_conflict = result.status is Status.INFEASIBLE
        return result

    def _answers_by_its_qp(self, result: Result) -> bool:
        return self.method.is_real_time and result.iterate is self.step.posed_solution

    def adopt(self, result: Result) -> None:
        """Make this result's iterate the solution."""
        solution = result.iterate
        assert solution is not None and solution.duals is not None
        if solution.gain is not None and solution is self.step.posed_solution:
            self.step.move_to(solution)
        else:
            self.state.move_to(solution, np.flatnonzero(np.abs(solution.duals.rows) > IDLE))
        self.state.limits_conflict = result.status is Status.INFEASIBLE
        self.last_solution = solution

    def _anticipate(self, first: Result) -> Result:
        """Finish the solve, and leave a QP for feedback if one can stand for the solution. On a kink none can."""
        result = self._supervised(first)
        if not result.is_solved:
            return result
        step = self.step
        self.is_posed = result.iterate is None or self._answers_by_its_qp(result) or self._poses_qp_for(result)
        if self.is_posed:
            step.get_ready()
        return result._replace(log=()) if result.log else result

    def _poses_qp_for(self, result: Result) -> bool:
        """The advanced step corrects only IPOPT's own solutions. After a rescue it solves for the real state."""
        assert result.iterate is not None
        if self.method.ipopt is not None and (result.log or self.state.needs_rounding):
            return False
        step = self.step
        self.state.hessian = self.method.hessian
        if step.linearize(result.iterate.plan) or step.pose(self.initial):
            return False
        alike = (result.failure is None) == (step.qp.worst_violation() is None)
        return alike and step.qp.first_step() < AGREEING_STEP and step.holds()

    def _correct(self, initial: Floats) -> Result:
        """What has been prepared, for this state."""
        prepared = self.prepared
        if self.is_posed:
            failure = self.step.answer(initial)
            status = Status.OK if failure is None else failure.status
            self.has_stepped = status in SOLVED
            return Result(status, None, None if status is Status.TOO_FAR else failure, prepared.iterations)
        is_same = (np.abs(initial - self.initial) <= SAME_STATE * (1 + np.abs(self.initial))).all()
        return prepared if is_same or prepared.status in INTERRUPTED else Result(Status.TOO_FAR)

    @property
    def is_affine(self) -> bool:
        """Whether feedback is just the prepared QP, on which no limit acts. A kernel may then answer it."""
        return self.is_posed and self.method.anticipates and self.step.qp.is_unlimited

    def controls(self) -> Floats:
        """The first of the `solution`."""
        if self.has_stepped:
            return self.step.qp.first_controls()
        return self.solution().plan[0, self.horizon.stage.controls].copy()

    def solution(self) -> Solution:
        """Of the last solve that has had one. The rest of a step waits until the move is out, or until this asks."""
        solution = self.take_step()
        self.learn()
        return solution

    def take_step(self) -> Solution:
        """The same, but `learn` or `prepares_quietly` must follow before the horizon's numbers change."""
        if self.has_stepped:
            self.last_solution = self.step.take(moves_on=self.method.ipopt is None)
            self.has_stepped = False
            self.is_posed = False
            self._owes_learning = True
        assert self.last_solution is not None
        return self.last_solution

    def learn(self) -> None:
        """Test the step that has last been taken, to know how far the next may be trusted."""
        if self._owes_learning:
            self._owes_learning = False
            self.step.learn()

    def latest_plan(self) -> tuple[Floats, StagedQp | None]:
        """Of a preparation or a feedback that has a solution; and the QP whose solution it is, if that still stands."""
        if self.is_posed:
            return self.qp.values()[:, : self.horizon.stage.size], self.qp
        return self.solution().plan, None
