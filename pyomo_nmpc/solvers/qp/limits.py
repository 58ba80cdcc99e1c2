"""The limits of a horizon's QP: the shortest e that keeps its rows, by the method that has the least work.

Few rows go to an active-set method on their dense normals, whose factors then serve the feedback phase. Its work grows
with the cube of the horizon. Many rows go to an interior-point method on blocks, whose work is linear in those.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.kernels.limits import acting, active_set, answering, blocks, interior_point, slack
from pyomo_nmpc.solvers.kernels.limits.rows import OPTIMAL, PAST_LIMIT, STUCK, WITHIN
from pyomo_nmpc.solvers.kernels.real_time.feedback import FeedbackQp
from pyomo_nmpc.solvers.qp.interior_point import InteriorPoint
from pyomo_nmpc.solvers.qp.least_distance import by_active_set, room_for_active_set, room_for_rows
from pyomo_nmpc.solvers.qp.reduction import Reduction, Riccati
from pyomo_nmpc.solvers.qp.structure import Structure, by_scenarios, by_stages, shared_stretches
from pyomo_nmpc.solvers.qp.tree_reduction import TreeRiccati


class Form(enum.Enum):
    """Of the rows' normals."""

    DENSE = enum.auto()
    SCENARIOS = enum.auto()  # dense along each scenario
    STAGES = enum.auto()  # never formed


class _Work(NamedTuple):
    """In multiplications."""

    iterations: float = 10.0  # through the interior, in the mean over warm and cold starts
    of_a_row: float = 1500.0  # in each of those, beside the linear algebra
    setting_up: float = 3e6  # that method
    most_dense_rows: int = 4000  # that the active-set method takes over, if the other is stuck


_WORK = _Work()
_NO_NORMALS = np.zeros(0)


