"""Kernels in an installation that cannot be written to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_nmpc

PROGRAM = """
import numpy as np
from pyomo_nmpc.solvers.kernels.evaluation import scheduling
depths = np.zeros(2, int)
scheduling.find_depths(np.array([[0, 0], [1, 0]]), 1, 8, depths)
print(scheduling.__file__, depths[1])
"""


@pytest.mark.parametrize("home_is_writable", [True, False])
@pytest.mark.slow
def test_a_read_only_installation_works_and_says_when_it_compiles(tmp_path, home_is_writable):
    package = shutil.copytree(
        Path(pyomo_nmpc.__file__).parent, tmp_path / "pyomo_nmpc", ignore=shutil.ignore_patterns("__pycache__")
    )
    folder = package / "solvers" / "kernels" / "evaluation"
    # A file in a directory's place stops even root from writing there.
    (folder / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    chosen_places = ("NUMBA_CACHE_DIR", "PYOMO_NMPC_CACHE")
    environment = {name: value for name, value in os.environ.items() if name not in chosen_places}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)}

    def run():
        result = subprocess.run(
            [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert result.stdout.split() == [str(folder / "scheduling.py"), "1"], result.stderr
        return "compiling its kernels" in result.stderr

    assert run()
    assert not home_is_writable or not run()


LOOP = """
import numpy as np
import pyomo_nmpc as nmpc
from benchmarks import problems
from mhe import EKF
from pyomo_nmpc.solvers.kernels.compilation.compiling import _PROGRESS

system = problems.column_system()
cost, rti = nmpc.Tracking(setpoints=system.nominal[["x[14]", "reflux", "heat"]].to_dict()), nmpc.RealTimeIteration()
control = nmpc.Controller(system, sample_time=30, horizon=5, cost=cost, strategy=rti, time_limit=1e3)
noise = {"measurements": {"T[14]": 0.01}, "estimate": ["xF"], "process_noise": {"xF": 0.003}}
estimator, inputs = EKF(system, sample_time=30, time_limit=1e3, **noise), system.nominal[list(system.inputs)]
before = {kernel: len(kernel.signatures) for kernel in _PROGRESS.kernels}
for k in range(8):
    if k == 5:
        control.update(constraints=[nmpc.Bound("x[20]", upper=0.9 * system.nominal["x[20]"])])
    control.prepare(), estimator.prepare(inputs)
    move = control.feedback(estimator.feedback(np.array([system.nominal["T[14]"] + 0.01 * k])).state)
print(move.fallback, *(own.__name__ for own in _PROGRESS.kernels if len(own.signatures) != before.get(own, 0)))
"""


@pytest.mark.slow
def test_with_a_time_limit_nothing_is_left_to_compile_in_the_loop():
    root = Path(__file__).parents[3]
    result = subprocess.run([sys.executable, "-c", LOOP], cwd=root, capture_output=True, text=True)
    assert result.stdout.split() == ["softened"], result.stderr
