"""Columns, patterns and Jacobians of CasADi's sparse matrices."""

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Floats, Indices, indices

_LONG = 200  # variables in one row


def jacobian_of(expression: ca.SX, variables: ca.SX) -> ca.SX:
    """CasADi differentiates in one mode, with a sweep for each entry of the longest row or the longest column.

    A jacket has both: its balance sums over all cells, and its temperature stands in each. So long rows are
    differentiated apart, which leaves each part a cheap mode.
    """
    if variables.numel() > _LONG:
        long = pattern(ca.jacobian_sparsity(expression, variables)).sum(axis=1) > _LONG
        if long.any() and not long.all():
            rows = np.flatnonzero(long), np.flatnonzero(~long)
            parts = ca.vertcat(*(ca.jacobian(take(expression, group), variables) for group in rows))
            return take(parts, np.argsort(np.concatenate(rows)))
    return ca.jacobian(expression, variables)


def entries(sparsity: ca.Sparsity) -> tuple[Indices, Indices]:
    """Row and column of each nonzero, in CasADi's order."""
    rows, columns = sparsity.get_triplet()
    return indices(rows), indices(columns)


def pattern(sparsity: ca.Sparsity) -> sparse.csr_array:
    return sparse.csr_array((np.ones(sparsity.nnz()), entries(sparsity)), shape=sparsity.shape)


def column(items: list[ca.SX]) -> ca.SX:
    """The items stacked in a dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))


def take(vector: ca.SX, where: Indices | slice) -> ca.SX:
    """Entries of a column as a column; plain indexing changes shape when either is a scalar or empty."""
    return vector[indices(where).tolist(), :]


def nonzeros(matrix: ca.SX) -> ca.SX:
    """The nonzeros as a column, in the order of `entries`."""
    return ca.vec(matrix.nz[:]) if matrix.nnz() else ca.SX(0, 1)


class Scatter:
    """Sums values at given (row, column) into the nonzeros of a CasADi matrix."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        keys, self.places = np.unique(columns.ravel() * shape[0] + rows.ravel(), return_inverse=True)
        starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
        self.sparsity = ca.Sparsity(*shape, starts.tolist(), (keys % max(shape[0], 1)).tolist())

    def sum(self, values: Floats) -> Floats:
        return np.bincount(self.places, values, self.sparsity.nnz()).astype(float, copy=False)
