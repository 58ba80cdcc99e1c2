"""The way from one sample to the next, where that is not one `sample_time`."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.toolkit.basics import Floats, Indices, indices


class Piece(NamedTuple):
    """What leaves the dead times of known values is constant over it, so their whole history stands at that."""

    share: float = 1.0  # of `sample_time`
    entries: Indices = indices([])  # of a point: that history, and the present values
    during: Floats = np.zeros(0)
    after: Floats = np.zeros(0)

    def begin(self, point: Floats) -> Floats:
        return self._with(point, self.during)

    def end(self, point: Floats) -> Floats:
        return self._with(point, self.after)

    def _with(self, point: Floats, values: Floats) -> Floats:
        if self.entries.size:
            point = point.copy()
            point[self.entries] = values
        return point


Span = tuple[Piece, ...]
EVEN: Span = (Piece(),)
