"""Tables of variables, against SciPy and closed forms."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.model.reading.test_reading import discretize
from tests.plants import first_order, printed

LEVELS, FLOWS = [0, 0.5, 1, 2, 3], [0, 0.9, 1.0, 1.6, 3.0]


@given(seed=st.integers(0, 10**6), size=st.integers(2, 60))
def test_one_argument_is_scipys_and_goes_on_beyond_the_table(seed, size):
    random = np.random.default_rng(seed)
    x, y = np.cumsum(random.uniform(0.1, 2, size)), random.normal(size=size)
    inside, beyond, spline = np.linspace(x[0], x[-1], 200), np.array([x[0] - 3, x[-1] + 2]), PchipInterpolator(x, y)
    assert nmpc.interpolate(inside, x, y) == pytest.approx(spline(inside), abs=1e-12)
    assert nmpc.interpolate(inside, x[::-1], y[::-1], method="linear") == pytest.approx(np.interp(inside, x, y))
    assert nmpc.interpolate(beyond, x, y) == pytest.approx(y[[0, -1]] + [-3, 2] * spline(x[[0, -1]], 1))
    assert nmpc.interpolate(beyond, x, y, outside="hold") == pytest.approx(y[[0, -1]])


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
@example(seed=260164)
def test_a_surface_meets_its_points_and_is_monotone_where_they_are(seed):
    random = np.random.default_rng(seed)
    x, y = (np.cumsum(random.uniform(0.1, 2, size)) for size in (4, 5))
    values = (random.uniform(size=(4, 5)) ** 6).cumsum(axis=0).cumsum(axis=1)
    assert nmpc.interpolate(tuple(np.meshgrid(x, y, indexing="ij")), (x, y), values) == pytest.approx(values)
    fine = tuple(np.meshgrid(np.linspace(x[0], x[-1], 60), np.linspace(y[0], y[-1], 70), indexing="ij"))
    surface = nmpc.interpolate(fine, (x, y), values)
    assert min(np.diff(surface, axis=0).min(), np.diff(surface, axis=1).min()) > -1e-4 * values.max()
    straight = RegularGridInterpolator((x, y), values)(fine)
    assert nmpc.interpolate(fine, (x, y), values, method="linear") == pytest.approx(straight)


def test_a_surface_converges_with_at_least_third_order():
    def error(size):
        x, fine = np.linspace(1, 2, size), tuple(np.meshgrid(*[np.linspace(1, 2, 91)] * 2))
        table = np.exp(np.outer(x, x) / 2)
        return np.abs(nmpc.interpolate(fine, (x, x), table) - np.exp(fine[0] * fine[1] / 2)).max()

    assert error(10) / error(20) > 7


@pytest.mark.parametrize("method", ["smooth", "linear"])
def test_slopes_are_exact_in_a_system_and_in_pyomo(method):
    x, y = np.array([0.0, 1, 3]), np.array([-1.0, 0, 2, 5])
    m = first_order(lambda m, t: nmpc.interpolate((m.x[t], m.u[t]), (x, y), np.outer(x + 1, y + 2), method=method))
    linear = nmpc.System(m, inputs=[m.u]).linearize({"x": 1.7, "u": 0.4})
    assert [linear.rates["x"], linear.A.loc["x", "x"], linear.B.loc["x", "u"]] == pytest.approx([6.48, 2.4, 2.7])
    m.x[0].value, m.u[0].value = 1.7, 0.4
    assert pyo.value(m.clone().ode[0].expr.args[1]) == pytest.approx(6.48)
    assert differentiate(m.ode[0].expr.args[1], wrt=m.u[0]) == pytest.approx(2.7)


def tank(size=None, method="smooth"):
    x = np.array(LEVELS) if size is None else np.linspace(0, 3, size)
    y = FLOWS if size is None else np.sqrt(1 + x) - 1
    m = first_order(lambda m, t: m.u[t] - nmpc.interpolate(m.x[t], x, y, method=method), x0=0.2)
    return nmpc.System(m, inputs=[m.u])


def test_simulation_and_estimation_follow_the_table():
    spline, system = PchipInterpolator(LEVELS, FLOWS), tank()
    exact = solve_ivp(lambda t, x: 2 - spline(x), [0, 2], [0.2], rtol=1e-11, atol=1e-11).y[0, -1]
    assert nmpc.Simulator(system, sample_time=2).step([2.0])["x"] == pytest.approx(exact, abs=1e-7)
    estimator = EKF(system, sample_time=2, measurements={"x": 1}, initial_std={"x": 1e-3})
    assert estimator.step({}, [2.0]).state["x"] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("method", ["smooth", "linear"])
def test_a_table_of_1000_points_controls_as_its_formula_does(strategy, method, tmp_path):
    m = first_order(lambda m, t: m.u[t] - pyo.sqrt(1 + m.x[t]) + 1, x0=0.2)
    options = {"sample_time": 0.5, "horizon": 6, "cost": nmpc.Tracking(setpoints={"x": 2}, move_weights={"u": 1})}
    exact = nmpc.Controller(nmpc.System(m, inputs=[m.u]), **options).step([0.2]).u
    nmpc.Controller(tank(1000, method), strategy=strategy, **options).save(tmp_path / "saved")
    move = pickle.loads(pickle.dumps(nmpc.load(tmp_path / "saved"))).step([0.2])
    assert move.ok and move.u == pytest.approx(exact, abs=2e-4)


def test_a_long_table_adds_no_operations_and_works_in_a_taylor_series():
    counts = [(dae := tank(size)._dae).function([dae.residual]).n_instructions() for size in (30, 3000)]
    assert counts[0] == counts[1]
    options = {"sample_time": 0.1, "horizon": 3, "cost": nmpc.Tracking(setpoints={"x": 0.3}, move_weights={"u": 1})}
    shooting = nmpc.MultipleShooting(integrator=nmpc.Taylor())
    moves = [nmpc.Controller(tank(30), transcription=how, **options).step([0.2]).u for how in (None, shooting)]
    assert moves[0] == pytest.approx(moves[1], abs=1e-6)


@pytest.mark.parametrize("outside", ["extend", "hold"])
def test_a_long_linear_table_is_the_same_in_a_system(outside):
    random = np.random.default_rng(0)
    x, y, values = random.random(40).cumsum(), random.random(5).cumsum(), random.normal(size=(40, 5))

    def table(a, b):
        options = {"method": "linear", "outside": outside}
        return nmpc.interpolate((a, b), (x, y), values, **options) + nmpc.interpolate(a, x, values[:, 0], **options)

    m = first_order(lambda m, t: table(m.x[t], m.u[t]))
    system = nmpc.System(m, inputs=[m.u])
    for a, b in [(x[7], y[2]), *random.uniform([-5, -2], [x[-1] + 5, y[-1] + 2], (20, 2)).tolist()]:
        assert system.linearize({"x": a, "u": b}).rates["x"] == pytest.approx(table(a, b), abs=1e-10)


@pytest.mark.parametrize(("pair", "sharp"), [(False, True), (True, True), (False, False)])
def test_the_best_input_is_a_corner_of_a_long_table(strategy, pair, sharp):
    points = np.linspace(0, 4, 41)
    gains = np.minimum(points, 1.7 - 3 * (points - 1.7)) - 0.02 * points**2 if sharp else 2 - (points - 1.7) ** 2
    table = ((points, [0, 9]), np.outer(gains, [1, 1])) if pair else (points, gains)
    gain = lambda m, t: nmpc.interpolate((m.u[t], m.x[t]) if pair else m.u[t], *table, method="linear")  # noqa: E731
    m = first_order(lambda m, t: gain(m, t) - m.x[t])
    m.u.setlb(0), m.u.setub(4)
    options = {"sample_time": 0.5, "horizon": 5, "cost": nmpc.Tracking(setpoints={"x": 3}), "strategy": strategy}
    system = nmpc.System(m, inputs=[m.u])
    frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.5), nmpc.Controller(system, **options)).run(4).frame
    assert set(frame["status"]) == {"ok"} and frame["u"].tolist() == pytest.approx([1.7] * 4, abs=2e-3)


def test_the_solver_for_pyomo_reads_a_table():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.1)
    m.flow = pyo.Constraint(expr=nmpc.interpolate(m.x, LEVELS, FLOWS) == 1.6)
    pyo.assert_optimal_termination(pyo.SolverFactory("nmpc.ipopt").solve(m))
    assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize("scheme", ["none", "radau"])
@pytest.mark.parametrize("form", ["SOS2", "CC", "INC", "DCC"])
def test_a_piecewise_is_its_table(form, scheme):
    m = first_order(lambda m, t: m.u[t], x0=1.0)
    m.x.setlb(0), m.x.setub(3)
    m.out = pyo.Var(m.t)
    m.ode.deactivate()
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.out[t])
    discretize(m, scheme)
    m.x.setlb(0), m.x.setub(3)
    m.curve = pyo.Piecewise(m.t, m.out, m.x, pw_pts=LEVELS, f_rule=FLOWS, pw_constr_type="EQ", pw_repn=form)
    before, system = printed(m), nmpc.System(m, inputs=[m.u])
    assert printed(m) == before and system.algebraics == ("out",)
    point = system.steady_state({"u": 1.3})
    assert point["x"] == pytest.approx(1.5)
    system.write_to(m, point)
    assert m.out[1].value == pytest.approx(1.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0, [0, 2, 1], [1, 2, 3]), "1 follows 2"),
        ((1.0, [0, 1, 1], [1, 2, 3]), "1 follows 1"),
        ((1.0, [0, 1], [1, 2, 3]), r"shape \(3,\), but its points need \(2,\)"),
        ((1.0, [0, 1], [1, np.nan]), r"values\[1\] is not a finite number"),
        ((1.0, [0], [1]), "two or more"),
        (((1.0, 2.0), ([0, 1], [0, 1, 2]), np.zeros((3, 2))), r"shape \(3, 2\), but its points need \(2, 3\)"),
        (((1.0, 2.0), [0, 1, 2], [1, 2, 3]), "a pair of lists"),
        (("x", [0, 1], [1, 2]), "cannot take 'x'"),
    ],
)
def test_a_wrong_table_is_named(arguments, message):
    with pytest.raises(nmpc.DataError, match=message):
        nmpc.interpolate(*arguments)
