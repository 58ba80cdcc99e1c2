"""One random DAE, written in many ways, gives one answer: that of SciPy on the same numbers."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr import LinearExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_nmpc as nmpc
from tests.model.reading.test_reading import DISCRETIZATIONS, discretize
from tests.plants import printed

SPELLINGS = st.fixed_dictionaries(
    {
        "scheme": st.sampled_from(list(DISCRETIZATIONS)),
        "start": st.sampled_from([0, -2, 7.5]),
        "time_first": st.booleans(),
        "algebraic": st.sampled_from(["Var", "Expression", "Block", "inline"]),
        "gain": st.sampled_from(["number", "Param", "Param over time", "fixed Var", "Var fixed over time"]),
        "first_point": st.sampled_from(["fixed", "skipped", "replaced", "constraint"]),
        "unit": st.sampled_from([1.0, 1e5, 1e-4]),
        "linear": st.booleans(),
        "forced": st.booleans(),
        "index_two": st.booleans(),
    }
)


def written(numbers, how):
    """dx/dt = A x + b u + k z + c sin t, with z_i = tanh(x_i x_(i+1)). The model's x is in other units."""
    (A, b, c, k, x0), unit, size = numbers, how["unit"], len(numbers[0])
    m = pyo.ConcreteModel()
    m.t, m.i = ContinuousSet(bounds=(how["start"], how["start"] + 1)), pyo.RangeSet(0, size - 1)
    m.x = pyo.Var(*((m.t, m.i) if how["time_first"] else (m.i, m.t)), initialize=unit, units=pyo.units.kg)
    m.dx, m.u = DerivativeVar(m.x, wrt=m.t), pyo.Var(m.t, initialize=0.0)

    def at(var, t, i):
        return var[t, i] if how["time_first"] else var[i, t]

    def law(t, i):
        return pyo.tanh(at(m.x, t, i) * at(m.x, t, (i + 1) % size) / unit**2)

    if how["algebraic"] == "Var":
        m.z = pyo.Var(m.i, m.t)
        m.law = pyo.Constraint(m.t, m.i, rule=lambda m, t, i: m.z[i, t] == law(t, i))
    elif how["algebraic"] == "Expression":
        m.z = pyo.Expression(m.i, m.t, rule=lambda m, i, t: law(t, i))
    elif how["algebraic"] == "Block":

        @m.Block(m.i, m.t)
        def part(block, i, t):
            block.z = pyo.Var()
            block.law = pyo.Constraint(expr=law(t, i) - block.z == 0)

    sets = [m.t] * ("over time" in how["gain"])
    if "Param" in how["gain"]:
        m.k = pyo.Param(*sets, initialize=k, mutable=True)
    elif "Var" in how["gain"]:
        m.k = pyo.Var(*sets)
        m.k.fix(k)
    if how["index_two"]:  # a twin of the first state takes half of its accumulation
        m.twin = pyo.Var(m.t, initialize=unit)
        m.dtwin = DerivativeVar(m.twin)
        m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.twin[t] == at(m.x, t, 0))

    @m.Constraint(m.t, m.i)
    def balance(m, t, i):
        if t == m.t.first() and how["first_point"] in ("skipped", "replaced"):
            return pyo.Constraint.Skip if how["first_point"] == "skipped" else at(m.x, t, i) == unit * x0[i]
        terms = [a / unit * at(m.x, t, j) for j, a in enumerate(A[i])]
        z = law(t, i) if how["algebraic"] == "inline" else m.part[i, t].z if how["algebraic"] == "Block" else m.z[i, t]
        gain = k if how["gain"] == "number" else m.k[t] if sets else m.k
        rate = (at(m.dx, t, i) + m.dtwin[t]) / 2 if how["index_two"] and i == 0 else at(m.dx, t, i)
        forcing = c[i] * math.sin(t) if how["forced"] else 0
        return (
            rate / unit
            == (LinearExpression(terms) if how["linear"] else sum(terms)) + b[i] * m.u[t] + gain * z + forcing
        )

    if how["first_point"] == "constraint":
        m.start = pyo.Constraint(m.i, rule=lambda m, i: at(m.x, m.t.first(), i) == unit * x0[i])
    elif how["first_point"] != "replaced":
        for i in m.i:
            at(m.x, m.t.first(), i).fix(unit * x0[i])
    return discretize(m, how["scheme"])


@settings(max_examples=120)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 3), how=SPELLINGS)
def test_every_spelling_gives_the_same_response(seed, size, how):
    random = np.random.default_rng(seed)
    A, (b, c, x0), k = random.normal(size=(size, size)), random.normal(size=(3, size)), random.normal()
    m = written((A.tolist(), b.tolist(), c.tolist(), k, x0.tolist()), how)
    before = printed(m)
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=0.7)
    assert printed(m) == before

    def slope(t, x):
        return A @ x + 0.5 * b + k * np.tanh(x * np.roll(x, -1)) + how["forced"] * c * np.sin(t)

    exact = solve_ivp(slope, how["start"] + np.array([0, 1.4]), x0, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    plant.step([0.5])
    assert plant.step()[[f"x[{i}]" for i in range(size)]].to_numpy() / how["unit"] == pytest.approx(exact, abs=2e-6)
