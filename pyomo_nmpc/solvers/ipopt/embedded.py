"""The IPOPT that CasADi embeds, which every installation has."""

import math
from time import perf_counter
from typing import Any

import casadi as ca

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.ipopt.file_names import FileNames
from pyomo_nmpc.solvers.ipopt.nlp import Limits, Nlp, NlpResult
from pyomo_nmpc.solvers.symbolic.exclusive import one_at_a_time
from pyomo_nmpc.solvers.symbolic.functions import Buffered, Callback
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible


class Embedded:
    deadline = math.inf

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self._solvers: dict[str, Buffered] = {}
        self._built: list[tuple[dict[str, Any], bool]] = []  # the arguments of `_solver` so far
        self._watches: list[Callback] = []  # CasADi does not keep them alive
        self._iteration = 0
        self._files = FileNames()

    def __del__(self) -> None:
        """The solvers keep their logs open, so they go before the stand-ins for those are removed."""
        vars(self).pop("_solvers", None)

    def __getstate__(self) -> tuple[Nlp, list[tuple[dict[str, Any], bool]]]:
        return self._nlp, self._built

    def __setstate__(self, state: tuple[Nlp, list[tuple[dict[str, Any], bool]]]) -> None:
        """CasADi's solvers call back into the original, so a copy builds its own, and not within a timed sample."""
        nlp, built = state
        Embedded.__init__(self, nlp)
        if vars(nlp):  # it is still empty if it is being copied itself, and has led here
            for options, timed in built:
                self._solver(options, timed)

    def _is_late(self, *_iterate: Floats) -> list[float]:
        self._iteration += 1
        return [float(self._iteration > 1 and perf_counter() > self.deadline)]

    def _solver(self, options: dict[str, Any], timed: bool) -> Buffered:
        key = repr((options, timed))  # CasADi fixes the options when it builds a solver
        if key not in self._solvers:
            self._solvers[key] = self._build(options, timed)
            self._built.append((options, timed))
        return self._solvers[key]

    @interruptible
    @one_at_a_time
    def _build(self, options: dict[str, Any], timed: bool) -> Buffered:
        nlp = self._nlp
        x, p = nlp.values.mx_in()
        f, g = nlp.values(x, p)
        settings = {
            "ipopt": self._files.translated(options),
            "grad_f": nlp.gradient,
            "jac_g": nlp.jacobian,
            "hess_lag": nlp.hessian,
            "print_time": False,
            "error_on_fail": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "inputs_check": False,
        }
        if timed:
            sizes = [x.numel(), 1, g.numel(), x.numel(), g.numel(), p.numel()]
            self._watches.append(Callback(self._is_late, sizes, [ca.Sparsity.scalar()]))
            settings["iteration_callback"] = self._watches[-1]
        return Buffered(ca.nlpsol("ipopt", "ipopt", {"x": x, "p": p, "f": f, "g": g}, settings))

    def solve(
        self, x: Floats, p: Floats, limits: Limits, x_duals: Floats, g_duals: Floats, options: dict[str, Any]
    ) -> NlpResult:
        self._iteration = 0
        solver = self._solver(options, math.isfinite(self.deadline))
        x, f, g, x_duals, g_duals, _ = solver(
            x, p, limits.x_lower, limits.x_upper, limits.g_lower, limits.g_upper, x_duals, g_duals
        )
        self._files.copy_logs()
        stats = solver.stats()
        return NlpResult(x, g, float(f[0]), x_duals, g_duals, stats["return_status"], stats["iter_count"])
