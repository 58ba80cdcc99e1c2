"""Which row names the columns, and what each column is."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Collection, Sequence

from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.reading.column_units import find_unit, split_unit
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.rows import Row, is_value
from pyomo_nmpc.io.reading.text import Source, folded
from pyomo_nmpc.io.reading.zones import split_zone
from pyomo_nmpc.io.time_units import UNIT_NAMES

_TIME_WORD = (
    r"(local|utc|sample|source|event|elapsed|rel(ative)?)?(date|time|date([/&-]|and)?time|timestamp|zeit"
    r"|uhrzeit|zeitstempel|datum|datum/?(uhr)?zeit|temps|heure|horodatage|fecha|hora|tiempo|tijd|timestring)"
)
_TIME = re.compile(rf"({_TIME_WORD}|ts|xvalue|elapsed)(utc|local|s)?")
_PLAIN_SIGNS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]", "\u200b")  # full-width brackets; a zero-width space
_TEMPERATURE = re.compile(r"[°º℃℉]|deg|^[CFK]$")
RUN_WORD = (
    "run|batch|experiment|exp|subject|trial|test|vessel|reactor|fermenter|bioreactor|replicate|rep|lot|flask|well"
    "|patient|animal|device|logger|sensor|station|charge|versuch|lauf|essai"
)
_ENDS_IN_TIME_UNIT = re.compile(rf"(.*?)([-\s_/.,:]*)((?:in|en)[\s_]*)?({UNIT_NAMES})\.?", re.IGNORECASE)
_ROLES = {
    "tag": (
        "tag",
        "tagname",
        "varname",
        "name",
        "point",
        "pointname",
        "item",
        "itemid",
        "variable",
        "signal",
        "nodeid",
    ),
    "value": ("value", "varvalue", "val", "wert", "valeur", "valor"),
    "quality": ("opcquality", "quality", "status", "statuscode", "validity", "qualitycode"),
}
_OWN_QUALITY = re.compile(rf"(.*?)[.:/\-(]*({'|'.join(_ROLES['quality'])})\)?")


def label(cell: object) -> str:
    """A name as it is shown. The apostrophe is what keeps a spreadsheet from taking it for a formula."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).translate(_PLAIN_SIGNS).split())
    return text[1:] if re.match("'[-=+@]", text) else text


def is_unnamed(name: str) -> bool:
    """pandas writes no name above its index, and `Unnamed: 0` once it has read that again."""
    return name in ("", "Unnamed: 0")


def split_time_unit(name: str) -> tuple[str, str]:
    """Also as in `Time/min`, `TimeMin`, `t_ms`, `Zeit in h` and `Minutes`; but `Times` has none."""
    bare, unit = split_unit(name)
    if unit or not (parts := _ENDS_IN_TIME_UNIT.fullmatch(name)):
        return bare, unit
    stem, gap, word, unit = parts.group(1, 2, 3, 4)
    set_off = gap or (stem[-1:].islower() and (word or unit)[0].isupper())
    if set_off or (not stem and len(unit) > 2) or (unit.lower() != "s" and _TIME.fullmatch(folded(stem))):
        return stem, unit
    return bare, ""


@functools.lru_cache(10_000)
def is_time_name(name: str, *, loosely: bool = True) -> bool:
    """`t_h` and `Hours` may also be something else."""
    name = split_zone(name)[0]
    bare, unit = split_time_unit(name)
    if _TEMPERATURE.search(unit):
        return False
    if split_unit(name)[0] == "t" or _TIME.fullmatch(folded(bare)):
        return True
    return loosely and (
        bare == "t" or (not bare and unit.lower() in ("milliseconds", "seconds", "minutes", "hours", "days"))
    )


class Names:
    """Finds those that spell a tag most closely: `T` is not `t` where there are both."""

    def __init__(self, names: Sequence[str]) -> None:
        self.all = names
        self._places = [dict[str, list[int]]() for _ in range(4)]
        for i, name in enumerate(names):
            bare = split_unit(name)[0].removesuffix(" ValueY")  # as WinCC's trends have it
            for places, spelling in zip(self._places, (name, bare, folded(name), folded(bare)), strict=True):
                places.setdefault(spelling, []).append(i)

    def matches(self, tag: str) -> list[int]:
        spellings = (label(tag), label(tag), folded(label(tag)), folded(label(tag)))
        for places, spelling in zip(self._places, spellings, strict=True):
            if spelling in places:
                return places[spelling]
        return self._without_units.get(spellings[-1], [])

    @functools.cached_property
    def _without_units(self) -> dict[str, list[int]]:
        """`Temp` for `Temp, °F (S/N: 1234)`."""
        places: dict[str, list[int]] = {}
        for i, name in enumerate(self.all):
            places.setdefault(folded(find_unit(name)[0]), []).append(i)
        return places


