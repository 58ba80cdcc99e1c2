import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from tests.plants import first_order


@pytest.mark.parametrize("acid", [1e-1, 1e-6, -1e-6, -1e-3, -1.0])
def test_a_concentration_takes_its_positive_root_over_many_decades(acid):
    """Water's ions: H - Kw / H = the excess of acid. Newton's full step from the acid ends on the negative root."""
    m = first_order(x0=1e-3)
    m.H = pyo.Var(m.t, initialize=1e-3, bounds=(0, None))
    m.charge = pyo.Constraint(m.t, rule=lambda m, t: m.H[t] - 1e-14 / m.H[t] == m.x[t])
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=1, state={"x": acid})
    assert plant.values["H"] == pytest.approx(1e-7 * np.exp(np.arcsinh(acid / 2e-7)), rel=1e-6, abs=0)


def test_a_root_that_is_negative_is_found_in_spite_of_its_bound():
    m = first_order()
    m.z = pyo.Var(m.t, initialize=1, bounds=(0, None))
    m.cube = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == 2 * m.x[t])
    assert nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=1, state={"x": -5}).values["z"] == pytest.approx(-2)


def test_a_root_is_followed_to_where_its_old_value_is_outside_the_domain():
    """A coil's outlet lies between its inlet at 90 and the tank, whose temperature passes the nominal outlet's."""
    m = first_order(x0=30.0)
    m.out = pyo.Var(m.t, initialize=50)
    m.coil = pyo.Constraint(m.t, rule=lambda m, t: pyo.log((90 - m.x[t]) / (m.out[t] - m.x[t])) == 1)
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=1, state={"x": 88})
    assert plant.values["out"] == pytest.approx(88 + 2 / np.e)


@pytest.mark.parametrize("guess", [0.5, 2 + 1e-9])
def test_initial_conditions_may_be_redundant_but_must_agree(guess):
    def tank(square):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        m.x = pyo.Var(m.t, initialize=guess)
        m.dx = DerivativeVar(m.x, initialize=-guess)
        m.y, m.z = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
        m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
        m.cube = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] ** 3)
        m.square = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t] ** 2)
        m.y[0].fix(8), m.z[0].fix(square)
        return m

    assert nmpc.System(tank(4)).nominal["x"] == pytest.approx(2, rel=1e-8)
    with pytest.raises(nmpc.ModelError, match="initial conditions .* have no solution"):
        nmpc.System(tank(5))
