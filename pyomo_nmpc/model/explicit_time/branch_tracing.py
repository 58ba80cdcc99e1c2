"""All the ways through a rule that is called with time as a symbol."""

import enum
import math
import zlib
from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.branches import either, stepped
from pyomo_nmpc.model.explicit_time.symbolic_time import Path, SymbolicTime
from pyomo_nmpc.model.expressions.graph import Emitter, Graph
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable

_MOST_PATHS = 20_000
_FURTHER = 500  # entries of a list or a dict that are tried beyond those of the model's own time, unless one fails


class _No(enum.Enum):
    ENTRY = enum.auto()  # a list or a dict lacks what was looked up


_Result = Relation | None | _No


class Tracer:
    """Gives what `read` does, with each `if` on time, and each lookup by it, turned into a conditional expression."""

    def __init__(self, graph: Graph, points: list[float], read: Callable[[SymbolicTime], Relation | None]) -> None:
        self._graph = graph
        self._points = points
        self._read = read
        self._paths = 0
        self._failure = Unreadable("its rule finds no entry for any time")
        self.instants = False  # whether the rule tests something that follows from time for equality
        self.reach = math.inf  # the time up to which lookups were followed, if the rule might know more

    def relation(self) -> Relation | None:
        if isinstance(result := self._explore([]), _No):
            raise self._failure
        return result

    def _explore(self, answers: list[int]) -> _Result:
        self._paths += 1
        if self._paths > _MOST_PATHS:
            raise Unreadable("its rule compares time too often")
        path = Path(self._graph, self._points, answers)
        result: _Result
        try:
            result = self._read(path.time)
        except Unreadable as reason:
            if not (path.indices and isinstance(reason.__cause__, LookupError)):
                raise
            result = _No.ENTRY
            self._failure = reason
        self.instants |= path.instants
        nodes = list(path.choices)
        given = list(path.choices.values())
        for depth in reversed(range(len(answers), len(nodes))):
            if nodes[depth] in path.indices:
                result = self._by_index(nodes[depth], given[:depth], {given[depth]: result})
            else:
                result = self._either(nodes[depth], result, self._explore([*given[:depth], 0]))
        return result

    def _either(self, condition: int, a: _Result, b: _Result) -> _Result:
        graph = self._graph
        if isinstance(a, _No) or isinstance(b, _No):
            return b if isinstance(a, _No) else a
        if None in (a, b) and set(graph.operands[condition]) == {graph.symbol(CLOCK), graph.constant(self._points[-1])}:
            return a or b  # the model's horizon ends there, but the plant goes on
        return either(graph, condition, a, b)

    def _by_index(self, node: int, before: list[int], results: dict[int, _Result]) -> _Result:
        """Past the last entry, that one holds."""
        first = self._points[0]
        span = self._points[-1] - self._points[0]
        times = first + span * np.append(np.linspace(0, 1, 2001), np.geomspace(1, 1e9, 2000))
        values = self._graph.function([node], CLOCK)(times)[0]
        if not np.isfinite(head := values[:2001]).all():
            raise Unreadable("its rule looks up an index that is no number")
        low = int(head.min())
        high = int(head.max())
        for index in range(low, high + 1):
            results[index] = results[index] if index in results else self._explore([*before, index])
        for edge, step, farthest in ((high, 1, np.nanmax(values)), (low, -1, np.nanmin(values))):
            index = edge
            while step * (farthest - index) > 0 and not isinstance(results[index], _No):
                if abs(index - edge) == _FURTHER:
                    self.reach = min(self.reach, float(times[np.argmax(step * (values - index) > 0) - 1]))
                    break
                index += step
                results[index] = self._explore([*before, index])
        found = [(index, result) for index, result in sorted(results.items()) if not isinstance(result, _No)]
        if not found:
            return _No.ENTRY
        return stepped(self._graph, node, [index - 0.5 for index, _ in found[1:]], [result for _, result in found])


def agrees(
    graph: Graph,
    general: Relation,
    particular: Relation,
    time: float,
    value: Callable[[str], float],
    tolerance: float,
) -> bool:
    """Whether a relation with a clock is this particular one at `time`, wherever that has a value."""
    if general.when is not None and not graph.function([general.when], CLOCK)(np.array([time])).item():
        return False
    for spread in (1e-3, 0.3):

        def sample(name: str, spread: float = spread) -> ca.SX:
            jitter = spread * (0.1 + zlib.crc32(name.encode()) / 2**32)
            return ca.SX(time if name == CLOCK else value(name) * (1 + jitter) + jitter)

        emit = Emitter(graph, sample)
        ours, theirs = (_slacks(float(emit(relation.node)), relation) for relation in (general, particular))
        for a, b in zip(ours, theirs, strict=True):
            if not (math.isclose(a, b, rel_tol=tolerance, abs_tol=1e-4 * tolerance) or math.isnan(b)):
                return False
    return True


def is_skipped(graph: Graph, general: Relation, time: float) -> bool:
    """Whether a relation with a clock says nothing at `time`."""
    node = graph.substituted(general.node, {CLOCK: graph.constant(time)})
    return node in graph.constants and general.lower <= graph.constants[node] <= general.upper


def _slacks(value: float, relation: Relation) -> list[float]:
    """These do not depend on the side that a term stands on."""
    if relation.lower == -math.inf and relation.upper == math.inf:
        return [value, value]
    return sorted([value - relation.lower, relation.upper - value])
