"""A variable's bounds. Those that depend on time or on what is declared become inequalities."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.internals import bounds_rule_of, function_of
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.branches import either
from pyomo_nmpc.model.explicit_time.interior_time import Lookup
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable
from pyomo_nmpc.model.reading.time_slices import Slices
from pyomo_nmpc.model.tables.curves import Curve

_SIDES = ("lb", "ub")
_NONE = (-math.inf, math.inf)


class Bounds:
    def __init__(self, inventory: Inventory, slices: Slices) -> None:
        self._inventory = inventory
        self._slices = slices
        self._graph = slices.graph
        self.inequalities: dict[str, Relation] = {}

    def of(self, name: str, *, is_input: bool) -> tuple[float, float]:
        """The constant bounds that hold at all times."""
        members = {t: data for t, data in self._inventory.variables.get(name, {}).items() if data.is_variable_type()}
        lower, upper = (self._side(name, members, side, is_input) if members else _NONE[side] for side in (0, 1))
        if lower > upper:
            raise ModelError(f"The lower bound of '{name}', {lower:g}, is above its upper, {upper:g}. Correct one.")
        return lower, upper

    def _side(self, name: str, members: dict[Any, Any], side: int, is_input: bool) -> float:
        graph = self._graph
        first = self._inventory.points[0]
        nodes = {}
        for time in sorted(members, key=lambda t: t or 0.0):
            bound = members[time].upper if side else members[time].lower
            try:
                nodes[time] = None if bound is None else self._slices.translator(first if time is None else time)(bound)
            except Unreadable as reason:
                raise ModelError(f"A bound of '{name}' cannot be read: {reason}.") from None
        if (relation := self._by_rule(name, members, side)) is not None:
            self.inequalities[f"{name}.{_SIDES[side]}"] = relation
            return self._of_domain(members, side)
        typical = self._typical(nodes)
        if len(typical) > 1:
            return self._by_points(name, nodes, side, is_input)
        if (node := typical.pop()) is None or node in graph.constants:
            return _NONE[side] if node is None else graph.constants[node]
        self.inequalities[f"{name}.{_SIDES[side]}"] = self._relation(name, side, node)
        return _NONE[side]

    def _of_domain(self, members: dict[float | None, VarData], side: int) -> float:
        bound = next(iter(members.values())).domain.bounds()[side]
        return _NONE[side] if bound is None else float(bound)

    def _relation(self, name: str, side: int, node: int) -> Relation:
        difference = self._graph.apply(ca.OP_SUB, self._graph.symbol(name), node)
        return Relation(difference, upper=0.0) if side else Relation(difference, lower=0.0)

    def _typical(self, nodes: dict[float | None, int | None]) -> set[int | None]:
        found = list(nodes.values())
        typical = set(found[1:] if len(found) > 2 else found)
        # Bounds set point by point before discretization are missing at the new points.
        if found[0] == found[-1] is not None and len(typical - {None}) == 1 and self._only_at_old_points(nodes):
            typical.discard(None)
        return typical

    def _only_at_old_points(self, nodes: dict[float | None, int | None]) -> bool:
        there = [node is not None for node in nodes.values()]
        return not any(np.logical_and(there[1:], there[:-1]))

    def _by_rule(self, name: str, members: dict[float | None, VarData], side: int) -> Relation | None:
        """If the rule that has given the bounds depends on time."""
        data = next(iter(members.values()))
        function = function_of(bounds_rule_of(data.parent_component()))
        lookup = Lookup.of(data, self._inventory.time.name)
        if lookup is None or function is None or not self._gave(function, lookup, members, side):
            return None

        def read(pair: Any) -> Relation | None:
            if (bound := pair[side]) is None or (isinstance(bound, float) and math.isinf(bound)):
                return None
            return self._relation(name, side, self._slices.rules.translator(bound))

        try:
            relation = self._slices.rules.formula(lookup, function, read)
        except Unreadable as reason:
            if self._inventory.discretized or (
                isinstance(reason.__cause__, LookupError) and self._slices.mesh.interior
            ):
                return None
            raise ModelError(
                f"The bounds of '{name}' change with time, and {reason}. Discretize the model first, which makes "
                "them a table."
            ) from reason.__cause__
        return relation if relation is not None and CLOCK in self._graph.names_in([relation.node]) else None

    def _gave(
        self, function: Callable[..., Any], lookup: Lookup, members: dict[float | None, VarData], side: int
    ) -> bool:
        tighter = min if side else max
        domain = self._of_domain(members, side)
        for time, data in members.items():
            try:
                bound = function(lookup.component.parent_block(), *lookup.at(time))[side]
                given = tighter(domain, _NONE[side] if bound is None else pyo.value(bound))
            except Exception:  # it is no function of the index that gives a pair
                return False
            if given != (_NONE[side] if data.bounds[side] is None else data.bounds[side]):
                return False
        return True

    def _by_points(self, name: str, nodes: dict[float, int | None], side: int, is_input: bool) -> float:
        """An input is held between the points, and so are its bounds. Other variables are limited at the points."""
        graph = self._graph
        mesh = self._slices.mesh
        looser = max if side else min
        if any(node is not None and node not in graph.constants for node in nodes.values()):
            raise ModelError(
                f"The bounds of '{name}' change with time, and not all are numbers. Write them as a Constraint."
            )
        values = {time: _NONE[side] if node is None else graph.constants[node] for time, node in nodes.items()}
        *earlier, last = values.values()
        if len(set(earlier[1:] or earlier)) == 1 and looser(last, earlier[-1]) != last:
            raise ModelError(
                f"The bounds of '{name}' change with time only at the last point, which is a terminal condition. Give "
                "it the same bounds there, and give the Controller Bound(..., at_end=True)."
            )
        finite = np.isfinite(list(values.values()))
        if (alone := finite[1:-1] & ~finite[:-2] & ~finite[2:]).any():
            raise ModelError(
                f"'{name}' has a bound at the time {list(values)[1 + int(np.argmax(alone))]:g} but not at the points "
                "beside it. Remove it, or let it hold over a stretch of time."
            )
        if is_input:
            breaks, owners = mesh.cells(list(values))
            levels = [values[time] for time in owners]
        else:
            breaks, levels = mesh.at_points(values, looser)
        clock = graph.symbol(CLOCK)
        present = np.isfinite(levels)
        filled = np.where(present, levels, next(level for level in levels if math.isfinite(level)))
        relation: Relation | None = self._relation(name, side, graph.apply(Curve.of_steps(breaks, filled), clock))
        if not present.all():
            relation = either(graph, graph.apply(Curve.of_steps(breaks, present), clock), relation, None)
        assert relation is not None
        self.inequalities[f"{name}.{_SIDES[side]}"] = relation
        reading = mesh.reading(values) if is_input else "between two points the looser one holds"
        self._slices.note(f"A bound of '{name}' is a table over time: {reading}, and the last stays.")
        return _NONE[side]
