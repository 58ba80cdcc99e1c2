"""What values at a model's time points mean in between: the same as they mean to its discretization."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from numpy.polynomial import polynomial
from pyomo.dae import ContinuousSet

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.tables.curves import Curve

_ROUGH = 0.1  # of the range of an element's values: its polynomial may miss the value at its start by so much
_INSTANT = 1e-9  # of the model's span
_FROM = "each value holds from its time on"
_UP_TO = "each value holds up to its time"
_READINGS = {
    "BACKWARD Difference": _UP_TO,
    "CENTRAL Difference": "straight between its points",
    "LAGRANGE-RADAU": "as collocation reads it",
    "LAGRANGE-LEGENDRE": "as collocation reads it",
}


class Mesh:
    """Values that are missing at some points, or on a time set that is not discretized, hold from their times on."""

    def __init__(self, time: ContinuousSet) -> None:
        self.points: list[float] = [float(point) for point in time]
        self.ends: list[float] = [float(point) for point in time.get_finite_elements()]
        self._scheme: str = time.get_discretization_info().get("scheme", "")
        self._legendre = self._scheme == "LAGRANGE-LEGENDRE"
        ends = set(self.ends if self._legendre else ())  # they have no derivatives
        self.interior = [t for t in self.points[1:-1] if t not in ends]

    def reading(self, times: Collection[float]) -> str:
        """How values at these times are read."""
        needed = self.interior if self._legendre else self.points[1:]
        return _READINGS.get(self._scheme, _FROM) if all(t in times for t in needed) else _FROM

    def ignores_first(self, times: Collection[float]) -> bool:
        return self.reading(times) != _FROM

    def table(self, values: Mapping[float, float]) -> Curve:
        times = sorted(values)
        reading = self.reading(values)
        if reading == _READINGS["CENTRAL Difference"]:
            return Curve.linear(np.array(times), np.array([values[t] for t in times]), extend=False)
        breaks, owners = self.cells(times)
        if reading != _READINGS["LAGRANGE-RADAU"]:
            return Curve.of_steps(breaks, [values[t] for t in owners])
        pieces: list[tuple[float, Sequence[float]]] = [(-np.inf, [values[times[0]]])]
        for start, nodes, cuts in self._elements():
            at_nodes = np.array([values[t] for t in nodes])
            fitted = polynomial.polyfit(np.array(nodes) - start, at_nodes, len(nodes) - 1)
            before = values.get(start, np.nan)
            if np.ptp(at_nodes) and abs(fitted[0] - before) <= _ROUGH * np.ptp(np.append(at_nodes, before)):
                pieces.append((cuts[0], fitted.tolist()))
            else:  # a step, which a polynomial would overshoot
                pieces += [(cut, [value]) for cut, value in zip(cuts, at_nodes.tolist(), strict=True)]
        pieces.append((self._after(self.points[-1]), [values[times[-1]]]))
        pieces = [next(run) for _, run in itertools.groupby(pieces, lambda p: p[1][0] if len(p[1]) == 1 else object())]
        if len(pieces) == 1:
            return Curve.of_steps([], pieces[0][1])
        rows = itertools.zip_longest(*(coefficients for _, coefficients in pieces), fillvalue=0.0)
        return Curve(np.array([start for start, _ in pieces[1:]]), np.array(list(rows)))

    def cells(self, times: Sequence[float]) -> tuple[list[float], list[float]]:
        """Breaks, and for the stretches before, between and after them, which of `times` stands for each."""
        reading = self.reading(set(times))
        if reading == _FROM:
            return list(times[1:]), list(times)
        if reading == _UP_TO:
            return [self._after(t) for t in times[:-1]], list(times)
        if reading == _READINGS["CENTRAL Difference"]:
            return [(a + b) / 2 for a, b in itertools.pairwise(times)], list(times)
        elements = self._elements()
        breaks = [*(cut for _, _, cuts in elements for cut in cuts), self._after(self.points[-1])]
        return breaks, [times[0], *(node for _, nodes, _ in elements for node in nodes), times[-1]]

    def _after(self, time: float) -> float:
        """Where the next stretch starts. But with Legendre's points, an element's end belongs to the element."""
        return time if self._legendre else float(np.nextafter(time, np.inf))

    def _elements(self) -> list[tuple[float, list[float], list[float]]]:
        """Each one's start, its collocation points, and the starts of their cells, which are as long as the weights."""
        found = []
        places = np.searchsorted(self.points, self.ends).tolist()
        for first, last in itertools.pairwise(places):
            start = self.points[first]
            width = self.points[last] - self.points[first]
            nodes = self.points[first + 1 : last + (not self._legendre)]
            powers = np.vander((np.array(nodes) - start) / width, increasing=True).T
            weights: Floats = np.linalg.solve(powers, 1 / np.arange(1, len(nodes) + 1))
            found.append((start, nodes, [self._after(start), *(start + width * np.cumsum(weights)[:-1]).tolist()]))
        return found

    def at_points(
        self, values: Mapping[float, float], looser: Callable[[float, float], float]
    ) -> tuple[list[float], list[float]]:
        """The breaks and levels of a limit that is set only at points. Between two, it is the `looser` of theirs."""
        times = sorted(values)
        near = _INSTANT * (self.points[-1] - self.points[0])
        breaks = []
        levels = [values[times[0]]]
        for a, b in itertools.pairwise(times):
            breaks += [a + near, b - near]
            levels += [looser(values[a], values[b]), values[b]]
        return breaks, levels

    def are_samples(self, times: Collection[float]) -> bool:
        """Whether these are only some of the points, but spread evenly over all of the time."""
        later = sorted(t for t in times if t != self.points[0])
        if len(self.ends) < len(self.points) and len(self.ends) > 2 and later in (self.ends[1:], self.ends[1:-1]):
            return True
        places = np.searchsorted(self.points, later)
        if len(later) < 3 or (stride := places[1] - places[0]) == 1 or (np.diff(places) != stride).any():
            return False
        return bool(places[0] <= stride and places[-1] >= len(self.points) - 1 - stride)
