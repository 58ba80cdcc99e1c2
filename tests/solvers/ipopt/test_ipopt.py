import casadi as ca
import numpy as np
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.solvers.ipopt import Ipopt, Limits, Nlp
from pyomo_nmpc.solvers.ipopt import solver as ipopt
from tests.backends import BACKENDS, needs_cyipopt

both_backends = pytest.mark.parametrize("backend", BACKENDS)


def problem():
    """min (x - 2)^2 + (y - 2)^2 with x <= 0.5 and x + y <= 1.5: (0.5, 1), with multipliers 1 and 2."""
    x = ca.SX.sym("x", 2)
    limits = Limits(np.full(2, -np.inf), np.array([0.5, np.inf]), np.array([-np.inf]), np.array([1.5]))
    return Nlp.from_expressions(x, ca.SX(0, 1), ca.sumsqr(x - 2), x[0] + x[1]), limits


@both_backends
def test_solution_multipliers_and_warm_start(backend):
    nlp, limits = problem()
    solver = Ipopt(nlp, backend)
    cold = solver.solve(np.zeros(2), np.zeros(0), limits)
    assert cold.ok
    assert [*cold.x, *cold.x_duals, *cold.g_duals] == pytest.approx([0.5, 1, 1, 0, 2], abs=1e-6)
    warm = solver.solve(cold.x, np.zeros(0), limits, (cold.x_duals, cold.g_duals))
    assert warm.ok
    assert warm.iterations <= 2 < cold.iterations


@both_backends
def test_options_reach_ipopt(backend):
    nlp, limits = problem()
    result = Ipopt(nlp, backend, {"max_iter": 1, "tol": 1}).solve(np.zeros(2), np.zeros(0), limits)
    assert (result.ok, result.status) == (False, "maximum iterations exceeded")


@both_backends
@pytest.mark.parametrize("option", [{"tolerance": 1e-6}, {"tol": -1.0}, {"linear_solver": "none"}])
def test_a_wrong_option_is_named(backend, option):
    with pytest.raises(nmpc.DataError, match=f"option {next(iter(option))}="):
        Ipopt(problem()[0], backend, option)


@needs_cyipopt
def test_cyipopt_is_taken_when_it_is_installed(monkeypatch):
    monkeypatch.delenv("PYOMO_NMPC_IPOPT")
    assert Ipopt(problem()[0]).backend == "cyipopt"
    monkeypatch.setattr(ipopt, "cyipopt_module", lambda: None)
    assert Ipopt(problem()[0]).backend == "embedded"
    with pytest.raises(nmpc.DataError, match="cyipopt is not installed"):
        nmpc.FullSolve(backend="cyipopt")
    with pytest.raises(nmpc.DataError, match="backend must be one of"):
        nmpc.FullSolve(backend="knitro")


def test_the_suite_runs_on_the_ipopt_of_a_default_installation():
    assert Ipopt(problem()[0]).backend == "embedded"


def test_the_environment_says_what_auto_means(monkeypatch):
    monkeypatch.setenv("PYOMO_NMPC_IPOPT", "ma27")
    assert Ipopt(problem()[0], "embedded").backend == "embedded"
    with pytest.raises(nmpc.DataError, match="PYOMO_NMPC_IPOPT must be one of .* not 'ma27'"):
        nmpc.FullSolve()
