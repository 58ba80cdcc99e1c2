"""A simulation of a discretized model, one finite element after another, for a start.

It needs no System. In each element the equations are matched to unknowns, and what is left over keeps its value:
inputs, declared or not, free initial states, and design variables. Conditions on later times are left out.
"""

from collections import defaultdict

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.direct.dynamic.timeline import Timeline
from pyomo_nmpc.direct.nlp import BlockNlp
from pyomo_nmpc.solvers.newton import find_root, newton
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import pattern, take


class Marching:
    """Step 0 is the first time point, and step k the k-th element. `problem` has no fixed Vars after step 0."""

    def __init__(self, problem: BlockNlp, timeline: Timeline) -> None:
        self._line = timeline
        limits = problem.limits
        self._bounds = limits.x_lower, limits.x_upper
        self._x = ca.SX.sym("x", len(problem.variables))
        rows = np.flatnonzero(limits.g_lower == limits.g_upper)
        self._residuals = take(problem.expressions(self._x)[1], rows) - limits.g_lower[rows].reshape(-1, 1)
        self._uses = pattern(ca.jacobian_sparsity(self._residuals, self._x))
        self._steps = np.searchsorted(timeline.edges, timeline.time)
        times = np.where(timeline.is_input, timeline.edges[0], timeline.time)
        latest = np.full(rows.size, timeline.edges[0])
        uses = self._uses.tocoo()
        np.maximum.at(latest, uses.row, times[uses.col])
        self._row_steps = np.searchsorted(timeline.edges, latest)

        kinds = timeline.row_family[rows].tolist()
        occasions = defaultdict(set)
        for kind, time in zip(kinds, latest.tolist(), strict=True):
            occasions[kind].add(time)
        often = min(3, timeline.edges.size - 1)
        self._recurring = np.array([len(occasions[kind]) >= often for kind in kinds], dtype=bool)

    def start(self, guess: Floats, sizes: Floats) -> Floats:
        """`guess`, consistent at the first time point if that can be had."""
        x = guess.copy()
        self._solve(x, sizes, self._row_steps == 0, (self._steps == 0) & ~self._line.is_input)
        return x

    def run(self, start: Floats, sizes: Floats) -> Floats:
        """From `start`, within the bounds. From an element that has no solution on, all stays as it is."""
        line = self._line
        x = start.copy()
        going = True
        last = np.full(len(line.numbers), np.nan)
        for number, fixed in line.fixed.items():
            last[number] = fixed.get(line.edges[0], np.nan)
        for step in range(1, line.edges.size):
            before = np.flatnonzero(self._steps == step - 1)
            before = before[np.argsort(line.time[before], kind="stable")]
            last[line.family[before]] = x[before]
            rows, unknown = self._match(
                self._recurring & (self._row_steps == step), (self._steps == step) & ~line.is_input
            )
            x[unknown] = np.where(np.isnan(held := last[line.family[unknown]]), x[unknown], held)
            going = going and self._solve_square(x, sizes, rows, unknown)
        # What is left defines totals and the like.
        used = self._recurring | (self._row_steps == 0)
        self._solve(x, sizes, ~used, line.timeless & (self._uses.T @ used == 0))
        return x

    def _match(self, rows: np.ndarray, candidates: np.ndarray) -> tuple[Indices, Indices]:
        """As many of the rows as can have an unknown each, and the unknowns that are least like a choice."""
        line = self._line
        equations = np.flatnonzero(rows)
        columns = np.flatnonzero(candidates)
        uses = self._uses[equations][:, columns]
        if not uses.nnz:
            return indices([]), indices([])
        matched = maximum_bipartite_matching(uses, "column") >= 0
        lower, upper = (bound[columns] for bound in self._bounds)
        choice = 2 + np.isfinite(upper - lower) + np.isfinite(line.values[columns])
        price = np.select([line.is_rate[columns], line.timeless[columns]], [1, 10 + choice], choice)
        price = np.where(line.is_state[columns], np.where(self._steps[columns] > 0, 1, 5 + choice), price)
        chosen = min_weight_full_bipartite_matching(sparse.csr_array(uses[matched] * price.astype(float)))[1]
        return equations[matched], np.sort(columns[chosen])

    def _solve(self, x: Floats, sizes: Floats, rows: np.ndarray, candidates: np.ndarray) -> None:
        self._solve_square(x, sizes, *self._match(rows, candidates))

    def _solve_square(self, x: Floats, sizes: Floats, rows: Indices, unknown: Indices) -> bool:
        if not rows.size:
            return True
        used = np.unique(self._uses[rows].indices)
        equations = Differentiable(take(self._x, used), take(self._residuals, rows))
        places = np.searchsorted(used, unknown)
        lower, upper = (bound[used] for bound in self._bounds)
        with np.errstate(all="ignore"):
            root = newton(equations, x[used], places, sizes[used])
            if root is None:
                root, found = find_root(equations, x[used], places, sizes[used], (lower, upper))
                if not found:
                    return False
        x[unknown] = np.clip(root, lower, upper)[places]
        return True
