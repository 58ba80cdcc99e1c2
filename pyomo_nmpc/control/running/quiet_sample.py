"""The preparation after a feedback that the shortcut has answered, if nothing has changed since.

On a small model the steps of `RecedingHorizon.prepare` take longer than their kernels: the caches are cold, and each
call of Python costs a microsecond. This leaves the same state as they do, and the tests compare the two.
"""

from collections.abc import Callable

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.move import Move, Plan
from pyomo_nmpc.control.running.planner import Planner
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.shortcut import Ready
from pyomo_nmpc.solvers.iterations import saddles
from pyomo_nmpc.solvers.kernels.real_time import preparation
from pyomo_nmpc.solvers.kernels.real_time.feedback import CLEAR
from pyomo_nmpc.solvers.staged import Solution

_new_tuple = tuple.__new__  # a NamedTuple's own constructor is written in Python


class QuietSample:
    __slots__ = ("_entering", "_inputs", "_planner", "_quiet", "_record", "_slopes", "_solved")

    def __init__(self, planner: Planner, entering: Floats) -> None:
        """Once the solver has prepared quietly. It serves until the solver prepares in another way."""
        problem = planner.problem
        horizon = problem.horizon
        layout = problem.entering
        solver = planner.solver
        self._planner = planner
        self._quiet = solver.quiet_step
        self._entering = entering
        self._inputs = entering[layout.previous]
        self._solved = solver.qp.posed.values[:, : horizon.stage.size]
        self._slopes = solver.qp.first_slopes
        self._record = preparation.Advance(
            preparation=self._quiet.record,
            prepare=preparation.prepare,
            parameters=horizon.parameters,
            entering=entering,
            scale=layout.scale,
            leaving=indices(horizon.stage.exit[layout.states]),
            shifts=solver.method.shifts,
        )

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return type(None), ()  # the record holds addresses, so a copy goes the long way once

    def take(self, answered: Ready) -> Solution | None:
        """Finish the last move. None, and nothing is done, if it was near a limit or has been looked into."""
        planner = self._planner
        solver = planner.solver
        posed = self._record.preparation.trial.posed
        if not solver.has_stepped or posed.standing.item() != CLEAR:
            return None
        solution = _new_tuple(Solution, (self._solved.copy(), posed.cost.item(), self._slopes.copy().copy, None))
        # No call from here on, as that is where Ctrl-C may come.
        answered.last[1].holder = solver.last_solution = planner.state.last_solution = solution
        planner.state.solved_sample = planner.sample
        solver.state.plan = solution.plan
        solver.state.hessian = None
        solver.has_stepped = False
        solver.is_posed = False
        return solution

    def prepare(self, last: Floats, answered: Ready, time: float) -> Ready | None:
        """From the `last` plan. None if the usual steps must follow."""
        planner = self._planner
        problem = planner.problem
        solver = planner.solver
        state = solver.state
        quiet = self._quiet
        qp = quiet.qp
        plan = np.empty(last.shape)
        expected = np.empty(self._entering.shape)
        last_state = qp.posed.state.copy()
        quiet.suits = False
        outcome = preparation.advance(self._record.address, last, plan, expected)
        state.plan = qp.plan = quiet.posed_at = plan
        if outcome != preparation.READY or saddles.may_be_at_one(problem.horizon, state, qp):
            state.plan = last
            qp.posed.state[:] = last_state  # by which the usual steps know that the plant has moved on
            return None
        quiet.suits = True
        qp.limits.known = 0
        state.hessian = solver.method.hessian
        solver.initial = expected
        solver.is_posed = True
        planner.sample = sample = answered.finished.sample
        behind = Plan(problem, solver.prepared, solver, None)
        finished = _new_tuple(Progress, (sample + 1, *answered.finished[1:]))
        shortcut = answered.shortcut
        shortcut.move = Move(problem.dae, time, self._inputs, behind)
        return Ready(shortcut, (shortcut.move, behind), finished)
