"""Orthogonal collocation on finite elements."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.special import roots_jacobi

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.symbolic.matrices import take
from pyomo_nmpc.transcription.course import Rule
from pyomo_nmpc.transcription.interval import Interval, Transcription
from pyomo_nmpc.transcription.interval_builder import IntervalBuilder

MOST_POINTS = 50  # in an element or a step
MOST_STEPS = 10_000  # elements or steps in an interval


def legendre_points(points: int) -> Floats:
    """The Gauss nodes in (0, 1)."""
    return (np.polynomial.legendre.leggauss(points)[0] + 1) / 2


def radau_points(points: int) -> Floats:
    """The Radau IIA nodes in (0, 1]."""
    inner = roots_jacobi(points - 1, 1, 0)[0] if points > 1 else np.zeros(0)
    return np.append((inner + 1) / 2, 1.0)


def differentiation_matrix(nodes: Floats) -> Floats:
    """D[j, l] is the slope at nodes[j] of the Lagrange polynomial of nodes[l]."""
    gaps = nodes[:, None] - nodes + np.eye(nodes.size)
    products = gaps.prod(axis=1)
    matrix = products[:, None] / (products * gaps) - np.eye(nodes.size)
    return matrix - np.diag(matrix.sum(axis=1))


def quadrature_weights(nodes: Floats) -> Floats:
    """Weights on [0, 1] that are exact for polynomials of degree below the number of nodes."""
    moments = np.eye(nodes.size)[0]
    return np.linalg.solve(np.polynomial.legendre.legvander(2 * nodes - 1, nodes.size - 1).T, moments)


def rule_on(times: Floats, pieces: int, *, interpolated: bool = False) -> Rule:
    return Rule(pieces, times, quadrature_weights(times), interpolated)


def collocate(builder: IntervalBuilder, state: ca.SX, element: int, limited: bool) -> list[ca.SX]:
    """Write one element with collocation points at the nodes of the builder's rule, and return the DAE's points."""
    layout = builder.dae.layout
    elements, times, weights, _ = builder.rule
    slopes = differentiation_matrix(np.append(0.0, times))[1:, 1:] * elements
    values = [builder.unknowns(layout.internal, limited=limited) for _ in times]
    # Differences from the element's start: a constant state has a rate of exactly zero.
    rates = ca.mtimes(
        ca.horzcat(*(take(value, layout.rates) - state for value in values)), ca.DM(slopes.T) / builder.duration
    )
    points = []
    for j, (moment, weight) in enumerate(zip(builder.moments(element), weights / elements, strict=True)):
        variables = ca.vertcat(rates[:, j], values[j])
        builder.require(builder.residual(variables, moment.time, builder.constants_at(moment)))
        points.append(builder.point(variables, moment))
        builder.quadrature.append((points[-1], weight))
        if limited:
            builder.nodes.append((builder.point(variables, moment.time), moment.time, weight))
    return points


@dataclass(frozen=True, slots=True, kw_only=True)
class Collocation(Transcription):
    """In each element the states are polynomials, and F(dx/dt, x, z, u, d, p) = 0 holds at the points.

    Limits hold at the points and at the elements' ends, and the cost is the points' quadrature.

    Args:
        points: Collocation points per element.
        elements: Elements per interval.
        scheme: "radau" has the order 2 `points` - 1 and damps stiff modes. "legendre" has the order
            2 `points`, but lets them ring.
    """

    points: int = 3
    elements: int = 1
    scheme: str = "radau"

    def __post_init__(self) -> None:
        checks.count(self.points, "points", most=MOST_POINTS)
        checks.count(self.elements, "elements", most=MOST_STEPS)
        checks.choice(self.scheme, ("radau", "legendre"), "scheme")

    def _interval(self, dae: Dae, state: ca.SX, held: ca.SX, length: float, stretch: ca.SX | float = 1.0) -> Interval:
        builder = IntervalBuilder(dae, held, length, stretch, self.elements)
        states = dae.layout.states
        times = radau_points(self.points) if self.scheme == "radau" else legendre_points(self.points)
        builder.follow(rule_on(times, self.elements))
        for element in range(self.elements):
            points = collocate(builder, state, element, limited=True)
            if self.scheme == "radau":
                state = take(points[-1], states)
                continue
            rates = ca.horzcat(*(take(point, dae.layout.rates) for point in points))
            state = builder.copies(
                state + ca.mtimes(rates, quadrature_weights(times)) * builder.duration / self.elements, states
            )
            end = (element + 1) / self.elements
            point = builder.solved(state, builder.moment(end), limited=True)
            builder.nodes.append((point, end, (1 - times[-1]) / self.elements))
        return builder.finish()
