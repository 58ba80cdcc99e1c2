"""Array types and the few helpers that every part needs."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]


def indices(values: ArrayLike | slice) -> Indices:
    """An integer array, also for an empty list or a slice with both ends."""
    if isinstance(values, slice):
        return np.arange(values.start, values.stop, dtype=np.int64)
    return np.asarray(values, dtype=np.int64)


def power_of_two(values: ArrayLike) -> Floats:
    """The nearest powers of two: scaling by them commits no rounding error."""
    return np.exp2(np.round(np.log2(values)))


def as_slice(places: Indices) -> Indices | slice:
    """If they are consecutive, as NumPy is several times faster with that."""
    first = int(places[0]) if places.size else 0
    return slice(first, first + places.size) if (places == first + np.arange(places.size)).all() else places
