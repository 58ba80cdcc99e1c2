"""The history that dead times add to a state, for one sample time."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.components.history_names import past_name
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.vocabulary import is_named

SAME_SHARE = 1e-9  # of a sample; times that are closer are one
_LONGEST = 100_000  # samples


def snapped(samples: float) -> float:
    """0.3 / 0.1 is three samples."""
    return float(round(samples)) if abs(samples - round(samples)) <= SAME_SHARE * max(1.0, samples) else samples


class Line(NamedTuple):
    """One dead time. Its history has an entry for each sample that it spans, the oldest first.

    For what is given, an input or a disturbance, those are its means over the last samples. For another variable they
    are the values that its name is to stand for, now and at the next samples.
    """

    name: str
    samples: float  # the dead time
    is_given: bool
    entries: slice  # of the whole history

    @property
    def size(self) -> int:
        return math.ceil(self.samples)

    @property
    def ages(self) -> Floats:
        """Of the entries, in samples."""
        return (self.size if self.is_given else self.samples) - np.arange(self.size, dtype=float)

    @property
    def share(self) -> float:
        """Of each sample, when the next value arrives; or for what is not given, when the next entry is taken."""
        return self.samples % 1 if self.is_given else -self.samples % 1


class Lines:
    def __init__(self, core: Core, sample_time: float) -> None:
        self._dae, self.sample_time, dae = core.dae, sample_time, core.dae
        self.all: list[Line] = []
        size = 0
        for name, delay in core.delays.items():
            if (samples := snapped(delay / sample_time)) > _LONGEST:
                raise DataError(
                    f"The dead time of '{name}' is {samples:,.0f} samples, but at most {_LONGEST:,} can be kept. "
                    "Give it in the model's unit of time, like sample_time."
                )
            if samples:
                is_given = name in dae.inputs or name in dae.disturbances
                self.all.append(Line(name, samples, is_given, slice(size, size := size + math.ceil(samples))))
        self.given = [line for line in self.all if line.is_given]
        self.outputs = [line for line in self.all if not line.is_given]
        self.names = tuple(past_name(line.name, age * sample_time) for line in self.all for age in line.ages.tolist())
        self.place = {name: i for i, name in enumerate(self.names)}
        self.shown = [dae.reported.index(line.name) for line in self.outputs]  # their places among what is reported
        self.reported = (*dae.reported, *(past_name(line.name, 0) for line in self.outputs))

    def __bool__(self) -> bool:
        return bool(self.all)

    def at_rest(self, point: Floats) -> Floats:
        """The history of a plant that has long been at this point."""
        values = self._dae.report(point)
        present = [values[self._dae.reported.index(line.name)] for line in self.all]
        return np.repeat(np.array(present, dtype=float), [line.size for line in self.all])

    def at_start(self, point: Floats, named: Collection[str]) -> Floats:
        """Nominal; but a start for which all inputs are `named`, as in a steady state, is taken to have lasted."""
        dae = self._dae
        return self.at_rest(
            point if all(name in named for name in dae.inputs or dae.disturbances or [""]) else dae.nominal
        )

    def named(self, state: Any) -> Any:
        """An array of the states and the history, as a Series."""
        names = [*self._dae.states, *self.names]
        whole = self.all and state is not None and not is_named(state) and np.shape(state) == (len(names),)
        return pd.Series(state, names) if whole else state

    def take(self, history: Floats, state: Any, what: str) -> Floats:
        """`history`, with the entries that a state has."""
        history = history.copy()
        for key, value in state.items() if self.all and is_named(state) else ():
            if isinstance(key, str) and key in self.place:
                history[self.place[key]] = checks.number(value, f"In {what}: '{key}'")
        return history

    def report(self, values: Floats, history: Floats) -> Floats:
        """The values of `reported`, from those of the DAE's."""
        present = values[self.shown]
        values[self.shown] = [history[line.entries.start] for line in self.outputs]
        return np.append(values, present)
