"""The times at which the equations jump or bend: where time meets a number, a table's point, or a step of `floor`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.tables.curves import Curve
from pyomo_nmpc.model.tables.switches import Switches


class _Line(NamedTuple):
    """slope t + offset + steps floor(...), where the floor is the node `stairs`. The remainder of a division is one."""

    slope: float
    offset: float
    steps: float = 0.0
    stairs: int | None = None

    def times(self, factor: float) -> _Line:
        return _Line(factor * self.slope, factor * self.offset, factor * self.steps, self.stairs)

    def plus(self, other: _Line) -> _Line | None:
        if len({self.stairs, other.stairs} - {None}) > 1:
            return None
        stairs = other.stairs if self.stairs is None else self.stairs
        return _Line(self.slope + other.slope, self.offset + other.offset, self.steps + other.steps, stairs)


def switches_of(graph: Graph, roots: Iterable[int]) -> Switches:
    lines: dict[int, _Line] = {}
    found: set[tuple[float, float]] = set()  # a time, and its period or 0
    for node in graph.below(roots):
        operation = graph.operations[node]
        operands = [lines.get(i) for i in graph.operands[node]]
        known = [line for line in operands if line is not None]
        if len(known) < len(operands):
            continue
        if (line := _line(graph, node, known)) is not None:
            lines[node] = line
        if operation in (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX):
            found.update(_crossings(graph, lines, known[0].plus(known[1].times(-1)), [0.0]))
        elif operation in (ca.OP_FABS, ca.OP_SIGN):
            found.update(_crossings(graph, lines, known[0], [0.0]))
        elif isinstance(operation, Curve):
            found.update(_crossings(graph, lines, known[0], operation.breaks.tolist()))
        elif operation in (ca.OP_FLOOR, ca.OP_CEIL) and known[0].slope and not known[0].steps:
            found.add((-known[0].offset / known[0].slope, 1 / abs(known[0].slope)))
    periodic = sorted(pair for pair in found if pair[1])
    return Switches(np.array(sorted(time for time, period in found if not period)), np.reshape(periodic, (-1, 2)))


def _line(graph: Graph, node: int, operands: list[_Line]) -> _Line | None:
    operation = graph.operations[node]
    if not operands:
        return (
            _Line(1.0, 0.0)
            if graph.symbols.get(node) == CLOCK
            else _Line(0.0, graph.constants[node])
            if node in graph.constants
            else None
        )
    a = operands[0]
    b = operands[-1]
    if operation in (ca.OP_ADD, ca.OP_SUB):
        return a.plus(b if operation == ca.OP_ADD else b.times(-1))
    if operation == ca.OP_NEG:
        return a.times(-1)
    if operation == ca.OP_FLOOR and not a.steps:
        return _Line(0.0, 0.0, 1.0, node)
    if operation == ca.OP_MUL and not (a.slope or a.steps):
        return b.times(a.offset)
    if operation in (ca.OP_MUL, ca.OP_DIV) and not (b.slope or b.steps) and b.offset:
        return a.times(b.offset if operation == ca.OP_MUL else 1 / b.offset)
    return None


def _crossings(
    graph: Graph, lines: dict[int, _Line], line: _Line | None, levels: list[float]
) -> Iterator[tuple[float, float]]:
    if line is None or not line.slope:
        return
    period = 0.0
    if line.steps and line.stairs is not None:
        pace = lines[graph.operands[line.stairs][0]].slope
        if abs(line.slope + line.steps * pace) > 1e-12 * abs(line.slope):
            return  # no sawtooth
        period = 1 / abs(pace)
    yield from (((level - line.offset) / line.slope, period) for level in levels if np.isfinite(level))
