"""The unit of a column, wherever in its header a logger has put it."""

import re
from collections.abc import Iterator, Sequence

from pyomo_nmpc.io.units import is_unit

_AT_THE_END = re.compile(r"(.+?)(?:\s*\((.*)\)|\s+\[(.*)\]|\[([^\d,]*)\])", re.DOTALL)
_BRACKETS = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\}")
_SEPARATOR = re.compile(r", ?| in | ?/ ?|[ _]")
_REMARK = re.compile(r"(?: [(\[].*| #.*)$")  # such as a serial number
_GAUGE = re.compile(r"(?i:\b(m?bar|psi|[km]?pa) ?\((g|a|abs)\))$")
_MARK_OF_A_UNIT = re.compile(r"[°º℃%/]|^deg|^(m?bar|psi|[hkM]Pa)[ga]?$")
_DIVISOR = re.compile(r"s|sec|min|hr?|d|day|m?[lL]|k?g|t|mol|\w+[23²³]")
_LETTERS = "%KVWmglsh"  # any other letter is rather a name, as in "Pump, A"


def split_unit(name: str) -> tuple[str, str]:
    """`T (°C)` and `T [°C]` have a unit; `x[14]` has none."""
    parts = _AT_THE_END.fullmatch(name)
    return (parts[1], parts[2] or parts[3] or parts[4] or "") if parts else (name, "")


def _guesses(name: str) -> Iterator[tuple[str, str]]:
    """The name and the unit, for each place where a unit may stand."""
    if gauge := _GAUGE.search(name):
        yield name[: gauge.start()], gauge[0]
    for brackets in reversed(list(_BRACKETS.finditer(name))):
        yield name[: brackets.start()], "".join(brackets.groups("")).strip()
    for text in dict.fromkeys((name, _REMARK.sub("", name))):
        for separator in _SEPARATOR.finditer(text):
            stem = text[: separator.start()]
            unit = text[separator.end() :]
            is_divisor = _DIVISOR.fullmatch(unit) or ", " in stem
            is_rate = separator[0] == "/" and is_divisor and len(stem) > 2  # as cells/ml, but not V/ml
            is_word = separator[0] in " _" and not _MARK_OF_A_UNIT.search(unit)
            is_name = len(unit) == 1 and unit not in _LETTERS and not (unit in "CF" and "temp" in stem.lower())
            if stem and not (is_rate or is_word or is_name):
                yield stem, unit


def find_unit(name: str) -> tuple[str, str]:
    """Also as in `Temp, °F (S/N: 1234)`, `T [C](Hourly)`, `p/bar` and `Flow in kg/h`."""
    bare, last = split_unit(name)
    guesses = [(stem.strip(" ,"), unit) for stem, unit in _guesses(name) if not unit.isdigit()]
    if all(unit == last for _, unit in guesses):  # the usual case, in which pint need not be loaded
        return bare, "" if ": " in last else last
    return next((guess for guess in guesses if is_unit(guess[1])), (bare, "" if ": " in last else last))


def unit_among(name: str, cells: Sequence[str]) -> str:
    """That of a column's name, or of the `cells` below it, which may also hold a description or a serial number."""
    texts = [text for text in (find_unit(name)[1], *map(unbracketed, cells)) if text]
    if len(texts) > 1:
        texts = [text for text in texts if not text.isdigit() and is_unit(text)] or texts
    return next(iter(texts), "")


def unbracketed(text: str) -> str:
    brackets = _BRACKETS.fullmatch(text)
    return "".join(brackets.groups("")).strip() if brackets else text
