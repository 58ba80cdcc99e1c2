"""A step, compared with what its linearization has promised. `StepCheck` has the reasons."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.algebra.factor import Factors
from pyomo_nmpc.solvers.kernels.algebra.sweeps import one_direction
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, address_of, array, inner, opened
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES
from pyomo_nmpc.solvers.kernels.real_time.feedback import FeedbackQp


class StepTestRules(NamedTuple):
    short: float = 1e-3  # a change by this share of a value needs no test
    tiny: float = 1e-7  # nor does this much more
    familiar: float = 0.05  # the largest share of a value by which a step may change it, if another vouches for it
    margin: float = 2.0  # the room with which that one must have held, and how much longer this one may be
    renewal: int = 8  # steps, after which it vouches no more
    contraction: float = 0.25  # the longest correction, as a share of the longest step
    share: float = 0.05  # the most error of the residuals or of a row at its limit, as a share of their step
    gain: float = 0.25  # the most of the gain in cost that the correction may take back
    # If the first stage all but stays, as when a shift only moves the bend at the horizon's end, later samples will
    # mend the errors in later stages. At a limit they may then double with each stage, and in the cost they count less.
    at_first: float = 1e-6  # the error at a limit that is allowed in the first stage
    at_last: float = 1e-3  # and the most in a later one
    later: float = 3.0  # the last stage's error in the cost counts 1 / (1 + this)
    of_cost: float = 1e-4  # a share of the cost that does not matter
    negligible: float = 1e-8  # of the scaled cost, which is 100 or more when a variable is off by its scale
    reach: float = 3.0  # times the prediction errors over which steps have held: feedback answers at once
    forgetting: float = 0.98  # the factor by which those fade with each sample
    latest: int = 7  # prediction errors, whose median effect on the residuals and on each row is excused
    of_swing: float = 0.2  # the share of that on a row which is, in the first stage


STEP_TEST = StepTestRules()


class TrialStep(Record):
    posed: FeedbackQp = inner(FeedbackQp)
    depth: Indices = array(int)  # of each stage: how many come before it
    arguments: Floats = array(float, 2)  # of the stages after the step
    found: Floats = array(float, 3)  # their functions
    change: Floats = array(float, 2)  # the correction of the nodes
    steps: Floats = array(float)  # the longest of each variable
    proven: Floats = array(float)  # likewise, of the steps that need no test
    skipped: Indices = array(int)  # tests, since the last

    # In the entering state:
    expected: Floats = array(float)
    unlimited: Floats = array(float)  # infinite for an entry in which the model is linear, and else tiny
    prediction_errors: Floats = array(float)  # over which the linearization has lately held
    residuals: Floats = array(float, 2)  # for the expected state
    effects: Floats = array(float, 2)  # as `StepHistory` has them


@kernel
def expect(address: int) -> None:
    """The QP is ready for feedback, at its anchor: say how far that may be trusted."""
    t = opened(TrialStep, address)
    q = t.posed
    for j in range(t.expected.size):
        t.expected[j] = q.anchor[j]
        q.reach[j] = max(STEP_TEST.short * abs(q.anchor[j]) + t.unlimited[j], STEP_TEST.reach * t.prediction_errors[j])
    for k in range(t.residuals.shape[0]):
        for i in range(t.residuals.shape[1]):
            t.residuals[k, i] = q.values[k, q.lower.shape[1] + i]


@kernel
def note_prediction_error(address: int) -> bool:
    """Take up the state of a feedback that has been swept. True if it was far enough to need a test."""
    t = opened(TrialStep, address)
    far = False
    effect = 0.0
    q = t.posed
    for j in range(t.expected.size):
        error = abs(q.state[j] - t.expected[j])
        far |= error > STEP_TEST.short * abs(t.expected[j]) + t.unlimited[j]
        t.prediction_errors[j] = max(STEP_TEST.forgetting * t.prediction_errors[j], error)
    for k in range(t.residuals.shape[0]):
        for i in range(t.residuals.shape[1]):
            change = q.values[k, q.lower.shape[1] + i] - t.residuals[k, i]
            effect += change * change
    swings = t.change[0]
    _sweep_error(t, swings)
    latest = t.effects.shape[1]
    for i in range(t.effects.shape[0]):
        for j in range(latest - 1):
            t.effects[i, j] = t.effects[i, j + 1]
        t.effects[i, latest - 1] = abs(swings[i - 1]) if i else effect
    return far


@helper
def _sweep_error(t: TrialStep, nodes: Floats) -> None:
    """What the prediction error does to the first stage's nodes, if the controls follow the gain and no limit acts."""
    q = t.posed
    states = t.expected.size
    for j in range(states):
        nodes[j] = q.state[j] - t.expected[j]
    for j in range(q.gain.shape[1]):
        nodes[states + j] = 0.0
        for i in range(states):
            nodes[states + j] += q.gain[0, j, i] * nodes[i]
    one_direction(q.factors, 0, nodes, False)


