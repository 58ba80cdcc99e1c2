"""The files of compiled kernels: where they are, how they are kept whole, and when they are removed.

There is a folder for each key, and in it a file for each kernel and signature. With no index to keep in step,
processes need no lock.
"""

import hashlib
import os
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

import numba
import platformdirs

_DAY = 86400
_UNUSED_FOLDER_LIFE = 30 * _DAY
_PARTIAL_FILE_LIFE = _DAY
# The user may name a directory that holds other things, so only folders of exactly this form are removed.
_FOLDER_PATTERN = "kernels-" + 32 * "[0-9a-f]"
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def cache_directory() -> Path | None:
    """None for a user who has no home and has named no other place."""
    try:
        if chosen := os.environ.get("PYOMO_NMPC_CACHE"):
            return Path(chosen).expanduser().absolute()
        if numba.config.CACHE_DIR:
            return Path(numba.config.CACHE_DIR, "pyomo-nmpc").absolute()
        usual = Path(platformdirs.user_cache_dir("pyomo-nmpc", appauthor=False))
    except OSError, RuntimeError:
        return None
    return usual if usual.is_absolute() else None  # else it starts with a "~" that stands for nothing


class CacheFile:
    """A checksum, and the data."""

    def __init__(self, directory: Path, key: str, name: str) -> None:
        self._directory = directory
        self._path = directory / f"kernels-{key}" / f"{name}.bin"
        self._identity = f"{key}/{name}".encode()

    def read(self) -> bytes | None:
        """None unless the file is what `write` wrote under this key and name."""
        try:
            content = self._path.read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(self._path.parent)  # marks the folder as in use
        checksum = content[:_CHECKSUM_SIZE]
        data = content[_CHECKSUM_SIZE:]
        return data if checksum == self._checksum(data) else None

    def write(self, data: bytes) -> None:
        """Writes the whole file or, if the disk refuses, nothing."""
        self._remove_leftovers()  # first, as that may make room
        partial = self._path.with_name(f"{uuid.uuid4().hex}.part")
        with suppress(OSError):
            try:
                partial.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(self._checksum(data) + data)
                partial.replace(self._path)
            finally:
                partial.unlink(missing_ok=True)

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self._identity + data).digest()

    def _remove_leftovers(self) -> None:
        """Folders go by their last use, not by their number, so that versions in use do not evict each other."""
        with suppress(OSError):
            for folder in self._directory.glob(_FOLDER_PATTERN):
                if folder != self._path.parent and _is_older(folder, _UNUSED_FOLDER_LIFE):
                    shutil.rmtree(folder, ignore_errors=True)
            for partial in self._path.parent.glob("*.part"):
                if _is_older(partial, _PARTIAL_FILE_LIFE):
                    partial.unlink()


def _is_older(path: Path, seconds: float) -> bool:
    return time.time() - path.stat().st_mtime > seconds
