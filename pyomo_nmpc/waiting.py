"""A sign of life from work that takes more than a few seconds.

Most of such a time is spent within single calls of CasADi or IPOPT, so a thread of its own has to give it.
"""

import functools
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress

VARIABLE = "PYOMO_NMPC_PROGRESS"  # "0" turns it off
_PATIENCE = 4.0  # seconds before the first sign of life
_TICK = 1.0  # seconds between two looks
_NO_LOCK = nullcontext()


class _Task:
    __slots__ = ("due", "start", "steps")

    def __init__(self) -> None:
        self.start = time.monotonic()
        self.due = _PATIENCE
        self.steps = list[str]()


class _Watcher:
    """Its thread ends once there is nothing to watch."""

    def __init__(self) -> None:
        self.tasks: dict[int, _Task] = {}  # by thread
        self.running = False

    def start(self) -> None:
        self.running = True
        with suppress(RuntimeError):  # where there are no threads, or as Python ends
            threading.Thread(target=self._watch, name="pyomo-nmpc progress", daemon=True).start()

    def _watch(self) -> None:
        while self.running:
            time.sleep(_TICK)
            self.running = False  # first, so that no task which starts just now goes unwatched
            for task in list(self.tasks.values()):
                self.running = True
                if (seconds := time.monotonic() - task.start) >= task.due and os.environ.get(VARIABLE) != "0":
                    # A terminal gets one line that changes, and a log a line whenever the time has doubled.
                    task.due = seconds + _TICK / 2 if _is_terminal() else 2 * seconds
                    _say(f"pyomo-nmpc: {', '.join(task.steps)} ({seconds:.0f} s)")


def _is_terminal() -> bool:
    with suppress(AttributeError, ValueError):
        return sys.stderr.isatty()
    return False


def _in_place(text: str) -> str:
    """Blanks wipe the line before, as an old Windows console would show the code for that as text."""
    width = shutil.get_terminal_size().columns - 1
    return f"\r{text[:width]:<{width}}" + "\r" * (not text)


def _say(text: str) -> None:
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(_in_place(text) if _is_terminal() else text and f"{text}\n")
        sys.stderr.flush()


_watcher = _Watcher()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=functools.partial(_Watcher.__init__, _watcher))


def shown_as[**P, R](
    step: str, holding: AbstractContextManager[object] = _NO_LOCK
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For a function that may take long. Steps within steps are listed after them."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def watched(*arguments: P.args, **options: P.kwargs) -> R:
            tasks = _watcher.tasks
            thread = threading.get_ident()
            task = tasks.get(thread) or _Task()
            depth = len(task.steps)
            try:
                tasks[thread] = task
                task.steps.append(step)
                if not _watcher.running:
                    _watcher.start()
                with holding:
                    return function(*arguments, **options)
            finally:
                del task.steps[depth:]
                if not depth:
                    tasks.pop(thread, None)
                    if task.due > _PATIENCE:
                        _say("")

        return watched

    return decorate


def now_at(step: str) -> None:
    """Rename the innermost step."""
    if (task := _watcher.tasks.get(threading.get_ident())) is not None and task.steps:
        task.steps[-1] = step
