"""Controllers of plants with dead times."""

import copy

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from scipy.optimize import lsq_linear

import pyomo_nmpc as nmpc
from tests.model.timing.plants import lag, response
from tests.plants import converged, first_order

COST = nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 0.3})


def run(system, steps, scenario=None, **options):
    controller = nmpc.Controller(system, **({"sample_time": 0.5, "horizon": 6, "cost": COST} | options))
    frame = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.5), controller, scenario=scenario).run(steps).frame
    assert set(frame["status"]) == {"ok"}
    return frame


def curved(delay):
    m = first_order(lambda m, t: m.u[t] - m.x[t] - m.x[t] ** 3, x0=0.0)
    m.u.setub(2.3)
    return nmpc.System(m, inputs=[m.u], delays={"u": delay})


def test_ten_samples_of_dead_time_settle_as_none_do_only_later(strategy):
    plain, late = (run(curved(delay), 18, strategy=strategy) for delay in (0, 5))
    assert late["u"].tolist() == pytest.approx(plain["u"].tolist(), abs=1e-4)
    assert late["x"][10:].tolist() == pytest.approx(plain["x"][:8].tolist(), abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": [1, 1, 2.5], "terminal": nmpc.QuasiInfinite()},
        {"transcription": nmpc.MultipleShooting(), "blocks": [1, 2], "strategy": nmpc.SQP()},
        {"transcription": nmpc.SingleShooting(integrator=nmpc.BDF()), "strategy": nmpc.SQP()},
    ],
    ids=["terminal", "multiple shooting", "single shooting"],
)
def test_a_fraction_of_a_sample_changes_no_move(options):
    plain, late = (run(curved(delay), 6, **options) for delay in (0, 0.8))
    assert late["u"].tolist() == pytest.approx(plain["u"].tolist(), abs=2e-4)


def best_moves(delays, history, horizon, weight):
    """For x(0) = 0 and the setpoint 1, with inputs in [-0.3, 0.8], by least squares on the closed form."""
    lead, extra = min(delays), np.ceil((max(delays) - min(delays)) / 0.5 - 1e-9)
    edges = np.linspace(lead, lead + 0.5 * (horizon + extra), 601)
    times, old = (edges[1:] + edges[:-1]) / 2, len(history[0])

    def levels(moves):
        held = [np.append(past, own) for past, own in zip(history, moves.reshape(2, -1), strict=True)]
        own = [
            [response(values, 0.5, delay - 0.5 * old, t) for t in (0, *times)]
            for values, delay in zip(held, delays, strict=True)
        ]
        return np.sum(own, axis=0)[1:] - np.sum(own, axis=0)[0] * np.exp(-times)

    def residuals(moves):
        changes = np.diff(np.column_stack([np.array(history)[:, -1], moves.reshape(2, -1)]))
        return np.append((levels(moves) - 1) * np.sqrt(edges[1] - edges[0]), np.sqrt(weight) * changes)

    base = residuals(np.zeros(2 * horizon))
    matrix = np.column_stack([residuals(unit) - base for unit in np.eye(2 * horizon)])
    return lsq_linear(matrix, -base, (-0.3, 0.8), tol=1e-12).x.reshape(2, -1)


@pytest.fixture(scope="module", params=[(0.0, 1.0), (0.7, 1.6)], ids=["whole", "fractions"])
def unequal(request):
    history = [[0.0, 0.3, 0.5, 0.1], [0.2, -0.1, 0.4, 0.3]]
    return request.param, history, best_moves(request.param, history, 3, 0.05)


def test_different_dead_times_give_the_optimum_of_the_closed_form(strategy, unequal):
    delays, history, best = unequal
    system = lag(inputs=("u", "d"), disturbances=(), u=delays[0], d=delays[1])
    plant = nmpc.Simulator(system, sample_time=0.5)
    for inputs in zip(*history, strict=True):
        plant.step(inputs)
    plant.update({"x": 0.0})
    cost = nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 0.05, "d": 0.05})
    limits = [nmpc.Bound(name, lower=-0.3, upper=0.8) for name in system.inputs]
    controller = nmpc.Controller(system, sample_time=0.5, horizon=3, cost=cost, constraints=limits, strategy=strategy)
    controller.reset(inputs=[own[-1] for own in history])
    move = controller.step(plant.state)
    assert move.ok and move.u == pytest.approx(best[:, 0], abs=2e-4)
    assert move.prediction.iloc[0][["x", "u", "d"]].tolist() == pytest.approx([0, *move.u], abs=1e-6)


def test_different_dead_times_in_closed_loop_keep_their_limits_and_survive_a_copy(strategy, tmp_path):
    system = lag(inputs=("u", "d"), disturbances=(), u=0.3, d=1.45)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.d = pyo.Var(m.t), pyo.Var(m.t)
    limits = [
        nmpc.RateLimit("u", max_move=0.2),
        nmpc.PathConstraint(m.u[0] + 2 * m.d[0] <= 1.2),
        nmpc.Bound("u", upper=0.6),
    ]
    cost = nmpc.Tracking(setpoints={"x": 1.0}, move_weights={"u": 0.01, "d": 0.01})
    controller = nmpc.Controller(
        system, sample_time=0.5, horizon=[1, 1, 2], cost=cost, constraints=limits, strategy=strategy
    )
    loop = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=0.5), controller)
    loop.run(2)
    controller.save(tmp_path / "saved")
    twins = [own.step(loop.plant.state[["x"]]).u for own in (nmpc.load(tmp_path / "saved"), copy.deepcopy(controller))]
    frame = loop.run(14).frame
    assert set(frame["status"]) == {"ok"}
    assert np.ravel(twins) == pytest.approx(frame.loc[2, ["u", "d"]].tolist() * 2, abs=1e-5)
    assert frame["u"][:3].tolist() == pytest.approx([0.2, 0.4, 0.6], abs=1e-5)
    assert (frame["u"] + 2 * frame["d"]).max() < 1.2 + 1e-6
    assert frame["x"].iloc[-1] == pytest.approx(0.9, abs=3e-3)


