"""What a start loads. Unlike its time, that does not depend on the machine."""

import subprocess
import sys

import pytest

HELP = """
from pyomo_nmpc.cli import app
app(["--help"], standalone_mode=False)
"""


@pytest.mark.parametrize("code", ["import pyomo_nmpc, mhe", HELP], ids=["import", "help"])
def test_a_start_loads_little_but_pyomo(code):
    check = """
import sys, pyomo.environ
assert "nmpc.ipopt" in pyomo.environ.SolverFactory
print("loaded:", *sorted({"casadi", "numba", "matplotlib", "pyomo_nmpc.model.system"} & sys.modules.keys()))
"""
    printed = subprocess.run([sys.executable, "-c", code + check], check=True, capture_output=True, text=True).stdout
    assert printed.splitlines()[-1] == "loaded:"
