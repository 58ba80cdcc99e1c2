"""What every estimator is told: the unknowns, the sensors, the noise and the prior."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from mhe.filters import square_root
from mhe.formulation import noise
from mhe.formulation.domain import Domain
from mhe.formulation.instruments import Instruments
from mhe.formulation.noise import Matrix
from mhe.formulation.restrictions import Restrictions
from mhe.losses import Loss
from pyomo_nmpc import Bound, DataError, PathConstraint, System
from pyomo_nmpc.toolkit.basics import ByName, Floats, Key, Values, checks, indices, listing
from pyomo_nmpc.toolkit.equations import core_of, total_derivative


class EstimationProblem(Instruments):
    """The unknowns are the states, then the estimated disturbances and parameters, which are random walks."""

    def __init__(
        self,
        system: System,
        *,
        sample_time: float,
        measurements: ByName,
        estimate: Iterable[Key],
        process_noise: Values | None,
        process_intensity: Values | None,
        initial: Values | None,
        initial_std: Values | None,
        initial_covariance: Matrix | None,
        bounded: bool,
        constraints: Iterable[Bound | PathConstraint],
        loss: Loss | None,
        screening: bool,
    ) -> None:
        super().__init__(system, measurements, estimate, past_edges=True)
        checks.instance(screening, bool, "screening", "True or False")
        checks.instance(loss, (Loss, type(None)), "loss", "a loss, such as Huber() or Hampel()")
        self.sample_time, self.loss, self.screening = checks.positive(sample_time, "sample_time"), loss, screening
        self.names = (*system.states, *self.estimated)
        self.unknowns = indices([self.dae.position[name] for name in self.names])
        core = core_of(system)
        self.restrictions = Restrictions(dataclasses.replace(core, dae=self.dae), self.unknowns, bounded, constraints)
        self.domain = Domain(core.dae, self.channels, self.unknowns)

        steps = {name: offset.noise for name, offset in self.offsets.items()}
        self._added = self._root(process_noise, "process_noise", steps)
        self._intensity = self._root(process_intensity, "process_intensity", {})
        self.prior_root = self._prior_root(initial_std, initial_covariance, steps)
        moving = np.count_nonzero(np.hstack([self.prior_root, self._added, self._intensity]), axis=1)
        if stuck := [name for name in self.estimated if not moving[self.names.index(name)]]:
            raise DataError(f"The estimate of {listing(stuck)} could never move. Give it initial_std or process_noise.")
        if not moving.any():
            raise DataError(
                "Nothing is uncertain, so measurements would be ignored. Give initial_std or process_noise."
            )
        self.prior = self.dae.nominal.copy()
        self.vocabulary.assign(self.prior, self._by_name(initial), "initial", self.dae.layout.states, extra=True)
        self.prior = self.domain.enter(self.dae.consistent(self.prior), self.prior_root)
        by_name = functools.partial(self.vocabulary.ordered, what="", order=self.names)
        self.arguments |= {
            "sample_time": self.sample_time,
            "process_noise": by_name(process_noise),
            "process_intensity": by_name(process_intensity),
            "initial": dict(zip(self.dae.reported, self.dae.report(self.prior), strict=True)),
            "initial_covariance": self.prior_root @ self.prior_root.T,
            "bounded": bounded,
            "constraints": self.restrictions.given,
            "loss": loss,
            "screening": screening,
        }

    def _by_name(self, initial: Values | None) -> dict[str, Any]:
        return self.vocabulary.ordered(initial, "initial", self.names, extra=True)

    def _root(self, given: Values | None, what: str, default: dict[str, float]) -> Floats:
        """The root of independent noise on the unknowns, without its empty columns."""
        root = np.diag(noise.deviations(self.vocabulary, given, what, self.names, default))
        for name, offset in self.offsets.items():
            if offset.variable in self.system.states:  # such a state includes its offset, and jumps with it
                root[self.names.index(offset.variable)] += root[self.names.index(name)]
        return root[:, root.any(axis=0)]

    def _prior_root(self, deviations: Values | None, covariance: Matrix | None, default: dict[str, float]) -> Floats:
        if covariance is None:
            return square_root.triangular(self._root(deviations, "initial_std", default))
        if deviations is not None:
            raise DataError("Give initial_std or initial_covariance, not both.")
        vocabulary = self.vocabulary
        return square_root.triangular(noise.covariance_root(vocabulary, covariance, "initial_covariance", self.names))

    def sensors(self, point: Floats) -> tuple[Floats, Floats]:
        """What the sensors would show at a consistent point, and the derivative with respect to the unknowns."""
        return self.shown(point), total_derivative(self.dae, point, self.shown.jacobian(point), self.unknowns)

    def dynamics(self, point: Floats) -> Floats:
        """The derivative of the unknowns' rates with respect to the unknowns, both scaled."""
        rates = sparse.eye_array(len(self.system.states), point.size, format="csc")
        slopes = np.pad(total_derivative(self.dae, point, rates, self.unknowns), ((0, len(self.estimated)), (0, 0)))
        scale = self.dae.scale[self.unknowns]
        return slopes * scale / scale[:, None]

    def process_root(self, *points: Floats) -> Floats:
        """A root of the covariance that a sample adds. An intensity is carried by the mean dynamics at `points`."""
        if not self._intensity.size:
            return self._added
        scale = self.dae.scale[self.unknowns, None]
        slopes = [self.dynamics(point) for point in points] or [np.zeros((scale.size, scale.size))]
        gathered = noise.diffusion(np.mean(slopes, axis=0), self._intensity / scale, self.sample_time)
        return np.hstack([self._added, scale * gathered])
