"""Params and fixed Vars: constants, or functions of time."""

import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.internals import function_of, rule_of, stored
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.model.components.names import as_tuple, time_position
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.between_points import Context, Rereader
from pyomo_nmpc.model.explicit_time.interior_time import Lookup
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable
from pyomo_nmpc.model.tables.curves import Curve
from pyomo_nmpc.model.tables.mesh import Mesh

Table = dict[float, float]  # by time


def value_of(data: ComponentData) -> float | None:
    """The value of a Var or a mutable Param, if it has one."""
    if isinstance(data, pyo.Param) and not stored(data) and isinstance(data.default(), int | float):
        return float(data.default())  # asking a scalar Param would store its default in the model
    value = data.value if data.is_variable_type() else data(exception=False)
    return None if value is None else float(value)


class KnownValues:
    """A profile in a Suffix comes first, then the rule that has given the values, and then the values as a table."""

    def __init__(self, inventory: Inventory, mesh: Mesh, rules: Rereader, context: Context) -> None:
        self._inventory = inventory
        self._mesh = mesh
        self._rules = rules
        self._context = context
        self._graph = context.graph
        self._time_name = inventory.time.name
        self._states = {*inventory.rates.values(), *inventory.accelerations.values()}
        self._states |= {rate for rate, state in inventory.rates.items() if state in inventory.accelerations.values()}
        self._profiles = _profiles(inventory)
        self._spelt = {point: point for point in inventory.time}  # a rule may need a whole number as such
        self._courses: dict[tuple[Any, ...], int] = {}

    def held(self, name: str) -> int | None:
        """The node of a Param, or of a Var that is fixed for all time or has a profile; None for a variable."""
        family = self._inventory.variables[name]
        first = self._mesh.points[0]
        last = self._mesh.points[-1]
        fixed = {t: data for t, data in family.items() if data.is_fixed()}
        if not self._has_profile(name):
            if not fixed or (set(fixed) == {first} and len(family) > 1):
                return None
            # What was fixed before discretization is free at the new points.
            at_both_ends = name not in self._states and first in fixed and last in fixed
            free = (
                set(family) - set(fixed) - ({first, last} if len(fixed) > 1 and name not in self._states else {first})
            )
            if (name in self._states and set(fixed) == {last}) or (free and not at_both_ends):
                remedy = (
                    "Free it there; to end a horizon at a value, give the Controller Bound(..., at_end=True)."
                    if name in self._states
                    else "Fix it everywhere, fix only its first point, or declare it as an input or a disturbance."
                )
                raise ModelError(
                    f"'{name}' is fixed at time {max(t or 0 for t in fixed):g} but not at all times. {remedy}"
                )
        return self._of_members(name, fixed, declared=False)

    def schedule(self, name: str, *, is_input: bool) -> int | None:
        """What the model says of a declared variable over time, unless that is one value.

        The values of a free input are only guesses. So are a free disturbance's, if only the first differs.
        """
        family = self._inventory.variables[name]
        later = [data for t, data in family.items() if t is not None and t != self._mesh.points[0]]
        if not self._has_profile(name) and not (later and all(data.is_fixed() for data in later)):
            fixed = {t: data for t, data in family.items() if data.is_fixed()}
            if {self._mesh.points[0], self._mesh.points[-1]} <= fixed.keys():
                family = fixed
            elif is_input or not later or (len({*map(value_of, later)} - {None}) < 2 and not self._functions(later[0])):
                return None
        if not self._has_profile(name) and all(value_of(data) is None for data in family.values()):
            return None
        node = self._of_members(name, family, declared=True)
        return None if self._graph.constants.get(node) == self._context.value(name) else node

    def course(self, lookup: Lookup) -> int:
        """Of a Param's member that a rule has asked for."""
        parameter = lookup.component
        values = {}
        if (key := (id(parameter), lookup.before, lookup.after)) not in self._courses:
            for index, member in stored(parameter).items():
                time = as_tuple(index)[len(lookup.before)]
                if isinstance(time, numbers.Real) and as_tuple(index) == lookup.at(time):
                    values[float(time)] = member(exception=False) if parameter.mutable else member
            if isinstance(default := parameter.default(), numbers.Real):
                values = dict.fromkeys(self._mesh.points, default) | values
            numeric = {t: float(value) for t, value in values.items() if isinstance(value, numbers.Real)}
            if any(value is not None and t not in numeric for t, value in values.items()):
                if len(set(map(repr, values.values()))) > 1:
                    raise Unreadable(f"the Param '{parameter.name}' changes with time, and holds no numbers")
                return self._graph.constant(0.0)
            self._courses[key] = self._node(lookup.name, lookup, numeric, declared=False)
        return self._courses[key]

    def _lookup(self, name: str) -> Lookup | None:
        return Lookup.of(next(iter(self._inventory.variables[name].values())), self._time_name)

    def profile(self, lookup: Lookup | None) -> tuple[str, Table] | None:
        keys = [] if lookup is None else [(id(lookup.component), *lookup[1:]), (id(lookup.component),)]
        return next((self._profiles[key] for key in keys if key in self._profiles), None)

    def _has_profile(self, name: str) -> bool:
        return bool(self._profiles) and self.profile(self._lookup(name)) is not None

    def _of_members(self, name: str, members: Mapping[Any, ComponentData], *, declared: bool) -> int:
        values = {t: value for t, data in members.items() if (value := value_of(data)) is not None}
        if None in values:
            return self._graph.constant(values[None])
        return self._node(name, self._lookup(name), values, declared=declared)

    def _functions(self, item: Any) -> list[Callable[..., Any]]:
        """Those that may have given a component's values."""
        component = item.parent_component()
        default = component.default() if isinstance(component, pyo.Param) else None
        found = function_of(rule_of(component)), function_of(default) or default
        return [function for function in found if callable(function) and function is not pyo.Param.NoValue]

    def _node(self, name: str, lookup: Lookup | None, values: Table, *, declared: bool) -> int:
        mesh = self._mesh
        if (profile := self.profile(lookup)) is not None:
            suffix, steps = profile
            times = sorted(steps)
            before = steps[times[0]] if times[0] <= mesh.points[0] else values.get(mesh.points[0])
            if before is None:
                raise ModelError(
                    f"The profile of '{name}' in '{suffix}' starts at {times[0]:g}. Start it at {mesh.points[0]:g}."
                )
            self._context.note(f"'{name}' follows its profile in the Suffix '{suffix}'.")
            return self._at_clock(Curve.of_steps(times, [before, *(steps[t] for t in times)]))
        for function in self._functions(lookup.component) if lookup is not None else []:
            assert lookup is not None
            if (
                sampled := _values_of(function, lookup, [*values, *mesh.points], self._spelt)
            ) is not None and values.items() <= sampled.items():
                if (node := self._traced(name, lookup, function, sampled, declared=declared)) is not None:
                    return node
                values = sampled
                break
        return self._table(name, lookup, values)

    def _traced(
        self, name: str, lookup: Lookup, function: Callable[..., Any], values: Table, *, declared: bool
    ) -> int | None:
        """None if the values must serve as a table."""
        graph = self._graph
        varies = len(set(values.values())) > 1
        try:
            relation = self._rules.formula(lookup, function, lambda result: Relation(self._rules.translator(result)))
        except Unreadable as reason:
            tabular = isinstance(reason.__cause__, LookupError)
            if not (tabular or declared or self._inventory.discretized):
                raise ModelError(
                    f"The values of '{name}' change with time, and {reason}. Build it after discretizing the model, "
                    "which makes it a table; or declare it in disturbances=, and give it a schedule."
                ) from reason.__cause__
            seen = (varies or tabular) if self._inventory.discretized else tabular and (varies or self._mesh.interior)
            if not seen:
                warnings.warn(
                    f"The rule of '{name}' cannot be followed between the model's time points. Only its values at "
                    "those count.",
                    stacklevel=2,
                )
            return None
        assert relation is not None
        names = [other for other in graph.names_in([relation.node]) if other != CLOCK]
        return graph.substituted(relation.node, {other: graph.constant(self._context.value(other)) for other in names})

    def _table(self, name: str, lookup: Lookup | None, values: Table) -> int:
        mesh = self._mesh
        if not values:
            raise ModelError(f"'{name}' is fixed but has no value. Give it one, or declare it as an input.")
        if len(set(values.values())) == 1:
            return self._graph.constant(next(iter(values.values())))
        if wrong := [t for t, value in values.items() if not math.isfinite(value)]:
            raise ModelError(f"'{name}' is {values[wrong[0]]} at time {wrong[0]:g}. Give it a finite value there.")
        later = {value for t, value in values.items() if t != mesh.points[0]}
        if len(later) == 1 and mesh.ignores_first(values):
            return self._graph.constant(later.pop())
        if lookup is not None and isinstance(lookup.component, pyo.Param):
            self._check_default(name, lookup.component.default(), values)
        self._context.note(f"'{name}' is a table over time: {mesh.reading(values)}, and the last stays.")
        return self._at_clock(mesh.table(values))

    def _check_default(self, name: str, default: object, values: Table) -> None:
        """A table that was given before discretization has the Param's default at all of the new points."""
        mesh = self._mesh
        stated = [t for t, value in values.items() if value != default]
        places = [i for i, t in enumerate(mesh.points) if t in stated]
        isolated = self._inventory.discretized and all(b - a > 1 for a, b in itertools.pairwise(places))
        at_ends = (
            set(stated) <= set(mesh.ends)
            if len(mesh.ends) < len(mesh.points)
            else {mesh.points[0], mesh.points[-1]} <= set(stated)
        )
        if isinstance(default, numbers.Real) and isolated and at_ends:
            raise ModelError(
                f"'{name}' has values that change with time only at single points, such as {stated[-1]:g}, and its "
                "default between them. Give it a value at each point after discretizing, or leave out the default."
            )

    def _at_clock(self, curve: Curve) -> int:
        if curve.is_stepwise and not curve.jumps:
            return self._graph.constant(curve.coefficients.item(0))
        return self._graph.apply(curve, self._graph.symbol(CLOCK))


