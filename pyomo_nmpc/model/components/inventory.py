"""One walk over a Pyomo model that groups its components into families.

A family is one variable, Expression or Constraint at all of its time points.
"""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, Component, ComponentData
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.components.internals import stored
from pyomo_nmpc.model.components.names import Names, as_tuple, locate, segment, split_time, time_position
from pyomo_nmpc.model.components.piecewise import as_constraint

Family = dict[float | None, ComponentData]  # time point, or None without a time index -> data object


def find_time(model: BlockData, time: ContinuousSet | str | None, hints: list[object]) -> ContinuousSet:
    """The time set: the one given, the only ContinuousSet, or the only one along which the hints run."""
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise ModelError(
            f"System needs a constructed Pyomo model or Block, not a {type(model).__name__}. "
            "For an AbstractModel, call create_instance() first."
        )
    if time is not None:
        found = model.model().find_component(time) if isinstance(time, str) else time
        if not isinstance(found, ContinuousSet) or found.model() is not model.model():
            raise ModelError(f"time='{time}' is not a ContinuousSet of this model.")
        return found
    sets = list({id(s): s for s in model.model().component_objects(ContinuousSet)}.values())
    if not sets:
        raise ModelError("The model has no ContinuousSet. Declare time as a pyomo.dae.ContinuousSet.")
    candidates = sets
    for hint in hints if len(sets) > 1 else []:
        along = _sets_along(model.model(), hint)
        candidates = [s for s in candidates if any(s is other for other in along)] or candidates
    if len(candidates) != 1:
        raise ModelError(f"The model has several ContinuousSets ({listing(sets)}). Name time with time=.")
    return candidates[0]


def _sets_along(model: BlockData, hint: object) -> list[ContinuousSet]:
    """The sets that index a declared variable or its Blocks, less those of which it names a single point."""
    with contextlib.suppress(Exception):  # a wrong name gets its own error later
        hint = ComponentUID(hint.replace(":", "*")).find_component_on(model) if isinstance(hint, str) else hint
    if isinstance(hint, IndexedComponent_slice):
        members = list(hint)
    else:
        members = list(hint.values()) if isinstance(hint, Component) and hint.is_indexed() else [hint]
    if isinstance(hint, pyo.Param) and hint.is_indexed():
        return [s for s in hint.index_set().subsets(expand_all_set_operators=False) if isinstance(s, ContinuousSet)]
    members = [member for member in members if isinstance(member, ComponentData)]
    found = []
    for candidate in model.component_objects(ContinuousSet):
        points = {locate(member, candidate.name)[1] for member in members}
        if None not in points and len(points) >= min(len(members), 2) > 0:
            found.append(candidate)
    return found


def unsupported(component: Component) -> ModelError:
    remedy = "Apply network.expand_arcs" if isinstance(component, Arc) else "Deactivate it"
    return ModelError(f"'{component.name}' is an active {component.ctype.__name__}, which is not supported. {remedy}.")


