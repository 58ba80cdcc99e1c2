"""The sensors on a System, and the values that come from them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_nmpc import DataError, System
from pyomo_nmpc.toolkit.basics import ByName, Floats, Key, Values, checks, keys, listing
from pyomo_nmpc.toolkit.equations import Differentiable, column, core_of

_ABSURD = 1e100  # its square would soon overflow; such a reading is a fault code


class Instruments:
    """The sensors on a System, and the disturbances and parameters that are not known."""

    def __init__(self, system: System, measurements: ByName, estimate: Iterable[Key]) -> None:
        self.system, core = system, core_of(system)
        self.dae, self.vocabulary, self.offsets = core.dae, core.vocabulary, core.offsets
        vocabulary = core.vocabulary
        exogenous = (*system.disturbances, *system.parameters)
        estimated = [name for key in keys(estimate) for name in vocabulary.names(key, "estimate", exogenous)]
        self.estimated = tuple(dict.fromkeys([*estimated, *self.offsets]))
        sensors = vocabulary.mapping(measurements, "measurements")
        if not sensors:
            raise DataError("measurements is empty. Give each sensor's variable and its standard deviation.")
        self.channels = tuple(sensors)
        self.noise = np.array([checks.positive(v, f"The noise of the measurement '{n}'") for n, v in sensors.items()])
        # Those that build the same again, for a checkpoint.
        self.arguments: dict[str, Any] = {"measurements": sensors, "estimate": list(self.estimated)}
        self.shown = Differentiable(self.dae.symbols, column([self.dae.expression(name) for name in sensors]))

    def readings(self, measurements: Values) -> Floats:
        """One value per channel, NaN where it is missing."""
        found = self.vocabulary.ordered(measurements, "measurements", self.channels)
        present = {name: value for name, value in found.items() if value is not None and value is not pd.NA}
        values = [checks.number(present.get(n, np.nan), f"The measurement '{n}'", finite=False) for n in self.channels]
        return np.where(np.abs(values) < _ABSURD, values, np.nan)

    def known(self, inputs: Values | None, disturbances: Values | None) -> dict[str, float]:
        """The known values by name; some may be NaN."""
        system, vocabulary = self.system, self.vocabulary
        known = vocabulary.ordered(inputs, "inputs", system.inputs)
        known |= vocabulary.ordered(disturbances, "disturbances", system.disturbances)
        if both := [name for name in known if name in self.estimated]:
            raise DataError(
                f"{listing(both)} is estimated, so it cannot be given as known. "
                "To use a sensor for it, add it to measurements=."
            )
        return {name: checks.number(value, f"The value of '{name}'", finite=False) for name, value in known.items()}

    def with_known(self, point: Floats, known: dict[str, float]) -> Floats:
        """A copy of `point` with those of the known values that are finite."""
        point = point.copy()
        for name, value in known.items():
            if np.isfinite(value):
                point[self.dae.position[name]] = value
        return point
