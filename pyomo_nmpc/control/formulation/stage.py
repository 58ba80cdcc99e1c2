"""One interval of a controller's horizon, as the stage of a staged problem."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.control.constraints import Constraint
from pyomo_nmpc.control.costs import Cost
from pyomo_nmpc.control.formulation.cost.absolute import AbsoluteRows
from pyomo_nmpc.control.formulation.cost.objective import Objective
from pyomo_nmpc.control.formulation.domain import Domain
from pyomo_nmpc.control.formulation.layout.dead_times import DeadTimes
from pyomo_nmpc.control.formulation.layout.entering_state import EnteringLayout
from pyomo_nmpc.control.formulation.layout.grid import Grid
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.rows import LimitRows, Variables
from pyomo_nmpc.control.formulation.previews.stage_points import StagePoints
from pyomo_nmpc.control.formulation.terminal_terms import Context, ending_of
from pyomo_nmpc.control.robust import Robust
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import CLOCK
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.solvers.staged import Stage
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.transcription.course import AFTER, Course, Previewed
from pyomo_nmpc.transcription.interval import Transcription, transcribe

_TIMES = 3  # the first parameters: the stage's length, the time from now to its start, and the horizon's end


class Formulation(NamedTuple):
    """The arguments of a `Controller` that say what is solved."""

    sample_time: float
    grid: Grid
    cost: Cost | Sequence[Cost]
    constraints: Iterable[Constraint]
    terminal: object
    degree: int
    transcription: Transcription
    shrinking: bool = False
    robust: Robust | None = None


class ControlStage:
    """Its controls are the inputs, or their Bernstein coefficients one after another.

    A preview enters through its parameters, as the change from the present value at each node.
    """

    def __init__(
        self,
        core: Core,
        formulation: Formulation,
        objective: Objective,
        limits: Limits,
        late: DeadTimes,
        *,
        branches: bool,
    ) -> None:
        """If the horizon `branches`, the cost is weighted by the chance of going through the stage."""
        self._dae = core.dae
        self._objective = objective
        self._sample_time = formulation.sample_time
        self.entering = layout = EnteringLayout.of(core.dae, late.waiting_inputs)
        dae = core.dae
        columns = formulation.degree + 1
        inputs = np.tile(indices(dae.layout.inputs), columns)
        controls = slice(layout.embedded.size, layout.embedded.size + inputs.size)
        entering = ca.SX.sym("s", layout.embedded.size)
        chosen = ca.SX.sym("v", inputs.size)
        length = ca.SX.sym("length")
        elapsed = ca.SX.sym("elapsed")
        previews = self.previews = Course(len(dae.names[dae.layout.exogenous]))
        start = entering * layout.scale
        coefficients = (chosen * dae.scale[inputs]).reshape((-1, columns))
        moves = coefficients - ca.horzcat(take(start, layout.previous), coefficients[:, :-1])
        present = take(start, layout.present)
        if CLOCK in dae.position:
            present[-1] += elapsed
        arriving = ca.SX(coefficients)
        lagging = np.flatnonzero(late.lags)
        waiting = layout.waiting.start + late.arriving
        if lagging.size:
            arriving[lagging.tolist()] = take(start, waiting)
        held = Previewed(ca.vertcat(arriving, ca.repmat(present, 1, columns)), previews)
        lengths = np.append(np.diff(np.append(late.lead_edges, late.lead)), late.grid.lengths)
        longest = float(lengths.max())
        stretch = 1.0 if (lengths == 1).all() else length / longest
        interval = transcribe(
            formulation.transcription,
            continued(dae),
            take(start, layout.states),
            held,
            longest * formulation.sample_time,
            stretch,
        )
        self.interval = interval
        self._origin = np.append(layout.embedded, inputs)
        points = StagePoints(dae, interval, previews, held, length * formulation.sample_time)
        self.setpoints = Course(len(objective.tracked))
        weighted = np.flatnonzero(np.tile(interval.rule.weights, interval.rule.pieces))
        setpoints = self.setpoints.integrated(interval.rule)[:, weighted.tolist()]

        variables = ca.vertcat(entering, chosen, interval.variables)
        last_inputs = indices(controls)[-len(dae.inputs) :]
        queued = indices(layout.waiting) - 1  # each waiting control moves on by one place
        queued[late.arriving + 1 - late.lags[lagging]] = last_inputs[lagging]
        leaving = np.concatenate([controls.stop + interval.end, last_inputs, indices(layout.present), queued])
        moving = take(variables, leaving[: layout.previous.stop])
        context = Context(core, objective, limits, layout, formulation.sample_time, formulation.degree)
        self.ending = ending = ending_of(context, points.end, moving, formulation.terminal)
        limited = np.concatenate([np.full(controls.start, -1), inputs, interval.limited_origin])
        stage_variables = Variables(limited, np.append(np.full(controls.stop, -1), interval.node_of_variables()))

        def as_sent(rows: ca.SX) -> ca.SX:
            """With the inputs and the time at which they leave the controller."""
            if lagging.size:
                rows = ca.substitute(rows, take(entering, waiting), take(chosen, lagging))
            return ca.substitute(rows, elapsed, elapsed - late.lead * formulation.sample_time) if late.lead else rows

        self.rows = LimitRows(dae, limits, points, stage_variables, moves, late, as_sent)
        terms = objective.absolute_terms(interval.quadrature, setpoints, moves) + ending.absolute
        self.absolute = AbsoluteRows(terms, self.rows.count)
        constraints = column([self.rows.constraints, self.absolute.constraints, ending.constraints])
        chance = ca.SX.sym("chance", 2 * branches)  # of going through the stage, and its root
        weight, root = ca.vertsplit(chance) if branches else (1, 1)
        signals = previews.symbols, self.setpoints.symbols
        rest = objective.roots, self.rows.symbols, chance, ending.symbols
        parameters = column([length, elapsed, points.end_time, *signals, *rest])
        self._nodes = ca.Function("nodes", [variables, parameters], [ca.horzcat(*interval.nodes)])
        self._constraints = ca.Function("rows", [variables, parameters], [constraints])
        depths = Depths(dae)
        symbols = [variables, parameters]
        states = take(start, layout.states)
        self.domain = Domain(dae, depths, symbols, states, interval.nodes) if depths.count else None
        residuals = column([objective.residuals(interval.quadrature, setpoints, moves), ending.residuals])
        rows = variables.numel() + constraints.numel()
        self.functions = Stage(
            variables=variables,
            parameters=parameters,
            controls=controls,
            exit=leaving,
            memory=np.tile(indices(layout.previous), columns),
            equations=interval.equations,
            residuals=root * residuals,
            constraints=constraints,
            cost=weight * column([objective.terms(interval.quadrature, length * formulation.sample_time), ending.cost]),
            convex=np.arange(rows - ending.constraints.numel(), rows),
            integration=interval.integration(variables, parameters, controls.stop),
        )
        last = parameters.numel() - ending.symbols.numel()
        self.changes = slice(_TIMES, _TIMES + previews.symbols.numel())
        self.chance = slice(last - chance.numel(), last)

    def parameters(
        self, edges: Floats, end: float, changes: Floats, setpoints: Floats, weights: Floats, ranges: Floats
    ) -> Floats:
        """Those of consecutive stages, without terminal terms. `end` is the time of the last one's end."""
        count = edges.size - 1
        lengths = edges[1:] - edges[:-1]
        table = np.zeros((count, self.functions.parameters.numel()))
        roots = self._objective.roots_for(weights, self._sample_time * lengths)
        table[:, 0] = lengths
        table[:, 1] = self._sample_time * edges[:-1]
        table[:, 2] = end
        first = _TIMES
        for part in (
            changes.reshape(count, -1),
            setpoints.reshape(count, -1),
            roots,
            ranges[np.maximum(np.arange(count) + len(ranges) - count, 0)],  # a lead has those of the first stage
        ):
            table[:, first : first + part.shape[1]] = part
            first += part.shape[1]
        table[:, self.chance] = 1.0
        return table

    def at(self, point: Floats) -> Floats:
        """A stage's variables when everything stays at `point`."""
        return np.append((point / self._dae.scale)[self._origin], self.interval.at_rest(point))

    def nodes(self, plan: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The times from now of these stages' nodes, and the points there."""
        edges = self._sample_time * np.append(0.0, np.cumsum(parameters[:, 0]))
        times = (edges[:-1, None] + np.outer(np.diff(edges), self.interval.times)).ravel()
        return times, self._nodes.map(len(plan))(plan.T, parameters.T).full().T

    def rows_at(self, plan: Floats, parameters: Floats) -> Floats:
        """The values of all that can have limits."""
        return np.hstack([plan, self._constraints.map(len(plan))(plan.T, parameters.T).full().T])

    def changes_after(self, parameters: Floats) -> Floats:
        """Of the disturbances and parameters from their present values, just after each of these stages."""
        return parameters[:, _TIMES:][:, self.previews.place(1.0, AFTER)]
