"""A local controller, its cost-to-go, and the ellipsoid in which both can be trusted.

This is the quasi-infinite horizon of Chen and Allgöwer (1998) for a sampled plant. It works on one stage of the
problem itself, so the DAE, its discretization and its limits are the controller's own.
"""

import numpy as np
from scipy import linalg

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Failure, Region, Stage

_SAMPLES = 32  # points on the region's edge that are tested at once
_ASCENTS = 6  # steps uphill, through which all must pass
_SHRINK = 0.7  # of the radius, while a sample fails; and once more, as the samples may have missed the worst point
_TOLERANCE = 1e-7


class RegionDesigner:
    """The first `size` entries of the entering state are the states and the last inputs; the others are constants."""

    def __init__(self, stage: Stage, size: int, margin: float, regularization: float) -> None:
        self._stage = stage
        self._size = size
        self._margin = margin
        self._regularization = regularization
        self._linearization = StageLinearization(stage, _SAMPLES)
        self._shooter = Shooter(self._linearization)
        self._no_gain = np.zeros((_SAMPLES, stage.control_size, stage.state_size + 1))

    def design(self, steady: Floats, parameters: Floats, lower: Floats, upper: Floats) -> Region:
        """For the stage variables `steady` of a steady state, and one stage's parameters and limits."""
        stage = self._stage
        size = self._size
        self._steady = steady
        self._parameters = np.tile(parameters, (_SAMPLES, 1))
        self._lower = lower
        self._upper = upper
        resting = self._simulate(np.tile(steady, (_SAMPLES, 1)))
        if resting is None:
            raise SolveError("The model is singular at the target, so it has no terminal region there.")
        self._resting = resting[0]
        slopes = self._slopes()
        dynamics = slopes[stage.exit[:size]]
        residuals = slopes[self._linearization.residual_nodes]
        cost = residuals.T @ residuals
        # A semidefinite cost would leave the region unbounded, and R = 0 the gain undefined.
        cost += self._regularization * (np.diag(cost).max() or 1.0) * np.eye(len(cost))
        A = dynamics[:, :size]
        B = dynamics[:, size:]
        try:
            to_go = linalg.solve_discrete_are(A, B, cost[:size, :size], cost[size:, size:], s=cost[:size, size:])
            gain = -np.linalg.solve(cost[size:, size:] + B.T @ to_go @ B, B.T @ to_go @ A + cost[size:, :size])
            root = linalg.cholesky((1 + self._margin) * to_go)
        except np.linalg.LinAlgError, ValueError:
            raise SolveError(
                "The inputs cannot stabilize the plant at the target: it has an unstable or integrating mode that "
                "they do not reach, so no terminal region exists."
            ) from None
        # In coordinates in which the region is a ball.
        self._root = root
        self._ball = np.vstack([np.eye(size), gain]) @ linalg.solve_triangular(root, np.eye(size))
        self._linear = slopes @ self._ball
        reach = np.linalg.norm(self._linear[: stage.row_size], axis=1)
        values = self._resting[: stage.row_size]
        slack = np.maximum(np.minimum(values - lower, upper - values), 0.0) + _TOLERANCE
        # No state is trusted beyond its own scale.
        radius = min(
            (slack[reach > 0] / reach[reach > 0]).min(initial=np.inf), 1 / reach[: size - stage.control_size].max()
        )
        return Region(gain, root, self._verified(radius) ** 2)

    def _simulate(self, plan: Floats) -> Floats | None:
        """The nodes one stage on from each row's entering state and controls."""
        solved = self._shooter.solve_each(plan, self._parameters)
        if isinstance(solved, Failure) or self._linearization.update(solved, self._parameters) is not None:
            return None
        return self._linearization.values()[1]

    def _slopes(self) -> Floats:
        """The derivatives of the first sample's nodes with respect to the moving states and the controls."""
        stage = self._stage
        size = self._size
        count = self._size + self._stage.control_size
        start = np.zeros((stage.state_size + 1, padded(count)))
        feed = np.zeros((_SAMPLES, stage.control_size, padded(count)))
        start[:size, :size] = np.eye(size)
        feed[0, :, size:count] = np.eye(stage.control_size)
        widths = np.where(np.arange(_SAMPLES) == 0, padded(count), 0)
        nodes = np.arange(self._linearization.one)
        return self._linearization.forward(nodes, self._no_gain, start, feed, widths, chain=False)[0, :, :count]

    def _verified(self, radius: float) -> float:
        """Shrink the ball until the nonlinear stage keeps the limits and decreases the cost on its surface.

        The points start at random, and climb toward the least decrease.
        """
        points = np.random.default_rng(0).standard_normal((_SAMPLES, self._size))
        passed = 0
        for _ in range(200):
            points /= np.linalg.norm(points, axis=1, keepdims=True)
            uphill = self._uphill(radius * points)
            if uphill is None:
                radius = _SHRINK * radius
                passed = 0
                continue
            if (passed := passed + 1) > _ASCENTS:
                return _SHRINK * radius
            uphill -= (uphill * points).sum(axis=1, keepdims=True) * points
            points += 0.5 * uphill / np.maximum(np.linalg.norm(uphill, axis=1, keepdims=True), 1e-300)
        return 0.0

    def _uphill(self, points: Floats) -> Floats | None:
        """The gradient of V(next) + cost - V at each point; None if one of them fails."""
        stage = self._stage
        linearization = self._linearization
        size = self._size
        nodes = self._simulate(self._resting[: stage.size] + points @ self._linear[: stage.size].T)
        if nodes is None:
            return None
        rows = nodes[:, : stage.row_size]
        change = nodes - self._resting
        following = change[:, stage.exit[:size]] @ self._root.T
        residuals = change[:, linearization.residual_nodes]
        excess = (following**2).sum(axis=1) + (residuals**2).sum(axis=1) - (points**2).sum(axis=1)
        if excess.max() > 0 or np.maximum(self._lower - rows, rows - self._upper).max() > 2 * _TOLERANCE:
            return None
        weights = np.zeros((_SAMPLES, linearization.one + 1))
        weights[:, stage.exit[:size]] = following @ self._root
        weights[:, linearization.residual_nodes] = residuals
        slopes = linearization.multipliers(weights, self._no_gain, chain=False)[1]
        return np.hstack([slopes[:, :size], slopes[:, stage.controls]]) @ self._ball - points
