"""From a state to the QP's solution, and the check of that against every limit."""

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices
from pyomo_nmpc.solvers.kernels.algebra.factor import Factors
from pyomo_nmpc.solvers.kernels.algebra.sweeps import one_direction
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, address_of, array, inner, integer, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, fma, load, store, zero8

TOLERANCE = 1e-8  # by which a row outside the QP may pass its limit
NEAR = 1e-4  # a row this close to its limit stays in the next QP
CLEAR = 0  # if no limit acts, the QP's rows are all clear of their limits
CLOSE = 1  # or one is within NEAR
BEYOND = 2  # or one is violated
FAR = 3  # or the state is out of reach
SWEPT = 0  # a sweep has shown that all limits hold
VOUCHED = 1  # the bound on the slack has proved it
UNANSWERED = 2  # the usual feedback must answer


class FeedbackQp(Record):
    factors: Factors = inner(Factors)
    lower: Floats = array(float, 2)  # [stage, row]
    upper: Floats = array(float, 2)
    in_qp: Flags = array(bool, 2)
    first_term: int = integer()  # the node of the first cost term, after the residuals

    # The controls' steps are gain (s_k, 1) + pushed + optimal' (s_0, 1), the last from the column `moving` on.
    gain: Floats = array(float, 3)
    pushed: Floats = array(float, 2)
    optimal: Floats = array(float, 2)
    moving: Indices = array(int)  # by stage; -1 for none

    rows: Indices = array(int)  # those in the dense QP, numbered stage * row_size + node
    slopes: Floats = array(float, 2)  # [state or constant, row], with padding
    table: Floats = array(float, 2)  # their values if no limit acts, lower, upper, and their values in the plan

    state: Floats = array(float)
    anchor: Floats = array(float)  # the state for which the QP was posed
    reach: Floats = array(float)  # how far from that it may be
    standing: Indices = array(int)  # one of CLEAR to FAR
    taken_up: Flags = array(bool)  # whether the rows have been priced for a solve, since the QP was posed
    acting: Flags = array(bool)  # whether a limit acts, and so `pushed` is not zero
    values: Floats = array(float, 2)  # [stage, node] after the step
    cost: Floats = array(float)
    change: Floats = array(float)  # scratch: (s_0, 1), then (s_k, 1), and the product with `optimal`
    carried: Floats = array(float)
    product: Floats = array(float)

    # No row outside the QP has used more of its slack than the share rates' |a| + by_state' |r|, where
    # state - anchor = basis' a + r. Without a basis there is no such bound. With negative rates, a = 0.
    basis: Floats = array(float, 2)
    rates: Floats = array(float)
    by_state: Floats = array(float)
    bounded_with_limits: Flags = array(bool)  # whether a `Steepness` has been found too, since the QP was posed


@helper
def _multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    """out = matrix' vector. It reads the matrix in order, as that is seldom in a near cache."""
    zero = zero8()
    columns = matrix.shape[1]
    for c in range(0, columns, LANES):
        store(out, c, zero)
    for j in range(vector.size):
        for c in range(0, columns, LANES):
            store(out, c, fma(vector[j], load(matrix, j * columns + c, zero), load(out, c, zero)))


@kernel
def pose(address: int) -> None:
    """Take up the rows' limits and their values in the plan. The `state` becomes the anchor, and no limit acts."""
    q = opened(FeedbackQp, address)
    size = q.gain.shape[1] + q.state.size + q.factors.pivot_rows.shape[1]
    table = q.table
    for i in range(q.rows.size):
        k = q.rows[i] // q.lower.shape[1]
        node = q.rows[i] % q.lower.shape[1]
        table[1, i] = q.lower[k, node]
        table[2, i] = q.upper[k, node]
        table[3, i] = q.factors.arguments[k, node] if node < size else 0.0
    for j in range(q.state.size):
        q.anchor[j] = q.state[j]
    for k in range(q.pushed.shape[0] if q.acting[0] else 0):
        for j in range(q.pushed.shape[1]):
            q.pushed[k, j] = 0.0
    q.acting[0] = False
    q.taken_up[0] = False
    q.bounded_with_limits[0] = False


@kernel
def place(address: int) -> int:
    """Fill the table for the `state`, and say how it stands."""
    q = opened(FeedbackQp, address)
    standing = CLEAR
    table = q.table
    for j in range(q.state.size):
        if not abs(q.state[j] - q.anchor[j]) <= min(q.reach[j], 1e300):
            return FAR
    for j in range(q.state.size):
        q.change[j] = q.state[j] - q.factors.arguments[0, j]
    _multiply(q.slopes, q.change, table[0])
    for i in range(q.rows.size):
        table[0, i] += table[3, i]
        if not table[1, i] + NEAR < table[0, i] < table[2, i] - NEAR:
            standing = max(standing, CLOSE if table[1, i] <= table[0, i] <= table[2, i] else BEYOND)
    q.standing[0] = standing
    return standing


