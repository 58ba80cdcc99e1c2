"""What a fit looks for: names, guesses, bounds and priors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_nmpc import DataError, ModelError
from pyomo_nmpc.toolkit.basics import ByName, Flags, Floats, Indices, Key, checks, indices, keys, listing
from pyomo_nmpc.toolkit.equations import Core

DELAY = ".delay"


class Unknowns:
    """One that is *separate* has a value for each of several experiments, named `NAME#0`, `NAME#1` and so on."""

    def __init__(
        self,
        core: Core,
        experiments: int,
        estimate: Iterable[Key],
        separate: Iterable[Key] | None,
        guess: ByName | None,
        bounds: ByName | None,
        priors: ByName | None,
    ) -> None:
        self._core = core
        dae = core.dae
        if isinstance(estimate, Mapping):
            raise DataError("estimate is a list of names. Give their values as guess=, or their ranges as bounds=.")
        self.bases = list(dict.fromkeys(name for key in keys(estimate) for name in self._expand(key, "estimate")))
        self.states = [name for name in self.bases if name in dae.states]
        self.constants = [name for name in self.bases if name in dae.position and name not in self.states]
        self.delayed = [name.removesuffix(DELAY) for name in self.bases if name not in dae.position]
        apart = (
            self.states if separate is None else [n for key in keys(separate) for n in self._matching(key, "separate")]
        )
        self.separate = [name for name in self.bases if name in apart]
        self.names: list[str] = []
        self._places: dict[str, Indices] = {}  # for each experiment
        for base in self.bases:
            entries = [f"{base}#{i}" for i in range(experiments)] if base in apart and experiments > 1 else [base]
            self._places[base] = len(self.names) + np.arange(experiments) % len(entries)
            self.names += entries
        self.base_of = [name if name in self._places else name.rpartition("#")[0] for name in self.names]
        table = np.array([self._described(base) for base in self.base_of]).reshape(-1, 4).T
        self.guess, self.lower, self.upper, self.scale = table
        self.is_delay = np.array([base not in dae.position for base in self.base_of], dtype=bool)
        self.is_state = np.isin(self.base_of, self.states)
        self.guessed = np.zeros(len(self.names), dtype=bool)  # by the user
        self.prior_mean = np.zeros(len(self.names))
        self.prior_std = np.full(len(self.names), np.inf)
        self._take_bounds(bounds)
        self._take_priors(priors)
        self._take_guess(guess)

    def of(self, experiment: int, bases: Iterable[str]) -> Indices:
        return indices([self._places[base][experiment] for base in bases])

    @property
    def in_stages(self) -> list[str]:
        return [*self.constants, *(name + DELAY for name in self.delayed)]

    def _expand(self, key: Key, what: str) -> list[str]:
        dae = self._core.dae
        vocabulary = self._core.vocabulary
        if isinstance(key, str) and key.endswith(DELAY) and key not in dae.position:
            try:
                vocabulary.names(key, what)  # a block may have a parameter of this name
            except ModelError:
                allowed = [name for name in dae.reported if name not in dae.parameters]
                found = vocabulary.names(key.removesuffix(DELAY), what, allowed)
                return [self._core.remarks.steered.get(name, name) + DELAY for name in found]
        names = vocabulary.names(key, what)
        if others := [name for name in names if name not in (*dae.states, *dae.disturbances, *dae.parameters)]:
            raise ModelError(
                f"In {what}: '{others[0]}' is no parameter, disturbance or state. "
                f"Its dead time is called '{others[0]}{DELAY}'."
            )
        return list(names)

    def _matching(self, key: Key, what: str) -> list[str]:
        if strangers := [name for name in self._expand(key, what) if name not in self.bases]:
            raise DataError(f"In {what}: '{strangers[0]}' is not in estimate, which has {listing(self.bases)}.")
        return self._expand(key, what)

    def places(self, key: Key, what: str) -> list[int]:
        """The unknowns that a key stands for."""
        if isinstance(key, str) and key in self.names:
            return [self.names.index(key)]
        return sorted({i for base in self._matching(key, what) for i in self._places[base].tolist()})

    def _given(self, values: ByName | None, what: str) -> dict[int, Any]:
        """An unknown's own entry wins over one that it shares."""
        if values is None:
            return {}
        if not hasattr(values, "items"):
            raise DataError(f"{what} must be a mapping by name, not a {type(values).__name__}.")
        entries = sorted(((self.places(key, what), value) for key, value in values.items()), key=lambda e: -len(e[0]))
        return {i: value for places, value in entries for i in places}

    def _described(self, base: str) -> tuple[float, float, float, float]:
        dae = self._core.dae
        if (i := dae.position.get(base)) is None:
            return self._core.delays.get(base.removesuffix(DELAY), 0.0), 0.0, math.inf, 1.0
        return dae.nominal[i], dae.lower[i], dae.upper[i], dae.scale[i]

    def _pairs(self, given: ByName | None, what: str, form: str) -> dict[int, tuple[Any, Any]]:
        found = {}
        for i, pair in self._given(given, what).items():
            if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
                raise DataError(f"In {what}: '{self.names[i]}' needs a pair {form}, not {pair!r}.")
            found[i] = (pair[0], pair[1])
        return found

    def _take_bounds(self, bounds: ByName | None) -> None:
        for i, pair in self._pairs(bounds, "bounds", "(lower, upper)").items():
            what = f"In bounds: '{self.names[i]}'"
            for limits, value in zip((self.lower, self.upper), pair, strict=True):
                limits[i] = limits[i] if value is None else checks.number(value, what, finite=False)
            self.lower[i] = max(self.lower[i], 0.0) if self.is_delay[i] else self.lower[i]
        if (crossed := np.flatnonzero(~(self.lower < self.upper))).size:
            i = crossed[0]
            raise DataError(
                f"The bounds of '{self.names[i]}', {self.lower[i]:g} and {self.upper[i]:g}, leave nothing to fit. "
                "Widen them, or take it out of estimate."
            )

    def _take_priors(self, priors: ByName | None) -> None:
        for i, (mean, std) in self._pairs(priors, "priors", "(mean, standard deviation)").items():
            self.prior_mean[i] = checks.number(mean, f"In priors: the mean of '{self.names[i]}'")
            self.prior_std[i] = checks.positive(std, f"In priors: the standard deviation of '{self.names[i]}'")

    def _take_guess(self, guess: ByName | None) -> None:
        self.guess = np.clip(self.guess, self.lower, self.upper)
        for i, given in self._given(guess, "guess").items():
            value = checks.number(given, f"In guess: '{self.names[i]}'")
            if not self.lower[i] <= value <= self.upper[i]:
                raise DataError(
                    f"In guess: '{self.names[i]}' is {value:g}, outside its bounds {self.lower[i]:g} and "
                    f"{self.upper[i]:g}."
                )
            self.guess[i] = value
            self.guessed[i] = True

    @property
    def is_additive(self) -> Flags:
        """Those that are likely off by an amount, where a rate constant or a gain is off by a factor."""
        return self.is_delay | self.is_state | np.isin(self.base_of, self._core.dae.disturbances)

    def prior_rows(self, values: Floats) -> Floats:
        """The priors' residuals as linear functions of a step from these values, and of 1."""
        rows = np.column_stack([np.eye(values.size), values - self.prior_mean]) / self.prior_std[:, None]
        return rows[np.isfinite(self.prior_std)]
