"""The model's and the user's constraints, as rows of the staged problem."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.checks import instance
from pyomo_nmpc.control.constraints import Bound, Constraint, PathConstraint, RateLimit
from pyomo_nmpc.control.formulation.input_limits import InputDependence, InputProjection
from pyomo_nmpc.control.formulation.previews.stage_points import StagePoints
from pyomo_nmpc.control.formulation.previews.worst_value import middle_and_reach, worst_value
from pyomo_nmpc.errors import DataError, ModelError
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import Inequality
from pyomo_nmpc.model.domain_edges import continued_expression
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.solvers.staged import Horizon
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column

BOUND, SOFT_BOUND, RATE, PATH = "bound on", "soft bound on", "rate limit of", "constraint"
AT_END = "terminal "  # before the kind of a limit that holds only at the horizon's end


@dataclass(frozen=True, eq=False)
class Limit:
    """One constraint, in the model's units. A later one of the same kind and name replaces it."""

    kind: str
    name: str
    expression: ca.SX
    lower: float
    upper: float
    soft: float | None = None

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.name


@dataclass(frozen=True, eq=False)
class _Rows:
    rows: Indices
    scale: float
    durations: Floats  # the time that each row stands for


class Limits:
    """A hard bound on a variable of the stage needs no row of its own, so it can be added at any time."""

    def __init__(self, core: Core, constraints: Iterable[Constraint]) -> None:
        self._dae, self._vocabulary = core.dae, core.vocabulary
        dae = self._dae
        self._limits = {(PATH, name): Limit(PATH, name, *inequality) for name, inequality in dae.inequalities.items()}
        for i in indices(dae.layout.rates):
            if np.isfinite([dae.lower[i], dae.upper[i]]).any():
                self._limits[BOUND, dae.names[i]] = Limit(BOUND, dae.names[i], dae.symbols[i], -math.inf, math.inf)
        self._limits |= self._resolve(constraints)
        self._rows: dict[tuple[str, str], _Rows] = {}
        self._moving_bounds: dict[str, Differentiable] = {}
        self._ranges: dict[tuple[str, str], ca.SX] = {}

    def _resolve(self, constraints: Iterable[Constraint]) -> dict[tuple[str, str], Limit]:
        """Within one list, a lower and an upper Bound on the same variable make one."""
        found: dict[tuple[str, str], Limit] = {}
        for constraint in [constraints] if isinstance(constraints, Constraint) else constraints:
            instance(
                constraint, (Bound, RateLimit, PathConstraint), "A constraint", "a Bound, RateLimit or PathConstraint"
            )
            for limit in self._limits_of(constraint):
                if getattr(constraint, "at_end", False):
                    limit = replace(limit, kind=AT_END + limit.kind)
                if (other := found.get(limit.key)) is not None:
                    if limit.kind.endswith(PATH) or limit.soft != other.soft:
                        raise DataError(f"The {limit.kind} '{limit.name}' is given twice. Give it once.")
                    limit = replace(limit, lower=max(limit.lower, other.lower), upper=min(limit.upper, other.upper))
                lower, upper = self._effective(limit)
                if lower > upper:
                    raise DataError(
                        f"The {limit.kind} '{limit.name}' allows no value: together with the model's own "
                        f"bounds, it must be at least {lower:g} and at most {upper:g}."
                    )
                found[limit.key] = limit
        return found

    def _limits_of(self, constraint: Constraint) -> Iterator[Limit]:
        dae, vocabulary = self._dae, self._vocabulary
        if isinstance(constraint, PathConstraint):
            yield from self._path_limits(constraint)
        elif isinstance(constraint, RateLimit):
            for name in vocabulary.names(constraint.variable, "RateLimit", dae.names[dae.layout.inputs]):
                yield Limit(RATE, name, dae.expression(name), *constraint.limits)
        else:
            for name in vocabulary.names(constraint.variable, "Bound"):
                if dae.position.get(name, 0) >= dae.layout.exogenous.start:
                    raise ModelError(f"In Bound: '{name}' is a disturbance or a parameter; no input can move it.")
                kind = BOUND if constraint.soft is None else SOFT_BOUND
                yield Limit(kind, name, dae.expression(name), *constraint.limits, constraint.soft)

    def _path_limits(self, constraint: PathConstraint) -> Iterator[Limit]:
        given = constraint.inequality
        if isinstance(given, str) or hasattr(given, "parent_component"):
            for name in self._vocabulary.inequalities(given):
                yield Limit(PATH, name, *self._dae.inequalities[name], constraint.soft)
        else:
            name = constraint.name or str(given)
            yield Limit(PATH, name, *self._vocabulary.relation(given, f"The PathConstraint '{name}'"), constraint.soft)

    def _effective(self, limit: Limit) -> tuple[float, float]:
        i = self._dae.position.get(limit.name) if limit.kind == BOUND else None
        if i is None:
            return limit.lower, limit.upper
        return max(limit.lower, self._dae.lower[i]), min(limit.upper, self._dae.upper[i])

    def place(
        self,
        points: StagePoints,
        origin: Indices,
        moves: ca.SX,
        sample_time: float,
        lagging: Indices,
        as_sent: Callable[[ca.SX], ca.SX],
    ) -> ca.SX:
        """Give each limit its rows, and return the stage's constraints.

        `origin` has, for each stage variable that limits apply to, its entry of a point; else -1. `moves` has a
        column for each change of the inputs within the stage. The `lagging` inputs arrive from earlier stages, so
        a limit that is written in the inputs alone takes them `as_sent`.
        """
        dae, constraints = self._dae, []
        self._origin, count, dependence = origin, origin.size, InputDependence(dae, lagging)
        self._firm = np.flatnonzero((origin >= 0) & dependence.entries[origin]).tolist()
        self._jumping = np.flatnonzero(dependence.may_jump())
        self._on_inputs: list[tuple[str, str]] = []
        for limit in self._limits.values():
            if self._is_variable_bound(limit):
                continue
            scale, expression = expression_scale(dae, limit.expression), continued_expression(dae, limit.expression)
            if limit.kind == RATE:
                values = moves[dae.position[limit.name] - dae.layout.inputs.start, :].T
                weights = np.ones(values.numel())
            elif limit.kind.startswith(AT_END):
                values, weights = dae.function([expression])(points.end), np.ones(1) / sample_time
            else:
                values, weights = self._along(points, limit.key, expression, scale)
            self._rows[limit.key] = _Rows(count + np.arange(weights.size), scale, sample_time * weights)
            alone = limit.kind in (BOUND, SOFT_BOUND, PATH) and dependence.is_on_inputs_alone(expression)
            direct = alone and not ca.depends_on(expression, dae.symbols_of(dae.layout.dependent))
            constraints.append((as_sent(values) if direct else values) / scale)
            count += weights.size
            if alone and limit.soft is None:
                self._on_inputs.append(limit.key)
                self._firm += self._rows[limit.key].rows.tolist()
        expressions = [self._limits[key].expression for key in self._on_inputs]
        through_algebraics = bool(dependence.entries[dae.layout.dependent].any())
        self._projection = InputProjection(dae, dependence, expressions) if expressions or through_algebraics else None
        return column(constraints)

    def _along(
        self, points: StagePoints, key: tuple[str, str], expression: ca.SX, scale: float
    ) -> tuple[ca.SX, Floats]:
        rows, weights = points.rows(expression, self._jumping)
        if any(len(values) > 1 for values in rows):
            middle, reach = ca.vertsplit(self._ranges.setdefault(key, ca.SX.sym("range", 2)))
            rows = [[worst_value(values, middle, reach, scale)] if len(values) > 1 else values for values in rows]
        return column([values[0] for values in rows]), np.array(weights)

    @property
    def symbols(self) -> ca.SX:
        """The stage's parameters that the rows need."""
        return column(list(self._ranges.values()))

    def parameters(self) -> list[float]:
        """The values of `symbols`."""
        return [value for key in self._ranges for value in middle_and_reach(*self._effective(self._limits[key]))]

    def _is_variable_bound(self, limit: Limit) -> bool:
        return limit.kind == BOUND and self._dae.position.get(limit.name, -2) in self._origin

    def parse(self, constraints: Iterable[Constraint]) -> dict[tuple[str, str], Limit]:
        """Check replacements without taking them up."""
        found = self._resolve(constraints)
        for limit in found.values():
            if self._is_variable_bound(limit):
                continue
            old = self._limits.get(limit.key)
            same = old is not None and bool(ca.is_equal(old.expression, limit.expression, 200))
            if old is None or not same or (old.soft is None) != (limit.soft is None):
                raise DataError(
                    f"The {limit.kind} '{limit.name}' is not among those that the Controller was built with, or "
                    "differs from it in more than its numbers. Declare it in constraints=, if need be with "
                    "limits that never bind."
                )
        return found

    def set(self, limits: dict[tuple[str, str], Limit]) -> None:
        self._limits |= limits

    def numbers(self) -> Floats:
        """All that `set` can change."""
        return np.array([(limit.lower, limit.upper, limit.soft or 0.0) for limit in self._limits.values()])

    def as_constraints(self) -> list[Constraint]:
        """Constraints that give these limits again, row for row."""
        found: list[Constraint] = []
        for limit in self._limits.values():
            name, lower, upper, at_end = limit.name, limit.lower, limit.upper, limit.kind.startswith(AT_END)
            if limit.kind == RATE:
                found.append(RateLimit(name, max_move=(-lower, upper)))
            elif limit.kind.endswith(PATH):
                inequality = Inequality(limit.expression, lower, upper)
                found.append(PathConstraint(inequality, soft=limit.soft, at_end=at_end, name=name))
            else:
                found.append(Bound(name, lower=lower, upper=upper, soft=limit.soft, at_end=at_end))
        return found

    def variable_bounds(self) -> tuple[Floats, Floats]:
        """The hard bounds of the entries of a point."""
        dae = self._dae
        lower, upper = dae.lower.copy(), dae.upper.copy()
        for limit in self._limits.values():
            if limit.kind == BOUND and limit.name in dae.position:
                lower[dae.position[limit.name]], upper[dae.position[limit.name]] = self._effective(limit)
        return lower, upper

    def steady_rows(self) -> list[Limit]:
        """The limits that a steady state must keep, besides `variable_bounds`."""
        own = [limit for limit in self._limits.values() if limit.kind in (BOUND, SOFT_BOUND, PATH)]
        return [limit for limit in own if limit.kind != BOUND or limit.name not in self._dae.position]

    def write(self, horizon: Horizon, lengths: Floats | None = None, spans: Floats | None = None) -> None:
        """Fill the limits of a horizon with stages of these `lengths`, and note those of the inputs.

        `spans` are those of the user's intervals in which the stages lie.
        """
        dae, origin = self._dae, self._origin
        lengths = np.ones(horizon.length) if lengths is None else lengths
        spans = lengths if spans is None else spans
        lower, upper = self.variable_bounds()
        least_move, greatest_move = np.full(lower.size, -np.inf), np.full(lower.size, np.inf)
        chosen = np.arange(horizon.firm.size) < horizon.stage.controls.stop  # the limits of a choice of inputs
        for key, place in self._rows.items():
            limit, stages, durations = self._limits[key], slice(None), lengths[:, None] * place.durations
            size: Floats | float = 1.0
            low, high = self._effective(limit)
            if limit.kind.startswith(AT_END):
                stages, durations = slice(-1, None), place.durations
            elif limit.kind == RATE:
                least_move[dae.position[limit.name]], greatest_move[dae.position[limit.name]] = low, high
                chosen[place.rows] = True
                # The first change has had the interval before; a polynomial's others have their own.
                size = np.column_stack([np.append(1.0, spans[:-1]), *[spans] * (place.rows.size - 1)])
                size /= place.rows.size
            horizon.lower[stages, place.rows] = size * low / place.scale
            horizon.upper[stages, place.rows] = size * high / place.scale
            horizon.penalty[stages, place.rows] = (limit.soft or 0.0) * place.scale * durations
            horizon.soft[place.rows] = limit.soft is not None
        variables = np.flatnonzero(origin >= 0)
        horizon.lower[:, variables] = (lower / dae.scale)[origin[variables]]
        horizon.upper[:, variables] = (upper / dae.scale)[origin[variables]]
        horizon.firm[chosen], horizon.firm[self._firm] = True, True
        repeated = np.ix_(horizon.held, chosen)  # a held input has been limited where it was chosen
        horizon.lower[repeated], horizon.upper[repeated] = -np.inf, np.inf
        inputs = dae.layout.inputs
        self._input_range = (lower[inputs], upper[inputs])
        limited = any(kind == RATE for kind, _ in self._limits)
        self._move_range = (least_move[inputs], greatest_move[inputs]) if limited else None
        self.of_inputs = np.array([least_move[inputs], greatest_move[inputs], *self._input_range])

    def clip(self, inputs: Floats, previous: Floats) -> Floats:
        """The nearest inputs within the limits. Should the two conflict, bounds win over rate limits."""
        if self._move_range is not None:
            inputs = np.minimum(np.maximum(inputs, previous + self._move_range[0]), previous + self._move_range[1])
        return np.minimum(np.maximum(inputs, self._input_range[0]), self._input_range[1])

    @property
    def couple_inputs(self) -> bool:
        """Whether some limits are written in the inputs alone, besides their bounds and rates."""
        return bool(self._on_inputs)

    def project(self, inputs: Floats, previous: Floats, outside: Floats, *, solved: bool) -> Floats:
        """The nearest inputs that keep all limits on inputs alone, at these disturbances, parameters and time.

        If a solver has `solved` for them, it has seen to the limits that go through algebraic variables.
        """
        if self._projection is None:
            return inputs
        dae, point = self._dae, self._dae.nominal.copy()
        point[dae.layout.given] = np.append(inputs, outside)
        sides = np.array([self._effective(self._limits[key]) for key in self._on_inputs]).reshape(-1, 2).T
        if solved and not self._projection.breaks(point, sides):
            return inputs
        bounds = np.array(self.variable_bounds())
        bounds[:, dae.layout.inputs] = [self.clip(side, previous) for side in bounds[:, dae.layout.inputs]]
        return self.clip(self._projection.nearest(point, sides, bounds), previous)

    def within_moving_bounds(self, point: Floats) -> Floats:
        """The inputs of `point`, within those of their bounds that depend on time or on what else is given."""
        dae, inputs = self._dae, point[self._dae.layout.inputs].copy()
        for i, name in enumerate(dae.inputs):
            for key in (f"{name}.lb", f"{name}.ub"):
                if (bound := dae.inequalities.get(key)) is not None:
                    if key not in self._moving_bounds:
                        self._moving_bounds[key] = Differentiable(dae.symbols, bound.expression)
                    distance = self._moving_bounds[key](point).item()
                    inputs[i] += min(max(distance, bound.lower), bound.upper) - distance
        return inputs

    def declared(self) -> dict[str, tuple[float, float]]:
        """The tightest bounds, hard or soft, of each variable and output."""
        found = self._dae.bounds()
        for limit in self._limits.values():
            if limit.kind in (BOUND, SOFT_BOUND):
                lower, upper = found.get(limit.name, (-math.inf, math.inf))
                found[limit.name] = (max(lower, limit.lower), min(upper, limit.upper))
        return found

    def describe(self, row: int) -> str:
        if row < self._origin.size:
            return f"the {BOUND} '{self._dae.names[self._origin[row]]}'"
        return next(f"the {kind} '{name}'" for (kind, name), place in self._rows.items() if row in place.rows)


class Limited(Protocol):
    """Any kind of controller."""

    @property
    def _limits(self) -> Limits: ...


def limits_of(controller: Limited) -> Limits:
    return controller._limits  # noqa: SLF001
