"""The equations of an interval while they are written. Time runs from 0 to 1 within it."""

import functools
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices, power_of_two
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import equation_scales
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.transcription.course import AFTER, BEFORE, Course, Previewed, Rule, margin
from pyomo_nmpc.transcription.explicit_form import explicit_form
from pyomo_nmpc.transcription.interval import Interval

_DECAY = 5.0  # of the relaxation over an interval


def given_at(dae: Dae, held: ca.SX, duration: ca.SX | float, time: ca.SX | float) -> ca.SX:
    """The `given` part of a point: the inputs follow their polynomial, and the clock runs."""
    layout = dae.layout
    degree = held.size2() - 1
    given = held[:, 0]
    inputs = slice(0, layout.inputs.stop - layout.inputs.start)
    if degree:
        basis = [math.comb(degree, i) * time**i * (1 - time) ** (degree - i) for i in range(degree + 1)]
        given[inputs] = ca.mtimes(held[inputs, :], ca.vertcat(*basis))
    if layout.clock.stop > layout.clock.start:
        given[-1] += duration * time
    return given


def relaxed_residual(dae: Dae, length: float, degree: int) -> ca.Function:
    """(rates, states and algebraics; time; constants) -> F - exp(-5 time) relaxation, scaled.

    The constants are the held values column by column, the duration, and the relaxation.
    """
    layout = dae.layout
    variables = ca.SX.sym("variables", layout.inputs.start)
    time = ca.SX.sym("time")
    duration = ca.SX.sym("duration")
    held = ca.SX.sym("held", len(dae.names) - layout.inputs.start, degree + 1)
    relaxation = ca.SX.sym("relaxation", dae.residual.numel())
    residual = dae.function([dae.residual])(ca.vertcat(variables, given_at(dae, held, duration, time)))
    relaxed = residual / equation_scales(dae, length) - ca.exp(-_DECAY * time) * relaxation
    return ca.Function("relaxed", [variables, time, ca.vertcat(ca.vec(held), duration, relaxation)], [relaxed])


class Moment(NamedTuple):
    """A time at which the equations are evaluated, and what holds there."""

    time: float
    held: ca.SX


def shifted(dae: Dae, held: ca.SX, change: ca.SX | None, nudge: ca.SX | float) -> ca.SX:
    """`held` with a `change` of its disturbances and parameters, and its clock set forward by `nudge`."""
    layout = dae.layout
    held = ca.SX(held)
    if change is not None and change.numel():
        first = layout.exogenous.start - layout.inputs.start
        held[first : first + change.numel(), 0] += change
    if layout.clock.stop > layout.clock.start:
        held[-1, 0] += nudge
    return held


