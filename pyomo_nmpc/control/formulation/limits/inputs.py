"""Limits that concern the inputs alone, such as a supply that two of them share. They never give way."""

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_nmpc.arrays import Flags, Floats, Indices, indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import equation_scales, expression_scales
from pyomo_nmpc.solvers import ipopt
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take

_TOLERANCE = 1e-8  # scaled


class InputDependence:
    """Which entries of a point follow from what is given, whatever the state."""

    def __init__(self, dae: Dae, lagging: Indices) -> None:
        """What the `lagging` inputs act on depends on the past, as a state does."""
        self._dae = dae
        dependent = dae.layout.dependent
        incidence = pattern(ca.jacobian_sparsity(dae.residual, dae.symbols))
        self._equation_of = maximum_bipartite_matching(incidence[:, dependent], perm_type="row")
        needs = self._needs = incidence[self._equation_of]
        self._of_state, self._of_inputs = (
            self._reached(needs, part) for part in (dae.layout.states, dae.layout.inputs)
        )
        if lagging.size:
            self._of_state[dependent] |= self._reached(needs, dae.layout.inputs.start + lagging)[dependent]
        self._of_state[dae.layout.rates] = True  # a limit on a rate is one on the state's path

    def _reached(self, needs: sparse.csr_array, start: slice | Indices) -> Flags:
        dependent = self._dae.layout.dependent
        reached = np.zeros(len(self._dae.names), dtype=bool)
        reached[start] = True
        while ((more := needs @ reached.astype(float) > 0) & ~reached[dependent]).any():
            reached[dependent] |= more
        return reached

    @property
    def entries(self) -> Flags:
        """Those that the inputs determine alone."""
        return self._of_inputs & ~self._of_state

    def may_jump(self) -> Flags:
        """The rates, the inputs, and the algebraics that depend on anything but the states."""
        layout = self._dae.layout
        reached = self._reached(self._needs, layout.given)
        reached[layout.rates] = True
        reached[layout.inputs.stop :] = False
        return reached

    def is_on_inputs_alone(self, expression: ca.SX) -> bool:
        used = pattern(ca.jacobian_sparsity(expression, self._dae.symbols)).nonzero()[1]
        return bool(self._of_inputs[used].any() and not self._of_state[used].any())

    def equations(self) -> tuple[Flags, ca.SX]:
        """The algebraics that do not depend on the state, and the scaled equations that determine them."""
        dae = self._dae
        free = ~self._of_state[dae.layout.dependent]
        rows = indices(self._equation_of[free])
        unknown = np.zeros(len(dae.names), dtype=bool)
        unknown[dae.layout.dependent[free]] = True
        return unknown, take(dae.residual / equation_scales(dae, np.inf), rows)


class InputProjection:
    """The nearest inputs that keep such limits. A solver keeps them only as linearized, and holding not at all."""

    def __init__(self, dae: Dae, dependence: InputDependence, expressions: Sequence[ca.SX]) -> None:
        self._dae = dae
        self._dependence = dependence
        self._sizes = expression_scales(dae, column(list(expressions)))
        self._rows = column(list(expressions)) / self._sizes
        explicit = ~np.array(ca.which_depends(self._rows, dae.symbols_of(dae.layout.dependent), 1, True), dtype=bool)
        self._explicit = explicit if expressions else np.zeros(0, dtype=bool)
        self._values = Differentiable(dae.symbols, take(self._rows, np.flatnonzero(self._explicit)))

    def breaks(self, point: Floats, sides: Floats) -> bool:
        """Whether those that are written in the inputs themselves are violated. `sides` has lower and upper."""
        values = self._values(point)
        (lower, upper) = (sides / self._sizes)[:, self._explicit]
        return not ((values >= lower - _TOLERANCE) & (values <= upper + _TOLERANCE)).all()

    @functools.cached_property
    def _nlp(self) -> tuple[ipopt.Ipopt, Flags, int]:
        dae = self._dae
        free, equations = self._dependence.equations()
        free[dae.layout.inputs] = True
        scaled = ca.SX.sym("free", int(free.sum()))
        given = ca.SX.sym("given", free.size)
        point = ca.SX(given)
        point[np.flatnonzero(free).tolist()] = scaled * dae.scale[free]
        distance = ca.sumsqr(take((point - given) / dae.scale, dae.layout.inputs))
        rows = dae.function([equations, self._rows])(point)
        nlp = ipopt.Nlp.from_expressions(scaled, given, 1e4 * distance, rows)
        return ipopt.Ipopt(nlp, "embedded", {"tol": 1e-10, "bound_relax_factor": 0.0}), free, equations.numel()

    def nearest(self, point: Floats, sides: Floats, bounds: Floats) -> Floats:
        """For the inputs of `point`, within the `bounds` of its entries; themselves if no inputs keep the limits."""
        dae = self._dae
        (solver, free, count) = self._nlp
        limits = ipopt.Limits(*(bounds / dae.scale)[:, free], *np.hstack([np.zeros((2, count)), sides / self._sizes]))
        result = solver.solve((point / dae.scale)[free], point, limits)
        inputs = point[dae.layout.inputs]
        found = result.x[-inputs.size :] * dae.scale[dae.layout.inputs]
        stays = np.abs((found - inputs) / dae.scale[dae.layout.inputs]).max() <= 1e-6 and not self.breaks(point, sides)
        return found if result.ok and not stays else inputs


class InputRange:
    """What the next inputs must keep, in the model's units, whether a solver has found them or not."""

    def __init__(self, dae: Dae, projection: InputProjection | None, coupled: bool) -> None:
        """They are `coupled` if some limits are written in the inputs alone, besides their bounds and rates."""
        self._dae = dae
        self._projection = projection
        self.coupled = coupled
        self.table = np.zeros((4, 0))  # the least and the greatest move, lower, upper; replaced if it changes

    def set(self, bounds: Floats, moves: Floats, sides: Floats) -> None:
        """Each has a row of lower and one of upper values: of a point, of the moves, and of the coupling limits."""
        self._bounds = bounds
        self._sides = sides
        table = np.vstack([moves, bounds[:, self._dae.layout.inputs]])
        if not np.array_equal(table, self.table):
            self.table = table
            self._moves_are_limited = bool(np.isfinite(moves).any())

    def clip(self, inputs: Floats, previous: Floats) -> Floats:
        """The nearest inputs within the limits. Should the two conflict, bounds win over rate limits."""
        table = self.table
        if self._moves_are_limited:
            inputs = np.minimum(np.maximum(inputs, previous + table[0]), previous + table[1])
        return np.minimum(np.maximum(inputs, table[2]), table[3])

    def _point(self, inputs: Floats, outside: Floats) -> Floats:
        point = self._dae.nominal.copy()
        point[self._dae.layout.given] = np.append(inputs, outside)
        return point

    def breaks(self, inputs: Floats, outside: Floats) -> bool:
        """Whether a limit that is written in the inputs is violated, at these disturbances, parameters and time."""
        return self._projection is not None and self._projection.breaks(self._point(inputs, outside), self._sides)

    def project(self, inputs: Floats, previous: Floats, outside: Floats, *, solved: bool) -> Floats:
        """The nearest inputs that keep all limits on inputs alone.

        If a solver has `solved` for them, it has seen to the limits that go through algebraic variables.
        """
        if self._projection is None or (solved and not self.breaks(inputs, outside)):
            return inputs
        bounds = self._bounds.copy()
        own = self._dae.layout.inputs
        bounds[:, own] = [self.clip(side, previous) for side in bounds[:, own]]
        return self.clip(self._projection.nearest(self._point(inputs, outside), self._sides, bounds), previous)
