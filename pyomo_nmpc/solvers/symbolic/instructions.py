"""A CasADi function of one vector as a list of scalar instructions."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.symbolic.lookups import Pool
from pyomo_nmpc.solvers.symbolic.routines import label_of

_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0, ca.OP_ASSIGN: 1.0}
_SYNONYMS = {ca.OP_SQ: ca.OP_MUL, ca.OP_CONSTPOW: ca.OP_POW}
# The instructions for a routine that is not inlined.
JOIN = 123  # puts a value behind others
CALL = 124  # takes those and the routine's number
RESULT = 125  # takes a call and a place among its results


class Program(NamedTuple):
    """Values are numbered: the arguments from 0, then one per instruction; constant i is -1 - i."""

    codes: list[int]
    operands: list[int]  # two for each instruction; a lookup's second is the start of its array in `pool`
    constants: list[float]
    outputs: list[int]
    pool: Floats
    routines: list[ca.Function]  # those that are not inlined


def instructions(function: ca.Function, *, inline: bool = True) -> Program:
    listing = _Listing(inline)
    codes, operands, outputs = listing.of(function)
    return Program(codes, operands, list(listing.constants), outputs, listing.pool.values, listing.routines)


class _Body(NamedTuple):
    codes: Indices
    operands: Indices
    outputs: Indices


class _Listing:
    def __init__(self, inline: bool) -> None:
        self.constants: dict[float, int] = {}
        self.pool = Pool()
        self.routines = list[ca.Function]()
        self._inline = inline
        self._numbers: dict[str, int] = {}
        self._bodies: dict[str, _Body] = {}

    def _constant(self, value: float) -> int:
        return self.constants.setdefault(value, -1 - len(self.constants))

    def of(self, function: ca.Function) -> tuple[list[int], list[int], list[int]]:
        size = function.nnz_in(0)
        nodes = None
        constant = self._constant
        codes: list[int] = []
        operands: list[int] = []
        outputs = [0] * function.nnz_out(0)
        value_in: dict[int, int] = {}  # by CasADi's register

        def add(code: int, a: int, b: int) -> int:
            codes.append(code)
            operands.extend((a, b))
            return size + len(codes) - 1

        def call(routine: ca.Function, arguments: list[int]) -> list[int]:
            if not self._inline:
                joined = constant(0.0)
                for argument in arguments:
                    joined = add(JOIN, joined, argument)
                called = add(CALL, joined, constant(float(self._number(routine))))
                return [add(RESULT, called, constant(float(k))) for k in range(routine.nnz_out(0))]
            body = self._body(routine)
            new = np.concatenate([arguments, size + len(codes) + np.arange(body.codes.size)])
            body_operands, results = (np.where(old < 0, old, new[np.maximum(old, 0)]).tolist() for old in body[1:])
            codes.extend(body.codes.tolist())
            operands.extend(body_operands)
            return list(results)

        for i in range(function.n_instructions()):
            code = function.instruction_id(i)
            sources = function.instruction_input(i)
            targets = function.instruction_output(i)
            if code == ca.OP_OUTPUT:
                outputs[targets[1]] = value_in[sources[0]]
            elif code == ca.OP_INPUT:
                value_in[targets[0]] = sources[1]
            elif code == ca.OP_CONST:
                value_in[targets[0]] = constant(function.instruction_constant(i))
            elif code == ca.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                if label_of(called := nodes[i].which_function()) is None:
                    code, starts = self.pool.add(called)
                    a = value_in[sources[0]]
                    used = [(target, start) for target, start in zip(targets, starts, strict=True) if target >= 0]
                    value_in.update((target, add(code, a, constant(float(start)))) for target, start in used)
                else:
                    value_in.update(zip(targets, call(called, [value_in[place] for place in sources]), strict=True))
            else:
                a = value_in[sources[0]]
                b = value_in[sources[-1]]
                if code in _FACTORS:
                    code, b = ca.OP_MUL, constant(_FACTORS[code])
                elif code == ca.OP_INV:
                    code = ca.OP_DIV
                    a = constant(1.0)
                value_in[targets[0]] = add(_SYNONYMS.get(code, code), a, b)
        return codes, operands, outputs

    def _number(self, routine: ca.Function) -> int:
        if routine.name() not in self._numbers:
            self._numbers[routine.name()] = len(self.routines)
            self.routines.append(routine)
        return self._numbers[routine.name()]

    def _body(self, routine: ca.Function) -> _Body:
        if routine.name() not in self._bodies:
            self._bodies[routine.name()] = _Body(*map(indices, self.of(routine)))
        return self._bodies[routine.name()]
