"""The roots of a cubic, against NumPy's and against the implicit function theorem."""

import casadi as ca
import numpy as np
import pytest

from pyomo_nmpc.fluids.roots import highest_root, lowest_root

X = ca.SX.sym("x", 3)
BOTH = ca.vertcat(lowest_root(*ca.vertsplit(X)), highest_root(*ca.vertsplit(X)))
ROOTS = ca.Function("roots", [X], [BOTH, ca.jacobian(BOTH, X), ca.hessian(BOTH[0], X)[0][2, 2]])


def test_random_cubics():
    random = np.random.default_rng(0)
    for b, c, d in random.normal(size=(300, 3)) * 10.0 ** random.integers(-4, 2, (300, 3)):
        real = np.sort([z.real for z in np.roots([1, b, c, d]) if abs(z.imag) < 1e-12])[[0, -1]]
        values, slopes, curvature = (part.full() for part in ROOTS([b, c, d]))
        steepness = 3 * real**2 + 2 * b * real + c
        assert values.ravel() == pytest.approx(real, rel=1e-9)
        np.testing.assert_allclose(slopes, -np.vander(real, 3) / steepness[:, None], rtol=1e-7, atol=1e-12)
        assert curvature.item() == pytest.approx(-(6 * real[0] + 2 * b) / steepness[0] ** 3, rel=1e-6)


@pytest.mark.parametrize("roots", [(1, 1, 1), (0, 0, 0), (1, 1, 2), (-1, 2, 2), (1e-9, 0.05, 0.95)])
def test_roots_that_coincide_or_are_far_apart(roots):
    assert ROOTS(np.poly(roots)[1:])[0].full().ravel() == pytest.approx([roots[0], roots[2]], rel=1e-6, abs=1e-15)
