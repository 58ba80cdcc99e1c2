"""Losses that keep outliers from spoiling an estimate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import huber

from mhe.filters.square_root import Correction
from mhe.plant_data.monitor import MEMORY
from pyomo_nmpc import DataError
from pyomo_nmpc.toolkit.basics import Flags, Floats, checks

REWEIGHTINGS = 50
SETTLED = 1e-4  # the relative change of a weight


class Loss(ABC):
    """A function rho of a residual r in standard deviations, which is r^2 / 2 near zero."""

    __slots__ = ()

    @abstractmethod
    def _weights(self, sizes: Floats, insistent: Flags) -> Floats:
        """rho'(r) / r for |r| = `sizes`. Least squares with these weights is stationary where the loss is."""

    @abstractmethod
    def _values(self, sizes: Floats) -> Floats:
        """rho(r) for |r| = `sizes`."""

    def _insistent(self, recent: Floats) -> Flags:
        """The sensors whose recent innovations [sensor, value] are too persistent to be outliers."""
        return np.zeros(len(recent), dtype=bool)


@dataclass(frozen=True, slots=True, kw_only=True)
class Huber(Loss):
    """Quadratic up to a threshold and linear beyond: an outlier pulls no harder than a value at the threshold.

    Args:
        threshold: In standard deviations of the sensor. The default is 95 % efficient for Gaussian noise.
    """

    threshold: float = 1.345

    def __post_init__(self) -> None:
        checks.positive(self.threshold, "threshold")

    def _weights(self, sizes: Floats, insistent: Flags) -> Floats:
        return self.threshold / np.maximum(sizes, self.threshold)

    def _values(self, sizes: Floats) -> Floats:
        return huber(self.threshold, sizes)


@dataclass(frozen=True, slots=True, kw_only=True)
class Hampel(Loss):
    """Hampel's redescending loss: like `Huber`, but the pull then fades, and a gross outlier has none.

    Args:
        threshold: Where the loss turns linear, in standard deviations of the sensor.
        fade: Where the pull starts to fall.
        reject: Where it reaches zero.
        patience: After this many values in a row beyond `fade`, a sensor is believed as under `Huber` until the
            estimate has caught up; else a real upset could be rejected for ever. At most 30; None never gives in.
    """

    threshold: float = 2.0
    fade: float = 4.0
    reject: float = 8.0
    patience: int | None = 5

    def __post_init__(self) -> None:
        first, second, third = (checks.positive(getattr(self, name), name) for name in ("threshold", "fade", "reject"))
        if not first <= second < third:
            raise DataError(f"Hampel needs threshold <= fade < reject, not {first:g}, {second:g} and {third:g}.")
        if self.patience is not None and checks.count(self.patience, "patience") > MEMORY:
            raise DataError(f"patience must be at most {MEMORY}, or None, not {self.patience}.")

    def _insistent(self, recent: Floats) -> Flags:
        if self.patience is None:
            return np.zeros(len(recent), dtype=bool)
        return np.abs(recent[:, -self.patience :]).min(axis=1) > self.fade

    def _weights(self, sizes: Floats, insistent: Flags) -> Floats:
        pull = np.clip((self.reject - sizes) / (self.reject - self.fade), insistent, 1.0)
        return pull * self.threshold / np.maximum(sizes, self.threshold)

    def _values(self, sizes: Floats) -> Floats:
        fading = np.clip(sizes, self.fade, self.reject) - self.fade
        beyond = self.threshold * fading * (1 - fading / (2 * (self.reject - self.fade)))
        return huber(self.threshold, np.minimum(sizes, self.fade)) + beyond


def values_of(loss: Loss, sizes: Floats) -> Floats:
    return loss._values(sizes)  # noqa: SLF001


def weights_of(loss: Loss, sizes: Floats, insistent: Flags) -> Floats:
    return loss._weights(sizes, insistent)  # noqa: SLF001


def insistent_sensors(loss: Loss, recent: Floats) -> Flags:
    return loss._insistent(recent)  # noqa: SLF001


def patience_of(loss: Loss | None) -> float | None:
    """For how many readings the loss wants an upset rejected; None if it does not say."""
    if not isinstance(loss, Hampel):
        return None
    return np.inf if loss.patience is None else loss.patience


def settled(old: Floats, new: Floats) -> bool:
    return bool((np.abs(new - old) <= SETTLED * np.maximum(new, 1e-3)).all())


def normalized(response: Floats, innovations: Floats) -> Floats:
    """Innovations in their own standard deviations, from those of the sensors."""
    return innovations / np.sqrt(1 + (response**2).sum(axis=1))


def weighted(response: Floats, innovations: Floats, weights: Floats) -> Correction:
    """The correction by the channels that have a weight."""
    roots = np.sqrt(weights)
    return Correction.by(roots[:, None] * response, roots * np.where(weights > 0, innovations, 0.0))


def choose_weights(loss: Loss | None, response: Floats, innovations: Floats, insistent: Flags) -> Floats:
    """The weights that minimize the loss in one correction; 0 where an innovation is NaN.

    The search starts from the innovations' own deviations, which include the prediction's. Otherwise a
    redescending loss would reject every measurement that is much better than the prediction.
    """
    present = ~np.isnan(innovations)
    if loss is None:
        return present.astype(float)
    innovations = np.where(present, innovations, 0.0)
    weights = present * weights_of(loss, np.abs(normalized(response, innovations)), insistent)
    for _ in range(REWEIGHTINGS):
        residuals = innovations - response @ weighted(response, innovations, weights).shift
        old = weights
        weights = present * weights_of(loss, np.abs(residuals), insistent)
        if settled(old, weights):
            break
    return weights
