"""The shortest e that keeps many rows, in a time that is linear in the blocks of their `Structure`."""

import functools
from collections.abc import Callable

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.limits import blocks, interior_point
from pyomo_nmpc.solvers.kernels.limits.rows import (
    AT_LIMIT,
    CONFLICT,
    OPTIMAL,
    PAST_LIMIT,
    ROW_TOLERANCE,
    STUCK,
    WITHIN,
    Rows,
)
from pyomo_nmpc.solvers.qp.structure import Structure

_MOST_EXCHANGES = 5  # of the guessed pieces, before the way through the interior
_UNMOVED = 1e-13  # a normal that is this share of the longest is none


class InteriorPoint:
    """For the prices that `rows` has now, and the limits that are finite in the `table`."""

    def __init__(self, structure: Structure, penalty: Floats, give: Floats, table: Floats) -> None:
        count = structure.block.size
        self._structure = structure
        self._penalty = penalty = penalty[:count].copy()
        self._give = give = give[:count].copy()
        record = structure.record()
        lengths = np.zeros(count)
        blocks.measure(record.address, lengths)
        unmoved = ~(lengths > _UNMOVED * lengths.max())
        record.normals = structure.normals / np.where(unmoved, np.inf, lengths)[:, None]
        self._lengths = lengths
        self._unmoved = np.flatnonzero(unmoved)
        upper, row = np.nonzero(np.isfinite(table[1:3, :count]) & ~unmoved)
        self._limits = 1 + upper, row
        length = lengths[row]
        has_slack = penalty[row] > 0
        compliance = give[row] / length**2
        values, moved, forces, weights = np.zeros((4, count))
        weights.fill(np.nan)
        limit, weight, miss = np.zeros((3, row.size))
        slacks, duals, slack_steps, dual_steps, gaps = np.zeros((5, 2, row.size))
        self._sides = interior_point.Sides(
            blocks=record,
            free=np.zeros(structure.entries.shape),
            values=values,
            moved=moved,
            forces=forces,
            weights=weights,
            row=row.copy(),
            sign=2.0 * upper - 1,
            limit=limit,
            tolerance=ROW_TOLERANCE / length,
            linear=np.where(has_slack, penalty[row] * length, np.inf),
            quadratic=np.divide(1.0, compliance, out=np.zeros(row.size), where=has_slack),
            spring=np.where(has_slack, 0.0, compliance),
            pieces=np.zeros(row.size, np.int64),
            weight=weight,
            miss=miss,
            slacks=slacks,
            duals=duals,
            slack_steps=slack_steps,
            dual_steps=dual_steps,
            gaps=gaps,
        )

    def solve(self, rows: Rows, table: Floats) -> int:
        """From the pieces that the `rows` have, to their solution."""
        sides = self._sides
        count = self._lengths.size
        unmoved = self._unmoved
        values, lower, upper = table[:3, :count]
        excess = values[unmoved] - np.clip(values[unmoved], lower[unmoved], upper[unmoved])
        excess[np.abs(excess) <= ROW_TOLERANCE] = 0.0
        give = self._give[unmoved]
        if excess[give == 0].any():
            return CONFLICT
        if not np.isfinite(values + self._lengths).all():
            return STUCK
        length = self._lengths[sides.row]
        sides.limit[:] = sides.sign * (table[self._limits] - values[sides.row]) / length
        sides.pieces[:] = np.clip(sides.sign * rows.pieces[sides.row], WITHIN, self._last_pieces())
        outcome: int = interior_point.exchange(sides.address, _MOST_EXCHANGES)
        if outcome != OPTIMAL and (outcome := interior_point.iterate(sides.address)) != OPTIMAL:
            for array in (sides.free, sides.values, sides.duals):  # no start for the next solve
                array.fill(0.0)
            return outcome
        entries = self._structure.entries
        rows.free[entries[entries >= 0]] = sides.free[entries >= 0]
        rows.values[:count] = values + self._lengths * sides.values
        rows.duals[:count] = np.bincount(sides.row, sides.sign * sides.duals[0] / length, count)
        rows.duals[unmoved] = np.sign(excess) * self._penalty[unmoved] + excess / np.where(give > 0, give, np.inf)
        pieces = np.where((sides.spring > 0) & (sides.pieces == AT_LIMIT), PAST_LIMIT, sides.pieces)
        # A row whose limits are equal may be held at both.
        held = np.zeros(count, np.int64)
        np.maximum.at(held, sides.row, pieces)
        rows.pieces[:count] = held * np.sign(rows.duals[:count])
        return OPTIMAL

    def _last_pieces(self) -> Indices:
        return np.where(np.isinf(self._sides.linear), AT_LIMIT, PAST_LIMIT)

    def response(self, table: Floats, slopes: Floats, count: int) -> Callable[[], Floats]:
        """What gives the slopes [row, direction] of e's part in the first rows, while all stay on their pieces.

        `slopes` [direction, row] are those of the rows' values. It can be called after this QP has gone.
        """
        problem = self._structure, self._penalty, self._give, table.copy()
        return functools.partial(_response, problem, self._sides.pieces.copy(), slopes.copy(), count)

    def responses(self, pieces: Indices, slopes: Floats) -> Floats:
        """[direction, row]"""
        sides = self._sides
        responses = np.zeros((len(slopes), self._lengths.size))
        sides.linear[np.isfinite(sides.linear)] = 0.0
        for response, values in zip(responses, slopes, strict=True):
            for array in (sides.free, sides.values, sides.duals):
                array.fill(0.0)
            sides.limit[:] = -sides.sign * values[sides.row] / self._lengths[sides.row]
            sides.pieces[:] = pieces
            interior_point.exchange(sides.address, 1)
            response[:] = self._lengths * sides.values
        return responses


def _response(problem: tuple[Structure, Floats, Floats, Floats], pieces: Indices, slopes: Floats, count: int) -> Floats:
    return InteriorPoint(*problem).responses(pieces, slopes)[:, :count].T
