"""Changes Python's handler of a signal, and not the action that the operating system takes on it.

`signal.signal` changes both. Python does not know of an action that compiled code has installed, nor of its flags and
mask, so it cannot put them back.
"""

import ctypes
import importlib
import struct
import sys
from collections.abc import Callable
from types import FrameType

type Handler = Callable[[int, FrameType | None], object]

# What `signal` wraps. The wrappers try to make an enum of each handler, which costs twenty times the call itself.
_signal = importlib.import_module("_signal")
get_handler: Callable[[int], Handler | int | None] = _signal.getsignal

_ACTION_SIZE = 256  # bytes, more than any system's `struct sigaction` has
# What tells actions apart. On Linux that is the handler, the mask of 64 signals and the flags, with garbage between.
_significant = struct.Struct("P8s120xi" if sys.platform == "linux" else f"{_ACTION_SIZE}s").unpack_from


class PosixSignal:
    """A signal whose action is a `struct sigaction`."""

    __slots__ = ("_action", "_number", "_pointer", "_python_action", "_sigaction")

    def __init__(self, number: int) -> None:
        self._number = number
        self._sigaction = ctypes.PyDLL(None).sigaction  # PyDLL keeps the GIL
        self._action = ctypes.create_string_buffer(_ACTION_SIZE)
        self._pointer = ctypes.byref(self._action)
        self._python_action: tuple[object, ...] = ()  # what `signal.signal` installs, known from the first swap on

    def swap(self, handler: Handler) -> None:
        """Make this Python's handler."""
        self._sigaction(self._number, None, self._pointer)
        if _significant(self._action) == self._python_action:
            _signal.signal(self._number, handler)
        else:
            self._swap_and_restore(handler)

    def _swap_and_restore(self, handler: Handler) -> None:
        """For an instant Python's action is in place, so the signal is blocked for that long."""
        action = ctypes.create_string_buffer(_ACTION_SIZE)
        replaced = ctypes.create_string_buffer(_ACTION_SIZE)
        blocked = _signal.pthread_sigmask(_signal.SIG_BLOCK, ())
        try:
            _signal.pthread_sigmask(_signal.SIG_BLOCK, (self._number,))
            self._sigaction(self._number, None, action)
            try:
                _signal.signal(self._number, handler)
            finally:
                self._sigaction(self._number, action, replaced)
            self._python_action = _significant(replaced)
        finally:
            _signal.pthread_sigmask(_signal.SIG_SETMASK, blocked)


class WindowsSignal:
    """A signal whose action is only an address. Python's functions reach the C runtime that it is linked to."""

    def __init__(self, number: int) -> None:
        self._number = number
        address = ctypes.c_void_p
        self._get = ctypes.PYFUNCTYPE(address, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
        self._set = ctypes.PYFUNCTYPE(address, ctypes.c_int, address)(("PyOS_setsig", ctypes.pythonapi))

    def swap(self, handler: Handler) -> None:
        """Make this Python's handler."""
        action = self._get(self._number)
        try:
            _signal.signal(self._number, handler)
        finally:
            self._set(self._number, action)


Signal = WindowsSignal if sys.platform == "win32" else PosixSignal
