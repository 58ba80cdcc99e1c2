"""Ctrl-C across calls into CasADi.

CasADi runs Python's signal handlers itself, and loses what they raise: IDAS turns it into a RuntimeError, IPOPT into
a SystemError or a failed evaluation, and the conversion of arguments drops it. So it is noted, and raised again.
"""

import functools
import signal
import threading
import traceback
from collections.abc import Callable
from types import FrameType

from pyomo_nmpc.solvers.symbolic.signal_actions import Handler, Signal, get_handler

# Handlers of the other two raise as well: SystemExit on a shutdown, or the error of a watchdog.
_SIGNALS = {
    int(number): Signal(int(number)) for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGALRM")
}


class _Watch(threading.local):
    """Stands between the signals and the program's Python handlers, while the outermost `Interruptible` lasts.

    A handler of compiled code stays in force. If it passes a signal on to Python, that comes here like any other.
    """

    def __init__(self) -> None:
        self.owner: Interruptible | None = None
        self.raised: BaseException | None = None
        self.deferring = False
        self.handlers: dict[int, Handler] = {}

    def start(self, owner: Interruptible) -> None:
        if threading.get_ident() == threading.main_thread().ident:  # no other runs handlers
            for number in _SIGNALS:
                if callable(handler := get_handler(number)) and handler is not _relay:
                    self.handlers[number] = handler
                    _SIGNALS[number].swap(_relay)
        self.owner = owner

    def stop(self) -> None:
        # First, as a handler may raise from the moment that it is back in place.
        self.owner = None
        self.raised = None
        self.deferring = False
        for number, handler in self.handlers.items():
            if get_handler(number) is _relay:  # a handler may have installed its successor
                _SIGNALS[number].swap(handler)


def _relay(number: int, frame: FrameType | None) -> None:
    try:
        _watch.handlers[number](number, frame)
    except BaseException as error:
        _watch.raised = error
        if _watch.deferring:
            return
        edges = (caller for caller, _ in traceback.walk_stack(frame) if caller.f_code in _EDGES)
        if _watch.owner is None or any(edge.f_locals["self"] is _watch.owner for edge in edges):
            _watch.stop()  # the block is just being entered or left, and its exit will not do this
        raise


_watch = _Watch()


class Interruptible:
    """`with Interruptible():` ends with what a signal handler has raised inside it, whatever became of that.

    Put it inside any `try` that catches CasADi's errors. Blocks may be nested, and may run in any thread.
    """

    __slots__ = ()

    def __enter__(self) -> None:
        if _watch.owner is None:
            _watch.start(self)

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        raised = _watch.raised
        if _watch.owner is self:
            _watch.stop()
        if raised is not None and raised is not error and not _watch.deferring:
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
            before = _watch.deferring
            try:
                _watch.deferring = True
                return function(*arguments, **options)
            finally:
                _watch.deferring = before

    return guarded


def postpone(error: BaseException) -> None:
    """Have the surrounding block raise `error`, from a callback that no exception can leave."""
    if _watch.owner is not None and _watch.raised is None:
        _watch.raised = error


def is_interrupted() -> bool:
    """Whether the surrounding block will raise, so that further work in it is in vain."""
    return _watch.raised is not None


def raise_if_interrupted(error: BaseException) -> None:
    """For `except Exception`, at no cost until then: compiled code may have wrapped Ctrl-C in a SystemError."""
    if _watch.raised is not None and not _watch.deferring:
        raise _watch.raised from None
    while isinstance(error, SystemError) and error.__cause__ is not None:
        error = error.__cause__
    if not isinstance(error, Exception):
        raise error from None
