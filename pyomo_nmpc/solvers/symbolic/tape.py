"""A CasADi expression, prepared for evaluation at many points at once."""

import copy

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.kernels.evaluation import scheduling
from pyomo_nmpc.solvers.kernels.evaluation import tape as kernels
from pyomo_nmpc.solvers.symbolic.instructions import Program, instructions
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import take

_WINDOW = 2048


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
        self.constants = listing.constants
        first = size + len(listing.constants)
        self._outputs = len(listing.outputs)
        runs, program, slots = _scheduled(*_with_results(listing, size, order), first)
        work = np.zeros(slots * LANES)
        work[size * LANES : first * LANES] = np.repeat(listing.constants, LANES)
        self.instructions = kernels.Instructions(runs=runs, program=program, pool=listing.pool, work=work)
        self.allocate(count)

    def allocate(self, count: int) -> None:
        old = self.instructions
        work = aligned(old.work.size)
        work[:] = old.work
        self.instructions = kernels.Instructions(runs=old.runs, program=old.program, pool=old.pool, work=work)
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


def _with_results(listing: Program, size: int, places: Indices) -> tuple[Indices, Indices, Indices]:
    """Codes, operands and output numbers, with an instruction that writes each output as soon as it is known.

    Values are numbered anew: the arguments, then the constants, then one for each instruction.
    """
    count = len(listing.codes)
    constants = len(listing.constants)
    outputs = indices(listing.outputs)
    order = np.argsort(np.append(np.arange(count), np.maximum(outputs - size, -1)), kind="stable")
    number = np.concatenate([np.arange(size), size + constants + np.argsort(order), size + np.arange(constants)[::-1]])
    codes = np.append(indices(listing.codes), np.full(outputs.size, kernels.RESULT))
    operands = np.vstack([indices(listing.operands).reshape(-1, 2), np.column_stack([outputs, outputs])])
    return codes[order], number[operands[order]], np.append(np.full(count, -1), places)[order]


def _scheduled(codes: Indices, operands: Indices, outputs: Indices, first: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The runs of one operation, the instructions as offsets, and how many slots they use, again and again.

    Each window of instructions is sorted by depth and operation: a run needs no dispatch and its members are
    independent, while the window keeps the live values in cache.
    """
    turns = np.arange(codes.size)
    depths = np.zeros(codes.size, np.int64)
    scheduling.find_depths(operands, first, _WINDOW, depths)
    order = np.argsort((turns // _WINDOW * _WINDOW + depths) * 128 + codes, kind="stable")
    last_use = np.full(first + codes.size, -1)
    slots = np.arange(first + codes.size)
    np.maximum.at(last_use, operands[order].ravel(), turns.repeat(2))
    scheduling.assign_slots(order, operands, last_use, slots, np.zeros(codes.size, np.int64))
    targets = np.where(outputs >= 0, outputs, slots[first:])
    program = LANES * np.column_stack([targets, slots[operands]])[order]
    ends = np.flatnonzero(np.diff(codes[order], append=-1))
    runs = np.column_stack([codes[order[ends]], ends + 1])
    return runs.astype(np.uint32, order="C"), program.astype(np.uint32, order="C"), int(slots.max(initial=0)) + 1


def by_row(results: Floats, outputs: slice | np.ndarray, count: int) -> Floats:
    """Some outputs of a tape as [row, output]."""
    chosen = results[:, outputs]
    return chosen.transpose(0, 2, 1).reshape(results.shape[0] * LANES, -1)[:count]
