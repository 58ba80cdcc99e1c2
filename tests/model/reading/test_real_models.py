"""Habits of real models that the other files do not cover."""

import gc
import re
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core.util.math import smooth_max
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from mhe import EKF
from pyomo_nmpc.model.scaling import equation_scales
from tests.model.reading.test_reading import discretize, rate
from tests.plants import cart, first_order, skeleton


def test_the_cube_root_and_a_smooth_maximum():
    m = skeleton()
    m.cbrt = pyo.ExternalFunction(library="functions.so", function="cbrt")
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.cbrt(m.x[t]) + smooth_max(m.u[t], 1, 1e-6))
    assert [rate(m, x=x, u=u) for x, u in ((-8, 0), (0, 3), (1e-9, 0))] == pytest.approx([-1, 3, 1.001], abs=1e-9)
    assert np.isfinite(nmpc.System(m, inputs=[m.u]).linearize({"x": 0}).A).all(axis=None)


def test_a_mutable_param_keeps_its_value_where_pyomo_gives_it_none():
    m = skeleton()
    m.p, m.q = pyo.Param(m.t, initialize=2.0, mutable=True), pyo.Param(mutable=True, default=5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.p[t] * m.q + m.u[t])
    assert rate(discretize(m, "radau")) == pytest.approx(10)


def test_a_mutable_param_whose_default_fills_the_new_points_is_refused():
    m = skeleton()
    m.p = pyo.Param(m.t, initialize={0: 2.0, 1: 2.0}, default=0.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.p[t] + m.u[t])
    with pytest.raises(nmpc.ModelError, match="'p' has values that change with time"):
        rate(discretize(m, "radau"))


def test_a_fixed_var_may_differ_at_the_first_point():
    m = discretize(first_order(), "backward")
    m.u.fix(3.0), m.u[0].fix(0.1)
    assert nmpc.System(m).linearize().rates["x"] == pytest.approx(2)


def test_a_steady_start_takes_the_root_inside_the_bounds():
    m = first_order(lambda m, t: 4 - m.x[t] ** 2 + m.u[t], x0=None)
    m.x.setub(0), m.dx[0].fix(0)
    m.x[0].set_value(1, skip_validation=True)
    assert nmpc.System(m, inputs=[m.u]).nominal["x"] == pytest.approx(-2)


def test_components_that_the_first_point_lacks():
    m = discretize(skeleton(), "backward")
    m.part = pyo.Block(m.t)
    for t in list(m.t)[1:]:
        m.part[t].z = pyo.Var()
        m.part[t].law = pyo.Constraint(expr=m.part[t].z == 4 * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.part[t].z + m.u[t] if t else pyo.Constraint.Skip)
    assert rate(m) == pytest.approx(4)


def test_a_spatial_domain_keeps_its_equations_when_time_is_discretized_too():
    def diffusion(scheme):
        m = pyo.ConcreteModel()
        m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
        m.c, m.u = pyo.Var(m.t, m.z, initialize=0.0), pyo.Var(m.t, initialize=0.0)
        m.dt, m.dzz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.z, m.z))
        m.heat = pyo.Constraint(
            m.t, m.z, rule=lambda m, t, z: m.c[t, z] == z * m.u[t] if z in (0, 1) else m.dt[t, z] == m.dzz[t, z]
        )
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=4, scheme="CENTRAL")
        return nmpc.System(discretize(m, scheme), inputs=[m.u]).linearize().A

    for scheme in ("none", "legendre", "backward"):
        np.testing.assert_allclose(diffusion(scheme), 16 * (np.eye(3, k=-1) - 2 * np.eye(3) + np.eye(3, k=1)))


def test_a_jacket_around_many_cells():
    size, m = 300, skeleton()
    m.c = pyo.Var(m.t, range(size), initialize=2.0)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.cell = pyo.Constraint(m.t, range(size), rule=lambda m, t, k: m.dc[t, k] == m.x[t] - k * m.c[t, k])
    m.jacket = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + sum(c**2 for c in m.c[t, :]))
    exact = np.diag(np.append(0.0, -np.arange(size)))
    exact[0, 1:], exact[1:, 0] = 4, 1
    np.testing.assert_allclose(nmpc.System(m, inputs=[m.u]).linearize().A, exact)


