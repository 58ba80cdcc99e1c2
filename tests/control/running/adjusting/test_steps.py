"""On/off and integer inputs against enumeration; inputs out of service; smallest moves."""

import copy
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import DerivativeVar

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.running.adjusting.search import BeamSearch
from tests.plants import first_order, linear, skeleton

H = 0.25


def heater(domain=pyo.Binary, upper=1, trim=False, **options):
    """An element x heats a room y, which loses heat faster when it is hot."""
    m = skeleton(x0=0.0)
    m.u.domain, m.y, m.k = domain, pyo.Var(m.t, initialize=0.0), pyo.Param(initialize=1.0, mutable=True)
    m.u.setub(upper)
    m.dy, m.trim = DerivativeVar(m.y), pyo.Var(m.t, initialize=0.0, bounds=(-0.2, 0.2))
    m.trim.fix()
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 2 * (m.k * m.u[t] + m.trim[t] - m.x[t]))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == 2 * m.x[t] - m.y[t] - m.y[t] ** 2)
    return nmpc.System(m, inputs=[m.u, m.trim] if trim else [m.u], parameters=[m.k], **options)


def controller(system, setpoint=0.5, switching=0.0, horizon=10, **options):
    cost = nmpc.Tracking(setpoints={"y": setpoint}, move_weights={"u": switching})
    return nmpc.Controller(system, sample_time=H, horizon=horizon, cost=cost, **options)


def run(own, steps, **scenario):
    plant = nmpc.Simulator(own.system, sample_time=H)
    return nmpc.ClosedLoop(plant, own, scenario=nmpc.Scenario(**scenario)).run(steps).frame


def simulated(inputs, start, setpoint, switching):
    """The costs of sequences [sequence, sample] and their highest y, by Runge-Kutta in small steps."""

    def rates(state, u):
        x, y, _ = state
        return np.array([2 * (u - x), 2 * x - y - y**2, (y - setpoint) ** 2])

    state, step = np.outer([*start, 0.0], np.ones(len(inputs))), H / 8
    highest = np.full(len(inputs), -np.inf)
    for u in inputs.T.repeat(8, axis=0):
        slopes = [rates(state, u)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rates(state + share * step * slopes[-1], u))
        state = state + step * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
        highest = np.maximum(highest, state[1])
    return state[2] + switching * (np.diff(inputs, prepend=0) ** 2).sum(axis=1), highest


def stretches(values):
    """The values and lengths of all but the first and the last."""
    return [(value, len(list(own))) for value, own in itertools.groupby(values)][1:-1]


def keeps(values, on, off):
    return all(length >= (on if value else off) for value, length in stretches([0, *values]))


@given(seed=st.integers(0, 10**6))
def test_the_plan_is_within_five_per_cent_of_the_enumerated_optimum(seed):
    random = np.random.default_rng(seed)
    start, setpoint, switching = random.uniform(0, 0.8, 2), random.uniform(0.2, 0.9), random.choice([0, 1e-3, 1e-2])
    on, off = random.integers(1, 4, 2)
    strategy = [nmpc.FullSolve(), nmpc.SQP(), nmpc.RealTimeIteration(), nmpc.AdvancedStep()][seed % 4]
    limit = nmpc.MinimumTime("u", on=on * H, off=off * H)
    options = {"strategy": strategy, "transcription": nmpc.Collocation(elements=2)}  # one may miss the cost by 0.13 %
    move = controller(heater(), setpoint, switching, 13, constraints=[limit], **options).step(start)
    plan = move.prediction["u"].to_numpy()[:-1]
    assert move.ok
    assert plan == pytest.approx(plan.round(), abs=1e-6)
    assert keeps(plan.round(), on, off)
    everything = np.array([own for own in itertools.product([0, 1], repeat=13) if keeps(own, on, off)])
    cost = simulated(plan[None], start, setpoint, switching)[0][0]
    assert move.objective == pytest.approx(cost, rel=1e-3, abs=1e-7)
    assert cost <= 1.05 * simulated(everything, start, setpoint, switching)[0].min()


def test_integers_keep_a_limit_at_about_the_least_cost(strategy):
    limits = [nmpc.Bound("y", upper=1.2), nmpc.RateLimit("u", max_move=1)]
    move = controller(heater(pyo.NonNegativeIntegers, 3), 1.2, horizon=8, constraints=limits, strategy=strategy).step(
        [0, 0]
    )
    everything = np.array(list(itertools.product(range(4), repeat=8)))
    costs, highest = simulated(
        everything := everything[(np.abs(np.diff(everything, prepend=0)) <= 1).all(axis=1)], [0, 0], 1.2, 0
    )
    assert move.ok
    assert move.prediction["y"].max() <= 1.2 + 1e-6
    assert move.objective <= 1.05 * costs[highest <= 1.2].min()


