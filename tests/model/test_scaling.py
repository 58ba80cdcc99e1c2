"""Scales follow the units, and values that stand for zero do not set them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_nmpc as nmpc
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.system import core_of
from tests.equations import in_units
from tests.plants import first_order, skeleton

PLANTS = {
    "reactor": (lambda x, u: [u - x[0] - 3 * x[0] ** 2, 3 * x[0] ** 2 - x[1]], [0.4, 0.0], 1.0, None),
    "at rest, with a range": (lambda x, u: [x[1], u], [0.0, 0.0], 0.0, (-2, 2)),
    "constant feed": (lambda x, u: [3 - x[0] * (1 + u), x[0] - 0.2 * x[1]], [0.0, 0.0], 0.0, (0, 1)),
    "empty tanks": (lambda x, u: [u - pyo.sqrt(x[0]), pyo.sqrt(x[0]) - pyo.sqrt(x[1])], [0.0, 0.0], 1.0, (0, 2)),
    "batch": (lambda x, u: [-u * x[0], u * x[0] - 5 * x[1] ** 2, 5 * x[1] ** 2], [1.0, 0.0, 0.0], 0.5, None),
}


def scales(m):
    dae = core_of(nmpc.System(m, inputs=[m.u])).dae
    return dict(zip(dae.names, dae.scale, strict=True))


@pytest.mark.parametrize("plant", PLANTS)
def test_scales_are_in_proportion_to_the_units(plant):
    rates, start, held, limits = PLANTS[plant]
    plain, random = scales(in_units(rates, start, held, limits)), np.random.default_rng(0)
    assert all(0.05 < plain[f"x[{i}]"] < 20 for i in range(len(start)))
    for trial in range(4):
        *states, input_unit, time = 2.0 ** (30 * random.choice([-1, 1 if trial else -1], len(start) + 2))
        found = scales(in_units(rates, start, held, limits, states, input_unit, time))
        assert found["u"] == plain["u"] * input_unit
        for i in range(len(start)):
            assert found[f"x[{i}]"] == plain[f"x[{i}]"] * states[i]
            assert found[f"dx[{i}]"] == plain[f"dx[{i}]"] * states[i] / time


@pytest.mark.parametrize(("feed", "size"), [(1.0, 1.0), (1e-8, 1e-8)])
def test_a_tiny_value_is_a_size_unless_something_larger_drives_it(feed, size):
    m = skeleton(x0=1e-8)
    m.u.set_values(dict.fromkeys(m.t, feed))
    m.c, m.outflow = pyo.Var(m.t, initialize=1e-8), pyo.Var(m.t, initialize=1e-8)
    m.holdup = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.c[t])
    m.drain = pyo.Constraint(m.t, rule=lambda m, t: m.outflow[t] == m.c[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.outflow[t])
    assert list(scales(m).values()) == pytest.approx([size] * 5, rel=0.5, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("offset", [0.0, 1e-15, 1e-10, 1e-7])
def test_what_is_left_at_a_solved_steady_state_is_no_size(offset, unit):
    m = first_order(lambda m, t: m.u[t] - m.x[t], x0=unit * (1 + offset))
    m.u.set_values(dict.fromkeys(m.t, unit))
    m.stored, m.twice = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.storage = pyo.Constraint(m.t, rule=lambda m, t: m.stored[t] == m.x[t] / unit * m.dx[t])
    m.double = pyo.Constraint(m.t, rule=lambda m, t: m.twice[t] == 2 * m.stored[t])
    assert all(0.3 < size / unit < 4 for size in scales(m).values())


def test_a_neutral_ph_keeps_its_size():
    m = first_order(lambda m, t: m.u[t] + 1 - m.x[t])
    m.H, m.pH = pyo.Var(m.t, initialize=1e-7), pyo.Var(m.t, initialize=7)
    m.charge = pyo.Constraint(m.t, rule=lambda m, t: m.H[t] + m.x[t] == 1 + 1e-14 / m.H[t])
    m.meter = pyo.Constraint(m.t, rule=lambda m, t: m.pH[t] == -pyo.log10(m.H[t]))
    found = scales(m)
    assert found["pH"] == 8
    assert found["H"] < 1e-4


def test_scales_do_not_dwindle_along_a_rod_that_starts_cold():
    m, cells = skeleton(x0=0.0), 60
    m.u.setub(100), m.u.setlb(0)
    m.T = pyo.Var(m.t, range(cells), initialize=0.0)
    m.dT = DerivativeVar(m.T, wrt=m.t)

    @m.Constraint(m.t, range(cells))
    def conduction(m, t, k):
        return m.dT[t, k] == (m.T[t, k - 1] if k else m.u[t]) - 2 * m.T[t, k] + m.T[t, min(k + 1, cells - 1)]

    assert all(1 <= size <= 256 for size in scales(m).values())


@pytest.mark.parametrize("k", [1e4, 1e12])
@pytest.mark.parametrize(("held", "limits"), [(0.0, None), (1.0, None), (0.0, (0, 1))])
def test_a_fast_equilibrium_inflates_no_scale(k, held, limits):
    found = scales(in_units(lambda x, u: [u - k * (x[0] - x[1]), k * (x[0] - x[1]) - x[1]], [1, 0], held, limits))
    assert all(0.1 < found[name] < 10 for name in ("x[0]", "x[1]", "u"))


def test_absurd_bounds_do_not_overrule_a_value():
    assert scales(in_units(lambda x, u: [u - x[0]], [1], 0.0, (-1e15, 1e15)))["x[0]"] < 2e3


def test_a_product_of_zeros_has_the_size_of_its_factors():
    m = in_units(lambda x, u: [u - x[0]], [0.0], 0.0, (0, 1), [2.0**-30], 2.0**-30)
    dae = core_of(nmpc.System(m, inputs=[m.u])).dae
    assert 0.4 < expression_scale(dae, dae.expression("x[0]") * dae.expression("u")) / 2.0**-60 < 2