@kernel
def follow(address: int) -> int:
    """Sweep the solution into `values` and `cost`. Returns how many rows outside the QP it violates; -1 for a NaN."""
    q = opened(FeedbackQp, address)
    f = q.factors
    states = q.state.size
    controls = q.gain.shape[1]
    carried = q.carried
    nodes = f.work
    size = states + controls + f.pivot_rows.shape[1]
    violated = 0
    broken = 0
    cost = 0.0
    if q.optimal.size:
        _multiply(q.optimal, q.change, q.product)
    nodes[q.values.shape[1]] = 1.0
    for k in range(f.choice.size):
        parent = f.parent[k]
        for i in range(states):
            if parent < 0:
                carried[i] = q.change[i]
            elif parent == k - 1:
                carried[i] = nodes[f.leaving[i]]
            else:
                carried[i] = q.values[parent, f.leaving[i]] - f.arguments[parent, f.leaving[i]]
        for i in range(states):
            nodes[i] = carried[i]
        for j in range(controls):
            total = q.pushed[k, j] + (q.product[q.moving[k] + j] if q.moving[k] >= 0 else 0.0)
            for i in range(states + 1):
                total += q.gain[k, j, i] * carried[i]
            nodes[states + j] = total
        one_direction(f, k, nodes, False)
        values = q.values[k]
        plan = f.arguments[k]
        lower = q.lower[k]
        upper = q.upper[k]
        in_qp = q.in_qp[k]
        for i in range(values.size):
            values[i] = nodes[i] + (plan[i] if i < size else 0.0)
            broken += not abs(values[i]) < np.inf
        for i in range(lower.size):
            violated += ((values[i] < lower[i] - TOLERANCE) | (values[i] > upper[i] + TOLERANCE)) & ~in_qp[i]
        for i in range(lower.size, values.size):
            cost += values[i] if i >= q.first_term else values[i] * values[i]
    q.cost[0] = cost
    return -1 if broken else violated


@kernel
def slack_used(address: int) -> float:
    """At most this share of any slack outside the QP goes to the state's distance from the anchor."""
    q = opened(FeedbackQp, address)
    rest = q.carried
    basis = q.basis
    share = 0.0 if q.basis.size else np.inf
    for j in range(q.state.size):
        rest[j] = q.state[j] - q.anchor[j]
    for i in range(basis.shape[0] if basis.size and not q.rates[0] < 0 else 0):
        along = 0.0
        for j in range(basis.shape[1]):
            along += basis[i, j] * rest[j]
        for j in range(basis.shape[1]):
            rest[j] -= along * basis[i, j]
        share += q.rates[i] * abs(along)
    for j in range(q.by_state.size):
        share += q.by_state[j] * abs(rest[j])
    return share


@kernel
def weigh_rows(address: int, after_step: bool, weights: Floats) -> float:
    """weights = 1 / slack outside the QP, in the plan or after the step. Returns the most that one has grown."""
    q = opened(FeedbackQp, address)
    growth = 0.0
    f = q.factors
    equations = q.factors.pivot_rows.shape[1]
    size = q.gain.shape[1] + q.state.size + equations
    for k in range(weights.shape[0]):
        values = q.values[k]
        lower = q.lower[k]
        upper = q.upper[k]
        in_qp = q.in_qp[k]
        stage_weights = weights[k]
        for i in range(0 if after_step else lower.size):
            values[i] = f.arguments[k, i] if i < size else f.values[k // LANES, equations + i - size, k % LANES]
        for i in range(lower.size):
            slack = max(min(values[i] - lower[i], upper[i] - values[i]) + TOLERANCE, 1e-3 * TOLERANCE)
            weight = 0.0 if in_qp[i] else 1 / slack
            if weight > growth * stage_weights[i]:
                growth = weight / stage_weights[i]
            stage_weights[i] = weight
    return growth


class Shortcut(Record):
    """A controller's whole feedback phase. Values are in the model's units."""

    posed: FeedbackQp = inner(FeedbackQp)
    given: Floats = array(float)
    source: Indices = array(int)  # for each entry of the entering state, its place in `given`, or -1
    entering: Floats = array(float)
    scale: Floats = array(float)
    previous: int = integer()  # where that has the inputs in force, and then the `present` disturbances
    present: Floats = array(float)
    limits: Floats = array(float, 2)  # of the inputs: the scale, the least and the greatest move, lower, upper


@helper
def take_state(s: Shortcut) -> None:
    for j in range(s.source.size):
        s.posed.state[j] = (s.given[s.source[j]] if s.source[j] >= 0 else s.entering[j]) / s.scale[j]


@helper
def put_in_force(s: Shortcut, controls: Floats) -> None:
    """The controller takes up the given state, and these first controls."""
    inputs = s.limits.shape[1]
    limits = s.limits
    for j in range(s.source.size):
        s.entering[j] = s.given[s.source[j]] if s.source[j] >= 0 else s.entering[j]
    for j in range(s.present.size):
        s.present[j] = s.entering[s.previous + inputs + j]
    for j in range(inputs):
        before = s.entering[s.previous + j]
        value = min(max(controls[j] * limits[0, j], before + limits[1, j]), before + limits[2, j])
        s.entering[s.previous + j] = min(max(value, limits[3, j]), limits[4, j])


@kernel
def answer(address: int) -> int:
    """If no limit acts, take up the state and put the inputs in force. Otherwise the controller stays as it was."""
    s = opened(Shortcut, address)
    q = s.posed
    take_state(s)
    if place(address_of(q)) > CLOSE:
        return UNANSWERED
    outcome = VOUCHED if slack_used(address_of(q)) <= 1 else SWEPT
    if outcome == SWEPT and follow(address_of(q)):
        return UNANSWERED
    put_in_force(s, q.table[0])
    return outcome
