"""The cost of a QP, as a quadratic form in each stage's nodes."""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.algebra import sweeps
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES


class Quadratic:
    """sum_k sum_e values[k, e] node[rows[e]] node[columns[e]] / 2, with both triangles listed.

    Linear terms are entries with the constant node. `convex` promises that the form has no negative curvature.
    """

    def __init__(self, rows: Indices, columns: Indices, values: Floats, convex: bool = False) -> None:
        self.rows = rows
        self.columns = columns
        self.values = values
        self.convex = convex
        self.is_squares = False  # of the residuals, all with one weight
        self.nodes, self._rows = np.unique(rows, return_inverse=True)
        self._columns = np.searchsorted(self.nodes, columns)

    @property
    def weight(self) -> float:
        """That of squares."""
        return self.values.item(0) if self.values.size else 0.0

    def as_fields(self) -> dict[str, np.ndarray]:
        """For a kernel that does as `times` does."""
        return {"rows": self._rows, "columns": self._columns, "values": self.values}

    def times(self, directions: Floats, out: Floats | None = None) -> Floats:
        """The Hessian times directions [stage, node, direction], whose last nodes are `nodes`."""
        out = np.empty((len(directions), self.nodes.size, directions.shape[2])) if out is None else out
        sweeps.multiply(self._rows, self._columns, self.values, directions, out)
        return out

    def gradient(self, nodes: Floats) -> Floats:
        """The gradient [stage, node] at the values of all nodes."""
        directions = np.zeros((len(nodes), self.nodes.size, LANES))
        gradient = np.zeros(nodes.shape)
        directions[:, :, 0] = nodes[:, self.nodes]
        gradient[:, self.nodes] = self.times(directions)[:, :, 0]
        return gradient

    def plus(self, rows: Indices, columns: Indices, values: Floats) -> Quadratic:
        values = np.hstack([self.values, values])
        return Quadratic(np.append(self.rows, rows), np.append(self.columns, columns), values, self.convex)

    def sloped(self, nodes: Indices, slopes: Floats, one: int) -> Quadratic:
        """Plus sum slopes[k, i] node[nodes[i]]; `one` is the constant node."""
        ones = np.full(nodes.size, one)
        return self.plus(np.append(nodes, ones), np.append(ones, nodes), np.hstack([slopes, slopes]))
