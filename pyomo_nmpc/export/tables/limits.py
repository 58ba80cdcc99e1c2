"""The limits that a program can set, and the rows of a stage that follow from each."""

import enum
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import indices
from pyomo_nmpc.control.formulation.limits.limit import BOUND, RATE, Key, Limit
from pyomo_nmpc.control.formulation.limits.rows import Rows
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.point import Point
from pyomo_nmpc.export.tables.stages import write_tape
from pyomo_nmpc.model.domain_edges import continued_expression
from pyomo_nmpc.solvers.symbolic.matrices import take


class _Kind(enum.IntFlag):
    """Of a limit, and then of a row."""

    AT_END = 1
    GIVES_WAY = 2
    OF_MOVE = 4
    OF_CHOICE = 8
    FIRM = 16


class Settable(NamedTuple):
    limit: Limit
    rows: Rows


def settable_limits(problem: ControlProblem) -> list[Settable]:
    """The bounds of all inputs, states and algebraics, whether they have any or not; then all that is declared."""
    dae = problem.dae
    rows = problem.rows
    declared = problem.limits.all
    hidden = [i for i in indices(dae.layout.lifted) if np.isfinite([dae.lower[i], dae.upper[i]]).any()]
    names = [*dae.inputs, *dae.states, *dae.algebraics, *(dae.names[i] for i in hidden)]
    bounds = [declared.get(Key(BOUND, name), Limit(BOUND, name, dae.expression(name))) for name in names]
    return [
        *(Settable(limit, rows.of_variable(limit.name)) for limit in bounds),
        *(Settable(declared[key], limit_rows) for key, limit_rows in rows.of_limit.items()),
    ]


def write_limits(source: Source, problem: ControlProblem, limits: list[Settable]) -> None:
    horizon = problem.horizon
    number = {settable.limit.key: i for i, settable in enumerate(limits)}
    of_row = np.full(horizon.stage.row_size, -1)
    share = np.zeros(horizon.stage.row_size)
    for i, (_, limit_rows) in enumerate(limits):
        of_row[limit_rows.rows] = i
        share[limit_rows.rows] = limit_rows.shares
    chosen = problem.rows.mark(horizon)
    kinds = [
        _Kind.AT_END * limit.at_end | _Kind.GIVES_WAY * limit.gives_way | _Kind.OF_MOVE * (limit.kind == RATE)
        for limit, _ in limits
    ]
    unlimited = np.array([-math.inf, math.inf])
    source.heading("The limits")
    source.define(LIMITS=len(limits), RANGES=len(problem.rows.ranged), **_Kind.__members__)
    source.ints("limit_of_row", of_row)
    source.ints("row_kind", _Kind.OF_CHOICE * chosen + _Kind.FIRM * horizon.firm)
    source.doubles("row_share", share)
    source.ints("limit_kind", kinds)
    source.doubles("limit_scale", [limit_rows.scale for _, limit_rows in limits])
    source.doubles("model_bound", [problem.limits.within_model(limit, unlimited) for limit, _ in limits])
    source.ints("rate_limit_of", [number.get(Key(RATE, name), -1) for name in problem.dae.inputs])
    source.ints("ranged_limit", [number[key] for key in problem.rows.ranged])
    source.doubles("move_span", np.append(1.0, problem.dead_times.spans[: horizon.length - 1]))
    source.doubles(
        "exported_limit",
        [[*problem.limits.steady_sides(limit), limit.soft or 0.0, limit.quadratic or 0.0] for limit, _ in limits],
    )


def write_point(source: Source, problem: ControlProblem, limits: list[Settable], point: Point) -> None:
    """The model at one time, with the hard limits that concern the inputs alone, but are no bounds of theirs."""
    dae = problem.dae
    coupled = [i for i, settable in enumerate(limits) if settable.limit.key in problem.rows.couplings.judged]
    coupled.sort(key=lambda i: not limits[i].rows.as_sent)
    explicit = sum(limits[i].rows.as_sent for i in coupled)
    values = [continued_expression(dae, limits[i].limit.expression) / limits[i].rows.scale for i in coupled]
    source.heading("The model at one time")
    source.define(COUPLED=len(coupled), EXPLICITLY_COUPLED=explicit)
    source.ints("coupled_limit", coupled)
    point.write(source, "point", dae.nominal, values)
    entering = take(point.variables, slice(0, point.entering))
    write_tape(source, "coupling_tape", entering, point.written(values[:explicit]) if explicit else ca.SX(0, 1))
    source.doubles("nominal_point", point.scaled(dae.nominal))
