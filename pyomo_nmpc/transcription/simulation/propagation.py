"""The flow of a DAE over one sample: with its derivative, or from many starts at once.

Both come from collocation along the integrator's trajectory, which is fast but has no control of its error. So it is
checked, and where it does not resolve the motion, the integrator does the work itself.
"""

import contextlib
import math

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.domain_edges import continued
from pyomo_nmpc.model.structure.unstable_modes import DENSE, state_matrix
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, padded
from pyomo_nmpc.solvers.linearized.neighbourhood import Neighbourhood
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Stage
from pyomo_nmpc.solvers.symbolic.matrices import take
from pyomo_nmpc.transcription.collocation import Collocation, differentiation_matrix, radau_points
from pyomo_nmpc.transcription.interval import transcribe
from pyomo_nmpc.transcription.simulation.bdf import check_deadline
from pyomo_nmpc.transcription.simulation.integrator import Integrator

_MANY_STATES = 32  # from which fewer elements and points save noticeable time
_RESOLVED = 1e-5  # the error of collocation, as a share of the motion, up to which it stands in for the integrator
_SPREAD_RESOLVED = 1e-4  # likewise for an ensemble, as a share of its spread
_NOISE = 300  # tolerances that the integrator's own error may reach
_MOST_SPLITS = 4
_DIFFERENCE = 3e-5  # the step of a finite difference, as a share of a variable's size
_DIFFERENCE_TOLERANCE = 1e-12  # of the integrations for it


def _resolves(modes: NDArray[np.inexact], count: int, points: int, accuracy: float = _RESOLVED) -> bool:
    """Whether so many elements follow exp(a t) up to t = 1, for each a."""
    modes = modes[modes.real < 100]
    slopes = differentiation_matrix(np.append(0.0, radau_points(points)))[1:]
    matrices = slopes[:, 1:] - modes[:, None, None] / count * np.eye(points)
    found = (np.linalg.inv(matrices)[:, -1] @ -slopes[:, 0]) ** count
    exact = np.exp(modes)
    return bool((np.abs(found - exact) <= accuracy * np.maximum(1, np.abs(exact))).all())


class _Elements:
    """Equal elements of Radau collocation over a share of a sample, and the integrator's points at their nodes."""

    def __init__(self, dae: Dae, equations: Dae, length: float, tolerance: float) -> None:
        # A motion at rest shows nothing of how well its neighbours are resolved; the modes at the nominal point do.
        matrix = state_matrix(equations, dae.nominal) if len(dae.states) <= DENSE else None
        modes = np.zeros(0) if matrix is None else np.linalg.eigvals(matrix) * length
        cheap = [n for n in range(4, LANES + 1) if modes.size >= _MANY_STATES and _resolves(modes, n, 3, _RESOLVED / 3)]
        self.count, self._points = count, points = (cheap[0], 3) if cheap else (LANES, 4)
        self.converged = _RESOLVED if cheap else _RESOLVED / 10  # the error of an ensemble's iteration, over its spread
        self.splits = next((n for n in range(_MOST_SPLITS + 1) if _resolves(modes / count**n, count, points)), math.inf)
        self._dae = dae
        layout = dae.layout
        step = length / count
        times = step * (np.arange(count)[:, None] + radau_points(points)).ravel()
        self.integrate = Integrator(dae, times, tolerance)
        self.embedded = np.append(indices(layout.states), np.arange(layout.inputs.start, len(dae.names)))
        size = self.embedded.size
        held = slice(layout.rates.stop, self.embedded.size)
        entering = ca.SX.sym("s", size)
        share = ca.SX.sym("share")
        nothing = ca.SX(0, 1)
        start = entering * dae.scale[self.embedded]
        method = Collocation(points=points)
        interval = transcribe(method, equations, take(start, layout.rates), take(start, held), step, share)
        self.stage = Stage(
            variables=ca.vertcat(entering, interval.variables),
            parameters=share,
            controls=slice(size, size),
            exit=np.append(size + interval.end, indices(held)),
            memory=indices([]),
            equations=interval.equations,
            residuals=nothing,
            constraints=nothing,
        )
        self.linearization = StageLinearization(self.stage, count)

    def plan(self, start: Floats, deadline: float, share: float = 1.0) -> tuple[Floats, Floats]:
        """The points at the elements' ends, and the variables [element, variable] along the way."""
        dae = self._dae
        points = self.integrate(start, deadline=deadline, stretch=share)
        scaled = np.vstack([start, points]) / dae.scale
        internal = scaled[1:, dae.layout.internal].reshape(self.count, -1)
        each = self._points
        return points[each - 1 :: each], np.hstack([scaled[:-1:each, self.embedded], internal])


