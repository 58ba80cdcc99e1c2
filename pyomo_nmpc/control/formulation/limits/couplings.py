"""Limits that concern the inputs alone, such as a supply that two of them share. They never give way."""

import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.control.formulation.limits.limit import BOUND, DWELL, RATE, Key, Limit
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import equation_scales, expression_scales
from pyomo_nmpc.solvers import ipopt
from pyomo_nmpc.solvers.newton import newton
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take

TOLERANCE = 1e-7  # scaled; IPOPT relaxes each limit by a tenth of this
_STIFFNESS = 1e4  # of the distance, so that IPOPT's tolerance leaves next to none
_PRECISE = {"tol": 1e-10, "bound_relax_factor": 0.0}


class _Room(NamedTuple):
    """A limit has room if its slack is more than its value's span over some probes. Distances are scaled."""

    probes: int = 8
    probe_distance: float = 0.1  # of the inputs and the outside, from nominal
    trusted_distance: float = 0.025  # from a point at which all limits have room, within which they are kept


_ROOM = _Room()


class InputDependence:
    """Which entries of a point follow from what is given, whatever the state."""

    def __init__(self, dae: Dae, lagging: Indices) -> None:
        """What the `lagging` inputs act on depends on the past, as a state does."""
        self._dae = dae
        dependent = dae.layout.dependent
        incidence = pattern(ca.jacobian_sparsity(dae.residual, dae.symbols))
        self._equation_of = maximum_bipartite_matching(incidence[:, dependent], perm_type="row")
        self._needs = incidence[self._equation_of]
        self._of_state = self.following(dae.layout.states)
        self._of_inputs = self.following(dae.layout.inputs)
        if lagging.size:
            self._of_state[dependent] |= self.following(dae.layout.inputs.start + lagging)[dependent]
        self._of_state[dae.layout.rates] = True  # a limit on a rate is one on the state's path

    def following(self, entries: slice | Indices) -> Flags:
        """The entries that depend on any of these."""
        dependent = self._dae.layout.dependent
        reached = np.zeros(len(self._dae.names), dtype=bool)
        reached[entries] = True
        while ((more := self._needs @ reached.astype(float) > 0) & ~reached[dependent]).any():
            reached[dependent] |= more
        return reached

    @property
    def entries(self) -> Flags:
        """Those that the inputs determine alone."""
        return self._of_inputs & ~self._of_state

    def may_jump(self) -> Flags:
        """The rates, the inputs, and the algebraics that depend on anything but the states."""
        layout = self._dae.layout
        reached = self.following(layout.given)
        reached[layout.rates] = True
        reached[layout.inputs.stop :] = False
        return reached

    def used_by(self, expression: ca.SX) -> Indices:
        return indices(pattern(ca.jacobian_sparsity(expression, self._dae.symbols)).nonzero()[1])

    def is_on_inputs_alone(self, expression: ca.SX) -> bool:
        used = self.used_by(expression)
        return bool(self._of_inputs[used].any() and not self._of_state[used].any())

    def equations(self) -> tuple[Flags, ca.SX]:
        """The algebraics that do not depend on the state, and the scaled equations that determine them."""
        dae = self._dae
        free = ~self._of_state[dae.layout.dependent]
        rows = indices(self._equation_of[free])
        unknown = np.zeros(len(dae.names), dtype=bool)
        unknown[dae.layout.dependent[free]] = True
        return unknown, take(dae.residual / equation_scales(dae, np.inf), rows)


