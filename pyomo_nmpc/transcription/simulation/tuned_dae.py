"""A DAE's equations at one time, on the tuned path."""

import functools
import weakref

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.linear import total_derivative
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.linearized.neighbourhood import Neighbourhood
from pyomo_nmpc.solvers.linearized.stage_newton import NewtonOptions, solve_stages
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Failure, Stage
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import take

_NEWTON = NewtonOptions(
    tolerance=1e-10,
    max_iterations=8,
    safety=100.0,
    max_rate=0.25,  # a slower iteration may be on its way to another root
    backtracks=False,  # what is not ordinary is left to the `Dae`
)
_STAGES: weakref.WeakKeyDictionary[Dae, Stage] = weakref.WeakKeyDictionary()


@interruptible
def _stage_of(dae: Dae, order: Indices) -> Stage:
    scaled = ca.SX.sym("v", order.size)
    nothing = ca.SX(0, 1)
    known = order.size - dae.residual.numel()
    equations = dae.function([dae.residual])(take(scaled, np.argsort(order)) * dae.scale)
    return Stage(scaled, nothing, slice(known, known), np.arange(known), indices([]), equations, nothing, nothing)


class TunedDae:
    """It does what is ordinary, many times faster than the `Dae`, and leaves the rest to that.

    Its stage has the states and what is given as the entering state, and solves for the rates and algebraics.
    """

    def __init__(self, dae: Dae) -> None:
        layout = dae.layout
        self.dae = dae
        order = self._order = np.concatenate([indices(layout.states), indices(layout.given), layout.dependent])
        if dae not in _STAGES:
            _STAGES[dae] = _stage_of(dae, order)
        self.stage = _STAGES[dae]
        self.place = np.argsort(order)  # of each entry of a point among its variables
        self._linearization = StageLinearization(self.stage, 1)
        self._scale = dae.scale[order]
        self._at_zero = np.flatnonzero((dae.lower[order] == 0) & (np.arange(order.size) >= self.stage.state_size))
        self._known = order[: self.stage.state_size]
        self._solved = self._factored = b""  # the last consistent point, and that at which the linearization is

    def solved(self, point: Floats) -> Floats | None:
        """The consistent point, if full Newton steps lead straight to it."""
        if point.tobytes() == self._solved:
            return point.copy()
        guess = point[self._order] / self._scale
        self._factored = b""
        result = solve_stages(self._step_at, guess[None], _NEWTON)
        if result.failure is not None:
            return None
        was = guess[self._at_zero]
        now = result.point[0, self._at_zero]
        if np.count_nonzero((was > 0) & (now < -1e-6 * was)):
            return None  # there may be a positive root too
        root = result.point[0].take(self.place) * self.dae.scale
        root[self._known] = point[self._known]
        self._solved = root.tobytes()
        self._factored = self._solved if result.length <= _NEWTON.tolerance else b""
        return root

    def _step_at(self, plan: Floats) -> Floats | Failure:
        return self._linearization.update(plan, _NO_PARAMETERS) or self._linearization.newton_step(None)

    def consistent(self, point: Floats) -> Floats:
        return self.dae.consistent(point) if (root := self.solved(point)) is None else root

    def _factor(self, point: Floats) -> bool:
        if point.tobytes() != self._factored:
            self._factored = b""
            if self._linearization.update((point[self._order] / self._scale)[None], _NO_PARAMETERS) is not None:
                return False
            self._factored = point.tobytes()
        return True

    def derivative(self, point: Floats, partial: sparse.csc_array, wrt: Indices) -> Floats:
        """As `total_derivative`."""
        used = np.flatnonzero(np.diff(partial.indptr))
        known = self.stage.state_size
        if not self._factor(point):
            return total_derivative(self.dae, point, partial, wrt)
        slopes = np.zeros((partial.shape[0], used.size))
        slopes[partial.indices, np.repeat(np.arange(used.size), np.diff(partial.indptr)[used])] = partial.data
        start = np.zeros((known + 1, padded(wrt.size)))
        width = indices([padded(wrt.size)])
        start[self.place[wrt], np.arange(wrt.size)] = 1 / self.dae.scale[wrt]
        gain = np.zeros((1, 0, known + 1))
        feed = np.zeros((1, 0, start.shape[1]))
        moved = self._linearization.forward(self.place[used], gain, start, feed, width, chain=False)[0]
        return (slopes * self.dae.scale[used]) @ moved[:, : wrt.size]

    @functools.cached_property
    def _neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self._linearization)

    def around(self, centre: Floats, points: Floats, accuracy: float) -> Floats:
        """These points made consistent, with the factors at a consistent centre; NaN where that does not converge.

        The error may be the share `accuracy` of their largest distance from the centre.
        """
        if not self._factor(centre):
            return points * np.nan
        known = self._known
        apart = (points[:, known] - centre[known]) / self.dae.scale[known]
        changes = self._neighbourhood(apart, accuracy * np.abs(apart).max() + 1e-13)
        return centre + changes[:, self.place] * self.dae.scale


_NO_PARAMETERS = np.zeros((1, 0))
