"""A CasADi function of one vector as a list of scalar instructions."""

from typing import NamedTuple

import casadi as ca

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.symbolic.lookups import Pool

_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0, ca.OP_ASSIGN: 1.0}
_SYNONYMS = {ca.OP_SQ: ca.OP_MUL, ca.OP_CONSTPOW: ca.OP_POW}


class Program(NamedTuple):
    """Values are numbered: the arguments from 0, then one per instruction; constant i is -1 - i."""

    codes: list[int]
    operands: list[int]  # two for each instruction; a lookup's second is the start of its array in `pool`
    constants: list[float]
    outputs: list[int]
    pool: Floats


def instructions(function: ca.Function) -> Program:
    size, pool, nodes = function.nnz_in(0), Pool(), None
    codes: list[int] = []
    operands: list[int] = []
    constants: dict[float, int] = {}
    outputs = [0] * function.nnz_out(0)
    value_in: dict[int, int] = {}  # by CasADi's register

    def constant(value: float) -> int:
        return constants.setdefault(value, -1 - len(constants))

    for i in range(function.n_instructions()):
        code, sources, targets = (
            function.instruction_id(i),
            function.instruction_input(i),
            function.instruction_output(i),
        )
        if code == ca.OP_OUTPUT:
            outputs[targets[1]] = value_in[sources[0]]
        elif code == ca.OP_INPUT:
            value_in[targets[0]] = sources[1]
        elif code == ca.OP_CONST:
            value_in[targets[0]] = constant(function.instruction_constant(i))
        else:
            a, b = value_in[sources[0]], value_in[sources[-1]]
            if code in _FACTORS:
                code, b = ca.OP_MUL, constant(_FACTORS[code])
            elif code == ca.OP_INV:
                code, a = ca.OP_DIV, constant(1.0)
            elif code == ca.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                code, start = pool.add(nodes[i].which_function())
                b = constant(float(start))
            value_in[targets[0]] = size + len(codes)
            codes.append(_SYNONYMS.get(code, code))
            operands += (a, b)
    return Program(codes, operands, list(constants), outputs, pool.values)
