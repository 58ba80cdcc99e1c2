"""The checkpoint format: a ZIP file of one JSON document and NumPy arrays. Reading it runs no code.

`content.json` holds {"format": "pyomo-nmpc", "version": 3, "kind": ..., "content": ...}. In the content,
{"@array": n} stands for the member `n.npy`, and {"@float": "inf"} for a number that JSON lacks.
"""

import io
import json
import math
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.files import write_atomically
from pyomo_nmpc.io.held_files import patiently

FORMAT = "pyomo-nmpc"  # marks a file as a checkpoint
VERSION = 3  # of the content; each earlier one has a migration
_DOCUMENT = "content.json"


def write_archive(path: str | PathLike[str], kind: str, content: object) -> None:
    """`content` is made of dicts with text keys, lists, tuples, arrays, numbers, text and None."""
    arrays: list[np.ndarray] = []

    def plain(item: object) -> object:
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return {"@array": len(arrays) - 1}
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [plain(value) for value in item]
        item = item.item() if isinstance(item, np.generic) else item
        return {"@float": repr(item)} if isinstance(item, float) and not math.isfinite(item) else item

    document = json.dumps({"format": FORMAT, "version": VERSION, "kind": kind, "content": plain(content)})
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, document)
        for number, array in enumerate(arrays):
            np.save(member := io.BytesIO(), array, allow_pickle=False)
            archive.writestr(f"{number}.npy", member.getvalue())
    write_atomically(path, data.getvalue())


def read_archive(path: str | PathLike[str]) -> tuple[str, int, Any]:
    """The kind, the version and the content; tuples come back as lists."""
    try:
        data = patiently(Path(path).read_bytes)
    except OSError as error:
        raise DataError(f"'{path}' cannot be read: {error.strerror}.") from None
    foreign = DataError(f"'{path}' is not a checkpoint of pyomo-nmpc. Give a file that save() has written.")
    if not b"PK\x03\x04".startswith(data[:4]):
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:

            def revived(item: dict[str, Any]) -> Any:
                if item.keys() == {"@array"}:
                    return _array(_member(archive, f"{item['@array']}.npy"))
                return float(item["@float"]) if item.keys() == {"@float"} else item

            document = (
                json.loads(_member(archive, _DOCUMENT), object_hook=revived)
                if _DOCUMENT in archive.namelist()
                else None
            )
    except Exception as error:  # the parsers of ZIP, JSON and NumPy's format raise errors of many kinds
        raise DataError(f"'{path}' is cut short or damaged. Use an earlier copy of it.") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"'{path}' has the format version {document.get('version')}, but this release reads up to {VERSION}. "
            "Upgrade pyomo-nmpc."
        )
    if not isinstance(document.get("kind"), str) or "content" not in document:
        raise foreign
    return document["kind"], document["version"], document["content"]


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Its checksum is checked. Deflate expands at most 1032 times, whatever size is claimed; other methods do more."""
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by an unknown method")
    return archive.read(name)


def _array(data: bytes) -> np.ndarray:
    """NumPy would allocate what the header claims before it looks at the data."""
    file = io.BytesIO(data)
    short = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0)(file)
    if not dtype.itemsize or math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError(f"an array of the shape {shape} has {len(data) - file.tell()} bytes")
    return np.load(io.BytesIO(data), allow_pickle=False)
