"""The vectorized exp, log and pow, against 50 digits."""

from decimal import Decimal, localcontext

import casadi as ca
import numpy as np
import pytest

from pyomo_nmpc.solvers.symbolic.tape import Tape

X = ca.SX.sym("x", 2)


def last_places(expression, points, exact):
    found = Tape(X, expression, 0).rows(points)[:, 0]
    with localcontext(prec=50):
        errors = [abs(Decimal(value) - exact(*map(Decimal, point))) for value, point in zip(found, points, strict=True)]
    return np.array(errors, float) / np.spacing(np.abs(found))


def spread(random, decades, count=400):
    return np.concatenate([10.0 ** random.uniform(-decades, decades, count), 1 + random.normal(0, 1e-3, count)])


def test_exp():
    x = np.random.default_rng(0).uniform(-1, 1, 800) * np.repeat([1, 700], 400)
    assert last_places(ca.exp(X[0]), np.c_[x, x], lambda a, _: a.exp()).max() < 1.5


def test_log():
    x = spread(np.random.default_rng(1), 299)
    assert last_places(ca.log(X[0]), np.c_[x, x], lambda a, _: a.ln()).max() < 1.5


def test_pow():
    random = np.random.default_rng(2)
    points = np.c_[spread(random, 30), random.uniform(-4, 4, 800)]
    assert last_places(X[0] ** X[1], points, lambda a, b: a**b).max() < 4


@pytest.mark.parametrize("odd", [0.0, -0.0, -2.0, 5e-324, 1e308, 709.5, -745.0, np.inf, -np.inf, np.nan])
def test_one_lane_out_of_the_ordinary(odd):
    points = np.full((16, 2), 2.0)
    points[3, 0] = points[12, 1] = odd
    with np.errstate(all="ignore"):
        expected = np.c_[np.exp(points[:, 0]), np.log(points[:, 0]), points[:, 0] ** points[:, 1]]
    found = Tape(X, ca.vertcat(ca.exp(X[0]), ca.log(X[0]), X[0] ** X[1]), 0).rows(points)
    np.testing.assert_allclose(found, expected, rtol=1e-15)
