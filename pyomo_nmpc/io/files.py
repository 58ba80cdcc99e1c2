"""Places to write to."""

import contextlib
import io
import itertools
import logging
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.held_files import patiently
from pyomo_nmpc.io.part_files import clear_leftovers, in_use, part_for
from pyomo_nmpc.io.spreadsheet import csv_bytes

_RETRIES = 8
_DPI = 130
_HELD = "it is open in another program, or protected against writing"


class FileHeld(DataError):
    """A file cannot be replaced, though its folder can be written."""


def directory_for_results(directory: str | PathLike[str]) -> Path:
    """The directory, created if need be, and known to be writable."""
    folder = Path(directory)
    # Not one of tempfile's: on Windows that takes a refusal for a clash of names, and tries others.
    trial = part_for(folder / "trial")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.open("xb").close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise DataError(f"Results cannot be written to '{folder}': {reason}. Choose another directory.") from None
    _discard(trial)
    return folder


def write_results(results: Mapping[str, Any], folder: Path) -> list[Path]:
    """Tables as `NAME.csv`, and figures as `NAME.png`."""
    paths = []
    for name, result in results.items():
        if isinstance(result, pd.DataFrame):
            labelled = any(result.index.names) or not isinstance(result.index, pd.RangeIndex)
            paths.append(write_result(folder / f"{name}.csv", csv_bytes(result, index=labelled)))
        elif hasattr(result, "savefig"):
            result.savefig(picture := io.BytesIO(), format="png", dpi=_DPI)
            paths.append(write_result(folder / f"{name}.png", picture.getvalue()))
        else:
            raise DataError(f"The result '{name}' must be a figure or a DataFrame, not a {type(result).__name__}.")
    return paths


def write_result(path: Path, data: bytes) -> Path:
    """For a file that people open, as in Excel. If one holds it, the data go beside it. Returns where they went."""
    try:
        write_atomically(path, data)
    except FileHeld:
        others = (path.with_stem(f"{path.stem} ({number})") for number in itertools.count(2))
        other = next(other for other in others if not other.exists())
        write_atomically(other, data)
        logging.getLogger("pyomo_nmpc").warning("'%s' is still the old file: %s. See '%s'.", path, _HELD, other.name)
        return other
    return path


def write_atomically(path: str | PathLike[str], data: bytes) -> None:
    """After a crash or a power cut the file is the old one or the new one, never a part."""
    target = Path(path)
    clear_leftovers(directory_for_results(target.parent), target.name)
    if target.is_dir():  # Windows would only deny access
        raise DataError(f"'{target}' cannot be written: it is a directory.")
    try:
        # A part may be taken for a leftover in the instants before and after it is locked.
        for _ in range(_RETRIES):
            with contextlib.suppress(FileNotFoundError):
                return _write_through_part(target, data)
        return _write_through_part(target, data)
    except PermissionError:
        raise FileHeld(f"'{target}' cannot be written: {_HELD}.") from None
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
            patiently(lambda: part.replace(target))
    finally:
        _discard(part)


def _discard(part: Path) -> None:
    with contextlib.suppress(OSError):  # one that a scanner holds is cleared by a later save
        part.unlink()
