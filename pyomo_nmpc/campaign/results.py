"""`Campaign`: what `sweep` returns."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import pandas as pd
lazy from matplotlib.figure import Figure

from pyomo_nmpc.campaign import report
from pyomo_nmpc.campaign.cases import Case
from pyomo_nmpc.campaign.worker import RunResult
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io import envelopes, notebook, pages, plots
from pyomo_nmpc.io.files import directory_for_results, write_result, write_results
from pyomo_nmpc.io.headline import Headline
from pyomo_nmpc.io.spreadsheet import csv_bytes
from pyomo_nmpc.loop.run import Run, legend_of

_QUANTILES = {"min": 0.0, "5%": 0.05, "median": 0.5, "95%": 0.95, "max": 1.0}


class Campaign:
    """The results of `sweep`.

    Attributes:
        table: One row per run: its `point` of the grid with the options there; its `draw`, with the `noise_seed` and
            the parameters; its `status`, "ok" or why it stopped; `steps`, `failed_moves`, `failed_estimates`,
            `alarm_events`, `troubles`, `bounds_passed`, any `profit`;
            `NAME.rms_error`, `.max_error` and `.final_error` against the setpoint; the `.travel` of each input; the
            furthest `.violation` of each bound that any run has passed; and the study's own metrics.
    """

    __slots__ = ("_legend", "_names", "_outcomes", "_points", "table")

    def __init__(self, cases: Sequence[Case], outcomes: Sequence[RunResult], names: Sequence[str], like: Run) -> None:
        self._outcomes = outcomes
        self._names = names
        self._legend = legend_of(like)
        self._points = {case.point: ", ".join(f"{k} = {v}" for k, v in case.options.items()) for case in cases}
        rows = []
        for case, outcome in zip(cases, outcomes, strict=True):
            row = {"point": case.point, "draw": case.draw, "noise_seed": case.seed, "status": outcome.status}
            for given in (outcome.figures, case.options, case.parameters):
                row |= {f"{name}.value" if name in row else name: value for name, value in given.items()}
            rows.append(row)
        table = pd.DataFrame(rows).rename_axis("run")
        first = ["point", *cases[0].options, "draw", "noise_seed", *cases[0].parameters, "status"]
        self.table = table[list(dict.fromkeys([*first, *table]))].copy()
        violations = [column for column in table if column.endswith(".violation")]
        self.table.loc[table["steps"] > 0, violations] = table[violations].fillna(0.0)

    def _series(self, column: str, runs: pd.Index) -> pd.DataFrame:
        found = {
            run: pd.Series(outcome.trajectories[:, outcome.columns.index(column)], outcome.trajectories[:, 0])
            for run in runs
            if column in (outcome := self._outcomes[run]).columns
        }
        return pd.DataFrame(found, dtype=float).rename_axis(index="time", columns="run")

    def trajectories(self, name: str) -> pd.DataFrame:
        """One column per run, against time. A run that has stopped is there as far as it came.

        Args:
            name: One of the variables that were kept.
        """
        if name not in self._names:
            raise DataError(f"The campaign has kept {listing(self._names)}, but not '{name}'. Add it to names=.")
        return self._series(name, self.table.index)

    def envelope(self, name: str, *, point: int | None = None) -> pd.DataFrame:
        """The `min`, `5%`, `median`, `95%` and `max` over the runs, against time.

        Args:
            name: As in `trajectories`.
            point: Only the runs at this point of the grid; by default, all.
        """
        if point is not None and point not in self._points:
            raise DataError(f"The grid has the points {listing(self._points)}, but not {point!r}.")
        paths = self.trajectories(name)
        if point is not None:
            paths = paths.loc[:, self.table["point"][paths.columns] == point]
        if paths.empty:
            return pd.DataFrame(index=paths.index[:0], columns=list(_QUANTILES), dtype=float)
        spread = paths.dropna(how="all").quantile(list(_QUANTILES.values()), axis=1).T
        return spread.set_axis(list(_QUANTILES), axis=1)

    def _envelopes(self, names: Sequence[str]) -> Mapping[str, Mapping[int, pd.DataFrame]]:
        return {name: {point: self.envelope(name, point=point) for point in self._points} for name in names}

    def _draw(self, figure: Figure, spreads: Mapping[str, Mapping[int, pd.DataFrame]]) -> Figure:
        longest = pd.Index([self.table["steps"].idxmax()])
        setpoints = {name: self._series(f"{name}.setpoint", longest) for name in spreads}
        envelopes.draw(figure, spreads, self._points, setpoints, *self._legend)
        return figure

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """Draw the envelopes, with one colour for each point of the grid.

        Args:
            names: By default, all variables that were kept.
        """
        names = self._names if names is None else [names] if isinstance(names, str) else names
        return self._draw(plots.shown_figure(), self._envelopes(names))

    def save(self, directory: str | PathLike[str]) -> list[Path]:
        """Write `campaign.csv`, `envelopes.csv`, `envelopes.png` and `report.html`, and return their paths.

        Args:
            directory: Created if it does not exist.
        """
        folder = directory_for_results(directory)
        table = write_result(folder / "campaign.csv", csv_bytes(self.table, index=True))
        if not self.table["steps"].any():
            return [table, self._write_report(folder, None)]
        spreads = self._envelopes(self._names)
        parts = {
            (name, point): part for name, parts_by_point in spreads.items() for point, part in parts_by_point.items()
        }
        ranges = pd.concat(parts, names=["variable", "point"]).reset_index()
        figure = self._draw(plots.file_figure(), spreads)
        envelopes = write_result(folder / "envelopes.csv", csv_bytes(ranges))
        return [table, envelopes, *write_results({"envelopes": figure}, folder), self._write_report(folder, figure)]

    def _write_report(self, folder: Path, figure: Figure | None) -> Path:
        page = report.page(self.table, folder.resolve().name, self._points, self._legend.labels, figure)
        return write_result(folder / "report.html", page.encode())

    def _repr_html_(self) -> str:
        spread = spread_of(self)
        parts = [pages.top(headline_of(self))]
        if longest := int(self.table["steps"].max()):
            figure = self._draw(plots.file_figure(), self._envelopes(self._names[: notebook.MOST_PANELS]))
            parts.append(pages.picture(figure, "envelopes", longest))
        parts.append(pages.table("Over the runs that have finished", ["figure", *spread], list(spread.itertuples())))
        return notebook.view("Campaign", *parts)

    def __repr__(self) -> str:
        failed = (self.table["status"] != "ok").sum()
        return f"<Campaign of {len(self.table)} runs, {failed} failed; {headline_of(self).verdict}>"


def headline_of(campaign: Campaign) -> Headline:
    return report.headline(campaign.table, campaign._legend.labels)  # noqa: SLF001


def spread_of(campaign: Campaign) -> pd.DataFrame:
    return report.spread(campaign.table, campaign._legend.labels)  # noqa: SLF001
