"""What one symbol of a unit means in a plant.

pint supplies the sizes, but not the meanings: it puts any prefix before any of a thousand units, so that `mt` is a
millitonne and `nm3` a cubic nanometre. Here a short symbol counts only if it is listed, with its usual prefixes.
"""

import functools
import re
from typing import Any, NamedTuple

lazy import pint

_ANY_SIZE = "pico nano micro milli centi deci deca hecto kilo mega giga tera peta"
# Without "mega" where capitals may stand for "milli", as in MA, MS/CM and Mbar.
_PREFIXED = {
    "J W Wh N Pa Hz eV cal Da Bq Gy Sv kat VA Ω": _ANY_SIZE,
    "m l mol M": "femto pico nano micro milli centi deci deca hecto kilo",
    "g": f"femto {_ANY_SIZE}",
    "A V S F C Ah Wb U s bar torr rad mho Ci rem lx lm cd gf": "pico nano micro milli centi deci kilo",
    "H T G K P St D AU RIU ε darcy mH2O mHg": "nano micro milli centi deci kilo",
    "lb lbf psi Btu": "kilo",
    "t": "kilo giga",
    "toe bit B Bd": "kilo mega giga tera",
}
_PLAIN = "min h hr d day a yr sec in ft yd mi nmi cc ha are L kgf tf kip ksi at atm hp thm dyn erg amp amu ohm"
_PLAIN += " \u2113 \u00c5 \u212b \u00b5 \u03bc fm px"  # a script l, and both code points of the ångström and the micron
_PLAIN += " BTU rpm rps cps bpm bps kn mph kph kps mps fps MPH KPH deg sr gon LMH tex den Oe Mx ppm ozt toz pdl nit lux"
_SYMBOLS = {*_PLAIN.split(), *" ".join(_PREFIXED).split()}
_LONGEST_SYMBOL = 3  # letters; a longer word names its unit
_WITH_PLURAL = ("lb", "klb", "kg", "hr", "min", "sec", "day", "yr", "bar", "mol", "amp", "ohm", "bit", "Btu", "BTU")
_IN_ANY_CASE = "kg kPa kW kWh kJ kmol mol bar psi atm torr min sec hr lb lbs ft rpm ppm Hz Btu gpm lpm"
_USUAL_CASE = {symbol.lower(): symbol for symbol in _IN_ANY_CASE.split()}

_ALIASES = {
    "gpm": "US_liquid_gallon / minute",
    "USgal": "US_liquid_gallon",
    "lpm": "liter / minute",
    "lbm": "pound",
    "lbmol": "pound / gram * mole",
    "kgmol": "kilomole",
    "gmol": "mole",
    "MMBtu": "1e6 * Btu",
    "MMBTU": "1e6 * Btu",
    "ML": "megaliter",
    "Ml": "megaliter",
    "GL": "gigaliter",
    "Gl": "gigaliter",
    "Nm": "newton * meter",
    "Pas": "pascal * second",
    "mPas": "millipascal * second",
    "ppb": "1e-3 * ppm",
    "rev": "turn",
}
_FRACTIONS = ("percent", "permille", "ppm", "strain")  # pint's other pure numbers are constants, such as alpha

