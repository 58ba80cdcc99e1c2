"""Fixed-width vectors of doubles for Numba.

Numba's own loop vectorizer gives up on the short, indirectly addressed loops of sparse kernels. These
types map to LLVM vectors, which each processor splits into the registers that it has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8


def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    raw = np.zeros(size + LANES)
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + size]


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


def _llvm(vector: Vector) -> Any:
    return ir.VectorType(ir.DoubleType(), vector.width)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector))


def _zeros(width: int) -> Any:
    @intrinsic
    def zeros(_typing: Any) -> Any:
        return Vector(width)(), lambda *_: ir.Constant(_llvm(Vector(width)), None)

    return zeros


zero8, zero16, zero32 = _zeros(8), _zeros(16), _zeros(32)


def _address(context: Any, builder: Any, kinds: Any, values: Any, vector: Vector) -> Any:
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], kinds[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _llvm(vector).as_pointer())


def _splat(builder: Any, value: Any, vector: Vector) -> Any:
    single = builder.insert_element(ir.Constant(_llvm(vector), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), vector.width), None))


def _call(builder: Any, name: str, vector: Vector, *arguments: Any) -> Any:
    kind = ir.FunctionType(_llvm(vector), [_llvm(vector)] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.width}f64")
    return builder.call(function, arguments)


@intrinsic
def width(_typing: Any, like: Any) -> Any:
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.width)


@intrinsic
def load(_typing: Any, array: Any, offset: Any, like: Any) -> Any:
    """A vector as wide as `like`, from a flat offset into a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values, like), align=8)

    return like(array, offset, like), generate


@intrinsic
def store(_typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature.args, values, value), align=8)
        return context.get_dummy_value()

    return types.none(array, offset, value), generate


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with scalars repeated in every lane."""
    vector = signature.return_type
    return [
        value if kind == vector else _splat(builder, context.cast(builder, value, kind, types.float64), vector)
        for kind, value in zip(signature.args, values, strict=True)
    ]


@intrinsic
def fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c; `a` may be a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "fmuladd", c, *_operands(context, builder, signature, values))

    return c(a, b, c), generate


def _unary(name: str) -> Any:
    @intrinsic
    def apply(_typing: Any, a: Any) -> Any:
        return a(a), lambda _context, builder, _signature, values: _call(builder, name, a, *values)

    return apply


absolute, square_root = _unary("fabs"), _unary("sqrt")


@intrinsic
def maximum(_typing: Any, a: Any, b: Any) -> Any:
    """Of a number and NaN, the number."""
    return a(a, b), lambda _context, builder, _signature, values: _call(builder, "maxnum", a, *values)


@intrinsic
def at_most(_typing: Any, a: Any, b: Any) -> Any:
    """1 where a <= b, and else 0."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.uitofp(builder.fcmp_ordered("<=", *values), _llvm(a))

    return a(a, b), generate


def _define_operator(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)
    def _typing(_context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) else b if isinstance(b, Vector) else None

    @lower_builtin(python_operator, Vector, Vector)
    @lower_builtin(python_operator, Vector, types.Float)
    @lower_builtin(python_operator, types.Float, Vector)
    def _generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, values))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
