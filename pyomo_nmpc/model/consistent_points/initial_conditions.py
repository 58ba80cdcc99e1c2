"""The initial state, where the model gives it by equations at its first time point."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.errors import ModelError, SolveError, listing
from pyomo_nmpc.fluids.ranges import Ranges
from pyomo_nmpc.model.consistent_points.block_triangular import first_root
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.expressions.graph import Emitter, Graph
from pyomo_nmpc.model.structure.degrees_of_freedom import defects
from pyomo_nmpc.solvers.newton import relative_residuals
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern, take


@dataclass(frozen=True, eq=False)
class InitialConditions:
    """The equations of the first time point that determine states."""

    names: tuple[str, ...]
    equations: Differentiable
    equation_names: tuple[str, ...]
    point: Floats
    unknown: Indices
    bounds: tuple[Floats, Floats]
    follows: tuple[str, ...] = ()  # what is declared, and stands in an equation that holds only at that point

    @classmethod
    def of(
        cls,
        graph: Graph,
        equations: dict[str, int],
        values: dict[str, float],
        fixed: set[str],
        states: list[str],
        bounds: dict[str, tuple[float, float]],
    ) -> InitialConditions | None:
        """This honours `x[0] == 1`, a measured algebraic fixed in place of a state, and a steady start."""
        names = list(graph.names_in(equations.values()))
        symbols = ca.SX.sym("v", len(names))
        emit = Emitter(graph, dict(zip(names, ca.vertsplit(symbols), strict=False)).__getitem__)
        residual = column([emit(node) for node in equations.values()])
        free = np.flatnonzero([name not in fixed for name in names])
        incidence = pattern(ca.jacobian_sparsity(residual, symbols))[:, free]
        undetermined = defects(incidence).free_variables
        unknown = free[~undetermined]
        if not {names[i] for i in unknown}.intersection(states):
            return None
        uses_open = incidence[:, undetermined].sum(axis=1) > 0
        rows = np.flatnonzero(~uses_open & (incidence.sum(axis=1) > 0))
        all_rows = list(equations)
        lower, upper = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names]).T
        system = Differentiable(symbols, take(residual, rows))
        point = np.array([values[name] for name in names])
        return cls(tuple(names), system, tuple(all_rows[i] for i in rows), point, unknown, (lower, upper))

    def solved(self, given: Mapping[str, float]) -> InitialConditions:
        """With these values in the place of its own."""
        point = np.array([given.get(name, value) for name, value in zip(self.names, self.point, strict=True)])
        scale = np.maximum(np.abs(point), 1.0)
        if given or relative_residuals(self.equations, point, scale).max() >= 1e-12:
            guess = point
            point, found = first_root(self.equations, point, self.unknown, scale, self.bounds)
            if not found:
                if cause := Ranges(self.equations.variables, self.equations.expression).cause(self.names, guess):
                    raise (SolveError if given else ModelError)(f"In the initial conditions, {cause}. Correct that.")
                worst = self.equation_names[np.argmax(relative_residuals(self.equations, point, scale))]
                raise (SolveError if given else ModelError)(
                    f"The initial conditions of {listing(self.values)} have no solution near the model's values; "
                    f"'{worst}' is violated most. Correct them, or fix the states at the first time point."
                )
        return replace(self, point=point)

    @property
    def values(self) -> dict[str, float]:
        """Of the variables that they determine."""
        return {self.names[i]: self.point.item(i) for i in self.unknown}

    def follow(self, dae: Dae, point: Floats, kept: Collection[str] = ()) -> None:
        """Give `point` the initial states for its own parameters, but for those that are `kept`."""
        given = {name: point.item(dae.position[name]) for name in self.follows}
        for name, value in self.solved(given).values.items():
            if name in dae.states and name not in kept:
                point[dae.position[name]] = value
