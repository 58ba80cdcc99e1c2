"""The elements of all experiments. One ends at each reading, at each change that arrives, at each stop and knot.

Those times move with the dead times. Where two meet that move differently, an element of no length stands between them,
so the slopes in the dead times are exact on one side even there.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhe.fitting.formulation.problem import FitProblem
from pyomo_nmpc.toolkit.basics import Flags, Floats, Indices, indices

_FIRST_JUMP = 10.0  # the initial states may be further off than others


class _Events(NamedTuple):
    times: Floats
    mover: int = 0  # i if they come later with the i-th fitted dead time, and -i if earlier


@dataclass(frozen=True, eq=False)
class Mesh:
    """Arrays have a row for each element. An experiment's first and last have no length.

    A reading belongs to the start of the element after it, so that a jump of the state comes before it.
    """

    knots: tuple[Floats, ...]  # for each experiment
    firsts: Indices  # of each experiment, and the number of all
    ends: Floats
    lengths: Floats
    given: Floats  # the `given` part of the point at the start
    moves: Floats  # the slopes of the start in the fitted dead times, and then those of the length
    numbers: Indices  # [element, channel]: the reading at its start, or -1
    freedom: Floats  # of the jump at its end, as a multiple of the noise
    at_knot: Flags  # whether nothing happens at its end

    @property
    def parts(self) -> list[slice]:
        return list(map(slice, self.firsts[:-1].tolist(), self.firsts[1:].tolist(), strict=True))

    @functools.cached_property
    def present(self) -> Flags:
        return self.numbers >= 0

    @functools.cached_property
    def read(self) -> Indices:
        """The readings' numbers, where one is `present`."""
        return self.numbers[self.present]

    def place(self, problem: FitProblem, element: int) -> str:
        experiment = problem.experiments[int(np.searchsorted(self.firsts, element, side="right")) - 1]
        return f"near the time {self.ends[element]:g} of {experiment.recording.label}"

    def finer(self, pieces: Indices) -> tuple[Floats, ...]:
        """Knots that cut each element into so many equal pieces."""
        found = []
        for part, knots in zip(self.parts, self.knots, strict=True):
            elements = part.start + np.repeat(np.arange(part.stop - part.start), pieces[part] - 1)
            counts = np.arange(elements.size) - np.searchsorted(elements, elements) + 1
            found.append(np.append(knots, self.ends[elements] - self.lengths[elements] * counts / pieces[elements]))
        return tuple(found)


def mesh_of(problem: FitProblem, values: Floats, knots: tuple[Floats, ...] | None = None) -> Mesh:
    knots = knots or tuple(np.zeros(0) for _ in problem.experiments)
    parts = [_elements(problem, number, values, times) for number, times in enumerate(knots)]
    firsts = np.cumsum([0, *(len(part[0]) for part in parts)])
    return Mesh(knots, firsts, *(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _elements(problem: FitProblem, number: int, values: Floats, knots: Floats) -> tuple[np.ndarray, ...]:
    experiment = problem.experiments[number]
    dae = problem.dae
    delays = problem.delays(number, values)
    rows = experiment.recording.times
    numbers = problem.numbers[number]
    mover = {name: i for i, name in enumerate(problem.unknowns.delayed, 1)}
    read = [
        _Events(rows[taken >= 0] - delays.get(name, 0.0), -mover.get(name, 0))
        for name, taken in zip(problem.channels, numbers.T, strict=True)
    ]
    last = max(experiment.start, *(events.times.max(initial=experiment.start) for events in read))
    arrive = [
        _Events((times := signal.times + delays.get(name, 0.0))[times < last], mover.get(name, 0))
        for name, signal in experiment.signals.items()
    ]
    fixed = _Events(np.array([experiment.start, *problem.stops[number](values, delays, last)]))
    rounding = 64 * np.spacing(max(abs(experiment.start), abs(rows[-1]), rows[-1] - experiment.start))
    groups = [*read, *arrive, fixed, _Events(knots[knots < last])]
    times, movers, places = _merged(groups, min(rounding, np.diff(rows).min(initial=np.inf) / 4))

    ends = np.maximum(np.append(times, times[-1]), experiment.start)
    movers = np.append(movers, movers[-1])
    size = times.size + 1
    lengths = np.diff(ends, prepend=ends[0])
    movers[: places[-2][0]] = 0  # before the start the plant rests
    shifts = np.sign(movers)[:, None] * (np.abs(movers)[:, None] == np.arange(1, len(mover) + 1))
    earlier = np.vstack([shifts[:1], shifts[:-1]])
    given = np.tile(experiment.before[dae.layout.given], (size, 1))
    for (name, signal), where in zip(experiment.signals.items(), places[len(read) :], strict=False):
        column = given[:, dae.position[name] - dae.layout.given.start]
        column[:] = np.append(column[0], signal.values)[np.searchsorted(where, np.arange(size))]
    if dae.layout.clock.stop > dae.layout.clock.start:  # the last node stays before a switch at the element's end
        given[:, -1] = ends - lengths - np.minimum(rounding, lengths / 100)
    at_start = np.full((size, len(read)), -1)
    at_knot = np.ones(size, dtype=bool)
    for column, taken, where in zip(at_start.T, numbers.T, places, strict=False):
        column[where + 1] = taken[taken >= 0]
    at_knot[np.concatenate([*places[:-1], [-1]])] = False
    freedom = np.append((at_start[1:] >= 0).any(axis=1), 0.0)
    freedom[0] = _FIRST_JUMP
    return ends, lengths, given, np.hstack([earlier, shifts - earlier]).astype(float), at_start, freedom, at_knot


def _merged(groups: list[_Events], rounding: float) -> tuple[Floats, Indices, list[Indices]]:
    """The distinct events in order, their movers, and where each group's are among them."""
    sizes = [group.times.size for group in groups]
    times = np.concatenate([group.times for group in groups])
    movers = np.repeat([g.mover for g in groups], sizes)
    order = np.argsort(times, kind="stable")
    new = np.diff(times[order], prepend=-np.inf) > rounding
    instant = np.empty(times.size, dtype=np.int64)
    instant[order] = new.cumsum() - 1
    most = int(np.abs(movers).max())
    distinct, places = np.unique(instant * (2 * most + 1) + movers + most, return_inverse=True)
    instants, kinds = np.divmod(distinct, 2 * most + 1)
    return times[order][new][instants], indices(kinds - most), np.split(places, np.cumsum(sizes)[:-1])
