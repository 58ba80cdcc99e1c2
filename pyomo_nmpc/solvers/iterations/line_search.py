"""How far SQP follows a step: Armijo's rule on the l1 merit function, cost + weights' violations."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.iterations.newton_step import NewtonStep


class LineSearchRules(NamedTuple):
    # While progress is good, a step need only improve on the worst of so many iterates, lest curvature reject it.
    remembered_iterates: int = 4
    least_step: float = 1e-6
    step_reduction: float = 0.5
    sufficient_decrease: float = 0.1  # the share of the promised decrease that a step must achieve
    rounding: float = 1e-13  # of the merit
    weight_margin: float = 1.1  # a violation's weight is at least this multiple of its multiplier
    least_weight: float = 1e-8


LINE_SEARCH = LineSearchRules()


class Merit(NamedTuple):
    cost: float  # scaled
    violations: Floats  # of the equations, of the hard limits, and of the initial state


class LineSearch:
    """For the iterations of one solve."""

    def __init__(self, step: NewtonStep, initial: Floats) -> None:
        self._step = step
        self._initial = initial
        self._history: deque[Merit] = deque(maxlen=LINE_SEARCH.remembered_iterates)
        self._weights: Floats | float = 0.0

    def merit(self, equations: Floats, nodes: Floats) -> Merit:
        horizon = self._step.horizon
        rows = nodes[:, : horizon.stage.row_size]
        cost = horizon.cost_scale * (self._step.qp.linearization.objective(nodes) + horizon.violation_cost(rows))
        hard = np.where(horizon.is_soft, 0.0, horizon.violations(rows))
        gap = nodes[0, : self._initial.size] - self._initial
        return Merit(cost, np.abs(np.concatenate([equations.ravel(), hard.ravel(), gap])))

    def move(self, target: Floats, now: Merit, promised: Merit, multipliers: Floats, *, monotone: bool) -> float | None:
        """Move the plan and the linearization toward `target`, and return the share of the way.

        `promised` has the cost to first order there. With None, no share is good, and the plan stays.
        """
        rules = LINE_SEARCH
        step = self._step
        start = step.state.plan
        assert start is not None
        weights = np.maximum(rules.weight_margin * multipliers, (self._weights + multipliers) / 2)  # Powell's rule
        self._weights = weights = weights + rules.least_weight
        self._history.append(now)
        worst = max(merit.cost + weights @ merit.violations for merit in ([now] if monotone else self._history))
        slope = min(float(promised.cost - now.cost - weights @ (now.violations - promised.violations)), 0.0)
        share = 1.0
        while share >= rules.least_step:
            if step.linearize(start + share * (target - start)) is None:
                cost, violations = self.merit(*step.qp.linearization.values())
                allowed = worst + rules.sufficient_decrease * share * slope + rules.rounding * abs(worst)
                if cost + weights @ violations <= allowed:
                    return share
            share *= rules.step_reduction
        step.state.plan = start
        return None
