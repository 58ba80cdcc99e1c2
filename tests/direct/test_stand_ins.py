"""What stands in for the ipopt executable and for PyNumero, used as Pyomo and IDAES use those."""

import io
import json
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import check_available_solvers

import pyomo_nmpc as nmpc
from tests.backends import BACKENDS
from tests.plants import first_order


def logarithm():
    """It takes IPOPT about ten iterations."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=10)
    m.c = pyo.Constraint(expr=pyo.exp(m.x) == 2)
    m.cost = pyo.Objective(expr=m.x)
    return m


LIMITED = {
    "options_string": lambda make, m: make("ipopt", solver_io="nl").solve(m, options_string="max_iter=1 tol=1e-8"),
    "solver_options": lambda make, m: make("ipopt_v2").solve(m, solver_options={"max_iter": 1}, suffixes=["dual"]),
    "constructor": lambda make, m: make("ipopt_v2", solver_options={"max_iter": 1}, tee=False).solve(m),
    "set_options": lambda make, m: (s := make("ipopt"), s.set_options("max_iter=1"), s.solve(m, keepfiles=True))[-1],
    "config": lambda make, m: (s := make("ipopt_v2"), s.config.solver_options.update({"OF_max_iter": 1}), s.solve(m))[
        -1
    ],
    "synonym": lambda make, m: make("ipopt", executable="ipopt").solve(m, options={"maxit": "1"}),
}


@pytest.mark.parametrize("how", LIMITED)
def test_each_way_to_give_an_option_counts_and_a_limit_is_a_warning(how, caplog):
    with nmpc.in_process_ipopt():
        report = LIMITED[how](pyo.SolverFactory, logarithm()).solver
    assert (report.iterations, report.status, report.termination_condition) == (1, "warning", "maxIterations")
    assert "'c' is violated most" in caplog.text


def test_the_other_methods_and_keywords():
    with nmpc.in_process_ipopt():
        solver, log = pyo.SolverFactory("ipopt"), io.StringIO()
        assert check_available_solvers("ipopt") == ["ipopt"]
    assert solver.version() >= (3, 12) and solver.has_linear_solver("mumps") and not solver.has_linear_solver("none")
    assert solver.has_capability("linear") and not solver.has_capability("integer")
    solver.solve(logarithm(), tee=log)
    assert "Optimal Solution Found" in log.getvalue()
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(logarithm(), options={"max_iter": 1}, raise_exception_on_nonoptimal_result=True)
    with pytest.raises(TypeError, match="no keyword max_iter"):
        solver.solve(logarithm(), max_iter=1)


@pytest.mark.parametrize("backend", BACKENDS)
def test_numbers_of_any_type(backend):
    for options in (
        {"max_iter": np.int64(1)},
        {"max_iter": 1e0},
        {"max_iter": "1", "tol": "1d-9", "mu_init": np.float32(1)},
    ):
        assert (
            pyo.SolverFactory("nmpc.ipopt", backend=backend).solve(logarithm(), options=options).solver.iterations == 1
        )
    for wrong in ({"print_levl": 0}, {"print_level": "all"}, {"tol": [1e-8]}, {"max_iter": 1.5}):
        with pytest.raises(nmpc.DataError, match="does not accept"):
            pyo.SolverFactory("nmpc.ipopt", backend=backend).solve(logarithm(), options=wrong)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_option_file_counts_for_the_solver_alone_and_gives_way(backend, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("# few\nmax_iter 0\n")
    solver, m = pyo.SolverFactory("nmpc.ipopt", backend=backend), first_order()
    assert [solver.solve(logarithm(), options=own).solver.iterations for own in ({}, {"max_iter": 2})] == [0, 2]
    options = {"cost": nmpc.Tracking(setpoints={"x": 2}), "strategy": nmpc.FullSolve(backend=backend)}
    assert nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=1, horizon=2, **options).step([0.0]).ok
    Path("ipopt.opt").write_text("max_iter\n")
    with pytest.raises(nmpc.DataError, match="ipopt.opt"):
        solver.solve(logarithm())


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_square_system_that_is_solved_to_rounding_is_solved(backend):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.c = pyo.Constraint(expr=1e14 * m.x * m.x == 2e14)
    options = {"nlp_scaling_method": "none", "acceptable_iter": 0}
    pyo.assert_optimal_termination(pyo.SolverFactory("nmpc.ipopt", backend=backend).solve(m, options=options))
    assert m.x.value == pytest.approx(math.sqrt(2), rel=1e-13)
    m.c.set_value(1e14 * m.x * m.x == -2e14)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("nmpc.ipopt", backend=backend).solve(m))


@pytest.mark.slow
def test_the_pyomo_command(tmp_path):
    text = "from pyomo.environ import *\nmodel = ConcreteModel()\nmodel.x = Var()\n"
    (tmp_path / "problem.py").write_text(text + "model.cost = Objective(expr=(model.x - 3) ** 2 + 1)\n")
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=nmpc.ipopt", "--solver-options=tol=1e-9"]
    subprocess.run([*command, "--results-format=json", "problem.py"], cwd=tmp_path, check=True, capture_output=True)
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert [solution["Variable"]["x"]["Value"], solution["Objective"]["cost"]["Value"]] == pytest.approx([3, 1])


def two_equations():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1, bounds=(0, None)), pyo.Var(initialize=3)
    m.a, m.b = pyo.Constraint(expr=m.x * m.y == 2), pyo.Constraint(expr=m.x + m.y == 4)
    return m


def test_a_solution_is_stored_to_the_results_also_from_a_copy():
    m = two_equations()
    results = pyo.SolverFactory("nmpc.ipopt").solve(m)
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        model.solutions.store_to(results)
        assert results.solution(0).variable["x"]["Value"] == pytest.approx(2 - 2**0.5)


def test_pynumeros_derivatives():
    from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP

    m = two_equations()
    m.cost = pyo.Objective(expr=m.x**3)
    with nmpc.in_process_ipopt():
        nlp = PyomoNLP(m)
    nlp.set_duals(np.array([5.0 if c is m.a else 7.0 for c in nlp.get_pyomo_constraints()]))
    assert nlp.extract_submatrix_jacobian([m.x, m.y], [m.a, m.b]).toarray().tolist() == [[3, 1], [1, 1]]
    assert nlp.extract_submatrix_hessian_lag([m.x, m.y], [m.x, m.y]).toarray().tolist() == [[6, 5], [5, 0]]
    assert nlp.extract_subvector_constraints([m.a, m.b]).tolist() == [1, 0]
    assert nlp.extract_subvector_grad_objective([m.x, m.y]).tolist() == [3, 0]


def test_idaess_diagnostics_and_scaling():
    from idaes.core.scaling import AutoScaler, get_scaling_factor
    from idaes.core.util import DiagnosticsToolbox

    m, report = two_equations(), io.StringIO()
    with nmpc.in_process_ipopt():
        DiagnosticsToolbox(m).report_numerical_issues(stream=report)
        toolbox = DiagnosticsToolbox(m).prepare_svd_toolbox(number_of_smallest_singular_values=1)
        toolbox.run_svd_analysis()
        AutoScaler().scale_constraints_by_jacobian_norm(m)
    assert "Jacobian Condition Number: 6.000E+00" in report.getvalue()
    assert toolbox.s == pytest.approx([2 - math.sqrt(2)])
    assert get_scaling_factor(m.a) == pytest.approx(10**-0.5)


@pytest.mark.slow
def test_idaes_may_be_imported_inside_the_block_and_is_not_imported_for_it():
    script = """
