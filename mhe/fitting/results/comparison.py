"""A model's trajectories beside the data."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from mhe.fitting.results import plots
from mhe.fitting.solving.search import Solution
from mhe.fitting.solving.shooting import Shooting
from mhe.plant_data.whiteness import Whiteness, whiteness
from pyomo_nmpc.toolkit.basics import Floats, Key, keys
from pyomo_nmpc.toolkit.reporting import amount, shown_figure, unit_of

FAR_OFF = 3.0  # a misfit is too large above this many of the sensor's standard deviations
_UNEXPLAINED = 0.45  # if it is also above this share of the readings' spread


class _Sensor(NamedTuple):
    name: str
    readings: int
    outliers: int
    noise: float
    mean: float
    rms: float
    r_squared: float
    autocorrelation: float
    p_value: float


class Comparison:
    """What a fit and a validation have in common."""

    def __init__(self, shooting: Shooting, solution: Solution, cuts: Sequence[float] | None = None) -> None:
        """Only the rows after an experiment's cut count."""
        self._problem = shooting.problem
        reduced = solution.reduced
        problem = self._problem
        mesh = reduced.path.mesh
        shown = shooting.response(reduced).shown
        shown[mesh.present] += problem.readings[mesh.read]
        self._runs = []
        weights = problem.by_row(reduced.weighing.weights)
        for number, (experiment, part) in enumerate(zip(problem.experiments, mesh.parts, strict=True)):
            delays = problem.delays(number, reduced.values)
            numbers = problem.numbers[number]
            times = (mesh.ends - mesh.lengths)[part, None] + [delays.get(name, 0.0) for name in problem.channels]
            rows = experiment.recording.times
            model = np.column_stack([np.interp(rows, *curve) for curve in zip(times.T, shown[part].T, strict=True)])
            exact = np.empty(problem.readings.size)
            exact[mesh.numbers[part][mesh.present[part]]] = shown[part][mesh.present[part]]
            model[numbers >= 0] = exact[numbers[numbers >= 0]]
            counted = rows > (-np.inf if cuts is None else cuts[number])
            self._runs.append(plots.Compared(experiment, counted, model, weights[number], times, shown[part]))
        self._troubles = [solution.trouble] if solution.trouble else []
        self._troubles += filter(None, map(self._misfit, range(len(self._sensors))))

    def _misfit(self, channel: int) -> str:
        row = self._sensors[channel]
        readings = [run.experiment.readings[run.weights[:, channel] >= 0.5, channel] for run in self._runs]
        spread = np.concatenate(readings).std() if any(part.size for part in readings) else 0.0
        is_off = row.rms > max(FAR_OFF * row.noise, _UNEXPLAINED * spread)
        return self._does_not_follow(row, spread) if is_off else ""

    def _does_not_follow(self, row: _Sensor, spread: float) -> str:
        unit = self._unit(row.name)
        return (
            f"the model does not follow the readings of {row.name}: it is off by {amount(row.rms, unit)}, while they "
            f"vary by {amount(spread, unit)}"
        )

    def _unit(self, name: str) -> str:
        return unit_of(self._problem.core.remarks.docs.get(name))

    def _objections(self) -> list[str]:
        return self._troubles

    @property
    def status(self) -> str:
        """Why the result is not to be trusted, or "ok"."""
        return "; ".join(self._objections()) or "ok"

    @property
    def ok(self) -> bool:
        """Whether `status` is "ok"."""
        return not self._objections()

    def _pulls(self, channel: int) -> list[Floats]:
        """The residuals as far as the loss lets them count."""
        return [(run.residuals * run.weights[run.counted])[:, channel] for run in self._runs]

    @functools.cached_property
    def _whiteness(self) -> list[Whiteness]:
        return [whiteness(self._pulls(j)) for j in range(len(self._problem.channels))]

    @functools.cached_property
    def sensors(self) -> pd.DataFrame:
        """One row per sensor.

        The columns are the number of `readings`, and of `outliers` that a robust loss has given less than half their
        weight; the stated `noise`; the residuals' `mean` and `rms`, each with its weight; `r_squared`, the share of the
        readings' variance that the model explains; the residuals' `autocorrelation` from one reading to the next; and
        the `p_value` of their being white.
        """
        return pd.DataFrame(self._sensors).set_index("name").rename_axis(None)

    @functools.cached_property
    def _sensors(self) -> list[_Sensor]:
        rows = []
        for j, (noise, white) in enumerate(zip(self._problem.noise, self._whiteness, strict=True)):
            parts = [(r.readings[:, j], r.residuals[:, j], r.weights[r.counted, j]) for r in self._runs]
            readings, residuals, weights = (stacked := np.hstack(parts))[:, ~np.isnan(stacked[0])]
            with np.errstate(all="ignore"):
                shares = weights**2 / (weights**2).sum()
                square = shares @ residuals**2
                variance = shares @ (readings - shares @ readings) ** 2
                figures = (
                    [shares @ residuals, np.sqrt(square), 1 - square / variance] if readings.size else [np.nan] * 3
                )
            first = white.correlations[0] if white.correlations.size else np.nan
            counts = self._problem.channels[j], readings.size, int((weights < 0.5).sum())
            rows.append(_Sensor._make([*counts, noise, *figures, first, white.p_value]))
        return rows

    @property
    def frame(self) -> pd.DataFrame:
        """One row for each of the data: `experiment`, `time`, what was given, and for each sensor the model's value
        `NAME`, the reading `NAME.measured` and their difference `NAME.residual`.
        """
        tables = []
        for number, run in enumerate(self._runs):
            found = run.experiment.recording
            columns = {"experiment": number, "time": found.times[run.counted]}
            columns |= {name: found.columns[name][run.counted] for name in run.experiment.signals}
            for j, name in enumerate(self._problem.channels):
                columns |= {name: run.model[run.counted, j], f"{name}.measured": run.readings[:, j]}
                columns[f"{name}.residual"] = run.residuals[:, j]
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def _chosen(self, names: Iterable[Key] | None) -> dict[str, int]:
        channels = self._problem.channels
        vocabulary = self._problem.core.vocabulary
        if names is not None:
            return {n: channels.index(n) for key in keys(names) for n in vocabulary.names(key, "names", channels)}
        worst = np.argsort(-(self.sensors["rms"] / self.sensors["noise"]).to_numpy())[: plots.MOST_SENSORS]
        return {channels[j]: j for j in sorted(worst.tolist())}

    def _draw(self, figure: Figure, names: Iterable[Key] | None = None) -> Figure:
        return plots.against_data(figure, self._runs, self._chosen(names), self._problem.core.remarks.docs)

    def _draw_residuals(self, figure: Figure, names: Iterable[Key] | None = None) -> Figure:
        problem = self._problem
        chosen = self._chosen(names)
        return plots.residuals(figure, self._runs, chosen, problem.noise, self._whiteness, problem.core.remarks.docs)

    def plot(self, names: Iterable[Key] | None = None) -> Figure:
        """Draw the model against the readings, above what was given.

        Args:
            names: Some of the sensors; by default, up to eight that are followed least well.
        """
        return self._draw(shown_figure(), names)

    def plot_residuals(self, names: Iterable[Key] | None = None) -> Figure:
        """Draw the residuals against time, beside their autocorrelation.

        Args:
            names: As in `plot`.
        """
        return self._draw_residuals(shown_figure(), names)
