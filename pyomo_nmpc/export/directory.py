"""Writes an export into a directory that may hold files of the user's own."""

import hashlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.files import directory_for_results, write_atomically
from pyomo_nmpc.io.held_files import patiently

_COMMENTS = {".f90": "! {}", ".txt": "# {}"}


def _marked(name: str, text: str) -> str:
    """With a first line by which a later export knows that the file is its own, and unchanged."""
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    mark = f"Written by pyomo-nmpc, which replaces this file only while it is unchanged. {digest}"
    return f"{_COMMENTS.get(Path(name).suffix, '/* {} */').format(mark)}\n{text}"


def _is_free(path: Path) -> bool:
    try:
        text = patiently(lambda: path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        return not path.parent.is_file()  # as Windows reports that
    except OSError, UnicodeError:
        return False
    return text == _marked(path.name, text.partition("\n")[2])


def write_files(directory: str | PathLike[str], texts: Mapping[str, str]) -> list[Path]:
    """All of them, or none if one would replace what a user has written."""
    folder = directory_for_results(directory)
    if taken := [name for name in texts if not _is_free(folder / name)]:
        raise DataError(
            f"The export would replace {listing(taken)} in '{folder}', which it has not written, cannot read, or "
            "finds changed. Move that away, or choose another directory. Nothing has been written."
        )
    try:
        for name, text in texts.items():
            write_atomically(folder / name, _marked(name, text).encode())
    except DataError as error:
        raise DataError(f"{error} The files in '{folder}' may now be of two exports, so export again.") from None
    return [folder / name for name in texts]
