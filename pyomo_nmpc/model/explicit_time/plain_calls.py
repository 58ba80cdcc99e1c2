"""Call a rule with plain numbers for time, to see that its formula says what the rule itself does."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.components.internals import stored
from pyomo_nmpc.model.explicit_time.interior_time import Lookup, ProbeTime
from pyomo_nmpc.model.explicit_time.switch_finding import switches_of
from pyomo_nmpc.model.expressions.graph import Graph

_ODD = 0.3819660112501051  # irrational, so that no periodic function is the same at all of the times
_FAR_SHARE = 350 * _ODD  # of the length of the model's time set
_SHARES = np.append((np.arange(8) + _ODD) / 8, (1 + _ODD / 8) * np.geomspace(1, 1000, 24))
_MOST_STRETCHES = 16  # between switches, that are tried as well
_DECIMALS = 4  # a rule that rounds time to so many is read as if it did not


def far_time(points: list[float]) -> float:
    return points[0] + (points[-1] - points[0]) * _FAR_SHARE


def many_times(graph: Graph, root: int, points: list[float]) -> list[float]:
    """Within the model's time and far beyond it, and between the switches of this node."""
    times = points[0] + (points[-1] - points[0]) * _SHARES
    switches = switches_of(graph, [root]).times
    inside = switches[:-1] + _ODD * np.diff(switches)
    return _rounded(np.append(times, inside[:: inside.size // _MOST_STRETCHES + 1]), points)


def _rounded(times: Floats, points: list[float]) -> list[float]:
    coarse = np.round(times, _DECIMALS) if points[-1] - points[0] > 10.0 ** (2 - _DECIMALS) else times
    return [time for time in np.unique(coarse).tolist() if time > points[0] and time not in points]


def called(run: Callable[[float], Any], points: list[float], time: float) -> Any:
    """What `run` gives at this time, with the variables of the last point.

    A rule can tell a `ProbeTime` from a float by its type. So that only shows which members the rule asks for, and
    these then stand under the float too, for one call. That does not serve a slice or a set's `prev`.
    """
    probe = ProbeTime(points, time)
    with np.errstate(all="ignore"):
        result = run(probe)
        if (lookups := plain_lookups(probe)) is not None:
            with aliases(lookups, probe.anchor, time), contextlib.suppress(LookupError):
                return run(time)
    return result


def plain_lookups(probe: ProbeTime) -> list[Lookup] | None:
    """The members that a rule has asked for; None if a float would need more than those."""
    lookups = list(probe.lookups(object))
    are_there = all(lookup.key(probe.anchor) in stored(lookup.component) for lookup in lookups)
    return lookups if are_there and not probe.searched else None


@contextlib.contextmanager
def aliases(lookups: list[Lookup], anchor: float, time: float) -> Iterator[None]:
    """Let the members at the `anchor` stand at this time too."""
    with contextlib.ExitStack() as restore:
        for lookup in lookups:
            members = stored(lookup.component)
            if (key := lookup.key(time)) not in members:
                members[key] = members[lookup.key(anchor)]
                restore.callback(members.pop, key)
        yield
