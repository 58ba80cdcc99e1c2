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

from mhe.fitting.solving import first_guess, refinement
from mhe.fitting.solving.shooting import COARSE, Path, Reduced, Shooting, Weighing
from mhe.fitting.solving.trust_region import Box, Descent
from mhe.fitting.solving.weighing import LEAST_NOISE, first_noise, first_weights, last_noise, precision, whole_cost
from mhe.formulation.domain import OVERSHOOT
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats
from pyomo_nmpc.toolkit.equations import Depths
from pyomo_nmpc.toolkit.optimization import Tape

_FINE_ERROR = 1e-8  # the loosest tolerance of an element, as a share of the states' sizes
_FINEST_ERROR = 1e-11  # and the tightest
_RUNG = 5.0  # the least factor by which the noise shrinks, while that works
_LEAPS = (3e3, 100.0, 20.0)  # and larger ones that are tried


class Solution(NamedTuple):
    reduced: Reduced
    cost: float  # twice the loss of the readings, with the priors' and the jumps' squares
    trouble: str

    @property
    def rank(self) -> tuple[float, bool]:
        """Of two that are about as good, that with no trouble is better."""
        return self.cost + (1 + 1e-3 * self.cost) * bool(self.trouble), bool(self.trouble)


class SearchOptions(NamedTuple):
    looseness: float  # of the first jumps, beside the readings' noise; with 0 it is single shooting
    unseen: float  # of the jumps of a state that no sensor shows, beside the others'
    keeps_signs: bool


