"""The integrators of a shooting interval. Each writes its steps as equations, or as expressions if it can."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.errors import DataError, SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.linear import total_derivative
from pyomo_nmpc.solvers.symbolic.matrices import take
from pyomo_nmpc.transcription.collocation import (
    MOST_POINTS,
    MOST_STEPS,
    collocate,
    differentiation_matrix,
    legendre_points,
    radau_points,
    rule_on,
)
from pyomo_nmpc.transcription.course import Rule
from pyomo_nmpc.transcription.interval_builder import IntervalBuilder
from pyomo_nmpc.transcription.taylor import Expansion

# Each stage starts from the one before alone: its time, which is also that one's coefficient, and its weight.
_RUNGE_KUTTA = {
    1: ((0, 1.0),),
    2: ((0, 1 / 2), (1, 1 / 2)),
    3: ((0, 1 / 4), (1 / 3, 0.0), (2 / 3, 3 / 4)),
    4: ((0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)),
}
MESH_POINTS = 4  # of the Radau elements that carry an adaptive integrator's derivatives
_ADAPTIVE_PREVIEW = 6  # the values that give a preview's polynomial; those elements integrate it exactly


def _modes(dae: Dae) -> np.ndarray:
    """The eigenvalues at the nominal point; none if the model is singular there."""
    rates = sparse.eye_array(dae.layout.rates.stop, len(dae.names), format="csc")
    try:
        return np.linalg.eigvals(total_derivative(dae, dae.nominal, rates, indices(dae.layout.states)))
    except SolveError, np.linalg.LinAlgError:
        return np.zeros(0)


class Integrator(ABC):
    """A way to integrate over a shooting interval."""

    __slots__ = ()

    @abstractmethod
    def _steps(self, dae: Dae, longest: float) -> int:
        """How many steps an interval takes, which is at most `longest` long."""

    @abstractmethod
    def _rule(self, steps: int) -> Rule:
        """Its quadrature."""

    @abstractmethod
    def _step(self, builder: IntervalBuilder, state: ca.SX, step: int, steps: int) -> ca.SX:
        """Write one step with its quadrature; return the state at its end, or the whole point if it has that."""


def step_count(integrator: Integrator, dae: Dae, longest: float) -> int:
    return integrator._steps(dae, longest)  # noqa: SLF001


def least_points(integrator: Integrator) -> int:
    """The points of an interval at which the model is evaluated, as far as that is known without the model."""
    steps = (integrator.elements or 2) if isinstance(integrator, BDF) else getattr(integrator, "steps", 1)
    return steps * integrator._rule(1).times.size  # noqa: SLF001


def integrate(integrator: Integrator, builder: IntervalBuilder, state: ca.SX, steps: int) -> ca.SX:
    """Write all steps from `state`, and return the point at their end."""
    states = builder.dae.layout.states
    adaptive = isinstance(integrator, BDF)
    # IDAS would step over a short piece without seeing it, so its previews are one polynomial.
    signals = rule_on(legendre_points(_ADAPTIVE_PREVIEW), 1, interpolated=True) if adaptive else None
    builder.follow(integrator._rule(steps), signals)  # noqa: SLF001
    for step in range(steps):
        end = integrator._step(builder, state, step, steps)  # noqa: SLF001
        whole = end.numel() > state.numel()
        state = take(end, states) if whole else end
    if adaptive:
        builder.run_through()
    return end if whole else builder.solved(state, builder.moment(1.0))


@dataclass(frozen=True, slots=True, kw_only=True)
class Radau(Integrator):
    """The implicit Radau IIA method with fixed steps, of order 2 `points` - 1, for any stiffness.

    Newton's method solves all intervals together on the tuned path.

    Args:
        points: Stages per step.
        steps: Steps per interval.
    """

    points: int = 3
    steps: int = 2

    def __post_init__(self) -> None:
        checks.count(self.points, "points", most=MOST_POINTS)
        checks.count(self.steps, "steps", most=MOST_STEPS)

    def _steps(self, dae: Dae, longest: float) -> int:
        return self.steps

    def _rule(self, steps: int) -> Rule:
        return rule_on(radau_points(self.points), steps)

    def _step(self, builder: IntervalBuilder, state: ca.SX, step: int, steps: int) -> ca.SX:
        return collocate(builder, state, step, limited=False)[-1]


@dataclass(frozen=True, slots=True, kw_only=True)
class BDF(Integrator):
    """IDAS's BDF method, with adaptive steps and order.

    The sensitivities solve the variational DAE along IDAS's trajectory by Radau collocation of order 7, whose
    quadrature also gives the cost. That takes all directions through one sparse factorization.

    Args:
        tolerance: The local error allowed, relative to each state's value or scale.
        elements: Radau elements per interval. By default, enough to follow every mode of the nominal point to
            100 times `tolerance`; give more if the plant gets much faster elsewhere.
    """

    tolerance: float = 1e-9
    elements: int | None = None

    def __post_init__(self) -> None:
        checks.positive(self.tolerance, "tolerance")
        if self.elements is not None:
            checks.count(self.elements, "elements", most=MOST_STEPS)

    def _steps(self, dae: Dae, longest: float) -> int:
        if self.elements is not None:
            return self.elements
        modes = longest * _modes(dae)
        slopes = differentiation_matrix(np.append(0.0, radau_points(MESH_POINTS)))[1:]
        for elements in (2, 3, 4, 6, 8, 12, 16, 24, 32):
            matrices = slopes[:, 1:] - modes[:, None, None] / elements * np.eye(MESH_POINTS)
            growth = np.linalg.solve(matrices, -slopes[:, :1])[:, -1, 0] ** elements
            if (np.abs(growth - np.exp(modes)) <= 100 * self.tolerance * np.maximum(1, np.abs(growth))).all():
                break
        return elements

    def _rule(self, steps: int) -> Rule:
        return rule_on(radau_points(MESH_POINTS), steps)

    def _step(self, builder: IntervalBuilder, state: ca.SX, step: int, steps: int) -> ca.SX:
        return collocate(builder, state, step, limited=False)[-1]


@dataclass(frozen=True, slots=True, kw_only=True)
class ExplicitIntegrator(Integrator):
    """Up to order 4 Runge-Kutta methods, and all Taylor methods, multiply a mode by exp's Taylor polynomial."""

    order: int
    steps: int

    def __post_init__(self) -> None:
        checks.count(self.order, "order", most=MOST_POINTS)
        checks.count(self.steps, "steps", most=MOST_STEPS)

    def _steps(self, dae: Dae, longest: float) -> int:
        modes = longest * _modes(dae)
        modes = modes[modes.real < -1]  # slow modes cannot blow up within an interval

        def stable(steps: int) -> bool:
            return bool(np.all(abs(sum((modes / steps) ** k / math.factorial(k) for k in range(self.order + 1))) <= 1))

        if not stable(self.steps):
            needed = self.steps
            while not stable(needed):
                needed = math.ceil(1.1 * needed)
            raise DataError(
                f"{self} is unstable on this model, whose fastest time constant is {longest / abs(modes).max():.3g}. "
                f"Take at least steps={needed}, or an implicit integrator: Radau() or BDF()."
            )
        return self.steps


