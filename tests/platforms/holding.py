"""Another program that has a file open: for real on Windows, and elsewhere as Windows would answer."""

import contextlib
import ctypes
import errno
import os
import sys
import threading
from pathlib import Path
from unittest import mock

GENERIC_READ = 0x80000000
SHARE_READ = 1
OPEN_EXISTING = 3


@contextlib.contextmanager
def held(path, *, readable=True):
    """As Excel holds it; or, if it is not `readable`, as a backup program does."""
    with (_opened if sys.platform == "win32" else _refused)(Path(path), readable):
        yield


@contextlib.contextmanager
def held_for_a_moment(path, *, readable=True):
    with contextlib.ExitStack() as stack:
        stack.enter_context(held(path, readable=readable))
        (release := threading.Timer(0.2, stack.close)).start()
        try:
            yield
        finally:
            release.join()


@contextlib.contextmanager
def _opened(path, readable):
    import _winapi

    kernel = ctypes.WinDLL("kernel32")
    kernel.CreateFileW.restype = ctypes.c_ssize_t
    handle = kernel.CreateFileW(str(path), GENERIC_READ, SHARE_READ * readable, None, OPEN_EXISTING, 0, None)
    assert handle != -1
    try:
        yield
    finally:
        _winapi.CloseHandle(handle)


@contextlib.contextmanager
def _refused(path, readable):
    def refusing(function, is_refused):
        def guarded(*arguments, **options):
            if is_refused(*arguments, **options):
                raise PermissionError(errno.EACCES, "Permission denied")
            return function(*arguments, **options)

        return guarded

    def opens(file, mode="r", *_arguments, **_options):
        return str(file) == str(path) and not (readable and mode in ("r", "rb"))

    with (
        mock.patch("os.replace", refusing(os.replace, lambda _source, target: Path(target) == path)),
        mock.patch("io.open", refusing(open, opens)),
    ):
        yield
