"""What a filter expects of a sample."""

from typing import NamedTuple

import numpy as np

from mhe.filters.span import EVEN, Span
from pyomo_nmpc.toolkit.basics import Floats


class Prediction(NamedTuple):
    """The unknowns are those of `point` + root e, and the sensors show `expected` + noise (response e + v)."""

    known: dict[str, float]
    point: Floats
    root: Floats
    expected: Floats
    response: Floats
    troubles: list[str]
    anew: bool = False  # it is a new start, and does not follow from the sample before
    span: Span = EVEN


class Forecast(NamedTuple):
    """A sample before its readings: the mean and the root, and what the sensors should show."""

    point: Floats
    root: Floats
    expected: Floats
    spread: Floats  # the standard deviations of the innovations
    held: bool  # the prediction has failed, and the last estimate stands in for it


def spread_of(noise: Floats, response: Floats) -> Floats:
    return noise * np.sqrt(1 + (response**2).sum(axis=1))
