"""Arrays that kernels get as one address.

Numba takes a tenth of a microsecond to hand over each array, and much longer to compile that. A sample of a small
model has a dozen calls with dozens of arrays each, which are the same every time.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype
from numba.core import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model, typeof_impl
from numba.np.arrayobj import populate_array

from pyomo_nmpc.solvers.kernels.compilation.routines import RoutineType
from pyomo_nmpc.solvers.kernels.compilation.simd import Lowering

_WORD = ir.IntType(64)


class _Field(NamedTuple):
    kind: Any  # the type of an array's entries; or else int, a routine's type, or a class of records
    dimensions: int = 0
    place: int = 0  # in the table, which has the address and then the shape


def array(kind: type, dimensions: int = 1) -> Any:
    return _Field(np.dtype(kind), dimensions)


def integer() -> Any:
    return _Field(int)


def inner(kind: type[Record]) -> Any:
    return _Field(kind)


def routine(signature: str) -> Any:
    """A kernel, for `call`."""
    return _Field(RoutineType(signature))


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, _Field]) -> None:
        self.fields = fields
        super().__init__(name)

    def of_field(self, name: str) -> types.Type:
        kind, dimensions, _ = self.fields[name]
        if dimensions:
            return types.Array(from_dtype(kind), dimensions, "C")
        if isinstance(kind, RoutineType):
            return kind
        return types.int64 if kind is int else kind.numba_type


class _RecordClass(type):
    numba_type: _RecordType


class Record(metaclass=_RecordClass):
    """A subclass declares its fields. A kernel is given `address`, and reads them from `opened(subclass, address)`.

    An array that has not been set is empty. Kernels may write into arrays, but cannot replace a field.
    """

    _fields: ClassVar[dict[str, _Field]]
    _words: ClassVar[int]
    _table: np.ndarray
    address: int

    def __init_subclass__(cls) -> None:
        cls._fields = {}
        cls._words = 0
        for name, field in vars(cls).items():
            if isinstance(field, _Field):
                cls._fields[name] = field._replace(place=cls._words)
                cls._words = cls._words + 1 + field.dimensions
        cls.numba_type = _RecordType(cls.__name__, cls._fields)

    def __new__(cls, **_values: Any) -> Any:
        record = super().__new__(cls)
        table = np.zeros(cls._words, np.int64)
        vars(record).update(_table=table, address=table.ctypes.data)
        return record

    def __init__(self, **values: Any) -> None:
        self.replace(**values)

    def __setattr__(self, name: str, value: object) -> None:
        self.replace(**{name: value})

    def replace(self, **values: Any) -> None:
        """All of these fields or none, whenever Ctrl-C may come."""
        table = self._table.copy()
        for name, value in values.items():
            kind, dimensions, place = self._fields[name]
            if isinstance(kind, RoutineType):
                table[place] = table[place] if vars(self).get(name) is value else kind.entry_point(value)
            elif not dimensions:
                table[place] = value if kind is int else value.address
            elif value.dtype == kind and value.ndim == dimensions and value.flags.c_contiguous:
                table[place : place + 1 + dimensions] = value.ctypes.data, *value.shape
            else:
                raise TypeError(f"{name} must be a contiguous array of {kind} with {dimensions} dimensions.")
        attributes = vars(self)
        self._table[:] = table  # Python looks for signals only after a call
        attributes.update(values)  # which also keeps the arrays alive

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self._fields}

    def __setstate__(self, values: dict[str, Any]) -> None:
        self.replace(**values)


@typeof_impl.register(_RecordClass)
def _type_of_class(value: _RecordClass, _context: object) -> types.Type:
    return types.TypeRef(value.numba_type)


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _RecordType) -> None:
        super().__init__(manager, kind, _WORD)


@intrinsic
def opened(_typing: object, kind: types.Type, address: Any) -> Lowering:
    return kind.instance_type(kind, types.int64), lambda _context, _builder, _signature, values: values[1]


@intrinsic
def address_of(_typing: object, record: types.Type) -> Lowering:
    return types.int64(record), lambda _context, _builder, _signature, values: values[0]


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> types.Type:
        return record.of_field(name) if name in record.fields else None


@lower_getattr_generic(_RecordType)
def _read_field(context: BaseContext, builder: ir.IRBuilder, record: _RecordType, address: Any, name: str) -> ir.Value:
    kind, dimensions, place = record.fields[name]
    table = builder.inttoptr(address, _WORD.as_pointer())
    first, *shape = words = [builder.load(builder.gep(table, [_WORD(place + i)])) for i in range(1 + dimensions)]
    for word in words:  # or it would be read again after each store
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if not dimensions:
        return first
    result = context.make_array(record.of_field(name))(context, builder)
    strides = [_WORD(kind.itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(result, builder.inttoptr(first, result.data.type), shape, strides, kind.itemsize, None)
    return result._getvalue()  # noqa: SLF001
