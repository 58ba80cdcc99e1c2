"""The intervals of a horizon."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.control.formulation.layout.size import MOST_INTERVALS, MOST_SAMPLES
from pyomo_nmpc.errors import DataError

_SHORTEST = 1e-5  # samples; times that are closer are taken for the same
_REMEDY = "For a long horizon take longer intervals, as in horizon=[1, 1, 2, 4, 8]."


def intervals_in(horizon: object) -> int:
    if (count := checks.count(horizon, "horizon")) > MOST_INTERVALS:
        raise DataError(f"The horizon has {count:,} intervals, but the limit is {MOST_INTERVALS:,}. {_REMEDY}")
    return count


def _few[Item](items: Iterable[Item], what: str) -> list[Item]:
    """As a list; a vast `range` or an endless generator is not read to its end."""
    found = list(itertools.islice(items, MOST_INTERVALS + 1))
    if len(found) > MOST_INTERVALS:
        raise DataError(f"{what} has more entries than the limit of {MOST_INTERVALS:,} intervals. {_REMEDY}")
    return found


@dataclass(frozen=True, eq=False)
class Grid:
    lengths: Floats  # in samples
    held: Flags  # whether an interval's inputs are those of the one before

    @classmethod
    def of(cls, horizon: int | Sequence[float], blocks: Sequence[int] | None) -> Grid:
        if isinstance(horizon, Iterable) and not isinstance(horizon, str):
            lengths = np.array(
                [checks.positive(length, "Each length in horizon") for length in _few(horizon, "horizon")]
            )
            if not lengths.size or lengths[0] != 1:
                raise DataError("The first interval of the horizon is the move that is applied: its length must be 1.")
            if lengths.max() > MOST_SAMPLES or lengths.sum() > MOST_SAMPLES:
                raise DataError(f"The horizon is longer than the limit of {MOST_SAMPLES:,} samples.")
            if lengths.min() < _SHORTEST:
                raise DataError(f"An interval of the horizon is shorter than the limit of {_SHORTEST:g} samples.")
        else:
            lengths = np.ones(intervals_in(horizon))
        if blocks is None:
            return cls(lengths, np.zeros(lengths.size, dtype=bool))
        if not isinstance(blocks, Iterable) or not (blocks := _few(blocks, "blocks")):
            raise DataError(f"blocks must be a list of sample counts, such as [2, 2, 2], not {blocks!r}.")
        sizes = [checks.count(size, "Each of blocks") for size in blocks]
        if sum(sizes) > lengths.size:
            unit = "samples" if (lengths == 1).all() else "intervals"
            raise DataError(f"blocks cover {sum(sizes)} {unit}, but the horizon has only {lengths.size}.")
        return cls(lengths, ~np.isin(np.arange(lengths.size), np.cumsum([0, *sizes[:-1]])))

    @property
    def uniform(self) -> bool:
        return bool((self.lengths == 1).all())

    @property
    def edges(self) -> Floats:
        """Where each interval starts, and the last one ends."""
        return np.append(0.0, np.cumsum(self.lengths))

    def covering(self, samples: Floats | float) -> Indices:
        """The interval in which these times lie; the last one goes on for ever."""
        return np.searchsorted(self.edges[1:-1], samples + 1e-9, side="right")

    def after(self, intervals: int) -> Grid:
        """What is left. A block that has begun may be chosen anew."""
        return Grid(self.lengths[intervals:], np.append(False, self.held[intervals + 1 :]))
