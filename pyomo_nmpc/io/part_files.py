"""The hidden files through which a save goes, and the clearing of those that a killed process has left.

A writer holds a lock on its part. The operating system releases that when the process dies, however it does.
"""

import contextlib
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_PART = re.compile(r"\.(.+)\.[0-9a-f]{32}\.part", re.DOTALL)
_OLD = 600.0  # seconds without a write


def part_for(target: Path) -> Path:
    return target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")


@contextlib.contextmanager
def in_use(part: Path) -> Iterator[bool | None]:
    """Hold the lock of a part. Gives whether someone else has it already, or None if there are no locks here."""
    if sys.platform == "win32":
        yield False  # it refuses to delete a file that is open
        return
    with part.open("r+b") as file:
        taken: bool | None = False
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            taken = isinstance(error, BlockingIOError) or None
        yield taken


def clear_leftovers(folder: Path, name: str) -> None:
    """Those of the file `name` go at once. Others must be old too, as not every network shares its locks."""
    with contextlib.suppress(OSError):
        for match in filter(None, map(_PART.fullmatch, os.listdir(folder))):
            part = folder / match[0]
            with contextlib.suppress(OSError):
                old = time.time() - part.stat().st_mtime > _OLD
                if part.is_file() and (old or match[1] == name):
                    with in_use(part) as taken:
                        if taken is False or (taken is None and old):
                            part.unlink()
