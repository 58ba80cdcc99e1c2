"""Every command in a process of its own, with names that the console's code page lacks."""

import json
import math
import re

import pandas as pd
import psutil
import pytest

from tests.platforms.console import CLOSE, CTRL_C, OTHER_KEY, STUDY, Command

pytestmark = pytest.mark.slow
INTERRUPTED = 130


def succeed(folder, *arguments):
    with Command(folder, *arguments) as command:
        assert command.wait() == 0, command.output
    assert not re.search(r"(pyomo_nmpc|mhe)[\\/]\S+ EncodingWarning", command.output)
    return command.output


@pytest.fixture
def step_test(folder):
    """The response of a lag of 5 s."""
    rows = (f"{k},1,{1 - math.exp(-k / 5) + 0.002 * (-1) ** k:.4f}\n" for k in range(20))
    (path := folder / "échelon.csv").write_text("time,u,x\n" + "".join(rows), encoding="utf-8")
    return path


def test_list(folder):
    assert "column-rti" in succeed(folder, "list")


def test_check(folder):
    assert r"\u03c4" in succeed(folder, "check", STUDY)


def test_run(folder):
    succeed(folder, "run", STUDY, "--steps", 30, "--out", folder)
    assert pd.read_csv(folder / "run.csv")["θ"].iloc[-1] == pytest.approx(2, abs=1e-3)
    assert "θ" in (folder / "report.html").read_text(encoding="utf-8")


def test_fit(folder, step_test):
    succeed(folder, "fit", STUDY, step_test, "--out", folder)
    assert pd.read_csv(folder / "parameters.csv", index_col=0).loc["τ", "value"] == pytest.approx(5, rel=0.02)


def test_replay(folder, step_test):
    succeed(folder, "replay", STUDY, step_test, "--out", folder)
    assert pd.read_csv(folder / "run.csv")["x.estimate"].iloc[-1] == pytest.approx(1 - math.exp(-19 / 5), abs=0.02)


def test_export(folder):
    succeed(folder, "export", STUDY, "--out", folder)
    assert "température Δ, °C" in (folder / "nmpc.h").read_text(encoding="utf-8")


def test_sweep(folder):

    succeed(folder, "sweep", STUDY, "--runs", 2, "--workers", 1, "--run-timeout", 300, "--out", folder)
    runs = pd.read_csv(folder / "campaign.csv")
    assert runs["status"].tolist() == ["ok", "ok"]
    assert runs["τ"].between(3, 5).all()


def test_plant_and_serve_with_its_page(folder):
    with Command(folder, "plant", STUDY, "--port", 0, "--out", folder) as plant:
        plant.wait_until((folder / "tags.toml").exists)
        assert "The page is at" in succeed(
            folder, "serve", STUDY, "--write", "--steps", 3, "--page", "--page-port", 0, "--out", folder
        )
        assert plant.end(CTRL_C) == 0, plant.output
    assert "writing" in pd.read_csv(folder / "run.csv")["mode"].tolist()


@pytest.mark.parametrize("way", [CTRL_C, OTHER_KEY, CLOSE])
def test_a_run_that_is_ended_keeps_its_samples(folder, way):
    with Command(folder, "run", STUDY, "--steps", 10**7, "--out", folder) as command:
        command.wait_until(lambda: any(folder.glob("*.running")))
        assert command.end(way) == INTERRUPTED, command.output
    steps = json.loads((folder / "summary.json").read_bytes())["steps"]
    assert len(pd.read_csv(folder / "run.csv")) == steps >= 2


@pytest.mark.parametrize("way", [CTRL_C, OTHER_KEY, CLOSE])
def test_a_sweep_that_is_ended_says_how_to_go_on_and_leaves_no_worker(folder, way):
    with Command(folder, "sweep", STUDY, "--steps", 10**7, "--workers", 1, "--out", folder) as command:
        command.wait_until(lambda: any(folder.glob("*.running")))
        worker = psutil.Process(int(next(folder.glob("*.running")).stem))
        assert command.end(way) == INTERRUPTED, command.output
    assert "the same command goes on" in command.output
    assert "pyomo_nmpc" not in command.output.partition("Traceback")[2]
    worker.wait(60)
