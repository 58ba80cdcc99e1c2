"""`replay`: an estimator over recorded data."""

import logging
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.progress import progress_bar
from pyomo_nmpc.io.runs.table import Context
from pyomo_nmpc.io.time_units import elapsed, seconds_in, stated_unit
from pyomo_nmpc.loop.closed_loop import estimate_columns
from pyomo_nmpc.loop.estimator import Estimator, Prepares, Resets, at_time
from pyomo_nmpc.loop.instruments.plausibility import FAR, Ranges
from pyomo_nmpc.loop.recorder import why_stopped
from pyomo_nmpc.loop.run import Run, with_context
from pyomo_nmpc.model.system import core_of

_LONGEST_GAP = 100_000  # samples
_LONGEST_REPLAY = 5_000_000  # samples
_log = logging.getLogger("pyomo_nmpc")


def replay(
    estimator: Estimator,
    data: pd.DataFrame,
    *,
    time_unit: str | float | None = None,
    uneven: bool = False,
    progress: bool | None = None,
) -> Run:
    """Run an estimator over a table of past values, from its prior.

    Samples start at the table's first time. Each gets the reading nearest to it within half a sample, so nothing is
    interpolated or used twice. Inputs and known disturbances hold from one value to the next, and the estimator
    gets their mean over each sample. Other variables in the table are shown beside their estimates.

    Args:
        estimator: Such as `mhe.EKF`; it is reset first.
        data: Columns by variable, indexed by numbers, durations or dates, as from `read_historian`. It needs all
            inputs, and at least one measurement.
        time_unit: The model's unit of time, such as "min", or its length in seconds. By default, the one that the
            `doc` of its time set ends with, as in "time, min".
        uneven: Whether each row is a sample, at its own time.
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.
    """
    checks.instance(estimator, Estimator, "estimator", "an estimator, such as mhe.EKF")
    checks.instance(data, pd.DataFrame, "data", "a DataFrame, as read_historian returns")
    checks.instance(uneven, bool, "uneven", "True or False")
    system = estimator.system
    core = core_of(system)
    labels = core.remarks.docs
    unit = stated_unit(labels.get("time")) if time_unit is None else seconds_in(time_unit)
    data = data.set_index("time") if "time" in data and isinstance(data.index, pd.RangeIndex) else data
    grid, measured, held, series = samples_of(estimator, data, elapsed(data, unit, "The data"), uneven)
    dated = isinstance(data.index, pd.DatetimeIndex)
    times = grid - grid[0] + core.dae.start_time if dated else grid
    if isinstance(estimator, Resets):
        estimator.reset(time=times[0])

    rows = []
    known = list[str]()
    stopped = ""
    shown = [name for name in series if name not in held]  # what the estimator is told is no estimate
    try:
        with progress_bar("Replay", grid.size, progress) as advance:
            for k in range(grid.size):
                inputs = {name: held[name][k - 1] for name in system.inputs} if k else None
                readings = {n: values[k] for n, values in measured.items()}
                told = {n: held[n][k - 1] for n in known}
                when = at_time(estimator, times.item(k) if uneven and k else None)
                start = perf_counter()
                if isinstance(estimator, Prepares):
                    estimator.prepare(inputs, told, **when)
                prepared = perf_counter()
                estimate = estimator.step(readings, inputs, told, **when)
                seconds = {"estimator_prepare_s": prepared - start, "estimate_s": perf_counter() - prepared}
                rows.append(estimate_columns(estimate, [*measured, *shown]) | seconds)
                known = [name for name in system.disturbances if name in held and name not in estimate.state.index]
                advance()
    except KeyboardInterrupt as interrupt:
        stopped = why_stopped(interrupt, len(rows), grid.size)
        _log.warning("The replay was interrupted after %d of %d samples.", len(rows), grid.size)

    columns: dict[str, Any] = {"time": times}
    if dated:
        columns["timestamp"] = data.index.min() + pd.to_timedelta(np.round(grid * (unit or 1.0), 6), unit="s")
    others = {name: values for name, values in series.items() if name not in measured}
    columns |= {f"{name}.value" if name in columns else name: values for name, values in (others | held).items()}
    columns |= {f"{name}.measured": values for name, values in measured.items()}
    frame = pd.concat([pd.DataFrame(columns).iloc[: len(rows)], pd.DataFrame(rows)], axis=1)
    bounds = core.dae.bounds()
    given = [name for name in system.disturbances if name in held]
    run = Run(frame, inputs=system.inputs, disturbances=given, bounds=bounds, labels=labels, time_unit=unit)
    exogenous = [*system.disturbances, *system.parameters]
    return with_context(run, Context(exogenous=exogenous, sample_time=estimator.sample_time, stopped=stopped))


