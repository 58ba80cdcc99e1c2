"""The normals of a QP's rows as a tree of blocks: one for each stage, or for each stretch that scenarios share."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.solvers.kernels.compilation.simd import aligned, padded
from pyomo_nmpc.solvers.kernels.limits import blocks
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Horizon


class Structure(NamedTuple):
    """As `Blocks` has it. Nothing writes into these arrays."""

    parent: Indices
    transition: Floats
    block: Indices
    normals: Floats
    entries: Indices  # [block, own entry]: its place in e, or -1 if no row has it

    def record(self) -> blocks.Blocks:
        """With room for its factors."""
        count, own = self.entries.shape
        width = self.normals.shape[1]
        order = np.argsort(self.block, kind="stable")
        return blocks.Blocks(
            own=own,
            parent=self.parent,
            transition=self.transition,
            block=self.block,
            normals=self.normals,
            order=order,
            first=np.searchsorted(self.block[order], np.arange(count + 1)),
            squares=aligned(count, width, width),
            pivots=np.zeros((count, own)),
            points=aligned(count, width),
            scratch=aligned(2, max(blocks.ROWS_AT_ONCE, width), width),
        )

    def by_state(self) -> Floats:
        """The rows' slopes [entry, row] in the first block's state."""
        slopes = np.zeros((self.transition.shape[1], self.block.size))
        record = self.record()
        blocks.respond(record.address, slopes)
        return slopes


def by_stages(
    horizon: Horizon, linearization: StageLinearization, gain: Floats, roots: Floats, entry: Indices, rows: Indices
) -> Structure:
    """The Riccati recursion's own: e drives the stages under the optimal feedback. The state ends in the constant 1.

    Siblings have one state and one e, so they are one block. `entry` is the first of each stage's entries of e.
    """
    length, controls, states = gain.shape
    width = padded(controls + states)
    stages, nodes = np.divmod(rows, horizon.stage.row_size)
    record, place = np.unique(nodes, return_inverse=True)
    feed = np.zeros((length, controls, width))
    feed[:, :, :controls] = roots.transpose(0, 2, 1)
    slopes = linearization.forward(
        np.concatenate([horizon.stage.exit, [linearization.one], record]),
        gain,
        np.eye(states, width, controls),
        feed,
        np.full(length, width),
        chain=False,
    )
    leaders, block = np.unique(horizon.leader, return_inverse=True)
    before = horizon.parent[leaders]
    return Structure(
        np.where(before < 0, -1, block[before]),
        np.ascontiguousarray(slopes[before, :states]),
        block[stages],
        np.ascontiguousarray(slopes[stages, states + place]),
        np.where(entry[leaders, None] < 0, -1, entry[leaders, None] + np.arange(controls)),
    )


def shared_stretches(places: Indices) -> Indices:
    """Where the entries of a scenario's e begin to be shared by fewer scenarios, from 0 to their count."""
    sharing = (places == places[0]).sum(axis=0)
    return indices([0, *np.flatnonzero(np.diff(sharing)) + 1, sharing.size])


def by_scenarios(normals: Floats, owners: Indices, places: Indices) -> Structure:
    """From dense normals [entry, row] along the scenarios that own the rows. A state is all entries of e before it.

    `places` [scenario, entry] says which entry of e each is. With one scenario, there is one block.
    """
    edges = shared_stretches(places)
    states = int(edges[-2])
    own = int(np.diff(edges).max())
    width = padded(own + states)
    firsts, seen_at, path = np.unique(places[:, edges[:-1]], return_index=True, return_inverse=True)
    scenarios, levels = np.divmod(seen_at, edges.size - 1)
    transition = np.zeros((firsts.size, states, width))
    entries = np.full((firsts.size, own), -1)
    for level in range(edges.size - 1):
        start, stop = edges[level : level + 2]
        entries[levels == level, : stop - start] = places[scenarios[levels == level], start:stop]
        earlier = edges[max(level - 1, 0)]
        columns = np.append(own + np.arange(earlier), np.arange(start - earlier))
        transition[np.flatnonzero(levels == level)[:, None], np.arange(start), columns] = 1.0
    arranged = np.zeros((owners.size, width))
    arranged[:, : len(normals) - states] = normals[states:].T
    arranged[:, own : own + states] = normals[:states].T
    parent = np.where(levels > 0, path[scenarios, levels - 1], -1)
    return Structure(parent, transition, path[owners, -1], arranged, entries)
