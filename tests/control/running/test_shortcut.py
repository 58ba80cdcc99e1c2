"""Feedback by one kernel makes the moves of the long way, which a dict always takes."""

import copy

import numpy as np
import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from tests.calls import files_of_calls
from tests.plants import cart

NAMES = pd.Index(["T0", "TK", "T", "cB", "cA"])


def build(reactor, strategy):
    cost = nmpc.Tracking(setpoints={"cB": 1.0, "flow": 14.19, "QK": -1113.5}, weights={"flow": 1e-3, "QK": 1e-8})
    limits = [nmpc.RateLimit("flow", max_move=1.5), nmpc.Bound("T", upper=114.6)]
    return nmpc.Controller(reactor, sample_time=20, horizon=8, cost=cost, constraints=limits, strategy=strategy)


@pytest.mark.parametrize(
    "strategy", [nmpc.RealTimeIteration(), nmpc.RealTimeIteration(safeguards=False), nmpc.AdvancedStep()], ids=repr
)
def test_through_limits_faults_and_updates(reactor, strategy):
    quick, slow, plant = build(reactor, strategy), build(reactor, strategy), nmpc.Simulator(reactor, sample_time=20)
    random, short = np.random.default_rng(0), 0
    for k in range(70):
        state = pd.Series(plant.values[NAMES].to_numpy() * (1 + 1e-4 * random.normal(size=5)), NAMES)
        state["cA"] *= {20: np.nan, 30: 1.3}.get(k, 1)
        for controller in (quick, slow):
            controller.prepare(disturbances={"T0": 104.0} if k == 25 else None)
            if k == 40:
                controller.update(setpoints={"cB": 1.05}, constraints=[nmpc.RateLimit("flow", max_move=1.0)])
            if k == 50:
                controller.applied({"flow": 15.0})
        quick = copy.deepcopy(quick) if k == 60 else quick
        (move, calls), expected = files_of_calls(quick.feedback, state), slow.feedback(state.to_dict())
        assert (move.status, move.time, quick.time) == (expected.status, expected.time, slow.time)
        assert move.u == pytest.approx(expected.u, rel=1e-9)
        if move.ok and k % 10 == 5:
            pd.testing.assert_frame_equal(move.prediction, expected.prediction, rtol=1e-8)
            pd.testing.assert_frame_equal(move.gain, expected.gain, rtol=1e-6)
        short += len(calls) < 10
        plant.step(move, {"T0": 104.9 + 0.02 * k})
    assert 50 < short < 70


def test_an_array_calls_no_pandas_and_a_move_keeps_its_values(reactor):
    controller, plant, moves = build(reactor, nmpc.RealTimeIteration()), nmpc.Simulator(reactor, sample_time=20), []
    for _ in range(15):
        controller.prepare()
        move, calls = files_of_calls(controller.feedback, plant.state.to_numpy().copy())
        moves.append((move, move.u.copy(), move.gain))
        plant.step(move)
    assert len(calls) <= 4 and not any("pandas" in name for name in calls)
    assert all((move.u == inputs).all() and move.gain.equals(gain) for move, inputs, gain in moves)
    assert 0 < move.timing.feedback < np.inf
    controller.prepare()
    with pytest.raises(nmpc.DataError, match="state"):
        controller.feedback(np.ones(3))


def closed_loop_of(controller, system, script):
    """What can be seen of each move, and the Python calls of each preparation."""
    plant = nmpc.Simulator(system, sample_time=controller.sample_time)
    random = np.random.default_rng(1)
    moves = []
    counts = []
    for k in range(60):
        controller = script(controller, k) or controller
        counts.append(len(files_of_calls(controller.prepare)[1]))
        state = plant.state.to_numpy() * (1 + 1e-4 * random.normal(size=4)) * (1.2 if k == 45 else 1)
        moves.append(controller.feedback(state))
        if k % 17 == 0:
            assert moves[-1].objective >= 0  # which takes the solution early
        plant.step(moves[-1])
    return moves, counts


