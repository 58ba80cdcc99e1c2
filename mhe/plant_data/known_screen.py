"""Keeps wrong values of inputs and known disturbances from the model.

Such values do jump, and often to zero, so few are wrong for certain. A *suspect* one is tried both ways if the
readings do not fit: as it is, and with the last good value in its place.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from pyomo_nmpc.toolkit.basics import Floats
from pyomo_nmpc.toolkit.plant_data import FAR, Ranges

_MOST_TRIALS = 4


class SuspectInputs:
    """The values that are given for one sample, and which of them are `refused`."""

    def __init__(self, given: dict[str, float]) -> None:
        self.given = given
        self.good: dict[str, float] = {}  # the last good value of each that is suspect or impossible
        self.suspects: list[str] = []
        self.refused: frozenset[str] = frozenset()

    def values(self, refused: frozenset[str] | None = None) -> dict[str, float]:
        return self.given | {name: self.good[name] for name in (self.refused if refused is None else refused)}

    def alternatives(self) -> Iterator[frozenset[str]]:
        """What else might have to be refused, or not."""
        for name in self.suspects[:_MOST_TRIALS]:
            yield self.refused ^ {name}
        if len(self.suspects) > 1:
            yield self.refused ^ set(self.suspects)

    def troubles(self) -> list[str]:
        refused = [name for name in self.given if name in self.refused]
        return [f"{name} = {self.given[name]:g} is implausible, so its last good value was used" for name in refused]


def screen_inputs(given: dict[str, float], names: Sequence[str], ranges: Ranges, good: Floats) -> SuspectInputs:
    """`ranges` and the last `good` values are those of `names`."""
    screened = SuspectInputs(given)
    values = np.array([given.get(name, np.nan) for name in names])
    if not (np.abs(values - good) > 0.1 * np.abs(good)).any():
        return screened
    values[np.isinf(values)] = np.nan  # no number, rather than a wrong one
    sizes = ranges.sizes(good)
    undeclared = ~ranges.declared(values)
    outside = ranges.impossible(values, good)
    coded = ranges.coded(values, good)
    outside |= (values == 0) & (good != 0) & (np.maximum(ranges.lower, -ranges.upper) > sizes / 4)
    far = undeclared & (np.abs(values) > FAR * sizes)
    impossible = outside & (np.abs(values) > FAR * sizes)  # a pump can stop, whatever its bounds say
    suspect = ~impossible & (outside | coded | far | ((values == 0) & (good != 0)))
    refused = outside | (coded & undeclared) | (far & (np.abs(values) > FAR**4 * sizes))
    screened.good = dict(compress(zip(names, good.tolist(), strict=True), impossible | suspect))
    screened.suspects = list(compress(names, suspect))
    screened.refused = frozenset(compress(names, refused))
    return screened


class KnownScreen:
    """Remembers the last good values, and the suspect ones that the readings have spoken against."""

    def __init__(self, names: Sequence[str], ranges: Ranges) -> None:
        self._names = names
        self._ranges = ranges
        self._good: dict[str, float] = {}  # where the estimate has a value that no reading has borne out
        self._refused: dict[str, float] = {}

    def memory(self) -> dict[str, dict[str, float]]:
        return {"good": self._good, "refused": self._refused}

    def recall(self, memory: dict[str, dict[str, float]]) -> None:
        self._good = memory["good"]
        self._refused = memory["refused"]

    def judge(self, given: dict[str, float], last: Floats) -> SuspectInputs:
        """`last` has the values in the latest estimate."""
        good = np.array([self._good.get(name, value) for name, value in zip(self._names, last, strict=True)])
        screened = screen_inputs(given, self._names, self._ranges, good)
        screened.refused |= {name for name in screened.suspects if self._refused.get(name) == given[name]}
        return screened

    def note(self, screened: SuspectInputs, borne_out: bool) -> None:
        """The sample is over; its readings may have `borne_out` the values that were used."""
        self._refused = {name: screened.given[name] for name in sorted(screened.refused)}
        self._good = {} if borne_out else {name: screened.good[name] for name in screened.suspects}
