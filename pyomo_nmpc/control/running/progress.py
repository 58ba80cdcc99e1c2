"""How far a controller has come."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from pyomo_nmpc.arrays import Floats


class Progress(NamedTuple):
    """A sample goes through any number of updates and preparations, and ends with its feedback.

    Each of these gives a new value. States are scaled entering states.
    """

    sample: int = 0  # the moves that have been made
    last_state: Floats | None = None  # of the last feedback, until the solver has moved on from it
    expected: Floats | None = None  # the state that this sample is prepared for, if it is
    stale: bool = True  # whether the horizon's numbers are out of date
    pinned: tuple[int, ...] = ()  # the disturbances and parameters that were given by name for this sample
    lost: tuple[str, ...] = ()  # and those that were given as NaN
    seconds: float = 0.0  # spent on preparing
    unread: tuple[str, ...] = ()  # those of `lost` that are functions which have failed in the last preparation

    def updated(self, pinned: Iterable[int]) -> "Progress":
        return self._replace(expected=None, stale=True, pinned=tuple({*self.pinned, *pinned}))

    def losing(self, names: Iterable[str]) -> "Progress":
        return self._replace(lost=(*self.lost, *names))

    def finding(self, names: Collection[str]) -> "Progress":
        """Numbers have come for these after all."""
        return self._replace(lost=tuple(name for name in self.lost if name not in names))

    def reading(self, unread: Iterable[str]) -> "Progress":
        return self.finding(self.unread).losing(unread := tuple(unread))._replace(unread=unread)

    def prepared(self, expected: Floats, seconds: float) -> "Progress":
        return Progress(self.sample, None, expected, False, self.pinned, self.lost, self.seconds + seconds, self.unread)

    def finished(self, state: Floats) -> "Progress":
        return Progress(self.sample + 1, state, None, self.stale)
