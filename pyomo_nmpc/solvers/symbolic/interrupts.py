"""Ctrl-C across calls into CasADi.

CasADi runs Python's signal handlers itself, and loses what they raise: IDAS turns it into a RuntimeError, IPOPT into
a SystemError or a failed evaluation, and the conversion of arguments drops it. So it is noted, and raised again.
"""

import functools
import os
import signal
import threading
import traceback
from collections.abc import Callable
from types import FrameType

from pyomo_nmpc.solvers.symbolic.signal_actions import Handler, Signal, get_handler

# Handlers of the other two raise as well: SystemExit on a shutdown, or the error of a watchdog.
_NUMBERS = tuple(int(getattr(signal, name)) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name))
_SIGNALS = {number: Signal(number) for number in _NUMBERS}


class _Watch:
    """Stands between the signals and the program's Python handlers, while a thread's outermost block lasts.

    A handler of compiled code stays in force. If it passes a signal on to Python, that comes here like any other.
    """

    __slots__ = ("deferring", "handlers", "numbers", "owner", "raised")

    def __init__(self) -> None:
        self.owner: Interruptible | None = None
        self.raised: BaseException | None = None
        self.deferring = False
        self.handlers: dict[int, Handler] = {}
        # No other thread runs handlers.
        self.numbers = _NUMBERS if threading.get_ident() == threading.main_thread().ident else ()

    def stop(self) -> None:
        # First, as a handler may raise from the moment that it is back in place.
        self.owner = None
        self.raised = None
        self.deferring = False
        for number in self.handlers:
            if get_handler(number) is _relay:  # a handler may have installed its successor
                _SIGNALS[number].swap(self.handlers[number])


class _Thread(threading.local):
    """Holds only one value, as each lookup here takes time in every sample."""

    def __init__(self) -> None:
        self.watch = _Watch()


_thread = _Thread()
if hasattr(os, "register_at_fork"):  # the thread that forks is the child's main thread
    os.register_at_fork(after_in_child=lambda: setattr(_thread.watch, "numbers", _NUMBERS))


def _relay(number: int, frame: FrameType | None) -> None:
    watch = _thread.watch
    try:
        watch.handlers[number](number, frame)
    except BaseException as error:
        watch.raised = error
        if watch.deferring:
            return
        edges = (caller for caller, _ in traceback.walk_stack(frame) if caller.f_code in _EDGES)
        if watch.owner is None or any(edge.f_locals["self"] is watch.owner for edge in edges):
            watch.stop()  # the block is just being entered or left, and its exit will not do this
        raise


class Interruptible:
    """`with Interruptible():` ends with what a signal handler has raised inside it, whatever became of that.

    Put it inside any `try` that catches CasADi's errors. Blocks may be nested, and may run in any thread.
    """

    __slots__ = ()

    def __enter__(self) -> None:
        watch = _thread.watch
        if watch.owner is None:
            for number in watch.numbers:
                if callable(handler := get_handler(number)) and handler is not _relay:
                    watch.handlers[number] = handler
                    _SIGNALS[number].swap(_relay)
            watch.owner = self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        watch = _thread.watch
        raised = watch.raised
        if watch.owner is self:
            watch.stop()
        if raised is not None and raised is not error and not watch.deferring:
            raise raised from None


_EDGES = (Interruptible.__enter__.__code__, Interruptible.__exit__.__code__)


def interruptible[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run a whole function as an `Interruptible` block."""

    @functools.wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> R:
        with Interruptible():
            return function(*arguments, **options)

    return guarded


def deferred[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """For a function that no exception may interrupt: it asks `is_interrupted`, and the exception follows its end."""

    @functools.wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> R:
        with Interruptible():
            before = _thread.watch.deferring
            try:
                _thread.watch.deferring = True
                return function(*arguments, **options)
            finally:
                _thread.watch.deferring = before

    return guarded


def postpone(error: BaseException) -> None:
    """Have the surrounding block raise `error`, from a callback that no exception can leave."""
    if _thread.watch.owner is not None and _thread.watch.raised is None:
        _thread.watch.raised = error


def is_interrupted() -> bool:
    """Whether the surrounding block will raise, so that further work in it is in vain."""
    return _thread.watch.raised is not None


def raise_if_interrupted(error: BaseException) -> None:
    """For `except Exception`, at no cost until then: compiled code may have wrapped Ctrl-C in a SystemError."""
    if _thread.watch.raised is not None and not _thread.watch.deferring:
        raise _thread.watch.raised from None
    while isinstance(error, SystemError) and error.__cause__ is not None:
        error = error.__cause__
    if not isinstance(error, Exception):
        raise error from None
