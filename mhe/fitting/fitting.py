"""`fit`: a model's unknowns from recorded experiments."""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Literal

import numpy as np
import pandas as pd

from mhe.fitting.formulation.problem import FitProblem, Task
from mhe.fitting.results.fit import Fit, mark_unvalidated
from mhe.fitting.results.validation import on_the_rest
from mhe.fitting.solving.multistart import best_of
from mhe.fitting.solving.shooting import Shooting
from mhe.losses import Loss
from mhe.plant_data.tables import as_tables
from pyomo_nmpc import DataError, SolveError, System
from pyomo_nmpc.toolkit.basics import ByName, Key, Values, checks, interruptible, keys
from pyomo_nmpc.toolkit.parallel import check_executor
from pyomo_nmpc.toolkit.reporting import FitWarning


@interruptible
def fit(
    system: System,
    data: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    estimate: Iterable[Key],
    measurements: ByName,
    guess: ByName | None = None,
    bounds: ByName | None = None,
    priors: ByName | None = None,
    separate: Iterable[Key] | None = None,
    initial: Values | Literal["steady"] | Sequence[ByName | Literal["steady"] | None] | None = None,
    start: float | Sequence[float] | None = None,
    loss: Loss | None = None,
    validate: float | pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    time_unit: str | float | None = None,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """The most likely parameters, constant disturbances, initial states and dead times. It minimizes

        sum ((reading - model) / deviation)^2  +  sum ((unknown - prior mean) / prior deviation)^2

    by multiple shooting on collocation, whose error it controls. A fit that is not `ok` and each of its `notes` are
    also given as warnings.

    Args:
        system: The model.
        data: Columns by variable, indexed by numbers, durations or dates, as from `read_historian`; or a list of such
            tables, one for each experiment. Times may be uneven, and NaN is a gap. Inputs, and any disturbances and
            parameters that have a column, hold from row to row. A row's readings are taken before its inputs act.
        estimate: Declared parameters and disturbances; states, for their initial values; and "NAME.delay" for the dead
            time of an input, a disturbance or a sensor.
        measurements: Each measured variable or output, with the standard deviation of its sensor. The standard errors
            follow from these, and not from the size of the residuals.
        guess: Where the search starts; by default, at the System's values, and for a measured state at its reading.
        bounds: `(lower, upper)` for some unknowns. None keeps the model's own bound on that side.
        priors: `(mean, standard deviation)` for some unknowns.
        separate: The unknowns that each experiment has of its own; by default, the initial states.
        initial: Initial states that are known, and the inputs until the start, which fill their dead times; what is
            missing is the model's. "steady" is the steady state for the first row's inputs and the fitted values.
            A list has an entry for each experiment.
        start: The time of the initial states, or a list of them. By default it is the model's first time point if the
            rows begin shortly after that, and else that of the first row.
        loss: `Huber()` or `Hampel()` against outliers; by default, least squares.
        validate: Other experiments for `Fit.validate`; or a share, such as 0.3, to hold out from the end of each.
        time_unit: The model's unit of time, as in `replay`.
        starts: The number of guesses. The first is `guess`. The others are drawn from the priors or between the bounds,
            or else within a factor of 30 of it.
        seed: Another seed gives other draws. Each follows from it and its own number, whatever runs it.
        executor: For those starts, any `concurrent.futures.Executor`, or the address of a Dask scheduler.
        workers: In its place, a number of local processes; by default, all starts run in this one.
        progress: Whether to show a progress bar of the starts; by default, in a terminal or a notebook.
    """
    starts = checks.count(starts, "starts", most=10_000)
    seed = checks.count(seed, "seed", least=0)
    check_executor(executor, workers)
    task = Task(estimate, measurements, guess, bounds, priors, separate, initial, start, loss, time_unit)
    if not isinstance(estimate, dict):
        task = task._replace(estimate=keys(estimate), separate=None if separate is None else keys(separate))
    with np.errstate(all="ignore"):
        problem = whole = FitProblem(system, as_tables(data), task)
        if not problem.unknowns.names:
            raise DataError("estimate is empty. Name the parameters, disturbances or states to fit.")
        if isinstance(validate, int | float):
            cuts = _cuts(whole, validate)
            recordings = [experiment.recording for experiment in whole.experiments]
            tables = {
                recording.label: recording.table[recording.times <= cut]
                for recording, cut in zip(recordings, cuts, strict=True)
            }
            problem = FitProblem(
                system, tables, task._replace(start=[experiment.start for experiment in whole.experiments])
            )
            problem.notes = whole.notes
        elif validate is not None:
            as_tables(validate, "validate")
        shooting = Shooting(problem)
        try:
            result = Fit(shooting, *best_of(shooting, starts, seed, executor, workers, progress))
        except SolveError as error:
            remedy = "Check the units of the data, and give a better guess, bounds, or more starts."
            raise SolveError(f"The fit has failed. {error} {remedy}") from None
        del shooting
        try:
            if isinstance(validate, int | float):
                result.validation = on_the_rest(whole, result.parameters.to_numpy(copy=True), cuts)
            elif validate is not None:
                result.validate(validate)
        except SolveError as error:
            mark_unvalidated(result, error)
    for text in [f"The fit is not ok: {result.status}."] * (not result.ok) + result.notes:
        warnings.warn(text, FitWarning, stacklevel=3)
    return result


def _cuts(problem: FitProblem, share: float) -> list[float]:
    """The time of each experiment's last row that is fitted."""
    if isinstance(share, bool) or not 0 < share < 1:
        raise DataError(f"validate must be data, or a share between 0 and 1 to hold out, such as 0.3, not {share}.")
    rows = [experiment.recording.times for experiment in problem.experiments]
    if few := [experiment.recording.label for experiment in problem.experiments if experiment.recording.times.size < 3]:
        raise DataError(f"{few[0]} has too few rows to hold some out.")
    return [times.item(int(np.clip(round((1 - share) * times.size), 2, times.size - 1)) - 1) for times in rows]
