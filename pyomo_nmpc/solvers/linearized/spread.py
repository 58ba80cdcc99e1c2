"""How far a plant strays from its plan, to first order, under the feedback v = K (s - e).

The deviation s of the entering state and the error e of its estimate are kept as roots, with a part for each source
of noise. A stage carries both on. Where a sample ends, process noise joins both, and then a measurement shrinks e:

    e <- e - L (C e + noise)        with a Kalman filter's gain L, or else      e <- the error of a new reading
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from pyomo_nmpc.arrays import Flags, Floats

_ROUNDING = 1e-12  # a scaled slope that is as good as none


class Sources(NamedTuple):
    error: Floats  # the first e
    aware: Flags  # which of its columns the filter allows for
    process: Floats  # per sample
    reading: Floats  # without a filter: the error of the first `states` entries of each later state
    states: int
    samples: Floats  # for each stage, how many end with it
    sensors: Floats  # [stage, sensor, entry], C, in units of each sensor's noise
    at_once: Floats  # [stage, row, entry]: how the rows at a stage's end follow the next entering state


def reached(slopes: Floats, sources: Sources) -> Flags:
    """The rows that an error can reach but through the controls. The controller foresees the others, such as a dose."""
    size = len(sources.error)
    depends = np.maximum(slopes[:, :, :size].max(axis=0), -slopes[:, :, :size].min(axis=0)) > _ROUNDING
    uncertain = np.hstack([sources.error, sources.process, sources.reading]).any(axis=1)
    while ((more := depends[:, uncertain].any(axis=1))[:size] & ~uncertain).any():
        uncertain |= more[:size]
    return more[size:] | (sources.at_once[:, :, uncertain].any(axis=(0, 2)) if sources.at_once.size else False)


def pulse_responses(slopes: Floats, size: int, controls: int) -> Floats:
    """[node, control]: the largest effect of a control that is changed in any one stage. The exit's nodes come first.

    A pulse is followed only while it reaches further nodes, as through a dead time, so an unstable mode does not grow.
    """
    response = slopes[:, :, size + 1 : size + 1 + controls]
    largest: Floats = np.abs(response).max(axis=0)
    for lag in range(1, len(slopes)):
        response = slopes[lag:, :, :size] @ response[:-1, :size]
        later = np.abs(response).max(axis=0)
        if not later[largest == 0].any():
            break
        largest = np.maximum(largest, later)
    return largest


def variances(slopes: Floats, gain: Floats, sources: Sources, fed_back: Flags) -> Floats:
    """[stage, row]. `slopes` is [stage, exit or row, state or constant or control]. It works in their precision.

    A row that is not `fed_back` is one that the controller keeps whatever it knows, so only e counts in it.
    """
    size = gain.shape[2] - 1
    controls = gain.shape[1]
    sensors = sources.sensors.shape[1]
    added = sources.process.shape[1] + sensors + sources.reading.shape[1]
    count = sources.aware.size
    inputs = size + 1
    most = min(3 * size + 2 * added, added * len(slopes)) + count
    # Each row is a source: its s, a constant of 0 and its v; and its e.
    deviation = np.zeros((most + added, inputs + controls), slopes.dtype)
    error = np.zeros((most + added, size), slopes.dtype)
    aware = np.ones(most + added, slopes.dtype)
    result = np.zeros((len(slopes), fed_back.size))
    deviation[:count, :size] = error[:count] = sources.error.T
    aware[:count] = sources.aware
    gains = gain[:, :, :size].transpose(0, 2, 1).astype(slopes.dtype)
    seeing = sources.sensors.transpose(0, 2, 1).astype(slopes.dtype)
    kept = np.flatnonzero(~fed_back)
    noise = np.eye(sensors)
    for k, (stage, samples) in enumerate(zip(slopes, sources.samples.tolist(), strict=True)):
        deviation[:count, inputs:] = (deviation[:count, :size] - error[:count]) @ gains[k]
        moved = deviation[:count] @ stage[:, : inputs + controls].T
        result[k] = np.einsum("ij,ij->j", moved[:, size:], moved[:, size:])
        if kept.size:
            result[k, kept] = ((error[:count] @ stage[size + kept, :size].T) ** 2).sum(axis=0)
        deviation[:count, :size] = moved[:, :size]
        error[:count] = error[:count] @ stage[:size, :size].T
        if not samples:
            continue
        first = count
        start = first + sources.process.shape[1]
        count += added
        deviation[first:start, :size] = error[first:start] = samples**0.5 * sources.process.T
        if sensors:
            seen = error[:start] @ seeing[k]
            allowed = (seen.T * aware[:start]).astype(float)
            weights = dposv(allowed @ seen + noise, allowed @ error[:start])[1].astype(slopes.dtype)
            error[:start] -= seen @ weights
            error[start:count] = -weights
        else:
            error[:start, : sources.states] = 0.0
            error[start:count] = sources.reading.T
        if count > most:
            count = _compressed(deviation[:, :size], error, int((aware == 0).sum()), count)
    if sources.at_once.size:
        result += sources.samples[:, None] * ((sources.at_once @ sources.process) ** 2).sum(axis=2)
    return result


def _compressed(deviation: Floats, error: Floats, first: int, count: int) -> int:
    """The same covariances with fewer sources, in place. The `first` ones, of which the filter is unaware, stay."""
    triangle = np.asarray(np.linalg.qr(np.hstack([deviation[first:count], error[first:count]]), mode="r"))
    deviation[first:] = error[first:] = 0.0
    count = first + len(triangle)
    deviation[first:count], error[first:count] = np.hsplit(triangle, 2)
    return count
