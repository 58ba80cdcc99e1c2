"""The equations of an interval while they are written. Time runs from 0 to 1 within it."""

import functools
import math

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices, power_of_two
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import equation_scales
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.transcription.explicit_form import explicit_form
from pyomo_nmpc.transcription.interval import Interval

_DECAY = 5.0  # of the relaxation over an interval


def given_at(dae: Dae, held: ca.SX, duration: ca.SX | float, time: ca.SX | float) -> ca.SX:
    """The `given` part of a point: the inputs follow their polynomial, and the clock runs."""
    layout, degree = dae.layout, held.size2() - 1
    given, inputs = held[:, 0], slice(0, layout.inputs.stop - layout.inputs.start)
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
    own, time, duration = ca.SX.sym("own", layout.inputs.start), ca.SX.sym("time"), ca.SX.sym("duration")
    held = ca.SX.sym("held", len(dae.names) - layout.inputs.start, degree + 1)
    relaxation = ca.SX.sym("relaxation", dae.residual.numel())
    residual = dae.function([dae.residual])(ca.vertcat(own, given_at(dae, held, duration, time)))
    relaxed = residual / equation_scales(dae, length) - ca.exp(-_DECAY * time) * relaxation
    return ca.Function("relaxed", [own, time, ca.vertcat(ca.vec(held), duration, relaxation)], [relaxed])


class IntervalBuilder:
    def __init__(self, dae: Dae, held: ca.SX, length: float, stretch: ca.SX | float, steps: int) -> None:
        """`steps` is the number of elements or integration steps, which sets the scale of the rates."""
        self.dae, self.held, self.duration = dae, held, length * stretch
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
        return ca.vertcat(ca.vec(self.held), self.duration, self.relaxation)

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

    def point(self, own: ca.SX, time: float) -> ca.SX:
        return ca.vertcat(own, given_at(self.dae, self.held, self.duration, time))

    def require(self, residual: ca.SX, rows: Indices | None = None) -> None:
        """These rows of the model's equations, or of one of their Taylor coefficients, are zero."""
        rows = np.arange(residual.numel()) if rows is None else rows
        self.equations.append(take(residual, rows))
        self.names += [self.dae.equation_names[i] for i in rows]

    def solved(self, state: ca.SX, time: float, *, limited: bool = False) -> ca.SX:
        """The point at which the equations hold for `state`."""
        layout = self.dae.layout
        if not limited and self.explicit is not None:
            return self.point(self.explicit(state, time, self.constants), time)
        own = ca.vertcat(self.unknowns(layout.rates), state, self.unknowns(layout.all_algebraics, limited=limited))
        self.require(self.residual(own, time, self.constants))
        return self.point(own, time)

    def finish(self) -> Interval:
        origin, limited, states = indices(self.origin), np.array(self._limited), self.dae.layout.states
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
            end=end,
        )


def _normalized(weights: Floats) -> Floats:
    return weights / weights.sum()
