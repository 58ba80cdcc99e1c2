"""The continuous-discrete extended Kalman filter."""

from collections.abc import Iterable

import pandas as pd
from numpy.typing import ArrayLike

from mhe.formulation.problem import EstimationProblem
from mhe.formulation.transition import Transition
from mhe.losses import Loss
from mhe.running.kalman_filter import Filter
from pyomo_nmpc import Bound, PathConstraint, System
from pyomo_nmpc.toolkit.basics import BUILDING, ByName, Floats, Key, Values, interruptible, shown_as
lazy from mhe.running.exporting import described  # with it comes Numba
lazy from pyomo_nmpc.toolkit.export import KalmanFilter


class EKF(Filter):
    """An extended Kalman filter for a DAE, in square-root form.

    It integrates the DAE over the sample with error control, and takes P to Phi P Phi' + Q, where Phi is the
    derivative of that flow. Measurements may be of algebraics and outputs: their slopes follow from the
    implicit function theorem, and the algebraics are solved for again after each correction. An estimate
    beyond its limits is replaced by the most likely one within them.

    All noise figures are standard deviations.

    Args:
        system: The model.
        sample_time: The time between steps, in the model's unit.
        measurements: Each measured variable or output, with the noise of its sensor.
        estimate: Disturbances and parameters to estimate, as random walks.
        process_noise: What is added to each state or estimated value per sample; 0 where none is given.
        process_intensity: Continuous white noise on their rates, as the deviation it gathers in one unit of time.
        initial: The prior mean; nominal where none is given.
        initial_std: The prior's uncertainty; 0 where none is given.
        initial_covariance: In its place, a covariance matrix, such as that of an earlier estimate.
        bounded: Whether the estimate keeps the model's bounds and inequalities.
        constraints: `Bound` and `PathConstraint` objects that it keeps in any case.
        loss: `Huber()` or `Hampel()` against outliers; by default, least squares.
        max_delay: How old a value for `add_late` may be.
        screening: Whether to leave out values that no plausible state explains, and to start anew after an upset.
        time_limit: The seconds that preparation and feedback may take together. The integration stops there,
            and the last estimate is corrected instead.
    """

    __slots__ = ("_transition",)
    _TAG = "EKF"

    @shown_as("building the estimator", holding=BUILDING)
    @interruptible
    def __init__(
        self,
        system: System,
        *,
        sample_time: float,
        measurements: ByName,
        estimate: Iterable[Key] = (),
        process_noise: Values | None = None,
        process_intensity: Values | None = None,
        initial: Values | None = None,
        initial_std: Values | None = None,
        initial_covariance: pd.DataFrame | ArrayLike | None = None,
        bounded: bool = False,
        constraints: Iterable[Bound | PathConstraint] = (),
        loss: Loss | None = None,
        max_delay: float = 0.0,
        screening: bool = True,
        time_limit: float | None = None,
    ) -> None:
        problem = EstimationProblem(
            system,
            sample_time=sample_time,
            measurements=measurements,
            estimate=estimate,
            process_noise=process_noise,
            process_intensity=process_intensity,
            initial=initial,
            initial_std=initial_std,
            initial_covariance=initial_covariance,
            bounded=bounded,
            constraints=constraints,
            loss=loss,
            screening=screening,
        )
        self._transition = Transition(problem)
        super().__init__(problem, max_delay, time_limit)

    def _for_export(self) -> KalmanFilter:
        self._finish_owed_sample()
        is_prepared = bool(self._pending.known) or (self._count > 0 and self._pending.suspect_inputs is not None)
        return described(
            self._problem, self._point, self._root, self.time, samples=self._count, is_prepared=is_prepared
        )

    def _propagate(self, point: Floats, root: Floats, share: float) -> tuple[Floats, Floats]:
        return self._transition(point, root, share, self._stopwatch.deadline)
