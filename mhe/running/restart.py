"""A new start for an estimator that has lost the plant: a state that explains the readings, and a wide covariance."""

import contextlib
from time import perf_counter

import numpy as np

from mhe.filters import square_root
from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Flags, Floats
from pyomo_nmpc.toolkit.equations import newton
from pyomo_nmpc.toolkit.plant_data import Ranges

_ITERATIONS = 30  # of one search
_HALVINGS = 12  # of one step
_AT_LEAST = 3  # iterations, or an estimator that is always out of time could never follow an upset
_EXPLAINED = 10.0  # standard deviations of a sensor
_RANK = 1e-6
_MOST_STD = 100.0  # sizes
MOST_SHARE = 0.1  # of its size: the most uncertainty that a variable gets without a sign that it is involved


class RestartSearch:
    """Gauss-Newton steps of the least scaled length, within the widened bounds and the equations' domain."""

    def __init__(self, problem: EstimationProblem) -> None:
        self._problem = problem
        self._ranges = Ranges(problem.dae, problem.names)

    def explaining(self, start: Floats, readings: Floats, deadline: float) -> Floats | None:
        """A consistent point near `start` at which the sensors show these readings, if there is a plausible one."""
        problem = self._problem
        unknowns = self._problem.unknowns
        used = ~np.isnan(readings)
        if (found := self._tried(start, start[unknowns], readings)) is None:
            return None
        point, misfit = found
        limits = self._ranges.limits(problem.prior[unknowns])
        for iteration in range(_ITERATIONS):
            if np.abs(misfit).max(initial=0) <= 1 or (iteration >= _AT_LEAST and perf_counter() > deadline):
                break
            sizes = self._ranges.sizes(point[unknowns])
            try:
                slopes = problem.sensors(point)[1][used] * sizes / problem.noise[used, None]
                lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
                step = sizes * np.linalg.lstsq(slopes / lengths[:, None], misfit / lengths, rcond=_RANK)[0]
            except SolveError, np.linalg.LinAlgError:
                break
            for share in 0.5 ** np.arange(_HALVINGS):
                found = self._tried(point, np.clip(point[unknowns] + share * step, *limits), readings)
                if found is not None and np.linalg.norm(found[1]) < (1 - share / 10) * np.linalg.norm(misfit):
                    point, misfit = found
                    break
            else:
                break
        return point if np.abs(misfit).max(initial=0) <= _EXPLAINED else None

    def _tried(self, near: Floats, values: Floats, readings: Floats) -> tuple[Floats, Floats] | None:
        """The consistent point with these unknowns, and its misfit in standard deviations."""
        problem = self._problem
        dae = self._problem.dae
        guess = near.copy()
        guess[problem.unknowns] = values
        if (point := newton(dae.equations, guess, dae.layout.dependent, dae.scale)) is not None:
            with contextlib.suppress(SolveError):
                point = problem.domain.enter(point, np.diag(self._ranges.sizes(values)))
                misfit = ((readings - problem.shown(point)) / problem.noise)[~np.isnan(readings)]
                return (point, misfit) if np.isfinite(misfit).all() else None
        return None

    def capped(self, root: Floats, point: Floats) -> Floats:
        """The root of an estimate that has run away is so large that a correction would lose all its digits."""
        most = _MOST_STD * self._ranges.sizes(point[self._problem.unknowns])
        return root * (most / np.maximum(np.linalg.norm(root, axis=1), most))[:, None]

    def widening(self, old: Floats, new: Floats, root: Floats, errors: Floats, upset: Flags) -> Floats:
        """A root of what is added to the covariance, when the readings have moved the mean from `old` to `new`.

        Only later readings can tell the cause, so it allows for three: the jump itself; whatever the old covariance
        blames for the `errors` of the `upset` sensors; and a change of any unknown by a like share of its size.
        """
        problem = self._problem
        ranges = self._ranges
        before = old[problem.unknowns]
        after = new[problem.unknowns]
        sizes = ranges.sizes(after)
        jump = np.clip(np.nan_to_num(after - before), -sizes, sizes)
        share = np.abs(jump / np.fmin(sizes, ranges.sizes(before))).max()
        columns = [np.diag(np.maximum(3 * np.abs(jump), min(share, MOST_SHARE) * sizes))]
        with contextlib.suppress(SolveError):
            for response, error in zip(problem.sensors(old)[1][upset] @ root, errors[upset], strict=True):
                blamed = root @ response * (error / (response @ response))
                if np.isfinite(blamed).all():
                    columns.append(blamed[:, None] * min(1, max(0.5, 5 * share) / np.abs(blamed / sizes).max()))
        return square_root.triangular(np.hstack(columns))
