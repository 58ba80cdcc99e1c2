"""The optimal control problem of a controller, as a staged problem."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.domain import Domain
from pyomo_nmpc.control.formulation.layout.dead_times import DeadTimes
from pyomo_nmpc.control.formulation.layout.entering_state import EnteringLayout
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.layout.size import check_size
from pyomo_nmpc.control.formulation.limits import Limits
from pyomo_nmpc.control.formulation.objective import Objective, cost_scale
from pyomo_nmpc.control.formulation.previews.outlook import Outlook, Timetable
from pyomo_nmpc.control.formulation.previews.paths import end_time
from pyomo_nmpc.control.formulation.previews.shifts import shifted
from pyomo_nmpc.control.formulation.previews.stage_points import StagePoints
from pyomo_nmpc.control.formulation.terminal_terms import Context, ending_of
from pyomo_nmpc.control.schedule import Signals, fault_of
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.solvers.staged import Failure, Horizon, Stage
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
    shrinking: bool = False


class ControlProblem:
    """A stage is one interval, and its controls are the inputs, or their Bernstein coefficients one after another.

    A preview enters through the stage's parameters, as the change from the present value at each node.
    """

    def __init__(self, system: System, formulation: Formulation) -> None:
        self.system, self.sample_time, self.degree = system, formulation.sample_time, formulation.degree
        self.core = core = core_of(system)
        self.dae, self.given_grid = core.dae, formulation.grid
        self.dead_times = late = DeadTimes(core, self.sample_time, formulation.grid, self.degree, formulation.shrinking)
        self.full_grid = late.grid
        dae, layout = core.dae, core.dae.layout
        self.transcription = formulation.transcription
        check_size(dae, self.transcription, self.degree, self.full_grid.lengths.size + late.lead_edges.size)
        self.objective = Objective(core, formulation.cost, self.sample_time)
        self.limits = Limits(core, formulation.constraints)
        outside = slice(layout.exogenous.start, layout.clock.stop)
        self.exogenous = Signals(dict(zip(dae.names[outside], dae.nominal[outside], strict=True)), self.sample_time)
        if CLOCK in dae.position:
            self.exogenous.set({self.exogenous.names.index(CLOCK): np.asarray})
        self.exogenous.follow_model(dae, [name for name in dae.schedules if name not in dae.inputs])
        self.history = late.lines.at_rest(dae.nominal)  # of the dead times; the array is replaced, never changed
        self.lead_parameters = np.zeros((0, 0))
        names = self.exogenous.names
        self.late_disturbances = {names.index(line.name): line for line in late.lines.given if line.name in names}

        self.entering = EnteringLayout.of(dae, late.waiting_inputs)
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
        late, arriving = self.dead_times, ca.SX(coefficients)
        lagging, waiting = np.flatnonzero(late.lags), self.entering.waiting.start + late.arriving
        if lagging.size:
            arriving[lagging.tolist()] = take(start, waiting)
        held = Previewed(ca.vertcat(arriving, ca.repmat(present, 1, columns)), previews)
        lengths = np.append(np.diff(np.append(late.lead_edges, late.lead)), self.full_grid.lengths)
        longest = float(lengths.max())
        stretch = 1.0 if (lengths == 1).all() else length / longest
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
        queued = indices(self.entering.waiting) - 1  # each waiting control moves on by one place
        queued[late.arriving + 1 - late.lags[lagging]] = last_inputs[lagging]
        leaving = np.concatenate([controls.stop + interval.end, last_inputs, indices(self.entering.present), queued])
        moving = take(variables, leaving[: self.entering.previous.stop])
        context = Context(self.core, self.objective, self.limits, self.entering, self.sample_time, self.degree)
        self.ending = ending = ending_of(context, points.end, moving, formulation.terminal)
        limited = np.concatenate([np.full(controls.start, -1), inputs, interval.limited_origin])

        def as_sent(rows: ca.SX) -> ca.SX:
            """With the inputs and the time at which they leave the controller."""
            if lagging.size:
                rows = ca.substitute(rows, take(entering, waiting), take(chosen, lagging))
            return ca.substitute(rows, elapsed, elapsed - late.lead * self.sample_time) if late.lead else rows

        own_rows = self.limits.place(points, limited, moves, self.sample_time, lagging, as_sent)
        constraints = column([own_rows, ending.constraints])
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
        late = self.dead_times
        self.grid, self.horizon = grid, Horizon(self._stage, grid.held, grid.covering(grid.edges[:-1] + 1), late.stride)
        self.horizon.trust[self.entering.states] = self.horizon.trust[self.entering.present] = _TRUST
        self.horizon.soft[self._stage.convex], self.horizon.safeguarded, self.horizon.domain = True, True, self._domain
        self.write_limits()
        edges, rule = np.append(late.lead_edges, late.lead + grid.edges), self._interval.rule
        self._edges_in_samples, self._preview_times = edges, Timetable(self._previews, edges)
        # A rule of one node compares the variable at that node's time, so the mean would be a setpoint that lags.
        self._setpoint_times = Timetable(self._setpoints, edges, exact_means=rule.times.size > 1)

    def write_limits(self) -> None:
        self.limits.write(self.horizon, self.grid.lengths, self.dead_times.spans[: self.horizon.length])

    @property
    def varies(self) -> bool:
        """Whether the numbers may differ from sample to sample, though nobody has changed them."""
        follows = self.ending.follows_disturbances or self.objective.source is not None
        return follows or bool(self.exogenous.schedules or self.objective.setpoints.schedules or self.late_disturbances)

    def refresh(self, now: float) -> list[str]:
        """Write the setpoints, weights, previews and terminal ingredients of the horizon that starts `now`.

        Returns the signals whose functions have given no number; their last values stand in for them.
        """
        horizon, objective, edges = self.horizon, self.objective, self._edges_in_samples
        outside, count = Outlook(self._arriving(now), now, edges), self._previews.size  # the clock comes after those
        present = self.exogenous.current.copy()
        source = objective.follow(self.exogenous)
        tracked = Outlook(shifted(objective.setpoints, now, objective.setpoint_delays, {}), now, edges)
        changes = self._preview_times.values(outside)[:, :, :count] - present[:count]
        setpoints, last_setpoints = self._setpoint_times.values(tracked), tracked.end
        last, end = outside.end, end_time(now, self.sample_time * edges.item(-1))
        last[count:] = end
        if source is not None and outside.paths:
            nodes = self._setpoint_times.values(outside)
            rule = self._interval.rule
            weights = np.tile(rule.weights, rule.pieces) / rule.pieces
            setpoints, last_setpoints = source.along(present, objective.setpoints.current.copy(), nodes, weights, last)
        horizon.cost_scale = cost_scale(max(objective.curvature(), self.ending.curvature))
        ending = self.ending.refresh(horizon, last, last_setpoints, self._steady_stage)
        # A new array: earlier Moves keep theirs.
        table = self._parameters(edges, end, changes, setpoints)
        self.lead_parameters, horizon.parameters = table[: -horizon.length], table[-horizon.length :]
        horizon.parameters[-1, horizon.parameters.shape[1] - ending.size :] = ending
        faults = [fault_of(name, error) for name, error in outside.failed.items()]
        return faults + [fault_of(f"the setpoint of {name}", error) for name, error in tracked.failed.items()]

    def _arriving(self, now: float) -> Signals:
        """The disturbances as they reach the equations."""
        lines = self.late_disturbances
        delays = {i: line.samples * self.sample_time for i, line in lines.items()}
        return shifted(self.exogenous, now, delays, {i: self.history[line.entries] for i, line in lines.items()})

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

    def point_at(self, entering: Floats, near: Floats) -> Floats:
        """The point of an entering state; its algebraics stay those of `near` if they cannot be solved for."""
        point, layout, values = near.copy(), self.entering, entering * self.entering.scale
        own = np.append(np.arange(layout.waiting.start), layout.waiting.start + self.dead_times.arriving)
        point[layout.embedded[own]] = values[own]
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
        plan = np.tile(self.stage_at(self.point_at(start, self.dae.nominal)), (self.horizon.length, 1))
        if not self.dead_times.lags.any():
            return plan
        plan[:, : start.size], plan[:, self._stage.controls] = start, start[self.entering.previous]
        return self.horizon.linked(plan)

    def nodes(self, plan: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The times from now of these stages' nodes, and the points there."""
        edges = self.sample_time * np.append(0.0, np.cumsum(parameters[:, 0]))
        times = (edges[:-1, None] + np.outer(np.diff(edges), self._interval.times)).ravel()
        return times, self._nodes.map(len(plan))(plan.T, parameters.T).full().T

    def changes_after(self, parameters: Floats) -> Floats:
        """Of the disturbances and parameters from their present values, just after each of these stages."""
        return parameters[:, _TIMES:][:, self._previews.place(1.0, AFTER)]

    def describe(self, failure: Failure) -> str:
        where = f"in {'sample' if self.grid.uniform else 'interval'} {failure.stage + 1} of the horizon"
        if self.dead_times.lead or self.dead_times.lags.any():
            where = f"in sample {int(self.dead_times.lead + self.grid.edges[failure.stage] + 1e-9) + 1} from now"
        if failure.row is not None:
            limit = self.ending.describe(self.horizon, failure.stage, failure.row) or self.limits.describe(failure.row)
            return f"{failure.reason}: {limit} cannot be kept {where}"
        if failure.equation is not None:
            return f"{failure.reason}, at the equation '{self._interval.equation_names[failure.equation]}' {where}"
        return failure.reason