@kernel
def needs_test(address: int) -> bool:
    """If so, `arguments` and `steps` are filled.

    A step that has held with room to spare vouches for the next few, if they are at most twice as long in every
    variable, and within 5 % of its value.
    """
    t = opened(TrialStep, address)
    longer = 0
    before = t.posed.factors.arguments
    after = t.posed.values
    size = t.proven.size
    if t.skipped[0] >= STEP_TEST.renewal:
        t.skipped[0] = 0
        for j in range(size):
            t.proven[j] = 0.0
    for k in range(before.shape[0]):
        for j in range(size):
            value = abs(before[k, j])
            longer += (
                not abs(after[k, j] - before[k, j])
                <= max(STEP_TEST.short * value, min(STEP_TEST.familiar * value, t.proven[j])) + STEP_TEST.tiny
            )
    t.skipped[0] = 0 if longer else t.skipped[0] + 1
    for k in range(before.shape[0] if longer else 0):
        for j in range(size):
            t.arguments[k, j] = after[k, j]
            t.steps[j] = max(t.steps[j] if k else 0.0, abs(after[k, j] - before[k, j]))
        for j in range(size, before.shape[1]):
            t.arguments[k, j] = before[k, j]
    return longer > 0


@kernel
def correction(address: int, gain: Floats, found: Floats, predicted: Floats, change: Floats) -> None:
    """The `change` of all nodes that makes up for what the linearization has missed, to first order.

    `found` is a tape's result for a stage's functions after the step, and `predicted` has the nodes there. The first
    state stays, the constant's column must be zero, and the controls follow the `gain`.
    """
    f = opened(Factors, address)
    states = f.leaving.size
    equations = f.pivot_rows.shape[1]
    for k in range(f.choice.size):
        order = f.choice[k]
        stage_change = change[k]
        for i in range(states + gain.shape[1]):
            stage_change[i] = 0.0
        for i in range(states if f.parent[k] >= 0 else 0):
            stage_change[i] = change[f.parent[k], f.leaving[i]]
            for j in range(gain.shape[1]):
                stage_change[states + j] += gain[k, j, i] * stage_change[i]
        for r in range(equations):
            residual = found[k // LANES, f.pivot_rows[order, r], k % LANES]
            stage_change[f.target[order, r]] = residual * f.coefficients[k, f.start[order, -1] + r]
        for r in range(2 * equations, f.target.shape[1]):
            stage_change[f.target[order, r]] = (
                found[k // LANES, r - equations, k % LANES] - predicted[k, f.target[order, r]]
            )
        one_direction(f, k, stage_change, True)


@helper
def _step_of(t: TrialStep, k: int, node: int) -> float:
    """Of a node that is no variable."""
    f = t.posed.factors
    return t.posed.values[k, node] - f.values[k // LANES, f.pivot_rows.shape[1] + node - t.steps.size, k % LANES]


@helper
def _keeps_limits(t: TrialStep, margin: float, at_last: float) -> bool:
    """Whether the correction is below a share of the longest step of its row, wherever it meets a limit.

    A row that is held at its limit has no step, while each prediction error swings it past the limit or off it. So a
    share of the usual swing is excused, once for each prediction error until that stage, and up to the whole.
    """
    q = t.posed
    for k in range(q.lower.shape[0]):
        allowed = min(STEP_TEST.at_first * (1 << min(t.depth[k], 30)), at_last)
        for i in range(q.lower.shape[1]):
            size = margin * abs(t.change[k, i])
            if size > allowed and not q.lower[k, i] + size < q.values[k, i] < q.upper[k, i] - size:
                longest = t.steps[i] if i < t.steps.size else 0.0
                for stage in range(0 if i < t.steps.size else q.lower.shape[0]):
                    longest = max(longest, abs(_step_of(t, stage, i)))
                excused = min(STEP_TEST.of_swing * (1 + t.depth[k]), 1.0) * _median(t.effects[1 + i])
                if size > STEP_TEST.share * longest + allowed + excused:
                    return False
    return True


@helper
def _median(values: Floats) -> float:
    for value in values:
        below = 0
        above = 0
        for other in values:
            below = below + (other < value)
            above = above + (other > value)
        if 2 * max(below, above) < values.size:
            return value
    return 0.0


@kernel
def holds(address: int, cost_scale: float, strictly: bool) -> bool:
    """Once the functions after the step have been `found`."""
    t = opened(TrialStep, address)
    q = t.posed
    change = t.change
    correction(address_of(q.factors), q.gain, t.found, q.values, change)
    longest = 0.0
    beyond = 0
    close = 0
    for step in t.steps:
        longest = max(longest, step)
    later = 0.0 if strictly else STEP_TEST.later
    for j in range(t.steps.size):
        later = later if abs(q.values[0, j] - q.factors.arguments[0, j]) <= STEP_TEST.contraction * longest else 0.0
    allowed = STEP_TEST.contraction * longest + STEP_TEST.at_first
    cost = 0.0
    moved = 0.0
    error = 0.0
    cross = 0.0
    terms = 0.0
    gained = 0.0
    for k in range(change.shape[0]):
        for j in range(t.steps.size):
            beyond = beyond + (not abs(change[k, j]) <= allowed)
            close = close + (STEP_TEST.margin * abs(change[k, j]) > allowed)
        weight = 1 / (1 + later * t.depth[k] / (t.depth[-1] + 1))
        for node in range(q.lower.shape[1], q.values.shape[1]):
            value = q.values[k, node]
            step = _step_of(t, k, node)
            missed = change[k, node] * weight
            if node < q.first_term:
                cost = cost + value * value
                moved = moved + step * step
                error = error + missed * missed
                cross = cross + 2 * value * missed
            else:
                terms = terms + missed
                gained = gained + step
    negligible = STEP_TEST.negligible / cost_scale
    noise = _median(t.effects[0])
    slack = STEP_TEST.of_cost * cost + negligible
    for margin in (STEP_TEST.margin, 1.0):
        held = (
            not beyond + (close if margin > 1 else 0)
            and margin * margin * error
            <= STEP_TEST.share * STEP_TEST.share * moved + STEP_TEST.of_cost * slack + negligible + noise
            and margin * (cross + margin * error + terms)
            <= STEP_TEST.gain * (moved + abs(gained)) + slack + noise + 2 * np.sqrt(noise * cost)
            and _keeps_limits(t, margin, STEP_TEST.at_last if later else STEP_TEST.at_first)
        )
        for j in range(t.steps.size):
            t.proven[j] = STEP_TEST.margin * t.steps[j] if held and margin > 1 else 0.0
        if held:
            return True
    return False
