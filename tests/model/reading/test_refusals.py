"""Models that cannot be read are refused by name; none is misread."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port

import pyomo_nmpc as nmpc
from tests.model.reading.test_reading import discretize
from tests.plants import first_order, skeleton


def refused(m, message, **declared):
    with pytest.raises(nmpc.ModelError, match=message):
        nmpc.System(m, **({"inputs": [m.u]} | declared))


@pytest.mark.parametrize("scheme", ["none", "radau"])
@pytest.mark.parametrize(
    ("forcing", "why"),
    [
        (lambda t: float(t == 1), "at time 1 it is not what its rule gives"),
        (lambda t: math.erf(t), "needs time as a plain number"),
    ],
    ids=["last point", "erf"],
)
def test_explicit_time_that_has_no_formula(forcing, why, scheme):
    m = discretize(first_order(lambda m, t: m.u[t] + forcing(t)), scheme)
    refused(m, f"'ode'.*changes with time.*{why}.*disturbances=")


def test_an_equation_that_holds_for_a_while():
    m = first_order()
    m.early = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.u[t] if t < 0.8 else pyo.Constraint.Skip)
    refused(m, "'early'.*only a part of the time")


def test_a_variable_that_was_deleted():
    m = first_order()
    m.del_component(m.u)
    m.u = pyo.Var(m.t)
    refused(m, "'ode'.*not part of this model, or has been replaced")


def test_a_lag():
    m = discretize(first_order(), "backward")
    m.old = pyo.Var(m.t)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.old[t] == m.x[m.t.prev(t)] if t else pyo.Constraint.Skip)
    refused(m, "'lag'.*another time")


def test_an_integral_in_a_constraint():
    m = first_order()
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t])
    m.budget = pyo.Constraint(expr=m.total <= 1)
    refused(m, "'budget'.*another time")


@pytest.mark.parametrize("scheme", ["none", "radau"])
def test_terminal_conditions(scheme):
    m = first_order()
    m.end = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0 if t == 1 else pyo.Constraint.Skip)
    refused(discretize(m, scheme), "'end'.*only at the last time point")
    m = discretize(first_order(), scheme)
    m.x[1].setub(0)
    refused(m, "bounds of 'x' change with time")
    m = discretize(first_order(), scheme)
    m.x[1].fix(0)
    refused(m, "'x' is fixed at time 1 but not at all times")


def test_too_few_equations_name_the_candidates():
    m = first_order()
    refused(m, "not square.*1 too few equations.*Candidates: u, x", inputs=[])


def test_too_many_equations_name_the_candidates():
    m = first_order()
    m.z = pyo.Var(m.t)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 1)
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 2)
    refused(m, "not square.*1 too many equations.*Candidates: one, two")


def test_a_constraint_that_leaves_no_state():
    m = skeleton()
    m.z = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.z[t] + m.u[t])
    m.pin = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1)
    refused(m, "No state is left, as pin determine x")


def test_an_external_function():
    m = skeleton()
    m.steam = pyo.ExternalFunction(lambda x: x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.steam(m.x[t]) + m.u[t])
    refused(m, "'ode'.*external function 'steam'")


def test_an_undiscretized_spatial_derivative():
    m = skeleton()
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z)
    m.dc = DerivativeVar(m.c, wrt=m.z)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.dc[t, 1] + m.u[t])
    refused(m, "derivative in 'z'; discretize")
    refused(m, r"several ContinuousSets \(t, z\)", inputs=[])


def test_a_discrete_variable_that_is_no_input():
    m = first_order()
    m.z = pyo.Var(m.t, domain=pyo.Binary)
    m.switch = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.u[t])
    refused(m, "'z' is discrete")


def test_an_arc_that_is_not_expanded():
    m = first_order()
    m.a, m.b = Port(initialize={"v": m.x}), Port(initialize={"v": m.u})
    m.pipe = Arc(source=m.a, destination=m.b)
    refused(m, "'pipe' is an active Arc.*expand_arcs")


def test_wrong_declarations():
    m = first_order()
    m.idle, m.e = pyo.Var(m.t), pyo.Expression(m.t, rule=lambda m, t: m.x[t])
    refused(m, "no variable named 'U'. Did you mean 'u'", inputs=["U"])
    refused(m, "u is declared twice", disturbances=["u"])
    refused(m, "'x' has the derivative 'dx', so it is a state", inputs=[m.u, m.x])
    refused(m, "No active equation uses the input idle", inputs=[m.u, m.idle])
    refused(m, "e is an Expression", inputs=[m.e])
    refused(m, "'idle' has no value", disturbances=[m.idle])
    refused(m, "3.0 does not name a variable", inputs=[3.0])
    refused(m, "time='x' is not a ContinuousSet", time="x")


def test_what_is_no_dynamic_model():
    with pytest.raises(nmpc.ModelError, match="no ContinuousSet"):
        nmpc.System(pyo.ConcreteModel())
    with pytest.raises(nmpc.ModelError, match="create_instance"):
        nmpc.System(pyo.AbstractModel())
    refused(skeleton(), "no states")
