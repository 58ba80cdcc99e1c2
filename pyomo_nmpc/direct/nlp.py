"""The active part of a Pyomo Block as an NLP."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import DerivativeVar

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.components.inventory import unsupported
from pyomo_nmpc.model.expressions.graph import Emitter, Graph
from pyomo_nmpc.model.expressions.translation import Translator, Unreadable
from pyomo_nmpc.model.reading.known_values import value_of
from pyomo_nmpc.solvers.ipopt import Limits, NlpResult
from pyomo_nmpc.solvers.symbolic.matrices import column

_FEASIBLE = 1e-8  # for constraints that have no free variable


class Sizes(NamedTuple):
    """What IPOPT's variables, constraints and objective are multiples of, in the model's units."""

    x: Floats
    g: Floats
    f: float


class BlockNlp:
    """Each of `tied` is a list of Vars that are one unknown, fixed or not. All is in the model's units."""

    def __init__(self, block: BlockData, tied: Iterable[list[VarData]] = ()) -> None:
        self._graph = Graph()
        self._tied = {id(var): group for group in tied for var in group}
        self._nodes: dict[int, int] = {}
        self.variables: list[list[VarData]] = []
        self.constraints: list[ConstraintData] = []
        self.violated: list[str] = []  # constraints that nothing can mend
        self._translate = Translator(self._graph, self._leaf)
        _check_components(block)
        objectives = list(_active(block, pyo.Objective))
        if len(objectives) > 1:
            raise ModelError(f"The model has several active Objectives ({listing(objectives)}). Keep one.")
        self._optimizing = bool(objectives)
        self._cost = self._read(objectives[0], objectives[0].expr) if objectives else self._graph.constant(0.0)
        self._rows: list[int] = []
        sides = [side for constraint in _active(block, pyo.Constraint) for side in self._add(constraint)]
        self.objectives = objectives
        self._sense = float(objectives[0].sense) if objectives else 1.0
        bounds = np.array([_bounds(group) for group in self.variables]).reshape(-1, 2).T
        self.limits = Limits(bounds[0], bounds[1], *np.array(sides).reshape(-1, 2).T)

    def given_sizes(self, default: float) -> Sizes:
        """The reciprocals of the `scaling_factor` suffixes."""
        finder = SuffixFinder("scaling_factor")

        def sizes(items: list[ComponentData]) -> Floats:
            return np.array([1 / abs(factor) if (factor := finder.find(item)) else default for item in items])

        of_objective = float(sizes(self.objectives)[0]) if self.objectives else 1.0
        return Sizes(sizes([group[0] for group in self.variables]), sizes(self.constraints), of_objective)

    def unit_sizes(self) -> Sizes:
        return Sizes(np.ones(len(self.variables)), np.ones(len(self.constraints)), 1.0)

    def _leaf(self, data: ComponentData) -> int:
        if id(data) not in self._tied and data.is_fixed():
            if (value := value_of(data)) is None:
                raise Unreadable(f"'{data.name}' is a constant without a value")
            return self._graph.constant(value)
        group = self._tied.get(id(data), [data])
        if id(group[0]) not in self._nodes:
            if not data.is_continuous():
                raise Unreadable(f"'{data.name}' is discrete; fix it, or give it a continuous domain")
            if self._optimizing and data.ctype is DerivativeVar:
                raise Unreadable(f"'{data.name}' is not discretized; use nmpc.optimize, or discretize the model")
            self._nodes[id(group[0])] = self._graph.symbol(str(len(self.variables)))
            self.variables.append(group)
        return self._nodes[id(group[0])]

    def _read(self, owner: ComponentData, expression: float | NumericValue) -> int:
        try:
            return self._translate(expression)
        except Unreadable as reason:
            raise ModelError(f"'{owner.name}' cannot be read: {reason}.") from None

    def _add(self, constraint: ConstraintData) -> tuple[float, ...]:
        """Take up a constraint, and return its sides if it is a row of the NLP."""
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        node = self._read(constraint, body)
        if node in self._graph.constants:
            if not lower - _FEASIBLE <= self._graph.constants[node] <= upper + _FEASIBLE:
                self.violated.append(constraint.name)
            return ()
        self.constraints.append(constraint)
        self._rows.append(node)
        return lower, upper

    def expressions(self, x: ca.SX) -> tuple[ca.SX, ca.SX]:
        """What is minimized, and the constraints' bodies."""
        entries = ca.vertsplit(x)
        emit = Emitter(self._graph, lambda name: entries[int(name)])
        rows = column([emit(node) for node in self._rows])
        return self._sense * emit(self._cost), rows

    def guess(self) -> Floats:
        return np.array([group[0].value or 0.0 for group in self.variables], dtype=float)

    def dual_guess(self, suffixes: dict[str, pyo.Suffix]) -> tuple[Floats, Floats]:
        """The multipliers of a warm start, from the suffixes that IPOPT's executable reads."""
        absent = pyo.ComponentMap()
        dual, lower, upper = (suffixes.get(name, absent) for name in ("dual", "ipopt_zL_in", "ipopt_zU_in"))
        of_x = np.array([lower.get(group[0], 0.0) + upper.get(group[0], 0.0) for group in self.variables])
        of_g = np.array([dual.get(constraint, 0.0) for constraint in self.constraints])
        return -self._sense * of_x, -self._sense * of_g

    def values(self, result: NlpResult) -> list[tuple[ComponentData, float]]:
        values = np.clip(result.x, self.limits.x_lower, self.limits.x_upper).tolist()
        return [(var, value) for group, value in zip(self.variables, values, strict=True) for var in group]

    def multipliers(self, result: NlpResult) -> dict[str, list[tuple[ComponentData, float]]]:
        """By suffix. Each is the derivative of the optimal objective with respect to its bound."""
        owners = [group[0] for group in self.variables]
        per_unit = -self._sense
        found = {
            "dual": (self.constraints, result.g_duals * per_unit),
            "rc": (owners, result.x_duals * per_unit),
            "ipopt_zL_out": (owners, np.minimum(result.x_duals, 0) * per_unit),
            "ipopt_zU_out": (owners, np.maximum(result.x_duals, 0) * per_unit),
        }
        return {name: list(zip(items, values.tolist(), strict=True)) for name, (items, values) in found.items()}

    def worst_constraint(self, result: NlpResult, sizes: Sizes) -> str:
        """What is violated most at the last iterate; empty if nothing is."""
        if "Invalid" in result.code:
            return next(filter(None, map(_without_value, self.constraints)), "")
        excess = np.maximum(self.limits.g_lower - result.g, result.g - self.limits.g_upper)
        if not excess.size or not (excess / sizes.g).max() > _FEASIBLE:
            return ""
        worst = int(np.argmax(excess / sizes.g))
        return f"'{self.constraints[worst].name}' is violated most, by {excess[worst]:.3g}"


