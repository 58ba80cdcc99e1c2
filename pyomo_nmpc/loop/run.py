"""`Run`: the record of a closed loop."""

import json
import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io import plans, plots, report
from pyomo_nmpc.io.checkpoints.archive import write_archive
from pyomo_nmpc.io.checkpoints.codec import Codec, Stored
from pyomo_nmpc.io.checkpoints.schema import NUMBER, Either, checked
from pyomo_nmpc.io.files import directory_for_results, write_atomically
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
}
_MOST_ESTIMATES = 12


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
            `estimator_prepare_s` and `estimate_s`; with a computing delay, `delay`; with a recipe, `phase`.
        inputs: The names of the controller's inputs.
        disturbances: The names of the plant's disturbances and parameters.
        bounds: Lower and upper bounds to draw.
        labels: Words to show beside names.
        predictions: Some of the controller's plans, for the report.
        time_unit: The seconds in a unit of `time`; by default, as the label of "time" states.
    """

    __slots__ = ("_bounds", "_disturbances", "_inputs", "_labels", "_predictions", "_time_unit", "frame")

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

    def _having(self, kind: str) -> list[str]:
        """The plant's variables that have a column `NAME.kind`."""
        return [name for name in self.frame if f"{name}.{kind}" in self.frame]

    @property
    def summary(self) -> dict[str, Any]:
        """Failures, tracking and estimation errors, the use of the inputs, and times; ready for JSON."""
        frame = self.frame
        if frame.empty:
            return {"steps": 0}

        def errors(kind: str) -> dict[str, dict[str, float]]:
            found = {name: (frame[name] - frame[f"{name}.{kind}"]).dropna() for name in self._having(kind)}
            return {
                name: {"rms": float(np.sqrt((e**2).mean())), "max": float(e.abs().max()), "final": float(e.iloc[-1])}
                for name, e in found.items()
                if len(e)
            }

        return {
            "steps": len(frame),
            "failed_moves": report.failures(frame, "status"),
            "failed_estimates": report.failures(frame, "estimator_status"),
            "sensor_alarms": report.failures(frame, "sensor_status"),
            "tracking_error": errors("setpoint"),
            "estimation_error": errors("estimate"),
            "inputs": {
                name: {"min": float(u.min()), "max": float(u.max()), "travel": float(u.diff().abs().sum())}
                for name, u in frame[self._inputs].items()
            },
            "seconds": {
                column.removesuffix("_s"): {"median": float(frame[column].median()), "max": float(frame[column].max())}
                for column in plots.PHASES
                if column in frame
            },
        }

    def _main_names(self) -> list[str]:
        estimated = self._having("estimate")
        changing = [d for d in self._disturbances if d in estimated or self.frame[d].nunique() > 1]
        limited = [*self._having("lower"), *self._having("upper"), *filter(self._nears_a_limit, self._having("margin"))]
        limited = [name for name in limited if name not in self._inputs]
        return list(
            dict.fromkeys([*self._having("setpoint"), *limited, *self._inputs, *changing, *self._only_estimated()])
        )

    def _nears_a_limit(self, name: str) -> bool:
        """To within two margins. A flowsheet bounds nearly every variable, and most of them never do."""
        lower, upper = plots.limits_in(self.frame, name, self._bounds.get(name, (-math.inf, math.inf)))
        values = self.frame[name]
        reach = 2 * self.frame[f"{name}.margin"]
        return bool(((values - reach < lower) | (values + reach > upper)).any())

    def _only_estimated(self) -> list[str]:
        """What the estimator's model has and the plant lacks, such as offsets."""
        names = [column.removesuffix(".estimate") for column in self.frame if column.endswith(".estimate")]
        names.sort(key=lambda name: not any(f"{name}.{kind}" in self.frame for kind in ("setpoint", "measured")))
        return [name for name in names if name not in self.frame][:_MOST_ESTIMATES]

    def _legend(self) -> Legend:
        return Legend({*self._inputs, *self._disturbances}, self._bounds, self._labels)

    def _draw(self, figure: Figure, names: Sequence[str]) -> Figure:
        plots.trajectories(figure, self.frame, names, *self._legend())
        return figure

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """Draw variables against time, with their setpoints, bounds, measurements and estimates.

        Args:
            names: By default, the tracked variables, the inputs, and the disturbances that change.
        """
        if self.frame.empty:
            raise DataError("The run has no samples to plot.")
        names = self._main_names() if names is None else [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in self.frame and f"{name}.estimate" not in self.frame]:
            raise DataError(f"The run has no variable {listing(unknown)}. It has {listing(self.frame.columns[1:])}.")
        return self._draw(plots.shown_figure(), names)

    def save(self, directory: str | PathLike[str]) -> list[Path]:
        """Write `run.csv`, `summary.json`, the plots, `report.html`, and `run.nmpc` for `load`. Returns their paths.

        Args:
            directory: Created if it does not exist.
        """
        folder = directory_for_results(directory)
        paths = [folder / "run.csv", folder / "summary.json", folder / ARCHIVE]
        planned = [plans.only(plan, self._main_names()) for plan in self._predictions]
        parts = {
            "inputs": self._inputs,
            "disturbances": self._disturbances,
            "bounds": self._bounds,
            "labels": self._labels,
            "predictions": planned,
            "time_unit": self._time_unit,
        }
        write_archive(paths[2], "run", _CODEC.encode(checked({"frame": self.frame, **parts}, _SCHEMA)))
        write_atomically(paths[0], csv_bytes(self.frame))
        write_atomically(paths[1], f"{json.dumps(self.summary, indent=2)}\n".encode())
        if self.frame.empty:
            return paths
        figures = {"run": self._draw(plots.file_figure(), self._main_names())}
        if estimated := self._having("estimate"):
            figures["estimates"] = self._draw(plots.file_figure(), self._sample_of(estimated))
        figures["timing"] = plots.timing(plots.file_figure(), self.frame, self._labels)
        for name, figure in figures.items():
            paths.append(folder / f"{name}.png")
            figure.savefig(paths[-1], dpi=130)
        plans.add_predictions(figures["run"], self._main_names(), planned, self._inputs)
        page = report.page(self.frame, folder.resolve().name, self.summary, figures, self._bounds, self._time_unit)
        write_atomically(folder / "report.html", page.encode())
        return [*paths, folder / "report.html"]

    def _sample_of(self, estimated: list[str]) -> list[str]:
        """Measured variables and disturbances first, then states spread over the model."""
        first = [name for name in estimated if name in self._disturbances or f"{name}.measured" in self.frame]
        first = first[-_MOST_ESTIMATES:]
        rest = [name for name in estimated if name not in first]
        room = min(len(rest), _MOST_ESTIMATES - len(first))
        return first + [rest[int((i + 0.5) * len(rest) / room)] for i in range(room)]

    def __repr__(self) -> str:
        return f"<Run of {len(self.frame)} samples>"


def legend_of(run: Run) -> Legend:
    return run._legend()  # noqa: SLF001


def run_from(content: dict[str, Any], version: int) -> Run:
    if version < 2:
        content = {"predictions": [], "time_unit": None} | content
    data = checked(_CODEC.decode(content), _SCHEMA)
    return Run(
        data["frame"],
        inputs=data["inputs"],
        disturbances=data["disturbances"],
        bounds=data["bounds"],
        labels=data["labels"],
        predictions=data["predictions"],
        time_unit=data["time_unit"],
    )
