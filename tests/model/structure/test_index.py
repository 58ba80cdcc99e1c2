"""Models of an index above 1."""

import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, UKF
from tests.model.reading.test_reading import discretize
from tests.plants import pendulum, printed, skeleton


def angles(start, times, length=1.0, push=0.0):
    """The same pendulum in its angle."""

    def slope(_, y):
        return [y[1], (push - 9.81 * np.sin(y[0])) / length]

    return solve_ivp(slope, (0, times[-1]), [start, 0], "DOP853", times, rtol=1e-12, atol=1e-12).y[0]


@pytest.mark.parametrize(
    ("start", "length", "push", "sample_time"),
    [(0.5, 1, 0, 0.25), (math.pi / 2, 1, 0, 0.25), (3, 2, 0, 2.5), (0, 0.5, 8, 0.1)],
    ids=["small", "from the horizontal", "long samples", "over the top"],
)
def test_the_pendulum_does_not_drift(start, length, push, sample_time):
    m = pendulum(start, length)
    before = printed(m)
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.push]), sample_time=sample_time)
    times = sample_time * np.arange(1, min(round(5 / sample_time), 25) + 1)
    for angle in angles(start, times, length, push):
        x, y, vx, vy = plant.step([push])[["x", "y", "vx", "vy"]]
        assert (x, y) == pytest.approx((length * np.sin(angle), -length * np.cos(angle)), abs=5e-6)
        assert (x**2 + y**2 - length**2, x * vx + y * vy) == pytest.approx((0, 0), abs=1e-11)
    assert printed(m) == before


def test_the_report_says_what_was_differentiated():
    system = nmpc.System(discretize(pendulum(), "radau"), inputs=["push"])
    assert (system.states, system.algebraics) == (("x", "vx"), ("y", "vy", "tension"))
    assert system.nominal["tension"] == pytest.approx(9.81 * math.cos(0.5))
    for text in ("index 3", "once: moves_x, moves_y", "twice: rod", "No longer states: y, vy"):
        assert text in system.report()


def test_the_hanging_pendulum_has_its_frequency():
    system = nmpc.System(pendulum(0.3, length=2), inputs=["push"])
    linear = system.linearize(system.steady_state())
    np.testing.assert_allclose(linear.A, [[0, 1], [-9.81 / 2, 0]], atol=1e-9)


@pytest.mark.parametrize(
    "method",
    [
        {"strategy": nmpc.FullSolve()},
        {"strategy": nmpc.RealTimeIteration()},
        {"strategy": nmpc.SQP()},
        {"strategy": nmpc.AdvancedStep()},
        {"strategy": nmpc.RealTimeIteration(), "transcription": nmpc.MultipleShooting()},
        {"strategy": nmpc.SQP(), "transcription": nmpc.SingleShooting()},
    ],
    ids=["ipopt", "rti", "sqp", "advanced step", "multiple shooting", "single shooting"],
)
def test_the_pendulum_is_held_aside_from_its_height_and_tension(method):
    system = nmpc.System(pendulum(0.3), inputs=["push"])
    cost = nmpc.Tracking(setpoints={"x": 0.6}, weights={"x": 100}, move_weights={"push": 0.05})
    controller = nmpc.Controller(system, sample_time=0.1, horizon=8, cost=cost, **method)
    estimator = EKF(
        system,
        sample_time=0.1,
        measurements={"y": 1e-3, "tension": 0.01},
        initial={"x": 0.32},
        initial_std=[0.1, 0.01],
        process_noise=[1e-3, 1e-2],
    )
    run = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.1), controller, estimator).run(45)
    assert run.summary["failed_moves"] == run.summary["failed_estimates"] == 0
    assert run.frame.iloc[-1][["x", "y", "push"]].tolist() == pytest.approx([0.6, -0.8, 9.81 * 0.6], rel=2e-3)


@pytest.mark.parametrize("kind", [UKF, functools.partial(MHE, horizon=4)], ids=["ukf", "mhe"])
def test_estimators_find_the_swing_from_the_height(kind):
    system = nmpc.System(pendulum(0.5), inputs=["push"])
    plant = nmpc.Simulator(system, sample_time=0.05)
    estimator = kind(
        system,
        sample_time=0.05,
        measurements={"y": 1e-4},
        initial=[0.45, 0.1],
        initial_std=[0.03, 0.1],
        process_noise=[1e-4, 1e-3],
    )
    estimator.step([plant.values["y"]])
    for _ in range(12):
        estimate = estimator.step([plant.step()["y"]], [0.0])
    assert estimate.state.tolist() == pytest.approx(plant.state.tolist(), abs=2e-3)


