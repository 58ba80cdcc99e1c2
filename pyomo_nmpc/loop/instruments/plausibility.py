"""Which values a variable can have, and which are what a failed instrument sends in their place."""

from collections.abc import Sequence

import numpy as np

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import expression_scale

# Rows of nines, and the ends of the ranges of 16-bit and 32-bit integers; each with either sign.
FAULT_CODES = np.array([999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 32767, 32768, 65535])
FAULT_CODES = np.append(FAULT_CODES, [2.0**31 - 1, 2.0**32 - 1])
SINGLE_PRECISION = 1e-7
_LEAST_MARGIN = 0.25  # of a variable's size; narrow bounds are operating limits, which a plant can break
_ABSURD = 1e9  # sizes
FAR = 10.0  # sizes


def is_fault_code(values: Floats) -> Flags:
    return np.asarray((np.abs(np.abs(values)[..., None] - FAULT_CODES) <= SINGLE_PRECISION * FAULT_CODES).any(axis=-1))


def spans_a_code(lower: Floats, upper: Floats) -> Flags:
    """Whether zero or a fault code is in these ranges."""
    marks = np.concatenate([FAULT_CODES, -FAULT_CODES, [0.0]])
    margins = 2 * SINGLE_PRECISION * np.abs(marks)
    return np.asarray(((lower[:, None] <= marks + margins) & (marks - margins <= upper[:, None])).any(axis=1))


class Ranges:
    """The bounds and the sizes of some variables and outputs.

    Values are judged beside others that are `near` the truth, such as a prediction or the last good ones. So a plant
    may go anywhere, if it gets there step by step.
    """

    def __init__(self, dae: Dae, names: Sequence[str]) -> None:
        places = [dae.position.get(name) for name in names]
        self.lower = np.array([-np.inf if i is None else dae.lower[i] for i in places])
        self.upper = np.array([np.inf if i is None else dae.upper[i] for i in places])
        self.nominal = dae.function([dae.expression(name) for name in names])(dae.nominal).full().ravel()
        pairs = zip(names, places, strict=True)
        scale = [expression_scale(dae, dae.expression(name)) if i is None else dae.scale[i] for name, i in pairs]
        self._size = np.fmax(scale, np.abs(self.nominal))
        width = self.upper - self.lower
        self._margin = np.where(np.isfinite(width), np.maximum(width, _LEAST_MARGIN * self._size), self._size)

    def sizes(self, near: Floats) -> Floats:
        return np.fmax(self._size, np.abs(near))

    def declared(self, values: Floats) -> Flags:
        """Between two finite bounds, so the model's author expects them."""
        return np.isfinite(self.upper - self.lower) & (self.lower <= values) & (values <= self.upper)

    def limits(self, near: Floats, slack: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The bounds, widened on each side by the distance between them, or by the size if one is missing."""
        most = _ABSURD * (self.sizes(near) + slack)
        margin = self._margin + slack
        lower = np.fmin(self.lower, near) - margin
        upper = np.fmax(self.upper, near) + margin
        return np.where(np.isinf(lower), -most, lower), np.where(np.isinf(upper), most, upper)

    def impossible(self, values: Floats, near: Floats, slack: Floats | float = 0.0) -> Flags:
        lower, upper = self.limits(near, slack)
        return (values < lower) | (values > upper) | (np.abs(values) > 1e100)  # a square would soon overflow

    def coded(self, values: Floats, near: Floats) -> Flags:
        """A fault code that nothing has led up to."""
        return is_fault_code(values) & (np.abs(values - near) > 0.1 * np.abs(values))
