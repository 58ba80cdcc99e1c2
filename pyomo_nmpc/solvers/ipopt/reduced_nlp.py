"""An NLP with some variables eliminated by some of its equations: shooting, as IPOPT sees it.

With the inner variables w(y) defined by G(y, w) = 0 and Z = dw/dy = -G_w^-1 G_y, a function c has the
Jacobian c_y + c_w Z. With the multipliers of G chosen so that the Lagrangian is stationary in w, the
Hessian is (I, Z)' H (I, Z). These are the exact derivatives of the integrator that G stands for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.ipopt.nlp import Limits, Nlp, NlpResult
from pyomo_nmpc.solvers.symbolic.functions import Buffered, Callback
from pyomo_nmpc.solvers.symbolic.matrices import Scatter, entries, pattern


class _Block(NamedTuple):
    """Inner variables that only their own equations determine."""

    variables: Indices
    equations: Indices
    columns: Indices  # the outer variables that they depend on or are curved with, in the reduced numbering
    rows: Indices  # the reduced constraints that depend on them


class ReducedNlp:
    """`complete(x)` returns x with its inner variables solved for, or raises RuntimeError.

    The reduced constraints are the other equations and constraints, and then the `limited` inner variables.
    The `fixed` variables keep the values that `guess` gives them.
    """

    def __init__(
        self,
        full: Nlp,
        blocks: list[tuple[Indices, Indices]],
        limited: Indices,
        fixed: Indices,
        complete: Callable[[Floats], Floats],
    ) -> None:
        size = full.values.numel_in(0)
        count = full.values.numel_out(1)
        self._full = {name: Buffered(getattr(full, name)) for name in ("values", "gradient", "jacobian", "hessian")}
        self._entries = {
            "jacobian": entries(full.jacobian.sparsity_out(1)),
            "hessian": entries(full.hessian.sparsity_out(0)),
        }
        self._outer = np.setdiff1d(np.arange(size), np.concatenate([fixed, *(block[0] for block in blocks)]))
        self._kept = np.setdiff1d(np.arange(count), np.concatenate([block[1] for block in blocks]))
        self._limited = limited
        self._complete = complete
        self._shape = (count, size)
        self._select = sparse.eye_array(size, format="csr")[limited]
        self._x = np.zeros(size)
        self._factors = list[tuple[SuperLU, Floats]]()
        self._completed = False

        jacobian = pattern(full.jacobian.sparsity_out(1))
        hessian = pattern(full.hessian.sparsity_out(0))
        self._blocks, constraints = [], self._constraint_rows(jacobian)
        for variables, equations in blocks:
            touched = sparse.vstack([jacobian[equations], (hessian + hessian.T)[variables]])[:, self._outer]
            rows = np.unique(constraints[:, variables].nonzero()[0])
            self._blocks.append(_Block(variables, equations, np.unique(touched.nonzero()[1]), rows))
        self._direct = constraints[:, self._outer].nonzero(), hessian[self._outer][:, self._outer].nonzero()
        n = self._outer.size
        m = constraints.shape[0]
        p = full.values.numel_in(1)
        grids = [np.meshgrid(block.rows, block.columns, indexing="ij") for block in self._blocks]
        self._slopes = _scatter([self._direct[0], *grids], (m, n))
        triangles = [block.columns[np.array(np.triu_indices(block.columns.size))] for block in self._blocks]
        self._curvatures = _scatter([self._direct[1], *triangles], (n, n))
        scalar = ca.Sparsity.scalar()
        dense = ca.Sparsity.dense
        self.nlp = Nlp(
            Callback(self._values, [n, p], [scalar, dense(m)]),
            Callback(self._gradient, [n, p], [scalar, dense(n)]),
            Callback(self._jacobian, [n, p], [dense(m), self._slopes.sparsity]),
            Callback(self._hessian, [n, p, 1, m], [self._curvatures.sparsity]),
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_factors": []}  # SuperLU's cannot be copied, and are made again when needed

    def _constraint_rows(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        return sparse.vstack([jacobian[self._kept], self._select], format="csr")

    def _move_to(self, outer: Floats) -> None:
        if not (self._completed and np.array_equal(outer, self._x[self._outer])):
            x = self._x.copy()
            x[self._outer] = outer
            self._x = self._complete(x)
            self._factors = []
            self._completed = True

    def _differentiate(self, outer: Floats, p: Floats) -> None:
        self._move_to(outer)
        if not self._factors:
            jacobian = sparse.csr_array((self._full["jacobian"](self._x, p)[1], self._entries["jacobian"]), self._shape)
            self._constraints = self._constraint_rows(jacobian)
            self._slope = self._full["gradient"](self._x, p)[1]
            factors = []
            for block in self._blocks:
                block_rows = jacobian[block.equations].tocsc()
                lu = splu(block_rows[:, block.variables])
                factors.append((lu, -lu.solve(block_rows[:, self._outer[block.columns]].toarray())))
            self._factors = factors

    def _values(self, outer: Floats, p: Floats) -> tuple[Floats, Floats]:
        self._move_to(outer)
        f, g = self._full["values"](self._x, p)
        return f, np.append(g[self._kept], self._x[self._limited])

    def _gradient(self, outer: Floats, p: Floats) -> tuple[Floats, Floats]:
        self._differentiate(outer, p)
        gradient = self._slope[self._outer]
        for block, (_, sensitivity) in zip(self._blocks, self._factors, strict=True):
            gradient[block.columns] += self._slope[block.variables] @ sensitivity
        return self._values(outer, p)[0], gradient

    def _jacobian(self, outer: Floats, p: Floats) -> tuple[Floats, Floats]:
        self._differentiate(outer, p)
        parts = [_at(self._constraints[:, self._outer], self._direct[0])]
        for block, (_, sensitivity) in zip(self._blocks, self._factors, strict=True):
            parts.append((self._constraints[block.rows][:, block.variables] @ sensitivity).ravel())
        return self._values(outer, p)[1], self._slopes.sum(np.concatenate(parts))

    def _all_duals(self, sigma: Floats | float, duals: Floats) -> Floats:
        result = np.zeros(self._shape[0])
        pull = sigma * self._slope + self._constraints.T @ duals
        result[self._kept] = duals[: self._kept.size]
        for block, (lu, _) in zip(self._blocks, self._factors, strict=True):
            result[block.equations] = -lu.solve(pull[block.variables], "T")
        return result

    def _hessian(self, outer: Floats, p: Floats, sigma: Floats, duals: Floats) -> tuple[Floats]:
        self._differentiate(outer, p)
        (values,) = self._full["hessian"](self._x, p, sigma, self._all_duals(sigma, duals))
        upper = sparse.csr_array((values, self._entries["hessian"]), (self._x.size,) * 2)
        hessian = (upper + sparse.triu(upper, 1).T).tocsr()
        parts = [_at(upper[self._outer][:, self._outer], self._direct[1])]
        for block, (_, sensitivity) in zip(self._blocks, self._factors, strict=True):
            block_rows = hessian[block.variables]
            half = sensitivity.T @ (
                block_rows[:, block.variables] @ sensitivity / 2 + block_rows[:, self._outer[block.columns]]
            )
            parts.append((half + half.T)[np.triu_indices(len(half))])
        return (self._curvatures.sum(np.concatenate(parts)),)

    def solve(
        self,
        solve: Callable[..., NlpResult],
        guess: Floats,
        p: Floats,
        limits: Limits,
        duals: tuple[Floats, Floats] | None,
        deadline: float,
    ) -> NlpResult:
        """Call `solve` on the reduced problem; the arguments and the result are the full problem's."""
        outer = self._outer
        kept = self._kept
        limited = self._limited
        self._x = guess.copy()
        self._completed = False
        lower, upper = (
            np.append(g[kept], x[limited])
            for x, g in ((limits.x_lower, limits.g_lower), (limits.x_upper, limits.g_upper))
        )
        reduced = Limits(limits.x_lower[outer], limits.x_upper[outer], lower, upper)
        result = solve(
            guess[outer],
            p,
            reduced,
            duals and (duals[0][outer], np.append(duals[1][kept], duals[0][limited])),
            deadline,
        )
        x_duals = np.zeros(guess.size)
        g_duals = np.zeros(self._shape[0])
        x_duals[outer] = result.x_duals
        x_duals[limited] = result.g_duals[kept.size :]
        try:
            self._differentiate(result.x, p)
            g_duals = self._all_duals(1.0, result.g_duals)
        except RuntimeError:
            if result.ok:
                raise
        g = self._full["values"](self._x, p)[1]
        return NlpResult(self._x, g, result.objective, x_duals, g_duals, result.code, result.iterations)


def _scatter(places: list[Any], shape: tuple[int, int]) -> Scatter:
    rows, columns = (indices(np.concatenate([np.ravel(place[side]) for place in places])) for side in (0, 1))
    return Scatter(rows, columns, shape)


def _at(matrix: sparse.csr_array, places: tuple[Indices, Indices]) -> Floats:
    return matrix[places] if places[0].size else np.zeros(0)
