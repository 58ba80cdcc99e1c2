"""From one guess to a minimum.

At first the trajectories may jump as much as the readings scatter. They then stay near the data, so the cost has few of
the false minima that a simulation's has when it drifts out of phase or runs away. The jumps are made dearer in steps,
until there are none to speak of.
"""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from mhe import losses
from mhe.fitting.solving import first_guess, refinement
from mhe.fitting.solving.shooting import COARSE, Path, Reduced, Shooting, Weighing
from mhe.fitting.solving.trust_region import Box, Descent
from mhe.formulation.domain import OVERSHOOT
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats, now_at
from pyomo_nmpc.toolkit.equations import Depths
from pyomo_nmpc.toolkit.optimization import Tape

_COARSE_ERROR, _FINE_ERROR, _FINEST_ERROR = 1e-4, 1e-8, 1e-11  # of an element, as shares of the states' sizes
_ROUGH = 0.03
_MOST_REFINEMENTS = 8
_RUNG = 5.0  # the least factor by which the noise shrinks, while that works
_ITERATIONS, _COARSE_ITERATIONS = 200, 40


class Solution(NamedTuple):
    reduced: Reduced
    cost: float  # twice the loss of the readings, with the priors' and the jumps' squares
    trouble: str

    @property
    def rank(self) -> tuple[float, bool]:
        """Of two that are about as good, that with no trouble is better."""
        return self.cost + (1 + 1e-3 * self.cost) * bool(self.trouble), bool(self.trouble)


class Way(NamedTuple):
    looseness: float  # of the first jumps, beside the readings' noise; with 0 it is single shooting
    unseen: float  # of the jumps of a state that no sensor shows, beside the others'
    keeps_signs: bool


