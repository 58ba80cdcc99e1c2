"""Read a Pyomo model, once, into a `Dae`."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_nmpc.arrays import power_of_two
from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.model.components.names import locate
from pyomo_nmpc.model.components.units_and_scales import labels, user_scales
from pyomo_nmpc.model.consistent_points.initial_conditions import solve_first_point
from pyomo_nmpc.model.consistent_points.nominal_point import started
from pyomo_nmpc.model.dae import CLOCK, Dae, Inequality, Layout
from pyomo_nmpc.model.explicit_time.branch_tracing import switch_times
from pyomo_nmpc.model.expressions.graph import Emitter
from pyomo_nmpc.model.expressions.shared_subexpressions import nodes_to_lift
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.reading.time_slices import Slices, value_of
from pyomo_nmpc.model.structure.degrees_of_freedom import check_structure
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern


def read(
    inventory: Inventory, inputs: list[str], disturbances: list[str], parameters: list[str], states: Sequence[str] = ()
) -> tuple[Dae, Remarks]:
    with PauseGC():  # each collection would walk through the whole model
        reader = _Reader(inventory, inputs, disturbances, parameters)
        return reader.dae(states), reader.remarks


class _Reader:
    def __init__(self, inventory: Inventory, *declared: list[str]) -> None:
        self.inventory, self.declared_groups = inventory, declared
        self.declared = dict.fromkeys(name for group in declared for name in group)
        self.slices = Slices(inventory, self.declared)
        self.graph = self.slices.graph
        self.remarks = Remarks(time_name=inventory.time.name)
        self.equations: dict[str, int] = {}
        self.inequalities: dict[str, Relation] = {}
        self.first_equations: dict[str, int] = {}
        self.expressions: dict[str, int] = {}
        self._read_expressions()
        self._read_constraints()

    def _read_expressions(self) -> None:
        for name in self.inventory.expressions:
            try:
                self.expressions[name] = self.slices.expression(name)
            except Unreadable as reason:
                self.remarks.unusable[name] = f"cannot be read: {reason}"

    def _read_constraints(self) -> None:
        slices = self.slices
        for name, family in self.inventory.constraints.items():
            try:
                first = slices.at(family, None if None in family else self.inventory.points[0])
                if first is not None and None in family:
                    typical = None if slices.time_indexed(first.node) else first
                else:
                    typical = slices.typical(family)
            except Unreadable as reason:
                raise ModelError(f"The constraint '{name}' cannot be read: {reason}.") from reason.__cause__
            if first is not None and first.lower == first.upper:
                self.first_equations[name] = self._residual(first)
            if typical is None:
                continue
            if typical.node in self.graph.constants:
                value = self.graph.constants[typical.node]
                if not typical.lower - 1e-8 <= value <= typical.upper + 1e-8:
                    raise ModelError(
                        f"The constraint '{name}' is violated, and all of its variables are fixed. "
                        "Free one of them, or deactivate it."
                    )
            elif typical.lower == typical.upper:
                self.equations[name] = self._residual(typical)
            else:
                self.inequalities[name] = typical

    def _residual(self, relation: Relation) -> int:
        return self.graph.apply(ca.OP_ADD, relation.node, self.graph.constant(-relation.lower))

    def _classify(self) -> tuple[list[str], list[str], list[str]]:
        """Rates, states and algebraics, in the order of declaration."""
        inventory = self.inventory
        used = set(self.graph.names_in(self.equations.values()))
        limited = set(self.graph.names_in(relation.node for relation in self.inequalities.values()))
        rate_of: dict[str, str] = {}
        for rate, state in inventory.rates.items():
            if self.slices.held(state) is not None:
                continue
            held = self.slices.held(rate)
            if held is not None and (state in used or rate in used):
                self.equations[f"{rate} is fixed"] = self._residual(Relation(self.graph.symbol(rate), held))
            elif rate not in used and not (rate in self.declared or (state in used and rate in limited)):
                continue
            if state in self.declared or rate in self.declared or state in rate_of:
                raise ModelError(
                    f"'{state}' has the derivative '{rate}', so it is a state: neither can be an input, a "
                    "disturbance or a parameter, and a state has one derivative. To steer a rate, add a Var "
                    "that equals it; to limit an input's rate, use RateLimit."
                )
            rate_of[state] = rate
        states = [name for name in inventory.variables if name in rate_of]
        if not states:
            raise ModelError(
                f"No active equation has a derivative in '{inventory.time.name}', so the model has no states."
            )
        taken = {*states, *rate_of.values(), *self.declared}
        unknown = (used | limited) - taken
        algebraics = [name for name in inventory.variables if name in unknown]
        anywhere = used | limited | set(self.graph.names_in(self.expressions.values()))
        if idle := [name for name in self.declared_groups[0] if name not in anywhere]:
            raise ModelError(f"No active equation uses the input {listing(idle)}. Remove it from inputs=.")
        for name in (*states, *algebraics, *self.declared_groups[0]):
            data = next(iter(inventory.variables[name].values()))
            if data.is_variable_type() and not data.is_continuous():
                raise ModelError(f"'{name}' is discrete. Fix it, or give it a continuous domain.")
        return [rate_of[state] for state in states], states, algebraics

    def _bounds(self, name: str) -> tuple[float, float]:
        """Constant bounds; one that depends on a declared parameter becomes an inequality."""
        graph, limits = self.graph, [-math.inf, math.inf]
        for side, node in enumerate(self.slices.bounds(name)):
            if node in graph.constants:
                limits[side] = graph.constants[node]
            elif node is not None:
                difference = graph.apply(ca.OP_SUB, graph.symbol(name), node)
                relation = Relation(difference, upper=0.0) if side else Relation(difference, lower=0.0)
                self.inequalities[f"{name}.{'ub' if side else 'lb'}"] = relation
        if limits[0] > limits[1]:
            raise ModelError(f"The lower bound of '{name}', {limits[0]:g}, is above its upper, {limits[1]:g}.")
        return limits[0], limits[1]

    def _first_value(self, name: str, lower: float = -math.inf, upper: float = math.inf) -> float:
        family = self.inventory.variables[name]
        for time in sorted(family, key=lambda t: t or 0.0):
            if (value := value_of(family[time])) is not None:
                if not math.isfinite(value):
                    raise ModelError(f"'{name}' has the value {value}. Give it a finite one.")
                return value
        if name in self.declared and name not in self.declared_groups[0]:
            raise ModelError(f"'{name}' has no value. Give it its nominal value in the model.")
        if name not in self.inventory.rates:
            self.remarks.without_value.append(name)
        return min(max(0.0, lower), upper)

    def _first_values(
        self, bounds: dict[str, tuple[float, float]], states: list[str]
    ) -> tuple[dict[str, float], dict[str, bool]]:
        """The values at the first time point; and of those that are more than a guess, whether they are fixed."""
        names = dict.fromkeys([*bounds, *self.graph.names_in(self.first_equations.values())])
        values = {name: self._first_value(name, *bounds.get(name, ())) for name in names}
        first = self.inventory.points[0]
        variables = self.inventory.variables
        fixed = {name for name in names if first in variables[name] and variables[name][first].is_fixed()}
        fixed |= set(self.declared)
        solved: dict[str, float] = {}
        special = self.first_equations != self.equations or fixed - set(self.declared) - set(states)
        if special and self.first_equations and not fixed.issuperset(states):
            solved = solve_first_point(self.graph, self.first_equations, values, fixed, states, bounds)
            self.remarks.without_value = [name for name in self.remarks.without_value if name not in solved]
            values |= solved
        return values | {CLOCK: float(first)}, {name: name in fixed for name in (*fixed, *solved)}

    def dae(self, wanted: Sequence[str]) -> Dae:
        graph = self.graph
        rates, states, algebraics = self._classify()
        own = [*rates, *states, *algebraics]
        bounds = {name: self._bounds(name) for name in (*own, *self.declared)}
        lifted = nodes_to_lift(graph, list(self.equations.values()), set(own))
        named = {node: name for name, node in reversed(self.expressions.items())}
        lifted_names = [f"<{named.get(node, f'subexpression {i}')}>" for i, node in enumerate(lifted)]
        if strangers := sorted(set(wanted) - {*states, *algebraics}):
            raise ModelError(f"In states: {listing(strangers)} is no variable that the equations determine.")
        roots = [*self.equations.values(), *self.expressions.values(), *(r.node for r in self.inequalities.values())]
        clock = [CLOCK] if CLOCK in graph.names_in(roots) else []
        self.remarks.switch_times = switch_times(graph, self.equations.values()) if clock else []
        groups = [rates, states, algebraics, lifted_names, *self.declared_groups, clock]
        layout = Layout.of_sizes([len(group) for group in groups])
        names = tuple(name for group in groups for name in group)
        symbol = {name: ca.SX.sym(name) for name in names}
        symbols = column(list(symbol.values()))

        emit = Emitter(graph, symbol.__getitem__)
        definitions = [emit.replace(node, symbol[name]) for node, name in zip(lifted, lifted_names, strict=True)]
        rows = [emit(node) for node in self.equations.values()]
        residual = column(rows + [symbol[n] - e for n, e in zip(lifted_names, definitions, strict=True)])
        equation_names = (*self.equations, *lifted_names)
        incidence = pattern(ca.jacobian_sparsity(residual, symbols))
        check_structure(incidence, layout, names, equation_names)

        values, given = self._first_values(bounds, states)
        point = np.array([values.get(name, 0.0) for name in names])
        if lifted:
            plain = Emitter(graph, symbol.__getitem__)
            point[layout.lifted] = Differentiable(symbols, column([plain(node) for node in lifted]))(point)
        lower, upper = np.array([bounds.get(name, (-math.inf, math.inf)) for name in names]).T.copy()
        inequalities = {
            name: Inequality(emit(node), low, high) for name, (node, low, high) in self.inequalities.items()
        }
        inventory, scale = self.inventory, np.ones(point.size)
        first, last = inventory.points[0], inventory.points[-1]
        scale[layout.clock] = power_of_two(max(abs(first), last - first))
        constraints = {name: inventory.constraints[name] for name in self.equations if name in inventory.constraints}
        written = Dae(
            layout=layout,
            names=names,
            symbols=symbols,
            residual=residual,
            equation_names=equation_names,
            outputs=self._outputs(emit, set(names)),
            inequalities=inequalities,
            lower=lower,
            upper=upper,
            nominal=np.nan_to_num(point, posinf=0, neginf=0),
            scale=scale,
            equations=Differentiable(symbols, residual),
            start_time=float(first),
            equation_sizes=user_scales(inventory, constraints),
        )
        dae = started(
            written,
            incidence,
            self.remarks,
            wanted=wanted,
            given=given,
            span=float(last - first),
            rate_names={state: rate for rate, state in inventory.rates.items() if rate not in symbol},
            scales=user_scales(inventory, {name: inventory.variables[name] for name in bounds}),
        )
        self._note_the_rest(dae)
        return dae

    def _outputs(self, emit: Emitter, names: set[str]) -> dict[str, ca.SX]:
        outputs = {}
        for name, node in self.expressions.items():
            try:
                outputs[name] = emit(node)
            except KeyError:
                strangers = listing(n for n in self.graph.names_in([node]) if n not in names)
                self.remarks.unusable[name] = f"uses {strangers}, which no active equation determines"
        return outputs

    def _note_the_rest(self, dae: Dae) -> None:
        names, remarks = set(dae.names), self.remarks
        remarks.docs = labels(self.inventory, dae.reported)
        for name, family in self.inventory.variables.items():
            if name in names and None not in family:
                remarks.slices[name] = locate(next(iter(family.values())), remarks.time_name, sliced=True)[0]
        for name in self.inventory.variables.keys() - names:
            try:
                value = self.slices.held(name)
            except ModelError:
                value = None  # no equation uses it, so it does no harm
            if value is None:
                self.remarks.unusable[name] = "stands in no active equation"
            else:
                self.remarks.constants[name] = value
                self.remarks.unusable[name] = (
                    "is a constant of this System; declare it in inputs=, disturbances= or parameters="
                )
