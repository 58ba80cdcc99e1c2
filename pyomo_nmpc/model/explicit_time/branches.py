"""Relations that change their form with time, as one relation with conditional expressions."""

import itertools
import math
from collections.abc import Sequence

import casadi as ca

from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable
from pyomo_nmpc.model.tables.curves import Curve


def either(graph: Graph, condition: int, a: Relation | None, b: Relation | None) -> Relation | None:
    """`a` while the condition holds, and else `b`. None is a relation that is skipped."""
    if a == b:
        return a
    a, b = a or _idle(graph, b), b or _idle(graph, a)
    if a[1:3] != b[1:3]:
        a = _from_zero(graph, a)
        b = _from_zero(graph, b)
    if a[1:3] != b[1:3]:
        raise Unreadable("both of its limits change; write it as two inequalities")
    when = None
    if a.when is not None or b.when is not None:
        when = graph.if_else(condition, *(graph.constant(1.0) if r.when is None else r.when for r in (a, b)))
    return Relation(graph.if_else(condition, a.node, b.node), a.lower, a.upper, when)


def _idle(graph: Graph, other: Relation | None) -> Relation:
    """Within the limits of `other`, whatever the variables are."""
    assert other is not None
    lower = other.lower
    upper = other.upper
    if lower == upper:
        return Relation(graph.constant(lower), lower, upper, when=graph.constant(0.0))
    if lower == -math.inf and upper == math.inf:
        raise Unreadable("it holds for only a part of the time")
    if math.isfinite(upper - lower):
        return Relation(graph.constant((lower + upper) / 2), lower, upper)
    inside = lower + max(1.0, abs(lower)) if upper == math.inf else upper - max(1.0, abs(upper))
    return Relation(graph.constant(inside), lower, upper)


def _from_zero(graph: Graph, relation: Relation) -> Relation:
    node, lower, upper, _ = relation
    if lower == -math.inf and upper < math.inf:
        return Relation(graph.apply(ca.OP_SUB, node, graph.constant(upper)), upper=0.0)
    if upper == math.inf and lower > -math.inf:
        return Relation(graph.apply(ca.OP_SUB, graph.constant(lower), node), upper=0.0)
    return relation


def stepped(graph: Graph, argument: int, breaks: Sequence[float], steps: Sequence[Relation | None]) -> Relation | None:
    """The first of `steps` while the node `argument` is below the first break, the next from there on, and so on."""
    pairs = zip([-math.inf, *breaks], steps, strict=True)
    runs = [next(run) for _, run in itertools.groupby(pairs, lambda pair: pair[1])]
    numbers = [graph.constants.get(step.node) for _, step in runs if step and step == Relation(step.node)]
    if len(runs) > 1 and len(numbers) == len(runs) and None not in numbers:
        return Relation(
            graph.apply(Curve.of_steps([start for start, _ in runs[1:]], [n or 0.0 for n in numbers]), argument)
        )

    def tree(pieces: list[tuple[float, Relation | None]]) -> Relation | None:
        if (middle := len(pieces) // 2) == 0:
            return pieces[0][1]
        condition = graph.apply(ca.OP_LT, argument, graph.constant(pieces[middle][0]))
        return either(graph, condition, tree(pieces[:middle]), tree(pieces[middle:]))

    return tree(runs)
