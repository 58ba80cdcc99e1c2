"""The three choices of a QP's Hessian (Diehl et al. 2002, section 3.3)."""

from abc import ABC, abstractmethod

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.staged import Duals, Horizon, Stage
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.solvers.symbolic.matrices import entries, nonzeros, take
from pyomo_nmpc.solvers.symbolic.tape import Tape, by_row


class Hessian(ABC):
    needs_duals = True

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        self.horizon = horizon
        self.linearization = linearization
        self._no_gain = np.zeros((horizon.length, horizon.stage.control_size, horizon.stage.state_size + 1))
        self._no_duals = Duals(
            np.zeros((horizon.length, horizon.stage.equations.numel())), np.zeros(horizon.lower.shape)
        )

    @abstractmethod
    def cost(self, state: SolverState) -> Quadratic:
        """The QP's cost, once the linearization is at the state's plan."""

    def _slopes(self) -> tuple[Indices, Floats]:
        """The gradient of the scaled cost in the nodes of its residuals and terms."""
        linearization = self.linearization
        residuals = linearization.values()[1][:, linearization.residual_nodes]
        slopes = np.hstack([2 * residuals, np.ones((len(residuals), linearization.cost_nodes.size))])
        return np.arange(self.horizon.stage.row_size, linearization.one), self.horizon.cost_scale * slopes

    def gradient(self) -> Floats:
        """`_slopes` for all nodes."""
        weights = np.zeros((self.horizon.length, self.linearization.one + 1))
        nodes, slopes = self._slopes()
        weights[:, nodes] = slopes
        return weights


class _Curvature:
    """The Hessian of scale `cost` + duals' `functions` in a stage's variables."""

    def __init__(self, stage: Stage, cost: ca.SX, functions: ca.SX) -> None:
        scale = ca.SX.sym("scale")
        duals = ca.SX.sym("duals", functions.numel())
        upper = ca.triu(ca.hessian(scale * cost + ca.dot(duals, functions), stage.variables)[0])
        rows, columns = entries(upper.sparsity())
        mirrored = np.flatnonzero(rows != columns)
        self.rows = np.append(rows, columns[mirrored])
        self.columns = np.append(columns, rows[mirrored])
        self.place = np.append(np.arange(rows.size), mirrored)
        arguments = ca.vertcat(stage.variables, stage.parameters, scale, duals)
        self.tape = Tape(arguments, ca.vertcat(nonzeros(upper), 0), 0)

    def values(self, tape: Tape, horizon: Horizon, state: SolverState, duals: list[Floats]) -> Floats:
        plan = state.plan
        assert plan is not None
        arguments = np.hstack([plan, horizon.parameters, np.full((len(plan), 1), horizon.cost_scale), *duals])
        return np.ascontiguousarray(by_row(tape(arguments), self.place, len(plan)))


def _outer_curvature(stage: Stage) -> _Curvature:
    return _Curvature(stage, ca.sum1(stage.cost), take(stage.constraints, stage.convex - stage.size))


def _full_curvature(stage: Stage) -> _Curvature:
    cost = ca.sumsqr(stage.residuals) + ca.sum1(stage.cost)
    return _Curvature(stage, cost, ca.vertcat(stage.equations, stage.constraints))


class GaussNewton(Hessian):
    """2 J'J of the residuals, plus the curvature of the other cost terms and of the convex constraints.

    It leaves out the curvature of the dynamics, which is small when the residuals are.
    """

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        stage = horizon.stage
        nodes = linearization.residual_nodes
        self._squares = Quadratic(nodes, nodes, np.zeros((horizon.length, nodes.size)), convex=True)
        self._squares.is_squares = True
        self.needs_duals = bool(stage.convex.size)
        self._curvature = stage.shared(_outer_curvature) if stage.convex.size or stage.cost.numel() else None
        if self._curvature is not None:
            self._tape = self._curvature.tape.sized(horizon.length)

    def cost(self, state: SolverState) -> Quadratic:
        horizon = self.horizon
        curvature = self._curvature
        terms = self.linearization.cost_nodes
        self._squares.values.fill(2 * horizon.cost_scale)
        if curvature is None:
            return self._squares
        duals = state.duals or self._no_duals
        values = curvature.values(self._tape, horizon, state, [np.maximum(duals.rows[:, horizon.stage.convex], 0)])
        cost = self._squares.plus(curvature.rows, curvature.columns, values)
        cost.convex = not terms.size
        return cost.sloped(terms, np.full((horizon.length, terms.size), horizon.cost_scale), self.linearization.one)


