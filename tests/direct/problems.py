"""Optimal control problems from the literature, in any units, and with no initial values but the fixed ones."""

import math
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral


class Units(NamedTuple):
    """The model's number for one of the literature's units. Every second state has the square root of `state`."""

    state: float = 1.0
    input: float = 1.0
    cost: float = 1.0
    time: float = 1.0


def build(units, rates, start, duration, *, bounds=(None, None), end=None, running=None, final=None, ceiling=None):
    """`duration` is a number, or None if it is free. `rates`, `running` and `final` use the literature's units."""
    m, count = pyo.ConcreteModel(), len(start)
    sizes, last = [units.state ** (0.5 if i % 2 else 1) for i in range(count)], (duration or 1) * units.time
    m.t = ContinuousSet(bounds=(0, last))
    m.x = pyo.Var(m.t, range(count))
    m.u = pyo.Var(m.t, bounds=tuple(bound and bound * units.input for bound in bounds))
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.stretch = pyo.Var(bounds=(0.1 * units.time, None), initialize=units.time)
    m.stretch.fixed = duration is not None
    pace = m.stretch / units.time**2

    def at(t):
        return [m.x[t, i] / sizes[i] for i in range(count)], m.u[t] / units.input

    m.ode = pyo.Constraint(m.t, range(count), rule=lambda m, t, i: m.dx[t, i] == sizes[i] * pace * rates(*at(t))[i])
    for time, values in ((0, dict(enumerate(start))), (last, end or {})):
        for i, value in values.items():
            m.x[time, i].fix(value * sizes[i])
    if ceiling is not None:
        m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.x[t, 0] <= ceiling * sizes[0])
    cost = final(at(last)[0]) if final else 0
    if running:
        m.running = Integral(m.t, wrt=m.t, rule=lambda m, t: pace * running(*at(t)))
        cost = cost + m.running
    m.cost = pyo.Objective(expr=units.cost * cost)
    return m


def _riccati(a, duration):
    """The cost of x' = a x + u from x = 1, with x^2 + u^2."""
    root = math.hypot(a, 1)
    return 1 / (root / math.tanh(root * duration) - a)


def _mass(x, u):
    return x[1], u


def _catalyst(x, u):
    return u * (10 * x[1] - x[0]), u * (x[0] - 10 * x[1]) - (1 - u) * x[1]


def _problem(optimum, tolerance, *arguments, **options):
    return (lambda units: build(units, *arguments, **options)), optimum, tolerance


# name -> the model for given units, its optimum, and how near 20 elements with constant inputs come to that
PROBLEMS = {
    "regulator": _problem(
        _riccati(-1, 1), 1e-3, lambda x, u: [u - x[0]], [1], 1, running=lambda x, u: x[0] ** 2 + u**2
    ),
    "unstable": _problem(
        _riccati(5, 6), 0.2, lambda x, u: [u + 5 * x[0]], [1], 6, running=lambda x, u: x[0] ** 2 + u**2
    ),
    "from_zero": _problem(math.tanh(1), 1e-3, lambda x, u: [u], [0], 1, running=lambda x, u: (x[0] - 1) ** 2 + u**2),
    "least_effort": _problem(12, 3e-3, _mass, [0, 0], 1, end={0: 1, 1: 0}, running=lambda x, u: u**2),
    "least_time": _problem(4, 1e-6, _mass, [0, 0], None, bounds=(-1, 1), end={0: 4, 1: 0}, running=lambda x, u: 1),
    "bryson_denham": _problem(
        4, 1e-2, _mass, [0, 1], 1, end={0: 0, 1: -1}, running=lambda x, u: u**2 / 2, ceiling=1 / 9
    ),
    "farthest": _problem(-0.25, 1e-6, _mass, [0, 0], 1, bounds=(-1, 1), end={1: 0}, final=lambda x: -x[0]),
    "brachistochrone": _problem(
        math.sqrt(math.pi),
        1e-3,
        lambda x, u: (x[1] * pyo.sin(u), pyo.cos(u)),
        [0, 0],
        None,
        bounds=(0, 3),
        end={0: 1},
        running=lambda x, u: 1,
    ),
    "batch_reactor": _problem(  # Ray 1981
        -0.57354, 2e-3, lambda x, u: (-(u + u**2 / 2) * x[0], u * x[0]), [1, 0], 1, bounds=(0, 5), final=lambda x: -x[1]
    ),
    "catalyst": _problem(-0.048056, 2e-3, _catalyst, [1, 0], 1, bounds=(0, 1), final=lambda x: x[0] + x[1] - 1),
}
