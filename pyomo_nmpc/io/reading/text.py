"""The one place where a user's file becomes text, and where its lines get their names in messages."""

import codecs
import copy
import datetime
import logging
import re
import unicodedata
from collections.abc import Collection
from os import PathLike
from pathlib import Path

from pyomo_nmpc.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp437", "cp866", "mac_roman"),
    *("cp932", "gbk", "cp949", "cp950"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\Wa-z][^\sa-z]*[!?]|#N/?[ADV]|#BRAK|#SAKNAS|#{3,}|Err:\d{3}|#GETTING_DATA")
_log = logging.getLogger("pyomo_nmpc")


def plain(text: str) -> str:
    """Without what a reader cannot see: hidden marks, and the kinds of spaces, dashes and digits."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE)).translate(_DASHES)
    return text.strip()


def folded(text: str) -> str:
    """What stays of a name when letter case, spaces and underscores do not count."""
    return re.sub(r"[\s_]+", "", plain(text)).casefold()


def is_spreadsheet_error(cell: object) -> bool:
    """In any language; ##### is a number that was too wide for its column."""
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(plain(cell)) is not None


def is_formula(cell: object) -> bool:
    return isinstance(cell, str) and re.match(r'\s*=[^"=]', cell) is not None


def is_comment(cell: object) -> bool:
    """Whether a row that starts with this cell is one."""
    return isinstance(cell, str) and cell.startswith("#") and not is_spreadsheet_error(cell)


class Source:
    """A file that is being read."""

    def __init__(self, path: str | PathLike[str], most_bytes: int) -> None:
        self.path = Path(path)
        self.unit = "line"
        self._most = most_bytes
        self.epoch = datetime.datetime(1899, 12, 30)  # of a spreadsheet's dates
        self._sheet = ""
        self._held: list[str] | None = None

    def deferring(self, sheet: str) -> Source:
        """For one of its tables, whose warnings wait for `release`."""
        other = copy.copy(self)
        vars(other).update(_sheet=sheet, _held=[])
        return other

    def release(self) -> None:
        for remark in self._held or ():
            _log.warning("%s", remark)
        self._held = None

    def _at(self, line: int | None) -> str:
        sheet = f", sheet '{self._sheet}'" if self._sheet else ""
        return f"'{self.path}'{sheet}" + (f", {self.unit} {line}" if line else "")

    def error(self, line: int | None, cause: str) -> DataError:
        return DataError(f"{self._at(line)}: {cause}")

    def warn(self, line: int | None, remark: str) -> None:
        if self._held is None:
            _log.warning("%s: %s", self._at(line), remark)
        else:
            self._held.append(f"{self._at(line)}: {remark}")

    def content(self) -> bytes:
        try:
            size = self.path.stat().st_size
            if size <= self._most:
                with self.path.open("rb") as file:
                    data = file.read(size + 1 if self.path.is_file() else self._most + 1)  # a pipe states no size
                size = len(data)
        except FileNotFoundError:
            raise DataError(f"The file '{self.path}' does not exist.") from None
        except OSError as error:
            raise DataError(f"The file '{self.path}' cannot be read: {error.strerror}.") from None
        if size > self._most:
            raise self.error(None, f"it is larger than the limit of {self._most / 1e6:g} MB. Split it, or export less.")
        return data

    def decode(self, data: bytes, encoding: str | None = None, expected: Collection[str] = ()) -> str:
        """Text with plain line ends. Of the legacy code pages, that is taken in which the `expected` names appear."""
        head = data[:4096]
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
        if encoding is None and head.count(0) > len(head) / 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
            if encoding is not None:
                raise self.error(line, f"this is not text in {encoding}. Save the file as UTF-8.") from None
            text = self._legacy(data, line, expected)
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
        text = text.rstrip("\x00\x1a")
        if "\x00" in text:
            line = text.count("\n", 0, text.index("\x00")) + 1
            raise self.error(line, "this is not text, or the file is damaged. Export it again.")
        return text

    def _legacy(self, data: bytes, line: int, expected: Collection[str]) -> str:
        names = [folded(name) for name in expected if not name.isascii()]
        head = data[:200_000]

        def found(page: str) -> int:
            text = folded(head.decode(page, "replace"))
            return sum(name in text for name in names)

        mostly = data.decode("utf-8", "replace")
        if 2 * mostly.count("\ufffd") < len(mostly) - len(mostly.encode("ascii", "ignore")) and found("utf-8") == len(
            names
        ):
            self.warn(line, "a byte here is not UTF-8, as the rest is, and is read as Windows-1252.")
            strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
            return data.decode("utf-8", "surrogateescape").translate(strays)
        page = max(_CODE_PAGES, key=found)
        if not expected and b"\x00" not in head:  # else only the expected names and ASCII digits matter
            self.warn(line, "this is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as UTF-8.")
        return data.decode(page, "replace")
