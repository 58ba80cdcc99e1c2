"""Roots and fractional powers at the edge of their domain, as in the outflow of an empty tank.

At x = 0 the root has no finite slope, and an iterate or a collocation point just below has no value. So the numerical
methods get

    x^p  ->  x max(x, e)^(p - 1),        p > 0 and no whole number,

where e is a tiny share of the size of x. That is the same function from e upward and at 0, and below e it is the line
through those two points. A solution that goes far below 0 is still none of the model's: `depths` tells.
"""

import dataclasses
import weakref

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.model.dae import Dae, Inequality
from pyomo_nmpc.model.scaling import expression_scales
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take
from pyomo_nmpc.solvers.symbolic.roots import arguments_of_roots, with_roots

EDGE = 1e-8  # e, as a share of the size of x

_CONTINUED: weakref.WeakKeyDictionary[Dae, dict[float, Dae | None]] = weakref.WeakKeyDictionary()


def continued(dae: Dae, edge: float = EDGE) -> Dae:
    """The DAE with its equations, outputs and inequalities continued; the same object if it has no roots."""
    known = _CONTINUED.setdefault(dae, {})
    if edge not in known:
        limited = [item.expression for item in dae.inequalities.values()]
        whole = column([dae.residual, *dae.outputs.values(), *limited])
        count = dae.residual.numel()
        if (result := continued_expression(dae, whole, edge)) is whole:
            known[edge] = None
        else:
            residual = take(result, slice(0, count))
            rest = iter(ca.vertsplit(result)[count:])
            known[edge] = dataclasses.replace(
                dae,
                residual=residual,
                equations=Differentiable(dae.symbols, residual),
                outputs={name: next(rest) for name in dae.outputs},
                inequalities={name: Inequality(next(rest), *item[1:]) for name, item in dae.inequalities.items()},
            )
    return known[edge] or dae


def continued_expression(dae: Dae, expression: ca.SX, edge: float = EDGE) -> ca.SX:
    """Likewise for a column of expressions in the DAE's symbols."""
    if not (bases := arguments_of_roots(dae.symbols, expression)):
        return expression
    edges = iter((edge * expression_scales(dae, column(bases))).tolist())

    def root(base: ca.SX, power: float) -> ca.SX:
        above = ca.fmax(base, next(edges))
        if power in (0.5, 1.5):  # much cheaper than pow
            return base / ca.sqrt(above) if power == 0.5 else base * ca.sqrt(above)
        return base * above ** (power - 1)

    return with_roots(dae.symbols, expression, root)


class Depths:
    """How far below the edge of their domain a point puts the roots in the DAE's equations."""

    def __init__(self, dae: Dae) -> None:
        bases = arguments_of_roots(dae.symbols, dae.residual)
        marks = list[ca.SX]()
        self.count = len(bases)
        self._names = dae.equation_names
        self._equations: Indices = indices([])
        if bases:

            def marked(base: ca.SX, _power: float) -> ca.SX:
                marks.append(ca.SX.sym("root"))
                return marks[-1]

            self.expression = -column(bases) / expression_scales(dae, column(bases))
            self._at = Differentiable(dae.symbols, self.expression)
            residual = with_roots(dae.symbols, dae.residual, lambda base, power: base + marked(base, power))
            self._equations = pattern(ca.jacobian_sparsity(residual, column(marks))).argmax(axis=0)

    def __call__(self, point: Floats) -> Floats:
        """For each root, minus its argument over the size of that."""
        return self._at(point) if self.count else np.zeros(0)

    def equation(self, root: int) -> str:
        return self._names[self._equations[root]]
