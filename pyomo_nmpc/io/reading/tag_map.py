"""The TOML file that ties a model's variables to a plant's tags."""

import dataclasses
import difflib
import logging
import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.text import Source
from pyomo_nmpc.io.time_units import seconds_in
from pyomo_nmpc.io.units import contradicts, conversion, has_one_meaning, unit_in

_MOST_BYTES = 5_000_000
_log = logging.getLogger("pyomo_nmpc")
_SECTIONS = ("tags", "setpoints", "moves", "estimates")


@dataclass(frozen=True, slots=True)
class Tag:
    """The model's value is `scale` times the tag's, plus `offset`; beyond `lower` and `upper` it counts as missing.

    With `convert`, those two follow from the tag's `unit`, or the one that a file states, and the model's.
    """

    tag: str
    scale: float = 1.0
    offset: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    stale_after: float | None = None
    unit: str | None = None
    convert: bool | None = None  # None is as the map's `convert_units`, which passes over what has no unit

    def to_model(self, value: float) -> float:
        converted = self.scale * value + self.offset
        return converted if self.lower <= converted <= self.upper and math.isfinite(converted) else math.nan

    def to_plant(self, value: float) -> float:
        return (value - self.offset) / self.scale


@dataclass(frozen=True, slots=True)
class TagMap:
    """Each section maps variables to tags. `server` is left for the OPC UA client to check."""

    path: Path
    tags: dict[str, Tag]
    setpoints: dict[str, Tag]
    moves: dict[str, Tag]
    estimates: dict[str, Tag]
    constants: dict[str, float]
    time_unit: float | None
    format: TableFormat
    server: dict[str, Any] = field(repr=False)
    convert_units: bool = False

    def with_own_names(self, names: Iterable[str]) -> TagMap:
        """If it has no [tags], these columns are named like their variables."""
        return self if self.tags else dataclasses.replace(self, tags={name: Tag(name) for name in names})

    def converted(self, label_of: Callable[[str], str | None], stated: Mapping[str, str] | None) -> TagMap:
        """With the scales and offsets of the units, from the model's labels and from a file, if there is one."""
        sections: dict[str, Any] = {
            section: {
                name: self._converted(name, tag, label_of, stated) for name, tag in getattr(self, section).items()
            }
            for section in (_SECTIONS if stated is None else ["tags"])
        }
        return dataclasses.replace(self, **sections)

    def _converted(
        self, name: str, tag: Tag, label_of: Callable[[str], str | None], stated: Mapping[str, str] | None
    ) -> Tag:
        by_hand = (tag.scale, tag.offset) != (1, 0)
        if not (tag.convert or (tag.convert is None and self.convert_units and not by_hand)):
            return tag
        where = f"'{self.path}', '{name}'"
        in_file = (stated or {}).get(name)
        old = tag.unit or in_file
        label = label_of(name)
        new = unit_in(label)
        if contradicts(tag.unit, in_file):
            raise DataError(f"{where}: its unit is '{tag.unit}', but the file has it in '{in_file}'.")
        if not (old and new):
            origin = "a server's tag" if stated is None else "the file"
            cause = (
                f'{origin} states no unit; add unit = "..."' if new else "the model states no unit; give its Var units="
            )
            if tag.convert or (new and stated is None and has_one_meaning(new)):
                raise DataError(f"{where} cannot be converted, as {cause}, or set convert = false.")
            if old or new:
                _log.warning("%s is not converted, as %s.", where, cause)
            return tag
        try:
            scale, offset = conversion(old, new, label)
        except DataError as error:
            raise DataError(
                f"{where}: {error}. Give the tag a unit with one meaning, or a scale and an offset instead."
            ) from None
        return dataclasses.replace(tag, scale=scale, offset=offset, convert=True)