def no_such_tag(tag: str, names: Sequence[str]) -> str:
    near = difflib.get_close_matches(tag, names, n=1)
    hint = f"Did you mean '{near[0]}'? " if near else ""
    return f"there is no '{tag}'. {hint}It has {listing(filter(None, names), 20)}."


def find_header(source: Source, head: list[Row], tags: Collection[str], format: TableFormat) -> int:
    """Titles stand above it and units below. It has the columns that `format` names, the most tags, or a time."""
    wanted = {folded(tag) for tag in tags}
    least = 1 if format.sample_time else 2
    named = {folded(name) for name in (format.time, format.tag, format.value, format.quality) if name}

    def merit(i: int) -> tuple[bool, bool, int, int, bool, int]:
        cells = [cell for cell in head[i][1] if label(cell)]
        names = [label(cell) for cell in cells]
        spellings = {folded(spelling) for name in names for spelling in (name, split_unit(name)[0])}
        found = spellings & wanted
        timed = len(names) > 1 and any(map(is_time_name, names))
        words = (timed and bool(found)) or not any(is_value(c) and folded(str(c)) not in wanted for c in cells)
        return words, len(head[i][1]) >= least, len(spellings & named), len(found), timed, len(names)

    if not head:
        raise source.error(None, "the file is empty.")
    valued = [i for i, (_, cells) in enumerate(head) if sum(map(is_value, cells)) >= least]
    best = max(range(valued[-1] + 1 if valued else len(head)), key=merit)
    if not merit(best)[0]:
        remedy = 'Add a header, or give it as in names = ["time", "TI-101", "FI-102"].'
        raise source.error(head[0][0], f"no row names the columns. {remedy}")
    if len(head[best][1]) < least:
        cause = "the header has one column, but a time and a value are needed. Check the delimiter of every line"
        cause += ", or set sample_time."
        raise source.error(head[best][0], cause)
    return best


class Header:
    def __init__(self, source: Source, row: Row, keep: int) -> None:
        """Empty names at the end are dropped, but for the first `keep`."""
        self._source = source
        self.line = row[0]
        self.names = [label(cell) for cell in row[1]]
        self.names[0] = self.names[0].removeprefix("#").strip()
        while not self.names[-1] and len(self.names) > max(keep, 1):
            self.names.pop()
        self.cells = [label(cell) for cell in row[1][: len(self.names)]]  # as they are, to know it if it comes again

    def role(self, role: str, given: str | None) -> int | None:
        """In a table with one row per value, the column of the "tag", the "value" or the "quality"."""
        if given is not None:
            return self.find(given, Names(self.names))
        spelled = [folded(split_unit(name)[0]) for name in self.names]
        return next((spelled.index(word) for word in _ROLES[role] if word in spelled), None)

    def qualities(self) -> dict[int, int]:
        """For each column that has one: such as `TI-101.Quality`, or `Quality` right after the value."""
        spelled = [folded(name) for name in self.names]
        owners = dict[str, int]()
        found = {}
        for i, name in enumerate(spelled):
            if (parts := _OWN_QUALITY.fullmatch(name)) and parts[1]:
                owners.setdefault(parts[1], i)
        for i, name in enumerate(self.names):
            stem = folded(split_unit(name)[0]).removesuffix("value").rstrip(".:/-")
            following = spelled[i + 1] if i + 1 < len(spelled) else ""
            if following in ("quality", "opcquality", "statuscode") or (not stem and following in _ROLES["quality"]):
                found[i] = i + 1
            elif stem in owners:
                found[i] = owners[stem]
        return found

    def find(self, tag: str, among: Names) -> int:
        """The place of a tag."""
        found = among.matches(tag)
        names = among.all
        if len(found) > 1:
            spellings = listing(f"'{names[i]}'" for i in found)
            remedy = "Rename the others; or if they are runs, each after its times, use read_experiments(path)."
            raise self._source.error(self.line, f"'{tag}' is there {len(found)} times: {spellings}. {remedy}")
        if not found:
            raise self._source.error(self.line, no_such_tag(tag, names))
        return found[0]