class LocalSearch:
    def __init__(self, shooting: Shooting, box: Box, values: Floats) -> None:
        self._shooting = shooting
        self._problem = shooting.problem
        self._values = values
        self._box = box
        self._descent = Descent(shooting, box, values)

    def run(self, options: SearchOptions) -> Solution:
        """The integrator is slow on long data, so it serves only where the iteration fails without it."""
        shooting = self._shooting
        values = self._values
        descent = self._descent
        first = descent if options.looseness else Descent(shooting, Box(values, values), values)
        descent.keeps_signs = options.keeps_signs
        try:
            reduced = self._tightened(
                self._loosely(first_guess.along_the_data(shooting, values), options, first), first
            )
        except SolveError:
            descent.simulate = functools.partial(first_guess.simulated, shooting, nudged=options.looseness > 0)
            path = descent.simulate(values)
            if options.looseness:
                reduced = self._tightened(self._loosely(path, options, descent), descent)
            else:
                weighing = Weighing(last_noise(shooting, path.plan), first_weights(self._problem))
                reduced = shooting.converge_trajectories(path, weighing, 1e-6, 30)
            descent.simulate = functools.partial(first_guess.simulated, shooting, nudged=False)
        descent.keeps_signs = False
        return self._polished(reduced if self._problem.task.loss is None else descent.minimize(reduced, coarse=True)[0])

    def from_path(self, path: Path, weighing: Weighing) -> Solution:
        """Take up the end of an earlier search."""
        return self._polished(self._shooting.converge_trajectories(path, weighing, 1e-9, 30))

    def from_nearby(self, near: Reduced) -> Solution:
        """From the solution for a box that has moved a little. The other unknowns follow as its linear model says."""
        forced = np.clip(near.values, *self._box) - near.values
        shifted = dataclasses.replace(near, root=np.column_stack([near.root[:, :-1], near.root @ np.append(forced, 1)]))
        free = Box(*(np.where(forced == 0, bound, near.values) for bound in self._box))
        step = forced + Descent(self._shooting, free, near.values).proposal(shifted, 1.0)[0]
        if (reduced := self._descent.after(near, step, coarse=False)) is None:
            raise SolveError("The model has no solution there.")
        return self._polished(reduced)

    def _loosely(self, path: Path, options: SearchOptions, descent: Descent) -> Reduced:
        shooting = self._shooting
        noise = (options.looseness or 1.0) * first_noise(shooting, path, options.unseen)
        reduced = refinement.coarsely(
            shooting, shooting.converge_trajectories(path, Weighing(noise, first_weights(self._problem)), COARSE, 40)
        )
        for _ in range(3):
            found = descent.minimize(reduced, coarse=True)[0]
            if (reduced := refinement.coarsely(shooting, found)) is found:
                break
        return reduced

    def _tightened(self, reduced: Reduced, descent: Descent) -> Reduced:
        """Each time the noise shrinks as far as the linear model can be trusted, and less after a failure."""
        shooting = self._shooting
        least = _RUNG
        while (excess := (reduced.weighing.noise / last_noise(shooting, reduced.path.plan)).max()) > 1:
            left = 3 * excess
            leaps = [left, *(leap for leap in _LEAPS if leap < excess)] if least == _RUNG else []
            factor, tighter, step = self._trusted(reduced, descent, [*leaps, min(least, left)])
            coarse = bool(factor < left)
            if trial := descent.after(tighter, step, coarse) or descent.after(tighter, 0 * step, coarse):
                least = min(least**2, _RUNG)
                reduced = descent.minimize(refinement.coarsely(shooting, trial), coarse=True)[0] if coarse else trial
            elif (least := 0.99 * _RUNG if factor > _RUNG else np.sqrt(least)) < 1.2:
                raise SolveError("The trajectories that follow the data do not lead to a solution of the model.")
        return reduced

    def _trusted(self, reduced: Reduced, descent: Descent, factors: list[float]) -> tuple[float, Reduced, Floats]:
        """The first factor that moves the unknowns and the states little, or else the last; with its model and step."""
        shooting = self._shooting
        states = self._shooting.element.states
        weighing = reduced.weighing
        reach = shooting.reach(reduced.path.plan)[:states]
        for factor in factors:
            tighter = shooting.reduce(reduced.linearized, weighing._replace(noise=weighing.noise / factor))
            step = descent.proposal(tighter, 1.0, np.sqrt(reduced.variance))[0]
            if (
                descent.length(step) < 0.3
                and (np.abs(shooting.response(tighter, step).entering[:, :states]) < 0.05 * reach).all()
            ):
                break
        return factor, tighter, step

    def _polished(self, reduced: Reduced) -> Solution:
        """From trajectories with no jumps, to the minimum on elements that are short enough."""
        shooting = self._shooting
        problem = self._problem
        trouble = ""
        noise = precision(self._problem)
        tolerance = float(np.clip(1e-3 * noise / np.sqrt(len(reduced.path.plan)), _FINEST_ERROR, _FINE_ERROR))
        for left in reversed(range(refinement.MOST_ROUNDS + 1)):
            reduced, converged = self._descent.minimize(reduced, coarse=False)
            if (errors := refinement.errors(shooting, reduced, tolerance)).max() <= 3 * tolerance:
                break
            if not left or (finer := self._refined(reduced, errors, tolerance)) is None:
                if errors.max() > 0.01 * min(noise, 0.01):
                    place = reduced.path.mesh.place(problem, int(np.argmax(errors)))
                    trouble = f"the model changes too fast to be followed accurately {place}"
                break
            reduced = finer
        if problem.unknowns.delayed:  # their slopes come from the rates, which lag one iteration behind
            with contextlib.suppress(SolveError):
                reduced = shooting.converge_trajectories(shooting.path_after(reduced), reduced.weighing, 1e-6, 5)
        trouble = trouble or _no_solution(shooting, reduced) or ("" if converged else "the search has not converged")
        return Solution(reduced, whole_cost(shooting, reduced), trouble)

    def _refined(self, reduced: Reduced, errors: Floats, tolerance: float) -> Reduced | None:
        """On an unstable plant the new elements need other values, so until those are found the states may jump."""
        shooting = self._shooting
        weighing = reduced.weighing
        if reduced.leverage > 1:
            weighing = weighing._replace(noise=weighing.noise * max(10 * min(errors.max(), 1e-3) / LEAST_NOISE, 1.0))
        with contextlib.suppress(SolveError):
            if (path := refinement.refined(shooting, reduced, errors, tolerance)) is not None:
                return self._tightened(shooting.converge_trajectories(path, weighing, 1e-7, 30), self._descent)
        return None


def _no_solution(shooting: Shooting, reduced: Reduced) -> str:
    """Why the trajectories are none of the model's, if so."""
    _, mesh, plan = reduced.path
    dae = shooting.problem.dae
    element = shooting.element
    if shooting.response(reduced).jumps > 1e-3 + 0.01 * reduced.cost:
        return "the model is unstable, and runs away from the data unless it jumps; estimate its initial states"
    if (depths := Depths(dae)).count:
        points = np.hstack([plan[:, element.last] * element.scale, mesh.given])
        unknowns = plan[:, element.states : element.entering] * element.unknown_scale
        points[:, element.constants] = unknowns[:, : element.constants.size]
        points[:, dae.layout.clock] += mesh.lengths[:, None]
        if (found := Tape(dae.symbols, depths.expression, 0).rows(points)).max() > OVERSHOOT:
            k, root = np.unravel_index(found.argmax(), found.shape)
            place = mesh.place(shooting.problem, int(k))
            return f"'{depths.equation(int(root))}' takes the root of a negative number {place}"
    return ""
