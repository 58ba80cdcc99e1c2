"""The numbers that sum up a run."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.io.plots import PHASES
from pyomo_nmpc.io.runs.table import PROFIT, RunTable
from pyomo_nmpc.io.time_units import stated_unit

type Errors = dict[str, dict[str, float]]  # by variable: "rms", "max" and "final"


class Profit(NamedTuple):
    running: float  # the integral of the rate
    final_value: float | None
    mean_rate: float
    unit: str  # of the integral

    @property
    def total(self) -> float:
        return self.running + (self.final_value or 0.0)


def outcomes(table: RunTable, column: str) -> pd.Series:
    """The status of each solve. A move counts once, however many rows it is in force."""
    texts = table.texts(column)
    if column == "status" and "feedback_s" in table.frame:
        return texts[table.frame["feedback_s"][texts.index].notna()]
    return texts


def failures(table: RunTable, column: str) -> pd.Series:
    """The `outcomes` that are not ok."""
    texts = outcomes(table, column)
    return texts[texts != "ok"]


def _sizes(errors: Iterable[tuple[str, pd.Series]]) -> Errors:
    known = ((name, error.dropna()) for name, error in errors)
    return {
        name: {"rms": float(np.sqrt((e**2).mean())), "max": float(e.abs().max()), "final": float(e.iloc[-1])}
        for name, e in known
        if len(e)
    }


def tracking_errors(table: RunTable) -> Errors:
    """Of the estimate, where the plant's value is not known."""
    return _sizes((name, table.values(name) - table.frame[f"{name}.setpoint"]) for name in table.tracked)


def estimation_errors(table: RunTable) -> Errors:
    frame = table.frame
    names = table.in_order(name for name in table.estimated if name in frame)
    return _sizes((name, frame[name] - frame[f"{name}.estimate"]) for name in names)


def share_within(table: RunTable, name: str, deviations: float) -> float:
    """Of the estimates that are within so many standard deviations of the true value; NaN if they state none."""
    frame = table.frame
    if (std := frame.get(f"{name}.std")) is None:
        return math.nan
    ratios = ((frame[name] - frame[f"{name}.estimate"]).abs() / std.where(std > 0)).dropna()
    return float((ratios <= deviations).mean())


def use_of_inputs(table: RunTable) -> Errors:
    """The travel goes on across samples with no value."""
    return {
        name: {"min": float(u.min()), "max": float(u.max()), "travel": float(u.dropna().diff().abs().sum())}
        for name, u in table.frame[list(table.inputs)].items()
    }


def profit(table: RunTable) -> Profit | None:
    """A row's rate holds until the next row."""
    frame = table.frame
    if PROFIT not in frame or frame[PROFIT].isna().all():
        return None
    lengths = frame["time"].diff().shift(-1)
    lengths = lengths.fillna(lengths.min() if len(frame) > 1 else table.context.sample_time)
    running = float((frame[PROFIT] * lengths).sum())
    mean_rate = running / float(lengths[frame[PROFIT].notna()].sum())
    return Profit(running, table.context.final_value, mean_rate, _integrated(table.unit(PROFIT), table.time_unit_name))


def _integrated(unit: str, time: str) -> str:
    if not (unit and time):
        return ""
    per_time = re.fullmatch(r"(.+)/(\w+)", unit)
    return per_time[1] if per_time and stated_unit(per_time[2]) == stated_unit(time) else f"{unit} × {time}"  # noqa: RUF001


def busy_seconds(frame: pd.DataFrame) -> pd.Series:
    """The computing time of each sample; NaN in a row with none."""
    return frame[[column for column in PHASES if column in frame]].sum(axis=1, min_count=1)


def sample_seconds(table: RunTable) -> float | None:
    """A model that states no unit of time is taken to be in seconds."""
    frame = table.frame
    busy = busy_seconds(frame).notna()
    times = frame["time"][busy] if busy.any() else frame["time"]
    length = table.context.sample_time or (float(times.diff().min()) if len(times) > 1 else None)
    return length and length * (table.time_unit or 1.0)


def overruns(table: RunTable) -> int:
    """The first sample also compiles, and does not count."""
    return int((busy_seconds(table.frame).iloc[1:] > (sample_seconds(table) or math.inf)).sum())
