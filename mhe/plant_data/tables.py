"""A user's table of recorded values, as numbers against the model's time."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc import DataError, ModelError
from pyomo_nmpc.toolkit.basics import Floats, checks, listing
from pyomo_nmpc.toolkit.equations import Core
from pyomo_nmpc.toolkit.plant_data import FAR, Ranges, differ, elapsed, is_fault_code, seconds_in, stated_unit, unit_in

_TIME_NAMES = ("time", "Time", "t")


class Recording(NamedTuple):
    """The rows are sorted by time. A missing value is NaN."""

    label: str  # for messages
    table: pd.DataFrame  # as the user has it
    times: Floats
    columns: dict[str, Floats]  # by the model's names; none is empty
    unknown: list[str]  # the columns that the model has no name for

    def place(self, name: str, row: int) -> str:
        return f"{self.label}, column '{name}', row {self.table.index[row]}"


def as_tables(data: object, what: str = "data") -> dict[str, pd.DataFrame]:
    """One table or several, by their labels."""
    if isinstance(data, Sequence) and not isinstance(data, str):
        if not data:
            raise DataError(f"{what} is an empty list. Give a DataFrame, or one for each experiment.")
        found = {f"{what}[{i}]": table for i, table in enumerate(data)}
    else:
        found = {what: data}
    for label, table in found.items():
        checks.instance(table, pd.DataFrame, label, "a DataFrame, as read_historian returns, or a list of them")
    return found


def recording(
    core: Core, table: pd.DataFrame, label: str, wanted: Collection[str], time_unit: str | float | None
) -> Recording:
    """The `wanted` variables that the table has. In a run's own table, `NAME.measured` stands for `NAME`."""
    spelled = {key: _model_name(core, key) for key in table.columns}
    if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        timed = [key for key, name in spelled.items() if name is None and key in _TIME_NAMES]
        table = table.set_index(timed[0]) if timed else table
    if not len(table):
        raise DataError(f"{label} has no rows.")
    unit = stated_unit(core.remarks.docs.get("time")) if time_unit is None else seconds_in(time_unit)
    times = elapsed(table, unit, label) + core.dae.start_time * isinstance(table.index, pd.DatetimeIndex)
    if not np.isfinite(times).all():
        raise DataError(f"{label}, row number {np.argmin(np.isfinite(times)) + 1}, has no time. Remove that row.")
    order = np.argsort(times, kind="stable")
    if (repeated := np.flatnonzero(np.diff(times[order]) == 0)).size:
        raise DataError(
            f"{label} has the row {table.index[order[repeated[0]]]} twice. Give each experiment a table of its own, "
            "and one row for each time."
        )
    keys = [(key, spelled[key]) for key in table.columns if spelled[key] in wanted]
    if twice := [name for name, count in Counter(name for _, name in keys).items() if count > 1]:
        raise DataError(f"{label} has two columns for '{twice[0]}'. Remove one.")
    chosen = {str(name): key for key, name in keys}
    chosen |= {name: f"{name}.measured" for name in wanted if f"{name}.measured" in table}
    unknown = [str(key) for key in table.columns if spelled[key] is None]
    found = Recording(label, table.iloc[order], times[order], {}, unknown)
    for name, key in chosen.items():
        if differ(stated := table.attrs.get("units", {}).get(key), model_unit := unit_in(core.remarks.docs.get(name))):
            warnings.warn(
                f"{label} came from a file that has '{name}' in {stated}, but the model has it in {model_unit}. "
                f'Unless you have converted it, read it with units={{"{name}": "{model_unit}"}}.',
                stacklevel=5,
            )
        values = _numbers(found, name, found.table[key])
        if not np.isnan(values).all():
            found.columns[name] = values
    return found


def _model_name(core: Core, key: object) -> str | None:
    try:
        return core.vocabulary.name(key, "data")
    except ModelError, DataError:
        return None


def _numbers(found: Recording, name: str, column: pd.Series) -> Floats:
    if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_complex_dtype(column):
        for row, cell in enumerate(column):
            checks.reading(cell, f"{found.place(name, row)},")
    values: Floats = column.to_numpy(float, na_value=np.nan)
    if (absurd := np.abs(values) > 1e100).any():
        row = int(np.argmax(absurd))
        raise DataError(f"{found.place(name, row)}, is {values[row]:g}. Correct it, or make it NaN.")
    return values


def refuse_fault_codes(core: Core, found: Recording, names: Collection[str]) -> None:
    """One -9999 would outweigh all other rows."""
    for name in (name for name in names if name in found.columns):
        values = found.columns[name]
        ranges = Ranges(core.dae, [name])
        if (coded := is_fault_code(values) & ~ranges.declared(values)).any():
            others = values[~coded & ~np.isnan(values)]
            others = others if others.size else ranges.nominal
            low = others.min()
            high = others.max()
            margin = FAR * max(high - low, 0.1 * ranges.sizes(np.array([max(-low, high)])).item())
            if (coded := coded & ((values < low - margin) | (values > high + margin))).any():
                row = int(np.argmax(coded))
                raise DataError(
                    f"{found.place(name, row)}, is {values[row]:g}, which looks like an instrument's code for a fault. "
                    f"Make it NaN, as missing = [{values[row]:g}] does in reading; or widen the variable's bounds."
                )


def lacking(found: Recording, what: str, names: Collection[str], remedy: str) -> DataError:
    others = f" The model has no name for its columns {listing(found.unknown)}." if found.unknown else ""
    return DataError(f"{found.label} has no values of {what} {listing(names)}. {remedy}{others}")
