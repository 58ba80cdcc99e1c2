"""The contests' figures, verdicts and pages, from made-up times."""

import pytest

from benchmarks.peers import figures, installation, page, rules, turns
from benchmarks.peers.contests import main_groups


def result(prepare, feedback, touches=True, **facts):
    sample = {"prepare": prepare, "feedback": feedback, "touches": touches}
    return {"rounds": [[sample] * 3] * 2, "megabytes": 300, "method": "a method", "run": "today", **facts}


def test_a_ratio_takes_our_faster_method_and_is_judged():
    group = {"acados": result(1, 2), "collocation": result(5, 1), "explicit": result(1.5, 0.5)}
    ratios = figures.of_plant({"pendulum": group}, "pendulum")
    assert list(ratios) == ["From Python"]
    assert ratios["From Python"].value == 1.5
    assert "1.5 (1.5 to 1.5) **missed**" in page.headline({"pendulum": group})
    assert page.wins({"pendulum": group}) == "- acados prepares faster: pendulum.\n"


def test_other_moves_and_an_untouched_wall_are_faults():
    group = main_groups()["chain of 5"]
    good = {"acados": result(1, 1, difference=0.04), "explicit": result(1, 1, difference=0.01)}
    assert not list(turns.faults(group, good))
    inaccurate, idle = turns.faults(
        group, {"acados, accurate": good["acados"], "explicit": result(1, 1, touches=False)}
    )
    assert "4 % from those of 'reference'" in inaccurate
    assert "never touches the wall" in idle


def test_a_table_is_rewritten_only_when_all_its_groups_have_run():
    text = "before\n<!-- times -->\nold\n<!-- /times -->\nafter"
    results = {plant: {"acados": result(0.002, 0.001)} for plant in page.PLANTS}
    new = page.rewritten(text, results)
    assert "| Reactor | acados: a method | 2 | 1 | 3 |" in new
    assert "old" not in new
    assert new.endswith("<!-- /times -->\nafter")
    del results["column"]
    assert page.rewritten(text, results) == text


def test_the_manual_has_a_place_for_every_table():
    text = (turns.ROOT / "docs" / "reference" / "performance.md").read_text(encoding="utf-8")
    for part in page.PARTS.keys() - {page.readme}:
        assert f"<!-- {part.__name__} -->" in text
        assert f"<!-- /{part.__name__} -->" in text


def test_the_start_does_not_count_in_a_difference():
    assert rules.difference([[9.0], [0.5], [0.0], [7.0]], [[0.0], [0.0], [0.0]]) == 0.5


def test_a_folder_without_acados_is_named(tmp_path):
    with pytest.raises(SystemExit, match="neither a checkout of acados nor"):
        installation.environment(tmp_path)
    (tmp_path / "interfaces" / "acados_template").mkdir(parents=True)
    with pytest.raises(SystemExit, match="has not been installed"):
        installation.environment(tmp_path)
