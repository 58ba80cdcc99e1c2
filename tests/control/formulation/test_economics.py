import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import minimize_scalar

import pyomo_nmpc as nmpc
from flowsheets import cstr
from tests.control.formulation.test_constraints import integrator
from tests.plants import converged, first_order


def shop():
    """dx = u - x + d, with the profit price sqrt(x) - u. The best steady state is x = (price / 2)^2."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, initialize=1.0, bounds=(0.01, None)), pyo.Var(m.t, initialize=1.0, bounds=(0, 8))
    m.d, m.price = pyo.Var(m.t, initialize=0.0), pyo.Param(initialize=3.0, mutable=True)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t] + m.d[t])
    m.loss = pyo.Expression(m.t, rule=lambda m, t: m.u[t] - m.price * pyo.sqrt(m.x[t]))
    return m, nmpc.System(m, inputs=[m.u], disturbances=[m.d], parameters=[m.price])


@pytest.mark.parametrize("form", ["expression", "component", "name"])
def test_an_economic_plan_stays_on_the_turnpike(strategy, form):
    m, system = shop()
    cost = nmpc.Economic({"expression": m.u[0] - m.price * m.x[0] ** 0.5, "component": m.loss, "name": "loss"}[form])
    controller = nmpc.Controller(system, sample_time=0.5, horizon=30, cost=cost, strategy=strategy)
    for price in (3.0, 4.0):
        controller.update(parameters={"price": price})
        plan = converged(controller, [1.0], 12).prediction
        assert plan["x"].iloc[12] == pytest.approx(price**2 / 4, rel=1e-4)
        assert plan["u"].iloc[-1] == pytest.approx(0, abs=1e-6)  # at the end it sells off


def test_economics_with_tracking(strategy):
    """The least of 2 u + (u - 3)^2 is at u = 2, and the integral over the horizon is 5 * 1.5."""
    m = first_order()
    cost = [nmpc.Economic(2 * m.u[0]), nmpc.Tracking(setpoints={"u": 3})]
    controller = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]), sample_time=0.5, horizon=[1, 2], cost=cost, strategy=strategy
    )
    move = converged(controller, [0.0], 2)
    assert [move.u[0], move.objective] == pytest.approx([2, 7.5])


@pytest.mark.parametrize("hessian", ["exact", "gauss-newton", "bfgs"])
def test_sqp_finds_ipopts_economic_optimum_on_the_reactor(reactor, hessian):
    m = cstr.build()
    cost = [nmpc.Economic(-m.cB[0] + 1e-5 * m.flow[0] ** 2), nmpc.Tracking(move_weights={"flow": 1e-2, "QK": 1e-6})]
    moves = [
        nmpc.Controller(reactor, sample_time=20, horizon=10, cost=cost, strategy=strategy).step(reactor.nominal)
        for strategy in (nmpc.FullSolve(), nmpc.SQP(hessian=hessian))
    ]
    assert moves[1].objective == pytest.approx(moves[0].objective, rel=1e-8)
    assert moves[1].u == pytest.approx(moves[0].u, rel=1e-3)


def test_the_steady_optimum_of_the_reactor_is_the_peak_of_its_yield(reactor):
    optimizer = nmpc.SteadyStateOptimizer(
        reactor, cost=nmpc.Economic(-cstr.build().cB[0]), constraints=[nmpc.Bound("QK", lower=-1113.5, upper=-1113.5)]
    )
    for feed in (104.9, 100.0):
        peak = minimize_scalar(
            lambda flow, feed=feed: -reactor.steady_state(fix={"flow": flow, "T0": feed})["cB"], (8, 12, 20)
        )
        assert optimizer.solve({"T0": feed})[["flow", "cB"]].tolist() == pytest.approx([peak.x, -peak.fun], rel=1e-5)


def test_the_steady_optimum_keeps_hard_and_soft_limits():
    m, system = shop()

    def level(*limits):
        return nmpc.SteadyStateOptimizer(system, cost=nmpc.Economic(m.loss), constraints=limits).solve()["x"]

    assert level(nmpc.PathConstraint(m.x[0] ** 2 <= 4)) == pytest.approx(2)
    assert level(nmpc.Bound("x", upper=1, soft=0.2)) == pytest.approx((1.5 / 1.2) ** 2)
    with pytest.raises(nmpc.SolveError, match="the bound on 'x' is most in the way"):
        level(nmpc.Bound("x", lower=9))


def test_an_optimizer_hands_its_targets_to_a_tracking_controller():
    m, system = shop()
    cost = nmpc.Tracking(
        setpoints=nmpc.SteadyStateOptimizer(system, cost=nmpc.Economic(m.loss)), weights={"x": 1, "u": 0.1}
    )
    controller = nmpc.Controller(system, sample_time=0.5, horizon=10, cost=cost, strategy=nmpc.RealTimeIteration())
    loop = nmpc.ClosedLoop(
        nmpc.Simulator(system, sample_time=0.5),
        controller,
        scenario=nmpc.Scenario(disturbances={"d": {5: 1.0}}, measured=["d"]),
    )
    frame = loop.run(20).frame
    assert frame["u.setpoint"].tolist() == pytest.approx([2.25] * 10 + [1.25] * 10, rel=1e-6)
    controller.update(parameters={"price": 4})
    assert loop.run(20).frame.iloc[-1][["x", "u"]].tolist() == pytest.approx([4, 3], rel=1e-5)
    with pytest.raises(nmpc.DataError, match="takes its setpoints from an optimizer"):
        controller.update(setpoints={"x": 1})


def test_a_shrinking_horizon_keeps_its_end_and_its_plan(strategy):
    """To reach x = 6 at the time 3 with the least u^2, u stays (6 - x) / (time left)."""
    system, end = nmpc.System(integrator(), inputs=["u"]), nmpc.Bound("x", lower=6, at_end=True)
    cost = nmpc.Tracking(setpoints={"u": 0})
    controller = nmpc.Controller(
        system, sample_time=0.5, horizon=6, shrinking=True, cost=cost, constraints=[end], strategy=strategy
    )
    for _ in range(2):
        x = 0.0
        for k in range(6):
            controller.prepare()
            x -= 0.75 * (k == 3)
            move = controller.feedback([x])
            assert move.u == pytest.approx([2.0 if k < 3 else 2.5])
            assert move.prediction.index[[0, -1]].tolist() == [0.5 * k, 3]
            x += 0.5 * move.u[0]
        assert controller.step([x]).status == "the shrinking horizon has ended"
        controller.reset()


def test_the_batch_reactor_of_ray_reaches_its_known_yield(strategy):
    """A -> B at the rate u and A -> C at u^2 / 2; the greatest B after the time 1 is 0.57354 (Ray 1981)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.A, m.B, m.u = (
        pyo.Var(m.t, initialize=1.0),
        pyo.Var(m.t, initialize=0.0),
        pyo.Var(m.t, initialize=1.0, bounds=(0, 5)),
    )
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.loss = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -(m.u[t] + m.u[t] ** 2 / 2) * m.A[t])
    m.gain = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.u[t] * m.A[t])
    system = nmpc.System(m, inputs=[m.u])
    controller = nmpc.Controller(
        system, sample_time=0.025, horizon=40, shrinking=True, cost=nmpc.Economic(-m.dB[0]), strategy=strategy
    )
    plant = nmpc.Simulator(system, sample_time=0.025)
    assert nmpc.ClosedLoop(plant, controller).run(40).summary["failed_moves"] == 0
    # Held inputs lose a little, and so does a real-time iteration that starts from a constant guess.
    assert (0.573 if isinstance(strategy, nmpc.RealTimeIteration) else 0.5732) < plant.state["B"] < 0.57355


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": [2, 2]}, "its length must be 1"),
        ({"horizon": [1, 2], "shrinking": True}, "single samples"),
        ({"cost": [nmpc.Tracking(setpoints={"x": 1})] * 2}, "several Tracking terms"),
        ({"cost": nmpc.Economic(shop()[0].x[0] <= 1)}, "is a comparison"),
        ({"cost": nmpc.Economic((m := shop()[0]).x[0] + m.x[1])}, "several time points"),
        ({"cost": nmpc.Economic("profit")}, "no variable named 'profit'"),
    ],
)
def test_wrong_formulations_are_named(changes, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        nmpc.Controller(shop()[1], **({"sample_time": 1, "horizon": 3, "cost": nmpc.Economic("loss")} | changes))
