"""Call a rule at a time between the model's points, without touching the model.

An undiscretized model has its equations at two points only, and both may be special. Its rules still
know the typical equation. They get a number that is an interior time to them, but that Pyomo's
containers take for an existing point.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")


class ProbeTime(float):
    """Records whether a rule computes with time, and which Params it looks up."""

    def __new__(cls, points: list[float]) -> "ProbeTime":
        # The fraction is irrational, so that no periodic function has its end values there.
        return super().__new__(cls, points[0] + 0.6180339887498949 * (points[1] - points[0]))

    def __init__(self, points: list[float]) -> None:
        self.first, self.anchor = points[0], points[-1]
        self.used = False
        self.parameters: dict[tuple[int, str], tuple[pyo.Param, Any]] = {}

    def __hash__(self) -> int:
        caller = sys._getframe(1).f_locals
        if isinstance(caller.get("self"), pyo.Param) and "index" in caller:
            self.parameters[id(caller["self"]), repr(caller["index"])] = (caller["self"], caller["index"])
        return hash(self.anchor)

    def __eq__(self, other: object) -> bool:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("pyomo."):
            return other is self or other == self.anchor
        return NotImplemented if isinstance(other, pyo.NumericValue) else float.__eq__(self, other) is True


RegisterNumericType(ProbeTime)  # or Pyomo warns when it meets one


def _recording(name: str, ordering: bool) -> Callable[..., Any]:
    def method(self: ProbeTime, other: Any) -> Any:
        # "t > first" only sets the first point apart; any other use makes the rule depend on time.
        self.used |= not (ordering and isinstance(other, int | float) and other == self.first)
        return getattr(float, name)(self, other)

    return method


for _name in ("lt", "le", "gt", "ge"):
    setattr(ProbeTime, f"__{_name}__", _recording(f"__{_name}__", ordering=True))
for _name in (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC)):
    setattr(ProbeTime, f"__{_name}__", _recording(f"__{_name}__", ordering=False))


class Lookup(NamedTuple):
    """A member of a time-indexed Param, and the function that gives its values, if one does."""

    parameter: pyo.Param
    before: tuple[Any, ...]  # the indices before time
    after: tuple[Any, ...]
    function: Callable[..., Any] | None = None

    def at(self, time: Any) -> tuple[Any, ...]:
        return (*self.before, time, *self.after)

    def key(self, time: float) -> Any:
        return self.at(time) if self.before or self.after else time


def varying_parameters(probe: ProbeTime, points: list[float]) -> Iterator[Lookup]:
    """The Params that the rule has looked up, and whose values are not the same at all times."""
    for parameter, index in list(probe.parameters.values()):
        index = index if isinstance(index, tuple) else (index,)
        position = next((i for i, item in enumerate(index) if item is probe), None)
        if position is None:
            continue
        lookup, block = Lookup(parameter, index[:position], index[position + 1 :]), parameter.parent_block()
        stored = {t: parameter._data[lookup.key(t)] for t in points if lookup.key(t) in parameter._data}
        values = {t: pyo.value(item, exception=False) if parameter.mutable else item for t, item in stored.items()}
        values = {t: value for t, value in values.items() if value is not None}
        default = None if parameter.default() is pyo.Param.NoValue else parameter.default()
        functions = (getattr(parameter._rule, "_fcn", None), getattr(default, "_fcn", default))
        for function in filter(callable, functions):
            fresh = ProbeTime(points)
            try:
                inside = pyo.value(function(block, *lookup.at(fresh)))
                own = {t: pyo.value(function(block, *lookup.at(t))) for t in points}
            except (LookupError, TypeError):
                continue  # a table of the model's own points
            if values.items() <= own.items() and (fresh.used or {inside} != set(own.values())):
                yield lookup._replace(function=function)
                break
        else:
            unset = [default] if len(values) < len(points) and not callable(default) and default is not None else []
            if not parameter.mutable and len({*values.values(), *unset}) > 1:
                yield lookup
