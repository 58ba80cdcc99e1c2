"""The unscented Kalman filter."""

import contextlib
import math
from collections.abc import Callable, Iterable

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mhe.filters import square_root
from mhe.formulation.domain import ROUNDING
from mhe.formulation.problem import EstimationProblem
from mhe.losses import Loss
from mhe.running.kalman_filter import Filter
from pyomo_nmpc import Bound, PathConstraint, SolveError, System
from pyomo_nmpc.toolkit.basics import BUILDING, ByName, Floats, Key, Values, checks, interruptible, shown_as
from pyomo_nmpc.toolkit.simulation import Ensemble

_SHRINKINGS = 8
_ACCURACY = 1e-7  # of the sigma points' algebraics, as a share of their spread
_SIGNS = np.array([1.0, -1.0])[:, None, None]


class UKF(Filter):
    """An unscented Kalman filter for a DAE, in square-root form.

    Each column s of the covariance's root gives two sigma points, mean +- spread s, which go through
    the DAE. From their first differences d and second differences c,

        mean = f(mean) + sum c,    P = sum d d' + spread^2 sum c c' + (2 - spread^2 / n) (sum c) (sum c)'.

    This is the scaled unscented transform with beta = 2, written as a sum of squares: no weight is negative,
    so P cannot become indefinite. Where a sigma point is beyond a bound or the equations' domain, its
    opposite alone gives d.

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
        spread: The distance of the sigma points from the mean, in standard deviations.
        screening: Whether to leave out values that no plausible state explains, and to start anew after an upset.
        time_limit: The seconds that preparation and feedback may take together. The integration stops there,
            and the last estimate is corrected instead.
    """

    __slots__ = ("_ensemble", "_indirect", "_spread")
    _TAG = "UKF"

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
        spread: float = 1.0,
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
        self._spread = checks.positive(spread, "spread")
        problem.arguments["spread"] = spread
        self._ensemble = Ensemble(problem.sampled.dae, problem.sample_time, 2 * problem.unknowns.size)
        self._indirect = ca.depends_on(problem.shown.expression, problem.dae.symbols_of(problem.dae.layout.dependent))
        super().__init__(problem, max_delay, time_limit)

    def _propagate(self, point: Floats, root: Floats, share: float) -> tuple[Floats, Floats]:
        problem = self._problem
        unknowns = self._problem.unknowns
        end = point

        def changes(starts: Floats) -> Floats:
            nonlocal end
            inside = ~(problem.gauges(starts)[1] > ROUNDING).any(axis=1, keepdims=True)
            end, ends = self._carried(point.copy(), np.where(inside, starts, point), share)
            return np.where(inside, (ends - end)[:, unknowns], np.nan)

        shift, root = self._transform(changes, point, square_root.triangular(root))
        return problem.restrictions.project(end, end[unknowns] + shift, root, problem.sample_time), root

    def _carried(self, centre: Floats, points: Floats, share: float) -> tuple[Floats, Floats]:
        """Both after this share of a sample; NaN for a point that has no solution."""
        dae = self._problem.dae
        sampled = self._problem.sampled
        deadline = self._stopwatch.deadline
        lost = np.zeros((len(points), 1), dtype=bool)
        for leg in sampled.legs:
            points[:, leg.arrive] = points[:, leg.sources]
            for part in sampled.stretches(centre, leg, share):
                points[:, dae.layout.clock] = centre[dae.layout.clock]
                end = self._ensemble.around(centre.copy(), deadline=deadline, share=part)
                points = self._ensemble(points, deadline=deadline)
                centre[:] = end
                lost |= np.isnan(points).any(axis=1, keepdims=True)
                points = np.where(lost, centre, points)
            if leg.recorded is not None:
                points[:, dae.layout.clock] = centre[dae.layout.clock]
                centre[leg.record] = leg.recorded(centre)
                for point, failed in zip(points, lost, strict=True):
                    try:
                        point[leg.record] = leg.recorded(self._problem.tuned.consistent(point))
                    except SolveError:
                        failed[0] = True
        return centre[sampled.source], np.where(lost, np.nan, points)[:, sampled.source]

    def _expect(self, point: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        problem = self._problem
        centre = self._problem.shown(point)

        def changes(points: Floats) -> Floats:
            solved = problem.tuned.around(point, points, _ACCURACY) if self._indirect else points
            for i in np.flatnonzero(np.isnan(solved).any(axis=1)):
                with contextlib.suppress(SolveError):
                    solved[i] = problem.tuned.consistent(points[i])
            shown, depths, _ = problem.gauges(solved)
            lost = np.hstack([depths > ROUNDING, np.isnan(solved)]).any(axis=1, keepdims=True)
            return np.where(lost, np.nan, shown - centre)

        shift, response = self._transform(changes, point, root := square_root.triangular(root))
        return centre + shift, np.hstack([root, np.zeros((len(root), len(root) + 1))]), response

    def _transform(self, changes: Callable[[Floats], Floats], point: Floats, root: Floats) -> tuple[Floats, Floats]:
        """The change of a function's mean, and a root of its covariance, which starts with the d.

        `changes` takes points to the function's differences from its value at `point`, or NaN. The root is square.
        """
        unknowns = self._problem.unknowns
        limits = self._problem.restrictions
        directions = root.T
        waiting = np.ones(len(root), dtype=bool)
        for shrinkings in range(_SHRINKINGS):
            distance = self._spread / 4**shrinkings
            sigma = np.tile(point, (2, waiting.sum(), 1))
            sigma[..., unknowns] += distance * _SIGNS * directions[waiting]
            outside = ((sigma < limits.lower) | (sigma > limits.upper))[..., unknowns].any(axis=2)
            outside &= shrinkings < _SHRINKINGS - 1  # in a corner both may be, however near they are
            sigma[outside] = point
            found = changes(sigma.reshape(-1, point.size)).reshape(*outside.shape, -1)
            usable = np.isfinite(found).all(axis=2) & ~outside
            found[~usable] = 0.0
            counts = usable.sum(axis=0)[:, None]
            if not shrinkings:
                first = np.zeros_like(found[0])
                second = (counts == 2) * found.sum(axis=0) / (2 * distance**2)
            first[waiting] = (found[0] - found[1]) / (distance * np.maximum(counts, 1))
            waiting[waiting] = ~usable.any(axis=0)
            if not waiting.any():
                shift = second.sum(axis=0)
                weight = math.sqrt(max(2 - self._spread**2 / len(root), 0))
                return shift, np.vstack([first, self._spread * second, weight * shift]).T
        raise SolveError("The model has no solution at the sigma points, however near to the estimate they are.")