def _values_of(
    function: Callable[..., Any], lookup: Lookup, times: list[float], spelt: Mapping[float, float]
) -> Table | None:
    """At those of the times that it knows."""
    found = {}
    for time in dict.fromkeys(times):
        try:
            found[time] = float(pyo.value(function(lookup.component.parent_block(), *lookup.at(spelt.get(time, time)))))
        except LookupError:
            continue
        except Exception:  # it is no function of the index
            return None
    return found


def _profiles(inventory: Inventory) -> dict[tuple[Any, ...], tuple[str, Table]]:
    """Those that Suffixes hold for pyomo.dae's simulator, with the name of each Suffix; by component or by member."""
    found: dict[tuple[Any, ...], tuple[str, Table]] = {}
    for suffix in inventory.suffixes:
        for key, name, profile in _profiles_in(suffix, inventory.time.name) if suffix.active else ():
            if not profile or not all(
                isinstance(x, numbers.Real) and math.isfinite(x) for pair in profile.items() for x in pair
            ):
                raise ModelError(f"The profile of '{name}' in '{suffix.name}' must take times to finite numbers.")
            steps = {float(time): float(value) for time, value in profile.items()}
            if (other := found.setdefault(key, (suffix.name, steps)))[1] != steps:
                raise ModelError(
                    f"'{name}' has a profile in '{other[0]}' and another in '{suffix.name}'. Deactivate one."
                )
    return found


def _profiles_in(suffix: pyo.Suffix, time_name: str) -> Iterator[tuple[tuple[Any, ...], str, dict[Any, Any]]]:
    for item, profile in suffix.items():
        component = item.parent_component()
        if (
            isinstance(profile, Mapping | pd.Series)
            and isinstance(component, pyo.Var | pyo.Param)
            and time_position(component, time_name) is not None
        ):
            member = None if item is component else Lookup.of(item, time_name)
            yield (id(component), *(member[1:] if member else ())), component.name, dict(profile.items())
