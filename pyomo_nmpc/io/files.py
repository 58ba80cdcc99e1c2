"""Places to write to."""

import contextlib
import os
import tempfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.part_files import clear_leftovers, in_use, part_for
from pyomo_nmpc.io.spreadsheet import csv_bytes

_RETRIES = 8


def directory_for_results(directory: str | PathLike[str]) -> Path:
    """The directory, created if need be, and known to be writable."""
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise DataError(f"Results cannot be written to '{folder}': {reason}. Choose another directory.") from None
    return folder


def write_results(results: Mapping[str, Any], folder: Path) -> list[Path]:
    """Tables as `NAME.csv`, and figures as `NAME.png`."""
    paths = []
    for name, result in results.items():
        if isinstance(result, pd.DataFrame):
            paths.append(folder / f"{name}.csv")
            labelled = any(result.index.names) or not isinstance(result.index, pd.RangeIndex)
            write_atomically(paths[-1], csv_bytes(result, index=labelled))
        elif hasattr(result, "savefig"):
            paths.append(folder / f"{name}.png")
            result.savefig(paths[-1], dpi=130)
        else:
            raise DataError(f"The result '{name}' must be a figure or a DataFrame, not a {type(result).__name__}.")
    return paths


def write_atomically(path: str | PathLike[str], data: bytes) -> None:
    """After a crash or a power cut the file is the old one or the new one, never a part."""
    target = Path(path)
    clear_leftovers(directory_for_results(target.parent), target.name)
    try:
        # A part may be taken for a leftover in the instants before and after it is locked.
        for _ in range(_RETRIES):
            with contextlib.suppress(FileNotFoundError):
                return _write_through_part(target, data)
        return _write_through_part(target, data)
    except OSError as error:
        raise DataError(f"'{target}' cannot be written: {error.strerror}.") from None


def _write_through_part(target: Path, data: bytes) -> None:
    part = part_for(target)
    try:
        with part.open("wb") as file, in_use(part):
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            file.close()  # Windows renames no open file
            part.replace(target)
    finally:
        part.unlink(missing_ok=True)
