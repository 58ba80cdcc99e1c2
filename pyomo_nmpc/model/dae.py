"""The implicit DAE F(dx/dt, x, z, u, d, p) = 0 that a model is read into."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.errors import SolveError, listing
from pyomo_nmpc.fluids.ranges import Ranges
from pyomo_nmpc.model.tables.switches import Switches
from pyomo_nmpc.solvers.newton import continuation, find_root, newton, relative_residuals
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.solvers.symbolic.roots import FlooredFallback, floored

CLOCK = "<time>"
_LARGE = 2000  # equations, from which IPOPT may search minutes for a root that is not there
_OUTSIDE_RANGE = "The model's equations have no solution here: {}. Check the state and the inputs."


class Layout(NamedTuple):
    """Where each kind of variable stands in a *point*, the vector of all variables at one time."""

    rates: slice
    states: slice
    algebraics: slice
    lifted: slice  # algebraics that users never see: shared subexpressions, dummy derivatives, copies without offsets
    inputs: slice
    disturbances: slice
    parameters: slice
    clock: slice  # the time, if the equations depend on it; else empty

    @classmethod
    def of_sizes(cls, sizes: list[int]) -> Layout:
        ends = np.cumsum([0, *sizes]).tolist()
        return cls(*map(slice, ends[:-1], ends[1:], strict=True))

    @property
    def all_algebraics(self) -> slice:
        return slice(self.algebraics.start, self.lifted.stop)

    @property
    def exogenous(self) -> slice:
        """Disturbances and parameters."""
        return slice(self.disturbances.start, self.parameters.stop)

    @property
    def given(self) -> slice:
        """What comes from outside: inputs, disturbances, parameters and the clock."""
        return slice(self.inputs.start, self.clock.stop)

    @property
    def internal(self) -> slice:
        """The states and all algebraics."""
        return slice(self.states.start, self.lifted.stop)

    @property
    def dependent(self) -> Indices:
        """What the equations determine at one time: the rates and the algebraics."""
        return np.concatenate([indices(self.rates), indices(self.all_algebraics)])


class Inequality(NamedTuple):
    expression: ca.SX
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Dae:
    """Expressions are in the model's own units, and depend on `symbols` alone."""

    layout: Layout
    names: tuple[str, ...]
    symbols: ca.SX
    residual: ca.SX
    equation_names: tuple[str, ...]
    outputs: dict[str, ca.SX]
    inequalities: dict[str, Inequality]
    lower: Floats
    upper: Floats
    nominal: Floats
    scale: Floats
    equations: Differentiable
    start_time: float
    equation_sizes: dict[str, float] = field(default_factory=dict)  # from the model's scaling factors
    switches: Switches = field(default_factory=Switches)
    schedules: dict[str, ca.SX] = field(
        default_factory=dict
    )  # of the clock: what is given, until someone else gives it

    @functools.cached_property
    def position(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @property
    def states(self) -> tuple[str, ...]:
        return self.names[self.layout.states]

    @property
    def algebraics(self) -> tuple[str, ...]:
        return self.names[self.layout.algebraics]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.names[self.layout.inputs]

    @property
    def disturbances(self) -> tuple[str, ...]:
        return self.names[self.layout.disturbances]

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.names[self.layout.parameters]

    def symbols_of(self, where: Indices | slice) -> ca.SX:
        return take(self.symbols, where)

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Lower and upper, by name."""
        return dict(zip(self.names, zip(self.lower.tolist(), self.upper.tolist(), strict=True), strict=True))

    def expression(self, name: str) -> ca.SX:
        """A variable or an output."""
        return self.symbols[self.position[name]] if name in self.position else self.outputs[name]

    def function(self, expressions: list[ca.SX]) -> ca.Function:
        """point -> the column of `expressions`."""
        return ca.Function("at_point", [self.symbols], [column(expressions)])

    @functools.cached_property
    def reported(self) -> tuple[str, ...]:
        """The names in tables of results: all variables, then the outputs."""
        layout = self.layout
        variables = (
            self.names[layout.states.start : layout.algebraics.stop]
            + self.names[layout.inputs.start : layout.clock.start]
        )
        return (*variables, *self.outputs)

    @functools.cached_property
    def report(self) -> Differentiable:
        """point -> the values of `reported`."""
        values = column([self.expression(name) for name in self.reported])
        return FlooredFallback(self.symbols, values, self.nominal, self.scale)

    @functools.cached_property
    def floored(self) -> Differentiable:
        """The equations, in which the root of a tank that is empty but for rounding is 0."""
        return floored(self.equations, self.nominal, self.scale)

    def consistent(self, point: Floats) -> Floats:
        """`point` with the rates and algebraics that solve the equations, found from its own.

        What is positive and bounded at zero, as a concentration is, stays positive if the equations allow it.
        """
        unknown = self.layout.dependent
        root = newton(self.equations, point, unknown, self.scale)
        positive = ((self.lower == 0) & (point > 0))[unknown]
        if positive.any() if root is None else (root[unknown] < -1e-6 * point[unknown])[positive].any():
            inside = newton(self.equations, point, unknown, self.scale, positive)
            root = root if inside is None else inside
        if root is not None:
            return root
        if not np.isfinite(point).all():
            raise SolveError(f"'{self.names[int(np.argmin(np.isfinite(point)))]}' is not a finite number.")
        if (
            self.floored is not self.equations
            and (root := newton(self.floored, point, unknown, self.scale)) is not None
        ):
            return root
        if (broken := self._beyond_domain(point)) is not None and not self.outside_range(point):
            raise SolveError(
                f"'{broken}' is not a number at {self.values_in(broken, point)}. Keep the state and the inputs inside "
                "the domain of each logarithm, root and quotient."
            )
        if unknown.size > _LARGE and (root := self._followed(point)) is not None:
            return root
        root, found = find_root(self.equations, point, unknown, self.scale, (self.lower, self.upper))
        if not found and unknown.size <= _LARGE:
            followed, share = continuation(self.equations, self.nominal, point, unknown, self.scale)
            if share == 1:
                return followed
        if not found and (cause := self.outside_range(point) or self.outside_range(root)):
            raise SolveError(_OUTSIDE_RANGE.format(cause))
        if not found:
            raise SolveError(
                f"The model's equations have no solution near these values: {self.worst_equation(root)}. "
                "Check the state and the inputs, or give the algebraic variables better initial values."
            )
        return root

    def _followed(self, point: Floats) -> Floats | None:
        """The nominal solution, followed to `point`; None if it does not get started."""
        root, share = continuation(self.equations, self.nominal, point, self.layout.dependent, self.scale)
        if share in (0, 1):
            return root if share else None
        if cause := self.outside_range(point):
            raise SolveError(_OUTSIDE_RANGE.format(cause))
        candidates = indices(self.layout.algebraics)
        candidates = candidates[
            (root * self.nominal)[candidates] > (1e-2 * self.scale[candidates]) ** 2
        ]  # near zero, any change looks large
        most = candidates[np.argsort(-np.abs(np.log(root[candidates] / self.nominal[candidates])), kind="stable")[:5]]
        changes = listing(f"{self.names[i]} (from {self.nominal[i]:.4g} to {root[i]:.4g})" for i in most)
        raise SolveError(
            f"The model's equations have no solution near these values. From the nominal point it ends after "
            f"{share:.0%} of the way. Check the state and the inputs, or change them in smaller steps."
            + (f" These change most: {changes}." if most.size else "")
        )

    @functools.cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self.symbols, self.residual)

    def outside_range(self, point: Floats) -> str | None:
        """If a fluid is the reason that an equation is no number."""
        return self._ranges.cause(self.names, point) if np.isnan(self.equations(point)).any() else None

    def _beyond_domain(self, point: Floats) -> str | None:
        """An equation that is no number, and linear in the rates and algebraics: no other values of those can help."""
        broken = np.flatnonzero(np.isnan(self.floored(point)))
        if not broken.size:
            return None
        curved = ca.which_depends(take(self.residual, broken), self.symbols_of(self.layout.dependent), 2, True)
        return next((self.equation_names[row] for row, hope in zip(broken, curved, strict=True) if not hope), None)

    def values_in(self, equation: str, point: Floats) -> str:
        """The variables of an equation but for the rates, with their values."""
        used = ca.which_depends(self.residual[self.equation_names.index(equation)], self.symbols, 1, False)
        return listing((f"{self.names[i]} = {point[i]:.4g}" for i in np.flatnonzero(used) if i >= len(self.states)), 6)

    def worst_equation(self, point: Floats) -> str:
        errors = relative_residuals(self.equations, point, self.scale)
        worst = int(np.argmax(errors))
        how = f"is off by {errors[worst]:.2g} (scaled)" if np.isfinite(errors[worst]) else "is not a number"
        return f"'{self.equation_names[worst]}' {how}"