import sys, pyomo.environ as pyo, pyomo_nmpc as nmpc
with nmpc.in_process_ipopt(), nmpc.in_process_ipopt():
    assert "idaes" not in sys.modules
    from idaes.models.properties import iapws95
    print(iapws95.htpx(T=300 * pyo.units.K, x=0))
assert not iapws95.iapws95_available()
"""
    output = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert float(output) == pytest.approx(2027.9, abs=0.1)


@pytest.mark.slow
def test_the_embedded_ipopt_solves_a_tray_column():
    from idaes.core import FlowsheetBlock
    from idaes.core.solvers import get_solver
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
    from idaes.models_extra.column_models import TrayColumn
    from idaes.models_extra.column_models.condenser import CondenserType, TemperatureSpec

    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.mixture = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal", state_vars="FcTP")
    top = {"condenser_type": CondenserType.totalCondenser, "condenser_temperature_spec": TemperatureSpec.atBubblePoint}
    m.fs.column = column = TrayColumn(property_package=m.fs.mixture, number_of_trays=10, feed_tray_location=5, **top)
    column.feed.flow_mol_comp.fix(20), column.feed.temperature.fix(368), column.feed.pressure.fix(101325)
    column.condenser.reflux_ratio.fix(1.4), column.condenser.condenser_pressure.fix(101325)
    column.reboiler.boilup_ratio.fix(1.3)
    with nmpc.in_process_ipopt():
        column.initialize()
        pyo.assert_optimal_termination(get_solver().solve(m))
    tops, bottoms = (
        port.flow_mol_comp[0, "benzene"]() for port in (column.condenser.distillate, column.reboiler.bottoms)
    )
    assert tops + bottoms == pytest.approx(20) and tops > 16
