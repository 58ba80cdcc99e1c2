import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral
from scipy.integrate import solve_ivp

import pyomo_nmpc as nmpc
from tests.direct.problems import PROBLEMS, Units, build
from tests.plants import first_order

EXTREMES = [Units(1e9, 1e-6, 1e-6, 1e9), Units(1e-6, 1e9, 1e9, 1e-6)]


def optimum(m, units, elements=20, **options):
    nmpc.optimize(m, elements=elements, inputs=[m.u], **options)
    return m.cost() / units.cost


def squares(x, u):
    return x[0] ** 2 + u**2


@pytest.mark.parametrize(
    "name",
    [name if name in ("from_zero", "least_time") else pytest.param(name, marks=pytest.mark.slow) for name in PROBLEMS],
)
def test_known_optima_in_any_units(name):
    model, known, tolerance = PROBLEMS[name]
    small, large = (optimum(model(units), units) for units in EXTREMES)
    assert small == pytest.approx(known, rel=tolerance)
    assert large == pytest.approx(small, rel=1e-7)


@pytest.mark.parametrize(("start", "bounds"), [(1e-12, (None, None)), (0, (0, 1e8)), (1e5, (None, None))])
def test_values_and_bounds_that_mislead_about_sizes(start, bounds):
    units, target = EXTREMES[0], start + 1
    m = build(units, lambda x, u: [u], [start], 1, bounds=bounds, running=lambda x, u: (x[0] - target) ** 2 + u**2)
    assert optimum(m, units, 10, options={"max_iter": 100}) == pytest.approx(math.tanh(1), rel=1e-3)


def test_multipliers_are_in_the_models_units():
    units = EXTREMES[0]
    m = PROBLEMS["farthest"][0](units)
    m.x[0, 0].unfix()
    m.origin = pyo.Constraint(expr=m.x[0, 0] == 0)
    m.dual, m.ipopt_zU_out, m.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    optimum(m, units, 4)
    assert m.dual[m.origin] == pytest.approx(-units.cost / units.state, rel=1e-6, abs=0)
    # Both bounds of the force together: the distance is proportional to them.
    widening = sum(m.ipopt_zU_out.values()) - sum(m.ipopt_zL_out.values())
    assert widening == pytest.approx(-0.25 * units.cost / units.input, rel=1e-5)


def test_the_start_is_a_simulation():
    """With no freedom left, it is the solution. From zeros, the logarithm would not be a number."""
    m = first_order(lambda m, t: 3 * pyo.sin(m.x[t]) + m.u[t], x0=None)
    m.z = pyo.Var(m.t)
    m.logarithm = pyo.Constraint(m.t, rule=lambda m, t: pyo.log(m.z[t]) == m.x[t])
    m.x[0].fix(1), m.u.fix(0.5)
    assert nmpc.optimize(m, elements=10).solver.iterations == 0
    exact = solve_ivp(lambda _, x: 3 * np.sin(x) + 0.5, (0, 1), [1], rtol=1e-10).y[0, -1]
    assert m.z[1].value == pytest.approx(math.exp(exact), rel=1e-5)


def test_a_simulation_that_runs_away_is_no_obstacle():
    units = EXTREMES[1]
    m = build(units, lambda x, u: [x[0] ** 2 + u], [1], 5, running=squares)
    nmpc.optimize(m, elements=10)
    # Over a long time the cost is the integral of 2 (x^2 + sqrt(x^4 + x^2)) from 0 to 1.
    assert m.cost() / units.cost == pytest.approx(4 * math.sqrt(2) / 3, rel=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_the_users_trajectory_picks_the_optimum(side):
    m = first_order(lambda m, t: m.u[t], x0=lambda m, t: side * t)
    m.x[0].fix(0.05)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.cost = pyo.Objective(expr=10 * (m.x[1] ** 2 - 1) ** 2 + 0.1 * m.effort)
    nmpc.optimize(m, elements=3, inputs=[m.u])
    assert m.x[1].value == pytest.approx(side, abs=0.01)


def test_the_users_scaling_factors_win():
    """They say that the objective is nothing to speak of, so IPOPT is content with the start."""
    m = PROBLEMS["from_zero"][0](Units())
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.cost] = 1e-12
    assert optimum(m, Units(), 3) == pytest.approx(1)


def test_a_tiny_objective_without_a_minimum_is_not_called_solved():
    m = build(EXTREMES[0], lambda x, u: [u], [0], 1, final=lambda x: x[0])
    with pytest.raises(nmpc.SolveError, match="diverging"):
        optimum(m, EXTREMES[0], 3, options={"max_iter": 100})
