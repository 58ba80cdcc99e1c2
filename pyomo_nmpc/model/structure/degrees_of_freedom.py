"""Structural checks: does each unknown have an equation?"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from pyomo_nmpc.arrays import Flags, indices
from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.dae import Layout


class TooManyEquations(ModelError):
    """Some variables are determined twice."""


class Defects(NamedTuple):
    """The two non-square parts of the Dulmage-Mendelsohn partition."""

    free_variables: Flags  # fixing any one of these removes a degree of freedom
    surplus_equations: Flags  # dropping any one of these removes a conflict
    freedom: int
    surplus: int


def defects(incidence: sparse.sparray) -> Defects:
    incidence = sparse.csr_array(incidence)
    rows, columns = incidence.shape
    column_of_row = maximum_bipartite_matching(incidence, perm_type="column") if columns else np.full(rows, -1)
    row_of_column = np.full(columns, -1)
    row_of_column[column_of_row[column_of_row >= 0]] = np.flatnonzero(column_of_row >= 0)
    return Defects(
        _alternating(incidence.T, row_of_column, column_of_row),
        _alternating(incidence, column_of_row, row_of_column),
        int((row_of_column < 0).sum()),
        int((column_of_row < 0).sum()),
    )


def _alternating(incidence: sparse.sparray, partner: np.ndarray, other_partner: np.ndarray) -> Flags:
    """The rows that alternating paths reach from the unmatched rows."""
    size = partner.size
    rows, columns = incidence.nonzero()
    matched = other_partner[columns] >= 0
    unmatched = np.flatnonzero(partner < 0)
    tails = np.concatenate([rows[matched], np.full(unmatched.size, size)])
    heads = np.concatenate([other_partner[columns[matched]], unmatched])
    graph = sparse.csr_matrix((np.ones(tails.size), (tails, heads)), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, dtype=bool)
    reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size]


def check_structure(
    incidence: sparse.csr_array,
    layout: Layout,
    names: tuple[str, ...],
    equations: tuple[str, ...],
    without_formula: Callable[[Collection[str]], list[str]],
) -> None:
    """Raise unless each unknown has an equation of its own.

    `without_formula` picks the derivatives in space that the discretization does not define.
    """
    algebraics = incidence[:, layout.all_algebraics]
    merged = sparse.hstack([incidence[:, layout.rates] + incidence[:, layout.states], algebraics])
    unknowns = np.concatenate([indices(layout.states), indices(layout.all_algebraics)])
    found = defects(merged)
    problems = []
    if found.freedom and not found.surplus and (slopes := without_formula({names[i] for i in unknowns})):
        users = [equations[i] for i in incidence[:, [names.index(slopes[0])]].nonzero()[0]]
        problems.append(
            f"{found.freedom} too few equations. The scheme in space has no formula for {listing(slopes)} at that "
            f"point, so {listing(users)} ties nothing. Write the derivative there as a difference of the variable at "
            "that point and the next, or discretize space by dae.collocation"
        )
    elif found.freedom:
        # Forgotten inputs stand in few equations, and are rarely states: name them first.
        free = np.flatnonzero(found.free_variables & (unknowns < layout.algebraics.stop))
        uses = np.asarray((merged != 0).sum(axis=0)).ravel()
        free = free[np.lexsort((uses[free], unknowns[free] < layout.states.stop))]
        problems.append(
            f"{found.freedom} too few equations. Fix that many variables, or declare them in inputs=, "
            f"disturbances= or parameters=. Candidates: {listing((names[unknowns[j]] for j in free), 20)}"
        )
    if found.surplus:
        problems.append(
            f"{found.surplus} too many equations. Deactivate that many, or free a fixed or declared variable "
            f"in them. Candidates: {listing(np.array(equations)[found.surplus_equations], 20)}"
        )
    if problems:
        sizes = f"{merged.shape[0]} equations for {merged.shape[1]} unknowns"
        kind = TooManyEquations if found.surplus else ModelError
        raise kind(f"The model is not square ({sizes}): it has " + ". It also has ".join(problems) + ".")
