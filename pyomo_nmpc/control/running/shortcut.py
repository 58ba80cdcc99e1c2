"""Feedback as one call of a kernel, for a sample in which nothing is out of the ordinary but that limits act."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.move import Move, Plan, mark_failed
from pyomo_nmpc.control.running.initial_condition import InitialCondition
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.state_reader import StateLayout
from pyomo_nmpc.solvers.kernels.limits import acting, active_set, slack
from pyomo_nmpc.solvers.kernels.limits.answering import NONE_BROKEN, LimitedShortcut, answer_with_limits
from pyomo_nmpc.solvers.kernels.real_time import feedback
from pyomo_nmpc.solvers.kernels.real_time.feedback import UNANSWERED, VOUCHED, answer
from pyomo_nmpc.solvers.staged import ELASTIC, KEPT, Failure
from pyomo_nmpc.solvers.supervision.solver import Solver
from pyomo_nmpc.status import Status

_FLOAT = np.dtype(float)
_ARRAY = np.ndarray
_SERIES = pd.Series
_NO_EFFECTS = np.zeros((0, 0))


class Shortcut:
    """The state must be spelled as the last one was, and be near the expected one."""

    __slots__ = (
        "_address",
        "_broken",
        "_changes_problem",
        "_cost_scale",
        "_given",
        "_index",
        "_initial",
        "_inputs",
        "_limited",
        "_problem",
        "_qp",
        "_record",
        "_solver",
        "_taken",
        "_uses",
        "_with_limits",
        "move",
    )

    def __init__(self, problem: ControlProblem, initial: InitialCondition) -> None:
        self._problem = problem
        self._initial = initial
        self._uses: tuple[object, ...] = (None,) * 5
        self._limited: LimitedShortcut | None = None

    def __reduce__(self) -> tuple[type, tuple[ControlProblem, InitialCondition]]:
        return Shortcut, (self._problem, self._initial)

    def ready(
        self,
        solver: Solver,
        state_layout: StateLayout,
        progress: Progress,
        time: float,
        *,
        with_limits: bool = False,
        softens: bool = False,
    ) -> Ready | None:
        """For a sample that is being prepared; None if it has to go the long way.

        `with_limits` it also answers a state for which limits act. If it `softens`, hard ones may give way by as much
        as the latest prediction errors explain.
        """
        problem = self._problem
        last_solver, last_layout, entering, limits, uncertainty = self._uses
        same = last_solver is solver and last_layout is state_layout and uncertainty is problem.uncertainty
        if not (same and entering is self._initial.entering and limits is problem.inputs.table):
            self._connect(solver, state_layout)
        if progress.missing or self._changes_problem:
            return None
        if self._taken and not self._taken.isdisjoint((*progress.pinned, *problem.exogenous.schedules)):
            return None
        self._with_limits = 0
        if with_limits:
            self._connect_limits(solver, softens)
        plan = Plan(problem, solver.prepared, solver, None)
        finished = Progress(progress.sample + 1, solver.qp.posed.state, None, False)
        self.move = Move(problem.dae, time, self._inputs, plan)
        return Ready(self, (self.move, plan), finished)

    def _connect_limits(self, solver: Solver, softens: bool) -> None:
        limits = solver.qp.limits
        history = solver.state.step_history if softens and solver.method.tests_steps else None
        effects = _NO_EFFECTS if history is None else history.effects
        record = self._limited
        if record is None or record.limited is not limits.record or record.effects is not effects:
            self._broken = np.full(1, NONE_BROKEN)
            self._limited = record = LimitedShortcut(
                shortcut=self._record,
                limited=limits.record,
                steepness=limits.steepness,
                giving_way=np.array([ELASTIC, KEPT]),
                effects=effects,
                broken=self._broken,
                place=feedback.place,
                take_up=acting.take_up,
                solve=active_set.solve,
                push=acting.push,
                slack_used_with_limits=slack.slack_used_with_limits,
                follow=feedback.follow,
            )
            self._given.fill(np.nan)
            answer_with_limits(record.address, 1.0)  # which loads it
        self._cost_scale = float(solver.horizon.cost_scale)
        self._with_limits = record.address

    def _connect(self, solver: Solver, state_layout: StateLayout) -> None:
        problem = self._problem
        entering = self._initial.entering
        layout = self._problem.entering
        source = np.full(entering.size, -1)
        self._uses = (None,) * 5
        source[layout.states] = np.arange(state_layout.size)[state_layout.states]
        taken = {i: place for i, place in state_layout.exogenous if i not in problem.fixed}
        for i, place in taken.items():
            source[layout.present.start + i] = place
        self._given = np.full(state_layout.size, np.nan)
        self._index = state_layout.index
        self._solver = solver
        self._qp = solver.qp
        self._changes_problem = bool((source[problem.depends_on] >= 0).any())
        self._taken = set(taken)
        self._inputs = entering[layout.previous]
        self._record = feedback.Shortcut(
            posed=solver.qp.posed,
            given=self._given,
            source=source,
            entering=entering,
            scale=layout.scale,
            previous=layout.previous.start,
            present=problem.exogenous.current,
            limits=np.vstack([layout.input_scale, problem.inputs.table]),
        )
        self._address = self._record.address
        self._limited = None
        answer(self._address)  # NaN changes nothing that is still needed, but the kernel is now loaded
        self._uses = solver, state_layout, entering, problem.inputs.table, problem.uncertainty

    def answers(self, state: Any) -> bool:
        """If so, the state has been taken up, and the new inputs are in force."""
        if type(state) is _SERIES and state.index is self._index:
            state = state._values  # noqa: SLF001  (`values` makes a guarded view, which takes longer than all of this)
        elif self._index is not None or type(state) is not _ARRAY or state.shape != self._given.shape:
            return False
        if state.dtype is not _FLOAT:
            return False
        self._given[...] = state
        with_limits = self._with_limits
        outcome = answer_with_limits(with_limits, self._cost_scale) if with_limits else answer(self._address)
        if outcome == UNANSWERED:
            return False
        self._solver.has_stepped = True
        self._qp.unswept = outcome == VOUCHED
        if with_limits and (broken := self._broken.item()) != NONE_BROKEN:
            self._mark_softened(broken)
        return True

    def _mark_softened(self, broken: int) -> None:
        problem = self._problem
        stage, row = divmod(broken, problem.horizon.stage.row_size)
        self._qp.elastic = 1
        cause = problem.describe(Failure(Status.INFEASIBLE, stage=stage, row=row))
        mark_failed(self.move, Status.INFEASIBLE, cause, "softened")


class Ready:
    """What feedback needs if the shortcut answers, made beforehand. The move has a view of the inputs in force."""

    __slots__ = ("finished", "last", "shortcut")

    def __init__(self, shortcut: Shortcut, last: tuple[Move, Plan], finished: Progress) -> None:
        self.shortcut = shortcut
        self.last = last
        self.finished = finished

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return _nothing, ()  # the shortcut holds addresses, so a copy goes the long way once


def _nothing() -> None:
    return None
