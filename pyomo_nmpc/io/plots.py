"""Plots of a run's table. Matplotlib is imported only when one is drawn."""

import math
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib import pyplot
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from pyomo_nmpc.arrays import Floats

PHASES = {
    "prepare_s": "preparation",
    "feedback_s": "feedback",
    "estimator_prepare_s": "estimator's preparation",
    "estimate_s": "estimator's feedback",
}
BLUE = "#0072B2"  # these four are safe for colour-blind readers
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"


def shown_figure() -> Figure:
    """A figure that `pyplot.show()` and notebooks display."""
    return pyplot.figure(layout="constrained")


def file_figure() -> Figure:
    """A figure that needs no screen."""
    return Figure(layout="constrained")


def trajectories(
    figure: Figure,
    frame: pd.DataFrame,
    names: Sequence[str],
    held: Collection[str],
    bounds: Mapping[str, tuple[float, float]],
    labels: Mapping[str, str],
) -> None:
    """One panel per name; the `held` ones are drawn as steps."""
    for name, axes in panels(figure, names, bounds, labels):
        _variable(axes, frame, name, name in held)
        moving_limits(axes, frame, name, bounds.get(name, (-math.inf, math.inf)))


def panels(
    figure: Figure, names: Sequence[str], bounds: Mapping[str, tuple[float, float]], labels: Mapping[str, str]
) -> Iterator[tuple[str, Axes]]:
    """Axes to draw each name in. They then get its bounds and its title, and the figure one legend."""
    columns = 1 if len(names) <= 4 else 2
    rows = math.ceil(len(names) / columns)
    figure.set_size_inches(8 if columns == 1 else 12, 0.7 + 1.8 * rows)
    for i, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, i + 1, sharex=figure.axes[0] if i else None)
        yield name, axes
        _bounds(axes, bounds.get(name, ()))
        titled(axes, name, labels, 100 if columns == 1 else 72)
        style_axes(axes, labels if i >= len(names) - columns else None)
    common_legend(figure)


def titled(axes: Axes, name: str, labels: Mapping[str, str], width: int) -> None:
    title = f"{name}: {labels[name]}" if labels.get(name) else name
    axes.set_title(textwrap.fill(title, width), loc="left", fontsize=10, parse_math=False)


def common_legend(figure: Figure) -> None:
    """Each label once, above all panels."""
    legend: dict[str, Any] = {}
    for axes in figure.axes:
        handles, texts = axes.get_legend_handles_labels()
        legend |= dict(zip(texts, handles, strict=True))
    figure.legend(
        list(legend.values()), list(legend), loc="outside upper center", ncols=min(len(legend), 7), frameon=False
    )


def _variable(axes: Axes, frame: pd.DataFrame, name: str, held: bool) -> None:
    time = frame["time"]
    if (measured := frame.get(f"{name}.measured")) is not None:
        axes.plot(time, measured, ".", color="0.6", markersize=3, label="measured")
    if (setpoint := frame.get(f"{name}.setpoint")) is not None:
        axes.plot(time, setpoint, "--", color="black", linewidth=1, drawstyle="steps-post", label="setpoint", zorder=4)
    style = "steps-post" if held else "default"
    if name in frame:  # an offset has an estimate, but no true value
        marks = "." if frame[name].isna().any() else ""  # a lone value makes no line
        axes.plot(time, frame[name], f"{marks}-", color=BLUE, lw=1.6, drawstyle=style, label="plant", zorder=3)
    if f"{name}.estimate" in frame:
        sampled = frame[frame["estimator_status"].notna()] if "estimator_status" in frame else frame
        time = sampled["time"]
        estimate = sampled[f"{name}.estimate"]
        axes.plot(time, estimate, color=ORANGE, linewidth=1.1, label="estimate", zorder=3.5)
        if (std := sampled.get(f"{name}.std")) is not None:
            axes.update_datalim(
                [(time.iloc[0], v) for v in (estimate.min() - 2 * std.median(), estimate.max() + 2 * std.median())]
            )
            axes.autoscale_view()
            limits = axes.get_ylim()  # a vague prior must not squeeze the curves
            axes.fill_between(
                time, estimate - 2 * std, estimate + 2 * std, color=ORANGE, alpha=0.2, lw=0, label="± 2 std"
            )
            axes.set_ylim(limits)
    if held and "status" in frame and (failed := frame["status"] != "ok").any():
        axes.plot(frame["time"][failed], frame[name][failed], "x", color=RED, label="failed solve", zorder=5)


