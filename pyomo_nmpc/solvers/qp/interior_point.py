"""The least-distance problem of a tree, in a time that is linear in its scenarios.

    min |e|^2 / 2 + sum (w t + q t^2 / 2),      a' e - t <= b,   t >= 0,   and t = 0 in a hard row

A row has only the entries of e along one scenario. So I + A' D A is factored from the leaves to the root, with no fill.
The rows that were active last time are tried first. If a few exchanges do not mend that set, Mehrotra's (1992)
predictor-corrector method starts afresh.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pyomo_nmpc.arrays import Flags, Floats, Indices

_GIVE = 1e-12  # of an active row per change of its multiplier, which keeps dependent rows from making a singular system


class _Options(NamedTuple):
    """Of the interior-point method."""

    tolerance: float = 1e-9  # in a row's own unit
    max_iterations: int = 60  # through the interior
    max_exchanges: int = 4  # of active sides, after those
    max_refinements: int = 6  # of one linear solve


_OPTIONS = _Options()


class Unsolved(Exception):
    """The iterations have found neither a solution nor a conflict."""


class Sides(NamedTuple):
    """One entry for each finite limit. Rows have the length 1."""

    place: Indices  # of its row, in [scenario, row] flattened
    sign: Floats
    length: Floats  # that its row had
    linear: Floats  # w; infinite if it is hard
    quadratic: Floats


class _Factors:
    """Of I + A' D A. The last entries of a scenario's e are its own, those before are shared with its siblings."""

    def __init__(self, squares: Floats, widths: list[int], branches: int) -> None:
        self._levels = []
        self._branches = branches
        for width in widths:
            shared = squares.shape[1] - width
            inverse = np.empty((len(squares), width, width))
            for block_inverse, block in zip(inverse, squares[:, shared:, shared:] + np.eye(width), strict=True):
                root, failed = dpotrf(block, lower=True) if width else (block, 0)
                if failed:
                    raise Unsolved
                block_inverse[...] = dtrtri(root, lower=True)[0] if width else root
            coupling = inverse @ squares[:, shared:, :shared]
            self._levels.append((inverse, coupling))
            squares = self._joined(squares[:, :shared, :shared] - coupling.transpose(0, 2, 1) @ coupling)

    def _joined(self, parts: Floats) -> Floats:
        groups = max(len(parts) // self._branches, 1)
        return parts.reshape(groups, len(parts) // groups, *parts.shape[1:]).sum(axis=1)

    def solve(self, parts: Floats) -> Floats:
        """For the right-hand side that is the sum of the scenarios' `parts`."""
        forward = []
        result = np.zeros((1, 0))
        for inverse, coupling in self._levels:
            shared = coupling.shape[2]
            forward.append(reduced := inverse @ parts[:, shared:, None])
            parts = self._joined(parts[:, :shared] - (reduced.transpose(0, 2, 1) @ coupling)[:, 0])
        for (inverse, coupling), reduced in zip(self._levels[::-1], forward[::-1], strict=True):
            result = result.repeat(len(reduced) // len(result), axis=0)
            result = np.hstack([result, ((reduced - coupling @ result[:, :, None]).transpose(0, 2, 1) @ inverse)[:, 0]])
        return result


class InteriorPoint:
    """`rows` is [scenario, row, entry], and `widths` counts the entries that each level owns, from the leaves on."""

    def __init__(self, rows: Floats, sides: Sides, widths: list[int], branches: int) -> None:
        # With w = 0 the violation is just the multiplier over q, so such a side is a hard one that is springy.
        springy = sides.linear == 0
        self._hard = np.isinf(sides.linear)
        self._spring = np.divide(1.0, sides.quadratic, out=np.zeros(springy.size), where=springy)
        sides = sides._replace(linear=np.where(springy, np.inf, sides.linear))
        self._rows = rows
        self._sides = sides
        self._widths = widths
        self._branches = branches
        self._soft = np.flatnonzero(np.isfinite(sides.linear))
        # What each scenario counts of an entry that it shares.
        self._shares = np.repeat(1.0 / branches ** np.arange(len(widths)), widths)[::-1]
        self.free = np.zeros(rows.shape[::2])
        self.duals = np.zeros(sides.place.size)
        self._sets: tuple[Flags, Flags] | None = None  # of the last solution: the sides at their limits, and beyond
        self._factored: tuple[Floats, _Factors] | None = None

    def _values(self, free: Floats) -> Floats:
        return self._sides.sign * (self._rows @ free[:, :, None]).ravel()[self._sides.place]

    def _by_row(self, values: Floats) -> Floats:
        scenarios, count, _ = self._rows.shape
        return np.bincount(self._sides.place, values, scenarios * count).reshape(scenarios, 1, count).astype(float)

    def _forces(self, duals: Floats) -> Floats:
        return (self._by_row(self._sides.sign * duals) @ self._rows)[:, 0]

    def _factors(self, weights: Floats) -> _Factors:
        if self._factored is None or not np.array_equal(weights, self._factored[0]):
            squares = (self._rows.transpose(0, 2, 1) * self._by_row(weights)) @ self._rows
            self._factored = weights, _Factors(squares, self._widths, self._branches)
        return self._factored[1]

    def _step(self, weights: Floats, free: Floats, duals: Floats, misses: Floats) -> tuple[Floats, Floats]:
        """To e + A' duals = 0, where the duals change by weights (A step + misses)."""
        step = self._factors(weights).solve(-self._shares * free - self._forces(duals + weights * misses))
        return step, weights * (self._values(step) + misses)

    def solve(self, limits: Floats, guess: Flags | None = None) -> bool:
        """For these b; False if they conflict. `guess` has the sides that are likely to be active."""
        sets = self._sets or (None if guess is None else (guess, np.zeros_like(guess)))
        if sets is not None and self._from_sets(limits, self.free, self.duals, *sets):
            return True
        self._sets = None
        return self._iterate(limits)

    def _from_sets(self, limits: Floats, free: Floats, duals: Floats, active: Flags, beyond: Flags) -> bool:
        """Solve with these sides at their limits and those beyond, and exchange the ones for which that is wrong."""
        _, _, length, linear, quadratic = self._sides
        for _ in range(_OPTIONS.max_exchanges):
            weights = np.where(active, 1 / (self._spring + _GIVE), np.where(beyond, quadratic, 0.0))
            tolerance = _tolerance(length, free)
            excess = self._values(free) - limits
            last = np.inf
            for _ in range(_OPTIONS.max_refinements):
                duals = np.where(active, duals, np.where(beyond, linear + quadratic * excess, 0.0))
                step, change = self._step(weights, free, duals, np.where(active, excess - self._spring * duals, 0.0))
                free = free + step
                duals = duals + change
                excess = self._values(free) - limits
                moved = (np.abs(self._values(step)) / tolerance).max()
                if moved < 1 or moved > last / 2:
                    break
                last = moved
            if not (moved < 100 and (np.abs(excess - self._spring * duals) <= tolerance)[active].all()):
                return False
            released = active & (duals < -tolerance)
            overcome = active & (duals > linear + tolerance)
            reached = ~active & np.where(beyond, excess < -tolerance, excess > tolerance)
            if not (released | overcome | reached).any():
                self.free = free
                self.duals = np.maximum(duals, 0.0)
                self._sets = (active, beyond)
                return True
            active = (active & ~released & ~overcome) | reached
            beyond = (beyond & ~reached) | overcome
        return False

    def _iterate(self, limits: Floats) -> bool:
        """`slacks` has those of the sides and then the violations t; `duals` has the multipliers of both."""
        soft = self._soft
        count = limits.size
        free = np.zeros(self.free.shape)
        linear = self._sides.linear[soft]
        quadratic = self._sides.quadratic[soft]
        size = max(-limits.min(), 1e-9)
        slacks = np.maximum(limits, 0.0) + size
        prices = linear + quadratic * size
        duals = size**2 / slacks
        duals[soft] = np.minimum(duals[soft], prices / 2)
        duals = np.append(duals, prices - duals[soft])
        slacks = np.append(slacks, np.minimum(size**2 / duals[count:], size))
        lengths = np.append(self._sides.length, self._sides.length[soft])
        for _ in range(_OPTIONS.max_iterations):
            misses = self._values(free) + slacks[:count] - limits - self._spring * duals[:count]
            misses[soft] -= slacks[count:]
            tolerance = _tolerance(lengths, free) * (1e3 if slacks @ duals < 1e-16 * size**2 else 1.0)  # rounding rules
            if (np.abs(misses) <= tolerance[:count]).all() and (np.minimum(slacks, duals) <= 10 * tolerance).all():
                beyond = np.zeros(count, dtype=bool)
                binding = slacks[:count] < duals[:count]
                beyond[soft] = slacks[count:] > duals[count:]
                exact = np.where(beyond, self._sides.linear, 0.0)
                self.free = free
                self._sets = (binding & ~beyond, beyond)
                self.duals = np.maximum(duals[:count] * binding, exact)
                return True
            if self._conflict(limits, duals[:count], size):
                return False
            unpaid = linear + quadratic * slacks[count:] - duals[soft] - duals[count:]
            step, moves, changes = self._direction(free, slacks, duals, misses, unpaid, slacks * duals)
            length = _longest(slacks, moves, duals, changes)
            centring = ((slacks + length * moves) @ (duals + length * changes) / (slacks @ duals)) ** 3
            gaps = slacks * duals + length * moves * changes - centring * (slacks @ duals) / slacks.size
            step, moves, changes = self._direction(free, slacks, duals, misses, unpaid, gaps)
            length = min(0.995 * _longest(slacks, moves, duals, changes, 2.0), 1.0)
            free = free + length * step
            slacks = slacks + length * moves
            duals = duals + length * changes
        raise Unsolved

    def _direction(
        self, free: Floats, slacks: Floats, duals: Floats, misses: Floats, unpaid: Floats, gaps: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Newton's, for these residuals of the limits, of the violations' prices, and of slacks times duals."""
        soft = self._soft
        count = misses.size
        give = 1 / (self._sides.quadratic[soft] + duals[count:] / slacks[count:])
        owed = unpaid + gaps[count:] / slacks[count:]
        compliance = slacks[:count] / duals[:count] + self._spring + _GIVE
        misses = misses - gaps[:count] / duals[:count]
        compliance[soft] += give
        misses[soft] += give * owed
        step, change = self._step(1 / compliance, free, duals[:count], misses)
        violations = give * (change[soft] - owed)
        moves = np.append(-(gaps[:count] + slacks[:count] * change) / duals[:count], violations)
        return step, moves, np.append(change, -(gaps[count:] + duals[count:] * violations) / slacks[count:])

    def _conflict(self, limits: Floats, duals: Floats, size: float) -> bool:
        """By Farkas's lemma, an e that keeps the hard rows is at least -b' duals / |A' duals| long."""
        hard = duals * self._hard
        if (gain := -(limits @ hard)) <= 0:
            return False
        forces = self._forces(hard)
        total = 0.0
        for width in self._widths:
            shared = forces.shape[1] - width
            groups = max(len(forces) // self._branches, 1)
            total += float((forces[:, shared:] ** 2).sum())
            forces = forces[:, :shared].reshape(groups, len(forces) // groups, shared).sum(axis=1)
        return bool(gain > 1e6 * size * np.sqrt(total))


def _tolerance(lengths: Floats, free: Floats) -> Floats:
    return np.maximum(_OPTIONS.tolerance / lengths, 1e-14 * np.abs(free).max())


def _longest(slacks: Floats, moves: Floats, duals: Floats, changes: Floats, most: float = 1.0) -> float:
    """The share of a step that keeps both positive."""
    return 1 / max(float((-moves / slacks).max()), float((-changes / duals).max()), 1 / most)
