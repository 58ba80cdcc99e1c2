"""How far the states may jump, and how much each reading counts."""

import dataclasses

import numpy as np

from mhe import losses
from mhe.fitting.formulation.problem import FitProblem
from mhe.fitting.solving.first_guess import spikes
from mhe.fitting.solving.shooting import Path, Reduced, Shooting
from pyomo_nmpc.toolkit.basics import Floats

LEAST_NOISE = 1e-10  # of a state's size


def precision(problem: FitProblem) -> float:
    """The sensors' typical noise, as a share of what they show."""
    read = np.unique(problem.channel_of)
    shown = np.array([np.quantile(np.abs(problem.readings[problem.channel_of == j]), 0.9) for j in read])
    return float(np.median(problem.noise[read] / np.where(shown > 0, shown, problem.noise[read])))


def first_noise(shooting: Shooting, path: Path, unseen: float) -> Floats:
    """A state may jump as far as its sensor cannot tell; one with none by `unseen` times a like share of its size."""
    problem = shooting.problem
    states = shooting.element.states
    sizes = shooting.sizes(path.plan)[problem.dae.layout.states]
    alike = precision(problem) * np.maximum(sizes, np.where(np.ptp(path.plan[:, :states], axis=0) > 0, 1e-2, 1.0))
    if set(problem.channels) <= set(problem.dae.states):
        slopes = np.equal.outer(problem.channels, problem.dae.states) * shooting.element.scale[states : 2 * states]
        most = np.full(states, np.inf)
    else:
        found = shooting.slopes(shooting.with_values(*path))[:, states:, :states]
        slopes = np.median(np.abs(found), axis=0)
        most = 10 * alike
    seen = (problem.noise[:, None] / slopes).min(axis=0)
    return np.where(seen < np.inf, np.minimum(seen, most), unseen * alike)


def last_noise(shooting: Shooting, plan: Floats) -> Floats:
    """So little that it changes no result, though it adds up over the rows."""
    problem = shooting.problem
    share = min(LEAST_NOISE, 1e-3 * precision(problem) / max(map(len, problem.numbers)))
    return share * shooting.sizes(plan)[problem.dae.layout.states]


def first_weights(problem: FitProblem) -> Floats:
    return np.ones(problem.readings.size) if problem.task.loss is None else 1 - spikes(problem)


def reweighed(shooting: Shooting, reduced: Reduced, *, coarse: bool) -> Reduced:
    """In a coarse search, outliers are judged by the residuals' own size, and none is rejected."""
    problem = shooting.problem
    loss = shooting.problem.task.loss
    if loss is None:
        return reduced
    sizes = np.abs(shooting.residuals(reduced))
    for j in np.unique(problem.channel_of) if coarse else ():
        in_channel = problem.channel_of == j
        sizes[in_channel] /= max(1.0, 1.5 * float(np.median(sizes[in_channel])))
    weights = losses.weights_of(loss, sizes, np.full(sizes.size, coarse))
    reduced = shooting.reduce(reduced.linearized, reduced.weighing._replace(weights=weights))
    discount = (weights * (1 - weights)) @ shooting.residuals(reduced) ** 2
    return dataclasses.replace(reduced, discount=min(float(discount), (1 - 1e-12) * reduced.cost))


def whole_cost(shooting: Shooting, reduced: Reduced) -> float:
    """With twice the loss of each reading in the place of its weighted square."""
    if (loss := shooting.problem.task.loss) is None:
        return reduced.cost
    residuals = shooting.residuals(reduced)
    excess = 2 * losses.values_of(loss, np.abs(residuals)) - reduced.weighing.weights * residuals**2
    return reduced.cost + float(excess.sum())
