"""From a unit as people write it to its symbols and their powers.

pint's own parser cancels `kg/kg` to nothing, and takes the K of `kJ/kg K` for a factor.
"""

import re
from typing import NamedTuple

_LONGEST = 80  # characters
_DEGREE = r"(?:Â?[°º˚]|\bdeg(?:rees?)?[ ._]?|^[*o])\s*"
_SPELLINGS = (
    (rf"{_DEGREE}C(?:elsius)?\b|℃|^C$|^celsius$", "degC"),
    (rf"{_DEGREE}F(?:ahrenheit)?\b|℉|^F$|^fahrenheit$", "degF"),
    (rf"{_DEGREE}K\b|^kelvin$", "K"),
    (rf"{_DEGREE}(?-i:(Re?))\b", r"deg\1"),
    (r"°", "degree"),
    (r"%|\bpct\b", " percent "),
    (r"‰", " permille "),
    (r"^-$|^dimensionless$", "1"),
    (r"\bper\b", "/"),
    (r"\b(?:square|sq) +(\w+)|(\w+) +squared\b", r"\1\2^2"),
    (r"\bcubic +(\w+)|(\w+) +cubed\b", r"\1\2^3"),
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻\u2212", "0123456789--")
_DIFFERENCE = re.compile(r"\bdelta[ _]|[Δ∆] ?")
_PRESSURE = re.compile(r"(m?bar|psi|[hkM]?Pa|(?i:bar|psi|kpa)) ?[(\[]?((?i:g|gauge|ü|a|abs|d))\.?[)\]]?( ?/.*)?")
_REFERENCES = {"g": "gauge", "ü": "gauge", "a": "absolute", "d": "difference"}
_FRACTION = r"(%|‰|pp[mb]|percent)"
_BASES = {
    "mass": r"w/w|m/m|wt|weight|mass|gew|ma|w",
    "amount": r"mol/mol|mole|molar|mol",
    "volume": r"v/v|volume|vol|v",
}
_EXPONENT = r" ?(?:\^|\*\*) ?(?:\((-?\d+(?:\.\d+)?)(?:/([1-9]))?\)|(-?\d+(?:\.\d+)?))|(-?[1-4])(?![\d.]\d|\d)"
# A digit inside a word is no exponent in mmH2O and cal_15, but it is one in W/m2K.
_TOKEN = re.compile(rf" *(?:(\w*_\w+|[a-z]*H2O|[^\W\d]+|1(?![\d.])|\))(?:{_EXPONENT})?|([(/*·⋅\u00d7.-]))")


class Factor(NamedTuple):
    symbol: str
    power: float
    misplaced: bool = False  # as c in a/b*c, which some mean above the line and some below


class Spelling(NamedTuple):
    factors: list[Factor]
    basis: str  # of a fraction, as in wt%: "mass", "amount" or "volume"
    reference: str  # "gauge", "absolute" or "difference"


def spelling(text: str) -> Spelling | None:
    """None if it is not written like a unit."""
    if len(text) > _LONGEST:
        return None
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", r"^\g<0>", " ".join(text.split())).translate(_SUPERSCRIPTS)
    text, differences = _DIFFERENCE.subn("", text)
    reference = "difference" if differences else ""
    if pressure := _PRESSURE.fullmatch(text):
        text = pressure[1] + (pressure[3] or "")
        reference = reference or ("" if pressure[3] else _REFERENCES[pressure[2][0].lower()])  # a rate has none
    text, basis = _without_basis(text)
    for pattern, name in _SPELLINGS:
        text = re.sub(pattern, name, text, flags=re.IGNORECASE)
    factors = _factors(text.strip())
    return None if factors is None else Spelling(factors, basis, reference)


def _without_basis(text: str) -> tuple[str, str]:
    for basis, words in _BASES.items():
        before = rf"^(?:{words})[ .-]*{_FRACTION}"
        after = rf"^{_FRACTION}[ .-]*(?:by )?(?:\((?:{words})\)|(?:{words})\b\.?)(?!/[vVwW]\b)"
        bare, count = re.subn(f"{before}|{after}", r"\1\2", text, flags=re.IGNORECASE)
        if count:
            return bare, basis
    return {"w/w": ("1", "mass"), "v/v": ("1", "volume")}.get(text, (text, ""))


def _factors(text: str) -> list[Factor] | None:
    """What follows a slash is below the line, up to the closing bracket."""
    groups: list[list[Factor]] = [[]]
    operators = [""]  # in each open bracket: "", then "/" after a slash, and "*" after a star that follows one
    place = 0
    while place < len(text):
        if (token := _TOKEN.match(text, place)) is None:
            return None
        place = token.end()
        word, fraction, denominator, decimal, digit, operator = token.groups()
        if operator == "(":
            groups.append([])
            operators.append("")
        elif operator == "/" or (operator == "*" and operators[-1]):
            operators[-1] = operator
        elif word == ")" and len(groups) == 1:
            return None
        elif word:
            if word == ")":
                operators.pop()
            inner = groups.pop() if word == ")" else [] if word == "1" else [Factor(word, 1.0)]
            power = float(fraction or decimal or digit or 1) / float(denominator or 1) * (-1 if operators[-1] else 1)
            groups[-1] += [Factor(f.symbol, f.power * power, f.misplaced or operators[-1] == "*") for f in inner]
    complete = len(groups) == 1 and (groups[0] or text == "1") and text[-1] not in "/*-"
    return groups[0] if complete else None
