"""Users' names and values, checked against a DAE."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.checks import number
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.model.components.history_names import split_past
from pyomo_nmpc.model.components.names import Names, locate
from pyomo_nmpc.model.dae import Dae, Inequality
from pyomo_nmpc.model.expressions.graph import Emitter, Graph
from pyomo_nmpc.model.expressions.translation import Translator, Unreadable
from pyomo_nmpc.model.findings import Remarks

type Key = Any  # a string, a Pyomo component or a slice of one
type ByName = Mapping[Key, Any] | pd.Series
type Values = ByName | Sequence[float] | Floats


def is_named(values: object) -> bool:
    return isinstance(values, Mapping | pd.Series | pd.DataFrame)


def keys(given: Any) -> list[Key]:
    """A list of keys, also from a single one."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if several and not type(given).__module__.startswith("pyomo.core") else [given]


class Vocabulary:
    """Turns what users write into the DAE's own names, or raises an error that says what is wrong."""

    def __init__(self, dae: Dae, names: Names, remarks: Remarks) -> None:
        self._dae = dae
        self.spellings = names
        self._remarks = remarks
        kinds: tuple[str, ...] = ("a derivative", "a state", "an algebraic variable", "a derivative")
        kinds += ("an input", "a disturbance", "a parameter", "the time")
        self._kind = {name: kind for kind, part in zip(kinds, dae.layout, strict=True) for name in dae.names[part]}
        self._kind |= dict.fromkeys(dae.outputs, "an Expression")

    def names(self, key: Key, what: str, among: Sequence[str] | None = None) -> tuple[str, ...]:
        """The variables or outputs that `key` stands for; `what` names the argument for messages."""
        try:
            found = self.spellings.expand(key)
        except ModelError as error:
            raise ModelError(f"In {what}: {error}") from None
        usable = tuple(name for name in found if name in self._kind)
        if not usable:
            raise ModelError(f"In {what}: '{found[0]}' {self._remarks.unusable[found[0]]}.")
        if among is not None:
            for name in usable:
                if name not in among:
                    raise ModelError(f"In {what}: '{name}' is {self._kind[name]}. Allowed here: {listing(among)}.")
        return usable

    def name(self, key: Key, what: str, among: Sequence[str] | None = None) -> str:
        found = self.names(key, what, among)
        if len(found) > 1:
            raise ModelError(f"In {what}: '{key}' stands for several variables ({listing(found)}). Give one.")
        return found[0]

    def mapping(self, values: Any, what: str, among: Sequence[str] | None = None) -> dict[str, Any]:
        """`values` by name. A member's own entry wins over that of its whole indexed component."""
        if values is None:
            return {}
        if not is_named(values):
            raise DataError(f"{what} must be a mapping or a Series by name, not a {type(values).__name__}.")
        groups: dict[str, Any] = {}
        singles: dict[str, Any] = {}
        for key, value in values.items():
            found = self.names(key, what, among)
            target = singles if len(found) == 1 else groups
            for name in found:
                if name in target:
                    raise DataError(f"In {what}: '{name}' is given twice.")
                target[name] = value
        return groups | singles

    def present(self, values: Any, what: str) -> dict[str, Any]:
        """Like `mapping`, for a state or a point. The history of dead times that may come with it is left out."""
        if not is_named(values):
            return self.mapping(values, what)
        parts = [(key, value, split_past(key)) for key, value in values.items()]
        past = [(history, value) for _, value, history in parts if history is not None and history[0] in self._kind]
        if not past:
            return self.mapping(values, what)
        rest = {key: value for key, value, history in parts if history is None or history[0] not in self._kind}
        return self.mapping(rest, what) | {name: value for (name, is_now), value in past if is_now}

    def ordered(self, values: Values | None, what: str, order: Sequence[str], *, extra: bool = False) -> dict[str, Any]:
        """Like `mapping`, also for an array in the given order. With `extra`, other variables may be there."""
        if values is None or is_named(values):
            return self.present(values, what) if extra else self.mapping(values, what, order)
        return dict(zip(order, array(values, what, order), strict=True))

    def numbers(
        self, values: Values | None, what: str, order: Sequence[str], *, extra: bool = False
    ) -> dict[str, float]:
        """Like `ordered`, for finite numbers."""
        found = self.ordered(values, what, order, extra=extra)
        return {name: number(value, f"In {what}: '{name}'") for name, value in found.items()}

    def assign(self, point: Floats, values: Values | None, what: str, part: slice, *, extra: bool = False) -> None:
        """Write values into `part` of a point; with `extra`, any variable may be given."""
        for name, value in self.numbers(values, what, self._dae.names[part], extra=extra).items():
            if name in self._dae.position:
                point[self._dae.position[name]] = value

    def inequalities(self, key: Key) -> tuple[str, ...]:
        """The model's inequality Constraints that `key` stands for."""
        try:
            return Names(self._dae.inequalities, {}, self.spellings.time_name).expand(key)
        except ModelError:
            known = listing(self._dae.inequalities)
            raise ModelError(f"'{key}' is not an active inequality of the model, which has: {known}.") from None

    def relation(
        self, comparison: object, what: str, symbol: Callable[[str], ca.SX] | None = None
    ) -> tuple[ca.SX, float, float]:
        """A Pyomo comparison, written at any one time point, as (expression, lower, upper).

        `symbol` gives what is to stand for each name, in the place of the DAE's own expression.
        """
        if isinstance(comparison, Inequality):  # from a checkpoint
            return comparison
        graph = Graph()
        times = set()

        def node(data: ComponentData) -> int | None:
            if getattr(data, "parent_block", lambda: None)() is None:
                return None
            name, time = locate(data, self.spellings.time_name)
            if name in self._remarks.constants:
                return graph.constant(self._remarks.constants[name])
            if data.is_named_expression_type() and name not in self._kind:
                return None
            times.add(time)
            return graph.symbol(self.name(name, what))

        def leaf(data: ComponentData) -> int:
            found = node(data)
            if found is None:
                raise Unreadable(f"it uses '{data.name}', which is not part of the model")
            return found

        try:
            body, lower, upper = Translator(graph, leaf, node).relation(comparison)
            if len(times - {None}) > 1:
                raise Unreadable("it uses several time points; write it at one, and it holds at all")
        except Unreadable as reason:
            raise ModelError(f"{what} cannot be read: {reason}.") from None
        return Emitter(graph, symbol or self._dae.expression)(body), lower, upper


def array(values: Any, what: str, order: Sequence[str]) -> Floats:
    """An array in the given order, as floats."""
    try:
        result = np.atleast_1d(np.asarray(values, dtype=float))
    except TypeError, ValueError:
        raise DataError(f"{what} must be a mapping, a Series or an array of numbers, not {values!r}.") from None
    if result.shape != (len(order),):
        size = f"{result.size} values" if result.ndim == 1 else f"the shape {result.shape}"
        raise DataError(f"{what} has {size}, but needs {len(order)} values: {listing(order)}.")
    return result
