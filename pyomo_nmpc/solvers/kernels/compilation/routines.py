"""Calls from one kernel to another through a pointer.

For a plain call Numba compiles the other kernel's code once more, as a part of the caller. This takes no time, and the
other kernel can be chosen, and loaded, when it is needed.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import sigutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

from pyomo_nmpc.solvers.kernels.compilation.simd import Lowering

type Routine = Dispatcher


class RoutineType(types.Type):
    def __init__(self, signature: str) -> None:
        self.arguments, self.result = sigutils.normalize_signature(signature)
        super().__init__(f"Routine[{signature}]")

    def entry_point(self, kernel: Routine) -> int:
        """It is compiled or loaded now."""
        kernel.compile(self.arguments)
        compiled = kernel.overloads[self.arguments]
        if compiled.signature.return_type != self.result:
            raise TypeError(f"{kernel.__name__} returns {compiled.signature.return_type}, and so is no {self}.")
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@register_model(RoutineType)
class _RoutineModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: RoutineType) -> None:
        super().__init__(manager, kind, ir.IntType(64))


@intrinsic
def call(_typing: object, routine: RoutineType, *arguments: Any) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        convention = context.call_conv
        kind = convention.get_function_type(routine.result, routine.arguments)
        function = builder.inttoptr(values[0], kind.as_pointer())
        given = [
            context.cast(builder, builder.extract_value(values[1], i), actual, wanted)
            for i, (actual, wanted) in enumerate(zip(arguments, routine.arguments, strict=True))
        ]
        return convention.call_function(builder, function, routine.result, routine.arguments, given)[1]  # none raises

    return routine.result(routine, types.StarArgTuple.from_types(arguments)), generate
