"""What is on its way through a simulated plant's dead times."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.timing.lines import SAME_SHARE, Line, Lines

Steps = tuple[tuple[float, float], ...]  # a signal over one sample: from which share on it has which value


class Pipeline:
    """It keeps each change of an input within a sample, though its `history` has only the means. It never changes."""

    def __init__(self, lines: Lines, history: Floats, uneven: Mapping[int, Steps] | None = None) -> None:
        self._lines = lines
        self.history = history
        self._uneven = uneven or {}  # by entry, the samples in which a value was not held

    def with_history(self, history: Floats) -> Pipeline:
        return Pipeline(self._lines, history, {i: s for i, s in self._uneven.items() if history[i] == self.history[i]})

    def arrivals(self, line: Line, sent: Steps) -> Steps:
        """What reaches the equations in the sample in which `sent` is."""
        first = line.entries.start
        lead = line.share or 1.0
        older = self._sample(first)
        newer = sent if line.size == 1 else self._sample(first + 1)
        both = [(share + lead - 1, value) for share, value in older] + [(share + lead, value) for share, value in newer]
        passed = sum(share <= SAME_SHARE for share, _ in both)
        return tuple((max(share, 0.0), value) for share, value in both[passed - 1 :] if share < 1 - SAME_SHARE)

    def _sample(self, entry: int) -> Steps:
        return self._uneven.get(entry) or ((0.0, self.history.item(entry)),)

    def moved_on(self, sent: Mapping[str, Steps], recorded: Mapping[str, float]) -> Pipeline:
        history = np.roll(self.history, -1)
        firsts = {line.entries.start for line in self._lines.all}
        uneven = {entry - 1: steps for entry, steps in self._uneven.items() if entry not in firsts}
        for line in self._lines.all:
            last = line.entries.stop - 1
            if not line.is_given:
                history[last] = recorded[line.name]
            elif len({value for _, value in sent[line.name]}) == 1:
                history[last] = sent[line.name][0][1]
            else:
                shares, values = zip(*sent[line.name], strict=True)
                history[last] = np.diff([*shares, 1.0]) @ values
                uneven[last] = sent[line.name]
        return Pipeline(self._lines, history, uneven)


def value_at(steps: Steps, share: float) -> float:
    return [value for start, value in steps if start <= share + SAME_SHARE][-1]


def stretches(shares: Sequence[float]) -> list[tuple[float, float]]:
    """From each of these shares of a sample to the next, and to its end."""
    cuts = [0.0]
    for share in sorted(shares):
        cuts += [share] if cuts[-1] + SAME_SHARE < share < 1 - SAME_SHARE else []
    return list(itertools.pairwise([*cuts, 1.0]))
