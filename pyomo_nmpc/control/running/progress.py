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
    missing: tuple[str, ...] = ()  # and those that were given as NaN
    seconds: float = 0.0  # spent on preparing
    failed_signals: tuple[
        str, ...
    ] = ()  # those of `missing` that are functions which have failed in the last preparation

    def updated(self, pinned: Iterable[int]) -> Progress:
        return self._replace(expected=None, stale=True, pinned=tuple({*self.pinned, *pinned}))

    def mark_missing(self, names: Iterable[str]) -> Progress:
        return self._replace(missing=(*self.missing, *names))

    def clear_missing(self, names: Collection[str]) -> Progress:
        """Numbers have come for these after all."""
        return self._replace(missing=tuple(name for name in self.missing if name not in names))

    def set_failed_signals(self, failed_signals: Iterable[str]) -> Progress:
        return (
            self.clear_missing(self.failed_signals)
            .mark_missing(failed_signals := tuple(failed_signals))
            ._replace(failed_signals=failed_signals)
        )

    def prepared(self, expected: Floats, seconds: float) -> Progress:
        return Progress(
            self.sample, None, expected, False, self.pinned, self.missing, self.seconds + seconds, self.failed_signals
        )

    def finished(self, state: Floats) -> Progress:
        return Progress(self.sample + 1, state, None, self.stale)
