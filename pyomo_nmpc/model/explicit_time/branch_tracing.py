"""Explicit time. Pyomo has put a number in its place, so the rule is called again with a symbol."""

import contextlib
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.interior_time import Lookup
from pyomo_nmpc.model.explicit_time.symbolic_time import Path, SymbolicTime, rebound
from pyomo_nmpc.model.expressions.graph import Emitter, Graph
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable

_MOST_PATHS = 256


def over_all_paths(
    graph: Graph, points: list[float], read: Callable[[SymbolicTime], Relation | None]
) -> Relation | None:
    """What `read` gives, with each `if` on time turned into a conditional expression."""
    paths = iter(range(_MOST_PATHS))

    def explore(answers: list[bool]) -> Relation | None:
        if next(paths, None) is None:
            raise Unreadable("its rule compares time too often")
        path = Path(graph, points, answers)
        result = read(path.time)
        conditions = list(path.conditions)
        for depth in reversed(range(len(answers), len(conditions))):
            other = explore([*list(path.conditions.values())[:depth], False])
            result = _either(graph, conditions[depth], result, other, points[-1])
        return result

    return explore([])


def _either(graph: Graph, condition: int, a: Relation | None, b: Relation | None, last: float) -> Relation | None:
    if a == b:
        return a
    if a is None or b is None:
        if set(graph.operands[condition]) != {graph.symbol(CLOCK), graph.constant(last)}:
            raise Unreadable("it holds for only a part of the time")
        return a or b  # the model's horizon ends there, but the plant goes on
    if a[1:] != b[1:]:
        a, b = _from_zero(graph, a), _from_zero(graph, b)
    if a[1:] != b[1:]:
        raise Unreadable("both of its limits change; write it as two inequalities")
    return a._replace(node=graph.if_else(condition, a.node, b.node))


def _from_zero(graph: Graph, relation: Relation) -> Relation:
    node, lower, upper = relation
    if lower == -math.inf and upper < math.inf:
        return Relation(graph.apply(ca.OP_SUB, node, graph.constant(upper)), upper=0.0)
    if upper == math.inf and lower > -math.inf:
        return Relation(graph.apply(ca.OP_SUB, graph.constant(lower), node), upper=0.0)
    return relation


def switch_times(graph: Graph, roots: Iterable[int]) -> list[float]:
    """The numbers that the clock is compared with."""
    clock = graph.symbol(CLOCK)
    pairs = [graph.operands[n] for n in graph.below(roots) if graph.operations[n] in (ca.OP_LT, ca.OP_LE)]
    return sorted({graph.constants[n] for pair in pairs if clock in pair for n in pair if n in graph.constants})


def agrees(graph: Graph, general: Relation, particular: Relation, time: float, value: Callable[[str], float]) -> bool:
    """Whether a relation with a clock is, at `time`, the one that the model has there: tried at two points."""
    for spread in (1e-3, 0.3):

        def sample(name: str, spread: float = spread) -> ca.SX:
            jitter = spread * (0.1 + zlib.crc32(name.encode()) / 2**32)
            return ca.SX(time if name == CLOCK else value(name) * (1 + jitter) + jitter)

        emit = Emitter(graph, sample)
        ours, theirs = (_slacks(float(emit(relation.node)), relation) for relation in (general, particular))
        for a, b in zip(ours, theirs, strict=True):
            if not (math.isclose(a, b, rel_tol=1e-8, abs_tol=1e-12) or (math.isnan(a) and math.isnan(b))):
                return False
    return True


def _slacks(value: float, relation: Relation) -> list[float]:
    """These do not depend on the side that a term stands on."""
    if relation.lower == -math.inf and relation.upper == math.inf:
        return [value, value]
    return sorted([value - relation.lower, relation.upper - value])


@contextlib.contextmanager
def parameters_at(time: SymbolicTime, lookups: list[Lookup]) -> Iterator[None]:
    """Let Params that are functions of time give their formula, for as long as a rule runs."""
    with contextlib.ExitStack() as restore:
        for lookup in lookups:
            parameter, key = lookup.parameter, lookup.key(time.path.points[-1])
            if lookup.function is None:
                raise Unreadable(f"the Param '{parameter.name}' is a table, with no values between the points")
            formula: Any = rebound(lookup.function)(parameter.parent_block(), *lookup.at(time))
            if key in parameter._data:
                restore.callback(parameter._data.__setitem__, key, parameter._data[key])
            else:
                restore.callback(parameter._data.pop, key)
            parameter._data[key] = formula if isinstance(formula, pyo.NumericValue) else float(formula)
        yield
