"""A beam search for whole values that cost less than rounding does.

Rounding knows neither the cost of a switch nor the limits. Here the best few sequences so far go through each interval
on the nonlinear model, side by side, with each choice that comes next. What is still to come is judged by the relaxed
problem's cost to go, to second order. With room for all sequences, it is an enumeration.
"""

import itertools

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.running.adjusting.rounding import Start, after, allowed, near
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.hessians import GaussNewton
from pyomo_nmpc.solvers.qp.quadratic_cost import Quadratic
from pyomo_nmpc.solvers.qp.reduction import Riccati
from pyomo_nmpc.solvers.staged import ELASTIC, KEPT, Failure, Solution

_VALUES = 40_000  # that are simulated in one interval
_WIDEST = 256  # sequences
_MOST_CHOICES = 16
_LEAST = 1e-6  # curvature of a control


class BeamSearch:
    """For one horizon. In a tree it follows the first scenario, and gives all of them the same sequence."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        horizon = problem.horizon
        self._linearization = StageLinearization(horizon.stage, horizon.length, tree=horizon.tree)
        self._hessian = GaussNewton(horizon, self._linearization)
        self._riccati = Riccati(horizon, self._linearization)
        self._to_go = self._riccati.keep_costs_to_go()
        self._width = int(np.clip(_VALUES // horizon.stage.size, 2 * LANES, _WIDEST)) // LANES * LANES
        self._beam = StageLinearization(horizon.stage, self._width)
        self._shooter = Shooter(self._beam)

    def _costates(self, relaxed: Solution) -> Floats | None:
        """The slopes of the cost to go. Its curvature and the gains are found too."""
        horizon = self._problem.horizon
        linearization = self._linearization
        if relaxed.duals is None or linearization.update(relaxed.plan, horizon.parameters) is not None:
            return None
        weights = np.zeros((horizon.length, linearization.one))
        weights[:, linearization.residual_nodes] = 2 * horizon.cost_scale
        weights[:, horizon.stage.controls] = _LEAST
        nodes = np.flatnonzero(weights[0])
        self._riccati.factor(Quadratic(nodes, nodes, np.ascontiguousarray(weights[:, nodes]), convex=True))
        gradient = self._hessian.gradient()
        gradient[:, : horizon.stage.row_size] += relaxed.duals.rows
        return linearization.multipliers(gradient, self._riccati.gain)[1][:, : horizon.stage.state_size]

    def best(self, relaxed: Solution, rounded: Floats, start: Start) -> Floats | None:
        """The inputs [stage, input] in the model's units; None if the model or the time gives out."""
        problem = self._problem
        horizon = self._problem.horizon
        stage = self._problem.horizon.stage
        plan = relaxed.plan
        if (costates := self._costates(relaxed)) is None:
            return None
        size = stage.state_size
        scale = problem.entering.input_scale
        states = plan[:1, :size]
        costs = np.zeros(1)
        locks = start.locks[:, None]
        sequences = np.zeros((1, 0, scale.size))
        for k in range(length := horizon.chain.length):
            before = states[:, stage.memory] * scale
            parents, values = (
                (np.arange(len(states)), before)
                if horizon.held[k]
                else self._choices(k, plan[k], rounded[k], states, locks, start)
            )
            rows = np.tile(plan[k], (self._width, 1))
            rows[: parents.size, :size] = states[parents]
            rows[: parents.size, stage.controls] = values / scale
            if (found := self._simulated(k, rows)) is None or horizon.is_late:
                return None
            states = found[0][: parents.size, stage.exit]
            costs = costs[parents] + found[1][: parents.size]
            merits = costs
            if k + 1 < length:
                change = states - plan[k + 1, :size]
                merits = (
                    costs
                    + change @ costates[k + 1]
                    + (change @ self._to_go[k + 1, :size, :size] * change).sum(axis=1) / 2
                )
            order = np.argsort(merits, kind="stable")
            locks = after(start.limits, locks[:, parents], values - before[parents], problem.grid.edges[k])[:, order]
            sequences = np.concatenate([sequences[parents], values[:, None]], axis=1)[order]
            states = states[order]
            costs = costs[order]
        return sequences[0] if horizon.tree is None else sequences[0, horizon.tree.depth]

    def _choices(
        self, k: int, planned: Floats, rounded: Floats, states: Floats, locks: Floats, start: Start
    ) -> tuple[np.ndarray, Floats]:
        """For the best sequences that there is room for: which goes on, and with which inputs."""
        problem = self._problem
        stage = self._problem.horizon.stage
        scale = self._problem.entering.input_scale
        bounds = problem.base[:2, k, stage.controls]
        relaxed_controls = planned[stage.controls]
        # Around the relaxed values: rounding may be a whole step from them, to make up for what it owes.
        nearest = np.where(start.limits.is_integer, np.round(relaxed_controls * scale), rounded)
        options = np.array(
            [rounded, *itertools.islice(near(start, nearest, relaxed_controls * scale, *bounds * scale), _MOST_CHOICES)]
        )
        before = states[:, stage.memory] * scale
        lower, upper = allowed(problem, k, before, locks)
        free = (bounds[0] + KEPT < relaxed_controls) & (relaxed_controls < bounds[1] - KEPT)
        feedback = (states - planned[: stage.state_size]) @ self._riccati.gain[k, :, :-1].T * free
        continuous = np.clip(relaxed_controls + feedback, *bounds) * scale
        whole = start.limits.is_integer
        values = np.where(whole, np.clip(options, lower[:, None], upper[:, None]), continuous[:, None])
        repeated = np.tril((values[:, :, None] == values[:, None]).all(axis=3), -1).any(axis=2)
        parents, choices = (positions[: self._width] for positions in np.nonzero(~repeated))
        return parents, values[parents, choices]

    def _simulated(self, k: int, rows: Floats) -> tuple[Floats, Floats] | None:
        """The stages, and their scaled costs. A hard limit has the price at which it gives way."""
        horizon = self._problem.horizon
        beam = self._beam
        parameters = np.tile(horizon.parameters[k], (len(rows), 1))
        solved = self._shooter.solve_each(rows, parameters)
        if isinstance(solved, Failure) or beam.update(solved, parameters) is not None:
            return None
        nodes = beam.values()[1]
        values = nodes[:, : horizon.stage.row_size]
        excess = np.maximum(np.maximum(horizon.lower[k] - values, values - horizon.upper[k]), 0.0)
        costs = (nodes[:, beam.residual_nodes] ** 2).sum(axis=1) + nodes[:, beam.cost_nodes].sum(axis=1)
        costs += excess @ horizon.penalty[k] + excess**2 @ horizon.stiffness[k]
        hard = np.where((horizon.penalty[k] > 0) | (horizon.stiffness[k] > 0), 0.0, ELASTIC * (1 + 1e3 * horizon.firm))
        return solved, horizon.cost_scale * costs + np.where(excess > KEPT, excess, 0.0) @ hard
