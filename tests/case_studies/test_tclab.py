"""The lab's study, and the command that fits it."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pyomo_nmpc as nmpc
from case_studies import tclab
from pyomo_nmpc.cli import app

STUDY = """
import mhe
import pyomo_nmpc as nmpc
from tests.mhe.fitting.plants import LAG


def study(tau: float = 1.0):
    m = LAG.model(gain=1, tau=tau)
    m.t.doc, m.x.doc, m.u.doc = "time, min", "level, m", "flow, l/min"
    system = nmpc.System(m, inputs=[m.u], parameters=[m.gain, m.tau])
    controller = nmpc.Controller(system, sample_time=1, horizon=2, cost=nmpc.Tracking(setpoints={"x": 1}))
    estimator = mhe.EKF(system, sample_time=1, measurements={"x": 0.01}, initial_std={"x": 0.01})
    return nmpc.Study(nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), controller, estimator), steps=3)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """With a lag of gain 2 and 5 min, in a file with other names and units."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.py").write_text(STUDY)
    for name, flow in (("a.csv", 1.0), ("b.csv", 3.0)):
        table = pd.DataFrame({"TimeSec": 30.0 * np.arange(40), "FI-1 [l/h]": 60 * flow})
        table.assign(**{"LI-2 [cm]": 200 * flow * (1 - np.exp(-table["TimeSec"] / 300))}).to_csv(name, index=False)

    def invoke(tags, *words):
        (tmp_path / "tags.toml").write_text(tags)
        return CliRunner().invoke(app, [*words, "--tags", "tags.toml", "--out", "out"])

    return invoke


TAGS = 'convert_units = true\n[tags]\nu = "FI-1"\nx = "LI-2"\n'


def test_the_command_converts_units_and_fits_the_estimators_parameters(run, tmp_path):
    done = run(
        TAGS, "fit", "lag.py", "a.csv", "--tau", "9", "b.csv", "--validate", "b.csv", "--profile", "--loss", "huber"
    )
    assert done.exit_code == 0 and "converted from cm" in done.output and "Status: ok" in done.output
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert [own["value"] for own in summary["parameters"].values()] == pytest.approx([2, 5])
    assert summary["validation"]["status"] == "ok" and summary["parameters"]["tau"]["profile_lower"] < 5
    assert run(TAGS, "replay", "lag.py", "a.csv", "--uneven").exit_code == 0
    assert pd.read_csv(tmp_path / "out" / "run.csv")["x.measured"].iloc[-1] == pytest.approx(2 * (1 - np.exp(-3.9)))


def test_units_are_left_alone_with_a_warning_and_a_poor_fit_is_an_exit_code(run, caplog):
    done = run(TAGS.replace("true", "false"), "fit", "lag.py", "a.csv", "--estimate", "tau", "--noise", "x=0.1")
    assert done.exit_code == 1 and "does not follow" in done.output and "report.html" in done.output
    assert "has x in cm, but the model has it in m" in caplog.text


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('{ tag = "LI-2", unit = "mm" }', "its unit is 'mm', but the file has it in 'cm'"),
        ('{ tag = "LI-2", convert = true, scale = 2 }', "cannot be converted too"),
        ('"FI-1"', "'l/h' cannot be converted to 'm'"),
    ],
)
def test_conversions_that_cannot_be_made(run, entry, message):
    error = run(TAGS.replace('"LI-2"', entry), "fit", "lag.py", "a.csv").exception
    assert isinstance(error, nmpc.DataError) and message in str(error)


def test_the_study_finds_the_lab_in_a_file_and_controls_it(tmp_path, capsys):
    table = tclab.made_up_test()
    table["Temperature 1 (K)"] = table.pop("Temperature 1") + 273.15
    table.to_csv(tmp_path / "test.csv")
    study = tclab.study(str(tmp_path / "test.csv"))
    assert not capsys.readouterr().err.count("made-up")
    values = study.loop.controller.system.nominal
    assert values[["gain1", "gain2", "cooling", "lag"]].tolist() == pytest.approx([0.52, 0.24, 95, 25], rel=0.15)
    assert list(study.loop.estimator.measurement_noise.values()) == pytest.approx([0.08, 0.08], rel=0.2)
    run = study.loop.run(study.steps)
    assert run.summary["failed_moves"] == run.summary["failed_estimates"] == 0
    assert run.frame[["T1", "T2"]].iloc[-15:].mean().tolist() == pytest.approx([40, 38], abs=0.3)


@pytest.mark.slow
def test_with_no_file_the_study_says_so(tmp_path):
    done = CliRunner().invoke(app, ["run", "tclab", "--out", str(tmp_path)])
    assert done.exit_code == 0 and "made-up data" in done.output and "made-up" in (tmp_path / "notes.csv").read_text()
