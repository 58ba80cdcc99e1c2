import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition

import pyomo_nmpc as nmpc
from tests.backends import BACKENDS
from tests.plants import first_order


@pytest.fixture(params=BACKENDS)
def solver(request):
    return pyo.SolverFactory("nmpc.ipopt", backend=request.param, options={"tol": 1e-10, "bound_relax_factor": 0})


def hs071(sense=pyo.minimize, product=25.0, squares=40.0, least=1.0, most=4.5):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 4, 4, 1])))
    x[0].setlb(least)
    x[1].setub(most)
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= product)
    m.squares = pyo.Constraint(expr=sum(v**2 for v in x.values()) == squares)
    m.cost = pyo.Objective(expr=int(sense) * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    return m


def test_hock_and_schittkowskis_problem_71(solver):
    m = hs071(most=5)
    pyo.assert_optimal_termination(solver.solve(m))
    assert [v.value for v in m.x.values()] == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("scaled", [False, True])
def test_multipliers_are_sensitivities(solver, sense, scaled):
    m = hs071(sense)
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x[0], 10), (m.x[1], 0.2), (m.product, 0.01), (m.cost, 7)])
    solver.solve(m)
    for name, value, multiplier in [
        ("product", 25, m.dual[m.product]),
        ("squares", 40, m.dual[m.squares]),
        ("least", 1, m.ipopt_zL_out[m.x[0]]),
        ("most", 4.5, m.ipopt_zU_out[m.x[1]]),
    ]:
        solver.solve(moved := hs071(sense, **{name: value + 1e-4}))
        assert multiplier == pytest.approx((moved.cost() - m.cost()) / 1e-4, rel=5e-3)


def test_a_warm_start_takes_fewer_iterations(solver):
    cold = solver.solve(m := hs071()).solver.iterations
    m.ipopt_zL_in, m.ipopt_zU_in = pyo.Suffix(), pyo.Suffix()
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    assert solver.solve(m, options={"warm_start_init_point": "yes"}).solver.iterations <= 3 < cold


def test_a_solution_can_be_loaded_later(solver):
    solver.solve(reference := hs071())
    results = solver.solve(m := hs071(), load_solutions=False)
    assert m.x[2].value == 4
    m.solutions.load_from(results)
    assert (m.x[2].value, m.dual[m.product]) == pytest.approx((reference.x[2].value, reference.dual[reference.product]))


def test_blocks_empty_problems_and_absent_hsl(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.part = pyo.Block([1])
    m.part[1].root = pyo.Constraint(expr=m.x**2 == 2)
    m.other = pyo.Constraint(expr=m.x == 7)
    solver.options.update({"linear_solver": "ma57", "ma57_automatic_scaling": "yes", "halt_on_ampl_error": "yes"})
    pyo.assert_optimal_termination(solver.solve(m.part))
    assert m.x.value == pytest.approx(np.sqrt(2))
    m.x.fix()
    pyo.assert_optimal_termination(solver.solve(m.part[1]))
    assert "other is violated" in solver.solve(m).solver.message


def test_failures_name_the_constraint(solver, tmp_path):
    report = solver.solve(hs071(squares=200), logfile=tmp_path / "log").solver
    assert report.termination_condition == TerminationCondition.infeasible
    assert "'squares' is violated most" in report.message
    assert "infeasib" in (tmp_path / "log").read_text()
    assert solver.solve(hs071(), options={"max_iter": 1}).solver.termination_condition == "maxIterations"
    m = hs071()
    m.bad = pyo.Constraint(expr=pyo.log(-m.x[0]) <= 1)
    assert "'bad' is not a number" in solver.solve(m).solver.message
    assert m.x[2].value == 4


def test_what_it_cannot_solve_is_refused(solver):
    with pytest.raises(nmpc.DataError, match="tolerance=1"):
        solver.solve(m := hs071(), options={"tolerance": 1})
    m.x[0].domain = pyo.Integers
    with pytest.raises(nmpc.ModelError, match=r"'x\[0\]' is discrete"):
        solver.solve(m)
    m.second = pyo.Objective(expr=m.x[1])
    with pytest.raises(nmpc.ModelError, match="several active Objectives"):
        solver.solve(m)
    m = first_order()
    m.cost = pyo.Objective(expr=m.x[1] ** 2)
    with pytest.raises(nmpc.ModelError, match="is not discretized"):
        solver.solve(m)
