"""All that is asked of the next inputs, and the last check of every move against it."""

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.control.formulation.limits.couplings import Couplings
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.limit import BOUND, DWELL, RATE, Key
from pyomo_nmpc.control.formulation.limits.look_ahead import WHOLE, LookAhead, whole_within
from pyomo_nmpc.errors import listing
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.staged import KEPT

_MOST_PROJECTIONS = 200  # in the search for inputs that keep all limits


class Checked(NamedTuple):
    inputs: Floats
    conflicts: list[str]  # among the limits, if they cannot all be kept


class _Allowed(NamedTuple):
    """The values that one input may take by its own limits."""

    pieces: list[tuple[float, float]]  # intervals, in ascending order
    is_integer: bool = False

    def nearest(self, value: float) -> float:
        value = float(round(value)) if self.is_integer else value
        return min((min(max(value, low), high) for low, high in self.pieces), key=lambda near: abs(near - value)) + 0.0

    def split(self, value: float) -> list[_Allowed]:
        """Those below and those above a value that is not among them."""
        below, above = (math.floor(value), math.ceil(value)) if self.is_integer else (value, value)
        lower = [(low, min(high, below)) for low, high in self.pieces if low <= below]
        upper = [(max(low, above), high) for low, high in self.pieces if high >= above]
        return [self._replace(pieces=pieces) for pieces in (lower, upper) if pieces]


