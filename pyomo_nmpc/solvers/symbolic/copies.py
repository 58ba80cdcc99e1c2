"""CasADi's objects in copies. In a pickle each symbol is one object, whichever expressions contain it."""

import operator
import zlib

import casadi as ca

from pyomo_nmpc.copying.stand_ins import Constant, Reduction, StandIn, group, single, stand_in
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible


class _Expressions(StandIn):
    """Several go together, so that they keep their common subexpressions."""

    __slots__ = ()

    @interruptible
    def __deepcopy__(self, _memo: object) -> list[ca.SX]:
        return [ca.SX(expression) for expression in self.item]  # type: ignore[attr-defined]


def _together(expressions: list[ca.SX]) -> list[object]:
    whole = _Expressions(expressions, _reduce_expressions)
    return [StandIn(i, lambda i: (operator.getitem, (whole, i))) for i in range(len(expressions))]


group(ca.SX, _together)


@interruptible
def _reduce_expressions(expressions: list[ca.SX]) -> Reduction:
    symbols = ca.symvar(ca.veccat(*expressions))
    function = ca.Function("expressions", [ca.vertcat(ca.SX(0, 1), *symbols)], expressions, {"max_io": 0})
    return _expressions, (stand_in(function), [single(s, _reduce_symbol, s.element_hash()) for s in symbols])


@interruptible
def _expressions(function: ca.Function, symbols: list[ca.SX]) -> list[ca.SX]:
    return function.call([ca.vertcat(ca.SX(0, 1), *symbols)])


def _reduce_symbol(symbol: ca.SX) -> Reduction:
    return _symbol, (symbol.name(),)


@interruptible
def _symbol(name: str) -> ca.SX:
    return ca.SX.sym(name)


@stand_in.register
def _function(function: ca.Function) -> object:
    if isinstance(function, ca.Callback):  # Python code, with a state
        return stand_in.dispatch(object)(function)
    return single(function, _reduce_function, kind=Constant)


def _reduce_function(function: ca.Function) -> Reduction:
    return _deserialized, (zlib.compress(function.serialize().encode(), 1),)


def _deserialized(content: bytes) -> ca.Function:
    return ca.Function.deserialize(zlib.decompress(content).decode())
