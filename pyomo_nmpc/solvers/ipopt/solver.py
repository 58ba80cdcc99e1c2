"""IPOPT in this process: through cyipopt, or the copy that CasADi embeds."""

import math
import os
import re
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.solvers.ipopt.cyipopt_binding import Cyipopt, cyipopt_module
from pyomo_nmpc.solvers.ipopt.embedded import Embedded
from pyomo_nmpc.solvers.ipopt.nlp import STATUS, Limits, Nlp, NlpResult
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible

BACKENDS = ("auto", "cyipopt", "embedded")
_VARIABLE = "PYOMO_NMPC_IPOPT"

DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 500,
    "honor_original_bounds": "yes",
    # With its own defaults MUMPS misjudges the inertia of long staged problems, and IPOPT stalls.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
}
WARM_START = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-7,
    "warm_start_bound_frac": 1e-7,
    "warm_start_slack_bound_push": 1e-7,
    "warm_start_slack_bound_frac": 1e-7,
    "warm_start_mult_bound_push": 1e-9,
}
_REAL = re.compile(r"tol$|factor$|push$|frac$|time$|^mu_|_val$|gradient$")


def choose_backend(backend: str) -> str:
    """`"auto"` is what the environment names; or else cyipopt when it is installed, and the embedded IPOPT if not."""
    if backend not in BACKENDS:
        raise DataError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}.")
    if backend == "auto":
        backend = checks.choice(os.environ.get(_VARIABLE) or backend, BACKENDS, f"The environment's {_VARIABLE}")
    if backend == "embedded":
        return backend
    if cyipopt_module() is not None:
        return "cyipopt"
    if backend == "cyipopt":
        raise DataError('cyipopt is not installed: pip install cyipopt, or use backend="embedded".')
    return "embedded"


class Ipopt:
    """Solves one `Nlp` again and again. `options` win over the defaults, and in a warm start `warm` over both."""

    @interruptible
    def __init__(
        self,
        nlp: Nlp,
        backend: str = "auto",
        options: Mapping[str, Any] | None = None,
        warm: Mapping[str, Any] | None = None,
    ) -> None:
        self.backend = choose_backend(backend)
        # IPOPT wants 1.0 where users write 1, and says so at length.
        options = {
            name: float(v) if type(v) is int and _REAL.search(name) else v for name, v in (options or {}).items()
        }
        _check_options(self.backend, options)
        self._options = {False: DEFAULTS | options, True: DEFAULTS | WARM_START | options | dict(warm or {})}
        self._binding = _BINDINGS[self.backend](nlp)

    @interruptible
    def solve(
        self,
        guess: Floats,
        parameters: Floats,
        limits: Limits,
        duals: tuple[Floats, Floats] | None = None,
        deadline: float = math.inf,
    ) -> NlpResult:
        """Solve from `guess`; with `duals`, those of x and of g, as a primal-dual warm start.

        No iteration starts after the `deadline`, on `perf_counter`.
        """
        self._binding.deadline = deadline
        options = self._options[duals is not None]
        x_duals, g_duals = duals or (np.zeros(guess.size), np.zeros(limits.g_lower.size))
        return self._binding.solve(guess, parameters, limits, x_duals, g_duals, options)


_BINDINGS: dict[str, type[Embedded] | type[Cyipopt]] = {"embedded": Embedded, "cyipopt": Cyipopt}


def _check_options(backend: str, options: dict[str, Any]) -> None:
    """Try each option on a tiny problem, so that a wrong one is an error now and no failed sample later."""
    if not options:
        return
    x = ca.SX.sym("x")
    binding = _BINDINGS[backend](Nlp.from_expressions(x, ca.SX(0, 1), x**2, x))
    one = np.ones(1)
    for name, value in options.items():
        if re.fullmatch(r".*(print|file).*", name):
            continue  # trying these would print or write
        try:
            code = binding.solve(one, one[:0], Limits(-one, one, -one, one), one, one, DEFAULTS | {name: value}).code
        except (RuntimeError, TypeError):
            code = STATUS[-12]
        if code == STATUS[-12]:
            raise DataError(
                f"IPOPT ({backend}) does not accept the option {name}={value!r}. "
                "Check its name and value against IPOPT's list of options."
            )
