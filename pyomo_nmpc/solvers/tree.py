"""The stages of a horizon whose future branches."""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices


class Tree:
    """At each of the `splits`, there is a stage for each branch. A *scenario* is a way from the root to a leaf.

    Such *siblings* enter with the same state and have the same controls, as nobody knows yet which of them is real. The
    first is their *leader*. Stages are numbered depth first, so the first scenario is 0, 1, 2 and so on.
    """

    def __init__(self, length: int, splits: Indices, chances: Floats) -> None:
        """`splits` are depths from 0 to below `length`, and `chances` those of the branches."""
        self.splits = splits
        branches = chances.size
        scenarios = np.arange(branches**splits.size)
        depths = np.arange(length)
        self.choices = scenarios[:, None] // branches ** np.arange(splits.size)[::-1] % branches  # [scenario, split]
        levels = np.searchsorted(splits, depths, side="right")
        sharing = branches ** (splits.size - levels)  # scenarios through a stage of each depth
        is_first = scenarios[:, None] % sharing == 0
        numbers = np.cumsum(is_first).reshape(is_first.shape) - 1
        self.paths = indices(numbers[scenarios[:, None] // sharing * sharing, depths])  # [scenario, depth]
        self.scenario, self.depth = (
            indices(axis).copy() for axis in np.nonzero(is_first)
        )  # the first through each stage
        self.parent = indices(np.where(self.depth > 0, self.paths[self.scenario, self.depth - 1], -1))
        self.level = indices(np.where(np.isin(self.depth, splits), levels[self.depth], 0))  # 0 has no siblings
        family = sharing[self.depth] * np.where(self.level > 0, branches, 1)
        self.leader = indices(self.paths[self.scenario // family * family, self.depth])
        self.branch = self.choices[self.scenario, levels[self.depth] - 1]
        self.weigh(chances)

    def weigh(self, chances: Floats) -> None:
        """Each stage's `weight` is the probability of going through it."""
        self.chances = chances
        self.probabilities = chances[self.choices].prod(axis=1)
        self.weight: Floats = np.bincount(self.paths.ravel(), self.probabilities.repeat(self.paths.shape[1])).astype(
            float
        )

    def mean(self, table: Floats) -> Floats:
        """From a row for each stage, the expected one at each depth."""
        return (self.probabilities @ table[self.paths].reshape(len(self.paths), -1)).reshape(-1, table.shape[1])


def stages_in(length: int, splits: Indices, branches: int) -> int:
    """Of a tree that need not be built, so that the count cannot overflow."""
    spans = np.diff(np.concatenate([[0], splits, [length]])).tolist()
    return sum(span * branches**level for level, span in enumerate(spans))
