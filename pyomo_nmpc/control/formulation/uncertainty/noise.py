"""What a `BackOff` is told, as roots of covariances in a stage's scaled entering state."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpstrf
from scipy.special import ndtri

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.control.formulation.layout.entering_state import EnteringLayout
from pyomo_nmpc.control.formulation.uncertainty.covariance import checked_covariance, deviations, overlaid
from pyomo_nmpc.control.robust import BackOff
from pyomo_nmpc.model.core import Core

_NEGLIGIBLE = 1e-4  # of a variance


class Roots(NamedTuple):
    """Each has a column for each source. A filter allows only for those that it is `aware` of."""

    error: Floats  # of the state that the controller is given
    aware: Flags
    process: Floats  # per sample
    reading: Floats  # the error of later states, if no filter gives them


class Found(NamedTuple):
    """Margins [stage, row], scaled."""

    rows: Indices
    margins: Floats
    leeway: Floats  # by which the limits are wider within the first sample


class Noise:
    """`option` is the same BackOff in plain data."""

    takes_covariance = True

    def __init__(self, core: Core, given: BackOff) -> None:
        dae = core.dae
        vocabulary = core.vocabulary
        self._states, self.names = dae.states, [*dae.states, *dae.names[dae.layout.exogenous]]
        self._std = deviations(vocabulary, given.std, "std", self.names)
        self.process = deviations(vocabulary, given.process_noise, "process_noise", self.names)
        self.sensors = deviations(vocabulary, given.measurements, "measurements", None)
        self._roots: tuple[pd.DataFrame | None, Roots] | None = None
        self.quantile = float(ndtri(given.probability))
        self.option = replace(
            given,
            std=self._std,
            probability=float(given.probability),
            covariance=None
            if given.covariance is None
            else checked_covariance(vocabulary, given.covariance, self.names),
            process_noise=self.process,
            measurements=self.sensors or None,
        )

    def roots(self, layout: EnteringLayout, estimated: pd.DataFrame | None) -> Roots:
        """`estimated` is an estimator's latest covariance."""
        if self._roots is None or self._roots[0] is not estimated:
            self._roots = estimated, self._rooted(layout, estimated)
        return self._roots[1]

    def _rooted(self, layout: EnteringLayout, estimated: pd.DataFrame | None) -> Roots:
        names = self.names
        count = len(self._states)
        matrix = overlaid(names, self._std, self.option.covariance, estimated)
        followed = {*self._states, *self.process, *(() if estimated is None else estimated.index.tolist())}
        aware = np.array([name in followed for name in names])
        rows = np.append(indices(layout.states), indices(layout.present))

        def scaled(root: Floats) -> Floats:
            result = np.zeros((layout.scale.size, root.shape[1]))
            result[rows[: len(root)]] = root
            return result / layout.scale[:, None]

        # What the filter does not follow comes first, and takes along what is correlated with it.
        unknown = np.zeros((len(names), 0))
        if (root := _root(matrix[np.ix_(~aware, ~aware)])).size:
            unknown = (np.linalg.pinv(root) @ matrix[~aware]).T
        rest = np.zeros((len(names), aware.sum()))
        known = _root((matrix - unknown @ unknown.T)[np.ix_(aware, aware)])
        rest[aware, : known.shape[1]] = known
        process = np.diag([self.process.get(name, 0.0) for name in names])
        return Roots(
            scaled(np.hstack([unknown, rest[:, : known.shape[1]]])),
            np.repeat([False, True], [unknown.shape[1], known.shape[1]]),
            scaled(process[:, process.any(axis=0)]),
            scaled(np.zeros((0, 0)) if self.sensors else _root(matrix[:count, :count])),
        )


def _root(covariance: Floats) -> Floats:
    """With as few columns as its rank."""
    sizes = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    if not sizes.any():
        return np.zeros((sizes.size, 0))
    unit = covariance / np.outer(*[np.where(sizes > 0, sizes, np.inf)] * 2)
    factor, order, rank, _ = dpstrf(unit, tol=_NEGLIGIBLE, lower=True)
    return np.tril(factor)[np.argsort(order), :rank] * sizes[:, None]
