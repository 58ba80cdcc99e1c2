"""An expression graph in which equal subexpressions are one node.

Comparing two equations, such as the same constraint at two times, is then comparing two integers.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.fluids.properties import Properties
from pyomo_nmpc.model.external.known import FluidFunction, compiled
from pyomo_nmpc.model.tables.curves import Table

Operation = int | Table | FluidFunction | Callable[..., ca.SX]
CONSTANT = -1  # the operation of a node that is a number; CasADi's codes are not negative
SYMBOL = -2  # and of one that is a name
_COMMUTATIVE: dict[Operation, float] = {ca.OP_ADD: 0.0, ca.OP_MUL: 1.0}  # with the neutral element
_ARITHMETIC: dict[Operation, Callable[[float, float], float]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
}


class Graph:
    """Nodes are numbered so that operands come before their uses. An operation is CasADi's code, or a function."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.operands: list[tuple[int, ...]] = []
        self.constants: dict[int, float] = {}
        self.symbols: dict[int, str] = {}
        self._numbers: dict[tuple[Operation, object], int] = {}

    def _node(self, operation: Operation, identity: object, operands: tuple[int, ...] = ()) -> int:
        node = self._numbers.setdefault((operation, identity), len(self.operations))
        if node == len(self.operations):
            self.operations.append(operation)
            self.operands.append(operands)
        return node

    def constant(self, value: float) -> int:
        node = self._node(CONSTANT, value if value == value else "nan")
        self.constants[node] = value
        return node

    def symbol(self, name: str) -> int:
        node = self._node(SYMBOL, name)
        self.symbols[node] = name
        return node

    def apply(self, operation: Operation, *operands: int) -> int:
        """The node of `operation(*operands)`, with constants folded."""
        values = [self.constants.get(operand) for operand in operands]
        known = [value for value in values if value is not None]
        if len(known) == len(values):
            if operation in _ARITHMETIC:
                return self.constant(_ARITHMETIC[operation](*known))
            if not isinstance(operation, int | Table):
                return self.constant(compiled(operation, len(known), False)(np.array(known))[0].item())
            return self.constant(float(_casadi(operation, [ca.SX(value) for value in known])))
        if operation == ca.OP_IF_ELSE_ZERO and values[0] is not None:
            return operands[1] if values[0] else self.constant(0.0)
        if operation in _COMMUTATIVE:
            if known == [_COMMUTATIVE[operation]]:
                return operands[values.index(None)]
            if known == [0.0]:
                return self.constant(0.0)
            operands = tuple(sorted(operands))
        return self._node(operation, operands, operands)

    def if_else(self, condition: int, then: int, otherwise: int) -> int:
        """The branch that is not taken may be NaN."""
        if condition in self.constants:
            return then if self.constants[condition] else otherwise
        then = self.apply(ca.OP_IF_ELSE_ZERO, condition, then)
        return self.apply(ca.OP_ADD, then, self.apply(ca.OP_IF_ELSE_ZERO, self.apply(ca.OP_NOT, condition), otherwise))

    def below(self, roots: Iterable[int], stop: Callable[[int], bool] = lambda _: False) -> list[int]:
        """The nodes that `roots` depend on, themselves included, operands first."""
        seen: set[int] = set()
        stack = list(roots)
        while stack:
            node = stack.pop()
            if node not in seen and not stop(node):
                seen.add(node)
                stack.extend(self.operands[node])
        return sorted(seen)

    def names_in(self, roots: Iterable[int]) -> Iterator[str]:
        return (self.symbols[node] for node in self.below(roots) if node in self.symbols)

    def substituted(self, root: int, nodes: Mapping[str, int]) -> int:
        """`root` with these nodes in the place of some symbols."""
        new: dict[int, int] = {}
        for node in self.below([root]):
            if operands := self.operands[node]:
                new[node] = self.apply(self.operations[node], *(new[operand] for operand in operands))
            else:
                new[node] = nodes.get(self.symbols.get(node, ""), node)
        return new[root]

    def function(self, roots: list[int], name: str) -> Callable[[Floats], Floats]:
        """Values of the only symbol that `roots` may have -> their values [root, value]."""
        symbol = ca.SX.sym(name)
        function = ca.Function("f", [symbol], [ca.vertcat(*map(Emitter(self, lambda _: symbol), roots))])
        return lambda values: function.map(values.size)(values[None]).full()


class Emitter:
    """Turns nodes into CasADi expressions, given an expression for each symbol."""

    def __init__(self, graph: Graph, symbol: Callable[[str], ca.SX]) -> None:
        self._graph = graph
        self._symbol = symbol
        self._done: dict[int, ca.SX] = {}
        self._properties = functools.cache(Properties)

    def __call__(self, root: int) -> ca.SX:
        graph = self._graph
        done = self._done
        for node in graph.below([root], done.__contains__):
            if node in graph.constants:
                done[node] = ca.SX(graph.constants[node])
            elif node in graph.symbols:
                done[node] = self._symbol(graph.symbols[node])
            elif isinstance(operation := graph.operations[node], FluidFunction):
                done[node] = self._properties(operation.fluid)(operation.name, *(done[i] for i in graph.operands[node]))
            else:
                done[node] = _casadi(operation, [done[i] for i in graph.operands[node]])
        return done[root]

    def replace(self, node: int, variable: ca.SX) -> ca.SX:
        """Let `variable` stand for `node` from now on, and return the expression that it replaces."""
        expression = self(node)
        self._done[node] = variable
        return expression


def _casadi(operation: int | Table | Callable[..., ca.SX], operands: list[ca.SX]) -> ca.SX:
    if isinstance(operation, Table):
        return operation.of(*operands)
    if callable(operation):
        return operation(*operands)
    return ca.SX.unary(operation, *operands) if len(operands) == 1 else ca.SX.binary(operation, *operands)
