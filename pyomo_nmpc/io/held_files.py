"""Waiting for a file that another program has open.

Windows replaces no file that is open, and reads none that is not shared. A virus scanner, an indexer or a sync client
opens each new file for a moment.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator

_USUAL = 3.0  # seconds
_PAUSE = 0.02  # seconds between two tries
_patience = contextvars.ContextVar("patience", default=_USUAL)


def patiently[Result](action: Callable[[], Result]) -> Result:
    """Try again for a few seconds while access is denied."""
    deadline = time.monotonic() + _patience.get()
    while time.monotonic() < deadline:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(_PAUSE)
    return action()


@contextlib.contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """For a loop on the wall clock, whose next sample matters more than a file."""
    with _patience.set(min(seconds, _USUAL)):
        yield