class Couplings:
    """The hard inequalities among the inputs, and the bounds of the algebraics that they determine.

    A solver keeps them only as linearized, and holding not at all. `outside` has the disturbances, parameters and time.
    """

    def __init__(self, dae: Dae, dependence: InputDependence, limits: Mapping[Key, Limit], *, delayed: bool) -> None:
        """If the inputs are `delayed`, they meet the outside of a later time in the equations."""
        self._dae = dae
        self._dependence = dependence
        self._algebraics = dependence.entries
        self._algebraics[dae.layout.inputs] = False
        self.keys = [
            key
            for key, limit in limits.items()
            if key.kind not in (RATE, DWELL)
            and not (key.at_end or limit.gives_way or (key.kind == BOUND and key.name in dae.position))
            and dependence.is_on_inputs_alone(limit.expression)
        ]
        self._used = {key: dependence.used_by(limits[key].expression) for key in self.keys}
        self._used |= {Key(BOUND, dae.names[i]): indices([i]) for i in np.flatnonzero(self._algebraics)}
        rows = column([limits[key].expression for key in self.keys])
        self._sizes = np.append(expression_scales(dae, rows), dae.scale[self._algebraics])
        self._rows = Differentiable(dae.symbols, column([rows, dae.symbols_of(np.flatnonzero(self._algebraics))]))
        is_solved_for = np.isin(np.arange(len(dae.names)), dae.layout.dependent)
        unknowable = dependence.following(slice(dae.layout.inputs.stop, None)) & is_solved_for & delayed
        self._is_implicit = np.array([is_solved_for[used].any() for used in self._used.values()], dtype=bool)
        self._is_judged = np.array([not unknowable[used].any() for used in self._used.values()], dtype=bool)
        self.judged = set(itertools.compress(self._used, self._is_judged))
        self._point = dae.nominal.copy()  # the last that was solved for, as a guess
        self._sides = np.zeros((2, 0))
        self._has_room = False  # at that point

    def set(self, bounds: Floats, sides: Mapping[Key, Floats]) -> None:
        """From the present bounds of a point, and the lower and upper side of each limit."""
        listed = np.array([sides[key] for key in self.keys]).reshape(-1, 2).T
        scaled = np.hstack([listed, bounds[:, self._algebraics]]) / self._sizes
        scaled = np.where(self._is_judged, scaled, [[-np.inf], [np.inf]])
        self._has_room &= np.array_equal(scaled, self._sides)
        self._sides = scaled
        limited = np.isfinite(self._sides).any(axis=0)
        self.any_limited = bool(limited.any())
        self._needs_algebraics = bool((limited & self._is_implicit).any())

    @functools.cached_property
    @interruptible
    def _equations(self) -> tuple[Flags, Differentiable]:
        unknown, equations = self._dependence.equations()
        return unknown, Differentiable(self._dae.symbols, equations)

    def _point_at(self, inputs: Floats, outside: Floats) -> Floats:
        point = self._point.copy()
        point[self._dae.layout.given] = np.append(inputs, outside)
        return point

    def _solved(self, point: Floats) -> Floats | None:
        unknown, equations = self._equations
        with np.errstate(all="ignore"):
            return newton(equations, point, np.flatnonzero(unknown), self._dae.scale)

    @functools.cached_property
    def _spans(self) -> Floats:
        """How much each row varies near the nominal point."""
        dae = self._dae
        given = indices(dae.layout.given)
        offsets = np.random.default_rng(0).uniform(-1, 1, (_ROOM.probes, given.size)) * _ROOM.probe_distance
        points = np.tile(dae.nominal, (_ROOM.probes, 1))
        points[:, given] = np.clip(points[:, given] + offsets * dae.scale[given], dae.lower[given], dae.upper[given])
        values = [self._rows(solved) / self._sizes for solved in map(self._solved, points) if solved is not None]
        return np.ptp(values, axis=0) if len(values) == _ROOM.probes else np.ones(self._sizes.size)

    @functools.cached_property
    def _trusted(self) -> Floats:
        """That distance for each input and value outside, in its unit. It is infinite if no limit depends on it."""
        dae = self._dae
        given = indices(dae.layout.given)
        used = self._dependence.used_by(column([self._equations[1].expression, self._rows.expression]))
        return np.where(np.isin(given, used), _ROOM.trusted_distance * dae.scale[given], np.inf)

    def _is_near_room(self, inputs: Floats, outside: Floats) -> bool:
        if not self._has_room:
            return False
        distances = np.abs(np.concatenate((inputs, outside)) - self._point[self._dae.layout.given])
        return np.count_nonzero(distances <= self._trusted) == distances.size

    def have_room(self, inputs: Floats, outside: Floats) -> bool:
        """Whether inputs near these keep the limits too. Those that are written out are there because they act."""
        return not (self.keys or self.violated(inputs, outside)) and self._has_room

    def violated(self, inputs: Floats, outside: Floats) -> list[Key]:
        """Algebraics that cannot be solved for are left to the solver, which then fails."""
        if not self.any_limited or self._is_near_room(inputs, outside):
            return []
        point = self._point_at(inputs, outside)
        solved = self._solved(point) if self._needs_algebraics else None
        values = self._rows(point if solved is None else solved) / self._sizes
        slack = np.minimum(values - self._sides[0], self._sides[1] - values) + TOLERANCE
        self._point = self._dae.nominal if solved is None else solved
        self._has_room = solved is not None and bool((slack >= self._spans).all())
        judged = ~self._is_implicit if solved is None else self._is_judged
        return list(itertools.compress(self._used, judged & ~(slack >= 0)))

    def inputs_of(self, keys: list[Key]) -> Flags:
        """Those on which these limits depend."""
        used = np.concatenate([self._used[key] for key in keys])
        inputs = indices(self._dae.layout.inputs)
        return np.array([self._dependence.following(indices([i]))[used].any() for i in inputs])

    @functools.cached_property
    @interruptible
    def _projection(self) -> tuple[ipopt.Ipopt, Flags]:
        dae = self._dae
        unknown, equations = self._equations
        free = unknown.copy()
        free[dae.layout.inputs] = True
        scaled = ca.SX.sym("free", int(free.sum()))
        given = ca.SX.sym("given", free.size)
        point = ca.SX(given)
        point[np.flatnonzero(free).tolist()] = scaled * dae.scale[free]
        distance = ca.sumsqr(take((point - given) / dae.scale, dae.layout.inputs))
        rows = dae.function([equations.expression, self._rows.expression / self._sizes])(point)
        nlp = ipopt.Nlp.from_expressions(scaled, given, _STIFFNESS * distance, rows)
        return ipopt.Ipopt(nlp, "embedded", _PRECISE), free

    def nearest(self, inputs: Floats, outside: Floats, box: Floats) -> Floats | None:
        """The nearest inputs that keep these limits within the `box` [side, input]; None if none are found."""
        clipped = np.clip(inputs, *box)
        if not self.violated(clipped, outside):
            return clipped
        if (box[0] == box[1]).all():
            return None
        dae = self._dae
        solver, free = self._projection
        bounds = np.tile([[-np.inf], [np.inf]], free.size)
        bounds[:, dae.layout.inputs] = box
        equations = np.zeros((2, free.sum() - inputs.size))
        limits = ipopt.Limits(*(bounds / dae.scale)[:, free], *np.hstack([equations, self._sides]))
        point = self._point_at(inputs, outside)
        scaled = solver.solve((point / dae.scale)[free], point, limits).x[-inputs.size :]
        found = np.clip(scaled * dae.scale[dae.layout.inputs], *box)
        return None if not np.isfinite(found).all() or self.violated(found, outside) else found
