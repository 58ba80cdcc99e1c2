"""What a model says about its components besides the equations: doc strings, units and scaling factors."""

import functools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.units_container import UnitsError

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.inventory import Family, Inventory

_DERIVED = ("Pa", "J", "W", "N", "J/mol", "J/kg", "W/K", "J/mol/K", "J/kg/K")
_TITLE = 70  # characters above a panel of a plot
_MOST_EXPRESSIONS = 2000  # finding the unit of one walks through all of it


def labels(inventory: Inventory, names: Iterable[str]) -> dict[str, str]:
    """The doc string and the unit of each name, and of "time"."""
    members = {name: next(iter(family.values())) for name, family in inventory.variables.items()}
    units = {name: data.parent_component().get_units() for name, data in members.items()}
    with_units = any(unit is not None for unit in units.values()) and len(inventory.expressions) <= _MOST_EXPRESSIONS
    result = {}
    for name in names:
        if name in inventory.expressions:
            members[name] = next(iter(inventory.expressions[name].values()))
            units[name] = _unit_of(members[name]) if with_units else None
        result[name] = _label(members[name].parent_component().doc or "", units[name], _TITLE - len(name))
    time = inventory.time
    unit = getattr(time.parent_block(), "time_units", None)  # where IDAES keeps it
    return result | {"time": _label(time.doc or ("" if unit is None else "time"), unit, _TITLE)}


def _unit_of(expression: Any) -> Any:
    try:
        return pyo.units.get_units(expression)
    except UnitsError, TypeError:
        return None


def _label(doc: str, unit: Any, room: int) -> str:
    """IDAES's docs end with a unit in brackets, and its names leave little room; then the unit alone must do."""
    text, written = re.fullmatch(r"\s*(.*?)(?: \[([^][]*)\])?\s*", doc, re.DOTALL).groups()  # type: ignore[union-attr]
    symbol = ("" if unit is None else _symbol(str(unit))) or written
    if not symbol or text.endswith((f", {symbol}", f"({symbol})")):
        return text
    return f"{text}, {symbol}" if 0 < len(text) <= room - len(symbol) else symbol


@functools.cache
def _symbol(text: str) -> str:
    """IDAES writes a watt as kg*m**2/s**3."""
    registry = pyo.units.pint_registry
    unit = registry(text) * 1.0
    if text == "dimensionless" or not hasattr(unit, "dimensionality"):
        return ""
    for name in _DERIVED:
        if unit.dimensionality == registry(name).dimensionality and math.isclose(unit.to(name).magnitude, 1):
            text = name
            break
    return text.replace("**2", "²").replace("**3", "³").replace("**", "^").replace("*", " ")


def user_scales(inventory: Inventory, families: Mapping[str, Family]) -> dict[str, float]:
    """The reciprocals of the `scaling_factor` suffixes, which may stand on any Block above a component."""
    if not inventory.has_scaling_factors:
        return {}
    finder = SuffixFinder("scaling_factor")
    scales = {}
    for name, family in families.items():
        ends = (family[pick(family, key=lambda t: t or 0.0)] for pick in (max, min))
        if (factor := next((f for data in ends if (f := finder.find(data)) is not None), None)) is not None:
            if not 0 < abs(factor := pyo.value(factor)) < math.inf:
                raise ModelError(f"The scaling factor of '{name}' is {factor}. Give it a positive one, or none.")
            scales[name] = 1 / abs(factor)
    return scales