class Samples(NamedTuple):
    times: Floats
    measured: dict[str, Floats]  # for each of the estimator's sensors
    held: dict[str, Floats]  # inputs and disturbances, over the step from each time
    nearest: dict[str, Floats]  # all that the data have


def samples_of(estimator: Estimator, data: pd.DataFrame, times: Floats, uneven: bool) -> Samples:
    system = estimator.system
    length = estimator.sample_time
    series = _by_variable(estimator, data, times)
    times = np.unique(np.concatenate([values.index for values in series.values()]))
    grid = _grid(times, length)
    if uneven:
        grid = times
        nearest = {name: values.reindex(times).to_numpy() for name, values in series.items()}
    else:
        nearest = {name: _nearest(values, grid, length) for name, values in series.items()}
    held = {
        name: _means(series[name], grid, length, Ranges(core_of(system).dae, [name]))
        for name in (*system.inputs, *system.disturbances)
        if name in series
    }
    measured = {name: nearest.get(name, np.full(grid.size, np.nan)) for name in estimator.measurements}
    return Samples(grid, measured, held, nearest)


def _by_variable(estimator: Estimator, data: pd.DataFrame, times: Floats) -> dict[str, pd.Series]:
    """The values that are there, sorted by time."""
    system = estimator.system
    found = {}
    if not np.isfinite(times).all() or np.unique(times).size < times.size:
        raise DataError("The data have a missing or a repeated time. read_historian resolves those.")
    for name, column in core_of(system).vocabulary.mapping(data, "data").items():
        if not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"The data of '{name}' are not numbers. read_historian makes them so.")
        values = pd.Series(column.to_numpy(float, na_value=np.nan), times).sort_index()
        if np.isfinite(values).any():
            found[name] = values[np.isfinite(values)]
    if lacking := [name for name in system.inputs if name not in found]:
        raise DataError(f"The data have no values of the input {listing(lacking)}. Give it a tag, or a constant.")
    if len(lacking := [name for name in estimator.measurements if name not in found]) == len(estimator.measurements):
        raise DataError(f"The data have no values of any measurement: {listing(lacking)}.")
    if lacking:
        _log.warning("The data have no values of the measurement %s.", listing(lacking))
    if unused := [name for name in system.parameters if name in found]:
        _log.warning("The parameter %s is only shown; the estimator keeps its own value.", listing(unused))
    return found


def _grid(times: Floats, length: float) -> Floats:
    if times.size > 1 and (gap := np.diff(times).max()) > _LONGEST_GAP * length:
        raise DataError(
            f"The data have a gap of {gap / length:,.0f} samples, {times[np.argmax(np.diff(times))] - times[0]:g} "
            "after their start. Check the dates and the unit of time, or replay the parts one by one."
        )
    count = int(np.floor((times[-1] - times[0]) / length + 0.5)) + 1
    if count > _LONGEST_REPLAY:
        raise DataError(
            f"The data span {count:,} samples of {length:g}, but a replay takes at most {_LONGEST_REPLAY:,}. "
            "Check the unit of time, or replay the parts one by one."
        )
    if count == 1 < times.size:
        raise DataError(f"The data span {np.ptp(times):g}, but one sample takes {length:g}. Check the unit of time.")
    return times[0] + length * np.arange(count)


def _nearest(values: pd.Series, grid: Floats, length: float) -> Floats:
    result = np.full(grid.size, np.nan)
    place = (values.index.to_numpy() - grid[0]) / length
    sample = np.floor(place + 0.5).astype(int)
    order = np.argsort(np.abs(place - sample), kind="stable")
    samples, first = np.unique(sample[order], return_index=True)
    result[samples] = values.to_numpy()[order[first]]
    return result


def _means(values: pd.Series, grid: Floats, length: float, ranges: Ranges) -> Floats:
    """Over the sample from each time of the grid. The first value also holds before its time.

    A sample with a fault code gets that code: blended into a mean, it could pass for a real value.
    """
    edges = np.append(grid, grid[-1] + length)
    times = values.index.to_numpy()
    levels = values.to_numpy()
    cuts = np.union1d(edges, times[times < edges[-1]])
    level = levels[np.maximum(np.searchsorted(times, cuts[:-1], side="right") - 1, 0)]
    starts = np.searchsorted(cuts, grid)
    usual = np.where(ranges.impossible(levels, ranges.nominal), np.nan, levels)
    usual = ranges.nominal if np.isnan(usual).all() else np.nanquantile(usual, [0.5], method="nearest")
    far = ~ranges.declared(level) & (ranges.coded(level, usual) | (np.abs(level) > FAR**4 * ranges.sizes(usual)))
    wild = far | (ranges.impossible(level, usual) & (level != 0))
    means = np.add.reduceat(np.where(wild, 0.0, level) * np.diff(cuts), starts) / np.diff(edges)
    codes = np.fmax.reduceat(np.where(wild, level, np.nan), starts)
    return np.where(np.isnan(codes), means, codes)
