"""The sizes of a discretized problem's variables, constraints and objective, from a trajectory.

Every rule here compares like with like, so a change of units changes the sizes by the same factors, and the scaled
problem not at all. A variable has one size for all times: its largest value. One that is zero throughout has the
size at which its term equals the largest other term of an equation. A constraint's size is its largest term.
"""

import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.direct.dynamic.timeline import Timeline
from pyomo_nmpc.direct.nlp import BlockNlp, Sizes
from pyomo_nmpc.solvers.ipopt import Nlp
from pyomo_nmpc.solvers.symbolic.functions import Buffered
from pyomo_nmpc.solvers.symbolic.matrices import entries

_LEAST_SHARE = 1e-3  # of the size at which a variable starts to matter
_NOISE = 1e-11  # a share this small is what rounding has left of zero
_SWING = 100.0  # of the scaled objective, if all variables change by their sizes; IPOPT's barrier starts at 0.1 each


class Sizer:
    """`nlp` is the problem's, with parameters that are all one in the model's units."""

    def __init__(self, problem: BlockNlp, nlp: Nlp, timeline: Timeline) -> None:
        self._limits = problem.limits
        self._timeline = timeline
        self._given = problem.given_sizes(np.nan)
        self._jacobian = Buffered(nlp.jacobian)
        self._gradient = Buffered(nlp.gradient)
        self._rows, self._columns = entries(nlp.jacobian.sparsity_out(1))
        self._equality = self._limits.g_lower == self._limits.g_upper
        self._count = len(timeline.numbers)
        # A rate counts as its state over the whole time.
        self._share = np.where(timeline.base != timeline.family, 1 / np.ptp(timeline.edges), 1.0)
        bounds = np.abs([self._limits.x_lower, self._limits.x_upper])
        self._range = self._largest(np.where(bounds < 1e19, bounds, 0).max(axis=0))
        self._bounded = self._largest(bounds.max(axis=0)) == self._range  # on both sides
        random = np.random.default_rng(0)
        self._offsets = random.uniform(0.05, 0.15, self._count)[timeline.family]
        self._jitter = random.uniform(-1e-3, 1e-3, timeline.family.size)
        # Equations within one family, such as those of the discretization, say nothing of its size.
        count = self._equality.size
        pairs = sparse.csr_array(
            (np.ones(self._rows.size), (self._rows, timeline.base[self._columns])), (count, self._count)
        )
        self._links = np.diff(pairs.indptr) > 1
        # A term is one family in one family of constraints, at all times.
        keys = timeline.row_family[self._rows] * self._count + timeline.base[self._columns]
        terms, self._term = np.unique(keys, return_inverse=True)
        self._term_family = terms % self._count

    def __call__(self, x: Floats) -> Sizes:
        with np.errstate(all="ignore"):
            sizes = self._of_variables(x)
            probe = self._probe(x, sizes)
            terms = np.zeros(self._equality.size)
            np.maximum.at(terms, self._rows, self._slopes(x, probe) * sizes[self._columns])
            swing = float(np.fmax(*(_magnitudes(self._gradient(at, 1.0)[1]) for at in (x, probe))) @ sizes)
        given = self._given
        terms = np.where((terms > 0) & np.isfinite(terms), terms, 1.0)
        of_objective = given.f if given.f > 0 else swing / _SWING if 0 < swing < np.inf else 1.0
        return Sizes(sizes, np.where(np.isnan(given.g), terms, given.g), of_objective)

    def _largest(self, values: Floats) -> Floats:
        """By family."""
        largest = np.zeros(self._count)
        np.fmax.at(largest, self._timeline.family, values)
        return largest

    def _probe(self, x: Floats, sizes: Floats) -> Floats:
        """A point nearby at which no slope vanishes by accident, as that of x y or x^2 does at zero."""
        lower = self._limits.x_lower
        upper = self._limits.x_upper
        offset = self._offsets * sizes
        moved = np.where(np.abs(x) < offset, np.where((x < 0) | (offset > upper), -offset, offset), x)
        return np.clip(moved + self._jitter * sizes, lower, upper)

    def _slopes(self, x: Floats, probe: Floats) -> Floats:
        """Those at `x` only where the probe has none: at the edge of a root's domain they are huge."""
        there = _magnitudes(self._jacobian(probe, 1.0)[1])
        return np.where(there > 0, there, _magnitudes(self._jacobian(x, 1.0)[1]))

    def _of_variables(self, x: Floats) -> Floats:
        line = self._timeline
        given = self._largest(self._given.x)
        seen = self._largest(_magnitudes(x))
        for number, values in line.fixed.items():
            seen[number] = max([seen[number], *map(abs, values.values())])
        seen = np.where(given > 0, given, seen)
        sizes = self._completed(x, seen)
        natural = self._natural(x, sizes, self._links)
        if (noise := (seen > 0) & (seen < _NOISE * natural) & np.isfinite(natural) & (given == 0)).any():
            seen = np.where(noise, 0.0, seen)
            natural = self._natural(x, sizes := self._completed(x, seen), self._links)
        floor = np.where(np.isfinite(natural), _LEAST_SHARE * natural, 0.0)
        sizes = np.maximum(sizes, self._within_range(floor))
        each = np.maximum(sizes[line.base] * self._share, seen[line.family])
        return np.where(np.isnan(self._given.x), each, self._given.x)

    def _within_range(self, sizes: Floats) -> Floats:
        """A weak coupling suggests a huge size; a finite range is known better."""
        return np.where(self._bounded & (self._range > 0), np.minimum(sizes, self._range), sizes)

    def _completed(self, x: Floats, seen: Floats) -> Floats:
        """A size for each family. Equations pass sizes on; where they have none to pass, other hints seed them."""
        sizes = seen.copy()
        needed = np.isin(np.arange(self._count), self._timeline.base)
        while (unknown := needed & (sizes == 0)).any():
            hints = self._natural(x, sizes, self._equality, misses=True)
            if not np.isfinite(hints[unknown]).any():
                hints = np.minimum(
                    self._natural(x, sizes, ~self._equality, misses=True), self._from_objective(x, sizes)
                )
                hints = np.minimum(hints, np.where(self._range > 0, self._range, np.inf))
            if (learnt := unknown & np.isfinite(hints)).any():
                sizes[learnt] = self._within_range(hints)[learnt]
            else:  # no equation leads from here to anything that is known
                sizes[np.argmax(unknown)] = 1.0
        return sizes

    def _natural(self, x: Floats, sizes: Floats, rows: np.ndarray, misses: bool = False) -> Floats:
        """By family, the least change that equals the largest term in one of `rows`, both at their greatest over time;
        infinite if there is none.

        With `misses`, the distance of a row from its limit counts as a term.
        """
        line = self._timeline
        limits = self._limits
        each = sizes[line.base] * self._share
        slopes = self._slopes(x, self._probe(x, each))
        largest = np.zeros(rows.size)
        if misses:
            g = self._jacobian(x, 1.0)[0]
            largest = np.maximum(_magnitudes(g - limits.g_lower), _magnitudes(g - limits.g_upper))
            largest[self._equality & ~self._links & (np.bincount(self._rows, minlength=rows.size) > 1)] = 0.0
        np.maximum.at(largest, self._rows, slopes * each[self._columns])
        usable = rows[self._rows] & (slopes > 0)
        by_term = np.zeros(self._term_family.size)
        natural = np.full(self._count, np.inf)
        np.maximum.at(by_term, self._term[usable], largest[self._rows[usable]])
        steepest = np.zeros(by_term.size)
        np.maximum.at(steepest, self._term[usable], slopes[usable] * self._share[self._columns[usable]])
        np.minimum.at(natural, self._term_family, np.where(by_term > 0, by_term / steepest, np.inf))
        return natural

    def _from_objective(self, x: Floats, sizes: Floats) -> Floats:
        """By family, the change that would use up the objective, as the distance to a setpoint does."""
        line = self._timeline
        f, gradient = self._gradient(self._probe(x, sizes[line.base] * self._share), 1.0)
        changes = abs(f[0]) / np.bincount(line.base, _magnitudes(gradient) * self._share, self._count)
        return np.where(changes > 0, changes, np.inf)


def _magnitudes(values: Floats) -> Floats:
    return np.nan_to_num(np.abs(values), nan=0.0, posinf=0.0)
