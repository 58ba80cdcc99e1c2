"""A first-order plant with dead times, and its response in closed form."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc


def lag(inputs=("u",), disturbances=("d",), **delays):
    """dx/dt = u + d - x, and y = 2 x. All start at 0."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), doc="time, s")
    m.x, m.u, m.d = (pyo.Var(m.t, initialize=0.0) for _ in range(3))
    m.dx = DerivativeVar(m.x)
    m.y = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.d[t] - m.x[t])
    return nmpc.System(m, inputs=inputs, disturbances=disturbances, delays=delays)


def response(values, length, delay, time):
    """Of x at `time`, to values that are each held for `length` from the time 0 on, and arrive after `delay`."""
    elapsed = np.maximum(time - delay - length * np.arange(len(values)), 0)
    return float(np.diff(values, prepend=0) @ (1 - np.exp(-elapsed)))
