"""Whole values for the integer inputs of a relaxed plan.

Sum-up rounding (Sager, Bock and Diehl 2012) keeps the integral of each input near the relaxed one's. With minimum
times, a switch is judged over all the time for which it commits the input (Zeile, Robuschi and Sager 2021).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits.inputs import InputLimits
from pyomo_nmpc.control.formulation.limits.look_ahead import whole_within
from pyomo_nmpc.control.formulation.problem import ControlProblem

_MOST_COMBINATIONS = 4096


class Start(NamedTuple):
    """In the model's units."""

    limits: InputLimits
    previous: Floats
    locks: Floats
    owed: Floats
    outside: Floats  # the present disturbances, parameters and time


def allowed(problem: ControlProblem, stage: int, before: Floats, locks: Floats) -> tuple[Floats, Floats]:
    """The range of whole values in a stage that chooses its controls. `locks` are in samples from now."""
    horizon = problem.horizon
    spans = problem.dead_times.spans
    depth = stage if horizon.tree is None else horizon.tree.depth[stage]
    controls = horizon.stage.controls
    bounds = problem.base[:2, horizon.leader[stage], controls] * problem.entering.input_scale
    down, up = whole_within(*problem.inputs.table[:2] * (spans[depth - 1] if depth else 1.0))
    now = problem.grid.edges[depth]
    locked = locks > now + 1e-9
    before = np.round(before)
    # Where they conflict, bounds win.
    lower = np.clip(before + np.where(locked[0], 0.0, down), *whole_within(*bounds))
    upper = np.clip(before + np.where(locked[1], 0.0, up), *whole_within(*bounds))
    for i, coming in problem.inputs.ahead.items():
        for row in np.ndindex(before.shape[:-1]) if problem.inputs.is_integer[i] else ():
            at = (*row, i)
            lower[at], upper[at] = coming.narrowed(round(now), before[at], locks[:, *at], lower[at], upper[at])
    return lower, upper


def after(limits: InputLimits, locks: Floats, move: Floats, time: float) -> Floats:
    """The locks once the inputs have made this move."""
    dwell = limits.dwell.reshape(2, *[1] * (move.ndim - 1), -1)
    return np.where([move > 0.5, move < -0.5], time + dwell, locks)


def near(start: Start, values: Floats, target: Floats, lower: Floats, upper: Floats) -> Iterator[Floats]:
    """`values`, and then others that differ by one in some of the integers, the nearest to `target` first."""
    which = np.flatnonzero(start.limits.is_integer)
    sides = [
        [value + step for step in (0, -1, 1) if not step or lower[i] <= value + step <= upper[i]]
        for i, value in zip(which, values[which], strict=True)
    ]
    options = np.array(list(itertools.islice(itertools.product(*sides), _MOST_COMBINATIONS)))
    distances = ((options - target[which]) ** 2).sum(axis=1)
    for option in options[np.append(0, 1 + np.argsort(distances[1:], kind="stable"))]:
        result = values.copy()
        result[which] = option
        yield result


def summed_up(problem: ControlProblem, relaxed: Floats, start: Start) -> Floats:
    """From the relaxed inputs [stage, input]. Scenarios round alike until they part, as their past is the same."""
    horizon = problem.horizon
    edges = problem.grid.edges
    limits = start.limits
    result = relaxed.copy()
    held = horizon.chain.held
    blocks = np.append(np.flatnonzero(~held), held.size)
    mean = relaxed if horizon.tree is None else horizon.tree.mean(relaxed)
    for path in problem.forks.paths_in(relaxed, problem.horizon):
        before = np.round(start.previous)
        locks = start.locks
        owed = start.owed
        for first, end in itertools.pairwise(blocks.tolist()):
            now = edges[first]
            length = edges[end] - edges[first]
            relaxed_values = relaxed[path[first]]
            # What comes after this block is taken from the mean of the scenarios.
            windows = np.clip(limits.dwell, length, edges[-1] - now)
            later = np.clip(now + windows[:, None] - edges[end:-1, None], 0.0, np.diff(edges)[end:, None])
            rise, fall = (
                owed + length * relaxed_values + (later * (mean[end:] + relaxed_values - mean[first])).sum(axis=1)
            ) / windows
            target = np.where(rise > before + 0.5, rise, np.where(fall < before - 0.5, fall, before))
            lower, upper = allowed(problem, path[first], before, locks)
            values = np.where(limits.is_integer, np.clip(np.round(target), lower, upper), relaxed_values)
            if limits.couplings.violated(values, start.outside):
                options = near(start, values, owed / length + relaxed_values, lower, upper)
                values = next(
                    (option for option in options if not limits.couplings.violated(option, start.outside)), values
                )
            result[path[first:end]] = values
            locks = after(limits, locks, values - before, now)
            before = values
            owed = owed + length * (relaxed_values - values)
    return result
