"""Fixed-width vectors of doubles for Numba.

Numba's own loop vectorizer gives up on the short, indirectly addressed loops of sparse kernels. These
types map to LLVM vectors, which each processor splits into the registers that it has.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
# AVX-512 has room for 32 of these vectors, and AVX2 for 8.
MANY_REGISTERS = "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + LANES)
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + size].reshape(shape)


def padded(count: int, block: int = LANES) -> int:
    return -(-count // block) * block


# What an intrinsic returns for its arguments' types: its signature, and what generates its code.
Lowering = tuple[Signature, Callable[..., ir.Value]]


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


def _llvm(vector: Vector) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType(), vector.width)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector))


def _zeros(width: int) -> Any:
    @intrinsic
    def zeros(_typing: object) -> Lowering:
        return Vector(width)(), lambda *_: ir.Constant(_llvm(Vector(width)), None)

    return zeros


zero8 = _zeros(8)
zero16 = _zeros(16)
zero32 = _zeros(32)


def _address(
    context: BaseContext, builder: ir.IRBuilder, kinds: Sequence[types.Type], values: Sequence[ir.Value], vector: Vector
) -> ir.Value:
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], kinds[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _llvm(vector).as_pointer())


def _splat(builder: ir.IRBuilder, value: ir.Value, vector: Vector) -> ir.Value:
    single = builder.insert_element(ir.Constant(_llvm(vector), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), vector.width), None))


def _call(builder: ir.IRBuilder, name: str, vector: Vector, *arguments: Any) -> ir.Value:
    kind = ir.FunctionType(_llvm(vector), [_llvm(vector)] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.width}f64")
    return builder.call(function, arguments)


@intrinsic
def width(_typing: object, like: types.Type) -> Lowering:
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.width)


@intrinsic
def load(_typing: object, array: types.Type, offset: types.Type, like: types.Type) -> Lowering:
    """A vector as wide as `like`, from a flat offset into a contiguous array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature.args, values, like), align=8)

    return like(array, offset, like), generate


@intrinsic
def store(_typing: object, array: types.Type, offset: types.Type, value: types.Type) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(values[2], _address(context, builder, signature.args, values, value), align=8)
        return context.get_dummy_value()

    return types.none(array, offset, value), generate


def _operands(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> list[ir.Value]:
    """The arguments as vectors, with scalars repeated in every lane."""
    vector = signature.return_type
    return [
        value if kind == vector else _splat(builder, context.cast(builder, value, kind, types.float64), vector)
        for kind, value in zip(signature.args, values, strict=True)
    ]


@intrinsic
def fma(_typing: object, a: types.Type, b: types.Type, c: types.Type) -> Lowering:
    """a b + c; `a` may be a scalar."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return _call(builder, "fmuladd", c, *_operands(context, builder, signature, values))

    return c(a, b, c), generate


def _unary(name: str) -> Any:
    @intrinsic
    def apply(_typing: object, a: types.Type) -> Lowering:
        return a(a), lambda _context, builder, _signature, values: _call(builder, name, a, *values)

    return apply


absolute = _unary("fabs")
square_root = _unary("sqrt")
nearest_integer = _unary("rint")


@intrinsic
def maximum(_typing: object, a: types.Type, b: types.Type) -> Lowering:
    """Of a number and NaN, the number."""
    return a(a, b), lambda _context, builder, _signature, values: _call(builder, "maxnum", a, *values)


@intrinsic
def at_most(_typing: object, a: types.Type, b: types.Type) -> Lowering:
    """1 where a <= b, and else 0."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.uitofp(builder.fcmp_ordered("<=", *values), _llvm(a))

    return a(a, b), generate


@intrinsic
def larger(_typing: object, a: types.Type, b: types.Type) -> Lowering:
    """`a` unless `b` is larger: one instruction, where `maximum` takes three."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", values[1], values[0]), values[1], values[0])

    return a(a, b), generate


@intrinsic
def all_between(_typing: object, least: types.Type, a: types.Type, most: types.Type) -> Lowering:
    """False if a lane is NaN."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        low, high = (_splat(builder, limit, a) for limit in (values[0], values[2]))
        inside = builder.and_(builder.fcmp_ordered("<=", low, values[1]), builder.fcmp_ordered("<=", values[1], high))
        return builder.icmp_signed("==", builder.bitcast(inside, ir.IntType(a.width)), ir.IntType(a.width)(-1))

    return types.boolean(types.float64, a, types.float64), generate


def _integers(vector: Vector, value: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(64), vector.width), [value] * vector.width)


