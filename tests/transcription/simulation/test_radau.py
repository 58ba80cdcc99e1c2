"""The integrator on the tuned path, against closed forms and IDAS."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import pyomo_nmpc as nmpc
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.transcription.simulation.bdf import BdfIntegrator
from pyomo_nmpc.transcription.simulation.integrator import Integrator
from pyomo_nmpc.transcription.simulation.tuned_dae import TunedDae
from tests.plants import first_order, linear, sampled


@pytest.fixture
def without_idas(monkeypatch):
    monkeypatch.setattr(BdfIntegrator, "__call__", lambda *_, **__: pytest.fail("IDAS was asked"))


def enzyme():
    """dx/dt = -x / (1 + x), with the rate as an algebraic variable, and x + log x falling steadily."""
    m = first_order(lambda m, t: -m.u[t], x0=3.0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] * (1 + m.x[t]) == m.x[t])
    return nmpc.System(m)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10, 1e-12])
def test_the_error_is_below_the_tolerance_between_the_steps_too(without_idas, tolerance):
    dae, times = core_of(enzyme()).dae, np.linspace(0.2, 12, 60)
    points = Integrator(dae, times, tolerance)(dae.nominal)
    exact = lambertw(3 * np.exp(3 - times)).real
    assert np.abs(points[:, dae.position["x"]] - exact).max() < 10 * tolerance
    assert points[-1, dae.position["u"]] == pytest.approx(exact[-1] / (1 + exact[-1]), abs=tolerance)


@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 4, 9]))
def test_stiff_linear_plants(seed, decades):
    random = np.random.default_rng(seed)
    rates = 10 ** random.uniform(-1, decades, 5)
    A, B = rates[:, None] * (0.4 * np.tril(random.normal(size=(5, 5)), -1) - np.eye(5)), rates[:, None]
    plant, state = nmpc.Simulator(linear(A, B, x0=np.ones(5)), sample_time=1), np.ones(5)
    values, vectors = np.linalg.eig(A)
    for u in random.normal(size=3):
        rest = np.linalg.solve(A, -B[:, 0] * u)
        state = rest + vectors @ (np.exp(values) * np.linalg.solve(vectors, state - rest))
        plant.step([u])
        assert plant.state.to_numpy() == pytest.approx(state, abs=1e-8)
    assert "_by_idas" not in vars(plant._integrator.integrate)


def test_a_hundred_periods_keep_their_phase(without_idas):
    A, B = np.array([[0.0, 1], [-1, 0]]), np.zeros((2, 1))
    plant = nmpc.Simulator(linear(A, B + 1, x0=[1, 0]), sample_time=630)
    assert plant.step([0.0])[["x[0]", "x[1]"]].to_numpy() == pytest.approx(sampled(A, B, 630)[0][:, 0], abs=1e-9)


def test_polynomial_inputs_and_the_clock(without_idas):
    dae = core_of(nmpc.System(m := first_order(lambda m, t: m.u[t] + pyo.cos(t), start=1, end=9), inputs=[m.u])).dae
    end = Integrator(dae, np.array([2.0]), 1e-10, degree=3)(dae.nominal, np.array([[1.0], [-2], [4], [5]]))[-1]
    assert end[dae.position["x"]] == pytest.approx(1 + 2 * np.mean([1, -2, 4, 5]) + np.sin(3) - np.sin(1), abs=1e-10)


def test_a_kink_within_a_step(without_idas):
    plant = nmpc.Simulator(nmpc.System(first_order(lambda m, t: -1 - abs(m.x[t]))), sample_time=2)
    assert plant.step()["x"] == pytest.approx(1 - np.exp(2 - np.log(2)), abs=1e-8)


def test_the_column_as_idas_has_it(tower):
    plants = [nmpc.Simulator(tower, sample_time=300, method=method, tolerance=1e-11) for method in ("radau", "idas")]
    for factors in ([1.2, 0.9], [0.8, 1.1]):
        ours, theirs = (p.step(tower.nominal[list(tower.inputs)] * factors, {"xF": 0.25}).to_numpy() for p in plants)
        assert ours == pytest.approx(theirs, rel=1e-7)
    assert ["_by_idas" in vars(plant._integrator.integrate) for plant in plants] == [False, True]


def test_a_tank_that_runs_dry_is_handed_to_idas():
    plant = nmpc.Simulator(nmpc.System(first_order(lambda m, t: -pyo.sqrt(m.x[t]))), sample_time=1.5)
    assert [plant.step()["x"] for _ in range(2)] == pytest.approx([1 / 16, 0], abs=1e-8)


def test_an_unknown_method():
    with pytest.raises(nmpc.DataError, match="method.*radau.*idas"):
        nmpc.Simulator(enzyme(), sample_time=1, method="rk4")


def test_consistent_points_side_by_side():
    dae = core_of(enzyme()).dae
    points, x = np.tile(dae.nominal, (45, 1)), np.append(np.linspace(2, 4, 44), -1)
    points[:, dae.position["x"]] = x
    found = TunedDae(dae).around(dae.nominal, points, 1e-10)[:, dae.position["u"]]
    assert found[:-1] == pytest.approx(x[:-1] / (1 + x[:-1]), abs=1e-8)
    assert np.isnan(found[-1])
