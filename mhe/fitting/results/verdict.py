"""Whether a fit is to be trusted: the top of its report."""

import math
from collections.abc import Mapping
from typing import Protocol

import pandas as pd

from mhe.fitting.results.validation import Validation
from pyomo_nmpc.toolkit.basics import listing
from pyomo_nmpc.toolkit.reporting import Card, Headline, amount

_MUCH_WORSE = 3.0  # times the error on the fitted data, or the noise if that is larger


class Reported(Protocol):
    parameters: pd.Series
    covariance: pd.DataFrame
    cost: float
    notes: list[str]
    starts: pd.DataFrame
    undetermined: list[tuple[str, ...]]
    validation: Validation | None

    @property
    def frame(self) -> pd.DataFrame: ...
    @property
    def sensors(self) -> pd.DataFrame: ...
    @property
    def correlation(self) -> pd.DataFrame: ...


def headline(fit: Reported, troubles: list[str], units: Mapping[str, str]) -> Headline:
    readings = int(fit.sensors["readings"].sum())
    cards = [
        Card(f"{len(fit.parameters):,}", "unknowns"),
        Card(f"{readings:,}", "readings"),
        Card(f"{math.sqrt(fit.cost / readings):.3g}", "misfit, in stated deviations"),
        *_least_r_squared(fit.sensors, "R²", bad=False),
    ]
    if fit.undetermined:
        cards.insert(1, Card(f"{sum(map(len, fit.undetermined)):,}", "poorly determined", bad=True))
    notes = list(fit.notes)
    if (held_out := fit.validation) is not None:
        cards += _least_r_squared(held_out.sensors, "held-out R²", bad=not held_out.ok)
        notes += _about_held_out(fit.sensors, held_out.sensors, units) if held_out.ok else []
    subject = f"A model fitted to recorded data, {'with no' if held_out is None else 'with a'} validation."
    return Headline(subject, cards, troubles, notes, failed=bool(troubles))


def _least_r_squared(sensors: pd.DataFrame, words: str, *, bad: bool) -> list[Card]:
    """Readings that do not vary have none."""
    shares = sensors["r_squared"][sensors["r_squared"].abs() < math.inf]
    if shares.empty:
        return []
    which = f" of {shares.idxmin()}{', the least' * (len(shares) > 1)}"
    return [Card(amount(shares.min()), words + which, bad=bad or float(shares.min()) < 0)]


def _about_held_out(fitted: pd.DataFrame, held_out: pd.DataFrame, units: Mapping[str, str]) -> list[str]:
    worse = held_out["rms"][held_out["rms"] > _MUCH_WORSE * fitted[["rms", "noise"]].max(axis=1)]
    errors = [f"{name} by {amount(rms, units[name])}" for name, rms in worse.items()]
    unread = held_out.index[held_out["readings"] == 0]
    notes = [f"The model misses the held-out readings by far more than the fitted ones: {listing(errors)}."]
    return notes * bool(errors) + [f"No reading of {listing(unread)} was held out."] * bool(unread.size)
