"""A controller's solves within one sample. Margins, ranks and whole values only change the limits between them."""

import functools
import math
from time import perf_counter

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.uncertainty.noise import Noise
from pyomo_nmpc.control.running.adjusting.decisions import Decisions
from pyomo_nmpc.control.running.adjusting.ranks import Ranks
from pyomo_nmpc.control.running.fallbacks import Choices, Fallback, Fallbacks
from pyomo_nmpc.control.running.state import PlannerState, Switches
from pyomo_nmpc.control.strategies import Strategy, control_solver
from pyomo_nmpc.solvers.staged import INTERRUPTED, Duals, Failure, Result, Solution
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.solvers.supervision.recoveries import FAILED
from pyomo_nmpc.solvers.supervision.supervisor import Recovery, guarded, supervise
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible, interruptible
from pyomo_nmpc.status import Status
lazy from pyomo_nmpc.control.running.adjusting.margins import Margins  # with it comes Numba

_RESERVE = 0.25  # the largest share of a time limit that is kept for choosing a fallback
_MOST_TIGHTENINGS = 8  # in one phase


class Planner:
    def __init__(self, problem: ControlProblem, strategy: Strategy, shrinking: bool, time_limit: float) -> None:
        self.problem = problem
        self.strategy = strategy
        self.shrinking = shrinking
        self.time_limit = time_limit
        self.budget = time_limit  # the solvers' share of it
        self.ranks = Ranks(problem)
        self._tightens = isinstance(problem.uncertainty, Noise)
        self._build()
        self.reset()

    def _build(self) -> None:
        """All that depends on the horizon's length."""
        self.solver = control_solver(self.strategy, self.problem.horizon, self.problem.resting_plan)
        self._fallbacks = Fallbacks(self.problem)
        self._decisions = Decisions(self.problem, self.solver)
        self.__dict__.pop("_margins", None)

    @functools.cached_property
    def _margins(self) -> Margins:
        return Margins(self.problem)

    def reset(self) -> None:
        self.restore(PlannerState(Switches.at_rest(len(self.problem.dae.inputs))))

    def restore(self, state: PlannerState) -> None:
        self.state = state
        self.solver.restore(state.solver)
        self.sample = 0
        self._decisions.take_wanted()
        self._failed: Result | None = None  # if this sample has nothing to solve, or its preparation has raised

    def warm_up(self) -> None:
        """Compile and analyse now what would otherwise eat the time of the first sample, or of the first failure."""
        problem = self.problem
        initial = problem.dae.nominal[problem.entering.embedded] / problem.entering.scale
        resting = problem.resting_plan(initial)
        problem.horizon.deadline = perf_counter()
        guarded(self.solver.solve, initial)
        guarded(self.solver.converge, initial, resting)
        self.solver.qp.warm_up()
        choices = Choices(None, resting, None, 0)
        guarded(self._fallbacks.best, choices, initial)
        start = perf_counter()
        guarded(self._fallbacks.best, choices, initial)
        if (needed := 3 * (perf_counter() - start)) <= _RESERVE * self.time_limit:
            self.budget = self.time_limit - needed
        if self._tightens or problem.inputs.is_stepwise:
            problem.horizon.deadline = math.inf
            self.prepare(initial, 0, advance=False)
            self.feedback(initial)
            problem.restore_limits()
        self.reset()

    def start_clock(self, spent: float) -> None:
        """The solvers get what this sample has left of its time."""
        self.problem.horizon.deadline = perf_counter() + self.budget - spent

    def _stages_left(self, sample: int) -> int:
        return self.problem.full_grid.lengths.size - sample * self.problem.dead_times.stride

    def lay_out(self, sample: int) -> bool:
        """Give a shrinking horizon the length that it has at this sample; True if that is a change."""
        problem = self.problem
        if not self.shrinking or not 1 <= self._stages_left(sample) != problem.grid.lengths.size:
            return False
        problem.lay_out(problem.full_grid.after(sample * problem.dead_times.stride))
        self._build()
        before = self.state.solver
        self.state.solver = SolverState(had_solution=before.had_solution)
        if (last := self.state.last_solution) is not None and before.plan is not None:
            tail = problem.forks.tail_of(last.plan, problem.horizon)
            duals = last.duals and Duals(last.duals.equations[tail], last.duals.rows[tail])
            self.state.solver.start(problem.horizon.linked(last.plan[tail]), duals, is_guess=not before.had_solution)
        self.solver.restore(self.state.solver)
        return True

    def prepare(self, expected: Floats, sample: int, *, advance: bool) -> None:
        self.sample = sample
        self._failed = None
        if self.shrinking and self._stages_left(sample) < 1:
            # A batch that goes on, but ends before a move could arrive, has not failed.
            has_ended = sample >= self.problem.given_grid.lengths.size
            self._failed = Result(Status.HORIZON_ENDED, None, Failure(Status.HORIZON_ENDED) if has_ended else None)
        elif (error := guarded(self._prepare, expected, advance and not self.shrinking)) is not None:
            self._failed = self._after_error(error)

    @property
    def _changes_limits(self) -> bool:
        problem = self.problem
        return bool(self._tightens or self.ranks or problem.inputs.is_stepwise or problem.base.size)

    def _prepare(self, expected: Floats, advance: bool) -> None:
        if self._changes_limits or not self.solver.prepares_quietly(expected, advances=advance):
            self._prepare_in_steps(expected, advance)

    @interruptible
    def _prepare_in_steps(self, expected: Floats, advance: bool) -> None:
        problem = self.problem
        solver = self.solver
        solver.learn()
        if self._changes_limits:
            problem.restore_limits()
            if self._tightens:
                self._margins.impose(self.state.margins)
            self.ranks.pose(self.state)
        if advance:
            solver.advance(expected)
        if problem.inputs.is_stepwise:  # the steps are chosen for the real state
            return
        result = solver.prepare(expected)
        for _ in range(_MOST_TIGHTENINGS if self._tightens and solver.method.anticipates else 0):
            if not (result.is_solved and self._tightened()):
                break
            result = solver.prepare(expected)

    @property
    def is_affine(self) -> bool:
        """Whether the move is just the prepared QP's, unless a limit of that comes to act."""
        problem = self.problem
        if self._failed or problem.inputs.is_stepwise or not self.solver.is_affine:
            return False
        if self._tightens and self._margins.no_room:
            return False
        if not (couplings := problem.inputs.couplings).any_limited:
            return True
        # A QP keeps those only to first order.
        layout = problem.entering
        outside = (self.solver.initial * layout.scale)[layout.present]
        with Interruptible():
            return couplings.have_room(self.solver.qp.first_controls() * layout.input_scale, outside)

    @property
    def needs_only_its_qp(self) -> bool:
        """Whether the move is just the prepared QP's, whichever of its limits act, and a kernel can solve that."""
        solver = self.solver
        inputs = self.problem.inputs
        if self._failed or inputs.is_stepwise or self._tightens or inputs.couplings.any_limited:
            return False
        return solver.is_posed and solver.method.anticipates and solver.qp.has_dense_limits

    def feedback(self, initial: Floats) -> Result:
        result = self._failed or guarded(self._feedback, initial)
        return self._after_error(result) if isinstance(result, Failure) else result

    def _after_error(self, error: Failure) -> Result:
        self.state.solver.forget_plan()
        self.solver.restore(self.state.solver)
        return Result.of(error)

    def _feedback(self, initial: Floats) -> Result:
        stepwise = self.problem.inputs.is_stepwise
        result = self._decide(initial) if stepwise else self.solver.feedback(initial)
        if self._tightens:
            result = self._with_margins(result, initial)
        if result.status is not Status.OK:
            result = supervise(RECOVERIES, self, result)
        if self._tightens and result.status is Status.OK and self._margins.no_room is not None:
            return result._replace(status=Status.INFEASIBLE, failure=self._margins.no_room)
        return result

    @interruptible
    def _decide(self, initial: Floats) -> Result:
        """Choose the whole values and the smallest moves, from the last plan as it stands at this sample."""
        problem = self.problem
        last = self.state.last_solution
        age = self.sample - self.state.solved_sample
        if last is None or age > 1:
            guess = problem.resting_plan(initial)
        elif self.shrinking:
            guess = problem.horizon.linked(last.plan[problem.forks.tail_of(last.plan, problem.horizon)])
        else:
            guess = problem.horizon.shifted(last.plan) if age else last.plan
        if self._tightens and self.solver.converge(initial, guess).is_solved:
            guess = self.solver.solution().plan
            self._tightened()
        return self._decisions.make(self.state.switches, initial, self.sample, guess)

    def _with_margins(self, result: Result, initial: Floats) -> Result:
        """Solve again while the plan for the real state needs other margins. Where no limit acts, none do."""
        solver = self.solver
        if solver.has_stepped and self._margins.hold_for(solver.controls()):
            return result
        for _ in range(_MOST_TIGHTENINGS):
            if not result.is_solved or solver.is_affine or not self._tightened():
                break
            stepwise = self.problem.inputs.is_stepwise
            result = solver.converge(initial, solver.solution().plan) if stepwise else solver.solve(initial)
        return result

    def _tightened(self) -> bool:
        """Whether the solver's latest plan has needed other margins."""
        if self.problem.horizon.is_late and self._margins.in_force is not None:
            return False
        changed = self._margins.revise(*self.solver.latest_plan(), exactly=not self.solver.method.anticipates)
        self.ranks.pose(self.state)
        return changed

    @interruptible
    def fall_back(self, result: Result, initial: Floats) -> Fallback:
        """After this result, for the best initial state that is known."""
        state = self.state
        interrupted = result.status in INTERRUPTED
        softened = self.solver.solution() if result.is_solved else None
        # What was planned for a state that may be a fault is not to be trusted either.
        trusted = not result.is_solved and (interrupted or not self.solver.suspects_state)
        unfinished = result.iterate.plan if trusted and result.iterate is not None else None
        choices = Choices(softened, unfinished, state.last_solution, self.sample - state.solved_sample, interrupted)
        has_time = math.isinf(self.time_limit) or self.budget < self.time_limit
        has_ended = self._failed is not None and self._failed.status is Status.HORIZON_ENDED
        best = guarded(self._fallbacks.best, choices, initial) if has_time and not has_ended else None
        return best if isinstance(best, Fallback) else self._fallbacks.unchecked(choices, initial)

    def locks(self, previous: Floats) -> Floats:
        inputs = self.problem.inputs
        return self.state.switches.locks(inputs, previous, self.sample) if inputs.is_stepwise else 0 * inputs.dwell

    def note_sent(self, inputs: Floats, previous: Floats) -> None:
        if (limits := self.problem.inputs).is_stepwise:
            wanted = self._decisions.take_wanted()
            self.state.switches = self.state.switches.after(limits, inputs, wanted, previous, self.sample)

    def note_followed(self, solution: Solution | None, *, is_finished: bool) -> None:
        """The last move has followed this plan, if any."""
        state = self.state
        state.solver.had_solution = solution is not None and is_finished
        if solution is None:
            return
        state.last_solution = solution
        state.solved_sample = self.sample
        if state.ranks_conflict:
            state.ranks_conflict = self.ranks.still_conflict(solution.plan)
        if self._tightens:
            state.margins = self._margins.latest or self._margins.in_force

    def note_overruled(self) -> None:
        """A plan that was not followed is nothing to fall back on."""
        self.state.last_solution = None
        self.state.solver.had_solution = False


def give_way_by_rank(planner: Planner, result: Result) -> Result:
    """Let the ranked limits give way, the lowest first"""
    solver = planner.solver
    guess = solver.solution().plan if result.is_solved else solver.cold_plan(solver.initial)
    return planner.ranks.resolve(planner.state, solver, guess) or result


def ranks_may_conflict(planner: Planner, result: Result) -> bool:
    """limits have ranks, and one is to blame or the state is not suspect"""
    blamed = result.failure is not None and result.failure.row is not None
    return bool(planner.ranks) and (blamed or not planner.solver.suspects_state)


# These follow each strategy's own. A solver may get stuck on a conflict without finding out that it is one.
RECOVERIES = (Recovery(give_way_by_rank, FAILED | {Status.INFEASIBLE}, (ranks_may_conflict,)),)
