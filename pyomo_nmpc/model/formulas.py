"""Which of a model's relations are built on which of its named Expressions."""

import graphlib
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take


class Formulas(NamedTuple):
    """The relations that use an output by its name, with a symbol in its place.

    The DAE has each output written out, so it cannot tell two sensors of one variable apart. An offset on one must.
    """

    symbols: ca.SX  # one for each of the DAE's outputs
    places: list[int]  # among the DAE's equations, outputs and inequalities, counted through
    expressions: ca.SX

    @classmethod
    def of_none(cls, outputs: int) -> Formulas:
        return cls(ca.SX.sym("output", outputs), [], ca.SX(0, 1))


def written_out(expressions: ca.SX, symbols: ca.SX, definitions: ca.SX) -> ca.SX:
    """With each symbol replaced by its definition, which may use the other symbols."""
    if not symbols.numel():
        return expressions
    uses = pattern(ca.jacobian_sparsity(definitions, symbols))
    order = graphlib.TopologicalSorter(dict(enumerate(uses.tolil().rows)))
    values = ca.vertsplit(definitions)
    order.prepare()
    while ready := list(order.get_ready()):
        used = np.unique(uses[ready].indices)
        level = column([values[i] for i in ready])
        level = ca.substitute(level, take(symbols, used), column([values[i] for i in used]))
        for i, value in zip(ready, ca.vertsplit(level), strict=True):
            values[i] = value
        order.done(*ready)
    return ca.substitute(expressions, symbols, column(values))
