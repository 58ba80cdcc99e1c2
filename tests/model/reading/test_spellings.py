"""One random DAE, written in many ways, gives one answer: that of SciPy on the same numbers."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr import LinearExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator, make_interp_spline

import pyomo_nmpc as nmpc
from tests.model.reading.test_reading import DISCRETIZATIONS, discretize
from tests.plants import printed

SPELLINGS = st.fixed_dictionaries(
    {
        "scheme": st.sampled_from(list(DISCRETIZATIONS)),
        "start": st.sampled_from([0, -2, 7.5]),
        "numpy": st.booleans(),
        "time_first": st.booleans(),
        "algebraic": st.sampled_from(["Var", "Expression", "Block", "inline"]),
        "law": st.sampled_from(["tanh", "tanh", "smooth table", "linear table", "surface"]),
        "gain": st.sampled_from(
            ["number", "Param", "Param over time", "fixed Var", "Var fixed over time", "immutable"]
        ),
        "first_point": st.sampled_from(["fixed", "skipped", "replaced", "constraint", "parameter"]),
        "unit": st.sampled_from([1.0, 1e5, 1e-4]),
        "linear": st.booleans(),
        "forced": st.sampled_from([None, "sine", "np.interp", "list", "profile", "declared profile", "Param"]),
        "balances": st.sampled_from(["time set", "time set", "list of times"]),
        "index_two": st.booleans(),
        "extra": st.sampled_from([None, "cost", "held input", "initial value", "spring", "moving bound"]),
        "input": st.sampled_from(["value", "rate"]),
        "input_delay": st.sampled_from([0, 0.25, 0.7, 0.9]),
        "output_delay": st.sampled_from([0, 0.3, 0.7]),
    }
)
GRID = np.linspace(-9, 9, 7)


class Numbers(NamedTuple):
    A: list
    b: list
    c: list
    k: float
    x0: list
    levels: list  # of the table over time, one for each half unit
    table: list  # of the law, at the points of GRID


def forcing(numbers, how, t):
    """As a rule would write it."""
    elapsed = t - how["start"]
    if how["forced"] in ("np.interp", "Param"):
        return np.interp(elapsed, np.arange(4) / 2, numbers.levels)
    return math.sin(t) if how["forced"] == "sine" else numbers.levels[int(2 * elapsed)] if how["forced"] else 0


def written(numbers, how):
    """dx/dt = A x + b u + k z + c f(t), with z_i a law of x_i and x_(i+1). The model's x is in other units."""
    (A, b, c, k, x0, levels, table), unit, size, start = numbers, how["unit"], len(numbers.A), how["start"]
    m, declared = pyo.ConcreteModel(), {"parameters": [], "disturbances": []}
    m.t = (
        ContinuousSet(initialize=np.array([start, start + 1.0]))
        if how["numpy"]
        else ContinuousSet(bounds=(start, start + 1))
    )
    m.i = pyo.RangeSet(0, size - 1)
    bounds = (
        (lambda m, *index: (None, unit * (1e3 + index[not how["time_first"]])))
        if how["extra"] == "moving bound"
        else None
    )
    m.x = pyo.Var(
        *((m.t, m.i) if how["time_first"] else (m.i, m.t)), initialize=unit, units=pyo.units.kg, bounds=bounds
    )
    m.dx, m.u = DerivativeVar(m.x, wrt=m.t), pyo.Var(m.t, initialize=0.0)
    m.du = DerivativeVar(m.u)

    def at(var, t, i):
        return var[t, i] if how["time_first"] else var[i, t]

    def law(t, i):
        pair = at(m.x, t, i) / unit, at(m.x, t, (i + 1) % size) / unit
        if how["law"] == "surface":
            return nmpc.interpolate(pair, (GRID, GRID), np.outer(table, GRID) / 9, method="linear")
        product = pair[0] * pair[1]
        return (
            pyo.tanh(product)
            if how["law"] == "tanh"
            else nmpc.interpolate(product, GRID, table, method=how["law"].split()[0], outside="hold")
        )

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
    if "Param" in how["gain"] or how["gain"] == "immutable":
        m.k = pyo.Param(*sets, initialize=k, mutable=how["gain"] != "immutable")
        declared["parameters"] += ["k"] * (
            how["gain"] == "immutable" and how["algebraic"] != "Block" and how["extra"] != "held input"
        )
    elif "Var" in how["gain"]:
        m.k = pyo.Var(*sets)
        m.k.fix(k)
    if "profile" in str(how["forced"]):
        m.f, m.profiles = pyo.Var(m.t), pyo.Suffix()
        m.profiles[m.f] = {start + j / 2: level for j, level in enumerate(levels)}
        declared["disturbances"] += ["f"] * ("declared" in how["forced"])
    elif how["forced"] == "Param":
        m.f = pyo.Param(m.t, default=lambda m, t: float(forcing(numbers, how, t)))
    if how["index_two"]:  # a twin of the first state takes half of its accumulation
        m.twin = pyo.Var(m.t, initialize=unit)
        m.dtwin = DerivativeVar(m.twin)
        m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.twin[t] == at(m.x, t, 0))

    def balance(m, t, i):
        if t == m.t.first() and how["first_point"] in ("skipped", "replaced"):
            return pyo.Constraint.Skip if how["first_point"] == "skipped" else at(m.x, t, i) == unit * x0[i]
        terms = [a / unit * at(m.x, t, j) for j, a in enumerate(A[i])]
        z = law(t, i) if how["algebraic"] == "inline" else m.part[i, t].z if how["algebraic"] == "Block" else m.z[i, t]
        gain = k if how["gain"] == "number" else m.k[t] if sets else m.k
        rate = (at(m.dx, t, i) + m.dtwin[t]) / 2 if how["index_two"] and i == 0 else at(m.dx, t, i)
        source = c[i] * (m.f[t] if hasattr(m, "f") else forcing(numbers, how, t))
        move = m.u[t] if how["input"] == "value" else m.du[t]
        return (
            rate / unit == (LinearExpression(terms) if how["linear"] else sum(terms)) + b[i] * move + gain * z + source
        )

    if how["balances"] == "time set":
        m.balance = pyo.Constraint(m.t, m.i, rule=balance)
    if how["first_point"] in ("constraint", "parameter"):
        m.share = pyo.Param(initialize=1.0 if how["first_point"] == "constraint" else 3.0, mutable=True)
        m.start = pyo.Constraint(m.i, rule=lambda m, i: at(m.x, m.t.first(), i) == m.share * unit * x0[i])
        declared["parameters"] += ["share"] * (how["first_point"] == "parameter")
    elif how["first_point"] != "replaced":
        for i in m.i:
            at(m.x, m.t.first(), i).fix(unit * x0[i])
    if how["extra"] == "spring":
        m.s = pyo.Var(m.t, initialize=1.0)
        m.dds = DerivativeVar(m.s, wrt=(m.t, m.t))
        m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.dds[t] == -m.s[t])
    elif how["extra"] == "initial value":
        m.s = pyo.Var(m.t)
        m.gained = pyo.Constraint(m.t, rule=lambda m, t: m.s[t] == at(m.x, t, 0) - at(m.x, start, 0))
    if how["scheme"] != "one element" or how["extra"] != "spring":
        discretize(m, how["scheme"])
    if how["balances"] == "list of times":
        m.balance = pyo.Constraint(list(m.t), m.i, rule=balance)
    if how["extra"] == "cost":
        m.cost = pyo.Var(m.t)
        m.stage = pyo.Constraint(
            m.t,
            rule=lambda m, t: (
                m.cost[t] == (m.u[t] - m.u[m.t.prev(t)]) ** 2 + at(m.x, t, 0) if t > start else m.cost[t] == 0
            ),
        )
    elif how["extra"] == "held input":
        m.held = pyo.Constraint(expr=m.u[start] == m.u[start + 1])
    return m, declared


