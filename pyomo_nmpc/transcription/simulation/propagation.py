"""The flow of a DAE over one sample: with its derivative, or from many starts at once."""

import contextlib
import math

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.kernels.simd import LANES, padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Stage
from pyomo_nmpc.solvers.symbolic.matrices import take
from pyomo_nmpc.transcription.collocation import Collocation, radau_points
from pyomo_nmpc.transcription.interval import transcribe
from pyomo_nmpc.transcription.simulation.bdf import BdfIntegrator, check_deadline

_POINTS = 4
_ENSEMBLE_ELEMENTS = 4
_NEWTON_STEPS = 8
_CONVERGED = 1e-6  # a scaled Newton step that leaves an error of about its square
_RESOLVED = 1e-5  # the scaled error of collocation, above which it does not stand in for the integrator


class _Elements:
    """Equal elements of Radau collocation over a sample, and the integrator's points at their nodes."""

    def __init__(self, dae: Dae, length: float, count: int, tolerance: float) -> None:
        layout, step = dae.layout, length / count
        self._dae, self._count = dae, count
        times = step * (np.arange(count)[:, None] + radau_points(_POINTS)).ravel()
        self.integrate = BdfIntegrator(dae, times, tolerance)
        self.embedded = np.append(indices(layout.states), np.arange(layout.inputs.start, len(dae.names)))
        size, held = self.embedded.size, slice(layout.rates.stop, self.embedded.size)
        entering, nothing = ca.SX.sym("s", size), ca.SX(0, 1)
        start = entering * dae.scale[self.embedded]
        interval = transcribe(Collocation(points=_POINTS), dae, take(start, layout.rates), take(start, held), step)
        self.stage = Stage(
            variables=ca.vertcat(entering, interval.variables),
            parameters=nothing,
            controls=slice(size, size),
            exit=np.append(size + interval.end, indices(held)),
            memory=indices([]),
            equations=interval.equations,
            residuals=nothing,
            constraints=nothing,
        )

    def plan(self, start: Floats, deadline: float) -> tuple[Floats, Floats]:
        """The end point, and the variables [element, variable] along the way."""
        dae, points = self._dae, self.integrate(start, deadline=deadline)
        scaled = np.vstack([start, points]) / dae.scale
        internal = scaled[1:, dae.layout.internal].reshape(self._count, -1)
        return points[-1], np.hstack([scaled[:-1:_POINTS, self.embedded], internal])


def _sweep(linearization: StageLinearization, record: Indices, state: Floats, chain: bool) -> Floats:
    (rows, columns), length = state.shape, linearization.length
    no_gain, no_feed = np.zeros((length, 0, rows)), np.zeros((length, 0, columns))
    return linearization.forward(record, no_gain, state, no_feed, np.full(length, columns), chain)


class Flow:
    """The end state comes from the error-controlled integrator.

    Its derivative solves the variational DAE along that trajectory, by Radau collocation of order 7 on
    eight elements. These are factored together and need no iteration, so all directions cost less than
    the integration; IDAS's own sensitivities take one linear solve per direction and step.
    """

    def __init__(self, dae: Dae, length: float, wrt: Indices, tolerance: float = 1e-9) -> None:
        self._dae, self._wrt = dae, wrt
        self._elements = elements = _Elements(dae, length, LANES, tolerance)
        self._linearization = StageLinearization(elements.stage, LANES)
        self._directions = np.zeros((elements.embedded.size + 1, padded(wrt.size)))
        self._directions[np.searchsorted(elements.embedded, wrt), np.arange(wrt.size)] = 1 / dae.scale[wrt]

    def __call__(self, start: Floats, *, deadline: float = math.inf) -> tuple[Floats, Floats]:
        """The end point, and the derivative of its states with respect to the entries `wrt` of `start`."""
        dae, layout = self._dae, self._dae.layout
        end, plan = self._elements.plan(start, deadline)
        if (failure := self._linearization.update(plan, np.zeros((LANES, 0)))) is not None:
            raise SolveError(f"The model's Jacobian is {failure.reason} along the trajectory.")
        state = self._directions.copy()
        _sweep(self._linearization, indices([]), state, True)
        return end, dae.scale[layout.states, None] * state[layout.rates, : self._wrt.size]


class Ensemble:
    """The flow from up to `size` starts near a centre.

    The centre is integrated with error control. The others' differences from it come from collocation of order 7
    on four elements, with all starts factored together. If that fails, or does not reproduce the centre, each is
    integrated on its own.
    """

    def __init__(self, dae: Dae, length: float, size: int, tolerance: float = 1e-10) -> None:
        self._dae = dae
        self._elements = _Elements(dae, length, _ENSEMBLE_ELEMENTS, tolerance)
        self._linearization = StageLinearization(self._elements.stage, size + 1)

    def around(self, centre: Floats, *, deadline: float = math.inf) -> Floats:
        """Take up a centre, and return its end point."""
        self._centre, (self._end, self._plan) = centre, self._elements.plan(centre, deadline)
        return self._end

    def __call__(self, starts: Floats, *, deadline: float = math.inf) -> Floats:
        """The end points [start, entry], with the centre's rates and algebraics; NaN where there is none."""
        states, ends = self._dae.layout.states, self._end + (starts - self._centre)
        if (changes := self._collocate(starts)) is not None:
            ends[:, states] = self._end[states] + changes
            return ends
        ends[:] = np.nan
        for start, end in zip(starts, ends, strict=True):
            with contextlib.suppress(SolveError):
                end[:] = self._elements.integrate(start, deadline=deadline)[-1]
            check_deadline(deadline)
        return ends

    def _collocate(self, starts: Floats) -> Floats | None:
        dae, linearization, embedded = self._dae, self._linearization, self._elements.embedded
        layout, ends = dae.layout, linearization.stage.exit[dae.layout.rates]
        apart = np.zeros((linearization.length, self._centre.size))  # the last is always the centre
        apart[: len(starts)] = (starts - self._centre) / dae.scale
        nodes, constant = np.arange(linearization.stage.size), np.zeros((embedded.size + 1, padded(1)))
        constant[-1, 0] = 1.0
        for guess in self._plan:
            plan = guess + np.hstack([apart[:, embedded], np.tile(apart[:, layout.internal], _POINTS)])
            for _ in range(_NEWTON_STEPS):
                if linearization.update(plan, np.zeros((len(plan), 0))) is not None:
                    return None
                step = _sweep(linearization, nodes, constant.copy(), False)[..., 0]
                plan += step
                if np.abs(step).max() <= _CONVERGED:
                    break
            else:
                return None
            apart[:, layout.internal] = (plan - guess)[:, -indices(layout.internal).size :]
        if (np.abs(apart[-1, layout.states]) > _RESOLVED * np.maximum(1, np.abs(self._plan[-1, ends]))).any():
            return None
        return (apart[: len(starts)] - apart[-1])[:, layout.states] * dae.scale[layout.states]
