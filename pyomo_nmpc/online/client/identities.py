"""What the tags stood for when they were first seen.

A namespace's index holds only for one session (OPC UA, Part 3, 5.2.2), and a controller that is programmed anew may
give a node's number to another variable.
"""

import json
import logging
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.files import write_atomically
from pyomo_nmpc.io.held_files import patiently, waiting_at_most

_VERSION = 1
_FOR_THE_FILE = 0.5  # seconds, if another program holds it; a sample is waiting


class Identities:
    """With a `path` they outlast the process. `revision` stands for the tags of the map."""

    def __init__(self, url: str, revision: str, path: Path | None) -> None:
        self._about = {"version": _VERSION, "url": url, "revision": revision}
        self._path = path
        self.server: str | None = None  # its application URI
        self.names: dict[str, str] = {}  # by a node's id, written with its namespace's URI
        self._spaces: list[str] = []
        self._edited = False
        self.remedy = "" if path is None else f" If the change is meant, check the tag map and delete '{path}'."
        if path is not None and path.exists():
            try:
                saved = json.loads(patiently(path.read_bytes))
                if saved["version"] != _VERSION:
                    raise ValueError
                if saved["url"] == url:
                    self.server = saved["server"]
                    self.names = dict(saved["names"])
                    self._spaces = [*saved["spaces"]]
                    self._edited = saved["revision"] != revision
            except OSError, ValueError, KeyError, TypeError:
                raise DataError(
                    f"'{path}' is damaged, or of another version. Check the tag map against the server, and delete it."
                ) from None

    def meanings(self, spaces: Sequence[str], used: Collection[int]) -> list[str]:
        """The URIs that the tag map's indices stand for, on a server that now has these `spaces`."""
        if not self._edited:
            return [*self._spaces, *spaces[len(self._spaces) :]]
        for index in used:
            if index < min(len(spaces), len(self._spaces)) and spaces[index] != self._spaces[index]:
                raise DataError(
                    f"ns={index} was '{self._spaces[index]}' and is now '{spaces[index]}'. The tag map has changed "
                    f"too, so it may mean either. Write nsu=URI in the place of ns={index}.{self.remedy}"
                )
        return list(spaces)

    def learn(self, server: str | None, spaces: Sequence[str], names: Mapping[str, str]) -> None:
        """From a session in which all tags were found."""
        self.server = server
        self._spaces = list(spaces)
        self._edited = False
        self.names |= names
        if self._path is not None:
            learned = {"server": server, "spaces": self._spaces, "names": self.names}
            try:
                with waiting_at_most(_FOR_THE_FILE):
                    write_atomically(self._path, json.dumps(self._about | learned, indent=1).encode())
            except DataError as error:
                logging.getLogger("pyomo_nmpc").error("%s Control goes on.", error)
