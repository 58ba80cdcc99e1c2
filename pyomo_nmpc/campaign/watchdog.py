"""Runs with a time limit.

Neither a thread nor a solver that hangs in C can be ended from within, and an executor does not end its tasks. So
whoever gets such a run hands it to a helper process, which can be killed, and keeps that helper for the next run.
"""

import contextlib
import faulthandler
import math
import multiprocessing
import os
import pickle
import re
import signal
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, cast

from pyomo_nmpc.errors import SolveError, described

DIED = "Its process has died, as from a crash or a lack of memory."
_GRACE = 3.0  # seconds, in which a helper is to end itself and tell where it hung
_IDLE = 20.0  # after which one ends, as a remote worker is not told that the campaign is over
_SLICE = 0.5  # of a wait, which Ctrl-Break does not end
_LONGEST = 1e6  # the system's timers take no more
_LOCK = threading.Lock()
_HELPERS: dict[str, list[_Helper]] = {}  # by campaign
_CLOSED: set[str] = set()


class Watched:
    """`function`, but it raises a SolveError after so many seconds. It can be sent to other processes."""

    def __init__(self, function: Callable[[Any], Any], seconds: float) -> None:
        self._function = _packed(function)
        self._seconds = min(seconds, _LONGEST)
        self._key = uuid.uuid4().hex

    def __call__(self, case: object) -> Any:
        return self._ask(_packed([case]))

    def check(self) -> None:
        """Raises if a helper cannot load the function."""
        self._ask(_packed([]))

    def _ask(self, cases: bytes) -> Any:
        while True:
            helper, is_new = self._take_helper()
            try:
                if helper.start(self._function, cases, self._seconds):
                    return helper.result(self._seconds)
                if is_new:
                    raise SolveError("Its process has not started.")
            finally:
                with _LOCK:
                    helper.is_busy = False

    def _take_helper(self) -> tuple[_Helper, bool]:
        with _LOCK:
            if self._key in _CLOSED:
                raise SolveError("The campaign has ended.")
            helpers = _HELPERS[self._key] = [helper for helper in _HELPERS.get(self._key, []) if not helper.has_ended]
            if is_new := (helper := next((helper for helper in helpers if not helper.is_busy), None)) is None:
                helpers.append(helper := _Helper())
            assert helper is not None
            helper.is_busy = True
            return helper, is_new

    def close(self) -> None:
        """End the helpers of this process, with any runs that are under way."""
        with _LOCK:
            _CLOSED.add(self._key)
            for helper in _HELPERS.pop(self._key, []):
                helper.kill() if helper.is_busy else helper.end()


def _packed(item: object) -> bytes:
    """With Dask's pickler if it is in use, which also takes the functions of a script or a notebook."""
    return (sys.modules["cloudpickle"] if "distributed" in sys.modules else pickle).dumps(item)


class _Helper:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.is_busy = self.has_ended = self._is_running = False
        self._pipe, far = context.Pipe()
        self._stack = Path(tempfile.gettempdir(), f"pyomo-nmpc-{uuid.uuid4().hex}.stack")
        self._process = context.Process(target=_help, args=(far, self._stack), daemon=True)
        process = multiprocessing.current_process()
        was = process.daemon
        process.daemon = False  # Dask's workers are daemons, which may not start processes
        try:
            self._process.start()
        finally:
            process.daemon = was
            far.close()

    def start(self, function: bytes, cases: bytes, seconds: float) -> bool:
        try:
            self._pipe.send((function, cases, seconds))
            return self._pipe.recv()
        except EOFError, OSError:
            self.end()
            return False

    def result(self, seconds: float) -> Any:
        """The helper tells whenever its clock starts or stops."""
        deadline = math.inf
        self._is_running = True
        with contextlib.suppress(EOFError, OSError):
            while self._answers_by(deadline + _GRACE):
                kind, content = self._pipe.recv()
                self._is_running = kind == "left"
                if kind == "result":
                    return content
                if kind == "error":
                    raise SolveError(content)
                deadline = time.monotonic() + content
        is_late = time.monotonic() > deadline
        stack = self.end()
        if not (stack or is_late):
            raise SolveError(DIED)
        raise SolveError(f"It was ended at its time limit of {seconds:g} s{_place(stack)}.")

    def _answers_by(self, deadline: float) -> bool:
        while (rest := deadline - time.monotonic()) > _SLICE:
            if self._pipe.poll(_SLICE):
                return True
        return self._pipe.poll(max(rest, 0))

    def kill(self) -> None:
        """With the programs that its run has started."""
        if hasattr(os, "killpg") and self._is_running:
            with contextlib.suppress(OSError):
                os.killpg(cast(int, self._process.pid), signal.SIGKILL)
        self._process.kill()

    def end(self) -> str:
        """Returns the stack that it has left, if any."""
        self.kill()
        self.has_ended = True
        self._is_running = False
        self._process.join()
        self._pipe.close()
        stack = ""
        with contextlib.suppress(OSError):
            stack = self._stack.read_text(encoding="utf-8", errors="replace")
            self._stack.unlink()
        return stack


def _place(stack: str) -> str:
    """The innermost call of the main thread, which is listed last."""
    found = re.search(r'File "(.*)", line (\d+) in (.*)', stack.strip().rpartition("\n\n")[2])
    return f", in {found[3]} at line {found[2]} of {Path(found[1]).name}" if found else ""


def end_with_parent() -> None:
    """What the console sends is for the parent to handle, and no worker outlives it."""
    for name in ("SIGINT", "SIGBREAK", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def _help(pipe: Connection, path: Path) -> None:
    from numba.core import event

    class Clock(event.Listener):
        """It stands still while kernels are compiled, which a machine does only once."""

        depth = 1
        left = 0.0
        since = 0.0

        def on_end(self, happening: object = None) -> None:
            self.depth -= 1
            if not self.depth:
                self.since = time.monotonic()
                pipe.send(("left", self.left))
                faulthandler.dump_traceback_later(self.left, exit=True, file=stack)  # it needs no interpreter lock

        def on_start(self, happening: object = None) -> None:
            self.depth += 1
            if self.depth == 1:
                faulthandler.cancel_dump_traceback_later()
                self.left = max(self.left - (time.monotonic() - self.since), 1e-3)
                pipe.send(("left", math.inf))

    end_with_parent()
    multiprocessing.current_process().daemon = False  # a study may start processes
    if hasattr(os, "setpgrp"):
        os.setpgrp()
    event.register("numba:compile", clock := Clock())
    with contextlib.suppress(EOFError, OSError):
        while pipe.poll(_IDLE):
            function, cases, clock.left = pipe.recv()
            pipe.send(True)
            try:
                function = pickle.loads(function)
                cases = pickle.loads(cases)
                with path.open("wb") as stack:
                    clock.on_end()
                    try:
                        answer = "result", function(*cases) if cases else None
                    finally:
                        clock.on_start()
            except Exception as error:
                answer = "error", described(error)
            with contextlib.suppress(OSError):  # a virus scanner may hold it
                path.unlink()
            pipe.send(answer)
