"""The formulas in AMPL's NL files, in which IDAES keeps a fluid's equations.

A formula is a tree of tuples: ("n", number), ("v", place), ("h", text), (operation, *operands), or
("call", name, *operands).
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import casadi as ca

from pyomo_nmpc.errors import ModelError

Tree = tuple[Any, ...]

_UNARY = {15: "fabs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 43: "log", 44: "exp", 45: "cosh"}
_UNARY |= {46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
_BINARY = {0: "+", 2: "*", 3: "/", 5: "^"}
_MINUS = 1  # the code of a - b
_NEGATION = 16  # of -a
_LOG10 = 42  # of the decimal logarithm
_SUM = 54  # of a sum of many terms
_MINUS_ONE = ("n", -1.0)


def objectives_in(path: Path) -> list[Tree]:
    """In the order of their numbers."""
    try:
        return _Reader(path).objectives()
    except (OSError, ValueError, LookupError, StopIteration) as error:
        raise ModelError(f"The fluid's equations in '{path}' cannot be read: {error!r}. Write them again.") from None


class _Reader:
    def __init__(self, path: Path) -> None:
        lines = (line.partition("#")[0].strip() for line in path.read_text(encoding="utf-8").splitlines()[10:])
        self._lines: Iterator[str] = iter([line for line in lines if line])
        self._functions: dict[int, str] = {}
        self._defined: dict[int, Tree] = {}

    def objectives(self) -> list[Tree]:
        found: dict[int, Tree] = {}
        for line in self._lines:
            kind = line[0]
            fields = line[1:].split()
            if kind == "F":
                self._functions[int(fields[0])] = fields[3]
            elif kind == "V":
                self._defined[int(fields[0])] = ("+", *self._linear(int(fields[1])), self._tree())
            elif kind == "O":
                found[int(fields[0])] = self._tree()
            elif kind == "G":
                found[int(fields[0])] = ("+", found[int(fields[0])], *self._linear(int(fields[1])))
        return [found[number] for number in range(len(found))]

    def _linear(self, count: int) -> list[Tree]:
        pairs = [next(self._lines).split() for _ in range(count)]
        return [("*", ("n", float(factor)), self._variable(int(place))) for place, factor in pairs if float(factor)]

    def _variable(self, place: int) -> Tree:
        return self._defined.get(place, ("v", place))

    def _trees(self, count: int) -> list[Tree]:
        return [self._tree() for _ in range(count)]

    def _tree(self) -> Tree:
        line = next(self._lines)
        kind = line[0]
        rest = line[1:]
        if kind in "nh":
            return kind, float(rest) if kind == "n" else rest.partition(":")[2]
        if kind == "v":
            return self._variable(int(rest))
        if kind == "f":
            number, count = map(int, rest.split())
            return "call", self._functions[number], *self._trees(count)
        if (code := int(rest)) == _SUM:
            return "+", *self._trees(int(next(self._lines)))
        if code == _MINUS:
            return "+", self._tree(), ("*", _MINUS_ONE, self._tree())
        if code == _NEGATION:
            return "*", _MINUS_ONE, self._tree()
        if code == _LOG10:
            return "/", ("log", self._tree()), ("log", ("n", 10.0))
        return (_BINARY[code], *self._trees(2)) if code in _BINARY else (_UNARY[code], self._tree())


_FOLDS = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "^": operator.pow}


def expression_of(tree: Tree, variables: Sequence[ca.SX], call: Callable[..., ca.SX] | None = None) -> ca.SX:
    """`call` gets a function's name, and its arguments but for the texts."""

    @functools.cache
    def build(subtree: Tree) -> ca.SX:
        kind, *rest = subtree
        if kind in ("n", "v"):
            return ca.SX(rest[0]) if kind == "n" else variables[rest[0]]
        if kind == "call":
            if call is None:
                raise ModelError(f"The Helmholtz energy of a fluid cannot call the function '{rest[0]}'.")
            return call(rest[0], *(build(argument) for argument in rest[1:] if argument[0] != "h"))
        operands = map(build, rest)
        return functools.reduce(_FOLDS[kind], operands) if kind in _FOLDS else getattr(ca, kind)(*operands)

    return build(tree)
