"""A fit as files, with one HTML page that needs nothing else."""

import html
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from mhe.fitting.results.validation import Validation
from pyomo_nmpc.toolkit.reporting import directory_for_results, pages, write_atomically, write_results

_WHOLE_MATRIX = 10  # unknowns, up to which all correlations are shown
_CLOSE = 0.9  # beyond that, the least correlation that is listed
_HEADS = {"r_squared": "R²", "p_value": "p of white", "std": "standard error", "lower": "95 % from", "upper": "to"}
_HEADS |= {"profile_lower": "by profile, from", "profile_upper": "to"}


class Reported(Protocol):
    covariance: pd.DataFrame
    cost: float
    notes: list[str]
    starts: pd.DataFrame
    undetermined: list[tuple[str, ...]]
    validation: Validation | None

    @property
    def status(self) -> str: ...
    @property
    def frame(self) -> pd.DataFrame: ...
    @property
    def sensors(self) -> pd.DataFrame: ...
    @property
    def correlation(self) -> pd.DataFrame: ...


def save(
    fit: Reported, values: pd.DataFrame, figures: Mapping[str, Figure], directory: str | PathLike[str]
) -> list[Path]:
    folder = directory_for_results(directory)
    held_out = fit.validation
    tables = {"parameters": values.rename_axis("name"), "covariance": fit.covariance.rename_axis("name")}
    tables |= {"fit": fit.frame} | ({} if held_out is None else {"validation": held_out.frame})
    summary = {"status": fit.status, "notes": fit.notes, "cost": fit.cost, "parameters": _plain(values)}
    summary |= {"undetermined": fit.undetermined, "sensors": _plain(fit.sensors)}
    if held_out is not None:
        summary["validation"] = {"status": held_out.status, "sensors": _plain(held_out.sensors)}
    paths = [*write_results(tables, folder), folder / "summary.json"]
    write_atomically(paths[-1], f"{json.dumps(summary, indent=2)}\n".encode())
    paths += [*write_results(figures, folder), folder / "report.html"]
    write_atomically(paths[-1], _page(fit, values, figures, folder.resolve().name).encode())
    return paths


def _plain(table: pd.DataFrame) -> dict[str, Any]:
    """JSON has no infinity."""
    rows = table.to_dict("index")
    return {name: {key: v if np.isfinite(v) else None for key, v in row.items()} for name, row in rows.items()}


def _table(caption: str, table: pd.DataFrame, first: str = "name", digits: int = 6, most: int = 200) -> str:
    rows = [[float(f"{v:.{digits}g}") if isinstance(v, float) else v for v in row] for row in table.itertuples()]
    return pages.table(caption, [first, *(_HEADS.get(name, name) for name in table)], rows, most)


def _correlations(correlation: pd.DataFrame) -> str:
    if len(correlation) <= _WHOLE_MATRIX:
        return pages.table("Correlations", ["", *correlation], list(correlation.round(3).itertuples()))
    pairs = np.argwhere(np.triu(correlation.abs() >= _CLOSE, 1))
    rows = [(correlation.index[i], correlation.index[j], round(float(correlation.iloc[i, j]), 4)) for i, j in pairs]
    return pages.table(f"Correlations over {_CLOSE}", ["of", "with", ""], sorted(rows, key=lambda row: -abs(row[2])))


def _page(fit: Reported, values: pd.DataFrame, figures: Mapping[str, Figure], title: str) -> str:
    readings = int(fit.sensors["readings"].sum())
    held_out = fit.validation
    pictures = {name: pages.picture(figure, name, readings) for name, figure in figures.items()}
    cards = [
        pages.card("ok" if fit.status == "ok" else "not ok", "status", bad=fit.status != "ok"),
        pages.card(f"{len(values):,}", "unknowns"),
        pages.card(f"{readings:,}", "readings"),
        pages.card(f"{np.sqrt(fit.cost / readings):.3g}", "misfit, in stated deviations"),
        pages.card(f"{len(fit.notes):,}", "notes", bad=bool(fit.notes)),
    ]
    remarks = [f"Not ok: {fit.status}."] * (fit.status != "ok") + fit.notes
    sections = {
        "Notes": "".join(f"<p>{html.escape(text)}</p>" for text in remarks),
        "Values": _table("Estimates", values) + (_correlations(fit.correlation) if len(values) > 1 else ""),
        "Fit": pictures["fit"],
        "Residuals": pictures["residuals"] + _table("Measured less model", fit.sensors, "sensor", 3),
    }
    if held_out is not None:
        verdict = "" if held_out.ok else f"<p>Not ok: {html.escape(held_out.status)}.</p>"
        sections["Validation"] = verdict + pictures["validation"] + _table("Held out", held_out.sensors, "sensor", 3)
    if len(fit.starts) > 1:
        sections["Starts"] = _table("By cost", fit.starts.sort_values("cost"), "start", 5, 20)
    return pages.document(title, cards, sections)
