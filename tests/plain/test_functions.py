import math

import casadi as ca
import numpy as np
import pytest
from scipy import special

import pyomo_nmpc as nmpc
from pyomo_nmpc.plain.choices import choose_strategy
from tests.plants import linear, sampled


def test_one_move_of_an_integrator_is_the_closed_form():
    """y = 1 + u t over two samples of 1/2: the cost is 2 (1 + u + u^2/3) + (u - 1/2)^2 / 4."""
    controller = nmpc.from_functions(
        lambda y, u: u,
        lambda y, u, du: y @ y + (du[0] / 2) ** 2,
        sample_time=0.5,
        horizon=2,
        control_horizon=1,
        y0=[1],
        u0=[0.5],
    )
    assert controller.step([1.0]).u[0] == pytest.approx(-(2 - 0.25) / (4 / 3 + 0.5), abs=1e-6)


def test_a_dae_with_bounds_follows_a_parameter():
    def equations(y, u, p):
        result = np.zeros_like(y)
        result[0], result[1] = np.log(y[0]) - y[1], u[0] - y[0]
        return result

    controller = nmpc.from_functions(
        equations,
        lambda y, u, du, p: 3 * (y[1] - p["target"]) * (y[1] - p["target"]) + 1e-3 * np.sum(du**2),
        sample_time=0.5,
        horizon=5,
        y0=[2, 0],
        u0=1,
        differential=[0, 1],
        lower=[0],
        upper=[3],
        parameters={"target": 1},
    )
    assert (controller.system.states, controller.system.algebraics) == (("y[1]",), ("y[0]",))
    plant = nmpc.Simulator(controller.system, sample_time=0.5)
    for target, u in ((1, math.e), (2, 3)):
        controller.update(parameters={"target": target})
        for _ in range(15):
            values = plant.step(controller.step(plant.state).u)
        assert values[["u[0]", "y[1]"]].tolist() == pytest.approx([u, math.log(u)], abs=1e-4)


@pytest.mark.parametrize("A", [[[0, 9], [-9, 0]], [[-1e5, 1e5], [0, -1]], [[-20, 1], [0, 2]]])
def test_the_mesh_follows_fast_stiff_and_unstable_modes(A):
    A, B = np.array(A, dtype=float), np.array([[0.0], [1.0]])
    controller = nmpc.from_functions(
        lambda y, u: A @ y + B @ u,
        lambda y, u, du: y @ np.diag([1, 2]) @ y + u[0] ** 2,
        sample_time=1,
        horizon=2,
        y0=[1, 1],
        u0=[0],
    )
    move, (transition, gain) = controller.step([1.0, 1.0]), sampled(A, B, 1)
    assert move.prediction.loc[1, ["y[0]", "y[1]"]].tolist() == pytest.approx(
        transition.sum(1) + gain @ move.u, abs=5e-4
    )


def test_large_problems_get_the_real_time_iteration():
    system = linear([[-1]], [[1]])
    for horizon, squares, kind in (
        (100, True, nmpc.FullSolve),
        (10_000, True, nmpc.RealTimeIteration),
        (10_000, False, nmpc.FullSolve),
    ):
        assert isinstance(choose_strategy(system, horizon, nmpc.Collocation(), least_squares=squares), kind)


@pytest.mark.parametrize(
    ("objective", "best"),
    [
        (lambda y, u, du: np.exp(u[0]) - 3 * u[0], math.log(3)),
        (lambda y, u, du: du[0] ** 2 - u[0], 0.5),
        (lambda y, u, du: u[0] ** 2 - y[0], 0.5),  # y = u t has the mean u
    ],
)
def test_an_objective_need_not_be_least_squares(objective, best):
    controller = nmpc.from_functions(lambda y, u: u, objective, sample_time=2, horizon=1, y0=[0], u0=[0])
    assert controller.step([0.0]).u[0] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equations": lambda y, u: [math.exp(y[0]) + u[0]]}, "NumPy's functions in place of math's"),
        ({"equations": lambda y, u: [u[0] if y[0] == 0 else 0]}, "cannot compare a variable"),
        ({"equations": lambda y, u: np.array([u[0]], dtype=float)}, "turn it into a float"),
        ({"equations": lambda y, u: [u[0], u[0]]}, "returns 2 values, but y0 has 1"),
        ({"equations": lambda y, u: None}, "returned None"),
        ({"equations": lambda t, y, u: u}, r"equations\(y, u\) has failed"),
        ({"objective": lambda y, u, du: y[0] ** 2 - du[0] ** 2}, "moves can only stand as"),
        ({"objective": lambda y, u, du: (y[0] + du[0]) ** 2}, "moves can only stand as"),
        ({"objective": lambda y, u, du: du[0] ** 2}, "neither y nor u"),
        ({"control_horizon": 4}, "only 3 samples"),
        ({"differential": [2]}, "only 0 and 1"),
        ({"lower": [0, 0]}, "lower has 2 values"),
        ({"lower": [1], "upper": [0]}, r"lower bound of 'u\[0\]'"),
        ({"parameters": {"y": 1}}, "cannot be called 'y'"),
    ],
)
def test_mistakes(change, message):
    good = {"equations": lambda y, u: u, "objective": lambda y, u, du: y[0] ** 2, "y0": [1], "u0": [0]}
    with pytest.raises(nmpc.NmpcError, match=message):
        nmpc.from_functions(sample_time=1, horizon=3, **good | change)


def _swallows(y, u):
    try:
        return u - math.erf(y[0])
    except:  # noqa: E722
        return u


def _hides_another_error(y, u):
    try:
        return u - special.erf(y)
    except TypeError:
        return u


def _by_casadi(y, u):
    x = ca.SX.sym("x")
    return ca.Function("rate", [x], [-x])(y) + u


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (_swallows, "cannot compare a variable or turn it into a float"),
        (_hides_another_error, "for numbers where it gives"),
        (lambda y, u: u - y if y.dtype == float else u, "for numbers where it gives"),
        (_by_casadi, "CasADi's"),
    ],
)
def test_a_function_that_does_something_else_with_symbols_is_refused(equations, message):
    with pytest.raises(nmpc.ModelError, match=message):
        nmpc.from_functions(equations, lambda y, u, du: (y[0] - 1) ** 2, sample_time=1, horizon=3, y0=[0], u0=[0])
