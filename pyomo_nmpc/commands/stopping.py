"""The ways in which a command is asked to end: Ctrl-C, Ctrl-Break, a service manager, and a console that closes."""

import contextlib
import ctypes
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

# Ctrl-Break on Windows, and elsewhere a terminal that closes.
_LIKE_SIGTERM = [getattr(signal, name) for name in ("SIGBREAK", "SIGHUP") if hasattr(signal, name)]
_CLOSING = (2, 6)  # Windows's CTRL_CLOSE_EVENT and CTRL_SHUTDOWN_EVENT
_LONGEST_GRACE = 20.0  # seconds that Windows waits for a handler of those; for a closed console it is 5


@contextlib.contextmanager
def stopping_by(action: Callable[[], None], *, ctrl_c: bool) -> Iterator[None]:
    """The first request to end calls `action`. A second one is handled as it was before, and so ends what hangs."""
    if threading.current_thread() is not threading.main_thread():  # no other gets signals
        yield
        return

    def stop(number: int, frame: object) -> None:
        signal.signal(number, earlier[number])
        action()

    def pass_on(number: int, frame: object) -> None:
        if number == getattr(signal, "SIGHUP", None):  # it comes twice, from the shell and from the system
            signal.signal(number, signal.SIG_IGN)
        signal.raise_signal(signal.SIGTERM)  # whose exception gets through CasADi

    handlers = {int(signal.SIGTERM): stop} | ({int(signal.SIGINT): stop} if ctrl_c else {})
    handlers |= {n: pass_on for n in _LIKE_SIGTERM if signal.getsignal(n) is signal.SIG_DFL}  # not under nohup
    earlier = {number: signal.getsignal(number) or signal.SIG_DFL for number in handlers}
    try:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        _outlast_the_console()
        yield
    finally:
        for number, before in earlier.items():
            signal.signal(number, before)


def interrupt() -> None:
    """As Ctrl-C does."""
    raise KeyboardInterrupt


@functools.cache  # which also keeps the callback alive
def _outlast_the_console() -> object:
    """Windows calls a handler in a new thread, and ends the process as soon as that returns. So this one waits.

    The last one that is installed comes first; the C runtime's would make a SIGBREAK of it, and return.
    """
    if sys.platform != "win32":
        return None

    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
    def handle(event: int) -> bool:
        if event in _CLOSING:
            signal.raise_signal(signal.SIGINT)
            time.sleep(_LONGEST_GRACE)
        return event in _CLOSING

    ctypes.windll.kernel32.SetConsoleCtrlHandler(handle, True)
    return handle
