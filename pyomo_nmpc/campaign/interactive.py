"""A study that was typed into a notebook or a prompt. No other process can import it, so it is sent as a whole."""

import functools
import pickle
import sys
from collections.abc import Callable
from typing import Any

lazy import cloudpickle

from pyomo_nmpc.loop.study import Study


class _SentByValue(functools.partial[Study]):
    """Its pickle holds the function's code, and the global variables that this uses."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(functools.partial(self.func, *self.args, **self.keywords)),)


def sendable(function: Callable[..., Study]) -> Callable[..., Study]:
    inner = function.func if isinstance(function, functools.partial) else function
    is_interactive = inner.__module__ == "__main__" and not hasattr(sys.modules["__main__"], "__file__")
    return _SentByValue(function) if is_interactive else function