def limits_in(frame: pd.DataFrame, name: str, bounds: tuple[float, float]) -> Floats:
    """[side, row]: those of the columns `NAME.lower` and `NAME.upper`, and else these."""
    of_run = [
        frame.get(f"{name}.{kind}", pd.Series(np.nan, frame.index)).to_numpy(dtype=float) for kind in ("lower", "upper")
    ]
    return np.array([np.fmax(of_run[0], bounds[0]), np.fmin(of_run[1], bounds[1])])


def moving_limits(axes: Axes, frame: pd.DataFrame, name: str, bounds: tuple[float, float]) -> None:
    """Those that the frame has columns for, and the margins inside all. Far ones are left out."""
    low, high = axes.get_ylim()
    margin = frame.get(f"{name}.margin", pd.Series(0.0, frame.index)).to_numpy(dtype=float)
    reach = 0.5 * (high - low)
    for kind, sign, limit in zip(("lower", "upper"), (1, -1), limits_in(frame, name, bounds), strict=True):
        inner = limit + sign * pd.Series(margin).bfill().fillna(0.0).to_numpy()
        limit = np.where((low - reach <= inner) & (inner <= high + reach), limit, np.nan)
        if np.isnan(limit).all():
            continue
        if f"{name}.{kind}" in frame:
            axes.plot(frame["time"], limit, ":", color=RED, linewidth=1.2, drawstyle="steps-post", label="bound")
        if f"{name}.margin" in frame:
            axes.fill_between(frame["time"], limit, limit + sign * margin, color=RED, alpha=0.15, lw=0, label="margin")
            axes.set_ylim(min(low, np.nanmin(limit) - 0.1 * reach), max(high, np.nanmax(limit) + 0.1 * reach))
            low, high = axes.get_ylim()


def _bounds(axes: Axes, bounds: Sequence[float]) -> None:
    """Only bounds near the curve: a far one would flatten it."""
    low, high = axes.get_ylim()
    reach = 0.3 * (high - low)
    for bound in bounds:
        if low - reach <= bound <= high + reach:
            axes.axhline(bound, color=RED, linestyle=":", linewidth=1.2, label="bound")
            shown = axes.get_ylim()
            margin = 0.05 * (high - low)
            axes.set_ylim(min(shown[0], bound - margin), max(shown[1], bound + margin))


def style_axes(axes: Axes, labels: Mapping[str, str] | None) -> None:
    """With `labels`, the panel shows the time axis."""
    axes.grid(alpha=0.25)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)
    if labels is None:
        axes.tick_params(labelbottom=False)
    else:
        axes.set_xlabel(labels.get("time") or "time", parse_math=False)


def timing(figure: Figure, frame: pd.DataFrame, labels: Mapping[str, str]) -> Figure:
    """The computing time of each phase at each sample."""
    figure.set_size_inches(8, 3.2)
    axes = figure.add_subplot(yscale="log", ylabel="computing time, ms")
    for (column, label), colour in zip(PHASES.items(), (BLUE, GREEN, RED, ORANGE), strict=True):
        if column in frame:
            timed = frame[["time", column]].dropna()
            axes.plot(timed["time"], 1e3 * timed[column], ".-", color=colour, linewidth=0.6, markersize=3, label=label)
    style_axes(axes, labels)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
