"""A pivot order for a sparse matrix, and the programs of its factors.

SuperLU's orderings leave about 40 % more entries in the factors of collocation matrices than Markowitz's
rule, and every later solve pays for each entry.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.solvers.kernels.algebra import pivots


class Singular(Exception):
    """No pivot is left in `row`."""

    def __init__(self, row: int) -> None:
        self.row = row


class Pivots(NamedTuple):
    rows: Indices  # in the order of elimination
    columns: Indices
    pattern: tuple[Indices, Indices]  # of L + U, in the numbers of the pivots
    driven: Flags  # whether the forward substitution can leave more than zero in a pivot's row


def markowitz(rows: Indices, columns: Indices, values: Floats, driven: Flags, threshold: float) -> Pivots:
    """For a square matrix whose right-hand side is zero but in the `driven` rows.

    A pivot is at least `threshold` times the largest entry of its row. Entries that happen to be zero are
    kept, so the pattern holds for all other values.
    """
    size = driven.size
    groups = driven.size // pivots.GROUP + 1
    room = 2 * rows.size + size
    outcome = pivots.FULL
    while outcome == pivots.FULL:
        search = pivots.PivotSearch(
            row=np.pad(rows, (0, room)),
            column=np.pad(columns, (0, room)),
            value=np.pad(values, (0, room)),
            next_in=np.zeros((2, rows.size + room), int),
            head=np.full((2, size), -1),
            count=np.zeros((2, size), int),
            turn=np.full((2, size), -1),
            cost=np.where(np.arange(groups * pivots.GROUP) < size, 0, pivots.NEVER),
            least=np.where(np.arange(groups) * pivots.GROUP < size, 0, pivots.NEVER),
            marks=np.full(size, -1),
            candidates=np.zeros((pivots.CANDIDATES, 2), int),
            driven=driven.astype(int),
            used=np.array([rows.size]),
        )
        room = 4 * room
        outcome = pivots.search(search.address, threshold)
    if outcome != pivots.DONE:
        raise Singular(outcome)
    i = search.turn[0, search.row[: search.used[0]]]
    j = search.turn[1, search.column[: search.used[0]]]
    order = np.argsort(np.maximum(i, j))
    work = np.full((4, size), -1)
    pivots.postorder(np.minimum(i, j)[order], np.maximum(i, j)[order], work)  # which keeps a sweep in the nearest cache
    pivot_rows, pivot_columns = np.argsort(work[0, search.turn])
    return Pivots(pivot_rows, pivot_columns, (work[0, i], work[0, j]), search.driven[pivot_rows] > 0)


class Elimination(NamedTuple):
    """One pivot order, as `Factors` has it."""

    target: Indices
    start: Indices
    source: Indices
    driven_stop: Indices
    factored_source: Indices
    arrangement: Indices
    pivot_rows: Indices
    lower_stop: Indices
    back_row: Indices
    essential: Flags


def elimination(
    rows: Indices, columns: Indices, values: Floats, solved: range, leaving: Indices, one: int, threshold: float
) -> Elimination:
    """For a matrix in a stage's nodes. Its first rows determine the nodes `solved`, and the others are outputs."""
    size = len(solved)
    equation = rows < len(solved)
    square = equation & (columns >= solved.start) & (columns < solved.stop)
    driven = np.bincount(rows[equation & (columns < solved.start)], minlength=size) > 0
    found = markowitz(rows[square], columns[square] - solved.start, values[square], driven, threshold)
    nodes = found.columns + solved.start
    i, j = found.pattern
    known = equation & ~square

    # Each entry's row in the program, its place within that, its node, and whether only the constant reaches it.
    row = np.concatenate(
        [np.where(j < i, i, 2 * size - 1 - i), np.argsort(found.rows)[rows[known]], rows[~equation] + size]
    )
    others = np.append(columns[known], columns[~equation])
    source = np.append(nodes[j], others)
    idle = np.append((j <= i) & ~found.driven[j], others == one)
    order = np.lexsort((np.append(j, size + others), row))
    row = row[order]
    source = source[order]
    idle = idle[order]

    target = np.concatenate([nodes, nodes[::-1], np.arange(solved.stop, one)])
    start = np.searchsorted(row, np.arange(target.size + 1))
    arrangement = np.lexsort((idle, row))
    back_row = np.zeros(one + 1, int)
    back_row[nodes] = 2 * size - 1 - np.arange(size)
    wanted = np.append(leaving, np.arange(solved.stop, one))
    later = row >= size
    needs = np.append(target[row[later]], np.full(wanted.size, one + 1)), np.append(source[later], wanted)
    graph = sparse.csr_array((np.ones(needs[0].size), needs), (one + 2, one + 2))
    essential = np.arange(one + 2) < solved.start
    essential[breadth_first_order(graph, one + 1, return_predecessors=False)] = True
    return Elimination(
        target=target,
        start=start,
        source=source[arrangement],
        driven_stop=start[:-1] + np.bincount(row[~idle], minlength=target.size),
        factored_source=source,
        arrangement=np.append(arrangement, row.size + np.arange(size)),
        pivot_rows=found.rows,
        lower_stop=start[:size] + np.bincount(i[j < i], minlength=size),
        back_row=back_row,
        essential=essential[:-1],
    )
