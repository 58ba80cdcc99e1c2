"""Where the unknowns of a discretized model stand in time, and which of them are one variable."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.direct.nlp import BlockNlp
from pyomo_nmpc.model.components.inventory import Inventory


class Timeline:
    """A *family* is the unknowns that differ only in time. Arrays have an entry for each unknown.

    `row_family` has one for each constraint.
    """

    def __init__(self, problem: BlockNlp, inventory: Inventory, inputs: list[list[VarData]]) -> None:
        places = [inventory.locate(group[-1]) for group in problem.variables]
        self.numbers = {name: i for i, name in enumerate(dict.fromkeys(name for name, _ in places))}
        self.family = indices([self.numbers[name] for name, _ in places])
        self.edges = np.array(inventory.time.get_finite_elements(), dtype=float)
        self.timeless = np.array([time is None for _, time in places])
        self.time = np.array([self.edges[0] if time is None else time for _, time in places], dtype=float)
        states = set(inventory.rates.values())
        controls = {id(group[0]) for group in inputs}
        self.is_input = np.array([id(group[0]) in controls for group in problem.variables])
        self.is_state = np.array([name in states for name, _ in places])
        self.is_rate = np.array([name in inventory.rates for name, _ in places])
        # A rate's state, if that has unknowns; for anything else, its own family.
        self.base = indices([self.numbers.get(inventory.rates.get(n, n), self.numbers[n]) for n, _ in places])
        self.values = np.array([np.nan if g[0].value is None else g[0].value for g in problem.variables], dtype=float)
        self.row_family = _row_families(problem, inventory)
        self.fixed: dict[int, dict[float, float]] = defaultdict(dict)  # family -> time -> value
        for name, number in self.numbers.items():
            for time, data in inventory.variables.get(name, {}).items():
                if time is not None and data.fixed and data.value is not None:
                    self.fixed[number][time] = data.value

    def members(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each family's number, and its unknowns in the order of time."""
        order = np.lexsort((self.time, self.family))
        return enumerate(np.split(order, np.flatnonzero(np.diff(self.family[order])) + 1))

    def filled(self, default: Floats) -> Floats:
        """The model's values. A missing one is interpolated in its family, or failing that is the default."""
        values = np.where(np.isnan(self.values), default, self.values)
        for number, members in self.members():
            missing = np.isnan(self.values[members])
            known = dict(zip(self.time[members[~missing]], values[members[~missing]], strict=True)) | self.fixed[number]
            if known:
                times, levels = np.array(sorted(known.items())).T
                values[members[missing]] = np.interp(self.time[members[missing]], times, levels)
        return values


def _row_families(problem: BlockNlp, inventory: Inventory) -> Indices:
    """What is not indexed by time goes by its component, as do the equations of the discretization."""
    names = {id(c): name for name, family in inventory.constraints.items() for t, c in family.items() if t is not None}
    keys = [
        names.get(id(c)) or (inventory.locate(c.parent_block())[0], c.parent_component().local_name)
        for c in problem.constraints
    ]
    numbers = {key: i for i, key in enumerate(dict.fromkeys(keys))}
    return indices([numbers[key] for key in keys])


def has_trajectory(inventory: Inventory) -> bool:
    """Whether the user has given some state values that change with time, as an earlier solve does."""
    families = (inventory.variables[name].values() for name in inventory.rates.values())
    return any(len({data.value for data in family if not data.fixed} - {None}) > 1 for family in families)
