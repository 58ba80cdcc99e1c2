"""The Simulator on plants that are sound but hard, against closed forms and SciPy."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyomo_nmpc as nmpc
from tests.equations import in_units
from tests.plants import skeleton


def plant(rates, start, length, held=0.0, **options):
    return nmpc.Simulator(nmpc.System(in_units(rates, start, held, **options), inputs=["u"]), sample_time=length)


def after(simulator, *inputs):
    for value in inputs:
        simulator.step([value])
    return simulator.state.to_numpy()


def reference(rates, start, length, held=0.0, method="LSODA", atol=1e-14):
    return solve_ivp(lambda _, x: rates(x, held), (0, length), start, method, rtol=1e-11, atol=atol).y[:, -1]


def robertson(x, _):
    first, second, third = 0.04 * x[0], 3e7 * x[1] ** 2, 1e4 * x[1] * x[2]
    return [third - first, first - second - third, second]


@pytest.mark.parametrize("k", [1e7, 1e12, 1e15])
def test_a_start_far_from_a_fast_equilibrium(k, capfd):
    found = after(plant(lambda x, u: [u - k * (x[0] - x[1]), k * (x[0] - x[1]) - x[1]], [1, 0], 1), 0, 1)
    total = 2 + (math.exp(-0.5) - 2) * math.exp(-0.5)
    assert found == pytest.approx([total / 2] * 2, abs=1e-7)
    assert capfd.readouterr().err == ""


def test_rounding_in_the_equations_may_exceed_the_tolerance():
    k = 1e12
    found = after(plant(lambda x, u: [u - k * x[0] + k * x[1], k * x[0] - (k + 1) * x[1]], [1, 0], 1), 0)
    assert found == pytest.approx([math.exp(-0.5) / 2] * 2, abs=k * np.finfo(float).eps)


@pytest.mark.parametrize("length", [1e-12, 40, 1e10])
def test_robertsons_reactions(length):
    found = after(plant(lambda x, u: np.add(robertson(x, 0), [u, 0, 0]), [1, 0, 0], length), 0)
    assert found == pytest.approx(reference(robertson, [1, 0, 0], length, atol=1e-22), rel=2e-3, abs=1e-20)
    assert found.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("mu", [1e3, pytest.param(1e6, marks=pytest.mark.slow)])
def test_van_der_pols_jumps(mu):
    def rates(x, u):
        return [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0] + u]

    assert after(plant(rates, [2, 0], 2 * mu), 0)[0] == pytest.approx(reference(rates, [2, 0], 2 * mu)[0], rel=1e-5)


@pytest.mark.parametrize("turns", [40, pytest.param(3000, marks=pytest.mark.slow)])
def test_many_oscillations_in_one_sample(turns):
    found = after(plant(lambda x, u: [x[1], u - x[0]], [1, 0], 2 * math.pi * turns), 0)
    assert found == pytest.approx([1, 0], abs=1e-7 * turns)


@pytest.mark.parametrize("limits", [None, (0, 2)])
def test_the_accuracy_does_not_depend_on_the_units(limits):
    """Without limits on the input, nothing in the model shows the sizes."""

    def rates(x, u):
        return [u - x[0], x[0] - 2 * x[1], x[1]]

    exact, random = reference(rates, [0, 0, 0], 2, 1.0), np.random.default_rng(1)
    for input_unit in (1e-9, 1e9):
        *units, time = 10.0 ** random.integers(-9, 10, 4)
        simulator = plant(rates, [0, 0, 0], time, limits=limits, states=units, input_unit=input_unit, time=time)
        assert after(simulator, input_unit, input_unit) / units == pytest.approx(exact, rel=2e-6)


def filled(time):
    return brentq(lambda root: -2 * (root + math.log(1 - root)) - time, 0, 1 - 1e-12) ** 2


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_tank_fills_from_empty_drains_and_stays_so(unit, capfd):
    tank = plant(lambda x, u: [u - pyo.sqrt(x[0])], [0], 1, 1.0, states=[unit])
    assert after(tank, 1) / unit == pytest.approx(filled(1), abs=1e-7)
    assert after(tank, 0) / unit == pytest.approx((math.sqrt(filled(1)) - 0.5) ** 2, abs=1e-7)
    for _ in range(3):
        assert 0 <= after(tank, 0) / unit < 1e-9
    assert after(tank, 1) / unit == pytest.approx(filled(1), abs=1e-7)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("power", [0.5, 0.8, *(pytest.param(p, marks=pytest.mark.slow) for p in (0.25, 1.5, 2.5))])
def test_a_cascade_of_empty_tanks(power):
    def rates(x, u, floor=lambda x: x):
        flows = [u, *(floor(level) ** power for level in x)]
        return [flows[i] - flows[i + 1] for i in range(3)]

    tanks = plant(rates, [0, 0, 0], 2, limits=(0, 2), bounds=(0, 5))
    exact = reference(lambda x, u: rates(x, u, lambda x: max(x, 0)), [1e-11] * 3, 2, 1.0, atol=1e-12)
    assert after(tanks, 0, 1) == pytest.approx(exact, abs=1e-6)
    levels = after(tanks, *[0] * (12 if power < 1 else 1))
    assert (levels >= 0).all()
    assert power > 1 or levels.max() < 1e-8


def two_tanks(valve, levels):
    m = skeleton(x0=levels[0])
    m.h, m.drop, m.q = pyo.Var(m.t, initialize=levels[1]), pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.dh = DerivativeVar(m.h)
    m.head = pyo.Constraint(m.t, rule=lambda m, t: m.drop[t] == m.x[t] - m.h[t])
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: valve(m.q[t], m.drop[t]))
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.q[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == m.q[t])
    m.speed = pyo.Expression(m.t, rule=lambda m, t: pyo.sqrt(m.x[t] - m.h[t]))
    return nmpc.System(m, inputs=[m.u])


VALVES = {
    "root": lambda q, drop: q == pyo.sqrt(drop),
    "both ways": lambda q, drop: q == pyo.Expr_if(drop >= 0, 1, -1) * pyo.sqrt(abs(drop)),
    "implicit": lambda q, drop: q * abs(q) == drop,
}


@pytest.mark.parametrize("valve", ["root", "implicit", pytest.param("both ways", marks=pytest.mark.slow)])
@pytest.mark.parametrize("levels", [(2.0, 1.0), (1.5, 1.5)])
def test_levels_become_equal_and_part_again(valve, levels):
    tanks = nmpc.Simulator(two_tanks(VALVES[valve], levels), sample_time=2)
    for _ in range(3):
        assert tanks.step([0])[["x", "h", "q", "speed"]].tolist() == pytest.approx([1.5, 1.5, 0, 0], abs=1e-4)
    assert tanks.step([2])["drop"] == pytest.approx(filled(4), abs=1e-6)


@pytest.mark.parametrize("valve", ["both ways", "implicit"])
def test_a_flow_reverses(valve):
    tanks = nmpc.Simulator(two_tanks(VALVES[valve], (2.0, 1.0)), sample_time=2)
    exact = reference(lambda x, u: u - 2 * np.sign(x) * np.sqrt(abs(x)), [1], 2, -1.0, "DOP853")
    assert tanks.step([-1])["drop"] == pytest.approx(exact[0], abs=1e-7)


def test_rounding_below_an_edge_is_no_nan():
    system = two_tanks(VALVES["root"], (1.0, 1.0 + 1e-13))
    assert system.nominal[["q", "speed"]].tolist() == [0, 0]
    assert nmpc.Simulator(system, sample_time=1, state=[2, 2 + 1e-13]).values[["q", "speed"]].tolist() == [0, 0]
    with pytest.raises(nmpc.SolveError, match="'valve'"):
        nmpc.Simulator(system, sample_time=1, state=[2, 2.001])


def test_a_smoothed_kink_is_not_rounded_off_further():
    simulator = plant(lambda x, u: [u, 1e3 * pyo.sqrt((x[0] - 300) ** 2 + 1e-8)], [400, 0], 1, 0.0)
    simulator.update({"x[0]": 300})
    assert after(simulator, 0)[1] == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda x: -1 - abs(x), 1 - math.exp(2) / 2),
        (lambda x: pyo.Expr_if(x >= 0.5, -1, -100), 0.5 - 150),
        (lambda x: pyo.Expr_if(x > 0, -1, 0), 0.0),
        pytest.param(lambda x: pyo.Expr_if(x < 2, 1e3, 0), 2.0, marks=pytest.mark.slow),
    ],
    ids=["kink", "jump", "rests on a floor", "rests on a ceiling"],
)
def test_kinks_and_jumps(rate, exact):
    assert after(plant(lambda x, u: [u + rate(x[0])], [1], 1), 0, 0) == pytest.approx(exact, rel=1e-6, abs=1e-6)


def test_a_substrate_runs_out_though_its_saturation_constant_is_below_the_tolerance():
    def rates(x, u):
        growth = x[0] * x[1] / (1e-11 + x[1])
        return [growth, u - 2 * growth]

    assert after(plant(rates, [0.01, 10], 5, bounds=(0, None)), 0, 0, 0) == pytest.approx([5.01, 0], abs=1e-7)


def test_an_ignition_that_is_over_within_the_rounding_of_the_time():
    def rates(x, u):
        burning = x[0] * pyo.exp(20000 * (1 / 300 - 1 / x[1]))
        return [u - burning, 700 * burning]

    assert after(plant(rates, [1, 300], 5), 0) == pytest.approx([0, 1000], abs=1e-5)


@pytest.mark.slow
def test_bdf_shooting_starts_far_from_a_fast_equilibrium():
    m = in_units(lambda x, u: [u - 1e9 * (x[0] - x[1]), 1e9 * (x[0] - x[1]) - x[1]], [1, 0], 0.0, (0, 1))
    controller = nmpc.Controller(
        nmpc.System(m, inputs=[m.u]),
        sample_time=1,
        horizon=2,
        cost=nmpc.Tracking(setpoints={"u": 0.5}),
        transcription=nmpc.MultipleShooting(integrator=nmpc.BDF()),
        strategy=nmpc.SQP(),
    )
    move = controller.step([1, 0])
    assert move.ok, move.status
    assert move.prediction["x[1]"].iloc[-1] == pytest.approx(0.5, abs=1e-5)
