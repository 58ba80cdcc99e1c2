"""A pivot order for a sparse matrix, and the pattern of its factors.

SuperLU's orderings leave about 40 % more entries in the factors of collocation matrices than Markowitz's
rule, and every later solve pays for each entry.
"""

import heapq
from typing import NamedTuple

from pyomo_nmpc.arrays import Floats, Indices

_CANDIDATES = 12


class Pivot(NamedTuple):
    row: int
    column: int
    earlier: list[int]  # the columns, in pivot order, that were eliminated from this row
    later: list[int]  # the columns that remain in it


class Singular(Exception):
    """No pivot is left in `row`."""

    def __init__(self, row: int) -> None:
        self.row = row


def markowitz(size: int, rows: Indices, columns: Indices, values: Floats, threshold: float) -> list[Pivot]:
    """Eliminate, taking of the entries with the least (row count - 1) (column count - 1) that with least fill.

    A pivot is at least `threshold` times the largest entry of its row. Entries that happen to be zero are
    kept, so the pattern holds for all other values.
    """
    matrix: dict[int, dict[int, float]] = {i: {} for i in range(size)}
    users: dict[int, set[int]] = {}
    for i, j, value in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
        matrix[i][j] = value
        users.setdefault(j, set()).add(i)

    def best(i: int) -> tuple[int, int, int]:
        row = matrix[i]
        least = threshold * max(map(abs, row.values()), default=0.0)
        if not 0 < least < float("inf"):
            raise Singular(i)
        count, _, j = min((len(users[j]), -abs(value), j) for j, value in row.items() if abs(value) >= least)
        return (len(row) - 1) * (count - 1), i, j

    def fill(candidate: tuple[int, int, int]) -> int:
        _, i, j = candidate
        return sum(len(matrix[i].keys() - matrix[k].keys()) for k in users[j])

    def choose() -> tuple[int, int, int]:
        candidates: dict[int, tuple[int, int, int]] = {}
        while queue and len(candidates) < _CANDIDATES:
            cost, i, _ = heapq.heappop(queue)
            if i in matrix and i not in candidates:
                current = best(i)
                if current[0] > cost:  # the entry in the queue was out of date
                    heapq.heappush(queue, current)
                    continue
                candidates[i] = current
                if current[0] == 0:
                    break
        for candidate in candidates.values():
            heapq.heappush(queue, candidate)
        return min(candidates.values(), key=fill)

    queue = sorted(map(best, range(size)))
    earlier: list[list[int]] = [[] for _ in range(size)]
    pivots = []
    while matrix:
        _, i, j = choose()
        row = matrix.pop(i)
        for column in row:
            users[column].remove(i)
        pivot = row.pop(j)
        changed = users.pop(j)
        for k in changed:
            other = matrix[k]
            factor = other.pop(j) / pivot
            earlier[k].append(j)
            for column, value in row.items():
                other[column] = other.get(column, 0.0) - factor * value
                users[column].add(k)
        pivots.append(Pivot(i, j, earlier[i], sorted(row)))
        for k in changed.union(*(users[column] for column in row if len(users[column]) <= 2)):
            heapq.heappush(queue, best(k))
    return pivots
