import importlib.util
import os
import sys

# The tests run in two processes; more threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A default installation has no cyipopt, so tests get that only by name. Child processes inherit this.
os.environ["PYOMO_NMPC_IPOPT"] = "embedded"
os.environ["PYOMO_NMPC_PROGRESS"] = "0"  # or what a test prints would depend on the machine's load

import pytest
from hypothesis import settings

import pyomo_nmpc as nmpc
from flowsheets import column, cstr
from tests.backends import needs_cyipopt
from tests.programs import require

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cyipopt"):
        require(importlib.util.find_spec("cyipopt") is not None, "cyipopt is not installed")


@pytest.fixture(autouse=True)
def closed_figures():
    """Pyplot keeps each figure, and warns at the twentieth, in whichever test that is."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def by_sweeps(monkeypatch):
    """A small model's QP is reduced as a large one's is."""
    monkeypatch.setattr("pyomo_nmpc.solvers.qp.reduction.sparse_stages", lambda *_: None)


@pytest.fixture(scope="session")
def reactor():
    m = cstr.build()
    return nmpc.System(m, inputs=[m.flow, m.QK], disturbances=[m.T0], parameters=[m.k10])


@pytest.fixture(scope="session", params=[164, 204])
def tower(request):
    m = column.build(request.param)
    other = m.boilup if request.param == 164 else m.heat
    return nmpc.System(m, inputs=[m.reflux, other], disturbances=[m.feed, m.xF])


STRATEGIES = {
    "embedded": nmpc.FullSolve(backend="embedded"),
    "rti": nmpc.RealTimeIteration(),
    "sqp": nmpc.SQP(),
    "advanced": nmpc.AdvancedStep(),
}


@pytest.fixture(params=[pytest.param("cyipopt", marks=needs_cyipopt), *STRATEGIES])
def strategy(request):
    return STRATEGIES.get(request.param) or nmpc.FullSolve(backend=request.param)
