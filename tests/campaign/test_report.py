"""Runs that finish are not thereby sound: what `sweep` and `run` say of them."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import pyomo_nmpc as nmpc
from tests.browser import browser  # noqa: F401
from tests.loop.test_recorder import WEAK, controller_of, loop_of, tank
from tests.reports import Report
from tests.test_cli import command  # noqa: F401


def study(top: float = 10.0, hard: bool = False) -> nmpc.Study:
    """The level rises to 3, or stays at 0 above a hard limit."""
    m, system = tank()
    limit = nmpc.Bound("x", upper=top, soft=None if hard else WEAK)
    return nmpc.Study(loop_of(system, controller_of(system, nmpc.Economic(-m.margin[0]), constraints=[limit])), steps=4)


@pytest.mark.slow
def test_the_report_counts_the_runs_that_pass_a_bound(browser, tmp_path):  # noqa: F811
    campaign = nmpc.sweep(study, grid={"top": [10.0, 2.5, 1.0]}, executor=ThreadPoolExecutor(1))
    report = Report(browser, campaign, tmp_path)
    assert (report.verdict, report.bad_cards) == ("not ok", {"past a bound": "2"})
    assert "runs 1, 2" in report.remarks and "x by 2 m" in report.remarks
    assert report.cards["median profit"] == f"{10 * 4**2 / 2 - 2 * 4:g}"
    assert report.column("Runs that were not ok", "top") == {"1": "2.5", "2": "1"}
    assert "not ok" in repr(campaign)


@pytest.mark.parametrize("words", [["run"], pytest.param(["sweep", "--runs", "1"], marks=pytest.mark.slow)])
def test_a_command_exits_with_1_if_most_moves_fail(words, command):  # noqa: F811
    code, text = command(words[0], __file__, *words[1:], "--top=-1", "--hard")
    assert (code, "Not ok: " in text, "report.html" in text) == (1, True, True), text


@pytest.mark.slow
def test_a_soft_limit_that_gives_way_is_told_but_ends_no_script(command):  # noqa: F811
    code, text = command("run", __file__, "--top", "2.5")
    assert (code, "Not ok: x was past its upper bound of 2.5 m" in text, "72 $ profit" in text) == (0, True, True), text
