"""Cut equal cells of time into stretches on which all signals are smooth, and about as wide as their features.

First a grid is refined until the signals' bounds show that nothing hides between its points. That also pins each jump
and kink down to the last digit. Then each cell is cut until a polynomial follows the signals at all of those points.
What is found in a cell does not depend on which others are searched with it.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.model.pulses.signals import Bounds

_PIECES = 16  # into which one round cuts a stretch of the grid
_HIDING = 1 / 8  # of a value's range in the cell: bounds that are wider may hide something
_MOST_OPEN = 512  # stretches of one cell in one round; what changes more often is left to the error control
_MOST_AT_ONCE = 8192  # likewise of all cells
_NODES = chebyshev.chebpts1(8)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1)).T
_FOLLOWED = 1e-3  # the polynomial's error, as a share of the signal's range in its stretch
_FLAT = 1e-10  # of a signal's range in the cell: where the tail of a pulse ends
_ROUNDING = 1e-14  # of the terms that a value is the sum of
_NOTHING = 1e-40  # a signal that stays below this has died away, whatever it is multiplied by
_BESIDE = 64  # units in the last place of time, which take it to one side of a jump
_SHORTEST = 2.0**14  # such units: a smooth stretch is cut no further, as the rounding of time would show


class TooMuchAtOnce(Exception):
    """The cells must be searched in smaller groups."""


class Search:
    """`bounds` takes the starts and the ends of stretches. `edges` are those of consecutive cells."""

    def __init__(self, bounds: Callable[[Floats, Floats], Bounds], edges: Floats) -> None:
        self._bounds = bounds
        self._edges = edges
        self._digit = np.spacing(np.maximum(-edges[:-1], edges[1:]))

    def cuts(self, known: Floats) -> tuple[Floats, Indices]:
        """Those that are needed besides the `known` ones, and the cell that needs each."""
        grid, switches, cells = self._refined()
        if not cells.size:
            return np.zeros(0), cells
        ends = np.union1d(self._edges, known)
        starts = ends[:-1]
        rough = np.isin(self._cell_of(starts), cells)
        starts, ends, flat = self._divided(starts[rough], ends[1:][rough], grid, switches)
        cell = self._cell_of(starts)
        is_divided = np.isin(cell, cell[~np.isin(starts, self._edges) & ~np.isin(starts, known)])
        times = np.append(starts, ends)
        cell = np.tile(cell, 2)
        beside = _BESIDE * self._digit[cell]
        on_switch = _distance(times, switches) <= beside
        is_needed = (np.tile(is_divided & ~flat, 2) | on_switch) & (_distance(times, known) > beside)
        return times[is_needed], cell[is_needed]

    def _cell_of(self, starts: Floats) -> Indices:
        return self._edges.searchsorted(starts, side="right") - 1

    def _refined(self) -> tuple[Floats, Floats, Indices]:
        """The grid, the times of the jumps and kinks, and the cells that have needed more than the first round."""
        starts = self._edges[:-1]
        ends = self._edges[1:]
        grid = []
        switches = []
        rough = None
        ranges = None
        while starts.size:
            cell = np.repeat(self._cell_of(starts), _PIECES)
            points = np.linspace(starts, ends, _PIECES + 1, axis=1)
            starts = points[:, :-1].ravel()
            ends = points[:, 1:].ravel()
            grid.append(points.ravel())
            found = self._bounds(np.concatenate([starts, starts, ends]), np.concatenate([ends, starts, ends]))
            parts, *at_ends = np.split(found.parts, 3, axis=2)
            branches, before, after = np.split(found.branches, 3, axis=2)
            ranges = ranges or _Ranges(parts.shape[1], self._digit.size)
            for values in at_ends:
                ranges.include(values[0], cell)
            with np.errstate(invalid="ignore"):
                allowed = ranges.share(_HIDING)[:, cell] + _ROUNDING * np.fmax(at_ends[0][2], at_ends[1][2])
                is_open = (parts[1] - parts[0] > allowed).any(axis=0)
            is_open |= (branches[1] > branches[0]).any(axis=0)
            is_open &= (found.signals[0] != found.signals[1])[:, : cell.size].any(axis=0)
            rough = np.unique(cell[is_open]) if rough is None else rough
            is_instant = ends - starts <= 2 * self._digit[cell]
            switches.append(ends[is_open & is_instant & (after[0] != before[0]).any(axis=0)])
            is_open &= ~is_instant
            is_open &= self._are_few(cell, is_open)
            starts = starts[is_open]
            ends = ends[is_open]
        assert rough is not None
        return np.unique(np.concatenate(grid)), np.unique(np.concatenate(switches)), rough

    def _are_few(self, cell: Indices, is_open: Flags) -> Flags:
        counts = np.bincount(cell[is_open], minlength=self._digit.size)
        if counts[counts <= _MOST_OPEN].sum() > _MOST_AT_ONCE:
            raise TooMuchAtOnce
        return counts[cell] <= _MOST_OPEN

    def _divided(self, starts: Floats, ends: Floats, grid: Floats, switches: Floats) -> tuple[Floats, Floats, Flags]:
        """Stretches that polynomials follow, and whether all signals are constant on each."""
        done = []
        ranges = None
        while starts.size:
            cell = self._cell_of(starts)
            beside = _BESIDE * self._digit[cell]
            errors, local = self._errors(starts, ends, beside, grid)
            if ranges is None:
                ranges = _Ranges(len(errors), self._digit.size)
                ranges.include(local.least, cell)
                ranges.include(local.most, cell)
            floor = ranges.share(_FLAT)[:, cell]
            middles = (starts + ends) / 2
            nearest = _nearest(middles, switches)
            has_switch = (nearest > starts + beside) & (nearest < ends - beside)
            is_open = (errors > local.share(_FOLLOWED) + floor).any(axis=0)
            is_open &= has_switch | (ends - starts > _SHORTEST * self._digit[cell])
            is_open &= self._are_few(cell, is_open)
            flat = ~(local.most - local.least > floor).any(axis=0)
            done.append((starts[~is_open], ends[~is_open], flat[~is_open]))
            middles = np.where(has_switch, nearest, middles)[is_open]
            starts = np.column_stack([starts[is_open], middles]).ravel()
            ends = np.column_stack([middles, ends[is_open]]).ravel()
        starts, ends, flat = map(np.concatenate, zip(*done, strict=True))
        return starts, ends, flat

    def _errors(self, starts: Floats, ends: Floats, beside: Floats, grid: Floats) -> tuple[Floats, _Ranges]:
        """The polynomials' errors [signal, stretch] on the grid beyond rounding, and the signals' ranges."""
        count = starts.size
        middles = (starts + ends) / 2
        halves = (ends - starts) / 2
        stretch = starts.searchsorted(grid, side="right") - 1
        inside = (stretch >= 0) & (grid < ends[stretch])
        stretch = np.concatenate([stretch[inside], np.arange(count), np.arange(count)])
        probes = np.concatenate([grid[inside], starts, ends])
        probes = np.clip(probes, (starts + beside)[stretch], (ends - beside)[stretch])
        times = np.append(middles[:, None] + halves[:, None] * _NODES, probes)
        values, _, terms = self._bounds(times, times).signals
        at_nodes, at_probes = np.split(values, [count * _NODES.size], axis=1)
        errors = _Ranges(len(values), count)
        with np.errstate(all="ignore"):
            coefficients = at_nodes.reshape(len(values), count, -1) @ _TO_COEFFICIENTS
            basis = chebyshev.chebvander((probes - middles[stretch]) / halves[stretch], _NODES.size - 1)
            errors.include(np.abs((coefficients[:, stretch] * basis).sum(axis=2) - at_probes), stretch)
        ranges = _Ranges(len(values), count)
        rounding = _Ranges(len(values), count)
        owners = np.append(np.repeat(np.arange(count), _NODES.size), stretch)
        ranges.include(values, owners)
        rounding.include(_ROUNDING * terms, owners)
        return errors.most - rounding.most, ranges


class _Ranges:
    """The extremes [value, group] of the finite numbers that some values have had."""

    def __init__(self, values: int, groups: int) -> None:
        self.least = np.full((values, groups), np.nan)
        self.most = np.full((values, groups), np.nan)

    def include(self, values: Floats, groups: Indices) -> None:
        order = np.argsort(groups, kind="stable")
        present, firsts = np.unique(groups[order], return_index=True)
        values = np.where(np.isfinite(values), values, np.nan)[:, order]
        for extremes, extreme in ((self.least, np.fmin), (self.most, np.fmax)):
            extremes[:, present] = extreme(extremes[:, present], extreme.reduceat(values, firsts, axis=1))

    def share(self, share: float) -> Floats:
        return share * self.most - share * self.least + _NOTHING


def _nearest(times: Floats, others: Floats) -> Floats:
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = padded.searchsorted(times)
    return np.where(times - padded[after - 1] < padded[after] - times, padded[after - 1], padded[after])


def _distance(times: Floats, others: Floats) -> Floats:
    return np.abs(times - _nearest(times, others))
