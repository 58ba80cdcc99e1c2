"""What a controller does when a solve has failed. The nonlinear model makes sure that it is no worse than holding."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.solvers.staged import Solution
lazy from pyomo_nmpc.solvers.linearized.appraisal import Appraisal, Appraiser

WORDS = {
    "softened": "the limits are softened",
    "unfinished": "the unfinished plan is used",
    "plan": "the last good plan goes on",
    "hold": "the inputs hold",
}
ROUGHLY = 1e-3  # the scaled residuals of a softened plan that is taken as it is, and a violation that is none
EXACTLY = 1e-6  # those of an unfinished one


class Fallback(NamedTuple):
    kind: str
    controls: Floats  # scaled
    solution: Solution | None = None  # if the move is to show it as its prediction
    following: Floats | None = None  # the entering state that it leads to


class Choices(NamedTuple):
    """Besides holding, in the order of preference."""

    softened: Solution | None
    unfinished: Floats | None
    last_solution: Solution | None
    age: int  # of that, in samples
    stopped: bool = False  # whether the unfinished plan was on its way when a limit on time or iterations was met


class Fallbacks:
    """For one horizon."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem

    @functools.cached_property
    def _appraiser(self) -> Appraiser:
        return Appraiser(self._problem.horizon)

    def unchecked(self, choices: Choices, state: Floats) -> Fallback:
        """When there is no time to compare, or nothing can be simulated."""
        problem = self._problem
        if choices.softened is not None:
            return Fallback("softened", choices.softened.plan[0, problem.horizon.stage.controls], choices.softened)
        if (old := self._old_controls(choices)) is not None:
            return Fallback("plan", old[0])
        return Fallback("hold", np.tile(state[problem.entering.previous], problem.degree + 1))

    def best(self, choices: Choices, state: Floats) -> Fallback:
        """A choice that breaks the limits least, and among those costs least."""
        stage = self._problem.horizon.stage
        found = list(self._appraised(choices, state))
        if not found:
            return self.unchecked(choices, state)
        kind, best = found[0]
        for other in found[1:]:
            if best.is_worse_than(other[1]):
                kind, best = other
        solution = {"softened": choices.softened, "unfinished": Solution(best.plan, best.cost)}.get(kind)
        return Fallback(kind, best.plan[0, stage.controls], solution, self._problem.horizon.following(best.plan))

    def _appraised(self, choices: Choices, state: Floats) -> Iterator[tuple[str, Appraisal]]:
        appraiser = self._appraiser
        resting = self._problem.resting_plan(state)
        if choices.softened is not None:
            plan = choices.softened.plan
            if appraisal := appraiser.as_it_is(plan, ROUGHLY) or appraiser.simulated(plan, state):
                yield "softened", appraisal
        elif choices.unfinished is not None:
            plan = self._with_controls(choices.unfinished, choices.unfinished[:, self._problem.horizon.stage.controls])
            starts_here = np.abs(plan[0, : state.size] - state).max() <= EXACTLY
            appraisal = (starts_here and appraiser.as_it_is(plan, EXACTLY)) or appraiser.simulated(plan, state)
            if appraisal and (choices.stopped or appraisal.violation <= ROUGHLY):
                yield "unfinished", appraisal
        old = self._old_controls(choices) if choices.softened is None else None
        if old is not None and (appraisal := appraiser.simulated(self._with_controls(resting, old), state)):
            yield "plan", appraisal
        if appraisal := appraiser.simulated(resting, state):
            yield "hold", appraisal

    def _with_controls(self, plan: Floats, controls: Floats) -> Floats:
        horizon = self._problem.horizon
        plan = plan.copy()
        columns = horizon.stage.controls
        plan[:, columns] = np.clip(controls, horizon.lower[:, columns], horizon.upper[:, columns])
        return horizon.linked(plan)

    def _old_controls(self, choices: Choices) -> Floats | None:
        """What the last good plan has for each interval from now on, if it has not run out."""
        problem = self._problem
        last_solution = choices.last_solution
        if (
            last_solution is None
            or choices.age
            >= problem.full_grid.edges[length := problem.forks.paths_in(last_solution.plan, problem.horizon).shape[1]]
        ):
            return None
        intervals = np.minimum(problem.full_grid.covering(choices.age + problem.grid.edges[:-1]), length - 1)
        tree = problem.horizon.tree  # whose first scenario stands for all
        controls = last_solution.plan[
            intervals if tree is None else intervals[tree.depth], problem.horizon.stage.controls
        ]
        # A polynomial belongs to its own interval; its mean may be held over any part of it.
        return np.tile(controls.reshape(len(controls), problem.degree + 1, -1).mean(axis=1), problem.degree + 1)
