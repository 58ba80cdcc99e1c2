"""Previews, setpoints and limits count at the time at which they act."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import quad
from scipy.interpolate import interp1d

import pyomo_nmpc as nmpc
from tests.plants import cart, first_order, linear, skeleton

H, LONG = 0.2, [1, 1, 8]
METHODS = {
    "radau": nmpc.Collocation(),
    "legendre": nmpc.Collocation(scheme="legendre", elements=2),
    "shot": nmpc.MultipleShooting(),
    "single": nmpc.SingleShooting(integrator=nmpc.RungeKutta(steps=2)),
    "heun": nmpc.MultipleShooting(integrator=nmpc.RungeKutta(order=3, steps=3)),
    "taylor": nmpc.MultipleShooting(integrator=nmpc.Taylor()),
    "bdf": nmpc.MultipleShooting(integrator=nmpc.BDF()),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
AT_REST = [nmpc.Bound("u", lower=0, upper=0)]


def controller(system, setpoints, horizon=LONG, method=None, **options):
    options = {"strategy": nmpc.SQP(), "cost": nmpc.Tracking(setpoints=setpoints)} | options
    return nmpc.Controller(system, sample_time=H, horizon=horizon, transcription=method, **options)


def tank(load=lambda m, t: m.d[t]):
    """dx/dt = u + z with z = load, from x = 0."""
    m = skeleton(x0=0.0)
    m.d, m.z = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.z[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == load(m, t))
    return m, nmpc.System(m, inputs=[m.u], disturbances=[m.d])


@pytest.fixture(scope="module")
def loaded():
    return tank()


LOADS = [  # and their integrals up to the times 0.2, 0.4 and 2
    ({0.6: 1.0, 1.0: 0.0}, [0, 0, 0.4]),
    ({0.05: 2.0, 0.11: 0.0, 1.23: 5.0, 1.24: 0.0, 2.0: 9.0}, [0.12, 0.12, 0.17]),
    ([1, 2, 3, 4, 0], [0.2, 0.6, 2.0]),
    (lambda t: t, [0.02, 0.08, 2.0]),
    (lambda t: 3.0 * (0.713 < t < 0.9), [0, 0, 0.561]),
    (lambda t: math.sin(9 * t), [(1 - math.cos(9 * t)) / 9 for t in (0.2, 0.4, 2)]),
]


@each_method
def test_a_disturbance_acts_with_its_exact_mean(loaded, method):
    own = controller(loaded[1], {"x": 0}, method=method, constraints=AT_REST)
    for load, integrals in LOADS:
        own.reset()
        own.update(disturbances={"d": 0.0})
        assert own.step([0.0], disturbances={"d": load}).prediction["x"].tolist() == pytest.approx(
            [0, *integrals], abs=2e-7
        )


@each_method
def test_a_ramp_acts_at_each_nodes_time_and_a_setpoint_does_not_lag(method):
    """Under the force t, the position is t^3 / 6."""
    own = controller(cart(), {"x[1]": lambda t: t**2 / 2}, method=method, input_degree=1)
    move = own.step([0.0, 0.0], disturbances={"d[0]": lambda t: t})
    tolerance = 1e-7 if method is not METHODS["single"] and method is not METHODS["heun"] else 0.05  # their stages'
    assert move.prediction["x[0]"].iloc[-1] == pytest.approx(8 / 6, abs=tolerance)
    assert move.prediction["d[0]"].tolist() == pytest.approx([0, 0.2, 0.4, 2])
    assert [*move.u, move.objective] == pytest.approx([0, 0], abs=tolerance)


def test_every_strategy_tracks_a_ramp_without_lag(strategy):
    move = controller(linear([[0]], [[1]]), {"x": lambda t: t / 2}, 6, strategy=strategy, blocks=[1, 2]).step([0.0])
    assert move.prediction["u[0]"].tolist() == pytest.approx([0.5] * 7, abs=1e-6)


def test_a_held_input_tracks_a_ramps_mean_and_pays_for_the_rest():
    move = controller(linear([[0]], [[1]]), {"u": lambda t: t}).step([0.0])
    assert move.prediction["u[0]"].tolist()[:3] == pytest.approx([0.1, 0.3, 1.2])
    assert move.objective == pytest.approx((2 * 0.2**3 + 1.6**3) / 12)


@pytest.mark.parametrize(
    "method", [nmpc.Collocation(elements=8), nmpc.MultipleShooting(integrator=nmpc.Radau(steps=8))]
)
def test_a_mesh_that_resolves_the_samples_equals_equal_intervals(method):
    def move(**options):
        own = controller(cart(), {"x[0]": {0.8: 1.0, 1.6: -1.0}}, **options)
        return own.step([0.0, 0.3], disturbances={"d[0]": {0.6: 1.0, 1.0: 0.0}})

    long, fine = move(method=method), move(horizon=10, blocks=LONG)
    assert long.objective == pytest.approx(fine.objective, rel=1e-8)
    np.testing.assert_allclose(long.prediction, fine.prediction.iloc[[0, 1, 2, 10]], atol=1e-6)


@each_method
def test_a_step_of_a_setpoint_or_a_price_counts_from_its_time(loaded, method):
    m, system = loaded
    cost = [nmpc.Tracking(setpoints={"u": {0.4: 1.0, 0.93: 3.0}}), nmpc.Economic(2 * m.d[0] * m.u[0])]
    move = controller(system, None, method=method, cost=cost).step([0.0], disturbances={"d": {1.7: 1.0}})
    assert move.prediction["u"].tolist()[:3] == pytest.approx([0, 0, (0.53 + 3 * 1.07 - 0.3) / 1.6], abs=1e-6)


@each_method
def test_a_preview_stays_within_its_range(method):
    own = controller(tank(lambda m, t: pyo.log(m.d[t] + 0.01))[1], {"x": 0}, method=method, strategy=nmpc.FullSolve())
    move = own.step([0.0], disturbances={"d": {0.9: 1.0, 1.3: 0.0}})
    assert move.ok, move.status
    assert move.prediction["z"].iloc[:3].tolist() == pytest.approx([math.log(0.01)] * 3, rel=1e-6)


@each_method
@pytest.mark.parametrize("strict", [True, False])
def test_an_equation_switches_on_the_right_side_of_a_node(method, strict):
    def load(m, t):
        return 1.0 * (1 if (t < 0.6 if strict else t <= 0.6) else 3)

    table = controller(tank(load)[1], {"x": 0}, 5, method, constraints=AT_REST).step([0.0]).prediction
    assert table["x"].tolist() == pytest.approx([0, 0.2, 0.4, 0.6, 1.2, 1.8], abs=1e-6)
    assert table["z"].tolist() == pytest.approx([1, 1, 1, 1, 3, 3], abs=1e-6)


@pytest.mark.parametrize("setpoint", [lambda t: t / 2, {1.1: 7.0, 2.0: 1.0}, [0.1 * k for k in range(12)]])
@pytest.mark.parametrize("terminal", [{"x": 1e8}, {"u": 1e8}, nmpc.TerminalEquality(), nmpc.QuasiInfinite()])
def test_terminal_terms_use_the_horizons_end(setpoint, terminal):
    """dx/dt = u - x + d is steady at x = 1 and d = 4 for u = -3."""
    own = controller(linear([[-1]], [[1]], E=[[1]]), {"x": setpoint}, terminal=terminal)
    end = own.step([0.0], disturbances={"d": lambda t: t**2}).prediction.iloc[-1]
    if own.terminal_region is not None:
        assert own.terminal_region.target.tolist() == pytest.approx([1, -3, 4], abs=1e-5)
    else:
        name, value = ("u[0]", -3) if terminal == {"u": 1e8} else ("x[0]", 1)
        assert end[name] == pytest.approx(value, abs=1e-4)


def test_terminal_expressions_and_limits_use_the_horizons_end():
    m = first_order(lambda m, t: m.u[t])
    m.d = pyo.Var(m.t, initialize=0.0)
    m.miss = pyo.Expression(m.t, rule=lambda m, t: m.x[t] - m.d[t] - (t if t <= 0.6 else 9))
    system = nmpc.System(m, inputs=[m.u], disturbances=[m.d])
    for options in ({"terminal": 1e8 * m.miss[0] ** 2}, {"constraints": [nmpc.Bound("miss", lower=0, at_end=True)]}):
        move = controller(system, {"u": 0}, [1, 2], **options).step([0.0], disturbances={"d": [0, 1, 2, 3, 4]})
        assert move.prediction["x"].iloc[-1] == pytest.approx(3.6, abs=1e-5)


@pytest.mark.parametrize("method", [METHODS["radau"], pytest.param(METHODS["shot"], marks=pytest.mark.slow)])
def test_limits_hold_with_each_nodes_values(strategy, method):
    m = first_order(lambda m, t: m.u[t])
    m.d = pyo.Var(m.t, initialize=5.0)
    m.spare = pyo.Expression(m.t, rule=lambda m, t: m.d[t] - m.u[t])
    system = nmpc.System(m, inputs=[m.u], disturbances=[m.d])
    options = {"method": method, "strategy": strategy}

    own = controller(system, {"x": 9}, constraints=[nmpc.PathConstraint(m.x[0] <= m.d[0])], **options)
    table = own.step([4.0], disturbances={"d": {0.4: 3.0, 1.9: 1.0}}).prediction
    assert table["x"].tolist()[2:] == pytest.approx([3, 1], abs=1e-6)

    # A held input must suit the whole interval, also a dip between two nodes.
    own = controller(system, {"u": 9}, constraints=[nmpc.Bound("spare", lower=0, upper=6)], **options)
    dip = {0.2: 4.0, 0.8: 2.0, 1.0: 5.0}
    assert own.step([0.0], disturbances={"d": dip}).prediction["u"].tolist()[:3] == pytest.approx([5, 4, 2], abs=1e-6)
    own.reset()
    table = own.step([0.0], {"u": -9}, {"d": lambda t: 5 + t}).prediction
    assert table["u"].tolist()[:3] == pytest.approx([-0.8, -0.6, 1], abs=1e-6)
    if isinstance(strategy, nmpc.SQP):  # no input suits both 5 and 12
        own.reset()
        assert not own.step([0.0], disturbances={"d": {1.0: 12.0}}).ok


def test_a_polynomials_rate_limit_follows_the_length_of_its_own_interval():
    limit = [nmpc.RateLimit("u", max_move=1)]
    move = controller(linear([[0]], [[1]]), {"u": 99}, [1, 8, 1], input_degree=1, constraints=limit).step([0.0])
    series = move.to_time_series()
    inputs = series.get_data_from_key("u[*,0]")
    assert [inputs[3], inputs[6], inputs[9]] == pytest.approx([1, 1 + 0.5 + 4, 5.5 + 4 + 0.5], abs=1e-6)


def test_an_optimizers_setpoints_follow_a_preview():
    """The best steady input is 2 d."""
    m = first_order()
    m.d = pyo.Var(m.t, initialize=1.0)
    system = nmpc.System(m, inputs=[m.u], disturbances=[m.d])
    optimizer = nmpc.SteadyStateOptimizer(system, cost=nmpc.Economic((m.u[0] - 2 * m.d[0]) ** 2))
    own = controller(system, None, cost=nmpc.Tracking(setpoints=optimizer, weights={"u": 1}))
    table = own.step([0.0], disturbances={"d": {0.2: 2.0, 1.6: 6.0}}).prediction
    assert table["u"].tolist()[:3] == pytest.approx([2, 4, 6], abs=1e-5)
    assert optimizer.solve()["d"] == 1
    assert own.step([0.0], disturbances={"d": lambda t: t}).prediction["u"].tolist()[:3] == pytest.approx(
        [0.6, 1, 2.8], abs=1e-5
    )


@pytest.mark.parametrize("load", [{0.25: 1.0, 0.73: -2.0, 0.79: 0.5}, lambda t: math.sin(3 * t) + (t > 0.6)])
def test_in_a_closed_loop_the_prediction_is_what_the_plant_does(loaded, load):
    own = controller(loaded[1], {"x": 0}, constraints=AT_REST)
    scenario = nmpc.Scenario(disturbances={"d": load}, measured=["d"], preview=True)
    loop = nmpc.ClosedLoop(nmpc.Simulator(loaded[1], sample_time=H), own, scenario=scenario)
    loop.run(1)
    predicted = own.step(loop.plant.state).prediction["x"].tolist()
    own.reset(time=loop.plant.time)
    assert predicted == pytest.approx(loop.run(11).frame["x"].iloc[[1, 2, 3, 11]].tolist(), abs=1e-7)


@pytest.mark.parametrize("kind", ["interpolation", "list", "lookup"])
def test_a_function_need_not_be_defined_beyond_a_batch_or_between_samples(loaded, kind):
    values = [1.0, 2.0, 4.0]
    load = {
        "interpolation": interp1d([0, 0.3, 0.6], values),
        "list": lambda t: values[int(t / H + 1e-9)] if t < 0.6 - 1e-9 else values[int(t > 0.6 - 1e-15) + 2],
        "lookup": lambda t: {0: 1.0, 0.2: 2.0, 0.4: 4.0}[round(t, 6)],
    }[kind]
    total = quad(load, 0, 0.6, points=[0.3])[0] if kind == "interpolation" else H * sum(values)
    own, state = controller(loaded[1], {"x": 0}, 3, constraints=AT_REST, shrinking=True), 0.0
    own.update(disturbances={"d": load})
    for _ in range(3):
        states = own.step([state]).prediction["x"]
        assert states.iloc[-1] == pytest.approx(total)
        state = states.iloc[1]


def test_a_clock_that_counts_from_1970(loaded):
    own, start = controller(loaded[1], {"x": 0}, constraints=AT_REST), 1.7e9
    for load in ({start + 0.4: 1.0, start + 1.0: 0.0}, lambda t: 1.0 * (start + 0.4 <= t < start + 1.0)):
        own.reset(time=start)
        table = own.step([0.0], disturbances={"d": load}).prediction
        assert table["x"].tolist() == pytest.approx([0, 0, 0, 0.6], abs=1e-5)
        assert table["d"].tolist() == [0, 0, 1, 0]


def test_a_new_preview_starts_from_the_present_value_of_the_last(loaded):
    own = controller(loaded[1], {"x": 0})
    own.step([0.0], disturbances={"d": [1.0, 2.0]})
    assert own.step([0.0], disturbances={"d": {0.6: 3.0}}).prediction["d"].tolist() == [2, 2, 3, 3]
