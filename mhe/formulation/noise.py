"""Covariances as users give them, and the noise that a sample gathers from a continuous intensity."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import expm

from mhe.filters import square_root
from pyomo_nmpc import DataError
from pyomo_nmpc.toolkit.basics import Floats, Values, checks, listing
from pyomo_nmpc.toolkit.equations import Vocabulary

type Matrix = pd.DataFrame | ArrayLike
_ROUNDING = 1e-9


def deviations(
    vocabulary: Vocabulary, given: Values | None, what: str, names: Sequence[str], default: dict[str, float]
) -> Floats:
    """One standard deviation per name; `default`, or else 0, where none is given."""
    if isinstance(given, pd.DataFrame):
        raise DataError(f"{what} takes one standard deviation per name, not a table.")
    found = default | vocabulary.ordered(given, what, names)
    return np.array([checks.non_negative(found.get(name, 0.0), f"{what} of '{name}'") for name in names])


def covariance_root(vocabulary: Vocabulary, given: Matrix, what: str, names: Sequence[str]) -> Floats:
    """A root of a covariance matrix, which is labelled by some of `names` or has all in their order."""
    labels = list(names)
    if isinstance(given, pd.DataFrame):
        labels, columns = ([vocabulary.name(key, what, names) for key in axis] for axis in given.axes)
        if sorted(labels) != sorted(set(columns)) or len(labels) != len(columns):
            raise DataError(f"{what} has the rows {listing(labels)}, but the columns {listing(columns)}.")
        given = given.iloc[:, [columns.index(label) for label in labels]]
    try:
        matrix = np.asarray(given, dtype=float)
    except TypeError, ValueError:
        raise DataError(f"{what} must be a DataFrame or a square array of numbers.") from None
    if matrix.shape != (len(labels),) * 2:
        size = len(labels)
        raise DataError(f"{what} has the shape {matrix.shape}, but needs ({size}, {size}): {listing(labels)}.")
    for label, row, variance in zip(labels, matrix, matrix.diagonal(), strict=True):
        checks.number(row.sum(), f"In {what}: the row of '{label}'")
        checks.non_negative(variance, f"In {what}: the variance of '{label}'")
    sizes = np.sqrt(matrix.diagonal())
    correlation = matrix / np.outer(*[np.where(sizes > 0, sizes, 1.0)] * 2)
    if (skew := np.abs(correlation - correlation.T)).max() > _ROUNDING:
        first, second = np.unravel_index(skew.argmax(), skew.shape)
        raise DataError(f"{what} is not symmetric in '{labels[first]}' and '{labels[second]}'.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -_ROUNDING:
        blamed = [label for label, share in zip(labels, np.abs(vectors[:, 0]), strict=True) if share > 1e-3]
        raise DataError(
            f"{what} gives a combination of {listing(blamed)} a negative variance. Check their covariances."
        )
    root = np.zeros((len(names), len(labels)))
    root[[names.index(label) for label in labels]] = sizes[:, None] * square_root.of_covariance(correlation)
    return root


def diffusion(dynamics: Floats, intensity: Floats, length: float) -> Floats:
    """A root of the integral over `length` of exp(A t) G G' exp(A' t), for A = `dynamics` and G = `intensity`.

    Gauss quadrature covers a step shorter than the fastest mode, and Q(2h) = Q(h) + Phi Q(h) Phi' doubles it.
    Van Loan's formula would need exp(-A t), which overflows for a stiff plant.
    """
    doublings = math.ceil(math.log2(max(2 * length * np.linalg.norm(dynamics, 1), 1)))
    step = length / 2**doublings
    nodes, weights = np.polynomial.legendre.leggauss(4)
    parts = zip(step * (nodes + 1) / 2, np.sqrt(step * weights / 2), strict=True)
    root = np.hstack([w * expm(dynamics * t) @ intensity for t, w in parts])
    transition = expm(dynamics * step)
    for _ in range(doublings):
        root = square_root.with_noise(root, transition @ root)
        transition = transition @ transition
    return square_root.triangular(root)
