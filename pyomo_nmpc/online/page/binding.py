"""Which limits shape a move."""

from typing import NamedTuple

import numpy as np

from pyomo_nmpc.control.formulation.limits.limit import RATE
from pyomo_nmpc.control.move import Move, plan_of

_NEAR = 1e-5  # scaled; an interior-point method stops short of a limit


class Binding(NamedTuple):
    name: str
    limit: str  # such as "upper soft bound"
    after: float  # the model's time until the interval in which the plan first meets it
    state: str  # "reached", "margin" if the plan keeps a back-off from it, or "broken"
    excess: float  # if it is broken, by how much at most


def binding_limits(move: Move) -> list[Binding]:
    """In any scenario of the plan. It must be asked before the controller prepares its next move."""
    if (plan := plan_of(move)) is None or (solution := plan.solution()) is None:
        return []
    problem = plan.problem
    posed = plan.posed
    found = []
    values = problem.stage.rows_at(solution.plan, plan.parameters)
    depth = np.arange(len(values)) if posed.tree is None else posed.tree.depth
    starts = problem.sample_time * np.append(0.0, np.cumsum(plan.parameters[: depth.max(), 0]))
    declared = posed.declared if posed.tree is None else posed.declared[:, depth]
    in_force = declared if posed.margins is None else np.array([problem.horizon.lower, problem.horizon.upper])
    rates = {key: limit for key, limit in problem.rows.of_limit.items() if key.kind == RATE}
    for key, limit in (posed.named() | rates).items():
        if key.name in problem.limits.pinned:
            continue
        lead = 0.0 if limit.as_sent or key.kind == RATE else problem.sample_time * problem.dead_times.lead
        for side, sign in enumerate((1, -1)):
            room, kept = (sign * (values - sides[side])[:, limit.rows] for sides in (declared, in_force))
            if not (met := (np.minimum(room, kept) <= _NEAR).any(axis=1)).any():
                continue
            state = "broken" if room.min() < -_NEAR else "reached" if room.min() <= _NEAR else "margin"
            direction = (("downward", "upward") if key.kind == RATE else ("lower", "upper"))[side]
            kind = key.kind.removesuffix(" on").removesuffix(" of")
            words = f"{'terminal ' * key.at_end}{direction} {kind}" if kind != key.kind else kind
            excess = -room.min() * limit.scale if state == "broken" else 0.0
            found.append(Binding(key.name, words, float(lead + starts[depth[met].min()]), state, float(excess)))
    return sorted(found, key=lambda binding: (binding.state != "broken", binding.after))
