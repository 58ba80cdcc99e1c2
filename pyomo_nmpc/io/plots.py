"""What all plots share: colours, panels and limits. Matplotlib is imported only when one is drawn."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib import pyplot
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.io.progress import is_notebook
lazy from pyomo_nmpc.io.notebook_figure import ShownOnce

PHASES = {
    "prepare_s": "preparation",
    "feedback_s": "feedback",
    "estimator_prepare_s": "estimator's preparation",
    "estimate_s": "estimator's feedback",
}
BLUE = "#0072B2"  # these five are safe for colour-blind readers
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
_LEGEND_ENTRY = 1.3  # inches


def shown_figure() -> Figure:
    """A figure that `pyplot.show()` and notebooks display."""
    return pyplot.figure(layout="constrained", FigureClass=ShownOnce if is_notebook() else Figure)


def file_figure() -> Figure:
    """A figure that needs no screen."""
    return Figure(layout="constrained")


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
        _bounds(axes, bounds.get(name, (-math.inf, math.inf)))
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
    columns = min(len(legend), int(figure.get_figwidth() / _LEGEND_ENTRY))
    figure.legend(list(legend.values()), list(legend), loc="outside upper center", ncols=columns, frameon=False)


def limits_in(frame: pd.DataFrame, name: str, bounds: tuple[float, float]) -> Floats:
    """[side, row]: those of the columns `NAME.lower` and `NAME.upper`, and else these."""
    of_run = [
        frame.get(f"{name}.{kind}", pd.Series(np.nan, frame.index)).to_numpy(dtype=float) for kind in ("lower", "upper")
    ]
    return np.array([np.fmax(of_run[0], bounds[0]), np.fmin(of_run[1], bounds[1])])


def moving_limits(axes: Axes, frame: pd.DataFrame, name: str, bounds: tuple[float, float]) -> None:
    """Those that the frame has columns for, and the margins inside all. One that is far and is kept is left out."""
    low, high = axes.get_ylim()
    margin = frame.get(f"{name}.margin", pd.Series(0.0, frame.index)).to_numpy(dtype=float)
    reach = 0.5 * (high - low)
    for kind, sign, limit in zip(("lower", "upper"), (1, -1), limits_in(frame, name, bounds), strict=True):
        inner = limit + sign * pd.Series(margin).bfill().fillna(0.0).to_numpy()
        is_in_sight = inner >= low - reach if kind == "lower" else inner <= high + reach
        limit = np.where(is_in_sight, limit, np.nan)
        if np.isnan(limit).all():
            continue
        if f"{name}.{kind}" in frame:
            axes.plot(frame["time"], limit, ":", color=RED, linewidth=1.2, drawstyle="steps-post", label="bound")
        if f"{name}.margin" in frame:
            axes.fill_between(frame["time"], limit, limit + sign * margin, color=RED, alpha=0.15, lw=0, label="margin")
        if f"{name}.{kind}" in frame or f"{name}.margin" in frame:
            axes.set_ylim(min(low, np.nanmin(limit) - 0.1 * reach), max(high, np.nanmax(limit) + 0.1 * reach))
            low, high = axes.get_ylim()


def _bounds(axes: Axes, bounds: tuple[float, float]) -> None:
    """Only those that the curve nears or passes: a far one would flatten it."""
    low, high = axes.get_ylim()
    reach = 0.3 * (high - low)
    for bound, is_in_sight in zip(bounds, (bounds[0] >= low - reach, bounds[1] <= high + reach), strict=True):
        if is_in_sight:
            axes.axhline(bound, color=RED, linestyle=":", linewidth=1.2, label="bound")
            shown = axes.get_ylim()
            margin = 0.05 * (max(high, bound) - min(low, bound))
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