class Search:
    def __init__(self, shooting: Shooting, box: Box, values: Floats) -> None:
        self._shooting, self._problem, self._values = shooting, shooting.problem, values
        self._searching, self._count = Descent(shooting, box, values, self._report), 0
        self._box, self._loss = box, self._problem.task.loss

    def _report(self, reduced: Reduced) -> None:
        self._count += 1
        now_at(f"fitting, iteration {self._count}, misfit {np.sqrt(reduced.variance):.4g}")

    def run(self, way: Way) -> Solution:
        """The integrator is slow on long data, so it serves only where the iteration fails without it."""
        shooting, values, descent = self._shooting, self._values, self._searching
        first = descent if way.looseness else Descent(shooting, Box(values, values), values, self._report)
        descent.keeps_signs = way.keeps_signs
        try:
            reduced = self._loosely(first_guess.along_the_data(shooting, values), way, first)
            reduced = self._tightened(reduced, first)
        except SolveError:
            descent.simulate = functools.partial(first_guess.simulated, shooting, nudged=way.looseness > 0)
            path = descent.simulate(values)
            if way.looseness:
                reduced = self._tightened(self._loosely(path, way, descent), descent)
            else:
                noise = self._last_noise(path.plan)
                reduced = shooting.settle(path, Weighing(noise, self._first_weights()), 1e-6, 30)
        descent.keeps_signs = False
        descent.simulate = descent.simulate and functools.partial(first_guess.simulated, shooting, nudged=False)
        return self._polished(reduced)

    def from_path(self, path: Path, weighing: Weighing) -> Solution:
        """Take up the end of an earlier search."""
        return self._polished(self._shooting.settle(path, weighing, 1e-9, 30))

    def from_nearby(self, near: Reduced) -> Solution:
        """From the solution for a box that has moved a little. The other unknowns follow as its linear model says."""
        forced = np.clip(near.values, *self._box) - near.values
        shifted = dataclasses.replace(near, root=np.column_stack([near.root[:, :-1], near.root @ np.append(forced, 1)]))
        free = Box(*(np.where(forced == 0, bound, near.values) for bound in self._box))
        step = forced + Descent(self._shooting, free, near.values, self._report).proposal(shifted, 1.0)[0]
        if (reduced := self._searching.after(near, step, coarse=False)) is None:
            raise SolveError("The model has no solution there.")
        return self._polished(reduced, coarsely=False)

    def _first_noise(self, path: Path, way: Way) -> Floats:
        """A state may jump as far as a sensor that shows it cannot tell; another by a like share of its size."""
        problem, shooting, states = self._problem, self._shooting, self._shooting.element.states
        sizes = shooting.sizes(path.plan)[problem.dae.layout.states]
        alike = self._precision() * np.maximum(sizes, np.where(np.ptp(path.plan[:, :states], axis=0) > 0, 1e-2, 1.0))
        if set(problem.channels) <= set(problem.dae.states):
            slopes = np.equal.outer(problem.channels, problem.dae.states) * shooting.element.scale[states : 2 * states]
            most = np.full(states, np.inf)
        else:
            found = shooting.linearize(*shooting.with_values(*path)).slopes[:, states:, :states]
            slopes, most = np.median(np.abs(found), axis=0), 10 * alike
        seen = (problem.noise[:, None] / slopes).min(axis=0)
        return np.where(seen < np.inf, np.minimum(seen, most), way.unseen * alike)

    def _last_noise(self, plan: Floats) -> Floats:
        """So little that it changes no result."""
        sizes, rows = self._shooting.sizes(plan)[self._problem.dae.layout.states], max(map(len, self._problem.numbers))
        return sizes * min(1e-10, 1e-3 * self._precision() / rows)

    def _first_weights(self) -> Floats:
        return np.ones(self._problem.readings.size) if self._loss is None else 1 - first_guess.spikes(self._problem)

    def _precision(self) -> float:
        """The sensors' typical noise, as a share of what they show."""
        problem = self._problem
        read = np.unique(problem.channel_of)
        shown = np.array([np.quantile(np.abs(problem.readings[problem.channel_of == j]), 0.9) for j in read])
        return float(np.median(problem.noise[read] / np.where(shown > 0, shown, problem.noise[read])))

    def _loosely(self, path: Path, way: Way, descent: Descent) -> Reduced:
        weighing = Weighing((way.looseness or 1.0) * self._first_noise(path, way), self._first_weights())
        reduced = self._shooting.settle(path, weighing, COARSE, 40)
        for _ in range(3):
            reduced = descent.minimize(
                self._resolved(reduced), self._reweighed, coarse=True, iterations=_COARSE_ITERATIONS
            )[0]
            if (finer := self._resolved(reduced)) is reduced:
                break
            reduced = finer
        return reduced

    def _resolved(self, reduced: Reduced) -> Reduced:
        """On elements that are short enough for a coarse search."""
        shooting = self._shooting
        for _ in range(_MOST_REFINEMENTS):
            if refinement.roughness(shooting, reduced.linearized.path.plan).max() < _ROUGH:
                break
            errors = refinement.errors(shooting, reduced, _COARSE_ERROR)
            if errors.max() < 30 * _COARSE_ERROR or not (
                path := refinement.refined(shooting, reduced, errors, _COARSE_ERROR)
            ):
                break
            try:
                reduced = shooting.settle(path, reduced.weighing, COARSE, 30)
            except SolveError:
                break
        return reduced

    def _tightened(self, reduced: Reduced, descent: Descent) -> Reduced:
        """Each time the noise shrinks as far as the linear model can be trusted."""
        shooting, least = self._shooting, _RUNG
        while (left := 3 * (reduced.weighing.noise / self._last_noise(reduced.linearized.path.plan)).max()) > 3:
            plan, states = reduced.linearized.path.plan, shooting.element.states
            for factor in [
                left,
                *(own for own in (3e3, 100.0, 20.0) if own < left / 3 and least == _RUNG),
                min(least, left),
            ]:
                tighter = shooting.reduce(
                    reduced.linearized, reduced.weighing._replace(noise=reduced.weighing.noise / factor)
                )
                step = descent.proposal(tighter, 1.0, np.sqrt(reduced.variance))[0]
                moved = np.abs(shooting.outcome(tighter, step).entering[:, :states]) / shooting.reach(plan)[:states]
                if least == _RUNG and descent.length(step) < 0.3 and moved.max(initial=0.0) < 0.05:
                    break
            if (trial := descent.after(tighter, step, coarse=factor < left)) is None:
                trial = descent.after(tighter, 0 * step, coarse=factor < left)
            if trial is None and (least := np.sqrt(least) if least < _RUNG or factor <= _RUNG else 0.99 * _RUNG) < 1.2:
                raise SolveError("The trajectories that follow the data do not lead to a solution of the model.")
            if trial is not None and factor < left:
                least = min(least**2, _RUNG)
                reduced = descent.minimize(
                    self._resolved(trial), self._reweighed, coarse=True, iterations=_COARSE_ITERATIONS
                )[0]
            elif trial is not None:
                reduced = trial
        return reduced

    def _reweighed(self, reduced: Reduced, finally_: bool = False) -> Reduced:
        """Until the end, outliers are judged by the residuals' own size, and none is rejected."""
        if self._loss is None:
            return reduced
        sizes = np.abs(self._shooting.residuals(reduced))
        if not finally_:
            for j in np.unique(self._problem.channel_of):
                own = self._problem.channel_of == j
                sizes[own] /= max(1.0, 1.5 * float(np.median(sizes[own])))
        weights = losses.weights_of(self._loss, sizes, np.full(sizes.size, not finally_))
        reduced = self._shooting.reduce(reduced.linearized, reduced.weighing._replace(weights=weights))
        discount = (weights * (1 - weights)) @ self._shooting.residuals(reduced) ** 2
        return dataclasses.replace(reduced, discount=min(float(discount), (1 - 1e-12) * reduced.cost))

    def _polished(self, reduced: Reduced, coarsely: bool = True) -> Solution:
        """From trajectories with no jumps, to the minimum on elements that are short enough."""
        shooting, descent, trouble = self._shooting, self._searching, ""
        tolerance = float(np.clip(1e-3 * self._precision() / np.sqrt(len(reduced.gains)), _FINEST_ERROR, _FINE_ERROR))
        if self._loss is not None and coarsely:
            reduced = descent.minimize(reduced, self._reweighed, coarse=True, iterations=_COARSE_ITERATIONS)[0]
        for round_ in range(_MOST_REFINEMENTS + 1):
            reduced, converged = descent.minimize(
                reduced, lambda own: self._reweighed(own, True), coarse=False, iterations=_ITERATIONS
            )
            errors = refinement.errors(shooting, reduced, tolerance)
            if errors.max() <= 3 * tolerance:
                break
            path, finer = refinement.refined(shooting, reduced, errors, tolerance), None
            if path is not None and round_ < _MOST_REFINEMENTS:
                with contextlib.suppress(SolveError):
                    finer = self._carried_over(path, reduced, float(errors.max()))
            if finer is None:
                if errors.max() > max(0.01 * min(self._precision(), 0.01), 3 * tolerance):
                    place = reduced.linearized.path.mesh.place(self._problem, int(np.argmax(errors)))
                    trouble = f"the model changes too fast to be followed accurately {place}"
                break
            reduced = finer
        if self._problem.unknowns.delayed:  # their slopes come from the rates, which lag one iteration behind
            with contextlib.suppress(SolveError):
                reduced = shooting.settle(shooting.path_after(reduced), reduced.weighing, 1e-6, 5)
        trouble = trouble or self._no_solution(reduced) or ("" if converged else "the search has not converged")
        return Solution(reduced, self._cost(reduced), trouble)

    def _carried_over(self, path: Path, reduced: Reduced, error: float) -> Reduced:
        """On an unstable plant the new elements need other values, so until those are found the states may jump."""
        shooting, weighing = self._shooting, reduced.weighing
        if reduced.leverage < 1:
            return shooting.settle(path, weighing, 1e-7, 30)
        looser = weighing._replace(noise=weighing.noise * max(1e11 * min(error, 1e-3), 1.0))
        return self._tightened(shooting.settle(path, looser, 1e-7, 30), self._searching)

    def _no_solution(self, reduced: Reduced) -> str:
        """Why the trajectories are none of the model's, if so."""
        shooting, (_, mesh, plan) = self._shooting, reduced.linearized.path
        if shooting.outcome(reduced).jumps > 1e-3 + 0.01 * reduced.cost:
            return "the model is unstable, and runs away from the data unless it jumps; estimate its initial states"
        dae, element = self._problem.dae, shooting.element
        if (depths := Depths(dae)).count:
            points = np.hstack([plan[:, element.last] * element.scale, mesh.given])
            points[:, element.constants] = (plan[:, element.states : element.entering] * element.unknown_scale)[
                :, : element.constants.size
            ]
            points[:, dae.layout.clock] += mesh.lengths[:, None]
            if (found := Tape(dae.symbols, depths.expression, 0).rows(points)).max() > OVERSHOOT:
                k, root = np.unravel_index(found.argmax(), found.shape)
                place = mesh.place(self._problem, int(k))
                return f"'{depths.equation(int(root))}' takes the root of a negative number {place}"
        return ""

    def _cost(self, reduced: Reduced) -> float:
        if self._loss is None:
            return reduced.cost
        residuals = self._shooting.residuals(reduced)
        own = 2 * losses.values_of(self._loss, np.abs(residuals)) - reduced.weighing.weights * residuals**2
        return reduced.cost + float(own.sum())
