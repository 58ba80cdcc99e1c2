"""What an export writes: with any names in the model, into any directory, and from the command line."""

import copy
import re

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from typer.testing import CliRunner

import pyomo_nmpc as nmpc
from pyomo_nmpc.cli import app
from tests.export.compiled import STRICT, program, run
from tests.export.plants import tanks_controller, tanks_system

HOSTILE = [
    "*/ int broken; /*",
    '"); broken("',
    "ends in \\",
    "??/",
    "new\nline\r#error broken",
    "%s%n $x @end nmpc_size",
    "ΔT é \u202e 温度",
    "a",
    "A",
    "name",
    "x" * 5000,
    "y" + "x" * 5000,
]


@pytest.fixture(scope="module")
def controller():
    return tanks_controller(tanks_system())


def test_names_from_the_model_stay_in_their_comments_strings_and_identifiers(tmp_path):
    m = pyo.ConcreteModel()
    m.t, m.tags = ContinuousSet(bounds=(0, 1), doc="*/ time \\"), pyo.Set(initialize=HOSTILE)
    m.x = pyo.Var(m.t, m.tags, initialize=1.0, doc="/* nested */ ??/\n#error broken, °C \\")
    m.name_, m.u = pyo.Var(m.t, initialize=1.0), pyo.Var(m.t, initialize=1.0, doc="! & ' \0")
    m.dx, m.dname = DerivativeVar(m.x, wrt=m.t), DerivativeVar(m.name_)
    m.ode = pyo.Constraint(m.t, m.tags, rule=lambda m, t, i: m.dx[t, i] == m.u[t] - m.x[t, i])
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.dname[t] == -m.name_[t])
    system = nmpc.System(m, inputs=[m.u])
    controller = nmpc.Controller(
        system,
        sample_time=1,
        horizon=2,
        cost=nmpc.Tracking(setpoints=dict.fromkeys(system.states, 2.0)),
        constraints=[nmpc.PathConstraint(m.u[0] <= 3, name=text) for text in HOSTILE],
        strategy=nmpc.RealTimeIteration(),
    )
    nmpc.export_c(controller, tmp_path)
    (driver := tmp_path / "examples" / "names.c").write_text(
        '#include <stdio.h>\n#include "../nmpc.h"\nint main(void) { for (int i = 0; i < NMPC_STATES; i++) '
        'for (const char *c = nmpc_state_name(i); *c; c++) printf("%02x%s", *c & 255, c[1] ? "" : " "); }\n'
    )
    names = [bytes.fromhex(word).decode() for word in run(program(tmp_path, driver)).split()]
    assert names == [name[:300] for name in system.states]
    header = (tmp_path / "nmpc.h").read_text(encoding="utf-8")
    assert "°C" in header and {"NMPC_STATE_X_A", "NMPC_STATE_X_A_2"} < {*header.split()}
    assert "NMPC_STATE_X_DELTA_T_E" in header
    run("g++", "-std=c++11", *STRICT[1:], "-fsyntax-only", tmp_path / "examples" / "closed_loop.cpp")
    run(
        "gfortran", "-std=f2008", *STRICT[1:], "-fsyntax-only", "nmpc_api.f90", "examples/closed_loop.f90", cwd=tmp_path
    )


def test_the_header_has_the_runtimes_statuses_and_the_models_units(reactor, tmp_path):
    cost = nmpc.Tracking(setpoints={"cB": 1})
    nmpc.export_c(
        nmpc.Controller(reactor, sample_time=20, horizon=2, cost=cost, strategy=nmpc.RealTimeIteration()), tmp_path
    )
    header = (tmp_path / "nmpc.h").read_text("utf-8")
    released = (
        "OK NOT_A_NUMBER INFEASIBLE SINGULAR QP_FAILED NO_CONVERGENCE TOO_FAR OUTSIDE_DOMAIN NO_SOLUTION LEFT_OUT"
    )
    released += " RESTARTED BAD_ARGUMENT"
    fallbacks = "NO_FALLBACK FALLBACK_SOFTENED FALLBACK_UNFINISHED FALLBACK_PLAN FALLBACK_HOLD"
    assert all(
        f"NMPC_{name} = {i}," in header for names in (released, fallbacks) for i, name in enumerate(names.split())
    )
    assert all(f"NMPC_{status.name} = {status.value}," in header for status in nmpc.Status)
    assert re.search(r"NMPC_INPUT_QK = 1, /\* QK: .*kJ/h", header)


def test_exporting_needs_no_program_and_leaves_the_controller_as_it_is(controller, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    controller, state = copy.deepcopy(controller), {"upper": 1.1, "lower": 0.9}
    for folder in ("first", "running"):
        twin = copy.deepcopy(controller)
        first, second = ([path.read_bytes() for path in nmpc.export_c(controller, tmp_path / folder)] for _ in "12")
        assert first == second
        assert controller.step(state).u.tolist() == twin.step(state).u.tolist()


@pytest.mark.parametrize("name", ["CMakeLists.txt", "examples/closed_loop.c", "nmpc.h"])
def test_a_file_of_the_users_own_is_never_replaced(name, controller, tmp_path):
    (tmp_path / "main.c").write_text("mine")
    paths = nmpc.export_c(controller, tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes() + b"/* my change */" if "." in name[-2:] else b"\xff")
    (tmp_path / "nmpc.c").unlink()
    before = {path: path.read_bytes() for path in paths if path.exists()}
    with pytest.raises(nmpc.DataError, match=f"would replace {name} in"):
        nmpc.export_c(controller, tmp_path)
    assert {path: path.read_bytes() for path in paths if path.exists()} == before
    assert (tmp_path / "main.c").read_text() == "mine"


def test_a_directory_that_is_a_file(controller, tmp_path):
    (tmp_path / "examples").write_text("mine")
    with pytest.raises(nmpc.DataError, match="would replace examples/closed_loop.c"):
        nmpc.export_c(controller, tmp_path)
    with pytest.raises(nmpc.DataError, match="it is a file"):
        nmpc.export_c(controller, tmp_path / "examples")


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["export", "cstr", "--strategy", "rti", "--estimator", "ukf"]
    refusal = str(CliRunner().invoke(app, command).exception)
    assert re.search("(?s)The estimator UKF cannot.*--strategy.*--without-estimator", refusal)
    result = CliRunner().invoke(app, [*command, "--without-estimator", "--name", "chen"])
    assert result.exit_code == 0 and "chen.h describes" in result.output
    assert "int chen_feedback(" in (tmp_path / "out" / "cstr-export" / "chen.h").read_text(encoding="utf-8")
