"""Pyomo expressions to nodes of a `Graph`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pe
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_nmpc.model.components.internals import called_in
from pyomo_nmpc.model.expressions.graph import Graph, Operation
from pyomo_nmpc.model.external.formulas import expanded
from pyomo_nmpc.model.external.known import FluidFunction, built_in, out_of_range, text_of
from pyomo_nmpc.model.tables.interpolate import TableFunction

_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan")
FUNCTIONS = {"abs": ca.OP_FABS} | {
    name: getattr(ca, f"OP_{name.upper()}")
    for name in ("exp", "log", "sqrt", "floor", "ceil", *_CIRCULAR, *(f"{name}h" for name in _CIRCULAR))
}
_FOLDS = (
    (pe.SumExpression, ca.OP_ADD),
    (pe.ProductExpression, ca.OP_MUL),
    (pe.DivisionExpression, ca.OP_DIV),
    (pe.numeric_expr.MaxExpression, ca.OP_FMAX),
    (pe.numeric_expr.MinExpression, ca.OP_FMIN),
    (pe.EqualityExpression, ca.OP_EQ),
    (pe.NotEqualExpression, ca.OP_NE),
)


class Relation(NamedTuple):
    """lower <= node <= upper. An Expression is a relation without bounds."""

    node: int
    lower: float = -math.inf
    upper: float = math.inf
    when: int | None = None  # for an equation that holds for a part of the time: a node that is 1 then, and else 0


class Unreadable(Exception):
    """Why an expression cannot be translated; the caller says which component it belongs to."""


class OtherTime(Unreadable):
    """An expression at one time uses a variable at another."""


class Translator:
    """Translates expressions, each shared subexpression once.

    `leaf` gives the node of a variable or a mutable Param. `named` sees each named Expression, and may
    give its node, which is then not expanded.
    """

    def __init__(
        self,
        graph: Graph,
        leaf: Callable[[ComponentData], int],
        named: Callable[[ComponentData], int | None] = lambda _: None,
    ) -> None:
        self._graph = graph
        self._leaf = leaf
        self._named = named
        self._done: dict[int, tuple[int, Any]] = {}  # holds the objects, so that no id is used again
        self._calls: dict[int, tuple[Operation | None, list[Any], Any]] = {}

    def __call__(self, root: Any) -> int:
        # No recursion: Expressions nest as deep as a column is high.
        stack = [root]
        while stack:
            item = stack[-1]
            node = self._known(item)
            if node is None:
                arguments = self._of_call(item) if isinstance(item, pe.ExternalFunctionExpression) else item.args
                operands = [self._known(argument) for argument in arguments]
                if None in operands:
                    stack.extend(a for a, known in zip(arguments, operands, strict=True) if known is None)
                    continue
                node = self._combine(item, operands)
                self._done[id(item)] = (node, item)
            stack.pop()
        assert node is not None
        return node

    def relation(self, constraint: ComponentData) -> tuple[int, float, float]:
        """A Constraint's or a comparison's `lower <= body <= upper` as (node, lower, upper)."""
        graph = self._graph
        if isinstance(constraint, tuple):
            sides = (constraint[0], *constraint[::-1]) if len(constraint) == 2 else constraint
        elif isinstance(constraint, pe.EqualityExpression):
            return graph.apply(ca.OP_SUB, *map(self, constraint.args)), 0.0, 0.0
        elif isinstance(constraint, pe.InequalityExpression):
            left, right = constraint.args
            sides = (left, right, None) if self(left) in graph.constants else (None, left, right)
        elif isinstance(constraint, pe.RangedExpression):
            sides = constraint.args
        else:
            raise Unreadable("it is not a comparison")
        lower, body, upper = (None if side is None else self(side) for side in sides)
        assert body is not None
        if lower is not None and lower == upper:
            return graph.apply(ca.OP_SUB, body, lower), 0.0, 0.0
        low = -math.inf if lower is None else graph.constants.get(lower)
        high = math.inf if upper is None else graph.constants.get(upper)
        if low is not None and high is not None:
            return body, low, high
        if lower is not None and high == math.inf:
            return graph.apply(ca.OP_SUB, lower, body), -math.inf, 0.0
        if upper is not None and low == -math.inf:
            return graph.apply(ca.OP_SUB, body, upper), -math.inf, 0.0
        raise Unreadable("it has two sides and one is not constant; write it as two inequalities")

    def _known(self, item: Any) -> int | None:
        """The node of an item that needs no further expansion."""
        if type(item) in native_types:
            if item is None or isinstance(item, str):
                raise Unreadable(f"it contains {item!r} where a number is needed")
            return self._graph.constant(float(item))
        if id(item) in self._done:
            return self._done[id(item)][0]
        node: int | None
        if item.is_named_expression_type():
            node = self._named(item)
        elif item.is_expression_type():
            return None
        elif item.is_variable_type() or item.is_parameter_type():
            node = self._leaf(item)
        else:
            node = self._graph.constant(float(item()))  # a unit, or a wrapped number
        if node is not None:
            self._done[id(item)] = (node, item)
        return node

    def _of_call(self, call: ExternalFunctionExpression) -> list[Any]:
        """The operands of an external function; with a user's formula, only what that gives."""
        if id(call) not in self._calls:
            function = called_in(call)
            numeric = [argument for argument in call.args if text_of(argument) is None]
            if isinstance(function, TableFunction):
                self._calls[id(call)] = function.table, numeric, call
            elif (formula := expanded(call)) is not None:
                self._calls[id(call)] = None, [formula], call
            elif (operation := built_in(function, call.args)) is not None:
                self._calls[id(call)] = operation, numeric, call
            else:
                raise Unreadable(
                    f"it calls the external function '{call.getname()}', which cannot be differentiated here; give "
                    "its formula to nmpc.register_function, or write it as a table with nmpc.interpolate"
                )
        return self._calls[id(call)][1]

    def _call(self, call: ExternalFunctionExpression, operands: list[int]) -> int:
        graph = self._graph
        operation = self._calls[id(call)][0]
        node = operands[0] if operation is None else graph.apply(operation, *operands)
        if isinstance(operation, FluidFunction) and math.isnan(graph.constants.get(node, 0.0)):
            raise Unreadable(out_of_range(operation, [graph.constants[i] for i in operands], call.args))
        return node

    def _combine(self, item: Any, operands: list[Any]) -> int:
        graph = self._graph
        apply = graph.apply
        for kind, operation in _FOLDS:
            if isinstance(item, kind):
                return functools.reduce(functools.partial(apply, operation), operands or [graph.constant(0)])
        if item.is_named_expression_type():
            return operands[0]
        if isinstance(item, pe.NegationExpression):
            return apply(ca.OP_NEG, *operands)
        if isinstance(item, pe.PowExpression):
            base = graph.constants.get(operands[0], 0.0)
            if base > 0 and operands[1] not in graph.constants:  # exp is much cheaper than pow
                return apply(ca.OP_EXP, apply(ca.OP_MUL, graph.constant(math.log(base)), operands[1]))
            return apply(ca.OP_POW, *operands)
        if isinstance(item, pe.UnaryFunctionExpression):
            if item.getname() == "log10":
                return apply(ca.OP_DIV, apply(ca.OP_LOG, *operands), graph.constant(math.log(10)))
            if item.getname() in FUNCTIONS:
                return apply(FUNCTIONS[item.getname()], *operands)
        if isinstance(item, pe.InequalityExpression):
            return apply(ca.OP_LT if item.strict else ca.OP_LE, *operands)
        if isinstance(item, pe.RangedExpression):
            first, second = (ca.OP_LT if strict else ca.OP_LE for strict in item.strict)
            return apply(ca.OP_AND, apply(first, *operands[:2]), apply(second, *operands[1:]))
        if isinstance(item, pe.Expr_ifExpression):
            return graph.if_else(*operands)
        if isinstance(item, pe.ExternalFunctionExpression):
            return self._call(item, operands)
        raise Unreadable(f"it contains the unsupported operation '{item.getname()}'")
