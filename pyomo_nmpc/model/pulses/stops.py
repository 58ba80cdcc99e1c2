"""The times at which an integration stops: the model's switches, and what a search finds besides them."""

import itertools
import math

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.model.dae import CLOCK, Dae
from pyomo_nmpc.model.pulses.enclosures import exactly
from pyomo_nmpc.model.pulses.search import Search, TooMuchAtOnce
from pyomo_nmpc.model.pulses.signals import Bounds, Signals
from pyomo_nmpc.model.pulses.timers import timers_of, with_explicit_algebraics

_MOST_AHEAD = 256  # cells in one search
_MOST_KEPT = 10_000  # cells whose cuts are remembered
_DIGITS = 13  # to which one timer's lead over another counts, so that its rounding needs no new search


class Stops:
    """Those of the DAE's equations, or of an `expression` of the clock. False if there can be none.

    A pulse's time may depend on what is given, or on a state that counts time. So each question comes with a point.
    """

    def __init__(self, dae: Dae, expression: ca.SX | None = None) -> None:
        clock = dae.position.get(CLOCK)
        self._switches = dae.switches
        self._clock = clock
        self._speeds = timers_of(dae) if expression is None else {dae.position[CLOCK]: 1.0}
        if expression is None:
            expression = with_explicit_algebraics(dae, list(self._speeds)) if self._speeds else ca.SX(0, 1)
        self.signals = Signals(dae.symbols, expression, self._speeds, dae.layout.given, clock)
        self._has_signals = bool(self.signals)
        self._exist = self._has_signals or bool(dae.switches.times.size or dae.switches.periodic.size)
        self._cells: _Cells | None = None

    def __bool__(self) -> bool:
        return self._exist

    def between(self, point: Floats, start: float, end: float, step: float, now: float | None = None) -> list[float]:
        """`point` is that of the time `now`, or of `start`. A feature that is as wide as `step` needs no stops."""
        known = self._switches.between(start, end, _cell_length(step))
        if not self._has_signals:
            return known
        return sorted(known + self.found(point, start, end, step, start if now is None else now))

    def found(self, point: Floats, start: float, end: float, step: float, now: float) -> list[float]:
        """Those that are not among the model's switches."""
        timers = self.signals.timers
        readings = [now if i == self._clock else point.item(i) / self._speeds[i] for i in timers]
        given = point[self.signals.given].tolist()
        if not math.isfinite(sum(readings) + sum(given)):
            return []
        # The search runs on the first timer's time.
        lead = readings[0] - now
        decimals = _DIGITS - math.ceil(math.log10(max(map(abs, readings)) + step))
        leads = [round(reading - readings[0], decimals) for reading in readings]
        key = (_cell_length(step), leads, given)
        if self._cells is None or self._cells.key != key:
            self._cells = _Cells(self, key)
        return sorted(time - lead for time in self._cells.between(start + lead, end + lead))

    def stretches(
        self, point: Floats, start: float, length: float, step: float, margin: float
    ) -> list[tuple[float, float]] | None:
        """The starts and lengths of the parts that keep `margin` from each stop; None if there is no stop."""
        if not (self._exist and (found := self.between(point, start - margin, start + length + margin, step, start))):
            return None
        cuts = sorted([start, *found, start + length])
        return [(a + margin, b - a - 2 * margin) for a, b in itertools.pairwise(cuts) if b - a > 4 * margin]

    def search(self, edges: Floats, leads: list[float], given: list[float]) -> tuple[Floats, Indices]:
        signals = self.signals
        steady = {i: exactly(value) for i, value in zip(signals.given, given, strict=True)}

        def bounds(starts: Floats, ends: Floats) -> Bounds:
            running = {}
            for i, lead in zip(signals.timers, leads, strict=True):
                first, last = (self._speeds[i] * (times + lead) for times in (starts, ends))
                running[i] = (first, last) if self._speeds[i] > 0 else (last, first)
            return signals.bounds(steady | running)

        on_clock = signals.timers[0] == self._clock
        known = self._switches.between(edges[0], edges[-1], edges[1] - edges[0]) if on_clock else []
        return Search(bounds, edges).cuts(np.array(known))


def _cell_length(step: float) -> float:
    """A power of two, so that the cells' edges are exact."""
    return float(2.0 ** math.ceil(math.log2(step)))


class _Cells:
    """What has been found for one `key`: the cells' length, the timers' leads, and what is given.

    The longer the key lasts, the further ahead each search looks.
    """

    def __init__(self, stops: Stops, key: tuple[float, list[float], list[float]]) -> None:
        self.key = key
        self._stops = stops
        self._cuts: dict[int, list[float]] = {}
        self._ahead = 1

    def between(self, start: float, end: float) -> list[float]:
        if len(self._cuts) > _MOST_KEPT:
            self._cuts = {}
        length = self.key[0]
        last = math.floor(end / length)
        found = set()
        for cell in range(math.ceil(start / length) - 1, last + 1):
            if cell not in self._cuts:
                self._fill(cell, min(max(self._ahead, last + 1 - cell), _MOST_AHEAD))
            found.update(self._cuts[cell])
        return [time for time in found if start <= time <= end]

    def _fill(self, first: int, count: int) -> None:
        length, leads, given = self.key
        try:
            times, cells = self._stops.search(np.arange(first, first + count + 1, dtype=float) * length, leads, given)
        except TooMuchAtOnce:
            self._fill(first, max(count // 4, 1))
            return
        self._cuts |= {first + cell: [] for cell in range(count)}
        for time, cell in zip(times.tolist(), cells.tolist(), strict=True):
            self._cuts[first + cell].append(time)
        self._ahead = 2 * count
