"""One constraint, resolved."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.schedule import Schedule

BOUND = "bound on"
SOFT_BOUND = "soft bound on"
RANKED_BOUND = "ranked bound on"
RATE = "rate limit of"
PATH = "constraint"
DWELL = "minimum time of"
BOUNDS = (BOUND, SOFT_BOUND, RANKED_BOUND)
LOWER = 0
UPPER = 1


class Key(NamedTuple):
    """A later limit with the same key replaces an earlier one."""

    kind: str
    name: str
    at_end: bool = False
    rank: int = 0  # of a bound, as a variable may have one of each

    def __str__(self) -> str:
        return f"{'terminal ' * self.at_end}{self.kind} '{self.name}'"


@dataclass(frozen=True, eq=False)
class Limit:
    """In the model's units. Its `schedules` hold besides `lower` and `upper`; a rate limit's are of sizes."""

    kind: str
    name: str
    expression: ca.SX
    lower: float = -math.inf
    upper: float = math.inf
    soft: float | None = None
    quadratic: float | None = None
    rank: int | None = None
    at_end: bool = False
    schedules: tuple[tuple[int, Schedule], ...] = ()  # each with its side
    least_move: float = 0.0
    dwell: tuple[float, float] = (0.0, 0.0)  # on and off
    of_model: bool = False

    @property
    def key(self) -> Key:
        return Key(self.kind, self.name, self.at_end, self.rank or 0 if self.kind == RANKED_BOUND else 0)

    @property
    def gives_way(self) -> bool:
        return bool(self.soft or self.quadratic or self.rank)

    def signed(self, side: int, values: Floats) -> Floats:
        """A schedule's values as limits."""
        return -values if self.kind == RATE and side == LOWER else values

    def joined(self, other: Limit) -> Limit:
        return replace(
            self,
            lower=max(self.lower, other.lower),
            upper=min(self.upper, other.upper),
            schedules=other.schedules + self.schedules,
            least_move=max(self.least_move, other.least_move),
            dwell=(max(self.dwell[0], other.dwell[0]), max(self.dwell[1], other.dwell[1])),
        )

    def at(self, times: Floats) -> Floats:
        """[side, time]"""
        sides = np.repeat([[self.lower], [self.upper]], times.size, axis=1)
        for side, schedule in self.schedules:
            sides[side] = (np.minimum if side else np.maximum)(sides[side], self.signed(side, schedule(times)))
        return sides
