"""`tune_noise`: an estimator's noise from recorded data."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from mhe.plant_data.noise_tuning import NoiseTuning
from mhe.plant_data.tables import as_tables, lacking, recording, refuse_fault_codes
from mhe.plant_data.whiteness import SIGNIFICANCE, are_spikes, whiteness
from mhe.running.base import BaseEstimator, note_tuning, problem_of
from mhe.tuning.likelihood import Innovations, Record, filtered, most_likely
from mhe.tuning.recorder import START, Recorder, Source
from pyomo_nmpc import DataError
from pyomo_nmpc.toolkit.basics import Flags, Floats, Key, checks, interruptible, keys, listing, now_at, shown_as
from pyomo_nmpc.toolkit.equations import core_of
from pyomo_nmpc.toolkit.plant_data import samples_of

_PASSES = 6  # over the data
_SETTLED = 0.3  # in standard errors: a smaller change needs no further pass
_OUTLIER = 6.0  # standard deviations of an innovation
_READINGS_EACH = 10  # the least, for each value that is tuned
_FIRST_WIDENING = 1e-4


@shown_as("tuning the noise")
@interruptible
def tune_noise[Tuned: BaseEstimator](
    estimator: Tuned,
    data: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    keep: Iterable[Key] = (),
    time_unit: str | float | None = None,
) -> Tuned:
    """A new estimator like this one, with the noise that makes the innovations on these data most likely.

    It tunes each sensor's noise, and each `process_noise` and `process_intensity` that is not zero, so give a rough one
    to all that may drift. The innovations are those of a Kalman filter on the model as linearized along the data, which
    is done again until the noise has settled. The result's `tuning` has the values and the innovations.

    Args:
        estimator: An `EKF`, a `UKF` or an `MHE`. It is left as it is.
        data: As in `fit`. Each row is a sample, and each table starts anew from the prior.
        keep: Sensors whose noise is known, and stays.
        time_unit: The model's unit of time, as in `replay`.
    """
    checks.instance(estimator, BaseEstimator, "estimator", "an EKF, a UKF or an MHE, such as that within a Reconciled")
    tuner = _Tuner(estimator, data, keep, time_unit)
    with np.errstate(all="ignore"):
        tuning = tuner.tuned()
    arguments = tuner.arguments_for(tuning.noise["after"].to_numpy())
    with warnings.catch_warnings(action="ignore"):  # they were given when the first was built
        tuned = cast(Callable[..., Tuned], type(estimator))(estimator.system, **arguments)
    note_tuning(tuned, tuning)
    for note in tuning.notes:
        warnings.warn(note, stacklevel=4)
    return tuned


class _Tuner:
    def __init__(
        self, estimator: BaseEstimator, data: object, keep: Iterable[Key], time_unit: str | float | None
    ) -> None:
        self._system = estimator.system
        self._problem = problem_of(estimator)
        problem = self._problem
        core = core_of(estimator.system)
        given = {"measurements": estimator.measurement_noise, "process_noise": estimator.process_noise}
        given["process_intensity"] = estimator.process_intensity
        values = {(argument, name): value for argument, by_name in given.items() for name, value in by_name.items()}
        self._sources: list[Source] = [*values, START]
        self._first = np.append(list(values.values()), _FIRST_WIDENING)
        self._uneven = not problem.sampled.uncertain_lines
        self._samples = {}
        for label, table in as_tables(data).items():
            found = recording(core, table, label, {*problem.channels, *problem.known_names}, time_unit)
            if absent := [name for name in self._system.inputs if name not in found.columns]:
                raise lacking(found, "the input", absent, "Add its column.")
            if found.columns.keys().isdisjoint(problem.channels):
                raise lacking(
                    found, "any measurement:", problem.channels, "Name the columns like the model's variables."
                )
            refuse_fault_codes(core, found, [name for name in problem.known_names if name not in problem.channels])
            self._samples[label] = samples_of(estimator, pd.DataFrame(found.columns), found.times, self._uneven)
        self._readings = np.vstack(
            [np.column_stack(list(samples.measured.values())) for samples in self._samples.values()]
        )
        self._ends = np.cumsum([samples.times.size for samples in self._samples.values()])[:-1]
        kept = {name for key in keys(keep) for name in core.vocabulary.names(key, "keep", problem.channels)}
        counts = dict(zip(problem.channels, (~np.isnan(self._readings)).sum(axis=0).tolist(), strict=True))
        if few := [name for name, count in counts.items() if count < _READINGS_EACH and name not in kept]:
            raise DataError(
                f"The data have {counts[few[0]]} readings of '{few[0]}', too few for its noise. Put it in keep."
            )
        self._free = np.eye(len(self._sources))[
            [kind != "measurements" or name not in kept for kind, name in self._sources]
        ]
        if (count := sum(counts.values())) < (needed := _READINGS_EACH * (len(self._free) - 1)):
            raise DataError(
                f"The data have {count} readings, but {needed} are needed to tune {len(self._free) - 1} values."
            )

    def arguments_for(self, deviations: Floats) -> dict[str, Any]:
        arguments = dict(self._problem.arguments)
        for (argument, name), value in zip(self._sources[:-1], deviations.tolist(), strict=False):
            arguments[argument] = arguments[argument] | {name: value}
        return arguments

    def _recorded(self, deviations: Floats, left_out: Flags) -> Record:
        with warnings.catch_warnings(action="ignore"):
            recorder = Recorder(self._system, self.arguments_for(deviations), self._sources, deviations[-1])
        parts = zip(
            self._samples.items(), np.split(np.where(left_out, np.nan, self._readings), self._ends), strict=True
        )
        runs = [recorder.over(samples, readings, self._uneven, label) for (label, samples), readings in parts]
        return Record(runs, self._problem.prior_root @ self._problem.prior_root.T, recorder.sizes @ recorder.sizes.T)

    def _spikes(self) -> Flags:
        """With fault codes among them. They would spoil the first pass, which cannot trust the noise to tell."""
        found = np.zeros(self._readings.shape, dtype=bool)
        for readings, flags in zip(np.split(self._readings, self._ends), np.split(found, self._ends), strict=True):
            for j, column in enumerate(readings.T):
                flags[~np.isnan(column), j] = are_spikes(column[~np.isnan(column)], self._problem.noise[j])
        usual = np.nan_to_num(np.nanmedian(np.vstack([self._readings, self._problem.channel_ranges.nominal]), axis=0))
        ranges = self._problem.channel_ranges
        return found | ranges.impossible(self._readings, usual) | ranges.coded(self._readings, usual)

    def tuned(self) -> NoiseTuning:
        problem = self._problem
        deviations = self._first
        sensors = len(self._problem.channels)
        screens = problem.screening or problem.loss is not None
        left_out = self._spikes() & screens
        for number in range(_PASSES):
            now_at(f"tuning the noise, pass {number + 1}")
            record = self._recorded(deviations, left_out)
            # Noise below a thousandth of the readings' steps changes nothing, but would cost the filter its digits.
            least = 1e-6 * np.minimum(self._first, deviations)
            least[:sensors] = [
                1e-3 * np.diff(column[~np.isnan(column)]).std() if (column == column).sum() > 2 else 0.0
                for column in np.where(left_out, np.nan, self._readings).T
            ]
            variances, errors, converged = most_likely(record, deviations**2, self._free, least**2)
            after = filtered(record, variances[None])
            outliers = (screens and converged) & (np.abs(after.values[0]) > _OUTLIER * np.sqrt(after.variances[0]))
            moved = np.abs(deviations / np.sqrt(variances) - 1) > _SETTLED * np.maximum(errors, 0.02)
            deviations = np.sqrt(variances)
            new = _first_of_each_run(outliers)
            if not (moved[:-1].any() or new.any()):
                break
            left_out = left_out | new
        before = filtered(record, np.append(self._first[:-1], deviations[-1])[None] ** 2)
        index = pd.MultiIndex.from_tuples(self._sources[:-1], names=["argument", "name"])
        noise = pd.DataFrame(
            np.array([self._first, deviations, deviations * errors]).T[:-1], index, ["before", "after", "std"]
        )
        innovations = pd.concat({"before": self._described(before), "after": self._described(after)}, names=["noise"])
        innovations = innovations.swaplevel().loc[list(problem.channels)]
        notes = self._notes(
            noise, innovations.xs("after", level="noise"), int((left_out & ~np.isnan(self._readings)).sum())
        )
        if moved[:-1].any() or not converged:
            notes.append("The search for the noise has not converged. Check the model against the data, with fit.")
        return NoiseTuning(noise, innovations, notes)

    def _described(self, found: Innovations) -> pd.DataFrame:
        rows = []
        sizes = found.values[0] / np.sqrt(found.variances[0])
        for errors, values in zip(sizes.T, found.values[0].T, strict=True):
            white = whiteness(np.split(errors, self._ends))
            read = ~np.isnan(errors)
            later = read & ~np.isin(np.arange(errors.size), [0, *self._ends])  # the first shows only the prior's error
            mean, square = (part[read].sum() / read.sum() for part in (errors, errors**2))
            error = (values[later] ** 2).sum() / later.sum()
            first = white.correlations[0] if white.correlations.size else np.nan
            rows.append([int(read.sum()), mean, np.sqrt(square), first, white.p_value, np.sqrt(error)])
        columns = ["readings", "mean", "rms", "autocorrelation", "p_value", "error"]
        return pd.DataFrame(rows, pd.Index(self._problem.channels, name="sensor"), columns)

    def _notes(self, noise: pd.DataFrame, after: pd.DataFrame, left_out: int) -> list[str]:
        notes = [f"{left_out} readings were left out as outliers."] if left_out else []
        if vague := [name for name, row in noise.loc["measurements"].iterrows() if row["std"] > row["after"]]:
            notes.append(
                f"The data cannot tell the noise of the sensor {listing(vague)} from the process's. If you know it, "
                "give it to the estimator, and put the sensor in keep."
            )
        if coloured := list(after.index[after["p_value"] < SIGNIFICANCE]):
            notes.append(
                f"The innovations of {listing(coloured)} are still not white, so the estimates' deviations are only a "
                "guide. Estimate a disturbance, give process noise to more states, or improve the model."
            )
        return notes


def _first_of_each_run(outliers: Flags) -> Flags:
    """The samples after an outlier are far from their predictions only because the filter has believed it."""
    return outliers & ~np.vstack([np.zeros_like(outliers[:1]), outliers[:-1]])
