"""The model's and the user's constraints, in the model's units."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.checks import instance
from pyomo_nmpc.control.constraints import Bound, Constraint, MinimumTime, PathConstraint, RateLimit, sides_of
from pyomo_nmpc.control.formulation.limits.limit import (
    BOUND,
    BOUNDS,
    DWELL,
    LOWER,
    PATH,
    RANKED_BOUND,
    RATE,
    SOFT_BOUND,
    Key,
    Limit,
)
from pyomo_nmpc.control.formulation.previews.paths import NEAR
from pyomo_nmpc.control.schedule import EARLY, Ramps, Steps, schedule, storable
from pyomo_nmpc.errors import DataError, ModelError
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import Inequality
from pyomo_nmpc.model.vocabulary import ByName

_KINDS = "a Bound, RateLimit, MinimumTime or PathConstraint"


class Limits:
    """Only with a `sample_time` may they follow schedules."""

    def __init__(self, core: Core, constraints: Iterable[Constraint], sample_time: float | None = None) -> None:
        self._core = core
        self._dae = core.dae
        self._sample_time = sample_time
        self.integers = core.remarks.integers
        dae = self._dae
        model_limits = [Limit(PATH, name, *inequality, of_model=True) for name, inequality in dae.inequalities.items()]
        for i in indices(dae.layout.rates):
            if np.isfinite([dae.lower[i], dae.upper[i]]).any():
                model_limits.append(Limit(BOUND, dae.names[i], dae.symbols[i], of_model=True))
        self.all = {limit.key: limit for limit in model_limits}  # this and `pinned` are replaced, and never changed
        self.all = self.all | self.resolve(constraints, dae.start_time)
        self.pinned: dict[str, float] = {}  # the inputs that are out of service, at their values
        self.time = dae.start_time  # at which a steady state is to keep the schedules

    def resolve(self, constraints: Iterable[Constraint], now: float) -> dict[Key, Limit]:
        """Within one list, a lower and an upper Bound on the same variable make one."""
        found: dict[Key, Limit] = {}
        for constraint in [constraints] if isinstance(constraints, Constraint) else constraints:
            instance(constraint, (Bound, RateLimit, MinimumTime, PathConstraint), "A constraint", _KINDS)
            for limit in self._limits_of(constraint, now):
                if (other := found.get(limit.key)) is not None:
                    if limit.kind == PATH or (limit.soft, limit.quadratic) != (other.soft, other.quadratic):
                        raise DataError(f"The {limit.key} is given twice. Give it once.")
                    limit = limit.joined(other)
                self._check_room(limit, now)
                found[limit.key] = limit
        return found

    def _check_room(self, limit: Limit, now: float) -> None:
        """A function of time is checked when it is read."""
        listed = tuple(
            (side, trajectory) for side, trajectory in limit.schedules if isinstance(trajectory, Steps | Ramps)
        )
        times = np.unique(
            np.concatenate([[now], *(trajectory.times[trajectory.times > now] for _, trajectory in listed)])
        )
        times += EARLY * (self._sample_time or 0.0) * (times > now)
        lower, upper = self.within_model(limit, replace(limit, schedules=listed).at(times))
        for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            when = f" at time {round(times[i], 9):.6g}" if listed else ""
            if limit.kind == RATE:
                raise DataError(f"max_move of '{limit.name}' must not be negative, but is{when}.")
            raise DataError(
                f"The {limit.key} allows no value{when}: together with the model's own bounds, it must be at least "
                f"{lower[i]:g} and at most {upper[i]:g}."
            )

    def _limits_of(self, constraint: Constraint, now: float) -> Iterator[Limit]:
        dae = self._dae
        vocabulary = self._core.vocabulary
        if isinstance(constraint, RateLimit):
            for name in vocabulary.names(constraint.variable, "RateLimit", dae.inputs):
                limit = Limit(RATE, name, dae.expression(name), least_move=float(constraint.min_move))
                yield self._with_sides(limit, constraint, now)
        elif isinstance(constraint, MinimumTime):
            for name in vocabulary.names(constraint.variable, "MinimumTime", dae.inputs):
                if name not in self._core.remarks.integers:
                    raise ModelError(f"In MinimumTime: '{name}' is continuous. Give its Var domain=pyo.Binary.")
                yield Limit(DWELL, name, dae.expression(name), dwell=(float(constraint.on), float(constraint.off)))
        else:
            for limit in self._bounds(constraint) if isinstance(constraint, Bound) else self._paths(constraint):
                limit = replace(limit, soft=constraint.soft, quadratic=constraint.quadratic)
                limit = replace(limit, rank=constraint.rank, at_end=constraint.at_end)
                yield self._with_sides(limit, constraint, now) if isinstance(constraint, Bound) else limit

    def _bounds(self, bound: Bound) -> Iterator[Limit]:
        dae = self._dae
        kind = RANKED_BOUND if bound.rank else SOFT_BOUND if bound.soft or bound.quadratic else BOUND
        for name in self._core.vocabulary.names(bound.variable, "Bound"):
            if dae.position.get(name, 0) >= dae.layout.exogenous.start:
                raise ModelError(f"In Bound: '{name}' is a disturbance or a parameter; no input can move it.")
            yield Limit(kind, name, dae.expression(name))

    def _paths(self, constraint: PathConstraint) -> Iterator[Limit]:
        given = constraint.inequality
        vocabulary = self._core.vocabulary
        if isinstance(given, str) or hasattr(given, "parent_component"):
            for name in vocabulary.inequalities(given):
                yield Limit(PATH, name, *self._dae.inequalities[name])
        else:
            name = constraint.name or str(given)
            yield Limit(PATH, name, *vocabulary.relation(given, f"The PathConstraint '{name}'"))

    def _with_sides(self, limit: Limit, constraint: Bound | RateLimit, now: float) -> Limit:
        """Until a schedule's first time, the limit that it replaces holds, if there is one."""
        if self._sample_time is None:
            return replace(limit, lower=constraint.limits[0], upper=constraint.limits[1])
        sides = [limit.lower, limit.upper]
        schedules = []
        before = limit.at(np.array([now]))
        with contextlib.suppress(Exception):  # a function that fails can be replaced
            before = self.all.get(limit.key, limit).at(np.array([now]))
        for side, value in enumerate(sides_of(constraint)):
            if isinstance(value, float):
                sides[side] = limit.signed(side, np.array(value)).item()
            else:
                none, present = (limit.signed(side, np.array(bound)).item() for bound in (sides[side], before[side, 0]))
                what = f"The {limit.key}"
                schedules.append((side, schedule(value, what, now, self._sample_time, present, none)))
        return replace(limit, lower=sides[0], upper=sides[1], schedules=tuple(schedules))

    def with_service(self, in_service: ByName | None) -> dict[str, float]:
        """`pinned` after these changes. `pin` must give the new ones their values."""
        pinned = self.pinned
        for name, serving in self._core.vocabulary.mapping(in_service, "in_service", self._dae.inputs).items():
            instance(serving, (bool, np.bool_), f"in_service of '{name}'", "True or False")
            if serving == (name in pinned):
                pinned = {n: v for n, v in pinned.items() if n != name} if serving else pinned | {name: math.nan}
        return pinned

    def pin(self, inputs: Floats) -> bool:
        """These are in force. True if one that is out of service has moved."""
        pinned = {name: inputs.item(self._dae.inputs.index(name)) for name in self.pinned}
        moved = pinned != self.pinned
        self.pinned = self.pinned if pinned == self.pinned else pinned
        return moved

    def within_model(self, limit: Limit, sides: Floats) -> Floats:
        """These `sides` of a limit, and the bounds that the model has on the same variable."""
        i = self._dae.position.get(limit.name) if limit.key == Key(BOUND, limit.name) else None
        if i is None:
            return sides
        return np.array([np.maximum(sides[0], self._dae.lower[i]), np.minimum(sides[1], self._dae.upper[i])])

    def steady_sides(self, limit: Limit) -> Floats:
        """Lower and upper at `time`."""
        with contextlib.suppress(Exception):  # a function that fails is reported where the horizon reads it
            return self.within_model(limit, limit.at(np.array([self.time])))[:, 0]
        return self.within_model(limit, np.array([limit.lower, limit.upper]))

    def numbers(self) -> Floats:
        """All that a steady state depends on."""
        rows = [(*self.steady_sides(limit), limit.soft or 0.0) for limit in self.all.values()]
        rows += [(i, limit.quadratic, 0.0) for i, limit in enumerate(self.all.values()) if limit.quadratic]
        return np.array([*rows, *((self._dae.position[name], value, 0.0) for name, value in self.pinned.items())])

    def as_constraints(self) -> list[Constraint]:
        """Constraints that give these limits again, row for row."""
        return [constraint for limit in self.all.values() for constraint in _constraints_of(limit)]

    def variable_bounds(self) -> tuple[Floats, Floats]:
        """The hard bounds of the entries of a point, at `time`."""
        dae = self._dae
        bounds = np.array([self._dae.lower, self._dae.upper])
        for key, limit in self.all.items():
            if key == Key(BOUND, key.name) and key.name in dae.position:
                bounds[:, dae.position[key.name]] = self.steady_sides(limit)
        for name, value in self.pinned.items():
            bounds[:, dae.position[name]] = value
        return bounds[0], bounds[1]

    def steady_rows(self) -> list[Limit]:
        """The limits that a steady state must keep, besides `variable_bounds`."""
        along_horizon = [limit for limit in self.all.values() if limit.kind in (*BOUNDS, PATH) and not limit.at_end]
        return [limit for limit in along_horizon if limit.kind != BOUND or limit.name not in self._dae.position]

    def dwell(self, name: str, sample_time: float) -> tuple[float, float]:
        """The samples for which an input must stay on, and off."""
        on, off = limit.dwell if (limit := self.all.get(Key(DWELL, name))) is not None else (0.0, 0.0)
        return math.ceil(on / sample_time - NEAR), math.ceil(off / sample_time - NEAR)

    def declared(self, time: float | None = None) -> dict[str, tuple[float, float]]:
        """The tightest bounds, hard or soft, of each variable and output. Schedules count only with a `time`."""
        found = self._dae.bounds()
        for limit in self.all.values():
            if limit.kind in BOUNDS and not limit.at_end:
                lower, upper = found.get(limit.name, (-math.inf, math.inf))
                sides = [limit.lower, limit.upper]
                with contextlib.suppress(Exception):
                    sides = sides if time is None else limit.at(np.array([time]))[:, 0].tolist()
                found[limit.name] = (max(lower, sides[0]), min(upper, sides[1]))
        return found


