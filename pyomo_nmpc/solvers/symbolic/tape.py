"""A CasADi expression, prepared for evaluation at many points at once."""

import copy

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.solvers.kernels import tape as kernels
from pyomo_nmpc.solvers.kernels.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.symbolic.instructions import instructions
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible

_WINDOW = 2048


class Tape:
    """Evaluates `results(arguments)` for `count` rows of arguments."""

    @interruptible
    def __init__(self, arguments: ca.SX, results: ca.SX, count: int) -> None:
        function = ca.Function("tape", [arguments], [ca.densify(results)], {"cse": True})
        codes, sources, constants, sinks, self._pool, _ = instructions(function)
        if unknown := set(codes) - kernels.SUPPORTED:
            raise ModelError(f"The tuned path cannot evaluate CasADi's operations {unknown}. Use FullSolve().")
        size, first = arguments.numel(), arguments.numel() + len(constants)

        def renumber(values: np.ndarray) -> np.ndarray:
            """Arguments, then constants, then computed values."""
            return np.where(values < 0, size - 1 - values, np.where(values < size, values, values + len(constants)))

        outputs, operands = renumber(indices(sinks)), renumber(indices(sources).reshape(-1, 2))
        is_result = np.zeros(first + len(codes), dtype=bool)
        is_result[outputs] = True
        self._runs, self._program, slots = kernels.schedule(indices(codes), operands, first, is_result, _WINDOW)
        self._sources = (slots[outputs] * LANES).astype(np.uint32)
        self._work = np.zeros((int(slots.max()) + 1) * LANES)
        self._work[size * LANES : first * LANES] = np.repeat(constants, LANES)
        self.allocate(count)

    def allocate(self, count: int) -> None:
        work, self._work = self._work, aligned(self._work.size)
        self._work[:] = work
        self.results = aligned(padded(count) * self._sources.size).reshape(-1, self._sources.size, LANES)

    def sized(self, count: int) -> "Tape":
        """The same instructions with buffers of their own."""
        other = copy.copy(self)
        other.allocate(count)
        return other

    def __call__(self, arguments: Floats, results: Floats | None = None) -> Floats:
        """results[block, output, lane] for row 8 block + lane. The next call overwrites the tape's own."""
        results = self.results if results is None else results
        kernels.evaluate(self._runs, self._program, self._sources, self._pool, self._work, arguments, results)
        return results


def by_row(results: Floats, outputs: slice | np.ndarray, count: int) -> Floats:
    """Some outputs of a tape as [row, output]."""
    chosen = results[:, outputs]
    return chosen.transpose(0, 2, 1).reshape(results.shape[0] * LANES, -1)[:count]
