"""The line that takes a value from one unit to another, where a plant knows only one."""

import functools
import itertools
import logging
import math
import re
from collections import defaultdict
from typing import NamedTuple

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.unit_spelling import Factor, spelling
from pyomo_nmpc.io.unit_symbols import Symbol, several_meanings, symbol

_ATMOSPHERE = 101_325_000.0  # in pint's root units, g/(m s²)
_HIGHEST_POWER = 9
_BASES: dict[tuple[tuple[str, float], ...], str] = {
    (("gram", 1),): "mass",
    (("mole", 1),): "amount",
    (("meter", 3),): "volume",
}
# What the words of a variable's label add to its unit.
_DIFFERENCE = re.compile(r"\b(difference|differential|rise|drop|delta|superheat|subcooling|approach|d[tp])\b|[δ∆]")
_FRACTION_OF = {"mass": r"(mass|weight) frac", "amount": r"mol(e|ar)? frac", "volume": r"vol(ume)? frac"}
_log = logging.getLogger("pyomo_nmpc")

Powers = dict[str, float]


class _Unit(NamedTuple):
    size: float  # in pint's root units, as is `zero`
    zero: float
    roots: Powers
    bases: frozenset[str]  # what a ratio is of: kg/kg and wt% are both by mass
    reference: str  # "gauge", "absolute" or "difference", if it says so
    doubtful: Powers  # the symbols with no single meaning, which the size leaves out; they can only cancel
    doubts: dict[str, str]  # and why
    symbols: tuple[str, ...]


class Conversion(NamedTuple):
    """A value in the new unit is `scale` times that in the old one, plus `offset`."""

    scale: float
    offset: float


def _meaning(factor: Factor, divisors: str) -> tuple[str, float, Symbol | None]:
    """The symbol as it is written, its power, and what it means. Nm3 is one symbol, and no cube."""
    text, power, misplaced = factor
    if abs(power) == 3 and (why := several_meanings(f"{text}3", divisors)):
        return f"{text}3", power / 3, Symbol(1.0, {"any": 1}, doubt=why)
    if why := several_meanings(text, divisors):
        return text, power, Symbol(1.0, {"any": 1}, doubt=why)
    found = symbol(text)
    if found and misplaced:
        return f"*{text}", power, found._replace(doubt="may be above or below the line, unless it has brackets")
    return text, power, found


def _nonzero(powers: Powers) -> Powers:
    return {name: round(power, 9) for name, power in powers.items() if round(power, 9)}


@functools.cache
def _parsed(text: str) -> _Unit | None:
    written = spelling(text)
    if written is None or any(abs(factor.power) > _HIGHEST_POWER for factor in written.factors):
        return None
    divisors = "".join(f"/{factor.symbol}" for factor in written.factors if factor.power < 0)
    size = 1.0
    zero = _ATMOSPHERE if written.reference == "gauge" else 0.0
    roots = defaultdict[str, float](float)
    doubtful = defaultdict[str, float](float)
    doubts = {}
    sides: tuple[list[Powers], list[Powers]] = ([], [])  # the dimensions of the factors above and below the line
    for factor in written.factors:
        name, power, meaning = _meaning(factor, divisors if factor.power > 0 else "")
        if meaning is None:
            return None
        for root, exponent in meaning.roots.items():
            roots[root] += exponent * power
        sides[power < 0].append({root: exponent * abs(power) for root, exponent in meaning.roots.items()})
        if meaning.doubt:
            doubtful[name] += power
            doubts[name] = meaning.doubt
        else:
            size *= meaning.size**power
        if len(written.factors) == 1 and power == 1 and not written.reference:  # in °C/min, a degree is a difference
            zero = meaning.zero
    cancelled = [tuple(above.items()) for above, below in itertools.product(*sides) if above == below]
    bases = {_BASES.get(kind, str(kind)) for kind in cancelled if kind not in ((), (("second", 1),))}
    bases |= {written.basis} - {""}
    symbols = tuple(factor.symbol.lower() for factor in written.factors)
    return _Unit(size, zero, _nonzero(roots), frozenset(bases), written.reference, _nonzero(doubtful), doubts, symbols)


def is_unit(text: str) -> bool:
    """Whether plants use it as one, be it with several meanings."""
    unit = _parsed(text)
    return unit is not None and (not unit.doubts or "any" in unit.roots)


def has_one_meaning(text: str) -> bool:
    return (unit := _parsed(text)) is not None and not unit.doubts


