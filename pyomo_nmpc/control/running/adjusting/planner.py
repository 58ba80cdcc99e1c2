"""A planner for a problem whose limits are adjusted at each sample."""

import functools
from time import perf_counter
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits.limit import RATE
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.formulation.uncertainty.noise import Found, Noise
from pyomo_nmpc.control.running.adjusting.decisions import Decisions
from pyomo_nmpc.control.running.adjusting.ranks import Ranks
from pyomo_nmpc.control.running.adjusting.switches import Rules, Switches, rules_of
from pyomo_nmpc.control.running.planner import Planner, guarded, solved_by
from pyomo_nmpc.control.strategies import SQP, FullSolve, Strategy
from pyomo_nmpc.solvers.staged import Duals, Failure, Solution

if TYPE_CHECKING:
    from pyomo_nmpc.control.running.adjusting.margins import Margins
    from pyomo_nmpc.solvers.iterations.real_time import RealTimeSolver
    from pyomo_nmpc.solvers.qp.staged_qp import StagedQp

_MOST_TIGHTENINGS = 8  # in one sample


def planner_for(problem: ControlProblem, strategy: Strategy, shrinking: bool, time_limit: float) -> Planner:
    """A rate limit may be given a smallest move later."""
    stepwise = problem.core.remarks.integers or any(key.kind == RATE for key in problem.limits.all)
    adjusted = stepwise or isinstance(problem.uncertainty, Noise) or Ranks(problem)
    return (AdjustingPlanner if adjusted else Planner)(problem, strategy, shrinking, time_limit)


