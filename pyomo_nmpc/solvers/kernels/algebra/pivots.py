"""The search for a sparse pivot order, by Markowitz's rule."""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, opened

CANDIDATES = 12  # pivots whose fill is compared in each turn
GROUP = 64  # rows, for which the least cost is kept
FULL = -1  # a search returns this if there is no room for the fill
DONE = -2  # or this if it has all pivots; or else a row without one
NEVER = 2**62


class PivotSearch(Record):
    """The entries of a square matrix and of its factors, each in a list by row and in one by column."""

    row: Indices = array(int)
    column: Indices = array(int)
    value: Floats = array(float)
    next_in: Indices = array(int, 2)  # [0 for its row or 1 for its column, entry]; -1 ends a list
    head: Indices = array(int, 2)  # [likewise, row or column]
    count: Indices = array(int, 2)  # of the entries in what is left of the matrix
    turn: Indices = array(int, 2)  # at which it was eliminated, or -1
    cost: Indices = array(int)  # of each row's best pivot, when it was last looked at
    least: Indices = array(int)  # of each group of those
    marks: Indices = array(int)  # by column: the entry that the row at hand has there, if that is in this row
    candidates: Indices = array(int, 2)  # entries, and their costs
    driven: Indices = array(int)  # by row: whether its right-hand side can be other than zero
    used: Indices = array(int)  # the number of entries


@helper
def _link(s: PivotSearch, entry: int) -> None:
    for side in range(2):
        line = s.column[entry] if side else s.row[entry]
        s.next_in[side, entry] = s.head[side, line]
        s.head[side, line] = entry
        s.count[side, line] += 1


@helper
def _set_cost(s: PivotSearch, row: int, cost: int) -> None:
    s.cost[row] = cost
    least = NEVER
    for i in range(row - row % GROUP, row - row % GROUP + GROUP):
        least = min(least, s.cost[i])
    s.least[row // GROUP] = least


@helper
def _best(s: PivotSearch, row: int, threshold: float) -> tuple[int, int]:
    """The entry of a row that is large enough and in the shortest column, or -1; and its cost."""
    largest = 0.0
    best = -1
    users = NEVER
    size = 0.0
    for choosing in range(2):
        entry = s.head[0, row]
        while entry >= 0:
            magnitude = abs(s.value[entry])
            count = s.count[1, s.column[entry]]
            if s.turn[1, s.column[entry]] < 0:
                largest = max(largest, magnitude)
                if (
                    choosing
                    and 0 < threshold * largest <= magnitude < np.inf
                    and (count < users or (count == users and magnitude > size))
                ):
                    best = entry
                    users = count
                    size = magnitude
            entry = s.next_in[0, entry]
    return best, (s.count[0, row] - 1) * (users - 1) if best >= 0 else 0


@helper
def _update(s: PivotSearch, pivot: int, really: bool) -> int:
    """Subtract the pivot's row from the others in its column, or only count the new entries that this would make."""
    fill = 0
    below = s.head[1, s.column[pivot]]
    while below >= 0:
        row = s.row[below]
        if s.turn[0, row] < 0 and below != pivot:
            entry = s.head[0, row]
            while entry >= 0:
                s.marks[s.column[entry]] = entry
                entry = s.next_in[0, entry]
            entry = s.head[0, s.row[pivot]]
            while entry >= 0:
                column = s.column[entry]
                target = s.marks[s.column[entry]]
                if s.turn[1, column] < 0:
                    if target < 0 or s.row[target] != row:
                        fill = fill + 1
                        target = s.used[0]
                        if really:
                            s.row[target] = row
                            s.column[target] = column
                            s.value[target] = 0.0
                            s.used[0] = target + 1
                            _link(s, target)
                    if really:
                        s.value[target] -= s.value[below] / s.value[pivot] * s.value[entry]
                entry = s.next_in[0, entry]
            if really:
                s.count[0, row] -= 1
                s.driven[row] |= s.driven[s.row[pivot]]
        below = s.next_in[1, below]
    return fill


@helper
def _look_again(s: PivotSearch, column: int, threshold: float) -> None:
    entry = s.head[1, column]
    while entry >= 0:
        if s.turn[0, s.row[entry]] < 0:
            _set_cost(s, s.row[entry], _best(s, s.row[entry], threshold)[1])
        entry = s.next_in[1, entry]


@kernel
def search(address: int, threshold: float) -> int:
    """Of the entries with the least (row count - 1) (column count - 1), each pivot is that with the least fill."""
    s = opened(PivotSearch, address)
    for entry in range(s.used[0]):
        _link(s, entry)
    for turn in range(s.driven.size):
        found = 0
        while found < CANDIDATES:
            row = 0
            for group in range(s.least.size):
                row = group if s.least[group] < s.least[row] else row
            least = s.least[row]
            row = row * GROUP
            if least == NEVER:
                break
            while s.cost[row] != least:
                row += 1
            entry, cost = _best(s, row, threshold)
            if entry < 0:
                return row
            _set_cost(s, row, cost if cost > least else NEVER)  # a cost that was out of date waits for its turn
            if cost <= least:
                s.candidates[found, 0] = entry
                s.candidates[found, 1] = cost
                found = found + 1
                if cost == 0:
                    break
        pivot = s.candidates[0, 0]
        fewest = NEVER
        for i in range(found):
            _set_cost(s, s.row[s.candidates[i, 0]], s.candidates[i, 1])
            fill = _update(s, s.candidates[i, 0], False)
            if fill < fewest:
                pivot = s.candidates[i, 0]
                fewest = fill
        if s.used[0] + fewest > s.row.size:
            return FULL
        s.turn[0, s.row[pivot]] = s.turn[1, s.column[pivot]] = turn
        _set_cost(s, s.row[pivot], NEVER)
        _update(s, pivot, True)
        entry = s.head[0, s.row[pivot]]
        while entry >= 0:
            column = s.column[entry]
            s.count[1, column] -= 1
            if s.turn[1, column] < 0 and s.count[1, column] <= 2:
                _look_again(s, column, threshold)
            entry = s.next_in[0, entry]
        _look_again(s, s.column[pivot], threshold)
    return DONE


@kernel
def postorder(earlier: Indices, later: Indices, work: Indices) -> None:
    """work[0] becomes a new place for each pivot, which keeps those of one subtree of the elimination tree together.

    Each pair of pivots in the lists, which are sorted by `later`, keeps its order. `work` has four rows of -1.
    """
    place = work[0]
    parent = work[1]
    ancestor = work[2]
    size = work[3]
    for e in range(later.size):  # Liu's algorithm
        node = earlier[e]
        while node >= 0 and node != later[e]:
            above = ancestor[node]
            ancestor[node] = later[e]
            if above < 0:
                parent[node] = later[e]
            node = above
    for node in range(place.size):
        size[node] += 2
        if parent[node] >= 0:
            size[parent[node]] += size[node]
    end = place.size
    for node in range(place.size - 1, -1, -1):  # `ancestor` now has the end of the room that is left below a node
        if parent[node] < 0:
            place[node] = end - 1
            end = end - size[node]
        else:
            place[node] = ancestor[parent[node]] - 1
            ancestor[parent[node]] -= size[node]
        ancestor[node] = place[node]