def _without_value(constraint: ConstraintData) -> str:
    graph = Graph()
    try:
        value = graph.constants[Translator(graph, lambda data: graph.constant(value_of(data) or 0.0))(constraint.body)]
    except Unreadable as reason:
        return f"'{constraint.name}' has no value: {reason}"
    return "" if math.isfinite(value) else f"'{constraint.name}' is not a number at the initial values"


def _bounds(group: list[VarData]) -> tuple[float, float]:
    lower = max(-math.inf if var.lb is None else var.lb for var in group)
    upper = min(math.inf if var.ub is None else var.ub for var in group)
    if lower > upper:
        raise ModelError(f"The lower bound of '{group[0].name}', {lower:g}, is above its upper, {upper:g}.")
    return lower, upper


def parts(block: BlockData) -> list[BlockData]:
    """The members of a Block, which may be indexed."""
    if not isinstance(block, BlockData | pyo.Block) or not block.is_constructed():
        raise ModelError(f"A constructed Pyomo model or Block is needed, not a {type(block).__name__}.")
    return list(block.values()) if block.is_indexed() else [block]


def _active(block: BlockData, kind: type) -> Iterator[ComponentData]:
    found = (data for part in parts(block) for data in part.component_data_objects(kind, active=True))
    return iter({id(data): data for data in found}.values())


def _check_components(block: BlockData) -> None:
    for part in parts(block):
        for kind in part.collect_ctypes(active=True) - {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix}:
            if issubclass(kind, ActiveComponent):
                for component in part.component_objects(kind, active=True):
                    raise unsupported(component)
