"""The small dense steps of the QP. All widths are multiples of 8."""

import math

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, integer, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import (
    LANES,
    MANY_REGISTERS,
    Vector,
    fma,
    load,
    store,
    zero8,
    zero16,
    zero32,
)

PIVOT_FLOOR = 1e-9


@helper
def clear(matrix: Floats) -> None:
    for at in range(0, matrix.size, LANES):
        store(matrix, at, zero8())


@helper
def _tile(
    a: Floats, row: int, b: Floats, column: int, terms: tuple, c: Floats, at: int, sign: float, zero: Vector
) -> None:
    """Four rows of c, as wide as `zero`, which stay in registers."""
    first = second = third = fourth = zero
    i = np.uint64(row)  # Numba checks signed indices for being negative
    one = np.uint64(1)
    for k in range(np.uint64(terms[0]), np.uint64(terms[1])):
        other = load(b, np.int64(k) * b.shape[1] + column, zero)
        first = fma(a[k, i], other, first)
        second = fma(a[k, i + one], other, second)
        third = fma(a[k, i + one + one], other, third)
        fourth = fma(a[k, i + one + one + one], other, fourth)
    for total in (first, second, third, fourth):
        store(c, at, fma(sign, total, load(c, at, zero)))
        at += c.shape[1]


@helper
def _add_rows(a: Floats, row: int, b: Floats, columns: tuple, terms: tuple, c: Floats, at: int, sign: float) -> None:
    """Add sign a[terms, row : row + 4]' b[terms, columns] to c from the offset `at` on. The tuples are ranges.

    BLAS would spend more on each of these small products' set-up than this does on the product.
    """
    column = columns[0]
    while column < columns[1]:
        if MANY_REGISTERS and column + 16 <= columns[1]:
            _tile(a, row, b, column, terms, c, at + column - columns[0], sign, zero16())
            column += 16
        else:
            _tile(a, row, b, column, terms, c, at + column - columns[0], sign, zero8())
            column += 8


@helper
def add_product(a: Floats, first: int, b: Floats, terms: int, c: Floats, rows: int, sign: float, upper: bool) -> None:
    """c[:rows] += sign a[:terms, first:]' b[:terms], as wide as c; with `upper`, at least from the diagonal on."""
    for row in range(0, rows, 4):
        column = row // LANES * LANES if upper else 0
        _add_rows(a, first + row, b, (column, c.shape[1]), (0, terms), c, row * c.shape[1] + column, sign)


@helper
def _eliminate(system: Floats, size: int, first: int) -> float:
    """[C | H | 0] -> [L^-1 C | L' | L^-1], where H = L L' starts in the column `first`; only its upper half counts.

    Each part is padded, and the whole to a multiple of 32.

    Returns the least pivot as a share of its diagonal entry, up to the first bad one. Pivots are kept above a floor.
    This damps only the directions that the cost does not determine.
    """
    largest = 0.0
    least = 1.0
    zero = zero8()
    columns = system.shape[1]
    unit = first + (size + 7) // LANES * LANES
    for i in range(size):
        largest = max(largest, abs(system[i, first + i]))
    for i in range(size):
        reference = max(abs(system[i, first + i]), PIVOT_FLOOR * largest) if largest > 0 else 1.0
        system[i, unit + i] = 1.0
        for c in range(0, unit + i, 32):
            if c < first or c + 32 > first + i:
                total = load(system, i * columns + c, zero32())
                for k in range(np.uint64(max(c - unit, 0)), np.uint64(i)):
                    other = load(system, np.int64(k) * columns + c, total)
                    total = fma(-system[k, np.uint64(first + i)], other, total)
                store(system, i * columns + c, total)
        pivot = system[i, first + i]
        if least > PIVOT_FLOOR:
            least = min(least, pivot / reference)
        factor = 1 / math.sqrt(max(abs(pivot), PIVOT_FLOOR * reference))
        for at in range(i * columns, (i + 1) * columns, LANES):
            store(system, at, load(system, at, zero) * factor)
    return least


class Condensed(Record):
    """Directions are the state, the constant, padding, and then all controls."""

    recorded: Floats = array(float, 2)  # [node of the cost in each stage, direction]
    weighted: Floats = array(float, 2)  # the cost's Hessian times that
    first_term: Indices = array(int)  # for each control, the first row of those two that it reaches
    system: Floats = array(float, 2)  # [control, direction or control], as `_eliminate` has it
    summed: int = integer()  # if a reverse sweep fills that; else it is the product of the first two
    optimal: Floats = array(float, 2)  # [state or constant, control], with padding


@kernel
def condense(address: int) -> float:
    """Factor the Hessian in all controls."""
    c = opened(Condensed, address)
    system = c.system
    size = c.first_term.size
    controls = c.optimal.shape[1]
    first = c.optimal.shape[0]
    if not c.summed:
        clear(system)
        for row in range(0, size, 4):
            terms = (c.first_term[row], c.recorded.shape[0])
            diagonal = first + row // LANES * LANES
            for columns in ((0, first), (diagonal, first + controls)):
                at = row * system.shape[1] + columns[0]
                _add_rows(c.weighted, first + row, c.recorded, columns, terms, system, at, 1.0)
    least = _eliminate(system, size, first)
    clear(c.optimal)
    for row in range(0, first, 4):
        _add_rows(
            system, row, system, (first + controls, first + 2 * controls), (0, size), c.optimal, row * controls, -1.0
        )
    return least
