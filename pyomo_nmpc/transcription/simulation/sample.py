"""The integration of one sample, on its way.

Most samples take one call of IDAS. Where that fails or needs many steps, the rest of the sample is done in pieces.
Each piece has a time and tolerances of its own, so a transient may be any number of decades shorter than the sample.
Between the pieces it shows whether the integration is long or hopeless.
"""

import math
from time import perf_counter
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.interpolate import BPoly

from pyomo_nmpc.arrays import Flags, Floats
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.solvers.newton import finite, newton, solver_of
from pyomo_nmpc.transcription.simulation.diagnosis import Obstacle, about_the_start, leaves_domain
from pyomo_nmpc.transcription.simulation.error_sizes import error_sizes, sizes_above_cancellation
from pyomo_nmpc.transcription.simulation.euler_steps import EulerStep
from pyomo_nmpc.transcription.simulation.idas import Idas, Piece, Reached

_FIRST_STEPS = 2000  # for a whole sample
_MARKS = 16  # a piece's equal parts
_MARK_STEPS = 300  # the steps for each
_REVIEW = 10_000  # steps, after which the progress is judged
_EULER_COST = 50  # of one Euler step, in steps of IDAS
_RUNAWAY = 1e100  # times a state's scale
_EDGE_TOLERANCE = 1e-10  # the loosest at which a continued root is resolved
_VANISHING = 2.0**-30
_ON_EDGE = 1e-14  # of a root's argument, as a share of its size
_ERRORS = 20  # tolerances that the error of one state may reach


class _PieceLimits(NamedTuple):
    """When the pieces into which a hard sample is cut get nowhere."""

    shortest: float = 1e-36  # as a share of the sample
    resolution: float = 1e-16  # and as a share of the time before it, if nothing moves
    least_motion: float = 1e-7  # of a state over a piece, as a share of its size
    near_wall: float = 1e-6  # a failed piece this short, as a share of the time before it, is at a wall
    rounding: float = 1e-14  # if its motion is also below this
    refusals: int = 3  # pieces in a row that get nowhere, after which Euler steps are tried
    shortest_euler_step: float = 1e-11  # as a share of the sample


_PIECES = _PieceLimits()


def check_deadline(deadline: float) -> None:
    if perf_counter() > deadline:
        raise SolveError("The integration ran out of time.")


def rest_on_bounds(dae: Dae, point: Floats, lower: Floats, errors: Floats) -> None:
    """A state that the integrator's `errors` have put just beyond a bound rests on it."""
    states = dae.layout.states
    inside = np.minimum(np.maximum(point[states], lower[states]), dae.upper[states])
    np.copyto(point[states], inside, where=np.abs(inside - point[states]) <= _ERRORS * errors[states])


def whole_points(layout: Layout, variables: Floats, held: Floats, length: float, shares: Floats) -> Floats:
    """From their rates, states and algebraics, and the Bernstein coefficients of what is `held`."""
    points = np.empty((len(variables), layout.clock.stop))
    points[:, : layout.given.start] = variables
    points[:, layout.given] = held[0]
    points[:, layout.clock] += length * shares[:, None]
    if len(held) > 1 and len(variables):
        points[:, layout.inputs] = BPoly(held[:, None, : layout.inputs.stop - layout.inputs.start], [0, 1])(shares)
    return points


