"""Costs as residuals and terms of the staged problem."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, power_of_two
from pyomo_nmpc.control.costs import Cost, Economic, Targets, Tracking
from pyomo_nmpc.control.formulation.previews.moving_targets import MovingTargets
from pyomo_nmpc.control.schedule import Signals
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.domain_edges import continued_expression
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.model.vocabulary import ByName
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.transcription.interval import along

_CURVATURE = (1e2, 1e5)  # the range of costs for which the solvers' absolute tolerances are made


def scalar_expression(core: Core, given: Any, what: str) -> ca.SX:
    """A number, a name, or a Pyomo expression at one time point."""
    if isinstance(given, ca.SX):  # from a checkpoint
        return given
    if isinstance(given, numbers.Real):
        return ca.SX(checks.number(given, what))
    if getattr(given, "is_logical_type", lambda: False)() is True:
        raise DataError(f"{what} is a comparison, '{given}'. Give the expression to minimize.")
    if isinstance(given, str) or type(given).__name__.startswith("Indexed") or not hasattr(given, "is_numeric_type"):
        return core.dae.expression(core.vocabulary.name(given, what))
    _check_separable(core, given, what)
    return core.vocabulary.relation((None, given, 0), what)[0]


def _check_separable(core: Core, given: Any, what: str) -> None:
    """A term that has delayed outputs alone has the same optimum as that term without its dead time."""
    dae = core.dae
    late = {name: delay for name, delay in core.delays.items() if name not in (*dae.inputs, *dae.disturbances)}
    if not late:
        return
    symbols: dict[str, ca.SX] = {}
    cost = core.vocabulary.relation((None, given, 0), what, lambda name: symbols.setdefault(name, ca.SX.sym(name)))[0]
    moving = [name for name in symbols if name not in (*dae.disturbances, *dae.parameters)]
    for name, other in itertools.product(late.keys() & symbols.keys(), moving):
        if late.get(other) != late[name] and ca.depends_on(ca.gradient(cost, symbols[name]), symbols[other]):
            raise DataError(
                f"{what} has a term of both '{name}', which stands for its value {late[name]:g} ago, and '{other}'. "
                "Make that term an Expression of the model, which is computed from the values of one time."
            )


def cost_scale(curvature: float) -> float:
    """The factor that brings a cost of this size into the solvers' range."""
    return float(power_of_two(np.clip(curvature, *_CURVATURE) / curvature)) if curvature else 1.0


