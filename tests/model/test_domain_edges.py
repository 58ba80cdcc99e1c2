import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.model.system import core_of
from tests.plants import first_order


def equations(outflow, size=1.0):
    m = first_order(lambda m, t: size * (m.u[t] - outflow(m.x[t] / size)), x0=size)
    return core_of(nmpc.System(m, inputs=[m.u])).dae


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize(
    ("written", "exact"),
    [
        (pyo.sqrt, np.sqrt),
        (lambda x: x**0.25, lambda x: x**0.25),
        (lambda x: 3 * x**1.5 + x**2, lambda x: 3 * x**1.5 + x**2),
        (lambda x: pyo.sin(pyo.sqrt(x + x**0.8)), lambda x: np.sin(np.sqrt(x + x**0.8))),
    ],
)
def test_roots_are_exact_in_their_domain_and_finite_beyond(written, exact, size):
    dae = continued(equations(written, size))
    for share in (2.0, 1e-3, 1e-6, 0.0, -1e-9, -1.0):
        point = np.array([0.0, share * size, 0.0])
        assert np.isfinite(dae.equations.jacobian(point).data).all()
        assert share < 0 or abs(dae.equations(point)[0] / size) == pytest.approx(exact(share), rel=1e-12, abs=1e-300)


def test_a_model_whose_roots_cannot_reach_zero_stays_as_it_is():
    dae = equations(lambda x: x**3 + 2**x + pyo.sqrt((x - 1) ** 2 + 1e-12) + (3 * (x + 2) ** 2 + 1e-9) ** 0.25)
    assert continued(dae) is dae
    assert Depths(dae)(dae.nominal).size == 0


def test_the_depth_beyond_the_edge_names_its_equation():
    depths = Depths(equations(pyo.sqrt, 1024.0))
    assert depths(np.array([0.0, -512.0, 0.0])) == pytest.approx([0.5])
    assert depths.equation(0) == "ode"
