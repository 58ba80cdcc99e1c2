"""What a controller minimizes, in the terms of one stage."""

import itertools
import numbers
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, power_of_two
from pyomo_nmpc.control.costs import Cost, Economic, Targets, Tracking
from pyomo_nmpc.control.formulation.cost.absolute import INTEGRAL, MOVE, Term, split_absolute
from pyomo_nmpc.control.formulation.previews.moving_targets import MovingTargets
from pyomo_nmpc.control.formulation.previews.preview import Preview
from pyomo_nmpc.control.formulation.previews.shifts import shifted
from pyomo_nmpc.control.schedule import Formula, Ramps, Schedule, Signals, Steps, fault_of
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.domain_edges import continued_expression
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.model.vocabulary import ByName
from pyomo_nmpc.solvers.symbolic.matrices import column
from pyomo_nmpc.transcription.course import AFTER
from pyomo_nmpc.transcription.interval import along

CURVATURE = (1e2, 1e5)  # the range of costs for which the solvers' absolute tolerances are made


def scalar_expression(core: Core, given: object, what: str) -> ca.SX:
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


def _check_separable(core: Core, given: object, what: str) -> None:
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
    return float(power_of_two(np.clip(curvature, *CURVATURE) / curvature)) if curvature else 1.0


class Objective:
    """Setpoints and weights are parameters of the stage, so they change without a rebuild."""

    def __init__(self, core: Core, cost: Cost | Sequence[Cost], sample_time: float) -> None:
        costs = list(cost) if isinstance(cost, list | tuple) else [cost]
        for item in costs:
            checks.instance(item, (Tracking, Economic), "cost", "a cost, such as Tracking(setpoints=...)")
        tracking, *more = [item for item in costs if isinstance(item, Tracking)] or [Tracking()]
        if more:
            raise DataError("cost has several Tracking terms. Put all setpoints and weights into one.")
        self._core = core
        self._sample_time = sample_time
        dae = core.dae
        self.economic = [scalar_expression(core, c.expression, "Economic") for c in costs if isinstance(c, Economic)]
        parts = [split_absolute(dae, expression) for expression in self.economic]
        self.smooth = [smooth_part for smooth_part, _ in parts]
        self.absolute = [term for _, terms in parts for term in terms]
        self.norms = tracking.norm, tracking.move_norm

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
            if not given:
                raise DataError("The cost has no weights for the optimizer's setpoints. Give at least one.")
        self.tracked = [dae.expression(name) for name in given]
        self._tracked = dae.function(self.tracked)
        nominal = self.tracked_at(dae.nominal)
        self.setpoints = Signals(dict(zip(given, nominal, strict=True)), sample_time)
        self.setpoints.set(self.setpoints.parse(given, "The setpoint", dae.start_time))
        # A setpoint is compared with an input when that arrives, and with an output before that is seen.
        sign = dict.fromkeys((*dae.inputs, *dae.disturbances), 1.0)
        self.setpoint_delays = {
            i: sign.get(name, -1.0) * core.delays[name] for i, name in enumerate(given) if name in core.delays
        }
        labels = [*(f"the weight of {name}" for name in given), *(f"the move weight of {name}" for name in dae.inputs)]
        self.weighting = Signals({label: float(i < len(given)) for i, label in enumerate(labels)}, sample_time)
        self.weighting.set(self.parse_weights(tracking.weights, tracking.move_weights, dae.start_time))
        self.weighting.advance(dae.start_time)
        constants = core.vocabulary.mapping(
            tracking.time_constants, "time_constants, which belong to setpoints", [*given]
        )
        self.time_constants = np.array(
            [checks.non_negative(constants.get(name, 0.0), f"The time constant of '{name}'") for name in given]
        )

        counts = len(given), len(dae.inputs)
        self.is_squared = np.repeat(np.array(self.norms) == 2, counts)  # for each weight
        self.scales = np.append(
            [expression_scale(dae, expression) for expression in self.tracked], dae.scale[dae.layout.inputs]
        )
        self.unit_costs = np.repeat([sample_time, 1.0], counts) * self.scales ** np.repeat(self.norms, counts)
        self._economic_size = sample_time * sum(expression_scale(dae, e) for e in self.economic if not e.is_constant())
        self.targets = ca.SX.sym("setpoint", len(given))
        self.roots = ca.SX.sym("root_of_weight", len(labels))
        self.symbols = ca.vertcat(self.targets, self.roots)

    @property
    def weights(self) -> Floats:
        """The present ones: of the tracked variables, and then of the moves."""
        return self.weighting.current.copy()

    def tracked_at(self, point: Floats) -> Floats:
        return np.array(self._tracked(point).full().ravel(), dtype=float)

    @property
    def is_empty(self) -> bool:
        return not (self.tracked or self.economic or self.weighting.current.any() or self.weighting.schedules)

    def parse_weights(self, weights: ByName | None, moves: ByName | None, now: float) -> dict[int, float | Schedule]:
        """For `weighting`, which does not take them up yet."""
        parsed = dict[int, float | Schedule]()
        tracked = self.setpoints.names
        for values, what, names, first in (
            (weights, "weights, which belong to setpoints", tracked, 0),
            (moves, "move_weights", self._core.dae.inputs, len(tracked)),
        ):
            for name, value in self._core.vocabulary.ordered(values, what, names).items():
                i = first + names.index(name)
                label = f"The weight of '{name}'"
                parsed[i] = weight = self.weighting.parsed(i, value, label, now)
                if not isinstance(weight, Formula):
                    checks.non_negative(weight.values.min() if isinstance(weight, Steps | Ramps) else weight, label)
        return parsed

    def weights_over(self, now: float, edges: Floats, lead: float) -> tuple[Floats, list[str]]:
        """[interval, weight]: the mean of a setpoint's, and that of a move when it is sent. Then what has failed."""
        if not self.weighting.schedules:
            return np.tile(self.weighting.current, (edges.size - 1, 1)), []
        preview = Preview(shifted(self.weighting, now, self.setpoint_delays, {}), now, edges)
        table = np.tile(preview.present, (edges.size - 1, 1))
        for i, path in preview.paths.items():
            sent = np.maximum(edges[:-1] - lead, 0.0)
            table[:, i] = path.over(edges).mean if i < len(self.tracked) else path.at(sent, np.array(AFTER))
        faults = [fault_of(name, error) for name, error in preview.failed.items()]
        faults += [f"{self.weighting.names[i]}, which is negative" for i in np.flatnonzero((table < 0).any(axis=0))]
        self.weighting.current[:] = np.abs(self.weighting.current)
        return np.abs(table), faults

    def _along(self, quadrature: list[tuple[ca.SX, float]], expression: ca.SX) -> tuple[ca.SX, Floats]:
        return along(self._core.dae, quadrature, continued_expression(self._core.dae, expression))

    def _errors(self, quadrature: list[tuple[ca.SX, float]], setpoints: ca.SX) -> Iterator[tuple[ca.SX, Floats, ca.SX]]:
        """For each tracked variable: its errors, their shares of the interval, and what is left of its setpoint."""
        shares = np.array([weight for _, weight in quadrature])
        for i, expression in enumerate(self.tracked):
            values, weights = self._along(quadrature, expression)
            setpoint = setpoints[i, :].T
            spread = ca.SX(0, 1)
            if weights.size < shares.size:  # a held value tracks the mean, and cannot follow the rest
                mean = setpoint[0] + ca.dot(ca.SX(shares), setpoint - setpoint[0])
                spread = np.sqrt(shares) * (setpoint - mean)
                setpoint = mean
            yield values - setpoint, weights, spread

    def residuals(self, quadrature: list[tuple[ca.SX, float]], setpoints: ca.SX, moves: ca.SX) -> ca.SX:
        """`setpoints` has a column for each node, and `moves` one for each change of the inputs within the stage."""
        errors = list(enumerate(self._errors(quadrature, setpoints))) if self.norms[0] == 2 else []
        terms = [self.roots[i] * np.sqrt(weights) * values for i, (values, weights, _) in errors]
        terms += [self.roots[len(self.tracked) :, :] * move for move in ca.horzsplit(moves) if self.norms[1] == 2]
        spreads = [self.roots[i] * spread for i, (_, _, spread) in errors if spread.numel()]
        return column([*terms, *([ca.norm_2(column(spreads))] if spreads else [])])

    def terms(self, quadrature: list[tuple[ca.SX, float]], duration: ca.SX | float) -> ca.SX:
        integrals = [self._along(quadrature, expression) for expression in self.smooth]
        return column([duration * ca.dot(ca.SX(weights), values) for values, weights in integrals])

    def absolute_terms(self, quadrature: list[tuple[ca.SX, float]], setpoints: ca.SX, moves: ca.SX) -> list[Term]:
        count = len(self.tracked)
        errors = self._errors(quadrature, setpoints) if self.norms[0] == 1 else ()
        terms = [Term(values, self.scales[i], weights, INTEGRAL, i) for i, (values, weights, _) in enumerate(errors)]
        for i, input_moves in enumerate(ca.vertsplit(moves) if self.norms[1] == 1 else [], count):
            terms.append(Term(input_moves.T, self.scales[i], np.ones(input_moves.numel()), MOVE, i))
        for expression, scale in self.absolute:
            values, weights = self._along(quadrature, expression)
            terms.append(Term(values, scale, weights, INTEGRAL))
        return terms

    def follow(self, exogenous: Signals, out_of_service: dict[str, float]) -> MovingTargets | None:
        """Take the source's optimum for the present disturbances and parameters; if it has none, the last stays."""
        if self.source is None:
            return None
        targets = self._moving = self._moving or MovingTargets(self.source, self.setpoints.names, exogenous.names)
        held = [(self._core.dae.position[name], value) for name, value in out_of_service.items()]
        asked = np.append(exogenous.current, held)
        targets.hold(out_of_service)
        if self.source_asked is None or not np.array_equal(self.source_asked, asked):
            self.source_asked = asked
            if (optimum := targets.optimum(exogenous.current)) is not None:
                self.setpoints.current[:] = optimum
        return targets

    def roots_for(self, weights: Floats, durations: Floats) -> Floats:
        """The values of `roots` in intervals of these weights and durations."""
        weights = weights.copy()
        weights[:, : len(self.tracked)] *= durations[:, None]
        return np.sqrt(weights)

    def curvature(self, weights: Floats) -> float:
        """The most that one sample costs when a variable is off by its scale."""
        return float(max((weights * self.unit_costs).max(initial=0.0), self._economic_size))
