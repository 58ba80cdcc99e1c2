"""Sums and products of stretches of contiguous arrays, which start at flat offsets."""

from collections.abc import Sequence

from llvmlite import ir
from numba.core import types
from numba.core.typing import Signature
from numba.extending import intrinsic

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, Lowering, fma, load, store, zero8


@intrinsic
def _sum_of_lanes(_typing: object, a: types.Type) -> Lowering:
    def generate(
        _context: object, builder: ir.IRBuilder, _signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        vector = values[0]
        for half in (4, 2, 1):
            lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [lane ^ half for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, lanes))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(a), generate


@helper
def dot(a: Floats, at: int, b: Floats, other: int, count: int) -> float:
    """Both stretches are read up to the next multiple of 8."""
    total = zero8()
    for c in range(0, count, LANES):
        total = fma(load(a, at + c, total), load(b, other + c, total), total)
    return _sum_of_lanes(total)


@helper
def add_multiple(out: Floats, at: int, factor: float, a: Floats, other: int, count: int) -> None:
    """Likewise, up to the next multiple of 8."""
    zero = zero8()
    for c in range(0, count, LANES):
        store(out, at + c, fma(factor, load(a, other + c, zero), load(out, at + c, zero)))


@helper
def clear(out: Floats, at: int, count: int) -> None:
    for c in range(0, count, LANES):
        store(out, at + c, zero8())


@helper
def add_product(out: Floats, at: int, a: Floats, left: int, b: Floats, right: int, terms: int, width: int) -> None:
    """out += a' b, for a square `out`. All three have rows of this `width`, and a and b have `terms` of them."""
    zero = zero8()
    for row in range(0, width, 4):
        for c in range(0, width, LANES):
            first = second = third = fourth = zero
            for k in range(0, terms * width, width):
                other = load(b, right + k + c, zero)
                first = fma(a.flat[left + k + row], other, first)
                second = fma(a.flat[left + k + row + 1], other, second)
                third = fma(a.flat[left + k + row + 2], other, third)
                fourth = fma(a.flat[left + k + row + 3], other, fourth)
            place = at + row * width + c
            for total in (first, second, third, fourth):
                store(out, place, total + load(out, place, zero))
                place += width
