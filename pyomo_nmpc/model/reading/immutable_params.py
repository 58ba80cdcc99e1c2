"""Immutable Params that are declared. Pyomo has put their values into the equations, so the rules are run again."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.components.internals import bounds_rule_of, function_of, make_mutable, rule_of
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import Translator, Unreadable


def immutable_among(model: BlockData, keys: Iterable[object]) -> list[pyo.Param]:
    found = {}
    for key in keys:
        if isinstance(key, str):
            with contextlib.suppress(Exception):  # a wrong name gets its own error later
                key = model.model().find_component(key[: key.rindex("[")] if key.endswith("]") else key)
        if isinstance(key, pyo.Param) and not key.mutable:
            found[id(key)] = key
    return list(found.values())


@contextlib.contextmanager
def made_mutable(parameters: list[pyo.Param]) -> Iterator[None]:
    """Afterwards they are as they were."""
    with contextlib.ExitStack() as restore:
        for parameter in parameters:
            restore.callback(make_mutable(parameter))
        yield


@contextlib.contextmanager
def rebuilt(inventory: Inventory, parameters: list[pyo.Param]) -> Iterator[None]:
    """Let the Constraints and Expressions have the Params, which are mutable by now, in the place of their values."""
    with contextlib.ExitStack() as restore:
        if parameters:
            for data, expression in _Recovery(inventory, parameters).expressions():
                restore.callback(data.set_value, data.expr)
                data.set_value(expression)
        yield


class _Recovery:
    """Each rule runs twice, the second time with other values. What then changes has taken a value as a number."""

    def __init__(self, inventory: Inventory, parameters: list[pyo.Param]) -> None:
        self._inventory = inventory
        self._names = listing(f"'{parameter.name}'" for parameter in parameters)
        self._parameters = parameters
        self._graph = Graph()
        self._members = {id(member): member for parameter in parameters for member in parameter.values()}

    def _refusal(self, why: str) -> ModelError:
        return ModelError(
            f"{self._names} is an immutable Param, so Pyomo has put its value into the equations as a plain number, "
            f"and {why}. Build it with mutable=True, and use the Param itself wherever its value counts."
        )

    def expressions(self) -> list[tuple[ComponentData, Any]]:
        inventory = self._inventory
        families = itertools.chain(inventory.constraints.items(), inventory.expressions.items())
        members = [data for name, family in families if name not in inventory.piecewise for data in family.values()]
        built = [_run(data) for data in members]
        given = self._given()
        nodes = [self._node(data, result) for data, result in zip(members, built, strict=True)]
        with self._other_values():
            if changed := [name for name, value in self._given().items() if value != given[name]]:
                raise self._refusal(f"'{changed[0]}' was computed from it")
            for data, node in zip(members, nodes, strict=True):
                if node is not None and self._node(data, _run(data)) != node:
                    raise self._refusal(f"the rule of '{data.name}' takes its value")
        found = []
        for data, result, node in zip(members, built, nodes, strict=True):
            if node is None:
                self._check_without_rule(data)
            elif self._uses(result):
                self._check_same(data, result)
                found.append((data, result))
        users = {id(member.parent_component()) for _, result in found for member in _parameters_in(result)}
        if any(id(parameter) not in users for parameter in self._parameters):
            raise self._refusal("no rule uses the Param itself")
        places = listing(dict.fromkeys(data.parent_component().name for data, _ in found))
        warnings.warn(
            f"The immutable Param {self._names} was recovered from the rules of {places}. Any number that was computed "
            "from it outside of a rule does not follow it. Build it with mutable=True to be sure.",
            stacklevel=8,
        )
        return found

    @contextlib.contextmanager
    def _other_values(self) -> Iterator[None]:
        with contextlib.ExitStack() as restore:
            for member in self._members.values():
                restore.callback(setattr, member, "_value", value := member())
                setattr(member, "_value", 1.37 * value + 0.11)  # noqa: B010  (its domain need not allow this)
            yield

    def _given(self) -> dict[str, str]:
        """What the rules of other Params, of fixed values and of bounds give."""
        found: dict[str, str] = {}
        for component in self._parameters[0].model().component_objects((pyo.Param, pyo.Var)):
            if any(component is parameter for parameter in self._parameters):
                continue
            fixed = component.ctype is pyo.Param or any(data.fixed for data in component.values())
            for rule in (bounds_rule_of(component), rule_of(component) if fixed else None):
                if function_of(rule) is not None:
                    results = [_numbers(rule, component.parent_block(), index) for index in component.index_set()]
                    found[component.name] = found.get(component.name, "") + repr(results)
        return found

    def _node(self, data: ComponentData, result: object) -> Any:
        """None if there is no result to read."""
        graph = self._graph

        def leaf(item: ComponentData) -> int:
            return graph.symbol(str(id(item)))

        translator = Translator(graph, leaf, leaf)
        try:
            return (
                None
                if result is None
                else translator.relation(result)
                if data.ctype is pyo.Constraint
                else translator(result)
            )
        except Unreadable:
            return None

    def _uses(self, result: object) -> bool:
        return any(id(member) in self._members for member in _parameters_in(result))

    def _check_same(self, data: ComponentData, result: object) -> None:
        parts = result if isinstance(result, tuple) else [result]
        if {id(v) for part in parts for v in identify_variables(part)} < {id(v) for v in identify_variables(data.expr)}:
            raise self._refusal(f"'{data.name}' is no longer what its rule gives")

    def _check_without_rule(self, data: ComponentData) -> None:
        """Only an initial condition whose numbers are others can be trusted not to hide it."""
        times = {time for _, time in self._inventory.places_in(data)}
        initial = data.ctype is pyo.Constraint and times == {self._inventory.points[0]}
        if initial and (node := self._node(data, data.expr)) is not None:
            numbers = [self._graph.constants[i] for i in self._graph.below([node[0]]) if i in self._graph.constants]
            values = [
                abs(member())
                for member in self._members.values()
                if member() and self._inventory.locate(member)[1] is None
            ]
            if not any(math.isclose(abs(number), value) for number in (*numbers, *node[1:]) for value in values):
                return
        raise self._refusal(f"'{data.name}' has no rule that would show whether it is there")


def _run(data: ComponentData) -> Any:
    """What the rule of a Constraint or an Expression gives for this member; None if there is none that runs."""
    component = data.parent_component()
    rule = rule_of(component)
    if (function := function_of(rule)) is None:
        return None
    try:
        if not isinstance(component, pyo.ConstraintList):
            return rule(component.parent_block(), data.index())
        yielded = [item for item in function(component.parent_block()) if item is not component.End]
        return yielded[list(component).index(data.index())] if len(yielded) == len(component) else None
    except Exception:  # the user's code
        return None


def _parameters_in(result: object) -> list[ComponentData]:
    parts = result if isinstance(result, tuple) else [result]
    return [member for part in parts for member in identify_mutable_parameters(part)]


def _numbers(rule: Any, block: BlockData, index: object) -> Any:
    try:
        result = rule(block, index)
        return [pyo.value(part, exception=False) for part in (result if isinstance(result, tuple | list) else [result])]
    except Exception as error:  # the user's code
        return type(error).__name__
