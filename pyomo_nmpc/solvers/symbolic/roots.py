"""Square roots and fractional powers whose argument rounding has put just below zero."""

import math

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column

SLACK = 1e-7  # how far below zero an argument may be, as a share of its size
_TINY = 1e-100


def floored(function: Differentiable, point: Floats, scale: Floats) -> Differentiable:
    """`function`, with each root 0 and flat from `SLACK` below zero up to zero. Further down it is still no number.

    `point` and `scale` tell the arguments' sizes. Without a root, the result is `function` itself.
    """
    program = ca.Function("f", [function.variables], [function.expression])
    codes = [program.instruction_id(i) for i in range(program.n_instructions())]
    if not _POWERS.intersection(codes):
        return function
    nodes = ca.vertsplit(program.instructions_sx())
    if not (roots := [i for i, code in enumerate(codes) if code in _POWERS and _exponent(nodes[i]) % 1]):
        return function
    arguments = Differentiable(function.variables, column([nodes[i].dep(0) for i in roots]))
    slopes = abs(arguments.jacobian(point + scale * np.random.default_rng(0).uniform(0.5, 1, scale.size)))
    slopes.data[~np.isfinite(slopes.data)] = 0.0
    slacks = dict(zip(roots, (SLACK * (slopes @ scale)).tolist(), strict=True))

    registers: dict[int, ca.SX] = {}  # those whose expression has a root in it
    results = ca.vertsplit(function.expression)
    for i, (code, node) in enumerate(zip(codes, nodes, strict=True)):
        sources = [] if code in (ca.OP_INPUT, ca.OP_CONST) else program.instruction_input(i)
        target = program.instruction_output(i)
        if code == ca.OP_OUTPUT:
            results[target[1]] = registers.get(sources[0], results[target[1]])
        elif i in slacks:
            argument = registers.get(sources[0], node.dep(0))
            root = (argument > 0) * ca.fmax(argument, _TINY) ** _exponent(node)
            registers[target[0]] = root + ca.if_else(argument >= -slacks[i], 0, math.nan)
        elif registers.keys() & sources:
            operands = [registers.get(source, node.dep(k)) for k, source in enumerate(sources)]
            registers[target[0]] = ca.SX.unary(code, *operands) if len(sources) == 1 else ca.SX.binary(code, *operands)
        else:
            registers.pop(target[0], None)
    return Differentiable(function.variables, column(results))


_POWERS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}


def _exponent(node: ca.SX) -> float:
    """0 if it is not a positive constant."""
    if node.is_op(ca.OP_SQRT):
        return 0.5
    return max(float(node.dep(1)), 0.0) if node.dep(1).is_constant() else 0.0


class Forgiving(Differentiable):
    """Evaluates exactly; entries that are then no number are taken from the `floored` function."""

    def __init__(self, variables: ca.SX, expression: ca.SX, point: Floats, scale: Floats) -> None:
        super().__init__(variables, expression)
        self._point, self._scale = point, scale
        self._floored: Differentiable | None = None

    def __call__(self, point: Floats) -> Floats:
        values = super().__call__(point)
        if np.isnan(values).any():
            if self._floored is None:
                self._floored = floored(Differentiable(self.variables, self.expression), self._point, self._scale)
            values = np.where(np.isnan(values), self._floored(point), values)
        return values
