import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.mpc import DynamicModelInterface
from pyomo.dae import DerivativeVar, Integral

import pyomo_nmpc as nmpc
from flowsheets import column, cstr
from tests.plants import first_order, skeleton


def double_integrator(stretch):
    m = skeleton(x0=0.0)
    m.v = pyo.Var(m.t, initialize=0.0)
    m.dv = DerivativeVar(m.v)
    m.duration = pyo.Var(initialize=stretch, bounds=(0.1, None))
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.duration * m.v[t])
    m.accelerates = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.duration * m.u[t])
    return m


def test_minimum_time_is_bang_bang_and_its_dual_is_the_slope():
    m = double_integrator(3)
    m.u.setlb(-1), m.u.setub(1)
    m.x[0].fix(0), m.v[0].fix(0), m.v[1].fix(0)
    m.arrive = pyo.Constraint(expr=m.x[1] == 4)
    m.cost = pyo.Objective(expr=m.duration)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    nmpc.optimize(m, elements=6, inputs=[m.u])
    assert (m.duration.value, m.dual[m.arrive]) == pytest.approx((4, 0.5), abs=1e-6)  # 2 sqrt(distance)
    assert [m.u[t].value for t in m.t] == pytest.approx([1] * 10 + [-1] * 9, abs=1e-5)


def test_bryson_and_denhams_path_constraint():
    m = double_integrator(1)
    m.duration.fix()
    m.x[0].fix(0), m.x[1].fix(0), m.v[0].fix(1), m.v[1].fix(-1)
    m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1 / 9)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 / 2)
    m.cost = pyo.Objective(expr=m.effort)
    nmpc.optimize(m, elements=60, inputs="u")
    assert m.cost() == pytest.approx(4, rel=1e-3)


def test_an_indexed_integral_has_the_order_of_the_collocation():
    m = first_order(lambda m, t: m.u[t])
    m.x[0].fix(1)
    m.parts = Integral(["x", "u"], m.t, wrt=m.t, rule=lambda m, name, t: m.component(name)[t] ** 2)
    m.cost = pyo.Objective(expr=m.parts["x"] + m.parts["u"])
    nmpc.optimize(m, elements=4)
    assert m.cost() == pytest.approx(math.tanh(1), abs=1e-6)


def test_what_was_fixed_before_discretization_stays_so():
    m = first_order()
    m.u.fix(3), m.x[0].fix(1)
    nmpc.optimize(m, elements=5)
    assert m.x[1].value == pytest.approx(3 - 2 / math.e, abs=1e-6)


def test_mistakes():
    m = first_order()
    with pytest.raises(nmpc.DataError, match="not discretized.*elements="):
        nmpc.optimize(m)
    m.u[0].fix(0), m.u[1].fix(1)
    with pytest.raises(nmpc.ModelError, match="'u' is fixed at values that change"):
        nmpc.optimize(m, elements=2)
    assert len(m.t) == 2
    m.u.setub(1), m.x[0].fix(0), m.x[1].fix(5)
    with pytest.raises(nmpc.SolveError, match="infeasible.*is violated most"):
        nmpc.optimize(m, elements=2, inputs=[m.u])
    with pytest.raises(nmpc.DataError, match="already discretized with 2"):
        nmpc.optimize(m, elements=3)


CASES = {
    "cstr": (cstr.build, {"cB": (1.0, 1.0), "flow": (14.0, 1e-4), "QK": (-1e3, 1e-8)}, ["flow", "QK"], 5),
    "column": (
        column.build,
        {"x[14]": (0.17, 1e4), "x[28]": (0.687, 1e4), "reflux": (0.028, 100), "heat": (1970, 1e-7)},
        ["reflux", "heat"],
        2,
    ),
}


def worst_residual(m):
    return max(abs(c.body() - c.ub) for c in m.component_data_objects(pyo.Constraint, active=True) if c.equality)


@pytest.mark.parametrize("case", [pytest.param(name, marks=[pytest.mark.slow] * (name == "column")) for name in CASES])
def test_the_controllers_collocation_is_pyomos(case):
    build, targets, inputs, horizon = CASES[case]
    m = build()
    system = nmpc.System(m, inputs=inputs)
    setpoints, weights = ({name: pair[i] for name, pair in targets.items()} for i in (0, 1))
    controller = nmpc.Controller(
        system,
        sample_time=m.t.last() / horizon,
        horizon=horizon,
        cost=nmpc.Tracking(setpoints=setpoints, weights=weights),
        strategy=nmpc.FullSolve(options={"tol": 1e-11}),
    )
    move = controller.step(system.nominal)

    def at(name, t):
        return m.x[t, int(name[2:-1])] if "[" in name else m.component(name)[t]

    for name in system.states:
        m.find_component(name.replace("[", "[0,") if "[" in name else f"{name}[0]").fix()
    m.error = Integral(m.t, wrt=m.t, rule=lambda m, t: sum(w * (at(n, t) - s) ** 2 for n, (s, w) in targets.items()))
    m.cost = pyo.Objective(expr=m.error)
    nmpc.optimize(m, elements=horizon, inputs=inputs, options={"tol": 1e-11})
    assert move.objective == pytest.approx(m.cost(), rel=1e-6)
    for name in inputs:
        whole = [at(name, t).value for t in m.t.get_finite_elements()[1:]]
        assert move.prediction[name].iloc[:-1].tolist() == pytest.approx(whole, rel=1e-5)


@pytest.fixture
def move():
    m = first_order(lambda m, t: m.u[t] - m.x[t], start=2, end=3)
    cost = nmpc.Tracking(setpoints={"x": 2}, move_weights={"u": 0.1})
    return nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=0.25, horizon=4, cost=cost).step([0.5])


def test_a_prediction_solves_the_model_on_its_own_mesh(move):
    written, loaded = first_order(start=2, end=3), first_order(start=2, end=3)
    for m in (written, loaded):
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)
    move.write_to(written)
    DynamicModelInterface(loaded, loaded.t).load_data(move.to_time_series())
    for m in (written, loaded):
        assert worst_residual(m) < 1e-7
        assert (m.x[2].value, m.u[2.25].value) == pytest.approx((0.5, move.u[0]))


def test_a_prediction_is_interpolated_on_another_mesh(move):
    m = first_order(end=0.25)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=7)
    move.write_to(m)
    exact = move.u[0] + (0.5 - move.u[0]) * np.exp(-np.array(list(m.t)))
    assert [m.x[t].value for t in m.t] == pytest.approx(exact, abs=2e-5)
    with pytest.raises(nmpc.DataError, match="spans 5, but the values cover only 1"):
        move.write_to(first_order(end=5))
    with pytest.raises(nmpc.ModelError, match="lacks x, u"):
        move.write_to(cstr.build())
