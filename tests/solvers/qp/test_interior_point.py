from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_nmpc.solvers.kernels.limits import active_set
from pyomo_nmpc.solvers.kernels.limits.rows import CONFLICT, OPTIMAL, SLACK_RANGE, STUCK
from pyomo_nmpc.solvers.qp.interior_point import InteriorPoint
from pyomo_nmpc.solvers.qp.least_distance import LeastDistance, room_for_rows
from pyomo_nmpc.solvers.qp.structure import by_scenarios


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6))
def test_it_agrees_with_the_active_set_method_on_the_dense_problem(seed):
    random = np.random.default_rng(seed)
    branches, widths = random.integers(2, 4), [int(width) for width in random.integers([0, 0, 1], [7, 3, 3])]
    scenarios, count, size = branches**2, random.integers(1, 9), sum(widths)
    normals = random.normal(size=(scenarios, count, size))
    normals[:, -1] = normals[:, 0] if seed % 3 == 0 else normals[:, -1]  # rows that depend on each other
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    owners = [np.arange(scenarios) // branches**level for level in np.repeat([2, 1, 0], widths[::-1])]
    places = np.unique(np.array(owners).T * size + np.arange(size), return_inverse=True)[1].reshape(scenarios, size)
    dense = np.zeros((places.max() + 1, scenarios, count))
    for scenario in range(scenarios):
        dense[places[scenario], scenario] = normals[scenario].T
    total, scale = scenarios * count, 10 ** random.uniform(-3, 1)
    kinds = random.integers(0, 4, total)
    linear = scale * random.uniform(0.1, 3, total) * (kinds % 2)
    quadratic = random.uniform(0.1, 3, total) * (kinds // 2)
    give = np.divide(1.0, np.maximum(quadratic, linear / SLACK_RANGE), out=np.zeros(total), where=kinds > 0)
    table = np.array([np.zeros(total), np.full(total, -np.inf), scale * random.normal(0.3, 1, total)])
    structure = by_scenarios(normals.reshape(total, size).T, np.arange(total) // count, places)
    solver, rows = InteriorPoint(structure, linear, give, table), room_for_rows(total, len(dense))
    for _ in range(3):
        reference = LeastDistance(dense.reshape(-1, total), table, linear, quadratic / 2)
        feasible = reference.solve()
        assert solver.solve(rows, table) == (OPTIMAL if feasible else CONFLICT)
        if feasible:
            assert rows.free[: len(dense)] == pytest.approx(reference.free, abs=1e-5 * scale, rel=1e-5)
        table[0] += 0.05 * scale * random.normal(size=total)


@given(seed=st.integers(0, 10**6))
def test_it_takes_over_where_the_active_set_method_is_stuck(seed):
    """Absolute values of the entries themselves: the solution is each target, clipped at its price."""
    random = np.random.default_rng(seed)
    targets, prices = random.normal(size=6), random.uniform(0.1, 2, 6)
    with mock.patch.object(active_set, "solve", return_value=STUCK):
        qp = LeastDistance(np.eye(6), np.array([np.zeros(6), targets, targets]), prices)
        assert qp.solve()
    np.testing.assert_allclose(qp.free, np.clip(targets, -prices, prices), atol=1e-6)
    np.testing.assert_allclose(qp.duals, -qp.free, atol=1e-6)