@pytest.mark.parametrize(
    "robust",
    [None, nmpc.ScenarioTree({"k": [1.0, 0.8]}), nmpc.BackOff(std={"k": 0.1})],
    ids=["nominal", "tree", "back-off"],
)
def test_a_loop_switches_only_as_it_may_and_does_as_well_as_the_best_cycle(strategy, robust):
    limits = [nmpc.MinimumTime("u", on=0.7, off=0.5), nmpc.Bound("y", upper=0.9)]
    frame = run(controller(heater(), switching=1e-3, constraints=limits, strategy=strategy, robust=robust), 50)
    assert (frame["status"] == "ok").all()
    assert set(frame["u"]) == {0, 1}
    assert keeps(frame["u"], 3, 2)
    cycles = np.array([np.resize([1] * on + [0] * off, 50) for on in range(3, 6) for off in range(2, 9)])
    costs = simulated(np.vstack([frame["u"], cycles]), [0, 0], 0.5, 1e-3)[0]
    assert costs[0] <= (1.05 if robust is None else 1.25) * costs[1:].min()


@pytest.mark.parametrize("robust", [None, nmpc.ScenarioTree({"k": [1.0, 0.9]})], ids=["nominal", "tree"])
def test_sum_up_rounding_alone_keeps_the_integral_of_the_relaxed_input(robust, monkeypatch):
    monkeypatch.setattr(BeamSearch, "best", lambda *_: None)
    ours, relaxed = (
        controller(heater(domain), switching=0.01, horizon=20, robust=robust)
        for domain in (pyo.Binary, pyo.UnitInterval)
    )
    rounded, wanted = (own.step([0.3, 0.4]).scenarios["u"].unstack().to_numpy()[:, :-1] for own in (ours, relaxed))
    assert np.abs(np.cumsum(rounded - wanted, axis=1)).max() <= 0.5 + 1e-6
    assert run(ours, 50)["y"][15:].mean() == pytest.approx(0.5, abs=0.02)


def test_continuous_inputs_are_solved_for_the_whole_values(strategy):
    move = controller(heater(trim=True), strategy=strategy).step([0.3, 0.45])
    plan = move.prediction.iloc[:-1]
    fixed = [nmpc.Bound("u", lower=list(plan["u"].round()), upper=list(plan["u"].round()))]
    best = controller(heater(pyo.Reals, trim=True), constraints=fixed).step([0.3, 0.45])
    assert move.objective == pytest.approx(best.objective, rel=1e-3)
    assert move.objective < controller(heater()).step([0.3, 0.45]).objective


@pytest.mark.parametrize("robust", [None, nmpc.ScenarioTree({"k": [1.0, 0.9]})], ids=str)
def test_two_pumps_that_exclude_each_other(robust):
    m = skeleton(x0=0.0)
    m.v, m.k = pyo.Var(m.t, initialize=0, domain=pyo.Binary), pyo.Param(initialize=1.0, mutable=True)
    m.u.domain = pyo.Binary
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * (m.u[t] + m.v[t]) - m.x[t])
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.v[t] <= 1)
    system, cost = nmpc.System(m, inputs=[m.u, m.v], parameters=[m.k]), nmpc.Tracking(setpoints={"x": 2.0})
    frame = run(nmpc.Controller(system, sample_time=H, horizon=6, cost=cost, robust=robust), 8)
    assert (frame["status"] == "ok").all()
    assert ((frame["u"] + frame["v"]) == 1).all()


@pytest.mark.parametrize(
    "options", [{"blocks": [1, 2, 3]}, {"horizon": [1, 1, 2, 2, 4]}, {"shrinking": True}, {"time_limit": 5.0}], ids=str
)
def test_other_horizons_have_whole_values_too(options):
    frame = run(controller(heater(delays={"u": 0.3}), constraints=[nmpc.MinimumTime("u", on=2 * H)], **options), 8)
    assert (frame["status"] == "ok").all()
    assert set(frame["u"]) <= {0, 1}
    assert keeps(frame["u"], 2, 1)
    assert frame["u"].any()


def test_a_switch_by_hand_counts_and_a_failure_keeps_the_rules(strategy):
    own = controller(heater(), setpoint=0.0, constraints=[nmpc.MinimumTime("u", on=3 * H)], strategy=strategy)
    assert own.step([0, 0]).u[0] == 0
    own.applied({"u": 1})
    assert [own.step(state).u[0] for state in ([0.4, 0.1], [np.nan, 0.1], [0.7, 0.4])] == [1, 1, 0]


