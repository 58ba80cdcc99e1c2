"""Feedback as one call of a kernel, for a sample in which nothing is out of the ordinary."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.running.progress import Progress
from pyomo_nmpc.control.running.situation import Situation
from pyomo_nmpc.control.running.state_reader import Spelling
from pyomo_nmpc.solvers.kernels import feedback
from pyomo_nmpc.solvers.kernels.feedback import UNANSWERED, VOUCHED, answer

if TYPE_CHECKING:
    from pyomo_nmpc.solvers.iterations.real_time import RealTimeSolver

_FLOAT, _ARRAY, _SERIES = np.dtype(float), np.ndarray, pd.Series


class Shortcut:
    """The state must be spelled as the last one was, be near the expected one, and make no limit act."""

    __slots__ = (
        "_address",
        "_given",
        "_index",
        "_problem",
        "_record",
        "_situation",
        "_solver",
        "_taken",
        "_uses",
        "inputs",
    )

    def __init__(self, problem: ControlProblem, situation: Situation) -> None:
        self._problem, self._situation = problem, situation
        self._uses: tuple[object, ...] = (None,) * 4

    def __reduce__(self) -> tuple[type, tuple[ControlProblem, Situation]]:
        return Shortcut, (self._problem, self._situation)

    def is_open(self, solver: "RealTimeSolver", spelling: Spelling, progress: Progress) -> bool:
        """For a sample that is prepared."""
        problem, uses = self._problem, self._uses
        if not (
            uses[0] is solver
            and uses[1] is spelling
            and uses[2] is self._situation.entering
            and uses[3] is problem.limits.of_inputs
        ):
            self._connect(solver, spelling)
        taken = self._taken
        return not (progress.lost or problem.limits.couple_inputs) and (
            not taken or (taken.isdisjoint(progress.pinned) and taken.isdisjoint(problem.exogenous.schedules))
        )

    def _connect(self, solver: "RealTimeSolver", spelling: Spelling) -> None:
        problem, entering, layout = self._problem, self._situation.entering, self._problem.entering
        source, self._uses = np.full(entering.size, -1), (None,) * 4
        source[layout.states] = np.arange(spelling.size)[spelling.states]
        for i, place in spelling.exogenous:
            source[layout.present.start + i] = place
        self._given, self._index, self._solver = np.full(spelling.size, np.nan), spelling.index, solver
        self._taken, self.inputs = {i for i, _ in spelling.exogenous}, entering[layout.previous]
        self._record = feedback.Shortcut(
            posed=solver.qp.posed,
            given=self._given,
            source=source,
            entering=entering,
            scale=layout.scale,
            previous=layout.previous.start,
            present=problem.exogenous.current,
            limits=np.vstack([layout.input_scale, problem.limits.of_inputs]),
        )
        self._address = self._record.address
        answer(self._address)  # NaN changes nothing that is still needed, but the kernel is now loaded
        self._uses = solver, spelling, entering, problem.limits.of_inputs

    def answers(self, state: Any) -> bool:
        """If so, the state has been taken up, and the new `inputs` are in force."""
        if type(state) is _SERIES and state.index is self._index:
            state = state._values  # noqa: SLF001  (`values` makes a guarded view, which takes longer than all of this)
        elif self._index is not None or type(state) is not _ARRAY or state.shape != self._given.shape:
            return False
        if state.dtype is not _FLOAT:
            return False
        self._given[...] = state
        if (outcome := answer(self._address)) == UNANSWERED:
            return False
        self._solver.has_answered(outcome == VOUCHED)
        return True
