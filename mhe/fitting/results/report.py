"""A fit as files, with one HTML page that needs nothing else."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from mhe.fitting.results.verdict import Reported
from pyomo_nmpc.toolkit.reporting import (
    Headline,
    directory_for_results,
    json_bytes,
    notebook,
    pages,
    write_result,
    write_results,
)

_WHOLE_MATRIX = 10  # unknowns, up to which all correlations are shown
_CLOSE = 0.9  # beyond that, the least correlation that is listed
_HEADS = {"r_squared": "R²", "p_value": "p of white", "std": "standard error", "lower": "95 % from", "upper": "to"}
_HEADS |= {"profile_lower": "by profile, from", "profile_upper": "to"}


def save(
    fit: Reported,
    headline: Headline,
    values: pd.DataFrame,
    units: Mapping[str, str],
    figures: Mapping[str, Figure],
    directory: str | PathLike[str],
) -> list[Path]:
    folder = directory_for_results(directory)
    held_out = fit.validation
    tables = {"parameters": values.rename_axis("name"), "covariance": fit.covariance.rename_axis("name")}
    tables |= {"fit": fit.frame} | ({} if held_out is None else {"validation": held_out.frame})
    summary = {"status": headline.status, "notes": headline.notes, "cost": fit.cost}
    summary |= {"parameters": values.to_dict("index"), "undetermined": fit.undetermined}
    summary |= {"sensors": fit.sensors.to_dict("index"), "units": {name: unit for name, unit in units.items() if unit}}
    if held_out is not None:
        summary["validation"] = {"status": held_out.status, "sensors": held_out.sensors.to_dict("index")}
    paths = [*write_results(tables, folder), write_result(folder / "summary.json", json_bytes(summary))]
    paths += write_results(figures, folder)
    page = pages.document(folder.resolve().name, headline, _sections(fit, values, units, figures))
    return [*paths, write_result(folder / "report.html", page.encode())]


def view(fit: Reported, headline: Headline, values: pd.DataFrame, units: Mapping[str, str], figure: Figure) -> str:
    """For a notebook."""
    estimates = _table("Estimates", with_units(values, units), most=2 * notebook.MOST_ROWS)
    picture = pages.picture(figure, "fit", int(fit.sensors["readings"].sum()))
    return notebook.view("Fit", pages.top(headline), estimates, picture)


def with_units(table: pd.DataFrame, units: Mapping[str, str]) -> pd.DataFrame:
    """As its first column, if any row has one."""
    column = pd.Series([units[name] for name in table.index], table.index, name="unit")
    return pd.concat([column, table], axis=1) if any(column) else table


def _table(caption: str, table: pd.DataFrame, first: str = "name", digits: int = 6, most: int = 200) -> str:
    rows = [[float(f"{v:.{digits}g}") if isinstance(v, float) else v for v in row] for row in table.itertuples()]
    return pages.table(caption, [first, *(_HEADS.get(name, name) for name in table)], rows, most)


def _correlations(correlation: pd.DataFrame) -> str:
    if len(correlation) <= _WHOLE_MATRIX:
        return pages.table("Correlations", ["", *correlation], list(correlation.round(3).itertuples()))
    pairs = np.argwhere(np.triu(correlation.abs() >= _CLOSE, 1))
    rows = [(correlation.index[i], correlation.index[j], round(float(correlation.iloc[i, j]), 4)) for i, j in pairs]
    return pages.table(f"Correlations over {_CLOSE}", ["of", "with", ""], sorted(rows, key=lambda row: -abs(row[2])))


def _sections(
    fit: Reported, values: pd.DataFrame, units: Mapping[str, str], figures: Mapping[str, Figure]
) -> dict[str, str]:
    def by_sensor(caption: str, sensors: pd.DataFrame) -> str:
        return _table(caption, with_units(sensors, units), "sensor", 3)

    readings = int(fit.sensors["readings"].sum())
    pictures = {name: pages.picture(figure, name, readings) for name, figure in figures.items()}
    correlations = _correlations(fit.correlation) if len(values) > 1 else ""
    sections = {
        "Values": _table("Estimates", with_units(values, units)) + correlations,
        "Fit": pictures["fit"],
        "Residuals": pictures["residuals"] + by_sensor("Measured less model", fit.sensors),
    }
    if (held_out := fit.validation) is not None:
        verdict = pages.paragraph("" if held_out.ok else f"Not ok: {held_out.status}.")
        sections["Validation"] = verdict + pictures["validation"] + by_sensor("Held out", held_out.sensors)
    if len(fit.starts) > 1:
        sections["Starts"] = _table("By cost", fit.starts.sort_values("cost"), "start", 5, 20)
    return sections
