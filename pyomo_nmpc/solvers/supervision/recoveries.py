"""Each strategy's table of recoveries, with the actions and conditions in it.

The manual's tables and that of the exported C are made from these.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pyomo_nmpc.solvers.iterations import saddles
from pyomo_nmpc.solvers.staged import IDLE, Result
from pyomo_nmpc.solvers.supervision import attempts
from pyomo_nmpc.solvers.supervision.solver import Solver
from pyomo_nmpc.solvers.supervision.supervisor import Recovery, supervise
from pyomo_nmpc.status import Status

_SMALL = 2000  # variables, which IPOPT solves for in a tenth of a second
_LINEAR = 2  # SQP iterations, in which a linear problem is solved and seen to be

# Actions


def linearize_again(solver: Solver, _: Result) -> Result:
    """Prepare again, for the measured state"""
    solver.state.hessian = None
    return solver.attempt()


def continue_as_sqp(solver: Solver, _: Result) -> Result:
    """Go on as SQP until a step holds, or from a guess until it converges"""
    return attempts.iterate_on(solver, until_step_holds=not solver.state.is_guess)


def drop_multipliers(solver: Solver, _: Result) -> Result:
    """IPOPT again without the last multipliers, which can trap it in the old active set"""
    solver.state.duals = None
    return solver.attempt()


def start_cold(solver: Solver, _: Result) -> Result:
    """The usual solve from a cold start, with the steps above"""
    solver.state.plan = None
    above = itertools.takewhile(lambda row: row.action is not start_cold, solver.method.recoveries)
    return supervise(above, solver, solver.attempt())


def start_cold_by_sqp(solver: Solver, _: Result) -> Result:
    """SQP from a cold start"""
    solver.state.start(solver.cold_plan(solver.initial), is_guess=True)
    solver.state.hessian = solver.method.sqp.hessian
    solver.is_posed = False
    return attempts.by_sqp(solver)


def round_kinks(solver: Solver, _: Result) -> Result:
    """IPOPT, with any kinks rounded off"""
    return _by_rounded_kinks(solver, relaxed=False)


def relax_limits(solver: Solver, _: Result) -> Result:
    """IPOPT likewise, with the hard limits giving way as little as they can"""
    return _by_rounded_kinks(solver, relaxed=True)


def _by_rounded_kinks(solver: Solver, *, relaxed: bool) -> Result:
    assert solver.state.plan is not None
    solver.state.needs_rounding = True
    return solver.rounded_kinks.solve(solver.state.plan, solver.initial, relaxed=relaxed)


def seek_feasible_plan(solver: Solver, result: Result) -> Result:
    """IPOPT from SQP's start, as another way may lead to where the limits do not conflict"""
    other = solver.rounded_kinks.solve(solver.guess, solver.initial, relaxed=False)
    return other if other.is_solved else result


def compare_with_ipopt(solver: Solver, result: Result) -> Result:
    """IPOPT too, whose way through the interior may end in a better local optimum"""
    return _better(solver, result, solver.rounded_kinks.solve(solver.guess, solver.initial, relaxed=False))


def leave_saddle(solver: Solver, result: Result) -> Result:
    """Solve again with the idle inputs nudged, as they may be at a saddle point"""
    found = result.iterate
    assert found is not None
    state = solver.state
    state.saddle_free_cost = found.objective * solver.horizon.cost_scale
    if (nudged := saddles.nudged(solver.horizon, solver.guess, found)) is None:
        return result
    if solver.method.ipopt is not None and not state.needs_rounding:
        state.start(nudged, is_guess=True)
        return _better(solver, result, attempts.by_ipopt(solver))
    step = solver.step
    state.duals = found.duals
    state.hessian = state.hessian or solver.method.sqp.hessian
    if step.linearize(nudged) is not None or state.plan is None:
        return result
    # The states follow the nudge; an unstable plant's only go a part of the way.
    change = state.plan + step.qp.linearization.newton_step(0 * solver.initial) - found.plan
    if step.linearize(found.plan + change / max(1.0, np.abs(change).max())) or step.pose(solver.initial):
        return result
    return _better(solver, result, supervise(_last_resort(), solver, attempts.iterate_on(solver)))


def _better(solver: Solver, first: Result, second: Result) -> Result:
    if second.status is not Status.OK:
        return first
    assert first.iterate is not None and second.iterate is not None
    return second if saddles.is_better(solver.horizon, second.iterate.objective, first.iterate.objective) else first


# Conditions


def has_time(solver: Solver, _: Result) -> bool:
    """time is left"""
    return not solver.horizon.is_late


def started_warm(solver: Solver, _: Result) -> bool:
    """the start was warm"""
    return not solver.state.is_guess


