"""The files that IPOPT's options name, on Windows.

IPOPT gets a name in UTF-8, and Windows reads it in its code page. So only names in ASCII arrive as they are.
"""

import contextlib
import ctypes
import os
import shutil
import sys
import tempfile
import time
import uuid
import weakref
from pathlib import Path
from typing import Any

from pyomo_nmpc.errors import DataError

_LOG = "output_file"
_LIBRARIES = ("hsllib", "pardisolib")
_PREFIX = "pyomo-nmpc-ipopt-"
_OLD = 600.0  # seconds without a write, after which a stand-in that is not open is a leftover
_LONGEST_PATH = 32767  # on Windows


class FileNames:
    """Of one solver. A log whose name would not arrive goes to a stand-in, and is copied from there."""

    def __init__(self) -> None:
        self._stand_ins: dict[Path, Path] = {}

    def translated(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options as IPOPT must get them."""
        if sys.platform != "win32":
            return options
        options = dict(options)
        for name in (_LOG, *_LIBRARIES):
            if not (given := str(options.get(name, ""))).isascii():
                path = Path(given).absolute()
                options[name] = str(self._stand_in(path)) if name == _LOG else _loaded(path)
        return options

    def copy_logs(self) -> None:
        """After each solve. A log that another program holds gets it all after a later one."""
        for log, stand_in in self._stand_ins.items():
            with contextlib.suppress(OSError):
                shutil.copyfile(stand_in, log)

    def _stand_in(self, log: Path) -> Path:
        if log not in self._stand_ins:
            try:
                log.open("ab").close()
                stand_in = _new_file_in_ascii()
                weakref.finalize(self, _remove, stand_in)
                shutil.copyfile(log, stand_in)  # for the option file_append
            except OSError as error:
                raise DataError(f"IPOPT's log cannot be written to '{log}': {error.strerror}.") from None
            self._stand_ins[log] = stand_in
        return self._stand_ins[log]


def _loaded(library: Path) -> str:
    """Windows finds a library that is loaded already by its bare name."""
    try:
        ctypes.CDLL(str(library), winmode=0x8)  # LOAD_WITH_ALTERED_SEARCH_PATH: it may need its neighbours
    except OSError:
        return str(library)  # IPOPT says that it is missing, if it needs it
    return library.name


def _new_file_in_ascii() -> Path:
    """The user's temporary folder has the user's name in it, and not every disk keeps short names."""
    temporary = tempfile.gettempdir()
    for folder in (temporary, _short_name(temporary), os.environ.get("PUBLIC"), os.environ.get("PROGRAMDATA")):
        if folder and folder.isascii():
            with contextlib.suppress(OSError):
                path = Path(folder, f"{_PREFIX}{uuid.uuid4().hex}.log")
                path.touch()
                _clear_leftovers(path.parent)
                return path
    raise DataError("IPOPT needs a folder with a name in ASCII for its log. Set the variable TMP to one.")


def _short_name(folder: str) -> str:
    name = ctypes.create_unicode_buffer(_LONGEST_PATH)
    if sys.platform == "win32":
        ctypes.windll.kernel32.GetShortPathNameW(folder, name, len(name))
    return name.value


def _clear_leftovers(folder: Path) -> None:
    for path in folder.glob(f"{_PREFIX}*.log"):
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _OLD:
                path.unlink()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # IPOPT may still have it open
        path.unlink()
