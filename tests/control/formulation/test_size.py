"""Absurd sizes are refused before memory is taken."""

import itertools
from types import SimpleNamespace

import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.control.formulation.layout.size import check_size
from tests.plants import cart


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": 10**7},
        {"horizon": 10**30},
        {"horizon": range(1, 10**12)},
        {"horizon": itertools.repeat(1)},
        {"horizon": [1, 1e308, 1e308]},
        {"horizon": [1, 1e-300]},
        {"blocks": range(1, 10**12)},
        {"input_degree": 10**6},
        {"horizon": 10**5, "transcription": nmpc.Collocation(elements=100)},
        {"transcription": nmpc.SingleShooting(integrator=nmpc.Radau(points=50, steps=10**4))},
    ],
)
def test_a_controller(options):
    with pytest.raises(nmpc.DataError, match=r"limit (is|of) \d"):
        nmpc.Controller(cart(), sample_time=1, cost=nmpc.Tracking(setpoints={"x": 0}), **{"horizon": 1} | options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (nmpc.Collocation, "points elements"),
        (nmpc.Radau, "points steps"),
        (nmpc.BDF, "elements"),
        (nmpc.RungeKutta, "steps"),
        (nmpc.Taylor, "order steps"),
    ],
)
def test_a_mesh(kind, options):
    for option in options.split():
        with pytest.raises(nmpc.DataError, match=f"{option} is 1000000, but the limit is"):
            kind(**{option: 10**6})


def test_plain_functions():
    with pytest.raises(nmpc.DataError, match="the limit is 100,000"):
        nmpc.from_functions(
            lambda y, u: u,
            lambda y, u, du: y[0] ** 2,
            sample_time=1,
            horizon=10**12,
            control_horizon=10**11,
            y0=[0],
            u0=[0],
        )


def test_a_large_plant_is_within_the_limit():
    plant = SimpleNamespace(names=range(3020), states=range(1000), inputs=range(10))  # 2,000 equations
    for method in (nmpc.Collocation(elements=4), nmpc.MultipleShooting(integrator=nmpc.RungeKutta())):
        check_size(plant, method, 0, 200)
        with pytest.raises(nmpc.DataError, match="20,000 intervals"):
            check_size(plant, method, 0, 20_000)
