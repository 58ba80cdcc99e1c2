"""How kernels are compiled: on first use, with progress shown, into a cache on disk."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

from pyomo_nmpc.solvers.kernels.compilation.cache import cache_on_disk

# Kernels allocate nothing, so they need no reference counts, which take long to compile.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


class _Progress(event.Listener):
    """Says why the first run pauses. A terminal gets one line that grows; a log gets that line once."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self._compiled = self._depth = 0
        self._width = 0  # of that line, which blanks erase: Windows's console prints escape codes as they are

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] in self.kernels:
            self._compiled += 1
            self._depth += 1
            text = "pyomo-nmpc is compiling its kernels; this happens once, for all models"
            if sys.stderr is not None and sys.stderr.isatty():
                line = f"{text}: {self._compiled} of at most {len(self.kernels)}"
                self._width = len(line)
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
            elif self._compiled == 1:
                print(f"{text}.", file=sys.stderr, flush=True)

    def on_end(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] in self.kernels:
            self._depth -= 1
            if not self._depth and sys.stderr is not None and sys.stderr.isatty():
                print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)


_PROGRESS = _Progress()
event.register("numba:compile", _PROGRESS)


def kernel(function: Callable[..., Any]) -> Dispatcher:
    """A function that Python calls; it is kept in the user's cache directory."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    cache_on_disk(compiled, function)
    _PROGRESS.kernels.add(compiled)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call; it is cached as part of them."""
    return register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)  # njit would compile for each literal apart