def unit_in(label: str | None) -> str | None:
    """The unit that a variable's label ends with, as in "temperature, K" or "flow (m3/h)"; or that it is."""
    ending = re.fullmatch(r"(?:.*, (.+)|.* [(\[](.+)[)\]]|(\S+( \S+)?))", (label or "").strip(), re.DOTALL)
    text = ending and (ending[1] or ending[2] or ending[3])
    return text if text and _parsed(text) is not None else None


def conversion(old: str, new: str, label: str | None = None) -> Conversion:
    """A temperature is no difference, unless one of the units says so. `label` is that of the variable in `new`."""
    if old.strip() == new.strip():
        return Conversion(1.0, 0.0)
    first, second = _pair(old, new)
    words = (label or "").lower()
    named = frozenset(basis for basis, pattern in _FRACTION_OF.items() if re.search(pattern, words))
    line = _line(first, second._replace(bases=second.bases or named), old, new)
    if line.offset and _DIFFERENCE.search(words):
        raise DataError(
            f"'{label}' seems to be a difference, to which '{old}' would add {line.offset:g}. "
            f'If it is one, write its unit as "delta {old}"'
        )
    _check_what_is_left_open(first, second, old, new)
    return line


def _pair(old: str, new: str) -> tuple[_Unit, _Unit]:
    first = _parsed(old)
    second = _parsed(new)
    if first is None or second is None:
        raise DataError(f"the unit '{old if first is None else new}' is not known, or has no single meaning")
    return first, second


def _line(first: _Unit, second: _Unit, old: str, new: str) -> Conversion:
    for text, unit, other in ((old, first, second), (new, second, first)):
        for name, power in unit.doubtful.items():
            if other.doubtful.get(name) != power:
                raise DataError(f"the unit '{text}' has no single meaning, as {name.lstrip('*')} {unit.doubts[name]}")
    if first.roots != second.roots:
        raise DataError(f"'{old}' cannot be converted to '{new}'")
    if first.bases and second.bases and first.bases != second.bases:
        raise DataError(f"'{old}' cannot be converted to '{new}', as the two are fractions on different bases")
    references = {first.reference, second.reference} - {""}
    if "difference" in references and len(references) > 1:
        raise DataError(f"'{old}' cannot be converted to '{new}', as only one of them is a difference")
    offset = 0.0 if "difference" in references else (first.zero - second.zero) / second.size
    return Conversion(float(f"{first.size / second.size:.14g}"), float(f"{offset:.13g}"))


def _check_what_is_left_open(first: _Unit, second: _Unit, old: str, new: str) -> None:
    """The new unit may state a basis or a reference that the old one does not."""
    if second.bases and not first.bases:
        if not {"ppm", "ppb"}.isdisjoint(first.symbols):
            raise DataError(f"the unit '{old}' has no single meaning, as it may be by mass or by volume: ppmw or ppmv")
        if not first.roots:
            _log.warning("'%s' does not say what it is a fraction of, and is taken on the basis of '%s'.", old, new)
    if second.reference in ("gauge", "absolute") and not first.reference:
        if first.symbols == ("psi",):
            raise DataError(f"the unit '{old}' has no single meaning, as it may be psig or psia")
        if second.reference == "gauge":
            _log.warning("'%s' does not say whether it is a gauge pressure, and is taken to be absolute.", old)


def differ(old: str | None, new: str | None) -> bool:
    """Whether both may be units of one quantity, and are not known to be the same."""
    if not (old and new) or old.strip() == new.strip():
        return False
    first = _parsed(old)
    second = _parsed(new)
    if first is None or second is None or not (first.roots == second.roots or "any" in first.roots | second.roots):
        return False
    try:
        scale, offset = _line(first, second, old, new)
    except DataError:
        return True
    return not math.isclose(scale, 1) or offset != 0


def is_convertible(old: str, new: str) -> bool:
    try:
        _line(*_pair(old, new), old, new)
    except DataError:
        return False
    return True


def contradicts(given: str | None, stated: str | None) -> bool:
    """Whether the user's unit cannot be what a file means. `t/h` may explain its `mt/h`, and `barg` its `bar`."""
    if not (given and stated and differ(given, stated) and has_one_meaning(given) and has_one_meaning(stated)):
        return False
    first, second = _pair(given, stated)
    explains = first.reference and not second.reference and math.isclose(first.size, second.size)
    return not explains
