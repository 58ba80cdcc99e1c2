"""Time as a symbol, for rules that were written for a number."""

import itertools
import numbers
import sys
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn

import casadi as ca
import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time import numpy_functions
from pyomo_nmpc.model.expressions.graph import Graph, Operation
from pyomo_nmpc.model.expressions.translation import OtherTime, Unreadable

_KEEP_WHOLE = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_MAKE_WHOLE = (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_EQ, ca.OP_LT, ca.OP_LE)
_FINE = 4  # decimals; rounding to so many only removes the noise from a time point
_LIBRARIES = ("pyomo", "numpy", "scipy", "pandas", "idaes")
_OTHER_TIME = (
    "its rule asks for a component at another time than its own. If that is a dead time, leave it out, and give System "
    "delays="
)


def is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def is_pyomos(frame: FrameType) -> bool:
    return bool(frame.f_globals.get("__name__", "").startswith("pyomo."))


class Path:
    """One way through a rule. Where that needs a plain truth value or a plain index, it gets the given answers.

    After those, each comparison is true, and each index is as at the first time point.
    """

    def __init__(self, graph: Graph, points: list[float], answers: list[int]) -> None:
        self.graph = graph
        self.points = points
        self._answers = answers
        self.choices: dict[int, int] = {}  # by node, in the order in which they were asked for
        self.indices: set[int] = set()  # those of the nodes that are no conditions
        self.computed = False  # whether time was more than an index of the model's components
        self.instants = False  # whether something that follows from time was tested for equality
        self.time = SymbolicTime(self, graph.symbol(CLOCK))
        self._refusals: list[Unreadable] = []

    def refuse(self, reason: Unreadable) -> NoReturn:
        self.computed = True
        self._refusals.append(reason)
        raise reason

    def check_refusals(self) -> None:
        """Raise one again that an `except` of the user's has swallowed. Pyomo and NumPy may try what time can do."""
        for reason in self._refusals:
            last = reason.__traceback__  # the frame at which it has stopped
            module = None if last is None else last.tb_frame.f_globals.get("__name__")
            if module != __name__ and not is_library(module):
                raise reason

    def decide(self, condition: int) -> bool:
        return bool(self._choose(condition, lambda: 1))

    def index(self, node: int) -> int:
        def at_the_start() -> int:
            self.indices.add(node)
            return int(self.graph.function([node], CLOCK)(np.array(self.points[:1], dtype=float)).item())

        return self._choose(node, at_the_start)

    def _choose(self, node: int, default: Callable[[], int]) -> int:
        if (known := self._follows(node)) is not None:
            return int(known)
        asked = len(self.choices)
        answer = default()
        self.choices[node] = self._answers[asked] if asked < len(self._answers) else answer
        return self.choices[node]

    def _follows(self, node: int) -> float | None:
        """The value of a node, if the choices so far settle it."""
        graph = self.graph
        new = {chosen: self.graph.constant(float(value)) for chosen, value in self.choices.items()}
        for member in graph.below([node], new.__contains__):
            operands = graph.operands[member]
            new[member] = graph.apply(graph.operations[member], *(new[i] for i in operands)) if operands else member
        return graph.constants.get(new[node])


