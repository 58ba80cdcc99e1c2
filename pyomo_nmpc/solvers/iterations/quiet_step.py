"""`NewtonStep`'s work in a preparation, as one compiled call. It gives the same QP, or says that it has not."""

from collections.abc import Callable

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.solvers.iterations.newton_step import NewtonStep
from pyomo_nmpc.solvers.kernels.algebra.factor import factor
from pyomo_nmpc.solvers.kernels.evaluation.tape import evaluate
from pyomo_nmpc.solvers.kernels.real_time import feedback, judging, preparation
from pyomo_nmpc.solvers.qp.staged_qp import QP
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible


class QuietStep:
    """It repeats the last preparation of the usual way, with that one's pivots, reduction and cost of squares."""

    def __init__(self, step: NewtonStep) -> None:
        self._step = step
        self.qp = step.qp
        self.record: preparation.Preparation | None = None
        self.posed_at: Floats | None = None  # the plan of the QP that the record suits
        self.suits = False

    def __reduce__(self) -> tuple[Callable[[NewtonStep], QuietStep], tuple[NewtonStep]]:
        return QuietStep, (self._step,)  # the record holds addresses

    def is_possible(self) -> bool:
        """From the solution that has just been taken."""
        step = self._step
        qp = step.qp
        horizon = step.horizon
        if step.state.plan is None or step.state.active_set_guess.size or not qp.has_only_direct_rows:
            return False
        if qp.plan is not self.posed_at:
            self.suits = self._connect()
            self.posed_at = qp.plan
        is_same = horizon.lower is qp.posed.lower and horizon.upper is qp.posed.upper
        return self.suits and is_same and 2 * horizon.cost_scale == self._weight

    @interruptible
    def _connect(self) -> bool:
        step = self._step
        qp = step.qp
        horizon = step.horizon
        linearization = qp.linearization
        if horizon.stage.integration or horizon.tree or horizon.damping or step.check is None or qp.reduction is None:
            return False
        if not qp.cost.is_squares or (share := linearization.only_share) is None:
            return False
        if (reduction := qp.reduction.compiled) is None:
            return False
        self._reduction = reduction  # whose record the kernel has by its address
        self._weight = qp.cost.weight
        record = self.record = self.record or preparation.Preparation(
            trial=step.check.trial,
            share=share,
            functions=linearization.tape_address,
            values=step.check.tape_address,
            shift_map=horizon.shift_map.ravel(),
            constant=indices(np.flatnonzero(~step.moving)),
            numbers=np.zeros(3),
            evaluate=evaluate,
            factor=factor,
            pose=feedback.pose,
            place=feedback.place,
            follow=feedback.follow,
            note_prediction_error=judging.note_prediction_error,
            needs_test=judging.needs_test,
            holds=judging.holds,
            expect=judging.expect,
        )
        record.replace(reduce=reduction.kernel, reduction=reduction.record.address)
        if qp.bound is not None:
            record.replace(weights=qp.bound.weights, weigh_rows=feedback.weigh_rows)
        record.numbers[:] = linearization.tolerance, QP.least_pivot * reduction.cancels, self._weight / 2
        return True

    def prepare(self, expected: Floats, *, learns: bool, shifts: bool) -> bool:
        """True if the QP is ready for feedback, with a step that holds. If not, the state's plan is as it was."""
        step = self._step
        qp = step.qp
        last = step.state.plan
        assert last is not None and self.record is not None and step.check is not None
        learns = learns and step.check.takes_note()
        plan = np.empty(last.shape)
        parameters = step.horizon.parameters
        if preparation.prepare(self.record.address, last, plan, parameters, expected, learns, shifts):
            return False
        self.posed_at = step.state.plan = plan
        qp.note_posed(plan)
        return True