class IntervalBuilder:
    """Equations that switch at a time are evaluated a rounding error to the side of a node that it stands for."""

    def __init__(self, dae: Dae, held: ca.SX, length: float, stretch: ca.SX | float, steps: int) -> None:
        """`steps` is the number of elements or integration steps, which sets the scale of the rates."""
        self.dae = dae
        self.duration = length * stretch
        self._held = ca.SX(held)
        self._course: Course | None = held.course if isinstance(held, Previewed) else None
        self._margin = margin(ca.fabs(held[-1, 0]) if held.numel() else 0.0, self.duration)
        self._start = self.moment(0.0, AFTER)
        self._leading = ca.SX(0, 1)
        self.residual = relaxed_residual(dae, length / steps, held.size2() - 1)
        self.relaxation = ca.SX.zeros(dae.residual.numel())
        self.scale = dae.scale.copy()
        self.scale[dae.layout.rates] = power_of_two(dae.scale[dae.layout.states] * steps / length)
        self.variables: list[ca.SX] = []
        self.equations: list[ca.SX] = []
        self.names: list[str] = []
        self.origin: list[int] = []
        self.nodes: list[tuple[ca.SX, float, float]] = []  # point, time, weight
        self.quadrature: list[tuple[ca.SX, float]] = []
        self._scales: list[float] = []
        self._limited: list[bool] = []

    @property
    def constants(self) -> ca.SX:
        """Those of `residual` at the interval's start; after `run_through`, at any time."""
        return ca.vertcat(self._leading, self.constants_at(self._start))

    def constants_at(self, moment: Moment) -> ca.SX:
        return ca.vertcat(ca.vec(moment.held), self.duration, self.relaxation)

    def follow(self, rule: Rule, signals: Rule | None = None) -> None:
        """Integrate by this rule. Previews are resolved by it too, unless `signals` is another for them."""
        self.rule = rule
        self._signals = signals or rule
        self._changes = None if self._course is None else self._course.integrated(self._signals)

    def moment(self, time: float, side: float = BEFORE) -> Moment:
        """An instant that is no node of the rule."""
        return self._moment(time, None if self._course is None else self._course.at(time, side), side)

    def moments(self, piece: int) -> list[Moment]:
        """The nodes of one piece of the rule."""
        rule = self.rule
        signals = self._signals
        found = []
        for j, (time, side) in enumerate(zip((piece + rule.times) / rule.pieces, rule.sides, strict=True)):
            if self._changes is None:
                change = None
            elif signals is rule:
                change = self._changes[:, piece * rule.times.size + j]
            else:
                change = ca.mtimes(self._polynomial(0), time ** np.arange(signals.times.size))
            found.append(self._moment(float(time), change, float(side)))
        return found

    def _moment(self, time: float, change: ca.SX | None, side: float) -> Moment:
        return Moment(time, shifted(self.dae, self._held, change, side * self._margin))

    def _polynomial(self, piece: int) -> ca.SX:
        """The previews' coefficients of 1, t, t^2, ..., where t runs from 0 to 1 within the piece."""
        assert self._changes is not None
        count = self._signals.times.size
        return ca.mtimes(self._changes[:, piece * count : (piece + 1) * count], ca.DM(self._signals.powers))

    def series(self, piece: int, terms: int) -> list[ca.SX]:
        """The Taylor coefficients of the constants at the start of a piece."""
        changes = [] if self._changes is None else ca.horzsplit(self._polynomial(piece))
        first, *later = [*changes, *[None] * terms][:terms]
        nothing = ca.SX.zeros(self._held.shape)
        rest = ca.SX.zeros(1 + self.relaxation.numel())
        higher = [ca.vertcat(ca.vec(shifted(self.dae, nothing, change, 0.0)), rest) for change in later]
        return [self.constants_at(self._moment(0.0, first, AFTER)), *higher]

    def run_through(self) -> None:
        """Make `residual` with `constants` right at every time, for an integrator that chooses its own steps."""
        variables, time, constants = self.residual.sx_in()
        polynomial = ca.SX(0, 1) if self._changes is None else self._polynomial(0)
        coefficients = ca.SX.sym("coefficients", *polynomial.shape)
        nudge = ca.SX.sym("nudge")
        change = ca.mtimes(coefficients, ca.vertcat(*(time**k for k in range(polynomial.size2()))))
        size = self._held.numel()
        held = shifted(self.dae, constants[:size].reshape(self._held.shape), change, nudge * (1 - 2 * time))
        residual = self.residual(variables, time, ca.vertcat(ca.vec(held), constants[size:]))
        arguments = [variables, time, ca.vertcat(ca.vec(coefficients), nudge, constants)]
        self.residual = ca.Function("relaxed", arguments, [residual])
        self._start = Moment(0.0, self._held)
        self._leading = ca.vertcat(ca.vec(polynomial), self._margin)

    @functools.cached_property
    def explicit(self) -> ca.Function | None:
        """(states, time, constants) -> rates, states and algebraics, if the equations can be solved in turn."""
        return explicit_form(self.residual, self.dae.layout)

    def unknowns(self, entries: Indices | slice, *, limited: bool = False, change: bool = False) -> ca.SX:
        """New variables for these entries of a point, in the model's units; with `change`, for their changes."""
        entries = indices(entries)
        self.variables.append(ca.SX.sym("w", entries.size))
        self.origin += [-1] * entries.size if change else entries.tolist()
        self._scales += self.scale[entries].tolist()
        self._limited += [limited] * entries.size
        return self.variables[-1] * self.scale[entries]

    def copies(self, values: ca.SX, entries: Indices | slice) -> ca.SX:
        """New variables, with their bounds, that equal `values`."""
        copies = self.unknowns(entries, limited=True)
        self.equations.append((copies - values) / self.scale[entries])
        self.names += [f"continuity of {self.dae.names[i]}" for i in indices(entries)]
        return copies

    def point(self, variables: ca.SX, when: Moment | float) -> ca.SX:
        """The whole point; at a time, as it is just before."""
        time, held = when if isinstance(when, Moment) else self.moment(when)
        return ca.vertcat(variables, given_at(self.dae, held, self.duration, time))

    def require(self, residual: ca.SX, rows: Indices | None = None) -> None:
        """These rows of the model's equations, or of one of their Taylor coefficients, are zero."""
        rows = np.arange(residual.numel()) if rows is None else rows
        self.equations.append(take(residual, rows))
        self.names += [self.dae.equation_names[i] for i in rows]

    def solved(self, state: ca.SX, moment: Moment, *, limited: bool = False) -> ca.SX:
        """The point at which the equations hold for `state`."""
        layout = self.dae.layout
        constants = self.constants_at(moment)
        if not limited and self.explicit is not None:
            return self.point(self.explicit(state, moment.time, constants), moment)
        variables = ca.vertcat(
            self.unknowns(layout.rates), state, self.unknowns(layout.all_algebraics, limited=limited)
        )
        self.require(self.residual(variables, moment.time, constants))
        return self.point(variables, moment)

    def finish(self) -> Interval:
        origin = indices(self.origin)
        limited = np.array(self._limited)
        states = self.dae.layout.states
        points, times, weights = zip(*self.nodes, strict=True)
        end = np.flatnonzero(limited & (origin >= states.start) & (origin < states.stop))[states.start - states.stop :]
        return Interval(
            variables=column(self.variables),
            origin=origin,
            scale=np.array(self._scales),
            limited=limited,
            equations=column(self.equations),
            equation_names=tuple(self.names),
            nodes=list(points),
            times=np.array(times),
            weights=_normalized(np.array(weights)),
            quadrature=self.quadrature,
            rule=self.rule._replace(interpolated=False),
            end=end,
        )


def _normalized(weights: Floats) -> Floats:
    return weights / weights.sum()
