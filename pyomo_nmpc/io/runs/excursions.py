"""How far variables have passed their bounds."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.io.plots import limits_in

_ROUNDING = 1e-7  # of a variable's size
_LEAST_SIZE = 1e-3
# A plant that rides a limit passes it by the error of the controller's discretization. Each of these is still slight.
_SLIGHT_OF_SPAN = 1e-3
_SLIGHT_OF_BOUND = 1e-5
_SLIGHT_AT_ZERO = 1e-6


def best_known(frame: pd.DataFrame, name: str) -> pd.Series | None:
    """The plant's values of a variable, or else their estimates."""
    values = frame.get(name, frame.get(f"{name}.estimate"))
    return values if values is not None and values.dtype.kind in "fi" else None


def distances(values: pd.Series, limits: Floats) -> Floats:
    """Beyond the nearer limit, and so negative inside."""
    with np.errstate(invalid="ignore"):  # an infinite value has no distance from an infinite limit
        return np.asarray(np.fmax(limits[0] - values.to_numpy(), values.to_numpy() - limits[1]))


def rounding_of(values: pd.Series) -> float:
    return _ROUNDING * max(values[np.isfinite(values)].abs().max(), _LEAST_SIZE)


def excursions(frame: pd.DataFrame, bounds: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """The variables that have passed a bound by more than rounding, the gravest first.

    The columns are the bounds where it was `furthest`, the number of `samples`, and whether that is `slight`.
    """
    found = {}
    gravity = {}
    for name, sides in bounds.items():
        is_bounded = np.isfinite(sides).any() or f"{name}.lower" in frame or f"{name}.upper" in frame
        if not is_bounded or (values := best_known(frame, name)) is None:
            continue
        limits = limits_in(frame, name, sides)
        beyond = distances(values, limits)
        if samples := int((beyond > rounding_of(values)).sum()):
            worst = int(np.nanargmax(beyond))
            bound = limits[int(values.iloc[worst] > limits[1, worst]), worst]
            span = values.max() - values.min()
            slight = max(_SLIGHT_OF_SPAN * span, _SLIGHT_OF_BOUND * abs(bound) or _SLIGHT_AT_ZERO)
            found[name] = (*limits[:, worst], samples, beyond[worst], beyond[worst] < slight)
            gravity[name] = beyond[worst] / slight if np.isfinite(slight) else np.inf
    ordered = {name: found[name] for name in sorted(found, key=lambda name: -gravity[name])}
    return pd.DataFrame.from_dict(ordered, "index", columns=["lower", "upper", "samples", "furthest", "slight"])
