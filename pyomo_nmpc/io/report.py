"""A run as one HTML page."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from pyomo_nmpc.io import pages, plots

_MOST_EVENTS = 100
_STATUS = {"status": "controller", "estimator_status": "estimator", "sensor_status": "sensors", "mode": "mode"}


def page(
    frame: pd.DataFrame,
    title: str,
    summary: Mapping[str, Any],
    figures: Mapping[str, Figure],
    bounds: Mapping[str, tuple[float, float]],
    time_unit: float | None,
) -> str:
    """`figures` are "run", "timing" and perhaps "estimates"; `time_unit` is in seconds."""
    times = frame["time"][_busy_seconds(frame).notna() | _busy_seconds(frame).isna().all()]
    budget = float(times.diff().min()) * (time_unit or 1.0) if len(times) > 1 else None
    _add_budget(figures["timing"], frame, budget)
    pictures = {name: pages.picture(figure, name, len(frame)) for name, figure in figures.items()}
    limits = excursions(frame, bounds)
    busy = _busy_seconds(frame)
    counts = {"samples": len(frame)}
    for column, words in zip(_STATUS, ("failed moves", "failed estimates", "sensor alarms"), strict=False):
        if column in frame:
            counts[words] = failures(frame, column)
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
        + _by_name("Past a bound", limits.to_dict("index"), list(limits))
        + _by_name("Margins from the limits, one sample ahead", _margins(frame), ("least", "median", "greatest")),
        "Estimates": pictures.get("estimates", "")
        + _by_name("Estimation error", summary.get("estimation_error"), errors)
        + _by_name("Measured less estimated", _residuals(frame), ("values", "missing", "mean", "rms")),
        "Status": _events(frame),
        "Timing": pictures["timing"] + _times(frame, busy, budget, time_unit is not None),
    }
    return pages.document(title, cards, sections)


def failures(frame: pd.DataFrame, column: str) -> int:
    """A move counts once, however many rows it is in force."""
    if column not in frame:
        return 0
    had_feedback = frame["feedback_s"].notna() if column == "status" and "feedback_s" in frame else True
    return int((frame[column].notna() & (frame[column] != "ok") & had_feedback).sum())


def _busy_seconds(frame: pd.DataFrame) -> pd.Series:
    return frame[[column for column in plots.PHASES if column in frame]].sum(axis=1, min_count=1)


def excursions(frame: pd.DataFrame, bounds: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """The variables that have passed a bound by more than rounding: in how many samples, and how far."""
    found = {}
    for name, sides in bounds.items():
        values = frame.get(name, frame.get(f"{name}.estimate"))
        if values is not None and values.dtype.kind == "f":
            lower, upper = plots.limits_in(frame, name, sides)
            beyond = np.fmax(lower - values.to_numpy(), values.to_numpy() - upper)
            if samples := int((beyond > 1e-7 * max(values.abs().max(), 1e-3)).sum()):
                worst = np.nanargmax(beyond)
                found[name] = (lower[worst], upper[worst], samples, beyond[worst])
    return pd.DataFrame.from_dict(found, "index", columns=["lower", "upper", "samples", "furthest"])


def _add_budget(figure: Figure, frame: pd.DataFrame, budget: float | None) -> None:
    axes = figure.axes[0]
    busy = _busy_seconds(frame).dropna()
    axes.plot(frame["time"][busy.index], 1e3 * busy, color="black", linewidth=1, label="all")
    if budget:
        axes.axhline(1e3 * budget, color="#D55E00", linestyle="--", linewidth=1.2, label="sample time")
    figure.legends.clear()
    figure.legend(loc="outside upper center", ncols=6, frameon=False)


def _by_name(caption: str, figures: Mapping[Any, Any] | None, columns: Sequence[str]) -> str:
    rows = [[name, *(by_column[column] for column in columns)] for name, by_column in (figures or {}).items()]
    return pages.table(caption, ["variable", *columns], rows)


def _margins(frame: pd.DataFrame) -> dict[str, dict[str, float]]:
    margins = {column.removesuffix(".margin"): frame[column] for column in frame if column.endswith(".margin")}
    return {name: {"least": m.min(), "median": m.median(), "greatest": m.max()} for name, m in margins.items()}


def _residuals(frame: pd.DataFrame) -> dict[str, dict[str, float]]:
    found = {}
    for column in frame:
        name = column.removesuffix(".measured")
        if name != column and f"{name}.estimate" in frame:
            residual = frame[column] - frame[f"{name}.estimate"]
            counts = {
                "values": int(frame[column].count()),
                "missing": int((frame[column].isna() & frame[f"{name}.estimate"].notna()).sum()),
            }
            found[name] = {**counts, "mean": float(residual.mean()), "rms": math.sqrt((residual**2).mean())}
    return found


def _events(frame: pd.DataFrame) -> str:
    """Each stretch of samples with one status is a row."""
    rows = []
    for column, part in _STATUS.items():
        if column in frame:
            filled = frame[frame[column].notna()]
            status = filled[column].astype(str).to_numpy()
            times = filled["time"].tolist()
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
