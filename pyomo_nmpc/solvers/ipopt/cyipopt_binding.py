"""The user's own IPOPT, through cyipopt."""

import functools
import importlib
import math
from time import perf_counter
from types import ModuleType
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.ipopt.file_names import FileNames
from pyomo_nmpc.solvers.ipopt.nlp import STATUS, Limits, Nlp, NlpResult
from pyomo_nmpc.solvers.symbolic.functions import Buffered
from pyomo_nmpc.solvers.symbolic.interrupts import deferred, is_interrupted
from pyomo_nmpc.solvers.symbolic.matrices import entries


@functools.cache
def cyipopt_module() -> ModuleType | None:
    try:
        return importlib.import_module("cyipopt")
    except ImportError:
        return None


def _finite(derivatives: Floats) -> Floats:
    """IPOPT passes NaN on to its linear solver, and its own check for that can crash."""
    if not np.isfinite(derivatives).all():
        raise importlib.import_module("cyipopt").CyIpoptEvaluationError
    return derivatives


class Cyipopt:
    """The callbacks that cyipopt asks for, on CasADi's buffers."""

    deadline = math.inf

    def __init__(self, nlp: Nlp) -> None:
        self._values = Buffered(nlp.values)
        self._gradient = Buffered(nlp.gradient)
        self._jacobian = Buffered(nlp.jacobian)
        self._hessian = Buffered(nlp.hessian)
        self._jacobian_entries = entries(nlp.jacobian.sparsity_out(1))
        self._hessian_entries = entries(nlp.hessian.sparsity_out(0))[::-1]
        self._parameters = np.zeros(0)
        self._iterations = 0
        self._last: tuple[Floats, list[Floats]] | None = None

    def _at(self, x: Floats) -> list[Floats]:
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = (x.copy(), self._values(x, self._parameters))
        return self._last[1]

    def objective(self, x: Floats) -> float:
        return float(self._at(x)[0][0])

    def constraints(self, x: Floats) -> Floats:
        return self._at(x)[1]

    def gradient(self, x: Floats) -> Floats:
        return _finite(self._gradient(x, self._parameters)[1])

    def jacobian(self, x: Floats) -> Floats:
        return _finite(self._jacobian(x, self._parameters)[1])

    def hessian(self, x: Floats, lam: Floats, sigma: float) -> Floats:
        return _finite(self._hessian(x, self._parameters, sigma, lam)[0])

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian_entries

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._hessian_entries

    def intermediate(self, _mode: int, iteration: int, *_progress: float) -> bool:
        self._iterations = iteration
        return not is_interrupted() and (not iteration or perf_counter() <= self.deadline)

    @deferred  # after an exception in a callback, cyipopt lets IPOPT go on with unset memory, and that can crash
    def solve(
        self, x: Floats, p: Floats, limits: Limits, x_duals: Floats, g_duals: Floats, options: dict[str, Any]
    ) -> NlpResult:
        self._parameters = p
        self._last = None
        self._iterations = 0
        files = FileNames()
        problem = importlib.import_module("cyipopt").Problem(
            x.size, g_duals.size, self, limits.x_lower, limits.x_upper, limits.g_lower, limits.g_upper
        )
        try:
            for name, value in files.translated(options).items():
                try:
                    problem.add_option(name, value)
                except TypeError:
                    problem.add_option(name, float(value) if isinstance(value, int) else value)
            x, info = problem.solve(x, g_duals, np.maximum(-x_duals, 0), np.maximum(x_duals, 0))
        finally:
            problem.close()
            files.copy_logs()
        code = STATUS.get(info["status"], "Internal_Error")
        x_duals = info["mult_x_U"] - info["mult_x_L"]
        return NlpResult(x, info["g"], info["obj_val"], x_duals, info["mult_g"], code, self._iterations)
