from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_nmpc.solvers.qp import least_distance
from pyomo_nmpc.solvers.qp.interior_point import InteriorPoint, Sides
from pyomo_nmpc.solvers.qp.least_distance import LeastDistance


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6))
def test_it_agrees_with_the_active_set_method_on_the_dense_problem(seed):
    random = np.random.default_rng(seed)
    branches, widths = random.integers(2, 4), [int(width) for width in random.integers([0, 0, 1], [7, 3, 3])]
    scenarios, count, size = branches**2, random.integers(1, 9), sum(widths)
    rows = random.normal(size=(scenarios, count, size))
    rows[:, -1] = rows[:, 0] if seed % 3 == 0 else rows[:, -1]  # rows that depend on each other
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    owners = [np.arange(scenarios) // branches**level for level in np.repeat([2, 1, 0], widths[::-1])]
    places = np.unique(np.array(owners).T * size + np.arange(size), return_inverse=True)[1].reshape(scenarios, size)
    dense = np.zeros((places.max() + 1, scenarios, count))
    for scenario in range(scenarios):
        dense[places[scenario], scenario] = rows[scenario].T
    total, scale = scenarios * count, 10 ** random.uniform(-3, 1)
    kinds = random.integers(0, 4, total)
    linear, quadratic = (
        scale * random.uniform(0.1, 3, total) * (kinds % 2),
        random.uniform(0.1, 3, total) * (kinds // 2),
    )
    sides = Sides(np.arange(total), np.ones(total), np.ones(total), np.where(kinds, linear, np.inf), quadratic)
    solver, limits = InteriorPoint(rows, sides, widths, branches), scale * random.normal(0.3, 1, total)
    for _ in range(3):
        table = np.array([np.zeros(total), np.full(total, -np.inf), limits])
        reference = LeastDistance(dense.reshape(-1, total), table, linear, quadratic / 2)
        feasible = reference.solve()
        assert solver.solve(limits) == feasible
        if feasible:
            assert solver.free == pytest.approx(reference.free[places], abs=1e-5 * scale, rel=1e-5)
        limits = limits + 0.05 * scale * random.normal(size=total)


@given(seed=st.integers(0, 10**6))
def test_it_takes_over_where_the_active_set_method_is_stuck(seed):
    """Absolute values of the entries themselves: the solution is each target, clipped at its price."""
    random = np.random.default_rng(seed)
    targets, prices = random.normal(size=6), random.uniform(0.1, 2, 6)
    with mock.patch.dict(least_distance._SETTINGS, iter_limit=1):
        qp = LeastDistance(np.eye(6), np.array([np.zeros(6), targets, targets]), prices)
        assert qp.solve()
    np.testing.assert_allclose(qp.free, np.clip(targets, -prices, prices), atol=1e-6)
    np.testing.assert_allclose(qp.duals, -qp.free, atol=1e-6)
