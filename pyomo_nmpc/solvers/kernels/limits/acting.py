"""Between a horizon's QP and the problem in e: the rows' prices and normals, and what e does to the controls."""

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, inner, integer, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES
from pyomo_nmpc.solvers.kernels.limits.active_set import HELD, ActiveSet
from pyomo_nmpc.solvers.kernels.limits.rows import AT_LIMIT, PAST_LIMIT, SLACK_RANGE, WITHIN, Rows
from pyomo_nmpc.solvers.kernels.limits.vectors import clear
from pyomo_nmpc.solvers.kernels.real_time.feedback import NEAR, FeedbackQp

_TOUCHING = 1e-6  # a row of the plan that is this near to its limit was held there


class Limited(Record):
    posed: FeedbackQp = inner(FeedbackQp)
    rows: Rows = inner(Rows)
    dense: ActiveSet = inner(ActiveSet)
    penalty: Floats = array(float, 2)  # these three as the horizon has them
    stiffness: Floats = array(float, 2)
    firm: Flags = array(bool)
    # by_free[j stride + i] is the slope of row i in the j-th entry of e along its scenario.
    by_free: Floats = array(float)
    stride: int = integer()
    places: Indices = array(int, 2)  # [scenario, j]: which entry of e that is
    scenario: Indices = array(int)  # of each stage
    entry: Indices = array(int)  # the first that is each stage's own; -1 if it is held
    roots: Floats = array(float, 3)  # as the Riccati recursion has them; empty for condensing


@helper
def _piece_in_plan(q: FeedbackQp, i: int, is_soft: bool) -> int:
    """The plan is the last solution, moved on by a sample, so it shows which limits are likely to act."""
    f = q.factors
    k, node = divmod(q.rows[i], q.lower.shape[1])
    equations = f.pivot_rows.shape[1]
    size = q.gain.shape[1] + q.state.size + equations
    value = q.table[3, i] if node < size else f.values[k // LANES, equations + node - size, k % LANES]
    above = value - q.table[2, i]
    below = q.table[1, i] - value
    excess = max(above, below)
    piece = PAST_LIMIT if is_soft and excess > NEAR else AT_LIMIT if excess > -_TOUCHING else WITHIN
    return piece if above > below else -piece


@kernel
def take_up(address: int, cost_scale: float, yielding: float, firm: float, known: int) -> None:
    """Price the rows, guess their pieces unless the first are `known`, and lay out their normals if there is room.

    The penalties of hard limits are `yielding`, or `firm` for firm ones. The controls' bounds never have one.
    """
    m = opened(Limited, address)
    q = m.posed
    r = m.rows
    normals = m.dense.normals
    count = r.count[0] = q.rows.size
    for i in range(count):
        k, node = divmod(q.rows[i], q.lower.shape[1])
        penalty = cost_scale * m.penalty[k, node]
        stiffness = cost_scale * m.stiffness[k, node]
        if not penalty and not stiffness:
            penalty = yielding if not m.firm[node] else firm if node >= q.state.size + q.gain.shape[1] else 0.0
        curvature = max(penalty / SLACK_RANGE, 2 * stiffness)
        r.penalty[i] = penalty
        r.give[i] = 1 / curvature if curvature else 0.0
        piece = r.pieces[i] if i < known else WITHIN if known else _piece_in_plan(q, i, curvature > 0)
        r.pieces[i] = PAST_LIMIT * piece if abs(piece) == AT_LIMIT and stiffness and not penalty else piece
        if m.by_free.size and count <= normals.shape[0]:
            clear(normals, i * normals.shape[1], normals.shape[1])
            for j in range(m.places.shape[1]):
                normals[i, m.places[m.scenario[k], j]] = m.by_free[j * m.stride + i]
    m.dense.counts[HELD] = -1
    q.taken_up[0] = True


@kernel
def push(address: int, acting: bool) -> None:
    """Put e into effect; or else none."""
    m = opened(Limited, address)
    q = m.posed
    r = m.rows
    controls = q.gain.shape[1]
    q.acting[0] = acting
    if not acting:
        clear(r.free, 0, r.free.size)
    for k in range(m.entry.size):
        first = m.entry[k]
        for j in range(controls if first >= 0 else 0):
            total = 0.0
            if m.roots.size:
                for i in range(controls):
                    total += r.free[first + i] * m.roots[k, i, j]
            elif acting:  # all controls are rows
                total = r.values[first + j] - q.table[0, first + j]
            q.pushed[k, j] = total