class Flow:
    """The end state comes from the error-controlled integrator.

    Its derivative solves the variational DAE along that trajectory, by Radau collocation of order 7 on
    eight elements, or for a large model on as few of order 5 as its modes allow. These are factored together and
    need no iteration; IDAS's own sensitivities take one linear solve per direction and step.

    One more direction gives the Newton step of collocation from the trajectory, which is its error. If that is too
    large, each element is split into as many. Where this would cost more than differences of integrations, or does not
    help, as at a jump of the rates, the derivative is those central differences.
    """

    def __init__(self, dae: Dae, length: float, wrt: Indices, tolerance: float = 1e-9) -> None:
        self._dae = dae
        self._wrt = wrt
        self._tolerance = tolerance
        self._elements = elements = _Elements(dae, continued(dae), length, tolerance)
        self._precisely = Integrator(dae, np.array([length]), _DIFFERENCE_TOLERANCE)
        self._directions = np.zeros((elements.embedded.size + 1, padded(wrt.size + 1)))
        self._directions[np.searchsorted(elements.embedded, wrt), np.arange(wrt.size)] = 1 / dae.scale[wrt]

    def __call__(self, start: Floats, *, deadline: float = math.inf, share: float = 1.0) -> tuple[Floats, Floats]:
        """The point after this share of the length, and the slopes of its states in the entries `wrt` of `start`."""
        dae = self._dae
        layout = self._dae.layout
        directions = self._directions
        ends, plan = self._elements.plan(start, deadline, share)
        count = self._elements.count
        waiting = [(start, 0)]  # the starts of parts of the sample, and their splits
        parts = 0
        end = ends[-1]
        while waiting:
            first, splits = waiting.pop()
            if splits:
                ends, plan = self._elements.plan(first, deadline, share / count**splits)
            part = share / count**splits
            if splits >= self._elements.splits and (carried := self._carry(plan, part, directions)) is not None:
                directions = carried
                continue
            parts += count
            if splits == _MOST_SPLITS or parts > 4 * self._wrt.size:
                return end, self._differences(start, deadline, share)
            waiting += [(point, splits + 1) for point in reversed([first, *ends[:-1]])]
        return end, dae.scale[layout.states, None] * directions[layout.rates, : self._wrt.size]

    def _carry(self, plan: Floats, share: float, directions: Floats) -> Floats | None:
        """The directions at the end of `plan`; None if its elements are too long."""
        linearization = self._elements.linearization
        count = len(plan)
        if linearization.update(plan, np.full((count, 1), share)) is not None:
            return None
        differential = self._dae.layout.rates
        directions = directions.copy()
        directions[:, self._wrt.size] = 0.0
        directions[-1, self._wrt.size] = 1.0
        no_gain, no_feed = (np.zeros((count, 0, size)) for size in directions.shape)
        linearization.forward(indices([]), no_gain, directions, no_feed, np.full(count, directions.shape[1]))
        states = np.vstack([plan[:1, differential], plan[:, self._elements.stage.exit[differential]]])
        sizes = np.maximum(1, np.abs(states).max(axis=0))
        allowed = _RESOLVED * (np.ptp(states, axis=0) / sizes).max() + _NOISE * self._tolerance
        return directions if (np.abs(directions[differential, self._wrt.size]) <= allowed * sizes).all() else None

    def _differences(self, start: Floats, deadline: float, share: float) -> Floats:
        """Central, or to one side where the other has no solution."""
        dae = self._dae
        states = self._dae.layout.states
        derivative = np.empty((len(dae.states), self._wrt.size))
        for column, entry in zip(derivative.T, self._wrt, strict=True):
            step = _DIFFERENCE * max(dae.scale[entry], abs(start[entry]))
            found = []
            for side in (1, -1, 0):
                moved = start.copy()
                moved[entry] += side * step
                with contextlib.suppress(SolveError):
                    found.append((side * step, self._precisely(moved, deadline=deadline, stretch=share)[-1, states]))
                check_deadline(deadline)
                if len(found) == 2:
                    break
            else:
                raise SolveError(f"The model has no solution if '{dae.names[entry]}' is slightly larger or smaller.")
            column[:] = (found[0][1] - found[1][1]) / (found[0][0] - found[1][0])
        return derivative


