"""A move's plan for the live page: all variables, with the setpoints and limits that lie ahead."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits.limit import BOUNDS
from pyomo_nmpc.control.formulation.problem import ControlProblem
from pyomo_nmpc.control.move import Move, plan_of, scenarios_in

_MOST_SCENARIOS = 27  # in a trend


class Prediction(NamedTuple):
    times: Floats
    scenarios: list[Floats]  # each [time, variable]; the first is the move's `prediction`
    ahead: list[tuple[str, str, Floats]]  # a variable, a kind of number, and its values at these times


NO_PREDICTION = Prediction(np.empty(0), [], [])


def prediction_of(move: Move, names: pd.Index) -> Prediction:
    """It must be asked before the controller prepares its next move."""
    if (plan := plan_of(move)) is None or (solution := plan.solution()) is None:
        return NO_PREDICTION
    count = scenarios_in(move)
    numbers = range(0, count, math.ceil(count / _MOST_SCENARIOS))
    tables = [plan.forecast(solution.plan, number).table(move.time) for number in numbers]
    times = tables[0].index.to_numpy(float)
    ahead = _setpoints(plan.problem, times) + _moving_limits(plan.problem, times)
    if plan.posed.margins is not None:
        for name, margins in move.margins.items():  # the first times have none
            ahead.append((name, "margin", np.append(np.full(times.size - margins.size, math.nan), margins)))
    return Prediction(times, [table.reindex(columns=names).to_numpy(float) for table in tables], ahead)


def _setpoints(problem: ControlProblem, times: Floats) -> list[tuple[str, str, Floats]]:
    """Those that follow a schedule. The others stay as they are now."""
    setpoints = problem.objective.setpoints
    return [(setpoints.names[i], "setpoint", schedule(times)) for i, schedule in setpoints.schedules.items()]


def _moving_limits(problem: ControlProblem, times: Floats) -> list[tuple[str, str, Floats]]:
    limits = problem.limits
    moving = {limit.name for limit in limits.all.values() if limit.schedules and limit.kind in BOUNDS}
    bounds = [limits.declared(time) for time in times] if moving else []
    return [
        (name, kind, np.array([at.get(name, (math.nan, math.nan))[side] for at in bounds]))
        for name in moving
        for side, kind in enumerate(("lower", "upper"))
    ]
