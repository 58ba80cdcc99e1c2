"""Newton's method for the equations of stages. The caller finds each step, with new factors or with old ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.staged import Failure
from pyomo_nmpc.status import Status

_NOT_FINITE = Failure(Status.NOT_A_NUMBER)
_NOT_CONVERGED = Failure(Status.NO_SOLUTION, "Newton's method does not converge")
RATE_GROWTH = 1.5  # of a rate from an earlier solve, so that a second step measures it again now and then
LEAST_RATE = 1e-4  # from which it grows


class NewtonOptions(NamedTuple):
    """A step's *length* is its largest share of a variable's size. The *rate* is the ratio of two lengths in a row."""

    tolerance: float  # a step of this length is the last
    max_iterations: int  # failed evaluations count too
    relative_tolerance: float = 0.0  # so is a step of this share of the first one's length
    safety: float = math.inf  # and one that meets either tolerance when it is multiplied by this and by the rate
    max_rate: float = math.inf  # at a slower convergence it gives up
    max_step: float = math.inf  # each variable's step is cut to this share of its size
    backtracks: bool = True  # whether a step is halved if the equations fail at its end


class NewtonResult(NamedTuple):
    point: Floats  # the root, unless there is a failure
    failure: Failure | None
    steps: int  # how many were found
    length: float  # of the last step
    rate: float


def sizes_of(point: Floats) -> Floats:
    """Of scaled variables."""
    return np.maximum(1.0, np.abs(point))


def solve_stages(
    step_at: Callable[[Floats], Floats | Failure],
    guess: Floats,
    options: NewtonOptions,
    sizes_at: Callable[[Floats], Floats] = sizes_of,
    rate: float = math.inf,
) -> NewtonResult:
    """`step_at` may improve its argument in place. Its last call is one step before the root.

    With the `rate` of an earlier solve, the first step can be known to be enough.
    """
    point = guess.copy()
    step: Floats | None = None
    failure: Failure | None = None
    steps = 0
    length = math.inf
    allowed = options.tolerance
    for _ in range(options.max_iterations):
        found = step_at(point)
        if isinstance(found, Failure):
            failure = found
            if step is None or not options.backtracks:
                break
            step = step / 2
            point -= step
            continue

        step = found
        failure = None
        steps += 1
        if not np.isfinite(step).all():
            failure = _NOT_FINITE
            break
        sizes = sizes_at(point)
        previous = length
        length = float((np.abs(step) / sizes).max(initial=0.0))
        if length > options.max_step:
            step = np.clip(step, -options.max_step * sizes, options.max_step * sizes)
        point += step

        if steps == 1:
            rate = RATE_GROWTH * max(rate, length, LEAST_RATE)
            allowed = max(allowed, options.relative_tolerance * length)
        else:
            rate = length / previous
            if rate > options.max_rate and length > options.tolerance:
                break
        if length <= allowed or options.safety * rate * length <= allowed:
            return NewtonResult(point, None, steps, length, rate)
    return NewtonResult(point, failure or _NOT_CONVERGED, steps, length, rate)
