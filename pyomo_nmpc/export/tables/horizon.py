"""A controller's problem, for `runtime/control`."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.limits import Settable, write_limits, write_point
from pyomo_nmpc.export.tables.point import Point
from pyomo_nmpc.export.tables.stages import write_stage, write_tape
from pyomo_nmpc.model.domain_edges import continued
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.qp.reduction import is_condensing_cheaper, sparse_recursion
from pyomo_nmpc.solvers.qp.sparse_stages import is_small
from pyomo_nmpc.solvers.qp.staged_qp import QP
from pyomo_nmpc.solvers.staged import Horizon
from pyomo_nmpc.solvers.symbolic.matrices import entries, nonzeros, take

_SMALL_STAGE = 100  # variables, whose exact Hessian takes little memory however long the horizon
_LEAST_HARD_ROWS = 128  # in the dense QP, besides the moves and the soft rows
_MOST_HARD_ROWS = 512


def given_history(problem: ControlProblem) -> Indices:
    """The entries of the history that a controller needs: those of its inputs and disturbances."""
    return indices([i for line in problem.dead_times.lines.given for i in indices(line.entries)])


def write_problem(source: Source, problem: ControlProblem, limits: list[Settable], plan: Floats, hessian: str) -> None:
    """The pivots are chosen for `plan`."""
    horizon = problem.horizon
    stage = problem.horizon.stage
    entering = problem.entering
    source.define(
        ENTERING=stage.state_size,
        GIVEN=len(problem.exogenous.names),
        ROWS=stage.row_size,
        STAGES=horizon.length,
        HORIZON_PARAMETERS=stage.parameters.numel(),
        HAS_KINKS=stage.has_kinks,
    )
    source.heading("A stage of the horizon")
    multiplications = write_stage(source, "horizon_stage", "HORIZON", stage, plan, horizon.parameters)
    write_tape(source, "values_tape", stage.arguments, stage.functions)
    depths = ca.SX(0, 1) if problem.stage.domain is None else problem.stage.domain.worst
    source.define(ROOTS=depths.numel())
    write_tape(source, "domain_tape", stage.arguments, depths)
    _write_curvature(source, problem)
    source.doubles("entering_scale", entering.scale)

    point = Point(continued(problem.dae), problem.sample_time)
    interval = problem.stage.interval
    write_point(source, problem, limits, point)
    known = np.append(entering.embedded, indices(problem.dae.layout.inputs))
    origin = np.append(known, interval.origin)
    scale = np.append(problem.dae.scale[known], interval.scale)
    point.write_at_rest(source, "horizon_at_rest", origin, scale)

    write_limits(source, problem, limits)
    condenses = is_condensing_cheaper(horizon, multiplications) and not _is_sparse(horizon, plan, hessian)
    _write_moves(source, problem, limits, multiplications, condenses)
    _write_cost(source, problem)
    _write_dead_times(source, problem)


def _is_sparse(horizon: Horizon, plan: Floats, hessian: str) -> bool:
    """Whether Python takes the recursion for that reason. The test of a step follows its gain, so the C must too."""
    stage = horizon.stage
    if hessian != "gauss-newton" or stage.has_cost_terms or stage.convex.size or not is_small(stage):
        return False
    linearization = StageLinearization(stage, len(plan))
    with np.errstate(all="ignore"):
        failure = linearization.update(plan, horizon.parameters)
    return failure is None and sparse_recursion(horizon, linearization) is not None


def _write_curvature(source: Source, problem: ControlProblem) -> None:
    """The upper half of the Lagrangian's Hessian, for where SQP crawls with that of Gauss and Newton."""
    stage = problem.horizon.stage
    wanted = not problem.horizon.is_large or stage.size <= _SMALL_STAGE
    limited = ca.vertcat(stage.equations, stage.constraints)
    scale = ca.SX.sym("scale")
    duals = ca.SX.sym("duals", limited.numel())
    upper = ca.SX(0, 0)
    if wanted:
        upper = ca.triu(ca.hessian(scale * ca.sumsqr(stage.residuals) + ca.dot(duals, limited), stage.variables)[0])
    rows, columns = entries(upper.sparsity())
    source.define(HAS_CURVATURE=wanted, CURVATURES=rows.size)
    write_tape(source, "curvature_tape", ca.vertcat(stage.arguments, scale, duals), nonzeros(upper))
    source.indices("curvature_row", rows)
    source.indices("curvature_column", columns)


