"""Call a rule at a time between the model's points, without touching the model.

An undiscretized model has its equations at two points only, and both may be special. Its rules still
know the typical equation. They get a number that is an interior time to them, but that Pyomo's
containers take for an existing point.
"""

import dis
import enum
import numbers
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.base.component import ComponentData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.set import FiniteSetData
from pyomo.dae import ContinuousSet

from pyomo_nmpc.model.components.names import as_tuple, segment, time_position
from pyomo_nmpc.model.explicit_time.symbolic_time import is_pyomos

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")


class TimeSelection(enum.Enum):
    """How a rule picks out some of the time points. The times between those are then unknown to it."""

    KEY = "looks time up in a dict"
    MEMBER = "asks whether time is in a set"
    INSTANT = "tests time for equality with a number"


def _builds_an_expression(frame: FrameType) -> bool:
    """There time must be the number that it is: as the last point, it could be dropped as a factor 1 or a term 0."""
    return bool(frame.f_globals.get("__name__", "").startswith("pyomo.core.expr."))


def _takes_a_member(frame: FrameType) -> bool:
    return frame.f_code is IndexedComponent.__getitem__.__code__


class ProbeTime(float):
    """Records whether a rule computes with time, what it looks up by it, and whether it asks for a neighbour."""

    __array_priority__ = 1000  # a time point from NumPy then leaves the comparison to this class

    def __new__(cls, points: list[float], time: float | None = None) -> ProbeTime:
        # The fraction is irrational, so that no periodic function has its end values there.
        return super().__new__(cls, points[0] + 0.6180339887498949 * (points[1] - points[0]) if time is None else time)

    def __init__(self, points: list[float], time: float | None = None) -> None:
        self.first = points[0]
        self.anchor = points[-1]
        self.used = self.counted = False
        self.singling: TimeSelection | None = None
        self.searched = False  # whether Pyomo has done more with it than to take a member by its index
        self._members: dict[tuple[int, str], tuple[IndexedComponent, Any]] = {}

    def __hash__(self) -> int:
        caller = sys._getframe(1)
        owner = caller.f_locals.get("self")
        if _builds_an_expression(caller):
            return float.__hash__(self)
        self.searched |= is_pyomos(caller) and not _takes_a_member(caller)
        if not is_pyomos(caller):
            asks = dis.opname[caller.f_code.co_code[caller.f_lasti]] == "CONTAINS_OP"
            self.singling = self.singling or (TimeSelection.MEMBER if asks else TimeSelection.KEY)
        elif (isinstance(owner, pyo.Param) and "index" in caller.f_locals) or _takes_a_member(caller):
            self._members[id(owner), repr(caller.f_locals["index"])] = (owner, caller.f_locals["index"])
        elif isinstance(owner, ContinuousSet):
            self.counted |= caller.f_code.co_name == "ord"
        elif isinstance(owner, FiniteSetData) and caller.f_code.co_name == "get":
            self.singling = self.singling or TimeSelection.MEMBER
        return hash(self.anchor)

    def __eq__(self, other: object) -> bool:
        if _builds_an_expression(caller := sys._getframe(1)):
            return float.__eq__(self, other) is True
        if is_pyomos(caller):
            self.searched |= not _takes_a_member(caller)
            return other is self or bool(other == self.anchor)
        if isinstance(other, numbers.Real) and other is not self and other not in (self.first, self.anchor):
            self.singling = self.singling or TimeSelection.INSTANT
        return NotImplemented if isinstance(other, pyo.NumericValue) else float.__eq__(self, other) is True

    def __ne__(self, other: object) -> bool:
        return self.__eq__(other) is not True

    def lookups(self, kind: type = pyo.Param) -> Iterator[Lookup]:
        """The members of such components that were asked for by this time."""
        for component, index in list(self._members.values()):
            index = as_tuple(index)
            position = next((i for i, item in enumerate(index) if item is self), None)
            if position is not None and isinstance(component, kind):
                yield Lookup(component, index[:position], index[position + 1 :])


RegisterNumericType(ProbeTime)  # or Pyomo warns when it meets one


def _recording(name: str, ordering: bool) -> Callable[..., Any]:
    def method(self: ProbeTime, other: object) -> Any:
        # "t > first" only sets the first point apart; any other use makes the rule depend on time.
        self.used |= not (ordering and isinstance(other, numbers.Real) and other == self.first)
        return getattr(float, name)(self, other.item() if isinstance(other, np.generic) else other)

    return method


for _name in ("lt", "le", "gt", "ge"):
    setattr(ProbeTime, f"__{_name}__", _recording(f"__{_name}__", ordering=True))
for _name in (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC)):
    setattr(ProbeTime, f"__{_name}__", _recording(f"__{_name}__", ordering=False))


class Lookup(NamedTuple):
    """A member of a time-indexed component, at all times."""

    component: Any
    before: tuple[Any, ...]  # the indices before time
    after: tuple[Any, ...]

    @classmethod
    def of(cls, data: ComponentData, time_name: str) -> Lookup | None:
        index = as_tuple(data.index())
        position = time_position(data.parent_component(), time_name)
        return None if position is None else cls(data.parent_component(), index[:position], index[position + 1 :])

    def at(self, time: Any) -> tuple[Any, ...]:
        return (*self.before, time, *self.after)

    def key(self, time: float) -> Any:
        return self.at(time) if self.before or self.after else time

    @property
    def name(self) -> str:
        """Without the time index."""
        return segment(self.component.getname(), (*self.before, *self.after))
