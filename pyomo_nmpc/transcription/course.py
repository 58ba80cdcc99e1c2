"""The values of signals within one interval, as symbols. Time runs from 0 to 1 within it.

A signal is anything that is known as a function of time, such as a previewed disturbance or a setpoint. Whoever
writes an equation, a cost or a limit asks a `Course` for the signal's value there. The course remembers what was
asked, so that the numbers can be filled in for each interval of a horizon.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.symbolic.matrices import column

BEFORE = -1.0  # the sides of an instant, which differ where something jumps
AFTER = 1.0


def margin(time: ca.SX | Floats, duration: ca.SX | float) -> ca.SX | Floats:
    """A shift of the size of `time`'s rounding errors, which takes it to one side of a jump. `time` is not negative."""
    return 16 * np.finfo(float).eps * time + 1e-12 * duration


class Rule(NamedTuple):
    """A quadrature rule, repeated on equal pieces of the interval.

    Each node stands for a *cell* of its piece: the cells follow one another, and are as long as the weights.
    """

    pieces: int
    times: Floats  # within a piece
    weights: Floats  # they sum to 1
    interpolated: bool = False  # whether the polynomial through a piece's values is used between the nodes

    @property
    def all_times(self) -> Floats:
        return (np.arange(self.pieces)[:, None] + self.times).ravel() / self.pieces

    @property
    def sides(self) -> Floats:
        """A node on a jump belongs to the side on which its cell lies."""
        return np.where(np.cumsum(self.weights) - self.weights / 2 > self.times + 1e-9, AFTER, BEFORE)

    @property
    def powers(self) -> Floats:
        """values @ powers are the coefficients of 1, t, t^2, ... of the polynomial through a piece's values."""
        return np.linalg.inv(np.vander(self.times, increasing=True)).T.astype(float)


class Course:
    """There are three kinds of values, each a column with an entry for each of `size` signals."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.rule: Rule | None = None
        self._integrated = ca.SX(size, 0)
        self.instants: dict[tuple[float, float], ca.SX] = {}
        self.extremes: dict[tuple[int, float], ca.SX] = {}

    def integrated(self, rule: Rule) -> ca.SX:
        """A column for each node, for use under an integral: the rule gives each piece's exact mean from them."""
        self.rule = rule
        self._integrated = ca.SX.sym("integrated", self.size, rule.pieces * rule.times.size)
        return self._integrated

    def at(self, time: float, side: float) -> ca.SX:
        """The values just `BEFORE` or `AFTER` an instant."""
        return self.instants.setdefault((time, side), ca.SX.sym("instant", self.size))

    def at_extreme(self, signal: int, sign: float) -> ca.SX:
        """The values at the instant at which `sign` times this signal is greatest."""
        return self.extremes.setdefault((signal, sign), ca.SX.sym("extreme", self.size))

    @property
    def symbols(self) -> ca.SX:
        """All that has been asked for: the rule's nodes, the instants, the extremes."""
        return column([ca.vec(self._integrated), *self.instants.values(), *self.extremes.values()])

    def place(self, time: float, side: float) -> slice:
        """Where the values `at` an instant stand among the symbols."""
        first = self._integrated.numel() + self.size * list(self.instants).index((time, side))
        return slice(first, first + self.size)


class Previewed(ca.SX):
    """An interval's held values, to whose disturbances and parameters the values of `course` are added."""

    def __init__(self, held: ca.SX, course: Course) -> None:
        super().__init__(held)
        self.course = course