def _write_moves(
    source: Source, problem: ControlProblem, limits: list[Settable], multiplications: int, condenses: bool
) -> None:
    horizon = problem.horizon
    inputs = len(problem.dae.inputs)
    until = np.cumsum(~horizon.held) * inputs
    moves = int(until[-1])
    soft = sum(
        limit_rows.rows.size * (1 if limit.at_end else horizon.length)
        for limit, limit_rows in limits
        if limit.gives_way
    )
    hard = int(np.clip(2 * problem.stage.interval.times.size * horizon.length, _LEAST_HARD_ROWS, _MOST_HARD_ROWS))
    limited = horizon.length * sum(limit_rows.rows.size for _, limit_rows in limits)
    source.heading("The moves")
    source.define(
        MOVES=moves,
        CONDENSES=condenses,
        HAS_BOUND=condenses and horizon.length * multiplications > QP.short_sweep,
        QP_ROWS=padded(min(limited, moves + soft + hard)),
    )
    source.ints("first_move", np.where(horizon.held, -1, until - inputs))
    source.ints("moves_until", until)
    source.ints("stage_of_move", np.flatnonzero(~horizon.held).repeat(inputs))
    source.ints("later_stage", horizon.later)


def _write_cost(source: Source, problem: ControlProblem) -> None:
    """With the places of its numbers among a stage's parameters."""
    stage = problem.stage
    objective = problem.objective
    ending = problem.ending
    roots_at = stage.changes.stop + stage.setpoints.symbols.numel()
    functions = stage.functions
    layout = problem.entering
    given = [*indices(layout.previous), *indices(layout.present), *indices(functions.controls)]
    others = take(functions.variables, np.setdiff1d(np.arange(functions.size), given))
    dense = np.array(ca.which_depends(functions.residuals, others, 1, True), dtype=bool)
    source.heading("The cost")
    source.ints("residual_order", np.argsort(~dense, kind="stable"))
    source.define(
        DENSE_RESIDUALS=int(dense.sum()),
        TRACKED=len(objective.tracked),
        PREVIEWS_AT=stage.changes.start,
        SETPOINTS_AT=stage.changes.stop,
        ROOTS_AT=roots_at,
        RANGES_AT=roots_at + objective.roots.numel(),
        TERMINAL_AT=stage.chance.stop,
        TERMINALS=ending.setpoints.size,
        TERMINAL_CURVATURE=float(ending.curvature),
    )
    source.ints("terminal_setpoint", ending.setpoints)
    source.doubles("unit_cost", objective.unit_costs)


def _write_dead_times(source: Source, problem: ControlProblem) -> None:
    late = problem.dead_times
    layout = problem.entering
    stage = problem.horizon.stage
    lines = late.lines.given
    kept = given_history(problem)
    previews = problem.stage.previews
    number = np.full(len(late.lines.names), -1.0)  # a history whose values are their own places in the runtime's
    number[kept] = np.arange(kept.size)
    lead = np.full((late.lead_edges.size, stage.controls.stop), -1.0)
    if late.lead:
        lead[:, layout.previous], lead[:, layout.waiting], lead[:, stage.controls] = late.lead_inputs(number)
    arriving = indices(layout.previous)
    arriving[late.lags > 0] = layout.waiting.start + late.arriving
    given = [*problem.dae.inputs, *problem.exogenous.names]
    rule = problem.stage.interval.rule
    times, sides = np.array(list(previews.instants)).reshape(-1, 2).T
    source.heading("Dead times, and where the stages lie, in samples")
    source.define(
        LEAD=len(lead),
        STRIDE=late.stride,
        LINES=len(lines),
        ELEMENTS=rule.pieces,
        POINTS=rule.times.size,
        PREVIEW_POINTS=rule.all_times.size + times.size,
    )
    source.doubles("stage_edge", np.append(late.lead_edges, late.lead + problem.grid.edges))
    source.ints("line_start", [number[line.entries.start] for line in lines])
    source.ints("line_size", [line.size for line in lines])
    source.ints("line_source", [layout.previous.start + given.index(line.name) for line in lines])
    source.doubles("line_delay", [line.samples for line in lines])
    source.ints("lead_history", lead)
    source.ints("waiting_history", late.waiting(number))
    source.ints("arriving_at", arriving)
    source.doubles("point_weight", rule.weights)
    source.doubles("preview_time", np.append(rule.all_times, times))
    source.doubles("preview_side", np.append(np.tile(rule.sides, rule.pieces), sides))
