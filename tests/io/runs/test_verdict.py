"""The top of a report, from tables in which the faults are known."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_nmpc as nmpc
from pyomo_nmpc.io.labels import unit_of
from pyomo_nmpc.io.runs import events
from pyomo_nmpc.loop.run import headline_of

CHECKPOINTS = Path(__file__).parents[2] / "checkpoints"
LABELS = {"time": "time, min", "x": "level, m", "u": "inflow, m³/min"}


def run_of(columns, rows=30, **options):
    frame = pd.DataFrame({"time": np.arange(float(rows)), "x": 1.0, "u": 0.5, "status": "ok", "feedback_s": 0.01})
    return nmpc.Run(frame.assign(**columns), **{"inputs": ["u"], "labels": LABELS} | options)


def cards(run):
    return {card.words: card.figure for card in headline_of(run).cards}


def bad_cards(run):
    return {card.words: card.figure for card in headline_of(run).cards if card.bad}


def titles(figure):
    return [axes.get_title("left").partition(":")[0] for axes in figure.axes]


def test_a_sound_run_is_ok_and_gives_its_error_with_the_unit():
    run = run_of({"x.setpoint": 1 + 0.25 * (-1) ** np.arange(30)})
    assert (headline_of(run).verdict, run.summary["status"], bad_cards(run)) == ("ok", "ok", {})
    assert cards(run)["rms error of x"] == "0.25 m"
    assert run.summary["units"] == {"x": "m", "u": "m³/min"}


def test_each_mode_of_a_served_loop_is_counted():
    modes = ["writing"] * 4 + ["manual"] * 2 + ["holding: u: BadNotWritable"] * 2 + ["holding: no connection"] * 22
    run = run_of({"mode": modes})
    assert bad_cards(run) == {"without a connection": "22", "held for other causes": "2"}
    assert "holding in 22 of 30 samples: no connection" in run.summary["status"]
    assert run.summary["modes"]["manual"] == 2
    assert headline_of(run).failed
    assert headline_of(run_of({"mode": "advising"})).verdict == "ok, with 1 note"


def test_a_variable_called_mode_is_no_mode():
    assert headline_of(run_of({"mode": np.arange(30.0)})).verdict == "ok"


def test_a_slow_sample_is_a_trouble_only_on_the_wall_clock_and_never_the_first():
    slow = {"feedback_s": [100.0, 100.0] + [0.01] * 28}
    assert headline_of(run_of(slow)).verdict == "ok, with 1 note"
    served = run_of(slow | {"mode": "writing", "time": [0, 1, *range(4, 32)]})
    assert bad_cards(served) == {"over the sample time": "1", "samples skipped": "2"}


@given(st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=30))
def test_an_alarm_is_one_event_from_each_rise_of_each_sensors_fault(raised):
    texts = ["; ".join(["a: frozen"] * a + ["b: drifting"] * b) or "ok" for a, b in raised]
    summary = run_of({"sensor_status": texts}, len(raised)).summary
    rises = (np.diff(np.array([(False, False), *raised], dtype=int), axis=0) == 1).sum()
    assert summary["alarm_events"] == rises
    assert summary["sensor_alarms"] == sum(map(any, raised))  # the samples, as ever
    assert (summary["status"] == "ok") == (rises == 0)


def test_a_status_with_changing_numbers_is_one_event_but_another_variable_is_another():
    statuses = [f"the reading T[{1 + (k > 3)}] = {k}.5e-3 is implausible" for k in range(6)] + ["ok"] * 24
    found = events.all_of(run_of({"estimator_status": statuses})._table())
    assert [(event.first, event.samples, event.status) for event in found] == [(0, 4, statuses[0]), (4, 2, statuses[4])]


@pytest.mark.parametrize(
    ("read", "verdict"),
    [
        (range(0, 400, 50), "ok"),  # a laboratory
        ([*range(100), *range(120, 400)], "ok, with 1 note"),
        (range(100), "not ok"),
        ([], "not ok"),
    ],
)
def test_a_sensor_is_silent_by_its_own_rate(read, verdict):
    measured = np.where(np.isin(np.arange(400), read), 1.0, np.nan)
    assert headline_of(run_of({"x.measured": measured, "estimator_status": "ok"}, 400)).verdict == verdict


def test_a_bound_that_is_passed_is_named_and_drawn_however_far_it_is():
    run = run_of({"y": 100 + 0.01 * np.arange(30)}, bounds={"y": (-math.inf, 8)}, labels={"y": "pressure, kPa"})
    assert run.summary["status"] == "y was past its upper bound of 8 kPa in 30 samples, by up to 92.3 kPa"
    figure = run.plot()
    assert titles(figure) == ["y", "u"]
    assert figure.axes[0].get_ylim()[0] < 8


def test_riding_a_bound_within_the_error_of_discretization_is_ok_but_on_record():
    summary = run_of({"x": np.minimum(np.arange(30.0), 10.0001)}, bounds={"x": (0, 10)}).summary
    assert summary["status"] == "ok"
    assert summary["violations"] == {"x": {"samples": 19, "furthest": pytest.approx(1e-4), "slight": True}}


def test_a_lasting_offset_and_an_estimator_that_is_sure_and_wrong_are_notes():
    estimate = {"x.estimate": 1.5, "x.std": 0.01, "estimator_status": "ok"}
    offset, wrong = run_of({"x.setpoint": 2.0} | estimate).summary["notes"]
    assert "offset from the setpoint: x by -1 m" in offset
    assert "estimates of x miss the true value" in wrong
    assert run_of({"x.setpoint": [1.0] * 28 + [2.0] * 2}).summary["notes"] == []  # it has had no time


def test_a_value_that_is_no_number_is_a_trouble_and_the_summary_stays_json(tmp_path):
    run_of({"x": [1.0] * 29 + [np.nan], "x.setpoint": 1.0, "u": np.nan}).save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert "x was not a finite number" in summary["status"]
    assert summary["inputs"]["u"]["min"] is None


def test_forty_thermometers_leave_room_for_the_one_unknown():
    thermometers = {f"T[{k}].{kind}": 1.0 for k in range(40) for kind in ("measured", "estimate")}
    unknown = {"feed": 1.0, "feed.estimate": 1.0, "feed.std": 1.0, "estimator_status": "ok"}
    run = run_of(thermometers | unknown | {"x.setpoint": 1.0, "x.estimate": 1.0}, disturbances=["feed"])
    panels = run._table().estimate_panels
    assert (len(panels), panels[0], panels[-1]) == (12, "x", "feed")


def test_an_earlier_releases_replay_has_no_estimate_of_its_inputs():
    """It recorded the input of the sample before as that."""
    u = np.arange(30.0)
    frame = pd.DataFrame({"time": u, "u": u, "u.estimate": u - 1, "x.estimate": 1.0, "estimator_status": "ok"})
    run = nmpc.Run(frame, inputs=["u"])
    assert run.summary["estimation_error"] == {}
    assert titles(run.plot()) == ["x", "u"]


@pytest.mark.parametrize("version", [1, *(pytest.param(later, marks=pytest.mark.slow) for later in (2, 3))])
def test_a_saved_run_of_each_version_makes_a_report(version, tmp_path):
    nmpc.load(CHECKPOINTS / f"version-{version}").save(tmp_path)
    assert "<b>3</b>samples" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        ("temperature, °C", "°C"),
        ("m³/min", "m³/min"),
        ("margin [$/h]", "$/h"),
        ("purity, wt%", "wt%"),
        ("revenue, EUR", "EUR"),
        ("heat capacity, J/(kg K)", "J/(kg K)"),
        ("level, upper tank", ""),
        ("methanol mole fraction", ""),
        ("PET", ""),
        (None, ""),
    ],
)
def test_the_unit_of_a_label(label, unit):
    assert unit_of(label) == unit