class InputLimits:
    """In the model's units. An input that is out of service has its value as both bounds, and no other limit."""

    def __init__(self, dae: Dae, limits: Limits, couplings: Couplings, sample_time: float) -> None:
        self._dae = dae
        self._limits = limits
        self._sample_time = sample_time
        self._scale = dae.scale[dae.layout.inputs]
        self.couplings = couplings
        self.table = np.zeros((4, 0))  # the least and the greatest move, lower, upper; replaced if it changes

    def set(self, bounds: Floats, sides: Mapping[Key, Floats], ahead: Mapping[int, LookAhead]) -> None:
        """From the present bounds of a point, the lower and upper side of each limit, and the bounds to come."""
        limits = self._limits
        names = self._dae.inputs
        moves = np.array([sides.get(Key(RATE, name), (-np.inf, np.inf)) for name in names]).T
        table = np.vstack([moves, bounds[:, self._dae.layout.inputs]])
        if not np.array_equal(table, self.table):
            self.table = table
            self._moves_are_limited = bool(np.isfinite(moves).any())
        self.couplings.set(bounds, sides)
        self.ahead = ahead
        serving = np.array([name not in limits.pinned for name in names])
        least = [limits.all[key].least_move if (key := Key(RATE, name)) in limits.all else 0.0 for name in names]
        self.is_integer: Flags = np.isin(names, limits.integers) & serving
        self.least_move: Floats = least * (serving & ~self.is_integer)
        self.dwell = np.array([limits.dwell(name, self._sample_time) for name in names]).T  # [on or off, input]
        self.is_stepwise = bool(self.is_integer.any() or self.least_move.any())

    def clip(self, inputs: Floats, previous: Floats) -> Floats:
        """The nearest inputs within the bounds and the rate limits. Should the two conflict, bounds win."""
        table = self.table
        if self._moves_are_limited:
            inputs = np.minimum(np.maximum(inputs, previous + table[0]), previous + table[1])
        return np.minimum(np.maximum(inputs, table[2]), table[3])

    def check(
        self, wanted: Floats, previous: Floats, outside: Floats, locks: Floats, fixed: Flags | None = None
    ) -> Checked:
        """The inputs nearest to those `wanted` that keep all limits, if any do. It knows nothing of their origin.

        `outside` has the disturbances, parameters and time. `locks` [fall or rise, input] are the samples until the
        least times allow that. Inputs that are `fixed` do not make room for others.
        """
        inputs = self.clip(wanted, previous)
        if not (self.is_stepwise or self._leaves_bounds(previous) or self.couplings.violated(inputs, outside)):
            return Checked(inputs, [])
        conflicts: list[str] = []
        allowed = [self._allowed(i, value, locks[:, i], conflicts) for i, value in enumerate(previous.tolist())]
        wanted = np.where(np.abs(wanted - previous) < self.least_move * (1 - WHOLE), previous, wanted)
        inputs = _nearest(allowed, wanted)
        if not (violated := self.couplings.violated(inputs, outside)):
            return Checked(inputs, conflicts)
        for i in np.flatnonzero(fixed) if fixed is not None else ():
            allowed[i] = _Allowed([(inputs[i], inputs[i])])
        if (found := self._search(allowed, inputs, outside)) is not None:
            return Checked(found, conflicts)
        limits = listing(f"the {key}" for key in violated)
        return Checked(inputs, [*conflicts, f"{limits} conflicts with {self._others(violated, locks)}"])

    def check_profile(self, wanted: Floats, previous: Floats, outside: Floats, locks: Floats) -> Checked:
        """For the coefficients of polynomials, one row each. They may lie beyond a coupling that their mean keeps."""
        if len(wanted) == 1:
            inputs, conflicts = self.check(wanted[0], previous, outside, locks)
            return Checked(inputs[None], conflicts)
        clipped = self.clip(wanted, previous)
        if not (self._leaves_bounds(previous) or self.couplings.violated(clipped.mean(axis=0), outside)):
            return Checked(clipped, [])
        rows = [self.check(row, previous, outside, locks) for row in wanted]
        return Checked(np.array([row.inputs for row in rows]), rows[0].conflicts)

    def _leaves_bounds(self, previous: Floats) -> bool:
        """Only from outside the bounds can a rate limit conflict with them."""
        return self._moves_are_limited and bool(
            np.count_nonzero((previous < self.table[2]) | (previous > self.table[3]))
        )

    def _allowed(self, i: int, previous: float, locks: Floats, conflicts: list[str]) -> _Allowed:
        """Where they conflict, bounds win over the rate limit, the least times and the smallest move."""
        name = self._dae.inputs[i]
        down, up, lower, upper = self.table[:, i].tolist()
        tolerance = KEPT * self._scale.item(i)
        narrower = {Key(RATE, name): (previous + down, previous + up)}
        if is_integer := bool(self.is_integer[i]):
            lower, upper = whole_within(lower, upper)
            if lower > upper:
                conflicts.append(f"the {Key(BOUND, name)} allows no whole value")
                lower = upper
            held = float(round(previous))
            tolerance = 0.0
            narrower[Key(RATE, name)] = whole_within(previous + down, previous + up)
            narrower[Key(DWELL, name)] = (held if locks[0] > 0 else -math.inf, held if locks[1] > 0 else math.inf)
        for key, (low, high) in narrower.items():
            if max(low, lower) > min(high, upper) + tolerance:
                conflicts.append(f"the {key} conflicts with {'whole values' if low > high else 'its bounds'}")
            lower, upper = sorted(min(max(side, lower), upper) for side in (low, high))
        if is_integer and i in self.ahead:
            lower, upper = self.ahead[i].narrowed(0, held, locks, lower, upper)
        if not (least := self.least_move.item(i)):
            return _Allowed([(lower, upper)], is_integer)
        pieces = [
            (min(max(low, lower), upper), min(max(high, lower), upper))
            for low, high in ((-math.inf, previous - least), (previous, previous), (previous + least, math.inf))
            if max(low, lower) <= min(high, upper) + min(tolerance, WHOLE * least)
        ]
        if not pieces:
            conflicts.append(f"the smallest move of '{name}' conflicts with its bounds")
        return _Allowed(pieces or [(lower, upper)])

    def _search(self, allowed: list[_Allowed], inputs: Floats, outside: Floats) -> Floats | None:
        """Branch and bound, best first, for the nearest inputs that keep the couplings too."""
        order = itertools.count()
        queue: list[tuple[float, int, list[_Allowed], Floats]] = []
        parts = [allowed]
        while True:
            for part in parts:
                box = np.array([(choices.pieces[0][0], choices.pieces[-1][1]) for choices in part]).T
                if (found := self.couplings.nearest(inputs, outside, box)) is not None:
                    distance = float(np.linalg.norm((found - inputs) / self._scale))
                    heapq.heappush(queue, (distance, next(order), part, found))
            if not queue or next(order) > _MOST_PROJECTIONS:
                return None
            _, _, part, found = heapq.heappop(queue)
            nearest = _nearest(part, found)
            gaps = np.abs(nearest - found) / self._scale
            if gaps.max() <= WHOLE and not self.couplings.violated(nearest, outside):
                return nearest
            i = int(np.argmax(gaps))
            parts = [[*part[:i], half, *part[i + 1 :]] for half in part[i].split(found.item(i))]

    def _others(self, violated: list[Key], locks: Floats) -> str:
        """In words, what else holds the inputs on which these limits depend."""
        kinds = {
            "bounds": np.isfinite(self.table[2:]).any(axis=0),
            "rate limits": np.isfinite(self.table[:2]).any(axis=0),
            "whole values": self.is_integer,
            "smallest moves": self.least_move > 0,
            "minimum times": (locks > 0).any(axis=0) & self.is_integer,
        }
        involved = self.couplings.inputs_of(violated)
        names = [
            f"'{name}'" + " (out of service)" * (name in self._limits.pinned)
            for name in itertools.compress(self._dae.inputs, involved)
        ]
        others = [kind for kind, has in kinds.items() if (has & involved).any()]
        return f"the {listing(others) if others else 'other limits'} of {listing(names)}"


def _nearest(allowed: list[_Allowed], values: Floats) -> Floats:
    return np.array([choices.nearest(value) for choices, value in zip(allowed, values.tolist(), strict=True)])