def vessel(pascal, joule):
    """A heated gas that vents; the arguments are the SI units in the model's."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.U, m.P = pyo.Var(m.t, initialize=2.5e6 * joule), pyo.Var(m.t, initialize=4e5 * pascal)
    m.Q = pyo.Var(m.t, initialize=0.0, bounds=(0, 2e5 * joule))
    m.dU = DerivativeVar(m.U)
    m.gas = pyo.Constraint(m.t, rule=lambda m, t: m.P[t] / pascal == 0.2 * m.U[t] / joule)
    m.energy = pyo.Constraint(m.t, rule=lambda m, t: m.dU[t] == m.Q[t] - 100 * joule * pyo.sqrt(m.P[t] / pascal - 1e5))
    return m


def test_the_units_do_not_change_the_moves(strategy):
    def moves(pascal, joule):
        system = nmpc.System(vessel(pascal, joule), inputs=["Q"])
        cost = nmpc.Tracking(
            setpoints={"P": 6e5 * pascal}, weights={"P": 1e-10 / pascal**2}, move_weights={"Q": 1e-10 / joule**2}
        )
        controller = nmpc.Controller(system, sample_time=1, horizon=8, cost=cost, strategy=strategy)
        return nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=1), controller).run(8).frame["Q"] / joule

    np.testing.assert_allclose(moves(1, 1), moves(1e-5, 1e-6), rtol=1e-5)


def test_scaling_factors_are_honoured_and_bad_ones_reported():
    m = vessel(1, 1)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.P, 2**-14), (m.U[0], 1.0), (m.gas, 2**-10)])
    system = nmpc.System(m, inputs=[m.Q])
    assert system._dae.scale[system._dae.position["P"]] == 2**14
    assert equation_scales(system._dae, 1.0)[0] == 2**10
    assert "Poor scaling: the scaling factors of U are off" in system.report()
    m.scaling_factor[m.P] = 0
    with pytest.raises(nmpc.ModelError, match="scaling factor of 'P' is 0"):
        nmpc.System(m, inputs=[m.Q])


def test_the_report_names_infinite_slopes_near_dependence_and_broken_bounds():
    m = first_order(lambda m, t: pyo.sqrt(m.x[t]) + m.u[t], x0=0.0)
    m.x.setlb(1)
    report = nmpc.System(m, inputs=[m.u]).report()
    assert "No finite derivative at the starting point: ode" in report
    assert "Outside their bounds at the start: x = 0" in report
    m = first_order()
    m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.b[t] == m.x[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + (1 + 1e-9) * m.b[t] == m.x[t])
    assert "are nearly dependent" in nmpc.System(m, inputs=[m.u]).report()


def test_an_unreachable_bound_is_named_and_the_next_sample_recovers(strategy):
    m = first_order(x0=0.0)
    m.u.setlb(-1), m.u.setub(1), m.x.setub(2)
    settings = {"sample_time": 0.1, "horizon": 5, "cost": nmpc.Tracking(setpoints={"x": 0.05}), "strategy": strategy}
    controller, fresh = (nmpc.Controller(nmpc.System(m, inputs=[m.u]), **settings) for _ in range(2))
    for state, cause in ((9.0, "the bound on 'x'"), (np.nan, "finite number: x")):
        move = controller.step([state])
        assert not move.ok
        assert re.search(cause, move.status), move.status
        assert abs(move.u[0]) <= 1
        assert controller.step([0.0]).u == pytest.approx(fresh.step([0.0]).u, abs=1e-5)


def test_a_bound_that_binds_only_at_the_last_node_and_changes_online(strategy):
    controller = nmpc.Controller(
        cart(), sample_time=1, horizon=4, cost=nmpc.Tracking(setpoints={"u": 1}), strategy=strategy
    )
    for most in (4.0, 6.0):  # left alone, it would reach 8
        controller.update(constraints=[nmpc.Bound("x[0]", upper=most)])
        position = controller.step([0.0, 0.0]).prediction["x[0]"]
        assert position.iloc[-1] == pytest.approx(most, abs=1e-5)
        assert position.iloc[-2] < most - 1


def test_a_ramp_gives_an_estimator_no_residual_and_a_lost_channel_keeps_the_other():
    m = first_order(lambda m, t: 1 + m.u[t], x0=0.0)
    m.double = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    system = nmpc.System(m, inputs=[m.u])
    estimator = EKF(system, sample_time=1, measurements={"x": 1e-3, "double": 1e-3}, process_noise={"x": 1e-3})
    for k in range(4):
        assert estimator.step([k, 2 * k], [0.0] if k else None).state["x"] == pytest.approx(k, abs=1e-8)
    assert estimator.step([np.nan, 10], [0.0]).state["x"] > 4.5
    with pytest.raises(nmpc.DataError, match="'x' must be positive"):
        EKF(system, sample_time=1, measurements={"x": 0}, process_noise={"x": 1})


def test_misspellings_raise():
    m = first_order()
    with pytest.raises(TypeError, match="input"):
        nmpc.System(m, input=[m.u])
    with pytest.raises(AttributeError):
        nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=1).tolerence = 1e-3


def test_a_long_run_keeps_no_more_memory():
    cost = nmpc.Tracking(setpoints={"x[0]": 1}, move_weights={"u": 1})
    controller = nmpc.Controller(cart(), sample_time=1, horizon=5, cost=cost, strategy=nmpc.RealTimeIteration())

    def held_after(steps):
        for k in range(steps):
            controller.step([k % 3, 0.0])
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(5)
    tracemalloc.start()
    try:
        held = [held_after(steps) for steps in (100, 500, 500, 500)]
    finally:
        tracemalloc.stop()
    # Caches and other threads of the process allocate now and then, but a leak shows in every stretch.
    assert np.diff(held).min() < 500 * 40  # less than the smallest array per step
