"""What every estimator is told: the unknowns, the sensors, the noise and the prior."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np
import pandas as pd
from scipy import sparse

from mhe.filters import square_root
from mhe.formulation import noise, prior
from mhe.formulation.domain import Domain
from mhe.formulation.instruments import Instruments
from mhe.formulation.noise import Matrix
from mhe.formulation.restrictions import Restrictions
from mhe.losses import Loss
from pyomo_nmpc import Bound, DataError, PathConstraint, System
from pyomo_nmpc.toolkit.basics import ByName, Floats, Key, Values, checks, indices, listing
from pyomo_nmpc.toolkit.equations import Dae, SampledModel, column, continued, core_of, split_past
from pyomo_nmpc.toolkit.optimization import Tape
from pyomo_nmpc.toolkit.simulation import TunedDae

_MOST_HISTORY = 1000  # unknowns


class EstimationProblem(Instruments):
    """The unknowns are the states, then the estimated disturbances and parameters, which are random walks.

    After these `declared` ones come the uncertain entries of the dead times' history.
    """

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
        self.sample_time = checks.positive(sample_time, "sample_time")
        super().__init__(system, measurements, estimate)
        checks.instance(screening, bool, "screening", "True or False")
        checks.instance(loss, (Loss, type(None)), "loss", "a loss, such as Huber() or Hampel()")
        self.loss = loss
        self.screening = screening
        sampled = self.sampled
        core = core_of(system)
        if len(sampled.uncertain) > _MOST_HISTORY:
            raise DataError(
                f"The dead times of what is not known exactly span {len(sampled.uncertain):,} samples, but at most "
                f"{_MOST_HISTORY:,} can be estimated. Give such readings to add_late instead, with max_delay."
            )
        if tabled := [name for name in self.estimated if name in core.dae.schedules]:
            warnings.warn(
                f"{listing(tabled)} is estimated, so the model's values of it over time are not used.", stacklevel=5
            )
        self.declared = (*system.states, *self.estimated)
        self.names = (*self.declared, *sampled.uncertain)
        self.unknowns = indices([self.dae.position[name] for name in self.names])
        self.tuned = TunedDae(self.dae)
        self.restrictions = Restrictions(
            dataclasses.replace(core, dae=self.dae), self.tuned, self.unknowns, bounded, constraints
        )
        self.domain = Domain(sampled.dae, self.channels, self.unknowns)

        steps = {name: offset.noise for name, offset in self.offsets.items()}
        self._added = self._root(process_noise, "process_noise", steps)
        self._units: dict[str, Floats] = {}
        self._intensity = self._root(process_intensity, "process_intensity", {})
        initial = sampled.lines.named(initial)
        given = self.vocabulary.numbers(initial, "initial", self.declared, extra=True)
        self.prior, self.prior_root = self._prior(
            initial, given, self._prior_root(initial_std, initial_covariance, steps), initial_covariance is None
        )
        moving = np.count_nonzero(np.hstack([self.prior_root, self._added, self._intensity]), axis=1)
        if stuck := [name for name in self.estimated if not moving[self.names.index(name)]]:
            raise DataError(f"The estimate of {listing(stuck)} could never move. Give it initial_std or process_noise.")
        if not moving.any():
            raise DataError(
                "Nothing is uncertain, so measurements would be ignored. Give initial_std or process_noise."
            )
        by_name = functools.partial(self.vocabulary.ordered, what="", order=self.declared)
        mean = dict(zip(sampled.lines.reported, sampled.report(self.prior), strict=True))
        self.arguments |= {
            "sample_time": self.sample_time,
            "process_noise": by_name(process_noise),
            "process_intensity": by_name(process_intensity),
            "initial": mean | dict(zip(sampled.lines.names, self.prior[sampled.history], strict=True)),
            "initial_covariance": self.prior_root @ self.prior_root.T,
            "bounded": bounded,
            "constraints": self.restrictions.given,
            "loss": loss,
            "screening": screening,
        }

    def _model(self) -> tuple[Dae, list[ca.SX]]:
        """The equations are continued beyond the edge of their roots' domain."""
        self.sampled = sampled = SampledModel(core_of(self.system), self.sample_time, self.estimated, self.channels)
        dae = continued(sampled.dae)
        return dae, [
            dae.expression(name)
            if name not in self.system.delays and name not in dae.schedules
            else sampled.expression(name)
            for name in self.channels
        ]

    def with_known(self, point: Floats, known: dict[str, float]) -> Floats:
        point = super().with_known(point, known)
        self.sampled.tell(point, [name for name, value in known.items() if np.isfinite(value)])
        return point

    def _prior(
        self, initial: Values | None, given: dict[str, float], root: Floats, independent: bool
    ) -> tuple[Floats, Floats]:
        """The mean and the root, with the initial conditions that follow parameters, and with the history."""
        core = core_of(self.system)
        dae = self.dae
        sampled = self.sampled
        point = self.dae.nominal.copy()
        self.vocabulary.assign(point, given, "initial", dae.layout.states, extra=True)
        if core.initial is not None:
            root = prior.follow_parameters(core.initial, dae, point, given, self.unknowns, root, independent)
        point = self.domain.enter(dae.consistent(point), root)
        if not sampled.lines:
            return point, root
        point, root = prior.with_history(sampled, point, initial, given, self.unknowns, root)
        return point, square_root.triangular(self.with_copies(root, point))

    def _root(self, given: Values | None, what: str, default: dict[str, float]) -> Floats:
        """The root of independent noise on the unknowns, without its empty columns."""
        deviations = noise.deviations(self.vocabulary, given, what, self.declared, default)
        root = np.diag(np.pad(deviations, (0, len(self.names) - deviations.size)))
        for name, offset in self.offsets.items():
            if offset.variable in self.system.states:  # such a state includes its offset, and jumps with it
                root[self.names.index(offset.variable)] += root[self.names.index(name)]
        return root[:, root.any(axis=0)]

    def _prior_root(self, deviations: Values | None, covariance: Matrix | None, default: dict[str, float]) -> Floats:
        if covariance is None:
            return square_root.triangular(self._root(deviations, "initial_std", default))
        if deviations is not None:
            raise DataError("Give initial_std or initial_covariance, not both.")
        names = (
            self.names
            if not isinstance(covariance, pd.DataFrame) and np.shape(covariance) == (len(self.names),) * 2
            else self.declared
        )
        if isinstance(covariance, pd.DataFrame):  # that of an earlier estimate has its history too
            past = [key for key in covariance.index if split_past(key) and key in self.sampled.lines.place]
            covariance = covariance.drop(index=past, columns=past, errors="ignore")
        root = noise.covariance_root(self.vocabulary, covariance, "initial_covariance", names)
        return square_root.triangular(np.pad(root, ((0, len(self.names) - len(names)), (0, 0))))

    def sensors(self, point: Floats) -> tuple[Floats, Floats]:
        """What the sensors would show at a consistent point, and the derivative with respect to the unknowns."""
        return self.shown(point), self.tuned.derivative(point, self.shown.jacobian(point), self.unknowns)

    @functools.cached_property
    def _gauge_ends(self) -> list[int]:
        return [self.noise.size, self.noise.size + self.domain.depths.numel()]

    @functools.cached_property
    def _gauges(self) -> Tape:
        parts = [self.shown.expression, self.domain.depths, self.restrictions.expressions]
        return Tape(self.dae.symbols, column(parts), 0)

    def gauges(self, points: Floats) -> list[Floats]:
        """For each point: what the sensors show, the depths of the roots, and what the restrictions limit."""
        return np.hsplit(self._gauges.rows(points), self._gauge_ends)

    def dynamics(self, point: Floats) -> Floats:
        """The derivative of the unknowns' rates with respect to the unknowns, both scaled."""
        rates = sparse.eye_array(len(self.system.states), point.size, format="csc")
        slopes = np.pad(
            self.tuned.derivative(point, rates, self.unknowns),
            ((0, len(self.names) - len(self.system.states)), (0, 0)),
        )
        scale = self.dae.scale[self.unknowns]
        return slopes * scale / scale[:, None]

    def process_root(self, *points: Floats, share: float = 1.0) -> Floats:
        """A root of the covariance that this share of a sample adds.

        An intensity is carried by the mean dynamics at `points`.
        """
        return self._gathered(self._added, self._intensity, points, share)

    def unit_noise(self, name: str, continuous: bool, start: Floats, end: Floats, share: float) -> Floats:
        """Likewise for a `process_noise` of 1 on this name alone, or for such a `process_intensity`."""
        if name not in self._units:
            self._units[name] = self._root({name: 1.0}, "", {})
        unit = self._units[name]
        return self._gathered(*((unit[:, :0], unit) if continuous else (unit, unit[:, :0])), (start, end), share)

    def _gathered(self, added: Floats, intensity: Floats, points: Sequence[Floats], share: float) -> Floats:
        added = added if share == 1 else math.sqrt(share) * added
        if intensity.size:
            scale = self.dae.scale[self.unknowns, None]
            slopes = [self.dynamics(point) for point in points] or [np.zeros((scale.size, scale.size))]
            gathered = noise.diffusion(np.mean(slopes, axis=0), intensity / scale, share * self.sample_time)
            added = np.hstack([added, scale * gathered])
        return self.with_copies(added, points[-1] if points else self.prior)

    def with_copies(self, root: Floats, point: Floats) -> Floats:
        """A root of noise, with what it adds to those entries of the history that are copies of present values."""
        if not (sampled := self.sampled).present.size:
            return root
        slopes = self.tuned.derivative(point, sampled.present_values.jacobian(point), self.unknowns)
        root = root.copy()
        root[np.isin(self.unknowns, sampled.present)] = np.nan_to_num(slopes) @ root
        return root
