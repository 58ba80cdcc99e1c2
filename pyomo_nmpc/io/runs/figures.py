"""Plots of a run's variables against time."""

import math
from collections.abc import Sequence

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from pyomo_nmpc.io import plots
from pyomo_nmpc.io.runs import events, measures
from pyomo_nmpc.io.runs.excursions import rounding_of
from pyomo_nmpc.io.runs.table import NO_BOUNDS, PROFIT, Kind, RunTable

_MOST_SHADED = 200  # stretches; more would be narrower than a line


def labels_of(table: RunTable) -> dict[str, str]:
    """The unit of time may be known from elsewhere than the model."""
    time = table.labels.get("time") or ", ".join(filter(None, ["time", table.time_unit_name]))
    return {**table.labels, "time": time}


def for_files(table: RunTable) -> dict[str, Figure]:
    """By the names of their files."""
    drawn = {"run": trajectories(plots.file_figure(), table, table.main_panels)}
    if table.estimated:
        drawn["estimates"] = trajectories(plots.file_figure(), table, table.estimate_panels)
    return drawn | {"timing": timing(plots.file_figure(), table)}


def trajectories(figure: Figure, table: RunTable, names: Sequence[str]) -> Figure:
    """One panel per name."""
    frame = table.frame
    idle = events.of_status(table, "mode", "mode")[:_MOST_SHADED]
    held = {*table.inputs, *table.disturbances, PROFIT}
    for name, axes in plots.panels(figure, names, table.bounds, labels_of(table)):
        _plant(axes, table, name, "steps-post" if name in held else "default")
        if name in table.estimated:
            _estimate(axes, frame, name)
        _marks(axes, table, name)
        plots.moving_limits(axes, frame, name, table.bounds.get(name, NO_BOUNDS))
        for event in idle:
            span = frame["time"][[event.first, min(event.last + 1, len(frame) - 1)]]
            axes.axvspan(*span, color="0.5", alpha=0.18, lw=0, label="not in control")
    return figure


def _plant(axes: Axes, table: RunTable, name: str, style: str) -> None:
    frame = table.frame
    time = frame["time"]
    if (measured := frame.get(f"{name}.measured")) is not None:
        axes.plot(time, measured, ".", color="0.6", markersize=3, label="measured")
    if (setpoint := frame.get(f"{name}.setpoint")) is not None:
        axes.plot(time, setpoint, "--", color="black", linewidth=1, drawstyle="steps-post", label="setpoint", zorder=4)
    if name in frame:  # an offset has an estimate, but no true value
        marks = "." if frame[name].isna().any() else ""  # a lone value makes no line
        axes.plot(time, frame[name], f"{marks}-", color=plots.BLUE, lw=1.6, drawstyle=style, label="plant", zorder=3)
    if table.kind is Kind.SERVED and (move := frame.get(f"{name}.move")) is not None:
        axes.plot(time, move, color=plots.PURPLE, lw=1.1, drawstyle=style, label="computed move", zorder=2.5)


def _estimate(axes: Axes, frame: pd.DataFrame, name: str) -> None:
    sampled = frame[frame["estimator_status"].notna()] if "estimator_status" in frame else frame
    time = sampled["time"]
    estimate = sampled[f"{name}.estimate"]
    axes.plot(time, estimate, color=plots.ORANGE, linewidth=1.1, label="estimate", zorder=3.5)
    if (std := sampled.get(f"{name}.std")) is not None:
        reach = 2 * std.median()
        axes.update_datalim([(time.iloc[0], estimate.min() - reach), (time.iloc[0], estimate.max() + reach)])
        axes.autoscale_view()
        limits = axes.get_ylim()  # a vague prior must not squeeze the curves
        band = (estimate - 2 * std, estimate + 2 * std)
        axes.fill_between(time, *band, color=plots.ORANGE, alpha=0.2, lw=0, label="± 2 std")
        axes.set_ylim(limits)


def _marks(axes: Axes, table: RunTable, name: str) -> None:
    time = table.frame["time"]
    if name in table.inputs and (failed := measures.failures(table, "status").index).size:
        axes.plot(time[failed], table.values(name)[failed], "x", color=plots.RED, label="failed solve", zorder=5)
    if name in table.passed:
        values = table.values(name)
        past = table.distances(name) > rounding_of(values)
        axes.plot(time[past], values[past], ".", color=plots.RED, markersize=5, label="past its bound", zorder=5)


def timing(figure: Figure, table: RunTable) -> Figure:
    """The computing time of each phase at each sample."""
    frame = table.frame
    figure.set_size_inches(8, 3.2)
    axes = figure.add_subplot(yscale="log", ylabel="computing time, ms")
    colours = (plots.BLUE, plots.GREEN, plots.RED, plots.ORANGE)
    for (column, label), colour in zip(plots.PHASES.items(), colours, strict=True):
        if column in frame:
            timed = frame[["time", column]].dropna().replace({column: 0.0}, math.nan)  # a phase that did not take place
            axes.plot(timed["time"], 1e3 * timed[column], ".-", color=colour, linewidth=0.6, markersize=3, label=label)
    plots.style_axes(axes, labels_of(table))
    if axes.lines:
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def add_sample_time(figure: Figure, table: RunTable) -> None:
    """To the plot of `timing`, with the sum of the phases."""
    axes = figure.axes[0]
    busy = measures.busy_seconds(table.frame).dropna()
    axes.plot(table.frame["time"][busy.index], 1e3 * busy, color="black", linewidth=1, label="all")
    if seconds := measures.sample_seconds(table):
        axes.axhline(1e3 * seconds, color=plots.RED, linestyle="--", linewidth=1.2, label="sample time")
    figure.legends.clear()
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
