"""What every estimator is told: the unknowns, the sensors, the noise and the prior."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mhe.filters import square_root
from mhe.formulation import noise
from mhe.formulation.restrictions import Restrictions
from mhe.losses import Loss
from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.model.linear import total_derivative
from pyomo_nmpc.model.offsets import offsets_of
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import Key, keys
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column

_ABSURD = 1e100  # its square would soon overflow; such a reading is a fault code


class Instruments:
    """The sensors on a System, and the disturbances and parameters that are not known."""

    def __init__(self, system: System, measurements: Any, estimate: Iterable[Key]) -> None:
        checks.instance(system, System, "system", "a System, such as System(model, inputs=[...])")
        self.system, self.dae, vocabulary = system, system._dae, system._vocabulary
        exogenous = (*system.disturbances, *system.parameters)
        estimated = [name for key in keys(estimate) for name in vocabulary.names(key, "estimate", exogenous)]
        self.estimated = tuple(dict.fromkeys([*estimated, *offsets_of(system)]))
        sensors = vocabulary.mapping(measurements, "measurements")
        if not sensors:
            raise DataError("measurements is empty. Give each sensor's variable and its standard deviation.")
        self.channels = tuple(sensors)
        self.noise = np.array([checks.positive(v, f"The noise of the measurement '{n}'") for n, v in sensors.items()])
        # Those that build the same again, for a checkpoint.
        self.arguments: dict[str, Any] = {"measurements": sensors, "estimate": list(self.estimated)}
        self.shown = Differentiable(self.dae.symbols, column([self.dae.expression(name) for name in sensors]))

    def readings(self, measurements: Any) -> Floats:
        """One value per channel, NaN where it is missing."""
        found = self.system._vocabulary.ordered(measurements, "measurements", self.channels)
        present = {name: value for name, value in found.items() if value is not None and value is not pd.NA}
        values = [checks.number(present.get(n, np.nan), f"The measurement '{n}'", finite=False) for n in self.channels]
        return np.where(np.abs(values) < _ABSURD, values, np.nan)

    def known(self, inputs: Any, disturbances: Any) -> dict[str, float]:
        """The known values by name; some may be NaN."""
        system, vocabulary = self.system, self.system._vocabulary
        known = vocabulary.ordered(inputs, "inputs", system.inputs)
        known |= vocabulary.ordered(disturbances, "disturbances", system.disturbances)
        if both := [name for name in known if name in self.estimated]:
            raise DataError(
                f"{listing(both)} is estimated, so it cannot be given as known. "
                "To use a sensor for it, add it to measurements=."
            )
        return {name: checks.number(value, f"The value of '{name}'", finite=False) for name, value in known.items()}

    def with_known(self, point: Floats, known: dict[str, float]) -> Floats:
        """A copy of `point` with those of the known values that are finite."""
        point = point.copy()
        for name, value in known.items():
            if np.isfinite(value):
                point[self.dae.position[name]] = value
        return point


class EstimationProblem(Instruments):
    """The unknowns are the states, then the estimated disturbances and parameters, which are random walks."""

    def __init__(
        self,
        system: System,
        *,
        sample_time: float,
        measurements: Any,
        estimate: Iterable[Key],
        process_noise: Any,
        process_intensity: Any,
        initial: Any,
        initial_std: Any,
        initial_covariance: Any,
        bounded: bool,
        constraints: Iterable[Any],
        loss: Loss | None,
    ) -> None:
        super().__init__(system, measurements, estimate)
        checks.instance(loss, (Loss, type(None)), "loss", "a loss, such as Huber() or Hampel()")
        self.sample_time, self.loss = checks.positive(sample_time, "sample_time"), loss
        self.names = (*system.states, *self.estimated)
        self.unknowns = indices([self.dae.position[name] for name in self.names])
        self.restrictions = Restrictions(system, self.unknowns, bounded, constraints)

        steps = {name: offset.noise for name, offset in offsets_of(system).items()}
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
        system._vocabulary.assign(self.prior, self._by_name(initial), "initial", self.dae.layout.states, extra=True)
        self.prior = self.dae.consistent(self.prior)
        by_name = functools.partial(system._vocabulary.ordered, what="", order=self.names)
        self.arguments |= {
            "sample_time": self.sample_time,
            "process_noise": by_name(process_noise),
            "process_intensity": by_name(process_intensity),
            "initial": dict(zip(self.dae.reported, self.dae.report(self.prior), strict=True)),
            "initial_covariance": self.prior_root @ self.prior_root.T,
            "bounded": bounded,
            "constraints": self.restrictions.given,
            "loss": loss,
        }

    def _by_name(self, initial: Any) -> dict[str, Any]:
        return self.system._vocabulary.ordered(initial, "initial", self.names, extra=True)

    def _root(self, given: Any, what: str, default: dict[str, float]) -> Floats:
        """The root of independent noise on the unknowns, without its empty columns."""
        root = np.diag(noise.deviations(self.system._vocabulary, given, what, self.names, default))
        for name, offset in offsets_of(self.system).items():
            if offset.variable in self.system.states:  # such a state includes its offset, and jumps with it
                root[self.names.index(offset.variable)] += root[self.names.index(name)]
        return root[:, root.any(axis=0)]

    def _prior_root(self, deviations: Any, covariance: Any, default: dict[str, float]) -> Floats:
        if covariance is None:
            return square_root.triangular(self._root(deviations, "initial_std", default))
        if deviations is not None:
            raise DataError("Give initial_std or initial_covariance, not both.")
        vocabulary = self.system._vocabulary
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
