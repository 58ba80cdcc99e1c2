"""IPOPT on a Block's NLP, in units that may change from one solve to the next."""

from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.direct.nlp import BlockNlp, Sizes
from pyomo_nmpc.solvers.ipopt import Ipopt, Limits, Nlp, NlpResult

Duals = tuple[Floats, Floats] | None  # of the variables' bounds, and of the constraints


class ScaledSolver:
    """The sizes are parameters of the NLP. What goes in and out is in the model's units."""

    def __init__(self, problem: BlockNlp, backend: str, options: dict[str, Any]) -> None:
        self._limits = problem.limits
        n = len(problem.variables)
        m = len(problem.constraints)
        x = ca.SX.sym("x", n)
        x_sizes = ca.SX.sym("sx", n)
        g_factors = ca.SX.sym("fg", m)
        f_factor = ca.SX.sym("ff")
        f, g = problem.expressions(x * x_sizes)
        self.nlp = Nlp.from_expressions(x, ca.vertcat(x_sizes, g_factors, f_factor), f * f_factor, g * g_factors)
        self._backend = backend
        self._options = options
        self._ipopt = Ipopt(self.nlp, backend, options)
        self.iterations = 0  # of all solves

    def add_options(self, options: dict[str, Any]) -> None:
        self._options = self._options | options
        self._ipopt = Ipopt(self.nlp, self._backend, self._options)

    def solve(self, guess: Floats, sizes: Sizes, duals: Duals = None, most_iterations: int | None = None) -> NlpResult:
        x, g, f = sizes
        unscaled = self._limits
        limits = Limits(unscaled.x_lower / x, unscaled.x_upper / x, unscaled.g_lower / g, unscaled.g_upper / g)
        duals = duals and (duals[0] * x / f, duals[1] * g / f)
        parameters = np.concatenate([x, 1 / g, [1 / f]])
        found = self._ipopt.solve(guess / x, parameters, limits, duals, most_iterations=most_iterations)
        self.iterations += found.iterations
        with np.errstate(all="ignore"):  # a failed solve may end anywhere
            values = (found.x * x, found.g * g, found.objective * f, found.x_duals * f / x, found.g_duals * f / g)
        return NlpResult(*values, found.code, found.iterations)

    def error(self, result: NlpResult, sizes: Sizes) -> float:
        """The largest residual of the conditions for an optimum, in these sizes."""
        limits = self._limits
        slopes = self.nlp.jacobian(result.x, 1.0)[1]
        gradient = (self.nlp.gradient(result.x, 1.0)[1] + slopes.T @ result.g_duals).full().ravel() + result.x_duals
        errors = [np.abs(gradient) * sizes.x / sizes.f]
        for value, lower, upper, duals, size in (
            (result.x, limits.x_lower, limits.x_upper, result.x_duals, sizes.x),
            (result.g, limits.g_lower, limits.g_upper, result.g_duals, sizes.g),
        ):
            room = np.clip(np.where(duals > 0, upper - value, value - lower), 0.0, size)
            errors += [np.maximum(lower - value, value - upper) / size, np.abs(duals) * room / sizes.f]
        return float(np.nan_to_num(np.concatenate(errors), nan=np.inf).max())