@intrinsic
def two_to(_typing: object, a: types.Type) -> Lowering:
    """2^a, for whole numbers from -1022 to 1023."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        biased = builder.fadd(values[0], ir.Constant(_llvm(a), [2.0**52 + 1023] * a.width))
        shift = _integers(a, 52)
        return builder.bitcast(builder.shl(builder.bitcast(biased, shift.type), shift), _llvm(a))

    return a(a), generate


@intrinsic
def exponent_of(_typing: object, a: types.Type) -> Lowering:
    """floor(log2 a), for positive normal numbers. AVX2 cannot convert integers, so they go into a mantissa."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        shift = _integers(a, 52)
        bits = builder.or_(builder.lshr(builder.bitcast(values[0], shift.type), shift), _integers(a, 1075 << 52))
        return builder.fsub(builder.bitcast(bits, _llvm(a)), ir.Constant(_llvm(a), [2.0**52 + 1023] * a.width))

    return a(a), generate


def _shuffled(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def shuffle(*lanes: int) -> Any:
    """The function that picks these lanes of a vector."""

    @intrinsic
    def picked(_typing: object, a: types.Type) -> Lowering:
        return a(a), lambda _context, builder, _signature, values: _shuffled(builder, values[0], values[0], list(lanes))

    return picked


def _transposed(builder: ir.IRBuilder, tile: list[ir.Value]) -> list[ir.Value]:
    for bit in (1, 2, 4):  # exchange this bit between the numbers of the vector and of the lane
        low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        high = [lane + bit for lane in low]
        tile = [_shuffled(builder, tile[i & ~bit], tile[i | bit], high if i & bit else low) for i in range(LANES)]
    return tile


@intrinsic
def transpose_tile(
    _typing: object, source: types.Type, first: types.Type, target: types.Type, at: types.Type, stride: types.Type
) -> Lowering:
    """target[at + stride j + i] = source[first + stride i + j], for eight values of i and of j."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        def address(which: int, row: int) -> ir.Value:
            offset = builder.add(values[which + 1], builder.mul(values[4], values[4].type(row)))
            return _address(context, builder, signature.args[which:], (values[which], offset), Vector(LANES))

        tile = [builder.load(address(0, row), align=8) for row in range(LANES)]
        for row, vector in enumerate(_transposed(builder, tile)):
            builder.store(vector, address(2, row), align=8)
        return context.get_dummy_value()

    return types.none(source, types.intp, target, types.intp, types.intp), generate


@intrinsic
def transpose(
    _typing: object, source: types.Type, picks: types.Type, first: types.Type, target: types.Type, rows: types.Type
) -> Lowering:
    """target[rows[lane] + first + i] = source[8 picks[first + i] + lane], for eight values of i and of the lane."""
    vector = Vector(LANES)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        def entry(which: int, place: ir.Value) -> ir.Value:
            data = context.make_array(signature.args[which])(context, builder, values[which]).data
            return context.cast(
                builder, builder.load(builder.gep(data, [place])), signature.args[which].dtype, types.intp
            )

        def address(which: int, offset: ir.Value) -> ir.Value:
            return _address(context, builder, (signature.args[which], types.intp), (values[which], offset), vector)

        word = values[2].type
        start = values[2]
        places = [builder.mul(entry(1, builder.add(start, word(i))), word(LANES)) for i in range(LANES)]
        tile = [builder.load(address(0, place), align=8) for place in places]
        for lane, row in enumerate(_transposed(builder, tile)):
            builder.store(row, address(3, builder.add(entry(4, word(lane)), start)), align=8)
        return context.get_dummy_value()

    return types.none(source, picks, types.intp, target, rows), generate


def _define_operator(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)
    def _typing(_context: object) -> Any:
        return lambda a, b: a if isinstance(a, Vector) else b if isinstance(b, Vector) else None

    @lower_builtin(python_operator, Vector, Vector)
    @lower_builtin(python_operator, Vector, types.Float)
    @lower_builtin(python_operator, types.Float, Vector)
    def _generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return getattr(builder, instruction)(*_operands(context, builder, signature, values))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
