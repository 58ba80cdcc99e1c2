"""Sequential quadratic programming: Newton-type steps with a line search, to convergence."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.iterations.line_search import LineSearch
from pyomo_nmpc.solvers.iterations.newton_step import NewtonStep
from pyomo_nmpc.solvers.iterations.options import SqpOptions
from pyomo_nmpc.solvers.qp.hessians import BlockBfgs
from pyomo_nmpc.solvers.staged import Failure, Iterate, Result, Solution
from pyomo_nmpc.status import Status
from pyomo_nmpc.waiting import now_at, shown_as


class SqpRules(NamedTuple):
    most_iterations: int = 40
    most_slow_iterations: int = 200  # with BFGS, or for a large problem
    jammed_step: float = 0.02  # a share of the full step
    most_jammed: int = 4  # such steps in a row
    negligible_step: float = 1e-11  # it cannot improve on the plan, whatever the tolerance
    adaptive_tolerance: float = 1e-8  # the least with an adaptive integrator, whose results are not smooth
    slow_rate: float = 0.5  # progress is slow if an iteration leaves more than this of the KKT measure
    patience: int = 8  # iterations, before slow progress calls for the exact Hessian
    nearly_feasible: float = 1e-3
    few_conflicts: int = 3  # QPs in a row whose limits conflict, if the equations nearly hold
    most_conflicts: int = 6  # and if they do not
    relief: float = 0.7  # a conflict stays if an iteration leaves more than this of it


SQP = SqpRules()


@shown_as("SQP is solving")
def converge(step: NewtonStep, initial: Floats, options: SqpOptions, *, until_step_holds: bool = False) -> Result:
    """Iterate on from the QP that is posed. The last QP stays posed, and its solution is the result.

    It stops when the KKT measure |gradient' step| + sum |multiplier violation|, which estimates what the cost
    can still change by, is below the tolerance times the scaled cost or 1, and all violations are below the
    root of the tolerance. Where the linearized limits conflict, they are softened.
    """
    log: list[Iterate] = []
    result = _iterate(step, initial, options, until_step_holds, log)
    if result.is_solved and result.iterate is not None:
        step.posed_solution = result.iterate
        if (failure := step.horizon.domain_failure(result.iterate.plan)) is not None:
            result = Result.of(failure)
    return result._replace(iterations=len(log), log=tuple(log))


def _iterate(
    step: NewtonStep, initial: Floats, options: SqpOptions, until_step_holds: bool, log: list[Iterate]
) -> Result:
    horizon = step.horizon
    state = step.state
    qp = step.qp
    search = LineSearch(step, initial)
    integration = horizon.stage.integration
    tolerance = max(options.tolerance, SQP.adaptive_tolerance if integration and integration.integrator else 0.0)
    bfgs = step.hessian if isinstance(step.hessian, BlockBfgs) else None
    enough = SQP.most_slow_iterations if bfgs or horizon.is_large else SQP.most_iterations
    jammed = 0
    conflicts: list[float] = []
    while True:
        now_at(f"SQP is at iteration {len(log) + 1}")
        start = state.plan
        assert start is not None
        equations, nodes = qp.linearization.values()
        now = search.merit(equations, nodes)
        after = qp.values()
        promised = search.merit(0 * equations, after)
        change = (after - nodes)[:, qp.linearization.residual_nodes]
        promised = promised._replace(cost=promised.cost - horizon.cost_scale * float(np.vdot(change, change)))
        duals, costates = qp.duals()
        solution = qp.solution(duals)
        multipliers = np.abs(np.concatenate([*map(np.ravel, duals), costates[0]]))
        mended = now.violations - promised.violations
        kkt = float(abs(promised.cost - now.cost) + multipliers @ np.abs(mended)) / max(1.0, abs(now.cost))
        slow = bool(log) and kkt > SQP.slow_rate * log[-1].kkt
        log.append(Iterate(start, now.cost / horizon.cost_scale, float(now.violations.max()), kkt, 1.0))

        conflicts = [*conflicts, promised.violations.sum()] if horizon.is_large and qp.worst_violation() else []
        if (
            (kkt <= tolerance and mended.max() <= math.sqrt(tolerance))
            or _stays_in_conflict(conflicts, equations)
            or np.abs(solution.plan - start).max() <= SQP.negligible_step
            or (until_step_holds and step.holds(strictly=True))
        ):
            return Result.of(qp.worst_violation(), solution)

        state.duals = duals
        state.active_set_guess = qp.binding_rows()
        state.damping = qp.convexifier.damping
        unconverged = f"SQP: no convergence in {len(log)} iterations"
        if len(log) >= options.max_iterations < enough:
            state.plan = solution.plan
            return _stopped(Failure(Status.ITERATION_LIMIT, unconverged), state.plan)
        if len(log) >= enough or jammed >= SQP.most_jammed:
            return _stopped(Failure(Status.NO_CONVERGENCE, unconverged), start)

        gradients = 0.0 if bfgs is None else bfgs.gradients(duals, costates)
        if (share := search.move(solution.plan, now, promised, multipliers, monotone=slow)) is None:
            return _stopped(Failure(Status.NO_CONVERGENCE, "SQP: the line search has failed"), start)
        assert state.plan is not None
        log[-1] = log[-1]._replace(step=share)
        jammed = jammed + 1 if share <= SQP.jammed_step else 0
        if horizon.is_late:
            return _stopped(Failure(Status.OUT_OF_TIME), state.plan)

        if bfgs is not None:
            bfgs.update(state, state.plan - start, bfgs.gradients(duals, costates) - gradients)
        elif options.switches_hessian and slow and _pays_to_be_exact(step, log):
            state.hessian = "exact"
        if (failure := step.pose(initial)) is not None:
            return Result.of(failure)


def _stopped(failure: Failure, plan: Floats) -> Result:
    return Result.of(failure, Solution(plan, math.nan))


def _stays_in_conflict(violations: list[float], equations: Floats) -> bool:
    """For a large problem, whose least violation would take dozens of iterations to find. The next sample goes on.

    `violations` are those of the latest QPs in a row whose limits conflict.
    """
    enough = SQP.few_conflicts if np.abs(equations).max() < SQP.nearly_feasible else SQP.most_conflicts
    return len(violations) >= enough and violations[-1] > SQP.relief * violations[-2]


def _pays_to_be_exact(step: NewtonStep, log: list[Iterate]) -> bool:
    """A large model's exact Hessian takes many times as long, and only pays near the solution."""
    if step.horizon.is_large and (log[-1].infeasibility >= SQP.nearly_feasible or step.qp.elastic):
        return False
    return len(log) >= SQP.patience or (log[-1].step < 1 and bool(step.qp.elastic))
