"""A plant and an estimator that run faster than their controller."""

import math
from typing import Any, Protocol

import numpy as np

from pyomo_nmpc.errors import DataError


class Sampled(Protocol):
    @property
    def sample_time(self) -> float: ...


def samples_in(slow: Sampled, fast: Sampled, slow_name: str, fast_name: str) -> int:
    """How many of the faster one's samples make one of the slower's."""
    ratio = slow.sample_time / fast.sample_time
    if not math.isclose(ratio, round(ratio)):
        raise DataError(
            f"The {slow_name}'s sample time is {slow.sample_time:g}, but the {fast_name}'s is {fast.sample_time:g}. "
            "The first must be the second, or a whole multiple of it."
        )
    return round(ratio)


def mean_of(samples: list[dict[str, Any]]) -> dict[str, Any] | None:
    """By name; None if there are no samples."""
    if len(samples) < 2:
        return samples[0] if samples else None
    table = np.array([list(sample.values()) for sample in samples], dtype=float)
    return dict(zip(samples[0], (table[0] + (table - table[0]).mean(axis=0)).tolist(), strict=True))
