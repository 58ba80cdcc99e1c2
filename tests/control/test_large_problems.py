"""The default strategy has no cliff, and limits that conflict cost a few iterations."""

import pytest

import pyomo_nmpc as nmpc
from benchmarks import problems, two_columns
from mhe import MHE
from pyomo_nmpc.solvers.iterations.rounded_kinks import RoundedKinks


@pytest.fixture
def without_last_resort(monkeypatch):
    monkeypatch.setattr(RoundedKinks, "solve", lambda *_, **__: pytest.fail("IPOPT was asked"))


@pytest.fixture(scope="module")
def problem():
    return problems.column_problem(problems.column_system(), horizon=6)


def test_the_default_for_a_large_problem_is_sqp_and_makes_the_move_of_ipopt(problem):
    state = problem.system.nominal[list(problem.system.states)]
    default, ipopt = (problem.controller(strategy).step(state) for strategy in (None, nmpc.FullSolve()))
    assert len(default.log) == default.iterations > 1
    assert default.u == pytest.approx(ipopt.u, rel=1e-5)
    small = problems.reactor_problem()
    assert small.controller(None).step(small.system.nominal[list(small.system.states)]).log.empty


@pytest.mark.slow
def test_so_it_is_for_a_moving_window(problem):
    options = {"sample_time": 30, "horizon": 4, "measurements": {"T[14]": 0.01}, "estimate": ["xF"]}
    options |= {"process_noise": {"xF": 0.003}, "initial_std": {"xF": 0.01}}
    default, ipopt = (MHE(problem.system, strategy=strategy, **options) for strategy in (None, nmpc.FullSolve()))
    assert default._problem.arguments["strategy"] == nmpc.SQP()
    for k in range(4):
        reading = [problem.system.nominal["T[14]"] + 0.01 * k]
        assert default.step(reading).state["xF"] == pytest.approx(ipopt.step(reading).state["xF"], abs=1e-6)


def test_limits_that_conflict_give_way_within_a_few_iterations(problem, without_last_resort):
    controller, plant = problem.controller(None), nmpc.Simulator(problem.system, sample_time=problem.sample_time)
    limit = 1.08 * plant.state["x[14]"]
    controller.update(constraints=[nmpc.Bound("x[14]", lower=limit)])
    moves = []
    for _ in range(12):
        moves.append(controller.step(plant.state))
        plant.step(moves[-1], problem.upset)
    assert moves[0].fallback == "softened" and "x[14]" in moves[0].status
    assert max(move.iterations for move in moves if not move.ok) <= 8
    assert moves[-1].ok and plant.state["x[14]"] >= limit - 1e-6


@pytest.mark.slow
def test_two_columns_from_far_off_and_with_a_limit_out_of_reach(without_last_resort):
    problem = problems.two_columns_problem(two_columns.system())
    controller, state = problem.controller(None), problem.system.nominal[list(problem.system.states)]
    assert controller.step(state.mask(state.index.str.contains("x", regex=False), 0.3)).ok
    controller.reset()
    controller.update(constraints=[nmpc.Bound("column1.x[1,0]", lower=0.3)])
    move = controller.step(state)
    assert "infeasible" in move.status and move.iterations <= 12
