"""The typical time slice of a model: what each family is at every time but the first."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.between_points import Probed, Rereader
from pyomo_nmpc.model.explicit_time.interior_time import Lookup, TimeSelection
from pyomo_nmpc.model.explicit_time.stand_ins import from_library
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import OtherTime, Relation, Translator, Unreadable
from pyomo_nmpc.model.reading import by_points
from pyomo_nmpc.model.reading.known_values import KnownValues, value_of
from pyomo_nmpc.model.reading.lags import lag_remedy, other_time
from pyomo_nmpc.model.reading.listed import regroup, variables_in
from pyomo_nmpc.model.tables.mesh import Mesh

_AS_TABLE = (
    "Write it as a table, with np.interp or a Param that has a value at each point of the discretized model; or make "
    "the part that varies a time-indexed Var, and declare that in disturbances="
)


class Declared(NamedTuple):
    inputs: list[str]
    disturbances: list[str]
    parameters: list[str]

    @property
    def names(self) -> list[str]:
        return [name for group in self for name in group]


class Slices:
    """Translates families. Declared names stay symbols even where they are fixed."""

    def __init__(self, inventory: Inventory, declared: Declared) -> None:
        self.graph = Graph()
        self.mesh = Mesh(inventory.time)
        self.notes = dict[str, None]()
        self._inventory = inventory
        self._roles = declared
        self._declared = set(declared.names)
        self._points = inventory.points
        self.listed = regroup(inventory)
        self._translators: dict[float, Translator] = {}
        self._known: dict[str, int | None] = {}
        self._expressions: dict[str, int | Unreadable] = {}
        self.rules = Rereader(inventory, self)
        self.values = KnownValues(inventory, self.mesh, self.rules, self)

    def note(self, remark: str) -> None:
        self.notes[remark] = None

    def known(self, name: str) -> int | None:
        """The node of a Param or of a Var that is fixed for all time; None for a variable."""
        if name not in self._known:
            self._known[name] = None if name in self._declared else self.values.held(name)
        return self._known[name]

    def tables(self) -> dict[str, int]:
        """Those that have been asked for, and that vary."""
        return {n: node for n, node in self._known.items() if node is not None and node not in self.graph.constants}

    def course(self, lookup: Lookup) -> int:
        return self.values.course(lookup)

    def has_profile(self, lookup: Lookup) -> bool:
        return self.values.profile(lookup) is not None

    def value(self, name: str) -> float:
        family = self._inventory.variables[name]
        values = (value_of(family[time]) for time in sorted(family, key=lambda t: t or 0.0))
        return next((value for value in values if value is not None), 0.0)

    def leaf(self, time: float) -> Callable[[ComponentData], int]:
        inventory = self._inventory
        graph = self.graph

        def leaf(data: ComponentData) -> int:
            if id(data) not in inventory.place:
                if data.is_parameter_type() and data.model() is inventory.time.model():
                    return graph.constant(value_of(data) or 0.0)  # a default that a rule has only now asked for
                raise Unreadable(
                    f"it uses '{data.name}', which is not part of this model, or has been replaced. Build it again"
                )
            name, when = inventory.place[id(data)]
            if name in inventory.unreadable:
                raise Unreadable(f"'{name}' {inventory.unreadable[name]}")
            state = inventory.rates.get(name) or inventory.accelerations.get(name)
            node = self.known(name) if state is None else self._rate_of_known(name, state)
            if node in graph.constants:
                return node
            if when is not None and when != time:
                at_first = when == self._points[0]
                if at_first and (initial := self._initial_value(name, data, node)) is not None:
                    self.note(f"'{data.name}' stands in equations of later times as the model's own initial value.")
                    return initial
                outside = {*self._roles.inputs, *self._roles.disturbances}
                raise other_time(data.name, name, time - when, outside, at_first=at_first)
            return graph.symbol(name) if node is None else node

        return leaf

    def _rate_of_known(self, rate: str, state: str) -> int | None:
        if (node := self.known(state)) is not None and node not in self.graph.constants:
            raise Unreadable(
                f"it uses '{rate}', the derivative of '{state}', which is given over time. Free '{state}' after its "
                f"first point, and give '{rate}' over time in its place"
            )
        return None if node is None else self.graph.constant(0.0)

    def _initial_value(self, name: str, data: ComponentData, known: int | None) -> int | None:
        """If it is fixed, or a linear equation gives it from parameters alone."""
        graph = self.graph
        first = self._points[0]
        at_first = {CLOCK: graph.constant(float(first))}
        if known is not None:
            return graph.substituted(known, at_first)
        if data.is_fixed():
            return None if (value := value_of(data)) is None else graph.constant(value)
        for family in self._inventory.constraints.values():
            member = family.get(None, family.get(first))
            if member is None or not member.equality or not any(v is data for v in variables_in(member)):
                continue
            if member.body.polynomial_degree() == 1 and all(
                when in (None, first) for _, when in self._inventory.places_in(member)
            ):
                node = graph.substituted(_relation(self.translator(first), member).node, at_first)
                if set(graph.names_in([node])) - set(self._roles.parameters) == {name}:
                    zero, one = (graph.substituted(node, {name: graph.constant(value)}) for value in (0.0, 1.0))
                    return graph.apply(ca.OP_DIV, zero, graph.apply(ca.OP_SUB, zero, one))
        return None

    def translator(self, time: float) -> Translator:
        if time not in self._translators:
            self._translators[time] = Translator(self.graph, self.leaf(time))
        return self._translators[time]

    def at(self, family: Family, time: float | None) -> Relation | None:
        """A family at one point. What has no time index is read as of the first point."""
        if time not in family:
            return None
        return _relation(self.translator(self._points[0] if time is None else time), family[time])

    def typical(self, name: str, family: Family) -> Relation | None:
        """A time-indexed family after the first point; None if it exists only there."""
        mesh = self.mesh
        first = self._points[0]
        last = self._points[-1]
        member_times = [t for t in family if t is not None]
        throughout = name in self._inventory.piecewise and {first, last} <= family.keys()
        sparse = throughout or mesh.are_samples(member_times)
        times = sorted(set(member_times) - {first}) if sparse else [*mesh.interior, last]
        latest = self.at(family, max(member_times))  # before the others, as a lag shows its length there
        slices = {t: self.at(family, t) for t in times}
        probed = self.rules.probe(family, latest, self.listed.get(name))
        complete = self._inventory.discretized and bool(mesh.interior)
        if probed is not None and probed.counted and not mesh.interior:
            self._check_not_previous(family[max(member_times)])
        if probed is None or not self._speaks(name, probed, slices, complete):
            return by_points.read(self.graph, mesh, name, self.at(family, first), slices, self.note)
        if name in self.listed or sparse:
            present = {t: relation for t, relation in slices.items() if relation is not None}
            if not present or (not mesh.interior and first not in family and not self._has_rate(latest)):
                return by_points.read(self.graph, mesh, name, self.at(family, first), slices, self.note)
            return by_points.masked(self.graph, mesh, self._by_rule(name, family, probed, present, complete), slices)
        return self._by_rule(name, family, probed, slices, complete)

    def _has_rate(self, relation: Relation | None) -> bool:
        names = set() if relation is None else set(self.graph.names_in([relation.node]))
        return len(names) > 1 and not names.isdisjoint(self._inventory.rates)

    def _check_not_previous(self, member: ComponentData) -> None:
        """With only two points, the one before the last could pass for the initial value."""
        for name, when in self._inventory.places_in(member):
            if when == self._points[0] and self.known(name) not in self.graph.constants:
                outside = {*self._roles.inputs, *self._roles.disturbances}
                raise OtherTime(
                    f"it uses '{name}' at another time than its own. If it is a lag, {lag_remedy(name, '...', outside)}"
                )

    def _speaks(self, name: str, probed: Probed, slices: Mapping[float, Relation | None], complete: bool) -> bool:
        """Whether the rule knows the times between the points. If not, the points must tell all."""
        inside = {relation for time, relation in slices.items() if time != self._points[-1]}
        varies = len(inside | {slices.get(self._points[-1])} - {None}) > 1
        if (error := probed.error) is not None:
            if isinstance(error, Unreadable | ModelError) and not complete:
                raise error
            tabular = isinstance(error, LookupError) and bool(self.mesh.interior)
            if not (complete or tabular or name in self.listed):
                raise Unreadable(
                    f"its rule fails between the model's time points ({error!r}). If it reads a table, discretize the "
                    "model first. If it has a lag, leave that out, and give System delays="
                ) from error
            if not (tabular or varies or from_library(probed.rule.function) or name in self.listed):
                _warn_of(name)
            return False
        if probed.singling is None or (complete and not varies):
            return True
        if complete or (varies and probed.singling is not TimeSelection.INSTANT):
            return False
        if probed.singling is not TimeSelection.MEMBER:
            raise Unreadable(
                f"its rule {probed.singling.value}, which says nothing of the times between the model's points. "
                "Discretize the model first, or compare time with < and >"
            )
        warnings.warn(
            f"The rule of '{name}' {probed.singling.value}. Only the model's own time points count.", stacklevel=2
        )
        return True

    def _by_rule(
        self, name: str, family: Family, probed: Probed, slices: Mapping[float, Relation | None], complete: bool
    ) -> Relation | None:
        last = self._points[-1]
        at_end = slices.get(last)
        found = {relation for time, relation in slices.items() if time != last}
        if not complete:
            found.add(probed.relation)
        if found == {None} and at_end is not None and not probed.timed:
            raise by_points.only_at_the_end()
        found = found or {at_end}
        differs = len(found) > 1 or (at_end is not None and at_end not in found)
        if not (differs or probed.timed):
            return found.pop()
        try:
            return self.rules.with_clock(name, family, probed, slices)
        except Unreadable as reason:
            if isinstance(reason, OtherTime):
                raise
            if found == {None} and at_end is not None:
                raise by_points.only_at_the_end() from None
            if differs or not complete:
                raise Unreadable(f"it changes with time, and {reason}. {_AS_TABLE}") from reason.__cause__
        _warn_of(name)
        return found.pop()

    def expression(self, name: str) -> int:
        """The node of a named Expression."""
        if name not in self._expressions:
            family = self._inventory.expressions[name]
            try:
                relation = self.at(family, None) if None in family else self.typical(name, family)
                if relation is None:
                    raise Unreadable("it exists only at the first time point")
                if None in family and self.time_indexed(relation.node):
                    raise Unreadable("it has no time index, but uses variables at the first time point")
                self._expressions[name] = relation.node
            except (Unreadable, ModelError) as reason:
                kind = OtherTime if isinstance(reason, OtherTime) else Unreadable
                self._expressions[name] = kind(f"in the Expression '{name}', {str(reason).rstrip('.')}")
        result = self._expressions[name]
        if isinstance(result, Unreadable):
            raise result
        return result

    def typical_expression(self, data: ComponentData) -> int | None:
        name, when = self._inventory.place.get(id(data), ("", None))
        return self.expression(name) if when == self._points[-1] else None

    def time_indexed(self, node: int) -> bool:
        return any(name == CLOCK or None not in self._inventory.variables[name] for name in self.graph.names_in([node]))


def _warn_of(name: str) -> None:
    warnings.warn(
        f"The rule of '{name}' computes with time in a way that cannot be read. It is the same at all of the model's "
        "time points, and is taken to stay so between and beyond them.",
        stacklevel=2,
    )


def _relation(translator: Translator, data: ComponentData) -> Relation:
    if data.ctype is pyo.Constraint:
        return Relation(*translator.relation(data.expr))
    return Relation(translator(data.expr))
