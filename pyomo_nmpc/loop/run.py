"""`Run`: the record of a closed loop."""

import dataclasses
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
lazy from matplotlib.figure import Figure

from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io import notebook, pages, plans, plots, report
from pyomo_nmpc.io.checkpoints.archive import write_archive
from pyomo_nmpc.io.checkpoints.codec import Codec, Stored
from pyomo_nmpc.io.checkpoints.schema import NUMBER, Either, checked
from pyomo_nmpc.io.files import directory_for_results, write_result, write_results
from pyomo_nmpc.io.headline import Headline, json_bytes
from pyomo_nmpc.io.runs import figures, verdict
from pyomo_nmpc.io.runs.table import Context, RunTable
from pyomo_nmpc.io.spreadsheet import csv_bytes
from pyomo_nmpc.io.time_units import stated_unit

ARCHIVE = "run.nmpc"
_CODEC = Codec([Stored("Timestamp", pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp)])
_SCHEMA = {
    "frame": pd.DataFrame,
    "inputs": list,
    "disturbances": list,
    "bounds": dict,
    "labels": dict,
    "predictions": list,
    "time_unit": Either(NUMBER, None),
    "context": {
        "limited": list,
        "priced": list,
        "exogenous": list,
        "sample_time": Either(NUMBER, None),
        "final_value": Either(NUMBER, None),
        "stopped": str,
        "waited": dict,
        "troubles": list,
        "notes": list,
    },
}


class Legend(NamedTuple):
    """What a run's plots need besides its table."""

    held: set[str]  # the variables that are drawn as steps
    bounds: dict[str, tuple[float, float]]
    labels: dict[str, str]


class Run:
    """The table of a run, with its summary and plots.

    Args:
        frame: One row per sample. `time`; each variable as it was measured, and the inputs and disturbances
            held from then on; `NAME.setpoint`, `NAME.measured`, `NAME.estimate` and `NAME.std`; `NAME.lower`,
            `NAME.upper` and `NAME.margin`; `status`,
            `prepare_s` and `feedback_s`; with an estimator, `estimator_status`, `sensor_status`,
            `estimator_prepare_s` and `estimate_s`; with a computing delay, `delay`; with a recipe, `phase`;
            with an economic cost, `profit.rate`.
        inputs: The names of the controller's inputs.
        disturbances: The names of the plant's disturbances and parameters.
        bounds: Lower and upper bounds to draw.
        labels: Words to show beside names.
        predictions: Some of the controller's plans, for the report.
        time_unit: The seconds in a unit of `time`; by default, as the label of "time" states.
    """

    __slots__ = ("_bounds", "_context", "_disturbances", "_inputs", "_labels", "_predictions", "_time_unit", "frame")

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        inputs: Sequence[str] = (),
        disturbances: Sequence[str] = (),
        bounds: Mapping[str, tuple[float, float]] | None = None,
        labels: Mapping[str, str] | None = None,
        predictions: Sequence[pd.DataFrame] = (),
        time_unit: float | None = None,
    ) -> None:
        self.frame = frame
        self._inputs = list(inputs)
        self._disturbances = list(disturbances)
        self._bounds = dict(bounds or {})
        self._labels = dict(labels or {})
        self._predictions = predictions
        self._time_unit = time_unit or stated_unit(self._labels.get("time"))
        self._context = Context()

    def _table(self) -> RunTable:
        """`frame` is the user's to change, so this is made anew each time."""
        context = getattr(self, "_context", Context())  # older pickles have none
        frame = self.frame.reset_index(drop=True)
        return RunTable(frame, self._inputs, self._disturbances, self._bounds, self._labels, self._time_unit, context)

    @property
    def summary(self) -> dict[str, Any]:
        """The `status` and the `notes` that head the report; failures, violations and any profit; tracking and
        estimation errors, the use of the inputs, and times. Ready for JSON.
        """
        return verdict.summary(self._table())

    def _legend(self) -> Legend:
        return Legend({*self._inputs, *self._disturbances}, self._bounds, self._labels)

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """Draw variables against time, with their setpoints, bounds, measurements and estimates.

        Args:
            names: By default, the tracked and the limited variables, the inputs, and the disturbances that change or
                are estimated. For a replay, the estimates and the inputs.
        """
        if self.frame.empty:
            raise DataError("The run has no samples to plot.")
        table = self._table()
        names = table.main_panels if names is None else [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in self.frame and f"{name}.estimate" not in self.frame]:
            raise DataError(f"The run has no variable {listing(unknown)}. It has {listing(self.frame.columns[1:])}.")
        return figures.trajectories(plots.shown_figure(), table, names)

    def save(self, directory: str | PathLike[str]) -> list[Path]:
        """Write `run.csv`, `summary.json`, the plots, `report.html`, and `run.nmpc` for `load`. Returns their paths.

        Args:
            directory: Created if it does not exist.
        """
        folder = directory_for_results(directory)
        table = self._table()
        planned = [plans.only(plan, table.main_panels) for plan in self._predictions]
        content = {
            "frame": self.frame,
            "inputs": self._inputs,
            "disturbances": self._disturbances,
            "bounds": self._bounds,
            "labels": self._labels,
            "predictions": planned,
            "time_unit": self._time_unit,
            "context": dataclasses.asdict(table.context),
        }
        write_archive(folder / ARCHIVE, "run", _CODEC.encode(checked(content, _SCHEMA)))
        paths = [
            write_result(folder / "run.csv", csv_bytes(self.frame)),
            write_result(folder / "summary.json", json_bytes(verdict.summary(table))),
            folder / ARCHIVE,
        ]
        drawn = {} if self.frame.empty else figures.for_files(table)
        paths += write_results(drawn, folder)
        if drawn:
            plans.add_predictions(drawn["run"], table.main_panels, planned, self._inputs)
        page = report.page(table, folder.resolve().name, drawn)
        return [*paths, write_result(folder / "report.html", page.encode())]

    def __repr__(self) -> str:
        return f"<Run of {len(self.frame)} samples>"

    def _repr_html_(self) -> str:
        table = self._table()
        parts = [pages.top(verdict.headline(table))]
        if not self.frame.empty:
            figure = figures.trajectories(plots.file_figure(), table, table.main_panels[: notebook.MOST_PANELS])
            parts += [pages.picture(figure, "run", len(self.frame)), report.performance(table)]
        return notebook.view("Run", *parts)


def legend_of(run: Run) -> Legend:
    return run._legend()  # noqa: SLF001


def headline_of(run: Run) -> Headline:
    """The verdict and the cards at the top of its report."""
    return verdict.headline(run._table())  # noqa: SLF001


def with_context(run: Run, context: Context) -> Run:
    run._context = context  # noqa: SLF001
    return run


def run_from(content: dict[str, Any], version: int) -> Run:
    if version < 2:
        content = {"predictions": [], "time_unit": None} | content
    data = checked({"context": dataclasses.asdict(Context())} | _CODEC.decode(content), _SCHEMA)
    run = Run(
        data["frame"],
        inputs=data["inputs"],
        disturbances=data["disturbances"],
        bounds=data["bounds"],
        labels=data["labels"],
        predictions=data["predictions"],
        time_unit=data["time_unit"],
    )
    return with_context(run, Context(**data["context"]))
