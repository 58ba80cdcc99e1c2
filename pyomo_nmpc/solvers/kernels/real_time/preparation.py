"""A real-time iteration's whole preparation, for a sample in which nothing is out of the ordinary.

It calls the kernels that the usual way calls, in the same order, and decides nothing: where that way would do more, it
stops.
"""

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.algebra.factor import Share
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, address_of, array, inner, integer, opened, routine
from pyomo_nmpc.solvers.kernels.compilation.routines import Routine, call
from pyomo_nmpc.solvers.kernels.real_time.feedback import CLOSE
from pyomo_nmpc.solvers.kernels.real_time.judging import TrialStep

READY = 0
NEEDS_PIVOTS = 1  # or a value is no number
ILL_CONDITIONED = 2
MEETS_LIMIT = 3
STEP_FAILS = 4


class Preparation(Record):
    trial: TrialStep = inner(TrialStep)
    share: Share = inner(Share)
    functions: int = integer()  # the addresses of a stage's tape with its Jacobian, and without
    values: int = integer()
    reduction: int = integer()  # and of the record for `reduce`
    shift_map: Indices = array(int)
    constant: Indices = array(int)  # the entries of the entering state that no stage changes
    weights: Floats = array(float, 2)  # of the rows, if a bound on their slack is kept
    numbers: Floats = array(float)  # the factors' tolerance, the least pivot, and the cost's scale

    evaluate: Routine = routine("none(int64, float64[:, ::1], float64[:, :, ::1])")
    factor: Routine = routine("float64(int64, int64, float64)")
    weigh_rows: Routine = routine("float64(int64, boolean, float64[:, ::1])")
    reduce: Routine = routine("float64(int64)")
    pose: Routine = routine("none(int64)")
    place: Routine = routine("int64(int64)")
    follow: Routine = routine("int64(int64)")
    note_prediction_error: Routine = routine("boolean(int64)")
    needs_test: Routine = routine("boolean(int64)")
    holds: Routine = routine("boolean(int64, float64, boolean)")
    expect: Routine = routine("none(int64)")


@helper
def _step_holds(p: Preparation) -> bool:
    trial = p.trial
    if not call(p.needs_test, address_of(trial)):
        return True
    call(p.evaluate, p.values, trial.arguments, trial.found)
    return call(p.holds, address_of(trial), p.numbers[2], False)


@kernel
def prepare(
    address: int, last: Floats, plan: Floats, parameters: Floats, expected: Floats, learns: bool, shifts: bool
) -> int:
    """Linearize at the `plan` that follows from the `last` one, and solve the QP. It first `learns` from the last."""
    p = opened(Preparation, address)
    trial = p.trial
    q = trial.posed
    f = q.factors
    if learns and call(p.note_prediction_error, address_of(trial)) and not _step_holds(p):
        for j in range(expected.size):
            trial.prediction_errors[j] = 0.0
    size = plan.shape[1]
    for k in range(plan.shape[0]):
        row = plan[k]
        arguments = f.arguments[k]
        for i in range(size):
            row[i] = last[0, p.shift_map[k * size + i]] if shifts else last[k, i]  # the map runs on past the first row
        for i in p.constant:
            row[i] = expected[i]
        for i in range(size):
            arguments[i] = row[i]
        for i in range(parameters.shape[1]):
            arguments[size + i] = parameters[k, i]
    call(p.evaluate, p.functions, f.arguments, f.values)
    if call(p.factor, address_of(p.share), 0, p.numbers[0]) > p.numbers[0]:
        return NEEDS_PIVOTS
    if p.weights.size:
        call(p.weigh_rows, address_of(q), False, p.weights)
    if call(p.reduce, p.reduction) < p.numbers[1]:
        return ILL_CONDITIONED
    for j in range(expected.size):
        q.state[j] = expected[j]
    call(p.pose, address_of(q))
    if call(p.place, address_of(q)) > CLOSE or call(p.follow, address_of(q)):
        return MEETS_LIMIT
    if not _step_holds(p):
        return STEP_FAILS
    call(p.expect, address_of(trial))
    return READY


class Advance(Record):
    """What a controller does before that. Its `entering` state is in the model's units."""

    preparation: Preparation = inner(Preparation)
    parameters: Floats = array(float, 2)
    entering: Floats = array(float)
    scale: Floats = array(float)
    leaving: Indices = array(int)  # the first stage's variables that are the plant's next states
    shifts: int = integer()
    prepare: Routine = routine(f"int64(int64, {3 * 'float64[:, ::1], '}float64[::1], boolean, boolean)")


@kernel
def advance(address: int, last: Floats, plan: Floats, expected: Floats) -> int:
    """Prepare for the state that the `last` plan expects."""
    a = opened(Advance, address)
    has_moved = False
    for j in range(a.leaving.size):
        a.entering[j] = last[0, a.leaving[j]] * a.scale[j]
        has_moved |= last[0, a.leaving[j]] != a.preparation.trial.posed.state[j]
    for j in range(expected.size):
        expected[j] = a.entering[j] / a.scale[j]
    shifts = has_moved and a.shifts > 0
    return call(a.prepare, address_of(a.preparation), last, plan, a.parameters, expected, True, shifts)