def eventful(controller, k):
    if k == 20:
        controller.update(setpoints={"cB": 1.04}, weights={"cB": 30})
    if k == 28:
        controller.applied({"flow": 15.0})
    if k == 33:
        controller.prepare()
    return copy.deepcopy(controller) if k == 38 else None


@pytest.mark.parametrize(
    ("options", "reduction"),
    [
        ({}, "sparse_riccati"),
        ({"transcription": nmpc.MultipleShooting(integrator=nmpc.RungeKutta(steps=2))}, "sparse_riccati"),
        ({"horizon": 40, "blocks": [1, 2, 5], "strategy": nmpc.RealTimeIteration(shift=False)}, "sparse_riccati"),
        ({"horizon": [1, 1, 2, 4]}, "condense"),
        ({"horizon": 150}, "riccati"),
    ],
    ids=["collocation", "explicit", "blocks", "condensing", "dense"],
)
def test_a_preparation_by_one_kernel_gives_the_moves_of_the_long_way(reactor, options, reduction, monkeypatch, request):
    def run():
        cost = nmpc.Tracking(setpoints={"cB": 1.07, "flow": 14.19, "QK": -1113.5}, weights={"flow": 1e-3, "QK": 1e-8})
        settings = {"sample_time": 20, "horizon": 8, "strategy": nmpc.RealTimeIteration()} | options
        return closed_loop_of(nmpc.Controller(reactor, cost=cost, **settings), reactor, eventful)

    if reduction != "sparse_riccati":
        request.getfixturevalue("by_sweeps")
    quick, counts = run()
    monkeypatch.setattr("pyomo_nmpc.solvers.iterations.quiet_step.QuietStep.is_possible", lambda _: False)
    slow, long_counts = run()
    for move, expected in zip(quick, slow, strict=True):
        assert (move.status, move.time, move.iterations) == (expected.status, expected.time, expected.iterations)
        assert (move.u.tolist(), move.objective) == (expected.u.tolist(), expected.objective)
    for move, expected in zip(quick[5::9], slow[5::9], strict=True):
        pd.testing.assert_frame_equal(move.prediction, expected.prediction, check_exact=True)
        pd.testing.assert_frame_equal(move.gain, expected.gain, check_exact=True)
    keeps_bound = reduction == "riccati"  # on the slack, as the horizon is long
    assert np.median(counts) < (0.8 if keeps_bound else 0.3) * np.median(long_counts)


def test_noise_at_a_hard_limit_is_answered_at_once_and_told_where_it_breaks_that(caplog):
    """The cart rides its speed limit. An estimate beyond that cannot be braked before the first collocation point."""

    def build():
        cost = nmpc.Tracking(setpoints={"x[0]": 100.0, "u": 0.0}, weights={"x[0]": 1e-2, "u": 0.1})
        limits = [nmpc.Bound("x[1]", upper=1.0), nmpc.Bound("u", lower=-0.2, upper=0.2)]
        strategy = nmpc.RealTimeIteration()
        return nmpc.Controller(cart(), sample_time=0.5, horizon=8, cost=cost, constraints=limits, strategy=strategy)

    quick, slow, plant = build(), build(), nmpc.Simulator(cart(), sample_time=0.5)
    random, short = np.random.default_rng(0), {True: 0, False: 0}
    plant.update({"x[1]": 1.0})
    for _ in range(60):
        state = plant.state.to_numpy() + np.array([0, 0.02 * random.normal()])
        quick.prepare()
        slow.prepare()
        (move, calls), expected = files_of_calls(quick.feedback, state), slow.feedback(state.tolist())
        assert (move.status, move.fallback) == (expected.status, expected.fallback)
        assert move.u == pytest.approx(expected.u, abs=1e-7)
        short[move.ok] += not any("planner" in name for name in calls)
        plant.step(move)
    assert short[True] > 30 and short[False] > 3
    told = [record.message for record in caplog.records if "cannot be kept" in record.message]
    assert told and all(told.count(message) == 2 for message in told)
