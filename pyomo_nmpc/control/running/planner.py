"""A controller's solver from sample to sample: warm starts, restarts, a shrinking horizon, and the rescue."""

import functools
import logging
import math
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.running.fallbacks import WORDS, Choices, Fallback, Fallbacks
from pyomo_nmpc.control.strategies import SQP, AdvancedStep, FullSolve, RealTimeIteration, Strategy, solver_of
from pyomo_nmpc.solvers.staged import FAR, Duals, Failure, Solution, StagedSolver
from pyomo_nmpc.solvers.symbolic.interrupts import raise_if_interrupted

if TYPE_CHECKING:
    from pyomo_nmpc.solvers.iterations.guarded_real_time import GuardedRealTimeSolver
    from pyomo_nmpc.solvers.iterations.sqp import SqpSolver

Outcome = TypeVar("Outcome")
_LOG = logging.getLogger("pyomo_nmpc")
_RESCUE = SQP(tolerance=1e-9)
_RESERVE = 0.25  # the largest share of a time limit that is kept for choosing a fallback


@np.errstate(all="ignore")
def guarded(call: Callable[..., Outcome], *arguments: object) -> Outcome | Failure:
    """Nothing that goes wrong inside a solver may stop the loop."""
    try:
        return call(*arguments)
    except Exception as error:
        return solver_error(error)


def solved_by(solver: StagedSolver, state: Floats) -> Floats | Failure:
    failure = guarded(solver.prepare, state)
    return guarded(solver.feedback, state) if failure is None else failure


def solver_error(error: Exception) -> Failure:
    raise_if_interrupted(error)
    _LOG.debug("The solver has raised an error", exc_info=error)
    return Failure(f"solver error: {type(error).__name__}: {error}", final=True)