class Exact(Hessian):
    """The Hessian of the Lagrangian."""

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        self._curvature = horizon.stage.shared(_full_curvature)
        self._tape = self._curvature.tape.sized(horizon.length)

    def cost(self, state: SolverState) -> Quadratic:
        horizon = self.horizon
        curvature = self._curvature
        duals = state.duals or self._no_duals
        if horizon.stage.has_cost_terms and not duals.equations.any():
            duals = duals._replace(equations=self._first_duals())
        values = curvature.values(self._tape, horizon, state, [duals.equations, duals.rows[:, horizon.stage.size :]])
        return Quadratic(curvature.rows, curvature.columns, values).sloped(*self._slopes(), self.linearization.one)

    def _first_duals(self) -> Floats:
        """Without multipliers a linear cost has no curvature at all, so take those of the present controls."""
        duals = self.linearization.multipliers(self.gradient(), self._no_gain)[0]
        return duals if np.abs(duals).max() < 1e8 else 0 * duals  # an unstable plant's are of no use


class BlockBfgs(Hessian):
    """One BFGS matrix per stage, in its entering state and controls, with Powell's damping.

    The Lagrangian is a sum over the stages, so each iteration is an update of rank 2 N, and not of rank 2.
    """

    def __init__(self, horizon: Horizon, linearization: StageLinearization) -> None:
        super().__init__(horizon, linearization)
        self._size = horizon.stage.controls.stop

    def _first_blocks(self) -> Floats:
        """The diagonal of the Gauss-Newton Hessian, which gives each variable its scale."""
        horizon = self.horizon
        _, controls, states = self._no_gain.shape
        width = padded(self._size)
        start = np.vstack([np.eye(states - 1, width), np.zeros(width)])
        feed = np.tile(np.eye(controls, width, states - 1), (horizon.length, 1, 1))
        widths = np.full(horizon.length, width)
        slopes = self.linearization.forward(
            self.linearization.residual_nodes, self._no_gain, start, feed, widths, False
        )
        diagonal = 2 * horizon.cost_scale * (slopes[:, :, : self._size] ** 2).sum(axis=1)
        floor = 1e-6 * diagonal.max() if not horizon.stage.cost.numel() and diagonal.any() else 1.0
        return np.maximum(diagonal, floor)[:, :, None] * np.eye(self._size)

    def cost(self, state: SolverState) -> Quadratic:
        if state.bfgs_blocks is None:
            state.bfgs_blocks = self._first_blocks()
        rows, columns = np.divmod(np.arange(self._size**2), self._size)
        blocks = Quadratic(
            indices(rows), indices(columns), state.bfgs_blocks.reshape(self.horizon.length, -1), convex=True
        )
        return blocks.sloped(*self._slopes(), self.linearization.one)

    def gradients(self, duals: Duals, costates: Floats) -> Floats:
        """Of each stage's Lagrangian at the present linearization, with its internal variables eliminated."""
        weights = self.gradient()
        weights[:, : duals.rows.shape[1]] = duals.rows
        followed = np.flatnonzero(self.horizon.parent[1:] == np.arange(self.horizon.length - 1))
        np.add.at(weights, (followed[:, None], self.horizon.stage.exit), costates[followed + 1])
        return self.linearization.multipliers(weights, self._no_gain, chain=False)[1]

    def update(self, state: SolverState, step: Floats, change: Floats) -> None:
        """From the step of the plan and the change of `gradients`."""
        blocks = state.bfgs_blocks
        assert blocks is not None
        step = step[:, : self._size]
        predicted = np.einsum("kij,kj->ki", blocks, step)
        expected = (step * predicted).sum(axis=1)
        found = (step * change).sum(axis=1)
        for k in np.flatnonzero(np.abs(step).max(axis=1) > 1e-9):
            share = 1.0 if found[k] >= 0.2 * expected[k] else 0.8 * expected[k] / (expected[k] - found[k])
            damped = share * change[k] + (1 - share) * predicted[k]
            blocks[k] += np.outer(damped, damped) / (step[k] @ damped)
            blocks[k] -= np.outer(predicted[k], predicted[k]) / expected[k]


HESSIANS: dict[str, type[Hessian]] = {"gauss-newton": GaussNewton, "exact": Exact, "bfgs": BlockBfgs}
