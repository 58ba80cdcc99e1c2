"""Keeps an estimate where the model's roots have a value, as for the level of an empty tank."""

import dataclasses

import casadi as ca
import numpy as np

from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Floats, Indices
from pyomo_nmpc.toolkit.equations import Dae, Depths, Differentiable, column, continued, total_derivative

# Depths, as shares of the size of a root's argument.
ROUNDING = 1e-7
OVERSHOOT = 2e-4  # a discretized solution goes no further beyond the edge than this
INSIDE = 1e-14

STEPS = 10
LEAST_STD = 1e-6  # of a variable's scale, so that one which is taken as exact can move if nothing else can


class Domain:
    """The estimators work on the continued equations, which have solutions beyond the edge too."""

    def __init__(self, dae: Dae, channels: tuple[str, ...], unknowns: Indices) -> None:
        whole = column([dae.residual, *(dae.expression(name) for name in channels)])
        self._depths = Depths(dataclasses.replace(dae, residual=whole, equation_names=(*dae.equation_names, *channels)))
        self._dae = continued(dae)
        self._unknowns = unknowns
        self._slopes = Differentiable(dae.symbols, self._depths.expression) if self._depths.count else None

    @property
    def depths(self) -> ca.SX:
        """Positive beyond the edge."""
        return ca.SX(0, 1) if self._slopes is None else self._slopes.expression

    def contains(self, point: Floats, tolerance: float = 0.0) -> bool:
        return self._slopes is None or not (self._depths(point) > tolerance).any()

    def check(self, point: Floats, tolerance: float) -> None:
        if not self.contains(point, tolerance):
            deepest = self._depths.equation(int(np.argmax(self._depths(point))))
            raise SolveError(f"'{deepest}' takes the root of a negative number.")

    def enter(self, point: Floats, root: Floats) -> Floats:
        """`point` itself if it is inside; else the most likely consistent point on the edge, for this root."""
        if self._slopes is None or self.contains(point):
            return point
        dae = self._dae
        unknowns = self._unknowns
        root = np.hstack([root, np.diag(LEAST_STD * dae.scale[unknowns])])
        point = dae.consistent(point)
        beyond = np.zeros(self._depths.count, dtype=bool)
        for _ in range(STEPS):
            if not ((depths := self._depths(point)) > 0).any():
                break
            beyond |= depths > 0
            slopes = total_derivative(dae, point, self._slopes.jacobian(point), unknowns)[beyond]
            point[unknowns] -= root @ np.linalg.lstsq(slopes @ root, depths[beyond] + INSIDE, rcond=None)[0]
            point = dae.consistent(point)
        self.check(point, ROUNDING)
        return point