class Ensemble:
    """The flow from up to `size` starts near a centre.

    The centre is integrated with error control. The others' differences from it come from collocation along it, side
    by side in the vector lanes and with the centre's factors. A start for which that does not converge is integrated
    on its own. So are all, if it does not reproduce the integrator for the centre and for a mixture of the starts.
    """

    def __init__(self, dae: Dae, length: float, size: int, tolerance: float = 1e-10) -> None:
        self._dae = dae
        self._tolerance = tolerance
        self._elements = _Elements(dae, dae, length, tolerance)
        self._neighbourhood = Neighbourhood(self._elements.linearization)
        self._mixture = np.random.default_rng(0).standard_normal(size)

    def around(self, centre: Floats, *, deadline: float = math.inf, share: float = 1.0) -> Floats:
        """Take up a centre, and return its point after this share of the length."""
        ends, self._plan = self._elements.plan(centre, deadline, share)
        self._centre = centre
        self._end = ends[-1]
        self._share = share
        return self._end

    def __call__(self, starts: Floats, *, deadline: float = math.inf) -> Floats:
        """The end points [start, entry], with the centre's rates and algebraics; NaN where there is none."""
        check_deadline(deadline)
        states = self._dae.layout.states
        ends = self._end + (starts - self._centre)
        if not self._elements.splits and (changes := self._checked(starts, deadline)) is not None:
            ends[:, states] = self._end[states] + changes
        else:
            ends[:] = np.nan
        for i in np.flatnonzero(np.isnan(ends[:, states]).any(axis=1)):
            ends[i] = self._alone(starts[i], deadline)
        return ends

    def _alone(self, start: Floats, deadline: float) -> Floats:
        try:
            return self._elements.integrate(start, deadline=deadline, stretch=self._share)[-1]
        except SolveError:
            check_deadline(deadline)
            return np.full(start.size, np.nan)

    def _checked(self, starts: Floats, deadline: float) -> Floats | None:
        """The states' differences from the centre's, at the end."""
        states = self._dae.layout.states
        apart = starts - self._centre
        mixture = self._mixture[: len(starts)] @ apart
        mixture /= max((np.abs(mixture) / np.maximum(np.abs(apart).max(axis=0), 1e-300)).max(), 1e-300)
        trial = np.clip(self._centre + mixture, starts.min(axis=0), starts.max(axis=0))
        if (changes := self._collocate(np.vstack([starts, trial]))) is None:
            return None
        sizes = np.maximum(self._dae.scale, np.abs(self._end))[states]
        spread = np.fmax.reduce(np.abs(np.vstack([changes, apart[:, states]])) / sizes, axis=None)
        error = np.abs(self._alone(trial, deadline)[states] - self._end[states] - changes[-1]) / sizes
        return changes[:-1] if (error <= _SPREAD_RESOLVED * spread + _NOISE * self._tolerance).all() else None

    def _collocate(self, starts: Floats) -> Floats | None:
        dae = self._dae
        linearization = self._elements.linearization
        embedded = self._elements.embedded
        ends = linearization.stage.exit[dae.layout.rates]
        if linearization.update(self._plan, np.full((len(self._plan), 1), self._share)) is not None:
            return None
        error = linearization.newton_step(np.zeros(embedded.size))[-1, ends]
        if not (np.abs(error) <= _RESOLVED * np.maximum(1, np.abs(self._plan[-1, ends]))).all():
            return None
        apart = (starts[:, embedded] - self._centre[embedded]) / dae.scale[embedded]
        changes = self._neighbourhood(apart, self._elements.converged * np.abs(apart).max() + 1e-14)
        return changes[:, ends] * dae.scale[dae.layout.states]
