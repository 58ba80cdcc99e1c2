"""A limit's schedules, at the nodes of a horizon."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits.limit import Limit
from pyomo_nmpc.control.formulation.previews.paths import NEAR, StepPath, path_of
from pyomo_nmpc.control.schedule import fault_of
from pyomo_nmpc.transcription.course import AFTER, BEFORE


class Calendar(NamedTuple):
    """Where a horizon lies. Its `edges` are in samples from `now`."""

    now: float
    sample_time: float
    edges: Floats


class Course(NamedTuple):
    """Of lower and upper, each [side, interval, node]."""

    before_nodes: Floats  # just before each node
    tightest: Floats  # since the node before
    first: Floats  # just after the start of each interval
    following: Floats  # and after its end

    def at_nodes(self, *, continuous: bool) -> Floats:
        """What cannot jump must suit the new limit when the interval ends."""
        sides = self.tightest.copy()
        if continuous:
            sides[:, :, -1:] = _tightest(np.concatenate([sides[:, :, -1:], self.following], axis=2))
        return np.where(sides[0] <= sides[1], sides, self.before_nodes)

    def all_through(self) -> Floats:
        """For one value that is held. If the limits leave none, it goes by their first."""
        sides = _tightest(np.concatenate([self.first, self.tightest], axis=2))
        return np.where(sides[0] <= sides[1], sides, self.first)


def _tightest(sides: Floats) -> Floats:
    return np.array([sides[0].max(axis=-1, keepdims=True), sides[1].min(axis=-1, keepdims=True)])


def course_of(limit: Limit, calendar: Calendar, nodes: Floats, faults: list[str]) -> Course:
    """`nodes` are shares of an interval. A function that fails is no limit, and is named in `faults`."""
    now, sample_time, edges = calendar
    times = edges[:-1, None] + np.outer(np.diff(edges), np.concatenate([[0.0], nodes, [1.0]]))
    instants = np.concatenate([[AFTER], np.where(nodes > 0, BEFORE, AFTER), [AFTER]])
    sides = np.array([np.full(times.shape, limit.lower), np.full(times.shape, limit.upper)])
    tightest = sides[:, :, 1:-1].copy()
    for side, schedule in limit.schedules:
        tighter, none = (np.minimum, np.inf) if side else (np.maximum, -np.inf)
        path = path_of(schedule, now, sample_time, edges.item(-1), limit.signed(side, np.array(none)).item())
        sides[side] = tighter(sides[side], limit.signed(side, path.at(times, instants)))
        if isinstance(path, StepPath):  # a dip between two nodes counts at the second
            breaks = path.breaks[(path.breaks > edges[0] + NEAR) & (path.breaks < edges[-1] + NEAR)]
            after = np.minimum(np.searchsorted(times[:, 1:-1].ravel(), breaks - NEAR), tightest[side].size - 1)
            tighter.at(tightest[side].reshape(-1), after, limit.signed(side, path.at(breaks, np.array(BEFORE))))
        tightest[side] = tighter(tightest[side], sides[side, :, 1:-1])
        if path.error is not None:
            faults.append(fault_of(f"the {limit.key}", path.error))
    return Course(sides[:, :, 1:-1], tightest, sides[:, :, :1], sides[:, :, -1:])
