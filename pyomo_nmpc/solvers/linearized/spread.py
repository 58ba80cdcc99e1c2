"""How far a plant strays from its plan, to first order, under the feedback v = K (s - e).

The deviation s of the entering state and the error e of its estimate are kept as roots, with one column for each source
of noise. A stage carries both on. Where a sample ends, process noise joins both, and then a measurement shrinks e:

    e <- e - L (C e + noise)        with a Kalman filter's gain L, or else      e <- the error of a new reading
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from pyomo_nmpc.arrays import Flags, Floats


class Sources(NamedTuple):
    error: Floats  # the first e
    aware: Flags  # which of its columns the filter allows for
    process: Floats  # per sample
    reading: Floats  # without a filter: the error of the first `states` entries of each later state
    states: int
    samples: Floats  # for each stage, how many end with it
    sensors: Floats  # [stage, sensor, entry], C, in units of each sensor's noise
    at_once: Floats  # [stage, row, entry]: how the rows at a stage's end follow the next entering state


def variances(slopes: Floats, gain: Floats, sources: Sources, fed_back: Flags) -> Floats:
    """[stage, row]. `slopes` is [stage, exit or row, state or constant or control].

    A row that is not `fed_back` is one that the controller keeps whatever it knows, so only e counts in it.
    """
    size, controls, sensors = gain.shape[2] - 1, gain.shape[1], sources.sensors.shape[1]
    added = sources.process.shape[1] + sensors + sources.reading.shape[1]
    count, most = sources.aware.size, 3 * size + 2 * added + sources.aware.size
    roots, aware = np.zeros((2, size, most + added)), np.ones(most + added)  # of s and of e
    roots[:, :, :count], aware[:count] = sources.error, sources.aware
    result = np.zeros((len(slopes), fed_back.size))
    for k, (own, samples) in enumerate(zip(slopes, sources.samples.tolist(), strict=True)):
        now = roots[:, :, :count]
        moved = own[:, :size] @ now
        moved[0] += own[:, size + 1 : size + 1 + controls] @ (gain[k, :, :size] @ (now[0] - now[1]))
        now[...], squares = moved[:, :size], np.einsum("kij,kij->ki", moved[:, size:], moved[:, size:])
        result[k] = np.where(fed_back, squares[0], squares[1])
        if not samples:
            continue
        start, count = count, count + sources.process.shape[1]
        roots[:, :, start:count], start, count = samples**0.5 * sources.process, count, start + added
        error = roots[1, :, :start]
        if sensors:
            seen = sources.sensors[k] @ error
            allowed = seen * aware[:start]
            weights = dposv(allowed @ seen.T + np.eye(sensors), allowed @ error.T)[1].T
            error -= weights @ seen
            roots[1, :, start:count] = -weights
        else:
            error[: sources.states], roots[1, :, start:count] = 0.0, sources.reading
        if count > most:
            count = _compressed(roots, aware, count)
    if sources.at_once.size:
        result += sources.samples[:, None] * ((sources.at_once @ sources.process) ** 2).sum(axis=2)
    return result


def _compressed(roots: Floats, aware: Floats, count: int) -> int:
    """The same covariances with fewer columns, in place. Those that the filter is unaware of come first, and stay."""
    first = int((aware == 0).sum())
    both = roots.reshape(-1, roots.shape[2])
    triangle = np.asarray(np.linalg.qr(both[:, first:count].T, mode="r"))
    both[:, first:] = 0.0
    both[:, first : first + len(triangle)] = triangle.T
    return first + len(triangle)
