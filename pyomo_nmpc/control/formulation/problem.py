"""The optimal control problem of a controller, as a staged problem."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.control.formulation.cost.objective import Objective, cost_scale
from pyomo_nmpc.control.formulation.cost.reference import References
from pyomo_nmpc.control.formulation.layout.dead_times import DeadTimes
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.layout.size import check_size
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.inputs import InputLimits
from pyomo_nmpc.control.formulation.limits.limit import Key, Limit
from pyomo_nmpc.control.formulation.limits.rows import Intervals, Rows, lift
from pyomo_nmpc.control.formulation.previews.paths import end_time
from pyomo_nmpc.control.formulation.previews.preview import Preview, Timetable
from pyomo_nmpc.control.formulation.previews.shifts import shifted
from pyomo_nmpc.control.formulation.stage import ControlStage, Formulation
from pyomo_nmpc.control.formulation.uncertainty.branches import Branches
from pyomo_nmpc.control.formulation.uncertainty.choice import uncertainty_of
from pyomo_nmpc.control.formulation.uncertainty.forks import Forks, spread_out
from pyomo_nmpc.control.formulation.uncertainty.noise import Noise
from pyomo_nmpc.control.schedule import Signals, fault_of
from pyomo_nmpc.errors import DataError, SolveError, listing
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.domain_edges import continued
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.solvers.staged import Failure, Horizon
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.tree import Tree

_NONE = frozenset[int]()
TRUST = 0.5  # a state that is off by half its size makes the prepared move worthless


class Posed(NamedTuple):
    """What a `Move` needs to know of the horizon for which it was found. Its arrays are never changed."""

    declared: Floats  # [side, interval, row]: the limits, before any margin
    named: Callable[[], dict[Key, Rows]]
    tree: Tree | None = None
    probabilities: Floats | None = None
    margins: Callable[[], dict[str, Floats]] | None = None  # at the end of each interval
    ranked: tuple[Indices, Floats, Floats] | None = None  # the rows that give way for their rank, prices, limits


class ControlProblem:
    """Its `stage`, and the numbers of the `horizon`, which `refresh` keeps up to date."""

    def __init__(self, system: System, formulation: Formulation) -> None:
        self.system = system
        self.sample_time = formulation.sample_time
        self.degree = formulation.degree
        self.core = core = core_of(system)
        self.dae = core.dae
        self.given_grid = formulation.grid
        self.uncertainty = uncertainty_of(core, formulation.robust)
        self.covariance: pd.DataFrame | None = None  # an estimator's latest
        branches = self.uncertainty.chances.size if isinstance(self.uncertainty, Branches) else 1
        uncertain = branches > 1 or isinstance(self.uncertainty, Noise)
        late = DeadTimes(core, self.sample_time, formulation.grid, self.degree, formulation.shrinking, uncertain)
        self.dead_times = late
        self.full_grid = late.grid
        dae = core.dae
        layout = core.dae.layout
        self.transcription = formulation.transcription
        values = check_size(dae, self.transcription, self.degree, self.full_grid.lengths.size + late.lead_edges.size)
        self.forks = Forks(self.uncertainty, formulation.grid, self.full_grid, values)
        self.objective = Objective(core, formulation.cost, self.sample_time)
        self.limits = Limits(core, formulation.constraints, self.sample_time)
        if (
            self.objective.is_empty
            and formulation.terminal is None
            and not any(limit.soft or limit.quadratic for limit in self.limits.all.values())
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

        self.stage = stage = ControlStage(core, formulation, self.objective, self.limits, late, branches=branches > 1)
        self.entering = stage.entering
        self.ending = stage.ending
        self.rows = stage.rows
        self.inputs = InputLimits(dae, self.limits, stage.rows.couplings, self.sample_time)
        self._near = dae.nominal
        self.lay_out(self.full_grid)

    def check_inputs(self, limits: Iterable[Limit]) -> None:
        held = [*self.core.remarks.integers, *(limit.name for limit in limits if limit.least_move)]
        if self.degree and held:
            raise DataError(f"{listing(held)} moves in steps, so it is held over each sample. Use input_degree=0.")

    def lay_out(self, grid: Grid) -> None:
        """Start a new horizon on this grid; `refresh` must follow."""
        late = self.dead_times
        later = grid.covering(grid.edges[:-1] + 1)
        self.grid = grid
        horizon = Horizon(self.stage.functions, grid.held, later, late.stride, self.forks.tree_of(grid.lengths.size))
        horizon.trust[self.entering.states] = horizon.trust[self.entering.present] = TRUST
        horizon.soft[self.stage.functions.convex] = horizon.soft[self.stage.absolute.rows] = True
        horizon.domain = self.stage.domain
        self.horizon = horizon
        self._chosen = self.rows.mark(horizon)
        self.integer_rows = np.zeros(horizon.firm.size, dtype=bool)
        for name in self.core.remarks.integers:
            self.integer_rows[self.rows.of_variable(name).rows] = True
        self._written: tuple[object, object] = None, None
        self.base = np.zeros(0)
        self.depends_on = indices([])  # the entries of the entering state from which some numbers are found
        edges = np.append(late.lead_edges, late.lead + grid.edges)
        rule = self.stage.interval.rule
        self._edges_in_samples = edges
        self._preview_times = Timetable(self.stage.previews, edges)
        # A rule of one node compares the variable at that node's time, so the mean would be a setpoint that lags.
        self._setpoint_times = Timetable(self.stage.setpoints, edges, exact_means=rule.times.size > 1)
        constants = self.objective.time_constants / self.sample_time
        self._references = References(rule, grid.edges, constants) if constants.any() else None
        self._write_limits(None)

    def _write_limits(self, start: tuple[float, Floats] | None) -> list[str]:
        limits = self.limits
        chain = self.horizon.chain
        late = self.dead_times
        scheduled = any(limit.schedules for limit in limits.all.values())
        if not scheduled and self._written[0] is limits.all and self._written[1] is limits.pinned:
            return []
        intervals = Intervals(self.grid.lengths, late.spans[: chain.length], late.lead)
        written = self.rows.write(chain, self.sample_time, intervals, start)
        self.inputs.set(written.bounds, written.sides, written.ahead)
        self._ranges = written.ranges
        if late.shortest > late.lead:  # no move reaches these stages
            lift(chain, self.grid.edges[1:] <= late.shortest + 1e-9, self.rows.of_plant(chain.firm.size))
        self._written = (limits.all, limits.pinned)
        self._scheduled = scheduled
        self.posed = Posed(
            np.array([chain.lower, chain.upper]), functools.partial(self.rows.named, limits.all), self.horizon.tree
        )
        return written.faults

    def restore_limits(self) -> None:
        """Give the horizon the limits and penalties of the last `refresh`. Call it before they are changed, too."""
        horizon = self.horizon
        if self.base.size:
            horizon.lower[...], horizon.upper[...], horizon.penalty[...] = self.base
        else:
            self.base = np.array([horizon.lower, horizon.upper, horizon.penalty])
        self.posed = self.posed._replace(margins=None, ranked=None)

    @property
    def _follows_present(self) -> bool:
        """Whether targets or scenarios are found from the present disturbances and parameters."""
        clipped = isinstance(self.uncertainty, Branches) and self.uncertainty.follows_present
        return clipped or self.ending.follows_disturbances or self.objective.source is not None

    @property
    def varies(self) -> bool:
        """Whether the numbers may differ from sample to sample, though nobody has changed them."""
        objective = self.objective
        schedules = self.exogenous.schedules or objective.setpoints.schedules or objective.weighting.schedules
        follows = self._follows_present or self._references is not None
        return follows or self._scheduled or bool(schedules or self.late_disturbances)

    @property
    def fixed(self) -> frozenset[int]:
        """The disturbances and parameters whose values a tree gives."""
        uncertainty = self.uncertainty
        return (
            frozenset(uncertainty.places.tolist())
            if isinstance(uncertainty, Branches) and uncertainty.is_absolute
            else _NONE
        )

    def refresh(self, now: float, previous: Floats) -> list[str]:
        """Write the limits, setpoints, weights, previews and terminal ingredients of the horizon that starts `now`.

        `previous` are the inputs in force. Returns the signals whose functions have given no number; their last values
        stand in for them.
        """
        horizon = self.horizon
        objective = self.objective
        edges = self._edges_in_samples
        if self.base.size:
            self.restore_limits()
        self.base = np.zeros(0)
        self.limits.time = end_time(now, self.sample_time * edges.item(-1))
        faults = self._write_limits((now, previous))
        depends = np.full(self.entering.scale.size, self._references is not None)
        depends[self.entering.present] |= self._follows_present
        depends[self.entering.previous] |= bool(self.limits.pinned or self.inputs.ahead)
        self.depends_on = np.flatnonzero(depends)
        end = self.limits.time
        length = horizon.chain.length
        outside = Preview(self._arriving(now), now, edges)
        count = self.stage.previews.size  # the clock comes after those
        present = self.exogenous.current.copy()
        source = objective.follow(self.exogenous, self.limits.pinned)
        tracked = Preview(shifted(objective.setpoints, now, objective.setpoint_delays, {}), now, edges)
        changes = self._preview_times.values(outside)[:, :, :count] - present[:count]
        setpoints = self._setpoint_times.values(tracked)
        last_setpoints = tracked.end
        last = outside.end
        last[count:] = end
        if source is not None and outside.paths:
            nodes = self._setpoint_times.values(outside)
            rule = self.stage.interval.rule
            shares = np.tile(rule.weights, rule.pieces) / rule.pieces
            setpoints, last_setpoints = source.along(present, objective.setpoints.current.copy(), nodes, shares, last)
        if self._references is not None:
            setpoints[-length:] = self._references.from_zero(setpoints[-length:])
        weights, unweighed = objective.weights_over(now, edges, self.dead_times.lead)
        horizon.cost_scale = horizon.chain.cost_scale = cost_scale(
            max(objective.curvature(weights), self.ending.curvature)
        )
        if self.stage.absolute.rows.stop > self.stage.absolute.rows.start:
            self.stage.absolute.write(horizon.chain, weights[-length:], self.sample_time * self.grid.lengths)
            horizon.damping = self.stage.absolute.damping(horizon.chain)
        table = self.stage.parameters(
            edges, end, changes, setpoints, weights, self._ranges
        )  # earlier Moves keep theirs
        end_with = functools.partial(
            self.ending.refresh, horizon.chain, setpoints=last_setpoints, steady_stage=self._steady_stage
        )
        if isinstance(branches := self.uncertainty, Branches):
            table = spread_out(
                self.stage,
                horizon,
                branches.chances,
                table,
                branches.changes(present[:count], changes, self.covariance),
            )
            lasts = np.tile(last, (branches.chances.size, 1))
            lasts[:, :count] = present[:count] + branches.changes(
                present[:count], (last - present)[:count], self.covariance
            )
            self.forks.end_each(self.ending, horizon, table[-horizon.length :], end_with, lasts)
            lift(horizon, horizon.leader != np.arange(horizon.length), self._chosen)
            self.posed = self.posed._replace(probabilities=None if horizon.tree is None else horizon.tree.probabilities)
        else:
            ending = end_with(last)
            table[-1, table.shape[1] - ending.size :] = ending
        self.lead_parameters = table[: -horizon.length]
        horizon.parameters = table[-horizon.length :]
        faults += [fault_of(name, error) for name, error in outside.failed.items()] + unweighed
        return faults + [fault_of(f"the setpoint of {name}", error) for name, error in tracked.failed.items()]

    def start_references(self, entering: Floats) -> None:
        """Lead them from this scaled state. `refresh` has just started them from zero."""
        if (references := self._references) is not None:
            self._near = point = self.point_at(entering, self._near)
            added = np.zeros((*references.of_start.shape[:2], len(self.objective.tracked)))
            added[:, :, references.which] = references.of_start * self.objective.tracked_at(point)[references.which]
            horizon = self.horizon
            first = self.stage.changes.stop
            added = added.reshape(len(added), -1)[slice(None) if horizon.tree is None else horizon.tree.depth]
            horizon.parameters[:, first : first + added.shape[1]] += added

    def _arriving(self, now: float) -> Signals:
        """The disturbances as they reach the equations."""
        lines = self.late_disturbances
        delays = {i: line.samples * self.sample_time for i, line in lines.items()}
        return shifted(self.exogenous, now, delays, {i: self.history[line.entries] for i, line in lines.items()})

    def _steady_stage(self, target: Floats, setpoints: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The variables, parameters and limits of one sample at `target`, with no preview and no terminal terms."""
        changes = self._preview_times.constant(np.zeros(self.stage.previews.size))[:1]
        end = target[self.dae.layout.clock].sum()
        setpoints = self._setpoint_times.constant(setpoints)[:1]
        weights = self.objective.weights[None]
        parameters = self.stage.parameters(np.arange(2.0), end, changes, setpoints, weights, self._ranges[-1:])
        horizon = Horizon(self.stage.functions, np.zeros(2, dtype=bool))
        self.rows.write(horizon, self.sample_time, Intervals(np.ones(2), np.ones(2)), None)
        return self.stage.at(target), parameters[0], horizon.lower[0], horizon.upper[0]

    @interruptible
    def point_at(self, entering: Floats, near: Floats) -> Floats:
        """The point of an entering state; its algebraics stay those of `near` if they cannot be solved for."""
        point = near.copy()
        layout = self.entering
        values = entering * self.entering.scale
        entries = np.append(np.arange(layout.waiting.start), layout.waiting.start + self.dead_times.arriving)
        point[layout.embedded[entries]] = values[entries]
        with contextlib.suppress(SolveError):
            point = continued(self.dae).consistent(point)
        return point

    def resting_plan(self, entering: Floats) -> Floats:
        """A first guess: everything stays as it is."""
        start = entering.copy()
        previous = start[self.entering.previous] * self.entering.input_scale
        start[self.entering.previous] = self.inputs.clip(previous, previous) / self.entering.input_scale
        plan = np.tile(self.stage.at(self.point_at(start, self.dae.nominal)), (self.horizon.length, 1))
        if not self.dead_times.lags.any():
            return plan
        plan[:, : start.size] = start
        plan[:, self.stage.functions.controls] = start[self.entering.previous]
        return self.horizon.linked(plan)

    def describe(self, failure: Failure) -> str:
        tree = self.horizon.tree
        stage = failure.stage
        depth = stage if tree is None else int(tree.depth[stage])
        where = f"in {'sample' if self.grid.uniform else 'interval'} {depth + 1} of the horizon"
        if self.dead_times.lead or self.dead_times.lags.any():
            where = f"in sample {int(self.dead_times.lead + self.grid.edges[depth] + 1e-9) + 1} from now"
        where += "" if tree is None else f", in scenario {tree.scenario[stage]}"
        if failure.row is not None:
            if terminal := self.ending.describe(self.horizon.chain, depth, failure.row):
                return f"{failure.reason}: {terminal} cannot be kept {where}{self.ending.remedy()}"
            return f"{failure.reason}: {self.rows.describe(failure.row)} cannot be kept {where}"
        if failure.equation is not None:
            return f"{failure.reason}, at the equation '{self.stage.interval.equation_names[failure.equation]}' {where}"
        return failure.reason
