"""The Radau integrator on the sparse kernels, set up for a DAE."""

import functools
import math
from time import perf_counter

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, aligned
from pyomo_nmpc.solvers.kernels.evaluation import radau as kernels
from pyomo_nmpc.solvers.kernels.evaluation.radau import FINISHED, PAUSED, STAGES, STEP, UNSTABLE
from pyomo_nmpc.solvers.linearized.pivoting import Singular, markowitz
from pyomo_nmpc.solvers.linearized.stages import functions_of, values_tape
from pyomo_nmpc.transcription.collocation import differentiation_matrix, radau_points
from pyomo_nmpc.transcription.simulation.tuned_dae import TunedDae

_MOST_ATTEMPTS = 4000  # at a step, in one integration
_MOST_ANALYSES = 12  # searches for a pivot order, likewise
_WORK_AT_ONCE = 2e6  # instructions of the Jacobian's tape, between two looks at the clock and at Ctrl-C
_ALGEBRAIC = 1e-8  # the least tolerance of Newton's method for them; they matter only through the states


@functools.cache
def _method() -> Floats:
    nodes = np.append(radau_points(STAGES), 0.0)
    method = aligned(4, LANES, LANES)
    slopes = method[kernels.SLOPES] = differentiation_matrix(nodes).T
    values, vectors = np.linalg.eig(slopes[:STAGES, :STAGES].T)
    order = np.argsort(values.imag)[STAGES // 2 :]  # the real one, and one of each pair
    into = np.linalg.inv(vectors)[order].T
    back = vectors[:, order].T * [[1], [2], [2], [2]]
    method[kernels.INTO_MODES, :STAGES] = np.hstack([into.real, into.imag])
    method[kernels.FROM_MODES, :, :STAGES] = np.vstack([back.real, -back.imag])
    method[kernels.INTO_MODES, :, 4] = method[kernels.FROM_MODES, 4] = np.eye(LANES)[STAGES]
    rows = nodes, np.append(values[order].real, values[order].imag), np.repeat([-1, 1], 4), np.arange(LANES) < STAGES
    method[kernels.VECTORS, :4] = rows
    return method


class Radau:
    """Each integration starts with one step over the whole time, so that no result depends on those before."""

    def __init__(self, tuned: TunedDae, shares: Floats) -> None:
        dae = tuned.dae
        layout = tuned.dae.layout
        tape, rows, columns, place = tuned.stage.shared(functions_of)
        self._dae = dae
        size = int(dae.residual.numel())
        states = len(dae.states)
        self._variables = np.append(indices(layout.internal), indices(layout.rates))  # as the kernel has them
        variable = np.full(tuned.place.size + 1, -1)
        variable[tuned.place[self._variables]] = np.arange(self._variables.size)
        kept = variable[columns] >= 0
        variable = variable[columns]
        # Of each entry of Newton's matrix: the row, the column, its place among the tape's results, and its rate.
        self._entries = np.array([rows, variable % size, place, np.maximum(variable - size, -1)])[:, kept]
        slopes = tape.sized(1)
        self._at_once = math.ceil(_WORK_AT_ONCE / (len(slopes.instructions.program) + 500))
        self._record = kernels.Integration(
            method=_method(),
            residuals=tuned.stage.shared(values_tape).sized(0).instructions,
            slopes=slopes.instructions,
            results=slopes.results,
            argument=LANES * tuned.place[np.append(self._variables, indices(layout.given))],
            work=aligned(size, LANES),
            given=np.zeros((0, 0)),
            speeds=np.zeros(states),
            allowed=np.zeros((2, size)),
            start=np.zeros(size),
            change=aligned(size, LANES),
            times=np.array(shares),
            out=np.zeros((shares.size, self._variables.size)),
            progress=np.zeros(4),
            lanes=aligned(2, LANES),
        )

    def __call__(
        self, start: Floats, given: Floats, length: float, sizes: Floats, tolerance: float, deadline: float
    ) -> Floats | None:
        """The rates, states and algebraics [time, entry]; None if it gets stuck, or has taken thousands of steps.

        `given` has the Bernstein coefficients of what is given, and `sizes` are those of `error_sizes`.
        """
        record = self._record
        layout = self._dae.layout
        scale = self._dae.scale
        if record.given.shape != given.shape:
            record.given = np.zeros(given.shape)
        record.given[0], record.given[1:] = given[0] / scale[layout.given], (given[1:] - given[0]) / scale[layout.given]
        record.speeds[:] = scale[layout.states] / (scale[layout.rates] * length)
        record.start[:] = start[layout.internal] / scale[layout.internal]
        record.progress[:] = (0, 1, 0, 0)
        record.allowed[1] = tolerance
        record.allowed[1, record.speeds.size :] = max(tolerance, _ALGEBRAIC)
        record.allowed[0] = record.allowed[1] * sizes[layout.internal] / scale[layout.internal]
        attempts = 0
        analyses = 0
        while attempts < _MOST_ATTEMPTS and perf_counter() <= deadline:
            outcome = kernels.advance(record.address, count := min(self._at_once, _MOST_ATTEMPTS))
            if outcome == FINISHED:
                points = np.empty(record.out.shape)
                points[:, self._variables] = record.out * scale[self._variables]
                return points
            if outcome == PAUSED:
                attempts += count
            elif outcome != UNSTABLE or (analyses := analyses + 1) > _MOST_ANALYSES or not self._analyse():
                return None
        return None

    def _analyse(self) -> bool:
        """Choose the pivots for the present Jacobian and step."""
        record = self._record
        rows, columns, place, rates = self._entries
        size = record.start.size
        real = _method()[kernels.VECTORS, kernels.EIGENVALUES, 0]
        values = record.results[0, place, STAGES] * np.where(
            rates < 0, 1.0, real * record.speeds[rates] / record.progress[STEP]
        )
        if not np.isfinite(values).all():
            return False
        keys, entry = np.unique(rows * size + columns, return_inverse=True)
        try:
            found = markowitz(
                keys // size, keys % size, np.bincount(entry, values).astype(float), np.ones(size, bool), 0.1
            )
        except Singular:
            return False
        pattern = np.sort(found.pattern[0] * size + found.pattern[1])
        pivots = np.arange(size + 1)
        row = np.argsort(found.rows)[rows]
        order = np.argsort(row, kind="stable")
        record.replace(
            pivot_row=found.rows.copy(),
            pivot_column=found.columns.copy(),
            entry_start=np.searchsorted(row[order], pivots),
            entries=np.column_stack([np.argsort(found.columns)[columns], place, rates])[order],
            row_start=np.searchsorted(pattern, pivots * size),
            diagonal=np.searchsorted(pattern, pivots[:-1] * (size + 1)),
            column=(LANES * (pattern % size)).astype(np.uint32),
            factors=aligned(pattern.size, 2 * LANES),
        )
        return True
