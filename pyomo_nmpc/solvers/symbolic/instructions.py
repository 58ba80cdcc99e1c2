"""A CasADi function of one vector as a list of scalar instructions."""

import casadi as ca

_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0, ca.OP_ASSIGN: 1.0}
_SYNONYMS = {ca.OP_SQ: ca.OP_MUL, ca.OP_CONSTPOW: ca.OP_POW}


def instructions(function: ca.Function) -> tuple[list[int], list[int], list[float], list[int]]:
    """Operations, two operands for each, constants and outputs.

    Values are numbered: the arguments from 0, then one per instruction; constant i is -1 - i.
    """
    size = function.nnz_in(0)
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
            value_in[targets[0]] = size + len(codes)
            codes.append(_SYNONYMS.get(code, code))
            operands += (a, b)
    return codes, operands, list(constants), outputs