def _constraints_of(limit: Limit) -> Iterator[Constraint]:
    name = limit.name
    lower = limit.lower
    upper = limit.upper
    for _, trajectory in limit.schedules:
        storable(trajectory, f"The {limit.key}")
    if limit.kind == DWELL:
        yield MinimumTime(name, on=limit.dwell[0], off=limit.dwell[1])
    elif limit.kind == RATE:
        yield RateLimit(name, max_move=(-lower, upper), min_move=limit.least_move)
        for side, trajectory in limit.schedules:
            yield RateLimit(name, max_move=(trajectory, math.inf) if side == LOWER else (math.inf, trajectory))
    elif limit.kind == PATH:
        if not limit.of_model:
            inequality = Inequality(limit.expression, lower, upper)
            yield PathConstraint(
                inequality, soft=limit.soft, at_end=limit.at_end, name=name, quadratic=limit.quadratic, rank=limit.rank
            )
    elif not limit.of_model:
        bound = Bound(name, soft=limit.soft, at_end=limit.at_end, quadratic=limit.quadratic, rank=limit.rank)
        yield replace(bound, lower=lower, upper=upper)
        for side, trajectory in limit.schedules:
            yield replace(bound, lower=trajectory) if side == LOWER else replace(bound, upper=trajectory)


class Limited(Protocol):
    """Any kind of controller."""

    @property
    def _limits(self) -> Limits: ...


def limits_of(controller: Limited) -> Limits:
    return controller._limits  # noqa: SLF001