@dataclass(frozen=True, slots=True, kw_only=True)
class RungeKutta(ExplicitIntegrator):
    """An explicit Runge-Kutta method with fixed steps, for plants that are not stiff.

    Args:
        order: 1 (Euler), 2 or 3 (Heun), or 4 (the classical method).
        steps: Steps per interval.
    """

    order: int = 4
    steps: int = 4

    def __post_init__(self) -> None:
        ExplicitIntegrator.__post_init__(self)
        if self.order not in _RUNGE_KUTTA:
            raise DataError(f"The order of RungeKutta is at most 4, not {self.order}. Taylor has any order.")

    def _rule(self, steps: int) -> Rule:
        times, weights = np.array(_RUNGE_KUTTA[self.order], dtype=float).T
        return Rule(steps, times, weights)

    def _step(self, builder: IntervalBuilder, state: ca.SX, step: int, steps: int) -> ca.SX:
        end = state
        change = 0
        for (time, weight), moment in zip(_RUNGE_KUTTA[self.order], builder.moments(step), strict=True):
            point = builder.solved(state + time * change, moment)
            change = take(point, builder.dae.layout.rates) * builder.duration / steps
            end = end + weight * change
            if weight:
                builder.quadrature.append((point, weight / steps))
        return end


@dataclass(frozen=True, slots=True, kw_only=True)
class Taylor(ExplicitIntegrator):
    """The Taylor-series method of Cao (2005), for smooth plants that are not stiff.

    Automatic differentiation gives the coefficients: x_{k+1} = h f_k / (k + 1). In an implicit DAE they are
    unknowns, for which the coefficients of F vanish.

    Args:
        order: The degree of the series, and the order of the method.
        steps: Steps per interval.
    """

    order: int = 5
    steps: int = 1

    def _rule(self, steps: int) -> Rule:
        return rule_on(legendre_points(self.order // 2 + 1), steps, interpolated=True)

    def _step(self, builder: IntervalBuilder, state: ca.SX, step: int, steps: int) -> ca.SX:
        layout = builder.dae.layout
        rule = builder.rule
        constants = builder.series(step, self.order)
        expansion = Expansion(builder.residual if builder.explicit is None else builder.explicit)
        coefficients = []
        for order in range(self.order):
            rest = ({0: step, 1: 1}.get(order, 0) / steps, constants[order])
            if builder.explicit is None:
                rates, algebraics = (
                    builder.unknowns(part, change=order > 0) for part in (layout.rates, layout.all_algebraics)
                )
                coefficient = ca.vertcat(rates, state, algebraics)
                builder.require(expansion.next(coefficient, *rest))
            else:
                coefficient = expansion.next(state, *rest)
            coefficients.append(coefficient)
            state = take(coefficient, layout.rates) * builder.duration / (steps * (order + 1))
        zeros = ca.SX.zeros(layout.inputs.start)
        coefficients.append(ca.vertcat(take(zeros, layout.rates), state, take(zeros, layout.all_algebraics)))
        for time, weight, moment in zip(rule.times, rule.weights, builder.moments(step), strict=True):
            builder.quadrature.append((builder.point(_polynomial(coefficients, time), moment), weight / steps))
        return take(_polynomial(coefficients, 1.0), layout.states)


def _polynomial(coefficients: list[ca.SX], time: float | Floats) -> ca.SX:
    return ca.mtimes(ca.horzcat(*coefficients), time ** np.arange(len(coefficients)))
