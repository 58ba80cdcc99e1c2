"""A controller's whole feedback phase, where limits may act."""

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, address_of, array, inner, opened, routine
from pyomo_nmpc.solvers.kernels.compilation.routines import Routine, call
from pyomo_nmpc.solvers.kernels.limits.acting import Limited
from pyomo_nmpc.solvers.kernels.limits.rows import CONFLICT, OPTIMAL
from pyomo_nmpc.solvers.kernels.limits.slack import Steepness
from pyomo_nmpc.solvers.kernels.real_time.feedback import (
    BEYOND,
    SWEPT,
    UNANSWERED,
    VOUCHED,
    Shortcut,
    put_in_force,
    take_state,
)
from pyomo_nmpc.solvers.kernels.real_time.judging import STEP_TEST

NONE_BROKEN = -1


class LimitedShortcut(Record):
    shortcut: Shortcut = inner(Shortcut)
    limited: Limited = inner(Limited)
    steepness: Steepness = inner(Steepness)
    giving_way: Floats = array(float)  # the penalty of a hard limit, and the violation within which it counts as kept
    effects: Floats = array(float, 2)  # as `StepHistory` has them; empty if no hard limit may give way
    broken: Indices = array(int)  # the hard row that has given way most, as stage * row_size + node; or NONE_BROKEN

    place: Routine = routine("int64(int64)")
    take_up: Routine = routine("none(int64, float64, float64, float64, int64)")
    solve: Routine = routine("int64(int64, float64[:, ::1])")
    push: Routine = routine("none(int64, boolean)")
    slack_used_with_limits: Routine = routine("float64(int64, boolean)")
    follow: Routine = routine("int64(int64)")


@helper
def _broken_by_noise(a: LimitedShortcut) -> int:
    """The hard row that has given way most, unless one has by more than the latest prediction errors explain."""
    m = a.limited
    q = m.posed
    worst = NONE_BROKEN
    most = kept = a.giving_way[1]
    for i in range(q.rows.size):
        k, node = divmod(q.rows[i], q.lower.shape[1])
        violation = max(q.table[1, i] - m.rows.values[i], m.rows.values[i] - q.table[2, i])
        if violation > kept and not m.penalty[k, node] and not m.stiffness[k, node]:
            larger = 0
            for swing in a.effects[1 + node]:
                larger += STEP_TEST.reach * swing >= violation
            if 2 * larger < a.effects.shape[1]:  # by their median
                return NONE_BROKEN
            worst = q.rows[i] if violation > most else worst
            most = max(most, violation)
    return worst


@helper
def _solve(a: LimitedShortcut, cost_scale: float) -> bool:
    m = a.limited
    q = m.posed
    for elastic in range(2 if a.effects.size else 1):
        if elastic or not q.taken_up[0]:
            call(a.take_up, address_of(m), cost_scale, elastic * a.giving_way[0], 0.0, elastic * q.rows.size)
        outcome = call(a.solve, address_of(m.dense), q.table)
        if outcome == OPTIMAL and elastic:
            a.broken[0] = _broken_by_noise(a)
            return a.broken[0] != NONE_BROKEN
        if outcome != CONFLICT:
            return outcome == OPTIMAL
    return False


@kernel
def answer_with_limits(address: int, cost_scale: float) -> int:
    """As `feedback.answer`, from the factors of the prepared active set."""
    a = opened(LimitedShortcut, address)
    s = a.shortcut
    m = a.limited
    q = s.posed
    a.broken[0] = NONE_BROKEN
    take_state(s)
    standing = call(a.place, address_of(q))
    for j in range(s.limits.shape[1]):
        if not s.limits[3, j] <= s.entering[s.previous + j] <= s.limits[4, j]:  # a rate limit may then conflict
            return UNANSWERED
    if standing > BEYOND:
        return UNANSWERED
    acts = standing == BEYOND
    outcome = UNANSWERED
    if not acts or _solve(a, cost_scale):
        if acts or q.acting[0]:
            call(a.push, address_of(m), acts)
        if call(a.slack_used_with_limits, address_of(a.steepness), True) <= 1:
            outcome = VOUCHED
        elif not call(a.follow, address_of(q)):
            outcome = SWEPT
    if outcome == UNANSWERED:
        q.taken_up[0] = False
    else:
        put_in_force(s, m.rows.values if acts else q.table[0])
    return outcome
