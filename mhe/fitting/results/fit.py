"""`Fit`: what `fit` has found."""

import functools
import math
import warnings
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from scipy.special import chdtrc, ndtri

from mhe.fitting.formulation.unknowns import DELAY
from mhe.fitting.results import report, validation, verdict
from mhe.fitting.results.certainty import certainty
from mhe.fitting.results.comparison import Comparison
from mhe.fitting.results.profiles import profile_end
from mhe.fitting.results.validation import Validation
from mhe.fitting.solving.search import LocalSearch, Solution
from mhe.fitting.solving.shooting import Shooting
from mhe.fitting.solving.trust_region import Box
from mhe.plant_data.tables import as_tables
from mhe.plant_data.whiteness import SIGNIFICANCE
from pyomo_nmpc import DataError, System
from pyomo_nmpc.toolkit.basics import Key, checks, interruptible, keys, shown_as
from pyomo_nmpc.toolkit.equations import revised, write_values
from pyomo_nmpc.toolkit.reporting import Headline, amount, file_figure


class Fit(Comparison):
    """The result of `fit`. Printed, it is a table of the values, with all that speaks against them.

    Attributes:
        parameters: The estimates by name. With several experiments, their own ones are `NAME#0`, `NAME#1` and so on.
        covariance: Their covariance, from the sensors' stated noise and the priors. An unknown that the data do not
            determine has an infinite variance.
        undetermined: The groups of unknowns that the data cannot tell apart; one alone has no effect to speak of.
        cost: The minimum: the sum of the squared residuals in standard deviations, or of twice their loss.
        notes: What to keep in mind about a fit that may still be `ok`.
        starts: For each start, its `cost`, its `status` and the values that it has reached.
        validation: The latest `Validation`, if there is one. If it is not `ok`, neither is the fit.
    """

    def __init__(self, shooting: Shooting, solution: Solution, starts: pd.DataFrame) -> None:
        super().__init__(shooting, solution)
        reduced = solution.reduced
        unknowns = shooting.problem.unknowns
        self._path = shooting.path_after(reduced)
        self._weighing = reduced.weighing
        self._sizes = shooting.sizes(self._path.plan) * shooting.element.scale
        scale = unknowns.scale.copy()
        position = shooting.problem.dae.position
        for i in np.flatnonzero(unknowns.is_state):
            scale[i] = max(scale[i], self._sizes[position[unknowns.base_of[i]]])
        covariance, groups = certainty(unknowns, reduced.values, scale, reduced.root[:-1, :-1])
        self.parameters = pd.Series(reduced.values, unknowns.names)
        self.covariance = pd.DataFrame(covariance, unknowns.names, unknowns.names)
        self.undetermined = [group.names for group in groups]
        self.cost = solution.cost
        self.starts = starts
        self.validation: Validation | None = None
        self._unvalidated = ""  # why the latest validation has no result
        self._profiles: pd.DataFrame | None = None
        self._troubles += [group.words for group in groups if group.hopeless] + self._rejections()
        self.notes = [*self._problem.notes, *(_sentence(group.words) for group in groups if not group.hopeless)]
        self.notes += [*self._about_bounds(), *self._about_residuals(), *self._about_starts()]

    def _objections(self) -> list[str]:
        held_out = getattr(self, "_unvalidated", "")  # older pickles have none
        if self.validation is not None and not self.validation.ok:
            held_out = self.validation.status
        return self._troubles + [f"on the data that were held out, {held_out}"] * bool(held_out)

    def _rejections(self) -> list[str]:
        return [
            f"the loss takes {row.outliers} of the {row.readings} readings of {row.name} for outliers"
            for row in self._sensors
            if 2 * row.outliers > row.readings
        ]

    def _about_bounds(self) -> list[str]:
        unknowns = self._problem.unknowns
        values = self._path.values
        return [
            f"{unknowns.names[i]} is at its {side} bound, {bounds[i]:g}. The standard errors are those without it."
            for side, bounds in (("lower", unknowns.lower), ("upper", unknowns.upper))
            for i in np.flatnonzero(values == bounds)
        ]

    def _about_residuals(self) -> list[str]:
        notes = []
        for row, white in zip(self._sensors, self._whiteness, strict=True):
            ratio = row.rms / row.noise
            if not white.is_white and ratio * white.inflation > 0.5:
                factor = ratio * white.inflation
                verdict = f"too narrow, by a factor of about {factor:.2g}" if factor > 1.2 else "not to be relied on"
                notes.append(
                    f"The residuals of {row.name} are not white (autocorrelation {row.autocorrelation:.2f}, rms "
                    f"{row.rms:.3g}), so the standard errors and intervals are {verdict}. The model misses "
                    "something, or the noise is correlated."
                )
            elif ratio > 1.2 and chdtrc(row.readings, row.readings * ratio**2) < SIGNIFICANCE:
                notes.append(
                    f"The residuals of {row.name} are {ratio:.2g} times its stated noise, so the standard errors are "
                    f"too small. Give measurements its real noise, about {row.rms:.2g}."
                )
        return notes

    def _about_starts(self) -> list[str]:
        if len(self.starts) == 1:
            return []
        reached = self.starts[self.starts["cost"] <= self.cost + 1]
        if len(self.starts) > 3 and len(reached) == 1:
            return [f"Only one of {len(self.starts)} starts has reached this minimum, so there may be a better one."]
        apart = ((reached[self.parameters.index] - self.parameters).abs() / self.std).max()
        if (rivals := apart[apart > 10]).size:
            name = apart.idxmax()
            other = reached[name].iloc[int(np.argmax((reached[name] - self.parameters[name]).abs()))]
            return [f"Another start fits as well with other values of {', '.join(rivals.index)}: {name} = {other:.6g}."]
        return []

    @property
    def std(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(self.covariance.to_numpy().diagonal()), self.parameters.index)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the estimates."""
        return self.covariance / np.outer(self.std, self.std)

    def _values_of(self, experiment: int | None) -> dict[str, float]:
        """By their plain names; with None, only those that all experiments share."""
        unknowns = self._problem.unknowns
        count = len(self._problem.experiments)
        bases = [base for base in unknowns.bases if experiment is not None or base in unknowns.names]
        number = checks.count(experiment or 0, "experiment", least=0, most=count - 1)
        return dict(zip(bases, self._path.values[unknowns.of(number, bases)].tolist(), strict=True))

    @functools.cached_property
    @interruptible
    def system(self) -> System:
        """The System with the fitted values and dead times as its own. It lacks those of single experiments."""
        problem = self._problem
        values = self._values_of(None)
        delays = {name: values.pop(name + DELAY) for name in problem.unknowns.delayed if name + DELAY in values}
        if len(problem.experiments) == 1 and problem.experiments[0].steady:
            point = problem.initial[0](self._path.values)[0]
            layout = problem.dae.layout
            values |= dict(zip(problem.dae.names[: layout.clock.start], point.tolist(), strict=False))
        return revised(problem.system, values, delays, self._sizes)

    @interruptible
    def write_to(self, model: BlockData, *, experiment: int | None = None) -> None:
        """Give a Pyomo model the fitted values. Dead times belong to a System, so `system.delays` has them.

        Args:
            model: The System's model, or one like it. Initial states go to its first time point.
            experiment: Whose own values to write too, if there are several.
        """
        core = self._problem.core
        values = {name: value for name, value in self._values_of(experiment).items() if name in core.dae.position}
        write_values(core.dae, core.remarks, model, values)

    @shown_as("finding the intervals")
    @interruptible
    @np.errstate(all="ignore")
    def intervals(
        self, names: Iterable[Key] | None = None, *, probability: float = 0.95, profile: bool = False
    ) -> pd.DataFrame:
        """Confidence intervals within the bounds, as the columns `lower` and `upper`.

        Args:
            names: Some of the unknowns; by default, all.
            probability: That an interval holds the true value.
            profile: Whether to follow the likelihood itself, with a few fits for each end. Such intervals hold where
                the model is far from linear in the unknowns. An end is NaN if those fits fail.
        """
        unknowns = self._problem.unknowns
        values = self._path.values
        std = self.std.to_numpy()
        if not 0 < checks.number(probability, "probability") < 1:
            raise DataError(f"probability must be between 0 and 1, such as 0.95, not {probability:g}.")
        places = [
            i for key in (unknowns.names if names is None else keys(names)) for i in unknowns.places(key, "names")
        ]
        sides = ndtri((1 + probability) / 2) * np.array([-1, 1])
        if profile:
            shooting = Shooting(self._problem)
            search = LocalSearch(shooting, Box(unknowns.lower, unknowns.upper), values)
            best = search.from_path(self._path, self._weighing)
            ends = np.array([[profile_end(shooting, best, i, std[i], z) for z in sides] for i in places])
        else:
            ends = np.clip(values + np.outer(sides, std), unknowns.lower, unknowns.upper).T[places]
        table = pd.DataFrame(ends.reshape(-1, 2), self.parameters.index[places], ["lower", "upper"])
        if profile and math.isclose(probability, 0.95):
            self._profiles = table if self._profiles is None else table.combine_first(self._profiles)
        return table

    @shown_as("validating")
    @interruptible
    @np.errstate(all="ignore")
    def validate(
        self, data: pd.DataFrame | Sequence[pd.DataFrame], *, initial: Any = None, start: Any = None
    ) -> Validation:
        """Simulate other experiments with the fitted values. The result is also kept as `validation`, for the report.

        What the fit has estimated for each experiment apart, such as initial states, is fitted to these anew.

        Args:
            data: As in `fit`.
            initial: As in `fit`; by default, what all of the fit's experiments had.
            start: Likewise.
        """
        changes = {name: value for name, value in (("initial", initial), ("start", start)) if value is not None}
        self.validation, notes = validation.on_other_data(self._problem, self._path.values, as_tables(data), changes)
        self._unvalidated = ""
        for note in notes:
            if note not in self.notes:
                warnings.warn(note, stacklevel=5)
        return self.validation

    def _table(self) -> pd.DataFrame:
        table = pd.concat([self.parameters.rename("value"), self.std.rename("std"), self.intervals()], axis=1)
        return table if self._profiles is None else table.join(self._profiles.add_prefix("profile_"))

    def _units(self) -> dict[str, str]:
        """Of the sensors and the unknowns; empty where the model states none."""
        unknowns = self._problem.unknowns
        bases = dict(zip(unknowns.names, unknowns.base_of, strict=True)) | {n: n for n in self._problem.channels}
        return {name: self._unit("time" if base.endswith(DELAY) else base) for name, base in bases.items()}

    def _headline(self) -> Headline:
        return verdict.headline(self, self._objections(), self._units())

    @interruptible
    def save(self, directory: str | PathLike[str]) -> list[Path]:
        """Write `parameters.csv`, `covariance.csv`, `fit.csv`, `summary.json`, the plots and `report.html`.

        With a validation come `validation.csv` and its plot. Returns their paths.

        Args:
            directory: Created if it does not exist.
        """
        figures = {"fit": self._draw(file_figure()), "residuals": self._draw_residuals(file_figure())}
        if self.validation is not None:
            figures["validation"] = Comparison._draw(self.validation, file_figure())  # noqa: SLF001
        return report.save(self, self._headline(), self._table(), self._units(), figures, directory)

    def __str__(self) -> str:
        units = self._units()
        table = report.with_units(self._table(), units)
        lines = [table.to_string(float_format="{:.6g}".format), "", f"Status: {self.status}"]
        for name, rms in self.sensors["rms"].items():
            line = f"{name}: off by {amount(rms, units[name])} rms"
            if self.validation is not None and (held_out := self.validation.sensors.loc[name])["readings"]:
                line += f", and {amount(held_out['rms'], units[name])} held out (R² {amount(held_out['r_squared'])})"
            lines.append(line)
        return "\n".join([*lines, *self._headline().notes])

    def _repr_html_(self) -> str:
        return report.view(self, self._headline(), self._table(), self._units(), self._draw(file_figure()))

    def __repr__(self) -> str:
        return f"<Fit of {len(self.parameters)} unknowns to {self._problem.readings.size} readings; {self.status}>"


def headline_of(fit: Fit) -> Headline:
    """The verdict and the cards at the top of its report."""
    return fit._headline()  # noqa: SLF001


def mark_unvalidated(fit: Fit, error: Exception) -> None:
    fit._unvalidated = f"the model cannot be simulated: {str(error).rstrip('.')}"  # noqa: SLF001


def _sentence(words: str) -> str:
    return f"{words.replace('the data', 'The data', 1) if words.startswith('the data') else words}."
