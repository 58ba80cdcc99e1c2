"""Chen's reactor and the semi-batch reactor, on plants that differ from the model."""

import json

import pytest

import pyomo_nmpc as nmpc
from case_studies import batch_uncertain, cstr_tunings
from tests.campaign.test_sweep import Counting

TOLERANCE, SETPOINT = 0.02, 1.09  # mol/l, of the benchmark
CONTROLS = ["nominal", "tree", "back-off", "worst-model", "worst-plan"]


def chen(tuning, runs):
    options = {"noise": True, "tuning": tuning}
    table = nmpc.sweep(cstr_tunings.study, runs=runs, options=options, seed=1, executor=Counting()).table
    assert (table["failed_moves"] == 0).all()
    return table[table["highest_cB"] >= SETPOINT - TOLERANCE]


def test_our_tuning_keeps_chens_tolerance_with_calm_cooling():
    table = chen("ours", 2)  # the first cannot reach the setpoint
    assert table["worst_offset"].item() < TOLERANCE
    assert table["QK.travel"].item() < 3 * 9000  # of its range, over four steps


@pytest.mark.slow
def test_our_tuning_keeps_the_tolerance_on_plants_where_the_papers_does_not():
    ours, papers = chen("ours", 16), chen("paper", 16)
    assert len(ours) == 11
    assert ours["worst_offset"].max() < TOLERANCE < papers["worst_offset"].max()
    assert 5 * ours["QK.travel"].max() < papers["QK.travel"].median()


@pytest.mark.parametrize(("options", "same"), [({}, True), ({"tuning": "paper"}, True), ({"tuning": "ours"}, False)])
def test_a_released_campaign_of_the_papers_tuning_is_still_the_same_study(options, same, tmp_path):
    nmpc.sweep("cstr-uncertain", options=options, steps=1, directory=tmp_path, executor=Counting())
    stored = json.loads((tmp_path / "campaign.json").read_text())
    assert ((stored["study"], stored["options"]) == ("aeb1dd1261b740c8", {"noise": False})) == same  # as released


def batches(plant, controls):
    fixed = {name: (value, value) for name, value in plant.items()}
    campaign = nmpc.sweep(batch_uncertain.study, parameters=fixed, grid={"control": controls}, executor=Counting())
    assert (campaign.table["failed_moves"] == 0).all()
    return campaign.table.set_index("control")


@pytest.mark.slow
def test_on_the_worst_plant_nominal_control_is_unsafe_and_the_tree_is_not():
    hottest = batches(batch_uncertain.WORST, CONTROLS)["highest_T_failure"]
    assert hottest["nominal"] > 105
    assert hottest[["tree", "worst-model", "worst-plan"]].tolist() == pytest.approx([100] * 3, abs=0.01)
    assert hottest["back-off"] < 102


@pytest.mark.slow
def test_on_a_lively_plant_the_tree_earns_more_than_the_plan_for_the_worst():
    table = batches({"activity": 1.2}, ["tree", "worst-plan"])
    assert not table["unsafe"].any()
    assert table.loc["tree", "profit"] > table.loc["worst-plan", "profit"] + 50
