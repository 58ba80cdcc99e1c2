"""A CasADi expression, prepared for evaluation at many points at once."""

import copy

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.kernels.evaluation import scheduling
from pyomo_nmpc.solvers.kernels.evaluation import tape as kernels
from pyomo_nmpc.solvers.symbolic.fusing import Fused, fused
from pyomo_nmpc.solvers.symbolic.instructions import instructions
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import take

_WINDOW = 1024


class Tape:
    """Evaluates `results(arguments)` for `count` rows of arguments."""

    @interruptible
    def __init__(self, arguments: ca.SX, results: ca.SX, count: int, order: Indices | None = None) -> None:
        """The results are computed in this `order`. If those that share values come together, few are kept for long."""
        order = np.arange(results.numel()) if order is None else order
        function = ca.Function("tape", [arguments], [take(ca.densify(results), order)], {"cse": True})
        listing = instructions(function)
        size = arguments.numel()
        if unknown := set(listing.codes) - kernels.SUPPORTED:
            raise ModelError(f"The tuned path cannot evaluate CasADi's operations {unknown}. Use FullSolve().")
        self.argument_count = size
        rewritten = fused(listing, size, order)
        self.constants = rewritten.constants
        first = size + len(self.constants)
        self._outputs = len(listing.outputs)
        runs, program, gains, slots = _scheduled(rewritten, first)
        work = np.zeros(slots * LANES)
        work[size * LANES : first * LANES] = np.repeat(self.constants, LANES)
        self.instructions = kernels.Instructions(runs=runs, program=program, gains=gains, pool=listing.pool, work=work)
        self.allocate(count)

    def allocate(self, count: int) -> None:
        old = self.instructions
        work = aligned(old.work.size)
        work[:] = old.work
        self.instructions = kernels.Instructions(
            runs=old.runs, program=old.program, gains=old.gains, pool=old.pool, work=work
        )
        self.results = aligned(padded(count) // LANES, self._outputs, LANES)

    def sized(self, count: int) -> Tape:
        """The same instructions with buffers of their own."""
        other = copy.copy(self)
        other.allocate(count)
        return other

    def __call__(self, arguments: Floats, results: Floats | None = None) -> Floats:
        """results[block, output, lane] for row 8 block + lane. The next call overwrites the tape's own."""
        results = self.results if results is None else results
        kernels.evaluate(self.instructions.address, arguments, results)
        return results

    def rows(self, arguments: Floats) -> Floats:
        """[row, output], for any number of rows."""
        results = np.empty((padded(len(arguments)) // LANES, self._outputs, LANES))
        return by_row(self(np.ascontiguousarray(arguments), results), slice(None), len(arguments))


def _scheduled(rewritten: Fused, first: int) -> tuple[np.ndarray, np.ndarray, Floats, int]:
    """The runs of one operation, the instructions as offsets, their gains, and how many slots they share.

    Each window of instructions is sorted by depth and operation: a run needs no dispatch and its members are
    independent, while the window keeps the live values in cache. Its results are written at its end, in one run.
    """
    codes, operands, gains, outputs, _ = rewritten
    turns = np.arange(codes.size)
    depths = np.zeros(codes.size, np.int64)
    scheduling.find_depths(operands, first, _WINDOW, depths)
    depths[outputs >= 0] = _WINDOW - 1
    order = np.argsort((turns // _WINDOW * _WINDOW + depths) * 128 + codes, kind="stable")
    last_use = np.full(first + codes.size, -1)
    slots = np.arange(first + codes.size)
    np.maximum.at(last_use, operands[order].ravel(), turns.repeat(operands.shape[1]))
    scheduling.assign_slots(order, operands, last_use, slots, np.zeros(codes.size, np.int64))
    targets = np.where(outputs >= 0, outputs, slots[first:])
    program = LANES * np.column_stack([targets, slots[operands]])[order]
    ends = np.flatnonzero(np.diff(codes[order], append=-1))
    runs = np.column_stack([codes[order[ends]], ends + 1])
    count = int(slots.max(initial=0)) + 1
    return runs.astype(np.uint32, order="C"), program.astype(np.uint32, order="C"), gains[order], count


def by_row(results: Floats, outputs: slice | np.ndarray, count: int) -> Floats:
    """Some outputs of a tape as [row, output]."""
    chosen = results[:, outputs]
    return chosen.transpose(0, 2, 1).reshape(results.shape[0] * LANES, -1)[:count]
