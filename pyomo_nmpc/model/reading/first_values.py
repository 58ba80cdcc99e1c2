"""The values of a model at its first time point."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.model.consistent_points.initial_conditions import InitialConditions
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.reading.constraints import Constraints
from pyomo_nmpc.model.reading.known_values import value_of
from pyomo_nmpc.model.reading.roles import Roles
from pyomo_nmpc.model.reading.time_slices import Slices


class FirstValues:
    """`given` has the variables whose `values` are more than a guess, and says whether each is fixed."""

    def __init__(
        self,
        inventory: Inventory,
        slices: Slices,
        constraints: Constraints,
        roles: Roles,
        bounds: dict[str, tuple[float, float]],
        schedules: Mapping[str, int],
    ) -> None:
        self._inventory = inventory
        self._roles = roles
        self._graph = slices.graph
        self.without_value: list[str] = []
        first = inventory.points[0]
        declared = set(roles.declared.names)
        variables = inventory.variables
        names = dict.fromkeys([*bounds, *self._graph.names_in(constraints.at_first.values())])
        names.pop(CLOCK, None)
        self.values = {name: self._value(name, schedules.get(name), *bounds.get(name, ())) for name in names}
        self.values[CLOCK] = float(first)
        members = {name: variables.get(name, {}).get(first) for name in names}
        fixed = {name for name, data in members.items() if data is not None and data.is_fixed()}
        fixed |= declared | roles.steered.keys()
        self.conditions: InitialConditions | None = None
        solved: dict[str, float] = {}
        special = constraints.at_first != constraints.equations or fixed - declared - set(roles.states)
        if special and constraints.at_first and not fixed.issuperset(roles.states):
            found = InitialConditions.of(
                self._graph, constraints.at_first, self.values, fixed | {CLOCK}, roles.states, bounds
            )
            if found is not None:
                found = found.solved({})
                solved = found.values
                self.conditions = self._following(found, constraints, slices)
        self.without_value = [name for name in self.without_value if name not in solved]
        self.values |= solved
        self.given = {name: name in fixed for name in (*fixed, *solved)}

    def _value(self, name: str, schedule: int | None, lower: float = -math.inf, upper: float = math.inf) -> float:
        inventory = self._inventory
        declared = self._roles.declared
        family = inventory.variables.get(name, {})
        if schedule is not None and schedule not in self._graph.constants:
            return self._graph.function([schedule], CLOCK)(np.array(inventory.points[:1], dtype=float)).item()
        for time in sorted(family, key=lambda t: t or 0.0):
            if (value := value_of(family[time])) is not None:
                if not math.isfinite(value):
                    raise ModelError(f"'{name}' has the value {value}. Give it a finite one.")
                return value
        if schedule is not None:
            return self._graph.constants[schedule]
        is_rate = name not in inventory.variables or name in inventory.rates or name in inventory.accelerations
        if not is_rate and (name in declared.disturbances or name in declared.parameters):
            raise ModelError(f"'{name}' has no value. Give it its nominal value in the model.")
        if not is_rate or name in self._roles.states:
            self.without_value.append(name)
        return min(max(0.0, lower), upper)

    def _following(
        self, conditions: InitialConditions, constraints: Constraints, slices: Slices
    ) -> InitialConditions | None:
        """A steady start does not follow what is declared: to change that at the start is a step test."""
        graph = self._graph
        follows = set[str]()
        for name in conditions.equation_names:
            node = constraints.at_first[name]
            typical = constraints.equations.get(name)
            if node != typical:
                follows |= set(graph.names_in([node])) - set(graph.names_in([] if typical is None else [typical]))
        if not (ordered := tuple(name for name in self._roles.declared.names if name in follows)):
            return None
        slices.note(f"The initial state follows {listing(ordered)}, unless it is given.")
        return dataclasses.replace(conditions, follows=ordered)
