"""Plots of the spread over many runs."""

from collections.abc import Collection, Mapping

import pandas as pd
lazy from matplotlib.figure import Figure

from pyomo_nmpc.io import plots

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#666666", "#882255")


def draw(
    figure: Figure,
    spreads: Mapping[str, Mapping[int, pd.DataFrame]],
    points: Mapping[int, str],
    setpoints: Mapping[str, pd.DataFrame],
    held: Collection[str],
    bounds: Mapping[str, tuple[float, float]],
    labels: Mapping[str, str],
) -> None:
    """One panel per variable. A grid with more points than colours is drawn in one."""
    alone = len(points) == 1
    crowded = len(points) > len(_COLOURS)
    for name, axes in plots.panels(figure, list(spreads), bounds, labels):
        style = "steps-post" if name in held else "default"
        for point, spread in spreads[name].items():
            colour = _COLOURS[0 if crowded else point]
            for low, high, words in (("min", "max", "all runs"), ("5%", "95%", "90 % of runs"))[: 1 + alone]:
                axes.fill_between(
                    spread.index,
                    spread[low],
                    spread[high],
                    step="post" if name in held else None,
                    color=colour,
                    alpha=0.15 if low == "min" else 0.3,
                    linewidth=0,
                    label=words if alone else None,
                )
            words = "median" if alone or crowded else points[point].replace("$", r"\$")
            axes.plot(spread["median"], color=colour, linewidth=1.2, drawstyle=style, label=words)
        if not setpoints[name].empty:
            axes.plot(setpoints[name], "--", color="black", linewidth=1, drawstyle="steps-post", label="setpoint")
