"""The intervals of a horizon."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.errors import DataError


@dataclass(frozen=True, eq=False)
class Grid:
    lengths: Floats  # in samples
    held: Flags  # whether an interval's inputs are those of the one before

    @classmethod
    def of(cls, horizon: int | Sequence[float], blocks: Sequence[int] | None) -> "Grid":
        if isinstance(horizon, Iterable) and not isinstance(horizon, str):
            lengths = np.array([checks.positive(length, "Each length in horizon") for length in horizon])
            if not lengths.size or lengths[0] != 1:
                raise DataError("The first interval of the horizon is the move that is applied: its length must be 1.")
        else:
            lengths = np.ones(checks.count(horizon, "horizon"))
        if blocks is None:
            return cls(lengths, np.zeros(lengths.size, dtype=bool))
        if not isinstance(blocks, Iterable) or not len(blocks):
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

    def after(self, samples: int) -> "Grid":
        """What is left of a uniform grid. A block that has begun may be chosen anew."""
        return Grid(self.lengths[samples:], np.append(False, self.held[samples + 1 :]))
