"""Limits as rows of the staged problem."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.control.formulation.layout.dead_times import DeadTimes
from pyomo_nmpc.control.formulation.limits.couplings import Couplings, InputDependence
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.limit import BOUND, BOUNDS, DWELL, PATH, RATE, Key, Limit
from pyomo_nmpc.control.formulation.limits.look_ahead import LookAhead
from pyomo_nmpc.control.formulation.limits.over_time import Calendar, course_of
from pyomo_nmpc.control.formulation.previews.stage_points import StagePoints
from pyomo_nmpc.control.formulation.previews.worst_value import middle_and_reach, worst_value
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.domain_edges import continued_expression
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.solvers.staged import Horizon
from pyomo_nmpc.solvers.symbolic.matrices import column


class Rows(NamedTuple):
    """Those of one limit."""

    rows: Indices
    scale: float
    shares: Floats  # of the interval, that each stands for
    nodes: Indices | None  # of each; None if one row stands for the whole interval
    continuous: bool = True
    on_inputs: bool = False  # whether the inputs determine it alone
    as_sent: bool = False  # and it counts them when they leave the controller


class Variables(NamedTuple):
    """For each stage variable."""

    origin: Indices  # its entry of a point, if limits apply to it; else -1
    node: Indices  # to which it belongs; -1 for a control


class Intervals(NamedTuple):
    """In samples."""

    lengths: Floats
    spans: Floats  # of the user's intervals in which they lie
    lead: float = 0.0  # until the horizon starts


class Written(NamedTuple):
    """What holds for the next move, in the model's units."""

    bounds: Floats  # [side, entry of a point]
    sides: dict[Key, Floats]  # of each declared limit
    ahead: dict[int, LookAhead]  # for the inputs whose scheduled bounds must be approached
    ranges: Floats  # the values of the rows' `symbols` in each stage
    faults: list[str]  # the schedules that have failed


