"""Where a controller's stages lie in time, if its inputs have dead times.

No move can act before the shortest of them, the *lead*, has passed. The horizon starts there, and the plant is
predicted up to it from the moves that are on their way. With one dead time for all inputs, that is all.

Otherwise each sample is cut where an input arrives, and the entering state carries the controls of the last stages.
The horizon then goes on, with its inputs held, until the last move has arrived everywhere. An uncertain plant is
treated so too, with no lead, as it strays from its prediction while the moves are on their way.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.layout.size import MOST_INTERVALS
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.timing.lines import SAME_SHARE, Lines, snapped


class Past(NamedTuple):
    """What stands before the plan of one move."""

    plan: Floats  # the stages of the lead
    parameters: Floats
    history: Floats


class DeadTimes:
    """Times are in samples."""

    def __init__(
        self, core: Core, sample_time: float, grid: Grid, degree: int, shrinking: bool, uncertain: bool
    ) -> None:
        self.lines = Lines(core, sample_time)
        inputs = core.dae.inputs
        line_of = {line.name: line for line in self.lines.given}
        self.of_inputs = [line_of.get(name) for name in inputs]
        delays = np.array([0.0 if line is None else line.samples for line in self.of_inputs])
        if degree and delays.any():
            raise DataError("An input with a dead time is held over each sample. Use input_degree=0.")
        self.shortest = float(delays.min())
        self.lead = 0.0 if uncertain else self.shortest
        more = np.array([snapped(delay - self.lead) for delay in delays.tolist()])
        cuts = np.unique(np.append(more % 1, 0.0))
        self._cuts = cuts[np.append(True, np.diff(cuts) > SAME_SHARE)]
        self.stride = self._cuts.size  # stages in a sample
        self.lags = indices(
            more // 1 * self.stride + np.searchsorted(self._cuts, more % 1 + SAME_SHARE) - 1
        )  # in stages
        self.grid, self.spans = (
            self._cut(grid, 0 if shrinking else math.ceil(more.max()), inputs)
            if self.lags.any()
            else (grid, grid.lengths)
        )
        if shrinking and self.lead:
            self.grid = self._until(grid.lengths.size - self.lead)
        edges = (np.arange(-math.ceil(self.lead), 0)[:, None] + self._cuts).ravel() + self.lead
        self.lead_edges = np.append(0.0, edges[edges > SAME_SHARE]) if self.lead else np.zeros(0)  # their starts
        self.waiting_inputs = np.repeat(np.arange(len(inputs)), self.lags)  # whose controls the entering state carries
        self._waiting_ages = indices([age for lag in self.lags.tolist() for age in range(1, lag + 1)])
        self._starts = indices([0 if line is None else line.entries.start for line in self.of_inputs])
        self._counts = indices([0 if line is None else line.size for line in self.of_inputs])

    def _cut(self, grid: Grid, extra: int, inputs: tuple[str, ...]) -> tuple[Grid, Floats]:
        """The stages, and for each the length of the interval of `grid` in which it lies."""
        if (grid.lengths % 1).any() or (grid.lengths.sum() + extra) * self.stride > MOST_INTERVALS:
            raise DataError(
                f"The dead times of {listing(inputs)} differ, or go with robust=, so the horizon is predicted "
                f"sample by sample. Its intervals must be whole samples, and at most "
                f"{MOST_INTERVALS // self.stride - extra:,} in all."
            )
        stages = indices(grid.lengths) * self.stride
        stages[-1] += extra * self.stride
        held = np.ones(stages.sum(), dtype=bool)
        held[np.cumsum(stages) - stages] = grid.held
        lengths = np.tile(np.diff(np.append(self._cuts, 1.0)), held.size // self.stride)
        return Grid(lengths, held), np.repeat(grid.lengths, stages)

    def _until(self, end: float) -> Grid:
        if end <= SAME_SHARE:
            raise DataError(
                f"The shrinking horizon ends before its first move arrives, after {self.lead:g} samples. Lengthen it."
            )
        starts = self.grid.edges[:-1]
        kept = starts < end - SAME_SHARE
        return Grid(np.diff(np.append(starts[kept], end)), self.grid.held[kept])

    @property
    def arriving(self) -> Indices:
        """For each input with a lag, its place among the waiting controls."""
        return (np.cumsum(self.lags) - 1)[self.lags > 0]

    def _sent(self, history: Floats, inputs: Indices, stages: Indices) -> Floats:
        """The controls of these inputs, so many stages before the horizon. Those before the history do not count."""
        age = np.minimum(-(-stages // self.stride), self._counts[inputs])
        return history[self._starts[inputs] + self._counts[inputs] - age]

    def waiting(self, history: Floats) -> Floats:
        """The controls that the horizon's entering state carries."""
        return self._sent(history, self.waiting_inputs, self._waiting_ages)

    def lead_inputs(self, history: Floats) -> tuple[Floats, Floats, Floats]:
        """For each stage of the lead: the controls before it, those that are waiting, and its own."""
        back = np.arange(self.lead_edges.size, 0, -1)[:, None]
        inputs = np.arange(self.lags.size)
        waiting = self._sent(history, self.waiting_inputs, back + self._waiting_ages)
        return self._sent(history, inputs, back + 1), waiting, self._sent(history, inputs, back)
