"""The optimal control problem of a controller, as a staged problem."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.cost.absolute import AbsoluteRows
from pyomo_nmpc.control.formulation.cost.objective import Objective, cost_scale
from pyomo_nmpc.control.formulation.cost.reference import References
from pyomo_nmpc.control.formulation.domain import Domain
from pyomo_nmpc.control.formulation.layout.dead_times import DeadTimes
from pyomo_nmpc.control.formulation.layout.entering_state import EnteringLayout
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.layout.size import check_size, check_tree
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.limit import Key, Limit
from pyomo_nmpc.control.formulation.limits.rows import Intervals, LimitRows, Rows, Variables, lift
from pyomo_nmpc.control.formulation.previews.outlook import Outlook, Timetable
from pyomo_nmpc.control.formulation.previews.paths import end_time
from pyomo_nmpc.control.formulation.previews.shifts import shifted
from pyomo_nmpc.control.formulation.previews.stage_points import StagePoints
from pyomo_nmpc.control.formulation.terminal_terms import Context, ending_of
from pyomo_nmpc.control.formulation.uncertainty.branches import Branches
from pyomo_nmpc.control.formulation.uncertainty.choice import uncertainty_of
from pyomo_nmpc.control.formulation.uncertainty.noise import Noise
from pyomo_nmpc.control.robust import Robust, ScenarioTree
from pyomo_nmpc.control.schedule import Signals, fault_of
from pyomo_nmpc.errors import DataError, SolveError, listing
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.solvers.staged import Failure, Horizon, Stage
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.solvers.tree import Tree
from pyomo_nmpc.transcription.course import AFTER, Course, Previewed
from pyomo_nmpc.transcription.interval import Transcription, transcribe

_TIMES = 3  # the stage's first parameters: its length, the time from now to its start, and the horizon's end
_NONE = frozenset[int]()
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
    robust: Robust | None = None


class Posed(NamedTuple):
    """What a `Move` needs to know of the horizon for which it was found. Its arrays are never changed."""

    declared: Floats  # [side, interval, row]: the limits, before any margin
    named: Callable[[], dict[Key, Rows]]
    tree: Tree | None = None
    probabilities: Floats | None = None
    margins: Callable[[], dict[str, Floats]] | None = None  # at the end of each interval
    ranked: tuple[Indices, Floats, Floats] | None = None  # the rows that give way for their rank, prices, limits


class ControlProblem:
    """A stage is one interval, and its controls are the inputs, or their Bernstein coefficients one after another.

    A preview enters through the stage's parameters, as the change from the present value at each node.
    """

    def __init__(self, system: System, formulation: Formulation) -> None:
        self.system, self.sample_time, self.degree = system, formulation.sample_time, formulation.degree
        self.core = core = core_of(system)
        self.dae, self.given_grid = core.dae, formulation.grid
        self.uncertainty = uncertainty_of(core, formulation.robust)
        self.covariance: pd.DataFrame | None = None  # an estimator's latest
        branches = self.uncertainty.chances.size if isinstance(self.uncertainty, Branches) else 1
        uncertain = branches > 1 or isinstance(self.uncertainty, Noise)
        late = DeadTimes(core, self.sample_time, formulation.grid, self.degree, formulation.shrinking, uncertain)
        self.dead_times = late
        self.full_grid = late.grid
        dae, layout = core.dae, core.dae.layout
        self.transcription = formulation.transcription
        values = check_size(dae, self.transcription, self.degree, self.full_grid.lengths.size + late.lead_edges.size)
        self._splits = indices([])
        if isinstance(formulation.robust, ScenarioTree):
            if (branching := formulation.robust.branching) > (count := formulation.grid.lengths.size):
                raise DataError(f"The ScenarioTree has branching={branching}, but the horizon has {count} intervals.")
            self._splits = self.full_grid.covering(formulation.grid.edges[: branching * (branches > 1)])
            check_tree(values, self.full_grid.lengths.size, self._splits, branches)
        self.objective = Objective(core, formulation.cost, self.sample_time)
        self.limits = Limits(core, formulation.constraints, self.sample_time)
        if (
            self.objective.is_empty
            and formulation.terminal is None
            and not any(own.soft or own.quadratic for own in self.limits.all.values())
        ):
            raise DataError(
                "The cost has no setpoints, move weights, soft limits or other terms, so all plans are as good."
            )
        self.check_inputs(self.limits.all.values())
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

    def check_inputs(self, limits: Iterable[Limit]) -> None:
        held = [*self.core.remarks.integers, *(limit.name for limit in limits if limit.least_move)]
        if self.degree and held:
            raise DataError(f"{listing(held)} moves in steps, so it is held over each sample. Use input_degree=0.")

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
        own = Variables(limited, np.append(np.full(controls.stop, -1), interval.node_of_variables()))

        def as_sent(rows: ca.SX) -> ca.SX:
            """With the inputs and the time at which they leave the controller."""
            if lagging.size:
                rows = ca.substitute(rows, take(entering, waiting), take(chosen, lagging))
            return ca.substitute(rows, elapsed, elapsed - late.lead * self.sample_time) if late.lead else rows

        self.rows = LimitRows(dae, self.limits, points, own, moves, lagging, as_sent)
        terms = self.objective.absolute_terms(interval.quadrature, setpoints, moves) + ending.absolute
        self.absolute = AbsoluteRows(terms, self.rows.count)
        constraints = column([self.rows.constraints, self.absolute.constraints, ending.constraints])
        chance = ca.SX.sym("chance", 2 * bool(self._splits.size))  # of going through the stage, and its root
        weight, root = ca.vertsplit(chance) if self._splits.size else (1, 1)
        signals = previews.symbols, self._setpoints.symbols
        rest = self.objective.roots, self.rows.symbols, chance, ending.symbols
        parameters = column([length, elapsed, points.end_time, *signals, *rest])
        self._nodes = ca.Function("nodes", [variables, parameters], [ca.horzcat(*interval.nodes)])
        self._constraints, self.last_node = (
            ca.Function("rows", [variables, parameters], [constraints]),
            interval.nodes[-1],
        )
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
            residuals=root
            * column([self.objective.residuals(interval.quadrature, setpoints, moves), ending.residuals]),
            constraints=constraints,
            cost=weight * column([self.objective.terms(interval.quadrature, length * self.sample_time), ending.cost]),
            convex=np.arange(rows - ending.constraints.numel(), rows),
            integration=interval.integration(variables, parameters, controls.stop),
        )

    def tree_of(self, length: int) -> Tree | None:
        """For a horizon of so many intervals."""
        if not self._splits.size:
            return None
        assert isinstance(self.uncertainty, Branches)
        return Tree(length, self._splits[self._splits < length], self.uncertainty.chances)

    def paths_in(self, plan: Floats) -> Indices:
        """[scenario, interval]: the stages of a plan, which may be that of a longer horizon."""
        trees = map(self.tree_of, range(self.grid.lengths.size, len(plan) + 1) if self._splits.size else ())
        return next((tree.paths for tree in trees if tree and tree.depth.size == len(plan)), np.arange(len(plan))[None])

    def tail_of(self, plan: Floats) -> Indices:
        """For each stage of a horizon that has shrunk, the one that it has been in this plan."""
        paths, tree = self.paths_in(plan)[:, -self.grid.lengths.size :], self.horizon.tree
        return paths[0] if tree is None else paths[tree.scenario * (len(paths) // len(tree.paths)), tree.depth]

    def lay_out(self, grid: Grid) -> None:
        """Start a new horizon on this grid; `refresh` must follow."""
        late, later = self.dead_times, grid.covering(grid.edges[:-1] + 1)
        self.grid, horizon = grid, Horizon(self._stage, grid.held, later, late.stride, self.tree_of(grid.lengths.size))
        horizon.trust[self.entering.states] = horizon.trust[self.entering.present] = _TRUST
        horizon.soft[self._stage.convex] = horizon.soft[self.absolute.rows] = True
        self.horizon, self._chosen, horizon.safeguarded, horizon.domain = (
            horizon,
            self.rows.mark(horizon),
            True,
            self._domain,
        )
        self.integer_rows = np.zeros(horizon.firm.size, dtype=bool)
        for name in self.core.remarks.integers:
            self.integer_rows[self.rows.of_variable(name).rows] = True
        self._written: tuple[object, object] = None, None
        self.base = np.zeros(0)
        self.ending_memories: list[dict[str, Any]] = getattr(self, "ending_memories", [])
        edges, rule = np.append(late.lead_edges, late.lead + grid.edges), self._interval.rule
        self._edges_in_samples, self._preview_times = edges, Timetable(self._previews, edges)
        # A rule of one node compares the variable at that node's time, so the mean would be a setpoint that lags.
        self._setpoint_times = Timetable(self._setpoints, edges, exact_means=rule.times.size > 1)
        constants = self.objective.time_constants / self.sample_time
        self._references = References(rule, grid.edges, constants) if constants.any() else None
        self._write_limits(None)

    def _write_limits(self, now: float | None) -> list[str]:
        limits, chain, late = self.limits, self.horizon.chain, self.dead_times
        scheduled = any(limit.schedules for limit in limits.all.values())
        if not scheduled and self._written[0] is limits.all and self._written[1] is limits.pinned:
            return []
        intervals = Intervals(self.grid.lengths, late.spans[: chain.length], late.lead)
        faults = self.rows.write(chain, self.sample_time, intervals, now)
        if late.shortest > late.lead:  # no move reaches these stages
            lift(chain, self.grid.edges[1:] <= late.shortest + 1e-9, self.rows.of_plant(chain.firm.size))
        self._written, self._scheduled = (limits.all, limits.pinned), scheduled
        self.posed = Posed(
            np.array([chain.lower, chain.upper]), functools.partial(self.rows.named, limits.all), self.horizon.tree
        )
        return faults

    def restore_limits(self) -> None:
        """Give the horizon the limits and penalties of the last `refresh`. Call it before they are changed, too."""
        horizon = self.horizon
        if self.base.size:
            horizon.lower[...], horizon.upper[...], horizon.penalty[...] = self.base
        else:
            self.base = np.array([horizon.lower, horizon.upper, horizon.penalty])
        self.posed = self.posed._replace(margins=None, ranked=None)

    @property
    def varies(self) -> bool:
        """Whether the numbers may differ from sample to sample, though nobody has changed them."""
        objective, branches = self.objective, self.uncertainty
        follows = self.ending.follows_disturbances or objective.source is not None or self._references is not None
        schedules = self.exogenous.schedules or objective.setpoints.schedules or objective.weighting.schedules
        clipped = branches is not None and isinstance(branches, Branches) and branches.follows_present
        return follows or clipped or self._scheduled or bool(schedules or self.late_disturbances)

    @property
    def fixed(self) -> frozenset[int]:
        """The disturbances and parameters whose values a tree gives."""
        own = self.uncertainty
        return frozenset(own.places.tolist()) if isinstance(own, Branches) and own.is_absolute else _NONE

    def refresh(self, now: float) -> list[str]:
        """Write the limits, setpoints, weights, previews and terminal ingredients of the horizon that starts `now`.

        Returns the signals whose functions have given no number; their last values stand in for them.
        """
        horizon, objective, edges = self.horizon, self.objective, self._edges_in_samples
        if self.base.size:
            self.restore_limits()
        self.base, self.limits.time = np.zeros(0), end_time(now, self.sample_time * edges.item(-1))
        faults, end, length = self._write_limits(now), self.limits.time, horizon.chain.length
        outside, count = Outlook(self._arriving(now), now, edges), self._previews.size  # the clock comes after those
        present = self.exogenous.current.copy()
        source = objective.follow(self.exogenous)
        tracked = Outlook(shifted(objective.setpoints, now, objective.setpoint_delays, {}), now, edges)
        changes = self._preview_times.values(outside)[:, :, :count] - present[:count]
        setpoints, last_setpoints, last = self._setpoint_times.values(tracked), tracked.end, outside.end
        last[count:] = end
        if source is not None and outside.paths:
            nodes, rule = self._setpoint_times.values(outside), self._interval.rule
            shares = np.tile(rule.weights, rule.pieces) / rule.pieces
            setpoints, last_setpoints = source.along(present, objective.setpoints.current.copy(), nodes, shares, last)
        if self._references is not None:
            setpoints[-length:] = self._references.from_zero(setpoints[-length:])
        weights, unweighed = objective.weights_over(now, edges, self.dead_times.lead)
        horizon.cost_scale = horizon.chain.cost_scale = cost_scale(
            max(objective.curvature(weights), self.ending.curvature)
        )
        if self.absolute.rows.stop > self.absolute.rows.start:
            self.absolute.write(horizon.chain, weights[-length:], self.sample_time * self.grid.lengths)
        table = self._parameters(edges, end, changes, setpoints, weights, self.rows.ranges)  # earlier Moves keep theirs
        if isinstance(self.uncertainty, Branches):
            self._branch(self.uncertainty, table, changes, last, last_setpoints)
        else:
            ending = self.ending.refresh(horizon, last, last_setpoints, self._steady_stage)
            self.lead_parameters, horizon.parameters = table[:-length], table[-length:]
            horizon.parameters[-1, table.shape[1] - ending.size :] = ending
        faults += [fault_of(name, error) for name, error in outside.failed.items()] + unweighed
        return faults + [fault_of(f"the setpoint of {name}", error) for name, error in tracked.failed.items()]

    def _branch(self, branches: Branches, table: Floats, changes: Floats, last: Floats, setpoints: Floats) -> None:
        """From the numbers of one scenario, those of all. Each branch has terminal ingredients of its own."""
        horizon, tree, chain, ending = self.horizon, self.horizon.tree, self.horizon.chain, self.ending
        present, count = self.exogenous.current[: self._previews.size], branches.chances.size
        changes = branches.changes(present, changes, self.covariance).reshape(count, len(table), -1)
        lasts = np.tile(last, (count, 1))
        lasts[:, : present.size] = present + branches.changes(present, last[: present.size] - present, self.covariance)
        depth, branch = (
            (np.arange(len(table)), np.zeros(len(table), int)) if tree is None else (tree.depth, tree.branch)
        )
        table = table[depth]
        table[:, _TIMES : _TIMES + changes.shape[2]] = changes[branch, depth]
        if tree is not None:
            tree.weigh(branches.chances)
            first = table.shape[1] - ending.symbols.numel()
            table[:, first - 2], table[:, first - 1] = tree.weight, np.sqrt(tree.weight)
            self.posed = self.posed._replace(probabilities=tree.probabilities)
            horizon.lower[...], horizon.upper[...] = chain.lower[depth], chain.upper[depth]
            horizon.penalty[...], horizon.stiffness[...] = (
                own[depth] * tree.weight[:, None] for own in (chain.penalty, chain.stiffness)
            )
        self.lead_parameters, horizon.parameters = table[: -horizon.length], table[-horizon.length :]
        memories = self.ending_memories or [ending.memory()] * count
        for number in reversed(range(count if ending.option is not None else 0)):  # the first stays in force
            ending.recall(memories[number])
            values, memories[number] = (
                ending.refresh(chain, lasts[number], setpoints, self._steady_stage),
                ending.memory(),
            )
            leaves = indices([-1]) if tree is None else tree.paths[tree.choices[:, -1] == number, -1]
            horizon.parameters[leaves, table.shape[1] - values.size :] = values
            if tree is not None:
                horizon.lower[leaves], horizon.upper[leaves] = chain.lower[-1], chain.upper[-1]
                horizon.penalty[leaves] = chain.penalty[-1] * tree.weight[leaves, None]
        self.ending_memories = memories
        if tree is not None:
            lift(horizon, tree.leader != np.arange(horizon.length), self._chosen)

    def start_references(self, entering: Floats) -> None:
        """Lead them from this scaled state. `refresh` has just started them from zero."""
        if (references := self._references) is not None:
            self._near = point = self.point_at(entering, getattr(self, "_near", self.dae.nominal))
            added = np.zeros((*references.of_start.shape[:2], len(self.objective.tracked)))
            added[:, :, references.which] = references.of_start * self.objective.tracked_at(point)[references.which]
            horizon, first = self.horizon, _TIMES + self._previews.symbols.numel()
            added = added.reshape(len(added), -1)[slice(None) if horizon.tree is None else horizon.tree.depth]
            horizon.parameters[:, first : first + added.shape[1]] += added

    def _arriving(self, now: float) -> Signals:
        """The disturbances as they reach the equations."""
        lines = self.late_disturbances
        delays = {i: line.samples * self.sample_time for i, line in lines.items()}
        return shifted(self.exogenous, now, delays, {i: self.history[line.entries] for i, line in lines.items()})

    def _parameters(
        self, edges: Floats, end: float, changes: Floats, setpoints: Floats, weights: Floats, ranges: Floats
    ) -> Floats:
        """Those of consecutive stages, without terminal terms. `end` is the time of the last one's end."""
        count, lengths = edges.size - 1, edges[1:] - edges[:-1]
        table, roots = (
            np.zeros((count, self._stage.parameters.numel())),
            self.objective.roots_for(weights, self.sample_time * lengths),
        )
        table[:, 0], table[:, 1], table[:, 2], first = lengths, self.sample_time * edges[:-1], end, _TIMES
        for part in (
            changes.reshape(count, -1),
            setpoints.reshape(count, -1),
            roots,
            ranges[np.maximum(np.arange(count) + len(ranges) - count, 0)],  # a lead has those of the first stage
        ):
            table[:, first : first + part.shape[1]] = part
            first += part.shape[1]
        table[:, first : first + 2 * bool(self._splits.size)] = 1.0
        return table

    def _steady_stage(self, target: Floats, setpoints: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The variables, parameters and limits of one sample at `target`, with no preview and no terminal terms."""
        changes = self._preview_times.constant(np.zeros(self._previews.size))[:1]
        end = target[self.dae.layout.clock].sum()
        setpoints, weights = self._setpoint_times.constant(setpoints)[:1], self.objective.weights[None]
        parameters = self._parameters(np.arange(2.0), end, changes, setpoints, weights, self.rows.ranges[-1:])
        horizon = Horizon(self._stage, np.zeros(2, dtype=bool))
        self.rows.write(horizon, self.sample_time, Intervals(np.ones(2), np.ones(2)), None, steady=True)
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
        start[self.entering.previous] = self.rows.inputs.clip(previous, previous) / self.entering.input_scale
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

    def rows_at(self, plan: Floats, parameters: Floats) -> Floats:
        """The values of all that can have limits."""
        return np.hstack([plan, self._constraints.map(len(plan))(plan.T, parameters.T).full().T])

    def changes_after(self, parameters: Floats) -> Floats:
        """Of the disturbances and parameters from their present values, just after each of these stages."""
        return parameters[:, _TIMES:][:, self._previews.place(1.0, AFTER)]

    def describe(self, failure: Failure) -> str:
        tree, stage = self.horizon.tree, failure.stage
        depth = stage if tree is None else int(tree.depth[stage])
        where = f"in {'sample' if self.grid.uniform else 'interval'} {depth + 1} of the horizon"
        if self.dead_times.lead or self.dead_times.lags.any():
            where = f"in sample {int(self.dead_times.lead + self.grid.edges[depth] + 1e-9) + 1} from now"
        where += "" if tree is None else f", in scenario {tree.scenario[stage]}"
        if failure.row is not None:
            limit = self.ending.describe(self.horizon.chain, depth, failure.row) or self.rows.describe(failure.row)
            return f"{failure.reason}: {limit} cannot be kept {where}"
        if failure.equation is not None:
            return f"{failure.reason}, at the equation '{self._interval.equation_names[failure.equation]}' {where}"
        return failure.reason