# Each is matched against a symbol, followed by all that the unit is divided by: "ML/d".
_SEVERAL_MEANINGS = {
    r"[kM]?[NS](m3|[lL]|m[lL]|cm3|ft3)|NM3|SM3|[ns](m3|[lL]|m[lL])|m?[lL][ns]|(?i:(k|m*)scf\w*|sccm|slp?m)": (
        "may be a gas's volume at a reference state, of which there are several"
    ),
    r"[aA]m3|(?i:a?cf[mh])": "is a gas's actual or standard volume",
    r"(k|MM?)m3|mm3(?=/(d|day)\b)": "may count thousands or millions of cubic metres",
    r"(?i:m+t|mtonnes?|m?tons?|ktons?|tp[hd])": "may be a metric, a short or a long ton, or many of them",
    r"(?i:(k|m*)(gal|gallons?)|mgd|gph)": "may be a US or an imperial gallon",
    r"(?i:(k|m*)(bbls?|barrels?)|bpd)": "may be a barrel of 42, 31.5 or 36 gallons",
    r"(?i:m+lbs?|mbtu)|MM|Mm": "has an M, which stands for a thousand, a million or a thousandth",
    r"M[lL](?!/(d|day|a|yr|year)\b)|Mg(?=/([dm]?[lL]|k?g)\b)|Mbar|Mmol|M[AVSs]": "may mean milli or mega",
    r"oz|ounces?": "may be an avoirdupois, a troy or a fluid ounce",
    r"months?": "may have 28 to 31 days",
}
# These count only where their name says which is meant, as in `imperial_gallon` and `short_ton`.
_REGIONAL = "ton force_ton gallon barrel ounce fluid_ounce pint quart gill cup bushel peck hundredweight quarter bag"
_QUALIFIED = re.compile(r"US_|short_|liquid_|avoirdupois_|avdp_")
_MISLEADING = ("grad", "grads", "grade", "rads", "point", "points")


class Symbol(NamedTuple):
    size: float  # in pint's root units
    roots: dict[str, float]  # and their powers. An angle and a count are roots too, so rpm is no Hz
    zero: float = 0.0  # of a scale of temperature, in K
    doubt: str = ""  # why it has no single meaning; the size is then not to be used


@functools.cache
def _registry() -> Any:
    return pint.UnitRegistry()


@functools.cache
def _prefixes() -> dict[str, list[str]]:
    """By pint's name of each unit."""
    name_of = _registry().get_name
    return {name_of(symbol): allowed.split() for symbols, allowed in _PREFIXED.items() for symbol in symbols.split()}


def several_meanings(written: str, divisors: str) -> str:
    """Why plants use this symbol in several ways, if they do."""
    found = (why for pattern, why in _SEVERAL_MEANINGS.items() if re.match(rf"({pattern})(/|$)", written + divisors))
    return next(found, "")


@functools.cache
def symbol(text: str) -> Symbol | None:
    """None if it is no unit at all."""
    registry = _registry()
    text = _USUAL_CASE.get(text.lower(), text)
    if text in _ALIASES:
        root = registry.Quantity(_ALIASES[text]).to_root_units()
        return Symbol(root.magnitude, dict(root.unit_items()))
    readings = registry.parse_unit_name(text)
    if not readings:
        return None
    prefix, name, _ = readings[0]
    if name.startswith("decibel") or name in ("neper", "decade", "octave"):
        return Symbol(1.0, {name: 1}, doubt="is logarithmic")
    try:
        zero, one = (registry.Quantity(value, prefix + name) for value in (0.0, 1.0))
        root = (one - zero).to_root_units()
    except pint.PintError:  # such as a prefix before a scale of temperature
        return None
    roots = dict(root.unit_items())
    if name == "volt_ampere":
        roots["apparent"] = 1  # which is not the active power
    known = _is_usual(text, prefix, name) and (bool(roots) or name in _FRACTIONS)
    return Symbol(
        root.magnitude, roots, zero.to_root_units().magnitude, "" if known else "is no usual symbol in a plant"
    )


def _is_usual(text: str, prefix: str, name: str) -> bool:
    if text in _MISLEADING or (name in _REGIONAL.split() and not _QUALIFIED.search(text)):
        return False
    singular = text.removesuffix("s")
    is_plural = singular != text and (prefix, name, "") in _registry().parse_unit_name(singular)
    if is_plural and len(singular) <= _LONGEST_SYMBOL:
        return singular in _WITH_PLURAL  # the s of kWs is a second
    if prefix:
        return text.startswith(prefix) or prefix in _prefixes().get(name, ())
    return len(text) > _LONGEST_SYMBOL or text in _SYMBOLS
