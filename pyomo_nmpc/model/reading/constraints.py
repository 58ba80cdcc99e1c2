"""A model's Constraints as equations, inequalities and initial conditions."""

import itertools
from collections import Counter
from collections.abc import Collection

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.visitor import replace_expressions

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.explicit_time.switch_finding import switches_of
from pyomo_nmpc.model.expressions.translation import OtherTime, Relation, Unreadable
from pyomo_nmpc.model.reading.listed import variables_in
from pyomo_nmpc.model.reading.time_slices import Slices

_PART_TIME = (
    "it holds for only a part of the time, and no other equation takes its place for the rest. Let its rule give an "
    "equation at all times"
)
_OVER_ALL_TIME = (
    "it has variables at another time than the first, and sums or compares over time. Deactivate it. To limit an "
    "integral, make that a state, and give the Controller a Bound on it"
)


class Constraints:
    """An equation that cannot be read, or needs the derivative of what is declared, is left out if it *feeds nothing*.

    It then determines only a variable that stands nowhere else, as a stage cost does.
    """

    def __init__(self, inventory: Inventory, slices: Slices, declared: Collection[str]) -> None:
        self._inventory = inventory
        self._slices = slices
        self._graph = slices.graph
        self._declared = declared
        self.equations: dict[str, int] = {}
        self.inequalities: dict[str, Relation] = {}
        self.at_first: dict[str, int] = {}  # the equations of the first time point
        self.left_out: dict[str, str] = {}  # a variable that feeds nothing -> why it is not there
        self._partial: dict[str, Relation] = {}
        self._unread: dict[str, Unreadable] = {}
        for name, family in inventory.constraints.items():
            try:
                self._read(name, family)
            except Unreadable as reason:
                self._set_aside(name, family, reason)
        self._join_partial()
        self._leave_out()

    def _read(self, name: str, family: Family) -> None:
        slices = self._slices
        typical = None if None in family else slices.typical(name, family)
        first = slices.at(family, None if None in family else self._inventory.points[0])
        if first is not None and None in family and not slices.time_indexed(first.node):
            typical = first
        if first is not None and first.lower == first.upper:
            self.at_first[name] = self.residual(first)
        if typical is None:
            return
        if typical.node in self._graph.constants:
            if not typical.lower - 1e-8 <= self._graph.constants[typical.node] <= typical.upper + 1e-8:
                raise ModelError(
                    f"The constraint '{name}' is violated, and all of its variables are fixed. "
                    "Free one of them, or deactivate it."
                )
        elif typical.lower != typical.upper:
            self.inequalities[name] = typical
        elif typical.when is None:
            self.equations[name] = self.residual(typical)
        else:
            self._partial[name] = typical

    def residual(self, relation: Relation) -> int:
        return self._graph.apply(ca.OP_ADD, relation.node, self._graph.constant(-relation.lower))

    def _set_aside(self, name: str, family: Family, reason: Unreadable) -> None:
        member = family[max(family, key=lambda t: t or 0.0)]
        places = self._inventory.places_in(member)
        names = {variable for variable, _ in places}
        times = {time for _, time in places} - {None}
        states = {*self._inventory.rates.values()} - {*self._declared}
        if len(names) == 1 < len(times) and names.isdisjoint(states) and _allows_constant(member):
            self._slices.note(f"'{name}' is left out: it only holds '{names.pop()}' constant for a while.")
            return
        if isinstance(reason, OtherTime) and name in self._slices.listed and len(family) == 1:
            reason = Unreadable(_OVER_ALL_TIME)
        is_lag = isinstance(reason, OtherTime) and len(places) == 2 == len(names)  # its variable is meant to be used
        if not member.equality or is_lag:
            raise _refusal(name, reason) from reason.__cause__
        self._unread[name] = reason

    def _join_partial(self) -> None:
        """Equations that take turns are one. Those with the most variables in common are tried first."""
        if not (partial := self._partial):
            return
        graph = self._graph
        points = self._inventory.points
        masks = [relation.when for relation in partial.values() if relation.when is not None]
        end = 2 * points[-1] - points[0]
        cuts = np.unique([points[0], *switches_of(graph, masks).between(points[0], end, end - points[0]), end])
        times = np.union1d((cuts[1:] + cuts[:-1]) / 2, np.linspace(points[0], end, 501)[1:] - 1e-7 * (end - points[0]))
        active = dict(zip(partial, graph.function(masks, CLOCK)(times), strict=True))
        uses = {name: set(graph.names_in([relation.node])) for name, relation in partial.items()}
        while active:
            name = next(iter(active))
            covered = active.pop(name)
            parts = [name]
            for other in sorted(active, key=lambda other: -len(uses[other] & uses[name])):
                if (covered + active[other]).max() == 1:
                    covered = covered + active.pop(other)
                    parts.append(other)
            if covered.all():
                nodes = [self.residual(partial[part]) for part in parts]
                self.equations[" or ".join(parts)] = list(
                    itertools.accumulate(nodes, lambda a, b: graph.apply(ca.OP_ADD, a, b))
                )[-1]
            else:
                self._unread |= dict.fromkeys(parts, Unreadable(_PART_TIME))

    def _leave_out(self) -> None:
        inventory = self._inventory
        graph = self._graph
        derivatives = inventory.rates | inventory.accelerations
        stepping = {
            rate for rate, state in derivatives.items() if state in self._declared and rate not in self._declared
        }
        if not self._unread and stepping.isdisjoint(graph.names_in(self.equations.values())):
            return
        uses = {name: set(graph.names_in([node])) for name, node in self.equations.items()}
        for name in self._unread:
            members = inventory.constraints[name].values()
            uses[name] = {variable for member in members for variable, _ in inventory.places_in(member)}
        counts = Counter(itertools.chain(*uses.values(), graph.names_in(r.node for r in self.inequalities.values())))
        states = {state for rate, state in derivatives.items() if counts[rate]}
        detached: dict[str, set[str]] = {}  # the equations that feed nothing but each other, with what they determine
        balances = (derivatives.keys() | inventory.unreadable.keys()) - stepping  # no equation with these is idle
        candidates = [name for name, used in uses.items() if used.isdisjoint(balances)]
        while found := [
            (name, loose)
            for name in candidates
            if name not in detached
            and (
                loose := {
                    v
                    for v in uses[name]
                    if counts[v] == 1 and v not in states and v not in derivatives and self._is_free(v)
                }
            )
        ]:
            for name, loose in found:
                detached[name] = loose
                counts.subtract(uses[name])
        for name, reason in self._unread.items():
            if name not in detached:
                raise _refusal(name, reason) from reason.__cause__
        gone: set[str] = set()
        for name in reversed(detached):
            if name in self._unread or uses[name] & (stepping | gone):
                gone |= detached[name]
                self.equations.pop(name, None)
                self.at_first.pop(name, None)
                why = f"; {self._unread[name]}" if name in self._unread else ""
                self.left_out |= dict.fromkeys(
                    detached[name], f"is left out with '{name}', which feeds no other equation{why}"
                )
                self._slices.note(
                    f"'{name}' is left out: it gives only '{min(detached[name])}', on which the plant does not depend."
                )

    def _is_free(self, name: str) -> bool:
        """Neither given nor limited. A cost that cannot be negative anyway is often declared so."""
        members = self._inventory.variables.get(name, {}).values()
        return (
            bool(members)
            and name not in self._declared
            and all(data.is_variable_type() and not data.fixed and data.ub is None and not data.lb for data in members)
        )


def _refusal(name: str, reason: Unreadable) -> ModelError:
    return ModelError(f"The constraint '{name}' cannot be read: {reason}.")


def _allows_constant(member: ComponentData) -> bool:
    """Whether it is an equation that every constant solves, as those are that hold an input over an element."""
    if not member.equality or member.body.polynomial_degree() not in (0, 1):
        return False
    for value in (0.0, 1.0):
        left, right = (
            replace_expressions(side, {id(v): value for v in variables_in(member)})
            for side in (member.body, member.upper)
        )
        if abs(pyo.value(left) - pyo.value(right)) > 1e-6:
            return False
    return True
