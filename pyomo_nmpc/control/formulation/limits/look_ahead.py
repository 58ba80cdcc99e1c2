"""A scheduled bound of an input, seen from beyond the horizon, in time for its rate limit and least times."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.limit import BOUND, RATE, Key
from pyomo_nmpc.control.formulation.limits.over_time import Calendar, course_of
from pyomo_nmpc.control.formulation.previews.paths import NEAR
from pyomo_nmpc.control.schedule import Ramps, Steps

WHOLE = 1e-6  # a value this near to an integer is one
_FURTHEST = 1000  # samples beyond the horizon


def whole_within[Values: (float, Floats)](lower: Values, upper: Values) -> tuple[Values, Values]:
    """The least and the greatest whole value between these."""
    return np.ceil(lower - WHOLE), np.floor(upper + WHOLE)


class _Switched(NamedTuple):
    """An integer input after a sample."""

    value: float
    may_fall: float  # from this sample on
    may_rise: float


class LookAhead:
    """Arrays are [side, sample] from now, in the model's units."""

    def __init__(self, limits: Limits, name: str, calendar: Calendar, nodes: Floats, previous: float) -> None:
        """`previous` is the input in force."""
        self._previous = previous
        self._dwell = limits.dwell(name, calendar.sample_time)
        self._edges = calendar.edges
        within = math.ceil(calendar.edges[-1] - NEAR) + 1
        for samples in (within + self._needed(limits, name), within):
            faults: list[str] = []
            bounds, moves = _by_sample(limits, name, calendar._replace(edges=np.arange(samples + 1.0)), nodes, faults)
            if not faults:  # a function need not be defined beyond the horizon
                break
        is_integer = name in limits.integers
        self._declared = np.array(whole_within(*bounds)) if is_integer else bounds
        self._moves = np.array(whole_within(*moves)) if is_integer else moves
        # The values from which all later bounds can be reached.
        lower, upper = self._declared.tolist()
        down, up = self._moves.tolist()
        for k in reversed(range(len(lower) - 1)):
            lower[k] = max(lower[k], lower[k + 1] - up[k + 1])
            upper[k] = min(upper[k], upper[k + 1] - down[k + 1])
        self._viable = np.array([lower, upper])
        self._known: dict[tuple[int, _Switched], bool] = {}

    def _needed(self, limits: Limits, name: str) -> int:
        """The samples that it takes to cross the input's range, and to switch there and back twice."""
        bound = limits.all[Key(BOUND, name)]
        values = [self._previous, *limits.within_model(bound, np.array([bound.lower, bound.upper]))]
        values += [value for _, path in bound.schedules if isinstance(path, Steps | Ramps) for value in path.values]
        rate = limits.all.get(Key(RATE, name))
        sizes = [] if rate is None else np.abs(limits.steady_sides(rate)).tolist()
        crossing = np.ptp([value for value in values if math.isfinite(value)]) / min(
            filter(None, sizes), default=np.inf
        )
        return math.ceil(min(crossing + 2 * sum(self._dwell), _FURTHEST))

    @property
    def present(self) -> Floats:
        """The bounds of the next move. If it is too late for those to come, they ask for the fastest ramp."""
        lower, upper = self._viable[:, 0]
        if lower > upper:
            return self._declared[:, 0]
        down, up = self._previous + self._moves[:, 0]
        return np.clip([min(lower, up), max(upper, down)], *self._declared[:, 0])

    def of_plan(self, declared: Floats, moves: Floats, chooses: Flags, *, is_polynomial: bool) -> Floats:
        """The bounds [side, stage] for a plan that may make these `moves`, from those `declared` over its blocks.

        Its first and its last block keep the later bounds within reach. A plan with blocks ramps more slowly than the
        controller can, so while that is in time, no bound asks for more than the plan's fastest ramp. A polynomial
        must have got there when the sample before ends.
        """
        starts = np.flatnonzero(chooses)
        ends = np.append(starts[1:], chooses.size)
        sides = declared.copy()
        for block in (0, -1):
            first = math.floor(self._edges[starts[block]] + NEAR)
            samples = slice(first, math.ceil(self._edges[ends[block]] - NEAR) + is_polynomial)
            sides[:, starts[block]] = self._viable[0, samples].max(), self._viable[1, samples].min()
        down, up = self._previous + np.cumsum(np.where(chooses, moves, 0.0), axis=1)
        sides = np.array([np.minimum(sides[0], up), np.maximum(sides[1], down)])
        soonest = self._previous + self._moves[:, 0]
        if soonest[0] > self._viable[1, 0] + NEAR or soonest[1] < self._viable[0, 0] - NEAR:
            sides = np.clip(sides, *declared)  # so that the solver names the conflict
        sides = np.where(sides[0] <= sides[1], sides, declared)
        sides[:, 0] = np.clip(sides[:, 0], *self.present)
        return sides

    def narrowed(self, sample: int, before: float, locks: Floats, lower: float, upper: float) -> tuple[float, float]:
        """Among these whole values, the range from which the least times let all later bounds be kept, if any does."""
        state = _Switched(before, *locks.tolist())
        candidates = sorted(self._choices(before, lower, upper) | set(filter(math.isfinite, (lower, upper))))
        good = [value for value in candidates if self._can_go_on(sample + 1, self._after(sample, state, value))]
        if not good:
            return lower, upper
        return lower if good[0] == candidates[0] else good[0], upper if good[-1] == candidates[-1] else good[-1]

    def _choices(self, value: float, lower: float, upper: float) -> set[float]:
        """It only pays to stay, or to go toward one of the bounds."""
        levels = filter(math.isfinite, {value, *self._viable.flat})
        return {min(max(level, lower), upper) for level in levels} if lower <= upper else set()

    def _after(self, sample: int, state: _Switched, value: float) -> _Switched:
        on, off = self._dwell
        may_fall = sample + on if value > state.value else state.may_fall
        may_rise = sample + off if value < state.value else state.may_rise
        return _Switched(value, max(may_fall, sample + 1), max(may_rise, sample + 1))

    def _can_go_on(self, sample: int, start: _Switched) -> bool:
        if (sample, start) not in self._known:
            states = {start}
            lower, upper = self._viable
            for k in range(sample, lower.size):
                if any(lower[k:].max() <= state.value <= upper[k:].min() for state in states):
                    break
                states = {self._after(k, state, value) for state in states for value in self._next_values(k, state)}
            self._known[sample, start] = bool(states)
        return self._known[sample, start]

    def _next_values(self, sample: int, state: _Switched) -> set[float]:
        down, up = self._moves[:, sample]
        lower = max(self._viable[0, sample], state.value + (0.0 if state.may_fall > sample else down))
        upper = min(self._viable[1, sample], state.value + (0.0 if state.may_rise > sample else up))
        return self._choices(state.value, lower, upper)


def _by_sample(
    limits: Limits, name: str, calendar: Calendar, nodes: Floats, faults: list[str]
) -> tuple[Floats, Floats]:
    """The bounds of an input, and its least and greatest moves."""
    bound = limits.all[Key(BOUND, name)]
    bounds = limits.within_model(bound, course_of(bound, calendar, nodes, faults).all_through())[:, :, 0]
    if (rate := limits.all.get(Key(RATE, name))) is None:
        return bounds, np.tile([[-np.inf], [np.inf]], bounds.shape[1])
    return bounds, course_of(rate, calendar, nodes, faults).first[:, :, 0]
