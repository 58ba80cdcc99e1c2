"""The variances that make the innovations of a linearized model most likely.

With the readings of a sample taken one by one, each has an innovation v of variance f, and

    -2 log likelihood = sum  log f + v^2 / f.

Fisher's scoring minimizes that. The slopes of v and f are exact: each variance gets an imaginary step.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from mhe.tuning.recorder import Step
from pyomo_nmpc.toolkit.basics import Floats

_STEP = 1e-20


class _Options(NamedTuple):
    """Of the search for the most likely variances."""

    iterations: int = 100  # of one search
    tolerance: float = 1e-3  # the predicted gain at which it ends
    min_factor: float = 0.03  # the least factor by which one iteration changes a variance
    max_factor: float = 1e14  # and the greatest


_OPTIONS = _Options()


class Record(NamedTuple):
    """The variances are those of the sensors, then of the other sources, and last that of the start."""

    runs: list[list[Step]]
    prior: Floats  # a covariance
    start: Floats  # and that of the start's unit variance


class Innovations(NamedTuple):
    """[case, sample, sensor], with the runs one after another."""

    values: np.ndarray
    variances: np.ndarray

    @property
    def cost(self) -> float:
        values = self.values[0].real
        variances = self.variances[0].real
        if (variances <= 0).any():
            return np.inf
        return float(np.nansum(np.log(variances) + values**2 / variances))


def filtered(record: Record, variances: np.ndarray) -> Innovations:
    """For each row of variances. The estimate is kept as its difference from the recorded one."""
    shape = (len(variances), sum(map(len, record.runs)), record.runs[0][0].innovations.size)
    found = Innovations(*np.full((2, *shape), np.nan, dtype=variances.dtype))
    k = 0
    for run in record.runs:
        covariance = record.prior + variances[:, -1, None, None] * record.start
        apart = np.zeros(covariance.shape[:2], dtype=variances.dtype)
        for motions, slopes, innovations, correction in run:
            for transition, root, owners in motions:
                apart = apart @ transition.T
                covariance = transition @ covariance @ transition.T + (root * variances[:, None, owners]) @ root.T
                covariance = (covariance + covariance.swapaxes(1, 2)) / 2
            for j in np.flatnonzero(innovations == innovations).tolist():
                shared = covariance @ slopes[j]
                value = innovations[j] - apart @ slopes[j]
                variance = shared @ slopes[j] + variances[:, j]
                gain = shared / variance[:, None]
                apart = apart + gain * value[:, None]
                covariance = covariance - gain[:, :, None] * shared[:, None]
                found.values[:, k, j] = value
                found.variances[:, k, j] = variance
            apart = apart - correction
            k = k + 1
    return found


def _scores(record: Record, variances: Floats, free: Floats) -> tuple[float, Floats, Floats]:
    """The cost, and the least-squares problem whose solution is the scoring step, as shares of the variances."""
    found = filtered(record, variances * (1 + 1j * _STEP * free))
    values, spreads = (table[:, ~np.isnan(found.values[0].real)] for table in found)
    roots = np.sqrt(spreads[0].real)
    matrix = np.hstack([values.imag / roots, spreads.imag / spreads[0].real / np.sqrt(2)]).T / _STEP
    sizes = values[0].real / roots
    return found.cost, matrix, np.append(-sizes, (sizes**2 - 1) / np.sqrt(2))


def most_likely(record: Record, variances: Floats, free: Floats, least: Floats) -> tuple[Floats, Floats, bool]:
    """The variances, the standard errors of their roots as shares, and whether the search has converged.

    `free` has a row of the identity for each variance that may change.
    """
    cost, matrix, target = _scores(record, variances, free)
    converged = False
    for _ in range(_OPTIONS.iterations):
        lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-150)
        lower = np.minimum(np.maximum(_OPTIONS.min_factor, free @ (least / variances)) - 1, 0.0)
        triangle = np.asarray(np.linalg.qr(np.column_stack([matrix / lengths, target]), mode="r"))
        damped = np.vstack([triangle[:, :-1], 1e-6 * np.eye(len(free))]), np.append(triangle[:, -1], 0 * lower)
        step = lsq_linear(*damped, (lower * lengths, _OPTIONS.max_factor * lengths), "bvls").x / lengths
        change = matrix @ step
        if converged := change @ (2 * target - change) < _OPTIONS.tolerance:
            break
        for share in (1, 0.5, 0.1, 1e-2, 1e-4, 1e-6):
            trial = variances * (1 + share * step @ free)
            if (scores := _scores(record, trial, free))[0] < cost:
                break
        else:
            converged = change @ (2 * target - change) < 1
            break
        variances = trial
        cost, matrix, target = scores
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-150)
    information = (matrix / lengths).T @ (matrix / lengths) + 1e-12 * np.eye(len(free))
    return variances, np.sqrt(np.linalg.inv(information).diagonal()) / lengths / 2 @ free, bool(converged)
