"""An integration that cannot succeed ends soon, and names its cause."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_nmpc as nmpc
from tests.equations import in_units
from tests.plants import first_order, skeleton


def failure(m, length, held=0.0, **options):
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=length, **options)
    before = plant.state
    with pytest.raises(nmpc.SolveError) as caught:
        plant.step([held])
    assert plant.state.equals(before)
    return str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "length", "cause"),
    [
        (lambda x: x**2, 2, "after a time of 1. The solution blows up in finite time: 'x'"),
        (pyo.exp, 2, "blows up in finite time: 'x'"),
        (lambda x: 40 * x, 60, "'x' grows without bound"),
        (lambda x: -1 / x, 2, "after a time of 0.5. The solution ends at a singular point of ode"),
        (lambda x: -2 + 0.1 * x * pyo.log(x), 2, "leaves the domain of 'ode'"),
        (lambda x: 1 + pyo.asin(x / 2), 2, "leaves the domain of 'ode'"),
        (lambda x: pyo.Expr_if(x > 0.5, -1, 1), 2, "after a time of 0.5. The solution chatters at a switch in 'ode'"),
    ],
    ids=["square", "exponential", "unstable", "pole", "logarithm", "arcsine", "relay"],
)
def test_the_cause_is_named(rate, length, cause):
    assert cause in failure(first_order(lambda m, t: rate(m.x[t]) + m.u[t]), length)


@pytest.mark.parametrize("power", [0.25, 0.5, 1.5])
@pytest.mark.parametrize(("start", "leak", "tolerance"), [(1, 1, 1e-10), (0, 1e-5, 1e-10), (0, 1e-2, 1e-4)])
def test_a_tank_that_is_pumped_below_empty(power, start, leak, tolerance):
    m = first_order(lambda m, t: m.u[t] - m.x[t] ** power)
    assert "leaves the domain of 'ode'" in failure(m, 3, -leak, state=[start], tolerance=tolerance)


def test_a_power_whose_exponent_may_change_is_named_at_its_edge():
    assert "domain of 'ode'" in failure(first_order(lambda m, t: -(m.x[t] ** (0.5 + m.u[t]))), 3)


def test_a_visit_beyond_the_domain_within_a_sample():
    m = first_order(lambda m, t: m.u[t] + pyo.cos(t) + 0.8 - pyo.sqrt(m.x[t]), x0=0.0)
    assert "leaves the domain of 'ode'" in failure(m, 6)


def test_an_algebraic_equation_that_loses_its_solution():
    m = first_order(lambda m, t: m.u[t] - 1)
    m.z = pyo.Var(m.t, initialize=2.0)
    m.fold = pyo.Constraint(m.t, rule=lambda m, t: (m.z[t] - 1) ** 2 == m.x[t])
    m.y = pyo.Var(m.t, initialize=0.0)
    m.dy = DerivativeVar(m.y)
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.z[t])
    assert "singular point of fold, total, where 'z' = 1 " in failure(m, 2)


def runaway(others):
    m = first_order(lambda m, t: 40 * (m.u[t] + 1 - pyo.sqrt(2 - m.x[t])))
    m.T = pyo.Var(m.t, range(others), initialize=1.0)
    m.dT = DerivativeVar(m.T, wrt=m.t)
    m.bed = pyo.Constraint(
        m.t, range(others), rule=lambda m, t, k: 100 * m.dT[t, k] == (m.T[t, k - 1] if k else m.x[t]) - m.T[t, k]
    )
    return m


@pytest.mark.parametrize("others", [1, 320])
def test_a_fast_unstable_mode_is_named(others):
    named = "a mode in x grows at the rate 20,"
    assert named in nmpc.System(runaway(others), inputs=["u"]).report().split("Needs attention")[1]
    assert others > 1 or named in failure(runaway(others), 60, 0.01)


def test_an_inverted_pendulum_needs_no_attention_and_a_cart_is_not_unstable():
    report = nmpc.System(in_units(lambda x, u: [x[1], 9 * x[0] + u, u - x[2]], [0, 0, 0]), inputs=["u"]).report()
    assert "Open-loop unstable" in report
    assert "at the rate 3," in report
    assert "attention" not in report
    cart = in_units(lambda x, u: [x[0] + x[1], u - x[0] - x[1]], [0, 0])
    assert "nstable" not in nmpc.System(cart, inputs=["u"]).report()


def test_a_state_outside_the_domain_is_named():
    m = skeleton()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - pyo.log(m.x[t]))
    with pytest.raises(nmpc.SolveError, match="'ode' is not a number at x = -1, u = 0"):
        nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=1, state=[-1])
