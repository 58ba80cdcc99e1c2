"""Trajectories from which to look for the optimum of a discretized model."""

from collections.abc import Iterator

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.direct.dynamic.marching import Marching
from pyomo_nmpc.direct.dynamic.sizing import Sizer
from pyomo_nmpc.direct.dynamic.timeline import Timeline
from pyomo_nmpc.direct.nlp import BlockNlp
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.solvers.ipopt import Limits

_RUNAWAY = 1e6  # growth, which an optimum is likely to prevent


def starts(
    model: BlockData,
    inventory: Inventory,
    inputs: list[list[VarData]],
    problem: BlockNlp,
    timeline: Timeline,
    sizer: Sizer,
    values_first: bool,
) -> Iterator[Floats]:
    """A simulation, and the model's own values with their gaps filled; the more promising first."""
    guess = _clipped(timeline.filled(_defaults(problem.limits)), problem.limits)
    if complete := values_first and not np.isnan(timeline.values).any():
        yield guess
    simulation = _Simulation(model, inventory, inputs, problem, timeline, sizer(guess).x)
    guess = _clipped(timeline.filled(simulation.at_start(guess)), problem.limits)
    if values_first and not complete:
        yield guess
    simulated = _clipped(_bent_to_fixed_values(simulation.run(guess), timeline), problem.limits)
    if values_first:
        yield simulated
    else:
        yield from (guess, simulated) if _runs_away(simulated, guess, timeline) else (simulated, guess)


def _clipped(x: Floats, limits: Limits) -> Floats:
    return np.clip(x, limits.x_lower, limits.x_upper)


def _defaults(limits: Limits) -> Floats:
    """Zero, or the middle of a range that does not have zero inside."""
    lower, upper = np.clip([limits.x_lower, limits.x_upper], -1e19, 1e19)
    return np.where((lower * upper >= 0) & (upper - lower < 1e15), (lower + upper) / 2, 0.0)


class _Simulation:
    """A Var that is fixed at some later times is a boundary condition, and an unknown here."""

    def __init__(
        self,
        model: BlockData,
        inventory: Inventory,
        inputs: list[list[VarData]],
        problem: BlockNlp,
        timeline: Timeline,
        sizes: Floats,
    ) -> None:
        tied = {id(var) for group in inputs for var in group}
        families = (inventory.variables.get(name, {}) for name in timeline.numbers)
        later = [data for family in families for t, data in family.items() if t not in (None, timeline.edges[0])]
        released = [[data] for data in later if data.fixed and id(data) not in tied]
        free = BlockNlp(model, inputs + released) if released else problem
        self._line = Timeline(free, inventory, inputs) if released else timeline
        self._marching = Marching(free, self._line)
        self._timeline = timeline
        position = {id(group[0]): i for i, group in enumerate(free.variables)}
        self._shared = indices([position[id(group[0])] for group in problem.variables])
        by_family = np.ones(len(self._line.numbers))
        by_family[self._line.family[self._shared]] = sizes
        self._sizes = by_family[self._line.family]
        self._start = free.guess()

    def at_start(self, guess: Floats) -> Floats:
        """`guess`, with each variable held at its consistent value of the first time point."""
        line = self._timeline
        self._start[self._shared] = guess
        self._start = self._marching.start(self._start, self._sizes)
        first = line.time == line.edges[0]
        held = np.full(len(line.numbers), np.nan)
        held[line.family[first]] = self._start[self._shared][first]
        return np.where(np.isnan(held[line.family]) | (line.is_rate & ~first), guess, held[line.family])

    def run(self, guess: Floats) -> Floats:
        later = self._timeline.time > self._timeline.edges[0]
        self._start[self._shared[later]] = guess[later]
        return self._marching.run(self._start, self._sizes)[self._shared]


def _bent_to_fixed_values(x: Floats, timeline: Timeline) -> Floats:
    """What a state misses of a boundary condition is spread evenly over the time before it."""
    for number, members in timeline.members():
        times = timeline.time[members]
        if timeline.is_state[members[0]] and not timeline.is_input[members[0]]:
            misses = {t: value - np.interp(t, times, x[members]) for t, value in timeline.fixed[number].items()}
            x[members] += np.interp(times, *np.array(sorted((misses | {timeline.edges[0]: 0.0}).items())).T)
    return x


def _runs_away(simulated: Floats, guess: Floats, timeline: Timeline) -> bool:
    sizes = (np.abs([simulated[i], guess[i]]).max(axis=1) for _, i in timeline.members() if timeline.is_state[i[0]])
    return any(reached > _RUNAWAY * given > 0 for reached, given in sizes)
