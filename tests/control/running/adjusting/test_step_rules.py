"""The search for whole values against enumeration and dynamic programming, and the guarantees of rounding."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_nmpc as nmpc
from tests.plants import first_order, skeleton

SQP = nmpc.SQP()
NODES = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
SHARES = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36


@pytest.mark.parametrize("term", ["soft", "quadratic", "economic"])
def test_a_short_plan_is_the_best_of_all_whatever_makes_up_the_cost(term):
    """Each term punishes only a high level, which rounding does not know."""
    m = first_order(lambda m, t: m.u[t] - 0.3, x0=0.0)
    m.u.domain = pyo.Binary
    costs = [nmpc.Tracking(setpoints={"x": 0})]
    limits = [nmpc.Bound("x", upper=0.05, **{term: 30})] if term != "economic" else []
    if term == "economic":
        costs.append(nmpc.Economic(pyo.exp(9 * m.x[0]) - 9 * m.x[0]))
    system = nmpc.System(m, inputs=[m.u])
    move = nmpc.Controller(system, sample_time=1, horizon=7, cost=costs, constraints=limits, strategy=SQP).step([0.0])

    rises = np.clip((np.arange(7)[:, None] + NODES).reshape(-1, 1) - np.arange(7), 0, 1)
    levels = (np.array(list(itertools.product([0, 1], repeat=7))) - 0.3) @ rises.T
    above = np.maximum(levels - 0.05, 0)
    added = {"soft": 30 * above, "quadratic": 30 * above**2, "economic": np.exp(9 * levels) - 9 * levels}[term]
    assert move.objective == pytest.approx(((levels**2 + added) @ np.tile(SHARES, 7)).min(), rel=1e-5)


def test_a_long_plan_heeds_what_is_still_to_come():
    """A cart with whole forces stays on a lattice, where dynamic programming is exact. Only its last positions cost."""
    m = skeleton(x0=-110.0)
    m.u.domain = pyo.Integers
    m.u.setlb(-2)
    m.u.setub(2)
    m.v = pyo.Var(m.t, initialize=0.0)
    m.dv = DerivativeVar(m.v)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.force = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t])
    cost = nmpc.Tracking(setpoints={"x": 0}, weights={"x": {0: 0, 15: 1}}, move_weights={"u": 30})
    controller = nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=1, horizon=20, cost=cost, strategy=SQP)

    forces = np.arange(-2, 3)
    x, v, force = np.meshgrid(np.arange(-110, 40, 0.5), np.arange(-20, 21), forces, indexing="ij")
    running = sum(share * (x + v * t + force * t**2 / 2) ** 2 for t, share in zip(NODES, SHARES, strict=True))
    places = np.array([2 * (x + v + force / 2 + 110), v + force + 20, force + 2]).astype(int)
    outside = ((places < 0) | (places >= np.reshape(x.shape, (3, 1, 1, 1)))).any(axis=0)
    following = np.ravel_multi_index(places, x.shape, mode="clip")
    to_go = np.zeros(x.shape)  # [position, speed, last force]
    for sample in reversed(range(20)):
        ahead = np.where(outside, np.inf, (sample >= 15) * running + to_go.take(following))
        to_go = (ahead[:, :, None] + 30 * np.subtract.outer(forces, forces) ** 2).min(axis=3)
    assert controller.step({"x": -110, "v": 0}).objective == pytest.approx(to_go[0, 20, 2], rel=1e-6)


def filled(domain, horizon, limits=(), pumps=1):
    """The pumped volumes [scenario, interval] of a tank. Its outflows differ so much that one sequence cannot serve
    both, and each scenario is rounded.
    """
    m = skeleton(x0=0.0)
    m.u.domain = domain
    names = ["u", "v"][:pumps]
    if pumps == 2:
        m.v = pyo.Var(m.t, initialize=0, domain=domain)
        m.one = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.v[t] <= 1)
    m.outflow = pyo.Param(initialize=0.1, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == sum(m.component(name)[t] for name in names) - m.outflow)
    move = nmpc.Controller(
        nmpc.System(m, inputs=names, parameters=[m.outflow]),
        sample_time=1,
        horizon=horizon,
        cost=nmpc.Tracking(setpoints={"x": 0}, move_weights=dict.fromkeys(names, 1e-3)),
        constraints=limits,
        robust=nmpc.ScenarioTree({"outflow": [0.13, 0.83]}),
        strategy=SQP,
    ).step([0.0])
    assert move.ok
    flows = move.scenarios[names].sum(axis=1).unstack()
    return np.cumsum(flows.to_numpy()[:, :-1] * np.diff(flows.columns.to_numpy()), axis=1)


def test_rounding_keeps_the_integral_to_within_half_of_each_interval():
    horizon = [1, 1, *[3] * 12]
    errors = filled(pyo.Binary, horizon) - filled(pyo.UnitInterval, horizon)
    assert np.abs(errors).max() <= 1.5 + 1e-6


def test_with_a_least_time_it_keeps_it_to_within_half_of_that():
    errors = filled(pyo.Binary, 30, [nmpc.MinimumTime("u", on=6)]) - filled(pyo.UnitInterval, 30)
    assert np.abs(errors).max() <= 3 + 1e-6


def test_pumps_that_exclude_each_other_take_turns():
    errors = filled(pyo.Binary, 16, pumps=2) - filled(pyo.UnitInterval, 16, pumps=2)
    assert np.abs(errors).max() <= 1 + 1e-6


@pytest.mark.parametrize(("wanted", "upper"), [(0.06, None), (0.1, 0.12)], ids=["nearer to none", "beyond its bound"])
def test_an_input_rests_if_its_smallest_move_is_of_no_use(wanted, upper):
    m = first_order(x0=0.0)
    m.u.setub(upper)
    controller = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]),
        sample_time=1,
        horizon=4,
        cost=nmpc.Tracking(setpoints={"u": wanted}),
        constraints=[nmpc.RateLimit("u", min_move=0.15)],
        strategy=SQP,
    )
    for _ in range(5):
        move = controller.step([0.0])
        assert (move.u[0], move.prediction["u"].iloc[0]) == pytest.approx((0, 0), abs=1e-7)