class Inventory:
    """The families of a model. Only the active Constraints inside `block` count."""

    def __init__(self, block: BlockData, time: ContinuousSet, *, tables: bool = False) -> None:
        """With `tables`, each Piecewise is one Constraint with a table, and not the parts that it has for a solver."""
        self.time = time
        self.points: list[float] = [point.item() if isinstance(point, np.generic) else point for point in time]
        self.discretized = bool(time.get_discretization_info())
        self.variables: dict[str, Family] = defaultdict(dict)  # Vars and mutable Params
        self.expressions: dict[str, Family] = defaultdict(dict)
        self.constraints: dict[str, Family] = defaultdict(dict)
        self.rates: dict[str, str] = {}  # time derivative -> its state
        self.accelerations: dict[str, str] = {}  # second time derivative -> its variable
        self.piecewise: set[str] = set()  # the Constraints that stand for Piecewise components
        self.suffixes: list[pyo.Suffix] = []
        self._tables = pyo.ConcreteModel() if tables else None
        self.unreadable: dict[str, str] = {}  # variable -> why no equation may use it
        self.place: dict[int, tuple[str, float | None]] = {}  # id of a data object -> name, time
        self._block = block
        self._time_name = time.name
        self._params: list[pyo.Param] = []
        self._derivatives: list[DerivativeVar] = []
        self._references: list[tuple[str, str, Any]] = []
        self._streams: list[str] = []  # Ports and Arcs
        self.has_scaling_factors = False
        self._walk(block.model(), "", None, False)
        for derivative in self._derivatives:
            self._pair(derivative)
        self.names = Names([*self.variables, *self.expressions], dict(self._aliases()), self._time_name, self._streams)

    def _members(self, component: Component, prefix: str, time: float | None) -> Iterator[tuple[str, Any, Any]]:
        position = time_position(component, self._time_name)
        local_name = component.getname()
        if position is not None and time is not None:
            raise ModelError(f"'{component.name}' is indexed by time inside a time-indexed Block.")
        # Asking a Param for its other indices would create them in the user's model.
        items = component.items()
        if isinstance(component, pyo.Param):
            items = component.sparse_items() if component.is_indexed() else [(None, component)]
        for index, data in items:
            index, index_time = split_time(as_tuple(index), position)
            yield prefix + segment(local_name, index), time if position is None else index_time, data

    def _walk(self, block: BlockData, prefix: str, time: float | None, active: bool) -> None:
        active = block is self._block or (active and block.active)
        generated = self._discretization_equations(block)
        for component in block.component_objects(descend_into=False):
            if component.is_reference():
                if isinstance(component, pyo.Var | pyo.Expression | pyo.Param):
                    self._references.append((prefix, component.getname(), component))
            elif isinstance(component, pyo.Piecewise) and self._tables is not None:
                for name, when, data in self._members(component, prefix, time):
                    if active and data.active:
                        self.constraints[name][when] = as_constraint(data, self._tables)
                        self.piecewise.add(name)
            elif component.ctype is pyo.Block:
                for name, when, data in self._members(component, prefix, time):
                    self._walk(data, name + ".", when, active)
            elif isinstance(component, pyo.Var) or (isinstance(component, pyo.Param) and component.mutable):
                self._collect(self.variables, component, prefix, time)
                if isinstance(component, pyo.Param) and component.is_indexed():
                    self._params.append(component)
                if isinstance(component, DerivativeVar):
                    self._derivatives.append(component)
            elif isinstance(component, pyo.Expression):
                self._collect(self.expressions, component, prefix, time)
            elif isinstance(component, Port | Arc) and not (active and isinstance(component, Arc) and component.active):
                for name, _, stream in self._members(component, prefix, time):
                    port = stream if isinstance(component, Port) else stream.ports[0]
                    self._references += [(name + ".", key, member) for key, member in port.vars.items()]
                    self._streams.append(name)
            elif isinstance(component, pyo.Suffix):
                self.has_scaling_factors |= component.local_name == "scaling_factor"
                self.suffixes.append(component)
            elif not active or not isinstance(component, ActiveComponent) or not component.active:
                continue
            elif isinstance(component, pyo.Constraint):
                if component.getname() not in generated:
                    for name, when, data in self._members(component, prefix, time):
                        if data.active:
                            self.constraints[name][when] = data
            elif not isinstance(component, pyo.Objective):
                raise unsupported(component)

    def _collect(self, families: dict[str, Family], component: Component, prefix: str, time: float | None) -> None:
        for name, when, data in self._members(component, prefix, time):
            families[name][when] = data
            self.place[id(data)] = (name, when)

    def _discretization_equations(self, block: BlockData) -> set[str]:
        """Names of the Constraints that discretizing time has added to `block`."""
        names = set()
        for var in block.component_objects((pyo.Var, DerivativeVar), descend_into=False):
            if isinstance(var, DerivativeVar) and any(s is self.time for s in var.get_continuousset_list()):
                names.add(f"{var.local_name}_disc_eq")
            names.add(f"{var.local_name}_{self.time.local_name}_cont_eq")
        return names if self.discretized else set()

    def _pair(self, derivative: DerivativeVar) -> None:
        sets = derivative.get_continuousset_list()
        state = derivative.get_state_var()
        in_time = any(s is self.time for s in sets)
        for index, data in derivative.items():
            name = self.place[id(data)][0]
            if in_time and len(sets) == 1 and index in state:
                self.rates[name] = self.place[id(state[index])][0]
            elif len(sets) == 2 and all(s is self.time for s in sets) and index in state:
                self.accelerations[name] = self.place[id(state[index])][0]
            elif in_time:
                self.unreadable[name] = (
                    "is a mixed derivative; add a Var that equals the one in space, and differentiate that in time"
                )
            elif not derivative.is_fully_discretized():
                self.unreadable[name] = f"is a derivative in '{sets[0].name}'; discretize that set first"

    def _aliases(self) -> Iterator[tuple[str, str]]:
        """Other names of variables, through References, Ports and Arcs."""
        for prefix, local_name, component in self._references:
            indexed = getattr(component, "is_indexed", lambda: False)()
            items = component.items() if indexed else [(None, component)]
            members = [(as_tuple(i), *self.place[id(data)]) for i, data in items if id(data) in self.place]
            # A Reference need not know its index sets, so find time by its values.
            width = min((len(index) for index, _, _ in members), default=0)
            position = next((p for p in range(width) if all(i[p] == t for i, _, t in members)), None)
            for index, name, _ in members:
                yield prefix + segment(local_name, split_time(index, position)[0]), name

    def slopes_without_formula(self, names: Collection[str]) -> list[str]:
        """Those of `names` that are derivatives in space for which the discretization has no equation."""
        found = []
        defined = set()
        for derivative in self._derivatives:
            equations = derivative.parent_block().component(f"{derivative.local_name}_disc_eq")
            if not any(s is self.time for s in derivative.get_continuousset_list()):
                for index, data in derivative.items():
                    found.append(self.place[id(data)][0])
                    defined.update(found[-1:] if equations is not None and index in equations else [])
        return [name for name in dict.fromkeys(found) if name in names and name not in defined]

    @contextlib.contextmanager
    def no_new_members(self) -> Iterator[None]:
        """A mutable Param stores its default wherever a rule asks for it. Afterwards those members are gone."""
        before = [(stored(param), dict(stored(param))) for param in self._params]
        try:
            yield
        finally:
            for members, saved in before:
                if len(members) != len(saved):
                    members.clear()
                    members.update(saved)

    def places_in(self, member: ComponentData) -> list[tuple[str, float | None]]:
        """The name and the time of each variable in a Constraint."""
        return [self.place.get(id(variable), ("", None)) for variable in identify_variables(member.expr)]

    def locate(self, data: ComponentData) -> tuple[str, float | None]:
        return self.place.get(id(data)) or locate(data, self._time_name)
