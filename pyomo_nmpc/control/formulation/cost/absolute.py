"""Absolute values in a cost, without their kinks.

c |d| with c >= 0 is the penalty of a soft limit c d = 0, which every solver treats exactly. max(a, b) is
(a + b + |a - b|) / 2, and a branch that only changes a slope, such as `x - 1 if x > 1 else 0`, is a max.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.solvers.staged import Horizon
from pyomo_nmpc.solvers.symbolic.kinks import KINKS
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.solvers.symbolic.rewriting import has_operation, rewritten

_COMPARISONS = (ca.OP_LT, ca.OP_LE)
_MOST_COMPARISONS = 50
_DAMPING = 1e-4  # of the highest price
INTEGRAL, MOVE, TERMINAL = range(3)


class Term(NamedTuple):
    """sum shares |values|, times the interval's duration if it is an integral."""

    values: ca.SX
    scale: float
    shares: Floats
    kind: int
    weight: int = -1  # which of the objective's it has; -1 is the weight 1


class AbsoluteRows:
    """They stand in a stage from the row `first` on."""

    def __init__(self, terms: list[Term], first: int) -> None:
        self.constraints = column([term.values / term.scale for term in terms])
        self.rows = slice(first, first + self.constraints.numel())
        counts = [term.shares.size for term in terms]
        self._prices = np.concatenate([[], *(term.scale * term.shares for term in terms)])
        self._kinds = indices([term.kind for term in terms]).repeat(counts)
        self._weights = indices([term.weight for term in terms]).repeat(counts)

    def write(self, horizon: Horizon, weights: Floats, durations: Floats) -> None:
        """For a chain of stages with these weights. A row of no cost has no limits."""
        counted = np.column_stack([durations, ~horizon.held, np.arange(horizon.length) == horizon.length - 1])
        prices = (
            self._prices
            * counted[:, self._kinds]
            * np.pad(weights, ((0, 0), (0, 1)), constant_values=1)[:, self._weights]
        )
        horizon.penalty[:, self.rows] = prices
        horizon.upper[:, self.rows] = np.where(prices > 0, 0.0, np.inf)
        horizon.lower[:, self.rows] = -horizon.upper[:, self.rows]

    def damping(self, horizon: Horizon) -> float:
        """Without any curvature the QP is a linear program, whose solution is lost in rounding."""
        return _DAMPING * horizon.cost_scale * float(horizon.penalty[:, self.rows].max())


def split_absolute(dae: Dae, cost: ca.SX) -> tuple[ca.SX, list[tuple[ca.SX, float]]]:
    """The cost is the first plus the absolute values of the others, which come with their scales."""
    if not has_operation(dae.symbols, cost, KINKS):
        return cost, []
    moving = dae.symbols_of(slice(0, dae.layout.inputs.stop))
    kinks = list[tuple[ca.SX, ca.SX]]()

    def named(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        distance = node.dep(0) if node.is_op(ca.OP_FABS) else node.dep(0) - node.dep(1)
        if not ca.depends_on(distance, moving):
            return None
        kinks.append((size := ca.SX.sym("size"), distance))
        if node.is_op(ca.OP_FABS):
            return size
        return (operands[0] + operands[1] + (size if node.is_op(ca.OP_FMAX) else -size)) / 2

    general = rewritten(dae.symbols, _with_maxima(dae, cost, moving), (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN), named)
    sizes = column([size for size, _ in kinks])
    terms = []
    kept = []
    rest = ca.SX(0)
    for size, distance in kinks:
        factor = ca.gradient(general, size)
        if ca.depends_on(factor, sizes) or (factor.is_constant() and float(factor) <= 0):
            kept.append(ca.fabs(distance))  # it is no sum's term, or no minimum lies on its kink
            continue
        kept.append(ca.SX(0))
        scale = abs(float(factor)) if factor.is_constant() else _size_of(dae, factor)
        terms.append((ca.fmax(factor, 0) * distance, scale * expression_scale(dae, distance)))
        rest += 0 if factor.is_constant() else ca.fmin(factor, 0) * ca.fabs(distance)
    return (ca.substitute(general, sizes, column(kept)) + rest, terms) if terms else (cost, [])


def _size_of(dae: Dae, factor: ca.SX) -> float:
    return max(abs(float(dae.function([factor])(dae.nominal))), expression_scale(dae, factor))


def _with_maxima(dae: Dae, cost: ca.SX, moving: ca.SX) -> ca.SX:
    """Where a condition d > 0 adds c d to the cost, that becomes c max(d, 0)."""
    conditions = list[ca.SX]()
    rewritten(dae.symbols, cost, _COMPARISONS, lambda node, _: conditions.append(node))
    spread = np.random.default_rng(0).standard_normal((32, dae.scale.size)) * np.logspace(-2, 2, 32)[:, None]
    points = (dae.nominal + dae.scale * spread).T
    for condition in conditions[:_MOST_COMPARISONS]:
        distance = condition.dep(1) - condition.dep(0)
        slopes = ca.gradient(distance, moving)
        linear = [i for i, slope in enumerate(ca.vertsplit(slopes)) if slope.is_constant() and not slope.is_zero()]
        if not linear:
            continue
        without, added = (_decided(dae, cost, condition, truth) for truth in (0.0, 1.0))
        factor = ca.gradient(added - without, moving[linear[0]]) / slopes[linear[0]]
        values = dae.function([added, without, factor * distance, factor]).map(len(spread))(points).full()
        exact = np.abs(values[0] - values[1] - values[2]) <= 1e-12 * np.abs(values[:3]).sum(axis=0)
        if exact.all() and values[3].any():
            # Other branches leave their conditions in the factor, though they cancel.
            cost = without + (values.item(3, 0) if np.ptp(values[3]) == 0 else factor) * ca.fmax(distance, 0)
    return cost


def _decided(dae: Dae, cost: ca.SX, condition: ca.SX, truth: float) -> ca.SX:
    return rewritten(
        dae.symbols, cost, _COMPARISONS, lambda node, _: ca.SX(truth) if ca.is_equal(node, condition) else None
    )
