import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import approx_fprime

import pyomo_nmpc as nmpc
from tests.plants import first_order, linear


def test_inputs_are_freed_to_meet_targets():
    system = linear([[-1, 0], [1, -2]], [[1, 0], [0, 4]])
    point = system.steady_state(fix={"x[0]": 3, "x[*, 1]": 5})
    assert point[["u[0]", "u[1]"]].tolist() == pytest.approx([3, 7 / 4])


def test_spare_inputs_stay_as_near_to_nominal_as_they_can():
    point = linear([[-1]], [[1, 1]]).steady_state(fix={"x[0]": 2})
    assert point[["u[0]", "u[1]"]].tolist() == pytest.approx([1, 1])


def test_an_output_can_be_the_target(reactor):
    point = reactor.steady_state(fix={"r1": 30.0, "QK": -1113.5})
    assert 1.287e12 * np.exp(-9758.3 / (point["T"] + 273.15)) * point["cA"] == pytest.approx(30.0)
    assert np.abs(reactor.linearize(point).rates).max() < 1e-12


def test_an_integrating_state_keeps_its_value():
    system = linear([[0, 1], [0, -1]], [[-1, 0], [0, 1]], x0=[7, 0])
    point = system.steady_state(fix={"x[1]": 2})
    assert point.to_dict() == pytest.approx({"x[0]": 7, "x[1]": 2, "u[0]": 2, "u[1]": 2})


def test_a_guess_picks_among_steady_states():
    m = first_order(lambda m, t: m.x[t] - m.x[t] ** 3 + m.u[t])
    system = nmpc.System(m, inputs=[m.u])
    assert system.steady_state(guess={"x": -0.8})["x"] == pytest.approx(-1)
    assert system.steady_state(fix=pyo.ComponentMap([(m.u, 6.0)]))["x"] == pytest.approx(2)


def test_targets_that_cannot_be_met(reactor):
    with pytest.raises(nmpc.SolveError, match="No steady state was found for cB = 6"):
        reactor.steady_state(fix={"cB": 6, "QK": 0})
    with pytest.raises(nmpc.DataError, match="3 dependent variables.*only 2 inputs"):
        reactor.steady_state(fix={"cA": 2, "cB": 1, "T": 110})
    with pytest.raises(nmpc.SolveError, match="within the bounds; it would take QK = "):
        reactor.steady_state(fix={"T": 140, "flow": 14})


def test_a_steady_state_beyond_a_bound_gets_a_warning():
    m = first_order()
    m.x.setub(1)
    with pytest.warns(UserWarning, match="outside the model's bounds: x = 3"):
        assert nmpc.System(m, inputs=[m.u]).steady_state(fix={"u": 3})["x"] == pytest.approx(3)


def test_the_linearization_is_the_slope_of_the_rates(reactor):
    names = [*reactor.states, *reactor.inputs, "T0"]
    point = np.array([2.5, 0.9, 110, 108, 20, -3000, 101.0])

    def rates(values):
        return reactor.linearize(dict(zip(names, values, strict=True))).rates.to_numpy()

    model = reactor.linearize(dict(zip(names, point, strict=True)))
    slopes = np.hstack([model.A, model.B, model.E[["T0"]]])
    np.testing.assert_allclose(slopes, approx_fprime(point, rates, 1e-7 * np.abs(point)), rtol=1e-4, atol=1e-10)
