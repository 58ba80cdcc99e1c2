"""What a filter expects of a sample."""

from typing import NamedTuple

from pyomo_nmpc.toolkit.basics import Floats


class Prediction(NamedTuple):
    """The unknowns are those of `point` + root e, and the sensors show `expected` + noise (response e + v)."""

    known: dict[str, float]
    point: Floats
    root: Floats
    expected: Floats
    response: Floats
    troubles: list[str]
