"""Ranked limits, against one linear program after another."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pyomo_nmpc as nmpc
from tests.plants import linear

SLOW = nmpc.Tracking(setpoints={"u[0]": 0.0}, move_weights={"u[0]": 0.1})


def fan(gains):
    """Each state follows its own multiples of the inputs, all but at once."""
    return linear(-1e4 * np.eye(len(gains)), 1e4 * np.array(gains, dtype=float))


def controller(system, limits, cost=SLOW, **options):
    return nmpc.Controller(system, sample_time=1, horizon=4, cost=cost, constraints=limits, **options)


def run(own, steps=5):
    return nmpc.ClosedLoop(nmpc.Simulator(own.system, sample_time=1), own).run(steps).frame


@pytest.mark.parametrize("gain", [1.0, 1e-3, 1e3])
@pytest.mark.parametrize("first", [1, 3])
def test_the_lower_rank_gives_way_whatever_the_gains(strategy, gain, first):
    limits = [nmpc.Bound("x[0]", lower=2, rank=first), nmpc.Bound("x[1]", upper=gain, rank=2)]
    frame = run(controller(fan([[1], [gain]]), limits, strategy=strategy))
    assert (frame["status"] == "ok").all()
    assert frame["u[0]"].iloc[1:].tolist() == pytest.approx([1 if first == 1 else 2] * 4, abs=2e-3)


def test_a_move_says_what_has_given_way_and_costs_no_more_for_it(strategy):
    limits = [nmpc.Bound("u[0]", lower=2, rank=1), nmpc.Bound("u[0]", upper=1.5, rank=2)]
    own = controller(fan([[1]]), limits, strategy=strategy)
    move = own.step([0.0])
    assert move.ok
    assert move.violations.to_dict() == pytest.approx({"u[0]": 0.5}, abs=1e-5)
    assert move.objective == pytest.approx(4.1 * 1.5**2, rel=1e-4)
    own.update(constraints=[nmpc.Bound("u[0]", upper=5, rank=2)])
    for _ in range(2):
        move = own.step([1.5])
        assert (move.u[0], move.violations.size) == (pytest.approx(2, abs=1e-5), 0)


@pytest.mark.slow
@settings(max_examples=9)
@given(seed=st.integers(0, 10**6))
def test_each_rank_is_kept_as_well_as_the_higher_ones_allow(seed):
    random = np.random.default_rng(seed)
    gains, sides, ranks = random.normal(size=(7, 2)), random.normal(-0.7, 1, 7), random.permutation(7) + 1
    limits = [nmpc.Bound(f"x[{i}]", upper=sides[i], rank=int(ranks[i])) for i in range(7)]
    strategy = [nmpc.FullSolve(), nmpc.SQP(), nmpc.RealTimeIteration()][seed % 3]
    cost = nmpc.Tracking(setpoints={"u[0]": 0.0, "u[1]": 0.0})
    frame = run(controller(fan(gains), [*limits, nmpc.Bound("u", lower=-5, upper=5)], cost, strategy=strategy), 4)
    reached = np.full(7, 1e3)
    for i in np.argsort(-ranks):
        reached[i] = max(linprog(gains[i], gains, reached + 1e-9, bounds=(-5, 5)).fun, sides[i])
    assert (frame["status"] == "ok").all()
    found = np.maximum(gains @ frame[["u[0]", "u[1]"]].iloc[-1].to_numpy(), sides)
    assert found == pytest.approx(reached, abs=0.02)


def test_a_limit_with_no_rank_is_above_all_and_its_failure_is_one(strategy):
    limits = [nmpc.Bound("x[0]", lower=2, rank=5), nmpc.Bound("x[0]", upper=1)]
    own = controller(fan([[1]]), limits, strategy=strategy)
    assert run(own)["u[0]"].iloc[-1] == pytest.approx(1, abs=2e-3)
    own.update(constraints=[nmpc.Bound("u[0]", lower=1.5)])
    move = own.step([1.0])
    assert (move.ok, move.fallback, move.u[0]) == (False, "softened", pytest.approx(1.5))
    assert "the bound on 'x[0]'" in move.status


def test_ranks_hold_in_a_tree_and_survive_a_checkpoint(strategy, tmp_path):
    system = linear([[-50]], [[50]], E=[[50]])
    limits = [nmpc.Bound("x[0]", lower=1, rank=1), nmpc.Bound("x[0]", upper=1.2, rank=2)]
    own = controller(system, limits, strategy=strategy, robust=nmpc.ScenarioTree({"d[0]": [0, 0.5]}))
    assert own.step([0.7]).scenarios["x[0]"].max() == pytest.approx(1.2, abs=0.06)
    own.save(tmp_path / "own.nmpc")
    ours, theirs = own.step([0.7]), nmpc.load(tmp_path / "own.nmpc").step([0.7])
    assert (ours.ok, theirs.ok) == (True, True)
    assert theirs.u == pytest.approx(ours.u, abs=1e-6)
    assert ours.u[0] == pytest.approx(0.7, abs=0.06)


@pytest.mark.parametrize("least", [0.3, 0.35, 0.4])
def test_a_batch_meets_its_end_specification_though_it_has_left_no_room_for_it(strategy, least):
    """The lower rank gives way just enough, so from sample to sample the higher one can barely be kept."""
    lags = linear([[-0.3, 0], [0.4, -0.4]], [[0.5], [0]], x0=[0, 0])
    limits = [
        nmpc.Bound("x[1]", lower=least, rank=2, at_end=True),
        nmpc.Bound("x[0]", upper=0.1, rank=1),
        nmpc.Bound("u[0]", lower=-0.5, upper=0.9),
    ]
    own = nmpc.Controller(
        lags, sample_time=1, horizon=6, shrinking=True, cost=SLOW, constraints=limits, strategy=strategy
    )
    plant = nmpc.Simulator(lags, sample_time=1)
    for _ in range(6):
        plant.step(move := own.step(plant.state))
        assert move.status == "ok"
    assert plant.state["x[1]"] == pytest.approx(least, abs=1e-3)
