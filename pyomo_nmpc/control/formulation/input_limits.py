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
        self._dae, dependent = dae, dae.layout.dependent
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
        dependent, reached = self._dae.layout.dependent, np.zeros(len(self._dae.names), dtype=bool)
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
        reached[layout.rates], reached[layout.inputs.stop :] = True, False
        return reached

    def is_on_inputs_alone(self, expression: ca.SX) -> bool:
        used = pattern(ca.jacobian_sparsity(expression, self._dae.symbols)).nonzero()[1]
        return bool(self._of_inputs[used].any() and not self._of_state[used].any())

    def equations(self) -> tuple[Flags, ca.SX]:
        """The algebraics that do not depend on the state, and the scaled equations that determine them."""
        dae = self._dae
        free = ~self._of_state[dae.layout.dependent]
        rows, unknown = indices(self._equation_of[free]), np.zeros(len(dae.names), dtype=bool)
        unknown[dae.layout.dependent[free]] = True
        return unknown, take(dae.residual / equation_scales(dae, np.inf), rows)


class InputProjection:
    """The nearest inputs that keep such limits. A solver keeps them only as linearized, and holding not at all."""

    def __init__(self, dae: Dae, dependence: InputDependence, expressions: Sequence[ca.SX]) -> None:
        self._dae, self._dependence = dae, dependence
        self._sizes = expression_scales(dae, column(list(expressions)))
        self._rows = column(list(expressions)) / self._sizes
        explicit = ~np.array(ca.which_depends(self._rows, dae.symbols_of(dae.layout.dependent), 1, True), dtype=bool)
        self._explicit = explicit if expressions else np.zeros(0, dtype=bool)
        self._values = Differentiable(dae.symbols, take(self._rows, np.flatnonzero(self._explicit)))

    def breaks(self, point: Floats, sides: Floats) -> bool:
        """Whether those that are written in the inputs themselves are violated. `sides` has lower and upper."""
        values, (lower, upper) = self._values(point), (sides / self._sizes)[:, self._explicit]
        return not ((values >= lower - _TOLERANCE) & (values <= upper + _TOLERANCE)).all()

    @functools.cached_property
    def _nlp(self) -> tuple[ipopt.Ipopt, Flags, int]:
        dae = self._dae
        free, equations = self._dependence.equations()
        free[dae.layout.inputs] = True
        scaled, given = ca.SX.sym("free", int(free.sum())), ca.SX.sym("given", free.size)
        point = ca.SX(given)
        point[np.flatnonzero(free).tolist()] = scaled * dae.scale[free]
        distance = ca.sumsqr(take((point - given) / dae.scale, dae.layout.inputs))
        rows = dae.function([equations, self._rows])(point)
        nlp = ipopt.Nlp.from_expressions(scaled, given, 1e4 * distance, rows)
        return ipopt.Ipopt(nlp, "embedded", {"tol": 1e-10, "bound_relax_factor": 0.0}), free, equations.numel()

    def nearest(self, point: Floats, sides: Floats, bounds: Floats) -> Floats:
        """For the inputs of `point`, within the `bounds` of its entries; themselves if no inputs keep the limits."""
        dae, (solver, free, count) = self._dae, self._nlp
        limits = ipopt.Limits(*(bounds / dae.scale)[:, free], *np.hstack([np.zeros((2, count)), sides / self._sizes]))
        result, inputs = solver.solve((point / dae.scale)[free], point, limits), point[dae.layout.inputs]
        found = result.x[-inputs.size :] * dae.scale[dae.layout.inputs]
        stays = np.abs((found - inputs) / dae.scale[dae.layout.inputs]).max() <= 1e-6 and not self.breaks(point, sides)
        return found if result.ok and not stays else inputs