class Objective:
    """Setpoints and weights are parameters of the stage, so they change without a rebuild."""

    def __init__(self, core: Core, cost: Cost | Sequence[Cost], sample_time: float) -> None:
        costs = list(cost) if isinstance(cost, list | tuple) else [cost]
        for item in costs:
            checks.instance(item, (Tracking, Economic), "cost", "a cost, such as Tracking(setpoints=...)")
        tracking, *more = [item for item in costs if isinstance(item, Tracking)] or [Tracking()]
        if more:
            raise DataError("cost has several Tracking terms. Put all setpoints and weights into one.")
        self._core, self._sample_time, dae = core, sample_time, core.dae
        self.economic = [scalar_expression(core, c.expression, "Economic") for c in costs if isinstance(c, Economic)]

        self.source = tracking.setpoints if isinstance(tracking.setpoints, Targets) else None
        self.source_asked: Floats | None = None
        self._moving: MovingTargets | None = None
        if self.source is None:
            given = core.vocabulary.mapping(tracking.setpoints, "setpoints")
        else:
            tracked = list(
                core.vocabulary.mapping(tracking.weights, "weights", core_of(self.source.system).dae.reported)
            )
            given = self.source.solve()[tracked].to_dict()
        if not given and not self.economic:
            raise DataError("The cost has no setpoints, or no weights for an optimizer's. Give at least one.")
        self.tracked = [dae.expression(name) for name in given]
        nominal = dae.function(self.tracked)(dae.nominal).full().ravel()
        self.setpoints = Signals(dict(zip(given, nominal, strict=True)), sample_time)
        self.setpoints.set(self.setpoints.parse(given, "The setpoint", dae.start_time))
        # A setpoint is compared with an input when that arrives, and with an output before that is seen.
        sign = dict.fromkeys((*dae.inputs, *dae.disturbances), 1.0)
        self.setpoint_delays = {
            i: sign.get(name, -1.0) * core.delays[name] for i, name in enumerate(given) if name in core.delays
        }
        self.weights = np.append(np.ones(len(given)), np.zeros(len(dae.inputs)))  # then those of the moves
        self.weights = self.with_weights(tracking.weights, tracking.move_weights)

        scales = np.array([expression_scale(dae, expression) for expression in self.tracked])
        self._unit_costs = np.append(sample_time * scales**2, dae.scale[dae.layout.inputs] ** 2)
        self._economic_size = sample_time * sum(expression_scale(dae, e) for e in self.economic if not e.is_constant())
        self.targets = ca.SX.sym("setpoint", len(given))
        self.roots = ca.SX.sym("root_of_weight", self.weights.size)
        self.symbols = ca.vertcat(self.targets, self.roots)

    def with_weights(self, weights: ByName | None, move_weights: ByName | None) -> Floats:
        """All weights, with the given ones changed."""
        result, tracked = self.weights.copy(), self.setpoints.names
        for values, what, names, first in (
            (weights, "weights, which belong to setpoints", tracked, 0),
            (move_weights, "move_weights", self._core.dae.inputs, len(tracked)),
        ):
            for name, value in self._core.vocabulary.ordered(values, what, names).items():
                result[first + names.index(name)] = checks.non_negative(value, f"The weight of '{name}'")
        return result

    def _along(self, quadrature: list[tuple[ca.SX, float]], expression: ca.SX) -> tuple[ca.SX, Floats]:
        return along(self._core.dae, quadrature, continued_expression(self._core.dae, expression))

    def residuals(self, quadrature: list[tuple[ca.SX, float]], setpoints: ca.SX, moves: ca.SX) -> ca.SX:
        """`setpoints` has a column for each node, and `moves` one for each change of the inputs within the stage."""
        terms, spreads, shares = [], [], np.array([weight for _, weight in quadrature])
        for i, expression in enumerate(self.tracked):
            (values, weights), own = self._along(quadrature, expression), setpoints[i, :].T
            if weights.size < shares.size:  # a held value tracks the mean, and cannot follow the rest
                mean = own[0] + ca.dot(ca.SX(shares), own - own[0])
                spreads.append(self.roots[i] * np.sqrt(shares) * (own - mean))
                own = mean
            terms.append(self.roots[i] * np.sqrt(weights) * (values - own))
        changes = [self.roots[len(terms) :, :] * move for move in ca.horzsplit(moves)]
        return column([*terms, *changes, *([ca.norm_2(column(spreads))] if spreads else [])])

    def terms(self, quadrature: list[tuple[ca.SX, float]], duration: ca.SX | float) -> ca.SX:
        integrals = [self._along(quadrature, expression) for expression in self.economic]
        return column([duration * ca.dot(ca.SX(weights), values) for values, weights in integrals])

    def follow(self, exogenous: Signals) -> MovingTargets | None:
        """Take the source's optimum for the present disturbances and parameters; if it has none, the last stays."""
        if self.source is None:
            return None
        targets = self._moving = self._moving or MovingTargets(self.source, self.setpoints.names, exogenous.names)
        if self.source_asked is None or not np.array_equal(self.source_asked, exogenous.current):
            self.source_asked = exogenous.current.copy()
            if (optimum := targets.optimum(exogenous.current)) is not None:
                self.setpoints.current[:] = optimum
        return targets

    def roots_for(self, durations: Floats) -> Floats:
        """The values of `roots` in intervals of these durations."""
        weights = np.tile(self.weights, (durations.size, 1))
        weights[:, : len(self.tracked)] *= durations[:, None]
        return np.sqrt(weights)

    def curvature(self) -> float:
        """The most that one sample costs when a variable is off by its scale."""
        return float(max((self.weights * self._unit_costs).max(initial=0.0), self._economic_size))
