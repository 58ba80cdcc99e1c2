"""Signals over one horizon, and their values at its nodes."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.previews.paths import NEAR, Path, StepPath, Summary, path_of
from pyomo_nmpc.control.schedule import Ramps, Signals, Steps
from pyomo_nmpc.transcription.course import AFTER, BEFORE, Course, Rule

_OVERSHOOT = 0.05  # of a piece's range; a polynomial that leaves it by more does not resolve the signal


class Preview:
    """What is known `now` of some signals, over the intervals between `edges`. It makes their values current."""

    def __init__(self, signals: Signals, now: float, edges: Floats) -> None:
        self._failed = signals.advance(now)
        self._names = signals.names
        span = edges.item(-1)
        self.present = signals.current.copy()
        self.paths: dict[int, Path] = {}  # of the signals that may change
        for i, schedule in signals.schedules.items():
            if schedule is np.asarray or (isinstance(schedule, Ramps) and now >= schedule.times[-1]):
                continue
            path = path_of(schedule, now, signals.sample_time, span, self.present.item(i))
            if not isinstance(schedule, Steps) or path.breaks.size:
                self.paths[i] = path

    @property
    def end(self) -> Floats:
        """The values at the horizon's end. A step at that very time has been made."""
        values = self.present.copy()
        for i, path in self.paths.items():
            values[i] = path.end
        return values

    @property
    def failed(self) -> dict[str, Exception]:
        """The signals whose functions have given no number, at any time that has been asked for."""
        return {self._names[i]: path.error for i, path in self.paths.items() if path.error is not None} | self._failed


class Timetable:
    """Where the values that a `Course` was asked for lie in each interval of a horizon.

    A node under an integral starts with the signal's value at its own time. If the rule then misses the exact mean
    of a piece, as when a step lies inside, the nodes whose cells hold what is missing move toward their cells' means
    until it is met. So a ramp is left as it is, a step counts from its time, and no value leaves the signal's range.
    """

    def __init__(self, course: Course, edges: Floats, *, exact_means: bool = True) -> None:
        assert course.rule is not None
        rule = self._rule = course.rule
        self._edges = edges
        self._extremes = list(course.extremes)
        self._exact_means = exact_means
        self._nodes = rule.all_times.size
        times, sides = np.array(list(course.instants)).reshape(-1, 2).T
        self._times = edges[:-1, None] + np.outer(np.diff(edges), np.append(rule.all_times, times))
        self._sides = np.append(np.tile(rule.sides, rule.pieces), sides)
        self._weighted = rule.weights > 0
        cells = rule._replace(times=(np.cumsum(rule.weights) - rule.weights)[self._weighted]).all_times
        self._cuts = np.append(edges[:-1, None] + np.outer(np.diff(edges), cells), edges[-1])

    def constant(self, values: Floats) -> Floats:
        """As `values`, for signals that do not change."""
        table = np.empty((len(self._times), self._sides.size + len(self._extremes), values.size))
        table[:] = values
        return table

    def values(self, preview: Preview) -> Floats:
        """[interval, value, signal]; an interval's, flattened, are those of the course's symbols."""
        table = self.constant(preview.present)
        for i, path in preview.paths.items():
            values = path.at(self._times, self._sides)
            if self._exact_means and not self._is_constant_in_intervals(path):
                values[:, : self._nodes] = self._with_exact_means(values[:, : self._nodes], path.over(self._cuts))
            table[:, : self._sides.size, i] = values
        if self._extremes and preview.paths:
            self._fill_extremes(table[:, self._sides.size :], preview.paths)
        return table

    def _is_constant_in_intervals(self, path: Path) -> bool:
        edges = self._edges
        return isinstance(path, StepPath) and bool((edges[edges.searchsorted(path.breaks)] == path.breaks).all())

    def _with_exact_means(self, at_nodes: Floats, cells: Summary) -> Floats:
        rule = self._rule
        weights = self._rule.weights[self._weighted]
        values = at_nodes.reshape(-1, rule.times.size).copy()
        gaps = cells.mean.reshape(-1, weights.size) - values[:, self._weighted]
        missing = gaps @ weights
        gaps *= gaps * missing[:, None] > 0
        room = gaps @ weights
        values[:, self._weighted] += gaps * np.divide(missing, room, out=np.zeros_like(room), where=room != 0)[:, None]
        if rule.interpolated:
            least, greatest = (side.reshape(values.shape) for side in (cells.least, cells.greatest))
            values = _within_range(values, rule, least.min(axis=1), greatest.max(axis=1))
        return values.reshape(at_nodes.shape)

    def _fill_extremes(self, table: Floats, paths: dict[int, Path]) -> None:
        """The candidates are both sides of each cut and of each break."""
        cuts = np.unique(np.concatenate([self._cuts, *(path.breaks for path in paths.values())]))
        times = np.append(cuts[:-1], cuts[1:])
        sides = np.repeat([AFTER, BEFORE], cuts.size - 1)
        interval = np.searchsorted(self._edges[1:-1], times + NEAR * sides)
        values = {i: path.at(times, sides) for i, path in paths.items()}
        last = np.cumsum(np.bincount(interval)) - 1
        for j, (signal, sign) in enumerate(self._extremes):
            chosen = np.lexsort((sign * values.get(signal, times), interval))[last]
            for i, signal_values in values.items():
                table[:, j, i] = signal_values[chosen]


def _within_range(values: Floats, rule: Rule, least: Floats, greatest: Floats) -> Floats:
    """Flatten each piece's polynomial about its mean until it keeps the signal's range, outside of which a model
    may not be defined.
    """
    mean = values @ rule.weights
    changes = values - mean[:, None]
    curve = changes @ rule.powers @ np.vander(np.linspace(0, 1, 65), rule.times.size, increasing=True).T
    reach = np.array([curve.max(axis=1), -curve.min(axis=1)])
    room = np.maximum([greatest - mean, mean - least], 0.0)
    unresolved = (reach - room > _OVERSHOOT * (greatest - least)).any(axis=0)
    share = np.divide(room, reach, out=np.ones_like(room), where=reach > room).min(axis=0)
    return mean[:, None] + np.where(unresolved, share, 1.0)[:, None] * changes
