"""Covariances by name."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.model.vocabulary import ByName, Vocabulary


def deviations(
    vocabulary: Vocabulary, given: ByName | None, what: str, among: Sequence[str] | None
) -> dict[str, float]:
    found = vocabulary.mapping(given, what, among)
    return {name: checks.non_negative(value, f"{what} of '{name}'") for name, value in found.items()}


def checked_covariance(vocabulary: Vocabulary, given: pd.DataFrame, among: Sequence[str]) -> pd.DataFrame:
    """With the model's own names."""
    checks.instance(given, pd.DataFrame, "covariance", "a DataFrame, such as estimate.covariance")
    if not given.index.is_unique or not given.index.equals(given.columns):
        if set(given.index) != set(given.columns) or given.shape != (given.index.nunique(),) * 2:
            raise DataError("A covariance needs the same names, each once, for its rows and its columns.")
        given = given.loc[:, given.index]
    known = set(among)
    names = [key if key in known else vocabulary.name(key, "covariance", among) for key in given.index.tolist()]
    try:
        matrix = given.to_numpy(dtype=float, copy=True)
    except TypeError, ValueError:
        raise DataError("A covariance must consist of numbers.") from None
    if vague := [names[i] for i in np.flatnonzero(~np.isfinite(matrix.diagonal()))] or names * (
        not np.isfinite(matrix).all()
    ):
        raise DataError(f"The covariance of {listing(vague)} is not finite. Leave that out, or give it a prior.")
    sizes = np.sqrt(np.where(matrix.diagonal() == 0, 1.0, np.abs(matrix.diagonal())))
    unit = matrix / np.outer(sizes, sizes)
    try:
        if np.abs(unit - unit.T).max(initial=0.0) > 1e-8:
            raise np.linalg.LinAlgError
        np.linalg.cholesky(unit + 1e-8 * np.eye(len(unit)))
    except np.linalg.LinAlgError:
        raise DataError("A covariance must be symmetric and positive semidefinite.") from None
    index = given.index if names == given.index.tolist() else pd.Index(names)
    return pd.DataFrame(matrix, index, index)


def overlaid(names: Sequence[str], std: dict[str, float], *covariances: pd.DataFrame | None) -> Floats:
    """Each covariance replaces all that has been said of its names before."""
    matrix = np.diag([std.get(name, 0.0) ** 2 for name in names])
    place = {name: i for i, name in enumerate(names)}
    for covariance in covariances:
        if covariance is not None:
            places = indices([place.get(name, -1) for name in covariance.index.tolist()])
            given = places[used := places >= 0]
            matrix[given] = 0.0
            matrix[:, given] = 0.0
            matrix[np.ix_(given, given)] = covariance.to_numpy()[np.ix_(used, used)]
    return matrix