@pytest.mark.parametrize(("u", "d"), [(0.0, 1.0), (0.7, 1.7), (1.0, 1.0)])
@pytest.mark.parametrize("preview", [False, True])
def test_a_measured_disturbance_is_cancelled_when_it_arrives(u, d, preview):
    scenario = nmpc.Scenario(disturbances={"d": {1: 1.0}}, measured=["d"], preview=preview)
    frame = run(lag(u=u, d=d), 8, scenario, cost=nmpc.Tracking(setpoints={"x": 0}), strategy=nmpc.RealTimeIteration())
    assert frame["u"].tolist() == pytest.approx([-1.0 * (t > 1 + d - u - 0.1) for t in frame["time"]], abs=1e-5)
    assert frame["x"].abs().max() < 1e-5


@pytest.mark.parametrize("name", ["x", "y"])
def test_a_delayed_output_meets_its_setpoint_on_time(name):
    cost, scenario = (
        nmpc.Tracking(setpoints={name: 0}, move_weights={"u": 0.1}),
        nmpc.Scenario(setpoints={name: {4: 1}}, preview=True),
    )
    plain, late = (run(lag(**{name: delay}), 14, scenario, cost=cost, horizon=12) for delay in (0, 1))
    assert late[name][4:].tolist() == pytest.approx(plain[name][4:].tolist(), abs=2e-3)


def test_the_prediction_and_the_gain_go_through_the_dead_time():
    system = lag(u=1.0, y=0.5)
    plant = nmpc.Simulator(system, sample_time=0.5)
    plant.step([1.0]), plant.step([0.5]), plant.step([2.0])
    options = {"sample_time": 0.5, "horizon": 4, "cost": COST, "strategy": nmpc.SQP()}
    move = nmpc.Controller(system, **options).step(plant.state)
    plain = converged(nmpc.Controller(lag(), **options), [0.0], 1).gain
    assert move.gain.loc["u", "x"] == pytest.approx(plain.loc["u", "x"] / np.e, rel=1e-4)
    table = move.prediction
    assert table.index.tolist() == pytest.approx(np.arange(7) / 2)
    for row in table.itertuples():
        assert [row.x, row.y] == pytest.approx(plant.values[["x", "y"]].tolist(), abs=1e-4)
        plant.step([row.u])


def test_a_controller_remembers_its_own_moves_and_what_was_applied():
    system, options = curved(1.2), {"sample_time": 0.5, "horizon": 5, "cost": COST}
    plant, told, alone = (
        nmpc.Simulator(system, sample_time=0.5),
        *(nmpc.Controller(system, **options) for _ in range(2)),
    )
    for k in range(6):
        moves = told.step(plant.state).u, alone.step([plant.state["x"]]).u
        assert moves[0] == pytest.approx(moves[1], abs=1e-6)
        plant.step(applied := moves[0] * (0.5 if k == 2 else 1))
        told.applied(applied), alone.applied(applied)


def test_a_batch_ends_on_time():
    cost = nmpc.Tracking(setpoints={"u": 0.0})
    for system in (lag(u=0.8), lag(inputs=("u", "d"), disturbances=(), u=0.8, d=1.1)):
        limits = [
            nmpc.Bound("x", lower=1, upper=1, at_end=True),
            *[nmpc.Bound("d", upper=0.1)] * ("d" in system.inputs),
        ]
        frame = run(system, 6, cost=cost, shrinking=True, constraints=limits)
        ends = [response(frame[name], 0.5, delay, 3.0) for name, delay in system.delays.items()]
        assert sum(ends) == pytest.approx(1, abs=1e-4)


def test_a_state_that_cannot_be_carried_through_is_a_failure_of_one_sample():
    m = first_order(lambda m, t: m.u[t] + pyo.log(1 + m.x[t]), x0=0.0)
    controller = nmpc.Controller(nmpc.System(m, inputs=[m.u], delays={"u": 1}), sample_time=0.5, horizon=4, cost=COST)
    assert controller.step([0.0]).ok
    assert "no prediction through the dead time" in controller.step([-3.0]).status
    assert "not a finite number: u@-1" in controller.step({"x": 0.0, "u@-1": np.nan}).status
    assert controller.step([0.1]).ok


def test_what_does_not_go_with_dead_times_is_refused():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    both = lag(inputs=("u", "d"), disturbances=(), u=1)
    for system, options, message in [
        (lag(u=1), {"input_degree": 1}, "input_degree=0"),
        (both, {"terminal": nmpc.QuasiInfinite()}, "same dead time on all inputs"),
        (both, {"horizon": [1, 1.5]}, "whole samples"),
        (lag(u=3), {"shrinking": True}, "ends before its first move arrives"),
        (lag(x=1), {"cost": nmpc.Economic(m.x[0] * m.u[0])}, "term of both 'x'.*Expression"),
    ]:
        with pytest.raises(nmpc.DataError, match=message):
            nmpc.Controller(system, **({"sample_time": 0.5, "horizon": 4, "cost": COST} | options))
    nmpc.Controller(lag(x=1), sample_time=0.5, horizon=4, cost=nmpc.Economic(m.u[0] ** 2 - m.x[0]))
