"""Read a Pyomo model, once, into a `Dae`."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from pyomo_nmpc.arrays import power_of_two
from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.model.components.names import locate
from pyomo_nmpc.model.components.units_and_scales import labels, user_scales
from pyomo_nmpc.model.consistent_points.initial_conditions import InitialConditions
from pyomo_nmpc.model.consistent_points.nominal_point import started
from pyomo_nmpc.model.dae import CLOCK, Dae, Inequality, Layout
from pyomo_nmpc.model.explicit_time.switch_finding import switches_of
from pyomo_nmpc.model.expressions.graph import Emitter
from pyomo_nmpc.model.expressions.shared_subexpressions import nodes_to_lift
from pyomo_nmpc.model.expressions.translation import Relation, Unreadable
from pyomo_nmpc.model.external.known import FluidFunction
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.formulas import Formulas
from pyomo_nmpc.model.reading.bounds import Bounds
from pyomo_nmpc.model.reading.constraints import Constraints
from pyomo_nmpc.model.reading.first_values import FirstValues
from pyomo_nmpc.model.reading.named_uses import NamedUses
from pyomo_nmpc.model.reading.roles import Roles
from pyomo_nmpc.model.reading.time_slices import Declared, Slices
from pyomo_nmpc.model.structure.degrees_of_freedom import TooManyEquations, check_structure
from pyomo_nmpc.model.structure.index_reduction import InputsDifferentiated
from pyomo_nmpc.model.tables.curves import Curve
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, pattern
from pyomo_nmpc.solvers.symbolic.routines import ORDER

_HIGHEST_RATE = 3  # of an input


class Reading(NamedTuple):
    dae: Dae
    remarks: Remarks
    initial: InitialConditions | None  # if they follow something that is declared
    formulas: Formulas


def read(inventory: Inventory, declared: Declared, states: Sequence[str] = ()) -> Reading:
    with PauseGC(), inventory.no_new_members():  # each collection would walk through the whole model
        slices = Slices(inventory, declared)
        needed = Counter[str]()
        while True:
            reader = _Reader(inventory, slices, declared, needed)
            try:
                return reader.reading(states)
            except InputsDifferentiated as error:
                for name in error.inputs:
                    chain = reader.roles.chain_to(name)
                    needed[chain[0]] = len(chain)
                if max(needed.values()) > _HIGHEST_RATE:
                    raise ModelError(*error.args) from None


class _Reader:
    def __init__(self, inventory: Inventory, slices: Slices, declared: Declared, needed: Mapping[str, int]) -> None:
        self._inventory = inventory
        self._slices = slices
        self._graph = slices.graph
        self._remarks = Remarks(time_name=inventory.time.name)
        self._expressions: dict[str, int] = {}
        for name in inventory.expressions:
            try:
                self._expressions[name] = slices.expression(name)
            except Unreadable as reason:
                self._remarks.unusable[name] = f"cannot be read: {reason}"
        self._constraints = Constraints(inventory, slices, set(declared.names))
        self.roles = Roles(inventory, slices, self._constraints, declared, needed)
        self.roles.check(set(self._graph.names_in(self._expressions.values())))
        self._remarks.integers = self.roles.discrete(self.roles.declared.inputs)

    def _schedules(self) -> dict[str, int]:
        declared = self.roles.declared
        found = {}
        for name in (*declared.names, *self.roles.steered):
            is_input = name in declared.inputs or name in self.roles.steered
            if (
                name in self._inventory.variables
                and (node := self._slices.values.schedule(name, is_input=is_input)) is not None
            ):
                found[name] = node
        for name in self.roles.steered.keys() & found.keys():
            self._slices.note(f"'{name}' is a state, so its values after the first are not followed.")
            del found[name]
        for name in found:
            self._slices.note(f"'{name}' follows the model's values over time, until it is given others.")
        return found

    def reading(self, wanted: Sequence[str]) -> Reading:
        graph = self._graph
        roles = self.roles
        inventory = self._inventory
        equations = self._constraints.equations
        internal = [*(roles.rate_of[state] for state in roles.states), *roles.states, *roles.algebraics]
        limits = Bounds(inventory, self._slices)
        schedules = self._schedules()
        bounds = {
            name: limits.of(name, is_input=name in roles.declared.inputs) for name in (*internal, *roles.declared.names)
        }
        relations = self._constraints.inequalities | limits.inequalities
        self._expressions |= self._slices.tables()
        lifted = nodes_to_lift(graph, list(equations.values()), set(internal))
        named = {node: name for name, node in reversed(self._expressions.items())}
        lifted_names = [f"<{named.get(node, f'subexpression {i}')}>" for i, node in enumerate(lifted)]
        if strangers := sorted(set(wanted) - {*roles.states, *roles.algebraics}):
            raise ModelError(f"In states: {listing(strangers)} is no variable that the equations determine.")
        acting = [*equations.values(), *schedules.values(), *(relation.node for relation in relations.values())]
        clock = [CLOCK] if schedules or CLOCK in graph.names_in([*acting, *self._expressions.values()]) else []
        count = len(roles.states)
        groups = [internal[:count], roles.states, roles.algebraics, lifted_names, *roles.declared, clock]
        layout = Layout.of_sizes([len(group) for group in groups])
        names = tuple(name for group in groups for name in group)
        symbol = {name: ca.SX.sym(name) for name in names}
        symbols = column(list(symbol.values()))

        emit = Emitter(graph, symbol.__getitem__)
        definitions = [emit.replace(node, symbol[name]) for node, name in zip(lifted, lifted_names, strict=True)]
        rows = [emit(node) for node in equations.values()]
        residual = column(rows + [symbol[n] - e for n, e in zip(lifted_names, definitions, strict=True)])
        equation_names = (*equations, *lifted_names)
        incidence = pattern(ca.jacobian_sparsity(residual, symbols))
        self._check_structure(incidence, layout, names, equation_names)

        start = FirstValues(inventory, self._slices, self._constraints, roles, bounds, schedules)
        self._remarks.without_value = start.without_value
        point = np.array([start.values.get(name, 0.0) for name in names])
        if lifted:
            plain = Emitter(graph, symbol.__getitem__)
            point[layout.lifted] = Differentiable(symbols, column([plain(node) for node in lifted]))(point)
        lower, upper = np.array([bounds.get(name, (-math.inf, math.inf)) for name in names]).T.copy()
        first = inventory.points[0]
        last = inventory.points[-1]
        scale = np.ones(point.size)
        scale[layout.clock] = power_of_two(max(abs(first), last - first))
        constraints = {name: inventory.constraints[name] for name in equations if name in inventory.constraints}
        written = Dae(
            layout=layout,
            names=names,
            symbols=symbols,
            residual=residual,
            equation_names=equation_names,
            outputs=self._outputs(emit, set(names)),
            inequalities={
                name: Inequality(emit(item.node), item.lower, item.upper) for name, item in relations.items()
            },
            lower=lower,
            upper=upper,
            nominal=np.nan_to_num(point, posinf=0, neginf=0),
            scale=scale,
            equations=Differentiable(symbols, residual),
            start_time=float(first),
            equation_sizes=user_scales(inventory, constraints),
            switches=switches_of(graph, acting if clock else []),
            schedules={name: emit(node) for name, node in schedules.items()},
        )
        dae = started(
            written,
            incidence,
            self._remarks,
            wanted=wanted,
            given=start.given,
            span=float(last - first),
            rate_names={state: rate for rate, state in inventory.rates.items() if rate not in symbol},
            scales=user_scales(inventory, {n: inventory.variables[n] for n in bounds if n in inventory.variables}),
        )
        self._check_differentiated()
        self._note_the_rest(dae)
        return Reading(dae, self._remarks, start.conditions, self._formulas(dae, relations, symbol))

    def _formulas(self, dae: Dae, inequalities: Mapping[str, Relation], symbols: Mapping[str, ca.SX]) -> Formulas:
        equations = self._constraints.equations
        outputs = {name: self._expressions[name] for name in dae.outputs}
        added = [None] * (len(dae.equation_names) - len(equations))
        limits = [(name, relation.node) for name, relation in inequalities.items()]
        relations = [*equations.items(), *added, *outputs.items(), *limits]
        return NamedUses(self._inventory, self._slices, outputs).formulas(relations, symbols)

    def _check_structure(
        self, incidence: sparse.csr_array, layout: Layout, names: tuple[str, ...], equations: tuple[str, ...]
    ) -> None:
        try:
            check_structure(incidence, layout, names, equations, self._inventory.slopes_without_formula)
        except TooManyEquations:
            for name in self.roles.steered:
                raise self.roles.clash(name, self.roles.chain_to(self.roles.steered[name])[1]) from None
            raise

    def _check_differentiated(self) -> None:
        """The derivative of a step is an impulse, which no integrator would see. A fluid's properties have few."""
        graph = self._graph
        equations = self._constraints.equations
        reduction = self._remarks.reduction
        for name in equations.keys() & (reduction.differentiated.keys() if reduction else ()):
            for node in graph.below([equations[name]]):
                if (
                    isinstance(graph.operations[node], FluidFunction)
                    and reduction
                    and reduction.differentiated[name] >= ORDER
                ):
                    raise ModelError(
                        f"The model's index needs {reduction.differentiated[name]} derivatives of '{name}', but the "
                        f"properties of a fluid allow only {ORDER - 1}. Lower the index, as by a resistance to flow."
                    )
                if (
                    isinstance(table := graph.operations[node], Curve)
                    and table.jumps
                    and CLOCK in graph.names_in([node])
                ):
                    raise ModelError(
                        f"The model's index needs the derivative of '{name}', but a table over time in it changes in "
                        "steps. Write that table as np.interp of time, which has none."
                    )

    def _outputs(self, emit: Emitter, names: set[str]) -> dict[str, ca.SX]:
        outputs = {}
        for name, node in self._expressions.items():
            try:
                outputs[name] = emit(node)
            except KeyError:
                strangers = listing(n for n in self._graph.names_in([node]) if n not in names)
                self._remarks.unusable[name] = f"uses {strangers}, which no active equation determines"
        return outputs

    def _note_the_rest(self, dae: Dae) -> None:
        names = {*dae.names, *dae.outputs}
        remarks = self._remarks
        inventory = self._inventory
        remarks.added = self.roles.added
        remarks.steered = self.roles.steered
        remarks.docs = labels(inventory, [name for name in dae.reported if name not in remarks.added])
        for name, family in inventory.variables.items():
            if name in dae.position and None not in family:
                remarks.slices[name] = locate(next(iter(family.values())), remarks.time_name, sliced=True)[0]
        for rate, name in inventory.rates.items():
            if name in dae.inputs and any(
                data.has_lb() or data.has_ub() for data in inventory.variables[rate].values()
            ):
                self._slices.note(
                    f"The bounds of '{rate}' are not kept, as '{name}' moves in steps. Give the Controller a RateLimit."
                )
        remarks.notes = [*self._slices.notes, *remarks.notes]
        for name in inventory.variables.keys() - names:
            try:
                node = self._slices.known(name)
            except ModelError, Unreadable:
                node = None  # no equation uses it, so it does no harm
            if node in self._graph.constants:
                remarks.constants[name] = self._graph.constants[node]
                remarks.unusable[name] = (
                    "is a constant of this System; declare it in inputs=, disturbances= or parameters="
                )
            else:
                remarks.unusable[name] = self._constraints.left_out.get(name, "stands in no active equation")
