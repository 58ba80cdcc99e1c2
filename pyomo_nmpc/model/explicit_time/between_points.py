"""What a family's rule says between the model's time points."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.explicit_time.branch_tracing import agrees, over_all_paths, parameters_at
from pyomo_nmpc.model.explicit_time.interior_time import Lookup, ProbeTime, varying_parameters
from pyomo_nmpc.model.explicit_time.rule_calls import Rule
from pyomo_nmpc.model.explicit_time.symbolic_time import Path, SymbolicTime, from_library, rebound
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import Relation, Translator, Unreadable

Leaf = Callable[[ComponentData], int]


class Probed(NamedTuple):
    rule: Rule
    relation: Relation | None  # at one interior time
    timed: bool  # whether the rule computes with time, or with a Param that does
    lookups: list[Lookup]


class Rereader:
    """`leaf(time)` translates variables, `named` gives the typical node of an Expression, `value` a variable's."""

    def __init__(
        self,
        graph: Graph,
        inventory: Inventory,
        declared: Collection[str],
        leaf: Callable[[float], Leaf],
        named: Callable[[ComponentData], int | None],
        value: Callable[[str], float],
    ) -> None:
        self._graph, self._inventory, self._declared = graph, inventory, declared
        self._points, self._time_name, self._value, self._leaf = inventory.points, inventory.time.name, value, leaf
        self._twins: dict[int, tuple[Any, Any]] = {}
        self._blocks: dict[int, tuple[Any, ProbeTime]] = {}
        self._computing: dict[int, bool] = {}
        self._rebound = functools.cache(rebound)
        self._translator = Translator(graph, self._through_twins(self._points[-1]), named)

    def _through_twins(self, time: float) -> Leaf:
        leaf = self._leaf(time)
        return lambda data: data.node if isinstance(data, SymbolicTime) else leaf(self._twins.get(id(data), [data])[0])

    def _read(self, translator: Translator, data: ComponentData, result: Any) -> Relation | None:
        if result is None:
            return None
        return Relation(*translator.relation(result)) if data.ctype is pyo.Constraint else Relation(translator(result))

    def probe(self, family: Family, own: Relation | None, *, strict: bool) -> Probed | None:
        """None if no rule speaks for the family, whose last member is `own`. Unless `strict`, also if it fails."""
        time, data = max(family.items())
        rule = Rule.of(data, self._time_name)
        if rule is None or time is None or (rule.owner is not data and time != self._points[-1]):
            return None
        try:
            if (found := self._blocks.get(id(rule.owner))) is None:
                probe = ProbeTime(self._points)
                found = rule.build(probe, self._twins), probe
                if rule.owner is not data:
                    self._blocks[id(rule.owner)] = found
            built, probe = found
            inside = self._read(self._translator, data, rule.pick(built))
        except Exception as error:  # the user's code, at a time that it may not expect
            if not strict:
                return None
            if isinstance(error, Unreadable | ModelError):
                raise
            raise Unreadable(f"its rule fails between the model's time points ({error!r})") from error
        if inside != own:
            plain = Translator(self._graph, self._through_twins(time))
            if self._read(plain, data, rule.pick(rule.build(time, self._twins))) != own:
                return None  # the rule no longer says what the component is
        lookups = [found for found in varying_parameters(probe, self._points) if not self._is_declared(found)]
        return Probed(rule, inside, probe.used or bool(lookups) or inside != own or self._computes(rule), lookups)

    def _computes(self, rule: Rule) -> bool:
        """Whether time goes into compiled code, such as `math.sin`, which a `ProbeTime` cannot notice."""
        if id(rule.owner) not in self._computing and not from_library(rule.function):
            path = Path(self._graph, self._points, [])
            try:
                rule.build(path.time, self._twins, self._rebound)
            except Exception as error:  # that alone is no sign of arithmetic, unless NumPy has refused the symbol
                path.computed |= "ufunc" in str(error)
            self._computing[id(rule.owner)] = path.computed
        return self._computing.get(id(rule.owner), False)

    def _is_declared(self, lookup: Lookup) -> bool:
        data = lookup.parameter._data.get(lookup.key(self._points[-1]))
        return self._inventory.place.get(id(data), [None])[0] in self._declared

    def with_clock(
        self, family: Family, probed: Probed | None, slices: dict[float, Relation | None]
    ) -> Relation | None:
        """The family as a function of the clock, checked against the `slices` that the model has."""
        try:
            if probed is None:
                raise Unreadable("no rule says how")
            general = self._trace(max(family.items())[1], probed)
            for time, particular in slices.items():
                if particular is None and (general is None or time == self._points[-1]):
                    continue
                if (
                    general is None
                    or particular is None
                    or not agrees(self._graph, general, particular, time, self._value)
                ):
                    raise Unreadable(f"at time {time:g} it is not what its rule gives for a time in general")
        except Unreadable as reason:
            raise Unreadable(
                f"it changes with time, and {reason}. Make the part that varies a time-indexed Var or mutable Param, "
                "and declare that in disturbances="
            ) from reason.__cause__
        return general

    def _trace(self, data: ComponentData, probed: Probed) -> Relation | None:
        def read(time: SymbolicTime) -> Relation | None:
            try:
                with parameters_at(time, probed.lookups):
                    result = probed.rule.pick(probed.rule.build(time, self._twins, self._rebound))
            except (Unreadable, ModelError):
                raise
            except Exception as error:  # the user's code, given what it was not written for
                raise Unreadable(f"its rule cannot take time as a symbol ({error!r})") from error
            return self._read(self._translator, data, result)

        return over_all_paths(self._graph, self._points, read)
