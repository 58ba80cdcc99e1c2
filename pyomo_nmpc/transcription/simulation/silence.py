"""IDAS writes its failures to `sys.stderr`, also those that its caller mends, and has no option against that."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import TextIO

_lock = threading.Lock()
_silent: set[int] = set()  # threads


class _Filter:
    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in _silent else self.stream.write(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self.stream, name)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop what this thread writes to `sys.stderr`. Other threads are still heard."""
    try:
        with _lock:
            _silent.add(threading.get_ident())
            if sys.stderr is not None and not isinstance(sys.stderr, _Filter):
                sys.stderr = _Filter(sys.stderr)
        yield
    finally:
        with _lock:
            _silent.discard(threading.get_ident())
            if not _silent and isinstance(sys.stderr, _Filter):
                sys.stderr = sys.stderr.stream
