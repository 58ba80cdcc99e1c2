"""The usual solve of each strategy. Each works from the solver's state, for its `initial` state."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.solvers.iterations import saddles
from pyomo_nmpc.solvers.staged import SOLVED, Failure, Result
from pyomo_nmpc.solvers.supervision.solver import Solver
from pyomo_nmpc.status import Status
lazy from pyomo_nmpc.solvers.iterations.sqp import converge  # with it comes Numba


class DivergenceRules(NamedTuple):
    """Of the steps of the first controls, scaled. A converging iteration corrects its plan less and less."""

    large_step: float = 0.5
    shrinking: float = 0.9  # a step that is longer than this share of the last has not shrunk
    patience: int = 4  # samples with large steps that do not shrink
    huge_step: float = 100.0  # of which two suffice


DIVERGENCE = DivergenceRules()
_ONE_STEP = Result(Status.OK, iterations=1)
_REJECTED = Result(Status.STEP_REJECTED)


def by_ipopt(solver: Solver) -> Result:
    assert solver.state.plan is not None
    solver.guess = solver.state.plan
    return solver.ipopt.converge(solver.state, solver.initial)


def by_sqp(solver: Solver) -> Result:
    """The first QP may have been posed for the expected state."""
    step = solver.step
    plan = solver.state.plan
    assert plan is not None
    if solver.is_posed:
        failure = step.qp.feedback(solver.initial)
    elif solver.method.sqp.embeds:
        failure = step.embed(solver.initial)
    else:
        start = step.shooter.simulate(plan, solver.horizon.parameters, solver.initial)
        failure = start if isinstance(start, Failure) else step.linearize(start) or step.pose(solver.initial)
    solver.is_posed = False
    return iterate_on(solver) if failure is None or failure.status in SOLVED else Result.of(failure)


def iterate_on(solver: Solver, *, until_step_holds: bool = False) -> Result:
    """SQP, from the QP that is posed."""
    assert solver.state.plan is not None
    solver.guess = solver.state.plan
    return converge(solver.step, solver.initial, solver.method.sqp, until_step_holds=until_step_holds)


def tested_step(solver: Solver) -> Result:
    """The real-time iteration of Diehl et al. (2002), unless its plan is a guess or its step does not hold."""
    step = solver.step
    if (failure := step.embed(solver.initial)) is not None:
        return Result.of(failure)
    state = solver.state
    if state.is_guess or not step.holds() or saddles.may_be_at_one(solver.horizon, state, step.qp):
        return _REJECTED
    return _ONE_STEP


def plain_step(solver: Solver) -> Result:
    """The same iteration, right or wrong, unless the state is far from the plan or the steps keep growing."""
    state = solver.state
    step = solver.step
    initial = solver.initial
    assert state.plan is not None
    reach = solver.horizon.trust * np.maximum(1.0, np.abs(initial))
    if np.count_nonzero((np.abs(initial - state.plan[0, : initial.size]) > reach) & step.moving):
        return _REJECTED._replace(failure=Failure(Status.TOO_FAR))
    if (failure := step.embed(initial)) is not None:
        return Result.of(failure)
    length = step.qp.first_step()
    grows = length > max(DIVERGENCE.large_step, DIVERGENCE.shrinking * state.last_step)
    state.last_step = length
    state.growing_steps = state.growing_steps + 1 if grows else 0
    if state.growing_steps >= DIVERGENCE.patience or (state.growing_steps > 1 and length > DIVERGENCE.huge_step):
        return _REJECTED._replace(failure=Failure(Status.NO_CONVERGENCE, "the real-time iteration diverges"))
    return _ONE_STEP
