"""The typical time slice of a model: what each family is at every time but the first."""

import warnings
from collections.abc import Callable, Collection

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.between_points import Rereader
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import Relation, Translator, Unreadable


def value_of(data: ComponentData) -> float | None:
    """The value of a Var or a mutable Param, if it has one."""
    if isinstance(data, pyo.Param) and not data._data and isinstance(data.default(), int | float):  # noqa: SLF001
        return float(data.default())  # asking a scalar Param would store its default in the model
    value = data.value if data.is_variable_type() else data(exception=False)
    return None if value is None else float(value)


class Slices:
    """Translates families. `declared` names stay symbols even where they are fixed."""

    def __init__(self, inventory: Inventory, declared: Collection[str]) -> None:
        self.graph = Graph()
        self._inventory, self._declared = inventory, declared
        self._points = inventory.points
        self._interior = self._points[1:-1]
        if inventory.time.get_discretization_info().get("scheme") == "LAGRANGE-LEGENDRE":
            ends = set(inventory.time.get_finite_elements())  # they have no derivatives
            self._interior = [t for t in self._interior if t not in ends]
        self._states = set(inventory.rates.values())
        self._translators: dict[float, Translator] = {}
        self._held: dict[str, float | None] = {}
        self._expressions: dict[str, int | Unreadable] = {}
        self._rules = Rereader(self.graph, inventory, declared, self._leaf, self._typical_expression, self._value)

    def held(self, name: str) -> float | None:
        """The value of a Param or of a Var that is fixed for all time; None for a variable."""
        if name not in self._held:
            self._held[name] = None if name in self._declared else self._held_value(name)
        return self._held[name]

    def _held_value(self, name: str) -> float | None:
        family = self._inventory.variables[name]
        fixed = {t: data for t, data in family.items() if data.is_fixed()}
        first, last = self._points[0], self._points[-1]
        if not fixed or (set(fixed) == {first} and len(family) > 1):
            return None
        # What was fixed before discretization is free at the new points.
        at_both_ends = name not in self._states and first in fixed and last in fixed
        terminal = name in self._states and set(fixed) == {last}
        if terminal or (set(family) - set(fixed) - {first} and not at_both_ends):
            raise ModelError(
                f"'{name}' is fixed at time {max(t or 0 for t in fixed):g} but not at all times. "
                "Fix it everywhere, fix only its first point, or declare it as an input or a disturbance."
            )
        if len(fixed) > 2 and len(fixed) == len(family):
            del fixed[first]  # it is not typical
        values = {value_of(data) for data in fixed.values()} - {None}
        if len(values) != 1:
            problem = "has values that change with time" if values else "is fixed but has no value"
            raise ModelError(f"'{name}' {problem}. Give it one value, or declare it in disturbances=.")
        return values.pop()

    def _leaf(self, time: float) -> Callable[[ComponentData], int]:
        def leaf(data: ComponentData) -> int:
            if id(data) not in self._inventory.place:
                raise Unreadable(f"it uses '{data.name}', which is not part of this model, or has been replaced")
            name, when = self._inventory.place[id(data)]
            if name in self._inventory.unreadable:
                raise Unreadable(f"'{name}' {self._inventory.unreadable[name]}")
            state = self._inventory.rates.get(name)
            value = self.held(name) if state is None else None if self.held(state) is None else 0.0
            if value is not None:
                return self.graph.constant(value)
            if when is not None and when != time:
                raise Unreadable(
                    f"it uses '{data.name}', at another time than its own or than the first. Equations must "
                    "be indexed by the time set and hold at one time: write a lag or an integral as a "
                    "state, and deactivate terminal conditions"
                )
            return self.graph.symbol(name)

        return leaf

    def translator(self, time: float) -> Translator:
        if time not in self._translators:
            self._translators[time] = Translator(self.graph, self._leaf(time))
        return self._translators[time]

    def at(self, family: Family, time: float | None) -> Relation | None:
        """A family at one point. What has no time index is read as of the first point."""
        if time not in family:
            return None
        return _relation(self.translator(self._points[0] if time is None else time), family[time])

    def typical(self, family: Family) -> Relation | None:
        """A time-indexed family after the first point; None if it exists only there."""
        first, last = self._points[0], self._points[-1]
        slices = {t: self.at(family, t) for t in (*self._interior, last)}
        at_end, found = slices[last], {slices[t] for t in self._interior}
        complete = self._inventory.discretized and bool(self._interior)
        probed = self._rules.probe(family, self.at(family, max(family, key=lambda t: t or 0.0)), strict=not complete)
        if probed is not None and not complete:
            found.add(probed.relation)
        if found == {None} and at_end is not None:
            raise Unreadable("it holds only at the last time point. Deactivate terminal conditions")
        if not found:
            return self._from_two_points(self.at(family, first), at_end)
        differs = len(found) > 1 or (at_end is not None and at_end not in found)
        if differs or (probed is not None and probed.timed and found != {None}):
            try:
                return self._rules.with_clock(family, probed, slices)
            except Unreadable:
                if differs or not complete:
                    raise
                name = self._inventory.locate(next(iter(family.values())))[0]
                warnings.warn(
                    f"The rule of '{name}' computes with time in a way that cannot be read. It is the same at all of "
                    "the model's time points, and is taken to stay so beyond them.",
                    stacklevel=2,
                )
        elif probed is not None and probed.timed and not complete:
            return self._rules.with_clock(family, probed, slices)
        return found.pop()

    def _from_two_points(self, at_start: Relation | None, at_end: Relation | None) -> Relation | None:
        if at_end is not None and at_start != at_end:
            raise Unreadable(
                "it differs between the model's only two time points, so its typical form is unknown. "
                "Discretize the model with three or more points"
            )
        return at_end

    def _value(self, name: str) -> float:
        return value_of(next(iter(self._inventory.variables[name].values()))) or 0.0

    def expression(self, name: str) -> int:
        """The node of a named Expression."""
        if name not in self._expressions:
            family = self._inventory.expressions[name]
            try:
                relation = self.at(family, None) if None in family else self.typical(family)
                if relation is None:
                    raise Unreadable("it exists only at the first time point")
                if None in family and self.time_indexed(relation.node):
                    raise Unreadable("it has no time index, but uses variables at the first time point")
                self._expressions[name] = relation.node
            except (Unreadable, ModelError) as reason:
                self._expressions[name] = Unreadable(f"in the Expression '{name}', {str(reason).rstrip('.')}")
        result = self._expressions[name]
        if isinstance(result, Unreadable):
            raise result
        return result

    def _typical_expression(self, data: ComponentData) -> int | None:
        name, when = self._inventory.place.get(id(data), ("", None))
        return self.expression(name) if when == self._points[-1] else None

    def time_indexed(self, node: int) -> bool:
        return any(name == CLOCK or None not in self._inventory.variables[name] for name in self.graph.names_in([node]))

    def bounds(self, name: str) -> tuple[int | None, int | None]:
        """The nodes of a variable's lower and upper bound."""
        family = self._inventory.variables[name]
        found = {}
        for time, data in family.items():
            if data.is_variable_type():
                translate = self.translator(self._points[0] if time is None else time)
                found[time] = tuple(None if b is None else translate(b) for b in (data.lower, data.upper))
        if not found:
            return None, None
        times = sorted(found, key=lambda t: t or 0.0)
        # Bounds set point by point before discretization are missing at the new points.
        typical = {found[t] for t in (times[1:] if len(times) > 2 else times)}
        if found[times[0]] == found[times[-1]] != (None, None):
            typical.discard((None, None))
        if len(typical) > 1:
            raise ModelError(f"The bounds of '{name}' change with time. Give it the same bounds at all times.")
        lower, upper = typical.pop()
        return lower, upper


def _relation(translator: Translator, data: ComponentData) -> Relation:
    if data.ctype is pyo.Constraint:
        return Relation(*translator.relation(data.expr))
    return Relation(translator(data.expr))
