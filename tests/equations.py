"""A model from a function for its rates, in any units."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def in_units(rates, start, held=0.0, limits=None, states=None, input_unit=1.0, time=1.0, bounds=(None, None)):
    """dx/dt = rates(x, u), written with each x[i], u and t multiplied by `states[i]`, `input_unit` and `time`."""
    size, m = len(start), pyo.ConcreteModel()
    states = [1.0] * size if states is None else [float(unit) for unit in states]
    input_unit, time = float(input_unit), float(time)
    m.t = ContinuousSet(bounds=(0, time))
    m.x = pyo.Var(
        m.t,
        range(size),
        initialize=lambda m, t, i: start[i] * states[i],
        bounds=lambda m, t, i: [None if bound is None else bound * states[i] for bound in bounds],
    )
    m.u = pyo.Var(m.t, initialize=held * input_unit, bounds=limits and tuple(input_unit * u for u in limits))
    m.dx = DerivativeVar(m.x, wrt=m.t)

    @m.Constraint(m.t, range(size))
    def ode(m, t, i):
        plain = rates([m.x[t, j] / states[j] for j in range(size)], m.u[t] / input_unit)
        return m.dx[t, i] == states[i] / time * plain[i]

    return m
