"""A run as one HTML page."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
lazy from matplotlib.figure import Figure

from pyomo_nmpc.io import pages, plots
from pyomo_nmpc.io.runs import events, figures, measures, verdict
from pyomo_nmpc.io.runs.table import PROFIT, Kind, RunTable

_MOST_EVENTS = 100
_MOST_VARIABLES = 300  # in a table
_FEW = 8  # further variables, which need not be folded away


def page(table: RunTable, title: str, drawn: Mapping[str, Figure]) -> str:
    """`drawn` has "run", "timing" and perhaps "estimates"; or nothing, for a run with no samples."""
    if table.frame.empty:
        return pages.document(title, verdict.headline(table), {})
    figures.add_sample_time(drawn["timing"], table)
    if table.kind is Kind.REPLAYED:  # its estimates are its result, and are not to be drawn twice
        given = [name for name in table.main_panels if name not in table.estimate_panels]
        drawn = {name: figure for name, figure in drawn.items() if name != "run"}
        drawn |= {"run": figures.trajectories(plots.file_figure(), table, given)} if given else {}
    pictures = {name: pages.picture(figure, name, len(table.frame)) for name, figure in drawn.items()}
    trajectories = pictures.get("run", "") + performance(table)
    estimates = pictures.get("estimates", "") + _estimates(table)
    if table.kind is Kind.REPLAYED:
        sections = {"Estimates": estimates, "Inputs": trajectories}
    else:
        sections = {"Trajectories": trajectories, "Estimates": estimates}
    sections |= {"Status": _events(table), "Timing": pictures["timing"] + _times(table)}
    return pages.document(title, verdict.headline(table), sections)


def _by_name(table: RunTable, caption: str, numbers: Mapping[Any, Mapping[Any, Any]]) -> str:
    """With a column of units, if the model states any."""
    units = {name: table.unit(name) for name in numbers}
    has_units = any(units.values())
    rows = [[name, *[units[name]] * has_units, *row.values()] for name, row in numbers.items()]
    head = ["variable", *["unit"] * has_units, *next(iter(numbers.values()), ())]
    return pages.table(caption, head, rows, _MOST_VARIABLES)


def _chosen_first(table: RunTable, caption: str, numbers: Mapping[str, Mapping[str, Any]]) -> str:
    """A large model's other variables are folded away."""
    chosen = set(table.chosen)
    others = {name: row for name, row in numbers.items() if name not in chosen}
    if len(others) <= _FEW:
        return _by_name(table, caption, {name: numbers[name] for name in table.in_order(numbers)})
    first = {name: numbers[name] for name in table.chosen if name in numbers}
    folded = pages.folded(f"{caption}: {len(others):,} more variables", _by_name(table, caption, others))
    return _by_name(table, caption, first) + folded


def performance(table: RunTable) -> str:
    frame = table.frame
    errors = measures.tracking_errors(table)
    of_estimates = [name for name in errors if name not in frame]
    passed = table.excursions.drop(columns="slight").to_dict("index")
    kept = [name for name in table.limited if name not in passed and name not in table.inputs]
    margins = {name: frame[f"{name}.margin"] for name in table.in_order(table.having("margin"))}
    tables = {
        "Tracking error": {name: row for name, row in errors.items() if name not in of_estimates},
        "Tracking error of the estimate": {name: errors[name] for name in of_estimates},
        "Past a bound": {name: row for name, row in passed.items() if name in table.passed},
        "Past a bound, by too little to count": {name: row for name, row in passed.items() if name not in table.passed},
        "Within their bounds": {name: _room(table, name) for name in kept},
        "Margins from the limits, one sample ahead": {
            name: {"least": margin.min(), "median": margin.median(), "greatest": margin.max()}
            for name, margin in margins.items()
        },
        "Inputs": measures.use_of_inputs(table),
    }
    return _profit(table) + "".join(_by_name(table, caption, numbers) for caption, numbers in tables.items())


def _room(table: RunTable, name: str) -> dict[str, float]:
    values = table.values(name)
    return {"min": values.min(), "max": values.max(), "least distance": max(0.0, -table.distances(name).max())}