class Solvers:
    """IDAS for the exact equations and for those continued past their roots' edges, each built when first needed."""

    def __init__(self, dae: Dae, shares: Floats, tolerance: float) -> None:
        self.dae = dae
        self.shares = shares
        self.tolerance = tolerance
        self.depths = Depths(dae)
        self._built: dict[tuple[bool, bool], Idas] = {}
        self._euler: dict[Dae, EulerStep] = {}

    def __call__(self, piece: Piece, *, whole: bool, at_edge: bool) -> Reached:
        if (whole, at_edge) not in self._built:
            shares = self.shares if whole else np.arange(1, _MARKS + 1) / _MARKS
            steps = max(_FIRST_STEPS // shares.size, _MARK_STEPS)
            dae, depths = (continued(self.dae), self.depths) if at_edge else (self.dae, None)
            self._built[whole, at_edge] = Idas(dae, depths, shares, self.tolerance_of(at_edge), steps)
        return self._built[whole, at_edge](piece)

    def euler(self, equations: Dae) -> EulerStep:
        if equations not in self._euler:
            self._euler[equations] = EulerStep(equations)
        return self._euler[equations]

    def tolerance_of(self, at_edge: bool) -> float:
        return min(self.tolerance, _EDGE_TOLERANCE) if at_edge else self.tolerance

    def __reduce__(self) -> tuple[type, tuple[Dae, Floats, float]]:
        return Solvers, (self.dae, self.shares, self.tolerance)


class Sample:
    """One integration, on its way. Times are shares of the sample."""

    def __init__(self, solvers: Solvers, start: Floats, held: Floats, length: float, vanishing: Flags | None) -> None:
        """The states `vanishing` may not cross zero, and are followed to a relative accuracy near it."""
        self._vanishing = vanishing
        self._solvers = solvers
        self._dae = solvers.dae
        self._start = start
        self._held = held
        self._length = length
        self._point = start
        self._now = 0.0
        # The continuation also rounds off a smoothed abs or max, so it serves only where the exact equations fail.
        self._depth = float(solvers.depths(start).max(initial=-math.inf))
        self._at_edge = self._depth > -_ON_EDGE
        self._share = 1.0  # of the next piece
        self._covered = 0.0  # and of the last that has got anywhere
        self._steps = 0
        self._reviewed = (0, 0.0)
        self._refusals = 0
        self._least_sizes: Floats | float = 0.0

    def at_once(self) -> list[Floats]:
        """The points at those of the times that one call of IDAS reaches."""
        reached = self._run(1.0, whole=True)
        if reached.failure and self._dae.algebraics:
            self._least_sizes = sizes_above_cancellation(self._equations(), self._point, self._tolerance())
            reached = self._run(1.0, whole=True) if (self._least_sizes > self._sizes).any() else reached
        if reached.failure and self._solvers.depths.count and not self._at_edge:
            self._at_edge = True
            reached = self._run(1.0, whole=True)
        points = self._points(reached.points, self._solvers.shares)
        if points:
            self._point = points[-1]
            self._now = float(self._solvers.shares[len(points) - 1])
        self._check_domain(reached)
        return points

    def in_pieces(self, target: float, most_steps: float, deadline: float) -> Floats:
        left = target - self._now  # kept apart, as a piece may be shorter than the rounding of the time
        while left > 0:
            check_deadline(deadline)
            share = left if self._share > 0.99 * left else self._share
            self._point = self._settled(self._point)
            reached = self._run(share, whole=False)
            if marks := len(reached.points):
                self._covered = share * marks / _MARKS
                self._now = self._now + self._covered
                left = left - self._covered
                self._point = self._points(reached.points[-1:], np.array([self._now]))[0]
            self._check_domain(reached)
            if reached.failure:
                self._share = share / _MARKS
            elif share >= self._share:
                self._share = share * min(max(_MARKS * _MARK_STEPS / (2 * reached.steps + 1), 1.2), _MARKS)
            self._refusals = 0 if marks else self._refusals + 1
            if (
                reached.failure
                and self._dae.algebraics
                and (self._refusals == _PIECES.refusals or self._has_dwindled())
            ):
                left = self._step_across(left)
            self._review(reached.failure, most_steps)
        self._now = target
        return self._point

    def _step_across(self, left: float) -> float:
        """Take implicit Euler steps while they can grow, and return the share that is then left."""
        step = self._solvers.euler(self._equations())
        share = left
        moved = False
        while left > 0 and share > _PIECES.shortest_euler_step:
            share = min(share, left)
            given = self._points(self._point[None, : self._sizes.size], np.array([self._now + share]))[0]
            end = step(self._point, given[self._sizes.size :], share * self._length, self._tolerance())
            self._steps += _EULER_COST
            if end is not None and self._solvers.depths(end).max(initial=0.0) <= self._shallow:
                self._point = end
                self._now = self._now + share
                left = left - share
                self._share = _MARKS * share
                self._refusals = 0
                moved = True
                share = _MARKS * share
            elif moved:
                break
            else:
                share /= _MARKS
        return left

    def _has_dwindled(self) -> bool:
        """An ignition may be over within the rounding of the time, but the states do move meanwhile."""
        return self._share < max(
            _PIECES.shortest, 0.0 if self._motion() > _PIECES.least_motion else _PIECES.resolution * self._now
        )

    def _motion(self) -> float:
        """The most by which the next piece would move a state, as a share of its size."""
        layout = self._dae.layout
        point = self._point
        speed = (np.abs(point[layout.rates]) / np.maximum(self._dae.scale, np.abs(point))[layout.states]).max()
        return float(self._share * self._length * speed)

    def finish(self) -> Floats:
        """The consistent end point."""
        dae = self._dae
        point = self._point.copy()
        if self._at_edge:
            self._check_held()
        lower = np.where(self._at_edge & (self._start >= 0) & (dae.lower < 0), 0.0, dae.lower)
        rest_on_bounds(dae, point, lower, self._tolerance() * self._sizes)
        return dae.consistent(point)

    def _tolerance(self) -> float:
        return self._solvers.tolerance_of(self._at_edge)

    def _equations(self) -> Dae:
        return continued(self._dae) if self._at_edge else self._dae

    def _settled(self, point: Floats) -> Floats:
        dae = self._equations()
        root = newton(dae.equations, point, dae.layout.dependent, dae.scale)
        return point if root is None else root

    def _run(self, share: float, *, whole: bool) -> Reached:
        dae = self._equations()
        point = self._point
        states = self._dae.layout.states
        stalled = self._covered * self._length
        self._sizes = error_sizes(
            dae, point, share * self._length, self._tolerance(), shrink=not self._at_edge, stalled=stalled
        )
        self._sizes = np.maximum(self._sizes, self._least_sizes)
        floors = np.full(len(dae.states), -np.inf)
        if self._vanishing is not None:
            self._sizes[states][self._vanishing] *= _VANISHING
            floors[self._vanishing] = -1e3 * self._tolerance() * self._sizes[states][self._vanishing]
        # IDAS bounds the root mean square of the errors, so one of them may be larger by the root of their number.
        outgrown = (np.maximum(self._sizes[states], np.abs(point[states])) / dae.scale[states]).max()
        self._shallow = max(_ERRORS * _EDGE_TOLERANCE * math.sqrt(len(dae.states)) * outgrown, 2 * self._depth)
        piece = Piece(point, self._held, self._length, self._now, share, self._sizes, self._shallow, floors)
        reached = self._solvers(piece, whole=whole, at_edge=self._at_edge)
        self._steps += reached.steps
        return reached

    def _points(self, variables: Floats, shares: Floats) -> list[Floats]:
        return list(whole_points(self._dae.layout, variables, self._held, self._length, shares[: len(variables)]))

    def _check_domain(self, reached: Reached) -> None:
        if reached.root is not None:
            self._fail(leaves_domain(self._dae, self._solvers.depths.equation(reached.root), self._point))

    def _check_held(self) -> None:
        """The steep continuation holds a state at a tiny depth, though the equations themselves drive it out."""
        dae = self._equations()
        layout = self._dae.layout
        depths = self._solvers.depths
        if depths(self._point).max() <= _ON_EDGE:
            return
        point = self._settled(self._point)
        jacobian = finite(dae.equations.jacobian(point))
        solve = solver_of(jacobian, layout.dependent, dae.scale[layout.dependent])
        if solve is None or (unheld := newton(self._dae.floored, point, layout.dependent, dae.scale)) is None:
            return
        sinking = []
        for rates in (point[layout.rates], unheld[layout.rates]):
            step = np.zeros(point.size)
            share = 1e-6 / max(np.abs(rates / dae.scale[layout.states]).max(), 1e-100)
            step[layout.states] = share * rates
            step[layout.dependent] = -solve(jacobian @ step)
            sinking.append((depths(point + step) - depths(point)) * self._length / share)
        driven = (depths(point) > _ON_EDGE) & (sinking[1] > 1e4 * _EDGE_TOLERANCE) & (sinking[1] > 2 * abs(sinking[0]))
        if driven.any():
            self._fail(leaves_domain(self._dae, depths.equation(int(np.argmax(driven))), point))

    def _review(self, failure: str, most_steps: float) -> None:
        """Give up if the pieces have dwindled to nothing, or if at their pace the end is too far."""
        states = self._dae.layout.states
        steps, then = self._reviewed
        if (np.abs(self._point[states]) > _RUNAWAY * self._dae.scale[states]).any():
            self._fail(self._obstacle().growth())
        if failure and self._has_dwindled():
            self._fail(self._obstacle().cause() or f"No step is short enough ({failure}).")
        # At a wall, pieces that move the states by less than their rounding would succeed for ever.
        stuck = failure and self._share < _PIECES.near_wall * self._now and self._motion() < _PIECES.rounding
        if stuck and (cause := self._obstacle().domain()):
            self._fail(cause)
        if self._steps - steps < _REVIEW:
            return
        self._reviewed = self._steps, self._now
        needed = (self._steps - steps) * (1 - self._now) / max(self._now - then, _PIECES.shortest)
        if needed < most_steps or self._now > 4 * then:  # a stiff start gains decades at first, and little time
            return
        if self._now - then < 1e-4 and (cause := self._obstacle().chattering()):
            self._fail(cause)
        if self._steps > most_steps / 50:  # a burst may pass
            self._fail(
                self._obstacle().cause()
                or f"The solution changes so fast that the rest would take about {needed:.0e} steps. Look for a fast "
                "oscillation that is not damped, or take shorter samples."
            )

    def _obstacle(self) -> Obstacle:
        return Obstacle(self._equations(), self._start, self._settled(self._point), self._now * self._length)

    def _fail(self, cause: str) -> NoReturn:
        when = f" after a time of {self._now * self._length:.4g}" if 0 < self._now < 1 else ""
        with np.errstate(all="ignore"):
            start = about_the_start(self._equations(), self._start, self._length)
        raise SolveError(f"The integration failed{when}. {cause} {start}")
