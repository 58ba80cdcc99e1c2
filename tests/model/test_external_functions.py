"""Users' formulas for their own external functions."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate

import pyomo_nmpc as nmpc
from tests.plants import skeleton


def decay(function):
    """dx/dt = -x^2 from 1."""
    m = skeleton()
    m.law = function
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.law("square", m.x[t]))
    return m


def after_one(m):
    return nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=1).step()["x"]


def test_a_function_in_python():
    m = decay(pyo.ExternalFunction(lambda kind, x: x * x))
    with pytest.raises(nmpc.ModelError, match="'law'.*nmpc.register_function"):
        after_one(m)
    nmpc.register_function(m.law, lambda kind, x: x ** {"square": 2}[kind])
    assert after_one(m.clone()) == pytest.approx(0.5)


def test_a_library_that_is_not_installed():
    nmpc.register_function("test_square", lambda kind, x: x**2)
    m = decay(pyo.ExternalFunction(library=None, function="test_square"))
    assert after_one(m) == pytest.approx(0.5)
    m.x[0].value = 3
    assert pyo.value(m.law("square", m.x[0])) == 9
    assert m.law.evaluate_fgh(["square", 3.0]) == (9, [0, 6], [0, 0, 2])
    assert differentiate(m.law("square", m.x[0]), wrt=m.x[0]) == 6
    root = pyo.ConcreteModel()
    root.x, root.law = pyo.Var(initialize=1), pyo.ExternalFunction(library=None, function="test_square")
    root.two = pyo.Constraint(expr=root.law("square", root.x) == 2)
    pyo.SolverFactory("nmpc.ipopt").solve(root)
    assert root.x.value == pytest.approx(math.sqrt(2))


def test_a_formula_that_is_not_the_function_is_reported():
    m = decay(pyo.ExternalFunction(lambda kind, x: x * x))
    nmpc.register_function(m.law, lambda kind, x: 2 * x)
    with pytest.warns(UserWarning, match="'law' gives 2 where the function gives 1"):
        assert after_one(m) == pytest.approx(math.exp(-2))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda x: x, "must take 2 arguments"),
        (lambda kind, x: math.exp(x), "pyo.exp"),
        (lambda kind, x: "x", "no number or Pyomo expression"),
    ],
)
def test_a_formula_that_fails(formula, message):
    m = decay(pyo.ExternalFunction(lambda kind, x: x * x))
    nmpc.register_function(m.law, formula)
    with pytest.raises(nmpc.ModelError, match=f"formula for 'law'.*{message}"):
        after_one(m)


def test_wrong_arguments():
    for arguments in ((math.exp, pyo.exp), ("name", 3)):
        with pytest.raises(nmpc.DataError, match="function|formula"):
            nmpc.register_function(*arguments)


def test_another_librarys_function_is_not_taken_for_a_fluids():
    m = decay(pyo.ExternalFunction(library=pyo.__file__, function="T_sat"))
    with pytest.raises(nmpc.ModelError, match="external function 'law'"):
        after_one(m)
