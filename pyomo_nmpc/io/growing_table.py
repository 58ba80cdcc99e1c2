"""A table that grows by one row per sample, and loses none."""

import contextlib
import csv
import datetime
import io
import math
from collections import deque
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pyomo_nmpc.io.spreadsheet import as_text

_MOST_WAITING = 100_000  # rows, while nothing can be written; beyond that the oldest go
_MILLISECOND = datetime.timedelta(milliseconds=1)


class GrowingTable:
    """The files `samples-*.csv`, each named by the `timestamp` of its first row. In that order they are the table.

    Each start and each day begins a file. So does a row that finds the last one held, changed or removed by another
    program: Excel lets no one write to a file that it shows, and rows that waited for it would be lost in a crash.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._waiting: deque[Mapping[str, Any]] = deque(maxlen=_MOST_WAITING)
        self._path: Path | None = None
        self._size = 0  # of that file, as it was left
        self._day = datetime.date.min
        self._columns: list[str] = []

    def append(self, row: Mapping[str, Any]) -> None:
        """After an OSError, as from a full disk, the row is written with a later one."""
        self._waiting.append(row)
        self.flush()

    def flush(self) -> None:
        while self._waiting:
            row = self._waiting[0]
            with self._last_file(row["timestamp"]) or self._new_file(row) as file:
                cells = [row.get(name, "") for name in self._columns]
                self._write(file, _lines([cells] if self._size else [self._columns, cells]))
            self._waiting.popleft()

    def _last_file(self, stamp: datetime.datetime) -> io.FileIO | None:
        """If the table can go on in it."""
        with contextlib.suppress(FileNotFoundError, PermissionError):
            if self._path is not None and self._day == stamp.date() and self._path.stat().st_size == self._size:
                return self._path.open("ab", buffering=0)
        return None

    def _new_file(self, row: Mapping[str, Any]) -> io.FileIO:
        stamp = row["timestamp"]
        while (path := self._folder / f"samples-{stamp:%Y%m%dT%H%M%S}.{stamp.microsecond // 1000:03}Z.csv").exists():
            stamp += _MILLISECOND
        file = path.open("xb", buffering=0)
        self._path = path
        self._size = 0
        self._day = row["timestamp"].date()
        self._columns = list(row)
        return file

    def _write(self, file: io.FileIO, data: bytes) -> None:
        """All of it, or nothing."""
        try:
            written = 0
            while written < len(data):
                written += file.write(data[written:])
        except OSError:
            file.truncate(self._size)
            raise
        self._size += len(data)


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    for row in rows:
        cells = ["" if isinstance(cell, float) and math.isnan(cell) else as_text(cell) for cell in row]
        csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
