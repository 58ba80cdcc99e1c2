"""The sensors on a System, and the values that come from them."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_nmpc import DataError, System
from pyomo_nmpc.toolkit.basics import ByName, Floats, Key, Values, checks, indices, keys, listing
from pyomo_nmpc.toolkit.equations import Dae, Differentiable, Vocabulary, column, core_of
from pyomo_nmpc.toolkit.plant_data import Ranges

_FLOAT = np.dtype(float)
_LISTS = (list, tuple, np.ndarray, pd.api.extensions.ExtensionArray)


def _is_missing(value: object) -> bool:
    return value is None or value is pd.NA or value is pd.NaT or value is np.ma.masked


def _number(value: object, what: str) -> float:
    """NaN for every spelling of a missing value."""
    if _is_missing(value):
        return math.nan
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return math.inf if value > 0 else -math.inf
    result = checks.number(value, what, finite=False)
    return math.nan if math.isnan(result) else result  # one object, so that dicts with it compare equal


def by_name(vocabulary: Vocabulary, values: Values | None, what: str, order: Sequence[str]) -> dict[str, float]:
    """A plant's values, of which any may be missing."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    elif isinstance(values, _LISTS) and getattr(values, "dtype", None) != np.float64:
        items = np.atleast_1d(values) if isinstance(values, np.ndarray) else values
        values = [np.nan if _is_missing(item) else item for item in items]
    kind = "The measurement" if what == "measurements" else "The value of"
    return {name: _number(value, f"{kind} '{name}'") for name, value in vocabulary.ordered(values, what, order).items()}


class Instruments:
    """The sensors on a System, and the disturbances and parameters that are not known."""

    def __init__(self, system: System, measurements: ByName, estimate: Iterable[Key]) -> None:
        self.system = system
        core = core_of(system)
        self.vocabulary = core.vocabulary
        self.offsets = core.offsets
        vocabulary = core.vocabulary
        exogenous = (*system.disturbances, *system.parameters)
        estimated = [name for key in keys(estimate) for name in vocabulary.names(key, "estimate", exogenous)]
        self.estimated = tuple(dict.fromkeys([*estimated, *self.offsets]))
        sensors = vocabulary.mapping(measurements, "measurements")
        if not sensors:
            raise DataError("measurements is empty. Give each sensor's variable and its standard deviation.")
        self.channels = tuple(sensors)
        self._index: pd.Index | None = None  # of the last Series that had just those
        self.noise = np.array([checks.positive(v, f"The noise of the measurement '{n}'") for n, v in sensors.items()])
        # Those that build the same again, for a checkpoint.
        self.arguments: dict[str, Any] = {"measurements": sensors, "estimate": list(self.estimated)}
        self.dae, shown = self._model()
        self.shown = Differentiable(self.dae.symbols, column(shown))
        self.known_names = (*system.inputs, *(name for name in system.disturbances if name not in self.estimated))
        self.known_entries = indices([self.dae.position[name] for name in self.known_names])
        self.channel_ranges = Ranges(core.dae, self.channels)
        self.known_ranges = Ranges(core.dae, self.known_names)

    def _model(self) -> tuple[Dae, list[ca.SX]]:
        """The equations, and what each sensor shows."""
        dae = core_of(self.system).dae
        return dae, [dae.expression(name) for name in self.channels]

    def readings(self, measurements: Any) -> Floats:
        """One value per channel, NaN where it is missing. The plainest spellings are read first, and at once."""
        if type(measurements) is np.ndarray and measurements.dtype is _FLOAT and measurements.shape == self.noise.shape:
            return measurements.copy()
        if type(measurements) is pd.Series and measurements.dtype is _FLOAT:
            if measurements.index is self._index or measurements.index.tolist() == list(self.channels):
                self._index = measurements.index
                return np.array(measurements.to_numpy())
        elif (
            type(measurements) is dict
            and len(measurements) == self.noise.size
            and all(
                type(k) is str and k == name and isinstance(v, float)
                for (k, v), name in zip(measurements.items(), self.channels, strict=True)
            )
        ):
            return np.array([*measurements.values()])
        found = by_name(self.vocabulary, measurements, "measurements", self.channels)
        return np.array([found.get(name, np.nan) for name in self.channels])

    def known(self, inputs: Values | None, disturbances: Values | None) -> dict[str, float]:
        """The known values by name; some may be NaN."""
        system = self.system
        vocabulary = self.vocabulary
        known = by_name(vocabulary, inputs, "inputs", system.inputs)
        known |= by_name(vocabulary, disturbances, "disturbances", system.disturbances)
        if both := [name for name in known if name in self.estimated]:
            raise DataError(
                f"{listing(both)} is estimated, so it cannot be given as known. "
                "To use a sensor for it, add it to measurements=."
            )
        return known

    def with_known(self, point: Floats, known: dict[str, float]) -> Floats:
        """A copy of `point` with those of the known values that are finite."""
        point = point.copy()
        for name, value in known.items():
            if np.isfinite(value):
                point[self.dae.position[name]] = value
        return point
