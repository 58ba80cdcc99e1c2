"""Time as a symbol, for rules that were written for a number."""

import contextlib
import itertools
import math
import numbers
import sys
import traceback
import types
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.expressions.graph import Graph
from pyomo_nmpc.model.expressions.translation import FUNCTIONS, Unreadable

_LIBRARIES = ("pyomo", "numpy", "scipy", "pandas", "idaes")


class Path:
    """One way through a rule. Its comparisons of time get the given answers, and after those True."""

    def __init__(self, graph: Graph, points: list[float], answers: list[bool]) -> None:
        self.graph, self.points, self._answers = graph, points, answers
        self.conditions: dict[int, bool] = {}
        self.computed = False  # whether time was more than an index
        self.time = SymbolicTime(self, graph.symbol(CLOCK))

    def decide(self, condition: int) -> bool:
        asked = len(self.conditions)
        return self.conditions.setdefault(condition, self._answers[asked] if asked < len(self._answers) else True)


class SymbolicTime(NumericValue):
    """A function of time alone. Pyomo takes it for a Param, and its containers take time for the last point."""

    __slots__ = ("node", "path")

    def __init__(self, path: Path, node: int) -> None:
        self.path, self.node = path, node

    def is_parameter_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def is_fixed(self) -> bool:
        return True

    def is_constant(self) -> bool:
        return _in_a_slice()

    def __call__(self, exception: bool = True) -> float:
        if self is self.path.time and _in_a_slice():
            return self.path.points[-1]
        self.path.computed = True
        raise Unreadable("its rule needs time as a plain number")

    __float__ = __int__ = __call__

    def __bool__(self) -> bool:
        return self is self.path.time or self.path.decide(self.apply(ca.OP_NE, self, 0).node)

    def __hash__(self) -> int:
        return hash(self.path.points[-1])

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, numbers.Real):
            return other is self if isinstance(other, SymbolicTime | str | None) else super().__eq__(other)
        in_pyomo = sys._getframe(1).f_globals.get("__name__", "").startswith("pyomo.")
        return in_pyomo and self is self.path.time and other == self.path.points[-1]

    def __ne__(self, other: object) -> bool:
        return other is not self

    def apply(self, operation: int, *operands: Any) -> "SymbolicTime":
        graph, self.path.computed = self.path.graph, True
        nodes = [item.node if isinstance(item, SymbolicTime) else graph.constant(float(item)) for item in operands]
        return SymbolicTime(self.path, graph.apply(operation, *nodes))

    def __neg__(self) -> "SymbolicTime":
        return self.apply(ca.OP_NEG, self)

    def __abs__(self) -> "SymbolicTime":
        return self.apply(ca.OP_FABS, self)

    def __floordiv__(self, other: Any) -> "SymbolicTime":
        return self.apply(ca.OP_FLOOR, self / other)

    def __mod__(self, other: Any) -> "SymbolicTime":
        return self - other * (self // other)


def _in_a_slice() -> bool:
    """Whether Pyomo is working out an index such as x[t, :], for which it wants a constant."""
    callers = itertools.islice(traceback.walk_stack(sys._getframe(2)), 6)
    return any(frame.f_code.co_name == "_processUnhashableIndex" for frame, _ in callers)


def _arithmetic(name: str, operation: int, reflected: bool) -> Callable[[SymbolicTime, Any], Any]:
    def method(self: SymbolicTime, other: Any) -> Any:
        if not isinstance(other, SymbolicTime | numbers.Real):
            return getattr(NumericValue, name)(self, other)
        return self.apply(operation, *((other, self) if reflected else (self, other)))

    return method


def _comparison(name: str, operation: int, greater: bool) -> Callable[[SymbolicTime, Any], Any]:
    def method(self: SymbolicTime, other: Any) -> Any:
        if not isinstance(other, SymbolicTime | numbers.Real):
            return getattr(NumericValue, name)(self, other)
        if self is self.path.time and not isinstance(other, SymbolicTime) and other == self.path.points[0]:
            return greater  # this only sets the first point apart
        return self.path.decide(self.apply(operation, *((other, self) if greater else (self, other))).node)

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _operation = getattr(ca, f"OP_{_name.removeprefix('true').upper()}")
    setattr(SymbolicTime, f"__{_name}__", _arithmetic(f"__{_name}__", _operation, reflected=False))
    setattr(SymbolicTime, f"__r{_name}__", _arithmetic(f"__r{_name}__", _operation, reflected=True))
for _name, _operation in {"lt": ca.OP_LT, "le": ca.OP_LE, "gt": ca.OP_LT, "ge": ca.OP_LE}.items():
    setattr(SymbolicTime, f"__{_name}__", _comparison(f"__{_name}__", _operation, greater=_name[0] == "g"))


def _elementary(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if len(arguments) != 1 or not isinstance(argument := arguments[0], NumericValue):
            return original(*arguments)
        if isinstance(argument, SymbolicTime):
            return argument.apply(FUNCTIONS[name], argument)
        return abs(argument) if name == "abs" else getattr(pyo, name)(argument)

    return function


_SPELLINGS = [(name, text) for name in FUNCTIONS for text in (name, f"arc{name[1:]}" * (name[0] == "a"), f"f{name}")]
_ELEMENTARY = {
    id(original): _elementary(name, original)
    for module in (math, np, pyo)
    for name, text in _SPELLINGS
    if (original := vars(module).get(text)) is not None
}
_ELEMENTARY[id(pyo.value)] = lambda item, exception=True: (
    item if isinstance(item, SymbolicTime) else pyo.value(item, exception)
)


class _Module:
    """`math`, `numpy` or a module of the user's, as a rebound function sees it."""

    def __init__(self, module: types.ModuleType, done: dict[int, Any]) -> None:
        self.__module, self.__done = module, done

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self.__module, name), self.__done)


def from_library(function: Any) -> bool:
    return (getattr(function, "__module__", None) or "").partition(".")[0] in _LIBRARIES


def rebound(item: Any, done: dict[int, Any] | None = None) -> Any:
    """A copy of a user's function for which `math.sin` and its like take a `SymbolicTime`. The original stays."""
    done = {} if done is None else done
    if id(item) in _ELEMENTARY or id(item) in done:
        return _ELEMENTARY.get(id(item)) or done[id(item)]
    if isinstance(item, types.ModuleType):
        return _Module(item, done)
    if type(item) is dict and any(callable(value) for value in item.values()):
        done[id(item)] = table = dict(item)
        table.update({key: rebound(value, done) for key, value in item.items()})
        return table
    if type(item) in (list, tuple) and any(callable(value) for value in item):
        return type(item)(rebound(value, done) for value in item)
    if isinstance(item, types.MethodType):
        return types.MethodType(rebound(item.__func__, done), item.__self__)
    if not isinstance(item, types.FunctionType) or from_library(item):
        return item
    scope, cells = dict(item.__globals__), tuple(types.CellType() for _ in item.__closure__ or ())
    done[id(item)] = copy = types.FunctionType(item.__code__, scope, item.__name__, None, cells)
    copy.__defaults__ = tuple(rebound(value, done) for value in item.__defaults__ or ())
    copy.__kwdefaults__ = item.__kwdefaults__
    for cell, original in zip(cells, item.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a name that was never assigned
            cell.cell_contents = rebound(original.cell_contents, done)
    scope.update({name: rebound(scope[name], done) for name in _names(item.__code__) if name in scope})
    return copy


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)
