"""Gauss-Newton steps of the unknowns, within their bounds and a trust region (Moré 1978).

Steps are measured in each unknown's own size. One is taken as it is, or as a step of the logarithms: that follows a
constant over decades and keeps the valley of a product straight, while only the other can change a sign.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from mhe.fitting.solving.shooting import COARSE, Path, Reduced, Shooting
from mhe.fitting.solving.weighing import reweighed
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats, now_at

_RANK = 1e-12  # of the largest singular value


class _Options(NamedTuple):
    """Of the trust-region method."""

    first_radius: float = 2.0  # in scaled unknowns
    max_radius: float = 5.0  # likewise
    min_step: float = 1e-10  # a step so short that the search ends
    iterations: int = 200  # of a whole search
    coarse_iterations: int = 40  # of a coarse one
    trial_iterations: int = 12  # for the trajectories of one trial step


_OPTIONS = _Options()


class Box(NamedTuple):
    lower: Floats
    upper: Floats


class Descent:
    """It keeps the sizes and the radius from one call to the next."""

    def __init__(self, shooting: Shooting, box: Box, values: Floats) -> None:
        self._shooting = shooting
        self._box = box
        self._count = 0
        unknowns = shooting.problem.unknowns
        self._additive = unknowns.is_additive
        self._sizes = np.where(
            self._additive | (values == 0), np.maximum(unknowns.scale, np.abs(values)), np.abs(values)
        )
        self._radius = _OPTIONS.first_radius
        self._geometric = True
        self.keeps_signs = False  # in a coarse search
        self.simulate: Callable[[Floats], Path] | None = None  # for values to which the linear model does not lead

    def _resize(self, reduced: Reduced) -> None:
        """A size follows its value down only as far as that still makes a difference."""
        with np.errstate(divide="ignore", invalid="ignore"):
            felt = 0.1 * np.sqrt(reduced.cost - reduced.discount) / np.linalg.norm(reduced.root[:, :-1], axis=0)
        least = np.where(self._additive, self._sizes, np.fmin(self._sizes, felt))
        self._sizes = np.maximum(np.abs(reduced.values), np.maximum(least, 1e-3 * self._sizes))

    def proposal(self, reduced: Reduced, radius: float, damping: float = 0.0) -> tuple[Floats, float]:
        """The step, and the decrease of the cost that the linear model promises."""
        matrix = reduced.root[:, :-1] * self._sizes
        residuals = reduced.root[:, -1]
        lower, upper = (np.array(self._box) - reduced.values) / self._sizes
        gradient = residuals @ matrix
        step = np.zeros(lower.size)
        free = (lower < upper) & ~((lower >= 0) & (gradient > 0)) & ~((upper <= 0) & (gradient < 0))
        if matrix[:, free].any():
            step[free] = _damped_step(matrix[:, free], residuals, Box(lower[free], upper[free]), radius, damping)
        change = matrix @ step
        return step * self._sizes, -float(change @ (2 * residuals + change))

    def length(self, step: Floats) -> float:
        return float(np.linalg.norm(step / self._sizes))

    def _moved(self, values: Floats, step: Floats, geometric: bool) -> Floats:
        scaling = geometric & ~self._additive & (values != 0)
        scaling &= (np.abs(values) >= 0.99 * self._sizes) | (self.keeps_signs & (values * step < 0))
        factors = np.exp(
            np.maximum(np.divide(step, values, out=np.zeros(step.size), where=scaling), -_OPTIONS.max_radius)
        )
        moved = np.clip(np.where(scaling, values * factors, values + step), *self._box)
        for bound in self._box:  # one that is reached is reached exactly, unless a logarithm keeps away from zero
            moved = np.where(
                (np.abs(values + step - bound) <= 1e-12 * self._sizes) & ~(scaling & (bound == 0)), bound, moved
            )
        return moved

    def after(self, reduced: Reduced, step: Floats, coarse: bool, geometric: bool = True) -> Reduced | None:
        """The trajectories for that step; None if there are none nearby."""
        stiffness = np.abs(reduced.root[:, :-1] * self._sizes).max(initial=1.0)
        felt = 0.03 * np.sqrt(np.sqrt(reduced.variance) / stiffness)
        length = self.length(step)
        tolerance = COARSE if coarse else min(0.1 * length or 1e-7, max(felt, 1e-9), 1e-3)
        shooting = self._shooting
        values = self._moved(reduced.values, step, geometric)
        with contextlib.suppress(SolveError):
            path = shooting.path_after(reduced, values, step)
            return shooting.converge_trajectories(
                path, reduced.weighing, tolerance, _OPTIONS.trial_iterations * (1 if length else 3)
            )
        if self.simulate is not None:
            with contextlib.suppress(SolveError):
                return shooting.converge_trajectories(
                    self.simulate(values), reduced.weighing, tolerance, _OPTIONS.trial_iterations
                )
        return None

    def _tried(self, reduced: Reduced, step: Floats, promised: float, coarse: bool) -> tuple[Reduced | None, float]:
        """The better of the two ways to take a step, and the share of the promise that it keeps."""
        flips = ((reduced.values + step) * reduced.values < 0) & ~self._additive
        first = self._geometric and not flips.any()
        ways = (first, not first) if self.length(step * ~self._additive) > 0.05 else (first,)
        best = None
        kept = -np.inf
        for geometric in (True,) if coarse and self.keeps_signs and flips.any() else ways:
            trial = self.after(reduced, step, coarse, geometric)
            if trial is not None and trial.cost > reduced.cost - promised / 4:  # back to the floor of a curved valley
                correction, more = self.proposal(trial, self.length(step) / 3)
                if trial.cost - more < reduced.cost - promised / 2:
                    other = self.after(trial, correction, coarse, geometric)
                    trial = other if other is not None and other.cost < trial.cost else trial
            if coarse and trial is not None and self._exploits_jumps(reduced, trial):
                trial = None
            if trial is not None and (share := (reduced.cost - trial.cost) / promised) > kept:
                best = trial
                kept = share
                self._geometric = geometric
            if kept > 0.25:
                break
        return best, kept

    def _exploits_jumps(self, old: Reduced, new: Reduced) -> bool:
        """Whether the cost has fallen only because small jumps now steer the readings, and the likelihood with it."""
        left = max(new.cost - old.discount, 1e-6 * (old.cost - old.discount)) / (old.cost - old.discount)
        return bool(new.leverage - old.leverage > 1 + old.weighing.weights.size * abs(np.log(left)))

    def minimize(self, reduced: Reduced, *, coarse: bool) -> tuple[Reduced, bool]:
        """The end, and whether it is a minimum. A `coarse` search leaves alone what the noise hides."""
        count = self._shooting.problem.readings.size
        self._radius = max(self._radius, 0.5)
        for _ in range(_OPTIONS.coarse_iterations if coarse else _OPTIONS.iterations):
            reduced = reweighed(self._shooting, reduced, coarse=coarse)
            self._count += 1
            self._resize(reduced)
            now_at(f"fitting, iteration {self._count}, misfit {np.sqrt(reduced.variance):.4g}")
            variance = reduced.variance
            damping = np.sqrt(variance) if coarse else 0.0
            step, promised = self.proposal(reduced, _OPTIONS.max_radius, damping)
            if self.length(step) < _OPTIONS.min_step or promised <= variance * (1 + 1e-3 * count if coarse else 1e-9):
                return reduced, True
            while True:
                step, part = self.proposal(reduced, self._radius, damping)
                length = self.length(step)
                if length < (1e-3 if coarse else _OPTIONS.min_step) or part <= 1e-14 * reduced.cost:
                    return reduced, promised < variance  # at a kink, or at the limit of rounding
                trial, kept = self._tried(reduced, step, part, coarse)
                if trial is not None and promised < 1e-5 * variance and trial.cost < reduced.cost + 1e-5 * variance:
                    if kept < 0.1:
                        return trial, True  # the costs' rounding hides the rest
                    break
                if kept < 0.25:
                    self._radius = length / (2 if kept > 0 else 4)
                elif kept > 0.7:
                    self._radius = min(max(self._radius, 2 * length), _OPTIONS.max_radius)
                if kept > 1e-3:
                    break
            assert trial is not None
            reduced = trial
        return reduced, self.proposal(reduced, _OPTIONS.max_radius)[1] < 1e-2 * reduced.variance


def _damped_step(matrix: Floats, residuals: Floats, box: Box, radius: float, damping: float) -> Floats:
    """The least |matrix d + residuals|^2 + damping^2 |d|^2 in the box, with more damping if |d| exceeds the radius."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    along = np.where(values > _RANK * values[0], residuals @ left, 0.0)
    values = np.maximum(values, _RANK * values[0])
    shift = damping**2
    for _ in range(50):
        parts = along * values / (values**2 + shift)
        if (length := np.linalg.norm(parts)) <= 1.05 * radius:
            break
        shift += (length / radius - 1) * length**2 / (parts**2 / (values**2 + shift)).sum()
    step = -parts @ right
    if ((step < box.lower) | (step > box.upper)).any():
        roots = np.sqrt(values**2 + shift + (1e-8 * values[0]) ** 2)
        step = lsq_linear(roots[:, None] * right / roots[0], -roots * parts / roots[0], box, "bvls", tol=1e-14).x
    return np.clip(step, *box)