def _profit(table: RunTable) -> str:
    if (profit := measures.profit(table)) is None:
        return ""
    rows = [["the negative of the economic cost, over the run", profit.running, profit.unit]]
    if profit.final_value is None:
        rows.append(["its mean rate", profit.mean_rate, table.unit(PROFIT)])
    else:
        rows.append(["the negative of the terminal cost, at the end", profit.final_value, profit.unit])
        rows.append(["together", profit.total, profit.unit])
    width = 3 if table.unit(PROFIT) else 2
    return pages.table("Profit", ["", "value", "unit"][:width], [row[:width] for row in rows])


def _estimates(table: RunTable) -> str:
    frame = table.frame
    if not table.estimated:
        return ""
    errors = measures.estimation_errors(table)
    against_truth = {
        name: errors[name] | {"within 2 std, %": round(100 * measures.share_within(table, name, 2), 0)}
        for name in table.compared
        if name in errors
    }
    alone = [name for name in table.estimated if name not in against_truth and name not in table.measured]
    residuals = {name: _residuals(frame, name) for name in table.in_order(table.measured) if name in table.estimated}
    shown = len(table.estimate_panels)
    remark = f"{shown} of {len(table.estimated):,} estimates are drawn." if shown < len(table.estimated) else ""
    truth = "Estimation error" if table.kind is Kind.SIMULATED else "Recorded less estimated"
    return (
        pages.paragraph(remark)
        + _by_name(table, "Measured less estimated", residuals)
        + _chosen_first(table, truth, against_truth)
        + _chosen_first(table, "Estimates", {name: _course(frame, name) for name in alone})
    )


def _residuals(frame: pd.DataFrame, name: str) -> dict[str, float]:
    measured = frame[f"{name}.measured"]
    estimate = frame[f"{name}.estimate"]
    residual = measured - estimate
    counts = {"values": int(measured.count()), "missing": int((measured.isna() & estimate.notna()).sum())}
    return {**counts, "mean": float(residual.mean()), "rms": math.sqrt((residual**2).mean())}


def _course(frame: pd.DataFrame, name: str) -> dict[str, float]:
    estimate = frame[f"{name}.estimate"]
    last = estimate.last_valid_index() or 0
    std = frame[f"{name}.std"][last] if f"{name}.std" in frame else math.nan
    return {"min": estimate.min(), "max": estimate.max(), "final": estimate[last], "its std": std}


def _events(table: RunTable) -> str:
    frame = table.frame
    unit = f", {table.time_unit_name}" * bool(table.time_unit_name)
    clock = table.clock
    head = [f"from{unit}", f"to{unit}", *["began"] * (clock is not None), "samples", "part", "status"]
    rows: list[Sequence[object]] = [
        ["before", "", *[""] * (clock is not None), count, "mode", mode] for mode, count in table.context.waited.items()
    ]
    for event in events.all_of(table):
        span = [f"{frame['time'][row]:.10g}" for row in (event.first, event.last)]
        began = [] if clock is None else [f"{clock[event.first]:%Y-%m-%d %H:%M:%S}"]
        rows.append([*span, *began, event.samples, event.part, event.status])
    stopped = pages.paragraph(table.context.stopped and f"Not finished: {table.context.stopped}.")
    return stopped + pages.table("Events", head, rows, _MOST_EVENTS) or pages.paragraph("Every solve succeeded.")


def _times(table: RunTable) -> str:
    frame = table.frame
    budget = measures.sample_seconds(table)
    phases = {words: frame[column] for column, words in plots.PHASES.items() if column in frame}
    rows = [
        [words, 1e3 * s.median(), 1e3 * s.quantile(0.99), 1e3 * s.max(), 100 * s.max() / (budget or math.nan)]
        for words, s in (phases | {"all": measures.busy_seconds(frame)}).items()
    ]
    rows = [[row[0], *(float(f"{value:.3g}") for value in row[1:])] for row in rows]
    head = ("phase", "median, ms", "99th percentile, ms", "longest, ms", "longest, % of the sample time")
    proviso = "" if table.time_unit else ", if the model's time is in seconds; it states no unit"
    remark = f"The sample time is {budget:g} s{proviso}. The first sample also compiles." if budget else ""
    return pages.table("Computing time", head, rows) + pages.paragraph(remark)
