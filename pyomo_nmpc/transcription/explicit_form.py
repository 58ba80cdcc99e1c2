"""The order in which a DAE's equations determine its rates and algebraics."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_nmpc.arrays import Indices, indices
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take


def algebraic_part(dae: Dae) -> tuple[Indices, Indices]:
    """The fewest equations that determine the algebraics, and their unknowns as entries of a point.

    For dx/dt = f, 0 = g these are g and z. Rates come in only where an algebraic variable depends on them.
    """
    dependent = dae.layout.dependent
    incidence = sparse.csr_array(pattern(ca.jacobian_sparsity(dae.residual, dae.symbols_of(dependent))))
    equation_of = maximum_bipartite_matching(incidence, perm_type="row")
    needed = dependent >= dae.layout.algebraics.start
    while (more := incidence[equation_of[needed]].sum(axis=0) > 0).sum() > needed.sum():
        needed = more
    return indices(equation_of[needed]), dependent[needed]


def explicit_form(residual: ca.Function, layout: Layout) -> ca.Function | None:
    """Solve `residual(own, time, constants) = 0` symbolically, if each equation in turn is linear in one unknown."""
    variables, time, constants = residual.sx_in()
    equations = residual(variables, time, constants)
    unknowns = take(variables, layout.dependent)
    jacobian = ca.jacobian(equations, unknowns)
    blocks, rows, columns, *_ = jacobian.sparsity().btf()
    if blocks < unknowns.numel():
        return None
    incidence = sparse.csr_array(pattern(jacobian.sparsity()))
    order = list(zip(rows, columns, strict=True))
    if not np.all(np.diff(np.asarray(incidence[rows][:, columns].nonzero()), axis=0) <= 0):
        order.reverse()
    symbols = ca.vertsplit(unknowns)
    values = ca.vertsplit(unknowns)
    for row, place in order:
        symbol = symbols[place]
        slope = jacobian[row, place]
        if ca.depends_on(slope, symbol):
            return None
        # One by one, as CasADi's substitute_inplace turns the lookups of tables into NaN.
        values[place] = ca.SX(0)
        used = incidence.indices[incidence.indptr[row] : incidence.indptr[row + 1]].tolist()
        known = column([symbols[i] for i in used]), column([values[i] for i in used])
        values[place] = ca.substitute(-equations[row] / slope, *known)
    solved = ca.substitute(variables, unknowns, column(values))
    return ca.Function("explicit", [take(variables, layout.states), time, constants], [solved])
