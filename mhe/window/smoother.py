"""The Kalman filter and smoother of a linearized window.

The filter gives the arrival cost and the covariance. The smoother, in the form of Bryson and Frazier, which
inverts no covariance, gives the Gauss-Newton step of the window for as long as no limit is met.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mhe import losses
from mhe.filters import square_root
from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc.toolkit.basics import Flags, Floats

_IDLE_SHARE = 1e-3  # of a sample: an interval that only fills its stage ends before a pulse can throw it off


class Affine(NamedTuple):
    at: Floats
    value: Floats
    slopes: Floats

    def __call__(self, argument: Floats) -> Floats:
        return self.value + self.slopes @ (argument - self.at)


class Belief(NamedTuple):
    mean: Floats
    root: Floats


@dataclass(slots=True, eq=False)
class Sample:
    """One sample, with the interval that leads to it. Its arrays are replaced, never changed."""

    noise: Floats  # the root of what the interval adds
    readings: Floats
    weights: Floats  # 0 for a missing value, and NaN until the filter has chosen one
    insistent: Flags
    integrated: bool = True  # if not, the interval only fills its stage, and `motion` stays as it is
    limited: bool = True  # not once its solve has failed: a limit that it cannot keep would fail every later one
    share: float = 1.0  # the interval's length, in samples
    between: bool = False  # it only ends a piece of a step
    bridged: bool = False  # a jump or a pulse lies within the interval, so `motion` comes from the integrator
    row: Floats = field(init=False)
    held: Floats = field(init=False)  # the given part of the point at the interval's start
    given: Floats = field(init=False)  # and at the sample
    motion: Affine = field(init=False)
    sensors: Affine = field(init=False)
    prior: Belief = field(init=False)
    posterior: Belief = field(init=False)
    correction: square_root.Correction = field(init=False)

    @property
    def known(self) -> Floats:
        """The parameters of its open stage."""
        return np.concatenate([self.held, self.given, [_IDLE_SHARE if self.bridged else self.share]])

    def predict(self, before: Belief) -> None:
        root = square_root.with_noise(self.motion.slopes @ before.root, self.noise)
        self.prior = Belief(self.motion(before.mean), root)

    def prediction_error(self, problem: EstimationProblem, readings: Floats) -> tuple[Floats, Floats]:
        """The response of the sensors to the prior's noise, and the innovations; both over the sensors' noise."""
        response = self.sensors.slopes @ self.prior.root / problem.noise[:, None]
        return response, (readings - self.sensors(self.prior.mean)) / problem.noise

    def correct(self, problem: EstimationProblem) -> None:
        mean, root = self.prior
        response, innovations = self.prediction_error(problem, self.readings)
        if (new := np.isnan(self.weights)).any():
            chosen = losses.choose_weights(problem.loss, response, innovations, self.insistent)
            self.weights = np.where(new, chosen, self.weights)
        self.correction = losses.weighted(response, innovations, self.weights)
        self.posterior = Belief(mean + root @ self.correction.shift, self.correction.root(root))

    def weighted_slopes(self, problem: EstimationProblem) -> Floats:
        return (np.sqrt(self.weights) / problem.noise)[:, None] * self.sensors.slopes


def run_filter(problem: EstimationProblem, samples: Sequence[Sample]) -> None:
    """From the prior of the first."""
    samples[0].correct(problem)
    for before, sample in itertools.pairwise(samples):
        sample.predict(before.posterior)
        sample.correct(problem)


def smoothed_means(problem: EstimationProblem, samples: Sequence[Sample], changes: Floats) -> Floats:
    """[sample, unknown, case], given all readings. In each case the last sample's are off by a row of `changes`."""
    last = samples[-1]
    means = []
    pull = last.weighted_slopes(problem).T @ (changes * np.sqrt(last.weights) / problem.noise).T
    for sample in reversed(samples):
        mean, root = sample.posterior
        slopes = sample.weighted_slopes(problem)
        means.append(mean[:, None] + root @ (root.T @ pull))
        innovations = np.where(sample.weights > 0, sample.readings - sample.sensors(sample.prior.mean), 0.0)
        unexplained = (np.sqrt(sample.weights) * innovations / problem.noise)[:, None]
        unexplained = unexplained - slopes @ (sample.prior.root @ (sample.prior.root.T @ pull))
        pull = sample.motion.slopes.T @ (pull + slopes.T @ sample.correction.solve(unexplained))
    return np.array(means[::-1])


def smoothed_roots(problem: EstimationProblem, samples: Sequence[Sample]) -> list[Floats]:
    """The roots of the covariances of `smoothed_means`."""
    size = problem.unknowns.size
    roots = []
    information = np.zeros((size, size))
    for sample in reversed(samples):
        root = sample.posterior.root
        slopes = sample.weighted_slopes(problem)
        roots.append(root @ square_root.of_covariance(np.eye(root.shape[1]) - root.T @ information @ root))
        gained = slopes.T @ sample.correction.solve(slopes)
        kept = np.eye(size) - sample.prior.root @ (sample.prior.root.T @ gained)
        information = sample.motion.slopes.T @ (gained + kept.T @ information @ kept) @ sample.motion.slopes
    return roots[::-1]
