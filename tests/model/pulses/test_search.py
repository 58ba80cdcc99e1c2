"""The parts of the search for pulses."""

import math

import casadi as ca
import numpy as np
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.model.pulses.enclosures import OPERATIONS
from pyomo_nmpc.model.pulses.stops import Stops
from pyomo_nmpc.model.system import core_of
from tests.model.pulses.doses import gaussian
from tests.plants import first_order

NAMES = {getattr(ca, name): name for name in dir(ca) if name.startswith("OP_")}
BINARY = ("ADD", "SUB", "MUL", "DIV", "POW", "FMIN", "FMAX", "LT", "LE", "EQ", "NE", "AND", "OR", "IF_ELSE_ZERO")


@pytest.mark.parametrize("code", OPERATIONS, ids=NAMES.get)
def test_bounds_hold_all_of_casadis_values_and_are_those_at_a_point(code):
    random = np.random.default_rng(code)
    x = ca.SX.sym("x", 2)
    result = ca.SX.binary(code, x[0], x[1]) if NAMES[code][3:] in BINARY else ca.SX.unary(code, x[0])
    function = ca.Function("f", [x], [result]).map(2000)
    low, inside, high = np.sort(random.integers(-12, 13, (3, 2, 2000)) / random.choice([1.0, 2.0, 8.0], 2000), axis=0)
    if code == ca.OP_POW:  # a negative base has powers only for whole exponents, which do not vary
        low[1] = high[1] = inside[1]
    values = function(inside).full().ravel()
    defined = np.isfinite(values)
    with np.errstate(all="ignore"):
        least, most = OPERATIONS[code]((low[0], high[0]), (low[1], high[1]))
        at_point = OPERATIONS[code]((inside[0], inside[0]), (inside[1], inside[1]))
    slack = 1e-12 * np.abs(values[defined])
    assert (least[defined] <= values[defined] + slack).all()
    assert (most[defined] >= values[defined] - slack).all()
    for side in at_point:
        assert side[defined] == pytest.approx(values[defined])


def stops_of(rate):
    m = first_order(lambda m, t: m.u[t] - m.x[t] + rate(m, t))
    dae = core_of(nmpc.System(m, inputs=[m.u])).dae
    return Stops(dae), dae.nominal


@pytest.mark.parametrize(
    "rate",
    [
        lambda m, t: 0,
        lambda m, t: m.u[t] * math.sin(t) + t**2,
        lambda m, t: 1 if 2 < t < 3 else t,
        lambda m, t: np.interp(t, np.arange(100), np.arange(100) ** 2 % 7),
        lambda m, t: nmpc.interpolate(t, np.arange(100), np.arange(100) ** 2 % 7),
    ],
)
def test_what_can_hide_no_pulse_is_not_searched(rate):
    assert not stops_of(rate)[0].signals


def test_what_changes_slowly_gets_no_stop():
    stops, point = stops_of(lambda m, t: math.exp(math.sin(t / 3)) * math.exp(-t / 40))
    assert stops.signals
    assert not stops.between(point, 0, 1000, 1)


def test_the_stops_of_a_sample_do_not_depend_on_what_was_asked_before():
    def rate(m, t):
        return gaussian(t % 7.3 - 2, 0.01) + (math.sin(t) > 0.999)

    stops, point = stops_of(rate)
    in_turn = [stops.between(point, time, time + 1, 1) for time in range(60)]
    assert sum(map(len, in_turn)) > 50
    assert [stops_of(rate)[0].between(point, time, time + 1, 1) for time in (16, 53, 45)] == [
        in_turn[time] for time in (16, 53, 45)
    ]
