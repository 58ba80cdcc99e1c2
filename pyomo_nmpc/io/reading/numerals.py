"""Numbers as they are spelled around the world, and the words that historians write in their place."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.text import Source, is_formula, is_spreadsheet_error, plain

_NO_VALUE = re.compile(
    r"""[-?*#._]*|[+-]?(nan|inf|infinity|1\.\#(inf|ind|qnan)\d*)|n[/.]?a\.?|nat|null|none|nil|\\n|\#[a-z/0_]+[!?]?
    |(bad|uncertain|questionable|invalid|error|err|fail|fault|missing|unknown|undefined|stale|suspect)([a-z]*\b.*)
    |(i/?o|comm|scan|calc|sensor|device|unit|intf|arc|inp|out|set\ to)\ ?
        (time\ ?out|timed\ out|fail(ed|ure)?|error|off(-?line)?|down|shut|outrange|bad|overflow)
    |no\ ?(good\ )?(data|value|result|sample|lab\ data|events?)\b.*|not\ (connect(ed)?|available|a\ number)
    |shutdown|configure|pt\ created|time\ ?out|off-?line|out\ of\ (serv(ice)?|range)|(over|under)\ ?(range|flow)
    |tag\ not\ found|access\ denied|\[-\d+\]\ .*""",
    re.IGNORECASE | re.VERBOSE,
)
_GROUPS = {".": "[,' \u2019]", ",": "[.' \u2019]"}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in _GROUPS.items()
}
# Most cells are like this, and can only mean one thing.
_SIMPLE = re.compile(r"-?(\d+|(0|\d{4,})\.\d+|\d+\.(\d\d?|\d{4,}))", re.ASCII).fullmatch
_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}", re.ASCII).fullmatch
_CENSORED = re.compile(r"""['"]?([<>≤≥]=? ?([+-]?[.,]?\d.*|L?LO[DQ]|[MD]?DL|BG|NG))""", re.IGNORECASE)


def is_censored(cell: object) -> bool:
    """Whether it only says that the value is beyond a limit, as `<0.1` does."""
    return isinstance(cell, str) and _CENSORED.fullmatch(plain(cell)) is not None


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and (_NO_VALUE.fullmatch(plain(cell)) is not None or is_spreadsheet_error(cell))


def readings(cell: object) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(".,", float(cell)) if isinstance(cell, int | float) else {}
    if _SIMPLE(cell):
        return {".": float(cell)} if "." in cell else dict.fromkeys(".,", float(cell))
    text = plain(cell).removeprefix("'")
    text = {"true": "1", "false": "0"}.get(text.lower(), text)
    if match := re.fullmatch(r'="(.*)"', text):  # how exports keep a spreadsheet from reformatting
        text = match[1]
    if match := re.fullmatch(r"\(([\d.,' ]+)\)|([\d.,' ]+)-", text):  # accountants' negative numbers
        text = "-" + (match[1] or match[2])
    return {
        mark: float(re.sub(_GROUPS[mark], "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def uncalculated(formula: str) -> str:
    return f"the formula '{formula[:60]}' has not been calculated. Open the file in a spreadsheet, and save it again."


def _marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that these cells prove."""
    return {next(iter(found)) for cell in cells if len(found := readings(cell)) == 1}


class Numbers:
    """Reads columns. 1.234 is settled by the other cells of its column, then of the file, then by the delimiter."""

    def __init__(self, source: Source, format: TableFormat, delimiter: str, sample: Iterable[object]) -> None:
        self._source = source
        self._decimal = format.decimal
        self._delimiter = delimiter
        self._shown = _marks(sample)
        self._words = {plain(word).casefold() for word in format.missing if isinstance(word, str)}
        self._codes = [code for code in format.missing if not isinstance(code, str)]

    def means_missing(self, cell: object) -> bool:
        return is_missing(cell) or plain(str(cell)).casefold() in self._words

    def is_missing_code(self, code: float) -> bool:
        return code in self._codes

    def warn_of_errors(self, distinct: Iterable[Any], cells: Sequence[Any], lines: Sequence[int], name: str) -> None:
        """#N/A is how a spreadsheet says that there is no value. Its other errors show a fault."""
        errors = [cell for cell in distinct if is_spreadsheet_error(cell) and plain(cell).casefold() not in self._words]
        if errors := [cell for cell in errors if not re.fullmatch("#N/?[ADV]", plain(cell))]:
            count = sum(map(cells.count, errors))
            remark = f"'{errors[0]}' under '{name}' is a spreadsheet's error. {count} such cells count as missing."
            self._source.warn(lines[cells.index(errors[0])], remark)

    def column(self, cells: Sequence[Any], lines: Sequence[int], name: str) -> Floats:
        known: dict[Any, float] = {}
        doubtful = {}
        marks = set()
        pointed = self._decimal != ","
        lost = list[Any]()
        for cell in dict.fromkeys(cells):
            if pointed and type(cell) is str and _SIMPLE(cell):
                known[cell] = float(cell)
                if "." in cell:
                    marks.add(".")
                continue
            if type(cell) is str and _THREE_DECIMALS(cell) and not self._decimal:
                doubtful[cell] = {".": float(cell), ",": float(cell.replace(".", ""))}
                continue
            found = readings(cell)
            if self._decimal:
                found = {mark: value for mark, value in found.items() if mark == self._decimal}
            if len(found) == 1:
                marks.update(found)
            if len(set(found.values())) == 2:
                doubtful[cell] = found
            elif found:
                known[cell] = next(iter(found.values()))
            elif self.means_missing(cell):
                known[cell] = math.nan
                lost.append(cell)
            elif is_formula(cell):
                raise self._source.error(lines[cells.index(cell)], uncalculated(cell))
            elif is_censored(cell):
                raise self._source.error(
                    lines[cells.index(cell)],
                    f"'{cell[:60]}' under '{name}' is a limit, and no value. Write a number in its place; or set "
                    f'missing = ["{cell[:60]}"] to leave such readings out, which biases a fit away from the limit.',
                )
            else:
                mark = f" with the decimal mark '{self._decimal}'" if self._decimal else ""
                raise self._source.error(
                    lines[cells.index(cell)],
                    f"'{str(cell)[:60]}' under '{name}' is not a number{mark}. "
                    f'Correct it, or if it means that there is no value, set missing = ["{str(cell)[:60]}"].',
                )
        for cell, found in doubtful.items():
            if (settled := self._settle(str(cell), marks or self._shown)) is None:
                raise self._source.error(
                    lines[cells.index(cell)],
                    f"'{cell}' under '{name}' may be {found['.']:g} or {found[',']:g}. Set decimal = \".\" or \",\".",
                )
            known[cell] = found[settled]
        self.warn_of_errors(lost, cells, lines, name)
        known |= {cell: math.nan for cell in known if cell in self._words}
        values = np.fromiter(map(known.__getitem__, cells), float, len(cells))
        values[np.isin(values, self._codes) | np.isinf(values)] = np.nan
        return values

    def _settle(self, cell: str, marks: set[str]) -> str | None:
        if marks:
            return next(iter(marks)) if len(marks) == 1 else None
        usual = {",": ".", ";": ","}.get(self._delimiter)
        return usual if usual and usual in cell else None
