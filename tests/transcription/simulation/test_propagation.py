"""The filters' prediction and its derivative, where a few elements of collocation do not resolve a sample."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import expm

import pyomo_nmpc as nmpc
from pyomo_nmpc.arrays import indices
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.transcription.simulation import sample
from pyomo_nmpc.transcription.simulation.propagation import Ensemble, Flow
from tests.equations import in_units


def spring(x, u):
    return [x[1], u - x[0]]


def turned(x, length):
    return expm(np.array([[0, 1], [-1, 0]]) * length) @ x


def lost_on_the_way(x, _):
    """x0' = -k x0, x1' = -k x0 x1: the second shrinks only while the first lasts."""
    return np.array([0, x[1] * math.exp(-x[0])])


# rates, start, length, the exact flow
PLANTS = {
    "short": (spring, [1, 0], 0.5, turned),
    "many turns": (spring, [1, 0], 100, turned),
    "many turns, at rest": (spring, [0, 0], 100, turned),
    "fast layer": (lambda x, u: [u - 1e9 * x[0], -1e9 * x[0] * x[1]], [1, 1], 1, lost_on_the_way),
    "long decay": (lambda x, u: [u - x[0] ** 2], [1], 1e3, lambda x, t: x / (1 + x * t)),
    "growth": (lambda x, u: [u + x[0]], [1], 25, lambda x, t: x * math.exp(t)),
    "jump": (lambda x, u: [u + pyo.Expr_if(x[0] > 0.4, -1, -3)], [1], 1, lambda x, t: 0.4 - 3 * (t - x + 0.4)),
    "drains": (lambda x, u: [u - pyo.sqrt(x[0])], [1], 3, lambda x, _: 0 * x),
}

LONG = ("many turns", "fast layer", "long decay", "growth")
each_plant = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in PLANTS]
)


def prepared(name):
    rates, start, length, flow = PLANTS[name]
    dae = core_of(nmpc.System(in_units(rates, start), inputs=["u"])).dae
    return dae, length, lambda x: flow(x, length)


@each_plant
def test_the_derivative_of_the_flow(name):
    dae, length, exact = prepared(name)
    states = dae.layout.states
    end, derivative = Flow(dae, length, indices(states))(dae.nominal)
    x = dae.nominal[states]
    assert end[states] == pytest.approx(exact(x), rel=1e-5, abs=1e-5)
    slopes = np.transpose([(exact(x + step) - exact(x - step)) / 2e-5 for step in 1e-5 * np.eye(x.size)])
    assert derivative == pytest.approx(slopes, rel=1e-4, abs=1e-5)


@each_plant
def test_the_ends_of_an_ensemble(name):
    dae, length, exact = prepared(name)
    states, starts = dae.layout.states, np.tile(dae.nominal, (4, 1))
    starts[:, states] += 0.1 * np.random.default_rng(0).uniform(-1, 1, (4, len(dae.states)))
    ensemble = Ensemble(dae, length, 4)
    ensemble.around(dae.nominal)
    exact_ends = np.array([exact(start[states]) for start in starts])
    assert ensemble(starts)[:, states] == pytest.approx(exact_ends, rel=2e-5, abs=1e-5)


def test_a_derivative_at_an_empty_tank():
    dae = core_of(nmpc.System(in_units(lambda x, u: [u - pyo.sqrt(x[0])], [0], 1.0), inputs=["u"])).dae
    end, derivative = Flow(dae, 1, indices(dae.layout.states))(dae.nominal)
    assert derivative[0, 0] == pytest.approx(1 - math.sqrt(end[1]), rel=1e-2)  # the rate at the end over the first


def test_a_deadline_ends_a_long_integration(monkeypatch):
    dae, ticks = prepared("short")[0], iter(range(1000))
    monkeypatch.setattr(sample, "perf_counter", lambda: next(ticks))
    with pytest.raises(nmpc.SolveError, match="ran out of time"):
        Flow(dae, 1e4, indices(dae.layout.states))(dae.nominal, deadline=2.5)
    assert next(ticks) == 4


def test_a_filter_gives_up_on_millions_of_oscillations():
    dae = prepared("short")[0]
    with pytest.raises(nmpc.SolveError, match="would take about"):
        Flow(dae, 1e7, indices(dae.layout.states))(dae.nominal)
