"""IPOPT in this process: through cyipopt, or the copy that CasADi embeds."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.solvers.ipopt.cyipopt_binding import cyipopt_module
from pyomo_nmpc.solvers.ipopt.nlp import Limits, Nlp, NlpResult
from pyomo_nmpc.solvers.ipopt.options import BINDINGS, DEFAULTS, WARM_START, accepted
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.waiting import shown_as

BACKENDS = ("auto", "cyipopt", "embedded")
_VARIABLE = "PYOMO_NMPC_IPOPT"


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
        options = accepted(self.backend, options or {})
        self._options = {False: DEFAULTS | options, True: DEFAULTS | WARM_START | options | dict(warm or {})}
        self._binding = BINDINGS[self.backend](nlp)

    @shown_as("IPOPT is solving")
    @interruptible
    def solve(
        self,
        guess: Floats,
        parameters: Floats,
        limits: Limits,
        duals: tuple[Floats, Floats] | None = None,
        deadline: float = math.inf,
        most_iterations: int | None = None,
    ) -> NlpResult:
        """Solve from `guess`; with `duals`, those of x and of g, as a primal-dual warm start.

        No iteration starts after the `deadline`, on `perf_counter`.
        """
        self._binding.deadline = deadline
        options = self._options[duals is not None] | ({} if most_iterations is None else {"max_iter": most_iterations})
        x_duals, g_duals = duals or (np.zeros(guess.size), np.zeros(limits.g_lower.size))
        return self._binding.solve(guess, parameters, limits, x_duals, g_duals, options)
