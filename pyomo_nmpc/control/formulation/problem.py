"""The optimal control problem of a controller, as a staged problem."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.domain import Domain
from pyomo_nmpc.control.formulation.entering_state import EnteringLayout
from pyomo_nmpc.control.formulation.grid import Grid
from pyomo_nmpc.control.formulation.limits import Limits
from pyomo_nmpc.control.formulation.objective import Objective, cost_scale
from pyomo_nmpc.control.formulation.terminal_terms import Context, ending_of
from pyomo_nmpc.control.schedule import Signals
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.solvers.staged import Failure, Horizon, Stage
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.transcription.interval import Transcription, transcribe

_TRUST = 0.5  # a state that is off by half its size makes the prepared move worthless


class Formulation(NamedTuple):
    """The arguments of a `Controller` that say what is solved."""

    sample_time: float
    grid: Grid
    cost: Cost | Sequence[Cost]
    constraints: Iterable[Constraint]
    terminal: Any
    degree: int
    transcription: Transcription


class ControlProblem:
    """A stage is one interval, and its controls are the inputs, or their Bernstein coefficients one after another.

    A preview enters through the stage's parameters, as the change from the present value.
    """

    def __init__(self, system: System, formulation: Formulation) -> None:
        self.system, self.sample_time, self.degree = system, formulation.sample_time, formulation.degree
        self.core = core = core_of(system)
        self.dae, self.full_grid = core.dae, formulation.grid
        dae, layout = core.dae, core.dae.layout
        self.transcription = formulation.transcription
        self.objective = Objective(core, formulation.cost, self.sample_time)
        self.limits = Limits(core, formulation.constraints)
        outside = slice(layout.exogenous.start, layout.clock.stop)
        self.exogenous = Signals(dict(zip(dae.names[outside], dae.nominal[outside], strict=True)), self.sample_time)
        if CLOCK in dae.position:
            self.exogenous.set({self.exogenous.names.index(CLOCK): np.asarray})

        self.entering = EnteringLayout.of(dae)
        self._stage = self._build_stage(formulation)
        self.lay_out(self.full_grid)

    def _build_stage(self, formulation: Formulation) -> Stage:
        dae, columns = self.dae, self.degree + 1
        inputs = np.tile(indices(dae.layout.inputs), columns)
        controls = slice(self.entering.embedded.size, self.entering.embedded.size + inputs.size)
        entering, chosen = ca.SX.sym("s", self.entering.embedded.size), ca.SX.sym("v", inputs.size)
        preview, length = ca.SX.sym("preview", len(self.exogenous.names)), ca.SX.sym("length")
        start, coefficients = entering * self.entering.scale, (chosen * dae.scale[inputs]).reshape((-1, columns))
        moves = coefficients - ca.horzcat(take(start, self.entering.previous), coefficients[:, :-1])
        held = ca.vertcat(coefficients, ca.repmat(take(start, self.entering.present) + preview, 1, columns))
        longest = float(self.full_grid.lengths.max())
        stretch = 1.0 if self.full_grid.uniform else length / longest
        interval = transcribe(
            formulation.transcription,
            continued(dae),
            take(start, self.entering.states),
            held,
            longest * self.sample_time,
            stretch,
        )
        self._interval, self._origin = interval, np.append(self.entering.embedded, inputs)

        variables = ca.vertcat(entering, chosen, interval.variables)
        last_inputs = indices(controls)[-len(self.system.inputs) :]
        leaving = np.concatenate([controls.stop + interval.end, last_inputs, indices(self.entering.present)])
        moving = take(variables, leaving[: self.entering.previous.stop])
        context = Context(self.core, self.objective, self.limits, self.entering, self.sample_time, self.degree)
        self.ending = ending = ending_of(context, interval.nodes[-1], moving, formulation.terminal)
        parameters = ca.vertcat(preview, length, self.objective.symbols, ending.symbols)
        limited = np.concatenate([np.full(controls.start, -1), inputs, interval.limited_origin])
        constraints = column([self.limits.place(interval, limited, moves, self.sample_time), ending.constraints])
        self._nodes = ca.Function("nodes", [variables, parameters], [ca.horzcat(*interval.nodes)])
        depths, symbols, states = Depths(dae), [variables, parameters], take(start, self.entering.states)
        self._domain = Domain(dae, depths, symbols, states, interval.nodes) if depths.count else None
        rows = variables.numel() + constraints.numel()
        return Stage(
            variables=variables,
            parameters=parameters,
            controls=controls,
            exit=leaving,
            memory=np.tile(indices(self.entering.previous), columns),
            equations=interval.equations,
            residuals=column([self.objective.residuals(interval.quadrature, moves), ending.residuals]),
            constraints=constraints,
            cost=column([self.objective.terms(interval.quadrature, length * self.sample_time), ending.cost]),
            convex=np.arange(rows - ending.constraints.numel(), rows),
            integration=interval.integration(variables, parameters, controls.stop),
        )

    def lay_out(self, grid: Grid) -> None:
        """Start a new horizon on this grid; `refresh` must follow."""
        self.grid, self.horizon = grid, Horizon(self._stage, grid.held, grid.covering(grid.edges[:-1] + 1))
        self.horizon.trust[self.entering.states] = self.horizon.trust[self.entering.present] = _TRUST
        self.horizon.soft[self._stage.convex], self.horizon.safeguarded, self.horizon.domain = True, True, self._domain
        self.limits.write(self.horizon, grid.lengths)

    @property
    def varies(self) -> bool:
        """Whether the numbers may differ from sample to sample, though nobody has changed them."""
        follows = self.ending.follows_disturbances or self.objective.source is not None
        return follows or bool(self.exogenous.schedules or self.objective.setpoints.schedules)

    def refresh(self, now: float) -> None:
        """Write the setpoints, weights, previews and terminal ingredients of the horizon that starts `now`."""
        horizon, objective, lengths = self.horizon, self.objective, self.grid.lengths
        starts = now + self.sample_time * self.grid.edges[:-1]
        exogenous = self.exogenous.at(starts)
        objective.follow(self.exogenous)
        horizon.cost_scale = cost_scale(max(objective.curvature(), self.ending.curvature))
        costs = objective.parameters(starts, self.sample_time * lengths)
        ending = np.zeros((horizon.length, self.ending.symbols.numel()))
        ending[-1] = self.ending.refresh(
            horizon, exogenous[-1], costs[-1, : len(objective.tracked)], self._steady_stage
        )
        # A new array: earlier Moves keep theirs.
        horizon.parameters = np.hstack([exogenous - exogenous[0], lengths[:, None], costs, ending])

    def _steady_stage(self, target: Floats, setpoints: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The variables, parameters and limits of one sample at `target`, with no preview and no terminal terms."""
        weights = self.objective.weights * np.where(
            np.arange(self.objective.weights.size) < setpoints.size, self.sample_time, 1
        )
        parts = [
            np.zeros(len(self.exogenous.names)),
            np.ones(1),
            setpoints,
            np.sqrt(weights),
            np.zeros(self.ending.symbols.numel()),
        ]
        horizon = Horizon(self._stage, np.zeros(2, dtype=bool))
        self.limits.write(horizon)
        return self.stage_at(target), np.concatenate(parts), horizon.lower[0], horizon.upper[0]

    def _point(self, entering: Floats, near: Floats) -> Floats:
        """The point of an entering state; its algebraics stay those of `near` if they cannot be solved for."""
        point = near.copy()
        point[self.entering.embedded] = entering * self.entering.scale
        with contextlib.suppress(SolveError):
            point = continued(self.dae).consistent(point)
        return point

    def stage_at(self, point: Floats) -> Floats:
        """A stage's variables when everything stays at `point`."""
        return np.append((point / self.dae.scale)[self._origin], self._interval.at_rest(point))

    def resting_plan(self, entering: Floats) -> Floats:
        """A first guess: everything stays as it is."""
        start = entering.copy()
        previous = start[self.entering.previous] * self.entering.input_scale
        start[self.entering.previous] = self.limits.clip(previous, previous) / self.entering.input_scale
        return np.tile(self.stage_at(self._point(start, self.dae.nominal)), (self.horizon.length, 1))

    def _edges(self, parameters: Floats) -> Floats:
        """The times from now at which the intervals with these parameters start, and the last ends."""
        return self.sample_time * np.append(0.0, np.cumsum(parameters[:, len(self.exogenous.names)]))

    def trajectory(self, plan: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Times from now, and the points there: the start, with the last inputs, and then every node."""
        nodes, edges = self._nodes.map(len(plan))(plan.T, parameters.T).full().T, self._edges(parameters)
        times = (edges[:-1, None] + np.outer(np.diff(edges), self._interval.times)).ravel()
        return np.append(0.0, times), np.vstack([self._point(plan[0, : self.entering.embedded.size], nodes[0]), nodes])

    def prediction(self, plan: Floats, parameters: Floats, now: float) -> pd.DataFrame:
        dae, layout = self.dae, self.dae.layout
        points = self.trajectory(plan, parameters)[1][:: self._interval.times.size]
        times = pd.Index(now + self._edges(parameters), name="time")
        table = pd.DataFrame([dae.report(point) for point in points], times, list(dae.reported))
        held = np.vstack([points[1:], points[-1]])
        held[:-1, layout.inputs] = (
            plan[:, self._stage.controls][:, : self.entering.input_scale.size] * self.entering.input_scale
        )
        columns = slice(layout.inputs.start, layout.clock.start)
        table[list(dae.names[columns])] = held[:, columns]
        return table

    def gain(self, scaled: Floats) -> pd.DataFrame:
        """From the slope of the scaled controls in the entering state, that of the inputs' means."""
        system = self.system
        names = [self.dae.names[i] for i in self.entering.embedded]
        slopes = scaled.reshape(self.degree + 1, -1, self.entering.scale.size).mean(axis=0)
        table = pd.DataFrame(
            self.entering.input_scale[:, None] * slopes / self.entering.scale, list(system.inputs), names
        )
        return table[[*system.states, *system.disturbances, *system.parameters]]

    def describe(self, failure: Failure) -> str:
        where = f"in {'sample' if self.grid.uniform else 'interval'} {failure.stage + 1} of the horizon"
        if failure.row is not None:
            limit = self.ending.describe(self.horizon, failure.stage, failure.row) or self.limits.describe(failure.row)
            return f"{failure.reason}: {limit} cannot be kept {where}"
        if failure.equation is not None:
            return f"{failure.reason}, at the equation '{self._interval.equation_names[failure.equation]}' {where}"
        return failure.reason
