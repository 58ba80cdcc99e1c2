"""The model, linearized along an extended Kalman filter's pass over the data."""

from typing import Any, NamedTuple

import numpy as np

from mhe.ekf import EKF
from mhe.running.recursion import RawEstimate
from pyomo_nmpc import SolveError, System
from pyomo_nmpc.toolkit.basics import Flags, Floats, Indices, indices
from pyomo_nmpc.toolkit.plant_data import Samples

Source = tuple[str, str]  # an argument of an estimator, and a name in it
START: Source = ("initial_std", "")  # how much further the first state is from the prior than that says
_FILTERS = ("sample_time", "measurements", "estimate", "process_noise", "process_intensity", "initial")


class Motion(NamedTuple):
    """The unknowns go to transition x + root e, where e has the variances of the sources `owners`."""

    transition: Floats
    root: Floats
    owners: Indices


class Step(NamedTuple):
    motions: list[Motion]
    slopes: Floats  # of the sensors
    innovations: Floats  # NaN where there is no reading
    correction: Floats


class Recorder(EKF):
    __slots__ = ("_motions", "_sources", "_steps")
    _motions: list[Motion]
    _steps: list[Step]

    def __init__(self, system: System, arguments: dict[str, Any], sources: list[Source], widening: float) -> None:
        options = {name: arguments[name] for name in (*_FILTERS, "bounded", "constraints")}
        prior = np.array(arguments["initial_covariance"])
        super().__init__(system, **options, initial_covariance=prior, screening=False)
        self._sources = sources
        problem = self._problem
        problem.prior_root = np.hstack([problem.prior_root, widening * self.sizes])

    @property
    def sizes(self) -> Floats:
        """The root of `START`."""
        problem = self._problem
        root = np.diag(problem.dae.scale[problem.unknowns])[:, : len(problem.declared)]
        return problem.with_copies(root, problem.prior)

    def _propagate(self, point: Floats, root: Floats, share: float) -> tuple[Floats, Floats]:
        end, transition = super()._propagate(point, np.eye(len(root)), share)
        roots = {
            i: self._problem.unit_noise(name, argument == "process_intensity", point, end, share)
            for i, (argument, name) in enumerate(self._sources)
            if argument.startswith("process")
        }
        owners = indices([i for i, entry_root in roots.items() for _ in entry_root.T])
        self._motions.append(Motion(transition, np.hstack([root[:, :0], *roots.values()]), owners))
        return end, transition @ root

    def _trouble(self, consequence: str, error: SolveError) -> str:
        raise error

    def _feedback(self, readings: Floats, insistent: Flags) -> RawEstimate:
        problem = self._problem
        before = self._next
        outcome = super()._feedback(readings, insistent)
        correction = (outcome.point - before.point)[problem.unknowns]
        self._steps.append(
            Step(self._motions, problem.sensors(before.point)[1], readings - before.expected, correction)
        )
        self._motions = []
        return outcome

    def over(self, samples: Samples, readings: Floats, uneven: bool, label: str) -> list[Step]:
        self._steps = []
        self._motions = []
        known = [name for name in self._problem.known_names if name in samples.held]
        self.reset(time=samples.times[0])
        for k, time in enumerate(samples.times.tolist()):
            told = {name: samples.held[name][k - 1] for name in known if k}
            inputs = {name: told.pop(name) for name in self.system.inputs} if k else None
            try:
                self.step(readings[k], inputs, told, time=time if uneven else None)
            except SolveError as error:
                raise SolveError(f"The filter has failed at the time {time:g} of {label}: {error}") from None
        return self._steps