def test_given_values_count_whichever_states_are_chosen():
    m = pendulum()
    m.y[0].fix(-0.8), m.vy[0].fix(0.3)
    assert nmpc.System(m, inputs=[m.push]).states == ("y", "vy")
    system = nmpc.System(m, inputs=[m.push], states=[m.x, m.vx])
    assert system.nominal[list(system.states)].to_dict() == pytest.approx({"x": 0.6, "vx": 0.4})


def test_guesses_that_are_far_from_the_constraint_are_moved_onto_it():
    m = pendulum()
    m.x[0].value, m.y[0].value = 3, -4
    system = nmpc.System(m, inputs=[m.push])
    assert math.hypot(*system.nominal[["x", "y"]]) == pytest.approx(1)
    assert "the nearest that have one were taken" in system.report()


def test_initial_values_that_break_the_constraint_are_reported():
    m = pendulum()
    m.x[0].fix(0.6), m.y[0].fix(-0.7)
    with pytest.warns(UserWarning, match="y is -0.8, not -0.7"):
        assert "y is -0.8, not -0.7" in nmpc.System(m, inputs=[m.push]).report()


@pytest.mark.parametrize(
    ("states", "message"),
    [(["x", "y"], "cannot be a state beside the others.*has 2 states"), (["push"], "push is no variable that")],
)
def test_impossible_states(states, message):
    with pytest.raises(nmpc.ModelError, match=message):
        nmpc.System(pendulum(), inputs=["push"], states=states)


def tied(constraint):
    """dx/dt = u - z and dw/dt = z, where z keeps a constraint."""
    m = skeleton()
    m.w, m.z, m.d = (pyo.Var(m.t, initialize=1.0) for _ in range(3))
    m.dw = DerivativeVar(m.w)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.z[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dw[t] == m.z[t])
    m.tie = pyo.Constraint(m.t, rule=constraint)
    return m


def test_a_constraint_with_time_is_differentiated_in_time_too():
    m = tied(lambda m, t: m.w[t] == m.x[t] + math.sin(t))
    end = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=2).step([1.0])
    assert end[["x", "z"]].tolist() == pytest.approx([2 - math.sin(2) / 2, (1 + math.cos(2)) / 2], abs=1e-7)


def test_a_differentiated_disturbance_is_refused_and_a_parameter_is_not():
    m = tied(lambda m, t: m.w[t] == m.d[t] * m.x[t])
    with pytest.raises(nmpc.ModelError, match="needs the derivative of d, .* that of tie.*DerivativeVar"):
        nmpc.System(m, inputs=[m.u], disturbances=[m.d])
    system = nmpc.System(m, inputs=[m.u], parameters=[m.d], states=[m.x])
    assert system.linearize({"d": 3}).B.loc["x", "u"] == pytest.approx(1 / 4)


def test_an_algebraic_variable_can_replace_a_state():
    m = skeleton(x0=4.0)
    m.z = pyo.Var(m.t, initialize=1.0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.z[t] ** 2)
    system = nmpc.System(m, inputs=[m.u], states=[m.z])
    assert (system.states, system.algebraics) == (("z",), ("x",))
    assert nmpc.Simulator(system, sample_time=1).step()["z"] == pytest.approx(2 * math.exp(-0.5))


def test_an_index_that_the_pattern_hides_is_refused():
    m = tied(lambda m, t: m.z[t] + m.d[t] == m.x[t])
    m.again = pyo.Constraint(m.t, rule=lambda m, t: 3 * m.z[t] + 3 * m.d[t] == m.w[t])
    with pytest.raises(nmpc.ModelError, match="numerically singular: (tie, again|again, tie) depend"):
        nmpc.System(m, inputs=[m.u])


def test_a_singular_start_is_only_reported():
    m = skeleton(x0=0.0)
    m.z = pyo.Var(m.t, initialize=0.0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.z[t])
    m.cube = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 == m.x[t])
    assert "Singular at the initial values: cube" in nmpc.System(m, inputs=[m.u]).report()