def reference(numbers, how, end):
    (A, b, c, k, x0, _, table), start, arrival = numbers, how["start"], how["start"] + how["input_delay"]

    def slope(t, x, middle):
        other = np.roll(x, -1)
        z = {
            "tanh": lambda: np.tanh(x * other),
            "smooth table": lambda: PchipInterpolator(GRID, table)(np.clip(x * other, -9, 9)),
            "linear table": lambda: np.interp(x * other, GRID, table),
            "surface": lambda: make_interp_spline(GRID, table, 1)(x) * other / 9,
        }[how["law"]]()
        source = forcing(numbers, how, t if how["forced"] in ("sine", "np.interp", "Param") else middle)
        return A @ x + 0.5 * (middle > arrival) * np.array(b) + k * z + np.array(c) * source

    x = np.array(x0)
    for span in itertools.pairwise(np.unique(np.minimum([start, start + 0.5, start + 1, arrival, end], end))):
        x = solve_ivp(slope, span, x, "DOP853", rtol=1e-11, atol=1e-11, args=[np.mean(span)]).y[:, -1]
    return x


def check(seed, size, how):
    random = np.random.default_rng(seed)
    A, (b, c, x0), k = random.normal(size=(size, size)), random.normal(size=(3, size)), random.normal()
    numbers = Numbers(
        A.tolist(), b.tolist(), c.tolist(), k, x0.tolist(), *(random.normal(size=n).tolist() for n in (4, 7))
    )
    m, declared = written(numbers, how)
    before, names, end = printed(m), [f"x[{i}]" for i in range(size)], how["start"] + 1.4
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning)
        warnings.filterwarnings("ignore", "The immutable Param|The initial values break")
        system = nmpc.System(m, inputs=[m.u], delays={"u": how["input_delay"], "x[0]": how["output_delay"]}, **declared)
    assert printed(m) == before
    plant = nmpc.Simulator(system, sample_time=0.7, state={"share": 1.0} if "share" in system.parameters else None)
    plant.step([0.5])
    values, exact = plant.step(), reference(numbers, how, end)
    if how["extra"] in ("spring", "initial value"):
        own = math.cos(1.4) if how["extra"] == "spring" else (exact[0] - x0[0]) * how["unit"]
        assert values["s"] == pytest.approx(own, abs=2e-6 * (how["unit"] if how["extra"] != "spring" else 1))
    exact[0] = reference(numbers, how, end - how["output_delay"])[0]
    assert values[names].to_numpy() / how["unit"] == pytest.approx(exact, abs=2e-6)


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 3), how=SPELLINGS)
def test_every_spelling_gives_the_same_response(seed, size, how):
    check(seed, size, how)


@pytest.mark.slow
@settings(max_examples=300)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 3), how=SPELLINGS)
def test_many_more_spellings(seed, size, how):
    check(seed, size, how)
