"""From the horizon of one scenario to that of a tree."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.layout.size import check_tree
from pyomo_nmpc.control.formulation.stage import ControlStage
from pyomo_nmpc.control.formulation.terminal_terms import Ending
from pyomo_nmpc.control.formulation.uncertainty.branches import Branches
from pyomo_nmpc.control.formulation.uncertainty.choice import Uncertainty
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.solvers.staged import Horizon
from pyomo_nmpc.solvers.tree import Tree


class Forks:
    """Where the horizon branches, if it does. Dead times may have cut the `given` grid into the `full` one."""

    def __init__(self, uncertainty: Uncertainty, given: Grid, full: Grid, values: int) -> None:
        self._splits = indices([])
        self._branches = 1
        self._longest = full.lengths.size
        self.endings: list[dict[str, Any]] = []  # the memory of each branch's terminal ingredients
        if isinstance(uncertainty, Branches):
            self._branches = uncertainty.chances.size
            branching = uncertainty.option.branching
            if branching > given.lengths.size:
                raise DataError(
                    f"The ScenarioTree has branching={branching}, but the horizon has {given.lengths.size} intervals."
                )
            self._splits = full.covering(given.edges[: branching * (self._branches > 1)])
            check_tree(values, full.lengths.size, self._splits, self._branches)

    def tree_of(self, length: int) -> Tree | None:
        """For a horizon of so many intervals."""
        chances = np.full(self._branches, 1 / self._branches)
        return Tree(length, self._splits[self._splits < length], chances) if self._splits.size else None

    def paths_in(self, plan: Floats, horizon: Horizon) -> Indices:
        """[scenario, interval]: the stages of a plan, which may be from before the horizon has shrunk."""
        if horizon.tree is None or len(plan) == horizon.length:
            return np.arange(len(plan))[None] if horizon.tree is None else horizon.tree.paths
        trees = map(self.tree_of, range(horizon.chain.length + 1, self._longest + 1))
        return next(tree.paths for tree in trees if tree is not None and tree.depth.size == len(plan))

    def tail_of(self, plan: Floats, horizon: Horizon) -> Indices:
        """For each stage of a horizon that has shrunk, the one that it has been in this plan."""
        paths = self.paths_in(plan, horizon)[:, -horizon.chain.length :]
        tree = horizon.tree
        return paths[0] if tree is None else paths[tree.scenario * (len(paths) // len(tree.paths)), tree.depth]

    def end_each(
        self, ending: Ending, horizon: Horizon, parameters: Floats, end_with: Callable[[Floats], Floats], lasts: Floats
    ) -> None:
        """Give each leaf the terminal ingredients for its branch's `lasts` values. The first's stay in force."""
        if ending.option is None:
            return
        tree = horizon.tree
        chain = horizon.chain
        self.endings = self.endings or [ending.memory()] * len(lasts)
        for number in reversed(range(len(lasts))):
            ending.recall(self.endings[number])
            values = end_with(lasts[number])
            self.endings[number] = ending.memory()
            leaves = indices([-1]) if tree is None else tree.paths[tree.choices[:, -1] == number, -1]
            parameters[leaves, parameters.shape[1] - values.size :] = values
            if tree is not None:
                horizon.lower[leaves] = chain.lower[-1]
                horizon.upper[leaves] = chain.upper[-1]
                horizon.penalty[leaves] = chain.penalty[-1] * tree.weight[leaves, None]


def spread_out(stage: ControlStage, horizon: Horizon, chances: Floats, parameters: Floats, changes: Floats) -> Floats:
    """Give all stages the limits of the horizon's chain, and return their parameters. `changes` has each branch's."""
    tree = horizon.tree
    chain = horizon.chain
    changes = changes.reshape(chances.size, len(parameters), -1)
    if tree is None:
        parameters[:, stage.changes] = changes[0]
        return parameters
    tree.weigh(chances)
    parameters = parameters[tree.depth]
    weights = tree.weight[:, None]
    parameters[:, stage.changes] = changes[tree.branch, tree.depth]
    parameters[:, stage.chance] = weights ** [1, 0.5]
    horizon.lower[...] = chain.lower[tree.depth]
    horizon.upper[...] = chain.upper[tree.depth]
    horizon.penalty[...] = chain.penalty[tree.depth] * weights
    horizon.stiffness[...] = chain.stiffness[tree.depth] * weights
    return parameters
