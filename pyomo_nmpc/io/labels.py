"""Units to show beside numbers."""

import functools
import re

from pyomo_nmpc.io.units import unit_in

_ENDING = re.compile(r"(?:.*, (.+)|.* [(\[](.+)[)\]]|(\S+))", re.DOTALL)
# One word that only a unit can be. It need have no single meaning, as nothing is converted.
_SYMBOLS = re.compile(r"\S*[%°$€£¥²³]\S*|(mol|wt|vol|mass) ?%|\S+/(s|min|h|d|kg|t|l|mol|m3)|[A-Z]{3}|ppm|tons?|bbl|gal")
_TIME_UNITS = {1e-3: "ms", 1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}


@functools.cache
def unit_of(label: str | None) -> str:
    """As in "temperature, °C" or "margin [$/h]"; empty if the label has none."""
    if (ending := _ENDING.fullmatch((label or "").strip())) is None:
        return ""
    text = ending[1] or ending[2] or ending[3]
    is_an_acronym = text == ending[3] and text.isalpha()
    return text if _SYMBOLS.fullmatch(text) and not is_an_acronym else unit_in(label) or ""


def time_unit_name(seconds: float | None) -> str:
    return _TIME_UNITS.get(seconds or 0.0, "")
