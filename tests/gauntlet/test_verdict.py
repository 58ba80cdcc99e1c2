"""The gauntlet's rules, on made-up runs, and its figures against closed forms."""

import math
from dataclasses import replace

import pytest

from benchmarks.gauntlet import __main__ as command
from benchmarks.gauntlet import tables
from benchmarks.gauntlet.loop import Sample
from benchmarks.gauntlet.plant import LOOKS
from benchmarks.gauntlet.plants import PLANTS
from benchmarks.gauntlet.runs import Case, Run, measure, play
from benchmarks.gauntlet.tasks import Task
from benchmarks.gauntlet.verdict import judge, targets_met


def run(strategy, task="steps", estimator="ekf", **figures):
    return Run(Case("sphere", task, estimator, strategy), 10, **{"cost": 1.0, "excess": [-0.01]} | figures)


def passes(*runs):
    return [not verdict.cause for verdict in judge(runs)]


def test_a_cost_may_be_a_tenth_above_the_best():
    assert passes(run("full"), run("sqp", cost=1.09), run("rti", cost=1.11), run("advanced", cost=math.nan)) == [
        True,
        True,
        False,
        False,
    ]


def test_costs_near_zero_have_a_floor():
    assert passes(run("full", cost=1e-9), run("sqp", cost=9e-4), run("rti", cost=2e-3)) == [True, True, False]


def test_only_rivals_are_compared():
    assert passes(run("full"), run("sqp", estimator="ukf", cost=5), run("sqp", "broken", cost=5)) == [True] * 3


@pytest.mark.parametrize(
    "fault", [{"excess": [0.03, -1]}, {"inputs_kept": False}, {"distance": 0.06}, {"error": "Boom"}]
)
def test_a_cheap_run_that_breaks_a_rule_misses_and_sets_no_best(fault):
    assert passes(run("full"), run("rti", cost=0.1, **fault)) == [True, False]


def test_rivals_cannot_pass_by_failing_alike():
    assert passes(run("full", distance=0.5), run("rti", distance=0.5)) == [False, False]
    assert passes(run("full", "unreachable", excess=[-0.5]), run("rti", "unreachable", excess=[-0.5])) == [False, False]
    assert passes(run("full", "broken", excess=[0.5]), run("rti", "broken", excess=[0.5])) == [False, False]


def test_a_broken_limit_is_judged_against_the_least_violation():
    peaks = {"full": 1.02, "sqp": 1.1, "rti": 1.15}
    assert passes(*(run(s, "broken", excess=[peak] * LOOKS + [0]) for s, peak in peaks.items())) == [True, True, False]


def test_the_targets_allow_few_misses_and_no_silent_one():
    good, silent = [run(str(number)) for number in range(49)], run("rti", cost=2)
    told = replace(silent, not_ok=1)
    assert targets_met(judge([*good, told]))
    assert not targets_met(judge([*good[1:], told]))
    assert not targets_met(judge([*good, silent]))


def test_the_figures_of_a_ramp():
    plant = PLANTS["wind_turbine"]()  # sizes 0.3 and 30, a limit of 135, and a brake that starts at 36,000 of 60,000
    rotors = [1.2 + 0.3 * look / LOOKS for look in range(LOOKS + 1)]
    path = [{"rotor": rotor, "generator": 100 * rotor, "brake": 66_000} for rotor in rotors]
    figures = measure(plant, Task({}, {}, [{"rotor": 1.2}], [{}], [0]), [Sample({}, {}, path, [])])
    assert figures["cost"] == pytest.approx(1 / 3 + 0.1 * 0.5**2)
    assert (figures["distance"], max(figures["excess"])) == pytest.approx((1, 0.5))
    assert not figures["inputs_kept"]


def test_an_exception_is_a_miss(monkeypatch):
    monkeypatch.setattr("pyomo_nmpc.Controller.feedback", lambda *_: 1 / 0)
    (verdict,) = judge([play(Case("sphere", "steps", "none", "full"))[0]])
    assert verdict.cause.startswith("ZeroDivisionError in sample 0")
    assert not verdict.silent


def test_a_plant_that_runs_away_behind_ok_moves_is_a_silent_miss(monkeypatch):
    monkeypatch.setattr("benchmarks.gauntlet.plant.odeint", lambda *_, **__: [[math.inf]])
    (verdict,) = judge([play(Case("sphere", "steps", "none", "full"))[0]])
    assert verdict.cause.startswith("Runaway") and verdict.silent


def test_saved_results_give_the_same_table_and_go_into_the_page(tmp_path, monkeypatch, capsys):
    page, results = tmp_path / "page.md", str(tmp_path / "runs.jsonl")
    page.write_text(f"above\n{tables.MARKER}\nstale\n{tables.MARKER}\nbelow\n")
    monkeypatch.setattr(command, "PAGE", page)
    choice = ["--plants", "sphere", "--tasks", "steps", "--estimators", "none", "--strategies", "full"]
    assert command.main([*choice, "--out", results]) == 0
    table = capsys.readouterr().out
    assert "1 of 1 runs pass" in table
    assert command.main(["--load", results, "--write"]) == 0
    assert page.read_text() == f"above\n{tables.MARKER}\n\n{table}\n{tables.MARKER}\nbelow\n"
