"""What a continuous solver cannot decide: whole values, and whether a move is worth its smallest size.

The problem is first solved without those rules. The decisions then become bounds of the controls, and the rest is
solved again, so that the plan and its limits are those of the inputs that will really be sent.
"""

import functools
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.running.adjusting.rounding import Start, summed_up
from pyomo_nmpc.control.running.state import Switches
from pyomo_nmpc.solvers.staged import KEPT, Result
from pyomo_nmpc.solvers.supervision.solver import Solver
lazy from pyomo_nmpc.control.running.adjusting.search import BeamSearch  # with it comes Numba


class _Tried(NamedTuple):
    violation: float
    cost: float
    bounds: Floats  # of the controls
    result: Result
    yielded: float = np.inf  # the violations of soft limits


class Decisions:
    """For one horizon."""

    def __init__(self, problem: ControlProblem, solver: Solver) -> None:
        self._solver = solver
        self._wanted: Floats | None = None
        self._problem = problem
        horizon = problem.horizon
        self._controls = horizon.stage.controls
        self._chooses = ~horizon.held & (horizon.leader == np.arange(horizon.length))

    @functools.cached_property
    def _search(self) -> BeamSearch:
        return BeamSearch(self._problem)

    def _write(self, bounds: Floats) -> None:
        self._problem.horizon.lower[:, self._controls], self._problem.horizon.upper[:, self._controls] = bounds

    def _tried(self, bounds: Floats, guess: Floats, initial: Floats) -> _Tried:
        horizon = self._problem.horizon
        guess = guess.copy()
        self._write(bounds)
        guess[:, self._controls] = np.clip(guess[:, self._controls], *bounds)
        result = self._solver.converge(initial, horizon.linked(guess))
        if not result.is_solved:
            return _Tried(np.inf, np.inf, bounds, result)
        solution = self._solver.solution()
        excess = horizon.violations(self._problem.stage.rows_at(solution.plan, horizon.parameters))
        excess[excess <= KEPT] = 0.0
        excess[:, self._problem.stage.absolute.rows] = 0.0
        hard = np.where(horizon.is_soft, 0.0, excess * (1 + 1e3 * horizon.firm))
        return _Tried(float(hard.sum()), solution.objective, bounds, result, float(excess[horizon.is_soft].sum()))

    def take_wanted(self) -> Floats | None:
        """The first inputs of this sample's continuous plan, if it has had one."""
        wanted = self._wanted
        self._wanted = None
        return wanted

    def make(self, switches: Switches, initial: Floats, sample: int, guess: Floats) -> Result:
        """Write them into the horizon, and leave the solver with the solution for them, if there is one."""
        limits = self._problem.inputs
        problem = self._problem
        layout = self._problem.entering
        tree = self._problem.horizon.tree
        values = initial * layout.scale
        bounds = problem.base[:2, :, self._controls].copy()
        previous = values[layout.previous]
        start = Start(limits, previous, switches.locks(limits, previous, sample), switches.owed, values[layout.present])
        times = problem.grid.edges[:-1] if tree is None else problem.grid.edges[tree.depth]
        locked = (start.locks[:, None] > times[:, None] + 1e-9) & limits.is_integer & self._chooses[:, None]
        best = self._tried(
            np.where(locked, np.clip(np.round(previous) / layout.input_scale, *bounds), bounds), guess, initial
        )
        if not best.result.is_solved:
            return best.result
        relaxed = self._solver.solution()
        inputs = relaxed.plan[:, self._controls] * layout.input_scale
        self._wanted = inputs[0].copy()
        if limits.is_integer.any():
            rounded = summed_up(problem, inputs, start)
            # A tree's shifted plan has means such as 1/2. The solver's rounding errors must not decide those ties.
            last = np.round(guess[:, self._controls] * layout.input_scale, 9)
            # With the rest of the last plan among them, a sample never does worse than the last one has promised.
            kept = summed_up(problem, last, start._replace(owed=0 * start.owed))
            found = [
                sequence
                for sequence in (rounded, self._search.best(relaxed, rounded, start), kept)
                if sequence is not None
            ]
            sequences = {(sequence[:, limits.is_integer] + 0.0).tobytes(): sequence for sequence in found}.values()
            pinned = self._chooses[:, None] & limits.is_integer
            tried = [
                self._tried(np.where(pinned, sequence / layout.input_scale, bounds), relaxed.plan, initial)
                for sequence in sequences
            ]
            best = min(tried, key=lambda trial: trial[:2])
        if limits.least_move.any() and best.result.is_solved:
            best = self._without_small_moves(best, start, initial)
        self._write(best.bounds)
        if best.result.is_solved:
            self._solver.adopt(best.result)
        return best.result

    def _without_small_moves(self, free: _Tried, start: Start, initial: Floats) -> _Tried:
        """A small move is owed, and made when the debt reaches the smallest size, or when a limit needs it.

        Nothing is owed unless the plan's mean is nearer to that step than to the present value. So an input can rest.
        """
        problem = self._problem
        scale = self._problem.entering.input_scale
        least = start.limits.least_move
        assert free.result.iterate is not None and self._wanted is not None
        plan = free.result.iterate.plan
        previous = start.previous
        lower, upper = free.bounds[:, 0] * scale
        changes = plan[problem.forks.paths_in(plan, problem.horizon)[0]][:, self._controls] * scale - previous
        move = changes[0]
        sign = np.where(changes[0] < 0, -1.0, 1.0)
        lasting = sign * np.average(changes, axis=0, weights=problem.grid.lengths) >= least / 2
        self._wanted = np.where(least > 0, previous + move * lasting, self._wanted)
        step = previous + sign * least
        rates = problem.inputs.table[:2]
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
            return self._tried(bounds, plan, initial)

        moving = must_move | large | (can_move & lasting & (sign * (start.owed + move) >= least))
        best = tried(moving)
        needed = moving | (can_move & (np.abs(move) > KEPT * scale))
        breaks = best.violation > free.violation + KEPT or best.yielded > free.yielded + KEPT
        if breaks and (needed != moving).any():
            best = min(best, tried(needed), key=lambda trial: trial[:2])
        return best
