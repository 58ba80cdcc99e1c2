"""The bounds and constraints that an estimate keeps at the samples."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import casadi as ca
import numpy as np

from pyomo_nmpc import Bound, DataError, ModelError, PathConstraint, SolveError
from pyomo_nmpc.toolkit.basics import Floats, Indices, checks, listing
from pyomo_nmpc.toolkit.equations import Core, Differentiable, Inequality, column, expression_scale
from pyomo_nmpc.toolkit.optimization import LeastDistance
from pyomo_nmpc.toolkit.simulation import TunedDae

_TOLERANCE = 1e-8
_PROJECTIONS = 10


class Row(NamedTuple):
    label: str
    expression: ca.SX
    lower: float
    upper: float
    soft: float | None = None


class Restrictions:
    """Hard bounds on the entries of a point, and `rows` for all else. What is known is never restricted."""

    def __init__(
        self,
        core: Core,
        tuned: TunedDae,
        unknowns: Indices,
        bounded: bool,
        constraints: Iterable[Bound | PathConstraint],
    ) -> None:
        checks.instance(bounded, bool, "bounded", "True or False")
        self._dae = core.dae
        self._vocabulary = core.vocabulary
        self._unknowns = unknowns
        dae = self._dae
        self._tuned = tuned
        self._free = np.union1d(unknowns, dae.layout.dependent)
        self.lower = np.full(len(dae.names), -np.inf)
        self.upper = np.full(len(dae.names), np.inf)
        of_model = {}
        self.given: list[Bound | PathConstraint] = []  # the constraints, with no Pyomo object in them
        if bounded:
            self.lower[self._free] = dae.lower[self._free]
            self.upper[self._free] = dae.upper[self._free]
            of_model = {name: self._inequality(name, None) for name in dae.inequalities}
        several = isinstance(constraints, Iterable) and not isinstance(constraints, str)
        given = [
            row for item in (constraints if several else [cast(Bound, constraints)]) for row in self._rows_of(item)
        ]
        if known := [row.label for row in given if not self._is_uncertain(row)]:
            raise ModelError(f"In constraints: {listing(known)} concerns nothing that is estimated.")
        replaced = {row.label for row in given}
        self.rows = [row for row in of_model.values() if row.label not in replaced and self._is_uncertain(row)] + given
        self.scales = np.array([expression_scale(dae, row.expression) for row in self.rows])
        if (crossed := np.flatnonzero(self.lower > self.upper)).size:
            raise DataError(f"The bounds on '{dae.names[crossed[0]]}' allow no value, with the model's own.")

        entries = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper)).tolist()
        self._all = [Row(self.label(i), dae.symbols[i], self.lower[i], self.upper[i]) for i in entries] + self.rows
        self._sizes = np.append(dae.scale[entries], self.scales)
        self._values = Differentiable(dae.symbols, column([row.expression for row in self._all]) / self._sizes)
        self._limits = np.array([[row.lower for row in self._all], [row.upper for row in self._all]]) / self._sizes

    def label(self, entry: int) -> str:
        return f"the bound on '{self._dae.names[entry]}'"

    @property
    def expressions(self) -> ca.SX:
        """What is limited, scaled."""
        return self._values.expression

    def allow(self, values: Floats) -> bool:
        """These values of the `expressions`, or rows of them."""
        return bool(((self._limits[0] <= values) & (values <= self._limits[1])).all())

    def _is_uncertain(self, row: Row) -> bool:
        return bool(ca.depends_on(row.expression, self._dae.symbols_of(self._free)))

    def _inequality(self, name: str, soft: float | None) -> Row:
        return Row(f"the constraint '{name}'", *self._dae.inequalities[name], soft)

    def _rows_of(self, constraint: Bound | PathConstraint) -> Iterator[Row]:
        checks.instance(constraint, (Bound, PathConstraint), "An estimator's constraint", "a Bound or a PathConstraint")
        if constraint.at_end:
            raise DataError("at_end is for a controller's horizon. An estimator's constraints hold at every sample.")
        if constraint.quadratic or constraint.rank:
            raise DataError("quadratic and rank are for a controller. An estimator's constraints are hard, or soft.")
        dae = self._dae
        vocabulary = self._vocabulary
        soft = constraint.soft
        if isinstance(constraint, Bound):
            lower, upper = constraint.limits
            for name in vocabulary.names(constraint.variable, "Bound"):
                self.given.append(replace(constraint, variable=name))
                if soft is None and (i := dae.position.get(name, -1)) in self._free:
                    self.lower[i] = max(self.lower[i], lower)
                    self.upper[i] = min(self.upper[i], upper)
                else:
                    yield Row(f"the bound on '{name}'", dae.expression(name), lower, upper, soft)
        elif isinstance(given := constraint.inequality, str) or hasattr(given, "parent_component"):
            for name in vocabulary.inequalities(given):
                self.given.append(replace(constraint, inequality=name))
                yield self._inequality(name, soft)
        else:
            label = f"the constraint '{constraint.name or given}'"
            inequality = Inequality(*vocabulary.relation(given, f"In constraints: {label}"))
            self.given.append(replace(constraint, inequality=inequality, name=constraint.name or str(given)))
            yield Row(label, *inequality, soft)

    def project(self, near: Floats, wanted: Floats, root: Floats, sample_time: float) -> Floats:
        """The consistent point within the limits whose unknowns are most likely, for the mean `wanted` and its root.

        Limits on what is not an unknown itself are linearized, at first at the consistent point `near`.
        """
        tuned = self._tuned
        unknowns = self._unknowns
        point = near.copy()
        point[unknowns] = wanted
        if not self._all:
            return tuned.consistent(point)
        if (free := tuned.solved(point)) is not None and self.allow(self._values(free)):
            return free
        point = near.copy()
        penalty = np.array([row.soft or 0.0 for row in self._all]) * self._sizes * sample_time / 2
        for _ in range(_PROJECTIONS):
            slopes = tuned.derivative(point, self._values.jacobian(point), unknowns)
            table = np.zeros((3, penalty.size))
            table[0] = self._values(point) + slopes @ (wanted - point[unknowns])
            table[1:3] = self._limits
            normals = (slopes @ root).T
            problem = LeastDistance(normals, table, penalty)
            if not problem.solve():
                worst = np.argmax(np.where(penalty > 0, -np.inf, np.maximum(table[1] - table[0], table[0] - table[2])))
                raise SolveError(f"{self._all[worst].label} cannot be kept by any change that the noise allows")
            point[unknowns] = np.clip(wanted + root @ problem.free, self.lower[unknowns], self.upper[unknowns])
            point = tuned.consistent(point)
            if np.abs(self._values(point) - problem.values()).max() <= _TOLERANCE:
                break
        return point
