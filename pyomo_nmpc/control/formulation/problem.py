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
from pyomo_nmpc.control.formulation.previews.outlook import Outlook, Timetable
from pyomo_nmpc.control.formulation.previews.paths import end_time
from pyomo_nmpc.control.formulation.previews.stage_points import StagePoints
from pyomo_nmpc.control.formulation.size import check_size
from pyomo_nmpc.control.formulation.terminal_terms import Context, ending_of
from pyomo_nmpc.control.schedule import Signals, fault_of
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.solvers.staged import Failure, Horizon, Stage
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.transcription.course import AFTER, Course, Previewed
from pyomo_nmpc.transcription.interval import Transcription, transcribe

_TIMES = 3  # the stage's first parameters: its length, the time from now to its start, and the horizon's end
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

    A preview enters through the stage's parameters, as the change from the present value at each node.
    """

    def __init__(self, system: System, formulation: Formulation) -> None:
        self.system, self.sample_time, self.degree = system, formulation.sample_time, formulation.degree
        self.core = core = core_of(system)
        self.dae, self.full_grid = core.dae, formulation.grid
        dae, layout = core.dae, core.dae.layout
        self.transcription = formulation.transcription
        check_size(dae, self.transcription, self.degree, self.full_grid.lengths.size)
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
        length, elapsed = ca.SX.sym("length"), ca.SX.sym("elapsed")
        previews = self._previews = Course(len(dae.names[dae.layout.exogenous]))
        start, coefficients = entering * self.entering.scale, (chosen * dae.scale[inputs]).reshape((-1, columns))
        moves = coefficients - ca.horzcat(take(start, self.entering.previous), coefficients[:, :-1])
        present = take(start, self.entering.present)
        if CLOCK in dae.position:
            present[-1] += elapsed
        held = Previewed(ca.vertcat(coefficients, ca.repmat(present, 1, columns)), previews)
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
        points = StagePoints(dae, interval, previews, held, length * self.sample_time)
        self._setpoints = Course(len(self.objective.tracked))
        self._weighted = np.flatnonzero(np.tile(interval.rule.weights, interval.rule.pieces))
        setpoints = self._setpoints.integrated(interval.rule)[:, self._weighted.tolist()]

        variables = ca.vertcat(entering, chosen, interval.variables)
        last_inputs = indices(controls)[-len(self.system.inputs) :]
        leaving = np.concatenate([controls.stop + interval.end, last_inputs, indices(self.entering.present)])
        moving = take(variables, leaving[: self.entering.previous.stop])
        context = Context(self.core, self.objective, self.limits, self.entering, self.sample_time, self.degree)
        self.ending = ending = ending_of(context, points.end, moving, formulation.terminal)
        limited = np.concatenate([np.full(controls.start, -1), inputs, interval.limited_origin])
        constraints = column([self.limits.place(points, limited, moves, self.sample_time), ending.constraints])
        signals = previews.symbols, self._setpoints.symbols
        rest = self.objective.roots, self.limits.symbols, ending.symbols
        parameters = column([length, elapsed, points.end_time, *signals, *rest])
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
            residuals=column([self.objective.residuals(interval.quadrature, setpoints, moves), ending.residuals]),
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
        self._edges_in_samples, rule = grid.edges, self._interval.rule
        self._preview_times = Timetable(self._previews, grid.edges)
        # A rule of one node compares the variable at that node's time, so the mean would be a setpoint that lags.
        self._setpoint_times = Timetable(self._setpoints, grid.edges, exact_means=rule.times.size > 1)

    @property
    def varies(self) -> bool:
        """Whether the numbers may differ from sample to sample, though nobody has changed them."""
        follows = self.ending.follows_disturbances or self.objective.source is not None
        return follows or bool(self.exogenous.schedules or self.objective.setpoints.schedules)

    def refresh(self, now: float) -> list[str]:
        """Write the setpoints, weights, previews and terminal ingredients of the horizon that starts `now`.

        Returns the signals whose functions have given no number; their last values stand in for them.
        """
        horizon, objective, edges = self.horizon, self.objective, self._edges_in_samples
        outside, count = Outlook(self.exogenous, now, edges), self._previews.size  # the clock comes after those
        source = objective.follow(self.exogenous)
        tracked = Outlook(objective.setpoints, now, edges)
        changes = self._preview_times.values(outside)[:, :, :count] - outside.present[:count]
        setpoints, last_setpoints = self._setpoint_times.values(tracked), tracked.end
        last, end = outside.end, end_time(now, self.sample_time * edges.item(-1))
        last[count:] = end
        if source is not None and outside.paths:
            nodes = self._setpoint_times.values(outside)
            rule = self._interval.rule
            weights = np.tile(rule.weights, rule.pieces) / rule.pieces
            setpoints, last_setpoints = source.along(outside.present, tracked.present, nodes, weights, last)
        horizon.cost_scale = cost_scale(max(objective.curvature(), self.ending.curvature))
        ending = self.ending.refresh(horizon, last, last_setpoints, self._steady_stage)
        # A new array: earlier Moves keep theirs.
        horizon.parameters = self._parameters(edges, end, changes, setpoints)
        horizon.parameters[-1, horizon.parameters.shape[1] - ending.size :] = ending
        faults = [fault_of(name, error) for name, error in outside.failed.items()]
        return faults + [fault_of(f"the setpoint of {name}", error) for name, error in tracked.failed.items()]

    def _parameters(self, edges: Floats, end: float, changes: Floats, setpoints: Floats) -> Floats:
        """Those of consecutive stages, without terminal terms. `end` is the time of the last one's end."""
        count, lengths = edges.size - 1, edges[1:] - edges[:-1]
        table, roots = (
            np.zeros((count, self._stage.parameters.numel())),
            self.objective.roots_for(self.sample_time * lengths),
        )
        table[:, 0], table[:, 1], table[:, 2], first = lengths, self.sample_time * edges[:-1], end, _TIMES
        for part in (
            changes.reshape(count, -1),
            setpoints.reshape(count, -1),
            roots,
            np.array([self.limits.parameters()]),
        ):
            table[:, first : first + part.shape[1]] = part
            first += part.shape[1]
        return table

    def _steady_stage(self, target: Floats, setpoints: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The variables, parameters and limits of one sample at `target`, with no preview and no terminal terms."""
        changes = self._preview_times.constant(np.zeros(self._previews.size))[:1]
        end = target[self.dae.layout.clock].sum()
        parameters = self._parameters(np.arange(2.0), end, changes, self._setpoint_times.constant(setpoints)[:1])
        horizon = Horizon(self._stage, np.zeros(2, dtype=bool))
        self.limits.write(horizon)
        return self.stage_at(target), parameters[0], horizon.lower[0], horizon.upper[0]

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
        return self.sample_time * np.append(0.0, np.cumsum(parameters[:, 0]))

    @interruptible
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
        changes = parameters[:, _TIMES:][:, self._previews.place(1.0, AFTER)]
        present = points[0, layout.exogenous]
        held[:, layout.exogenous] = np.vstack([present, present + changes])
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
