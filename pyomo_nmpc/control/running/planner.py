"""A controller's solver from sample to sample: warm starts, restarts, a shrinking horizon, and the fallbacks."""

import functools
import logging
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.strategies import SQP, RealTimeIteration, Strategy, solver_of
from pyomo_nmpc.solvers.staged import Duals, Failure, Solution, StagedSolver

Outcome = TypeVar("Outcome")
_LOG = logging.getLogger("pyomo_nmpc")
_RESCUE = SQP(tolerance=1e-7, max_iterations=30)
_FALLBACKS = {"softened": "the limits are softened", "plan": "the last good plan goes on", "hold": "the inputs hold"}


def _guarded(call: Callable[[Floats], Outcome], state: Floats) -> Outcome | Failure:
    """Nothing that goes wrong inside a solver may stop the loop."""
    try:
        with np.errstate(all="ignore"):
            return call(state)
    except Exception as error:
        return solver_error(error)


def solver_error(error: Exception) -> Failure:
    _LOG.debug("The solver has raised an error", exc_info=error)
    return Failure(f"solver error: {type(error).__name__}: {error}")


class Planner:
    def __init__(self, problem: ControlProblem, strategy: Strategy, shrinking: bool, time_limit: float) -> None:
        self.problem, self.strategy, self.shrinking, self.time_limit = problem, strategy, shrinking, time_limit
        self.solver = solver_of(strategy, problem.horizon)
        self.failure: Failure | None = None  # why the solver has no move for this sample
        self.reset()

    @functools.cached_property
    def _rescuer(self) -> StagedSolver:
        """Its line search tames a real-time iteration, and it can soften limits that IPOPT cannot."""
        return solver_of(_RESCUE, self.problem.horizon)

    def warm_up(self) -> None:
        """Compile and analyse now what would otherwise eat the time of the first sample, or of the first failure."""
        problem = self.problem
        state = problem.dae.nominal[problem.entering.embedded] / problem.entering.scale
        for solver in (self._rescuer, self.solver):
            solver.start(problem.resting_plan(state))
            _guarded(solver.prepare, state)
            _guarded(solver.feedback, state)

    def reset(self) -> None:
        self.good: Solution | None = None
        self.good_sample, self.restart, self.failure, self._logged = 0, True, None, ""

    def memory(self) -> dict[str, Any]:
        return {
            "length": self.problem.horizon.length,
            "good": self.good and self.good._replace(gain=None),
            "good_sample": self.good_sample,
            "restart": self.restart,
            "solver": self.solver.memory(),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self.lay_out(self.problem.full_grid.lengths.size - memory["length"])
        self.good, self.good_sample, self.restart = memory["good"], memory["good_sample"], memory["restart"]
        self.solver.recall(memory["solver"])

    def keep(self, solution: Solution, sample: int) -> None:
        self.good, self.good_sample = solution, sample

    def start_clock(self, spent: float) -> None:
        """The solvers get what this sample has left of its time."""
        self.problem.horizon.deadline = perf_counter() + self.time_limit - spent

    def lay_out(self, sample: int) -> bool:
        """Give a shrinking horizon the length that it has at this sample; True if that is a change."""
        problem = self.problem
        left = problem.full_grid.lengths.size - sample
        if not self.shrinking or left == problem.horizon.length or left < 1:
            return False
        problem.lay_out(problem.full_grid.after(sample))
        self.solver = solver_of(self.strategy, problem.horizon)
        self.__dict__.pop("_rescuer", None)
        self.restart = self.restart or self.good is None
        if self.good is not None and not self.restart:
            plan, duals = self.good.plan[-left:], self.good.duals
            self.solver.start(problem.horizon.linked(plan), duals and Duals(*(part[-left:] for part in duals)))
        return True

    def prepare(self, expected: Floats, sample: int, advance: bool) -> None:
        if self.shrinking and sample >= self.problem.full_grid.lengths.size:
            self.failure = Failure("the shrinking horizon has ended")
        else:
            self.failure = _guarded(functools.partial(self._prepare, advance and not self.shrinking), expected)
            self.restart = self.failure is not None and not self.failure.resume

    def _prepare(self, advance: bool, expected: Floats) -> Failure | None:
        solver = self.solver
        if self.restart:
            solver.start(self.problem.resting_plan(expected))
            return solver.prepare(expected)
        if advance:
            solver.advance()
        failure = solver.prepare(expected)
        if failure is None or failure.resume or failure.row is not None:
            return failure
        _LOG.info("Starting the plan anew: %s", self.problem.describe(failure))
        if isinstance(self.strategy, RealTimeIteration) and self._rescue(expected) is not None:
            plan, _, _, duals = self._rescuer.solution()
            solver.start(plan, duals)
        else:
            solver.start(self.problem.resting_plan(expected))
        return solver.prepare(expected)

    def _rescue(self, state: Floats) -> Floats | None:
        """Controls from a fresh start, with the limits softened if need be."""
        self._rescuer.start(self.problem.resting_plan(state))
        failure = _guarded(self._rescuer.prepare, state)
        outcome = _guarded(self._rescuer.feedback, state) if failure is None else failure
        return outcome.softened if isinstance(outcome, Failure) else outcome

    def retry(self, state: Floats, sample: int) -> Floats | Failure:
        """The real state may be fine where the expected one was not."""
        self.restart = self.restart and not isinstance(self.strategy, RealTimeIteration)  # it gets a rescue instead
        self.prepare(state, sample, advance=False)
        return self.failure or _guarded(self.solver.feedback, state)

    def fall_back(self, failure: Failure, state: Floats, sample: int) -> tuple[Floats, str, StagedSolver | None]:
        """Scaled controls in spite of a failure, which fallback they are, and the solver that has their plan."""
        problem = self.problem
        self.restart = failure.softened is None and not failure.resume
        if failure.softened is not None:
            return failure.softened, "softened", self.solver
        if failure.reason == "infeasible" and isinstance(controls := _guarded(self._rescue, state), np.ndarray):
            return controls, "softened", self._rescuer
        age = sample - self.good_sample
        if self.good is None or age >= problem.full_grid.edges[len(self.good.plan)]:
            return np.tile(state[problem.entering.previous], problem.degree + 1), "hold", None
        controls = self.good.plan[problem.full_grid.covering(age), problem.horizon.stage.controls]
        # A polynomial belongs to its own interval; its mean may be held over any part of it.
        return np.tile(controls.reshape(problem.degree + 1, -1).mean(axis=0), problem.degree + 1), "plan", None

    def log(self, time: float, status: str, fallback: str | None) -> None:
        """Each new cause once, and the recovery."""
        message = f"{status}; {_FALLBACKS[fallback]}" if fallback else ""
        if message != self._logged:
            _LOG.log(logging.WARNING if message else logging.INFO, "At time %g: %s", time, message or "ok again")
            self._logged = message
