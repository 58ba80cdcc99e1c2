"""All stages of a horizon, linearized and factored together.

A stage's *nodes* are the steps of its variables y, the linearized values of its constraints c,
residuals r and cost terms l, and last the constant 1. The equations G are solved for the internal variables, so every
node is a linear function of the entering state, the controls and the constant (the partial reduction
of Diehl et al. 2002). That function is never formed: directions are swept through the sparse factors.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels.algebra import sweeps
from pyomo_nmpc.solvers.kernels.algebra.factor import Factors, Share, factor
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, aligned, padded
from pyomo_nmpc.solvers.kernels.real_time import judging
from pyomo_nmpc.solvers.linearized.pivoting import Elimination, Singular, elimination
from pyomo_nmpc.solvers.staged import Failure, Stage
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import entries, jacobian_of, nonzeros, take
from pyomo_nmpc.solvers.symbolic.tape import Tape, by_row
from pyomo_nmpc.solvers.tree import Tree
from pyomo_nmpc.status import Status
from pyomo_nmpc.waiting import shown_as

ACCURATE = 1e-8  # the summed backward error above which a stage gets another pivot order
USABLE = 1e-5  # and above which its matrix counts as singular
_THRESHOLDS = (0.1, 1.0)  # for sparse factors, and failing that for accurate ones


class Peaks(NamedTuple):
    """For each direction of a sweep, a number that rises to its largest |node| weights[stage, node]."""

    weights: Floats
    found: Floats
    roughly: bool = False  # if a bound on that will do


_NO_PEAKS = Peaks(np.zeros((0, 0)), np.zeros(0))


class Functions(NamedTuple):
    """A stage's functions and their Jacobian, as a matrix in the nodes whose entries are sorted by row."""

    tape: Tape
    rows: Indices
    columns: Indices
    place: Indices  # of each entry among the tape's outputs


@shown_as("differentiating the equations")
@interruptible
def functions_of(stage: Stage) -> Functions:
    functions = stage.functions
    jacobian = jacobian_of(functions, stage.variables)
    count = int(functions.numel())
    one = stage.size + count - int(stage.equations.numel())
    rows, columns = entries(jacobian.sparsity())
    rows = np.append(np.arange(count), rows)
    columns = np.append(np.full(count, one), columns)
    order = np.lexsort((columns, rows))
    stored = np.append(np.arange(count), order[order >= count])  # in the order of their use, which a cache can foresee
    place = np.argsort(stored)[order]
    tape = Tape(stage.arguments, take(ca.vertcat(functions, nonzeros(jacobian)), stored), 0, place)
    return Functions(tape, rows[order], columns[order], place)


def values_tape(stage: Stage) -> Tape:
    """A stage's functions without their Jacobian."""
    return Tape(stage.arguments, stage.functions, 0)


def _is_explicit(stage: Stage, rows: Indices, columns: Indices) -> bool:
    equations = stage.equations.numel()
    of_unknowns = (rows < equations) & (columns >= stage.controls.stop) & (columns < stage.size)
    return np.array_equal(rows[of_unknowns], np.arange(equations))


class _Share:
    """The stages that one thread evaluates and factors, with its own buffers."""

    def __init__(self, blocks: Indices, tape: Tape, factors: Factors) -> None:
        first = int(blocks[0])
        last = int(blocks[-1]) + 1
        self.tape = tape.sized(0)
        self._block = (factors.arguments[LANES * first : LANES * last], factors.values[first:last])
        work = aligned(LANES * factors.trial.size)
        rows = np.zeros(LANES, int)
        self.record = Share(factors=factors, first=first, last=last, work=work, rows=rows)

    def update(self, satisfied: Indices | None, tolerance: float) -> float:
        values = self.tape(*self._block)
        if satisfied is not None:
            values[:, satisfied] *= 0.0  # NaN stays
        return self.factor(0, tolerance)

    def factor(self, first_order: int, tolerance: float) -> float:
        worst: float = factor(self.record.address, first_order, tolerance)
        return worst


