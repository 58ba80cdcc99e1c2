"""CasADi functions evaluated on NumPy arrays with no conversion."""

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.symbolic import copies  # noqa: F401  (it adds the rules for copying CasADi's objects)
from pyomo_nmpc.solvers.symbolic.exclusive import one_at_a_time
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible, is_interrupted, postpone
from pyomo_nmpc.solvers.symbolic.matrices import jacobian_of


class _Buffers:
    """The memory of one call."""

    __slots__ = ("evaluate", "inputs", "memory", "outputs")

    @interruptible
    def __init__(self, function: ca.Function) -> None:
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self.memory, self.evaluate = function.buffer()
        for i, array in enumerate(self.inputs):
            self.memory.set_arg(i, memoryview(array.data))
        for i, array in enumerate(self.outputs):
            self.memory.set_res(i, memoryview(array.data))
        if not function.is_a("SXFunction"):  # plain arithmetic does not look for signals
            self.evaluate = interruptible(self.evaluate)


class Buffered:
    """Calls a function through fixed buffers, and returns copies of the nonzeros of its outputs.

    Threads may call it at the same time: each call takes buffers that no other is using.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._idle = [_Buffers(function)]

    def __call__(self, *arguments: Floats | float) -> list[Floats]:
        try:
            buffers = self._idle.pop()
        except IndexError:
            buffers = _Buffers(self.function)
        try:
            for array, argument in zip(buffers.inputs, arguments, strict=True):
                array[:] = np.ravel(argument)
            buffers.evaluate()
            if buffers.memory.ret():
                raise RuntimeError(f"{self.function.name()} could not be evaluated")
            return [array.copy() for array in buffers.outputs]
        finally:
            self._idle.append(buffers)

    def stats(self) -> dict[str, Any]:
        """The statistics of the last call, for a solver that one thread has to itself."""
        return self._idle[-1].memory.stats()

    def __reduce__(self) -> tuple[type, tuple[ca.Function]]:
        # A copy needs buffers of its own.
        return Buffered, (self.function,)


class Differentiable:
    """A vector function of one vector, with its sparse Jacobian."""

    @one_at_a_time
    @interruptible
    def __init__(self, variables: ca.SX, expression: ca.SX) -> None:
        self.variables = variables
        self.expression = ca.densify(expression)
        self._value = Buffered(ca.Function("value", [variables], [self.expression]))

    def __call__(self, point: Floats) -> Floats:
        return self._value(point)[0]

    @functools.cached_property
    @one_at_a_time
    @interruptible
    def _derivative(self) -> tuple[Buffered, Indices, Indices]:
        jacobian = jacobian_of(self.expression, self.variables)
        function = Buffered(ca.Function("jacobian", [self.variables], [jacobian]))
        return function, indices(jacobian.sparsity().row()), indices(jacobian.sparsity().colind())

    def jacobian(self, point: Floats) -> sparse.csc_array:
        function, rows, starts = self._derivative
        shape = (self.expression.numel(), point.size)
        return sparse.csc_array((function(point)[0], rows.copy(), starts.copy()), shape=shape)


class Callback(ca.Callback):
    """A Python function on arrays of nonzeros, as a CasADi function."""

    @interruptible
    def __init__(self, function: Callable[..., Any], sizes: list[int], outputs: list[ca.Sparsity]) -> None:
        super().__init__()
        self._function = function
        self._sizes = sizes
        self._outputs = outputs
        self.construct(function.__name__.lstrip("_"), {})

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Any], list[int], list[ca.Sparsity]]]:
        return Callback, (self._function, self._sizes, self._outputs)

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._sizes[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        try:
            values = [np.nan] * len(results) if is_interrupted() else self._evaluate(arguments, len(results))
            for result, value in zip(results, values, strict=True):
                if result is not None:
                    np.frombuffer(result)[:] = value
        except KeyboardInterrupt as error:  # CasADi would print it and go on
            postpone(error)
            return 1
        return 0

    def _evaluate(self, arguments: list[Any], count: int) -> list[Any]:
        given = [
            np.zeros(n) if a is None else np.frombuffer(a).copy() for a, n in zip(arguments, self._sizes, strict=True)
        ]
        try:
            return self._function(*given)
        except RuntimeError:  # IPOPT answers NaN with a shorter step
            return [np.nan] * count
