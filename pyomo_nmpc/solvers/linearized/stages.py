"""All stages of a horizon, linearized and factored together.

A stage's *nodes* are the steps of its variables y, the linearized values of its constraints c,
residuals r and cost terms l, and last the constant 1. The equations G are solved for the internal variables, so every
node is a linear function of the entering state, the controls and the constant (the partial reduction
of Diehl et al. 2002). That function is never formed: directions are swept through the sparse factors.
"""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels import judging, sweeps
from pyomo_nmpc.solvers.kernels.factor import factor
from pyomo_nmpc.solvers.kernels.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.linearized.pivoting import Singular, markowitz
from pyomo_nmpc.solvers.staged import Failure, Stage
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import entries, jacobian_of, nonzeros
from pyomo_nmpc.solvers.symbolic.tape import Tape, by_row

_ACCURATE = 1e-8  # the summed backward error above which a stage gets another pivot order
_USABLE = 1e-5  # and above which its matrix counts as singular
_THRESHOLDS = (0.1, 1.0)  # for sparse factors, and failing that for accurate ones


class _Elimination(NamedTuple):
    """One pivot order, in the form that the kernels take."""

    program: tuple[np.ndarray, np.ndarray, np.ndarray]  # target, start, source
    order: tuple[np.ndarray, np.ndarray, np.ndarray]  # pivot rows, end of L in each row, backward row by node


def _unsigned(*arrays: object) -> tuple:
    return tuple(np.asarray(array, dtype=np.uint32) for array in arrays)


class _Functions(NamedTuple):
    """A stage's functions and their Jacobian, as a matrix in the nodes whose entries are sorted by row."""

    tape: Tape
    rows: Indices
    columns: Indices
    place: Indices  # of each entry among the tape's outputs


@interruptible
def _functions(stage: Stage) -> _Functions:
    functions = stage.functions
    jacobian, count = jacobian_of(functions, stage.variables), int(functions.numel())
    one = stage.size + count - int(stage.equations.numel())
    rows, columns = entries(jacobian.sparsity())
    rows, columns = np.append(np.arange(count), rows), np.append(np.full(count, one), columns)
    place = np.lexsort((columns, rows))
    tape = Tape(stage.arguments, ca.vertcat(functions, nonzeros(jacobian)), 0)
    return _Functions(tape, rows[place], columns[place], place)


def values_tape(stage: Stage) -> Tape:
    """A stage's functions without their Jacobian."""
    return Tape(stage.arguments, stage.functions, 0)


class _Share:
    """The stages that one thread evaluates and factors, with its own buffers."""

    def __init__(self, blocks: Indices, tape: Tape, nodes: int) -> None:
        self.blocks = slice(blocks[0], blocks[-1] + 1)
        self.stages = slice(LANES * blocks[0], LANES * (blocks[-1] + 1))
        self.tape, self.work, self.factors = tape.sized(0), aligned(LANES * nodes), np.zeros(0)


