"""A simulated plant's sensors: noisy, biased, slow, late and sometimes silent."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.schedule import Signals
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.loop.estimator import Estimator, TakesLateValues
from pyomo_nmpc.loop.scenario import Scenario
from pyomo_nmpc.loop.simulator import Simulator
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.model.vocabulary import ByName, Vocabulary


def figures(vocabulary: Vocabulary, given: ByName | None, what: str, names: Sequence[str]) -> Floats:
    """One number per name that is not negative; 0 where none is given."""
    found = vocabulary.mapping(given, what, names)
    return np.array([checks.non_negative(found.get(name, 0.0), f"{what} of '{name}'") for name in names])


class Sensors:
    """They are read once in each `length` of time. A late value arrives at the first sample after its delay."""

    def __init__(
        self,
        plant: Simulator,
        length: float,
        channels: list[str],
        scenario: Scenario,
        noise: np.random.Generator,
        gaps: np.random.Generator,
    ) -> None:
        self._plant = plant
        self._channels = channels
        self._random = (noise, gaps)
        vocabulary = core_of(plant.system).vocabulary
        self._noise = figures(vocabulary, scenario.measurement_noise, "measurement_noise", channels)
        self._gaps = figures(vocabulary, scenario.measurement_gaps, "measurement_gaps", channels)
        periods = figures(vocabulary, scenario.measurement_period, "measurement_period", channels) / length
        for name, gap, period in zip(channels, self._gaps, periods, strict=True):
            if gap > 1:
                raise DataError(f"measurement_gaps of '{name}' is a probability, so it cannot be {gap:g}.")
            if not math.isclose(period, round(period)):
                raise DataError(f"measurement_period of '{name}' must be a multiple of the sample time, {length:g}.")
        self._periods = np.maximum(np.round(periods), 1)
        delays = figures(vocabulary, scenario.measurement_delay, "measurement_delay", channels)
        self._delays = np.ceil(delays / length - 1e-9).astype(int)
        biases = vocabulary.mapping(scenario.measurement_bias, "measurement_bias", channels)
        self._bias = Signals(dict.fromkeys(channels, 0.0), plant.sample_time)
        self._bias.set(self._bias.parse(biases, "measurement_bias", plant.time))
        self.exact = [name for name, size in zip(channels, self._noise, strict=True) if not size]
        self.imperfect = bool(biases) or bool(self._noise.any())
        self._count = 0
        self._under_way: defaultdict[int, list[tuple[float, dict[str, float]]]] = defaultdict(list)

    def check(self, estimator: Estimator | None) -> None:
        if estimator is None and (self._gaps.any() or self._delays.any() or (self._periods > 1).any()):
            raise DataError("A controller needs every state at every sample. With gaps or delays, add an estimator.")
        if self._delays.any() and not isinstance(estimator, TakesLateValues):
            raise DataError("The Scenario has a measurement_delay, but the estimator has no add_late to take it.")

    def errors(self, random: np.random.Generator, time: float) -> dict[str, float]:
        """What each sensor adds to the true value at any one time; NaN for a gap."""
        errors = self._noise * random.standard_normal(self._noise.size) + self._bias.over(time, 1)[0]
        errors[random.random(self._noise.size) < self._gaps] = np.nan
        return dict(zip(self._channels, errors.tolist(), strict=True))

    def read(self, values: pd.Series) -> tuple[pd.Series, pd.Series, list[tuple[float, dict[str, float]]]]:
        """What is sampled now, what of it arrives at once, and the earlier values that arrive, with their times."""
        noise, gaps = self._random
        now = self._plant.time
        size = len(self._channels)
        measured = values[self._channels] + self._noise * noise.standard_normal(size) + self._bias.over(now, 1)[0]
        measured = measured.where((self._count % self._periods == 0) & (gaps.random(size) >= self._gaps))
        for name, value, delay in zip(self._channels, measured, self._delays.tolist(), strict=True):
            if delay and not math.isnan(value):
                self._under_way[self._count + delay].append((now, {name: value}))
        self._count += 1
        return measured, measured.where(self._delays == 0), self._under_way.pop(self._count - 1, [])
