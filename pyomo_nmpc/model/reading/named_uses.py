"""Read each relation once more, without looking into the named Expressions that it uses."""

from collections.abc import Callable, Mapping, Sequence

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.expressions.graph import Emitter
from pyomo_nmpc.model.expressions.translation import Translator, Unreadable
from pyomo_nmpc.model.formulas import Formulas
from pyomo_nmpc.model.reading.time_slices import Slices
from pyomo_nmpc.solvers.symbolic.matrices import column

Relations = Sequence[tuple[str, int] | None]  # a name and a node for each place; None if the model has no such relation


class NamedUses:
    def __init__(self, inventory: Inventory, slices: Slices, outputs: dict[str, int]) -> None:
        self._inventory = inventory
        self._slices = slices
        self._graph = slices.graph
        self._outputs = outputs
        self._by_node = {node: name for name, node in reversed(outputs.items()) if self._graph.operands[node]}
        self._translators: dict[float, Translator] = {}

    def formulas(self, relations: Relations, symbols: Mapping[str, ca.SX]) -> Formulas:
        """`symbols` are those of the DAE's variables."""
        if not self._outputs:
            return Formulas.of_none(0)
        outputs = ca.SX.sym("output", len(self._outputs))
        known = {**symbols, **dict(zip(self._outputs, ca.vertsplit(outputs), strict=True))}
        emit = Emitter(self._graph, known.__getitem__)
        found = {}
        for place, relation in enumerate(relations):
            if relation is not None and (node := self._with_names(*relation)) != relation[1]:
                found[place] = emit(node)
        return Formulas(outputs, list(found), column(list(found.values())))

    def _with_names(self, name: str, node: int) -> int:
        family = self._inventory.constraints.get(name) or self._inventory.expressions.get(name) or {}
        if family:
            time = max(family, key=lambda t: t or 0.0)
            if self._member(family, time, self._slices.translator) == node:
                named = self._member(family, time, self._translator)
                return node if named is None else named
        return self._by_shape(node, family)

    def _member(self, family: Family, time: float | None, translator_at: Callable[[float], Translator]) -> int | None:
        """An equation's residual, or else the body."""
        translator = translator_at(self._inventory.points[0] if time is None else time)
        data = family[time]
        try:
            if data.ctype is not pyo.Constraint:
                return translator(data.expr)
            node, lower, upper = translator.relation(data.expr)
        except Unreadable:
            return None
        return self._graph.apply(ca.OP_ADD, node, self._graph.constant(-lower)) if lower == upper else node

    def _translator(self, time: float) -> Translator:
        plain = self._slices.leaf(time)

        def named(data: ComponentData) -> int | None:
            name, when = self._inventory.place.get(id(data), ("", None))
            node = self._outputs.get(name)
            # A constant decides on which side of a relation a term stands, so it stays one.
            is_used = node is not None and node not in self._graph.constants and when in (None, time)
            return self._graph.symbol(name) if is_used else None

        def leaf(data: ComponentData) -> int:
            node = named(data)  # a table over time is an output too
            return plain(data) if node is None else node

        if time not in self._translators:
            self._translators[time] = Translator(self._graph, leaf, named)
        return self._translators[time]

    def _by_shape(self, root: int, family: Family) -> int:
        """No one member shows a relation that changes with time. So each part that equals an output is taken for it.

        The whole, or a bare variable, counts only if a member uses that name.
        """
        graph = self._graph
        members = [self._member(family, time, self._translator) for time in family]
        names = graph.names_in(node for node in members if node is not None)
        used = {self._outputs[name]: name for name in names if name in self._outputs}
        new: dict[int, int] = {}
        for node in graph.below([root]):
            if name := used.get(node, None if node == root else self._by_node.get(node)):
                new[node] = graph.symbol(name)
            elif operands := graph.operands[node]:
                new[node] = graph.apply(graph.operations[node], *(new[operand] for operand in operands))
            else:
                new[node] = node
        return new[root]