class _Pool(ThreadPoolExecutor):
    """A copy has threads of its own."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self._size = threads

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return _Pool, (self._size,)


class StageLinearization:
    """Stages share a pivot order for as long as it is accurate; one for which it is not gets its own."""

    def __init__(self, stage: Stage, length: int) -> None:
        self.stage, self.length = stage, length
        tape, self._rows, self._columns, self._place = stage.shared(_functions)
        self._equations, self._count = int(stage.equations.numel()), int(self._rows[-1]) + 1
        self.one = stage.size + self._count - self._equations
        self.residual_nodes = stage.row_size + np.arange(stage.residuals.numel())
        self.cost_nodes = np.arange(self.one - stage.cost.numel(), self.one)
        self._matrix = _unsigned(np.searchsorted(self._rows, np.arange(self._count + 1)), self._columns, self._place)
        self._values = tape.sized(length).results
        self._arguments = np.zeros((length, stage.size + stage.parameters.numel()))
        blocks = np.arange(padded(length) // LANES)
        threads = min(stage.integration.threads if stage.integration else 1, blocks.size)
        self._shares = [_Share(own, tape, self.one + 1) for own in np.array_split(blocks, threads)]
        self._pool = _Pool(threads - 1) if threads > 1 else None
        self._entry = np.append(np.arange(stage.state_size), self.one)
        self._trial = np.random.default_rng(0).uniform(0.5, 1.5, self.one + 1)
        self._work = aligned(32 * (self.one + 1))
        self._choice = np.zeros(length, dtype=np.int64)
        self._coefficients = np.zeros((length, 0))
        self._tolerance = _ACCURATE
        self.eliminations: list[_Elimination] = []

    @property
    def entries(self) -> int:
        """About the multiplications that one direction takes through one stage."""
        return int(self._coefficients.shape[1])

    def _in_parallel(self, task: Callable[[_Share], object]) -> None:
        others = [self._pool.submit(task, share) for share in self._shares[1:] if self._pool]
        try:
            task(self._shares[0])
        except BaseException:
            wait(others)  # after Ctrl-C, none may go on writing into the buffers
            raise
        for other in others:
            other.result()

    def update(self, plan: Floats, parameters: Floats, satisfied: Indices | None = None) -> Failure | None:
        """Linearize at `plan`, and factor. The equations `satisfied` count as having no residual."""
        arguments, values = self._arguments, self._values
        arguments[:, : plan.shape[1]], arguments[:, plan.shape[1] :] = plan, parameters
        self._in_parallel(lambda share: share.tape(arguments[share.stages], values[share.blocks]))
        if satisfied is not None:
            values[:, satisfied] *= 0.0  # NaN stays
        errors = np.full(self.length, np.inf)
        for number in range(len(self.eliminations)):
            self._factor(number, values, errors)
        if errors.max() > self._tolerance:
            return self._pivot_again(values, errors)
        if len(self.eliminations) > 1:
            self._drop_unused()
        return None

    def values(self) -> tuple[Floats, Floats]:
        """Where the last update was: the equations' residuals, and the nodes with the plan in place of steps."""
        functions = by_row(self._values, slice(self._count), self.length)
        plan = self._arguments[:, : self.stage.size]
        return functions[:, : self._equations], np.hstack([plan, functions[:, self._equations :]])

    def objective(self, nodes: Floats) -> float:
        """The cost without penalties, from the values of the nodes."""
        residuals = nodes[:, self.residual_nodes]
        return float(np.vdot(residuals, residuals) + nodes[:, self.cost_nodes].sum())

    def _factor(self, number: int, values: Floats, errors: Floats) -> None:
        program, order = self.eliminations[number]

        def task(share: _Share) -> None:
            problem = (self._matrix, values[share.blocks], program, order, self._trial, share.factors, share.work)
            results = (self._coefficients[share.stages], errors[share.stages], self._choice[share.stages])
            factor(*problem, *results, number, self._tolerance)

        self._in_parallel(task)

    def _pivot_again(self, values: Floats, errors: Floats) -> Failure | None:
        for k, threshold in itertools.product(range(self.length), _THRESHOLDS):
            if errors[k] <= self._tolerance:
                continue
            own = values[k // LANES, self._place, k % LANES]
            if not np.isfinite(own).all():
                row = int(self._rows[np.argmin(np.isfinite(own))])
                return Failure("not a number", k, equation=row if row < self._equations else None)
            try:
                self.eliminations.append(self._analyse(own, threshold))
            except Singular as singular:
                return Failure("singular", k, equation=singular.row)
            self._collect()
            self._factor(len(self.eliminations) - 1, values, errors)
            if threshold == _THRESHOLDS[-1] and errors[k] > self._tolerance:
                if errors[k] > _USABLE:
                    self.eliminations.clear()
                    return Failure("singular", k)
                self._tolerance = min(10 * errors[k], _USABLE)  # no order does better: stop searching
        self._drop_unused()
        return None

    def _analyse(self, values: Floats, threshold: float) -> _Elimination:
        stage, size, (row_start, _, _) = self.stage, self._equations, self._matrix
        internal = (self._columns >= stage.controls.stop) & (self._columns < stage.size)
        square = internal & (self._rows < size)
        pivots = markowitz(size, self._rows[square], self._columns[square], values[square], threshold)
        sources = []
        for pivot in pivots:
            own = slice(row_start[pivot.row], row_start[pivot.row + 1])
            sources.append(pivot.earlier + self._columns[own][~internal[own]].tolist())
        sources += [[pivot.column, *pivot.later] for pivot in reversed(pivots)]
        sources += [self._columns[a:b].tolist() for a, b in zip(row_start[size:], row_start[size + 1 :], strict=False)]
        solved = [pivot.column for pivot in pivots]
        start = np.cumsum([0, *map(len, sources)])
        back_row = np.zeros(self.one + 1, dtype=np.int64)
        back_row[solved] = np.arange(2 * size - 1, size - 1, -1)
        return _Elimination(
            _unsigned([*solved, *reversed(solved), *range(stage.size, self.one)], start, np.concatenate(sources)),
            _unsigned([p.row for p in pivots], start[:size] + [len(p.earlier) for p in pivots], back_row),
        )

    def _drop_unused(self) -> None:
        used, self._choice[:] = np.unique(self._choice, return_inverse=True)
        if used.size < len(self.eliminations):
            self.eliminations = [self.eliminations[number] for number in used]
            self._collect()

    def _collect(self) -> None:
        """Stack the programs, and make room for the longest."""
        targets, starts, sources = zip(*(elimination.program for elimination in self.eliminations), strict=True)
        longest = max(source.size for source in sources)
        if (missing := longest + self._equations - self.entries) > 0:
            self._coefficients = np.pad(self._coefficients, ((0, 0), (0, missing)))
            for share in self._shares:
                share.factors = aligned(self.entries * LANES)
        self._pivot_rows = np.stack([elimination.order[0] for elimination in self.eliminations])
        filled = [np.pad(source, (0, longest - source.size)) for source in sources]
        self._programs = (np.stack(targets), np.stack(starts), np.stack(filled), self._coefficients, self._choice)

    def forward(
        self,
        record: Indices,
        gain: Floats,
        state: Floats,
        feed: Floats,
        widths: Indices,
        chain: bool = True,
        out: Floats | None = None,
    ) -> Floats:
        """The nodes `record` as [stage, node, direction]; `state` becomes the last stage's end state.

        The controls are gain[k] state + feed[k]. Directions come in multiples of 8.
        """
        out = np.zeros((self.length, record.size, state.shape[1])) if out is None else out
        links = (self._entry, self.stage.exit, record)
        sweeps.forward(self._programs, links, gain, state, feed, out, widths, chain, self._work)
        return out

    def reverse(self, record: Indices, gain: Floats, seeds: Floats, widths: Indices) -> tuple[Floats, Floats]:
        """The transpose of `forward`: the derivatives with respect to its `state` and its `feed`."""
        state = np.zeros((self._entry.size, seeds.shape[2]))
        feed = np.zeros((self.length, self.stage.control_size, seeds.shape[2]))
        links = (self._entry, self.stage.exit, indices(record))
        sweeps.reverse(self._programs, links, gain, state, feed, seeds, widths, self._work)
        return state, feed

    def multipliers(self, weights: Floats, gain: Floats, chain: bool = True) -> tuple[Floats, Floats]:
        """For the function sum weights[k, node] node: the multipliers of the equations, and its derivatives
        [stage, state and controls] with the internal variables eliminated.
        """
        weights, duals = weights.copy(), np.zeros((self.length, self._equations))
        sweeps.multipliers(self._programs, (self.stage.exit, self._pivot_rows), gain, weights, duals, chain)
        return duals, weights[:, : self.stage.controls.stop]

    def correction(self, found: Floats, predicted: Floats, gain: Floats) -> Floats:
        """The change of the nodes that makes up for the stages' functions being `found`, and not as `predicted`."""
        return judging.correction(self._programs, (self.stage.exit, self._pivot_rows), gain, found, predicted)

    def newton_step(self, start: Floats | None) -> Floats:
        """The step of all variables that solves the linearized equations with the controls as they are.

        With the step `start` of the first state, the stages are chained; with None, each keeps its own state.
        """
        stage, state = self.stage, np.zeros((self._entry.size, LANES))
        state[:, 0] = np.append(np.zeros(stage.state_size) if start is None else start, 1.0)
        gain, feed = (np.zeros((self.length, stage.control_size, size)) for size in state.shape)
        widths = np.full(self.length, LANES)
        return self.forward(np.arange(stage.size), gain, state, feed, widths, start is not None)[:, :, 0]