class _Pool(ThreadPoolExecutor):
    """A copy has threads of its own."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self._size = threads

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return _Pool, (self._size,)


class StageLinearization:
    """Stages share a pivot order for as long as it is accurate; one for which it is not gets its own."""

    def __init__(
        self, stage: Stage, length: int, orders: Sequence[Elimination] | None = None, tree: Tree | None = None
    ) -> None:
        """`orders` are those of an earlier linearization of this stage."""
        self.stage = stage
        self.length = length
        stages = np.arange(length)
        self._paths = stages[None] if tree is None else tree.paths
        tape, self._rows, self._columns, self._place = stage.shared(functions_of)
        self._equations = int(stage.equations.numel())
        self._count = int(self._rows[-1]) + 1
        self.one = stage.size + self._count - self._equations
        self.residual_nodes = stage.row_size + np.arange(stage.residuals.numel())
        self.cost_nodes = np.arange(self.one - stage.cost.numel(), self.one)
        self._values = tape.sized(length).results
        self._arguments = np.zeros((length, stage.size + stage.parameters.numel()))
        self.plan = self._arguments[:, : stage.size]
        self._parameters = self._arguments[:, stage.size :]
        self.factors = Factors(
            row_start=np.searchsorted(self._rows, np.arange(self._count + 1)).astype(np.uint32),
            column=self._columns.astype(np.uint32),
            place=self._place.astype(np.uint32),
            is_explicit=_is_explicit(stage, self._rows, self._columns),
            leaving=indices(stage.exit).copy(),
            parent=stages - 1 if tree is None else tree.parent,
            leader=stages if tree is None else tree.leader,
            weights=np.zeros(self.one + 1),
            needed=np.zeros(self.one + 1, np.uint32),
            trial=np.random.default_rng(0).uniform(0.5, 1.5, self.one + 1),
            arguments=self._arguments,
            values=self._values,
            coefficients=np.zeros((length + 1, 0)),
            choice=np.zeros(length, int),
            errors=np.zeros(length),
            work=aligned(32 * (self.one + 1)),
        )
        blocks = np.arange(padded(length) // LANES)
        threads = min(stage.integration.threads if stage.integration else 1, blocks.size)
        self._shares = [_Share(part, tape, self.factors) for part in np.array_split(blocks, threads)]
        self._pool = _Pool(threads - 1) if threads > 1 else None
        self.tolerance = ACCURATE
        self.eliminations: list[Elimination] = []
        if orders:
            self._use(list(orders))

    @property
    def entries(self) -> int:
        """About the multiplications that one direction takes through one stage."""
        return int(self.factors.coefficients.shape[1])

    @property
    def only_share(self) -> Share | None:
        """If `update` is just a tape and `factor`: with one thread and one pivot order."""
        return self._shares[0].record if self._pool is None and len(self.eliminations) == 1 else None

    @property
    def tape_address(self) -> int:
        return self._shares[0].tape.instructions.address

    def _in_parallel(self, task: Callable[..., float], *arguments: object) -> float:
        """The largest of the shares' results."""
        if self._pool is None:
            return task(self._shares[0], *arguments)
        others = [self._pool.submit(task, share, *arguments) for share in self._shares[1:]]
        try:
            first = task(self._shares[0], *arguments)
        except BaseException:
            wait(others)  # after Ctrl-C, none may go on writing into the buffers
            raise
        return max(first, *(other.result() for other in others))

    def update(self, plan: Floats, parameters: Floats, satisfied: Indices | None = None) -> Failure | None:
        """Linearize at `plan`, and factor. The equations `satisfied` count as having no residual."""
        self.plan[...] = plan
        self._parameters[...] = parameters
        if self._in_parallel(_Share.update, satisfied, self.tolerance) > self.tolerance:
            return self._pivot_again()
        if len(self.eliminations) > 1:
            self._drop_unused()
        return None

    def values(self) -> tuple[Floats, Floats]:
        """Where the last update was: the equations' residuals, and the nodes with the plan in place of steps."""
        functions = by_row(self._values, slice(self._count), self.length)
        return functions[:, : self._equations], np.hstack([self.plan, functions[:, self._equations :]])

    def objective(self, nodes: Floats) -> float:
        """The cost without penalties, from the values of the nodes."""
        residuals = nodes[:, self.residual_nodes]
        return float(np.vdot(residuals, residuals) + nodes[:, self.cost_nodes].sum())

    def _pivot_again(self) -> Failure | None:
        errors = self.factors.errors
        solved = range(self.stage.controls.stop, self.stage.size)
        for k, threshold in itertools.product(range(self.length), _THRESHOLDS):
            if errors[k] <= self.tolerance:
                continue
            matrix = self._values[k // LANES, self._place, k % LANES]
            if not np.isfinite(matrix).all():
                row = int(self._rows[np.argmin(np.isfinite(matrix))])
                return Failure(Status.NOT_A_NUMBER, stage=k, equation=row if row < self._equations else None)
            try:
                self._use(
                    [
                        *self.eliminations,
                        elimination(
                            self._rows, self._columns, matrix, solved, self.factors.leaving, self.one, threshold
                        ),
                    ]
                )
            except Singular as singular:
                return Failure(Status.SINGULAR, stage=k, equation=singular.row)
            self._in_parallel(_Share.factor, len(self.eliminations) - 1, self.tolerance)
            if threshold == _THRESHOLDS[-1] and errors[k] > self.tolerance:
                if errors[k] > USABLE:
                    self._use(self.eliminations[:1])
                    self.factors.choice[:] = 0
                    return Failure(Status.SINGULAR, stage=k)
                self.tolerance = min(10 * errors[k], USABLE)  # no order does better: stop searching
        self._drop_unused()
        return None

    def _drop_unused(self) -> None:
        used, self.factors.choice[:] = np.unique(self.factors.choice, return_inverse=True)
        if used.size < len(self.eliminations):
            self._use([self.eliminations[number] for number in used])

    def _use(self, eliminations: list[Elimination]) -> None:
        """Stack the programs, and make room for the longest."""
        factors = self.factors
        longest = padded(max(order.arrangement.size for order in eliminations))
        if longest > self.entries:
            coefficients = aligned(self.length + 1, longest)
            coefficients[:, : self.entries] = factors.coefficients
            for share in self._shares:
                share.record.lanes = aligned(1, longest * LANES)
            factors.coefficients = coefficients
        tables = {}
        for name, arrays in zip(Elimination.__annotations__, zip(*eliminations, strict=True), strict=True):
            width = longest if name == "arrangement" else max(array.size for array in arrays)
            tables[name] = np.zeros((len(arrays), width), np.uint32)
            for row, array in zip(tables[name], arrays, strict=True):
                row[: array.size] = array
        factors.replace(**tables)
        self.eliminations = eliminations

    def keep_lanes(self, count: int) -> Floats:
        """[block], with room for so many vectors. It starts with the coefficients, until the pivot orders change."""
        lanes = aligned(len(self._values), count * LANES)
        for share in self._shares:
            share.record.lanes = lanes
        self._in_parallel(_Share.factor, 0, self.tolerance)
        return lanes

    def forward(
        self,
        record: Indices,
        gain: Floats,
        state: Floats,
        feed: Floats,
        widths: Indices,
        chain: bool = True,
        out: Floats | None = None,
        peaks: Peaks = _NO_PEAKS,
    ) -> Floats:
        """The nodes `record` as [stage, node, direction]; `state` becomes the last stage's end state.

        The controls are gain[k] state + feed[k]. Directions come in multiples of 8.
        """
        out = np.zeros((self.length, record.size, state.shape[1])) if out is None else out
        sweeps.forward(self.factors.address, record, gain, state, feed, out, widths, chain, *peaks)
        return out

    def reverse(
        self, record: Indices, gain: Floats, seeds: Floats, widths: Indices, scenarios: Indices | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """The transpose of `forward`: the derivatives with respect to its `state` and its `feed`.

        In a tree, the arrays have these `scenarios` one after another.
        """
        paths = self._paths[scenarios]
        state = np.zeros((len(paths) * (self.stage.state_size + 1), seeds.shape[2]))
        feed = np.zeros((paths.size, self.stage.control_size, seeds.shape[2]))
        sweeps.reverse(self.factors.address, paths, indices(record), gain, state, feed, seeds, widths)
        return state, feed

    def multipliers(self, weights: Floats, gain: Floats, chain: bool = True) -> tuple[Floats, Floats]:
        """For the function sum weights[k, node] node: the multipliers of the equations, and its derivatives
        [stage, state and controls] with the internal variables eliminated.
        """
        weights = weights.copy()
        duals = np.zeros((self.length, self._equations))
        sweeps.multipliers(self.factors.address, gain, weights, duals, chain)
        return duals, weights[:, : self.stage.controls.stop]

    def correction(self, found: Floats, predicted: Floats, gain: Floats) -> Floats:
        """The change of the nodes that makes up for the stages' functions being `found`, and not as `predicted`."""
        change = np.zeros((self.length, self.one + 1))
        judging.correction(self.factors.address, gain, found, predicted, change)
        return change[:, :-1]

    def newton_step(self, start: Floats | None) -> Floats:
        """The step of all variables that solves the linearized equations with the controls as they are.

        With the step `start` of the first state, the stages are chained. With a row of it for each stage they are
        not, and with None each keeps its own state.
        """
        steps = np.zeros((self.length, self.one + 1))
        if start is not None:
            steps[: len(start) if start.ndim > 1 else 1, : start.shape[-1]] = start
        sweeps.newton_step(self.factors.address, steps, start is not None and start.ndim == 1)
        return steps[:, : self.stage.size]
