"""The stand-in for IPOPT's executable takes every option that IPOPT takes."""

import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.solvers.ipopt.options import accepted
from tests.direct.ipopt_options import listed
from tests.plants import first_order

# These would be wrong for the executable too, in a first solve of this problem.
WRONG = {
    ("grad_f_constant", "yes"),
    ("warm_start_same_structure", "yes"),
    ("linear_solver", "custom"),
    ("alpha_for_y", "acceptor"),
}


def nearest_point(name="nmpc.ipopt", factor=None, **options):
    """That of the line x + y = 3 to (3, 2) has x = 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(0, 5))
    m.y = pyo.Var(initialize=1)
    m.line = pyo.Constraint(expr=m.x + m.y == 3)
    m.distance = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 2) ** 2)
    if factor:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor[m.line] = factor
    pyo.SolverFactory(name, options=options).solve(m, writer_config={"scale_model": False})
    return m.x.value


@pytest.mark.slow
def test_each_option_with_its_default_and_each_of_its_choices_gives_the_optimum(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").touch()
    options = listed(tmp_path)
    assert len(options) > 250
    assert nearest_point(**{name: option.default for name, option in options.items()}) == pytest.approx(2)
    choices = {(name, choice) for name, option in options.items() for choice in option.choices}
    others = sorted(choices - WRONG - {(name, option.default) for name, option in options.items()})
    assert len(others) > 100
    assert [pair for pair in others if nearest_point(**dict([pair])) != pytest.approx(2, abs=1e-5)] == []


def test_a_number_may_have_any_type_but_a_whole_one_no_fraction(tmp_path):
    options = listed(tmp_path)
    numbers = {name: float(option.default) for name, option in options.items() if option.kind != "string"}
    assert nearest_point(**numbers) == pytest.approx(2)
    for name in (name for name, option in options.items() if option.kind == "integer"):
        with pytest.raises(nmpc.DataError, match=f"option {name}="):
            accepted("embedded", {name: numbers[name] + 0.5})


@pytest.mark.parametrize(
    "options",
    [
        {"warm_start_init_point": "yes"},
        {"skip_finalize_solution_call": "yes", "replace_bounds": "yes"},
        {"linear_solver": "MA27", "linear_system_scaling": "mc19", "nlp_scaling_method": "equilibration-based"},
        {"ma77_u": 0.1, "ma86_u": 0.1, "linear_solver": "ma97"},
        {"resto.tol": 1e-6, "mu_strategy": "Adaptive"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_these_options_give_the_optimum(options):
    assert nearest_point(**options) == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("name", ["nmpc.ipopt", "ipopt", "ipopt_v2"])
def test_user_scaling_gives_ipopt_the_suffixs_factors(name, tmp_path):
    def first_violation(**options):
        log = tmp_path / "log"
        with nmpc.in_process_ipopt():
            assert nearest_point(name, 64, output_file=log, file_print_level=5, **options) == pytest.approx(2)
        return float(next(line for line in log.read_text("utf-8").splitlines() if line.startswith("   0 ")).split()[2])

    assert first_violation() == 1
    assert first_violation(nlp_scaling_method="user-scaling") == 64


def test_a_controller_takes_user_scaling():
    m = first_order()
    system = nmpc.System(m, inputs=[m.u])
    strategy = nmpc.FullSolve(options={"nlp_scaling_method": "user-scaling"})
    cost = nmpc.Tracking(setpoints={"x": 1})
    move = nmpc.Controller(system, sample_time=1, horizon=2, cost=cost, strategy=strategy).step([1])
    assert move.u == pytest.approx([1])