class AdjustingPlanner(Planner):
    """A strategy that iterates in feedback adjusts them there, for the real state. The others do in preparation."""

    def __init__(self, problem: ControlProblem, strategy: Strategy, shrinking: bool, time_limit: float) -> None:
        self._ranks = Ranks(problem)
        self._iterates = isinstance(strategy, FullSolve | SQP)
        self._tightens = isinstance(problem.uncertainty, Noise)
        self._ruled: tuple[object, object, Rules | None] = None, None, None
        super().__init__(problem, strategy, shrinking, time_limit)

    def _build(self) -> None:
        super()._build()
        self._decisions = Decisions(self.problem)
        self.__dict__.pop("_margins", None)

    @functools.cached_property
    def _margins(self) -> "Margins":
        from pyomo_nmpc.control.running.adjusting.margins import Margins  # with it comes Numba

        return Margins(self.problem)

    @property
    def _rules(self) -> Rules | None:
        """If there are any."""
        limits = self.problem.limits
        if self._ruled[0] is not limits.all or self._ruled[1] is not limits.pinned:
            self._ruled = limits.all, limits.pinned, rules if (rules := rules_of(self.problem)).any else None
        return self._ruled[2]

    @property
    def is_stepwise(self) -> bool:
        return self._rules is not None

    def warm_up(self) -> None:
        super().warm_up()
        problem = self.problem
        entering = self.problem.entering
        state = problem.dae.nominal[entering.embedded] / entering.scale
        problem.horizon.deadline = np.inf
        guarded(self._adjust, state)
        if self._tightens:
            self._tightened(problem.resting_plan(state))
        if self._rules is not None:
            guarded(self._decide, self._rules, state)
        problem.restore_limits()
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._switches = Switches(len(self.problem.dae.inputs))
        self._sample = 0
        self._found: Found | None = None  # the margins with which this sample starts
        self._ranks.conflict = self._ranks.is_deep = False

    def adjustments(self) -> dict[str, Any]:
        return {
            "switches": self._switches.memory(),
            "conflict": self._ranks.conflict,
            "margins": self._found and [*self._found],
        }

    def recall_adjustments(self, memory: dict[str, Any]) -> None:
        if memory:
            self._switches.recall(memory["switches"])
            self._ranks.conflict = memory["conflict"]
            self._found = memory["margins"] and Found(*memory["margins"])

    def keep(self, solution: Solution, sample: int) -> None:
        self._ranks.learn(solution.plan)
        if self._tightens:
            self._found = self._margins.latest or self._margins.in_force
        super().keep(solution, sample)

    @property
    def _stays_rescued(self) -> bool:
        return self._by_ipopt and (self._rescuer.struggled or self._ranks.is_deep)

    def _guess(self, sample: int) -> Floats | None:
        """The last plan, moved on to this sample."""
        if self.good is None or sample - self.good_sample > 1:
            return None
        horizon = self.problem.horizon
        plan = self.good.plan
        if self.shrinking:
            return horizon.linked(plan[self.problem.forks.tail_of(plan, self.problem.horizon)])
        return horizon.shifted(plan) if sample > self.good_sample else plan

    def _outcome(self, state: Floats, guess: Floats) -> tuple[Floats | Failure, Solution | None]:
        """The rescuer's, with the limits as they are. It has a solution too if they conflict."""
        horizon = self.problem.horizon
        rescuer = self._rescuer
        rescuer.start(
            guess, Duals(np.zeros((horizon.length, horizon.stage.equations.numel())), np.zeros(horizon.lower.shape))
        )
        outcome = solved_by(rescuer, state)
        return outcome, None if isinstance(outcome, Failure) and outcome.softened is None else rescuer.solution()

    def _solution(self, state: Floats, guess: Floats) -> Solution | None:
        return self._outcome(state, guess)[1]

    def _decide(self, rules: Rules, state: Floats) -> bool:
        """True if the solver has been given a new start."""
        guess = self._guess(self._sample)
        solve = functools.partial(self._solution, state)
        guess = self.problem.resting_plan(state) if guess is None else guess
        self.problem.horizon.hurried = False
        if self._tightens and (relaxed := solve(guess)) is not None:
            self._tightened(guess := relaxed.plan)
        solution = self._decisions.make(rules, self._switches, state, self._sample, guess, solve)
        if solution is None:  # the inputs hold, as far as they must
            return False
        self.active.start(solution.plan, solution.duals)
        self.restart = False
        return True

    def _adjust(self, expected: Floats) -> bool:
        self.problem.restore_limits()
        self._ranks.is_deep = False
        if self._tightens:
            self._margins.impose(self._found)
        self._ranks.pose()
        return (rules := self._rules) is not None and not self._iterates and self._decide(rules, expected)

    def prepare(self, expected: Floats, sample: int, advance: bool) -> None:
        self._sample = sample
        if not (self._tightens or self._ranks or self._rules or self.problem.base.size) or self._has_ended(sample):
            return super().prepare(expected, sample, advance)
        if isinstance(started := guarded(self._adjust, expected), Failure):
            self.failure = started
            self.restart = True
            return None
        super().prepare(expected, sample, advance and not started)
        for _ in range(_MOST_TIGHTENINGS if self._tightens and not self._iterates else 0):
            if self.failure is not None or not self._tightened(*cast("RealTimeSolver", self.active).foreseen()):
                break
            super().prepare(expected, sample, advance=False)
        return None

    def _tightened(self, plan: Floats, prepared: "StagedQp | None" = None) -> bool:
        """Whether this plan has needed other margins."""
        if perf_counter() > self.problem.horizon.deadline and self._margins.in_force is not None:
            return False
        changed = guarded(functools.partial(self._margins.revise, exactly=self._iterates), plan, prepared)
        if isinstance(changed, Failure):
            self._margins.no_room = changed
        self._ranks.pose()
        return changed is True

    def is_affine(self) -> bool:
        return super().is_affine() and self._rules is None and not (self._tightens and self._margins.no_room)

    def feedback(self, state: Floats) -> Floats | Failure:
        if self._iterates and (rules := self._rules) is not None and np.isfinite(state).all():
            decided = guarded(self._decide, rules, state)
            return self._with_margins(decided if isinstance(decided, Failure) else solved_by(self.active, state), state)
        return self._with_margins(self.active.feedback(state), state)

    def _with_margins(self, outcome: Floats | Failure, state: Floats) -> Floats | Failure:
        if not self._tightens:
            return outcome
        for _ in range(_MOST_TIGHTENINGS if self._iterates or self.active is not self.solver else 0):
            if (isinstance(outcome, Failure) and outcome.softened is None) or not self._tightened(
                self.active.solution().plan
            ):
                break
            outcome = solved_by(self.active, state)
        if isinstance(outcome, Failure) or (no_room := self._margins.no_room) is None:
            return outcome
        return no_room._replace(softened=outcome, final=True)

    def recover(
        self, outcome: Floats | Failure | None, state: Floats, expected: Floats, sample: int
    ) -> Floats | Failure:
        before = self.active
        outcome = super().recover(outcome, state, expected, sample)
        if self.active is not before:
            outcome = self._with_margins(outcome, state)
        if not (self._ranks and isinstance(outcome, Failure)) or outcome.final:
            return outcome
        # A solver may also get stuck on a conflict without finding out that it is one.
        if outcome.row is None and (outcome.resume or self.problem.horizon.hurried or not np.isfinite(state).all()):
            return outcome
        plans = [self.problem.resting_plan(state) if outcome.softened is None else self.active.solution().plan]

        def solve() -> tuple[Floats | Failure, Floats | None]:
            found, solution = self._outcome(state, plans[-1])
            plans.extend([] if solution is None else [solution.plan])
            self.active = self._rescuer
            self.restart = False
            return found, None if solution is None else solution.plan

        self.problem.horizon.hurried = False
        return self._ranks.resolve(outcome, solve)

    def stepped(self, inputs: Floats, previous: Floats) -> Floats:
        if (rules := self._rules) is None:
            return inputs
        return self._switches.sent(rules, inputs, previous, self._sample, self.problem.rows.inputs.table)
