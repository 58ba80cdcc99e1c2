"""What a served loop keeps on disk: a table that grows by one row per sample, and checkpoints."""

import contextlib
import json
import logging
import math
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.files import write_atomically
from pyomo_nmpc.io.growing_table import GrowingTable
from pyomo_nmpc.io.held_files import patiently
from pyomo_nmpc.loop.estimator import Estimator, Saves
from pyomo_nmpc.loop.loading import load

_VERSION = 1
_log = logging.getLogger("pyomo_nmpc")


class Checkpoint(NamedTuple):
    controller: Controller
    estimator: Estimator | None
    time: float  # of the model
    clock: float  # seconds since 1970


class Journal:
    """A full disk must not stop the controller, so failures to write are only logged."""

    def __init__(self, folder: Path, identity: str) -> None:
        self._folder = folder
        self._identity = identity
        self._index = folder / "checkpoint.json"
        self._table = GrowingTable(folder)
        self._failing = set[str]()
        try:
            self._lock = patiently(lambda: (folder / "serve.lock").open("wb"))
        except OSError as error:
            raise DataError(f"'{folder / 'serve.lock'}' cannot be written: {error.strerror}.") from None
        try:  # the system frees it when the process ends, however that happens
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise DataError(f"Another controller is serving from '{folder}'. Stop it first.") from None

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._table.flush()
        self._lock.close()

    def mark_move(self) -> None:
        """Before a move is sent, so that no kill can come between the two."""
        with contextlib.suppress(OSError):
            (self._folder / "last-move").touch()

    def since_move(self) -> float:
        """In seconds, also if another process has sent it."""
        try:
            return abs(time.time() - (self._folder / "last-move").stat().st_mtime)
        except OSError:
            return math.inf

    def _about(self) -> dict[str, Any]:
        about = json.loads(patiently(self._index.read_bytes))
        if about["version"] != _VERSION or about["slot"] not in (0, 1):
            raise ValueError("another version")
        return about

    def restore(self) -> Checkpoint | None:
        if not self._index.exists():
            return None
        remedy = "Start without it: --fresh, or resume=False."
        try:
            about = self._about()
            if about["identity"] != self._identity:
                raise DataError("it is of another study, or of other options.")
            controller = load(self._path("controller", about["slot"]))
            estimator = load(self._path("estimator", about["slot"])) if about["estimator"] else None
            return Checkpoint(controller, estimator, float(about["time"]), float(about["clock"]))
        except OSError, ValueError, KeyError, TypeError:
            raise DataError(f"'{self._index}' is damaged, or of another version. {remedy}") from None
        except DataError as error:
            raise DataError(f"The checkpoint in '{self._folder}' cannot be used: {error} {remedy}") from None

    def _path(self, part: str, slot: int) -> Path:
        return self._folder / f"{part}-{slot}.nmpc"

    def keep(self, state: Checkpoint) -> None:
        """Two slots take turns, and the index changes last: a crash leaves a pair that belongs together."""
        try:
            slot = 1 - self._about()["slot"]
        except OSError, ValueError, KeyError, TypeError:
            slot = 0
        try:
            state.controller.save(self._path("controller", slot))
            saved = isinstance(state.estimator, Saves)
            if isinstance(state.estimator, Saves):
                state.estimator.save(self._path("estimator", slot))
            about = {"version": _VERSION, "identity": self._identity, "slot": slot, "estimator": saved}
            write_atomically(self._index, json.dumps(about | {"time": state.time, "clock": state.clock}).encode())
            self._failing.discard("checkpoint")
        except (OSError, DataError) as error:
            self._failed("checkpoint", error)

    def append(self, row: dict[str, Any]) -> None:
        try:
            self._table.append(row)
            self._failing.discard("table")
        except OSError as error:
            self._failed("table", error)

    def _failed(self, what: str, error: Exception) -> None:
        if what not in self._failing:
            _log.error("The %s cannot be written, but control goes on: %s", what, error)
        self._failing.add(what)