class Limits:
    def __init__(self, reduction: Reduction, posed: FeedbackQp) -> None:
        horizon = reduction.horizon
        tree = horizon.tree
        self._reduction = reduction
        self._posed = posed
        places = reduction.places if isinstance(reduction, TreeRiccati) else np.arange(reduction.size)[None]
        self.size = int(places.max()) + 1
        scenario = np.zeros(horizon.length, np.int64) if tree is None else tree.scenario
        moves = np.cumsum(~horizon.chain.held)[slice(None) if tree is None else tree.depth] - 1
        self.rows = room_for_rows(0, self.size)
        self.record = acting.Limited(
            posed=posed,
            rows=self.rows,
            dense=room_for_active_set(self.rows, 0),
            penalty=horizon.penalty,
            stiffness=horizon.stiffness,
            firm=horizon.firm,
            places=places,
            scenario=scenario,
            entry=np.where(horizon.held, -1, places[scenario, moves * horizon.stage.control_size]),
            roots=reduction.roots if isinstance(reduction, Riccati) else np.zeros((0, 0, 0)),
        )
        self.steepness = slack.Steepness(limited=self.record)
        self._stretches = shared_stretches(places)
        self.form = Form.DENSE
        self.have_acted = False  # and so the kernels are loaded
        self.known = 0  # how many rows have the pieces of a solution of the present linearization
        self._by_free: Floats | None = None
        self._structure: Structure | None = None
        self._interior: InteriorPoint | None = None

    def cheapest_form(self, count: int) -> Form:
        """For so many rows."""
        horizon = self._reduction.horizon
        dense = count * count * (self.size + count)
        if dense <= _WORK.setting_up:
            return Form.DENSE
        scenarios, along = self.record.places.shape
        width = padded(horizon.stage.controls.stop + 1)
        own = np.diff(self._stretches).max()
        factorizations = {
            Form.SCENARIOS: (scenarios * (own + 2 * self._stretches[-2]) + count) * along**2,
            Form.STAGES: (2 * horizon.length * width + count) * width**2,
        }
        form = min(factorizations, key=factorizations.__getitem__)
        work = _WORK.setting_up + _WORK.iterations * (factorizations[form] + _WORK.of_a_row * count)
        return Form.DENSE if dense <= work else form

    def use_normals(self, count: int, by_free: Floats, form: Form) -> None:
        """Of this many rows, as [entry of e along its scenario, row]. The reduction may still write into them."""
        self._by_free = by_free
        self._structure = None
        self._make_room(count, form)
        normals = _flat(by_free) if form is Form.DENSE else _NO_NORMALS
        self.record.replace(by_free=normals, stride=by_free.strides[0] // by_free.itemsize)

    def use_stages(self, rows: Indices) -> Floats:
        """Returns the rows' slopes [state and constant, row]."""
        record = self.record
        self._by_free = None
        reduction = self._reduction
        self._structure = by_stages(
            reduction.horizon, reduction.linearization, reduction.gain, record.roots, record.entry, rows
        )
        self._make_room(rows.size, Form.STAGES)
        record.by_free = _NO_NORMALS
        return self._structure.by_state()

    @property
    def by_free(self) -> Floats:
        if self._by_free is None:
            self._by_free = self._reduction.rows(self._posed.rows)[0]
        return self._by_free

    def _make_room(self, count: int, form: Form) -> None:
        self.form = form
        self._interior = None
        self._posed.taken_up[0] = False
        dense = self.record.dense
        if count > self.rows.penalty.size:
            rows = room_for_rows(2 * count, self.size)
            rows.pieces[: self.known] = self.rows.pieces[: self.known]
            self.rows = self.record.rows = dense.rows = rows
        if form is Form.DENSE and count > dense.held.size:
            self.record.dense = room_for_active_set(self.rows, count + count // 4)

    def solve(self, yielding: float, firm: float) -> bool:
        """Once the rows are placed; False if they conflict. The arguments are the penalties of hard limits."""
        posed = self._posed
        record = self.record
        self.have_acted = True
        if not posed.taken_up[0]:
            acting.take_up(record.address, float(self._reduction.horizon.cost_scale), yielding, firm, self.known)
            self._interior = None
        outcome = by_active_set(record.dense, posed.table) if self.form is Form.DENSE else self._by_blocks()
        if outcome == STUCK and self.form is not Form.DENSE and posed.rows.size <= _WORK.most_dense_rows:
            self.use_normals(posed.rows.size, self.by_free, Form.DENSE)
            return self.solve(yielding, firm)
        if outcome == OPTIMAL:
            acting.push(record.address, True)
            self.known = posed.rows.size
        return outcome == OPTIMAL

    def _by_blocks(self) -> int:
        posed = self._posed
        if self._interior is None:
            owners = self.record.scenario[posed.rows // posed.lower.shape[1]]
            structure = self._structure or by_scenarios(self.by_free, owners, self.record.places)
            self._interior = InteriorPoint(structure, self.rows.penalty, self.rows.give, posed.table)
        return self._interior.solve(self.rows, posed.table)

    def values(self) -> Floats:
        """Of the rows, at the solution."""
        posed = self._posed
        return (self.rows.values if posed.acting[0] else posed.table[0])[: posed.rows.size]

    def multipliers(self) -> Floats:
        count = self._posed.rows.size
        return self.rows.duals[:count] if self._posed.acting[0] else np.zeros(count)

    def release(self) -> None:
        """No limit acts."""
        if self._posed.acting[0]:
            acting.push(self.record.address, False)

    def response(self, count: int) -> Callable[[], Floats]:
        """What gives the slopes [row, state] of e's part in the first rows, for as long as all stay on their pieces."""
        posed = self._posed
        slopes = posed.slopes[: posed.state.size, : posed.rows.size]
        if self._interior is not None:
            return self._interior.response(posed.table, slopes, count)
        rows = self.rows
        held = np.flatnonzero(rows.pieces[: posed.rows.size] != WITHIN)
        give = np.where(np.abs(rows.pieces[held]) == PAST_LIMIT, rows.give[held], 0.0)
        normals = self.record.dense.normals
        return functools.partial(_dense_response, normals[:count].copy(), normals[held], slopes[:, held], give)

    def warm_up(self) -> None:
        """Load or compile the kernels."""
        acting.take_up.compile("(int64, float64, float64, float64, int64)")
        acting.push.compile("(int64, boolean)")
        active_set.solve.compile("(int64, float64[:, ::1])")
        blocks.measure.compile("(int64, float64[::1])")
        blocks.respond.compile("(int64, float64[:, ::1])")
        interior_point.exchange.compile("(int64, int64)")
        interior_point.iterate.compile("(int64,)")
        slack.slack_used_with_limits.compile("(int64, boolean)")
        answering.answer_with_limits.compile("(int64, float64)")
        self.have_acted = True


def _flat(matrix: Floats) -> Floats:
    """The memory from a matrix's first entry on. Its rows are contiguous, but may be parts of longer ones."""
    if matrix.flags.c_contiguous:
        return matrix.reshape(-1)
    assert isinstance(matrix.base, np.ndarray) and matrix.strides[1] == matrix.itemsize
    length = (len(matrix) - 1) * matrix.strides[0] // matrix.itemsize + matrix.shape[1]
    return np.ndarray(length, float, matrix.base, matrix.ctypes.data - matrix.base.ctypes.data)


def _dense_response(first: Floats, normals: Floats, slopes: Floats, give: Floats) -> Floats:
    """A row that gives way has an entry of e of its own."""
    free = np.linalg.lstsq(np.hstack([normals, np.diag(np.sqrt(give))[:, give > 0]]), -slopes.T)[0]
    return first @ free[: first.shape[1]]