class Planner:
    """Where the strategy's `solver` fails, a rescuer tries: SQP, which can soften limits and round off kinks.

    It stays `active` in the place of IPOPT for as long as that is needed, as IPOPT takes long to fail.
    """

    def __init__(self, problem: ControlProblem, strategy: Strategy, shrinking: bool, time_limit: float) -> None:
        self.problem = problem
        self.strategy = strategy
        self.shrinking = shrinking
        self.time_limit = time_limit
        self.budget = time_limit  # the solvers' share of it
        self.failure: Failure | None = None  # why the solver has no move for this sample
        self._guarded_rti = isinstance(strategy, RealTimeIteration) and strategy.safeguards  # it rescues itself
        self._plain_rti = isinstance(strategy, RealTimeIteration) and not strategy.safeguards
        self._build()
        self.reset()

    def _build(self) -> None:
        self.solver = self.active = solver_of(self.strategy, self.problem.horizon)
        self._fallbacks = Fallbacks(self.problem)
        self.__dict__.pop("_rescuer", None)

    @functools.cached_property
    def _rescuer(self) -> "SqpSolver":
        return cast("SqpSolver", solver_of(_RESCUE, self.problem.horizon))

    def warm_up(self) -> None:
        """Compile and analyse now what would otherwise eat the time of the first sample, or of the first failure."""
        problem = self.problem
        state = problem.dae.nominal[problem.entering.embedded] / problem.entering.scale
        for solver in (self._rescuer, self.solver):
            solver.start(problem.resting_plan(state))
            problem.horizon.deadline = perf_counter()
            guarded(solver.prepare, state)
            guarded(solver.feedback, state)
        self._rescuer.qp.warm_up()
        choose = functools.partial(self._fallbacks.best, Choices(None, problem.resting_plan(state), None, 0))
        guarded(choose, state)
        start = perf_counter()
        guarded(choose, state)
        if (needed := 3 * (perf_counter() - start)) <= _RESERVE * self.time_limit:
            self.budget = self.time_limit - needed

    def reset(self) -> None:
        self.good: Solution | None = None
        self.good_sample = 0
        self.restart = True
        self.failure = None
        self._logged = ""

    def memory(self) -> dict[str, Any]:
        return {
            "length": self.problem.grid.lengths.size,
            "good": self.good and self.good._replace(gain=None),
            "good_sample": self.good_sample,
            "restart": self.restart,
            "solver": self.solver.memory(),
            "rescuer": None if self.active is self.solver else self.active.memory(),
            "adjustments": self.adjustments(),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self.lay_out((self.problem.full_grid.lengths.size - memory["length"]) // self.problem.dead_times.stride)
        self.good = memory["good"]
        self.good_sample = memory["good_sample"]
        self.restart = memory["restart"]
        self.solver.recall(memory["solver"])
        self.recall_adjustments(memory["adjustments"])
        if memory["rescuer"] is not None:
            self.active = self._rescuer
            self.active.recall(memory["rescuer"])

    def adjustments(self) -> dict[str, Any]:
        """What a subclass remembers, besides plans."""
        return {}

    def recall_adjustments(self, memory: dict[str, Any]) -> None:
        """Take that up."""

    @property
    def is_stepwise(self) -> bool:
        """Whether some inputs move in steps, which depend on the inputs in force."""
        return False

    def stepped(self, inputs: Floats, previous: Floats) -> Floats:
        """The inputs that are sent in the place of these."""
        return inputs

    def is_affine(self) -> bool:
        return self.failure is None and self.active.is_affine()

    def feedback(self, state: Floats) -> Floats | Failure:
        return self.active.feedback(state)

    def keep(self, solution: Solution, sample: int) -> None:
        """The solution behind the last move."""
        self.good = solution
        self.good_sample = sample
        if self.active is not self.solver and not self._stays_rescued:
            self.active = self.solver
            self.solver.start(solution.plan, solution.duals)

    @property
    def _stays_rescued(self) -> bool:
        return self._by_ipopt and self._rescuer.struggled

    @property
    def _by_ipopt(self) -> bool:
        return isinstance(self.strategy, FullSolve | AdvancedStep)

    def start_clock(self, spent: float) -> None:
        """The solvers get what this sample has left of its time."""
        self.problem.horizon.deadline = perf_counter() + self.budget - spent

    def _stages_left(self, sample: int) -> int:
        return self.problem.full_grid.lengths.size - sample * self.problem.dead_times.stride

    def _has_ended(self, sample: int) -> bool:
        return self.shrinking and self._stages_left(sample) < 1

    def is_waiting(self, sample: int) -> bool:
        """Whether a shrinking horizon goes on, but ends before a move could arrive."""
        return self._has_ended(sample) and sample < self.problem.given_grid.lengths.size

    def lay_out(self, sample: int) -> bool:
        """Give a shrinking horizon the length that it has at this sample; True if that is a change."""
        problem = self.problem
        left = self._stages_left(sample)
        if not self.shrinking or left == problem.grid.lengths.size or left < 1:
            return False
        problem.lay_out(problem.full_grid.after(sample * problem.dead_times.stride))
        self._build()
        self.restart = self.restart or self.good is None
        if self.good is not None and not self.restart:
            tail = problem.forks.tail_of(self.good.plan, problem.horizon)
            duals = self.good.duals
            self.solver.start(
                problem.horizon.linked(self.good.plan[tail]), duals and Duals(*(own[tail] for own in duals))
            )
        return True

    def prepare(self, expected: Floats, sample: int, advance: bool) -> None:
        # One faulty state must not stall a real-time iteration. If the next sample fails too, it takes its time.
        finished = self.good is not None and self.good.duals is not None and sample - self.good_sample <= 1
        self.problem.horizon.hurried = finished and (self._guarded_rti or self._plain_rti)
        if self._has_ended(sample):
            self.failure = Failure("the shrinking horizon has ended", final=True)
        else:
            advance = advance and not self.shrinking and (finished or not self._stayed_behind(expected))
            self.failure = guarded(self._prepare, advance, expected)
            self.restart = self.failure is not None and not self.failure.resume

    def _stayed_behind(self, expected: Floats) -> bool:
        solver = cast("GuardedRealTimeSolver", self.active)
        return self._guarded_rti and not self.restart and solver.stays_behind(expected)

    def _prepare(self, advance: bool, expected: Floats) -> Failure | None:
        if not self.restart:
            if advance:
                self.active.advance()
            failure = self.active.prepare(expected)
            if failure is None or failure.resume or failure.row is not None:
                return failure
            _LOG.info("Starting the plan anew: %s", self.problem.describe(failure))
            if self._plain_rti:
                rescued = self._rescue(expected)
                if not isinstance(rescued, Failure) or rescued.softened is not None:
                    plan, _, _, duals = self._rescuer.solution()
                    self.solver.start(plan, duals)
                    return self.solver.prepare(expected)
        self.active = self.solver
        self.solver.start(self.problem.resting_plan(expected))
        return self.solver.prepare(expected)

    def _rescue(self, state: Floats) -> Floats | Failure:
        """Controls from a fresh start."""
        self._rescuer.start(self.problem.resting_plan(state))
        return solved_by(self._rescuer, state)

    def recover(
        self, outcome: Floats | Failure | None, state: Floats, expected: Floats, sample: int
    ) -> Floats | Failure:
        """Controls after all, or the failure that stays. `outcome` is feedback's; None if preparation has failed."""
        late = self.failure is not None and self.failure.resume
        if not late and (outcome is FAR or (outcome is None and not np.array_equal(state, expected))):
            outcome = self._retry(state, sample)
        elif outcome is None or outcome is FAR:
            outcome = self.failure
        assert outcome is not None
        return self._rescued(outcome, state) if isinstance(outcome, Failure) else outcome

    def _retry(self, state: Floats, sample: int) -> Floats | Failure:
        """The real state may be fine where the expected one was not."""
        if self._plain_rti:
            self.restart = False  # it gets a rescue instead
        self.prepare(state, sample, advance=False)
        return self.failure or guarded(self.feedback, state)

    def _rescued(self, failure: Failure, state: Floats) -> Floats | Failure:
        """The rescuer's controls, or the failure that stays."""
        late = perf_counter() > self.problem.horizon.deadline
        if failure.final or failure.resume or failure.softened is not None or self._guarded_rti or late:
            return failure
        outcome = self._rescue(state)
        if isinstance(outcome, Failure) and outcome.softened is None:
            return failure if failure.unfinished is not None else failure._replace(unfinished=outcome.unfinished)
        self.active = self._rescuer
        self.restart = False
        return outcome

    def fall_back(self, failure: Failure, state: Floats, sample: int) -> Fallback:
        """`state` is the best that is known."""
        self.restart = failure.softened is None and not failure.resume
        softened = None if failure.softened is None else self.active.solution()
        # A state that suddenly defeats a real-time iteration is taken for a fault, and so is what was planned for it.
        unfinished = None if self.problem.horizon.hurried and not failure.resume else failure.unfinished
        choices = Choices(softened, unfinished, self.good, sample - self.good_sample, failure.resume)
        if not self._has_ended(sample) and (math.isinf(self.time_limit) or self.budget < self.time_limit):
            best = guarded(functools.partial(self._fallbacks.best, choices), state)
            if isinstance(best, Fallback):
                return best
        return self._fallbacks.unchecked(choices, state)

    def log(self, time: float, status: str, fallback: str | None) -> None:
        """Each new cause once, and the recovery."""
        message = f"{status}; {WORDS[fallback]}" if fallback else ""
        if message != self._logged:
            _LOG.log(logging.WARNING if message else logging.INFO, "At time %g: %s", time, message or "ok again")
            self._logged = message
