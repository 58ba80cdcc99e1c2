"""Constraints that hold over time, though the time set does not index them.

They are indexed by a list or a subset of its points, or stand one by one in a ConstraintList or in a Block.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.expr.visitor import identify_variables

from pyomo_nmpc.model.components.inventory import Family, Inventory
from pyomo_nmpc.model.components.names import as_tuple, segment

_TIES = "_interpolation_constraints"  # what reduce_collocation_points adds


def variables_in(member: ComponentData) -> list[ComponentData]:
    return list(identify_variables(member.expr))


def regroup(inventory: Inventory) -> dict[str, int | None]:
    """Make families of them in the inventory. Returns those, each with the place of time in its index, if it has one.

    A member's time is the latest of its variables'. Members of a list belong together if they have the same variables.
    """
    first = inventory.points[0]
    constraints = inventory.constraints
    listed = dict[str, int | None]()
    by_component: dict[int, list[tuple[str, ComponentData, float, frozenset[str]]]] = defaultdict(list)
    for name, family in list(constraints.items()):
        if (member := family.get(None)) is None:
            continue
        places = inventory.places_in(member)
        if not (times := {time for _, time in places if time is not None}):
            continue
        if _TIES in member.parent_component().local_name and len(times) > 1:
            del constraints[name]
        else:
            names = frozenset(variable for variable, time in places if time is not None)
            by_component[id(member.parent_component())].append((name, member, max(times), names))

    groups: dict[Hashable, dict[float, str]] = defaultdict(dict)
    seen: Counter[Hashable] = Counter()
    for members in by_component.values():
        component = members[0][1].parent_component()
        position = _position(component, [(as_tuple(member.index()), time) for _, member, time, _ in members])
        for name, member, time, names in members:
            if position is None:
                owner = id(component if component.is_indexed() else component.parent_block())
                kind = (owner, names, member.equality, member.has_lb(), member.has_ub())
                groups[None, kind, seen[kind, time]][time] = name
                seen[kind, time] += 1
            else:
                index = as_tuple(member.index())
                prefix = name.removesuffix(segment(component.getname(), as_tuple(member.index())))
                groups[position, prefix + segment(component.getname(), index[:position] + index[position + 1 :])][
                    time
                ] = name

    for key, names_by_time in groups.items():
        assert isinstance(key, tuple)
        members_by_time: Family = {time: constraints[name][None] for time, name in names_by_time.items()}
        if key[0] is None and not _is_one_family(inventory, members_by_time):
            names_by_time.pop(first, None)
            members_by_time.pop(first, None)
        if set(names_by_time) - {first}:
            for name in names_by_time.values():
                del constraints[name]
            name = names_by_time[min(names_by_time)] if key[0] is None else key[1]
            constraints[name] = members_by_time
            listed[name] = key[0]
    return listed


def _position(component: Component, members: list[tuple[tuple[Any, ...], float]]) -> int | None:
    if isinstance(component, pyo.ConstraintList):
        return None
    width = min(len(index) for index, _ in members)
    return next((p for p in range(width) if all(index[p] == time for index, time in members)), None)


def _is_one_family(inventory: Inventory, members: Family) -> bool:
    """An initial and a terminal condition on the same variable are not."""
    last = inventory.points[-1]
    if members.keys() != {inventory.points[0], last}:
        return True
    return not members[last].equality or len(variables_in(members[last])) > 1
