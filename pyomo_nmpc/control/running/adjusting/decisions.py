"""What a continuous solver cannot decide: whole values, and whether a move is worth its smallest size.

The problem is first solved without those rules. The decisions then become bounds of the controls, and the rest is
solved again, so that the plan and its limits are those of the inputs that will really be sent.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.running.adjusting.rounding import Start, summed_up
from pyomo_nmpc.control.running.adjusting.switches import Rules, Switches
from pyomo_nmpc.solvers.staged import KEPT, Solution

if TYPE_CHECKING:
    from pyomo_nmpc.control.running.adjusting.search import Search

Solve = Callable[[Floats], Solution | None]  # from a guess, with the limits as they are or else softened


class _Tried(NamedTuple):
    violation: float
    cost: float
    bounds: Floats  # of the controls
    solution: Solution | None
    yielded: float = np.inf  # the violations of soft limits


class Decisions:
    """For one horizon."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        horizon = problem.horizon
        self._own = horizon.stage.controls
        self._chooses = ~horizon.held & (horizon.leader == np.arange(horizon.length))

    @functools.cached_property
    def _search(self) -> "Search":
        from pyomo_nmpc.control.running.adjusting.search import Search  # with it comes Numba

        return Search(self._problem)

    def _write(self, bounds: Floats) -> None:
        self._problem.horizon.lower[:, self._own], self._problem.horizon.upper[:, self._own] = bounds

    def _tried(self, bounds: Floats, guess: Floats, solve: Solve) -> _Tried:
        horizon = self._problem.horizon
        guess = guess.copy()
        self._write(bounds)
        guess[:, self._own] = np.clip(guess[:, self._own], *bounds)
        if (solution := solve(horizon.linked(guess))) is None:
            return _Tried(np.inf, np.inf, bounds, None)
        excess = horizon.violations(self._problem.stage.rows_at(solution.plan, horizon.parameters))
        excess[excess <= KEPT] = 0.0
        excess[:, self._problem.stage.absolute.rows] = 0.0
        hard = np.where(horizon.is_soft, 0.0, excess * (1 + 1e3 * horizon.firm))
        return _Tried(float(hard.sum()), solution.objective, bounds, solution, float(excess[horizon.is_soft].sum()))

    def make(
        self, rules: Rules, switches: Switches, state: Floats, sample: int, guess: Floats, solve: Solve
    ) -> Solution | None:
        """Write them into the horizon, and return the solution with them, if there is one."""
        problem = self._problem
        layout = self._problem.entering
        tree = self._problem.horizon.tree
        values = state * layout.scale
        bounds = problem.base[:2, :, self._own].copy()
        previous = values[layout.previous]
        start = Start(rules, previous, switches.locks(rules, previous, sample), switches.owed, values[layout.present])
        times = problem.grid.edges[:-1] if tree is None else problem.grid.edges[tree.depth]
        locked = (start.locks[:, None] > times[:, None] + 1e-9) & rules.is_integer & self._chooses[:, None]
        best = self._tried(
            np.where(locked, np.clip(np.round(previous) / layout.input_scale, *bounds), bounds), guess, solve
        )
        if (relaxed := best.solution) is None:
            return None
        inputs = relaxed.plan[:, self._own] * layout.input_scale
        switches.wanted = inputs[0].copy()
        if rules.is_integer.any():
            rounded = summed_up(problem, inputs, start)
            last = guess[:, self._own] * layout.input_scale
            # With the rest of the last plan among them, a sample never does worse than the last one has promised.
            kept = summed_up(problem, last, start._replace(owed=0 * start.owed))
            found = [own for own in (rounded, self._search.best(relaxed, rounded, start), kept) if own is not None]
            sequences = {(own[:, rules.is_integer] + 0.0).tobytes(): own for own in found}.values()
            pinned = self._chooses[:, None] & rules.is_integer
            tried = [
                self._tried(np.where(pinned, own / layout.input_scale, bounds), relaxed.plan, solve)
                for own in sequences
            ]
            best = min(tried, key=lambda own: own[:2])
        if rules.least_move.any() and best.solution is not None:
            best = self._without_small_moves(best, start, switches, solve)
        self._write(best.bounds)
        return best.solution

    def _without_small_moves(self, free: _Tried, start: Start, switches: Switches, solve: Solve) -> _Tried:
        """A small move is owed, and made when the debt reaches the smallest size, or when a limit needs it.

        Nothing is owed unless the plan's mean is nearer to that step than to the present value. So an input can rest.
        """
        problem = self._problem
        scale = self._problem.entering.input_scale
        least = start.rules.least_move
        assert free.solution is not None and switches.wanted is not None
        plan = free.solution.plan
        previous = start.previous
        (lower, upper) = free.bounds[:, 0] * scale
        changes = plan[problem.forks.paths_in(plan, problem.horizon)[0]][:, self._own] * scale - previous
        move = changes[0]
        sign = np.where(changes[0] < 0, -1.0, 1.0)
        lasting = sign * np.average(changes, axis=0, weights=problem.grid.lengths) >= least / 2
        switches.wanted = np.where(least > 0, previous + move * lasting, switches.wanted)
        step = previous + sign * least
        rates = problem.rows.inputs.table[:2]
        can_move = (lower <= step) & (step <= upper) & (rates[0] <= sign * least) & (sign * least <= rates[1])
        must_move = (previous < lower) | (upper < previous)
        large = np.abs(move) >= least

        def tried(moving: np.ndarray) -> _Tried:
            bounds = free.bounds.copy()
            ends = np.clip(np.where(moving, step, previous), lower, upper)
            sides = np.where(moving & np.array([sign < 0, sign > 0]), [lower, upper], ends)
            bounds[:, 0] = np.where(least > 0, sides / scale, bounds[:, 0])
            if large[least > 0].all():
                return free._replace(bounds=bounds)
            return self._tried(bounds, plan, solve)

        moving = must_move | large | (can_move & lasting & (sign * (start.owed + move) >= least))
        best = tried(moving)
        needed = moving | (can_move & (np.abs(move) > KEPT * scale))
        breaks = best.violation > free.violation + KEPT or best.yielded > free.yielded + KEPT
        if breaks and (needed != moving).any():
            best = min(best, tried(needed), key=lambda own: own[:2])
        return best
