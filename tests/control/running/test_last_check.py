"""Every move keeps all limits on the inputs if that can be done, and else names the conflict."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from tests.plants import skeleton


def heater(domain=pyo.Reals, top=1, start=0.0):
    """The input u is continuous, and v has this domain."""
    m = skeleton(x0=0.0)
    m.u.setlb(0)
    m.u.setub(4)
    m.u.set_values(dict.fromkeys(m.t, start))
    m.v = pyo.Var(m.t, initialize=0, bounds=(0, top), domain=domain)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.v[t] - m.x[t])
    return m


def controller(m, strategy, constraints, setpoint=10.0, **options):
    cost = nmpc.Tracking(setpoints={"x": setpoint}, move_weights={"u": 0.01, "v": 0.01})
    options = {"sample_time": 1, "horizon": 3, "strategy": strategy} | options
    return nmpc.Controller(nmpc.System(m, inputs=[m.u, m.v]), cost=cost, constraints=constraints, **options)


def loop(controller, samples):
    return nmpc.ClosedLoop(nmpc.Simulator(controller.system, sample_time=1), controller).run(samples).frame[:samples]


@pytest.mark.parametrize("schedule", [{0: 4, 12: 1}, lambda t: 4 if t < 12 else 1], ids=["steps", "function"])
def test_an_input_ramps_toward_a_bound_beyond_the_horizon_as_late_as_it_can(strategy, schedule):
    limits = [nmpc.Bound("u", upper=schedule), nmpc.RateLimit("u", max_move=0.4)]
    frame = loop(controller(heater(start=4.0), strategy, limits), 14)
    assert set(frame["status"]) == {"ok"}
    np.testing.assert_allclose(frame["u"], np.clip(1 + 0.4 * (12 - np.arange(14)), 1, 4), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"horizon": 8, "blocks": [1]}, {"horizon": 8, "blocks": [4, 4]}, {"horizon": [1, 3, 4]}, {"input_degree": 1}],
    ids=repr,
)
def test_so_does_a_plan_with_few_moves_or_with_polynomials(options):
    limits = [nmpc.Bound("u", lower={0: 0, 12: 3}), nmpc.RateLimit("u", max_move=0.4)]
    frame = loop(controller(heater(), nmpc.SQP(), limits, setpoint=0.0, **options), 14)
    assert set(frame["status"]) == {"ok"}
    assert np.abs(np.diff(frame["u"])).max() <= 0.4 + 1e-9
    assert frame["u"].iloc[12] >= 3 - 1e-9


def test_a_fallback_ramps_too():
    limits = [nmpc.Bound("u", upper={0: 4, 9: 1}), nmpc.RateLimit("u", max_move=0.5)]
    blind = controller(heater(start=4.0), nmpc.SQP(), limits)
    assert [blind.step([np.nan]).u[0] for _ in range(10)] == pytest.approx([4, 4, 4, 4, 3.5, 3, 2.5, 2, 1.5, 1])


def test_a_bound_that_comes_too_soon_gets_the_fastest_ramp_and_is_named(strategy):
    limits = [nmpc.Bound("u", upper={0: 4, 2: 1}), nmpc.RateLimit("u", max_move=0.5)]
    late = controller(heater(start=4.0), strategy, limits)
    moves = [late.step([1.0 + k]) for k in range(4)]
    assert [move.u[0] for move in moves] == pytest.approx([3.5, 3, 1, 1], abs=1e-6)
    assert [move.code for move in moves] == [nmpc.Status.INFEASIBLE] * 3 + [nmpc.Status.OK]
    assert "the rate limit of 'u' conflicts with its bounds" in moves[2].status


def test_whole_values_ramp_by_whole_steps(strategy):
    limits = [nmpc.Bound("v", upper={0: 5, 9: 0}), nmpc.RateLimit("v", max_move=1.5)]
    frame = loop(controller(heater(pyo.Integers, 5), strategy, limits), 10)
    assert (frame["v"].tolist(), set(frame["status"])) == ([1, 2, 3, 4, 5, 4, 3, 2, 1, 0], {"ok"})


@pytest.mark.parametrize(
    ("bound", "setpoint", "expected"),
    [
        ({"upper": {0: 1, 4: 0}}, 10, [0] * 8),  # it could not run for 5
        ({"upper": {0: 1, 5: 0}}, 10, [1] * 5 + [0] * 3),
        ({"lower": {0: 0, 5: 1, 6: 0}, "upper": {0: 1, 7: 0}}, -1, [0, 0, 1, 1, 1, 1, 1, 0]),  # so it starts early
        ({"lower": {0: 1, 5: 0, 7: 1}}, -1, [1] * 8),  # it could not rest for 3
    ],
)
def test_a_pump_is_switched_only_if_its_schedule_leaves_it_the_time(strategy, bound, setpoint, expected):
    limits = [nmpc.MinimumTime("v", on=5, off=3), nmpc.Bound("v", **bound)]
    frame = loop(controller(heater(pyo.Binary), strategy, limits, setpoint, horizon=2), 8)
    assert (frame["v"].tolist(), set(frame["status"])) == (expected, {"ok"})


def test_a_pump_that_must_stop_without_warning_is_named(strategy):
    pump = controller(heater(pyo.Binary), strategy, [nmpc.MinimumTime("v", on=5)])
    assert pump.step([0.0]).u[1] == 1
    pump.update(constraints=[nmpc.Bound("v", upper=0)])
    move = pump.step([1.0])
    assert (move.u[1], move.code) == (0, nmpc.Status.INFEASIBLE)
    assert "the minimum time of 'v' conflicts with its bounds" in move.status


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ([nmpc.Bound("v", lower=1.2, upper=1.8)], "the bound on 'v' allows no whole value"),
        ([nmpc.Bound("u", lower=0.1, upper=0.2), nmpc.RateLimit("u", min_move=0.5)], "the smallest move of 'u'"),
    ],
)
def test_bounds_that_leave_no_step_are_named(strategy, limits, named):
    move = controller(heater(pyo.Integers, 5), strategy, limits).step([0.0])
    assert move.code is nmpc.Status.INFEASIBLE and named in move.status


def test_a_heat_pump_is_off_or_above_its_least_load(strategy):
    m = heater(pyo.Binary)
    m.least = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] >= 2 * m.v[t])
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 4 * m.v[t])
    frame = loop(controller(m, strategy, [], setpoint=1.5, horizon=6), 8)
    assert set(frame["status"]) == {"ok"} and set(frame["v"]) == {0, 1}
    assert ((2 * frame["v"] - 1e-6 <= frame["u"]) & (frame["u"] <= 4 * frame["v"] + 1e-6)).all()


@pytest.mark.parametrize("safeguards", [True, False])
def test_a_limit_through_a_curved_algebraic_holds_after_one_linear_step(safeguards):
    m = heater(start=1.0)
    m.spare = pyo.Var(m.t, initialize=3, bounds=(0, None))
    m.power = pyo.Constraint(m.t, rule=lambda m, t: m.spare[t] == 4 - m.u[t] ** 2 - m.v[t])
    frame = loop(controller(m, nmpc.RealTimeIteration(safeguards=safeguards), []), 4)
    assert (frame["u"] ** 2 + frame["v"]).tolist() == pytest.approx([4] * 4, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_fallback_finds_inputs_that_keep_all_limits_exactly_if_a_grid_has_some(seed):
    random, m = np.random.default_rng(seed), heater(pyo.Integers, 3)
    rows = np.round(random.uniform([-1, -1, -1], [1, 1, 1], (2, 3)), 1)
    limits = [nmpc.PathConstraint(a * m.u[0] + b * m.v[0] <= c + 0.013) for a, b, c in rows.tolist() if a or b]
    blind = controller(m, nmpc.SQP(), [*limits, nmpc.RateLimit("u", max_move=1.5, min_move=0.6)])
    blind.reset(inputs=[2.0, 1])
    move = blind.step([np.nan])

    def keeps(u, v):
        steps = abs(u - 2) < 1e-9 or 0.6 - 1e-9 <= abs(u - 2) <= 1.5 + 1e-9
        return steps and v in range(4) and all(a * u + b * v <= c + 0.013 + 1e-6 for a, b, c in rows if a or b)

    exists = any(itertools.starmap(keeps, itertools.product(np.arange(401) / 100, range(4))))
    assert (keeps(*move.u), "conflicts with" in move.status) == (exists, not exists)


def test_an_input_out_of_service_is_named_in_a_conflict(strategy):
    m = heater(start=3.0)
    stuck = controller(m, strategy, [nmpc.PathConstraint(m.u[0] + m.v[0] <= 2, name="supply")])
    stuck.update(in_service={"u": False})
    move = stuck.step([0.0])
    assert (move.u[0], move.code) == (3, nmpc.Status.INFEASIBLE)
    assert "the constraint 'supply' conflicts with the bounds of 'u' (out of service), 'v'" in move.status


def test_a_pi_loop_keeps_an_inequality_with_its_own_input_and_names_a_conflict():
    m = heater()
    m.supply = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.v[t] <= 2)
    system, pairing = nmpc.System(m, inputs=[m.u, m.v]), nmpc.Pairing("x", "u", gain=5, integral_time=2, setpoint=3)
    pi = nmpc.PI(system, sample_time=1, pairings=[pairing])
    pi.reset(inputs={"v": 0.5})
    move = pi.step({"x": 0})
    assert (move.code, move.u) == (nmpc.Status.OK, pytest.approx([1.5, 0.5], abs=1e-6))
    pi = nmpc.PI(
        system,
        sample_time=1,
        pairings=[pairing],
        constraints=[nmpc.Bound("u", lower=1), nmpc.RateLimit("u", max_move=0.1)],
    )
    assert "the rate limit of 'u' conflicts" in pi.step({"x": 0}).status


def test_an_optimizer_finds_its_setpoints_without_an_input_that_is_out_of_service(strategy):
    """At rest x = u + v, so (x - 3)^2 + u^2 + v^2 is least at u = v = 1, and with v stuck at 0.2, at u = 1.4."""
    m = heater()
    system = nmpc.System(m, inputs=[m.u, m.v])
    optimizer = nmpc.SteadyStateOptimizer(system, cost=nmpc.Tracking(setpoints={"x": 3, "u": 0, "v": 0}))
    cost = nmpc.Tracking(setpoints=optimizer, weights={"x": 1, "u": 1})
    layered = nmpc.Controller(system, sample_time=1, horizon=4, cost=cost, strategy=strategy)
    layered.applied({"v": 0.2})
    layered.update(in_service={"v": False})
    assert layered.step([1.6]).u == pytest.approx([1.4, 0.2], abs=1e-4)
    assert layered.setpoints.tolist() == pytest.approx([1.6, 1.4], abs=1e-4)
    layered.update(in_service={"v": True})
    assert layered.setpoints.tolist() == pytest.approx([2, 1], abs=1e-3)
    assert optimizer.solve(out_of_service={"v": 0.0})["u"] == pytest.approx(1.5, abs=1e-4)


def test_a_curved_limit_is_kept_while_the_inputs_creep_toward_it():
    m = heater(start=0.5)
    m.spare = pyo.Var(m.t, initialize=3, bounds=(0, None))
    m.power = pyo.Constraint(m.t, rule=lambda m, t: m.spare[t] == 4 - m.u[t] ** 4 - m.v[t] ** 2)
    own = controller(m, nmpc.RealTimeIteration(safeguards=False), [], setpoint=nmpc.Ramp({0: 0.5, 100: 3}))
    frame = loop(own, 100)
    drawn = frame["u"] ** 4 + frame["v"] ** 2
    assert drawn.iloc[10] < 1 and drawn.max() == pytest.approx(4, abs=1e-6)
