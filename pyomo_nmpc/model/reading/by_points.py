"""A family that is known only at the model's time points, read as a table of relations."""

import itertools
from collections.abc import Callable, Mapping

from pyomo_nmpc.errors import listing
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.branches import either, stepped
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable
from pyomo_nmpc.model.tables.curves import Curve
from pyomo_nmpc.model.tables.mesh import Mesh

ByTime = Mapping[float, Relation | None]


def only_at_the_end() -> Unreadable:
    return Unreadable(
        "it holds only at the last time point. Deactivate it; to keep it at the end of a horizon, give the Controller "
        "a Bound or a PathConstraint with at_end=True"
    )


def read(
    graph: Graph, mesh: Mesh, name: str, at_start: Relation | None, slices: ByTime, note: Callable[[str], None]
) -> Relation | None:
    """`slices` are those after the first point."""
    first = mesh.points[0]
    last = mesh.points[-1]
    present = {time: relation for time, relation in sorted(slices.items()) if relation is not None}
    if not present:
        return None
    if list(present) == [last] and (len(slices) > 1 or not mesh.interior):
        _check_ends(mesh, at_start, present[last])
    if len(set(present.values())) == 1 and (
        at_start in present.values()
        or mesh.ignores_first(present)
        or at_start is None
        or _uses(graph, at_start) != _uses(graph, present[min(present)])
    ):
        return masked(graph, mesh, next(iter(present.values())), slices)
    used = {time: _uses(graph, relation) for time, relation in present.items()}
    most = max(used.values(), key=len)
    if odd := sorted(set().union(*used.values()) - most):
        raise Unreadable(
            f"it has other variables at other times, such as {listing(odd, 2)}. Index those by the time set"
        )
    usable = at_start is not None and _uses(graph, at_start) == used[min(present)] and not mesh.ignores_first(present)
    table = {first: at_start if usable else present[min(present)], **present}
    breaks, owners = mesh.cells(sorted(table))
    note(f"'{name}' differs between the model's time points, and is read as a table: {mesh.reading(table)}.")
    return masked(graph, mesh, stepped(graph, graph.symbol(CLOCK), breaks, [table[time] for time in owners]), slices)


def _uses(graph: Graph, relation: Relation) -> frozenset[str]:
    return frozenset(graph.names_in([relation.node])) - {CLOCK}


def _check_ends(mesh: Mesh, at_start: Relation | None, at_end: Relation) -> None:
    if at_start is None:
        raise only_at_the_end()
    if mesh.interior:
        raise Unreadable(
            "it holds only at the first and the last time point. If it is meant for all, build it after discretizing "
            "the model; if it is a terminal condition, deactivate it there"
        )
    if at_start != at_end:
        raise Unreadable(
            "it differs between the model's only two time points, so its typical form is unknown. "
            "Discretize the model with three or more points, and build it then"
        )


def masked(graph: Graph, mesh: Mesh, relation: Relation | None, slices: ByTime) -> Relation | None:
    """`relation`, for the times at which the family has members. Whether the last point has one says nothing."""
    times = sorted(slices)
    there = {time: float(slices[time] is not None) for time in times}
    if len(times) > 1:
        there[times[-1]] = max(there[times[-1]], there[times[-2]])
    if relation is None or all(there.values()):
        return relation
    for held, run in itertools.groupby(times, there.__getitem__):
        if held and len(run_times := list(run)) == 1 and run_times[0] != times[0]:
            raise Unreadable(
                f"it holds at the time {run_times[0]:g} but not at the points beside it. Deactivate it, or let it "
                "hold over a stretch of time"
            )
    there = {mesh.points[0]: there[times[0]], **there}
    if relation.lower == relation.upper:
        breaks, owners = mesh.cells(list(there))
        curve = Curve.of_steps(breaks, [there[time] for time in owners])
    else:
        curve = Curve.of_steps(*mesh.at_points(there, min))
    return either(graph, graph.apply(curve, graph.symbol(CLOCK)), relation, None)
