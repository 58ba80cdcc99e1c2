"""The times of an estimator's samples, which need not be evenly spaced."""

import itertools
import math
from collections.abc import Mapping
from typing import TypedDict

import numpy as np

from mhe.filters.span import EVEN, Piece, Span
from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc import DataError
from pyomo_nmpc.toolkit.basics import Floats, indices, listing

LONGEST = 100_000  # samples, in a gap or kept for late values
_SAME = 1e-6  # of a sample; times that are closer are one


class TimelineMemory(TypedDict):
    anchor: float
    counted: int
    shares: list[float]
    sent: list[Floats] | None


class Timeline:
    """Even samples are counted from the last uneven one, so that no rounding adds up."""

    def __init__(self, problem: EstimationProblem, start: float) -> None:
        self._problem = problem
        self._length = problem.sample_time
        self._lines = problem.sampled.known_lines
        self._anchor = start  # a time
        self._counted = 0  # and the number of its sample
        self._shares: list[float] = []  # the lengths of the latest steps, in samples; earlier ones are 1
        # Once a step has been uneven, the history's means do not say when each value was sent: [line][age or value].
        self._sent: list[Floats] | None = None

    def memory(self) -> TimelineMemory:
        return {"anchor": self._anchor, "counted": self._counted, "shares": self._shares, "sent": self._sent}

    def recall(self, memory: TimelineMemory) -> None:
        self._anchor = memory["anchor"]
        self._counted = memory["counted"]
        self._shares = memory["shares"]
        self._sent = memory["sent"]

    def time_of(self, number: int) -> float:
        """Of the latest sample, or of a later one if the steps are even."""
        return self._anchor + (number - self._counted) * self._length

    def ages(self, count: int) -> Floats:
        """Of the latest samples, in samples, from the latest back."""
        return np.cumsum([0.0, *self._shares[::-1], *[1.0] * count])[:count]

    def times_before(self, latest: int, ages: Floats) -> Floats:
        """Of samples of these ages, the oldest first."""
        return self._anchor + (latest - self._counted - ages[::-1]) * self._length

    def share_until(self, time: float | None, latest: int) -> float:
        if time is None:
            return 1.0
        share = (time - (then := self.time_of(latest))) / self._length
        if share < _SAME:
            raise DataError(
                f"time={time:.12g} is not after the last estimate, at {then:.12g}. Give such values to add_late."
            )
        if share > LONGEST:
            raise DataError(
                f"time={time:g} is {share:,.0f} samples after the last estimate, at {then:g}. Give it in the model's "
                "unit and on the estimator's clock, or reset the estimator with time=."
            )
        if round(share) and abs(share - round(share)) <= _SAME:
            return float(round(share))
        if late := self._problem.sampled.uncertain_lines:
            raise DataError(
                f"The dead time of {listing(late)} needs steps of whole samples, but time={time:g} makes one of "
                f"{share:.4g}. Leave that dead time out of the System, and give those readings to add_late instead."
            )
        return share

    def _with_new(self, last: Floats, known: Mapping[str, float]) -> list[Floats]:
        """For each line, the ages from which on values were sent, the oldest first, and those values."""
        sent = self._sent
        found = []
        for i, (name, _, places) in enumerate(self._lines):
            old = np.array([np.arange(places.size - 1, 0, -1), last[places[:-1]]]) if sent is None else sent[i]
            value = known[name] if math.isfinite(known.get(name, math.nan)) else last[places[-1]]
            found.append(np.column_stack([old, [0.0, value]]))
        return found

    def span(self, share: float, last: Floats, known: Mapping[str, float]) -> Span:
        """A piece ends where a new value arrives, and is at most a little longer than a sample."""
        if not share % 1 and self._sent is None:
            return EVEN * int(share)
        sent = self._with_new(last, known)
        cuts = [0.0]
        changes = [
            line.samples - ages[1:][np.diff(values) != 0]
            for line, (ages, values) in zip(self._lines, sent, strict=True)
        ]
        for cut in np.sort(np.concatenate([*changes, []])).tolist():
            cuts += [cut] if cuts[-1] + _SAME < cut < share - _SAME else []
        entries = indices(np.concatenate([*(line.places for line in self._lines), []]))
        pieces = []
        for start, end in itertools.pairwise([*cuts, share]):
            count = max(math.ceil(end - start - 0.25), 1)
            during = self._history(sent, (start + end) / 2, arriving=True)
            pieces += [Piece((end - start) / count, entries, during, during)] * count
        return (*pieces[:-1], pieces[-1]._replace(after=self._history(sent, share, arriving=False)))

    def _history(self, sent: list[Floats], now: float, *, arriving: bool) -> Floats:
        """The lines' entries at this share of the step: what is arriving, or else the means over the last samples."""
        parts = [np.zeros(0)]
        for line, (ages, values) in zip(self._lines, sent, strict=True):
            if arriving:
                parts.append(np.full(line.places.size, values[max(np.searchsorted(-ages, now - line.samples) - 1, 0)]))
                continue
            edges = now - np.arange(line.places.size - 1, -1, -1)
            starts = np.clip(np.append(-np.inf, -ages[1:])[:, None], edges[:-1], edges[1:])
            parts += [values @ np.diff(starts, axis=0, append=edges[None, 1:]), values[-1:]]
        return np.concatenate(parts)

    def advance_to(self, time: float | None, number: int, last: Floats, known: Mapping[str, float], kept: int) -> None:
        """To the sample of this number. `kept` steps are remembered."""
        share = self.share_until(time, number - 1)
        if self._lines and (share % 1 or self._sent is not None):
            sent = [record + np.array([[share], [0.0]]) for record in self._with_new(last, known)]
            self._sent = [
                record[:, np.append(record[0, 1:] < line.places.size, True)]
                for line, record in zip(self._lines, sent, strict=True)
            ]
        if share != 1 or self._shares:
            self._shares = [*self._shares, share][-kept:]
        if time is not None:
            self._anchor = time
            self._counted = number