class SymbolicTime(NumericValue):
    """A function of time alone. Pyomo takes it for a Param, and its containers take time for the last point.

    One that is a `whole` number can index a list, a dict or a Param.
    """

    __slots__ = ("node", "path", "whole")

    def __init__(self, path: Path, node: int, whole: bool = False) -> None:
        self.path = path
        self.node = node
        self.whole = whole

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
        if not self.whole:
            self.path.refuse(Unreadable("its rule needs time as a plain number"))
        return self.path.index(self.node)

    def __float__(self) -> float:
        return float(self())

    def __int__(self) -> int:
        return self.path.index(self.__trunc__().node)

    def __index__(self) -> int:
        return int(self())

    def __bool__(self) -> bool:
        return self is self.path.time or self.path.decide(self.apply(ca.OP_NE, self, 0).node)

    def __hash__(self) -> int:
        if not self.whole and self is not self.path.time and sys._getframe(1).f_code.co_name == "__getitem__":
            self.path.refuse(OtherTime(_OTHER_TIME))
        return hash(self.path.index(self.node) if self.whole else self.path.points[-1])

    def __eq__(self, other: object) -> Any:
        return self.equals(other, sys._getframe(1))

    def __ne__(self, other: object) -> bool:
        return self.equals(other, sys._getframe(1)) is not True

    def equals(self, other: object, caller: FrameType) -> Any:
        if not isinstance(other, numbers.Real):
            return other is self if isinstance(other, SymbolicTime | str | None) else super().__eq__(other)
        if self.whole:
            return self.path.decide(self.apply(ca.OP_EQ, self, other).node)
        self.path.instants |= self is not self.path.time and not is_pyomos(caller)
        return is_pyomos(caller) and self is self.path.time and bool(other == self.path.points[-1])

    def apply(self, operation: Operation, *operands: Any, whole: bool = False) -> SymbolicTime:
        graph = self.path.graph
        self.path.computed = True
        nodes = [item.node if isinstance(item, SymbolicTime) else graph.constant(float(item)) for item in operands]
        if operation in _KEEP_WHOLE:
            whole |= all(item.whole if isinstance(item, SymbolicTime) else item % 1 == 0 for item in operands)
        return SymbolicTime(self.path, graph.apply(operation, *nodes), whole or operation in _MAKE_WHOLE)

    def __neg__(self) -> SymbolicTime:
        return self.apply(ca.OP_NEG, self)

    def __abs__(self) -> SymbolicTime:
        return self.apply(ca.OP_FABS, self)

    def __floordiv__(self, other: object) -> SymbolicTime:
        return self.apply(ca.OP_FLOOR, self / other)

    def __mod__(self, other: object) -> SymbolicTime:
        return self - other * (self // other)

    def __divmod__(self, other: object) -> tuple[SymbolicTime, SymbolicTime]:
        return self // other, self % other

    def __floor__(self) -> SymbolicTime:
        return self if self.whole else self.apply(ca.OP_FLOOR, self)

    def __ceil__(self) -> SymbolicTime:
        return self if self.whole else self.apply(ca.OP_CEIL, self)

    def __trunc__(self) -> SymbolicTime:
        below = self.__floor__()
        return self if self.whole else below + self.apply(ca.OP_LT, self, 0) * self.apply(ca.OP_LT, below, self)

    def __round__(self, digits: int | None = None) -> Any:
        """A tie goes to the even neighbour, as in Python."""
        if digits:
            return (
                self if digits >= _FINE or (self.whole and digits > 0) else (self * 10**digits).__round__() / 10**digits
            )
        above = (self + 0.5).__floor__()
        return self if self.whole else above - self.apply(ca.OP_EQ, above - 0.5, self) * (above % 2)

    def item(self) -> SymbolicTime:
        """As of the NumPy number that it stands for."""
        return self

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if function in (np.equal, np.not_equal) and all(np.ndim(item) == 0 for item in operands if item is not self):
            result = self.equals(next((item for item in operands if item is not self), self), sys._getframe(1))
            return result if function is np.equal else result is not True
        is_plain = method == "__call__" and not options
        if (
            result := numpy_functions.ufunc(self, function, operands) if is_plain else NotImplemented
        ) is NotImplemented:
            self.path.refuse(Unreadable(f"its rule gives time to '{function.__name__}', which cannot take a symbol"))
        return result

    def __array_function__(self, function: Any, _types: object, arguments: Any, options: Any) -> Any:
        return numpy_functions.array_function(function, arguments, options)


def _in_a_slice() -> bool:
    """Whether Pyomo is working out an index such as x[t, :], for which it wants a constant."""
    callers = itertools.islice(traceback.walk_stack(sys._getframe(2)), 6)
    return any(frame.f_code.co_name == "_processUnhashableIndex" for frame, _ in callers)


def _arithmetic(name: str, operation: int, reflected: bool) -> Callable[[SymbolicTime, Any], Any]:
    def method(self: SymbolicTime, other: object) -> Any:
        if not isinstance(other, SymbolicTime | numbers.Real):
            return getattr(NumericValue, name)(self, other)
        return self.apply(operation, *((other, self) if reflected else (self, other)))

    return method


def _comparison(name: str, operation: int, greater: bool) -> Callable[[SymbolicTime, Any], Any]:
    def method(self: SymbolicTime, other: object) -> Any:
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