def test_switches_survive_a_checkpoint_and_a_copy(strategy, tmp_path):
    own = controller(heater(), constraints=[nmpc.MinimumTime("u", on=4 * H, off=2 * H)], strategy=strategy)
    assert own.step([0, 0]).u[0] == own.step([0.4, 0.1]).u[0] == 1
    own.save(tmp_path / "own.nmpc")
    for other in (nmpc.load(tmp_path / "own.nmpc"), copy.deepcopy(own)):
        assert [other.step([0.9, 0.9]).u[0] for _ in range(3)] == [1, 1, 0]


def test_what_cannot_switch_says_why():
    with pytest.raises(nmpc.ModelError, match="is continuous"):
        controller(heater(pyo.Reals), constraints=[nmpc.MinimumTime("u", on=1)])
    with pytest.raises(nmpc.DataError, match="input_degree=0"):
        controller(heater(), input_degree=1)
    with pytest.raises(nmpc.DataError, match="whole values"):
        nmpc.PI(heater(), sample_time=H, pairings=[nmpc.Pairing("y", "u", setpoint=1, gain=1, integral_time=1)])
    m = first_order()
    m.x.domain = pyo.Integers
    with pytest.raises(nmpc.ModelError, match="only an input can be"):
        nmpc.System(m, inputs=[m.u])


def two_valves(limits=(), **options):
    cost = nmpc.Tracking(setpoints={"x[0]": 1.0}, move_weights={"u": 0.5})
    return nmpc.Controller(
        linear([[-1]], [[1, 1]]), sample_time=H, horizon=10, cost=cost, constraints=limits, **options
    )


def test_an_input_out_of_service_stays_and_the_other_makes_up_for_it(strategy, tmp_path):
    own = two_valves([nmpc.Bound("u", lower=0, upper=2), nmpc.RateLimit("u", max_move=0.3)], strategy=strategy)
    plant, rows = nmpc.Simulator(own.system, sample_time=H), []
    for sample in range(70):
        if sample in (5, 45):
            own.update(in_service={"u[1]": sample == 45})
        if sample == 10:  # it sticks beyond its bound
            own.prepare()
            own.applied({"u[1]": -0.1})
        if sample == 20:
            own.save(tmp_path / "own.nmpc")
            own = nmpc.load(tmp_path / "own.nmpc")
        move = own.step(plant.state)
        assert move.ok
        rows.append([*move.u, plant.step(move.inputs)["x[0]"]])
    first, second, x = np.transpose(rows)
    assert (second[5:10] == second[4]).all()
    assert (second[10:45] == -0.1).all()
    assert (first[44], x[44]) == pytest.approx((1.1, 1), abs=2e-3)
    assert 0 <= second[45] <= 0.2


def test_an_input_with_no_limits_can_be_out_of_service_from_the_start():
    own = two_valves()
    own.update(in_service={"u[0]": False})
    assert own.step([0.0]).prediction["u[0]"].abs().max() < 1e-9


def test_a_move_is_none_or_at_least_the_smallest_and_the_input_comes_to_rest(strategy):
    m = first_order(x0=0.0)
    system, cost = nmpc.System(m, inputs=[m.u]), nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 30.0})
    limit = nmpc.RateLimit("u", min_move=0.15)
    frame = run(
        nmpc.Controller(system, sample_time=H, horizon=15, cost=cost, constraints=[limit], strategy=strategy), 70
    )
    moves = np.abs(np.diff(frame["u"], prepend=0))
    assert (frame["status"] == "ok").all()
    assert ((moves == 0) | (moves >= 0.15 - 1e-7)).all()
    assert not moves[50:].any()
    assert frame["x"].iloc[-1] == pytest.approx(1, abs=0.15)


def test_a_small_move_is_made_whole_if_a_limit_needs_it(strategy):
    m = first_order(x0=0.0)
    limits = [nmpc.RateLimit("u", min_move=0.5), nmpc.Bound("x", lower={1: 0.001, 0.25: 0.001})]
    cost = nmpc.Tracking(setpoints={"u": 0.0})
    move = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]), sample_time=H, horizon=4, cost=cost, constraints=limits, strategy=strategy
    ).step([0.0])
    assert (move.ok, move.u[0]) == (True, pytest.approx(0.5))
    assert move.prediction["u"].iloc[0] == pytest.approx(0.5)
