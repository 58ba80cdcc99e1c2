"""The branches of a `ScenarioTree`, as changes of a stage's disturbances and parameters."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.formulation.layout.size import MOST_INTERVALS, too_large
from pyomo_nmpc.control.formulation.uncertainty.covariance import deviations, overlaid
from pyomo_nmpc.control.robust import ScenarioTree
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.vocabulary import is_named


def _numbers(given: Any, what: str) -> list[float]:
    if not isinstance(given, Iterable) or isinstance(given, str | dict):
        raise DataError(f"{what} must be a list of numbers, not {given!r}.")
    found = [
        checks.number(value, f"Each of {what[0].lower()}{what[1:]}")
        for value in itertools.islice(given, MOST_INTERVALS + 1)
    ]
    if not found:
        raise DataError(f"{what} are an empty list.")
    return found


def _chances(given: Any, count: int, what: str) -> Floats:
    if given is None:
        return np.full(count, 1 / count)
    chances = np.array(_numbers(given, f"The probabilities of {what}"))
    if chances.size != count:
        raise DataError(f"There are {chances.size} probabilities for the {count} {what}.")
    if chances.min() <= 0 or abs(chances.sum() - 1) > 1e-3:
        shown = listing([f"{chance:g}" for chance in chances])
        raise DataError(f"The probabilities of the {what} must be positive and sum to 1, but are {shown}.")
    return chances / chances.sum()


class Branches:
    """`option` is the same tree in plain data, with one row for each branch."""

    def __init__(self, core: Core, given: ScenarioTree) -> None:
        dae = core.dae
        vocabulary = core.vocabulary
        chances = given.probabilities
        outside = dae.names[dae.layout.exogenous]
        listed = isinstance(given.values, pd.DataFrame)
        found = vocabulary.mapping(dict(given.values.items()) if listed else given.values, "the ScenarioTree", outside)
        columns = {name: _numbers(values, f"The values of '{name}'") for name, values in found.items()}
        if not columns:
            raise DataError('The ScenarioTree has no values. Give some, as in {"k": [1.0, 0.5, 2.0]}.')
        count = len(given.values) if listed else math.prod(map(len, columns.values()))
        if count > MOST_INTERVALS:
            raise too_large(count, given.branching, "")
        self._table = np.array(
            [*zip(*columns.values(), strict=True)] if listed else [*itertools.product(*columns.values())]
        )
        if is_named(chances) and not listed:
            by_name = vocabulary.mapping(chances, "probabilities", list(columns))
            each = [_chances(by_name.get(name), len(values), f"values of '{name}'") for name, values in columns.items()]
            chances = np.prod(list(itertools.product(*each)), axis=1)
        self.chances = _chances(chances, count, "branches")
        self.names = list(columns)
        self._std = None if given.std is None else deviations(vocabulary, given.std, "std", self.names)
        if self._std is not None and (lacking := [name for name in self.names if name not in self._std]):
            raise DataError(f"std lacks {listing(lacking)}. With std, all values count in standard deviations.")
        self.places = indices([outside.index(name) for name in self.names])
        self._range = np.array([dae.lower, dae.upper])[:, dae.layout.exogenous.start + self.places]
        self.is_absolute = not given.offsets and self._std is None
        beyond = ((self._table < self._range[0]) | (self._table > self._range[1])) & self.is_absolute
        for i, j in np.argwhere(beyond)[:1]:
            raise DataError(
                f"The ScenarioTree has '{self.names[j]}' = {self._table[i, j]:g}, outside that Var's bounds."
            )
        self.option = ScenarioTree(
            pd.DataFrame(self._table, columns=self.names),
            branching=given.branching,
            probabilities=self.chances,
            offsets=given.offsets,
            std=self._std,
        )

    @property
    def takes_covariance(self) -> bool:
        return self._std is not None

    @property
    def follows_present(self) -> bool:
        """Whether the changes depend on the present values, as they are kept within bounds."""
        return not self.is_absolute and bool(np.isfinite(self._range).any())

    def changes(self, present: Floats, previewed: Floats, covariance: pd.DataFrame | None) -> Floats:
        """From the `previewed` changes [..., signal], those of each branch."""
        table = self._table
        now = present[self.places]
        if self._std is not None:  # the symmetric root, so that no name comes first
            matrix = overlaid(self.names, self._std, covariance)
            sizes = np.sqrt(matrix.diagonal())
            spectrum, axes = np.linalg.eigh(matrix / np.outer(*[np.where(sizes > 0, sizes, 1.0)] * 2))
            table = table @ (axes * np.sqrt(np.maximum(spectrum, 0.0))) @ axes.T * sizes
        result = np.repeat(previewed[None], len(table), axis=0)
        values = table.reshape(len(table), *[1] * (previewed.ndim - 1), -1)
        if not self.is_absolute:
            values = np.clip(values + now + previewed[..., self.places], *self._range)
        result[..., self.places] = values - now
        return result
