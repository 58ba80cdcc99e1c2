"""Units of values as plants and models write them, and the line that takes one to another."""

import functools
import math
import re
from typing import Any

lazy import pint

from pyomo_nmpc.errors import DataError

_ATMOSPHERE = 101325.0  # Pa
_SPELLINGS = (
    (r"(?:[°º˚]|\bdeg(?:rees?)?[ ._]?)\s*C(?:elsius)?\b|℃|^C$|^celsius$", "degC"),
    (r"(?:[°º˚]|\bdeg(?:rees?)?[ ._]?)\s*F(?:ahrenheit)?\b|℉|^F$|^fahrenheit$", "degF"),
    (r"(?:[°º˚]|\bdeg[ ._]?)K\b|^kelvin$", "K"),
    (r"^(bar|mbar|psi|kPa|MPa) ?(?:\(?a\)?|abs)$", r"\1"),
    (r"^(?:(?:mol|wt|vol|mass)[ .-]?)?%$|^pct$", "percent"),
    (r"^gpm$", "gallon/min"),
    (r"^lpm$", "l/min"),
    (r"^(?:-|1)$", "dimensionless"),
)
_GAUGE = re.compile(r"(bar|mbar|psi|kPa|MPa) ?\(?g\)?")
# Each of these has several meanings, or needs a gas's reference state.
_AMBIGUOUS = re.compile(r"\b(N(m3|m³|m\^3|l)|Sm3|Sm³|scf\w*|sccm|slm|tons?|gal|gallons?|bbl|barrels?|[Mm]+BTU)(?!\w)")


@functools.cache
def _registry() -> Any:
    return pint.UnitRegistry()


@functools.cache
def _parsed(text: str) -> tuple[Any, float] | None:
    """The unit, and the gauge's zero in it."""
    if _AMBIGUOUS.search(text) or len(text) > 40 or re.search(r"\d{3}|(\*\*|\^)[^a-zA-Z]*(\*\*|\^)", text):
        return None
    gauge = _GAUGE.fullmatch(text)
    text = gauge[1] if gauge else text
    for spelling, name in _SPELLINGS:
        text = re.sub(spelling, name, text, flags=0 if name == r"\1" else re.IGNORECASE)
    try:
        unit = _registry().parse_units(re.sub(r"(?<=[A-Za-z])(-?[1-4])\b", r"**\1", text).replace("·", "*"))
    except Exception:  # pint's parser raises whatever its tokenizer does
        return None
    return unit, _registry().Quantity(_ATMOSPHERE, "Pa").m_as(unit) if gauge else 0.0


def unit_in(label: str | None) -> str | None:
    """The unit that a variable's label ends with, as in "temperature, K" or "flow (m3/h)"; or that it is."""
    ending = re.fullmatch(r"(?:.*, (.+)|.* [(\[](.+)[)\]]|(\S+( \S+)?))", (label or "").strip(), re.DOTALL)
    text = ending and (ending[1] or ending[2] or ending[3])
    return text if text and _parsed(text) is not None else None


def conversion(old: str, new: str) -> tuple[float, float]:
    """A value in `new` is scale times that in `old`, plus offset. A temperature is taken to be no difference."""
    if old.strip() == new.strip():
        return 1.0, 0.0
    first = _parsed(old.strip())
    second = _parsed(new.strip())
    if first is None or second is None:
        raise DataError(f"the unit '{old if first is None else new}' is not known, or has no single meaning")
    quantity = _registry().Quantity
    # Whether a turn is 1 or 2 pi is for the user to say.
    if quantity(1.0, first[0]).to_root_units().units != quantity(1.0, second[0]).to_root_units().units:
        raise DataError(f"'{old}' cannot be converted to '{new}'")
    zero, far = (quantity(value + first[1], first[0]).m_as(second[0]) - second[1] for value in (0.0, 2.0**20))
    return float(f"{(far - zero) / 2**20:.14g}"), float(f"{zero:.14g}")


def differ(old: str | None, new: str | None) -> bool:
    """Whether both are units of one kind, and not the same."""
    try:
        scale, offset = conversion(old, new) if old and new else (1.0, 0.0)
    except DataError:
        return False
    return not math.isclose(scale, 1) or offset != 0
