"""CasADi builds expressions without the GIL, and two threads that do so at once can corrupt its memory."""

import functools
import threading
from collections.abc import Callable

BUILDING = threading.RLock()


def one_at_a_time[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """For a function that makes many expressions. Solves and simulations still run side by side."""

    @functools.wraps(function)
    def locked(*arguments: P.args, **options: P.kwargs) -> R:
        with BUILDING:
            return function(*arguments, **options)

    return locked
