"""Advanced-step updates: solve for the expected state ahead of time, and correct for the real one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.iterations.full_solve import IpoptSolver
from pyomo_nmpc.solvers.iterations.real_time import RealTimeSolver
from pyomo_nmpc.solvers.staged import Duals, Failure, Horizon

_ACTIVE = 1e-6  # IPOPT leaves multipliers of about its tolerance on inactive limits


class AdvancedStepSolver(RealTimeSolver):
    """Factors the KKT system at IPOPT's solution, as the exact-Hessian QP of the tuned path.

    The correction solves that QP rather than the linear system of a fixed active set. It is the directional
    derivative of the solution, so its error is of second order even where limits come or go, and it keeps them.
    """

    def __init__(self, horizon: Horizon, backend: str, options: Mapping[str, Any]) -> None:
        self._ipopt = IpoptSolver(horizon, backend, options)
        super().__init__(horizon, shift=False, hessian="exact", guarded=horizon.safeguarded)
        self._hessian.needs_duals = False  # IPOPT gives them

    def start(self, plan: Floats, duals: Duals | None = None) -> None:
        super().start(plan, duals)
        self._ipopt.start(plan, duals)

    def advance(self) -> None:
        self._take_step()
        self._ipopt.advance()

    def prepare(self, expected: Floats) -> Failure | None:
        self._take_step()
        outcome = self._ipopt.feedback(expected)
        self.iterations = self._ipopt.iterations
        if isinstance(outcome, Failure):
            return outcome
        plan, _, _, duals = self._ipopt.solution()
        assert duals is not None
        self._duals = duals
        self._likely = np.flatnonzero(np.abs(duals.rows) > _ACTIVE)
        if (failure := self._linearize(plan) or self._pose(expected)) is None:
            self._get_ready()
        return failure

    def memory(self) -> dict[str, Any]:
        memory = self._ipopt.memory()
        return memory | {"safeguards": memory["safeguards"] | super().memory()["safeguards"]}

    def recall(self, memory: dict[str, Any]) -> None:
        self._ipopt.recall(memory)
        self._recall_safeguards(memory.get("safeguards", {}))