class LimitRows:
    """A hard bound on a variable of the stage needs no row of its own, so it can be added at any time.

    `moves` has a column for each change of the inputs within the stage. Inputs with dead times arrive from earlier
    stages, so a limit that is written in the inputs alone takes them `as_sent`.
    """

    def __init__(
        self,
        dae: Dae,
        limits: Limits,
        points: StagePoints,
        variables: Variables,
        moves: ca.SX,
        late: DeadTimes,
        as_sent: Callable[[ca.SX], ca.SX],
    ) -> None:
        self._dae = dae
        self._limits = limits
        self.variables = variables
        self.times = points.times
        origin = variables.origin
        dependence = InputDependence(dae, np.flatnonzero(late.lags))
        constraints = list[ca.SX]()
        self._jumps = dependence.may_jump()
        self._on_inputs = dependence.entries
        self.count = origin.size
        self.of_limit: dict[Key, Rows] = {}
        self._ranges: dict[Key, ca.SX] = {}
        for key, limit in limits.all.items():
            if key.kind == DWELL or self._is_variable_bound(key):
                continue
            scale = expression_scale(dae, limit.expression)
            expression = continued_expression(dae, limit.expression)
            along = key.kind != RATE and not key.at_end
            if along:
                values, shares = self._along(points, key, expression, scale)
            else:
                values = (
                    dae.function([expression])(points.end) if key.at_end else moves[dae.inputs.index(key.name), :].T
                )
                shares = np.ones(values.numel())
            alone = along and dependence.is_on_inputs_alone(expression)
            direct = alone and not ca.depends_on(expression, dae.symbols_of(dae.layout.dependent))
            nodes = np.arange(shares.size) if along and shares.size == self.times.size and not alone else None
            continuous = not ca.depends_on(expression, dae.symbols_of(np.flatnonzero(self._jumps)))
            self.of_limit[key] = Rows(
                self.count + np.arange(shares.size), scale, shares, nodes, continuous, alone, direct
            )
            constraints.append((as_sent(values) if direct else values) / scale)
            self.count += shares.size
        self.constraints = column(constraints)
        self.couplings = Couplings(dae, dependence, limits.all, delayed=bool(late.lead))

    def _along(self, points: StagePoints, key: Key, expression: ca.SX, scale: float) -> tuple[ca.SX, Floats]:
        rows, weights = points.rows(expression, np.flatnonzero(self._jumps))
        if any(len(values) > 1 for values in rows):
            middle, reach = ca.vertsplit(self._ranges.setdefault(key, ca.SX.sym("range", 2)))
            rows = [[worst_value(values, middle, reach, scale)] if len(values) > 1 else values for values in rows]
        return column([values[0] for values in rows]), np.array(weights)

    @property
    def symbols(self) -> ca.SX:
        """The stage's parameters that the rows need."""
        return column(list(self._ranges.values()))

    @property
    def ranged(self) -> list[Key]:
        """The limits whose middle and reach those are."""
        return list(self._ranges)

    def _is_variable_bound(self, key: Key) -> bool:
        return key == Key(BOUND, key.name) and self._dae.position.get(key.name, -2) in self.variables.origin

    def of_variable(self, name: str) -> Rows:
        i = self._dae.position[name]
        origin, node = self.variables
        rows = np.flatnonzero(origin == i)
        is_input = name in self._dae.inputs
        nodes = None if self._on_inputs[i] else node[rows]
        return Rows(rows, self._dae.scale[i], np.ones(rows.size), nodes, not self._jumps[i], nodes is None, is_input)

    def check(self, replacements: dict[Key, Limit]) -> None:
        for key, limit in replacements.items():
            if key.kind == DWELL or self._is_variable_bound(key):
                continue
            old = self._limits.all.get(key)
            same = old is not None and bool(ca.is_equal(old.expression, limit.expression, 200))
            if old is None or not same or (old.gives_way, old.rank) != (limit.gives_way, limit.rank):
                raise DataError(
                    f"The {key} is not among those that the Controller was built with, or differs from it in more "
                    "than its numbers. Declare it in constraints=, if need be with limits that never bind."
                )

    def mark(self, horizon: Horizon) -> Flags:
        """Say which rows may be soft, and which are firm. Returns those that limit a choice of inputs."""
        origin = self.variables.origin
        chosen = np.arange(horizon.firm.size) < horizon.stage.controls.stop
        horizon.firm[: origin.size] |= (origin >= 0) & self._on_inputs[origin]
        for key, limit_rows in self.of_limit.items():
            horizon.soft[limit_rows.rows] = self._limits.all[key].gives_way
            chosen[limit_rows.rows] = key.kind == RATE
            horizon.firm[limit_rows.rows] = key.kind == RATE or key in self.couplings.keys
        return chosen

    def write(
        self, horizon: Horizon, sample_time: float, intervals: Intervals, start: tuple[float, Floats] | None
    ) -> Written:
        """Fill the limits of a chain of stages. `start` has its time, and the inputs in force.

        Without that, schedules are read at the limits' own `time`.
        """
        dae = self._dae
        origin = self.variables.origin
        faults = list[str]()
        sides = np.array([horizon.lower, horizon.upper])
        chosen = self.mark(horizon)
        places = np.flatnonzero(origin >= 0)
        sides[:, :, places] = (np.array([dae.lower, dae.upper]) / dae.scale)[:, None, origin[places]]
        edges = np.append(0.0, np.cumsum(intervals.lengths))
        now_sides = {}
        ranges = list[Floats]()
        for key, limit in self._limits.all.items():
            if key.kind == DWELL:
                continue
            limit_rows = self.of_limit[key] if key in self.of_limit else self.of_variable(key.name)
            values = np.tile(self._limits.steady_sides(limit)[:, None, None], (1, horizon.length, limit_rows.rows.size))
            if limit.schedules and start is not None:
                lead = 0.0 if limit_rows.as_sent or key.kind == RATE else intervals.lead
                values[...] = self._scheduled(limit, limit_rows, Calendar(start[0], sample_time, lead + edges), faults)
            now_sides[key] = values[:, 0, 0].copy()
            if key in self._ranges:
                ranges += middle_and_reach(*values[:, :, 0])
            stages = slice(-1, None) if key.at_end else slice(None)
            if key.kind == RATE:  # the first change has had the interval before; a polynomial's others have their own
                spans = intervals.spans
                values *= (
                    np.column_stack([np.append(1.0, spans[:-1]), *[spans] * (limit_rows.rows.size - 1)])
                    / limit_rows.rows.size
                )
            sides[:, stages, limit_rows.rows] = values[:, stages] / limit_rows.scale
            durations = limit_rows.shares * (1.0 if key.at_end else sample_time * intervals.lengths[:, None])
            horizon.penalty[stages, limit_rows.rows] = (limit.soft or 0.0) * limit_rows.scale * durations
            horizon.stiffness[stages, limit_rows.rows] = (limit.quadratic or 0.0) * limit_rows.scale**2 * durations
        controls = indices(horizon.stage.controls)
        for name, value in self._limits.pinned.items():
            limit_rows = self.of_variable(name)
            sides[:, :, limit_rows.rows] = value / limit_rows.scale
        sides[:, :, controls] = _over_blocks(sides[:, :, controls], horizon.held)
        bounds = np.array([dae.lower, dae.upper])
        bounds[:, origin[places[::-1]]] = sides[:, 0, places[::-1]] * dae.scale[origin[places[::-1]]]
        ahead = {} if start is None else self._look_ahead(Calendar(start[0], sample_time, edges), start[1])
        for i, coming in ahead.items():
            scale = dae.scale[dae.layout.inputs][i]
            last = controls[i - len(dae.inputs)]  # of a polynomial, the value with which it ends
            rate = self.of_limit.get(Key(RATE, dae.inputs[i]))
            moves = np.array([[-np.inf], [np.inf]]) if rate is None else sides[:, :, rate.rows].sum(axis=2) * rate.scale
            is_polynomial = controls.size > len(dae.inputs)
            ramp = coming.of_plan(sides[:, :, last] * scale, moves, ~horizon.held, is_polynomial=is_polynomial)
            sides[:, :, last] = ramp / scale
            bounds[:, dae.layout.inputs.start + i] = coming.present
        horizon.lower[...], horizon.upper[...] = sides
        lift(horizon, horizon.held, chosen)  # a held input has been limited where it was chosen
        return Written(bounds, now_sides, ahead, np.array(ranges).reshape(-1, horizon.length).T, faults)

    def _look_ahead(self, calendar: Calendar, previous: Floats) -> dict[int, LookAhead]:
        limits = self._limits
        return {
            i: LookAhead(limits, name, calendar, self.times, previous.item(i))
            for i, name in enumerate(self._dae.inputs)
            if (bound := limits.all.get(Key(BOUND, name))) is not None
            and bound.schedules
            and name not in limits.pinned
            and (Key(RATE, name) in limits.all or Key(DWELL, name) in limits.all)
        }

    def _scheduled(self, limit: Limit, limit_rows: Rows, calendar: Calendar, faults: list[str]) -> Floats:
        course = course_of(limit, calendar, self.times, faults)
        if limit.kind == RATE or limit.at_end:
            values = course.following if limit.at_end else course.first
        elif limit_rows.nodes is None or limit.key in self._ranges:
            values = course.all_through()
        else:
            values = course.at_nodes(continuous=limit_rows.continuous and not (limit.soft or limit.quadratic))[
                :, :, limit_rows.nodes
            ]
        values = self._limits.within_model(limit, values)
        if (wrong := ~(values[0] <= values[1]) | (values[0] == np.inf) | (values[1] == -np.inf)).any():
            faults.append(f"the {limit.key}, which allows no value")
            values = np.where(
                wrong, self._limits.within_model(limit, np.array([-np.inf, np.inf]))[:, None, None], values
            )
        return values

    def of_plant(self, size: int) -> Flags:
        """Among the `size` rows of a stage, the limits of all but the inputs as they are sent."""
        rows = np.arange(size) < self.count
        rows[: self.variables.node.size] = self.variables.node >= 0
        for key, limit_rows in self.of_limit.items():
            rows[limit_rows.rows] = key.kind != RATE and not limit_rows.as_sent
        return rows

    def named(self, limits: dict[Key, Limit]) -> dict[Key, Rows]:
        """The rows of all limits but those on rates, with the model's own bounds."""
        dae = self._dae
        origin = self.variables.origin
        limited = [
            dae.names[i] for i in np.unique(origin[origin >= 0]) if np.isfinite([dae.lower[i], dae.upper[i]]).any()
        ]
        keys = [*(key for key in limits if key.kind in (*BOUNDS, PATH)), *(Key(BOUND, n) for n in limited)]
        return {key: self.of_limit[key] if key in self.of_limit else self.of_variable(key.name) for key in keys}

    def describe(self, row: int) -> str:
        if row < self.variables.origin.size:
            return f"the {Key(BOUND, self._dae.names[self.variables.origin[row]])}"
        return next(f"the {key}" for key, limit_rows in self.of_limit.items() if row in limit_rows.rows)


def _over_blocks(sides: Floats, held: Flags) -> Floats:
    """A block's inputs must suit all of its intervals, if any can."""
    starts = np.flatnonzero(~held)
    sides = sides.copy()
    if starts.size < held.size:
        whole = np.array([np.maximum.reduceat(sides[0], starts), np.minimum.reduceat(sides[1], starts)])
        sides[:, starts] = np.where(whole[0] <= whole[1], whole, sides[:, starts])
    return sides


def lift(horizon: Horizon, stages: Flags, rows: Flags) -> None:
    """These have no limits."""
    where = np.ix_(stages, rows)
    horizon.lower[where] = -np.inf
    horizon.upper[where] = np.inf