def read_tag_map(path: str | PathLike[str]) -> TagMap:
    source = Source(path, _MOST_BYTES)
    text = source.decode(source.content())
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # The line itself is not shown, as someone may have typed a password into it.
        line = int(place[1]) if (place := re.search(r"line (\d+)", str(error))) else text.count("\n") + 1
        raise source.error(line, f"this is not valid TOML: {_advice(text.split(chr(10))[line - 1], error)}") from None
    try:
        top = settings(
            document, (*_SECTIONS, "constants", "time_unit", "convert_units", "format", "server"), "the file"
        )
        checks.instance(top.get("convert_units", False), bool, "convert_units", "true or false")
        for name in top.keys() - {"time_unit", "convert_units"}:
            checks.instance(top[name], dict, name, f"a section, [{name}]")
        sections = {name: dict(_tags(top.get(name, {}), name)) for name in _SECTIONS}
        given = dict(_leaves(top.get("constants", {})))
        constants = {name: _number(value, f"'{name}' in [constants]") for name, value in given.items()}
        if both := constants.keys() & sections["tags"].keys():
            raise DataError(f"{listing(sorted(both))} is both in [tags] and in [constants].")
        options = [option.name for option in dataclasses.fields(TableFormat)]
        format = TableFormat(**settings(top.get("format", {}), options, "[format]"))
        unit = seconds_in(top["time_unit"]) if "time_unit" in top else None
    except DataError as error:
        raise source.error(None, str(error)) from None
    server = top.get("server", {})
    convert = top.get("convert_units", False)
    return TagMap(
        source.path,
        **sections,
        constants=constants,
        time_unit=unit,
        format=format,
        server=server,
        convert_units=convert,
    )


def _advice(line: str, error: Exception) -> str:
    if re.search("[\u201c\u201d\u201e\u2018\u2019]", line):
        return 'it has typographic quotation marks. Use straight ones: "...".'
    if re.search("[\u00a0\u202f\u200b\u3000]", line):
        return "it has a no-break or invisible space. Type its spaces again."
    if "\\" in line:
        return "text with backslashes needs single quotes: '...'."
    cause = re.sub(r" \(at .*| ['\"].*", "", str(error)).lower()
    return f'{cause}. A line is like T = "TI-101", with each name once, and names such as "x[1]" in quotes.'


def settings(given: Mapping[str, Any], allowed: Collection[str], where: str) -> dict[str, Any]:
    """A misspelled key must not pass for one that was left out."""
    found = {}
    for key, value in given.items():
        name = re.sub(r"[\s-]+", "_", key.strip().lower())
        if name not in allowed:
            near = difflib.get_close_matches(name, allowed, n=1)
            hint = f"Did you mean '{near[0]}'?" if near else f"It may have {listing(allowed, 30)}."
            raise DataError(f"{where} cannot have '{key}'. {hint}")
        if name in found:
            raise DataError(f"{where} has '{name}' twice.")
        found[name] = value
    return found


def _leaves(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML takes the unquoted name fs.tank.level for nested tables."""
    for key, value in section.items():
        if isinstance(value, dict) and value and "tag" not in map(str.lower, value):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key.strip(), value


def _number(value: object, what: str, finite: bool = True) -> float:
    if isinstance(value, bool) or value != value:
        raise DataError(f"{what} must be a number, not {value}.")
    return checks.number(value, what, finite=finite)


def _tags(section: Mapping[str, Any], title: str) -> Iterator[tuple[str, Tag]]:
    for name, entry in _leaves(section):
        where = f"'{name}' in [{title}]"
        allowed = [option.name for option in dataclasses.fields(Tag)]
        options = settings(entry, allowed, where) if isinstance(entry, dict) else {"tag": entry}
        tag = options.pop("tag", None)
        if not isinstance(tag, str) or not tag.strip():
            raise DataError(f'{where} needs a tag in quotes, as in "TI-101" or {{ tag = "TI-101", offset = 273.15 }}.')
        unit = options.pop("unit", None)
        convert = options.pop("convert", None)
        checks.instance(unit, (str, type(None)), f"unit of {where}", 'text, such as "degC"')
        checks.instance(convert, (bool, type(None)), f"convert of {where}", "true or false")
        if (convert := True if unit and convert is None else convert) and options.keys() & {"scale", "offset"}:
            raise DataError(f"{where} has a scale or an offset, so its unit cannot be converted too.")
        numbers = {
            key: _number(value, f"{key} of {where}", key in ("scale", "offset")) for key, value in options.items()
        }
        found = Tag(tag.replace("\u00a0", " ").strip(), **numbers, unit=unit, convert=convert)
        if not found.scale or found.lower >= found.upper or (found.stale_after is not None and found.stale_after <= 0):
            raise DataError(f"{where} needs a scale that is not 0, lower below upper, and a positive stale_after.")
        yield name, found
