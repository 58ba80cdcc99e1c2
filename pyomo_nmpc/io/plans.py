"""Plots of plans. A plan's table has `NAME`, further scenarios as `NAME#1` and so on, and `NAME.margin`."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from pyomo_nmpc.io import plots


def only(plan: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """All columns about these variables."""
    return plan[[column for column in plan if column in names or re.sub(r"(#\d+|\.margin)$", "", column) in names]]


def _branches(plan: pd.DataFrame, name: str) -> pd.DataFrame:
    return plan[[column for column in only(plan, [name]) if column != f"{name}.margin"]]


def drawn(
    figure: Figure, plan: pd.DataFrame, names: Sequence[str], held: Collection[str], labels: Mapping[str, str]
) -> Figure:
    """One plan, which has its limits as `NAME.lower` and `NAME.upper`."""
    for name, axes in plots.panels(figure, names, {}, labels):
        style = "steps-post" if name in held else "default"
        branches = _branches(plan, name)
        for column in branches.columns[1:]:
            axes.plot(plan[column], color=plots.GREEN, lw=0.9, alpha=0.7, drawstyle=style, label="other scenarios")
        axes.plot(plan[name], color=plots.BLUE, lw=1.6, drawstyle=style, label="plan", zorder=3)
        plots.moving_limits(axes, plan.assign(time=plan.index), name, (-np.inf, np.inf))
    return figure


def add_predictions(figure: Figure, names: Sequence[str], plans: Sequence[pd.DataFrame], held: Collection[str]) -> None:
    """Thin lines from where each plan was made. Long plans are cut, as they would hide each other."""
    lines = []
    plans = [plan for plan in plans if len(plan) > 1]
    for axes, name in zip(figure.axes, names, strict=True):
        span = axes.get_xlim()
        height = axes.get_ylim()
        reach = max((span[1] - span[0]) / 5, 10 * min((plan.index[1] - plan.index[0] for plan in plans), default=0))
        for plan in plans:
            lines += _thin(axes, _branches(plan, name).loc[: plan.index[0] + reach], name in held)
        if any(f"{name}#1" in plan for plan in plans):  # scenarios go where the plant has not
            values = np.concatenate([line.get_ydata() for line in lines if line.axes is axes])
            height = min(height[0], values.min()), max(height[1], values.max())
        axes.set(xlim=span, ylim=height)
    if lines:
        old = figure.legends.pop()
        handles: list[Any] = [*old.legend_handles, lines[0]]
        texts = [*(text.get_text() for text in old.get_texts()), "predicted"]
        figure.legend(handles, texts, loc="outside upper center", ncols=min(len(texts), 8), frameon=False)


def _thin(axes: Axes, branches: pd.DataFrame, held: bool) -> list[Any]:
    if branches.columns.empty:
        return []
    look: dict[str, Any] = {
        "color": plots.GREEN,
        "lw": 0.8,
        "alpha": 0.7 if branches.shape[1] == 1 else 0.45,
        "ms": 3,
        "markevery": [0],
    }
    return axes.plot(
        branches.index, branches.to_numpy(), marker="o", drawstyle="steps-post" if held else "default", **look
    )