def had_multipliers(solver: Solver, _: Result) -> bool:
    """IPOPT has failed from a warm start, before its limit on iterations"""
    return solver.state.duals is not None and solver.state.plan is solver.guess


def limits_were_kept(solver: Solver, _: Result) -> bool:
    """the limits did not conflict at the last solve"""
    return not solver.state.limits_conflict


def trusts_state(solver: Solver, _: Result) -> bool:
    """the last sample had no solution either, or the model has kinks"""
    return not solver.suspects_state or solver.horizon.stage.has_kinks


def is_small_sqp(solver: Solver, _: Result) -> bool:
    """SQP has found that, for at most 4,000 variables"""
    return not (solver.state.needs_rounding or solver.horizon.is_large)


def is_pressed_first_plan(solver: Solver, result: Result) -> bool:
    """SQP has run from a guess into a limit on a state, in a small nonlinear problem with no time limit"""
    horizon = solver.horizon
    found = result.iterate
    if not solver.state.is_guess or solver.state.needs_rounding or len(result.log) <= _LINEAR:
        return False
    assert found is not None and found.duals is not None
    pressed = (np.abs(found.duals.rows[:, ~horizon.firm]) > IDLE).any()
    return bool(pressed) and found.plan.size <= _SMALL and math.isinf(horizon.deadline)


def cost_has_risen(solver: Solver, result: Result) -> bool:
    """iterations have ended at a cost that is a fifth above the least since this was last done"""
    return result.iterate is not None and saddles.is_due(solver.horizon, solver.state, result.iterate.objective)


# Tables

type Condition = Callable[[Solver, Result], bool]
type Table = tuple[Recovery[Solver], ...]

STUCK = frozenset(
    {
        Status.NOT_A_NUMBER,
        Status.SINGULAR,
        Status.QP_FAILED,
        Status.NO_CONVERGENCE,
        Status.NO_SOLUTION,
    }
)
FAILED = STUCK | {Status.OUTSIDE_DOMAIN, Status.ON_KINK}
_REJECTED = frozenset({Status.STEP_REJECTED})


def _last_resort(*conditions: Condition) -> Table:
    return (
        Recovery(round_kinks, STUCK, (has_time, *conditions, limits_were_kept)),
        Recovery(relax_limits, STUCK, (has_time, *conditions)),
    )


_LINEARIZE_AGAIN = Recovery(linearize_again, frozenset({Status.TOO_FAR}))
_DROP_MULTIPLIERS = Recovery(drop_multipliers, STUCK, (had_multipliers,))
_START_COLD = Recovery(start_cold, FAILED | _REJECTED, (has_time, started_warm))
_SEEK_FEASIBLE_PLAN = Recovery(
    seek_feasible_plan, frozenset({Status.INFEASIBLE}), (has_time, limits_were_kept, is_small_sqp)
)
_IMPROVEMENTS = (
    Recovery(compare_with_ipopt, frozenset({Status.OK}), (is_pressed_first_plan,)),
    Recovery(leave_saddle, frozenset({Status.OK}), (cost_has_risen,)),
)
_AFTER_IPOPT = (
    _DROP_MULTIPLIERS,
    Recovery(start_cold_by_sqp, FAILED, (has_time,)),
    *_last_resort(),
    _SEEK_FEASIBLE_PLAN,
    *_IMPROVEMENTS,
)

CONTROL: dict[str, Table] = {
    "FullSolve": _AFTER_IPOPT,
    "AdvancedStep": (_LINEARIZE_AGAIN, *_AFTER_IPOPT),
    "SQP": (*_last_resort(), _START_COLD, _SEEK_FEASIBLE_PLAN, *_IMPROVEMENTS),
    "RealTimeIteration": (
        _LINEARIZE_AGAIN,
        Recovery(continue_as_sqp, _REJECTED),
        *_last_resort(trusts_state),
        _START_COLD,
        *_IMPROVEMENTS,
    ),
    "RealTimeIteration(safeguards=False)": (
        _LINEARIZE_AGAIN,
        Recovery(start_cold_by_sqp, FAILED | _REJECTED),
        *_last_resort(trusts_state),
        _SEEK_FEASIBLE_PLAN,
        *_IMPROVEMENTS,
    ),
}
ESTIMATION: dict[str, Table] = {
    "FullSolve": (_DROP_MULTIPLIERS, _START_COLD),
    "AdvancedStep": (_LINEARIZE_AGAIN, _DROP_MULTIPLIERS, _START_COLD),
    "SQP": (*_last_resort(), _START_COLD),
    "RealTimeIteration(safeguards=False)": (_LINEARIZE_AGAIN, _START_COLD),
}
