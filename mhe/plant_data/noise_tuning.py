"""`NoiseTuning`: what `tune_noise` has found."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, slots=True, eq=False)
class NoiseTuning:
    """The noise of an estimator before and after `tune_noise`. Printed, it shows both tables and the notes.

    Attributes:
        noise: For each `argument` and `name`, the standard deviation `before` and `after`, and the `std` of that.
        innovations: For each `sensor`, `before` and `after`: the number of `readings`, and the innovations' `mean` and
            `rms` in their own predicted standard deviations, which should be 0 and 1; their `autocorrelation` from one
            reading to the next, and the `p_value` of their being white; and `error`, their rms in the sensor's unit.
        notes: What to keep in mind about the result.
    """

    noise: pd.DataFrame
    innovations: pd.DataFrame
    notes: list[str]

    def __str__(self) -> str:
        tables = (table.to_string(float_format="{:.3g}".format) for table in (self.noise, self.innovations))
        return "\n\n".join([*tables, *self.notes])
