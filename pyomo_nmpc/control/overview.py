"""Controllers as a notebook shows them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.formulation.limits.declared import Limits
from pyomo_nmpc.control.formulation.limits.limit import DWELL, LOWER, UPPER, Limit
from pyomo_nmpc.control.running.receding_horizon import RecedingHorizon
from pyomo_nmpc.io import notebook, pages
from pyomo_nmpc.model.core import Core


def controller_view(loop: RecedingHorizon, setpoints: pd.Series) -> str:
    problem = loop.problem
    objective = problem.objective
    weights, move_weights = np.split(objective.weights, [setpoints.size])
    samples = problem.given_grid.lengths.sum()
    title = (
        f"Controller at time {loop.time:g}. {type(loop.planner.strategy).__name__}, "
        f"with a horizon of {samples:g} samples of {problem.sample_time:g}"
        + (", and an economic cost" if objective.economic else "")
    )
    tracked = notebook.variables(
        "Tracked", list(setpoints.index), problem.core.remarks.docs, setpoint=setpoints.tolist(), weight=weights
    )
    inputs = inputs_table(problem.core, problem.limits, loop.initial.previous, loop.time, move_weight=move_weights)
    return notebook.view(title, tracked, inputs, limits_table(problem.limits, loop.time))


def inputs_table(
    core: Core, limits: Limits, in_force: Floats, time: float, **columns: Sequence[object] | Floats
) -> str:
    names = core.dae.inputs
    bounds = limits.declared(time)
    return notebook.variables(
        "Inputs",
        names,
        core.remarks.docs,
        in_force=in_force,
        lower=[bounds[name][LOWER] for name in names],
        upper=[bounds[name][UPPER] for name in names],
        **columns,
        service=["out" if name in limits.pinned else "" for name in names],
    )


def limits_table(limits: Limits, time: float) -> str:
    """Besides the bounds of the model's variables. Those that the user has given come first."""
    rows = []
    for limit in sorted(limits.all.values(), key=lambda limit: limit.of_model):
        kind = "terminal " * limit.at_end + limit.kind.removesuffix(" on").removesuffix(" of")
        rows.append((limit.name, kind, *_sides(limit, time), _terms(limit)))
    return pages.table("Limits", ["", "kind", "lower", "upper", ""], rows, notebook.MOST_ROWS)


def _sides(limit: Limit, time: float) -> list[float]:
    try:
        return [float(side) for side in limit.at(np.array([time]))[:, 0]]
    except Exception:  # a user's function, whose failure the next move reports
        return [math.nan, math.nan]


def _terms(limit: Limit) -> str:
    terms = {
        f"price {limit.soft or 0:g}": limit.soft,
        f"quadratic price {limit.quadratic or 0:g}": limit.quadratic,
        f"rank {limit.rank}": limit.rank,
        f"least move {limit.least_move:g}": limit.least_move,
        f"on for {limit.dwell[0]:g}, off for {limit.dwell[1]:g}": limit.kind == DWELL,
        "scheduled": limit.schedules,
        "of the model": limit.of_model,
    }
    return ", ".join(text for text, applies in terms.items() if applies)
