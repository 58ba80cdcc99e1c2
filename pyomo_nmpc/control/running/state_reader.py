"""The state that a controller is given, read quickly enough for the feedback phase."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.checks import reading, with_nan
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.timing.lines import Lines
from pyomo_nmpc.model.vocabulary import Key, array, is_named

Exogenous = list[tuple[int, float]]  # positions among the disturbances and parameters, and values
_FLOAT = np.dtype(float)


class Given(NamedTuple):
    states: Floats
    exogenous: Exogenous  # the disturbances and parameters that came with them
    history: tuple[Indices, Floats] | None = None  # and the entries of the dead times' history, with their values


class StateLayout(NamedTuple):
    """Where a Series with this index, or else an array, has its values."""

    index: pd.Index | None  # type: ignore[assignment]
    size: int
    states: slice | Indices
    exogenous: list[tuple[int, int]]  # positions among the disturbances and parameters, and in the Series


class StateReader:
    """Resolves the names of a Series or a dict once, and remembers where the values stand."""

    def __init__(self, core: Core, lines: Lines | None = None) -> None:
        self._dae = core.dae
        self._vocabulary = core.vocabulary
        self._lines = lines
        self._shape = (len(core.dae.states),)
        self._index: pd.Index | None = None
        self._keys: tuple[Key, ...] | None = None
        self.state_layout = self._as_array = self._as_series = StateLayout(
            None, *self._shape, slice(None), []
        )  # of the last

    def __call__(self, state: Any) -> Given:
        if type(state) is np.ndarray and state.shape == self._shape and state.dtype is _FLOAT:
            self.state_layout = self._as_array
            return Given(state, [])
        if type(state) is pd.Series and (values := state.values).dtype is _FLOAT:
            if (index := state.index) is not self._index:
                if self._index is None or not index.equals(self._index):
                    self._learn(tuple(index))
                self._index = index
                self._as_series = StateLayout(index, index.size, self._states, self._exogenous)
            self.state_layout = self._as_series
        elif is_named(state):
            if type(state) is not dict or not all(type(key) is str for key in state) or tuple(state) != self._keys:
                past = {
                    key: value
                    for key, value in state.items()
                    if isinstance(key, str) and self._lines and key in self._lines.place
                }
                state = self._vocabulary.present(state, "state") | past
                self._learn(tuple(state))
            values = np.array([reading(v, f"In state: '{name}'") for name, v in state.items()])
        elif self._lines and is_named(named := self._lines.named(state)):
            return self(named)
        else:
            return Given(array(with_nan(state), "state", self._dae.states), [])
        history = self._history and (self._history[0], values[self._history[1]])
        return Given(values[self._states], [(i, values.item(place)) for i, place in self._exogenous], history)

    def _learn(self, keys: tuple[Key, ...]) -> None:
        dae = self._dae
        if len(set(map(str, keys))) < len(keys):
            raise DataError("The state has the same name twice.")
        place = self._vocabulary.present({key: i for i, key in enumerate(keys)}, "state")
        if missing := [name for name in dae.states if name not in place]:
            raise DataError(f"The state lacks {listing(missing)}. A controller needs every state.")
        exogenous = (*dae.disturbances, *dae.parameters)
        places = [place[name] for name in dae.states]
        self._keys = keys
        self._index = None
        self._states = slice(len(places)) if places == list(range(len(places))) else indices(places)
        self._exogenous = [(i, place[name]) for i, name in enumerate(exogenous) if name in place]
        known = self._lines.place if self._lines else {}
        past = [(known[key], i) for i, key in enumerate(keys) if isinstance(key, str) and key in known]
        self._history = tuple(map(indices, zip(*past, strict=True))) or None
