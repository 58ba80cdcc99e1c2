"""Waiting that Ctrl-C can end on every system."""

import threading
import time

_SLICE = 0.05  # seconds


def pause(seconds: float, stop: threading.Event) -> bool:
    """Like `stop.wait(seconds)`.

    That does not wake for a signal on Windows. And it takes a lock, for which a handler that sets the event would wait
    for ever.
    """
    end = time.monotonic() + seconds
    while not stop.is_set() and (rest := end - time.monotonic()) > 0:
        time.sleep(min(rest, _SLICE))
    return stop.is_set()
