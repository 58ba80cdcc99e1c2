"""A run as one HTML page."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_nmpc.io import pages, plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_EVENTS = 100
_STATUS = {"status": "controller", "estimator_status": "estimator", "sensor_status": "sensors", "mode": "mode"}


def page(
    frame: pd.DataFrame,
    title: str,
    summary: Mapping[str, Any],
    figures: Mapping[str, "Figure"],
    bounds: Mapping[str, tuple[float, float]],
    time_unit: float | None,
) -> str:
    """`figures` are "run", "timing" and perhaps "estimates"; `time_unit` is in seconds."""
    budget = float(frame["time"].diff().min()) * (time_unit or 1.0) if len(frame) > 1 else None
    _add_budget(figures["timing"], frame, budget)
    pictures = {name: pages.picture(figure, name, len(frame)) for name, figure in figures.items()}
    limits = excursions(frame, bounds)
    busy = _busy_seconds(frame)
    counts = {"samples": len(frame)}
    for column, words in zip(_STATUS, ("failed moves", "failed estimates", "sensor alarms"), strict=False):
        if column in frame:
            counts[words] = int((frame[column] != "ok").sum())
    if budget:
        counts["over the sample time"] = int((busy > budget).sum())
    if "status" in frame:
        counts["variables past a bound"] = len(limits)
    cards = [pages.card(f"{n:,}", words, bad=bool(n) and words != "samples") for words, n in counts.items()]
    errors = ("rms", "max", "final")
    sections = {
        "Trajectories": pictures["run"]
        + _by_name("Tracking error", summary.get("tracking_error"), errors)
        + _by_name("Inputs", summary.get("inputs"), ("min", "max", "travel"))
        + _by_name("Past a bound", limits.to_dict("index"), list(limits)),
        "Estimates": pictures.get("estimates", "")
        + _by_name("Estimation error", summary.get("estimation_error"), errors)
        + _by_name("Measured less estimated", _residuals(frame), ("values", "missing", "mean", "rms")),
        "Status": _events(frame),
        "Timing": pictures["timing"] + _times(frame, busy, budget, time_unit is not None),
    }
    return pages.document(title, cards, sections)


def _busy_seconds(frame: pd.DataFrame) -> pd.Series:
    return frame[[column for column in plots.PHASES if column in frame]].sum(axis=1)


def excursions(frame: pd.DataFrame, bounds: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """The variables that have passed a bound by more than rounding: in how many samples, and how far."""
    found = {}
    for name, (lower, upper) in bounds.items():
        values = frame.get(name, frame.get(f"{name}.estimate"))
        if values is not None and values.dtype.kind == "f":
            beyond = np.maximum(lower - values, values - upper)
            if samples := int((beyond > 1e-7 * max(values.abs().max(), 1e-3)).sum()):
                found[name] = (lower, upper, samples, beyond.max())
    return pd.DataFrame.from_dict(found, "index", columns=["lower", "upper", "samples", "furthest"])


def add_predictions(figure: "Figure", names: Sequence[str], plans: Sequence[pd.DataFrame], held: Iterable[str]) -> None:
    """Thin lines from where each plan was made. Long plans are cut, as they would hide each other."""
    lines, stepped, plans = [], set(held), [plan for plan in plans if len(plan) > 1]
    for axes, name in zip(figure.axes, names, strict=True):
        span, height = axes.get_xlim(), axes.get_ylim()
        reach = max((span[1] - span[0]) / 5, 10 * min((plan.index[1] - plan.index[0] for plan in plans), default=0))
        for plan in plans:
            if name in plan:
                style = "steps-post" if name in stepped else "default"
                lines += axes.plot(
                    plan[name].loc[: plan.index[0] + reach],
                    color="#009E73",
                    lw=0.8,
                    alpha=0.7,
                    drawstyle=style,
                    marker="o",
                    ms=3,
                    markevery=[0],
                )
        axes.set(xlim=span, ylim=height)
    if lines:
        old = figure.legends.pop()
        handles: list[Any] = [*old.legend_handles, lines[0]]
        texts = [*(text.get_text() for text in old.get_texts()), "predicted"]
        figure.legend(handles, texts, loc="outside upper center", ncols=len(texts), frameon=False)


def _add_budget(figure: "Figure", frame: pd.DataFrame, budget: float | None) -> None:
    axes = figure.axes[0]
    axes.plot(frame["time"], 1e3 * _busy_seconds(frame), color="black", linewidth=1, label="all")
    if budget:
        axes.axhline(1e3 * budget, color="#D55E00", linestyle="--", linewidth=1.2, label="sample time")
    figure.legends.clear()
    figure.legend(loc="outside upper center", ncols=6, frameon=False)


def _by_name(caption: str, figures: Mapping[Any, Any] | None, columns: Sequence[str]) -> str:
    rows = [[name, *(own[column] for column in columns)] for name, own in (figures or {}).items()]
    return pages.table(caption, ["variable", *columns], rows)


def _residuals(frame: pd.DataFrame) -> dict[str, dict[str, float]]:
    found = {}
    for column in frame:
        name = column.removesuffix(".measured")
        if name != column and f"{name}.estimate" in frame:
            residual = frame[column] - frame[f"{name}.estimate"]
            counts = {"values": int(frame[column].count()), "missing": int(frame[column].isna().sum())}
            found[name] = {**counts, "mean": float(residual.mean()), "rms": math.sqrt((residual**2).mean())}
    return found


def _events(frame: pd.DataFrame) -> str:
    """Each stretch of samples with one status is a row."""
    rows = []
    for column, part in _STATUS.items():
        if column in frame:
            status, times = frame[column].astype(str).to_numpy(), frame["time"].tolist()
            starts = np.flatnonzero(np.append(True, status[1:] != status[:-1])).tolist()
            for first, end in zip(starts, [*starts[1:], len(status)], strict=True):
                if status[first] != "ok":
                    rows.append(
                        (
                            times[first],
                            [f"{times[first]:.10g}", f"{times[end - 1]:.10g}", end - first, part, status[first]],
                        )
                    )
    rows.sort(key=lambda row: row[0])
    table = pages.table("Events", ("from", "to", "samples", "part", "status"), [row for _, row in rows], _MOST_EVENTS)
    return table or "<p>Every solve succeeded.</p>"


def _times(frame: pd.DataFrame, busy: pd.Series, budget: float | None, unit_known: bool) -> str:
    phases = {words: frame[column] for column, words in plots.PHASES.items() if column in frame} | {"all": busy}
    rows = [
        [words, 1e3 * s.median(), 1e3 * s.quantile(0.99), 1e3 * s.max(), 100 * s.max() / (budget or math.nan)]
        for words, s in phases.items()
    ]
    rows = [[row[0], *(float(f"{value:.3g}") for value in row[1:])] for row in rows]
    head = ("phase", "median, ms", "99th percentile, ms", "longest, ms", "longest, % of the sample time")
    proviso = "" if unit_known else ", if the model's time is in seconds; it states no unit"
    return pages.table("Computing time", head, rows) + (
        f"<p>The sample time is {budget:g} s{proviso}.</p>" if budget else ""
    )
