"""A file of plant data for a command, with or without a tag map."""

import logging
from collections.abc import Collection
from pathlib import Path

import typer
lazy import pandas as pd

lazy from pyomo_nmpc.io.reading.historian import read_table
lazy from pyomo_nmpc.io.reading.tag_map import TagMap
lazy from pyomo_nmpc.io.units import differ, is_convertible, unit_in
lazy from pyomo_nmpc.model.system import System, core_of


class DataFile:
    """With tags it is read at once, so a bad file is reported before the study takes its time to build."""

    def __init__(self, path: Path, tag_map: TagMap | None) -> None:
        self._path = path
        self._map = tag_map
        self._raw = None
        if tag_map is not None and tag_map.tags:
            self._raw = read_table(path, {name: tag.tag for name, tag in tag_map.tags.items()}, tag_map.format)

    def table(self, system: System, sensors: Collection[str]) -> pd.DataFrame:
        """In the model's names and units. What it holds is shown."""
        core = core_of(system)
        tag_map = self._map
        table = self._by_own_names(system, sensors) if self._raw is None else self._raw.copy()
        stated = table.attrs["units"]
        table.attrs["units"] = {}

        def label_of(key: str) -> str | None:
            return core.remarks.docs.get(core.vocabulary.name(key, "the tag map"))

        tags = tag_map.with_own_names(table.columns).converted(label_of, stated).tags if tag_map else {}
        for name in table:
            converted = name in tags and (tags[name].scale, tags[name].offset) != (1, 0)
            column = table[name] = table[name].map(tags[name].to_model) if name in tags else table[name]
            span = f", from {column.min():.6g} to {column.max():.6g}" if column.count() else ""
            unit = (
                f"; {'converted from' if converted else 'the file has them in'} {stated[name]}"
                if name in stated
                else ""
            )
            typer.echo(f"{name}: {column.count()} values{span}{unit}")
            explained = name in tags and tags[name].convert and tags[name].unit
            if not (converted or explained) and differ(stated.get(name), model_unit := unit_in(label_of(name))):
                self._warn_of_unit(name, stated[name], str(model_unit))
        for name, value in tag_map.constants.items() if tag_map else ():
            table[name] = value
        return table

    def _warn_of_unit(self, name: str, stated: str, model_unit: str) -> None:
        remedy = "a tag map convert_units = true" if is_convertible(stated, model_unit) else "its tag a unit or a scale"
        remark = "'%s' has %s in %s, but the model has it in %s. To convert it, give %s."
        logging.getLogger("pyomo_nmpc").warning(remark, self._path, name, stated, model_unit, remedy)

    def _by_own_names(self, system: System, sensors: Collection[str]) -> pd.DataFrame:
        """In a run's own table, `NAME.measured` is the sensor, and `NAME` the truth."""
        names = [*sensors, *system.inputs, *system.disturbances, *system.states, *(f"{n}.measured" for n in sensors)]
        table = read_table(
            self._path, {name: name for name in names}, self._map.format if self._map else None, optional=True
        )
        for name in sensors:
            if f"{name}.measured" in table:
                table[name] = table.pop(f"{name}.measured")
        return table
