import json
import re
import sys

import pandas as pd
import pytest

from pyomo_nmpc.cli import main

OWN_STUDY = '''
import pyomo_nmpc as nmpc
from tests.plants import first_order

def study(setpoint: float = 2, runaway: bool = False):
    """Température."""
    m = first_order(lambda m, t: m.x[t] ** 2 + m.u[t], x0=0.3)
    system = nmpc.System(m, inputs=[m.u])
    cost = nmpc.Tracking(setpoints={"u": 0} if runaway else {"x": setpoint})
    controller = nmpc.Controller(system, sample_time=1, horizon=1, cost=cost)
    loop = nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), controller)
    return nmpc.Study(loop, steps=7, extras=lambda run: {"inputs": run.frame[["u"]], "state": run.plot("x")})
'''


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    (tmp_path / "mine.py").write_text(OWN_STUDY, encoding="utf-8-sig")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pyomo-nmpc", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, "".join(capsys.readouterr())

    return run


MODEL = """
import pyomo.environ as pyo
import pyomo_nmpc as nmpc
from tests.plants import first_order, pendulum
"""


@pytest.mark.parametrize(
    ("source", "options", "code", "message"),
    [
        ("m = first_order()", [], 1, "1 too few equations.*inputs=.*Candidates: u, x"),
        ("m = first_order()", ["--input", "u"], 0, "m: An ODE.*Nothing needs attention"),
        ("m = first_order(); s = nmpc.System(m, inputs=[m.u])", [], 0, "s: An ODE"),
        ("build = pendulum", ["--input", "push", "--state", "y"], 0, "index 3.*states +2  y, .*twice: rod"),
        ("m = first_order(lambda m, t: pyo.log(m.u[t]))", ["--input", "u"], 1, "Not a number.*ode, with u = 0"),
        (OWN_STUDY, [], 0, r"study\(\): An ODE"),
        ("build = lambda size: 0", [], 1, "no System and no Pyomo model"),
        ("def (", [], 1, "line 5, is not valid Python"),
    ],
)
def test_check(command, tmp_path, source, options, code, message):
    (tmp_path / "plant.py").write_text(MODEL + source, encoding="utf-8")
    found, text = command("check", "plant.py", *options)
    assert found == code
    assert re.search(message, text, re.DOTALL), text


def test_list(command):
    code, text = command("list")
    assert code == 0
    assert all(word in text for word in ("cstr", "column-rti", "--strategy"))


def test_run_an_installed_study(command, tmp_path):
    code, text = command("run", "cstr", "--steps", "3", "--strategy", "rti", "--out", "results")
    assert code == 0
    assert "3 samples, 0 failed moves" in text
    assert pd.read_csv(tmp_path / "results" / "run.csv")["time"].tolist() == [0, 20, 40]
    assert (tmp_path / "results" / "run.png").read_bytes().startswith(b"\x89PNG")


def test_run_a_file_with_its_own_options(command, tmp_path):
    assert command("run", "mine.py", "--setpoint", "0.25")[0] == 0
    assert pd.read_csv(tmp_path / "out" / "mine" / "run.csv")["x.setpoint"].tolist() == [0.25] * 7
    assert pd.read_csv(tmp_path / "out" / "mine" / "inputs.csv").shape == (7, 1)
    assert (tmp_path / "out" / "mine" / "state.png").exists()


def test_a_run_that_stops_keeps_its_samples(command, tmp_path):
    code, text = command("run", "mine.py", "--runaway")
    assert code == 1
    assert "Error: The simulation stopped in the sample from time 3" in text
    assert json.loads((tmp_path / "out" / "mine" / "summary.json").read_text())["steps"] == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cstrr"], "There is no study 'cstrr'. Give one of"),
        (["none.py"], "'none.py' does not exist"),
        (["empty.py"], "defines no function study()"),
        (["broken.py"], "line 2 is not valid Python"),
        (["cstr", "--strategy", "fast"], "invalid choice: 'fast'"),
        (["cstr", "--speed", "3"], "unrecognized arguments: --speed"),
        (["cstr", "--out", "mine.py"], "it is a file"),
    ],
)
def test_mistakes_get_a_message(command, tmp_path, arguments, message):
    (tmp_path / "empty.py").write_text("")
    (tmp_path / "broken.py").write_text("x = 1\ndef study(:\n")
    code, text = command("run", *arguments)
    assert code != 0
    assert message in text


def test_annotations_may_have_names_that_only_a_type_checker_knows(command, tmp_path):
    annotated = OWN_STUDY.replace("runaway: bool = False)", "runaway: Flag = False) -> Study")
    (tmp_path / "mine.py").write_text(annotated, encoding="utf-8")
    code, output = command("run", "mine.py", "--setpoint", "0.5", "--steps", "1")
    assert code == 0, output
