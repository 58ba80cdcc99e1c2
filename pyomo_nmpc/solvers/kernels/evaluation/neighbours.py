"""The stages' equations, solved for many entering states near that of the linearization, with its factors."""

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.solvers.kernels.algebra.factor import Factors
from pyomo_nmpc.solvers.kernels.algebra.sweeps import HOMOGENEOUS, SEEDED, block_of, through_stage
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, absolute, larger, load, store, zero8
from pyomo_nmpc.solvers.kernels.evaluation.tape import Instructions, run

_MOST_ITERATIONS = 20


class Nearby(Record):
    """For stages without controls. All values are differences from the linearization's."""

    factors: Factors = inner(Factors)
    tape: Instructions = inner(Instructions)  # of the functions alone
    results: Floats = array(float, 3)
    block: Floats = array(float, 2)  # [variable, one of 32 neighbours]
    waiting: Flags = array(bool)  # whether each eight of those have yet to converge
    lengths: Floats = array(float, 2)  # of their last two steps


@helper
def _seed(n: Nearby, k: int, size: int) -> None:
    """The right-hand sides of a simplified Newton step."""
    f = n.factors
    zero = zero8()
    variables = n.block.shape[0]
    order = f.choice[k]
    work = f.work
    arguments = n.tape.work
    for c in range(0, size, LANES):
        if not n.waiting[c // LANES]:
            for node in range(f.trial.size):
                store(work, node * size + c, zero)
            continue
        for i in range(f.arguments.shape[1]):
            store(
                arguments, i * LANES, (load(n.block, i * 32 + c, zero) if i < variables else zero) + f.arguments[k, i]
            )
        run(n.tape, n.results, 0)
        for i in range(f.leaving.size):
            store(work, i * size + c, zero)
        store(work, (f.trial.size - 1) * size + c, zero)
        for r in range(f.pivot_rows.shape[1]):
            row = f.pivot_rows[order, r]
            residual = load(n.results, row * LANES, zero) - f.values[k // LANES, row, k % LANES]
            store(work, f.target[order, r] * size + c, residual * f.coefficients[k, f.start[order, -1] + r])


@helper
def _take_step(n: Nearby, size: int, kept: bool) -> None:
    zero = zero8()
    for c in range(0, size, LANES):
        longest = zero
        for i in range(n.block.shape[0]):
            step = load(n.factors.work, i * size + c, zero)
            store(n.block, i * 32 + c, load(n.block, i * 32 + c, zero) + step if kept else step)
            longest = larger(longest, absolute(step))
        store(n.lengths, 32 + c, load(n.lengths, c, zero))
        store(n.lengths, c, longest)


@kernel
def solve(address: int, changes: Floats, tolerance: float) -> None:
    """changes[variable, neighbour] has the first entering states, and gets the last stage; NaN where that fails."""
    n = opened(Nearby, address)
    zero = zero8()
    columns = changes.shape[1]
    first = 0
    f = n.factors
    while first < columns:
        size = block_of(columns - first)
        for k in range(f.choice.size):
            for i in range(f.leaving.size):
                for c in range(0, size, LANES):
                    entering = load(changes, (f.leaving[i] if k else i) * columns + first + c, zero)
                    store(f.work, i * size + c, entering)
            for iteration in range(_MOST_ITERATIONS + 1):
                if iteration:
                    _seed(n, k, size)
                through_stage(f, k, SEEDED if iteration else HOMOGENEOUS, False, size)
                _take_step(n, size, iteration > 0)
                waiting = not iteration
                for group in range(n.waiting.size):
                    n.waiting[group] = waiting
                for c in range(size if iteration else 0):
                    length = n.lengths[0, c]
                    before = n.lengths[1, c]
                    if length > tolerance and not 2 * length * length <= tolerance * (before - length):
                        hopeless = iteration == _MOST_ITERATIONS or (iteration > 1 and length > before)
                        waiting |= not hopeless
                        n.waiting[c // LANES] |= not hopeless
                        for i in range(n.block.shape[0] if hopeless else 0):
                            n.block[i, c] = np.nan
                if not waiting:
                    break
            for i in range(n.block.shape[0]):
                for c in range(0, size, LANES):
                    store(changes, i * columns + first + c, load(n.block, i * 32 + c, zero))
        first += size
