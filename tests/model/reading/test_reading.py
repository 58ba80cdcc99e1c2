"""Models that must be read correctly."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from tests.plants import first_order, printed, skeleton

DISCRETIZATIONS = {
    "none": None,
    "radau": ("dae.collocation", {"nfe": 2, "ncp": 3}),
    "legendre": ("dae.collocation", {"nfe": 2, "ncp": 2, "scheme": "LAGRANGE-LEGENDRE"}),
    "backward": ("dae.finite_difference", {"nfe": 3}),
    "one element": ("dae.finite_difference", {"nfe": 1}),
    "forward": ("dae.finite_difference", {"nfe": 3, "scheme": "FORWARD"}),
}


def discretize(m, name):
    if DISCRETIZATIONS[name]:
        transformation, options = DISCRETIZATIONS[name]
        pyo.TransformationFactory(transformation).apply_to(m, wrt=m.t, **options)
    return m


def rate(m, **point):
    return nmpc.System(m, inputs=[m.u]).linearize(point).rates["x"]


def implicit_model():
    """(1 + x^2) dx = -k z + u + c, z^3 = 8 x; so dx = -4/2 at x = 1, u = 0."""
    m = skeleton(start=5, end=7)
    m.z = pyo.Var(m.t, initialize=1.0)
    m.k = pyo.Param(initialize=2.5, mutable=True)
    m.c = pyo.Var(m.t, initialize=1.0)
    m.c.fix()
    m.x[5].fix()
    m.mass = pyo.Expression(m.t, rule=lambda m, t: 1 + m.x[t] ** 2)

    @m.Constraint(m.t)
    def ode(_, t):
        return pyo.Constraint.Skip if t == m.t.first() else m.mass[t] * m.dx[t] == -m.k * m.z[t] + m.u[t] + m.c[t]

    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 == 8 * m.x[t])
    return m


@pytest.mark.parametrize("scheme", DISCRETIZATIONS)
def test_every_discretization_gives_the_same_dae(scheme):
    m = discretize(implicit_model(), scheme)
    system = nmpc.System(m, inputs=[m.u], parameters=[m.k])
    assert (system.states, system.algebraics, system.outputs) == (("x",), ("z",), ("mass",))
    linear = system.linearize()
    assert linear.rates["x"] == pytest.approx(-2)
    assert linear.A.loc["x", "x"] == pytest.approx((-2.5 * 2 / 3 + 2 * 2) / 2)
    assert linear.B.loc["x", "u"] == pytest.approx(0.5)
    assert linear.E.loc["x", "k"] == pytest.approx(-1)
    assert linear.C["x"].to_dict() == pytest.approx({"z": 2 / 3, "mass": 2})
    assert nmpc.Simulator(system, sample_time=1).time == 5


@pytest.mark.parametrize("scheme", ["none", "radau"])
def test_the_model_is_left_unchanged(scheme):
    m = discretize(implicit_model(), scheme)
    m.sparse = pyo.Param(m.t, mutable=True, default=1.0)
    m.out = pyo.Expression(m.t, rule=lambda m, t: m.sparse[t] * m.x[t])

    before = printed(m)
    system = nmpc.System(m, inputs=[m.u])
    nmpc.Controller(system, sample_time=0.1, horizon=3, cost=nmpc.Tracking(setpoints={"x": 0.9})).step([1.0])
    assert printed(m) == before


FUNCTIONS = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"]
FUNCTIONS += ["sinh", "cosh", "tanh", "asinh", "atanh", "floor", "ceil"]
EXPRESSIONS = {name: (lambda x, name=name: getattr(pyo, name)(x)) for name in FUNCTIONS} | {
    "acosh": lambda x: pyo.acosh(1 + x),
    "abs": lambda x: abs(x - 0.5),
    "powers": lambda x: 2**x + x**x + x**2.5 + x**-3,
    "if": lambda x: pyo.Expr_if(x <= 0.5, pyo.sqrt(x), pyo.log(x)),
    "ranged if": lambda x: pyo.Expr_if(pyo.inequality(0.1, x, 0.5), x, -x),
    "units": lambda x: pyo.units.convert(x * pyo.units.km, pyo.units.m),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions_have_pyomos_values(name):
    m = first_order(lambda m, t: EXPRESSIONS[name](m.x[t]) + m.u[t], x0=0.3)
    for x in (0.3, 0.8):
        m.x[0].value = x
        assert rate(m, x=x) == pytest.approx(pyo.value(EXPRESSIONS[name](m.x[0])), rel=1e-12)


def test_time_in_any_position_and_on_blocks():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.pairs = pyo.Set(initialize=[("a", 1), ("b", 2)])
    m.c = pyo.Var(m.pairs, m.t, initialize=1.0)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.u = pyo.Var(m.t, initialize=0.0)

    @m.Block(m.t)
    def props(b, t):
        b.r = pyo.Var(initialize=0.0)
        b.law = pyo.Constraint(expr=b.r == 3 * m.c["a", 1, t])

    m.ode = pyo.Constraint(m.pairs, m.t, rule=lambda m, s, i, t: m.dc[s, i, t] == -i * m.props[t].r + m.u[t])
    m.rate = pyo.Reference(m.props[:].r)
    system = nmpc.System(m, inputs=["u"])
    assert (system.states, system.algebraics) == (("c[a,1]", "c[b,2]"), ("props.r",))
    assert system.linearize().rates.tolist() == pytest.approx([-3, -6])
    for key in ("rate", "props[*].r", "props[:].r", m.rate, m.props[:].r):
        cost = nmpc.Tracking(setpoints={key: 1.0})
        assert list(nmpc.Controller(system, sample_time=1, horizon=1, cost=cost).setpoints.index) == ["props.r"]


@pytest.mark.parametrize("how", ["constraint", "list", "first point", "algebraic", "steady"])
def test_initial_conditions_set_the_initial_state(how):
    m = skeleton(x0=None)
    m.z = pyo.Var(m.t)
    m.double = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 2 * m.x[t])

    @m.Constraint(m.t)
    def ode(m, t):
        return m.x[0] == 3 if t == 0 and how == "first point" else m.dx[t] == 3 - m.x[t] + m.u[t]

    if how == "constraint":
        m.start = pyo.Constraint(expr=m.x[0] == 3)
    elif how == "list":
        m.start = pyo.ConstraintList()
        m.start.add(2 * m.x[0] == 6)
    elif how == "algebraic":
        m.z[0].fix(6)
    elif how == "steady":
        m.dx[0].fix(0)
    assert nmpc.System(m, inputs=[m.u]).nominal[["x", "z"]].tolist() == pytest.approx([3, 6])


def test_a_constraint_without_time_follows_its_parameter():
    m = skeleton()
    m.radius, m.area = pyo.Var(initialize=2.0), pyo.Var(initialize=1.0)
    m.radius.fix()
    m.geometry = pyo.Constraint(expr=m.area == math.pi * m.radius**2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.area * m.dx[t] == m.u[t])
    system = nmpc.System(m, inputs=[m.u], parameters=[m.radius])
    assert system.linearize({"radius": 3}).B.loc["x", "u"] == pytest.approx(1 / (9 * math.pi))


@pytest.mark.parametrize("guess", [-1.0, 1.0])
def test_a_value_picks_the_root(guess):
    m = skeleton(x0=4.0)
    m.z = pyo.Var(m.t, initialize=guess)
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.z[t] + m.u[t])
    assert rate(m) == pytest.approx(2 * guess)


def test_a_bound_picks_the_root_of_a_variable_without_value():
    m = skeleton(x0=4.0)
    m.z = pyo.Var(m.t, bounds=(None, 0))
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.z[t] + m.u[t])
    assert rate(m) == pytest.approx(-2)


def test_deactivated_parts_and_objectives_are_ignored():
    m = first_order()
    m.off = pyo.Block()
    m.off.wrong = pyo.Constraint(m.t, rule=lambda _, t: m.x[t] == 5)
    m.off.deactivate()
    m.wrong = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 6)
    m.wrong.deactivate()
    m.cost = pyo.Objective(expr=m.x[1] ** 2)
    assert rate(m) == pytest.approx(-1)


def test_a_discretized_spatial_domain_is_part_of_the_model():
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.c, m.u = pyo.Var(m.z, m.t, initialize=0.0), pyo.Var(m.t, initialize=1.0)
    m.dt, m.dz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.z)
    m.flow = pyo.Constraint(m.z, m.t, rule=lambda m, z, t: m.dt[z, t] == -m.dz[z, t] if z else m.c[z, t] == m.u[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=4)
    np.testing.assert_allclose(nmpc.System(m, inputs=[m.u]).linearize().A, 4 * (np.eye(4, k=-1) - np.eye(4)))


def nested_chain(size):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, range(size), initialize=1.0), pyo.Var(m.t, initialize=0.0)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.y = pyo.Expression(m.t, range(size), rule=lambda m, t, k: m.x[t, k] ** 2 + (0.5 * m.y[t, k - 1] if k else 0))
    m.ode = pyo.Constraint(m.t, range(size), rule=lambda m, t, k: m.dx[t, k] == m.u[t] - m.y[t, k])
    return nmpc.System(m, inputs=[m.u])


def test_nested_expressions_are_lifted_and_stay_hidden():
    size = 400
    system = nested_chain(size)
    assert system.algebraics == ()
    lag = np.subtract.outer(np.arange(size), np.arange(size))
    np.testing.assert_allclose(system.linearize().A, -2 * np.tril(0.5 ** np.abs(lag)), atol=1e-12)
    assert system._dae.equations.jacobian(system._dae.nominal).nnz < 8 * size  # dense, it has 80,000 entries


def test_the_report_lists_roles_and_what_needs_attention():
    m = first_order(lambda m, t: pyo.log(m.x[t]) + m.u[t], x0=None)
    report = nmpc.System(m, inputs=[m.u]).report()
    assert "No initial value, so 0 or the nearest bound was taken: x." in report
    assert "'ode' is not a number" in report
    assert "inputs           1  u" in report
