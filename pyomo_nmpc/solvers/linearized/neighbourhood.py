"""Nonlinear stages from many entering states at once, side by side in the vector lanes."""

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.simd import aligned, padded
from pyomo_nmpc.solvers.kernels.evaluation import neighbours
from pyomo_nmpc.solvers.linearized.stages import StageLinearization, values_tape


class Neighbourhood:
    """Newton's method with the factors of a linearization, whose own residuals count as zero."""

    def __init__(self, linearization: StageLinearization) -> None:
        self._size = linearization.stage.size
        tape = linearization.stage.shared(values_tape).sized(1)
        self._record = neighbours.Nearby(
            factors=linearization.factors,
            tape=tape.instructions,
            results=tape.results,
            block=aligned(self._size, 32),
            waiting=np.zeros(4, bool),
            lengths=aligned(2, 32),
        )

    def __call__(self, entering: Floats, tolerance: float) -> Floats:
        """Changes [neighbour, variable] of the last stage, for those of the first state; NaN where there is none."""
        count, states = entering.shape
        changes = np.zeros((self._size, padded(count)))
        changes[:states, :count] = entering.T
        neighbours.solve(self._record.address, changes, tolerance)
        changes[:, ~np.isfinite(changes.sum(axis=0))] = np.nan
        return changes[:, :count].T
