"""Plots of a model against data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from mhe.fitting.formulation.experiments import Experiment
from mhe.plant_data.whiteness import Whiteness
from pyomo_nmpc.toolkit.basics import Flags, Floats
from pyomo_nmpc.toolkit.reporting import BLUE, GREEN, RED, common_legend, style_axes, titled, unit_of

MOST_SENSORS = 8  # that are drawn
_MOST_SIGNALS = 4  # inputs and disturbances that are drawn
_MOST_COLUMNS = 4  # experiments side by side
_MANY = 2000  # points, which are drawn as a bitmap


class Compared(NamedTuple):
    """One experiment. Arrays have a column for each sensor."""

    experiment: Experiment
    counted: Flags  # of its rows
    model: Floats  # at the rows
    weights: Floats
    times: Floats  # of the elements' starts
    curves: Floats

    @property
    def readings(self) -> Floats:
        return self.experiment.readings[self.counted]

    @property
    def residuals(self) -> Floats:
        return self.readings - self.model[self.counted]


def against_data(
    figure: Figure, runs: Sequence[Compared], sensors: Mapping[str, int], labels: Mapping[str, str]
) -> Figure:
    """A few experiments stand side by side; more are drawn over each other."""
    moving = [name for run in runs for name, signal in run.experiment.signals.items() if signal.times.size > 1]
    signals = list(dict.fromkeys([*moving, *runs[0].experiment.signals]))[:_MOST_SIGNALS]
    columns = len(runs) if len(runs) <= _MOST_COLUMNS else 1
    heights = [2.1] * len(sensors) + [1.1] * len(signals)
    figure.set_size_inches(8 if columns == 1 else 12, 0.8 + sum(heights))
    grid = figure.subplots(len(heights), columns, sharex="col", sharey="row", squeeze=False, height_ratios=heights)
    for number, run in enumerate(runs):
        panels = grid[:, number % columns]
        found = run.experiment.recording
        for axes, j in zip(panels, sensors.values(), strict=False):
            _readings(axes, found.times, run.experiment.readings[:, j], run.weights[:, j], run.model[:, j])
            shown = run.times[:, j] <= found.times[-1]
            axes.plot(run.times[shown, j], run.curves[shown, j], color=BLUE, lw=1.4, label="model", zorder=3)
            if not run.counted.all() and len(runs) == columns:
                axes.axvspan(
                    found.times[run.counted][0], found.times[-1], color=GREEN, alpha=0.1, lw=0, label="held out"
                )
        for axes, name in zip(panels[len(sensors) :], signals, strict=True):
            times, values = run.experiment.signals[name]
            axes.step([*times, found.times[-1]], [*values, values[-1]], where="post", color="0.25", lw=1.1)
    for (row, column), axes in np.ndenumerate(grid):
        if not column:
            titled(axes, [*sensors, *signals][row], labels, 100 // columns if columns > 1 else 100)
        if columns > 1 and not row:
            axes.set_title(f"experiment {column}", loc="right", fontsize=9, color="0.4")
        style_axes(axes, labels if row == len(grid) - 1 else None)
    common_legend(figure)
    return figure


def _readings(axes: Axes, times: Floats, values: Floats, weights: Floats, near: Floats) -> None:
    """An outlier that would flatten all else is drawn at the edge."""
    usual = weights >= 0.5
    odd = weights < 0.5
    size = 5 if usual.sum() < 60 else 3
    many = times.size > _MANY
    axes.plot(times[usual], values[usual], ".", color="0.55", markersize=size, label="measured", rasterized=many)
    if odd.any():
        span = np.append(values[usual], near[odd])
        edge = np.clip(values[odd], span.min() - 0.2 * np.ptp(span), span.max() + 0.2 * np.ptp(span))
        axes.plot(times[odd], edge, "x", color=RED, markersize=4, label="outlier", rasterized=many)


def residuals(
    figure: Figure,
    runs: Sequence[Compared],
    sensors: Mapping[str, int],
    noise: Floats,
    whiteness: Sequence[Whiteness],
    labels: Mapping[str, str],
) -> Figure:
    """Experiments follow one another."""
    figure.set_size_inches(10, 0.8 + 1.9 * len(sensors))
    grid = figure.subplots(len(sensors), 2, sharex="col", squeeze=False, width_ratios=[2.6, 1])
    for row, ((name, j), (left, right)) in enumerate(zip(sensors.items(), grid, strict=True)):
        end = None
        for run in runs:
            times = run.experiment.recording.times[run.counted]
            deviations = run.residuals[:, j]
            if end is not None:
                times = times - times[0] + end
                left.axvline(end, color="0.3", lw=0.6)
            _readings(left, times, deviations, run.weights[run.counted, j], 0 * deviations)
            end = times[-1]
        left.axhspan(-2 * noise[j], 2 * noise[j], color=BLUE, alpha=0.12, lw=0, label="± 2 stated deviations")
        left.axhline(0, color=BLUE, lw=0.8)
        title = ", ".join(filter(None, [f"{name}: measured less model", unit_of(labels.get(name))]))
        left.set_title(title, loc="left", fontsize=10, parse_math=False)
        style_axes(left, labels if row == len(grid) - 1 else None)
        autocorrelation(right, whiteness[j], last=row == len(grid) - 1)
    common_legend(figure)
    return figure


def autocorrelation(axes: Axes, white: Whiteness, *, last: bool, title: str = "autocorrelation") -> None:
    band = 2 / np.sqrt(max(white.readings, 4))
    lags = np.arange(1, white.correlations.size + 1)
    axes.bar(lags, white.correlations, color=BLUE if white.is_white else RED, width=0.7)
    axes.axhspan(-band, band, color="0.5", alpha=0.25, lw=0, label="white noise")
    verdict = "too few readings" if not lags.size else "white" if white.is_white else "not white"
    axes.set_title(f"{title}: {verdict}", loc="left", fontsize=10, parse_math=False)
    axes.set_ylim(min(-0.3, -1.1 * band, 1.1 * white.correlations.min(initial=0)), 1)
    style_axes(axes, {"time": "lag, in readings"} if last else None)
