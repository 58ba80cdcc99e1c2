"""IPOPT's options, which both of its bindings get alike."""

import contextlib
import ctypes
import functools
import re
import shlex
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.solvers.ipopt.cyipopt_binding import Cyipopt
from pyomo_nmpc.solvers.ipopt.embedded import Embedded
from pyomo_nmpc.solvers.ipopt.nlp import STATUS, Limits, Nlp

BINDINGS: dict[str, type[Embedded] | type[Cyipopt]] = {"embedded": Embedded, "cyipopt": Cyipopt}
DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or it reads ipopt.opt, which wins under cyipopt only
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
_WHOLE = re.compile(
    r"(iters?|iter_max|levels?|steps|trigger|percent|_order|max_soc|history|resets|skipping|variables|index|soc_method|nemin)$"
    r"|(block_size|coarse_size|file_size|page|maxstore|amalgamation|flag|msglvl|fill|corrections)$|^mumps_.*scaling$"
)
_SCALING = "nlp_scaling_method"
LIBRARIES = ("hsllib", "pardisolib")
_HSL_LIBRARY = "libhsl." + {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
_FRAGILE = ("ma77", "ma86", "ma97")  # IPOPT can crash after it has failed to load one of these
_WITHOUT_RESULT = ("replace_bounds", "skip_finalize_solution_call")  # with these, no solution would come back
_WRITING = ("output_file", "print_options_documentation")


def accepted(backend: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """In the types that IPOPT wants. A wrong one is an error now, and no failed sample later."""
    given = dict(options)
    given = (in_file(name) if (name := given.pop("option_file_name", "")) else {}) | given
    typed = {name: _typed(name, value) for name, value in given.items()}
    if is_scaled_by_user(typed):
        typed[_SCALING] = "none"  # IPOPT gets each problem with the user's factors in it
    typed = {name: value for name, value in typed.items() if name not in _WITHOUT_RESULT}
    tried = {name: value for name, value in typed.items() if name not in _WRITING}
    if not are_accepted(backend, tried):  # together, as some need others
        wrong = next(([name] for name, value in tried.items() if not are_accepted(backend, {name: value})), tried)
        raise DataError(
            f"IPOPT ({backend}) does not accept the option {' with '.join(f'{n}={tried[n]!r}' for n in wrong)}. "
            "Check its name and value against IPOPT's list of options."
        )
    return typed


def are_accepted(backend: str, options: Mapping[str, Any]) -> bool:
    """They must have the types that IPOPT wants."""
    if not all(_may_be(name, value) for name, value in options.items()):
        return False
    if (solver := str(options.get("linear_solver")).lower()) in _FRAGILE and not _has_hsl(backend, solver, options):
        return False
    silent = tuple((name, value) for name, value in options.items() if name != "print_level")
    return not silent or _passes_trial(backend, silent)


def _has_hsl(backend: str, solver: str, options: Mapping[str, Any]) -> bool:
    """In a library that IPOPT would load, or else linked in with the rest of HSL."""
    library = {"hsllib": options["hsllib"]} if "hsllib" in options else {}
    try:
        return hasattr(ctypes.CDLL(str(library.get("hsllib", _HSL_LIBRARY))), f"{solver}_finalise_d")
    except OSError:
        return are_accepted(backend, {"linear_solver": "ma27"} | library)


def _may_be(name: str, value: object) -> bool:
    if name == "print_level":  # a trial would print
        return isinstance(value, int) and 0 <= value <= 12
    if isinstance(value, float):
        return not _WHOLE.search(name)  # CasADi would cut off its fraction
    return isinstance(value, int | str)


def is_scaled_by_user(options: Mapping[str, Any]) -> bool:
    return str(options.get(_SCALING)).strip().lower() == "user-scaling"


def in_file(path: str) -> dict[str, str]:
    try:
        words = shlex.split(Path(path).read_text(encoding="utf-8-sig").replace("\\", "\\\\"), comments=True)
        return dict(zip(words[::2], words[1::2], strict=True))
    except (OSError, ValueError) as error:
        raise DataError(
            f"IPOPT's options in '{path}' cannot be read: {error}. Each needs a name and a value."
        ) from None


def _typed(name: str, value: object) -> Any:
    """Pyomo passes all options as text, so users give numbers in any type."""
    value = value.item() if isinstance(value, np.generic) else str(value) if isinstance(value, Path) else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if (
        isinstance(value, str)
        and name not in ("output_file", *LIBRARIES)
        and re.fullmatch(r"[-+]?[\d.]+([eEdD][-+]?\d+)?", value.strip())
    ):
        with contextlib.suppress(ValueError):
            value = int(value) if value.strip().lstrip("+-").isdigit() else float(value.lower().replace("d", "e"))
    if isinstance(value, float) and value.is_integer() and _WHOLE.search(name):
        return int(value)
    return float(value) if isinstance(value, int) and _REAL.search(name) else value


def _trial(backend: str, options: dict[str, Any]) -> str:
    x = ca.SX.sym("x")
    one = np.ones(1)
    binding = BINDINGS[backend](Nlp.from_expressions(x, ca.SX(0, 1), x**2, x))
    return binding.solve(one, one[:0], Limits(-one, one, -one, one), one, one, DEFAULTS | options).code


@functools.lru_cache(maxsize=1024)
def _passes_trial(backend: str, options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        return _trial(backend, dict(options)) != STATUS[-12]
    except RuntimeError, TypeError:
        return False


@functools.cache
def version_of(backend: str) -> tuple[int, ...]:
    """Only its log tells."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        _trial(backend, {"output_file": str(log := Path(folder) / "log"), "file_print_level": 5})
        found = re.search(r"Ipopt version ([\d.]+\d)", log.read_text(encoding="utf-8"))
    return (*map(int, found[1].split(".")), 0) if found else ()
