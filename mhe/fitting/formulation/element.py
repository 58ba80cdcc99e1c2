"""The stage of a fit: one element of Radau collocation, of order 5, and what the sensors show at its start.

    F(k_j, x_j, z_j, given, p) = 0,        length k_j = sum_l D_jl (x_l - x_0),        j = 1, 2, 3

The rates k are variables, so the length may be zero. Its entering state is x_0, then the unknown constants p, and then
the changes of the fitted dead times, which move its start and its end. If a sensor needs rates or algebraics, F = 0
also holds at the start, with what was given until then.
"""

import casadi as ca
import numpy as np

from mhe.fitting.formulation.mesh import Mesh
from mhe.fitting.formulation.problem import FitProblem
from pyomo_nmpc.toolkit.basics import Floats, Indices, indices
from pyomo_nmpc.toolkit.equations import column, continued, equation_scales, take
from pyomo_nmpc.toolkit.optimization import Stage, differentiation_matrix, radau_points

NODES = radau_points(3)


class Element:
    """A *plan* has the scaled variables of each element: its entering state, then each node's part of a point.

    Last come the rates and algebraics at the start, if the sensors need them.
    """

    def __init__(self, problem: FitProblem, typical_length: float) -> None:
        dae = continued(problem.dae)
        unknowns = problem.unknowns
        layout = dae.layout
        delays = len(unknowns.delayed)
        self.states = len(dae.states)
        self.node_size = layout.given.start
        self._has_clock = layout.clock.stop > layout.clock.start
        self.constants = indices([dae.position[name] for name in unknowns.constants])
        self.entering = self.states + self.constants.size + delays
        self.scale = dae.scale[: self.node_size]
        self.unknown_scale = np.append(dae.scale[self.constants], np.full(delays, typical_length))

        entering = ca.SX.sym("s", self.entering)
        nodes = [ca.SX.sym("w", self.node_size) for _ in NODES]
        given = ca.SX.sym("given", len(dae.names) - self.node_size)
        length = ca.SX.sym("length")
        moves = ca.SX.sym("moves", 2 * delays)
        unknown = take(entering, slice(self.states, self.entering)) * self.unknown_scale
        shift, longer = (
            ca.dot(take(moves, slice(first, first + delays)), take(unknown, self.constants.size + np.arange(delays)))
            for first in (0, delays)
        )
        slopes = differentiation_matrix(np.append(0.0, NODES))[1:, 1:]
        start = take(entering, layout.rates)
        changes = ca.mtimes(ca.horzcat(*(take(node, layout.states) - start for node in nodes)), ca.DM(slopes.T))
        residual = dae.function([dae.residual / equation_scales(dae, typical_length)])
        equations = []

        def point_at(scaled: ca.SX, held: ca.SX, later: ca.SX) -> ca.SX:
            point = ca.vertcat(scaled * self.scale, held)
            for entry, value in zip(self.constants.tolist(), ca.vertsplit(unknown), strict=False):
                point[entry] = value
            if self._has_clock:
                point[-1] += shift + later
            return point

        for j, node in enumerate(nodes):
            speeds = take(node, layout.rates) * (self.scale[layout.rates] / self.scale[layout.states])
            equations += [residual(point_at(node, given, NODES[j] * (length + longer)))]
            equations += [changes[:, j] - (length + longer) * speeds]
        shown = column([dae.expression(name) for name in problem.channels])
        self._dependent = layout.dependent if ca.depends_on(shown, dae.symbols_of(layout.dependent)) else indices([])
        before = ca.SX.sym("before", given.numel())
        solved = ca.SX.sym("z", self._dependent.size)
        first = ca.SX(self.node_size, 1)
        first[indices(layout.states).tolist()] = start
        if self._dependent.size:
            first[self._dependent.tolist()] = solved
            equations.append(residual(point_at(first, before, ca.SX(0))))
        self.last = slice(
            self.entering + (NODES.size - 1) * self.node_size, self.entering + NODES.size * self.node_size
        )
        self.end = self.last.start + indices(layout.states)
        # For each variable, the entry of a point that it is a value of; -1 for the unknowns.
        self.origin = np.concatenate(
            [
                indices(layout.states),
                np.full(self.unknown_scale.size, -1),
                np.tile(np.arange(self.node_size), NODES.size),
                self._dependent,
            ]
        )
        self.equation_names = (*dae.equation_names, *(f"the rate of {name}" for name in dae.states)) * (NODES.size + 1)
        self.stage = Stage(
            variables=ca.vertcat(entering, *nodes, solved),
            parameters=ca.vertcat(given, length, moves, before),
            controls=slice(self.entering, self.entering),
            exit=np.append(self.end, np.arange(self.states, self.entering)),
            memory=indices([]),
            equations=column(equations),
            residuals=column([dae.function([shown])(point_at(first, before, ca.SX(0)))]),
            constraints=ca.SX(0, 1),
        )

    def parameters(self, mesh: Mesh) -> Floats:
        earlier = _earlier(mesh)
        before = mesh.given[earlier]
        if self._has_clock:
            before[:, -1] = mesh.ends - mesh.lengths
        return np.column_stack([mesh.given, mesh.lengths, mesh.moves, before])

    def linked(self, plan: Floats, mesh: Mesh) -> Floats:
        """The plan, in which the rates and algebraics at each start have become those of the end before it."""
        plan[:, self.last.stop :] = plan[_earlier(mesh)[:, None], self.last.start + self._dependent]
        return plan

    def nodes(self, plan: Floats) -> Floats:
        """A view as [element, node, entry of a point]."""
        return plan[:, self.entering : self.last.stop].reshape(len(plan), NODES.size, self.node_size)

    def within(self, plan: Floats, shares: Floats) -> Floats:
        """The polynomials [element, share, entry] at these shares of an element, which may have a row for each."""
        nodes = self.nodes(plan)
        states = slice(self.states, 2 * self.states)
        found = _basis(NODES, shares) @ nodes
        weights = _basis(np.append(0.0, NODES), shares)
        found[..., states] = weights[..., 1:] @ nodes[..., states] + weights[..., :1] * plan[:, None, : self.states]
        return found

    def carried(self, plan: Floats, old: Mesh, new: Mesh) -> Floats:
        """The plan for other elements."""
        source = np.empty((len(new.ends), 1 + NODES.size), dtype=np.int64)
        times = new.ends[:, None] - new.lengths[:, None] * (1 - np.append(0.0, NODES))
        for was, part in zip(old.parts, new.parts, strict=True):
            source[part] = np.minimum(was.start + np.searchsorted(old.ends[was], times[part]), was.stop - 1)
        # A polynomial swings wildly where it does not resolve the motion.
        result = plan[source[:, -1]]
        low = self.nodes(plan).min(axis=1)
        high = self.nodes(plan).max(axis=1)
        for ends, extreme in ((low, np.minimum), (high, np.maximum)):
            state_ends = ends[:, self.states : 2 * self.states]
            extreme(state_ends, plan[:, : self.states], out=state_ends)
        for j, (elements, time) in enumerate(zip(source.T, times.T, strict=True)):
            shares = np.clip(1 - (old.ends[elements] - time) / np.maximum(old.lengths[elements], 1e-300), 0, 1)
            values = np.clip(self.within(plan[elements], shares[:, None])[:, 0], low[elements], high[elements])
            if j:
                self.nodes(result)[:, j - 1] = values
            else:
                result[:, : self.states] = values[:, self.states : 2 * self.states]
        return self.linked(result, new)


def _earlier(mesh: Mesh) -> Indices:
    """For each element the one before it, or itself if it is an experiment's first."""
    earlier = np.arange(len(mesh.ends)) - 1
    earlier[mesh.firsts[:-1]] += 1
    return earlier


def _basis(nodes: Floats, shares: Floats) -> Floats:
    """Lagrange's polynomials, along a new last axis."""
    return shares[..., None] ** np.arange(nodes.size) @ np.linalg.inv(np.vander(nodes, increasing=True))
