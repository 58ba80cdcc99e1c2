"""IPOPT's files under names that Windows's code page garbles."""

import ctypes
import gc
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.solvers.ipopt import Ipopt, file_names
from pyomo_nmpc.solvers.ipopt.options import version_of
from tests.solvers.ipopt.test_ipopt import problem

windows_only = pytest.mark.skipif(sys.platform != "win32", reason="Other systems take names in UTF-8")
SOLVED = "Optimal Solution Found"


@pytest.fixture(autouse=True, params=["short names", "none"])
def temporary_folder(request, folder, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    if request.param == "none":
        monkeypatch.setattr(file_names, "_short_name", str)


def test_the_version():
    assert version_of.__wrapped__("embedded")[0] == 3


@pytest.mark.parametrize("by_file", [False, True])
def test_the_log_of_pyomos_solver(folder, monkeypatch, by_file):
    monkeypatch.chdir(folder)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    log = folder / "journal-é.log"
    (options := folder / "réglages.opt").write_text(f"output_file {log.name}\nfile_print_level 5", encoding="utf-8")
    arguments = {"options": {"option_file_name": str(options)}} if by_file else {"logfile": str(log)}
    pyo.SolverFactory("nmpc.ipopt").solve(m, **arguments)
    assert m.x.value == pytest.approx(1)
    assert SOLVED in log.read_text(encoding="utf-8")


def test_a_log_has_every_solve_and_leaves_no_other_file(folder):
    nlp, limits = problem()
    log = folder / "ipopt.log"
    solver = Ipopt(nlp, options={"output_file": log, "file_print_level": 5})
    for count in (1, 2):
        assert solver.solve(np.zeros(2), np.zeros(0), limits).ok
        assert log.read_text(encoding="utf-8").count(SOLVED) == count
    del solver
    gc.collect()
    assert list(folder.iterdir()) == [log]


@windows_only
def test_a_log_that_cannot_be_written_is_named(folder):
    with pytest.raises(nmpc.DataError, match="log cannot be written to .*missing"):
        file_names.FileNames().translated({"output_file": str(folder / "missing" / "ipopt.log")})


@windows_only
def test_a_library_of_linear_solvers_is_found(folder):
    library = folder / "own-hsl.dll"
    shutil.copyfile(Path(sys.base_prefix, "python3.dll"), library)
    name = file_names.FileNames().translated({"hsllib": str(library)})["hsllib"]
    assert ctypes.windll.kernel32.LoadLibraryA(name.encode())  # as IPOPT does it
